"""Factors of covariances, on batches laid out as in `matrices`.

A factor is any matrix (d, n, B) whose product with its transpose is the covariance. Each row gives one
variable in terms of n independent standard normals. Variances that differ by 1e8 differ by only 1e4 here.

Reference: Bjorck and Paige, Loss and recapture of orthogonality in the modified Gram-Schmidt algorithm.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_smc.gaussian import matrices as mx

# In roundings of a row's length: how little of it may be left, given the earlier rows, before it counts as
# redundant. The elimination itself errs by a few roundings.
_LOST = 8
DOUBTFUL = 64  # the same for a remainder that will be divided by, which magnifies its error
# Cholesky's method loses no precision that matters if each row keeps this share of its variance, given the
# earlier ones.
_DISTINCT = 0.05


class Elimination(NamedTuple):
    """A factor's rows after Gram-Schmidt on the first e of them.

    Those rows equal `lower @ directions`, and the other k equal `cross @ directions + rest`. So if the first
    variables lie r from their mean, the others' mean moves by `cross @ inverse(lower) @ r`.
    """

    lower: Array  # (e, e, B), with a zero column for a row that the earlier ones determine
    cross: Array  # (k, e, B)
    directions: Array  # (e, n, B), orthonormal or zero
    rest: Array  # (k, n, B): a factor of the other rows given the first


def beside(factors: Sequence[Array]) -> Array:
    """The factor of a sum of independent terms, which has their factors side by side."""
    batch = jnp.broadcast_shapes(*(factor.shape[2:] for factor in factors))
    return jnp.concatenate([jnp.broadcast_to(factor, factor.shape[:2] + batch) for factor in factors], 1)


def widened(factor: Array, width: int) -> Array:
    """The same factor, with zero columns up to `width`."""
    return jnp.pad(factor, [(0, 0), (0, width - factor.shape[1]), (0, 0)])


def covariance_of(factor: Array) -> Array:
    """The covariance F F', (d, d, B), of a factor F."""
    return mx.product(factor, mx.transpose(factor))


@functools.partial(jax.jit, static_argnames="count")
def eliminated(
    rows: Array,
    count: int,
    roundings: float = _LOST,
    floor: Array | float = 0.0,
    signs: Array | np.ndarray | float = 1.0,
) -> Elimination:
    """Run modified Gram-Schmidt on the first `count` rows of a factor, which conditions the others on them.

    :param roundings: a row is redundant if less than this many roundings of its length are left of it.
    :param floor: (count, B), a standard deviation that counts as none, beside those roundings.
    :param signs: (n, 1), with -1 for a column whose square is subtracted, as for a negative weight.
    """
    if not count:
        return Elimination(rows[:0, :0], rows[:, :0], rows[:0], rows)
    limits = jnp.finfo(rows.dtype)
    least = (roundings * limits.eps) ** 2 * mx.inner(rows[:count], rows[:count]) + jnp.square(floor)
    least = lax.stop_gradient(least) + limits.tiny / limits.eps

    def eliminate(rest: Array, row: Array, j: Array | int, least: Array) -> tuple[Array, Array]:
        """Take `row`, which is row j of `rest`, out of all rows. Also returns their products with it."""
        products = mx.inner(rest, (row * signs)[None])
        # A ratio of products is exactly 1 for a row that is nearly the same, which then cancels exactly.
        is_flat = products[j] < least
        ratios = jnp.where(is_flat, 0.0, products) / jnp.where(is_flat, 1.0, products[j])
        return rest - ratios[:, None] * row, products

    if count > mx.MAX_UNROLLED:

        def step(rest: Array, j: Array) -> tuple[Array, Any]:
            reduced, products = eliminate(rest, rest[j], j, least[j])
            return reduced, (jnp.where(jnp.arange(len(rows))[:, None] >= j, products, 0.0), rest[j])

        rest, (products, remainders) = lax.scan(step, rows, jnp.arange(count))
        rest = rest[count:]
        products = mx.transpose(products)
    else:
        rest = rows
        columns = []
        leading = []
        for j in range(count):
            leading.append(rest[0])
            rest, column = eliminate(rest, rest[0], 0, least[j])
            rest = mx.stored(rest[1:])
            columns.append(jnp.pad(column, [(j, 0), (0, 0)]))
        products = jnp.stack(columns, 1)
        remainders = jnp.stack(leading)
    pivots = mx.diagonal(products[:count])
    scales = jnp.where(pivots < least, 0.0, lax.rsqrt(jnp.where(pivots < least, 1.0, pivots)))
    lower = products[:count] * scales
    cross = products[count:] * scales
    return Elimination(lower, cross, remainders * scales[:, None], rest)


def triangular(factor: Array, roundings: float = _LOST) -> Array:
    """Cholesky's factor, (d, d, B), of the same covariance."""
    return eliminated(factor, len(factor), roundings).lower


@jax.custom_jvp
def compressed(factor: Array) -> tuple[Array, Array]:
    """A square factor of the same covariance, and the `directions` (d, n, B) that its columns stand for.

    Its derivative is not triangular, so it must be used only as a factor. In return, that derivative
    needs no inverse, and is right where the covariance is singular.
    """

    def by_rows() -> tuple[Array, Array]:
        found = eliminated(factor, len(factor))
        return found.lower, found.directions

    if len(factor) <= mx.MAX_UNROLLED or factor.shape[-1] > 1:
        return by_rows()
    # For one large matrix, Cholesky is several times faster, and as good if no row is nearly redundant.
    cov = covariance_of(factor)
    root = lax.linalg.cholesky(cov[..., 0], symmetrize_input=False)[..., None]
    is_safe = (jnp.square(mx.diagonal(root)) > _DISTINCT * mx.diagonal(cov)).all()
    return lax.cond(is_safe, lambda: (root, mx.solve_lower(root, factor)), by_rows)


@compressed.defjvp
def _compressed_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    # With F = L Q and orthonormal rows Q, dL = dF Q' changes the covariance by dF F' + F dF', as it should.
    root, directions = compressed(*primals)
    (change,) = tangents
    along = mx.product(change, mx.transpose(directions), is_stored=False)
    across = change - mx.product(along, directions, is_stored=False)
    return (root, directions), (along, mx.solve_lower(root, across))


def separated(rows: Array, directions: Array) -> Array:
    """A factor of the same covariance, whose first columns are those that `directions` stand for."""

    def step(rest: Array, direction: Array) -> tuple[Array, Array]:
        column = mx.inner(rest, direction[None])
        return rest - column[:, None] * direction, column

    rest, columns = lax.scan(step, rows, directions)
    return beside([mx.transpose(columns), rest])


@jax.custom_jvp
@jax.jit
def root_of(cov: Array) -> Array:
    """A square factor of a covariance, which may be singular. A negative variance gives NaN."""
    # Rounding can leave a large singular matrix indefinite by much.
    root = mx.cholesky(cov, semidefinite=True, is_clipped=len(cov) > mx.MAX_UNROLLED)
    variances = mx.diagonal(cov)[:, None]
    return jnp.where((variances >= 0) & (variances < jnp.inf), root, jnp.nan)


@root_of.defjvp
def _root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # This is Cholesky's derivative, with whatever a row without variance needs added above the diagonal.
    root = root_of(*primals)
    (change,) = tangents
    half = mx.solve_lower(root, change)
    whitened = mx.solve_lower(root, mx.transpose(half))
    upper = (jnp.triu(jnp.ones(root.shape[:2])) - 0.5 * jnp.eye(len(root)))[..., None]
    return root, mx.transpose(half) - mx.product(root, upper * whitened, is_stored=False)
