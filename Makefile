PYTHON ?= python3
NEWEST_PYTHON ?= python3.13
VENV ?= .venv
JAX_CUDA ?= cuda12
COMPILE ?= auto
SHARE ?= $(shell git rev-parse HEAD)
MINUTES ?= 3
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -n 2 --compile=$(COMPILE)

.PHONY: run test test-slow test-share test-usage test-reference test-compiled test-accelerator test-docs test-install test-lowest test-newest notebooks docs lint benchmark benchmark-gpu

run: $(VENV)/.core
	$(BIN)/jaxhet solve investment_risk --derivatives beta gamma

test: $(VENV)/.dev
	$(PYTEST) --dist loadfile

test-slow: $(VENV)/.dev
	$(PYTEST) --dist loadfile -m slow

test-share: $(VENV)/.dev
	$(PYTEST) --dist loadgroup -m slow --share=$(SHARE) --minutes=$(MINUTES) -rfEs

test-usage: $(VENV)/.dev
	$(PYTEST) --dist loadfile -m usage

# `make test` has the quick ones.
test-reference: $(VENV)/.dev
	$(PYTEST) --dist loadfile -m "reference and slow"

test-compiled: $(VENV)/.dev
	$(PYTEST) --dist loadfile --compile=always -m "reference or kernels"

test-accelerator: $(VENV)/.dev
	$(PYTEST) --dist loadfile --accelerator -m accelerator tests

test-docs: $(VENV)/.test-docs
	$(PYTEST) --dist loadgroup -m docs tests/test_docs.py tests/test_examples.py

test-install:
	.ci/check-install $(PYTHON)

test-lowest:
	.ci/check-versions lowest $(PYTHON)

# pyenv hides an interpreter until its version is named.
test-newest:
	PYENV_VERSION=3.13 .ci/check-versions newest $(NEWEST_PYTHON)

notebooks: $(VENV)/.notebooks
	$(BIN)/pytest -n 2 -m notebooks tests/test_notebooks.py

docs: $(VENV)/.docs
	PATH="$(abspath $(BIN)):$$PATH" mkdocs build --strict

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports

benchmark: $(VENV)/.peers
	$(BIN)/python benchmarks/portfolio.py
	$(BIN)/python benchmarks/peers.py

# JAX_CUDA names JAX's build for the card. The CPU gets one device for each core.
benchmark-gpu: $(VENV)/.peers
	$(BIN)/python -m pip install --quiet "jax[$(JAX_CUDA)]"
	JAX_PLATFORMS=cuda,cpu $(BIN)/python benchmarks/accelerator.py batches sweep float32 two_assets
	JAX_PLATFORMS=cpu JAX_NUM_CPU_DEVICES=$$(nproc) $(BIN)/python benchmarks/accelerator.py sweep
	JAX_PLATFORMS=cpu taskset -c 0 $(BIN)/python benchmarks/accelerator.py batches two_assets peer

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
