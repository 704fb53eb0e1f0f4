"""PMMH's independence proposal: leaps to a Student t that warm-up fits to the chain.

A walk needs many accepted steps to cross the posterior, and each costs a run of the filter. A leap
crosses it at once, but is seldom accepted if there are many parameters or the fit is poor. So warm-up
measures how far each kind of move takes the chain, and that sets how often the chain leaps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from numpyro_smc.particles.trees import where

DEGREES = 4  # of freedom
_MAX_SHARE = 0.9  # The walk gets the chain out of places that the fit neglects.
_TRIAL_SHARE = 0.2  # the least during warm-up, so that a fit that improves is noticed
_MOVES_PER_ENTRY = 1.5  # of the covariance, at which a fit is half trusted
_MEMORY = 0.99  # of the distances, for each iteration


class Leaps(NamedTuple):
    """The proposal, and what it is learnt from."""

    mean: Array  # (d,)
    covariance: Array  # (d, d)
    age: Array  # of the fit, in iterations
    distances: Array  # (2,): recent sums of the expected squared jump, of walks and of leaps
    trials: Array  # (2,): the numbers of moves in those sums
    num_moves: Array  # accepted, in all that the fit has seen

    def share(self, is_warming_up: Array | bool = False) -> Array:
        """The probability that a move is a leap."""
        walk, leap = jnp.square(self.distances / (self.trials + 1))
        earned = _MAX_SHARE * jnp.where(leap > 0, leap / (walk + leap), 0.0)
        # A fit to few points suits those points, and makes leaps among them look better than they are.
        trust = 1 / (1 + jnp.square(_MOVES_PER_ENTRY * self.covariance.size / self.num_moves))
        return trust * jnp.maximum(earned, _TRIAL_SHARE * is_warming_up)


def start(mean: Array, covariance: Array, num_moves: Array) -> Leaps:
    """A first fit, with which the chain does not leap yet."""
    zeros = jnp.zeros(2, mean.dtype)
    return Leaps(mean, covariance, zeros[0], zeros, zeros, num_moves)


def root_of(covariance: Array) -> Array:
    """A Cholesky factor. Its ridge is relative, so as not to disturb parameters of very different scales."""
    return jnp.linalg.cholesky(covariance + 1e-5 * jnp.diag(jnp.diag(covariance)))


def _squared_length(leaps: Leaps, gap: Array) -> Array:
    return jnp.square(solve_triangular(root_of(leaps.covariance), gap, lower=True)).sum()


def propose(normals: Array, leaps: Leaps, position: Array) -> tuple[Array, Array]:
    """A draw from the fit, and the log of the Hastings ratio for going there from `position`.

    :param normals: (d + DEGREES,), independent standard normal draws.
    """
    noise, spread = jnp.split(normals, [len(position)])
    noise /= jnp.sqrt(jnp.square(spread).mean())
    here, there = _squared_length(leaps, position - leaps.mean), jnp.square(noise).sum()
    log_ratio = (DEGREES + len(position)) / 2 * jnp.log((DEGREES + there) / (DEGREES + here))
    return leaps.mean + root_of(leaps.covariance) @ noise, log_ratio


def update(leaps: Leaps, is_leap: Array, old: Array, proposed: Array, accept_prob: Array) -> Leaps:
    """Learn from one move of either kind, averaging over whether it was accepted."""
    proposed = where(accept_prob > 0, proposed, old)
    kind = jnp.arange(2) == is_leap
    distance = accept_prob * _squared_length(leaps, proposed - old)
    # Later iterations weigh more, and the first fit counts for more where there is more to learn.
    weight = 2.0 / (leaps.age + 50.0 + 10.0 * len(old) ** 2)
    chances = jnp.stack([1 - accept_prob, accept_prob])
    gaps = jnp.stack([old, proposed]) - leaps.mean
    shift = weight * chances @ gaps
    second = (1 - weight) * leaps.covariance + weight * (chances * gaps.T) @ gaps
    return Leaps(
        leaps.mean + shift,
        second - jnp.outer(shift, shift),
        leaps.age + 1,
        _MEMORY * leaps.distances + kind * distance,
        _MEMORY * leaps.trials + kind,
        leaps.num_moves + accept_prob,
    )
