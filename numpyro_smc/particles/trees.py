"""Selecting from pytrees of arrays, and flattening them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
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
