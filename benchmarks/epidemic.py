"""A binomial epidemic beside the same filter in NumPy, and pypomp: `python -m benchmarks.epidemic`.

The counts are boys confined to bed with influenza in a boarding school (BMJ, 4 March 1978). The model and
its parameters are those of King and Ionides, with 12 steps a day.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import numpyro_smc as smc
from benchmarks.clock import median_seconds
from benchmarks.filters import pomp_likelihood
from benchmarks.workloads import CONTACT, IN_BED, ONSET, REPORTED, SCHOOL, STEPS, advanced


def school(counts, contact=CONTACT, onset=ONSET, reported=REPORTED):
    def flow(number, count, probability):
        return numpyro.sample(f"flow_{number}", dist.Binomial(count, probability))

    def step(state, count):
        state = advanced(jnp, flow, state, contact, onset)
        numpyro.sample("in_bed", dist.Poisson(reported * state[2] + 1e-6), obs=count)
        return state, None

    scan(step, SCHOOL, counts)


def daily_counts():
    """A row for each step, with a count in each day's last."""
    counts = np.full(STEPS * len(IN_BED), np.nan)
    counts[STEPS - 1 :: STEPS] = IN_BED
    return counts


def ours(size):
    pf = smc.SIR(school, num_particles=size)
    counts = daily_counts()
    return functools.partial(jax.jit(lambda key: pf.log_likelihood(key, counts)), jax.random.key(0))


def in_numpy(size):
    def log_likelihood():
        rng = np.random.default_rng(0)
        state = [np.full(size, count) for count in SCHOOL]
        total = 0.0
        for count in IN_BED:
            for _ in range(STEPS):
                state = advanced(np, lambda i, n, p: rng.binomial(n, p), state)
            log_weights = stats.poisson.logpmf(count, REPORTED * state[2] + 1e-6)
            total += special.logsumexp(log_weights) - np.log(size)
            points = (rng.uniform() + np.arange(size)) / size
            ancestors = np.searchsorted(special.softmax(log_weights).cumsum(), points).clip(max=size - 1)
            state = [part[ancestors] for part in state]
        return total

    return log_likelihood


def in_pypomp(size):
    """With pypomp's own `fast_binomial`, which is an approximation."""
    from pypomp.random import fast_binomial

    names = ["S", "I", "R"]

    def move(key, x):
        def binomial(i, n, p):
            return fast_binomial(jax.random.fold_in(key, i), n, jnp.broadcast_to(p, n.shape))

        return dict(zip(names, advanced(jnp, binomial, [x[name] for name in names]), strict=True))

    from_key = pomp_likelihood(
        IN_BED.astype(float),
        names,
        lambda key: dict(zip(names, map(float, SCHOOL), strict=True)),
        move,
        lambda y, x: jax.scipy.stats.poisson.logpmf(y, REPORTED * x["R"] + 1e-6),
        size,
        nstep=STEPS,
    )
    return functools.partial(jax.jit(from_key), jax.random.key(0))


if __name__ == "__main__":
    print(f"\nThe epidemic on JAX {jax.__version__}: ns per particle and step, with the log-likelihood\n")
    print("| N | Ours | NumPy | pypomp | NumPy / ours |\n| --- | --- | --- | --- | --- |")
    for size in (1000, 10_000):
        runs = [build(size) for build in (ours, in_numpy, in_pypomp)]
        times = [1e9 * median_seconds(run, 5) / size / STEPS / len(IN_BED) for run in runs]
        cells = " | ".join(f"{ns:.0f} ({float(run()):.1f})" for ns, run in zip(times, runs, strict=True))
        print(f"| {size:,} | {cells} | {times[1] / times[0]:.2f} |", flush=True)
