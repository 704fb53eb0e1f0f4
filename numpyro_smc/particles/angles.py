"""Angles in radians (Mardia and Jupp 2000: Directional Statistics, chapter 2)."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def wrapped(angle: ArrayLike) -> Array:
    """Return the same direction between -pi and pi. Small angles lose no precision, and the slope is 1."""
    angle = jnp.asarray(angle)
    return angle - 2 * jnp.pi * jnp.round(angle / (2 * jnp.pi))
