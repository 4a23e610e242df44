# Each target sets up what it needs, in .venv. Choose the interpreter with: make demo PYTHON=python3.12
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --editable
PYTEST := $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal
# Many images set this. Each of the commands that the tests start would then parse all its imports again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all lint docs clean
.NOTPARALLEL:

demo: $(VENV)/installed
	$(BIN)/echocanceller demo

# Needs no agent framework and no sound server. Compiling first spares each worker from doing so.
test: $(VENV)/installed-test
	$(BIN)/echocanceller warm-up
	$(PYTEST) --suite quick

test-all: test $(VENV)/installed-dev
	$(PYTEST) --suite rest

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy echocanceller training

docs: $(VENV)/installed
	$(BIN)/python -m echocanceller.config.reference > docs/settings.md

clean:
	rm -rf .venv build dist demo-output .mypy_cache .pytest_cache .ruff_cache

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "Python 3.11 or later is needed. Name one with: make PYTHON=python3.12" >&2; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/pip
	$(INSTALL) '.[plot]'
	touch $@

$(VENV)/installed-test: pyproject.toml | $(BIN)/pip
	$(INSTALL) '.[test]'
	touch $@ $(VENV)/installed

$(VENV)/installed-dev: pyproject.toml | $(BIN)/pip
	$(INSTALL) '.[dev]' --no-compile
	touch $@ $(VENV)/installed $(VENV)/installed-test
