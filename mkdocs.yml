site_name: lagcurve
theme: readthedocs
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            members_order: source
            filters: ["!^_", "!^(open|query)$"]
            docstring_options:
              warn_unknown_params: false
nav:
  - index.md
  - tutorial.md
  - Your study:
      - data.md
      - files.md
      - periods.md
      - claims.md
      - codes.md
      - policies.md
      - target-trials.md
      - survival.md
      - outcomes.md
      - clusters-and-subgroups.md
      - long-follow-up.md
      - assumptions.md
      - weights.md
      - checks.md
      - combinations.md
      - learners.md
      - own-learners.md
      - from-lmtp.md
  - Running it:
      - command-line.md
      - report.md
      - saved-fits.md
      - large-data.md
  - Evidence:
      - method.md
      - accuracy.md
      - performance.md
  - api.md
  - contributing.md
