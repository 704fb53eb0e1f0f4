"""The innovations of tracks, in scenes whose targets lie far enough apart for the labels to be certain."""

import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import numpyro_smc as smc
from tests import exact
from tests.checks import KEY, assert_white, assert_within_error, run_chains

NUM_SCANS, WALK, NOISE, SPREAD = 100, 0.5, 0.05, 200.0
STARTS = np.array([[-150.0, 0.0], [0.0, 150.0], [150.0, -100.0]])
SHUFFLE = np.random.default_rng(0).permutation(3 * NUM_SCANS)
TIMES = np.repeat(np.arange(NUM_SCANS, dtype=float), 3)[SHUFFLE]

pytestmark = pytest.mark.exact


def molecules(times, y, walk=WALK):
    smc.multi_target(
        "c",
        times=times,
        obs=y,
        birth=dist.Normal(np.zeros(2), SPREAD),
        transition=lambda x, dt: (x, walk**2 * dt * np.eye(2)),
        observation=lambda x: (x, NOISE**2 * np.eye(2)),
        association=smc.tracking.Scans(detection_prob=0.95, birth_rate=0.1, clutter_rate=0.01),
        clutter=dist.Uniform(-300.0, 300.0).expand([2]).to_event(1),
    )


def scene(exposure):
    """Positions (scans, targets, 2), each averaged over so many tenths of the time between scans."""
    rng = np.random.default_rng(1)
    paths = rng.normal(0, WALK / np.sqrt(10), (10 * NUM_SCANS, 3, 2)).cumsum(0).reshape(NUM_SCANS, 10, 3, 2)
    return rng.normal(STARTS + paths[:, :exposure].mean(1), NOISE)


def tracked(positions):
    y = positions.reshape(-1, 2)[SHUFFLE]
    return smc.RBMCDA(molecules, num_particles=8).run(KEY, TIMES, y), y


def by_track(found):
    return np.asarray(found["c_obs"])[np.argsort(SHUFFLE)].reshape(NUM_SCANS, 3, 2)


def innovations(positions, walk=WALK):
    steps = np.arange(NUM_SCANS)
    cov = SPREAD**2 + walk**2 * np.minimum.outer(steps, steps) + NOISE**2 * np.eye(NUM_SCANS)
    found = np.apply_along_axis(exact.innovations, 0, positions, 0, cov)
    found[0] = np.nan
    return found


def test_innovations_follow_each_track_through_gaps():
    positions = scene(exposure=1)
    positions[5, 0] = positions[7, 1, 0] = np.nan
    result, y = tracked(positions)
    found = by_track(smc.residuals(KEY, result, TIMES, y))
    np.testing.assert_allclose(found, innovations(positions), atol=2e-3)
    assert_white(found)
    with pytest.raises(ValueError, match="very data"):
        smc.residuals(KEY, result, TIMES, y + 1)


def test_motion_blur_shows_at_the_first_lag_along_the_tracks():
    result, y = tracked(scene(exposure=10))
    found = smc.residuals(KEY, result, TIMES, y)
    first, second = (bar.get_height() for bar in smc.plot_residuals(found)[2].patches[:2])
    plt.close("all")
    # Steps between averages over whole frames have a correlation of a quarter.
    assert_within_error([first, second], (6 * NUM_SCANS) ** -0.5, [0.25, 0.0])


@pytest.mark.slow
def test_a_chain_gives_the_innovations_at_its_centre():
    def model(times, y):
        molecules(times, y, numpyro.sample("walk", dist.LogNormal(-1.0, 0.5)))

    positions = scene(exposure=1)
    y = positions.reshape(-1, 2)[SHUFFLE]
    kernel = smc.PMMH(model, filter=smc.RBMCDA(num_particles=8))
    mcmc = run_chains(kernel, TIMES, y, num_warmup=100, num_samples=200, num_chains=1)
    want = innovations(positions, np.median(mcmc.get_samples()["walk"]))
    np.testing.assert_allclose(by_track(smc.residuals(KEY, mcmc, TIMES, y)), want, atol=2e-3)


def ships(times, y):
    radar = smc.tracking.range_bearing_sensor(0.3, 0.003)
    motions = [smc.tracking.constant_velocity(scale) for scale in (0.02, 0.5)]
    smc.multi_target(
        "c",
        times=times,
        obs=y,
        birth=dist.Normal(np.array([-200.0, 0.0, 0.0, 0.0]), np.array([30.0, 30.0, 1.0, 1.0])),
        transition=smc.tracking.switching(motions, np.zeros((2, 2))),
        observation=radar,
        association=smc.tracking.Scans(detection_prob=0.9, birth_rate=0.05, clutter_rate=1.0),
        clutter=dist.Uniform(np.array([0.0, -np.pi]), np.array([400.0, np.pi])).to_event(1),
    )


@pytest.mark.slow
def test_innovations_are_white_with_modes_clutter_and_bearings_that_wrap():
    rng = np.random.default_rng(2)
    factor = np.linalg.cholesky([[1 / 3, 1 / 2], [1 / 2, 1]])
    noise = rng.normal(size=(40, 6, 2, 2)) @ factor.T * np.tile([0.02, 0.5], 3)[:, None, None]
    speeds = noise[..., 1].cumsum(0)
    starts = np.c_[np.linspace(-260, -140, 6), np.linspace(-10, 10, 6)]
    places = starts + (speeds - noise[..., 1] + noise[..., 0]).cumsum(0)
    seen = (places @ [1, 1j]) * np.exp(1j * rng.normal(0, 0.003, (40, 6)))
    reports = np.stack([rng.normal(np.abs(seen), 0.3), np.angle(seen)], -1)
    clutter = rng.uniform([0, -np.pi], [400, np.pi], (40, 1, 2))
    times, y = np.repeat(np.arange(40.0), 7), np.hstack([reports, clutter]).reshape(-1, 2)
    result = smc.RBMCDA(ships, num_particles=200).run(KEY, times, y)
    found = np.asarray(smc.residuals(KEY, result, times, y)["c_obs"])
    assert np.isnan(found[result.labelling() == 0]).all()
    assert_white(found.reshape(40, 14))
