"""The pairwise pass beside NumPy, and the linear-cost methods: `python -m benchmarks.smoothing`."""

import functools

import jax
import numpy as np
from scipy import special

import numpyro_smc as smc
from benchmarks.clock import median_seconds
from benchmarks.model import volatility
from benchmarks.workloads import MEAN, PERSISTENCE, SHOCK

KEY = jax.random.key(0)
RETURNS = np.random.default_rng(0).normal(0.0, 0.7, 20)


def tuned_pf_map(filtered, block):
    """The same estimator by hand, in float32 and in place, `block` rows at a time."""
    clouds = np.vstack([filtered.initial_particles["h0"], filtered.particles["h"]])
    log_weights = np.vstack([filtered.initial_log_weights, filtered.log_weights])
    modes = []
    scale = np.float32(0.5**0.5 / SHOCK)
    for t, y in enumerate(RETURNS):
        means = scale * (MEAN + PERSISTENCE * (clouds[t] - MEAN))
        cloud = clouds[t + 1]
        log_density = -cloud / 2 - np.float32(y**2 / 2) * np.exp(-cloud)
        for start in range(0, len(cloud), block):
            terms = scale * cloud[start : start + block, None] - means
            np.subtract(log_weights[t], np.square(terms, out=terms), out=terms)
            top = terms.max(1)
            terms -= top[:, None]
            log_density[start : start + block] += top + np.log(np.exp(terms, out=terms).sum(1))
        modes.append(cloud[log_density.argmax()])
    return np.array(modes)


def plain_pf_map(filtered, block):
    """The same as it would first be written, in float64 with SciPy's `logsumexp`."""
    clouds = np.vstack([filtered.initial_particles["h0"], filtered.particles["h"]], dtype=float)
    log_weights = np.vstack([filtered.initial_log_weights, filtered.log_weights], dtype=float)
    modes = []
    for t, y in enumerate(RETURNS):
        means = MEAN + PERSISTENCE * (clouds[t] - MEAN)
        cloud = clouds[t + 1]
        sums = [
            special.logsumexp(log_weights[t] - 0.5 * ((rows[:, None] - means) / SHOCK) ** 2, 1)
            for rows in np.split(cloud, len(cloud) // block)
        ]
        modes.append(cloud[np.argmax(np.concatenate(sums) - cloud / 2 - y**2 / 2 * np.exp(-cloud))])
    return np.array(modes)


def filtered_with(size):
    return smc.SIR(volatility, num_particles=size).run(KEY, RETURNS)


if __name__ == "__main__":
    print(
        "\n| N | `pf_map`, ns per pair | Plain NumPy | Ratio | Tuned NumPy | Ratio |\n" + "| --- " * 6 + "|"
    )
    for size in (1000, 3000):
        filtered = filtered_with(size)
        scale = 1e9 / len(RETURNS) / size**2
        ours = scale * median_seconds(functools.partial(smc.pf_map, filtered))
        cells = [f"{size:,}", f"{ours:.2f}"]
        for peer in (plain_pf_map, tuned_pf_map):
            np.testing.assert_allclose(peer(filtered, 100), smc.pf_map(filtered)["h"], atol=0.02)
            theirs = scale * min(
                median_seconds(functools.partial(peer, filtered, block), 1) for block in (25, 100)
            )
            cells += [f"{theirs:.2f}", f"{theirs / ours:.1f}"]
        print(f"| {' | '.join(cells)} |")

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
