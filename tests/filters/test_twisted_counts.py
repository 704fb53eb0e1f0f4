"""The twisted filter on counts, against sums over every course that a small population can take."""

import collections
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import sample
from numpyro.contrib.control_flow import scan
from scipy import stats

import numpyro_smc as smc
from numpyro_smc.choosing.pilot import Pilot
from tests import exact, models
from tests.checks import KEY, assert_chain_mean, assert_mean, assert_unbiased, replicate, run_chains

pytestmark = pytest.mark.exact
NAN = np.nan


def summed(first, outcomes, data):
    """The log-likelihood. `outcomes(state, row)` yields each next state and its weight."""
    weights = first
    for row in data:
        following = collections.defaultdict(float)
        for state, weight in weights.items():
            for new, probability in outcomes(state, row):
                following[new] += weight * probability
        weights = following
    return np.log(sum(weights.values()))


def seen(probability):
    return 1.0 if np.isnan(probability) else probability


def twisted(model, num_fits=1, **params):
    return smc.TwistedPF(model, num_particles=16, num_fits=num_fits, params=params)


@pytest.mark.parametrize("num_fits", [3, pytest.param(1, marks=pytest.mark.slow)])
def test_a_chain_binomial_that_may_die_out(num_fits):
    estimate = jax.jit(jax.vmap(twisted(models.epidemic, num_fits, contact=0.3).log_likelihood, (0, None)))
    for reports in np.array([[1.0, 2.0, 1.0, 0.0], [1.0, 0.0, 0.0, 0.0], [0.0, 0.0, 1.0, 0.0]]):
        log_truth = exact.hidden_markov(*models.epidemic_tables(reports, 0.3))[0]
        assert_mean(np.exp(estimate(jax.random.split(KEY, 2000), reports) - log_truth), 1.0, max_error=0.03)


def competing(reports, keeps, by_euler):
    """Two ways out of a group of random size, and a total that is reported and reset at times."""

    def step(state, row):
        ill, total = state
        report, keep = row
        rates = jnp.array([0.3, 0.1 * ill])
        if by_euler:
            exits = sample("exits", smc.EulerMultinomial(ill, rates, 0.8))
        else:
            leaves = -jnp.expm1(-0.8 * rates.sum())
            exits = sample(
                "exits", dist.Multinomial(ill, jnp.append(leaves * rates / rates.sum(), 1 - leaves))
            )
        relapsed = sample("relapsed", dist.Binomial(exits[1], logits=0.4))
        total = total * keep + exits[0]
        sample("report", dist.Poisson(total + 0.1), obs=report)
        return (ill - exits[0] - exits[1] + relapsed, total), None

    scan(step, (sample("ill0", dist.Binomial(7, 0.6)), 0), (reports, keeps))


@pytest.mark.parametrize("by_euler", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_competing_exits_with_a_running_total(by_euler):
    def outcomes(state, row):
        ill, total = state
        rate = 0.3 + 0.1 * ill
        stays = np.exp(-0.8 * rate)
        shares = [(1 - stays) * 0.3 / rate, (1 - stays) * 0.1 * ill / rate, stays]
        for a, b, back in itertools.product(range(ill + 1), repeat=3):
            if a + b <= ill and back <= b:
                new = total * row[1] + a
                weight = stats.multinomial.pmf([a, b, ill - a - b], ill, shares) if ill else 1.0
                weight *= stats.binom.pmf(back, b, 1 / (1 + np.exp(-0.4)))
                yield (ill - a - b + back, new), weight * seen(stats.poisson.pmf(row[0], new + 0.1))

    reports = np.array([NAN, 4.0, NAN, 0.0])
    keeps = np.array([0, 1, 0, 1])
    first = {(ill, 0): stats.binom.pmf(ill, 7, 0.6) for ill in range(8)}
    log_truth = summed(first, outcomes, zip(reports, keeps, strict=True))
    assert_unbiased(twisted(competing), log_truth, reports, keeps, by_euler)


def branching(y):
    """Continuous noise of three kinds, before and after the counts that it goes with."""

    def step(parents, y_t):
        weather = sample("weather", dist.Normal(0.0, 0.4))
        luck = sample("luck", dist.Gamma(3.0, 3.0))
        born = sample("born", dist.Poisson(luck * jnp.exp(weather) * (0.5 + 0.6 * parents)))
        count = born + sample("arrived", dist.NegativeBinomial2(0.7, 2.0))
        sample("y", dist.Normal(sample("trace", dist.Logistic(count, 0.5)), 0.5), obs=y_t)
        return count, None

    scan(step, 2, y)


BRANCHING_Y = np.array([4.2, NAN, 7.5, 0.3])


def branching_tables():
    counts = np.arange(70)
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    means = np.exp(0.4 * nodes)[:, None, None] * (0.5 + 0.6 * counts[:, None])
    born = np.tensordot(weights / weights.sum(), stats.nbinom.pmf(counts, 3, 3 / (3 + means)), 1)
    transition = born @ stats.nbinom.pmf(counts - counts[:, None], 2, 2 / 2.7)
    errors = np.linspace(-12, 12, 4801)
    gaps = BRANCHING_Y[:, None, None] - counts[:, None] - errors
    likelihoods = stats.norm.pdf(gaps, 0, 0.5) @ stats.logistic.pdf(errors, 0, 0.5) * 0.005
    return 1.0 * (counts == 2), transition, np.nan_to_num(likelihoods, nan=1.0)


def test_counts_beside_continuous_noise():
    log_truth = exact.hidden_markov(*branching_tables())[0]
    assert_unbiased(twisted(branching), log_truth, BRANCHING_Y, count=16_000)


@pytest.mark.heavy
def test_the_conditional_filter_keeps_the_posterior():
    kernel = smc.ConditionalSMC(branching, filter=smc.TwistedPF(num_particles=16, num_fits=1))
    draws = run_chains(kernel, BRANCHING_Y, num_warmup=100, num_samples=3000, num_chains=1).get_samples()
    smoothed = exact.hidden_markov(*branching_tables())[2][1:]
    assert_chain_mean((draws["born"] + draws["arrived"])[None], smoothed @ np.arange(70))


def thinned(y):
    """A large count, of which a share survives each step."""
    survival = sample("survival", dist.Beta(8.0, 2.0))

    def step(alive, y_t):
        alive = sample("alive", dist.Binomial(alive, survival))
        sample("y", dist.Normal(alive, 8.0), obs=y_t)
        return alive, None

    scan(step, 600, y)


THINNED_Y = np.array([505.0, 381.0, 318.0, 238.0, NAN, 160.0, 118.0, 101.0])


def thinned_log_likelihood(survival):
    counts = np.arange(601)
    transition = stats.binom.pmf(counts, counts[:, None], survival)
    row = 1.0 * (counts == 600)
    for y_t in THINNED_Y:
        row = row @ transition * np.nan_to_num(stats.norm.pdf(y_t, counts, 8.0), nan=1.0)
    return np.log(row.sum())


def test_a_few_particles_do_for_large_counts():
    # The data wants a survival of 0.8, so plain draws fall ever further below it.
    pf = twisted(thinned, survival=0.75)
    errors = replicate(lambda key: pf.log_likelihood(key, THINNED_Y), 400) - thinned_log_likelihood(0.75)
    assert_mean(np.exp(errors), 1.0, max_error=0.03)
    plain = smc.SIR(thinned, num_particles=160, params={"survival": 0.75})
    assert errors.var() < replicate(lambda key: plain.log_likelihood(key, THINNED_Y), 400).var() / 4


def test_counts_with_no_clear_mode_get_no_further_fits_if_a_plain_filter_does(monkeypatch):
    monkeypatch.setattr(Pilot, "finds_one_mode", lambda *_: False)
    explanation = smc.explain(numpyro.handlers.condition(thinned, {"survival": 0.8}), THINNED_Y)
    assert "several modes" in explanation.reason
    assert "TwistedPF" not in explanation.filter + explanation.reason


@pytest.mark.heavy
def test_a_surface_steers_the_chain_of_the_chosen_filter():
    kernel = smc.PMMH(thinned)
    mcmc = run_chains(kernel, THINNED_Y, num_warmup=300, num_samples=2000, num_chains=1)
    assert mcmc.last_state.algorithm.name == "TwistedPF"
    grid = np.linspace(0.74, 0.86, 41)
    log_density = [thinned_log_likelihood(one) + stats.beta.logpdf(one, 8, 2) for one in grid]
    mean, _ = exact.grid_moments(grid, np.array(log_density))
    assert_chain_mean(mcmc.get_samples(True)["survival"], mean, min_ess=300)
