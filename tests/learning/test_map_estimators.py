"""JointMAP and SmoothedMAP, against modes from least squares and grids."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import optimize, stats

import numpyro_smc as smc
from numpyro_smc import AugmentedPF, JointMAP, SmoothedMAP
from tests import exact, models
from tests.checks import KEY, assert_mean
from tests.learning.answers import SERIES

SHORT = SERIES[40:]


def _log_joint(phi, x0, x):
    transitions = stats.norm.logpdf(x, phi * np.append(x0, x[:-1]), 0.7)
    return stats.norm.logpdf(x0) + transitions.sum() + stats.norm.logpdf(SHORT, x).sum()


@pytest.mark.heavy
@pytest.mark.versions
@pytest.mark.exact
def test_joint_map_reaches_the_joint_mode():
    mode = optimize.minimize(lambda z: -_log_joint(z[0], z[1], z[2:]), np.r_[0.5, 0.0, SHORT])
    learner = JointMAP(models.ar1, params={"q": 0.7}, init_params={"phi": 0.0}, tolerance=0.002)
    results = [learner.run(key, SHORT) for key in jax.random.split(KEY, 8)]
    assert all(result.converged for result in results)
    assert_mean([result.params["phi"] for result in results], mode.x[0])
    last = results[-1]
    height = _log_joint(last.params["phi"], last.states["x0"], last.states["x"])
    assert last.history["log_joint"][-1] == pytest.approx(height, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("model", [models.ar1, models.non_centred])
def test_a_collapsing_scale_has_not_converged(model):
    with pytest.warns(smc.SMCWarning, match="scale falls towards zero"):
        result = JointMAP(model, filter=smc.SIR(num_particles=300)).run(KEY, models.Y)
    assert not result.converged
    assert result.params["q"] < 1e-3


@pytest.mark.slow
def test_a_crawl_has_not_converged():
    model = _with_offset(lambda: numpyro.param("offset", 1004.0))
    with pytest.warns(smc.SMCWarning, match="only crawl"):
        result = JointMAP(model, filter=smc.SIR(num_particles=400)).run(KEY, 1000 + SERIES)
    # The joint mode of a Gaussian model has the offset of highest likelihood.
    best = optimize.minimize_scalar(
        lambda offset: -exact.kalman(SERIES - offset, 0.8, 0.49, 1.0, 1.0, 0.0, 0.0).log_likelihood
    )
    assert not result.converged and result.params["offset"] > 1000.5 + best.x


def _with_offset(declare):
    def model(y):
        offset = declare()

        def step(x, y_t):
            x = numpyro.sample("x", dist.Normal(0.8 * x, 0.7))
            numpyro.sample("y", dist.Normal(x + offset, 1.0), obs=y_t)
            return x, None

        scan(step, 0.0, y)

    return model


@pytest.mark.heavy
@pytest.mark.versions
@pytest.mark.exact
@pytest.mark.parametrize(
    "declare",
    [
        lambda: numpyro.param("offset", 0.5),
        pytest.param(lambda: numpyro.sample("offset", dist.Normal(0.5, 1.0)), marks=pytest.mark.slow),
    ],
)
def test_smoothed_map_is_the_mode_of_the_walk_at_time_zero(declare):
    y, scale = models.Y[:10] + 2, 0.4
    F, Q, P0 = np.diag([0.8, 1.0]), np.diag([0.49, scale**2]), np.diag([0.0, 1.0])
    smooth = exact.kalman(y, F, Q, [1.0, 1.0], 1.0, [0.0, 0.5], P0).smooth_mean
    learner = SmoothedMAP(_with_offset(declare), filter=AugmentedPF(num_particles=500, scale=scale))
    results = [learner.run(key, y) for key in jax.random.split(KEY, 20)]
    assert all(result.converged for result in results)
    assert_mean([result.params["offset"] for result in results], smooth[0, 1])
    assert_mean([result.states["x"] for result in results], smooth[1:, 0])


@pytest.mark.slow
def test_smoothed_map_warns_of_a_cloud_that_is_too_thin():
    model = _with_offset(lambda: numpyro.sample("offset", dist.Normal(0.0, 100.0)))
    with pytest.warns(smc.SMCWarning, match="effective size"):
        assert not SmoothedMAP(model, filter=smc.SIR(num_particles=30)).run(KEY, models.Y).converged
