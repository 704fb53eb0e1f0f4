"""PMMH's independence proposal: a Student t, which `adaptation.py` fits to the chain in warm-up.

A random walk needs many accepted steps to cross the posterior, and each costs a run of the filter. An
independent draw crosses it at once, but is seldom accepted if there are many parameters or the fit is poor.
So how far each kind of move took the chain in warm-up sets how often it is made.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

DEGREES = 4  # of freedom
_MAX_SHARE = 0.9  # The walk gets the chain out of places that the fit neglects.
_TRIAL_SHARE = 0.2  # the least during warm-up, so that a fit that improves is noticed
_MOVES_PER_ENTRY = 1.5  # of the covariance, at which a fit is half trusted


class IndependenceProposal(NamedTuple):
    """The proposal, and what it is learnt from."""

    mean: Array  # (d,)
    covariance: Array  # (d, d)
    age: Array  # of the fit, in iterations
    distances: Array  # (2,): recent sums of the expected squared jump, of the walk and of this proposal
    trials: Array  # (2,): the numbers of moves in those sums
    num_moves: Array  # accepted, in all that the fit has seen

    def share(self, is_warming_up: Array | bool = False) -> Array:
        """The probability that a move comes from this proposal."""
        walk, own = jnp.square(self.distances / (self.trials + 1))
        earned = _MAX_SHARE * jnp.where(own > 0, own / (walk + own), 0.0)
        # A fit to few points suits those points, and makes moves among them look better than they are.
        trust = 1 / (1 + jnp.square(_MOVES_PER_ENTRY * self.covariance.size / self.num_moves))
        return trust * jnp.maximum(earned, _TRIAL_SHARE * is_warming_up)

    def squared_length(self, gap: Array) -> Array:
        """Of a difference of positions, in the fit's standard deviations."""
        return jnp.square(solve_triangular(root_of(self.covariance), gap, lower=True)).sum()

    def draw(self, normals: Array, position: Array) -> tuple[Array, Array]:
        """A draw made of d + DEGREES standard normals, and the log Hastings ratio from `position` to it."""
        noise, spread = jnp.split(normals, [len(position)])
        noise /= jnp.sqrt(jnp.square(spread).mean())
        here = self.squared_length(position - self.mean)
        there = jnp.square(noise).sum()
        log_ratio = (DEGREES + len(position)) / 2 * jnp.log((DEGREES + there) / (DEGREES + here))
        return self.mean + root_of(self.covariance) @ noise, log_ratio


def root_of(covariance: Array) -> Array:
    """A Cholesky factor. Its ridge is relative, so as not to disturb parameters of very different scales."""
    return jnp.linalg.cholesky(covariance + 1e-5 * jnp.diag(jnp.diag(covariance)))
