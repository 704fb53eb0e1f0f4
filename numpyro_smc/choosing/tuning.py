"""How many particles PMMH needs."""

import math
from typing import Any

import numpy as np
from jax import Array, random

from numpyro_smc.errors import positive_count, warn
from numpyro_smc.filters.algorithm import check_unbiased
from numpyro_smc.filters.handler import Filter, check_key
from numpyro_smc.particles.sizing import particles_for

_MIN_PARTICLES = 10
_MAX_ROUNDS = 8
_MAX_FACTOR = 10.0  # by which one round changes the size
_NEAR = 1.5  # A guess within this factor of the size that was measured is not measured again.


def recommend_num_particles(
    rng_key: Array,
    filter: Filter,
    /,
    *args: Any,
    target_variance: float = 1.0,
    num_runs: int = 100,
    max_particles: int = 100_000,
    **kwargs: Any,
) -> int:
    """Find the number of particles at which the log-likelihood estimate has about the target variance.

    PMMH is most efficient near a variance of 1, and sticks above about 4. The variance is measured by
    repeated runs. It falls as 1/N only once it is small, so each guess is measured again.

    :param filter: a filter with its model and `params` near the posterior's centre, such as
        `SIR(model, num_particles=100, params=...)`. Its `num_particles` is the first guess.
    :param args: the model's arguments, and so are other keywords.
    :param num_runs: runs per measurement. The answer's relative error is about sqrt(2 / num_runs).
    :param max_particles: the most to try. It is returned, with a warning, if it is not enough.
    """
    check_key(rng_key, "recommend_num_particles")
    if not isinstance(filter, Filter) or filter.algorithm.capabilities.is_conditional:
        raise TypeError(
            "recommend_num_particles needs a filter: smc.SIR(model, num_particles=100, params=...)."
        )
    algorithm = filter.algorithm
    check_unbiased(algorithm, "recommend_num_particles is for PMMH, which", TypeError)
    if not algorithm.capabilities.has_particles:
        raise TypeError(
            f"recommend_num_particles is for PMMH, but {algorithm.name} has no particles. Use smc.SIR."
        )
    if not target_variance > 0 or positive_count("num_runs", num_runs) < 2:
        raise ValueError("target_variance must be positive, and num_runs at least 2.")
    size = algorithm.size
    if size is None:
        raise TypeError(f"Give {algorithm.name} num_particles=..., as a first guess.")
    # A sharded cloud is a multiple of its devices, and at least their square.
    mesh = algorithm.options().get("mesh")
    devices = 1 if mesh is None else mesh.size
    max_particles = positive_count("max_particles", max_particles) // devices * devices
    size = min(size, max_particles)
    model = filter.read(args, kwargs)
    algorithm.check_run(model)
    for round_key in random.split(rng_key, _MAX_ROUNDS):
        tried = algorithm.with_options(num_particles=size).prepared(model)
        estimates = np.array([tried.log_likelihood(model, key) for key in random.split(round_key, num_runs)])
        variance = float(estimates.var(ddof=1)) if np.isfinite(estimates).all() else math.inf
        wanted = np.clip(
            particles_for(target_variance, size, variance), size / _MAX_FACTOR, size * _MAX_FACTOR
        )
        if size == max_particles and wanted > size:
            warn(
                f"With {size} particles the log-likelihood's variance is still {variance:.3g}. Check that "
                "params fit the data, and consider a proposal or smc.ParticleGibbs."
            )
            break
        measured = size
        size = min(devices * math.ceil(max(wanted, _MIN_PARTICLES, devices**2) / devices), max_particles)
        if measured / _NEAR <= size and max(size, wanted) <= _NEAR * measured:
            break
    return size
