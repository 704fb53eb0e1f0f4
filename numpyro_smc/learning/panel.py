"""One pass of iterated filtering over independent series, which the swarm visits in turn.

A series moves and selects only the parameters that it reads. Resampling the others along with them would
add noise and no information.

Reference: Breto, Ionides and King, Panel Data Analysis via Mechanistic Models.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from numpyro_smc.filters.online.perturbed import perturbed_pass
from numpyro_smc.filters.particle.algorithm import ParticleAlgorithm
from numpyro_smc.filters.series_result import each_series
from numpyro_smc.learning.problem import Problem
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.parameters import ParameterSpace
from numpyro_smc.model.series import one_series


class _SeriesSpace(ParameterSpace):
    """All the parameters, with the model of one series, which has neither their priors nor their supports."""

    def __init__(self, problem: Problem, index: Array) -> None:
        super().__init__(problem.model, problem.names)
        self.whole = problem.space
        self.model = replace(one_series(problem.outline, index), params=problem.model.params)

    def values(self, position: Array) -> Sites:
        return self.whole.values(position)


def coordinates_read(
    problem: Problem, algorithm: ParticleAlgorithm, position: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """Tell which coordinates each series reads, as flags (series, d).

    A series reads a coordinate if a step along it changes the series' likelihood estimate, with the same key.
    """
    here = np.asarray(_by_series(problem, algorithm, position))
    moved = np.array([_by_series(problem, algorithm, position + step) for step in np.diag(steps)])
    is_read = (moved != here) | ~np.isfinite(here)
    # A coordinate that shows no effect on any series here may have one elsewhere.
    return (is_read | ~is_read.any(1, keepdims=True)).T


def panel_pass(
    problem: Problem,
    algorithm: ParticleAlgorithm,
    key: Array,
    swarm: Array,
    scale: Array,
    has_data: Array,
    is_read: Array,
) -> tuple[Array, Array]:
    """Do what `perturbed_pass` does, series by series. Those that read a coordinate share its `scale`."""
    shared = scale / jnp.sqrt(is_read.sum(0))

    def visit(swarm: Array, index: Array) -> tuple[Array, Array]:
        space = _SeriesSpace(problem, index)
        own_key = random.fold_in(key, index)
        moved, log_likelihood = perturbed_pass(
            space, algorithm, own_key, swarm, shared * is_read[index], has_data
        )
        return jnp.where(is_read[index], moved, swarm), log_likelihood

    swarm, log_likelihoods = lax.scan(visit, swarm, jnp.arange(len(is_read), dtype=jnp.int32))
    return swarm, log_likelihoods.sum()


@jax.jit
def _by_series(problem: Problem, algorithm: ParticleAlgorithm, position: Array) -> Array:
    """Return each series' estimate of the log-likelihood (series,), with a fixed key."""
    return each_series(lambda one: algorithm.log_likelihood(one, random.key(0)), problem.at(position))
