import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from numpyro_smc.model.distributions.samplers import sample
from numpyro_smc.particles.counts import binomial, log_gamma, poisson
from numpyro_smc.particles.streams import draw_with, fast_key, particle_seeds
from tests.checks import FALSE_ALARM, KEY, assert_frequencies, replicate

LEVELS = np.concatenate(
    [10.0 ** -np.arange(8, 1, -1), np.linspace(0.03, 0.97, 48), 1 - 10.0 ** -np.arange(2, 9)]
)


@jax.jit(static_argnums=1)
def cloud_of(fn, size):
    seeds = particle_seeds(fast_key(KEY), size, 0)
    return jax.vmap(lambda seed: draw_with(seed, lambda key: sample(fn, key)))(seeds)


def assert_law(fn, law, size):
    """The draws fall between quantiles as they should, far into both tails."""
    draws, edges = np.asarray(cloud_of(fn, size)), np.unique(law.ppf(LEVELS))
    assert law.support()[0] <= draws.min() and draws.max() <= law.support()[1]
    assert_frequencies(np.searchsorted(edges, draws), np.diff([0.0, *law.cdf(edges), 1.0]))
    if law.std() > 10:
        assert_frequencies(draws % 4, [0.25] * 4)


@pytest.fixture(params=[300_000, pytest.param(10_000_000, marks=pytest.mark.slow)])
def size(request):
    return request.param


@pytest.mark.heavy
@pytest.mark.versions
def test_binomial(size):
    cases = [(1, 0.3), (7, 0.5), (762, 1e-4), (762, 0.06), (95, 0.5), (97, 0.5), (300, 0.9), (10**8, 0.37)]
    for count, probability in [*cases, (10**9, 2e-8), (5, 0.0), (5, 1.0), (0, 0.4)]:
        fn = dist.Binomial(np.int32(count), np.float32(probability))
        assert_law(fn, stats.binom(count, float(np.float32(probability))), size)


@pytest.mark.heavy
@pytest.mark.versions
def test_poisson(size):
    for rate in (1e-4, 0.7, 9.0, 47.9, 48.0, 1234.56, 3e8):
        assert_law(dist.Poisson(np.float32(rate)), stats.poisson(float(np.float32(rate))), size)


@pytest.mark.heavy
@pytest.mark.exact
@pytest.mark.parametrize(
    ("fn", "law"),
    [
        (dist.Binomial(400, logits=1.5), stats.binom(400, 1 / (1 + np.exp(-1.5)))),
        (dist.NegativeBinomial2(40.0, 3.0), stats.nbinom(3, 3 / 43)),
        (dist.BetaBinomial(2.0, 3.0, 200), stats.betabinom(200, 2.0, 3.0)),
    ],
)
def test_other_forms(fn, law):
    assert_law(fn, law, 1_000_000)


@pytest.mark.exact
def test_elements_of_one_site_are_independent():
    draws = np.asarray(cloud_of(dist.Poisson(jnp.array([3.0, 200.0])).expand([2, 2]).to_event(2), 100_000))
    correlations = np.corrcoef(draws.reshape(-1, 4).T)[np.triu_indices(4, 1)]
    assert np.abs(correlations).max() < 4.4 / 100_000**0.5


def test_invalid_arguments_end_the_loop():
    for count, probability, drawn in [(5, np.nan, 0), (-3, 0.5, 0), (500, 1.5, 500)]:
        fn = jax.jit(dist.Binomial)(np.int32(count), np.float32(probability))
        assert (cloud_of(fn, 300_000) == drawn).all()


def test_means_near_the_greatest_float_end_the_loop():
    # A chain that diverges proposes such values.
    rates = jnp.repeat(jnp.array([3e9, 1e20, 6e37, 3e38]), 100)
    assert (jax.jit(poisson)(KEY, rates) == np.iinfo(np.int32).max).all()
    half = jnp.full(100, 0.5)
    assert (jax.jit(binomial)(KEY, jnp.inf * half, half, half) == 0).all()


@pytest.mark.parametrize("concentration", [0.02, 0.7, 3.0, 1e5])
def test_gamma_draws_have_their_law(concentration):
    draws = np.asarray(
        replicate(lambda key: log_gamma(fast_key(key), jnp.float32(concentration)), 20_000), float
    )
    assert stats.kstest(draws, stats.loggamma(concentration).cdf).pvalue > FALSE_ALARM
