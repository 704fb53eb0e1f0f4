import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

# The same cases in every run, and no deadline, because the first one compiles.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")

# The tests spend most of their time compiling, and on JAX 0.10 the earlier code generator is quicker.
if jax.__version_info__ < (0, 11):
    os.environ["XLA_FLAGS"] = f"--xla_cpu_use_fusion_emitters=false {os.environ.get('XLA_FLAGS', '')}".strip()

# Tracing makes millions of objects that live on, and Python would search them for cycles again and again.
gc.set_threshold(100_000, 50, 100)
# Only a profiler or a debugger reads the tracebacks in a lowered program.
jax.config.update("jax_traceback_in_locations_limit", 0)

# Two devices, so that chain_method="parallel" really runs in parallel.
jax.config.update("jax_num_cpu_devices", 2)

# A core for each pytest-xdist worker: XLA's thread pools waste much time when they compete.
if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {cores[int(worker.removeprefix("gw")) % len(cores)]})

# Exports, stored files and the reading of models from jaxprs depend on the libraries' versions throughout.
EXPORTS = ["released", *(f"output/test_{name}.py" for name in ("arviz", "inference_data", "saving"))]
READING = [f"model/{part}" for part in ("tracing", "ordering", "analysis/test_lags.py", "test_series.py")]


def is_under(item, paths):
    return any(item.path.is_relative_to(Path(__file__).parent / path) for path in paths)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if is_under(item, EXPORTS) or (is_under(item, READING) and not item.get_closest_marker("exact")):
            item.add_marker(pytest.mark.versions)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Turns XLA's optimiser off for most tests: they compile in half the time, and run 8 times slower."""
    runs_long = any(map(item.get_closest_marker, ("heavy", "slow", "calibration", "docs")))
    jax.config.update("jax_disable_most_optimizations", not runs_long)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(not runs_long)  # for the processes that a test starts


@pytest.fixture(autouse=True)
def release_compiled_code(request):
    """Linux allows a process 65,530 memory maps. JAX's caches hold many, and its compiler crashes beyond."""
    yield
    maps = Path("/proc/self/maps")
    is_long = any(map(request.node.get_closest_marker, ("exact", "slow")))
    if is_long and maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()
