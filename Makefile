PYTHON ?= python3
BIN := .venv/bin
# A command to run Ray under, such as one that gives it a private network. Installation runs outside it.
ISOLATE ?=

.PHONY: run test test-slow test-downloads lint bench tables

run: .venv/installed
	$(ISOLATE) $(BIN)/mmac sweep

test: .venv/installed-dev
	$(ISOLATE) $(BIN)/python -m pytest -n 2

test-slow: .venv/installed-dev
	$(ISOLATE) $(BIN)/python -m pytest -m "slow and not downloads"

test-downloads: .venv/installed-dev
	$(BIN)/python -m pytest -m downloads

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed-dev
	$(ISOLATE) $(BIN)/python -m benchmarks $(ARGS)

tables: .venv/installed
	$(BIN)/python -m benchmarks.tables

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@
