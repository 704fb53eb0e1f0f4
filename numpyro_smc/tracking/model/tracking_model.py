"""A tracking model with its data and parameter values, and the terms of its joint density."""

import copy
import math

import jax.numpy as jnp
from jax import Array

from numpyro_smc.tracking.model.links import NUM_LANES, Links, along_tracks
from numpyro_smc.tracking.model.steps import Track, TrackSteps


class TrackingModel(TrackSteps):
    """One call of `multi_target` as inference sees it: the steps, and the density of an association."""

    def at_scan_ends(self, values: Array) -> Array:
        """Give each row of a scan the value (M,) of the scan's last row, if the prior has scans."""
        return values if self.prior.may_resample is None else values[self.timeline.scan_end]

    def log_densities(self, links: Links, lanes: int = NUM_LANES) -> Array:
        """Each measurement's log-density, (M,), given the association and its target's earlier rows."""
        blind = copy.copy(self)
        blind.view = None

        def step(track: Track, rows: Array, came_from: Array) -> tuple[Track, Array]:
            return blind.extended(track, came_from, rows)

        of_targets = along_tracks(links, step, self.blank, lanes=lanes)
        return self._with_clutter(links, of_targets)

    def _with_clutter(self, links: Links, of_targets: Array) -> Array:
        return jnp.where(self.is_present, jnp.where(links.is_target, of_targets, self.rows.log_clutter), 0.0)

    def log_birth(self, rows: Array) -> Array:
        """The prior's term for the rows being births, in their variants."""
        modes = None if self.variation is None else self.variation.initial[:, None]
        return self.prior.log_birth(rows) + self.log_variant(modes, rows)

    def log_link(self, modes: Array | None, earlier: Array, later: Array) -> Array:
        """The prior's term for the rows `later`, in their variants, following `earlier`, in these `modes`."""
        if self.variation is not None:
            modes = self.variation.modes_after(modes, self.timeline.gap(earlier, later))
        return self.prior.log_link(earlier, later) + self.log_variant(modes, later)

    def log_origin(self, modes: Array | None, earlier: Array, later: Array) -> Array:
        """`log_link`, or `log_birth` where `earlier` is -1."""
        return jnp.where(earlier < 0, self.log_birth(later), self.log_link(modes, earlier, later))

    def log_born(self, rows: Array) -> Array:
        """The prior's term for a row being a birth, with its density."""
        _, log_density = self.newborn(rows)
        return self.log_birth(rows) + log_density

    def log_clutter(self, rows: Array) -> Array:
        """The prior's term for a row being clutter, with its density and the variant that it stands by."""
        return self.prior.log_clutter(rows) + self.rows.log_clutter[rows] - math.log(self.num_variants)

    def log_terms(self, links: Links, lanes: int = NUM_LANES) -> Array:
        """Each row's part (M,) of `log_joint`. Those of a target's rows depend on no other target."""
        prior = self.prior
        rows = jnp.arange(self.timeline.size)
        origin = self.log_origin(self.mode_of(links.previous), links.previous, rows)
        terms = jnp.where(links.is_target, origin, jnp.where(self.is_present, prior.log_clutter(rows), 0.0))
        if self.view is None:
            return (
                terms + jnp.where(links.is_last, prior.log_end(rows), 0.0) + self.log_densities(links, lanes)
            )
        tracks, of_targets = self.filtered(links, lanes)
        ends = prior.log_end(rows) + self.log_end_ratio(tracks, jnp.where(links.is_last, rows, -1))
        return terms + jnp.where(links.is_last, ends, 0.0) + self._with_clutter(links, of_targets)

    def log_joint(self, links: Links, deaths: Array, lanes: int = NUM_LANES) -> Array:
        """The log-density of an association, its variants and all measurements, `lanes` tracks at a time."""
        return self.log_terms(links, lanes).sum() + self.prior.log_rest(self.is_present, links, deaths)
