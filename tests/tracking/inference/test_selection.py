"""With room for every labelling, optimal resampling is exact, so these tests need no Monte Carlo error."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest

import numpyro_smc as smc
from numpyro_smc.particles.resampling import select
from tests.checks import KEY, assert_mean, replicate
from tests.tracking.enumeration import features
from tests.tracking.models import OPTIONS, PARAMS, PROBLEMS, Scene


def test_selection_has_no_duplicates_and_no_bias():
    weights = np.array([0.02, 0.5, 0.0, 0.1, 0.2, 0.08, 0.1])
    with np.errstate(divide="ignore"):
        log_weights = jnp.array(np.log(weights))
    kept, log_chances = map(np.asarray, replicate(lambda key: select(key, log_weights, 4)[:2], 4000))
    assert (np.diff(kept) > 0).all()
    # The two heaviest are certain, and the others share the two places that are left.
    chances = np.minimum(weights * 2 / 0.3, 1)
    np.testing.assert_allclose(np.exp(log_chances), chances[kept], rtol=1e-5)
    assert_mean((kept[..., None] == np.arange(7)).sum(1), chances)
    kept, log_chances, _ = select(KEY, jnp.append(log_weights[:3], jnp.full(4, -np.inf)), 4)
    assert list(kept[:2]) == [0, 1] and list(log_chances) == [0, 0, np.inf, np.inf]


def roomy(scene, size=8000):
    return smc.RBMCDA(scene.model, num_particles=size, params=PARAMS, max_targets=7)


@pytest.mark.slow
@pytest.mark.parametrize("option", OPTIONS)
def test_each_option_alone(option):
    scene = Scene(option)
    result, truth = roomy(scene).run(KEY, *scene.data), scene.exact()
    np.testing.assert_allclose(result.log_likelihood, truth.log_likelihood, atol=1e-3)
    found = result.weights @ features(result.associations[:, scene.is_present])
    np.testing.assert_allclose(found, truth.expect(features(truth.labels)), atol=1e-3)


@pytest.mark.exact
def test_resume_between_two_sensors_with_tracks_and_forecasts():
    scene = PROBLEMS["all options"]
    pf, truth = roomy(scene, 1000), scene.exact()
    first = pickle.loads(pickle.dumps(pf.run(KEY, *scene.chunk(slice(2)))))
    result = pf.resume(first, KEY, *scene.chunk(slice(2, None)))
    np.testing.assert_allclose(result.log_likelihood, truth.log_likelihood, atol=1e-4)
    labels = np.asarray(result.associations)[:, scene.is_present[2:]]
    np.testing.assert_allclose(result.weights @ labels, truth.expect(truth.labels[:, 2:]), atol=1e-4)
    np.testing.assert_allclose(result.num_live[-1], truth.expect(truth.num_live), atol=1e-4)

    # Target 1 was seen only before the resume, and target 2 by both sensors at time 1.
    (draw,) = np.flatnonzero((labels == [0, 2, 2, 3, 2]).all(1) & (result.weights > 0))
    own = np.flatnonzero((truth.labels == [1, 2, 0, 2, 2, 3, 2]).all(1))
    alive = np.average([[j in truth.live[i] for j in (1, 2, 3)] for i in own], 0, truth.joint[own])
    forecast = result.forecast([9.0, 5.0, 6.0], draw)
    np.testing.assert_allclose(forecast.alive, np.outer(alive, [1, 0.8, 0.64]).ravel(), rtol=1e-4)
    np.testing.assert_allclose(forecast.mean[:3], np.tile(0.9 * scene.y[0], (3, 1)), rtol=1e-5)
    np.testing.assert_allclose(
        forecast.to_dataframe()["x1_std"][:3] ** 2, 2 + 0.25 * np.array([5, 6, 9]), 1e-5
    )
    tracks = result.tracks(draw, min_detections=4)
    assert (list(tracks.target), list(tracks.time)) == ([2] * 5, [0, 1, 2, 3, 4])
    assert list(tracks.row) == [-1, 2, -1, -1, 6]
    coasting = result.tracks(draw, coast=2)
    assert list(coasting.time[coasting.target == 1]) == [0, 1] and list(coasting.time[-2:]) == [4, 5]
    np.testing.assert_allclose(coasting.cov[-1], forecast.cov[-3], rtol=1e-5)

    with pytest.raises(smc.ModelError, match="call run on all the data"):
        pf.resume(first, KEY, *scene.chunk(slice(2)))
    with pytest.raises(ValueError, match="before the data's last"):
        result.forecast(4.0)
