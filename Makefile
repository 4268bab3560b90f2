# Each target sets up what it needs in .venv. PYTHON is the interpreter that creates it:
#     make test PYTHON=python3.13
# ARGS goes to the command that the target runs:
#     make bench ARGS="--one-core mroz"
PYTHON ?= python3
ARGS ?=
VENV := .venv
BIN := $(VENV)/bin
LOWEST := .venv-lowest

.PHONY: run test test-long test-newest test-slow test-lowest lint bench docs

run: $(VENV)/.installed
	$(BIN)/gmmjax demo $(ARGS)

test: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -n 2 -m "not long and not slow" $(ARGS)

test-long: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -n 2 -m "long and not slow" $(ARGS)

test-newest:
	.ci/newest

test-slow: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -m slow $(ARGS)

# The tests, in an environment of their own with the lowest versions that pyproject.toml allows.
# Those use features that their own, newer dependencies have deprecated.
test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python .ci/lowest.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m pip install --quiet -c $(LOWEST)/constraints.txt --editable ".[dev]"
	$(LOWEST)/bin/python -m pytest -n 2 -W ignore::DeprecationWarning $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.installed-bench
	$(BIN)/python -m bench $(ARGS)

# This also runs every example in the manual, and the notebooks.
docs: $(VENV)/.installed-docs
	$(BIN)/mkdocs build --strict $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "gmmjax needs Python 3.11 or later. Name one with PYTHON=..." >&2; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@ $(VENV)/.installed
