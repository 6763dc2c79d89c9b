# Every target sets up the environment that it needs. docs/development.md describes them.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: extras demo test lint format generate wheel benchmark papers

demo: $(VENV)/.product
	$(BIN)/featurestore demo

extras: $(VENV)/.development
	$(BIN)/python $(INSTALL) --editable ".[torch]"

test: lint
	$(BIN)/python -m tools.compile_kernels
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/.development
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

format: $(VENV)/.development
	$(BIN)/ruff check --fix-only
	$(BIN)/ruff format

generate: $(VENV)/.development
	$(BIN)/python -m tools.generate_references
	$(BIN)/python -m tools.generate_learner_parameters
	$(BIN)/python -m tools.generate_interface

wheel: $(BIN)/python
	rm -rf dist
	$(BIN)/python -m pip wheel --quiet --disable-pip-version-check --no-deps --wheel-dir dist .
	$(PYTHON) tools/try_wheel.py dist/*.whl

benchmark: $(VENV)/.development
	$(BIN)/python -m benchmarks.extraction

papers: extras
	$(BIN)/python -m benchmarks.papers

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python $(INSTALL) --editable .
	touch $@

$(VENV)/.development: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python $(INSTALL) --editable ".[dev]"
	touch $@ $(VENV)/.product
