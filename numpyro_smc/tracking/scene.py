"""A tracking model with its data and parameter values, and the Kalman steps on it.

Rows are in time order, and batches lie on the last axis. A target moves in one step from each of its
measurements to the next, so a track's likelihood depends on no other track.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from numpyro_smc.gaussian import kalman
from numpyro_smc.gaussian.kalman import Gaussian, Linear
from numpyro_smc.gaussian.rules import NoisyFunction, Rule, linearize
from numpyro_smc.particles.trees import where
from numpyro_smc.tracking.association import Prior
from numpyro_smc.tracking.links import Links, along_tracks
from numpyro_smc.tracking.timeline import Timeline


@dataclass(frozen=True)
class Scene:
    timeline: Timeline
    measurements: Array  # (p, M), zero in rows that have none
    is_present: Array  # (M,)
    log_clutter: Array  # (M,), each measurement's density if it is clutter
    birth: Gaussian  # a batch of one
    transition: NoisyFunction
    observation: NoisyFunction
    prior: Prior
    angles: tuple[int, ...]
    rule: str | Rule = "extended"

    def wrap(self, difference: Array) -> Array:
        """A difference of measurements, (p, ...), with its angles brought into [-pi, pi)."""
        for axis in self.angles:
            difference = difference.at[axis].set((difference[axis] + jnp.pi) % (2 * jnp.pi) - jnp.pi)
        return difference

    def motion(self, state: Gaussian, elapsed: Array) -> Linear:
        return linearize(self.rule, self.transition, state, elapsed)

    def sensor(self, state: Gaussian) -> Linear:
        return linearize(self.rule, self.observation, state, wrap=self.wrap)

    def moved(self, state: Gaussian, elapsed: Array) -> Gaussian:
        """The state after some time."""
        return kalman.predict(state, self.motion(state, elapsed))

    def arrived(self, state: Gaussian, earlier: Array, later: Array) -> Gaussian:
        """The state at row `later`, of a target in `state` at row `earlier`; a newborn where that is -1."""
        elapsed = jnp.where(earlier < 0, 1.0, self.timeline.gap(earlier, later))
        return where(earlier < 0, self.birth, self.moved(state, elapsed))

    def measured(self, state: Gaussian, rows: Array) -> tuple[Gaussian, Array]:
        """The state given the measurement in `rows`, (B,) or (1,), and that measurement's log-density."""
        sensor = self.sensor(state)
        residual = self.wrap(self.measurements[:, rows] - sensor.mean)
        return kalman.update(state, sensor, residual), kalman.log_normal(
            residual, kalman.predict(state, sensor).cov
        )

    def at_scan_ends(self, values: Array) -> Array:
        """Values (M,), where each row of a scan takes that of the scan's last row, if the prior has scans."""
        if self.prior.may_resample(self.timeline) is None:
            return values
        return values[jnp.searchsorted(self.timeline.scan, self.timeline.scan, side="right") - 1]

    def log_densities(self, links: Links) -> Array:
        """(M,): each measurement's log-density, given the association and its target's earlier ones."""

        def step(state: Gaussian, rows: Array, came_from: Array) -> tuple[Gaussian, Array]:
            return self.measured(self.arrived(state, came_from, rows), rows)

        densities = jnp.where(links.is_target, along_tracks(links, step, self.birth), self.log_clutter)
        return jnp.where(self.is_present, densities, 0.0)

    def log_joint(self, links: Links, deaths: Array) -> Array:
        """The log-density of an association and all measurements."""
        prior, timeline, rows = self.prior, self.timeline, jnp.arange(self.timeline.size)
        origin = jnp.where(
            links.previous < 0, prior.log_birth(), prior.log_link(timeline, links.previous, rows)
        )
        terms = jnp.where(links.is_target, origin, jnp.where(self.is_present, prior.log_clutter(), 0.0))
        terms += jnp.where(links.is_last, prior.log_end(timeline, rows), 0.0) + self.log_densities(links)
        return terms.sum() + prior.log_rest(timeline, self.is_present, links, deaths)
