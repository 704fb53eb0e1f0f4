"""Makes two runs of a filter err alike, so that the ratio of their estimates is precise.

Each step has random numbers of its own, and a second run redraws them only for a stretch of steps. Elsewhere
the runs share them, which helps only if a slightly different cloud gives slightly different offspring: so
the particles are sorted before they are resampled.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, random

from numpyro_smc.particles.streams import generator

_MAX_TO_RANK = 128  # up to here, comparing all pairs beats XLA's sort


def fresh_noise(key: Array, num_steps: int) -> Array:
    """All that is random in a run: (T + 1, 2, 2), the data of two keys for the start and for each step."""
    return random.bits(key, (num_steps + 1, 2, 2), jnp.uint32)


def partly_redrawn(key: Array, noise: Array, kept: float) -> Array:
    """`noise` with a random stretch redrawn, so that the share `kept` remains. The move is symmetric."""
    size, (place_key, noise_key) = len(noise), random.split(key)
    offsets = (jnp.arange(size) + random.randint(place_key, (), 0, size)) % size
    is_new = offsets < math.ceil((1 - kept) * size)
    return jnp.where(is_new[:, None, None], fresh_noise(noise_key, size - 1), noise)


def keys_of(noise: Array) -> Array:
    """The keys of the fast generator that `noise`, or a part of it, stands for."""
    return random.wrap_key_data(noise, impl=generator())


def sorting_order(cloud: Any, size: int) -> Array:
    """The permutation that sorts a cloud (N, ...) by the first element of its first leaf."""
    index = jnp.arange(size, dtype=jnp.int32)
    values = next((leaf.reshape(size, -1)[:, 0] for leaf in jax.tree.leaves(cloud) if leaf.size), index)
    values = jnp.where(jnp.isnan(values), jnp.inf, values)
    if size > _MAX_TO_RANK:
        return jnp.argsort(values).astype(jnp.int32)
    precedes = (values[:, None] < values) | ((values[:, None] == values) & (index[:, None] < index))
    return jnp.zeros_like(index).at[precedes.sum(0, dtype=jnp.int32)].set(index, mode="promise_in_bounds")
