"""With no options, models that are composed at random get the answers of a grid."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import numpyro_smc as smc
from tests.checks import FALSE_ALARM, KEY, assert_chain_mean, run_chains
from tests.choosing.random_models import FORMS, NUM_PLAIN, NUM_STEPS, RandomModel

NUM_MODELS = NUM_PLAIN + 40
NUM_RUNS = 32
MISSED = 0.1  # in logs: the share of the likelihood that the choice of a filter lets pass
LEAST_ESS = 30  # of any row of AutoFilter.run


def numbered(in_ci, count):
    """Those of one form follow each other, because they share compiled code."""
    numbers = sorted(range(count), key=lambda number: number % len(FORMS))
    return [pytest.param(n, marks=pytest.mark.exact if n in in_ci else pytest.mark.slow) for n in numbers]


@pytest.mark.heavy
@pytest.mark.parametrize("number", numbered({40, 23, 201}, NUM_MODELS))
def test_the_likelihood(number):
    case = RandomModel(number)
    pf = smc.AutoFilter(case.model, params={"q": case.q}).chosen(case.y)
    errors = np.array([pf.log_likelihood(key, case.y) for key in jax.random.split(KEY, NUM_RUNS)])
    errors = errors - case.answer()[0]
    assert errors.var() < 1.5, case
    limit = stats.t.isf(FALSE_ALARM / 2, NUM_RUNS - 1) * errors.std(ddof=1) / np.sqrt(NUM_RUNS)
    assert abs(special.logsumexp(errors) - np.log(NUM_RUNS)) < limit + MISSED, (case, pf)


@pytest.mark.heavy
@pytest.mark.parametrize("number", numbered({23, 48, 135}, NUM_MODELS))
def test_the_filtering_means(number):
    case = RandomModel(number)
    mean, std = case.moments(case.answer()[1])
    found = smc.AutoFilter(case.model, params={"q": case.q}).run(KEY, case.y).mean()["x"]
    limit = stats.norm.isf(FALSE_ALARM / 2 / NUM_STEPS) / np.sqrt(LEAST_ESS)
    assert np.all(np.abs(found - mean) < limit * std), (case, (found - mean) / std)


@pytest.mark.heavy
@pytest.mark.parametrize("number", numbered(set(), len(FORMS)))
def test_the_posterior(number):
    case = RandomModel(number)
    # Gauss-Hermite would miss a posterior that an outlier has pulled far from the prior.
    scores = np.linspace(-5, 8, 53)
    values = case.q * np.exp(0.3 * scores)
    weights = special.softmax([case.answer(q)[0] for q in values] + stats.norm.logpdf(scores))
    mcmc = run_chains(smc.PMMH(case.model), case.y, num_samples=2000, num_chains=1)
    assert_chain_mean(mcmc.get_samples(group_by_chain=True)["q"], weights @ values)
