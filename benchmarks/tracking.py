"""RBMCDA beside Stone Soup in clutter, and its growth with the data: `python -m benchmarks.tracking`.

Both trackers know the true parameters. Stone Soup's is its Kalman tracker with global nearest-neighbour
association, which like RBMCDA gives labelled Gaussian tracks for an unknown number of targets.
"""

import datetime
import time

import jax
import numpy as np
import numpyro.distributions as dist

import numpyro_smc as smc
from numpyro_smc import tracking

SIDE, AGILITY, NOISE, SPEED, DETECTION, CLUTTER, SURVIVAL = 200.0, 0.2, 1.0, 1.5, 0.9, 10.0, 0.98
BIRTHS, NUM_SCANS, CUTOFF = 0.15, 100, 10.0


def radar(times, y):
    smc.multi_target(
        "c",
        times=times,
        birth=dist.Normal(np.array([SIDE / 2, SIDE / 2, 0, 0]), np.array([SIDE / 4, SIDE / 4, SPEED, SPEED])),
        transition=tracking.constant_velocity(AGILITY),
        observation=tracking.position_sensor(NOISE, 2),
        association=tracking.Scans(DETECTION, BIRTHS, CLUTTER, SURVIVAL),
        clutter=dist.Uniform(0.0, SIDE).expand([2]),
        obs=y,
    )


def simulate(seed):
    """For each scan, the true positions and the measurements."""
    rng, states = np.random.default_rng(seed), np.zeros((0, 4))
    move, noise = (np.kron(block, np.eye(2)) for block in ([[1, 1], [0, 1]], [[1 / 3, 1 / 2], [1 / 2, 1]]))
    for _ in range(NUM_SCANS):
        states = states[rng.random(len(states)) < SURVIVAL] @ move.T
        states += rng.multivariate_normal(np.zeros(4), AGILITY**2 * noise, len(states))
        born = rng.normal(
            [SIDE / 2, SIDE / 2, 0, 0], [SIDE / 4, SIDE / 4, SPEED, SPEED], (rng.poisson(BIRTHS), 4)
        )
        seen = np.vstack([states[rng.random(len(states)) < DETECTION], born])[:, :2]
        states = np.vstack([states, born])
        clutter = rng.uniform(0, SIDE, (rng.poisson(CLUTTER), 2))
        yield states[:, :2], rng.permutation(np.vstack([rng.normal(seen, NOISE), clutter]))


def ours(scans, num_particles):
    """For each scan, the filtered positions on the tracks that stand at the end."""
    times = np.concatenate([np.full(len(scan), float(index)) for index, scan in enumerate(scans)])
    tracks = (
        smc.RBMCDA(radar, num_particles=num_particles)
        .run(jax.random.key(0), times, np.vstack(scans))
        .tracks()
    )
    return [tracks.filtered_mean[tracks.time == index, :2] for index in range(len(scans))]


def stone_soup(scans, gate, confirm):
    """The same, with each track from its first detection to its last, as ours are."""
    from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
    from stonesoup.deleter.time import UpdateTimeStepsDeleter
    from stonesoup.hypothesiser.distance import DistanceHypothesiser
    from stonesoup.initiator.simple import MultiMeasurementInitiator
    from stonesoup.measures import Mahalanobis
    from stonesoup.models.measurement.linear import LinearGaussian
    from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
    from stonesoup.predictor.kalman import KalmanPredictor
    from stonesoup.tracker.simple import MultiTargetTracker
    from stonesoup.types.detection import Detection
    from stonesoup.types.state import GaussianState
    from stonesoup.types.update import Update
    from stonesoup.updater.kalman import KalmanUpdater

    sensor, start = LinearGaussian(4, (0, 2), NOISE**2 * np.eye(2)), datetime.datetime(2000, 1, 1)
    predictor = KalmanPredictor(CombinedLinearGaussianTransitionModel([ConstantVelocity(AGILITY**2)] * 2))
    updater = KalmanUpdater(sensor)
    associator = GNNWith2DAssignment(
        DistanceHypothesiser(predictor, updater, Mahalanobis(), missed_distance=gate)
    )
    initiator = MultiMeasurementInitiator(
        prior_state=GaussianState(np.zeros((4, 1)), np.diag([0, SPEED**2] * 2)),
        measurement_model=sensor,
        deleter=UpdateTimeStepsDeleter(2),
        data_associator=associator,
        updater=updater,
        min_points=confirm,
    )
    stamps = [start + datetime.timedelta(seconds=index) for index in range(len(scans))]
    detections = [
        (at, {Detection(y, at, sensor) for y in scan}) for at, scan in zip(stamps, scans, strict=True)
    ]
    tracker = MultiTargetTracker(initiator, UpdateTimeStepsDeleter(3), detections, associator, updater)
    positions = [[] for _ in scans]
    for track in set().union(*(set(current) for _, current in tracker)):
        last = max(index for index, state in enumerate(track) if isinstance(state, Update))
        for state in track[: last + 1]:
            positions[stamps.index(state.timestamp)].append(np.ravel(state.mean)[[0, 2]])
    return positions


def timed(function, *arguments):
    began = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return result, time.perf_counter() - began


def compare():
    truth, scans = zip(*simulate(0), strict=True)
    print(
        f"\n{sum(map(len, scans))} measurements\n\n| Tracker | First call, s | Again, s | GOSPA |\n"
        + "| --- " * 4
        + "|"
    )
    trackers = {f"RBMCDA, {size} particles": (ours, size) for size in (100, 1000)}
    trackers |= {
        f"Stone Soup, gate {gate}, confirmed by {count}": (stone_soup, gate, count)
        for gate, count in [(4, 3), (4, 4), (4, 5)]
    }
    for label, (function, *options) in trackers.items():
        first = timed(function, scans, *options)[1]
        positions, again = timed(function, scans, *options)
        error = np.mean([tracking.gospa(*sets, cutoff=CUTOFF) for sets in zip(truth, positions, strict=True)])
        print(f"| {label} | {first:.1f} | {again:.2f} | {error:.1f} |", flush=True)


def growth():
    print("\n| Measurements of 5 targets in clutter | Seconds, 100 particles |\n| --- | --- |")
    rng, pf = np.random.default_rng(0), smc.RBMCDA(radar, num_particles=100)
    for num_scans in (100, 1000):
        targets = rng.normal(np.linspace(40, 160, 5)[:, None], NOISE, (num_scans, 5, 2))
        y = np.concatenate([targets, rng.uniform(0, SIDE, (num_scans, 5, 2))], 1).reshape(-1, 2)
        times = np.repeat(np.arange(float(num_scans)), 10)
        seconds = [timed(pf.run, jax.random.key(seed), times, y)[1] for seed in range(4)]
        print(f"| {len(y):,} | {np.median(seconds[1:]):.2f} |", flush=True)


if __name__ == "__main__":
    compare()
    growth()
