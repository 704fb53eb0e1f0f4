"""Panels whose series have parameters of their own, against quadrature over the shared ones."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, sample
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import numpyro_smc as smc
from numpyro_smc.filters.series import BySeries
from numpyro_smc.model.parameters import ParameterSpace
from numpyro_smc.model.series_parameters import SeriesParameters, own_parameters
from tests.checks import assert_chain_mean, run_chains

NUM_SERIES = 12
Y = np.random.default_rng(0).normal(1.0, 1.5, (2, NUM_SERIES))


def hierarchy(y, further=lambda means: 1.0):
    """The data say little of each mean, so the posterior has a funnel."""
    centre = sample("centre", dist.Normal(0.0, 2.0))
    spread = sample("spread", dist.HalfNormal(1.0))
    means = sample("means", dist.Normal(centre, spread).expand([NUM_SERIES]))
    error = further(means)

    def step(carry, y_t):
        sample("y", dist.Normal(sample("x", dist.Normal(means, 1.0)), error), obs=y_t)
        return carry, None

    scan(step, 0.0, y)


def read(further):
    return smc.AutoFilter(hierarchy).read((Y, further), {})


def scales_by_series(means):
    shares = sample("shares", dist.Dirichlet(jnp.ones(3)).expand([NUM_SERIES]))
    return shares[:, 0] + sample("error", dist.Gamma(2.0, jnp.exp(means)))


def data_without_states(means):
    factor("survey", -jnp.square(means))
    return 1.0


@pytest.mark.parametrize(
    ("further", "own"),
    [
        (scales_by_series, ("means", "shares", "error")),
        (lambda means: sample("error", dist.HalfNormal(jnp.exp(means.sum()))), ()),
        (lambda means: jnp.exp(means[::-1]), ()),
        (data_without_states, ()),
    ],
)
def test_which_parameters_belong_to_one_series(further, own):
    assert own_parameters(read(further)) == own


def test_the_series_priors_add_up():
    model = read(scales_by_series)
    layout = SeriesParameters(model, own_parameters(model))
    old, new = np.random.default_rng(1).normal(size=(2, layout.space.size)).astype(np.float32)
    own = np.asarray(layout.indices[4])
    new = np.where(np.isin(np.arange(len(old)), own), new, old)
    gain = ParameterSpace(model).constrain(new)[1] - ParameterSpace(model).constrain(old)[1]
    gains = layout.log_priors(jnp.asarray(new)) - layout.log_priors(jnp.asarray(old))
    np.testing.assert_allclose(gains, gain * (np.arange(NUM_SERIES) == 4), atol=1e-3)


def assert_posterior(mcmc, min_ess):
    centres = np.linspace(-2, 4, 121)[:, None, None]
    spreads = np.arange(0.005, 4, 0.01)[:, None]
    averages = Y.mean(0)  # Given a series' mean, each has a variance of 1.
    log_joint = stats.norm.logpdf(averages, centres, np.hypot(spreads, 1)).sum(-1, keepdims=True)
    weights = special.softmax(log_joint - centres**2 / 8 - spreads**2 / 2)
    means = (weights * (centres + spreads**2 * averages) / (1 + spreads**2)).sum((0, 1))
    draws = mcmc.get_samples(True)
    assert_chain_mean(draws["spread"], (weights * spreads).sum(), min_ess)
    assert_chain_mean(draws["spread"] < 0.1, (weights * (spreads < 0.1)).sum(), min_ess)
    assert_chain_mean(draws["means"], means, min_ess)
    assert_chain_mean(draws["x"], (means + Y) / 2, min_ess)


@pytest.mark.exact
@pytest.mark.heavy
def test_without_a_gradient_each_series_moves_its_own_parameters():
    pf = smc.SIR(num_particles=32)
    kernel = smc.PMMH(hierarchy, filter=pf.replace(algorithm=BySeries(inner=pf.algorithm)))
    mcmc = run_chains(kernel, Y, num_chains=1, num_samples=20_000)
    assert mcmc.last_state.panel.own == ("means",)
    assert_posterior(mcmc, min_ess=300)


@pytest.mark.exact
@pytest.mark.heavy
def test_a_gradient_gets_into_the_neck_of_the_funnel():
    mcmc = run_chains(smc.PMMH(hierarchy), Y, num_chains=2)
    assert np.allclose(mcmc.last_state.hamiltonian.pulls["means"].precision, 1.0, atol=0.01)
    assert_posterior(mcmc, min_ess=1000)
