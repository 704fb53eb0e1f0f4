"""Algebra on many small matrices at once.

Vectors are (d, B) and matrices (d, e, B), with the batch last and loops over d unrolled. A CPU then
vectorises over the batch, which is many times faster than a library call for each matrix. Long
loops are not unrolled, because they would take minutes to compile.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

# The largest matrix that is factored or solved element by element. Compiling takes too long beyond it.
MAX_UNROLLED = 6
# The longest sum that a product writes out, which is the number of sigma points of such a matrix.
_MAX_TERMS = 2 * MAX_UNROLLED + 1
# In roundings of a variance: how little of it may be left, given the earlier rows, before it counts as none.
_FLAT_PIVOT = 8
# In roundings of a variance, for each row of the matrix: how far below 0 rounding may take an eigenvalue.
_NEGATIVE_MARGIN = 32


def stored(values: Array) -> Array:
    """Return the same values, in a form that XLA computes only once.

    XLA would recompute a whole chain of small products for every element that reads it, but it does not
    repeat a division. It cannot simplify this one away, because 0 * NaN is not 0.
    """
    return values / (1 + 0 * values)


def transpose(matrix: Array) -> Array:
    """Turn matrices (d, e, B) into (e, d, B)."""
    return jnp.swapaxes(matrix, 0, 1)


def identity(size: int) -> Array:
    """The identity matrix as a batch of one: (size, size, 1)."""
    return jnp.eye(size)[..., None]


def diagonal(matrix: Array) -> Array:
    """The diagonals (d, B) of matrices (d, d, B)."""
    if 0 < len(matrix) <= MAX_UNROLLED:
        return jnp.stack([matrix[j, j] for j in range(len(matrix))])
    return jnp.moveaxis(jnp.diagonal(matrix), -1, 0)


def block_diagonal(blocks: Sequence[Array]) -> Array:
    """Lay square blocks along a diagonal. They need not have a batch axis."""
    rows = []
    before = 0
    size = sum(map(len, blocks))
    for block in blocks:
        margins = [(0, 0), (before, size - before - len(block)), (0, 0)]
        rows.append(jnp.pad(block, margins[: block.ndim]))
        before += len(block)
    return jnp.concatenate(rows)


def apply(matrix: Array, vector: Array) -> Array:
    """Multiply matrices (e, d, B) by vectors (d, B), which gives (e, B)."""
    return product(matrix, vector[:, None])[:, 0]


def product(left: Array, right: Array, is_stored: bool = True) -> Array:
    """Multiply matrices (d, k, B) by matrices (k, e, B), which gives (d, e, B).

    :param is_stored: whether the result is `stored`. That is not linear, so a derivative rule must go
        without.
    """
    if not 0 < left.shape[1] <= _MAX_TERMS:
        return jnp.einsum("ik...,kj...->ij...", left, right, precision="highest")
    terms = [left[:, k, None] * right[None, k] for k in range(left.shape[1])]
    total = sum(terms[1:], terms[0])
    return stored(total) if is_stored else total


def inner(left: Array, right: Array) -> Array:
    """Dot each row of `left`, (k, n, B), with the same row of `right`, or its only one. Gives (k, B)."""
    if not 0 < left.shape[1] <= _MAX_TERMS:
        return (left * right).sum(1)
    terms = [left[:, k] * right[:, k] for k in range(left.shape[1])]
    return stored(sum(terms[1:], terms[0]))


def cholesky(matrix: Array, semidefinite: bool = False, is_clipped: bool = False) -> Array:
    """The lower triangular L, (d, d, B), with L L' = matrix.

    :param semidefinite: whether a direction without variance gets a zero column, and not NaN.
    :param is_clipped: with `semidefinite`, whether an indefinite matrix keeps its positive variances, at the
        cost of smaller correlations.
    """
    size = len(matrix)

    def scaled(column: Array, pivot: Array, variance: Array, rest: Array) -> Array:
        """One column of L, from that column of `rest`, which is the covariance given the earlier rows."""
        if not semidefinite:
            return column / jnp.sqrt(pivot)
        is_flat = pivot <= _FLAT_PIVOT * jnp.finfo(pivot.dtype).eps * variance
        column = jnp.where(is_flat, 0.0, column) / jnp.sqrt(jnp.where(is_flat, 1.0, pivot))
        if not is_clipped:
            return column
        left = diagonal(rest)
        bound = jnp.where(left <= 0, 0.0, jnp.sqrt(jnp.where(left <= 0, 1.0, left)))
        return jnp.where(jnp.abs(column) > bound, jnp.sign(column) * bound, column)

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        from_diagonal = jnp.where(jnp.arange(size)[:, None] >= j, rest[:, j], 0.0)
        column = scaled(from_diagonal, rest[j, j], matrix[j, j], rest)
        return rest - column[:, None] * column[None], column

    if size > MAX_UNROLLED:
        _, transposed = lax.scan(eliminate, matrix, jnp.arange(size))
        return transpose(transposed)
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
    margin = _NEGATIVE_MARGIN * len(matrix) * limits.eps * diagonal(matrix) + limits.tiny**0.5
    factor = cholesky(lax.stop_gradient(matrix + identity(len(matrix)) * margin))
    return jnp.isfinite(factor[-1, -1])  # a NaN in any column reaches the last


def solve_lower(factor: Array, right: Array) -> Array:
    """Solve L x = right for a lower triangular `factor` L, (d, d, B). `right` is (d, B) or (d, e, B).

    A zero on the diagonal gives a zero row of x.
    """
    if not len(factor):
        return right
    if len(factor) > MAX_UNROLLED:
        if right.ndim == 3:
            return _solve_large(factor, right)
        return _solve_large(factor, right[:, None])[:, 0]
    rows: list[Array] = []
    for j in range(len(factor)):
        row = right[j] - sum(factor[j, k] * rows[k] for k in range(j))
        is_flat = factor[j, j] == 0
        rows.append(jnp.where(is_flat, 0.0, row / jnp.where(is_flat, 1.0, factor[j, j])))
    return jnp.stack(rows)


def _solve_large(factor: Array, right: Array) -> Array:
    """Do what `solve_lower` does for matrices, by a library call."""
    is_flat = (diagonal(factor) == 0)[:, None]
    factor = factor + identity(len(factor)) * is_flat
    (batch,) = jnp.broadcast_shapes(factor.shape[2:], right.shape[2:])

    def batch_first(matrices: Array) -> Array:
        return jnp.moveaxis(jnp.broadcast_to(matrices, (*matrices.shape[:2], batch)), -1, 0)

    solved = lax.linalg.triangular_solve(batch_first(factor), batch_first(right), left_side=True, lower=True)
    return jnp.where(is_flat, 0.0, jnp.moveaxis(solved, 0, -1))


def solve_right(left: Array, factor: Array) -> Array:
    """Solve x L = left for a lower triangular `factor` L, in the sense of `solve_lower`."""
    # Then L' x' = left', and reversing the order of the rows and columns makes L' lower triangular.
    reversed_rows = solve_lower(transpose(factor)[::-1, ::-1], transpose(left)[::-1])
    return transpose(reversed_rows[::-1])


def whitener(factor: Array) -> Array:
    """The inverse of a lower triangular factor, (d, d, B), in the sense of `solve_lower`."""
    return solve_lower(factor, jnp.broadcast_to(identity(len(factor)), factor.shape))


def log_determinant(factor: Array) -> Array:
    """The log-determinants (B,) of triangular factors (d, d, B)."""
    if len(factor) > MAX_UNROLLED:
        return jnp.log(diagonal(factor)).sum(0)
    return sum((jnp.log(factor[j, j]) for j in range(1, len(factor))), jnp.log(factor[0, 0]))


def squared_norm(vector: Array) -> Array:
    """The squared lengths (B,) of vectors (d, B)."""
    return product(vector[None], vector[:, None])[0, 0]
