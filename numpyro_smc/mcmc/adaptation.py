"""Learns PMMH's proposal during warm-up.

The first part of warm-up moves one coordinate at a time, and finds each one's scale however much they
differ. The rest moves all together, and learns their covariance and an overall step size. While the
chain still climbs, its memory stays short, so that it can follow a ridge in from a distant start. Later on,
leaps are tried between the steps of the walk (`leaps.py`).

Noise in the likelihood lowers the acceptance rate however short the step, so tuning for a fixed rate
would shrink the step to nothing. We tune instead the rate that a proposal would have against a second,
fresh estimate at the current point. That rate is at least a half for a step of length zero, and its
best value hardly depends on the noise. The chain's own rate then settles as low as the noise demands.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, random
from jax.scipy.special import ndtr

from numpyro_smc.mcmc import leaps
from numpyro_smc.mcmc.leaps import Leaps
from numpyro_smc.mcmc.points import Point
from numpyro_smc.model.parameters import spread_of
from numpyro_smc.particles.trees import where

_SEARCH_SHARE = 0.7  # of warm-up
_WALK_SHARE = 0.25  # of warm-up after its first part, before any leap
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
    walk_end: Array
    search_end: Array
    leaps: Leaps


class Move(NamedTuple):
    """A proposed change of position."""

    old: Array
    new: Array
    log_hastings: Array
    is_leap: Array


def start(position: Array, prior_draws: Array, num_warmup: int) -> Adaptation:
    """The proposal before warm-up, from the prior's spread along each coordinate."""
    step_size = jnp.full((), _BEST_STEP / max(len(position), 1) ** 0.5, position.dtype)
    covariance = jnp.diag(jnp.square(0.25 * spread_of(prior_draws)))
    scalar_share = min(0.18 + 0.03 * len(position), 0.5)
    shares = scalar_share, scalar_share + _WALK_SHARE * (1 - scalar_share), _SEARCH_SHARE
    scalar_end, walk_end, search_end = (jnp.int32(share * num_warmup) for share in shares)
    zero = jnp.zeros_like(step_size)
    fit = leaps.start(position, covariance, zero)
    return Adaptation(
        step_size, covariance, position, zero, zero - jnp.inf, scalar_end, walk_end, search_end, fit
    )


def _coordinate(adaptation: Adaptation, iteration: Array) -> Array:
    return jnp.arange(len(adaptation.mean)) == iteration % len(adaptation.mean)


def propose(
    key: Array, adaptation: Adaptation, iteration: Array, is_warming_up: Array, position: Array
) -> Move:
    """A step of the walk from `position`, or a leap."""
    if not len(position):
        return Move(position, position, jnp.zeros(()), jnp.array(False))
    # One draw serves all, because each takes long to compile.
    normals = random.normal(key, (1 + len(position) + leaps.DEGREES,))
    noise = normals[1 : 1 + len(position)]
    joint = adaptation.step_size * leaps.root_of(adaptation.covariance) @ noise
    single = (
        _BEST_STEP * _coordinate(adaptation, iteration) * jnp.sqrt(jnp.diag(adaptation.covariance)) * noise
    )
    walk = position + jnp.where(iteration < adaptation.scalar_end, single, joint), jnp.zeros(())

    fit = adaptation.leaps
    is_leap = (iteration >= adaptation.walk_end) & (ndtr(normals[0]) < fit.share(is_warming_up))
    new, log_hastings = where(is_leap, leaps.propose(normals[1:], fit, position), walk)
    return Move(position, new, log_hastings, is_leap)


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
    move: Move,
    point: Point,
    accept_prob: Array,
    fresh_log_ratio: Array,
) -> Adaptation:
    """Learn from one move, which left the chain at `point`. A leap needs no `fresh_log_ratio`."""
    dimension = len(move.new)

    gain = jnp.maximum(5.0 / jnp.sqrt(1.0 + iteration // dimension / 2), 2.0)
    stretch = jnp.exp(gain * _surplus(fresh_log_ratio, 1) * _coordinate(adaptation, iteration))
    scalar = adaptation._replace(covariance=adaptation.covariance * stretch, mean=point.position)

    # Counting moves, not iterations, stops a stuck chain from shrinking the covariance.
    has_climbed = point.log_posterior > adaptation.height + 10.0 + dimension
    num_moves = jnp.where(has_climbed, 0.0, adaptation.num_moves + accept_prob)
    weight = 2.5 * accept_prob / (num_moves + 5.0 + 1.2 * dimension**2 + 3.0 * dimension)
    gap = jnp.where(accept_prob > 0, move.new - adaptation.mean, 0.0)
    gain = (15.0 + jnp.maximum(iteration - adaptation.search_end, 0) / 2) ** -0.6
    surplus = jnp.where(move.is_leap, 0.0, _surplus(fresh_log_ratio, dimension))
    joint = adaptation._replace(
        step_size=adaptation.step_size * jnp.exp(gain * surplus),
        covariance=(1 - weight) * (adaptation.covariance + weight * jnp.outer(gap, gap)),
        mean=adaptation.mean + weight * gap,
        num_moves=num_moves,
        height=jnp.where(has_climbed, point.log_posterior, adaptation.height),
    )
    fit = where(
        (iteration < adaptation.walk_end) | has_climbed,
        leaps.start(joint.mean, joint.covariance, num_moves),
        leaps.update(adaptation.leaps, move.is_leap, move.old, move.new, accept_prob),
    )
    return where(iteration < adaptation.scalar_end, scalar, joint._replace(leaps=fit))
