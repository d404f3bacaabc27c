PYTHON ?= python3
BIN := .venv/bin
# Without bytecode, each worker and each subprocess of the tests compiles torch again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-long lint install-check reference benchmarks

demo: .venv/ready
	$(BIN)/python examples/fair_regression.py

test: .venv/ready
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

test-long: .venv/ready
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal -m long

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

install-check: .venv/ready
	$(BIN)/python tests/install_check.py

reference: .venv/ready
	$(BIN)/python -m docs.reference

benchmarks: .venv/ready
	$(BIN)/pip install -q -c constraints.txt -e ".[peers,models]"
	$(BIN)/python -m benchmarks

.venv/ready: pyproject.toml constraints.txt setup.py $(wildcard samplers/compiled/cpp/*)
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q --no-compile -c constraints.txt -e ".[dev]"
	touch $@
