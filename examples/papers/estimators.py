"""What the studies of parameters share: simulating, fitting quietly, and PMMH for comparison."""

import warnings

import jax
import numpy as np
from numpyro import handlers
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC

import numpyro_smc as smc
from examples.papers.report import with_error


def simulator(model, length):
    """Returns a function from a key and the parameters' values to one series of the site `y`."""

    @jax.jit
    def simulate(key, params):
        seeded = handlers.substitute(handlers.seed(model, key), params)
        return handlers.trace(seeded).get_trace(None, length)["y"]["value"]

    return lambda key, params: np.asarray(simulate(key, params))


def quietly(run, *args):
    """Calls `run(*args)` without its warnings, for tables that count the failures themselves."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", smc.SMCWarning)
        return run(*args)


def pmmh(model, pf, num_samples):
    """Returns a function from a key and a series to posterior draws, compiled once for all series."""
    mcmc = MCMC(
        smc.PMMH(model, filter=pf),
        num_warmup=num_samples // 3,
        num_samples=num_samples,
        progress_bar=False,
        jit_model_args=True,
    )

    def sample(key, y):
        quietly(mcmc.run, key, y)
        return jax.device_get(mcmc.get_samples())

    return sample


def describe_draws(draws):
    """Formats the posterior's mean with its Monte Carlo error, and its standard deviation."""
    error = draws.std() / np.sqrt(effective_sample_size(draws[None]))
    return f"{with_error(draws.mean(), error)} (sd {draws.std():.2g})"


def describe_fit(result, name):
    """Formats a point estimate, with its standard error if it has one."""
    error = "" if result.standard_errors is None else f" (se {result.standard_errors[name]:.2g})"
    return f"{result.params[name]:.3g}{error}"
