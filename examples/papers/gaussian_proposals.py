"""Gaussian proposals on three scalar models.

Reference: Saha, doctoral thesis on particle filtering and smoothing, Tables 3.1 to 3.4.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from scipy import ndimage, stats

import numpyro_smc as smc
from examples.papers.report import over_runs, print_table, replicate, rmse, with_error

# The thesis mixes in no draws from the transition. Its unscented filter has kappa = 2 in three dimensions,
# one of them the observation's noise. That noise is additive, so kappa = 3 in the other two is the same.
PROPOSALS = {
    "LIN": smc.proposals.Linearized(),
    "GHQ": smc.proposals.Quadrature(smc.rules.GaussHermite(5)),
    "JUQ": smc.proposals.Quadrature(smc.rules.Unscented(kappa=2)),
    "UPF": smc.proposals.Unscented(smc.rules.Unscented(kappa=3), initial_variance=1, defensive=0),
    "EMM": smc.proposals.MomentMatching(degree=2, defensive=0),
    "Bootstrap": None,
}
# N: (RMSE, resamplings) for each proposal, in the order above.
TABLE_1 = {
    100: [(4.7356, 36.64), (4.5724, 31.43), (4.5647, 31.35), (4.9552, 46.48), (4.6179, 31.39)],
    250: [(4.6715, 36.26), (4.4628, 32.05), (4.4989, 32.29), (4.5430, 46.38), (4.4838, 32.18)],
    500: [(4.4923, 38.23), (4.4299, 32.55), (4.4567, 32.43), (4.4766, 46.49), (4.4406, 32.67)],
    1000: [(4.4310, 39.42), (4.4211, 33.29), (4.4122, 32.92), (4.4491, 46.33), (4.4162, 33.23)],
}
TABLE_2 = {
    100: [(4.1643, 18.13), (4.0875, 11.88), (4.0977, 12.31), (4.1051, 28.76), (4.0936, 17.13)],
    250: [(4.1114, 20.79), (4.0592, 12.04), (4.0636, 12.51), (4.0630, 28.70), (4.0669, 18.10)],
    500: [(4.1027, 23.40), (4.0416, 12.29), (4.0509, 12.58), (4.0563, 28.61), (4.0524, 18.78)],
    1000: [(4.0745, 25.45), (4.0415, 12.35), (4.0426, 12.64), (4.0483, 28.82), (4.0423, 19.69)],
}
TABLE_3 = {200: [(0.3429, 8.05), (0.3409, 7.60)], 500: [(0.3431, 8.37), (0.3449, 8.03)]}
TABLE_4 = {"JUQ": 0.8569, "GHQ": 0.8672, "EMM": 0.8161}
EDGES = np.linspace(-60, 60, 6001)  # of the cells on which Table 3.4 compares densities


class Summary(NamedTuple):
    """What the tables need from one run of a filter."""

    means: jax.Array  # (T,)
    ess: jax.Array  # (T,)
    particles: jax.Array  # (T, N)
    weights: jax.Array  # (T, N)


def growth(y, is_polynomial):
    def step(x, row):
        k, y_k = row
        x = numpyro.sample("x", dist.Normal(x / 2 + 25 * x / (1 + x**2) + 8 * jnp.cos(1.2 * k), 10**0.5))
        numpyro.sample("y", dist.Normal(jnp.where(is_polynomial, x**2 / 20, jnp.arctan(x)), 1.0), obs=y_k)
        return x, None

    scan(step, numpyro.sample("x0", dist.Normal(0.0, 5**0.5)), (jnp.arange(1, 101), y))


def gamma_driven(y):
    def step(x, row):
        k, y_k = row
        noise = numpyro.sample("noise", dist.Gamma(3.0, rate=2.0))
        x = numpyro.deterministic("x", 1 + jnp.sin(0.04 * jnp.pi * (k - 1)) + 0.5 * x + noise)
        numpyro.sample("y", dist.Normal(jnp.where(k <= 30, 0.2 * x**2, 0.5 * x - 2), 0.1**0.5), obs=y_k)
        return x, None

    scan(step, numpyro.sample("x0", dist.Normal(0.0, 5**0.5)), (jnp.arange(1, 61), y))


def simulate(model, options, runs):
    """Returns states and observations, each (runs, T). `options` are the model's arguments after `y`."""

    def one(key):
        trace = handlers.trace(handlers.seed(model, key)).get_trace(None, *options)
        return trace["x"]["value"], trace["y"]["value"]

    return replicate(one, runs)


@functools.cache
def filter_of(model, name, size):
    """Returns a compiled function from a seed and the model's arguments to a filter's `Summary`."""
    pf = smc.SIR(model, num_particles=size, proposal=PROPOSALS[name], ess_threshold=1 / 3)

    def run(seed, *args):
        result = pf.run(jax.random.fold_in(jax.random.key(1), seed), *args)
        return Summary(result.mean()["x"], result.ess, result.particles["x"], jnp.exp(result.log_weights))

    return jax.jit(run)


def accuracy(model, options, name, size, data):
    """Returns the RMSE and the number of steps that end in resampling, each with its standard error."""
    run = filter_of(model, name, size)
    states, observations = data
    errors = []
    resamplings = []
    for seed, (x, y) in enumerate(zip(states, observations, strict=True)):
        summary = run(seed, y, *options)
        errors.append(np.asarray(summary.means) - x)
        resamplings.append(np.sum(np.asarray(summary.ess) < size / 3))
    return rmse(errors), over_runs(np.mean, resamplings)


def compare(title, model, options, names, published, quick):
    """Prints one table of the proposals in `names`, beside the `published` figures."""
    data = simulate(model, options, 100)
    rows = []
    for size in [min(published)] if quick else published:
        theirs = dict(zip(names, published[size], strict=False))
        for name in names:
            error, count = accuracy(model, options, name, size, data)
            their_error = their_count = "-"
            if name in theirs:
                their_error, their_count = (f"{value:.2f}" for value in theirs[name])
            rows.append([size, name, with_error(*error), their_error, with_error(*count), their_count])
    print_table(title, ["N", "Proposal", "RMSE", "Thesis", "Resamplings", "Thesis"], rows)


def smoothed_masses(particles, weights):
    """Returns a Gaussian kernel estimate with Silverman's bandwidth, as the masses between `EDGES`."""
    masses = np.histogram(particles, EDGES, weights=weights.astype(float))[0]
    low, high = EDGES[np.searchsorted(masses.cumsum() / masses.sum(), [0.25, 0.75])]
    spread = min(np.sqrt(np.cov(particles, aweights=weights, ddof=0)), (high - low) / 1.34)
    bandwidth = 1.06 * spread * len(particles) ** -0.2
    cells = max(bandwidth / (EDGES[1] - EDGES[0]), 1.0)
    return ndimage.gaussian_filter1d(masses / masses.sum(), cells, mode="constant")


def divergences(quick):
    """Prints Table 3.4: how far each proposal's filtering densities are from those of a large filter."""
    _, series = simulate(growth, (True,), 10)
    sizes = (100,) if quick else (100, 1000)

    def densities(name, size):
        masses = []
        for seed, y in enumerate(series):
            summary = jax.device_get(filter_of(growth, name, size)(seed, y, True))
            masses.append(list(map(smoothed_masses, summary.particles, summary.weights)))
        return np.array(masses)  # (series, T, cells)

    # A little of a wide Gaussian keeps the divergence finite where the large filter has no particle.
    reference = 0.995 * densities("Bootstrap", 20_000) + 0.005 * np.diff(stats.norm.cdf(EDGES, scale=100))
    rows = []
    for name, published in TABLE_4.items():
        found = (stats.entropy(densities(name, size), reference, axis=2).mean(1) for size in sizes)
        rows.append([name, *(with_error(*over_runs(np.mean, runs)) for runs in found), f"{published:.2f}"])
    print_table(
        "Table 3.4: Kullback-Leibler divergence from a filter with 20,000 particles",
        ["Proposal", *(f"N = {size}" for size in sizes), "Thesis (N not stated)"],
        rows,
    )


def main(quick):
    compare("Table 3.1: y = x^2 / 20 + noise", growth, (True,), list(PROPOSALS), TABLE_1, quick)
    compare("Table 3.2: y = arctan(x) + noise", growth, (False,), list(PROPOSALS), TABLE_2, quick)
    compare("Table 3.3: Gamma process noise", gamma_driven, (), ["UPF", "EMM"], TABLE_3, quick)
    divergences(quick)
