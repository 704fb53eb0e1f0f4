"""The chain of independent proposals and its survey, on posteriors from which NumPy can draw."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats

import numpyro_smc as smc
from numpyro_smc.filters.trials.points import Point
from numpyro_smc.mcmc import pmmh
from numpyro_smc.mcmc.renewal import chain
from numpyro_smc.mcmc.renewal.students import mixture, single
from numpyro_smc.mcmc.renewal.survey import survey
from numpyro_smc.mcmc.renewal.warping import Warp, Warped, drawn_from, unwarped
from tests import exact
from tests.checks import KEY, assert_chain_mean, assert_chain_moments, assert_mean, run_chains
from tests.models import Y, ar1


def test_draws_of_a_warped_mixture_have_its_density():
    matrices = np.array([[[1, 0.6], [0.6, 1]], 2 * np.eye(2)])
    students = mixture(np.array([0.3, 0.7]), np.array([[1.0, 0.0], [-0.5, 0.5]]), matrices)
    density = Warped(Warp(np.array([0.3, 0.0]), np.array([1.5, 0.8]), np.array([0.5, -0.3])), students)
    positions = drawn_from(density, np.random.default_rng(0), 40_000)
    weights = np.exp(stats.norm.logpdf(positions).sum(1) - density.log_density(positions))[:, None]
    assert_mean(np.hstack([weights, weights * positions, weights * positions**2]), [1, 0, 0, 1, 1], 0.02)
    traced = jax.jit(Warped.log_density)(density, positions[:100])
    np.testing.assert_allclose(traced, density.log_density(positions[:100]), atol=1e-4)


@pytest.mark.heavy
@pytest.mark.parametrize(("log_unit", "max_tries"), [(0.0, 16), (-1.5, 16), (1.0, 16), (1.0, 2)])
def test_the_chain_is_exact_with_noise_a_wrong_evidence_and_few_tries(monkeypatch, log_unit, max_tries):
    monkeypatch.setattr(chain, "MAX_TRIES", max_tries)
    density = jax.tree.map(jnp.asarray, unwarped(single(np.ones(1), 2 * np.eye(1))))
    first = chain.Renewal(density, log_unit, 1.0, None, None, jnp.float32(0.5), jnp.int32(0))

    def run(key, position):
        height = jax.scipy.stats.norm.logpdf(position[0]) + 0.7 * jax.random.normal(key) - 0.7**2 / 2
        return Point(position, {}, height, height)

    def iterate(state, _):
        renewal, point, chance, has_moved = chain.advance(
            *state, lambda number: chain.traced_proposal(first, KEY, run, number), False
        )
        return (renewal, point), (point.position[0], chance - has_moved)

    (last, _), (draws, surprises) = jax.lax.scan(iterate, (first, run(KEY, jnp.zeros(1))), length=200_000)
    assert_chain_moments(draws[None], 0.0, 1.0, min_ess=5000)
    if max_tries == 16 and log_unit <= 0:
        assert_chain_mean(surprises[None], 0.0)
        np.testing.assert_allclose(last.num_proposals / len(draws), np.exp(log_unit), rtol=0.02)


def ridge(generator, count):
    return generator.normal(size=(count, 1)) + 0.01 * generator.normal(size=(count, 3))


def banana(generator, count):
    along, across = generator.normal(size=(2, count))
    return np.column_stack([along, along**2 + 0.05 * across])


def funnel(generator, count):
    normals = generator.normal(size=(count, 8))
    return np.hstack([normals[:, :1], np.exp(normals[:, :1]) * normals[:, 1:]])


def log_funnel(x):
    scale = np.exp(x[:, :1].clip(-50, 50))
    return stats.norm.logpdf(x[:, 0]) + stats.norm.logpdf(x[:, 1:], 0, scale).sum(1)


# For each: exact draws, the log-density, and the standard deviations along the coordinates at the peak.
SHAPES = {
    "ridge": (ridge, stats.multivariate_normal(np.zeros(3), 1 + 1e-4 * np.eye(3)).logpdf, [0.01] * 3),
    "scales near zero": (
        lambda generator, count: np.log(np.abs(generator.normal(size=(count, 6)))),
        lambda x: (stats.halfnorm.logpdf(np.exp(np.minimum(x, 50))) + x).sum(1),
        [0.7] * 6,
    ),
    "banana": (
        banana,
        lambda x: stats.norm.logpdf(x[:, 0]) + stats.norm.logpdf(x[:, 1], x[:, 0] ** 2, 0.05),
        [0.3, 0.05],
    ),
    "funnel": (funnel, log_funnel, [1.0] * 8),
}


def surveyed(shape, noise):
    _, log_density, scales = SHAPES[shape]
    generator = np.random.default_rng(0)

    def measure(positions):
        return log_density(positions) + noise * generator.normal(size=len(positions)) - noise**2 / 2

    return survey(measure, np.zeros(len(scales)), np.array(scales), noise, generator)


@pytest.mark.parametrize("noise", [0.0, 0.6])
@pytest.mark.parametrize("shape", ["ridge", "scales near zero"])
def test_the_survey_covers_the_posterior(shape, noise):
    draw, log_density, _ = SHAPES[shape]
    found = surveyed(shape, noise)
    positions = draw(np.random.default_rng(1), 20_000)
    # Under the posterior the mean weight is 1 over the efficiency, and this sees any mass that was missed.
    efficiency = 1 / np.exp(log_density(positions) - found.proposal.log_density(positions)).mean()
    assert efficiency > 0.5 and found.divergence < pmmh._MAX_DIVERGENCE_IF_EXACT
    assert abs(found.log_evidence) < 0.2
    assert abs(np.log(found.efficiency / efficiency) + noise**2) < 0.4


@pytest.mark.parametrize("noise", [0.0, 0.6])
@pytest.mark.parametrize("shape", ["banana", "funnel"])
def test_the_survey_sees_a_shape_whose_ends_it_cannot_reach(shape, noise):
    assert surveyed(shape, noise).divergence > pmmh._MAX_DIVERGENCE


def test_the_survey_gives_up_where_nothing_is_possible():
    def measure(positions):
        return np.full(len(positions), -np.inf)

    assert survey(measure, np.zeros(2), np.ones(2), 0.0, np.random.default_rng(0)) is None


@pytest.mark.exact
@pytest.mark.heavy
@pytest.mark.parametrize("chain_method", ["sequential", "vectorized"])
def test_proposals_from_python_and_from_traced_code_give_the_posterior(chain_method):
    y, grid = Y[:8], np.linspace(0.005, 4.995, 500)
    log_posterior = np.array([exact.ar1(y, q=q).log_likelihood for q in grid]) + stats.halfnorm.logpdf(grid)
    kernel = smc.PMMH(ar1, filter=smc.TwistedPF(num_particles=2), params={"phi": 0.8})
    mcmc = run_chains(kernel, y, num_samples=20_000, chain_method=chain_method)
    assert mcmc.last_state.renewal is not None
    found = mcmc.get_samples(group_by_chain=True)["q"]
    assert_chain_moments(found, *exact.grid_moments(grid, log_posterior), min_ess=15_000)


def with_prior(prior):
    def model(y):
        prior()
        scan(lambda x, y_t: (numpyro.sample("y", dist.Normal(x), obs=y_t) * 0, None), 0.0, y)

    return model


@pytest.mark.exact
def test_a_thin_curved_posterior_is_left_to_the_gradient():
    model = with_prior(
        lambda: numpyro.sample("b", dist.Normal(numpyro.sample("a", dist.Normal()) ** 2, 0.05))
    )
    state = smc.PMMH(model).init(KEY, 100, None, (Y[:2],), {})
    assert state.renewal is None and state.hamiltonian is not None


@pytest.mark.exact
def test_chains_that_may_start_on_different_peaks_share_no_proposal():
    def two_peaks():
        a = numpyro.sample("a", dist.Normal(0.0, 2.0))
        numpyro.factor("square", -100 * (a**2 - 4) ** 2)

    state = smc.PMMH(with_prior(two_peaks)).init(jax.random.split(KEY, 8), 100, None, (Y[:2],), {})
    assert np.ptp(state.z["a"]) > 3 and state.renewal is None
