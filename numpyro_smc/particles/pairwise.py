"""The one reduction over all pairs of particles, under every smoother and MAP estimator."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_smc.particles.weights import zero_if_invalid

# Elements per block: large enough to vectorise, small enough to stay in the cache.
_BLOCK_SIZE = 2**19


def map_in_blocks(function: Callable[[Any], Any], rows: Any, columns: Any) -> Any:
    """Map over `rows`, in blocks sized for a function that meets each row with all `columns`."""
    num_rows = len(jax.tree.leaves(rows)[0])
    per_block = max(1, _BLOCK_SIZE // max(leaf.size for leaf in jax.tree.leaves(columns)))
    num_blocks = math.ceil(num_rows / per_block)
    if num_blocks == 1:
        return jax.vmap(function)(rows)
    # Repeating the last row fills the last block, so that the function is compiled only once.
    num_padded = num_blocks * math.ceil(num_rows / num_blocks)
    index = jnp.minimum(jnp.arange(num_padded), num_rows - 1)
    blocks = jax.tree.map(lambda leaf: leaf[index.reshape(num_blocks, -1)], rows)
    results = lax.map(jax.vmap(function), blocks)
    return jax.tree.map(lambda leaf: leaf.reshape(len(index), *leaf.shape[2:])[:num_rows], results)


def pairwise(
    log_term: Callable[[Any, Any], Array],
    rows: Any,
    columns: Any,
    log_weights: Array,
    num_rows: int,
    reduce: Callable[[Array], Array] = jax.nn.logsumexp,
) -> Array:
    """For each row i, the log-sum or maximum over j of log_weights[j] + log_term(rows[i], columns[j]).

    `rows` and `columns` are pytrees, possibly empty, with leading axes `num_rows` and N. Terms
    that are NaN count as zero. Memory grows with N, not with the number of pairs.
    """

    def reduce_row(numbered_row: tuple[Array, Any]) -> Array:
        _, row = numbered_row
        terms = jax.vmap(lambda log_weight, column: log_weight + log_term(row, column))(log_weights, columns)
        return reduce(zero_if_invalid(terms))

    # The numbers give the map a length even if `rows` is empty.
    return map_in_blocks(reduce_row, (jnp.arange(num_rows), rows), (log_weights, columns))
