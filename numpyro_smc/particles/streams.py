"""Cheap random streams for particles.

Random numbers dominate a filter's cost, so the user's key seeds a Philox stream, which is several
times faster on a CPU than JAX's default. Philox is built to give independent output for any two
keys, consecutive ones included, so a key per particle costs an addition instead of a hash
(Salmon, Moraes, Dror and Shaw: Parallel Random Numbers: As Easy as 1, 2, 3).
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, random

# The first word of a key counts streams from the bottom, and `neighbour` counts in steps of this size.
_MAX_STREAMS = 2**20
_IS_SHARDED = ContextVar("is_sharded", default=False)
_Drawn = TypeVar("_Drawn")


@contextlib.contextmanager
def for_mesh(mesh: object | None) -> Iterator[None]:
    """Within this block, trace draws that can be compiled for the mesh, if there is one."""
    token = _IS_SHARDED.set(mesh is not None or _IS_SHARDED.get())
    try:
        yield
    finally:
        _IS_SHARDED.reset(token)


def generator() -> str:
    """The name of the generator to use in the current trace."""
    # Older JAX fails to compile Philox for more than one device.
    is_spread = _IS_SHARDED.get() or jax.sharding.get_abstract_mesh().manual_axes
    is_unsupported = jax.__version_info__ < (0, 12) and is_spread
    return "threefry2x32" if is_unsupported else "philox4x32"


def fast_key(rng_key: Array) -> Array:
    """Derive a key of the fast generator from a key of any kind."""
    return random.wrap_key_data(random.bits(rng_key, (2,), jnp.uint32), impl=generator())


def later_key(rng_key: Array, num_steps: Array | int) -> Array:
    """The key for a run that follows `num_steps` earlier steps, so that one key can serve a whole stream."""
    # The offset keeps clear of the keys that a user derives by `fold_in(key, t)`.
    return random.fold_in(rng_key, jnp.uint32(2**31) + jnp.uint32(num_steps))


def particle_seeds(key: Array, num_particles: int, stream: int) -> Array:
    """Key data of shape (N, 2), different for every particle and `stream`, from a `fast_key`."""
    first, second = random.key_data(key)
    # Stacked columns let XLA vectorise the draws; one broadcast sum is twice as slow.
    columns = [jnp.full(num_particles, first + stream), second + jnp.arange(num_particles, dtype=jnp.uint32)]
    return jnp.stack(columns, -1)


def seeds_by_site(key: Array, num_particles: int, names: Iterable[str]) -> dict[str, Array]:
    """The `particle_seeds`, (N, 2), of each site. The sites take the streams 0, 1, ... in order."""
    return {name: particle_seeds(key, num_particles, stream) for stream, name in enumerate(names)}


def named_seeds(key: Array, names: Sequence[str]) -> dict[str, Array]:
    """One seed, (2,), for each site of a single particle, from a key of any kind."""
    return dict(zip(names, random.bits(key, (len(names), 2), jnp.uint32), strict=True))


def neighbour(key: Array, number: Array | int) -> Array:
    """The `number`-th of a sequence of independent keys, for the price of an addition. 0 is `key` itself.

    Scalar draws from several such keys are vectorised over a cloud, which one draw of several is not.
    """
    first, second = random.key_data(key)
    data = jnp.stack([first + jnp.uint32(_MAX_STREAMS) * number, second])
    return random.wrap_key_data(data, impl=random.key_impl(key))


def draw_with(seed: Array, sample: Callable[[Array], _Drawn]) -> _Drawn:
    """Call `sample(key)` with the key that one row of `particle_seeds` stands for."""
    try:
        return sample(random.wrap_key_data(seed, impl=generator()))
    except NotImplementedError:
        # `jax.random.poisson` takes Threefry keys only.
        return sample(random.wrap_key_data(seed, impl="threefry2x32"))
