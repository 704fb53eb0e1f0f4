"""Selecting from pytrees of arrays."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike


def where(condition: ArrayLike, if_true: Any, if_false: Any) -> Any:
    """`jnp.where` on each leaf."""
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), if_true, if_false)


def take(batch: Any, index: Any) -> Any:
    """Index the last axis of each leaf."""
    return jax.tree.map(lambda leaf: leaf[..., index], batch)
