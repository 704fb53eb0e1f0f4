"""The bound up to which small counts are summed: a guess from the data, which a pilot then checks."""

import math
from collections.abc import Iterable
from dataclasses import replace

import jax
import numpy as np

from numpyro_smc.choosing.candidates import LEAST_BOUND, MAX_TABLE
from numpyro_smc.filters.discrete.bounded_sum import table_size
from numpyro_smc.filters.particle.bounded import Bounded
from numpyro_smc.filters.series_result import each_series
from numpyro_smc.filters.trials.points import model_at
from numpyro_smc.model.dynamics import observations
from numpyro_smc.model.series import one_series
from numpyro_smc.model.state_space import StateSpace

_OVER_DATA = 2  # The first bound is the least one plus so many times the greatest observation.
_GROWTH = 1.6
# A bound is ample if cutting it to this share loses so little log-likelihood. The margin is there
# because a chain goes further than a pilot.
_CUT = 0.7
_MAX_LOSS = 0.1


def with_first_bound(algorithm: Bounded, model: StateSpace) -> Bounded | None:
    """Return the algorithm with a bound that suits the data, or None if that would cost too much."""
    data, gaps = jax.device_get(observations(model))
    greatest = max((np.abs(np.where(gaps[name], 0, data[name])).max(initial=0) for name in data), default=0)
    return _affordable(algorithm, model, LEAST_BOUND + _OVER_DATA * min(float(greatest), MAX_TABLE))


def with_higher_bound(algorithm: Bounded, model: StateSpace) -> Bounded | None:
    """Return the algorithm with the next bound to try, or None if that would cost too much."""
    return _affordable(algorithm, model, _GROWTH * algorithm.bound)


def has_ample_bound(algorithm: Bounded, model: StateSpace, positions: Iterable[np.ndarray]) -> bool:
    """Tell whether the paths stay well below the bound, at each of these positions of the parameters."""
    limits = np.array([algorithm.bound, _CUT * algorithm.bound], np.int32)
    for position in positions:
        whole, cut = (np.asarray(_log_sums(algorithm, model, position, limit), float) for limit in limits)
        if not np.isfinite(cut).all() or (whole - cut).sum() > _MAX_LOSS:
            return False
    return True


@jax.jit
def _log_sums(algorithm: Bounded, model: StateSpace, position: jax.Array, limit: jax.Array) -> jax.Array:
    return each_series(lambda one: algorithm.log_sum(one, limit), model_at(model, position))


def _affordable(algorithm: Bounded, model: StateSpace, bound: float) -> Bounded | None:
    wider = replace(algorithm, bound=math.ceil(bound))
    return wider if table_size(one_series(model.outline, 0), wider.bound) <= MAX_TABLE else None
