"""The normalised innovations along the tracks of one association."""

import jax.numpy as jnp
from jax import Array

from numpyro_smc.compiling import compiled
from numpyro_smc.gaussian import matrices as mx
from numpyro_smc.gaussian.rules import Rule
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.tracking.model.links import Links, along_tracks
from numpyro_smc.tracking.model.reading import tracking_model_of
from numpyro_smc.tracking.model.steps import Track


@compiled("rule")
def innovations(model: StateSpace, rule: str | Rule, labels: Array, variants: Array | None) -> Array:
    """Return each row's measurement (M, p), whitened by its law given the earlier rows of its target.

    The labels and the variants (M,) are in the caller's order, as the result is. Clutter, gaps and a target's
    first row are NaN.
    """
    tracking = tracking_model_of(model, rule)
    timeline = tracking.timeline
    tracking = tracking.given(None if variants is None else timeline.sorted(variants))
    links = Links.of(timeline.sorted(labels))

    def step(track: Track, rows: Array, came_from: Array) -> tuple[Track, Array]:
        elapsed = jnp.where(came_from < 0, 1.0, timeline.gap(came_from, rows))
        law = tracking.measurement(tracking.moved(track.state, elapsed, rows), rows)
        longer, _ = tracking.extended(track, came_from, rows)
        return longer, mx.solve_lower(law.root, tracking.residual(law.mean, rows))

    is_known = links.previous >= 0
    if tracking.rows.is_measured is not None:
        is_known &= tracking.rows.is_measured
    white = jnp.where(is_known, along_tracks(links, step, tracking.blank), jnp.nan)
    return timeline.unsorted(white.T, len(labels))
