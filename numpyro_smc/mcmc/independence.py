"""PMMH's independence proposal: a Student t, which is fitted to the chain in warm-up.

`particles/metropolis.py` has the distribution. This module keeps its fit, and the record of how far each kind
of move took the chain in warm-up, which sets how often that kind is made.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from numpyro_smc.particles.metropolis import (
    independent_share,
    root_of,
    step_from,
    student_log_ratio,
    student_noise,
    updated_moments,
)

DEGREES = 4  # of freedom. So few give tails that are heavier than those of most posteriors.
RIDGE = 1e-5  # on a covariance's diagonal, so that its Cholesky factor exists in single precision
_MAX_SHARE = 0.9  # of the moves. The walk gets the chain out of places that the fit neglects.
_TRIAL_SHARE = 0.2  # the least during warm-up, so that a fit that improves is noticed
_MOVES_PER_ENTRY = 1.5  # accepted moves for each entry of the covariance, at which a fit is half trusted
_JUMP_MEMORY = 0.99  # The record of jumps shrinks by this in each iteration, so it spans about 100.
_FIRST_FIT_AGE = 50.0  # The walk's moments, from which the fit starts, count as this many iterations,
_FIRST_FIT_AGE_PER_ENTRY = 10.0  # and this many more for each entry of the covariance that is to be learnt.
_RECENCY = 2.0  # Iteration n gets the weight this / n. With 1, all iterations would count alike.


class IndependenceProposal(NamedTuple):
    """The Student t's fit, and the record by which it is mixed with the walk."""

    mean: Array  # (d,)
    covariance: Array  # (d, d): the chain's, which is the Student t's scale matrix
    age: Array  # the number of iterations since the fit began
    distances: Array  # (2,): recent sums of the expected squared jump, of the walk and of this proposal
    trials: Array  # (2,): the numbers of moves in those sums
    num_moves: Array  # the expected number of accepted moves in all that the fit has seen

    def share(self, is_warming_up: Array | bool = False) -> Array:
        """Return the probability that a move comes from this proposal, and not from the walk."""
        walk_jump, own_jump = self.distances / (self.trials + 1)
        earned = _MAX_SHARE * independent_share(walk_jump, own_jump)
        # A fit to few points suits those points, and makes moves among them look better than they are.
        trust = 1 / (1 + jnp.square(_MOVES_PER_ENTRY * self.covariance.size / self.num_moves))
        least = jnp.where(is_warming_up, _TRIAL_SHARE, 0.0)
        return trust * jnp.maximum(earned, least)

    def draw(self, normals: Array, position: Array) -> tuple[Array, Array]:
        """Return a draw made of d + DEGREES standard normals, and the log Hastings ratio from `position`."""
        numerator, denominator = jnp.split(normals, [len(position)])
        noise = student_noise(numerator, jnp.sqrt(jnp.square(denominator).sum()), DEGREES)
        log_ratio = student_log_ratio(self._standardised(position - self.mean), noise, DEGREES)
        return step_from(self.mean, root_of(self.covariance, RIDGE), noise), log_ratio

    def refitted(
        self, old: Array, new: Array, is_independent: Array, accept_prob: Array
    ) -> "IndependenceProposal":
        """Learn from a move of either kind from `old` to `new`, averaging over whether it was accepted."""
        age = self.age + _FIRST_FIT_AGE + _FIRST_FIT_AGE_PER_ENTRY * self.covariance.size
        weights = jnp.stack([1 - accept_prob, accept_prob]) * _RECENCY / age
        mean, covariance = updated_moments(self.mean, self.covariance, jnp.stack([old, new]), weights)
        is_kind = jnp.arange(2) == is_independent
        squared_jump = jnp.square(self._standardised(new - old)).sum()
        return IndependenceProposal(
            mean=mean,
            covariance=covariance,
            age=self.age + 1,
            distances=_JUMP_MEMORY * self.distances + is_kind * accept_prob * squared_jump,
            trials=_JUMP_MEMORY * self.trials + is_kind,
            num_moves=self.num_moves + accept_prob,
        )

    def _standardised(self, difference: Array) -> Array:
        """Return a difference of two positions in the fit's standard deviations."""
        return solve_triangular(root_of(self.covariance, RIDGE), difference, lower=True)


def first_fit(mean: Array, covariance: Array, num_moves: Array) -> IndependenceProposal:
    """Return the proposal with the moments that the walk found in `num_moves` moves, and an empty record."""
    zeros = jnp.zeros(2, mean.dtype)
    return IndependenceProposal(
        mean, covariance, age=jnp.zeros((), mean.dtype), distances=zeros, trials=zeros, num_moves=num_moves
    )
