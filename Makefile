PYTHON ?= python3
BIN := .venv/bin
# Modules are compiled as they are first imported. The tests start many processes, which must not each do so again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint docs test-oldest

demo: .venv/installed-for-demo
	$(BIN)/lagcurve demo

# Two processes share two cores, on which idle threads must not spin.
test: .venv/installed
	OPENBLAS_NUM_THREADS=1 OMP_WAIT_POLICY=passive $(BIN)/pytest -q -n 2

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed
	$(BIN)/mkdocs build --strict

test-oldest:
	$(PYTHON) -m venv .venv-oldest
	sed -n 's/^ *"\([a-z-]*\)>=\([0-9.]*\)[,<0-9.]*",$$/\1==\2/p' pyproject.toml > .venv-oldest/oldest.txt
	.venv-oldest/bin/python -m pip install --quiet --constraint .venv-oldest/oldest.txt --editable ".[dev]"
	.venv-oldest/bin/pytest -q -n 2

$(BIN)/pip:
	$(PYTHON) -m venv .venv

# Few of the modules that are installed are imported, so compiling them all would be much of the time.
.venv/installed-for-demo: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[datasets]"
	touch $@

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[dev]"
	touch $@
