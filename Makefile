# Each target makes the environment in .venv first, if it is missing or pyproject.toml has changed.
PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile
# Packages are compiled when they are first imported. Without keeping that, every process would do it again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all lint benchmark

demo: .venv/core
	$(BIN)/jmh-polars demo

test: .venv/extras
	$(PYTEST) -m 'not slow'

test-all: .venv/extras
	$(PYTEST)

lint: .venv/extras
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: .venv/core
	$(BIN)/python benchmarks/run.py $(if $(AGAINST),--against $(AGAINST))

.venv/core: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --editable .
	touch $@

.venv/extras: .venv/core
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --editable '.[test,lint]'
	touch $@
