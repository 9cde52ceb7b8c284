# Each target installs what it needs into .venv, and again whenever the requirements change.
PYTHON ?= python3
BIN := .venv/bin
LOWEST ?= .venv-lowest

.PHONY: check demo test test-lowest lint docs bench wheel

# All that CI runs, after one install in place of three.
check: .venv/.has-lint,docs,test
	touch .venv/.has-lint .venv/.has-docs .venv/.has-test
	$(MAKE) lint docs test

demo: .venv/.has-base
	$(BIN)/python examples/demo.py

test: .venv/.has-test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

# With every requirement at the lower bound in pyproject.toml, bar torch: its old builds bring CUDA.
# make test-lowest ONLY=tests/domains runs some of the tests.
test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/pytest $(or $(ONLY),-n auto --maxprocesses 4 --dist worksteal)

$(LOWEST)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(LOWEST)
	grep -oE '[a-z0-9-]+>=[0-9.]+' pyproject.toml | grep -v ^torch | sed 's/>=/==/' > $(LOWEST)/pins.txt
	$(LOWEST)/bin/pip install --quiet -c constraints.txt -c $(LOWEST)/pins.txt -e ".[test]"
	touch $@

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
	$(BIN)/python -m pip install --quiet --no-compile -c constraints.txt -e ".$(if $(filter base,$*),,[$*])"
	touch $@
