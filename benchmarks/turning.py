"""Turning aircraft in clutter: `python -m benchmarks.turning`.

Aircraft fly straight, and now and then turn at 5 to 12 degrees a scan. Neither tracker has that very law.
Ours switches between a straight mode and a turning one. Stone Soup's is the best of a grid of motion models,
noises, associators and rules for confirming, chosen on the first scene with its truth in view.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.infer import MCMC

import numpyro_smc as smc
from benchmarks.tracking import NUM_SCANS, as_rows, error_of, positions_of, stone_soup_tracks, timed
from numpyro_smc import tracking

SIDE = 600.0
SPEED = 4.0
NOISE = 1.0
DETECTION = 0.9
CLUTTER = 20.0
SURVIVAL = 0.98
BIRTHS = 0.12
RATES = np.array([[-0.05, 0.05], [0.12, -0.12]])  # of starting and of ending a turn
TURN = 0.15  # the root mean square rate of a turn


def simulate(seed):
    """For each scan, the true positions and the measurements. Positions and velocities are complex."""
    rng = np.random.default_rng(seed)
    places, speeds, rates = np.zeros((3, 0))
    for _ in range(NUM_SCANS):
        lives = rng.random(len(places)) < SURVIVAL
        places, speeds, rates = places[lives], speeds[lives], rates[lives]
        changes = rng.random(len(rates)) < np.where(rates, RATES[1, 0], RATES[0, 1])
        turns = rng.choice([-1, 1], len(rates)) * np.radians(rng.uniform(5, 12, len(rates)))
        rates = np.where(changes, np.where(rates, 0.0, turns), rates)
        places = places + speeds * np.exp(0.5j * rates) * np.sinc(rates / (2 * np.pi))
        speeds = speeds * np.exp(1j * rates) + rng.normal(0, 0.03, (len(rates), 2)) @ [1, 1j]
        count = rng.poisson(BIRTHS)
        is_seen = np.append(rng.random(len(places)) < DETECTION, np.ones(count, bool))
        places = np.append(places, rng.normal(0, SIDE / 6, (count, 2)) @ [1, 1j])
        speeds = np.append(speeds, rng.normal(0, SPEED, (count, 2)) @ [1, 1j])
        rates = np.append(rates, np.zeros(count))
        truth = np.column_stack([places.real, places.imag])
        clutter = rng.uniform(-SIDE / 2, SIDE / 2, (rng.poisson(CLUTTER), 2))
        yield truth, rng.permutation(np.vstack([rng.normal(truth[is_seen], NOISE), clutter]))


def straight(state, dt):
    """The rate of turn is drawn afresh, and is that of the next turn to begin."""
    mean, cov = tracking.constant_velocity(0.05)(state[:4], dt)
    return jnp.append(mean, 0.0), jnp.pad(cov, (0, 1)).at[4, 4].set(TURN**2)


def aircraft(times, y):
    smc.multi_target(
        "c",
        times=times,
        birth=dist.Normal(0.0, np.array([SIDE / 6, SIDE / 6, SPEED, SPEED, TURN])),
        transition=tracking.switching([straight, tracking.coordinated_turn(0.05, 0.005)], RATES, [0.9, 0.1]),
        observation=tracking.position_sensor(NOISE, 2),
        association=tracking.Scans(DETECTION, BIRTHS, CLUTTER, SURVIVAL),
        clutter=dist.Uniform(-SIDE / 2, SIDE / 2).expand([2]),
        obs=y,
    )


def filtered(scans):
    return positions_of(smc.RBMCDA(aircraft, num_particles=100).run(jax.random.key(0), *as_rows(scans)))


def sampled(scans):
    mcmc = MCMC(smc.ParticleGibbs(aircraft), num_warmup=50, num_samples=50, progress_bar=False)
    mcmc.run(jax.random.key(0), *as_rows(scans))
    return positions_of(smc.tracking_posterior(mcmc))


def stone_soup(scans, motion, noise, is_joint, confirm):
    from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
    from stonesoup.models.transition.nonlinear import ConstantTurn

    variances = [0, SPEED**2] * 2
    if motion == "turn":
        model = ConstantTurn(np.full(2, 0.1**2), noise**2)
        variances.append(TURN**2 / 4)
    else:
        model = CombinedLinearGaussianTransitionModel([ConstantVelocity(noise**2)] * 2)
    joint = (DETECTION, CLUTTER / SIDE**2) if is_joint else None
    return stone_soup_tracks(scans, model, variances, 4, confirm, joint)


def main():
    scenes = [tuple(zip(*simulate(seed), strict=True)) for seed in range(3)]
    truth, scans = scenes[0]
    motions = [("turn", 0.02), ("turn", 0.05), ("straight", 0.5), ("straight", 1.0)]
    grid = [(*motion, *rest) for motion in motions for rest in itertools.product([False, True], [4, 5])]
    best = min(grid, key=lambda options: error_of(truth, stone_soup(scans, *options)))
    trackers = {"RBMCDA": (filtered,), "ParticleGibbs": (sampled,), f"Stone Soup {best}": (stone_soup, *best)}
    print("| Tracker | GOSPA in three scenes | Median seconds |\n| --- | --- | --- |")
    for label, (function, *options) in trackers.items():
        runs = [(truth, *timed(function, scans, *options)) for truth, scans in scenes]
        errors = ", ".join(f"{error_of(truth, positions):.1f}" for truth, positions, _ in runs)
        print(f"| {label} | {errors} | {np.median([seconds for *_, seconds in runs]):.1f} |", flush=True)


if __name__ == "__main__":
    main()
