"""Sites that only their own step's observations read, against sums on a grid."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from numpyro.contrib.control_flow import scan
from scipy import stats

import numpyro_smc as smc
from numpyro_smc.filters.particle.summing import summed_sites
from tests import exact
from tests.checks import assert_chain_mean, assert_mean, assert_unbiased, replicate, run_chains

Y = np.array([0.3, 6.0, np.nan, -0.8, -2.5])
GRID = np.linspace(-6, 6, 601)


def jumping(
    y, observe=lambda x, jump, size: dist.Normal(jump * size, jnp.exp(x / 2)), carry=lambda x, jump: x
):
    def step(x, y_t):
        x = sample("x", dist.Normal(0.7 * x, 0.5))
        jump = sample("jump", dist.Bernoulli(logits=x - 3))
        size = sample("size", dist.Normal(1.0, 3.0))
        sample("y", observe(x, jump, size), obs=y_t)
        return carry(x, jump), None

    scan(step, sample("x0", dist.Normal()), y)


def answers():
    """The log-likelihood, and by the filter and the smoother each row's means of `jump` and of `size`."""
    chance = 1 / (1 + np.exp(3 - GRID))
    calm = np.nan_to_num(stats.norm.pdf(Y[:, None], 0, np.exp(GRID / 2)), nan=1.0) * (1 - chance)
    jumped = np.nan_to_num(stats.norm.pdf(Y[:, None], 1, np.sqrt(9 + np.exp(GRID))), nan=1.0) * chance
    moves = stats.norm.pdf(GRID, 0.7 * GRID[:, None], 0.5) * 0.02
    log_likelihood, filtered, smoothed = exact.hidden_markov(
        stats.norm.pdf(GRID) * 0.02, moves, calm + jumped
    )
    jump = jumped / (calm + jumped)
    size = 1 + jump * np.nan_to_num(Y[:, None] - 1) * 9 / (9 + np.exp(GRID))
    return log_likelihood, *(
        np.array([jump * rows, size * rows]).sum(-1) for rows in (filtered, smoothed[1:])
    )


@pytest.mark.parametrize(
    ("options", "wanted"),
    [
        ({}, ("jump", "size")),
        ({"observe": lambda x, jump, size: dist.Normal(jump * size**2, 1.0)}, ("jump",)),
        ({"observe": lambda x, jump, size: dist.Normal(jump * size, jnp.abs(size))}, ("jump",)),
        ({"observe": lambda x, jump, size: dist.Laplace(jump * size, 1.0)}, ("jump",)),
        ({"carry": lambda x, jump: x + jump}, ()),
    ],
)
def test_which_sites_are_summed_out(options, wanted):
    model = smc.SIR(jumping, num_particles=1, sum_out=True).read((Y,), options)
    assert summed_sites(model.program).latent == wanted


@pytest.mark.exact
def test_the_plain_filter_draws_them_given_the_data():
    log_truth, means, _ = answers()
    pf = smc.SIR(jumping, num_particles=500, sum_out=True)

    def summaries(key):
        result = pf.run(key, Y)
        return result.log_likelihood, jnp.array([result.mean()[name] for name in ("jump", "size")])

    estimates, found = replicate(summaries, 100)
    assert_mean(np.exp(estimates - log_truth), 1.0, max_error=0.01)
    assert_mean(found, means)


@pytest.mark.exact
def test_the_twisted_filter_takes_them():
    assert_unbiased(smc.TwistedPF(jumping, num_particles=8, num_fits=1), answers()[0], Y)


@pytest.mark.exact
@pytest.mark.heavy
@pytest.mark.parametrize(
    "pf",
    [
        smc.SIR(num_particles=8, sum_out=True),
        pytest.param(smc.TwistedPF(num_particles=8, num_fits=1), marks=pytest.mark.slow),
    ],
)
def test_the_conditional_filter_keeps_the_posterior(pf):
    draws = run_chains(smc.ConditionalSMC(jumping, filter=pf), Y, num_chains=1, num_samples=8000).get_samples(
        True
    )
    jump, size = answers()[2]
    assert_chain_mean(draws["size"], size)
    assert_chain_mean(draws["jump"].sum(-1), jump.sum())


def test_a_proposal_beside_it_is_refused():
    with pytest.raises(ValueError, match="sum_out"):
        smc.SIR(jumping, num_particles=8, sum_out=True, proposal=smc.proposals.Laplace())
