"""A cloud spread over several devices, and resampling that never gathers it.

Each device resamples its own particles, and their offspring share the weight that the device held. Then
each device deals its offspring out among all, so that no device's weight drifts from the others'. Dealing
only changes the particles' order, and each particle's offspring have its weight on average, so the
likelihood estimate stays unbiased.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax, random
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from numpyro_smc.particles.resampling import resample
from numpyro_smc.particles.weights import normalize

_AXIS = "particles"


def particle_mesh(mesh: Mesh | None, num_particles: int) -> Mesh | None:
    """All devices of a user's mesh along one axis, after checking that they can share the particles."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(
            "mesh must be a jax.sharding.Mesh, such as jax.make_mesh((jax.device_count(),), ('n',))."
        )
    if num_particles % mesh.size or num_particles < mesh.size**2:
        raise ValueError(
            f"With {mesh.size} devices, num_particles must be a multiple of {mesh.size} and at least "
            f"{mesh.size**2}, not {num_particles}."
        )
    return Mesh(mesh.devices.ravel(), (_AXIS,))


def spread(cloud: Any, mesh: Mesh | None) -> Any:
    """The same arrays, with the first axis of each split over the mesh, if there is one."""
    if mesh is None:
        return cloud
    sharding = NamedSharding(mesh, PartitionSpec(_AXIS))
    return jax.tree.map(
        lambda leaf: lax.with_sharding_constraint(leaf, sharding) if leaf.ndim else leaf, cloud
    )


def resample_sharded(
    key: Array, log_weights: Array, cloud: Any, scheme: str, mesh: Mesh
) -> tuple[Array, Any, Array]:
    """Ancestors (N,), the cloud of their copies, and its log-weights, with the same total as before."""
    count = mesh.size
    size = len(log_weights) // mesh.size
    dealt = size // count * count

    def on_device(keys: Array, log_weights: Array, cloud: Any) -> Any:
        weights = normalize(log_weights)
        own = resample(keys[0], weights.offspring, scheme)
        shares = jnp.full_like(log_weights, weights.log_total - jnp.log(size))
        offspring = own + size * lax.axis_index(_AXIS), jax.tree.map(lambda leaf: leaf[own], cloud), shares
        return jax.tree.map(deal, offspring)

    def deal(leaf: Array) -> Array:
        # In turn, like cards, because the offspring come sorted by ancestor.
        hands = leaf[:dealt].reshape(-1, count, *leaf.shape[1:])
        received = lax.all_to_all(hands, _AXIS, 1, 1).reshape(dealt, *leaf.shape[1:])
        return jnp.concatenate([received, leaf[dealt:]])

    # Threefry, because older JAX cannot compile the faster generator inside `shard_map`.
    keys = random.split(random.wrap_key_data(random.key_data(key), impl="threefry2x32"), count)
    spec = PartitionSpec(_AXIS)
    on_each = jax.shard_map(on_device, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    return on_each(keys, log_weights, cloud)
