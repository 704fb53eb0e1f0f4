"""How warm-up learns the random walks: their shape from running moments, and their size by Robbins and Monro.

PMMH's warm-up has three phases.

1. It moves one coordinate at a time, and so finds each one's scale however much they differ.
2. It moves all together, by x' = x + h L z, where L L' is the chain's running covariance. While the chain
   still climbs, its memory stays short, so that it can follow a ridge in from a distant start.
3. It also tries the Student t of `independence.py` between the walk's steps.

Noise in the likelihood lowers the acceptance rate however short the step, so tuning for a fixed rate
would shrink the step to nothing. We tune instead the rate that a proposal would have against a second,
fresh estimate at the current point. That rate is at least a half for a step of length zero, and its
best value hardly depends on the noise. The chain's own rate then settles as low as the noise demands.

The walk of `interweaving.py` has an exact density, and learns its shape and size by `stretched_along` alone.

Reference: Andrieu and Thoms, A Tutorial on Adaptive MCMC.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random
from jax.scipy.special import ndtr
from jax.typing import ArrayLike

from numpyro_smc.filters.trials.points import Point
from numpyro_smc.mcmc.independence import DEGREES, RIDGE, IndependenceProposal, first_fit
from numpyro_smc.model.parameters import spread_of
from numpyro_smc.particles.metropolis import root_of, step_from, updated_moments
from numpyro_smc.particles.trees import where

# The phases of warm-up.
SEARCH_SHARE = 0.7  # of warm-up, in which a lucky estimate of the likelihood is not let hold the chain
_SCALAR_SHARE = 0.18  # of warm-up, in which one coordinate moves at a time,
_SCALAR_SHARE_PER_COORDINATE = 0.03  # with this much more for each coordinate, since they take turns,
_MAX_SCALAR_SHARE = 0.5  # but so that half is left for the correlations
_WALK_SHARE = 0.25  # of the rest, before the independence proposal is tried
_MAX_LUCK = 2.0  # in log-density: the most by which the kept estimate counts as above a fresh one

# The size of a step. For a Gaussian target the best is 2.38 / sqrt(d) standard deviations, and its acceptance
# rate falls from 0.44 at d = 1 to about 0.24 (Gelman, Roberts and Gilks, Efficient Metropolis Jumping Rules).
FIRST_SCALE = 0.25  # of the prior's spread: the first guess of the posterior's, which is the narrower
_BEST_STEP = 2.38
_BEST_RATE = 0.24
_BEST_RATE_EXCESS = 0.2  # at d = 1. It falls as 1 / d.
_FIRST_SCALAR_GAIN = 5.0  # large, because the first guess may be wrong by orders of magnitude
_LEAST_SCALAR_GAIN = 2.0
_GAIN_DELAY = 15.0  # The step size has the gain (this + n / 2)^-GAIN_DECAY, n iterations after the search.
GAIN_DECAY = 0.6  # Robbins and Monro need more than 0.5. Near that, a poor start is forgotten fastest.

# The shape of a step.
_GREAT_CLIMB = 10.0  # in log-density, plus 1 for each coordinate. A chain that has arrived seldom rises so.
_RECENCY = 2.5  # Accepted move n gets the weight this / n. With 1, all moves would count alike.
_FIRST_SHAPE_MOVES = 5.0  # The covariance before a great climb counts as this many accepted moves,
_FIRST_SHAPE_MOVES_PER_ENTRY = 1.2  # and this many more for each of its entries,
_FIRST_SHAPE_MOVES_PER_COORDINATE = 3.0  # and for each coordinate, so that a few moves cannot flatten it.


class Adaptation(NamedTuple):
    """PMMH's proposals, and what they are learnt from. They no longer change after warm-up."""

    step_size: Array  # h, in standard deviations
    covariance: Array  # (d, d): the running covariance of the chain in unconstrained space
    mean: Array  # (d,): its running mean
    num_moves: Array  # the expected number of accepted moves since the last great climb
    height: Array  # the log-posterior that that climb reached
    scalar_end: Array  # the iteration from which all coordinates move together
    walk_end: Array  # the iteration from which the independence proposal is tried
    search_end: Array  # the iteration from which moves are accepted by the exact rule
    independence: IndependenceProposal


class ProposedMove(NamedTuple):
    """A proposed change of position."""

    old: Array  # (d,)
    new: Array  # (d,)
    log_hastings: Array  # log q(old | new) - log q(new | old)
    is_independent: Array  # whether it was drawn from the Student t, and not from the walk


def start(position: Array, prior_draws: ArrayLike, num_warmup: int) -> Adaptation:
    """Return PMMH's proposals before warm-up, with their scales from the `prior_draws` (S, d)."""
    dimension = len(position)
    step_size = jnp.full((), _BEST_STEP / max(dimension, 1) ** 0.5, position.dtype)
    covariance = jnp.diag(jnp.square(FIRST_SCALE * spread_of(prior_draws)))
    scalar_share = min(_SCALAR_SHARE + _SCALAR_SHARE_PER_COORDINATE * dimension, _MAX_SCALAR_SHARE)
    walk_share = scalar_share + _WALK_SHARE * (1 - scalar_share)
    zero = jnp.zeros_like(step_size)
    return Adaptation(
        step_size=step_size,
        covariance=covariance,
        mean=position,
        num_moves=zero,
        height=zero - jnp.inf,
        scalar_end=jnp.int32(scalar_share * num_warmup),
        walk_end=jnp.int32(walk_share * num_warmup),
        search_end=jnp.int32(SEARCH_SHARE * num_warmup),
        independence=first_fit(position, covariance, zero),
    )


def propose(
    key: Array, adaptation: Adaptation, iteration: Array, is_warming_up: Array, position: Array
) -> ProposedMove:
    """Propose a step of the walk from `position` (d,), or a draw from the independence proposal."""
    dimension = len(position)
    if not dimension:
        return ProposedMove(position, position, jnp.zeros(()), jnp.array(False))
    # One draw serves all, because each takes long to compile. Its first number chooses the kind of move.
    normals = random.normal(key, (1 + dimension + DEGREES,))
    noise = normals[1 : 1 + dimension]

    scales = jnp.sqrt(jnp.diag(adaptation.covariance))
    scalar_root = jnp.diag(_BEST_STEP * _coordinate_in_turn(dimension, iteration) * scales)
    joint_root = adaptation.step_size * root_of(adaptation.covariance, RIDGE)
    walked = step_from(position, jnp.where(iteration < adaptation.scalar_end, scalar_root, joint_root), noise)

    fit = adaptation.independence
    drawn, log_ratio = fit.draw(normals[1:], position)
    is_independent = (iteration >= adaptation.walk_end) & (ndtr(normals[0]) < fit.share(is_warming_up))
    new = jnp.where(is_independent, drawn, walked)
    return ProposedMove(position, new, jnp.where(is_independent, log_ratio, 0.0), is_independent)


def with_moments(adaptation: Adaptation, mean: np.ndarray, covariance: np.ndarray) -> Adaptation:
    """Return the proposals before warm-up, shaped by moments of the posterior that are known already."""
    known = {"mean": mean, "covariance": covariance, "scalar_end": np.int32(0)}
    return adaptation._replace(**jax.device_put(known))


def level_to_beat(adaptation: Adaptation, iteration: Array, kept: Array, fresh: Array) -> Array:
    """Return the log-posterior that a proposal is held against: the `kept` one, except early in warm-up.

    Far from the posterior the estimates are so noisy that one lucky value would end the search. So until
    `search_end` the level is at most a little above a `fresh` estimate at the same position.
    """
    is_searching = (iteration < adaptation.search_end) & (fresh > -jnp.inf)
    return jnp.where(is_searching, jnp.minimum(kept, fresh + _MAX_LUCK), kept)


def update(
    adaptation: Adaptation,
    iteration: Array,
    move: ProposedMove,
    point: Point,
    accept_prob: Array,
    fresh_log_ratio: Array,
) -> Adaptation:
    """Learn from one move, which left the chain at `point`.

    :param fresh_log_ratio: the proposal's log-posterior, less a fresh estimate at the old position. Only
        a step of the walk needs it.
    """
    # Unlike `acceptance`, this keeps a NaN, from which nothing is learnt.
    fresh_prob = jnp.exp(jnp.minimum(fresh_log_ratio, 0.0))
    # A position that could not be accepted may not be finite.
    move = move._replace(new=jnp.where(accept_prob > 0, move.new, move.old))
    scalar = _after_scalar_move(adaptation, iteration, point, fresh_prob)
    joint = _after_joint_move(adaptation, iteration, move, point, accept_prob, fresh_prob)
    return where(iteration < adaptation.scalar_end, scalar, joint)


def _after_scalar_move(
    adaptation: Adaptation, iteration: Array, point: Point, fresh_prob: Array
) -> Adaptation:
    """Stretch or shrink the variance of the one coordinate that moved. The covariance is still diagonal."""
    dimension = len(point.position)
    num_turns = iteration // dimension
    gain = jnp.maximum(_FIRST_SCALAR_GAIN / jnp.sqrt(1.0 + num_turns / 2), _LEAST_SCALAR_GAIN)
    stretch = jnp.exp(_log_stretch(fresh_prob, 1, gain) * _coordinate_in_turn(dimension, iteration))
    return adaptation._replace(covariance=adaptation.covariance * stretch, mean=point.position)


def _after_joint_move(
    adaptation: Adaptation,
    iteration: Array,
    move: ProposedMove,
    point: Point,
    accept_prob: Array,
    fresh_prob: Array,
) -> Adaptation:
    """Update the running moments, the step size and the independence proposal."""
    dimension = len(point.position)
    has_climbed = point.log_posterior > adaptation.height + _GREAT_CLIMB + dimension
    # Counting moves, not iterations, stops a stuck chain from shrinking the covariance.
    num_moves = jnp.where(has_climbed, 0.0, adaptation.num_moves + accept_prob)
    age = (
        num_moves
        + _FIRST_SHAPE_MOVES
        + _FIRST_SHAPE_MOVES_PER_ENTRY * dimension**2
        + _FIRST_SHAPE_MOVES_PER_COORDINATE * dimension
    )
    weight = _RECENCY * accept_prob / age
    mean, covariance = updated_moments(adaptation.mean, adaptation.covariance, move.new[None], weight[None])

    since_search = jnp.maximum(iteration - adaptation.search_end, 0)
    gain = jnp.where(move.is_independent, 0.0, (_GAIN_DELAY + since_search / 2) ** -GAIN_DECAY)
    step_size = adaptation.step_size * jnp.exp(_log_stretch(fresh_prob, dimension, gain))

    independence = where(
        (iteration < adaptation.walk_end) | has_climbed,
        first_fit(mean, covariance, num_moves),
        adaptation.independence.refitted(move.old, move.new, move.is_independent, accept_prob),
    )
    return adaptation._replace(
        step_size=step_size,
        covariance=covariance,
        mean=mean,
        num_moves=num_moves,
        height=jnp.where(has_climbed, point.log_posterior, adaptation.height),
        independence=independence,
    )


def stretched_along(root: Array, noise: Array, accept_prob: Array, num_steps: Array) -> Array:
    """Return a walk's root L (d, d), stretched or shrunk along its last step, which was L z for z = `noise`.

    The new root is L (I + (e^r - 1) z z' / |z|^2), where r is `_log_stretch` with the gain
    min(1, d / sqrt(1 + num_steps)).

    Reference: Vihola, Robust Adaptive Metropolis Algorithm with Coerced Acceptance Rate.
    """
    dimension = len(noise)
    gain = jnp.minimum(1.0, dimension * (1.0 + num_steps) ** -0.5)
    stretch = jnp.expm1(_log_stretch(accept_prob, dimension, gain))
    return root + stretch * jnp.outer(root @ noise, noise) / (noise @ noise)


def _log_stretch(accept_prob: Array, dimension: int, gain: Array) -> Array:
    """Return Robbins and Monro's change of a log-scale: gain * (accept_prob - best rate), or 0 for NaN."""
    best_rate = _BEST_RATE + _BEST_RATE_EXCESS / dimension
    return jnp.where(jnp.isnan(accept_prob), 0.0, gain * (accept_prob - best_rate))


def _coordinate_in_turn(dimension: int, iteration: Array) -> Array:
    """Return a mask (d,) of the coordinate that moves in this iteration of the first phase."""
    return jnp.arange(dimension) == iteration % dimension
