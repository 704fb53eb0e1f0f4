"""The draw that represents all, and the numbers that tracks keep from one `resume` to the next.

A label will not serve as such a number, since each false birth in a particle shifts all its later labels. A
track is numbered by its first row instead, counted from 1 over the whole stream. Particles may differ on
which row that was, so at the end of a run they take over the numbers of the representative draw.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_smc.tracking.inference.particles import TargetCloud
from numpyro_smc.tracking.model.links import Links
from numpyro_smc.tracking.model.priors.association import Roster

_CONFIRMED = 3  # A track with fewer measurements may be a false start, and renames no longer one.


@jax.jit
def representative(labels: Array, log_weights: Array) -> Array:
    """The draw among `labels`, (S, M) in time order, with the largest expected count of right origins."""
    links = jax.vmap(Links.of)(labels)
    origins = jnp.where(links.is_target, links.previous + 2, 0)  # 0 is clutter, and 1 a birth
    weights = jnp.exp(log_weights)

    def add(loop: tuple[Array, Array], column: Array) -> tuple[tuple[Array, Array], None]:
        scores, shares = loop
        shares = shares.at[column].add(weights)
        # Only what is wrong is added up, so that rows on which all agree cost no precision.
        return (scores + (shares[column] - weights.sum()), shares.at[column].set(0.0)), None

    start = jnp.zeros_like(weights), jnp.zeros(labels.shape[1] + 2, weights.dtype)
    (scores, _), _ = lax.scan(add, start, origins.T)
    return jnp.where(weights > 0, scores, -jnp.inf).argmax()


def named(
    cloud: TargetCloud, labels: Array, earlier: TargetCloud | None, offset: Array, leader: Array
) -> Roster:
    """Return the roster at the end of a run, with its ids.

    :param labels: (N, M), in time order.
    :param earlier: each particle's ancestor in the cloud that the run resumed.
    :param offset: the number of rows before these.
    :param leader: the representative particle.
    """
    roster = cloud.roster
    num_particles, size = labels.shape
    particles = jnp.arange(num_particles)
    num_old = 0 * cloud.num_targets if earlier is None else earlier.num_targets
    first_rows = jnp.full((num_particles, size + 1), size, jnp.int32)
    first_rows = first_rows.at[particles[:, None], (labels - num_old[:, None]).clip(0)].min(
        jnp.arange(size, dtype=jnp.int32)
    )
    ids = offset.astype(jnp.int32) + 1 + first_rows[particles, (roster.label - num_old).clip(0)]
    if earlier is not None:
        # A target never leaves its slot.
        ids = jnp.where(roster.label > num_old, ids, earlier.with_slots(len(ids)).roster.id)
    return roster._replace(id=_agreed(jnp.where(roster.label > 0, ids, 0), roster, leader))


def _agreed(ids: Array, roster: Roster, leader: Array) -> Array:
    """Give each track, (K, N), the id of the leader's track that ends in the same row, by an exchange."""
    is_recent = (roster.label > 0) & (roster.row >= 0)
    (slots,) = jnp.nonzero(is_recent[:, leader], size=len(ids))

    def agree(number: Array, ids: Array) -> Array:
        place = slots[number], leader
        is_same = is_recent & (roster.row == roster.row[place])
        is_same &= (roster.count[place] >= _CONFIRMED) | (roster.count <= roster.count[place])
        given_up = jnp.where(is_same, ids, 0).max(0)
        return jnp.where(is_same, ids[place], jnp.where((ids == ids[place]) & (given_up > 0), given_up, ids))

    return lax.fori_loop(0, is_recent[:, leader].sum(), agree, ids)
