# Each target installs what it needs into .venv, and again whenever the requirements change.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs bench wheel

demo: .venv/.has-base
	$(BIN)/python examples/demo.py

test: .venv/.has-test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

lint: .venv/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.has-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning docs site

# make bench ONLY="walks meshes" runs some of them.
bench: .venv/.has-bench
	$(BIN)/python -m benchmarks $(ONLY)

wheel: $(BIN)/python
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir dist .

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.has-%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".$(if $(filter base,$*),,[$*])"
	touch $@
