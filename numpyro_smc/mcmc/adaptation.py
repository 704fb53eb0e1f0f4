"""Learns PMMH's random-walk proposal during warm-up.

The first part of warm-up moves one coordinate at a time, and finds each one's scale however much they
differ. The rest moves all together, and learns their covariance and an overall step size. While the
chain still climbs, its memory stays short, so that it can follow a ridge in from a distant start.

Noise in the likelihood lowers the acceptance rate however short the step, so tuning for a fixed rate
would shrink the step to nothing. We tune instead the rate that a proposal would have against a second,
fresh estimate at the current point. That rate is at least a half for a step of length zero, and its
best value hardly depends on the noise. The chain's own rate then settles as low as the noise demands.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, random

from numpyro_smc.mcmc.points import Point
from numpyro_smc.particles.trees import where

_SEARCH_SHARE = 0.7  # of warm-up
_BEST_STEP = 2.38  # in standard deviations, for a Gaussian target in one dimension
_MAX_LUCK = 2.0


class Adaptation(NamedTuple):
    """The proposal, and what it is learnt from. It no longer changes after warm-up."""

    step_size: Array
    covariance: Array  # (d, d), of the posterior in unconstrained space
    mean: Array
    num_moves: Array  # since the last great climb
    height: Array  # the log-posterior that it reached
    scalar_end: Array
    search_end: Array


def start(position: Array, spread: Array, num_warmup: int) -> Adaptation:
    """The proposal before warm-up, from the prior's spread along each coordinate."""
    step_size = jnp.full((), _BEST_STEP / max(len(position), 1) ** 0.5, position.dtype)
    covariance = jnp.diag(jnp.square(0.25 * spread))
    scalar_share = min(0.18 + 0.03 * len(position), 0.5)
    ends = jnp.int32(scalar_share * num_warmup), jnp.int32(_SEARCH_SHARE * num_warmup)
    zero = jnp.zeros_like(step_size)
    return Adaptation(step_size, covariance, position, zero, zero - jnp.inf, *ends)


def _coordinate(adaptation: Adaptation, iteration: Array) -> Array:
    return jnp.arange(len(adaptation.mean)) == iteration % len(adaptation.mean)


def propose(key: Array, adaptation: Adaptation, iteration: Array, position: Array) -> Array:
    """A symmetric random step from `position`."""
    if not len(position):
        return position
    noise, variances = random.normal(key, position.shape), jnp.diag(adaptation.covariance)
    # The ridge is relative, so that it does not disturb parameters of very different scales.
    joint = jnp.linalg.cholesky(adaptation.covariance + 1e-5 * jnp.diag(variances)) @ noise
    single = _coordinate(adaptation, iteration) * jnp.sqrt(variances) * noise
    is_scalar = iteration < adaptation.scalar_end
    return position + jnp.where(is_scalar, _BEST_STEP * single, adaptation.step_size * joint)


def level_to_beat(adaptation: Adaptation, iteration: Array, kept: Array, fresh: Array) -> Array:
    """The log-posterior that a proposal is held against: the `kept` one, except early in warm-up.

    Far from the posterior the estimates are so noisy that one lucky value would end the search.
    """
    is_searching = (iteration < adaptation.search_end) & (fresh > -jnp.inf)
    return jnp.where(is_searching, jnp.minimum(kept, fresh + _MAX_LUCK), kept)


def _surplus(log_ratio: Array, dimension: int) -> Array:
    """How far a move's acceptance probability is above the best rate. Two impossible points say nothing."""
    target = 0.24 + 0.2 / dimension
    return jnp.where(jnp.isnan(log_ratio), 0.0, jnp.exp(jnp.minimum(log_ratio, 0.0)) - target)


def update(
    adaptation: Adaptation,
    iteration: Array,
    proposed: Array,
    point: Point,
    accept_prob: Array,
    fresh_log_ratio: Array,
) -> Adaptation:
    """Learn from one move, which was to `proposed` and left the chain at `point`."""
    dimension = len(proposed)

    gain = jnp.maximum(5.0 / jnp.sqrt(1.0 + iteration // dimension / 2), 2.0)
    stretch = jnp.exp(gain * _surplus(fresh_log_ratio, 1) * _coordinate(adaptation, iteration))
    scalar = adaptation._replace(covariance=adaptation.covariance * stretch, mean=point.position)

    # Counting moves, not iterations, stops a stuck chain from shrinking the covariance.
    has_climbed = point.log_posterior > adaptation.height + 10.0 + dimension
    num_moves = jnp.where(has_climbed, 0.0, adaptation.num_moves + accept_prob)
    weight = 2.5 * accept_prob / (num_moves + 5.0 + 1.2 * dimension**2 + 3.0 * dimension)
    gap = jnp.where(accept_prob > 0, proposed - adaptation.mean, 0.0)
    gain = (15.0 + jnp.maximum(iteration - adaptation.search_end, 0) / 2) ** -0.6
    joint = adaptation._replace(
        step_size=adaptation.step_size * jnp.exp(gain * _surplus(fresh_log_ratio, dimension)),
        covariance=(1 - weight) * (adaptation.covariance + weight * jnp.outer(gap, gap)),
        mean=adaptation.mean + weight * gap,
        num_moves=num_moves,
        height=jnp.where(has_climbed, point.log_posterior, adaptation.height),
    )
    return where(iteration < adaptation.scalar_end, scalar, joint)
