PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# The newest JAX and ArviZ, and one of the benchmark's peers, need Python 3.12 or later.
NEW_PYTHON ?= $(shell for python in python3.14 python3.13 python3.12 \
	$$(ls -r "$$(pyenv root 2>/dev/null)"/versions/3.1[2-9]*/bin/python 2>/dev/null); do \
	$$python -c '' 2>/dev/null && echo $$python && break; done)

.PHONY: demo papers test test-newest test-slow test-install calibration lint docs bench

demo: $(VENV)/installed
	$(BIN)/python examples/nile.py

papers: $(VENV)/installed
	$(BIN)/python -m examples.papers

# These tests mostly compile, so they are quicker with less optimisation. The slow ones keep the default.
test: export XLA_FLAGS = --xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true
test: $(VENV)/installed
	$(BIN)/pytest -q -n auto --dist worksteal

test-newest:
ifeq ($(NEW_PYTHON),)
	@echo "No Python 3.12 or later was found, so the newest JAX and ArviZ 1.x were not tested."
else
	$(MAKE) test PYTHON=$(NEW_PYTHON) VENV=.venv-newest
endif

test-slow: $(VENV)/installed
	$(BIN)/pytest -q -n auto --dist worksteal -m slow

test-install:
	.ci/install $(PYTHON) $(NEW_PYTHON)

calibration: $(VENV)/installed
	$(BIN)/pytest -q -n auto -rP -m calibration

docs: $(VENV)/installed
	$(BIN)/mkdocs build --strict --config-file .ci/mkdocs.yml

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e '.[dev]'
	touch $@

# The peers cannot share one environment: smcx pins JAX 0.10, and particles pins NumPy 1.
BENCH_VENVS = .venv-bench-oldest .venv-bench-newest .venv-bench-particles
# RETURNS='--csv FILE --column NAME' samples the posterior of other returns than the S&P 500's.
bench: $(BENCH_VENVS:=/installed)
	.venv-bench-newest/bin/python -m benchmarks.filter_speed $(BENCH_VENVS)
	.venv-bench-oldest/bin/python -m benchmarks.epidemic
	.venv-bench-newest/bin/python -m benchmarks.epidemic
	.venv-bench-newest/bin/python -m benchmarks.posterior_speed $(BENCH_VENVS) $(RETURNS)
	.venv-bench-oldest/bin/python -m benchmarks.smoothing
	.venv-bench-newest/bin/python -m benchmarks.smoothing
	.venv-bench-newest/bin/python -m benchmarks.proposals
	.venv-bench-newest/bin/python -m benchmarks.gaussian
	.venv-bench-newest/bin/python -m benchmarks.growth
	.venv-bench-newest/bin/python -m benchmarks.tracking
	.venv-bench-newest/bin/python -m benchmarks.mixing

.venv-bench-%/installed: benchmarks/requirements-%.txt pyproject.toml
	$(or $(NEW_PYTHON),$(error The benchmarks need Python 3.12 or later: set NEW_PYTHON)) -m venv $(@D)
	$(@D)/bin/pip install -q -r $<
	touch $@

.venv-bench-particles/installed: benchmarks/requirements-particles.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install -q -r $<
	touch $@
