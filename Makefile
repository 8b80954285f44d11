PYTHON ?= python3
BIN := .venv/bin
# A command to run Ray under, such as one that gives it a private network. Installation runs outside it.
ISOLATE ?=

.PHONY: run test test-slow test-gpu test-downloads test-oldest lint docs bench pack tables

run: CPU_TORCH = $(BIN)/python scripts/cpu_torch.py
run: .venv/installed
	$(ISOLATE) $(BIN)/mmac sweep

test: .venv/installed-dev
	$(ISOLATE) $(BIN)/python -m pytest -n 2

test-slow: .venv/installed-dev
	$(ISOLATE) $(BIN)/python -m pytest -m "slow and not downloads"

test-gpu: .venv/installed-dev
	MMAC_TEST_DEVICE=cuda $(ISOLATE) $(BIN)/python -m pytest -m "" tests/gpu

test-downloads: .venv/installed-dev
	$(BIN)/python -m pytest -m downloads

# The guard alone, with the oldest version that each of its ranges allows.
test-oldest: .venv-oldest/installed
	.venv-oldest/bin/python -m pytest -o addopts=--import-mode=importlib -m "not slow" tests/mmac/guard
	.venv-oldest/bin/python -m pytest -o addopts=--import-mode=importlib -k first_tutorial tests/test_manual.py

docs: .venv/installed-dev
	$(BIN)/mkdocs build

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed-dev
	$(ISOLATE) $(BIN)/python -m benchmarks $(ARGS)

# For a GPU machine with no network: make pack ARGS="--data CIFAR10"
pack: .venv/installed
	$(BIN)/python scripts/pack.py $(ARGS)

tables: .venv/installed
	$(BIN)/python -m benchmarks.tables

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(CPU_TORCH)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch .venv/installed $@

.venv-oldest/installed: requirements-guard.txt
	$(PYTHON) -m venv --clear .venv-oldest
	sed -E 's/>=([^,]+),.*/==\1/' $< > .venv-oldest/pins.txt
	.venv-oldest/bin/python -m pip install --quiet --no-compile -r .venv-oldest/pins.txt pytest hypothesis psutil onnxscript onnxruntime
	.venv-oldest/bin/python -m pip install --quiet --no-deps --editable .
	touch $@
