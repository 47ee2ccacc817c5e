PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
QUICK := tests/problem tests/formats tests/kernels/test_kernels.py tests/kernels/test_pattern.py \
	tests/methods/test_against_highs.py tests/methods/test_allowances.py tests/methods/test_line.py \
	tests/store/test_blocks.py tests/store/test_frozen.py tests/cli/test_usage.py tests/docs/test_reference.py

.PHONY: demo test quick lint floors

demo: $(VENV)/.installed
	$(BIN)/streambary demo

test: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -n 2

# For the inner loop: the solver, its bounds, the readers and the store, without processes or clusters.
quick: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -n 2 $(QUICK)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy streambary
	$(BIN)/lint-imports --no-cache

# The tests with every dependency at the oldest version that pyproject.toml allows.
floors: $(VENV)-floors/.installed
	NUMBA_CACHE_DIR=$(abspath $(VENV))-floors/kernels $(VENV)-floors/bin/python -m pytest -n 2

$(VENV)-floors/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)-floors
	sed -nE 's/^(    |(jobqueue|s3) = \[)"([^"]+)>=([^"]+)".*/\3==\4/p' pyproject.toml > $(VENV)-floors/floors.txt
	$(VENV)-floors/bin/python -m pip install --quiet --constraint $(VENV)-floors/floors.txt --editable ".[dev]"
	@touch $@

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "streambary needs Python 3.11 or newer: try make PYTHON=python3.11" >&2; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	@touch $@ $(VENV)/.installed
