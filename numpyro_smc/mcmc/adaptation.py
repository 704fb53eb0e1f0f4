"""Learns PMMH's random-walk proposal during warm-up.

The first part of warm-up moves one coordinate at a time, and finds each one's scale however much they
differ. The rest moves all together, and learns their covariance and an overall step size.

Noise in the likelihood lowers the acceptance rate however short the step, so tuning for a fixed rate
would shrink the step to nothing. We tune instead the rate that a proposal would have against a second,
fresh estimate at the current point. That rate is at least a half for a step of length zero, and its
best value hardly depends on the noise. The chain's own rate then settles as low as the noise demands.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, random

from numpyro_smc.mcmc.parameters import select

_SCALAR_SHARE = 0.3  # of warm-up
_BEST_STEP = 2.38  # in standard deviations, for a Gaussian target in one dimension


class Adaptation(NamedTuple):
    """The proposal, and what it is learnt from. It no longer changes after warm-up."""

    step_size: Array
    covariance: Array  # (d, d), of the posterior in unconstrained space
    mean: Array
    num_moves: Array
    num_scalar_moves: Array


def start(position: Array, spread: Array, num_warmup: int) -> Adaptation:
    """The proposal before warm-up, from the prior's spread along each coordinate."""
    step_size = jnp.full((), _BEST_STEP / max(len(position), 1) ** 0.5, position.dtype)
    covariance = jnp.diag(jnp.square(0.25 * spread))
    num_scalar_moves = jnp.int32(_SCALAR_SHARE * num_warmup)
    return Adaptation(step_size, covariance, position, jnp.zeros_like(step_size), num_scalar_moves)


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
    is_scalar = iteration < adaptation.num_scalar_moves
    return position + jnp.where(is_scalar, _BEST_STEP * single, adaptation.step_size * joint)


def _surplus(log_ratio: Array, dimension: int) -> Array:
    """How far a move's acceptance probability is above the best rate. Two impossible points say nothing."""
    target = 0.24 + 0.2 / dimension
    return jnp.where(jnp.isnan(log_ratio), 0.0, jnp.exp(jnp.minimum(log_ratio, 0.0)) - target)


def update(
    adaptation: Adaptation,
    iteration: Array,
    proposed: Array,
    position: Array,
    accept_prob: Array,
    fresh_log_ratio: Array,
) -> Adaptation:
    """Learn from one move, which was to `proposed` and left the chain at `position`."""
    dimension = len(position)

    gain = 5.0 / jnp.sqrt(1.0 + iteration // dimension / 2)
    stretch = jnp.exp(gain * _surplus(fresh_log_ratio, 1) * _coordinate(adaptation, iteration))
    scalar = adaptation._replace(covariance=adaptation.covariance * stretch, mean=position)

    # Counting moves, not iterations, stops a stuck chain from shrinking the covariance. Weights that
    # grow with the count forget the way in from the start.
    num_moves = adaptation.num_moves + accept_prob
    weight = 3.0 * accept_prob / (num_moves + 20.0 + 5.0 * dimension)
    gap = jnp.where(accept_prob > 0, proposed - adaptation.mean, 0.0)
    gain = (10.0 + iteration - adaptation.num_scalar_moves) ** -0.6
    joint = adaptation._replace(
        step_size=adaptation.step_size * jnp.exp(gain * _surplus(fresh_log_ratio, dimension)),
        covariance=(1 - weight) * (adaptation.covariance + weight * jnp.outer(gap, gap)),
        mean=adaptation.mean + weight * gap,
        num_moves=num_moves,
    )
    return select(iteration < adaptation.num_scalar_moves, scalar, joint)
