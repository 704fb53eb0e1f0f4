"""Times one library in the current environment: `python -m benchmarks.timing NAME < returns.json`."""

import json
import sys
import time
from importlib import metadata, util

import numpy as np

from benchmarks.filters import BUILDERS

REPEATS = {100: 31, 1000: 15, 10_000: 7}


def measure(run, size, num_steps):
    seconds, estimates = [], []
    for seed in range(1 + REPEATS[size]):
        began = time.perf_counter()
        estimates.append(float(run(seed)))
        seconds.append(time.perf_counter() - began)
    return {
        "ns": 1e9 * np.median(seconds[1:]) / size / num_steps,
        "first": seconds[0],
        "mean": np.mean(estimates),
    }


if __name__ == "__main__":
    name, returns = sys.argv[1], np.array(json.load(sys.stdin))
    if util.find_spec(name) and (name != "numpyro_smc" or util.find_spec("numpyro")):
        report = {
            "version": metadata.version(name),
            "jax": metadata.version("jax") if util.find_spec("jax") else None,
            "sizes": [measure(BUILDERS[name](returns, size), size, len(returns)) for size in REPEATS],
        }
        print(json.dumps(report))
