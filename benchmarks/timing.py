"""Times one library in the current environment: `python -m benchmarks.timing NAME < returns.json`."""

import json
import shutil
import sys
import time
from importlib import metadata, util

import numpy as np

from benchmarks.filters import BUILDERS
from benchmarks.workloads import WORK, bearings_data

SIZES = (1000, 100, 10_000)  # the first call of the process is at N = 1,000
SECONDS = 0.6  # for each figure, in at least 3 and at most 99 runs


def measure(run, num_moves):
    seconds = []
    estimates = []
    while len(seconds) < 4 or (sum(seconds[1:]) < SECONDS and len(seconds) < 100):
        began = time.perf_counter()
        estimates.append(float(run(len(seconds))))
        seconds.append(time.perf_counter() - began)
    return {"ns": 1e9 * np.median(seconds[1:]) / num_moves, "first": seconds[0], "mean": np.mean(estimates)}


def version_of(name):
    """The library's version, or None if this environment cannot run it."""
    if name == "c_loop":
        return "" if shutil.which("cc") and not util.find_spec("jax") else None
    return metadata.version(name) if util.find_spec("numpyro" if name == "numpyro_smc" else name) else None


if __name__ == "__main__":
    name = sys.argv[1]
    data = {"volatility": np.array(json.load(sys.stdin)), "bearings": bearings_data()}
    if (version := version_of(name)) is not None:
        figures = {}
        for title, work in WORK.items():
            series = data[work.model][: len(data[work.model]) // work.batch]
            for size in SIZES:
                if run := BUILDERS[name](work, series, size):
                    figures.setdefault(title, {})[size] = measure(run, size * len(series) * work.batch)
        jax = metadata.version("jax") if util.find_spec("jax") else None
        print(json.dumps({"version": version, "jax": jax, "figures": figures}))
