"""The ready-made turn and radar, the law of the modes, what is refused, and predictions."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC
from scipy import linalg

import numpyro_smc as smc
from numpyro_smc import tracking
from numpyro_smc.tracking.model.variants import Variation
from tests.checks import KEY, assert_mean
from tests.tracking.models import PARAMS, TIMES, Y, walkers

WALKS = [tracking.random_walk(0.1), tracking.random_walk(1.0)]
SENSORS = [tracking.position_sensor(0.2, 1), tracking.position_sensor(3.0, 1)]


@pytest.mark.parametrize("rate", [0.0, 1e-6, -0.1, 0.9])
def test_the_turn_solves_its_differential_equation(rate):
    def exact(state):
        generator = np.eye(4, k=2) + state[4] * np.pad([[0, -1], [1, 0]], (2, 0))
        return np.append(linalg.expm(2.0 * generator) @ state[:4], state[4])

    state = np.array([1.0, -2, 3, 0.5, rate])
    turn = tracking.coordinated_turn(0.1, 0.01)
    mean, cov = turn(jnp.asarray(state), 2.0)
    slope = np.transpose([(exact(state + step) - exact(state - step)) / 2e-6 for step in 1e-6 * np.eye(5)])
    np.testing.assert_allclose(mean, exact(state), atol=1e-5)
    np.testing.assert_allclose(jax.jacrev(lambda x: turn(x, 2.0)[0])(jnp.asarray(state)), slope, atol=1e-4)
    np.testing.assert_allclose(np.diag(cov), [0.08 / 3, 0.08 / 3, 0.02, 0.02, 2e-4], rtol=1e-5)


@pytest.mark.parametrize("scale", [0.0, 1e-4, 1.0, 1e4])
def test_modes_move_by_the_matrix_exponential(scale):
    rates, gaps = scale * np.array([[-1, 1, 0], [0.5, -2.5, 2], [0, 0.1, -0.1]]), np.array([0, 0.3, 7.0])
    variation = Variation(jnp.ones(3) / 3, jnp.asarray(rates), jnp.ones((1, 1)))
    found = variation.modes_after(jnp.zeros(3, int), jnp.asarray(gaps))
    np.testing.assert_allclose(found.T, linalg.expm(rates * gaps[:, None, None])[:, 0], rtol=1e-4, atol=1e-30)


@pytest.mark.exact
def test_a_radar_follows_a_target_across_the_cut_of_its_bearing():
    radar = tracking.range_bearing_sensor(0.1, 0.005, origin=np.array([5.0, 0.0]))
    field = dist.Uniform(np.array([0, -np.pi]), np.array([50, np.pi]))
    times = np.arange(8.0)
    east, north = np.full(8, -20.0), times - 3.5

    def model():
        smc.multi_target(
            "c",
            times=times,
            birth=radar.birth(field, [2.0, 2.0, 0.05]),
            transition=tracking.coordinated_turn(0.05, 0.003),
            observation=radar,
            association=tracking.Scans(0.9, 0.1, 1.0, 0.99),
            clutter=field,
            obs=np.column_stack([np.hypot(east, north), np.arctan2(north, east)]),
        )

    tracks = smc.RBMCDA(model, num_particles=20).run(KEY).tracks()
    assert set(tracks.target) == {1}
    np.testing.assert_allclose(tracks.mean[:, :2], np.column_stack([east + 5, north]), atol=0.02)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transition": lambda x, dt: (x * jnp.sin(x - x) / (x - x), dt * jnp.eye(1))}, "`transition`.*NaN"),
        ({"transition": lambda x, dt: (x + jnp.nan, dt * jnp.eye(1))}, "`transition`.*NaN"),
        ({"observation": lambda x: (jnp.sqrt(x - 1e3), jnp.eye(1))}, "`observation`.*NaN"),
        ({"transition": lambda x, dt, row: (x, jnp.eye(1))}, "if covariates= is given"),
        ({"transition": WALKS}, "switching"),
        (
            {"transition": tracking.switching([WALKS[0], lambda x, dt: (x, -jnp.eye(1))], np.zeros((2, 2)))},
            "semi",
        ),
        (
            {"observation": tracking.mixture([SENSORS[0], lambda x: (jnp.ones(2), jnp.eye(2))], [0.5] * 2)},
            "equally",
        ),
        ({"association": tracking.Scans(lambda x: x[0], 0.1, 0.1)}, "between 0 and 1"),
        ({"association": tracking.Scans(lambda x: jnp.ones(2), 0.1, 0.1)}, "one probability"),
    ],
)
def test_functions_that_cannot_work_are_refused(changes, message):
    changes = dict(changes)
    model = walkers(changes.pop("association", tracking.Sightings(0.3, 0.1)), **changes)
    with pytest.raises(smc.ModelError, match=message):
        smc.RBMCDA(model, num_particles=2, params=PARAMS).run(KEY, TIMES, Y)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tracking.switching(WALKS, [[0.9, 0.1], [0.2, 0.8]]), "rates, not probabilities"),
        (lambda: tracking.switching(WALKS, [0.1, 0.2]), "shape"),
        (lambda: tracking.switching(WALKS, np.zeros((2, 2)), [0.5, 0.6]), "sum to one"),
        (lambda: tracking.mixture(SENSORS, [1.1, -0.1]), "sum to one"),
        (lambda: tracking.mixture([tracking.mixture(SENSORS, [0.5, 0.5])], [1.0]), "nested"),
    ],
)
def test_invalid_modes_and_components_are_refused(call, message):
    with pytest.raises(smc.ModelError, match=message):
        call()


def crowd(y):
    field = dist.Uniform(0.0, 700.0)
    smc.multi_target(
        "c",
        times=np.arange(2.0).repeat(70),
        birth=tracking.from_measurement(lambda y: (y, 0.01 * jnp.eye(1)), field),
        transition=tracking.random_walk(0.1),
        observation=tracking.position_sensor(0.1, 1),
        association=tracking.Scans(0.9, 1.0, 1.0, 0.97, initial_rate=70.0),
        clutter=field,
        obs=y,
    )


@pytest.mark.exact
def test_a_crowd_links_a_row_outside_the_field_and_names_one_that_is_impossible():
    y = np.tile(0.05 + 10 * np.arange(70), 2)
    y[70] = -0.02
    mcmc = MCMC(smc.ParticleGibbs(crowd), num_warmup=0, num_samples=5, progress_bar=False)
    mcmc.run(KEY, y)
    labels = np.asarray(mcmc.get_samples()["c"])
    assert (labels[:, 0] == labels[:, 70]).all() and labels[:, 0].all()
    y[3] = -5.0
    with pytest.raises(smc.ModelError, match="Row 3 of the data is impossible"):
        MCMC(smc.ParticleGibbs(crowd), num_warmup=0, num_samples=5, progress_bar=False).run(KEY, y)


TRACK_TIMES = np.array([0, 1, 2, 3, 4.5, 6.0])
TRACK_Y = np.array([0.1, 0.2, np.nan, 3.0, -4.0, np.nan])
RATES = np.array([[-0.3, 0.3], [0.6, -0.6]])


def one_target(y):
    smc.multi_target(
        "c",
        times=TRACK_TIMES,
        identities=None if y is None else np.ones(6, int),
        birth=dist.Normal(0.0, 3.0),
        transition=tracking.switching(WALKS, RATES),
        observation=tracking.mixture(SENSORS, [0.7, 0.3]),
        association=tracking.Sightings(0.3),
        obs=y,
    )


def smoothed(modes, components):
    """The mean and covariance of the states at the first five times, given the variants of the rows."""
    covering = modes[[1, 3, 3, 4]]
    spread = 9 + np.append(0, np.cumsum(np.array([0.01, 1.0])[covering] * np.diff(TRACK_TIMES[:5])))
    cov, rows = np.minimum.outer(spread, spread), [0, 1, 3, 4]
    gain = cov[:, rows] @ np.linalg.inv(cov[rows][:, rows] + np.diag(np.array([0.04, 9.0])[components[rows]]))
    return gain @ TRACK_Y[rows], cov - gain @ cov[rows]


@pytest.mark.exact
def test_tracks_and_predictions_given_the_variants():
    result = smc.RBMCDA(one_target, num_particles=40).run(KEY, TRACK_Y)
    modes, components = np.asarray(result.modes), np.asarray(result.components)
    draw = int(np.argmax(modes[:, 1] != modes[:, 3]))
    mean, cov = smoothed(modes[draw], components[draw])
    tracks = result.tracks(draw, coast=1)
    onward = linalg.expm(1.5 * RATES)[modes[draw, 4]] @ [0.015, 1.5]
    np.testing.assert_allclose(tracks.mean[:, 0], np.append(mean, mean[-1]), atol=1e-4)
    np.testing.assert_allclose(tracks.cov[:, 0, 0], np.append(np.diag(cov), cov[-1, -1] + onward), rtol=1e-3)
    np.testing.assert_array_equal(tracks.to_dataframe()["mode"], modes[draw, [0, 1, 3, 3, 4, 4]])
    np.testing.assert_allclose(result.forecast(6.0, draw).cov[0], tracks.cov[-1], rtol=1e-4)

    found = jax.device_get(smc.predict(KEY, result, TRACK_Y, num_samples=2000))
    rows, white = [0, 1, 3, 4], []
    for modes, components, states in zip(
        found["c_mode"], found["c_component"], found["c_states"], strict=True
    ):
        mean, cov = smoothed(modes, components)
        white.append(np.linalg.solve(np.linalg.cholesky(cov[rows][:, rows]), (states[:5, 0] - mean)[rows]))
    errors = (found["c_obs"] - found["c_states"])[..., 0] / np.array([0.2, 3.0])[found["c_component"]]
    white = np.hstack([white, errors[:, rows]])
    assert_mean(np.hstack([white, white**2]), np.repeat([0.0, 1.0], 8))
    assert np.isnan(found["c_obs"][:, 2]).all()

    scenes = smc.predict(KEY, result, None, num_samples=500)
    assert_mean(np.asarray(scenes["c_count"]), 1 + 5 * 0.3)
    with pytest.raises(ValueError, match="very data that was fitted"):
        smc.predict(KEY, result, TRACK_Y + 1, num_samples=2)
    idata = smc.to_inference_data(result, num_samples=7, posterior_predictive=True)
    assert idata.posterior_predictive["c_obs"].shape == (1, 7, 6, 1)


@pytest.mark.exact
def test_a_drift_from_the_later_row_moves_the_tracks_once():
    """A drift that the data shares must shift the tracks by as much, at a missed time too."""

    shifts = np.array([0, 2, 50, -5, 1.0])

    def model():
        smc.multi_target(
            "c",
            times=TRACK_TIMES[:5],
            identities=np.ones(5, int),
            covariates=shifts,
            birth=dist.Normal(0.0, 3.0),
            transition=lambda x, dt, shift: (x + shift, dt * jnp.eye(1)),
            observation=SENSORS[0],
            association=tracking.Sightings(0.3),
            obs=TRACK_Y[:5] + np.cumsum(np.where(np.isnan(TRACK_Y[:5]), 0, shifts)),
        )

    tracks = smc.RBMCDA(model, num_particles=1).run(KEY).tracks()
    mean, _ = smoothed(np.ones(5, int), np.zeros(5, int))
    np.testing.assert_allclose(tracks.mean[:, 0], mean + np.array([0, 2, -3, -3, -2]), atol=1e-4)
