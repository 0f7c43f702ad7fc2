PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PRODUCT := $(VENV)/.product
READY := $(VENV)/.ready
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo test test-slow lint docs bench audit

demo: $(PRODUCT)
	@echo "Running: stt demo caddisfly --out demo-output"
	@$(BIN)/stt demo caddisfly --out demo-output
	@echo "To use stt yourself: . $(BIN)/activate"

test: $(READY)
	$(BIN)/pytest -n auto -m "not slow"

test-slow: $(READY)
	$(BIN)/pytest -n auto -m slow

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(READY)
	$(BIN)/python tools/make_docs.py
	$(BIN)/python tools/run_examples.py --figures
	$(BIN)/mkdocs build --strict

audit: $(READY)
	OMP_NUM_THREADS=1 PYTHONPATH=tests $(BIN)/python -m audit

bench: $(READY)
	$(BIN)/python benchmarks/speed.py

$(PRODUCT): pyproject.toml
	@echo "Installing scale-transition and its libraries into $(VENV). This takes a minute, once."
	@$(PYTHON) -m venv $(VENV)
	@$(INSTALL) -e .
	@touch $@

$(READY): pyproject.toml
	@echo "Installing the tools for development into $(VENV). This takes a few minutes, once."
	@$(PYTHON) -m venv $(VENV)
	@$(INSTALL) -e ".[dev]"
	@touch $(PRODUCT) $@
