"""Saha's thesis, section 5.4: a parameter that enters linearly, integrated out by the marginalised filter."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.contrib.control_flow import scan

import numpyro_smc as smc
from examples.papers.report import over_runs, print_table, replicate, with_error

NUM_STEPS = 500
STEPS = np.arange(1.0, NUM_STEPS + 1)


def roughened(theta, variance, k):
    """Adds the thesis's artificial noise to theta at step k, if its `variance` is not zero.

    The thesis shrinks that noise by a schedule that it does not state. Ours is 1 / k.
    """
    return numpyro.sample("theta_k", dist.Normal(theta, jnp.sqrt(variance / k))) if variance else theta


def chaos(y, prior, noise, roughening):
    """The state follows the logistic map. `prior` is theta's mean and variance, and `noise` a variance."""

    def step(state, row):
        x, theta = state
        k, y_k = row
        x = numpyro.sample("x", dist.Normal(theta * x * (1 - x), jnp.sqrt(0.01 / k)))
        numpyro.sample("y", dist.Normal(x, noise**0.5), obs=y_k)
        return (x, roughened(theta, roughening, k)), None

    mean, variance = prior
    theta = numpyro.sample("theta", dist.Normal(mean, variance**0.5))
    scan(step, (numpyro.sample("x0", dist.Normal()), theta), (STEPS, y))


def simulate_chaos(key, noise):
    """Returns noisy observations of the logistic map with theta = 3.92."""

    def step(x, _):
        x = 3.92 * x * (1 - x)
        return x, x

    start_key, noise_key = jax.random.split(key)
    start = jax.random.uniform(start_key, minval=0.1, maxval=0.9)
    _, path = jax.lax.scan(step, start, length=NUM_STEPS)
    return path + noise**0.5 * jax.random.normal(noise_key, path.shape)


def growth(y, roughening):
    def step(state, row):
        x, theta = state
        k, y_k = row
        x = numpyro.sample("x", dist.Normal(x / 2 + theta * x / (1 + x**2) + 8 * jnp.cos(1.2 * k), 10**0.5))
        numpyro.sample("y", dist.Normal(x**2 / 20, 1.0), obs=y_k)
        return (x, roughened(theta, roughening, k)), None

    theta = numpyro.sample("theta", dist.Normal(10.0, 10.0))
    scan(step, (numpyro.sample("x0", dist.Normal(0.0, 5**0.5)), theta), (STEPS, y))


def simulate_growth(key):
    model = handlers.seed(handlers.substitute(growth, {"theta": 25.0}), key)
    return handlers.trace(model).get_trace(None, 0.0)["y"]["value"]


def measure(model, simulate, truth, roughening, is_marginalised, num_particles, num_runs):
    """Returns a row: medians of the last estimate, its error and its reported spread, and the runs lost.

    A run is lost if it fails, or misses the truth by more than a fifth.
    """
    model = functools.partial(model, roughening=roughening)
    site = "theta_k" if roughening else "theta"
    options = {"num_particles": num_particles, "store_history": False}
    if is_marginalised:
        pf = smc.RaoBlackwellizedPF(model, marginalize=[site], **options)
    else:
        pf = smc.SIR(model, **options)

    def run(key):
        data_key, key = jax.random.split(key)
        result = pf.run(key, simulate(data_key))
        return result.mean()[site][-1], result.std()[site][-1]

    with warnings.catch_warnings():
        # SIR warns that a sampled parameter will degenerate, which is what the table shows.
        warnings.filterwarnings("ignore", "Parameter 'theta' has no value")
        means, stds = replicate(run, num_runs)
    errors = np.where(np.isnan(means), np.inf, np.abs(means - truth))
    medians = [with_error(*over_runs(np.nanmedian, column)) for column in (means, errors)]
    return [roughening, num_particles, *medians, f"{np.nanmedian(stds):.2g}", (errors > truth / 5).sum()]


def main(quick: bool) -> None:
    num_runs = 100
    header = ["Roughening", "N", "Estimate", "Absolute error", "Reported sd", "Runs lost"]
    cases = [
        ((3.83, 0.04), 1e-5, 0.0, 150),
        ((3.5, 0.04), 1e-5, 0.0, 150),
        ((3.83, 0.04), 1e-5, 0.01, 150),
        ((3.83, 0.04), 1e-2, 0.01, 150),
        ((3.83, 0.5), 1e-2, 0.0, 150),
        ((3.83, 0.5), 1e-2, 0.0, 3000),
    ]
    rows = []
    for prior, noise, roughening, size in cases[:1] if quick else cases:
        model = functools.partial(chaos, prior=prior, noise=noise)
        data = functools.partial(simulate_chaos, noise=noise)
        rows.append([f"N{prior}", noise, *measure(model, data, 3.92, roughening, True, size, num_runs)])
    print_table(f"Chaos, θ = 3.92, medians of {num_runs} runs", ["Prior", "R", *header], rows)

    variants = [(0.0, False, 500), (0.0, True, 500), (0.1, True, 500), (1.0, True, 500), (0.0, True, 5000)]
    rows = []
    for roughening, is_marginalised, size in variants[:2] if quick else variants:
        figures = measure(growth, simulate_growth, 25.0, roughening, is_marginalised, size, num_runs)
        rows.append(["Marginalised" if is_marginalised else "Sampled", *figures])
    print_table(f"Growth, θ = 25, medians of {num_runs} runs", ["θ", *header], rows)
