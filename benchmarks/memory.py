"""Peak memory of large jobs, each in a process of its own: `python -m benchmarks.memory`."""

import resource
import subprocess
import sys
import time

import jax
import numpy as np

import numpyro_smc as smc
from benchmarks.model import volatility

JOBS = {"log_likelihood": (100_000, 10_000), "pf_map": (20_000, 20), "forward_backward": (20_000, 20)}


def run(job):
    size, num_steps = JOBS[job]
    pf, key = smc.SIR(volatility, num_particles=size), jax.random.key(0)
    returns = np.random.default_rng(0).normal(0.0, 0.7, num_steps)
    began = time.perf_counter()
    result = (
        pf.log_likelihood(key, returns)
        if job == "log_likelihood"
        else getattr(smc, job)(pf.run(key, returns))
    )
    jax.block_until_ready(result)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"| `{job}` | {size:,} | {num_steps:,} | {peak / 1e9:.2f} | {time.perf_counter() - began:.0f} |")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        run(sys.argv[1])
    else:
        print("\n| Call | N | T | Peak memory, GB | Seconds |\n| --- | --- | --- | --- | --- |", flush=True)
        for job in JOBS:
            subprocess.run([sys.executable, "-m", "benchmarks.memory", job], check=True)
