"""Assertions whose tolerances come from Monte Carlo standard errors."""

import contextlib

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC
from scipy import stats

KEY = jax.random.key(0)
# The chance that a correct algorithm fails one assertion, over all of the elements that it compares.
FALSE_ALARM = 1e-4
# The largest standard error with which a mean still shows anything, as a share of the truth's size.
MOST_ERROR = 0.1


def assert_within_error(estimate, error, truth, degrees=np.inf):
    estimate, error, truth = np.broadcast_arrays(estimate, error, truth)
    limit = stats.t.isf(FALSE_ALARM / 2 / estimate.size, degrees)
    rounding = 1e-5 * (1 + np.abs(truth))
    assert np.all(np.abs(estimate - truth) <= limit * error + rounding), (estimate, truth, error)


def assert_mean(replicates, truth, max_error=None):
    """Independent replicates along the first axis have this mean, and are precise enough to show it.

    :param max_error: a bound on the standard error. By default it is a tenth of the truth's size: that of
        the element or the root mean square of all, and at least 1, since the tests' models are of that order.
    """
    replicates = np.asarray(replicates, float)
    error = replicates.std(0, ddof=1) / np.sqrt(len(replicates))
    if max_error is None:
        size = np.abs(np.asarray(truth, float))
        max_error = MOST_ERROR * np.maximum(size, max(np.sqrt(np.mean(size**2)), 1.0))
    assert np.all(error <= max_error), f"too noisy to show a bias: the error is {error}, not {max_error}"
    assert_within_error(replicates.mean(0), error, truth, len(replicates) - 1)


def assert_frequencies(outcomes, probabilities):
    """Independent outcomes 0, 1, ... have these probabilities, by exact binomial tails."""
    counts = np.bincount(np.asarray(outcomes), minlength=len(probabilities))
    lower, upper = stats.binom.interval(1 - FALSE_ALARM / len(counts), len(outcomes), probabilities)
    assert np.all((lower <= counts) & (counts <= upper)), (counts / len(outcomes), probabilities)


def assert_chain_mean(chains, truth, min_ess=100, truth_error=0.0):
    """Draws of shape (chain, draw, ...) have this mean, and mix well enough for that to say something."""
    chains = np.asarray(chains, float)
    ess = effective_sample_size(chains)
    assert np.all(ess > min_ess), ess
    error = np.sqrt(chains.var((0, 1)) / ess + np.square(truth_error))
    assert_within_error(chains.mean((0, 1)), error, truth)


def assert_chain_moments(chains, mean, std, **options):
    assert_chain_mean(chains, mean, **options)
    assert_chain_mean(np.square(chains - mean), np.square(std), **options)


def replicate(function, count):
    """`function(key)` for many independent keys."""
    return jax.jit(jax.vmap(function))(jax.random.split(KEY, count))


def assert_unbiased(pf, log_truth, *args, count=2000, **kwargs):
    ratios = np.exp(
        np.asarray(replicate(lambda key: pf.log_likelihood(key, *args, **kwargs), count)) - log_truth
    )
    assert_mean(ratios, 1.0, max_error=0.03)


def run_chains(kernel, *args, num_warmup=500, num_samples=4000, num_chains=2, extra_fields=(), **options):
    options.setdefault("chain_method", "vectorized")
    mcmc = MCMC(
        kernel,
        num_warmup=num_warmup,
        num_samples=num_samples,
        num_chains=num_chains,
        progress_bar=False,
        **options,
    )
    mcmc.run(KEY, *args, extra_fields=extra_fields)
    return mcmc


@contextlib.contextmanager
def compilations():
    """Collects the name of each program that is compiled."""
    seen = []

    def listen(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            seen.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def assert_white(residuals, num_lags=3):
    """Residuals (T, ...) are standard normal, and independent along time and between neighbours in a row."""
    rows = np.asarray(residuals, float).reshape(len(residuals), -1)
    assert stats.kstest(rows[~np.isnan(rows)], "norm").pvalue > FALSE_ALARM
    products = [rows, rows**2 - 1, *(rows[lag:] * rows[:-lag] for lag in range(1, num_lags + 1))]
    products += [(rows[1:] ** 2 - 1) * (rows[:-1] ** 2 - 1), rows[:, 1:] * rows[:, :-1]]
    for terms, spread in zip(products, [1, 2**0.5, *[1] * num_lags, 2, 1], strict=True):
        terms = terms[~np.isnan(terms)]
        if len(terms):
            assert spread / np.sqrt(len(terms)) <= MOST_ERROR, "too few residuals to show a fault"
            assert_within_error(terms.mean(), spread / np.sqrt(len(terms)), 0.0)
