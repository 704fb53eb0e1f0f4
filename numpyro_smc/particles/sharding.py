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
from numpyro_smc.particles.trees import rows_of
from numpyro_smc.particles.weights import normalize

_AXIS = "particles"


def particle_mesh(mesh: Mesh | None, num_particles: int) -> Mesh | None:
    """Lay all devices of a user's mesh along one axis, after checking that they can share the particles."""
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
    """Split the first axis of each array over the mesh, if there is one."""
    if mesh is None:
        return cloud
    sharding = NamedSharding(mesh, PartitionSpec(_AXIS))
    return jax.tree.map(
        lambda leaf: lax.with_sharding_constraint(leaf, sharding) if leaf.ndim else leaf, cloud
    )


def resample_sharded(
    key: Array, log_weights: Array, cloud: Any, scheme: str, mesh: Mesh
) -> tuple[Array, Any, Array]:
    """Resample on each device, and deal the offspring out among all.

    Returns the ancestors (N,), the cloud of their copies, and its log-weights, which have the same total as
    before.
    """
    num_devices = mesh.size
    per_device = len(log_weights) // num_devices
    num_dealt = per_device // num_devices * num_devices  # the few left over stay where they are

    def on_device(keys: Array, log_weights: Array, cloud: Any) -> tuple[Array, Any, Array]:
        weights = normalize(log_weights)
        own = resample(keys[0], weights.offspring, scheme)
        shares = jnp.full_like(log_weights, weights.log_total - jnp.log(per_device))
        ancestors = own + per_device * lax.axis_index(_AXIS)
        return jax.tree.map(deal, (ancestors, rows_of(cloud, own), shares))

    def deal(leaf: Array) -> Array:
        # They are dealt in turn, like cards, because the offspring come sorted by ancestor.
        hands = leaf[:num_dealt].reshape(-1, num_devices, *leaf.shape[1:])
        received = lax.all_to_all(hands, _AXIS, 1, 1).reshape(num_dealt, *leaf.shape[1:])
        return jnp.concatenate([received, leaf[num_dealt:]])

    # Threefry, because older JAX cannot compile the faster generator inside `shard_map`.
    keys = random.split(random.wrap_key_data(random.key_data(key), impl="threefry2x32"), num_devices)
    spec = PartitionSpec(_AXIS)
    on_each = jax.shard_map(on_device, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    return on_each(keys, log_weights, cloud)
