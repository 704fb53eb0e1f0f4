"""Algebra on many small matrices at once.

Vectors are (d, B) and matrices (d, e, B), with the batch last and loops over d unrolled. A CPU then
vectorises over the batch, which is many times faster than a library call for each matrix. Long
loops are not unrolled, because they would take minutes to compile.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

MAX_UNROLLED = 6  # the size of a matrix that is factored or solved
_MAX_TERMS = 13  # of a product: the sigma points of such a matrix


def stored(values: Array) -> Array:
    """The same values, computed once.

    XLA would recompute a whole chain of small products for every element that reads it, but it does not
    repeat a division. It cannot simplify this one away, because 0 * NaN is not 0.
    """
    return values / (1 + 0 * values)


def transpose(matrix: Array) -> Array:
    return jnp.swapaxes(matrix, 0, 1)


def identity(size: int) -> Array:
    return jnp.eye(size)[..., None]


def diagonal(matrix: Array) -> Array:
    if 0 < len(matrix) <= MAX_UNROLLED:
        return jnp.stack([matrix[j, j] for j in range(len(matrix))])
    return jnp.moveaxis(jnp.diagonal(matrix), -1, 0)


def block_diagonal(blocks: Sequence[Array]) -> Array:
    """Square blocks along a diagonal. They need not have a batch axis."""
    rows = []
    before = 0
    size = sum(map(len, blocks))
    for block in blocks:
        margins = [(0, 0), (before, size - before - len(block)), (0, 0)]
        rows.append(jnp.pad(block, margins[: block.ndim]))
        before += len(block)
    return jnp.concatenate(rows)


def apply(matrix: Array, vector: Array) -> Array:
    """matrix @ vector."""
    return product(matrix, vector[:, None])[:, 0]


def product(left: Array, right: Array, is_stored: bool = True) -> Array:
    """left @ right. A derivative rule must be linear, which a `stored` product is not."""
    if not 0 < left.shape[1] <= _MAX_TERMS:
        return jnp.einsum("ik...,kj...->ij...", left, right, precision="highest")
    terms = [left[:, k, None] * right[None, k] for k in range(left.shape[1])]
    total = sum(terms[1:], terms[0])
    return stored(total) if is_stored else total


def inner(left: Array, right: Array) -> Array:
    """The product of each row of `left`, (k, n, B), with the same row of `right`, or with its only one."""
    if not 0 < left.shape[1] <= _MAX_TERMS:
        return (left * right).sum(1)
    terms = [left[:, k] * right[:, k] for k in range(left.shape[1])]
    return stored(sum(terms[1:], terms[0]))


def cholesky(matrix: Array, semidefinite: bool = False, is_clipped: bool = False) -> Array:
    """The lower factor. If `semidefinite`, a direction without variance gets a zero column, not NaN.

    If `is_clipped` too, an indefinite matrix keeps its positive variances, with smaller correlations.
    """
    size = len(matrix)

    def scaled(column: Array, pivot: Array, variance: Array, rest: Array) -> Array:
        if not semidefinite:
            return column / jnp.sqrt(pivot)
        is_flat = pivot <= 8 * jnp.finfo(pivot.dtype).eps * variance
        column = jnp.where(is_flat, 0.0, column) / jnp.sqrt(jnp.where(is_flat, 1.0, pivot))
        if not is_clipped:
            return column
        left = diagonal(rest)
        bound = jnp.where(left <= 0, 0.0, jnp.sqrt(jnp.where(left <= 0, 1.0, left)))
        return jnp.where(jnp.abs(column) > bound, jnp.sign(column) * bound, column)

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        column = scaled(
            jnp.where(jnp.arange(size)[:, None] >= j, rest[:, j], 0.0), rest[j, j], matrix[j, j], rest
        )
        return rest - column[:, None] * column[None], column

    if size > MAX_UNROLLED:
        return transpose(lax.scan(eliminate, matrix, jnp.arange(size))[1])
    rest = matrix
    columns = []
    for j in range(size):
        column = scaled(rest[:, 0], rest[0, 0], matrix[j, j], rest)
        rest = rest[1:, 1:] - column[1:, None] * column[None, 1:]
        columns.append(jnp.pad(column, [(j, 0), (0, 0)]))
    return jnp.stack(columns, 1) if columns else matrix


def is_semidefinite(matrix: Array) -> Array:
    """Whether a symmetric matrix has no negative eigenvalue beyond rounding: (B,)."""
    limits = jnp.finfo(matrix.dtype)
    margin = 32 * len(matrix) * limits.eps * diagonal(matrix) + limits.tiny**0.5
    return jnp.isfinite(cholesky(lax.stop_gradient(matrix + identity(len(matrix)) * margin))[-1, -1])


def solve_lower(factor: Array, right: Array) -> Array:
    """inverse(factor) @ right, for a vector or matrix. A zero on the diagonal gives a zero row."""
    if not len(factor):
        return right
    if len(factor) > MAX_UNROLLED:
        return _solve_large(factor, right) if right.ndim == 3 else _solve_large(factor, right[:, None])[:, 0]
    rows: list[Array] = []
    for j in range(len(factor)):
        row = right[j] - sum(factor[j, k] * rows[k] for k in range(j))
        is_flat = factor[j, j] == 0
        rows.append(jnp.where(is_flat, 0.0, row / jnp.where(is_flat, 1.0, factor[j, j])))
    return jnp.stack(rows)


def _solve_large(factor: Array, right: Array) -> Array:
    is_flat = (diagonal(factor) == 0)[:, None]
    factor = factor + identity(len(factor)) * is_flat
    (batch,) = jnp.broadcast_shapes(factor.shape[2:], right.shape[2:])
    pair = (jnp.moveaxis(jnp.broadcast_to(part, (*part.shape[:2], batch)), -1, 0) for part in (factor, right))
    solved = lax.linalg.triangular_solve(*pair, left_side=True, lower=True)
    return jnp.where(is_flat, 0.0, jnp.moveaxis(solved, 0, -1))


def solve_right(left: Array, factor: Array) -> Array:
    """left @ inverse(factor), in the sense of `solve_lower`."""
    return transpose(solve_lower(transpose(factor)[::-1, ::-1], transpose(left)[::-1])[::-1])


def whitener(factor: Array) -> Array:
    """inverse(factor), in the sense of `solve_lower`."""
    return solve_lower(factor, jnp.broadcast_to(identity(len(factor)), factor.shape))


def log_determinant(factor: Array) -> Array:
    """Of a triangular factor."""
    if len(factor) > MAX_UNROLLED:
        return jnp.log(diagonal(factor)).sum(0)
    return sum((jnp.log(factor[j, j]) for j in range(1, len(factor))), jnp.log(factor[0, 0]))


def squared_norm(vector: Array) -> Array:
    return product(vector[None], vector[:, None])[0, 0]
