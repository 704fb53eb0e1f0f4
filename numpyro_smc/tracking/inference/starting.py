"""An association to start a chain from, where no filter gives one."""

import jax.numpy as jnp
from jax import Array, lax

from numpyro_smc.tracking.inference.particles import Association
from numpyro_smc.tracking.model.links import Links
from numpyro_smc.tracking.model.tracking_model import TrackingModel


def sparsest(tracking: TrackingModel) -> tuple[Association, Array]:
    """Return an association with no more links than it must have, and which rows (M,) it cannot explain.

    Marks make tracks. Any other row is clutter, or else a birth. A row that can be neither, such as one just
    outside the field, follows the nearest of the latest rows that are free. The moves then find a better one.
    """
    size = tracking.timeline.size
    rows = jnp.arange(size, dtype=jnp.int32)
    variants = None if tracking.variation is None else tracking.variation.likeliest(tracking.timeline.sensor)
    tracking = tracking.given(variants)
    marks = jnp.zeros(size, jnp.int32) if tracking.rows.marks is None else tracking.rows.marks
    may_be_clutter = tracking.log_clutter(rows) > -jnp.inf
    may_be_born = tracking.may_begin & (tracking.prior.log_birth(rows) > -jnp.inf)
    instant = tracking.timeline.instant
    links = Links.of(marks)._replace(is_target=tracking.is_present & ~may_be_clutter)

    def orphans_of(links: Links) -> Array:
        return links.is_first & ~may_be_born

    def adopt(loop: tuple[Array, Links]) -> tuple[Array, Links]:
        is_waiting, links = loop
        row = rows[is_waiting.argmax(keepdims=True)]
        is_free = tracking.is_present & (links.following < 0) & (may_be_born | (links.previous >= 0))
        is_free &= (
            (rows < row)
            & (tracking.prior.log_link(rows, row) > -jnp.inf)
            & ((marks == 0) | (marks[row] == 0))
        )
        is_recent = is_free & (instant == jnp.where(is_free, instant, -1).max())
        distances = jnp.square(tracking.residual(tracking.rows.values, row)).sum(0)
        head = jnp.where(is_free.any(), jnp.where(is_recent, distances, jnp.inf).argmin(), -1)
        links = links.joined(head, row[0])._replace(is_target=links.is_target | (rows == head))
        return is_waiting.at[row].set(False), links

    _, links = lax.while_loop(lambda loop: loop[0].any(), adopt, (orphans_of(links), links))
    return Association(links.labels(), jnp.full(size, size, jnp.int32), variants), orphans_of(links)
