PYTHON ?= python3
BIN := .venv/bin
# Without bytecode files, every process that a test starts would compile the package anew.
PYTEST := OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= \
	$(BIN)/python -m pytest -q --numprocesses=auto --maxprocesses=4

.PHONY: demo test simulations lint docs benchmark
.PRECIOUS: .venv/%.installed

demo: .venv/demo.installed
	$(BIN)/rowsift demo

test: .venv/test.installed
	$(PYTEST) --dist=loadfile -m "not simulation"

simulations: .venv/test.installed
	$(PYTEST) -m simulation

lint: .venv/test.installed .venv/lint.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/docs.installed
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet docs build/docs

benchmark: .venv/benchmark.installed
	$(BIN)/python benchmarks/fits.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
