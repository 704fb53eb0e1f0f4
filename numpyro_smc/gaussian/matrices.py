"""Algebra on many small matrices at once.

Vectors are (d, B) and matrices (d, e, B), with the batch last and loops over d unrolled. A CPU then
vectorises over the batch, which is many times faster than a library call for each matrix.
"""

import jax.numpy as jnp
from jax import Array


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


def apply(matrix: Array, vector: Array) -> Array:
    """matrix @ vector."""
    return product(matrix, vector[:, None])[:, 0]


def product(left: Array, right: Array) -> Array:
    """left @ right."""
    terms = [left[:, k, None] * right[None, k] for k in range(left.shape[1])]
    return stored(sum(terms[1:], terms[0]))


def sandwich(outer: Array, inner: Array) -> Array:
    """outer @ inner @ outer.T."""
    return product(product(outer, inner), transpose(outer))


def cholesky(matrix: Array, semidefinite: bool = False) -> Array:
    """The lower factor. If `semidefinite`, a direction without variance gets a zero column, not NaN."""
    size, rest, columns = len(matrix), matrix, []
    for j in range(size):
        pivot = rest[j, j]
        if semidefinite:
            is_flat = pivot <= 8 * jnp.finfo(pivot.dtype).eps * matrix[j, j]
            scale = jnp.where(is_flat, 0.0, 1 / jnp.sqrt(jnp.where(is_flat, 1.0, pivot)))
        else:
            scale = 1 / jnp.sqrt(pivot)
        columns.append(jnp.where(jnp.arange(size)[:, None] >= j, rest[:, j] * scale, 0.0))
        rest = rest - columns[-1][:, None] * columns[-1][None]
    return jnp.stack(columns, 1)


def solve_lower(factor: Array, right: Array) -> Array:
    """inverse(factor) @ right, for a vector or matrix. A zero on the diagonal gives a zero row."""
    rows: list[Array] = []
    for j in range(len(factor)):
        row = right[j] - sum(factor[j, k] * rows[k] for k in range(j))
        is_flat = factor[j, j] == 0
        rows.append(jnp.where(is_flat, 0.0, row / jnp.where(is_flat, 1.0, factor[j, j])))
    return jnp.stack(rows)


def whitener(factor: Array) -> Array:
    """inverse(factor), in the sense of `solve_lower`."""
    return solve_lower(factor, jnp.broadcast_to(identity(len(factor)), factor.shape))


def log_determinant(factor: Array) -> Array:
    """Of a triangular factor."""
    return sum((jnp.log(factor[j, j]) for j in range(1, len(factor))), jnp.log(factor[0, 0]))


def squared_norm(vector: Array) -> Array:
    return product(vector[None], vector[:, None])[0, 0]
