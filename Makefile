# The first interpreter on the PATH that is new enough; name another with `make PYTHON=...`.
PYTHON ?= $(shell for p in python3 python3.13 python3.12 python3.11 python; do \
	$$p -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$p && break; done)
BIN := .venv/bin

.PHONY: setup demo test lint docs studies pins

setup: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	@test -n "$(PYTHON)" || { echo "gridflock needs Python 3.11 or newer" >&2; exit 1; }
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[dev,simbench]'
	touch $@

# PyPSA is large, and only one test needs it.
.venv/crosscheck: .venv/installed
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile -c constraints.txt -e '.[crosscheck]'
	touch $@

demo: setup
	$(BIN)/gridflock run vpp-day

test: .venv/crosscheck
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal

lint: setup
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

# Rewrites the tables that derive from the declarations of the parameters.
docs: setup
	$(BIN)/python docs/reference.py

# Runs every study in full, and rewrites its page.
studies: setup
	$(BIN)/python docs/studies.py

# Pins what is installed in .venv.
pins: setup
	$(BIN)/python -m pip freeze --exclude-editable > constraints.txt
