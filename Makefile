PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -q -n 2 --dist worksteal
EQUATION_TESTS := $(addprefix tests/solvers/test_,classes.py control.py honest_errors.py nonlinear.py)
TRADE ?= examples/geometric_put.toml

.PHONY: price test test-slow test-all lint wheel-check

price: .venv/installed
	@$(BIN)/deepbsde price $(TRADE)

test: .venv/installed-dev
	$(PYTEST) -m "not slow"

# TensorFlow never frees a traced program, so the slow tests run in four sets of new processes.
test-slow: .venv/installed-dev
	$(PYTEST) -m slow tests/desk tests/core
	$(PYTEST) -m slow $(EQUATION_TESTS)
	$(PYTEST) -m slow tests/solvers $(addprefix --ignore=,$(EQUATION_TESTS))
	$(PYTEST) -m slow --ignore=tests/desk --ignore=tests/core --ignore=tests/solvers

test-all: test test-slow

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

wheel-check: .venv/installed-dev
	bash .ci/check-wheel

.venv/installed: setup.cfg
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@
