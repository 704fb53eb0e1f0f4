"""How many particles PMMH needs."""

import math
from typing import Any

import numpy as np
from jax import Array, random

from numpyro_smc.errors import positive_count, warn
from numpyro_smc.filters.handler import Filter, check_key

_MIN_PARTICLES = 10
_MAX_ROUNDS = 8


def recommend_num_particles(
    rng_key: Array,
    filter: Any,
    /,
    *args: Any,
    target_variance: float = 1.0,
    num_runs: int = 100,
    max_particles: int = 100_000,
    **kwargs: Any,
) -> int:
    """The number of particles at which the log-likelihood estimate has about the target variance.

    PMMH is most efficient near a variance of 1, and sticks above about 4. The variance is measured by
    repeated runs. It falls as 1/N only once it is small, so each guess is measured again.

    :param filter: a filter with its model and `params` near the posterior's centre, such as
        `SIR(model, num_particles=100, params=...)`. Its `num_particles` is the first guess.
    :param args: the model's arguments, and so are other keywords.
    :param num_runs: runs per measurement. The answer's relative error is about sqrt(2 / num_runs).
    :param max_particles: the most to try. It is returned, with a warning, if it is not enough.
    """
    check_key(rng_key, "recommend_num_particles")
    if not isinstance(filter, Filter) or filter.is_conditional:
        raise TypeError(
            "recommend_num_particles needs a filter: smc.SIR(model, num_particles=100, params=...)."
        )
    filter.check_unbiased("recommend_num_particles is for PMMH, which", TypeError)
    if not filter.is_random:
        raise TypeError(
            f"recommend_num_particles is for PMMH, but {type(filter).__name__} has no particles. Use smc.SIR."
        )
    if not target_variance > 0 or positive_count("num_runs", num_runs) < 2:
        raise ValueError("target_variance must be positive, and num_runs at least 2.")
    if (size := getattr(filter, "num_particles", None)) is None:
        raise TypeError(f"Give {type(filter).__name__} num_particles=..., as a first guess.")
    # A sharded cloud is a multiple of its devices, and at least their square.
    devices = getattr(getattr(filter, "mesh", None), "size", 1)
    max_particles = positive_count("max_particles", max_particles) // devices * devices
    size = min(size, max_particles)
    model = filter.read_checked(args, kwargs)
    for round_key in random.split(rng_key, _MAX_ROUNDS):
        engine = filter.with_options(num_particles=size).engine(model)
        estimates = np.array([engine.log_likelihood(model, key) for key in random.split(round_key, num_runs)])
        variance = float(estimates.var(ddof=1)) if np.isfinite(estimates).all() else math.inf
        ratio = min(variance / target_variance, 10.0)
        if size == max_particles and ratio > 1:
            warn(
                f"With {size} particles the log-likelihood's variance is still {variance:.3g}. Check that "
                "params fit the data, and consider a proposal or smc.ParticleGibbs."
            )
            break
        wanted = max(size * max(ratio, 0.1), _MIN_PARTICLES, devices**2)
        tried = size
        size = min(devices * math.ceil(wanted / devices), max_particles)
        if 2 / 3 <= size / tried <= 3 / 2 and ratio <= 3 / 2:
            break
    return size
