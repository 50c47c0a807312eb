name: CI
on:
  push:
    branches: [main]
  pull_request:
permissions:
  contents: read
jobs:
  check:
    name: ${{ matrix.name }}
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        include:
          - { name: oldest Python, python: "3.11", command: bash .ci/run }
          - { name: newest Python, python: "3.x", command: make test }
          - { name: oldest dependencies, python: "3.11", command: make test-oldest }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          check-latest: true
      - run: ${{ matrix.command }}
