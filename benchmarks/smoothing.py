"""The pairwise pass beside NumPy, and the linear-cost methods: `python -m benchmarks.smoothing`."""

import functools

import jax
import numpy as np

import numpyro_smc as smc
from benchmarks.clock import median_seconds
from benchmarks.model import volatility
from benchmarks.workloads import MEAN, PERSISTENCE, SHOCK

KEY, RETURNS = jax.random.key(0), np.random.default_rng(0).normal(0.0, 0.7, 20)


def numpy_pf_map(filtered, block):
    """The same estimator by hand, in float32 and in place, `block` rows at a time."""
    clouds = np.vstack([filtered.initial_particles["h0"], filtered.particles["h"]])
    log_weights = np.vstack([filtered.initial_log_weights, filtered.log_weights])
    modes, scale = [], np.float32(0.5**0.5 / SHOCK)
    for t, y in enumerate(RETURNS):
        means, cloud = scale * (MEAN + PERSISTENCE * (clouds[t] - MEAN)), clouds[t + 1]
        log_density = -cloud / 2 - np.float32(y**2 / 2) * np.exp(-cloud)
        for start in range(0, len(cloud), block):
            terms = scale * cloud[start : start + block, None] - means
            np.subtract(log_weights[t], np.square(terms, out=terms), out=terms)
            top = terms.max(1)
            terms -= top[:, None]
            log_density[start : start + block] += top + np.log(np.exp(terms, out=terms).sum(1))
        modes.append(cloud[log_density.argmax()])
    return np.array(modes)


def filtered_with(size):
    return smc.SIR(volatility, num_particles=size).run(KEY, RETURNS)


if __name__ == "__main__":
    print("\n| N | NumPy, ns per pair | `pf_map` | Ratio |\n| --- | --- | --- | --- |")
    for size in (1000, 5000):
        filtered, pairs = filtered_with(size), len(RETURNS) * size**2
        np.testing.assert_allclose(numpy_pf_map(filtered, 100), smc.pf_map(filtered)["h"], atol=0.02)
        theirs = min(
            median_seconds(functools.partial(numpy_pf_map, filtered, block), 3) for block in (25, 100)
        )
        ours = median_seconds(functools.partial(smc.pf_map, filtered))
        print(f"| {size:,} | {1e9 * theirs / pairs:.2f} | {1e9 * ours / pairs:.2f} | {theirs / ours:.1f} |")

    print("\n| Call | Seconds at N=10,000 | At N=100,000 | Ratio |\n| --- | --- | --- | --- |")
    jobs = {
        "`pf_map`, refined, 300 candidates and components": lambda one: smc.pf_map(
            one, refine=True, num_candidates=300, num_components=300
        ),
        "`backward_sample`, N paths, 2 Metropolis steps": lambda one: smc.backward_sample(
            KEY, one, num_samples=one.log_weights.shape[1], mcmc_steps=2
        ),
        "`fixed_lag`, lag 10": lambda one: smc.fixed_lag(one, lag=10),
    }
    results = [filtered_with(size) for size in (10_000, 100_000)]
    for name, job in jobs.items():
        small, large = (median_seconds(functools.partial(job, one)) for one in results)
        print(f"| {name} | {small:.3f} | {large:.3f} | {large / small:.1f} |")
