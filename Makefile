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

bench: $(VENV)/.bench $(VENV)/.kernels
	$(BIN)/python benchmarks/detection.py
	$(BIN)/python benchmarks/startup.py
	QUIX_PYTHON=$(VENV)/quix/bin/python $(BIN)/python -m benchmarks.on_kafka
	$(BIN)/python benchmarks/reading.py
	$(BIN)/python benchmarks/outage_scaling.py

soak: $(VENV)/.dev $(VENV)/.kernels
	$(BIN)/pytest tests/faults --soak -s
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

# Quix Streams pins an older Kafka client, so it gets an environment that borrows the rest from ours.
$(VENV)/.bench: $(VENV)/.dev
	$(INSTALL) -e '.[bench]'
	$(PYTHON) -m venv $(VENV)/quix
	$(VENV)/quix/bin/python -m pip install --quiet --disable-pip-version-check 'quixstreams==3.28.*'
	$(BIN)/python -c 'import sys; print(*sys.path[1:], sep="\n")' \
		> "$$($(VENV)/quix/bin/python -c 'import site; print(site.getsitepackages()[0])')/ours.pth"
	@touch $@

# Numba's cache misses a change to a kernel that is called from another file.
$(VENV)/.kernels: $(KERNELS) | $(BIN)/python
	@find pipeline -name '*.nb[ic]' -delete
	@touch $@
