PYTHON ?= python3
BIN := .venv/bin
INSTALLER := $(BIN)/python -m pip
INSTALL := $(INSTALLER) install --quiet --constraint constraints.txt --editable

# Many images set this. Every process that a test starts would then compile the project again.
unexport PYTHONDONTWRITEBYTECODE

# With COVERAGE=yes, the tests and the servers and commands that they start record the lines they run.
TRACE = $(if $(COVERAGE),COVERAGE_ROOT="$(CURDIR)" COVERAGE_PROCESS_START="$(CURDIR)/pyproject.toml")

.PHONY: run kernels test test-long coverage lowest lint bench

run: .venv/ready
	$(BIN)/motes serve $(ARGS)

kernels: .venv/ready-to-test
	$(BIN)/python -c "import gc; gc.set_threshold(50_000); from smc_core.engine import warm_up; warm_up()"

# The two workers fill the cores, so the linear algebra's own threads would only spin.
test: kernels
	$(if $(COVERAGE),rm -rf build/coverage)
	OPENBLAS_NUM_THREADS=1 $(TRACE) $(BIN)/python -m pytest --numprocesses 2 --dist worksteal $(ARGS)
	$(if $(COVERAGE),$(BIN)/coverage combine --quiet && $(BIN)/coverage report)

test-long: ARGS = -m long
test-long: test

coverage: COVERAGE = yes
coverage: test

lowest: .venv/ready-to-test
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv-lowest
	$(BIN)/uv pip install --quiet --python .venv-lowest --resolution lowest-direct \
		--requirements pyproject.toml --extra cluster --extra parquet --extra plot
	.venv-lowest/bin/python -m tests.lowest_versions

lint: .venv/ready-to-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/ready-to-test
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/ready: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/ready-to-test: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[test,lint]"
	touch $@ .venv/ready
