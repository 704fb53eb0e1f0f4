"""Learns every Metropolis proposal in warm-up, from two rules: `updated_moments` and `_log_stretch`.

    PMMH's random walk          moments for its shape, a stretch for its size
    its independence proposal   moments
    the steps of interweaving   a stretch along each step (`stretched_along`)

For PMMH, the first part of warm-up moves one coordinate at a time, and finds each one's scale however much
they differ. The rest moves all together. While the chain still climbs, its memory stays short, so that it can
follow a ridge in from a distant start. Later on, the independence proposal is tried between the walk's steps.

Noise in the likelihood lowers the acceptance rate however short the step, so tuning for a fixed rate
would shrink the step to nothing. We tune instead the rate that a proposal would have against a second,
fresh estimate at the current point. That rate is at least a half for a step of length zero, and its
best value hardly depends on the noise. The chain's own rate then settles as low as the noise demands.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, random
from jax.scipy.special import ndtr

from numpyro_smc.filters.points import Point
from numpyro_smc.mcmc.independence import DEGREES, IndependenceProposal, root_of
from numpyro_smc.model.parameters import spread_of
from numpyro_smc.particles.trees import where
from numpyro_smc.particles.weights import zero_if_invalid

SEARCH_SHARE = 0.7  # of warm-up
_WALK_SHARE = 0.25  # of warm-up after its first part, before the independence proposal is tried
_BEST_STEP = 2.38  # in standard deviations, for a Gaussian target in one dimension
_MAX_LUCK = 2.0
_MEMORY = 0.99  # of the distances that each kind of move went, for each iteration


class Adaptation(NamedTuple):
    """PMMH's proposals, and what they are learnt from. They no longer change after warm-up."""

    step_size: Array
    covariance: Array  # (d, d), of the posterior in unconstrained space
    mean: Array
    num_moves: Array  # since the last great climb
    height: Array  # the log-posterior that it reached
    scalar_end: Array
    walk_end: Array
    search_end: Array
    independence: IndependenceProposal


class Move(NamedTuple):
    """A proposed change of position."""

    old: Array
    new: Array
    log_hastings: Array
    is_independent: Array


def acceptance(log_ratio: Array) -> Array:
    """The probability of accepting a Metropolis-Hastings move. It is 0 if the ratio is NaN."""
    return jnp.exp(zero_if_invalid(jnp.minimum(log_ratio, 0.0)))


def updated_moments(mean: Array, covariance: Array, points: Array, weights: Array) -> tuple[Array, Array]:
    """Those of a mixture in which new `points` (k, d) have `weights` (k,), and the past has the rest."""
    gaps = points - mean
    shift = weights @ gaps
    second = (1 - weights.sum()) * covariance + (weights * gaps.T) @ gaps
    return mean + shift, second - jnp.outer(shift, shift)


def _log_stretch(accept_prob: Array, dimension: int, gain: Array) -> Array:
    """Robbins and Monro's step: wider after a move that beat the best rate. NaN says nothing."""
    return jnp.where(jnp.isnan(accept_prob), 0.0, gain * (accept_prob - (0.24 + 0.2 / dimension)))


def stretched_along(root: Array, noise: Array, accept_prob: Array, num_steps: Array) -> Array:
    """A walk's `root` after `num_steps`, stretched or shrunk along its last step, which was `root @ noise`.

    After Vihola, Robust Adaptive Metropolis Algorithm with Coerced Acceptance Rate.
    """
    gain = jnp.minimum(1.0, len(noise) * (1.0 + num_steps) ** -0.5)
    stretch = jnp.expm1(_log_stretch(accept_prob, len(noise), gain))
    return root + stretch * jnp.outer(root @ noise, noise) / (noise @ noise)


def start(position: Array, prior_draws: Array, num_warmup: int) -> Adaptation:
    """PMMH's proposals before warm-up, from the prior's spread along each coordinate."""
    step_size = jnp.full((), _BEST_STEP / max(len(position), 1) ** 0.5, position.dtype)
    covariance = jnp.diag(jnp.square(0.25 * spread_of(prior_draws)))
    scalar_share = min(0.18 + 0.03 * len(position), 0.5)
    shares = scalar_share, scalar_share + _WALK_SHARE * (1 - scalar_share), SEARCH_SHARE
    scalar_end, walk_end, search_end = (jnp.int32(share * num_warmup) for share in shares)
    zero = jnp.zeros_like(step_size)
    fit = _first_fit(position, covariance, zero)
    return Adaptation(
        step_size, covariance, position, zero, zero - jnp.inf, scalar_end, walk_end, search_end, fit
    )


def _coordinate(adaptation: Adaptation, iteration: Array) -> Array:
    return jnp.arange(len(adaptation.mean)) == iteration % len(adaptation.mean)


def propose(
    key: Array, adaptation: Adaptation, iteration: Array, is_warming_up: Array, position: Array
) -> Move:
    """A step of the walk from `position`, or a draw from the independence proposal."""
    if not len(position):
        return Move(position, position, jnp.zeros(()), jnp.array(False))
    # One draw serves all, because each takes long to compile.
    normals = random.normal(key, (1 + len(position) + DEGREES,))
    noise = normals[1 : 1 + len(position)]
    joint = adaptation.step_size * root_of(adaptation.covariance) @ noise
    scales = jnp.sqrt(jnp.diag(adaptation.covariance))
    single = _BEST_STEP * _coordinate(adaptation, iteration) * scales * noise
    walk = position + jnp.where(iteration < adaptation.scalar_end, single, joint), jnp.zeros(())

    fit = adaptation.independence
    is_independent = (iteration >= adaptation.walk_end) & (ndtr(normals[0]) < fit.share(is_warming_up))
    new, log_hastings = where(is_independent, fit.draw(normals[1:], position), walk)
    return Move(position, new, log_hastings, is_independent)


def level_to_beat(adaptation: Adaptation, iteration: Array, kept: Array, fresh: Array) -> Array:
    """The log-posterior that a proposal is held against: the `kept` one, except early in warm-up.

    Far from the posterior the estimates are so noisy that one lucky value would end the search.
    """
    is_searching = (iteration < adaptation.search_end) & (fresh > -jnp.inf)
    return jnp.where(is_searching, jnp.minimum(kept, fresh + _MAX_LUCK), kept)


def update(
    adaptation: Adaptation,
    iteration: Array,
    move: Move,
    point: Point,
    accept_prob: Array,
    fresh_log_ratio: Array,
) -> Adaptation:
    """Learn from one move, which left the chain at `point`. Only the walk needs `fresh_log_ratio`."""
    dimension = len(move.new)
    fresh_prob = jnp.exp(jnp.minimum(fresh_log_ratio, 0.0))
    move = move._replace(new=jnp.where(accept_prob > 0, move.new, move.old))  # it may not be finite

    gain = jnp.maximum(5.0 / jnp.sqrt(1.0 + iteration // dimension / 2), 2.0)
    stretch = jnp.exp(_log_stretch(fresh_prob, 1, gain) * _coordinate(adaptation, iteration))
    scalar = adaptation._replace(covariance=adaptation.covariance * stretch, mean=point.position)

    # Counting moves, not iterations, stops a stuck chain from shrinking the covariance.
    has_climbed = point.log_posterior > adaptation.height + 10.0 + dimension
    num_moves = jnp.where(has_climbed, 0.0, adaptation.num_moves + accept_prob)
    weight = 2.5 * accept_prob / (num_moves + 5.0 + 1.2 * dimension**2 + 3.0 * dimension)
    mean, covariance = updated_moments(adaptation.mean, adaptation.covariance, move.new[None], weight[None])
    gain = ~move.is_independent * (15.0 + jnp.maximum(iteration - adaptation.search_end, 0) / 2) ** -0.6
    joint = adaptation._replace(
        step_size=adaptation.step_size * jnp.exp(_log_stretch(fresh_prob, dimension, gain)),
        covariance=covariance,
        mean=mean,
        num_moves=num_moves,
        height=jnp.where(has_climbed, point.log_posterior, adaptation.height),
        independence=where(
            (iteration < adaptation.walk_end) | has_climbed,
            _first_fit(mean, covariance, num_moves),
            _refitted(adaptation.independence, move, accept_prob),
        ),
    )
    return where(iteration < adaptation.scalar_end, scalar, joint)


def _first_fit(mean: Array, covariance: Array, num_moves: Array) -> IndependenceProposal:
    zeros = jnp.zeros(2, mean.dtype)
    return IndependenceProposal(mean, covariance, zeros[0], zeros, zeros, num_moves)


def _refitted(fit: IndependenceProposal, move: Move, accept_prob: Array) -> IndependenceProposal:
    """Learn from one move of either kind, averaging over whether it was accepted."""
    # Later iterations weigh more, and the first fit counts for more where there is more to learn.
    weights = jnp.stack([1 - accept_prob, accept_prob]) * 2.0 / (fit.age + 50.0 + 10.0 * len(move.old) ** 2)
    kind = jnp.arange(2) == move.is_independent
    return IndependenceProposal(
        *updated_moments(fit.mean, fit.covariance, jnp.stack([move.old, move.new]), weights),
        fit.age + 1,
        _MEMORY * fit.distances + kind * accept_prob * fit.squared_length(move.new - move.old),
        _MEMORY * fit.trials + kind,
        fit.num_moves + accept_prob,
    )
