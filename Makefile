# Each target sets up what it needs in .venv. `make test PYTHON=python3.13` picks the interpreter.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-all test-versions test-lowest test-newest lint bench

demo: $(VENV)/.plot
	$(BIN)/jvarcomp oneway rootstock --response girth4 ext4 girth15 weight15 --group rootstock \
		--draws 1000000 --verify

# `make test ONLY=tests/montecarlo` runs some of the tests.
test: $(VENV)/.test
	$(BIN)/pytest -q -n auto --maxprocesses 4 -m "not slow" $(ONLY)

# The tests that `make test` leaves out.
test-slow: $(VENV)/.test
	$(BIN)/pytest -q -n auto --maxprocesses 4 -m slow $(ONLY)

test-all: $(VENV)/.test
	$(BIN)/pytest -q -n auto --maxprocesses 4 $(ONLY)

# The suite again, at each end of the versions that pyproject.toml allows.
test-versions: test-lowest test-newest

LOWEST_PYTHON ?= python3.11
NEWEST_PYTHON ?= python3.13
LOWEST := $(shell sed -n '/^dependencies/,/^test/p' pyproject.toml \
	| grep -oE '[a-z-]+>=[0-9.]+' | sed 's/>=/==/')

test-lowest:
	$(MAKE) test-all VENV=.venv-lowest PYTHON=$(LOWEST_PYTHON) ALSO="$(LOWEST)"

test-newest:
	rm -f .venv-newest/.test
	$(MAKE) test-all VENV=.venv-newest PYTHON=$(NEWEST_PYTHON) ALSO="--upgrade --upgrade-strategy eager"

lint: $(VENV)/.test
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

# `make bench ONLY="oneway growth"` runs some of the tables.
bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# A stamp for each extra of pyproject.toml that has been installed.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]" $(ALSO)
	touch $@
