"""The Kalman steps by which a target takes one row after another.

Rows are in time order, and batches lie on the last axis. Where a method takes `rows`, they are indices of
shape (B,) or (1,). A target moves in one step from each of its measurements to the next, so a track's
likelihood depends on no other track.

With modes or components, the steps are those under one variant for each row, which `given` and `assuming`
set. The moves give a variant to clutter too, uniformly, so that any row can join a track.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, Self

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
from numpyro_smc.particles.weights import zero_if_invalid
from numpyro_smc.tracking.model.links import NUM_LANES, Links, along_tracks
from numpyro_smc.tracking.model.priors.association import Past, Prior
from numpyro_smc.tracking.model.priors.scans import ScansPrior
from numpyro_smc.tracking.model.priors.view import View
from numpyro_smc.tracking.model.reports.births import linearisation_point
from numpyro_smc.tracking.model.reports.rows import Entry, MeasuredRows
from numpyro_smc.tracking.model.timeline import Timeline
from numpyro_smc.tracking.model.variants import Variation


class Track(NamedTuple):
    """What the measurements of a batch of targets have said of them so far."""

    state: Factored  # the filtered state at the last measurement
    mark: Array | None  # (B,), with 0 for none yet; None without identities
    mode: Array | None = None  # (B,), at the last measurement; None without variants


class Prediction(NamedTuple):
    """What the densities of all rows of one scan share, given each of B tracks and V variants."""

    law: Factored  # (..., V, B): that of the measurement, or of the state if the rows differ
    modes: Array | None  # (n, B), the probabilities of the modes; None without variants


class Functions(NamedTuple):
    """The user's functions, each of one state."""

    transition: NoisyFunction  # of the state, the time elapsed, the later row's `Entry`, and its mode
    observation: NoisyFunction  # of the state, the row's `Entry`, and its component
    detection: Callable[..., Array] | None  # of the state, an `Entry`, and whether the last scan missed it
    transition_reads_rows: bool


class Births(NamedTuple):
    """How targets begin."""

    law: Gaussian  # a batch of one; under `from_measurement`, that of some row
    given: tuple[Gaussian, Array] | None  # under `from_measurement`, each row's state and log-density


class TrackSteps:
    """The Kalman filter of single targets, for one call of `multi_target` with its data and parameters.

    :ivar view: the prior's further terms if detection depends on the state, and otherwise None.
    :ivar may_begin: (M,), whether a row has any density as a target's first.
    :ivar variant_of: gives the variants of rows.
    :ivar num_variants: V, which is 1 without modes and components.
    :ivar blank: a batch of one track, which stands in where there is none.
    :ivar needed: (M,), the mark that a track must have already to take a marked row, or None without
        identities.
    """

    def __init__(
        self,
        timeline: Timeline,
        rows: MeasuredRows,
        births: Births,
        functions: Functions,
        prior: Prior,
        variation: Variation | None,
        rule: str | Rule = "extended",
        is_affine: bool = False,
        past: Past | None = None,
    ) -> None:
        self.timeline = timeline
        self.rows = rows
        self.prior = prior
        self.birth = births.law.factored()
        self.functions = functions
        self.variation = variation
        self.num_components = 1 if variation is None else variation.num_components
        self.num_variants = 1 if variation is None else variation.num_modes * self.num_components
        self.variant_of: Callable[[Array], Array] = jnp.zeros_like
        self.view = None
        if functions.detection is not None:
            assert isinstance(prior, ScansPrior)
            self.view = View(prior, self._chance)
        self.rule = rule
        self.is_affine = is_affine
        self.is_present = rows.is_present
        self.blank = Track(self.birth, take(rows.marks, slice(1)), self.mode_of(jnp.zeros(1, jnp.int32)))
        every = jnp.arange(timeline.size)
        self.needed = None
        if rows.marks is not None:
            is_known = Links.of(rows.marks).previous >= 0
            if past is not None:
                is_known |= jnp.isin(rows.marks, past.marks)
            self.needed = jnp.where(is_known, rows.marks, 0)
        self.may_begin = rows.log_attributes > -jnp.inf
        if births.given is None:
            # A first state depends on the row's component, so there is a block of M rows for each.
            components = jnp.repeat(jnp.arange(self.num_components), timeline.size)
            every = jnp.tile(every, self.num_components)
            each = self.assuming(components)
            point = None if is_affine else linearisation_point(each, self.birth, every)
            state, log_density = each.measured(take(self.birth, 0 * every), every, point)
        else:
            first_states, log_first = births.given
            self.may_begin &= log_first > -jnp.inf
            state = first_states.factored()
            log_density = log_first + rows.log_attributes
        self._firsts = state, log_density + self.log_agreement(jnp.zeros((), int), every)

    def given(self, variants: Array | None) -> Self:
        """This model with a variant for each row, (M,), or as it is for None."""
        return self if variants is None else self._with(lambda rows: variants[rows])

    def assuming(self, variants: Array) -> Self:
        """This model with a variant for each member of the batch, (B,), whatever its row."""
        return self._with(lambda rows: variants)

    def _with(self, variant_of: Callable[[Array], Array]) -> Self:
        changed = copy.copy(self)
        changed.variant_of = variant_of
        return changed

    def by_variant(self, batch: int, *trees: Any, step: int = 1) -> tuple[Any, ...]:
        """Repeat a batch for every `step`-th variant. Returns the model that assumes them, and the trees."""
        variants = jnp.arange(0, self.num_variants, step, dtype=jnp.int32)

        def repeated(leaf: Array) -> Array:
            return jnp.tile(leaf, len(variants)) if leaf.shape[-1] == batch and len(variants) > 1 else leaf

        return self.assuming(jnp.repeat(variants, batch)), *jax.tree.map(repeated, trees)

    def mode_of(self, rows: Array) -> Array | None:
        """The rows' modes, or None without variants."""
        return None if self.variation is None else self.variation.mode_of(self.variant_of(rows))

    def _component_of(self, rows: Array) -> Array | None:
        return None if self.variation is None else self.variant_of(rows) % self.num_components

    def newborn(self, rows: Array) -> tuple[Track, Array]:
        """The track of each row if that is a target's first, and the row's log-density in that case."""
        _, log_densities = self._firsts
        index = rows
        if len(log_densities) > self.timeline.size:
            index = rows + self.timeline.size * (self.variant_of(rows) % self.num_components)
        state, log_density = take(self._firsts, index)
        return Track(state, take(self.rows.marks, rows), self.mode_of(rows)), log_density

    def wrap(self, difference: Array, rows: Array) -> Array:
        """Bring the angles in a difference of measurements, (p, ..., B), between -pi and pi."""
        if self.rows.is_angle is None:
            return difference
        is_angle = jnp.expand_dims(self.rows.is_angle[:, rows], range(1, difference.ndim - 1))
        return jnp.where(is_angle, wrapped(difference), difference)

    def motion(self, state: Factored, elapsed: Array, rows: Array) -> Linear:
        """The transition to the rows over the times `elapsed`, (B,), made linear under each state."""
        entries = take(self.rows.entries, rows) if self.functions.transition_reads_rows else None
        arguments = _batched((entries, self.mode_of(rows)), len(elapsed))
        return linearize(self.rule, self.functions.transition, state, elapsed, *arguments)

    def moved(self, state: Factored, elapsed: Array, rows: Array) -> Factored:
        """The state at the rows, after the times `elapsed`, (B,). Its factor is wider than the given one."""
        return kalman.predict(state, self.motion(state, elapsed, rows))

    def ahead(self, track: Track, elapsed: Array, rows: Array) -> Gaussian:
        """The mean and covariance of the state after the times `elapsed`, whatever its mode is by then."""
        batch = len(elapsed)
        each, *repeated = self.by_variant(batch, track.state, elapsed, rows, step=self.num_components)
        moved = each.moved(*repeated)
        if self.variation is None:
            return Gaussian(moved.mean, moved.cov)
        means, covs = _split((moved.mean, moved.cov), batch)
        shares = self.variation.modes_after(track.mode, elapsed)
        mean = (shares * means).sum(-2)
        offsets = means - mean[:, None]
        return Gaussian(mean, (shares * (covs + offsets[:, None] * offsets)).sum(-2))

    def _chance(self, track: Track, elapsed: Array, rows: Array, was_missed: Array) -> Array:
        """The `Chance` of the `view`."""
        assert self.functions.detection is not None
        entries = _batched(take(self.rows.entries, rows), len(elapsed))
        predicted = self.ahead(track, elapsed, rows).mean
        return jax.vmap(self.functions.detection, -1)(predicted, entries, was_missed)

    def _reports(self, rows: Array, batch: int) -> tuple[Entry, Array | None]:
        """The arguments of the observation beside the state."""
        return _batched((take(self.rows.entries, rows), self._component_of(rows)), batch)

    def observed(self, points: Array, rows: Array) -> tuple[Array, Array]:
        """The means (p, B) and covariances of the rows' measurements at known states (d, B)."""
        return jax.vmap(self.functions.observation, -1, -1)(points, *self._reports(rows, points.shape[-1]))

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
        reports = self._reports(rows, state.mean.shape[-1])
        return self._masked(
            linearize(self.rule, self.functions.observation, state, *reports, wrap=wrap), rows
        )

    def residual(self, mean: Array, rows: Array) -> Array:
        """The rows' measurements less a predicted `mean`, (p, B), with angles wrapped."""
        return self.wrap(self.rows.values[:, rows] - mean, rows)

    def log_fit_at(self, points: Array, rows: Array) -> Array:
        """The log-density of the measurements at known states (d, B), up to a constant."""
        mean, noise = self.observed(points, rows)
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

    def measurement(self, state: Factored, rows: Array) -> Factored:
        """The law of the rows' measurements under each state, with a triangular factor."""
        expected = kalman.predict(state, self.sensor(state, rows))
        return expected._replace(root=factors.triangular(expected.root))

    def prediction(self, track: Track, elapsed: Array, rows: Array) -> Prediction:
        """The `Prediction` of tracks for the scans of the rows, which come after the times `elapsed`."""
        each, state, gaps, rows = self.by_variant(len(elapsed), track.state, elapsed, rows)
        moved = each.moved(state, gaps, rows)
        law = moved.compressed() if self._rows_differ else each.measurement(moved, rows)
        modes = None if self.variation is None else self.variation.modes_after(track.mode, elapsed)
        return Prediction(_split(law, len(elapsed)), modes)

    def expected(self, prediction: Prediction, rows: Array) -> Factored:
        """The law of the measurement, (..., V, B), with a triangular factor."""
        if not self._rows_differ:
            return prediction.law
        batch = prediction.law.mean.shape[-1]
        each, rows = self.by_variant(batch, rows)
        return _split(each.measurement(merged(prediction.law), rows), batch)

    def log_fits(self, prediction: Prediction, rows: Array) -> Array:
        """The log-density (V, B) of each variant together with the row, without the cost of new states."""
        batch = prediction.law.mean.shape[-1]
        expected = merged(self.expected(prediction, rows))
        each, rows, modes = self.by_variant(batch, rows, prediction.modes)
        found = kalman.log_normal(self.residual(expected.mean, rows), expected.root) + self._log_rest(rows)
        return (found + each.log_variant(modes, rows)).reshape(-1, batch)

    def log_fit(self, prediction: Prediction, rows: Array) -> Array:
        """The log-density (B,) of the row, whatever its variant."""
        return over_variants(self.log_fits(prediction, rows))

    def log_agreement(self, marks: Array | None, rows: Array) -> Array:
        """The log of whether a track with this mark may take the row: 0 or -inf."""
        if self.rows.marks is None or self.needed is None:
            return jnp.zeros(())
        return jnp.where((self.rows.marks[rows] == 0) | (marks == self.needed[rows]), 0.0, -jnp.inf)

    def extended(self, track: Track, earlier: Array, rows: Array) -> tuple[Track, Array]:
        """Add a row to each track, which ends at row `earlier`, or is none if that is -1.

        Returns the longer tracks, and the log-density of each row given its track. Under a `view`, that
        includes what the prior's term for the link depends on the track.
        """
        elapsed = jnp.where(earlier < 0, 1.0, self.timeline.gap(earlier, rows))
        state, log_density = self.measured(self.moved(track.state, elapsed, rows), rows)
        mark = jax.tree.map(jnp.maximum, track.mark, take(self.rows.marks, rows))
        log_density += self.log_agreement(track.mark, rows)
        if self.view is not None:
            log_density += self.view.log_link_ratio(track, earlier, rows)
        return where(earlier < 0, self.newborn(rows), (Track(state, mark, self.mode_of(rows)), log_density))

    def log_end_ratio(self, track: Track, last: Array) -> Array:
        """What the prior's term for ending at the rows `last` depends on the track: 0 without a `view`."""
        return jnp.zeros(last.shape) if self.view is None else self.view.log_end_ratio(track, last)

    def filtered(self, links: Links, lanes: int = NUM_LANES) -> tuple[Track, Array]:
        """What `extended` gives at each row of a target, (..., M)."""

        def step(track: Track, rows: Array, came_from: Array) -> tuple[Track, tuple[Track, Array]]:
            longer, log_density = self.extended(track, came_from, rows)
            return longer, (longer, log_density)

        return along_tracks(links, step, self.blank, lanes=lanes)

    def log_variant(self, modes: Array | None, rows: Array) -> Array:
        """The log-probability of the rows' variants, given the probabilities (n, B) of their modes."""
        if self.variation is None or modes is None:
            return jnp.zeros(())
        return self.variation.log_prob(modes, self.variant_of(rows), self.timeline.sensor[rows])


def over_variants(log_terms: Array) -> Array:
    """The log of the sum over the first axis."""
    return log_terms[0] if len(log_terms) == 1 else jax.nn.logsumexp(zero_if_invalid(log_terms), 0)


def merged(tree: Any) -> Any:
    """Merge the last two axes of each leaf into one batch."""
    return jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:-2], -1), tree)


def _split(tree: Any, batch: int) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:-1], -1, batch), tree)


def _batched(tree: Any, batch: int) -> Any:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*leaf.shape[:-1], batch)), tree)
