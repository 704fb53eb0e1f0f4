"""Selecting from pytrees of arrays, and flattening them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike


def where(condition: ArrayLike, if_true: Any, if_false: Any) -> Any:
    """Apply `jnp.where` to each pair of leaves."""
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), if_true, if_false)


def take(batch: Any, index: Any) -> Any:
    """Index the last axis of each leaf."""
    return jax.tree.map(lambda leaf: leaf[..., index], batch)


def rows_of(cloud: Any, index: Any) -> Any:
    """Index the first axes of each leaf."""
    return jax.tree.map(lambda leaf: leaf[index], cloud)


def zeros_for(types: Any, count: int) -> Any:
    """Return `count` rows of zeros for each leaf, which may be an array or its type."""
    return jax.tree.map(lambda kind: jnp.zeros((count, *kind.shape), kind.dtype), types)


def with_row(rows: Any, index: Array, row: Any) -> Any:
    """Replace one row of each leaf."""
    return jax.tree.map(lambda old, new: lax.dynamic_update_index_in_dim(old, new, index, 0), rows, row)


def num_bytes(tree: Any) -> int:
    """Return the size of all leaves, which may be arrays or their types."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def flattened(values: Any) -> Array:
    """Join the leaves of a pytree into one vector of floats."""
    return jnp.concatenate(
        [jnp.zeros(0), *(jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(values))]
    )


def voided(tree: Any, is_void: ArrayLike) -> Any:
    """Replace all floats in `tree` by NaN if `is_void`. This stands in for an error under `jit`."""

    def void(leaf: Array) -> Array:
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        return jnp.where(is_void, jnp.nan, leaf)

    return jax.tree.map(void, tree)


def apply_if(is_wanted: ArrayLike, function: Callable[[Any], Any], value: Any) -> Any:
    """Return `function(value)` if that is wanted, or else `value`.

    Unlike `cond`, this skips the work under `vmap` too, unless some member of the batch wants it.
    """

    def is_due(state: tuple[Array, Any]) -> Array:
        is_wanted, _ = state
        return is_wanted

    def apply_once(state: tuple[Array, Any]) -> tuple[Array, Any]:
        _, value = state
        return jnp.bool(False), function(value)

    _, result = lax.while_loop(is_due, apply_once, (jnp.asarray(is_wanted), value))
    return result
