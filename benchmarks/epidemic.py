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

IN_BED = np.array([1, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4])
CONTACT, ONSET, RECOVERY, REPORTED, STEPS = 3.57235, 1.94169, 512 / 1540, 0.98454, 12
START = (762, 1, 0)


def advanced(xp, binomial, state):
    """One step of the susceptible, infectious and bedridden. `binomial(number, count, probability)` draws."""
    rates = CONTACT * state[1] / 763, ONSET, RECOVERY
    flows = [binomial(i, state[i], -xp.expm1(-rate / STEPS)) for i, rate in enumerate(rates)]
    return state[0] - flows[0], state[1] + flows[0] - flows[1], state[2] + flows[1] - flows[2]


def school(counts):
    def step(state, count):
        state = advanced(jnp, lambda i, n, p: numpyro.sample(f"flow_{i}", dist.Binomial(n, p)), state)
        numpyro.sample("in_bed", dist.Poisson(REPORTED * state[2] + 1e-6), obs=count)
        return state, None

    scan(step, START, counts)


def ours(size):
    counts = np.full(STEPS * len(IN_BED), np.nan)
    counts[STEPS - 1 :: STEPS] = IN_BED
    return functools.partial(smc.SIR(school, num_particles=size).log_likelihood, jax.random.key(0), counts)


def in_numpy(size):
    def log_likelihood():
        rng, state, total = np.random.default_rng(0), [np.full(size, count) for count in START], 0.0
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
        lambda key: dict(zip(names, map(float, START), strict=True)),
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
