PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-long fuzz lint docs notebooks bench gpu papers testbed

demo: $(VENV)/.has-core
	$(BIN)/jaxgrad compare race

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n auto --dist worksteal -m "not slow and not long"

test-slow: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n auto --dist worksteal -m slow

test-long: $(VENV)/.has-test $(VENV)/.has-tfp
	$(BIN)/python -m pytest -q -n auto --dist worksteal -m long

fuzz: $(VENV)/.has-test
	$(BIN)/python -m tests.native.programs
	$(BIN)/python -m tests.fuzz.sweep
	$(BIN)/python -m tests.fuzz.programs

lint: $(VENV)/.has-lint $(VENV)/.has-plot
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build

# Runs them all. To store their outputs too: make notebooks SAVE=--save
notebooks: $(VENV)/.has-notebooks
	$(BIN)/python notebooks/run.py $(SAVE)

# For a second column: make bench ALSO=path/to/python, where that has another JAX and Numba.
bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks --avx2 $(if $(ALSO),--also $(ALSO))

# In the environment at hand, which must have jaxgrad's dependencies and JAX for the accelerator.
gpu:
	$(PYTHON) -m benchmarks.accelerator

papers: $(VENV)/.has-plot
	$(BIN)/python -m papers

testbed: $(VENV)/.has-testbed
	$(BIN)/python -m testbed
	$(BIN)/python -m testbed.control

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxgrad needs Python 3.11 or later. Run make with PYTHON=path/to/one.")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter-out core,$*),[$*])"
	@touch $@
