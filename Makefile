# Each target sets up what it needs in a virtual environment. Python 3.11 or newer and make are enough.

PYTHON ?= $(shell python3.11 -c 'print("python3.11")' 2>/dev/null || echo python3)
VENV ?= .venv
BIN := $(VENV)/bin
WORKERS ?= 2
PYTEST_ARGS ?=

# The tests run in several processes, which more threads would only slow down.
ONE_THREAD := NUMBA_NUM_THREADS=1 OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 RAYON_NUM_THREADS=1 QISKIT_PARALLEL=FALSE
# The C library keeps freed arrays for reuse. Mapping fresh pages for each takes 3% of the tests' time.
KEEP_PAGES := MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=268435456
PYTEST := -m pytest -n $(WORKERS) --dist worksteal $(PYTEST_ARGS)
INSTALL := -m pip install --quiet --disable-pip-version-check

.PHONY: help demo test lint docs notebooks oldest packaging

help:
	@echo "make demo       the energy of formaldehyde on a simulated noisy device"
	@echo "make test       the tests, with every example and notebook"
	@echo "make lint       ruff and mypy"
	@echo "make docs       the manual, in site/"
	@echo "make notebooks  run the tutorials again and store their outputs"
	@echo "make oldest     the tests, on the oldest supported dependencies"
	@echo "make packaging  install a wheel and the last commit, and run the README's examples on each"

demo: $(VENV)/.demo
	$(BIN)/python tutorials/quickstart.py

test: $(VENV)/.dev
	$(ONE_THREAD) $(KEEP_PAGES) $(BIN)/python $(PYTEST)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.dev
	$(BIN)/python -m tests.notebooks

oldest: build/oldest/.installed
	$(ONE_THREAD) $(KEEP_PAGES) build/oldest/bin/python $(PYTEST)

packaging:
	PYTHON=$(PYTHON) bash .ci/packaging

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed. Name it: make PYTHON=/path/to/python")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml | $(BIN)/pip
	@echo "Installing into $(VENV); this takes a minute or two."
	$(BIN)/python $(INSTALL) --editable . ffsim
	@touch $@

# Compiling every module takes longer than the rest of the installation, and few of them are ever imported.
# Those few are compiled at their first import, and must be kept: the tests start many processes.
unexport PYTHONDONTWRITEBYTECODE
$(VENV)/.dev: pyproject.toml | $(BIN)/pip
	@echo "Installing into $(VENV); this takes a few minutes."
	$(BIN)/python $(INSTALL) --no-compile --editable ".[dev]"
	@touch $@ $(VENV)/.demo

build/oldest/.installed: pyproject.toml .ci/oldest.txt
	$(PYTHON) -m venv --clear build/oldest
	build/oldest/bin/python $(INSTALL) --constraint .ci/oldest.txt --editable ".[dev]"
	@touch $@
