PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt
OLDEST ?= build/oldest

.PHONY: demo docs test test-oldest lint types

demo: .venv/.base
	$(BIN)/python examples/demo.py

docs: .venv/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build --strict

test: .venv/.test lint types
	$(BIN)/pytest -q -n 2 --dist worksteal

# Not part of CI: on Linux, this torch comes with 5 GB of CUDA libraries.
test-oldest: $(OLDEST)/.test
	PYTHONWARNINGS="ignore:torch before" $(OLDEST)/bin/pytest -q $(TESTS)

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy needs the folders arranged as they are installed.
types: .venv/.test
	rm -rf build/types && mkdir -p build/types
	cp -r isi_lightning build/types/ && cp -r datamodules callbacks configs build/types/isi_lightning/
	cd build/types && ../../$(BIN)/mypy --config-file ../../pyproject.toml \
		--cache-dir ../../.mypy_cache isi_lightning

.venv/.base: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) torch==2.13.0
	$(INSTALL) --editable .
	touch $@

.venv/.test: .venv/.base
	$(INSTALL) --editable ".[test,openmm,dask]"
	touch $@

.venv/.docs: .venv/.base
	$(INSTALL) --editable ".[docs]"
	touch $@

$(OLDEST)/.test: pyproject.toml constraints-oldest.txt
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/pip install --quiet --constraint constraints-oldest.txt --editable ".[test,openmm,dask]"
	touch $@
