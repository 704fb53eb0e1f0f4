"""The Gaussian over a whole path whose log-density is a quadratic for each stage, with linear dynamics.

Each of R stages has noise u and an entering state s, and works on z = (u, s, 1), so that one matrix holds the
quadratic and the linear terms. z has n elements, of which (s, 1) are the last w. Riccati's recursion
integrates the noise out from the last stage to the first, and then the first state. Unlike a Kalman filter,
it needs no stage's quadratic to be concave by itself.

Reference: Dunn and Bertsekas, Efficient Dynamic Programming Implementations of Newton's Method.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_smc.gaussian import matrices as mx

# The least precision of one coordinate of noise. Its prior's is about 1, so no step is much wider than that.
_MIN_PRECISION = 0.05


class Chain(NamedTuple):
    """Stage r has the log-density -z' curvature[r] z / 2, and hands on (s, 1) = transition[r] @ z."""

    curvature: Array  # (R, n, n)
    transition: Array  # (R, w, n)


class Conditional(NamedTuple):
    """Given all later stages, z is Normal(lift @ (s, 1), covariance), and (s, 1) weighs by `curvature`."""

    lift: Array  # (..., n, w)
    covariance: Array  # (..., n, n), zero except for the noise
    curvature: Array  # (..., w, w)


def product(left: Array, right: Array) -> Array:
    """Multiply matrices that lie on the last two axes. Small ones are written out, so that XLA fuses them."""
    if not 0 < left.shape[-1] <= mx.MAX_UNROLLED:
        return jnp.matmul(left, right, precision="highest")
    terms = [left[..., :, k, None] * right[..., None, k, :] for k in range(left.shape[-1])]
    return sum(terms[1:], terms[0])


def apply(matrix: Array, vector: Array) -> Array:
    """Multiply matrices (..., n, w) by vectors (..., w)."""
    return product(matrix, vector[..., None])[..., 0]


def later(rows: Array) -> Array:
    """Give each stage the next one's row, and the last stage zeros."""
    return jnp.pad(rows[1:], [(0, 1)] + [(0, 0)] * (rows.ndim - 1))


def _swept(matrix: Array, size: int) -> Array:
    """Apply Goodnight's sweep operator to the first `size` coordinates.

    It turns [[A, B], [B', C]] into [[-inverse(A), inverse(A) B], [B' inverse(A), C - B' inverse(A) B]]. Where
    the density is not concave in those coordinates, it is made so.
    """

    def sweep(matrix: Array, k: Array | int) -> Array:
        is_pivot = jnp.arange(len(matrix)) == k
        pivot = jnp.maximum(jnp.abs(matrix[k, k]), _MIN_PRECISION)
        column = jnp.where(is_pivot, -1.0, matrix[k])
        return jnp.where(is_pivot | is_pivot[:, None], 0.0, matrix) - column[:, None] * column / pivot

    if size > mx.MAX_UNROLLED:
        return lax.fori_loop(0, size, lambda k, matrix: sweep(matrix, k), matrix)
    for k in range(size):
        matrix = sweep(matrix, k)
    return matrix


def _conditional(swept: Array, size: int) -> Conditional:
    """Read the law of the first `size` coordinates, given the others, from a swept matrix."""
    is_noise = np.arange(swept.shape[-1])[:, None] < size
    return Conditional(
        jnp.where(is_noise, -swept[..., size:], np.eye(len(is_noise), dtype=swept.dtype)[:, size:]),
        jnp.where(is_noise & is_noise.T, -swept, 0.0),
        swept[..., size:, size:],
    )


def backward(chain: Chain) -> tuple[Conditional, Conditional]:
    """Run Riccati's recursion. Returns the law of the first state, and each stage's `Conditional`.

    The `curvature` of the first is -2 times the greatest log-density of any path.
    """
    width = chain.transition.shape[1]
    size = chain.transition.shape[2] - width

    def step(future: Array, stage: Chain) -> tuple[Array, Array]:
        ahead = product(stage.transition.T, mx.stored(product(future, stage.transition)))
        swept = _swept(stage.curvature + ahead, size)
        return swept[size:, size:], swept

    future, stages = lax.scan(step, jnp.zeros((width, width)), chain, reverse=True)
    return _conditional(_swept(future, width - 1), width - 1), _conditional(stages, size)


def means(chain: Chain, first: Conditional, stages: Conditional) -> tuple[Array, Array]:
    """The mean (R, n) of each stage's z, and the slope (R, w) of the later log-density in its result."""

    def advance(state: Array, matrix: Array) -> tuple[Array, Array]:
        return apply(matrix, state), state

    _, entering = lax.scan(advance, first.lift[:, 0], product(chain.transition, stages.lift))
    mean = apply(stages.lift, entering)
    is_state = np.arange(entering.shape[-1]) < entering.shape[-1] - 1
    slope = jnp.where(is_state, -apply(stages.curvature, entering), 0.0)
    return mean, later(slope)


def covariances(chain: Chain, first: Conditional, stages: Conditional) -> Array:
    """The covariance (R, n, n) of each stage's z."""

    def sandwich(matrix: Array, covariance: Array) -> Array:
        return product(mx.stored(product(matrix, covariance)), matrix.mT)

    def advance(covariance: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
        slope, noise = stage
        return sandwich(slope, covariance) + noise, covariance

    slopes = product(chain.transition, stages.lift)
    noises = sandwich(chain.transition, stages.covariance)
    _, entering = lax.scan(advance, first.covariance, (slopes, noises))
    return sandwich(stages.lift, entering) + stages.covariance


def roots(covariance: Array, size: int) -> tuple[Array, Array]:
    """Cholesky factors of the first `size` coordinates, (..., size, size), and their log-determinants."""
    batch = covariance.shape[:-2]
    covariance = covariance[..., :size, :size]
    if not size:
        return covariance, jnp.zeros(batch)
    root = mx.cholesky(jnp.moveaxis(covariance.reshape(-1, size, size), 0, -1))
    return jnp.moveaxis(root, -1, 0).reshape(covariance.shape), mx.log_determinant(root).reshape(batch)
