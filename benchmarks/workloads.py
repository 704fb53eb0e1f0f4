"""The benchmarks' models as plain array functions, which every peer can take.

`first(normal)` draws a first state and `move(normal, x)` the next, where `normal()` gives standard normal
numbers in the state's shape. `score(xp, y, x)` is the observation's log-density, with `xp` NumPy or JAX's.
"""

import math
from typing import NamedTuple

import numpy as np

MEAN = -0.87
PERSISTENCE = 0.978
SHOCK = 0.16
SPREAD = SHOCK / (1 - PERSISTENCE**2) ** 0.5

# East and north of the sensor, and their velocities.
START = np.array([50.0, 20.0, -0.1, 0.2])
START_SPREAD = np.array([5.0, 5.0, 0.05, 0.05])
MOTION = np.eye(4) + np.eye(4, k=2)
JOLT = np.array([0.1, 0.1, 0.005, 0.005])
BEARING_NOISE = 0.05


class Model(NamedTuple):
    shape: tuple
    first: object
    move: object
    score: object


def _log_normal(xp, residual, log_scale):
    return -0.5 * (residual * xp.exp(-log_scale)) ** 2 - log_scale - 0.5 * math.log(2 * math.pi)


MODELS = {
    "volatility": Model(
        (),
        lambda normal: MEAN + SPREAD * normal(),
        lambda normal, h: MEAN + PERSISTENCE * (h - MEAN) + SHOCK * normal(),
        lambda xp, y, h: _log_normal(xp, y, h / 2),
    ),
    "bearings": Model(
        (4,),
        lambda normal: START + START_SPREAD * normal(),
        lambda normal, x: x @ MOTION.T + JOLT * normal(),
        lambda xp, y, x: _log_normal(xp, y - xp.arctan2(x[..., 1], x[..., 0]), math.log(BEARING_NOISE)),
    ),
}


class Work(NamedTuple):
    model: str
    ess_threshold: float
    batch: int = 1  # filters run at once, under `vmap`


WORK = {
    "Volatility, resampling at every step": Work("volatility", 1.0),
    "Volatility, adaptive resampling": Work("volatility", 0.5),
    "Volatility, adaptive resampling, 8 filters under vmap": Work("volatility", 0.5, 8),
    "Bearings only, resampling at every step": Work("bearings", 1.0),
}


def bearings_data(num_steps=200):
    rng = np.random.default_rng(0)
    x = START
    bearings = []
    for _ in range(num_steps):
        x = MODELS["bearings"].move(lambda: rng.normal(size=4), x)
        bearings.append(np.arctan2(x[1], x[0]) + BEARING_NOISE * rng.normal())
    return np.array(bearings)


# The epidemic of `epidemic.py`.
IN_BED = np.array([1, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4])
CONTACT = 3.57235
ONSET = 1.94169
RECOVERY = 512 / 1540
REPORTED = 0.98454
STEPS = 12
SCHOOL = (762, 1, 0)


def advanced(xp, binomial, state, contact=CONTACT, onset=ONSET):
    """One step of the susceptible, infectious and bedridden. `binomial(number, count, probability)` draws."""
    rates = contact * state[1] / 763, onset, RECOVERY
    flows = [binomial(i, state[i], -xp.expm1(-rate / STEPS)) for i, rate in enumerate(rates)]
    return state[0] - flows[0], state[1] + flows[0] - flows[1], state[2] + flows[1] - flows[2]
