"""A tracking model with its data and parameter values, and the Kalman steps on it.

Rows are in time order, and batches lie on the last axis. Where a method takes `rows`, they are indices of
shape (B,) or (1,). A target moves in one step from each of its measurements to the next, so a track's
likelihood depends on no other track.
"""

from collections.abc import Callable
from typing import NamedTuple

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
from numpyro_smc.tracking.model.links import NUM_LANES, Links, along_tracks
from numpyro_smc.tracking.model.rows import Entry, MeasuredRows
from numpyro_smc.tracking.model.timeline import Timeline


class Track(NamedTuple):
    """What the measurements of a batch of targets have said of them so far."""

    state: Factored  # the filtered state at the last measurement
    mark: Array | None  # (B,), with 0 for none yet; None without identities


class Births(NamedTuple):
    """How targets begin."""

    law: Gaussian  # a batch of one; under `from_measurement`, that of some row
    given: tuple[Gaussian, Array] | None  # under `from_measurement`, each row's state and log-density


class TrackingModel:
    """One call of `multi_target` with its data and parameters, as inference sees it.

    :ivar newborn: the track of each row, if that is a target's first.
    :ivar log_newborn: (M,), the row's log-density in that case.
    :ivar blank: a batch of one track, which stands in where there is none.
    :ivar needed: (M,), the mark that a track must have already to take a marked row, or None without
        identities.
    """

    def __init__(
        self,
        timeline: Timeline,
        rows: MeasuredRows,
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
            if past is not None:
                is_known |= jnp.isin(rows.marks, past.marks)
            self.needed = jnp.where(is_known, rows.marks, 0)
        if births.given is None:
            birth = take(self.birth, 0 * every)
            point = None if is_affine else linearisation_point(self, self.birth, every)
            state, log_density = self.measured(birth, every, point)
        else:
            first_states, log_first = births.given
            state = first_states.factored()
            log_density = log_first + rows.log_attributes
        self.newborn = Track(state, rows.marks)
        self.log_newborn = log_density + self.log_agreement(jnp.zeros((), int), every)

    def wrap(self, difference: Array, rows: Array) -> Array:
        """Bring the angles in a difference of measurements, (p, ..., B), between -pi and pi."""
        if self.rows.is_angle is None:
            return difference
        is_angle = jnp.expand_dims(self.rows.is_angle[:, rows], range(1, difference.ndim - 1))
        return jnp.where(is_angle, wrapped(difference), difference)

    def motion(self, state: Factored, elapsed: Array) -> Linear:
        """The transition over the times `elapsed`, (B,), made linear under each state."""
        return linearize(self.rule, self.transition, state, elapsed)

    def moved(self, state: Factored, elapsed: Array) -> Factored:
        """The state after the times `elapsed`, (B,). Its factor is wider than the given one."""
        return kalman.predict(state, self.motion(state, elapsed))

    def _entries(self, rows: Array, batch: int) -> Entry:
        entries = take(self.rows.entries, rows)
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*leaf.shape[:-1], batch)), entries)

    def _masked(self, line: Linear, rows: Array) -> Linear:
        """Make each element that was not measured a standard normal, which is then seen to be 0."""
        if self.rows.is_measured is None:
            return line
        kept = self.rows.is_measured[:, rows]
        noise = jnp.where(kept[:, None] & kept, line.noise, mx.identity(len(kept)))
        return Linear(jnp.where(kept, line.mean, 0.0), jnp.where(kept[:, None], line.slope, 0.0), noise)

    def _log_rest(self, rows: Array) -> Array:
        """The log-density of the rows' attributes, less that of the standard normals in `_masked`."""
        missing = 0 if self.rows.is_measured is None else (~self.rows.is_measured[:, rows]).sum(0)
        return self.rows.log_attributes[rows] + missing * LOG_ROOT_TWO_PI

    def sensor(self, state: Factored, rows: Array) -> Linear:
        """The observation of each row, made linear under each state."""
        wrap: Callable | None = None if self.rows.is_angle is None else lambda x: self.wrap(x, rows)
        entries = self._entries(rows, state.mean.shape[-1])
        return self._masked(linearize(self.rule, self.observation, state, entries, wrap=wrap), rows)

    def residual(self, mean: Array, rows: Array) -> Array:
        """The rows' measurements less a predicted `mean`, (p, B), with angles wrapped."""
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
        """The measurements' density as a function of the state, for an affine model. `origin` is zero."""
        found = evidence.of_observation(self.sensor(origin, rows), self.rows.values[:, rows])
        return found._replace(log_scale=found.log_scale + self._log_rest(rows))

    @property
    def _rows_differ(self) -> bool:
        """Whether rows of one scan may have different laws for the same target."""
        return self.rows.is_measured is not None or self.rows.entries.covariates is not None

    def _expected(self, state: Factored, rows: Array) -> Factored:
        expected = kalman.predict(state, self.sensor(state, rows))
        return expected._replace(root=factors.triangular(expected.root))

    def prediction(self, state: Factored, elapsed: Array, rows: Array) -> Factored:
        """As much of `log_fit` as all rows of one scan share.

        That is the law of the measurement after the times `elapsed`, or of the state if the rows differ.
        """
        moved = self.moved(state, elapsed)
        return moved.compressed() if self._rows_differ else self._expected(moved, rows)

    def expected(self, prediction: Factored, rows: Array) -> Factored:
        """The law of the measurement, with a triangular factor, from a `prediction`."""
        return self._expected(prediction, rows) if self._rows_differ else prediction

    def log_fit(self, prediction: Factored, rows: Array) -> Array:
        """The log-density that `measured` gives, from a `prediction`, without the cost of the new state."""
        expected = self.expected(prediction, rows)
        return kalman.log_normal(self.residual(expected.mean, rows), expected.root) + self._log_rest(rows)

    def log_agreement(self, marks: Array | None, rows: Array) -> Array:
        """The log of whether a track with this mark may take the row: 0 or -inf."""
        if self.rows.marks is None or self.needed is None:
            return jnp.zeros(())
        return jnp.where((self.rows.marks[rows] == 0) | (marks == self.needed[rows]), 0.0, -jnp.inf)

    def extended(self, track: Track, earlier: Array, rows: Array) -> tuple[Track, Array]:
        """Add a row to each track, which ends at row `earlier`, or is none if that is -1.

        Returns the longer tracks, and the log-density of each row given its track.
        """
        elapsed = jnp.where(earlier < 0, 1.0, self.timeline.gap(earlier, rows))
        state, log_density = self.measured(self.moved(track.state, elapsed), rows)
        mark = jax.tree.map(jnp.maximum, track.mark, take(self.rows.marks, rows))
        longer = Track(state, mark), log_density + self.log_agreement(track.mark, rows)
        return where(earlier < 0, take((self.newborn, self.log_newborn), rows), longer)

    def at_scan_ends(self, values: Array) -> Array:
        """Give each row of a scan the value (M,) of the scan's last row, if the prior has scans."""
        return values if self.prior.may_resample is None else values[self.timeline.scan_end]

    def log_densities(self, links: Links, lanes: int = NUM_LANES) -> Array:
        """Each measurement's log-density, (M,), given the association and its target's earlier rows."""

        def step(track: Track, rows: Array, came_from: Array) -> tuple[Track, Array]:
            return self.extended(track, came_from, rows)

        of_targets = along_tracks(links, step, self.blank, lanes=lanes)
        return jnp.where(self.is_present, jnp.where(links.is_target, of_targets, self.rows.log_clutter), 0.0)

    def log_origin(self, earlier: Array, later: Array) -> Array:
        """The prior's term for row `later` following row `earlier`, or being a birth where that is -1."""
        return jnp.where(earlier < 0, self.prior.log_birth(later), self.prior.log_link(earlier, later))

    def log_clutter(self, rows: Array) -> Array:
        """The prior's term for a row being clutter, with its density."""
        return self.prior.log_clutter(rows) + self.rows.log_clutter[rows]

    def log_joint(self, links: Links, deaths: Array, lanes: int = NUM_LANES) -> Array:
        """The log-density of an association and all measurements. It filters `lanes` tracks at a time."""
        prior = self.prior
        rows = jnp.arange(self.timeline.size)
        origin = self.log_origin(links.previous, rows)
        terms = jnp.where(links.is_target, origin, jnp.where(self.is_present, prior.log_clutter(rows), 0.0))
        terms += jnp.where(links.is_last, prior.log_end(rows), 0.0) + self.log_densities(links, lanes)
        return terms.sum() + prior.log_rest(self.is_present, links, deaths)
