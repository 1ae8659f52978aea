# Each target sets up what it needs in .venv, from the pinned versions in requirements/.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint requirements/dev.txt
PYTEST := $(BIN)/pytest --numprocesses 2 --dist worksteal -ra

.PHONY: demo quick test lint bench campaign lab fuzz lock

demo: .venv/product
	$(BIN)/oldwire demo

quick: .venv/tools
	$(PYTEST) -m 'not slow' $(ARGS)

test: .venv/tools
	$(PYTEST) $(ARGS)

lint: .venv/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/tools
	$(BIN)/python -m benchmarks $(ARGS)

campaign: .venv/tools
	$(BIN)/python -m tests.campaign $(ARGS)

# Needs root and Debian. ARGS='-k power' chooses parts by name.
lab: .venv/tools
	OLDWIRE_LAB=1 $(BIN)/pytest tests/lab --verbose -ra --timeout 14400 $(ARGS)

fuzz: .venv/tools
	$(PIP) atheris==3.0.0
	$(BIN)/python -m tests.fuzz $(ARGS)

# Needs uv. Versions stay as they are unless ARGS=--upgrade.
LOCK := uv pip compile pyproject.toml --quiet --universal --python-version 3.11 --no-header --no-annotate $(ARGS)
lock:
	$(LOCK) --all-extras --group dev --output-file requirements/dev.txt
	$(LOCK) --extra postgres --constraint requirements/dev.txt --generate-hashes --output-file requirements/run.txt

.venv/product: pyproject.toml requirements/dev.txt
	$(PYTHON) -m venv .venv
	$(PIP) hatchling editables
	$(PIP) --no-build-isolation --editable '.[demo]'
	touch $@

.venv/tools: .venv/product
	$(PIP) --requirement requirements/dev.txt
	touch $@
