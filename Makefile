PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
KERNELS := $(shell grep -rl '^@compiled' pipeline --include='*.py')

.PHONY: demo install test lint bench soak constraints

demo: install
	$(BIN)/gridsentry demo

install: $(VENV)/.installed $(VENV)/.kernels

test: lint $(VENV)/.kernels
	$(BIN)/pytest -n 2 --dist loadfile

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.dev $(VENV)/.kernels
	$(BIN)/python benchmarks/reading.py
	$(BIN)/python benchmarks/outage_scaling.py

soak: $(VENV)/.dev $(VENV)/.kernels
	$(BIN)/python benchmarks/pmu_soak.py

constraints: $(VENV)/.dev
	$(BIN)/python -m pip freeze --exclude-editable > constraints.txt

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e .
	@touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e '.[dev]'
	@touch $@ $(VENV)/.installed

# Numba's cache misses a change to a kernel that is called from another file.
$(VENV)/.kernels: $(KERNELS) | $(BIN)/python
	@find pipeline -name '*.nb[ic]' -delete
	@touch $@
