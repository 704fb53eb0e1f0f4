"""A tracking model with its data and parameter values, and the Kalman steps on it.

Rows are in time order, and batches lie on the last axis. Where a method takes `rows`, they are indices of
shape (B,) or (1,). A target moves in one step from each of its measurements to the next, so a track's
likelihood depends on no other track.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_smc.gaussian import evidence, factors, kalman
from numpyro_smc.gaussian import matrices as mx
from numpyro_smc.gaussian.evidence import Evidence
from numpyro_smc.gaussian.kalman import LOG_ROOT_TWO_PI, Factored, Gaussian, Linear
from numpyro_smc.gaussian.rules import NoisyFunction, Rule, linearize
from numpyro_smc.particles.angles import wrapped
from numpyro_smc.particles.trees import take, where
from numpyro_smc.tracking.model.association import Past, Prior
from numpyro_smc.tracking.model.births import linearisation_point
from numpyro_smc.tracking.model.links import Links, along_tracks
from numpyro_smc.tracking.model.rows import Rows
from numpyro_smc.tracking.model.timeline import Timeline


class Track(NamedTuple):
    """What targets' measurements so far say of them."""

    state: Factored
    mark: Array | None  # 0 for none yet; None without identities


class Births(NamedTuple):
    """How targets begin."""

    law: Gaussian  # a batch of one; under `from_measurement`, that of some row
    given: tuple[Gaussian, Array] | None  # under `from_measurement`, each row's state and log-density


class TrackingModel:
    """One call of `multi_target`, as inference sees it.

    :ivar newborn: the track of each row, if it is a target's first; `log_newborn` is its density then.
    :ivar needed: (M,), the mark that a track must have already to take a marked row.
    """

    def __init__(
        self,
        timeline: Timeline,
        rows: Rows,
        births: Births,
        transition: NoisyFunction,
        observation: NoisyFunction,
        prior: Prior,
        rule: str | Rule = "extended",
        is_affine: bool = False,
        past: Past | None = None,
    ) -> None:
        self.timeline = timeline
        self.rows = rows
        self.prior = prior
        self.birth = births.law.factored()
        self.transition = transition
        self.observation = observation
        self.rule = rule
        self.is_affine = is_affine
        self.is_present = rows.is_present
        self.blank = Track(self.birth, take(rows.marks, slice(1)))
        every = jnp.arange(timeline.size)
        self.needed = None
        if rows.marks is not None:
            is_known = Links.of(rows.marks).previous >= 0
            is_known |= False if past is None else jnp.isin(rows.marks, past.marks)
            self.needed = jnp.where(is_known, rows.marks, 0)
        if births.given is None:
            birth = take(self.birth, 0 * every)
            point = None if is_affine else linearisation_point(self, self.birth, every)
            state, log_density = self.measured(birth, every, point)
        else:
            state = births.given[0].factored()
            log_density = births.given[1] + rows.log_attributes
        self.newborn = Track(state, rows.marks)
        self.log_newborn = log_density + self.log_agreement(jnp.zeros((), int), every)

    def wrap(self, difference: Array, rows: Array) -> Array:
        """A difference of measurements, (p, ..., B), with its angles brought between -pi and pi."""
        if self.rows.is_angle is None:
            return difference
        is_angle = jnp.expand_dims(self.rows.is_angle[:, rows], range(1, difference.ndim - 1))
        return jnp.where(is_angle, wrapped(difference), difference)

    def motion(self, state: Factored, elapsed: Array) -> Linear:
        return linearize(self.rule, self.transition, state, elapsed)

    def moved(self, state: Factored, elapsed: Array) -> Factored:
        """The state after some time, with a wider factor."""
        return kalman.predict(state, self.motion(state, elapsed))

    def _entries(self, rows: Array, batch: int) -> Any:
        entries = take(self.rows.entries, rows)
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*leaf.shape[:-1], batch)), entries)

    def _masked(self, line: Linear, rows: Array) -> Linear:
        """An element that was not measured becomes a standard normal, which is then seen to be 0."""
        if self.rows.is_measured is None:
            return line
        kept = self.rows.is_measured[:, rows]
        noise = jnp.where(kept[:, None] & kept, line.noise, mx.identity(len(kept)))
        return Linear(jnp.where(kept, line.mean, 0.0), jnp.where(kept[:, None], line.slope, 0.0), noise)

    def _log_rest(self, rows: Array) -> Array:
        """The attributes' density, less that of those standard normals."""
        missing = 0 if self.rows.is_measured is None else (~self.rows.is_measured[:, rows]).sum(0)
        return self.rows.log_attributes[rows] + missing * LOG_ROOT_TWO_PI

    def sensor(self, state: Factored, rows: Array) -> Linear:
        wrap: Callable | None = None if self.rows.is_angle is None else lambda x: self.wrap(x, rows)
        entries = self._entries(rows, state.mean.shape[-1])
        return self._masked(linearize(self.rule, self.observation, state, entries, wrap=wrap), rows)

    def residual(self, mean: Array, rows: Array) -> Array:
        return self.wrap(self.rows.values[:, rows] - mean, rows)

    def log_fit_at(self, points: Array, rows: Array) -> Array:
        """The log-density of the measurements at known states (d, B), up to a constant."""
        mean, noise = jax.vmap(self.observation, -1, -1)(points, self._entries(rows, points.shape[-1]))
        line = self._masked(Linear(mean, mean[:, None], noise), rows)
        return kalman.log_normal(self.residual(line.mean, rows), mx.cholesky(line.noise))

    def measured(self, state: Factored, rows: Array, point: Factored | None = None) -> tuple[Factored, Array]:
        """The state given the measurement, and its log-density. The sensor is linearised under `point`."""
        sensor = self.sensor(state if point is None else point, rows)
        residual = self.residual(sensor.mean, rows)
        if point is not None:
            residual += mx.apply(sensor.slope, point.mean - state.mean)
        state, log_density = kalman.update(state, sensor, residual)
        return state.compressed(), log_density + self._log_rest(rows)

    def evidence(self, origin: Factored, rows: Array) -> Evidence:
        """For an affine model: the measurements' density as a function of the state. `origin` is zero."""
        found = evidence.of_observation(self.sensor(origin, rows), self.rows.values[:, rows])
        return found._replace(log_scale=found.log_scale + self._log_rest(rows))

    @property
    def _rows_differ(self) -> bool:
        return self.rows.is_measured is not None or self.rows.entries.covariates is not None

    def _expected(self, state: Factored, rows: Array) -> Factored:
        expected = kalman.predict(state, self.sensor(state, rows))
        return expected._replace(root=factors.triangular(expected.root))

    def outlook(self, state: Factored, elapsed: Array, rows: Array) -> Factored:
        """As much of `log_fit` as all rows of one scan share: the measurement's law, or else the state's."""
        moved = self.moved(state, elapsed)
        return moved.compressed() if self._rows_differ else self._expected(moved, rows)

    def expected(self, outlook: Factored, rows: Array) -> Factored:
        """The law of the measurement, with a triangular factor."""
        return self._expected(outlook, rows) if self._rows_differ else outlook

    def log_fit(self, outlook: Factored, rows: Array) -> Array:
        """The log-density that `measured` gives, without the new state."""
        expected = self.expected(outlook, rows)
        return kalman.log_normal(self.residual(expected.mean, rows), expected.root) + self._log_rest(rows)

    def log_agreement(self, marks: Array | None, rows: Array) -> Array:
        """0 if a track with this mark may take the row, and otherwise -inf."""
        if self.rows.marks is None or self.needed is None:
            return jnp.zeros(())
        return jnp.where((self.rows.marks[rows] == 0) | (marks == self.needed[rows]), 0.0, -jnp.inf)

    def extended(self, track: Track, earlier: Array, rows: Array) -> tuple[Track, Array]:
        """`track`, which ends at row `earlier` or is none (-1), with a row added; and the row's density."""
        elapsed = jnp.where(earlier < 0, 1.0, self.timeline.gap(earlier, rows))
        state, log_density = self.measured(self.moved(track.state, elapsed), rows)
        mark = jax.tree.map(jnp.maximum, track.mark, take(self.rows.marks, rows))
        longer = Track(state, mark), log_density + self.log_agreement(track.mark, rows)
        return where(earlier < 0, take((self.newborn, self.log_newborn), rows), longer)

    def at_scan_ends(self, values: Array) -> Array:
        """Values (M,), where each row of a scan takes that of the scan's last row, if the prior has scans."""
        return values if self.prior.may_resample is None else values[self.timeline.scan_end]

    def log_densities(self, links: Links, lanes: int = 32) -> Array:
        """(M,): each measurement's log-density, given the association and its target's earlier ones."""
        of_targets = along_tracks(
            links,
            lambda track, rows, came_from: self.extended(track, came_from, rows),
            self.blank,
            lanes=lanes,
        )
        return jnp.where(self.is_present, jnp.where(links.is_target, of_targets, self.rows.log_clutter), 0.0)

    def log_origin(self, earlier: Array, later: Array) -> Array:
        """The prior's term for row `later` following row `earlier`, or being a birth where that is -1."""
        return jnp.where(earlier < 0, self.prior.log_birth(later), self.prior.log_link(earlier, later))

    def log_clutter(self, rows: Array) -> Array:
        """The prior's term for a row being clutter, with its density."""
        return self.prior.log_clutter(rows) + self.rows.log_clutter[rows]

    def log_joint(self, links: Links, deaths: Array, lanes: int = 32) -> Array:
        """The log-density of an association and all measurements. It filters `lanes` tracks at a time."""
        prior = self.prior
        rows = jnp.arange(self.timeline.size)
        origin = self.log_origin(links.previous, rows)
        terms = jnp.where(links.is_target, origin, jnp.where(self.is_present, prior.log_clutter(rows), 0.0))
        terms += jnp.where(links.is_last, prior.log_end(rows), 0.0) + self.log_densities(links, lanes)
        return terms.sum() + prior.log_rest(self.is_present, links, deaths)
