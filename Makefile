# Each target installs what it needs into $(VENV), once.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run check test lint reproduce bench clean

run: $(VENV)/installed-core
	$(BIN)/capalloc allocate cases/70bus.yaml

test: $(VENV)/installed-test
	$(BIN)/python -m pytest -q -n auto

check: $(VENV)/installed-test
	$(BIN)/python -m pytest -q -n auto -m "not slow"

lint: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

reproduce: $(VENV)/installed-core
	$(BIN)/python -m benchmarks.reproduce

bench: $(VENV)/installed-bench
	$(BIN)/python -m benchmarks

clean:
	rm -rf $(VENV) build dist .mypy_cache .pytest_cache .ruff_cache

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed-core: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@
