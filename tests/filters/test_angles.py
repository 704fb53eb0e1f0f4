"""Summaries of sites with circular support, against the filter on a grid of angles."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats

import numpyro_smc as smc
from tests import exact
from tests.checks import KEY, assert_mean, replicate

SEEN = np.angle(np.exp(1j * np.array([2.9, 3.3, 3.0, 3.5, 3.1])))
GRID = np.linspace(-np.pi, np.pi, 720, endpoint=False)


def compass(y):
    def step(carry, y_t):
        heading = numpyro.sample("heading", dist.VonMises(carry[0], 20.0))
        level = numpyro.sample("level", dist.Normal(carry[1], 1.0))
        numpyro.sample("y", dist.VonMises(heading, 8.0), obs=y_t)
        return (heading, level), None

    scan(step, (-np.pi, 10.0), y)


def on_grid():
    """The filtering and the smoothing probabilities of the angles in GRID."""
    moves = stats.vonmises.pdf(GRID, 20.0, GRID[:, None])
    seen = stats.vonmises.pdf(SEEN[:, None], 8.0, GRID)
    _, filtering, smoothing = exact.hidden_markov(-np.pi == GRID, moves / moves.sum(1, keepdims=True), seen)
    return filtering, smoothing[1:]


def assert_circular(summaries, probabilities):
    means, stds = summaries[:2]
    resultant = probabilities @ np.exp(1j * GRID)
    assert np.abs(means["heading"]).max() <= np.pi + 1e-6
    assert_mean(np.angle(np.exp(1j * means["heading"]) / resultant), 0.0)
    assert_mean(stds["heading"], np.sqrt(-2 * np.log(np.abs(resultant))))
    assert_mean(means["level"], 10.0)


@pytest.mark.parametrize(
    "pf",
    [
        smc.SIR(compass, num_particles=2000, store_history=False),
        pytest.param(
            smc.RaoBlackwellizedPF(compass, num_particles=2000, marginalize=["level"]),
            marks=pytest.mark.exact,
        ),
    ],
)
def test_filters_give_circular_means_and_deviations(pf):
    def summaries(key):
        result = pf.run(key, SEEN)
        return result.mean(), result.std()

    assert_circular(replicate(summaries, 20), on_grid()[0])


@pytest.mark.heavy
@pytest.mark.exact
def test_smoothed_quantiles_stay_in_order_across_the_cut():
    def summaries(key):
        result = smc.forward_backward(smc.SIR(compass, num_particles=600).run(key, SEEN))
        return result.mean(), result.std(), result.quantile(np.array([0.1, 0.9]))["heading"]

    found, smoothing = jax.device_get(replicate(summaries, 20)), on_grid()[1]
    assert_circular(found, smoothing)
    low, high = np.moveaxis(found[2], -1, 0)[..., None]
    assert (low < high).all()
    assert_mean((((GRID - low) % (2 * np.pi) <= high - low) * smoothing).sum(-1), 0.8)


@pytest.mark.exact
def test_a_mode_is_reached_across_the_cut():
    def model(y):
        def step(_, y_t):
            heading = numpyro.sample("heading", dist.VonMises(2.6, 100.0))
            numpyro.sample("y", dist.VonMises(heading, 400.0), obs=y_t)
            return None, None

        scan(step, None, y)

    y = np.array([-2.9, 2.5])
    filtered = smc.SIR(model, num_particles=10).run(KEY, y)
    assert (filtered.particles["heading"] > 0).all()
    # A product of von Mises densities is one, in the direction of the sum of their vectors.
    mode = np.angle(100 * np.exp(2.6j) + 400 * np.exp(1j * y))
    np.testing.assert_allclose(smc.pf_map(filtered, refine=True)["heading"], mode, atol=1e-3)
    np.testing.assert_allclose(
        smc.ps_map(smc.forward_backward(filtered), refine=True)["heading"], mode, atol=1e-3
    )
