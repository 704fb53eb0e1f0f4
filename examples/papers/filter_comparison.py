"""SIR, the auxiliary filter and the Gaussian particle filter on a stochastic volatility model.

Djuric and Bugallo, Particle Filtering, example 5.7. It reports figures, not tables: the three filters
have about the same mean squared error, and cannot be told apart once there are enough particles.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.contrib.control_flow import scan

import numpyro_smc as smc
from examples.papers.report import over_runs, print_table, replicate, with_error

PERSISTENCE = 0.9702
MODAL_VOLATILITY = 0.5992
VARIANCE = 0.178
STATIONARY_SCALE = (VARIANCE / (1 - PERSISTENCE**2)) ** 0.5
FILTERS = {"SIR": smc.SIR, "Auxiliary": smc.AuxiliaryPF, "Gaussian": smc.GaussianPF}


def volatility(y, length=None):
    def step(x, y_t):
        x = numpyro.sample("x", dist.Normal(PERSISTENCE * x, VARIANCE**0.5))
        numpyro.sample("y", dist.Normal(0.0, MODAL_VOLATILITY * jnp.exp(x / 2)), obs=y_t)
        return x, None

    scan(step, numpyro.sample("x0", dist.Normal(0.0, STATIONARY_SCALE)), y, length=length)


def exact_means(y):
    """Returns the filtering means of the series `y` (runs, T), from a filter on a fine grid."""
    grid = np.linspace(-12, 12, 600)
    moves = np.exp(-0.5 * (grid - PERSISTENCE * grid[:, None]) ** 2 / VARIANCE)
    variances = MODAL_VOLATILITY**2 * np.exp(grid)
    means = []
    density = np.exp(-0.5 * (grid / STATIONARY_SCALE) ** 2)
    for row in y.T:
        density = density @ moves * np.exp(-0.5 * row[:, None] ** 2 / variances) / np.sqrt(variances)
        density /= density.sum(1, keepdims=True)
        means.append(density @ grid)
    return np.transpose(means)


def main(quick):
    num_runs = 1000
    num_steps = 200
    sizes = [20] if quick else [20, 100, 500, 2000]

    def simulate(key):
        trace = handlers.trace(handlers.seed(volatility, key)).get_trace(None, num_steps)
        return trace["x"]["value"], trace["y"]["value"]

    x, y = replicate(simulate, num_runs)
    keys = jax.random.split(jax.random.key(1), num_runs)
    exact_mse = np.square(exact_means(y) - x).mean(1)

    def excess(kind, size):
        pf = kind(volatility, num_particles=size, ess_threshold=1.0, store_history=False)
        means = jax.lax.map(lambda run: pf.run(*run).mean()["x"], (keys, y))
        mse = np.square(np.asarray(means) - x).mean(1)
        return with_error(*over_runs(np.mean, mse - exact_mse))

    print_table(
        f"Stochastic volatility: MSE of the log-volatility above the exact filter's "
        f"{with_error(*over_runs(np.mean, exact_mse))}, {num_runs} runs of {num_steps} steps. "
        "The chapter finds the three alike.",
        ["N", *FILTERS],
        [[size, *(excess(kind, size) for kind in FILTERS.values())] for size in sizes],
    )
