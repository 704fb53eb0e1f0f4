"""The two Metropolis-Hastings proposals for parameters: a random walk, and an independent Student t.

Both are shaped by a mean m (d,) and a root L (d, d) of a covariance L L', which are fitted to the posterior.
With z a vector of d standard normals, and c^2 a chi-square variate of nu degrees of freedom,

    the walk proposes         x' = x + h L z,                  with a Hastings ratio of 1;
    the Student t proposes    x' = m + L u,  u = z sqrt(nu) / c,   with a Hastings ratio of q(x) / q(x').

The walk needs many accepted steps to cross the posterior. The Student t crosses it at once, but is seldom
accepted if there are many parameters or the fit is poor. `independent_share` says how to mix the two.

The kernels call these functions on JAX arrays in compiled code, and SMC2 calls them on NumPy arrays of
double precision, so each answers in the library of its arguments. The caller draws the random numbers.

Reference: Tierney, Markov Chains for Exploring Posterior Distributions.
"""

from types import ModuleType
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

Numbers = TypeVar("Numbers", Array, np.ndarray)


def library_of(*arrays: Array | np.ndarray) -> ModuleType:
    """Return `jax.numpy` if any of the arrays is JAX's, and `numpy` otherwise."""
    return jnp if any(isinstance(array, Array) for array in arrays) else np


def acceptance(log_ratio: Numbers) -> Numbers:
    """Return min(1, exp(log_ratio)), the probability of accepting a move. It is 0 if the ratio is NaN."""
    xp = library_of(log_ratio)
    capped = xp.minimum(log_ratio, 0.0)
    return xp.exp(xp.where(xp.isnan(capped), -xp.inf, capped))


def step_from(origin: Numbers, root: Numbers, noise: Numbers) -> Numbers:
    """Return origin + L noise, for one vector of noise (d,) or for a row of it for each particle (N, d).

    This is a step of the walk if `origin` is the current position and the noise is normal. It is a draw of
    the Student t if `origin` is the mean and the noise comes from `student_noise`.
    """
    return origin + (root @ noise.T).T


def student_noise(normals: Numbers, chi: Numbers, degrees: int) -> Numbers:
    """Return u = z sqrt(nu) / c, a draw (..., d) of the standard multivariate Student t.

    :param normals: z, independent standard normals (..., d).
    :param chi: c (...), whose square is chi-square with nu degrees of freedom. The length of nu further
        standard normals is one such. Its sign does not matter, because z is symmetric.
    :param degrees: nu. With 1, the distribution is Cauchy's.
    """
    return normals * degrees**0.5 / chi[..., None]


def student_log_ratio(old: Numbers, new: Numbers, degrees: int) -> Numbers:
    """Return log q(old) - log q(new), the log Hastings ratio (...) of a move drawn from the Student t.

    The points (..., d) are in standard coordinates, u = L^-1 (x - m), in which the density q(u) is
    proportional to (nu + |u|^2)^(-(nu + d) / 2). The constant and the determinant of L cancel.
    """
    xp = library_of(old, new)
    old_square = xp.square(old).sum(-1)
    new_square = xp.square(new).sum(-1)
    return (degrees + old.shape[-1]) / 2 * xp.log((degrees + new_square) / (degrees + old_square))


def independent_share(walk_jump: Numbers, independent_jump: Numbers) -> Numbers:
    """Return the share of the moves that the Student t has earned, b^2 / (a^2 + b^2), or 0 if b is 0.

    Here a and b are the mean squared jumps of the walk and of the Student t: the squared length of a
    proposed move in standard coordinates, times the probability that it was accepted.
    """
    xp = library_of(walk_jump, independent_jump)
    walk = xp.square(walk_jump)
    independent = xp.square(independent_jump)
    with np.errstate(invalid="ignore"):
        return xp.where(independent > 0, independent / (walk + independent), 0.0)


def updated_moments(
    mean: Numbers, covariance: Numbers, points: Numbers, weights: Numbers
) -> tuple[Numbers, Numbers]:
    """Return the mean (d,) and covariance (d, d) after new `points` (k, d) have come in with `weights` (k,).

    The past keeps the rest of the weight. With g_i = x_i - m and s = sum_i w_i g_i,

        m' = m + s,     C' = (1 - sum_i w_i) C + sum_i w_i g_i g_i' - s s'.
    """
    xp = library_of(mean, covariance, points, weights)
    gaps = points - mean
    shift = weights @ gaps
    second_moment = (1 - weights.sum()) * covariance + (weights * gaps.T) @ gaps
    return mean + shift, second_moment - xp.outer(shift, shift)


def root_of(covariance: Numbers, ridge: float) -> Numbers:
    """Return the lower Cholesky factor of C + ridge diag(C).

    The ridge is relative, so that it does not disturb parameters of very different scales.
    """
    xp = library_of(covariance)
    return xp.linalg.cholesky(covariance + ridge * xp.diag(xp.diag(covariance)))
