"""Time and peak memory at ten times N and ten times T: `python -m benchmarks.growth`.

Each figure comes from a process of its own. Time is that of a second call, which compiles nothing.
"""

import functools
import subprocess
import sys

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan

import numpyro_smc as smc
from benchmarks import hard_models, posterior_models
from benchmarks.clock import median_seconds, peak_memory
from benchmarks.model import volatility
from numpyro_smc.filters.series import BySeries

KEY = jax.random.key(0)
# The estimates of Kim, Shephard and Chib (1998).
VOLATILITY = {"mu": -0.8698, "phi_unit": 0.988895, "sigma2": 0.1585**2}


def filtering(method, **options):
    def build(size, returns):
        return lambda: getattr(smc.SIR(volatility, num_particles=size, **options), method)(KEY, returns)

    return build


def from_result(function):
    def build(size, returns):
        filtered = smc.SIR(volatility, num_particles=size).run(KEY, returns)
        return lambda: function(filtered)

    return build


def with_a_parameter(returns):
    volatility(returns, numpyro.sample("mean", dist.Normal(-1.0, 1.0)))


def iterating(kernel_type):
    def build(size, returns):
        start = numpyro.infer.init_to_value(values={"mean": -0.8})
        kernel = kernel_type(with_a_parameter, num_particles=size, init_strategy=start)
        state = kernel.init(KEY, 0, None, (returns,), {})
        step = jax.jit(lambda state: kernel.sample(state, (returns,), {}))
        return lambda: step(state)

    return build


def twisted(size, returns):
    pf = smc.TwistedPF(posterior_models.volatility, num_particles=size, params=VOLATILITY)
    return estimating(pf, returns)


def panel(size, returns):
    counts = np.random.default_rng(0).poisson(np.exp(1.0 + returns[:, None]), (len(returns), size))
    params = {"mu": 1.0, "phi": 0.3, "spread": 0.7}
    pf = smc.AutoFilter(posterior_models.seizures, num_particles=16, params=params)
    return estimating(pf, counts)


def estimating(pf, *args):
    return functools.partial(jax.jit(lambda key: pf.log_likelihood(key, *args)), KEY)


def births(counts, num_series, num_steps):
    """Populations of about 200, which are too large to sum over."""

    def step(alive, count):
        alive = numpyro.sample("stayed", dist.Binomial(alive, 0.8))
        alive += numpyro.sample("born", dist.Poisson(40.0).expand([num_series]))
        numpyro.sample("count", dist.Poisson(alive), obs=count)
        return alive, None

    scan(step, np.full(num_series, 200), counts, length=num_steps)


def each_apart(pf):
    return pf.replace(algorithm=BySeries(inner=pf.algorithm))


def large_counts(size, returns):
    (counts,) = hard_models.simulated(births, "count", {}, size, len(returns))
    pf = smc.TwistedPF(births, num_particles=64, num_fits=1)
    return estimating(each_apart(pf), counts, size, len(returns))


def small_counts(size, returns):
    (counts,) = hard_models.abundance_data(size, len(returns))
    params = {"start": 4.0, "survival": 0.7, "detection": 0.5, "level": 0.3, "spread": 0.5, "effect": 0.0}
    pf = smc.BoundedPF(hard_models.abundance, num_particles=16, bound=40, params=params)
    return estimating(each_apart(pf), counts, size, len(returns))


def regimes(size, returns):
    params = {"stay": 0.9, "persistence": np.array([0.2, 0.8]), "pace": np.array([0.3, 1.0]), "error": 0.2}
    options = {"marginalize": "velocity", "resampling": "optimal", "params": params}
    fixes = np.column_stack([returns, returns[::-1]]).cumsum(0)
    return estimating(
        smc.RaoBlackwellizedPF(hard_models.movement, num_particles=size, **options), fixes, len(fixes)
    )


# The smaller N and T, and how to make the call.
JOBS = {
    "`log_likelihood`": (10_000, 1000, filtering("log_likelihood")),
    "`run`": (5000, 1000, filtering("run")),
    "`run`, `store_history=False`": (5000, 1000, filtering("run", store_history=False)),
    "`forward_backward`": (2000, 10, from_result(smc.forward_backward)),
    "`two_filter`": (2000, 5, from_result(lambda one: smc.two_filter(KEY, one))),
    "`backward_sample`, 100 paths": (
        1000,
        100,
        from_result(lambda one: smc.backward_sample(KEY, one, num_samples=100)),
    ),
    "One iteration of `PMMH`": (1000, 1000, iterating(smc.PMMH)),
    "One iteration of `ParticleGibbs`": (1000, 1000, iterating(smc.ParticleGibbs)),
}
# For `benchmarks.twisted`.
GUIDED_JOBS = {
    "`TwistedPF.log_likelihood`": (16, 945, twisted),
    "`AutoFilter.log_likelihood`, N series of counts with 16 particles each": (100, 100, panel),
}
# For `benchmarks.hard_filters`.
DISCRETE_JOBS = {
    "`TwistedPF`, N series of large counts": (4, 100, large_counts),
    "`BoundedPF`, N series of small counts": (20, 20, small_counts),
    "`RaoBlackwellizedPF` with optimal resampling, N particles": (32, 100, regimes),
}


def measure(job, size, num_steps):
    call = (JOBS | GUIDED_JOBS | DISCRETE_JOBS)[job][2](
        size, np.random.default_rng(0).normal(0.0, 0.7, num_steps)
    )
    seconds = median_seconds(call, 1 if job in JOBS else 7)
    print(f"{seconds:.3g} s, {peak_memory()}")


def in_new_process(*arguments):
    command = [sys.executable, "-m", "benchmarks.growth", *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


def print_table(jobs):
    print("\n| Call | N | T | At that size | 10 N | 10 T |\n| --- | --- | --- | --- | --- | --- |")
    for job, (size, steps, _) in jobs.items():
        sizes = [(size, steps), (10 * size, steps), (size, 10 * steps)]
        cells = " | ".join(in_new_process(job, *pair) for pair in sizes)
        print(f"| {job} | {size:,} | {steps:,} | {cells} |", flush=True)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        measure(sys.argv[1], *map(int, sys.argv[2:]))
    else:
        print_table(JOBS)
