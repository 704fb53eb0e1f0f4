"""The fixed-lag smoother: each particle weighs as much as its descendants a few steps on."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_smc.errors import ModelError
from numpyro_smc.filters.marginals import Filtered
from numpyro_smc.filters.particle.run import DRAWN_AFRESH
from numpyro_smc.filters.result import Result, checked, present_smoothed
from numpyro_smc.filters.series_result import by_series
from numpyro_smc.smoothing.result import SmoothedClouds
from numpyro_smc.smoothing.trellis import with_particles


def fixed_lag(filtered: Result, *, lag: int) -> Any:
    """Smooth each state by the data up to `lag` steps later, in time T N lag, with no transition density.

    That is close to smoothing once `lag` exceeds the model's memory. But resampling leaves fewer ancestors
    with every step back, so watch the result's `ess`. The result has no densities, and so no `ps_map`.

    :param filtered: the result of a filter's `run`.
    :param lag: 0 gives the filter's own weights. The initial state counts as one step before row 0.
    :return: a `SmootherResult`: the same particles, (T, N, ...), with new weights.

    Reference: Djuric and Bugallo, Particle Filtering, section 5.9.
    """
    run = checked(filtered, "fixed_lag")
    return present_smoothed(by_series(functools.partial(_smoothed, lag=lag), run), filtered)


def _smoothed(filtered: Filtered, lag: int) -> SmoothedClouds:
    filtered = with_particles(filtered, "fixed_lag")
    filtered.check_ancestry("fixed_lag")
    if not filtered.has_lineage:
        raise ModelError(f"fixed_lag cannot use this result: {DRAWN_AFRESH}")
    if isinstance(lag, bool) or not hasattr(lag, "__index__") or operator.index(lag) < 0:
        raise ValueError(f"lag must be a number of steps, 0 or more, not {lag!r}.")
    lag = min(lag, len(filtered.ancestors))
    initial_log_weights, log_weights = _inherited(
        filtered.initial_log_weights, filtered.log_weights, filtered.ancestors, lag
    )
    return SmoothedClouds(
        particles=filtered.particles,
        log_weights=log_weights,
        initial_particles={
            name: cloud
            for name, cloud in filtered.initial_particles.items()
            if name not in filtered.particles
        },
        initial_log_weights=initial_log_weights,
        filtered=filtered,
        densities=None,
        smoother="fixed_lag",
    )


@jax.jit
def _inherited(initial: Array, log_weights: Array, ancestors: Array, lag: int) -> tuple[Array, Array]:
    """Return the smoothing log-weights of the initial cloud (N,) and of each row (T, N).

    Particle i of row t gets the sum of the filter's weights of its descendants in row min(t + lag, T - 1).
    """
    log_weights = jnp.concatenate([initial[None], log_weights])
    num_rows, size = log_weights.shape

    def weigh(row: Array) -> Array:
        later = jnp.minimum(row + lag, num_rows - 1)
        own = jnp.arange(size, dtype=ancestors.dtype)
        line = lax.fori_loop(0, later - row, lambda back, index: ancestors[later - 1 - back, index], own)
        # This is a logsumexp over the particles that share an ancestor.
        top = jax.ops.segment_max(log_weights[later], line, size)
        shift = jnp.where(top > -jnp.inf, top, 0.0)
        return shift + jnp.log(jax.ops.segment_sum(jnp.exp(log_weights[later] - shift[line]), line, size))

    rows = lax.map(weigh, jnp.arange(num_rows))
    return rows[0], rows[1:]
