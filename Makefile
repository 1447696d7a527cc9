PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST ?= .venv-lowest
# Between them, these reach every dependency: all formats, both engines, the report and a cluster.
LOWEST_TESTS ?= tests/app tests/cleaning tests/dates tests/io tests/market tests/model \
	tests/numerics/test_kernel_cache.py \
	tests/faults/test_workbook_cells.py --ignore tests/app/test_report_browser.py

.PHONY: demo test test-lowest bench data

demo: $(VENV)/.installed
	$(BIN)/otlsv calibrate configs/eurusd_2012-08-23.yaml --out out.npz
	$(BIN)/otlsv price --surface out.npz --strike 1.30 --maturity 18m

test: $(VENV)/.installed-dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The oldest release that pyproject.toml allows of each dependency, with the newest of theirs.
test-lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -m pip install --quiet --disable-pip-version-check uv
	$(LOWEST)/bin/uv pip install --python $(LOWEST)/bin/python --resolution lowest-direct \
		--only-binary :all: --no-binary otlsv --editable '.[cluster,parquet,test]'
	$(LOWEST)/bin/pytest $(LOWEST_TESTS)

bench: $(VENV)/.installed-dev
	$(BIN)/python benchmarks/versus_quantlib.py
	$(BIN)/python benchmarks/scaling.py
	$(BIN)/python benchmarks/kernels.py
	$(BIN)/python benchmarks/batch.py
	$(BIN)/python benchmarks/barrier.py
	$(BIN)/python benchmarks/continuity.py
	$(BIN)/python benchmarks/matching.py

data: $(VENV)/.installed-dev
	$(BIN)/python data/simulate.py data

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"otlsv needs Python 3.11 or later. Name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@ $(VENV)/.installed
