"""Tracking in clutter: `python -m benchmarks.tracking [PART ...]`, with the parts named in `PARTS`.

Both trackers know the true parameters. Stone Soup's is its Kalman tracker with global nearest-neighbour
association, which like RBMCDA gives labelled Gaussian tracks for an unknown number of targets.
"""

import datetime
import sys
import time

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, init_to_median

import numpyro_smc as smc
from benchmarks.clock import peak_memory
from numpyro_smc import tracking

SIDE = 200.0
AGILITY = 0.2
NOISE = 1.0
SPEED = 1.5
DETECTION = 0.9
CLUTTER = 10.0
SURVIVAL = 0.98
BIRTHS = 0.15
NUM_SCANS = 100
CUTOFF = 10.0


def birth_law(width):
    side = SIDE * width
    return np.array([side / 2, side / 2, 0, 0]), np.array([side / 4, side / 4, SPEED, SPEED])


def radar(times, y, width=1, agility=AGILITY, noise=NOISE, detection=DETECTION, clutter=CLUTTER):
    """A scene that is `width` times as wide and as high, and as dense."""
    smc.multi_target(
        "c",
        times=times,
        birth=dist.Normal(*birth_law(width)),
        transition=tracking.constant_velocity(agility),
        observation=tracking.position_sensor(noise, 2),
        association=tracking.Scans(detection, BIRTHS * width**2, clutter * width**2, SURVIVAL),
        clutter=dist.Uniform(0.0, SIDE * width).expand([2]),
        obs=y,
    )


def unknown_radar(times, y):
    medians = {"agility": 0.3, "noise": 1.5, "clutter": 8.0}
    params = {name: numpyro.sample(name, dist.LogNormal(np.log(x), 0.5)) for name, x in medians.items()}
    radar(times, y, detection=numpyro.sample("detection", dist.Beta(4.0, 1.0)), **params)


def simulate(seed, width=1):
    """For each scan, the true positions and the measurements."""
    rng = np.random.default_rng(seed)
    states = np.zeros((0, 4))
    move, noise = (np.kron(block, np.eye(2)) for block in ([[1, 1], [0, 1]], [[1 / 3, 1 / 2], [1 / 2, 1]]))
    for _ in range(NUM_SCANS):
        states = states[rng.random(len(states)) < SURVIVAL] @ move.T
        states += rng.multivariate_normal(np.zeros(4), AGILITY**2 * noise, len(states))
        born = rng.normal(*birth_law(width), (rng.poisson(BIRTHS * width**2), 4))
        seen = np.vstack([states[rng.random(len(states)) < DETECTION], born])[:, :2]
        states = np.vstack([states, born])
        clutter = rng.uniform(0, SIDE * width, (rng.poisson(CLUTTER * width**2), 2))
        yield states[:, :2], rng.permutation(np.vstack([rng.normal(seen, NOISE), clutter]))


def as_rows(scans):
    return np.repeat(np.arange(float(len(scans))), list(map(len, scans))), np.vstack(scans)


def positions_of(result):
    """For each scan, the filtered positions on the tracks that stand at the end."""
    tracks = result.tracks()
    return [tracks.filtered_mean[tracks.time == index, :2] for index in range(NUM_SCANS)]


def error_of(truth, positions):
    return np.mean([tracking.gospa(*sets, cutoff=CUTOFF) for sets in zip(truth, positions, strict=True)])


def ours(scans, num_particles):
    return positions_of(
        smc.RBMCDA(radar, num_particles=num_particles, resampling="systematic").run(
            jax.random.key(0), *as_rows(scans)
        )
    )


def stone_soup(scans, gate, confirm):
    from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity

    motion = CombinedLinearGaussianTransitionModel([ConstantVelocity(AGILITY**2)] * 2)
    return stone_soup_tracks(scans, motion, [0, SPEED**2] * 2, gate, confirm)


def stone_soup_tracks(scans, motion, variances, gate, confirm, joint=None):
    """As `positions_of`, with each track from its first detection to its last, as ours are.

    `joint` is the detection probability and the density of clutter, for JPDA in place of nearest neighbours.
    """
    from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
    from stonesoup.dataassociator.probability import JPDAwithEHM2
    from stonesoup.deleter.time import UpdateTimeStepsDeleter
    from stonesoup.hypothesiser.distance import DistanceHypothesiser
    from stonesoup.hypothesiser.probability import PDAHypothesiser
    from stonesoup.initiator.simple import MultiMeasurementInitiator
    from stonesoup.measures import Mahalanobis
    from stonesoup.models.measurement.linear import LinearGaussian
    from stonesoup.predictor.kalman import ExtendedKalmanPredictor, KalmanPredictor
    from stonesoup.tracker.simple import MultiTargetMixtureTracker, MultiTargetTracker
    from stonesoup.types.detection import Detection
    from stonesoup.types.state import GaussianState
    from stonesoup.types.update import Update
    from stonesoup.updater.kalman import KalmanUpdater

    sensor = LinearGaussian(len(variances), (0, 2), NOISE**2 * np.eye(2))
    start = datetime.datetime(2000, 1, 1)
    predictor = KalmanPredictor(motion) if hasattr(motion, "matrix") else ExtendedKalmanPredictor(motion)
    updater = KalmanUpdater(sensor)
    associator = GNNWith2DAssignment(
        DistanceHypothesiser(predictor, updater, Mahalanobis(), missed_distance=gate)
    )
    initiator = MultiMeasurementInitiator(
        prior_state=GaussianState(np.zeros((len(variances), 1)), np.diag(variances)),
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
    if joint:
        detection, clutter = joint
        associator = JPDAwithEHM2(PDAHypothesiser(predictor, updater, clutter, detection, prob_gate=0.9997))
    kind = MultiTargetMixtureTracker if joint else MultiTargetTracker
    tracker = kind(initiator, UpdateTimeStepsDeleter(3), detections, associator, updater)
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
        print(f"| {label} | {first:.1f} | {again:.2f} | {error_of(truth, positions):.1f} |", flush=True)


def growth():
    print("\n| Measurements of 5 targets in clutter | Seconds, 100 particles |\n| --- | --- |")
    rng = np.random.default_rng(0)
    pf = smc.RBMCDA(radar, num_particles=100, resampling="systematic")
    for num_scans in (100, 1000):
        targets = rng.normal(np.linspace(40, 160, 5)[:, None], NOISE, (num_scans, 5, 2))
        y = np.concatenate([targets, rng.uniform(0, SIDE, (num_scans, 5, 2))], 1).reshape(-1, 2)
        times = np.repeat(np.arange(float(num_scans)), 10)
        seconds = [timed(pf.run, jax.random.key(seed), times, y)[1] for seed in range(4)]
        print(f"| {len(y):,} | {np.median(seconds[1:]):.2f} |", flush=True)


def noise():
    """The sd hides rare high estimates, at which a chain sticks. The ESS of the estimates shows them."""
    titles = "Resampling, 100 particles | Scene | Log-likelihood's sd | ESS of 100 estimates | Seconds"
    print(f"\n| {titles} |\n" + "| --- " * 5 + "|")
    for resampling in ("optimal", "systematic"):
        pf = smc.RBMCDA(radar, num_particles=100, resampling=resampling)
        for seed in range(3):
            data = as_rows([scan for _, scan in simulate(seed)])
            keys = jax.random.split(jax.random.key(0), 100)
            values, seconds = zip(*(timed(pf.log_likelihood, key, *data) for key in keys), strict=True)
            weights = np.exp(np.array(values) - np.max(values))
            spread = f"{np.std(values, ddof=1):.1f} | {weights.sum() ** 2 / (weights @ weights):.0f}"
            print(f"| {resampling} | {seed} | {spread} | {np.median(seconds):.2f} |", flush=True)


def pmmh():
    tracker = smc.RBMCDA(num_particles=100, max_targets=24)
    kernel = smc.PMMH(unknown_radar, filter=tracker, init_strategy=init_to_median)
    mcmc = MCMC(kernel, num_warmup=600, num_samples=1000, progress_bar=False)
    began = time.perf_counter()
    mcmc.run(jax.random.key(0), *as_rows([scan for _, scan in simulate(0)]))
    draws = {name: np.asarray(x) for name, x in mcmc.get_samples(True).items() if x.ndim == 2}
    print(f"\nPMMH took {time.perf_counter() - began:.0f} s.")
    numpyro.diagnostics.print_summary(draws)


def crowd(width=3):
    truth, scans = zip(*simulate(0, width), strict=True)

    def gibbs():
        mcmc = MCMC(smc.ParticleGibbs(radar), num_warmup=50, num_samples=50, progress_bar=False)
        mcmc.run(jax.random.key(0), *as_rows(scans), width)
        return positions_of(smc.tracking_posterior(mcmc))

    positions, seconds = timed(gibbs)
    print(f"\nParticleGibbs on {sum(map(len, scans)):,} rows, in {seconds:.0f} s with compilation:")
    print(f"GOSPA {error_of(truth, positions) / width**2:.2f} for each area of the small scene.")
    print(f"Peak memory so far: {peak_memory()}.")


def crowd_by_stone_soup(width=3):
    truth, scans = zip(*simulate(0, width), strict=True)
    positions, seconds = timed(stone_soup, scans, 4, 5)
    print(f"Stone Soup: GOSPA {error_of(truth, positions) / width**2:.2f}, in {seconds:.0f} s.")
    print(f"Peak memory so far: {peak_memory()}.")


def large_crowd():
    crowd(9.5)


def live(num_scans=10_000):
    """Five targets and five false reports in each scan, fed one scan at a time."""
    rng = np.random.default_rng(0)
    pf = smc.RBMCDA(radar, num_particles=100)
    result = None
    seconds = []
    for scan in range(num_scans):
        targets = rng.normal(np.linspace(40, 160, 5)[:, None], NOISE, (5, 2))[rng.random(5) < DETECTION]
        y = np.vstack([targets, rng.uniform(0, SIDE, (1 + rng.poisson(4), 2))])
        arguments = jax.random.key(0), np.full(len(y), float(scan)), y
        began = time.perf_counter()
        result = pf.resume(result, *arguments) if scan else pf.run(*arguments)
        result.tracks(min_detections=3)
        seconds.append(time.perf_counter() - began)
        if (scan + 1) % (num_scans // 5) == 0:
            print(
                f"After {scan + 1} scans: a median of {1000 * np.median(seconds):.0f} ms, {peak_memory()}.",
                flush=True,
            )
    print(f"{np.sum(np.array(seconds) > 0.5)} scans took more than half a second.")


PARTS = live, compare, growth, noise, pmmh, crowd, crowd_by_stone_soup, large_crowd

if __name__ == "__main__":
    for part in PARTS:
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
