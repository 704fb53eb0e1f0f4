PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/pytest -q -n auto --dist worksteal
# The newest JAX and ArviZ, and one of the benchmark's peers, need Python 3.12 or later.
NEW_PYTHON ?= $(shell for python in python3.14 python3.13 python3.12 \
	$$(ls -r "$$(pyenv root 2>/dev/null)"/versions/3.1[2-9]*/bin/python 2>/dev/null); do \
	$$python -c '' 2>/dev/null && echo $$python && break; done)

.PHONY: demo papers test test-exact test-docs test-versions test-newest test-slow test-install calibration
.PHONY: environments newest-environment lint docs serve pictures bench

demo: $(VENV)/installed
	$(BIN)/python examples/demo.py

papers: $(VENV)/installed
	$(BIN)/python -m examples.papers

# These tests mostly compile, so they are quicker with less optimisation. The slow ones keep the default,
# and tests/conftest.py turns it off altogether for those that are not marked `heavy`.
# Compiled code is kept on disk, where the workers, these targets and later runs share it.
CI_TESTS = test test-exact test-docs test-versions
$(CI_TESTS): export XLA_FLAGS = --xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true
$(CI_TESTS): export JAX_COMPILATION_CACHE_DIR = $(CURDIR)/build/jax-cache
$(CI_TESTS): export JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS = 0.2

test: $(VENV)/installed
	$(PYTEST)

test-exact: $(VENV)/installed
	$(PYTEST) -m 'exact and not slow'

test-docs: $(VENV)/installed
	$(PYTEST) -m docs tests/test_docs.py tests/released/test_manual.py

test-versions: $(VENV)/installed
	$(PYTEST) -m 'versions and not slow and not calibration and not docs'

# An installation keeps only one core busy, so `make -j2 environments` saves time.
environments: $(VENV)/installed $(if $(NEW_PYTHON),newest-environment)

newest-environment:
	$(MAKE) .venv-newest/installed PYTHON=$(NEW_PYTHON) VENV=.venv-newest

# With REQUIRE_NEWEST=yes, as in CI, the lack of a newer Python is a failure.
# Pytest itself fails if it selects no test.
test-newest:
ifeq ($(NEW_PYTHON),)
	@echo "No Python 3.12 or later was found, so the newest JAX and ArviZ 1.x were not tested."
	@test -z "$(REQUIRE_NEWEST)"
else
	$(MAKE) newest-environment
	.venv-newest/bin/python .ci/newer_jax.py
	$(MAKE) test-versions PYTHON=$(NEW_PYTHON) VENV=.venv-newest
endif

test-slow: $(VENV)/installed
	$(PYTEST) -m slow

test-install:
	.ci/install $(PYTHON) $(NEW_PYTHON)

calibration: $(VENV)/installed
	$(BIN)/pytest -q -n auto -rP -m calibration

docs: $(VENV)/installed
	$(BIN)/mkdocs build --strict --config-file .ci/mkdocs.yml

serve: $(VENV)/installed
	$(BIN)/mkdocs serve --config-file .ci/mkdocs.yml

PAGES ?= $(wildcard docs/tutorials/*.md) docs/plots.md
pictures: demo
	cp build/demo/demo.png docs
	for page in $(PAGES); do $(BIN)/python .ci/page.py --refresh $$page || exit; done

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
	.venv-bench-newest/bin/python -m benchmarks.posterior_speed $(RETURNS)
	.venv-bench-newest/bin/python -m benchmarks.posterior_speed $(RETURNS) --cases volatility influenza --seeds 0 \
		--samplers tuned pmmh nuts pypomp particles --particles-python .venv-bench-particles/bin/python
	.venv-bench-newest/bin/python -m benchmarks.posterior_speed $(RETURNS) --draws 20000 --samplers tuned pmmh
	.venv-bench-newest/bin/python -m benchmarks.posterior_speed --large --samplers tuned pmmh
	.venv-bench-newest/bin/python -m benchmarks.posterior_speed --hard --samplers tuned bootstrap pmmh
	.venv-bench-newest/bin/python -m benchmarks.hard_filters
	.venv-bench-newest/bin/python -m benchmarks.twisted $(RETURNS)
	.venv-bench-oldest/bin/python -m benchmarks.smoothing
	.venv-bench-newest/bin/python -m benchmarks.smoothing
	.venv-bench-newest/bin/python -m benchmarks.proposals
	.venv-bench-newest/bin/python -m benchmarks.gaussian
	.venv-bench-newest/bin/python -m benchmarks.growth
	.venv-bench-newest/bin/python -m benchmarks.forms
	.venv-bench-newest/bin/python -m benchmarks.tracking
	.venv-bench-newest/bin/python -m benchmarks.turning
	.venv-bench-newest/bin/python -m benchmarks.mixing
	.venv-bench-newest/bin/python -m benchmarks.evidence kalman 1000 20
	.venv-bench-newest/bin/python -m benchmarks.evidence ours 1000 12
	.venv-bench-particles/bin/python -m benchmarks.evidence particles 1000 4
	.venv-bench-newest/bin/python -m benchmarks.iterated ours
	.venv-bench-newest/bin/python -m benchmarks.iterated pypomp

.venv-bench-%/installed: benchmarks/requirements-%.txt pyproject.toml
	$(or $(NEW_PYTHON),$(error The benchmarks need Python 3.12 or later: set NEW_PYTHON)) -m venv $(@D)
	$(@D)/bin/pip install -q -r $<
	touch $@

.venv-bench-particles/installed: benchmarks/requirements-particles.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install -q -r $<
	touch $@
