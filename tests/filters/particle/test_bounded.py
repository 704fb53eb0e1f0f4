"""Small counts that are summed up to a bound, against tables that reach far beyond it."""

import pickle

import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, sample
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import numpyro_smc as smc
from tests import exact, models
from tests.checks import KEY, assert_chain_mean, assert_mean, replicate, run_chains

SEEN = np.array([[2.0, 1.0], [np.nan, 3.0], [np.nan, np.nan], [0.0, 1.0]])
COUNTS = np.arange(150)


def animals(seen, detection=0.5):
    """Survivors and recruits, which are counted twice a year."""
    recruits = sample("recruits", dist.LogNormal(0.0, 0.5))

    def year(present, row):
        present = sample("stayed", dist.Binomial(present, 0.6)) + sample("born", dist.Poisson(recruits))
        sample("seen", dist.Binomial(deterministic("present", present), detection), obs=row)
        return present, None

    scan(year, sample("first", dist.Poisson(3.0)), seen)


def answer(seen=SEEN, recruits=1.2, detection=0.5):
    """The log-likelihood, and the smoothed means of the number present."""
    moves = stats.binom.pmf(COUNTS, COUNTS[:, None], 0.6) @ stats.poisson.pmf(
        COUNTS - COUNTS[:, None], recruits
    )
    likelihoods = np.nan_to_num(stats.binom.pmf(seen[..., None], COUNTS, detection), nan=1.0).prod(1)
    log_likelihood, _, smoothed = exact.hidden_markov(stats.poisson.pmf(COUNTS, 3.0), moves, likelihoods)
    return log_likelihood, smoothed[1:] @ COUNTS


def prepared(bound):
    pf = smc.BoundedPF(animals, num_particles=8, bound=bound, params={"recruits": 1.2})
    model = pf.read((SEEN,), {})
    return pf.algorithm.prepared(model), model


@pytest.mark.exact
@pytest.mark.versions
def test_a_high_bound_is_exact_even_after_an_outlier():
    pf = smc.BoundedPF(animals, num_particles=2, bound=70, params={"recruits": 1.2})
    # The second needs more than 40 recruits, which is less likely than the smallest float.
    for seen in (SEEN, SEEN + np.array([[0], [45], [0], [0]])):
        result = pickle.loads(pickle.dumps(pf.run(KEY, seen)))
        np.testing.assert_allclose(result.log_likelihood, answer(seen)[0], rtol=1e-5)
        assert result.share_beyond < 1e-6


@pytest.mark.exact
def test_the_particles_make_up_for_a_low_bound():
    log_truth, means = answer()
    algorithm, model = prepared(5)
    assert algorithm.surrogate(model)[0] < log_truth - 0.5
    estimates, paths = replicate(lambda key: algorithm.draw_path(model, key), 8000)
    weights = np.exp(estimates - log_truth)
    assert_mean(weights, 1.0, max_error=0.01)
    assert_mean(weights[:, None] * (paths["stayed"] + paths["born"]), means)


@pytest.mark.exact
def test_two_groups_that_may_die_out():
    pf = smc.BoundedPF(models.epidemic, num_particles=2, bound=9, params={"contact": 0.3})
    for reports in np.array([[1.0, 2.0, 1.0, 0.0], [1.0, 0.0, 0.0, 0.0]]):
        log_truth = exact.hidden_markov(*models.epidemic_tables(reports, 0.3))[0]
        np.testing.assert_allclose(pf.log_likelihood(KEY, reports), log_truth, rtol=1e-5)
        model = pf.read((reports,), {})
        np.testing.assert_allclose(pf.algorithm.surrogate(model)[0], log_truth, rtol=1e-5)


@pytest.mark.exact
@pytest.mark.heavy
def test_the_conditional_form_keeps_the_posterior_on_both_sides_of_the_bound():
    kernel = smc.ParticleGibbs(
        animals, filter=smc.BoundedPF(num_particles=2, bound=5), params={"recruits": 1.2}
    )
    assert_chain_mean(
        run_chains(kernel, SEEN, num_chains=1, num_samples=20_000).get_samples(True)["present"], answer()[1]
    )


@pytest.mark.exact
@pytest.mark.heavy
def test_the_bound_is_raised_until_it_is_ample():
    def seldom_seen(seen):
        animals(seen, 0.1)

    pf = smc.AutoFilter(seldom_seen, params={"recruits": 6.0}).chosen(SEEN)
    assert isinstance(pf, smc.BoundedPF) and pf.bound > 18
    np.testing.assert_allclose(pf.log_likelihood(KEY, SEEN), answer(SEEN, 6.0, 0.1)[0], atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [smc.PMMH, smc.ParticleGibbs])
def test_kernels_choose_it_and_get_the_posterior(kernel):
    mcmc = run_chains(kernel(animals), SEEN, num_chains=1)
    assert mcmc.last_state.algorithm.name == "BoundedPF"
    scores = np.linspace(-5, 5, 41)
    values = np.exp(0.5 * scores)
    weights = special.softmax([answer(SEEN, one)[0] for one in values] - scores**2 / 2)
    assert_chain_mean(mcmc.get_samples(True)["recruits"], weights @ values, min_ess=1000)


@pytest.mark.slow
def test_maximum_likelihood_and_predictions_use_it():
    seen = np.tile(SEEN, (3, 1))
    fit = smc.MaximumLikelihood(animals, progress_bar=False).run(KEY, seen)
    assert fit.converged and fit.describe()["filter"] == "BoundedPF"
    recruits = float(fit.params["recruits"])
    top = max(answer(seen, one)[0] for one in np.linspace(0.8, 2.0, 25))
    log_likelihood, means = answer(seen, recruits)
    assert log_likelihood > top - 0.1
    assert_mean(smc.predict(KEY, fit, seen)["present"], means)


def test_other_models_and_great_tables_are_refused():
    with pytest.raises(smc.ModelError, match="'recruits' is no latent count"):
        smc.BoundedPF(animals, num_particles=2, bound=9).run(KEY, SEEN)
    with pytest.raises(smc.ModelError, match="Lower the bound"):
        smc.BoundedPF(animals, num_particles=2, bound=2000, params={"recruits": 1.0}).run(KEY, SEEN)
