# Every target makes the environment that it needs, in .venv, from Python 3.11 or newer.
PYTHON ?= python3
VENV ?= .venv
# A command to put before whatever starts Ray or an S3 client, such as a network sandbox.
RUN ?=
BIN := $(VENV)/bin
BENCHMARKS := knn bounds windows storage scale limits refresh paper transforms sources patterns ecg_on_ray

.PHONY: demo test test-slow test-seaweedfs test-install lint bench environment clean

demo: $(VENV)/.core
	$(RUN) $(BIN)/distindex demo

test: $(VENV)/.dev
	$(RUN) $(BIN)/pytest

test-slow: $(VENV)/.dev
	$(RUN) $(BIN)/pytest -m slow

test-seaweedfs: $(VENV)/.dev $(VENV)/.seaweedfs
	$(RUN) $(BIN)/pytest -m seaweedfs

# Installs the package in two ways into clean environments, so it needs a package registry.
test-install: $(VENV)/.dev
	RUN="$(RUN)" BIN="$(abspath $(BIN))" bash .ci/install

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.bench
	set -e; for name in $(BENCHMARKS); do $(RUN) $(BIN)/python -m benchmarks.$$name; done

environment: $(VENV)/.dev $(VENV)/.seaweedfs

clean:
	rm -rf $(VENV) build dist *.egg-info

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "distindex needs Python 3.11 or newer")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	@touch $@

$(VENV)/.dev $(VENV)/.seaweedfs $(VENV)/.bench: $(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[$*]'
	@touch $@
