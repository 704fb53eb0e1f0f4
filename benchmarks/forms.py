"""Each form of model beside its hand-written scan, and at ten times the length: `python -m benchmarks.forms`.

The filter is `SIR.log_likelihood` with 1000 particles, compiled. Reading is the first call of `read`, which
derives the steps and checks them. Each form and length has a process of its own, for its peak memory.
"""

import functools
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import sample
from numpyro.contrib.control_flow import scan

import numpyro_smc as smc
from benchmarks.clock import median_seconds, peak_memory

DELAYS = np.array([0.4, 0.3, 0.2, 0.1], "float32")


def observe(mean, y, name="y"):
    sample(name, dist.Normal(mean, 0.5), obs=y)


def walk(length):
    return jnp.cumsum(0.3 * sample("z", dist.Normal().expand([length])))


def states(name, phi, length):
    return scan(lambda x, _: (sample(name, dist.Normal(phi * x, 0.3)),) * 2, 0.0, None, length=length)[1]


def plain_scan(y):
    noise = sample("z", dist.Normal().expand([len(y)]))
    observe(jax.lax.scan(lambda x, z: (x + 0.3 * z,) * 2, 0.0, noise)[1], y)


def python_loop(y):
    x = 0.0
    for t, y_t in enumerate(y):
        x = sample(f"x_{t}", dist.Normal(x, 0.3))
        observe(x, y_t, f"y_{t}")


def by_hand(y):
    def step(x, y_t):
        x = sample("x", dist.Normal(x, 0.3))
        observe(x, y_t)
        return x, None

    scan(step, 0.0, y)


def delays_by_hand(y):
    def step(lags, y_t):
        lags = jnp.append(sample("x", dist.Normal(lags[0], 0.3)), lags)
        observe(lags @ DELAYS, y_t)
        return lags[:-1], None

    scan(step, jnp.zeros(3), y)


def two_by_hand(y):
    def step(x, y_t):
        x = sample("slow", dist.Normal(x[0], 0.3)), sample("fast", dist.Normal(0.3 * x[1], 0.3))
        observe(sum(x), y_t)
        return x, None

    scan(step, (0.0, 0.0), y)


def unsorted(y):
    days = np.random.default_rng(0).permutation(len(y))
    observe(walk(len(y))[days], y[days])


# The form, its scan, and the smaller length.
FORMS = {
    "Observed after the scan": (lambda y: observe(states("x", 1.0, len(y)), y), by_hand, 1000),
    "`cumsum`": (lambda y: observe(walk(len(y)), y), by_hand, 1000),
    "`jax.lax.scan`": (plain_scan, by_hand, 1000),
    "`GaussianRandomWalk`": (
        lambda y: observe(sample("x", dist.GaussianRandomWalk(0.3, len(y))), y),
        by_hand,
        1000,
    ),
    "Unsorted indices": (unsorted, by_hand, 1000),
    "`repeat`": (
        lambda y: observe(jnp.repeat(walk(len(y) // 5), 5), y),
        lambda y: by_hand(y.reshape(-1, 5)),
        1000,
    ),
    "`convolve`": (lambda y: observe(jnp.convolve(walk(len(y)), DELAYS)[: len(y)], y), delays_by_hand, 1000),
    "Two scans": (
        lambda y: observe(states("slow", 1.0, len(y)) + states("fast", 0.3, len(y)), y),
        two_by_hand,
        1000,
    ),
    "Python loop": (python_loop, by_hand, 100),
}


def filtering(model, y):
    pf = smc.SIR(model, num_particles=1000)
    return median_seconds(
        functools.partial(jax.jit(lambda key: pf.log_likelihood(key, y)), jax.random.key(0))
    )


def measure(name, factor):
    model, peer, length = FORMS[name]
    generator = np.random.default_rng(0)
    length *= factor
    y = 0.3 * generator.normal(size=length).cumsum() + 0.5 * generator.normal(size=length)
    began = time.perf_counter()
    smc.SIR(model, num_particles=1).read((y,), {})
    reading = time.perf_counter() - began
    seconds = filtering(model, y)
    ratio = f"{length:,} | {seconds / filtering(peer, y):.2f} | " if factor == 1 else ""
    print(f"{ratio}{reading:.1f} s, {1000 * seconds:.0f} ms, {peak_memory()}")


def in_new_process(name, factor):
    command = [sys.executable, "-m", "benchmarks.forms", name, str(factor)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


if __name__ == "__main__":
    if len(sys.argv) > 1:
        measure(sys.argv[1], int(sys.argv[2]))
    else:
        print(
            "| Form | T | Time over the scan's | Reading, filter, memory | At 10 T |\n" + "| --- " * 5 + "|"
        )
        for name in FORMS:
            print(f"| {name} | {in_new_process(name, 1)} | {in_new_process(name, 10)} |", flush=True)
