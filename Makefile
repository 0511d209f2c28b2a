PYTHON ?= python3
CONFIG ?= quickstart
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: install run test test-compose lint bench

install: $(INSTALLED)

# Debian's Python has no ensurepip until python3-venv is installed, so pip is fetched if need be.
$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("flower-ota needs Python 3.11 or newer: make PYTHON=python3.11")'
	$(PYTHON) -m venv --without-pip .venv
	$(BIN)/python -m ensurepip --default-pip || $(BIN)/python tools/fetch_pip.py

$(INSTALLED): pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --editable '.[dev]'
	touch $@

run: install
	$(BIN)/flower-ota run $(CONFIG)

test: install
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal

test-compose: install
	$(BIN)/python -m pytest -m compose tests/compose

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: install
	$(BIN)/python -m benchmarks
