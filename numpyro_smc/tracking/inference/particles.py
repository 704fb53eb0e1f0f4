"""RBMCDA as a `FeynmanKac` model: a particle is an association, with a Kalman filter for each target.

Each measurement's origin and variant are drawn from their exact conditional given the particle. Targets live
in a fixed number of slots, which the dead set free. No draw depends on the number of slots, so a run that
never fills them is the run that unlimited slots would give.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from numpyro_smc.gaussian.kalman import Factored
from numpyro_smc.particles.feynman_kac import FeynmanKac, Move
from numpyro_smc.particles.trees import take, where
from numpyro_smc.particles.weights import zero_if_invalid
from numpyro_smc.tracking.model.links import Links
from numpyro_smc.tracking.model.priors.association import Odds, ReferenceFuture, Roster
from numpyro_smc.tracking.model.steps import Prediction, Track, merged, over_variants
from numpyro_smc.tracking.model.timeline import Time
from numpyro_smc.tracking.model.tracking_model import TrackingModel

# The proposal takes a miss to be at least this likely, so that a sure detection has finite odds.
LEAST_MISS = 1e-3
# A row's origins are numbered: clutter, a birth, and then the target in each slot.
CLUTTER = 0
BIRTH = 1
FIRST_SLOT = 2


class TargetCloud(NamedTuple):
    """N particles with K slots each. The particles lie on the last axis of each leaf."""

    targets: Factored  # (d, K, N) and (d, d, K, N), each at its last measurement
    roster: Roster
    num_targets: Array  # (N,), distinct targets so far

    @classmethod
    def empty(cls, tracking: TrackingModel, num_particles: int) -> "TargetCloud":
        """A cloud with no slots."""
        zeros = jnp.zeros((0, num_particles))
        none = jnp.zeros((0, num_particles), jnp.int32)
        targets = jax.tree.map(lambda leaf: leaf[..., None] + zeros, tracking.birth)
        marks = None if tracking.rows.marks is None else none
        roster = Roster(
            label=none,
            last_seen=Time(zeros, zeros),
            existence=zeros,
            age=none,
            count=none,
            row=none,
            mark=marks,
            due=marks,
            mode=None if tracking.variation is None else none,
            chance=None if tracking.view is None else zeros,
        )
        return cls(targets, roster, jnp.zeros(num_particles, jnp.int32))

    @property
    def tracks(self) -> Track:
        """The track in each slot, (..., K, N)."""
        return Track(self.targets, self.roster.mark, self.roster.mode)

    def with_slots(self, num_slots: int) -> "TargetCloud":
        """The same cloud, with free slots added."""

        def pad(leaf: Array) -> Array:
            return jnp.pad(leaf, [(0, 0)] * (leaf.ndim - 2) + [(0, num_slots - leaf.shape[-2]), (0, 0)])

        return self._replace(targets=jax.tree.map(pad, self.targets), roster=jax.tree.map(pad, self.roster))

    def before(self, tracking: TrackingModel) -> "TargetCloud":
        """The same cloud, with `row` and `due` made to refer to the new rows of `tracking`."""
        roster = self.roster._replace(row=jnp.full_like(self.roster.row, -1), id=None)
        marks = tracking.rows.marks
        if marks is not None:
            order = jnp.argsort(marks, stable=True).astype(jnp.int32)
            first = order[jnp.minimum(jnp.searchsorted(marks[order], roster.mark), len(marks) - 1)]
            is_due = (roster.mark > 0) & (marks[first] == roster.mark)
            roster = roster._replace(due=jnp.where(is_due, first, len(marks)))
        return self._replace(roster=roster)


class Association(NamedTuple):
    """One association, in time order."""

    labels: Array  # (M,), with 0 for clutter
    deaths: Array  # (M,), at a target's last row: the first row at which it is dead, or M
    variants: Array | None = None  # (M,); None without modes and components


class RowRecord(NamedTuple):
    """What the history keeps of one row. Leaves have the particles on their last axis."""

    label: Array  # (N,), the target that the row was given to, or 0
    slot: Array  # (N,), that target's slot
    is_occupied: Array | None  # (K, N), on reaching the row; kept only where deaths are latent
    num_live: Array  # (N,), the expected number of live targets after the row
    overflowed: Array  # (N,), whether a birth found no free slot
    variant: Array | None  # (N,), that of the row; None without modes and components


_State = tuple[TargetCloud, Any]  # the cloud, and under `Scans` each slot's `prediction` for the current scan


class Associator(FeynmanKac):
    """The filter over associations, with one step for each row.

    It starts from `cloud` with `log_weights`, (N,), and is conditional on `reference` if there is one.

    :ivar log_alone: (2, V, M), the log-weight of each row as clutter and as a birth, in each variant. No
        particle affects it. Clutter takes the first variant.
    :ivar next_marked: (M,), the next row with the same mark, or M.
    :ivar last_row: by label, the last row of each of the reference's targets.
    """

    particle_axis = -1
    # A target that is less likely to exist is kept or dropped by a draw. That frees slots soon, and with many
    # copies of each particle the draw's noise averages out.
    existence_floor = 0.02

    def __init__(
        self,
        tracking: TrackingModel,
        cloud: TargetCloud,
        log_weights: Array,
        reference: Association | None = None,
    ) -> None:
        self.tracking = tracking
        self.cloud = cloud
        self.log_weights = log_weights
        self.reference = reference
        self.num_steps = tracking.timeline.size
        self.is_conditional = reference is not None
        self.may_resample = tracking.prior.may_resample
        self.opens = tracking.timeline.opens_scan()
        rows = jnp.arange(self.num_steps)
        each, repeated = tracking.by_variant(self.num_steps, rows)
        log_born = each.log_born(repeated).reshape(-1, self.num_steps)
        log_clutter = tracking.prior.log_clutter(rows) + tracking.rows.log_clutter
        log_clutter = jnp.full_like(log_born, -jnp.inf).at[0].set(log_clutter)
        self.log_alone = zero_if_invalid(jnp.stack([log_clutter, log_born]))
        if tracking.rows.marks is not None:
            following = Links.of(tracking.rows.marks).following
            self.next_marked = jnp.where(following < 0, self.num_steps, following)
        if reference is not None:
            labels = jnp.where(Links.of(reference.labels).is_last, reference.labels, 0)
            self.last_row = jnp.zeros(self.num_steps + 1, int).at[labels].set(rows)

    def start(self, key: Array, num_particles: int, slot: Array | None) -> Move:
        types = jax.eval_shape(self._prediction, jnp.int32(0), self.cloud)
        prediction = None if self.may_resample is None else jax.tree.map(jnp.zeros_like, types)
        return Move((self.cloud, prediction), self.log_weights, None)

    def finish(self, state: _State, num_particles: int) -> Move:
        cloud, _ = state
        return Move(state, jnp.zeros(num_particles), cloud)

    def _prediction(self, row: Array, cloud: TargetCloud) -> Prediction:
        """Each slot's `TrackingModel.prediction` at the time of a row."""
        elapsed = self.tracking.timeline.time.at(row).since(cloud.roster.last_seen)
        prediction = self.tracking.prediction(merged(cloud.tracks), elapsed.ravel(), row[None])
        return jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[:-1] + elapsed.shape), prediction)

    def _chances(self, row: Array, cloud: TargetCloud) -> Array | None:
        """`Roster.chance` in the scan that a row opens."""
        if self.tracking.view is None:
            return None
        elapsed = self.tracking.timeline.time.at(row).since(cloud.roster.last_seen)
        tracks, gaps, was_missed = merged((cloud.tracks, elapsed, cloud.roster.age > 1))
        return self.tracking.view.chance(tracks, gaps, row[None], was_missed).reshape(elapsed.shape)

    def _log_fits(self, row: Array, prediction: Prediction) -> Array:
        """The log-density of a row in each variant given each slot's target: (V, K, N)."""
        return self.tracking.log_fits(merged(prediction), row[None]).reshape(prediction.law.mean.shape[1:])

    def _reference_future(
        self, row: Array, cloud: TargetCloud, is_reference: Array | None
    ) -> ReferenceFuture | None:
        if self.reference is None or is_reference is None:
            return None
        last_row = self.last_row[cloud.roster.label]
        future = ReferenceFuture(is_reference, last_row > row, self.reference.deaths[last_row] <= row)
        view = self.tracking.view
        if view is None:
            return future

        def log_hidden() -> Array:
            own = take(cloud, is_reference.argmax())
            first = jnp.where((own.roster.label > 0) & (own.roster.age > 0), row + 1, self.num_steps)
            return view.to_the_end(own.tracks, own.roster.last_seen, first, True).log_unseen[:, None]

        return future._replace(log_hidden=log_hidden)

    def _arrive(
        self, key: Array, row: Array, state: _State, is_reference: Array | None
    ) -> tuple[_State, Array]:
        """Take the particles up to a row. Returns them, and a log-weight for each."""
        cloud, prediction = state
        cloud = cloud._replace(roster=cloud.roster._replace(age=cloud.roster.age + self.opens[row]))
        future = self._reference_future(row, cloud, is_reference)
        roster, log_weights = self.tracking.prior.before_row(key, row, cloud.roster, future)
        if self.may_resample is not None:
            # Within a scan only measured targets change, and they cannot be measured again.
            prediction, chances = lax.cond(
                self.opens[row],
                lambda: (self._prediction(row, cloud), self._chances(row, cloud)),
                lambda: (prediction, cloud.roster.chance),
            )
            roster = roster._replace(chance=chances)
        return (cloud._replace(roster=roster), prediction), log_weights

    def _origins(self, row: Array, state: _State) -> tuple[Array, Odds, Array]:
        """Weigh a row's origins and variants.

        Returns their log-weights (2 + K, V, N), the prior's odds, and the row's log-density (K, N) given each
        slot's target.
        """
        cloud, prediction = state
        tracking = self.tracking
        if prediction is None or tracking.functions.transition_reads_rows:
            prediction = self._prediction(row, cloud)
        log_fits = self._log_fits(row, prediction)
        odds = tracking.prior.odds(row, cloud.roster)
        targets = odds.targets + log_fits + tracking.log_agreement(cloud.roster.mark, row)
        alone = self.log_alone[..., row, None] + odds.log_scale
        found = zero_if_invalid(jnp.concatenate([alone, targets.swapaxes(0, 1)]))
        # A row without a measurement goes to clutter, at no cost.
        nothing = np.full((*found.shape[:2], 1), -np.inf)
        nothing[CLUTTER, 0] = 0.0
        return jnp.where(tracking.is_present[row], found, nothing), odds, over_variants(log_fits)

    def _assign(
        self, key: Array, row: Array, cloud: TargetCloud, option: Array, is_reference: Array | None
    ) -> tuple[TargetCloud, Array, RowRecord]:
        """Give a row to these options (N,), each an origin times V plus a variant.

        Returns the new cloud, a further log-weight, and the record.
        """
        origin, variant = jnp.divmod(option.astype(jnp.int32), self.tracking.num_variants)
        tracking = self.tracking.assuming(variant)
        prior = tracking.prior
        roster = cloud.roster
        particles = jnp.arange(len(origin))
        slots = jnp.arange(len(roster.label))
        is_occupied = roster.label > 0
        is_born = origin == BIRTH
        is_known = origin > BIRTH
        now = tracking.timeline.time.at(row)
        chosen = jnp.where(is_born, jnp.argmin(is_occupied, 0), jnp.maximum(origin - FIRST_SLOT, 0))

        state, old = jax.tree.map(lambda leaf: leaf[..., chosen, particles], (cloud.targets, roster))
        updated, _ = tracking.measured(tracking.moved(state, now.since(old.last_seen), row[None]), row[None])
        newborn, _ = tracking.newborn(row[None])
        updated = where(is_born, newborn.state, updated)
        num_targets = cloud.num_targets + is_born
        label = jnp.where(is_born, num_targets, jnp.where(is_known, old.label, 0))
        written = jnp.where(is_born | is_known, chosen, len(slots))  # clutter is written beyond the slots
        targets = jax.tree.map(
            lambda every, new: every.at[..., written, particles].set(new, mode="drop", unique_indices=True),
            cloud.targets,
            updated,
        )
        new = Roster(
            label=label,
            last_seen=now,
            existence=jnp.ones(()),
            age=jnp.int32(0),
            count=is_known * old.count + 1,
            row=jnp.int32(row),
            mode=newborn.mode,
            chance=roster.chance,
        )
        if tracking.rows.marks is not None:
            mark = tracking.rows.marks[row]
            is_kept = is_known & (mark == 0)
            new = new._replace(
                mark=jnp.where(is_kept, old.mark, mark),
                due=jnp.where(is_kept, old.due, self.next_marked[row]),
            )
        roster = where(slots[:, None] == written, new, roster)

        future = self._reference_future(row, TargetCloud(targets, roster, num_targets), is_reference)
        roster, log_weights = prior.after_row(key, row, roster, future, self.existence_floor)
        kept = is_occupied if prior.has_latent_deaths else None
        overflowed = is_born & is_occupied.all(0)
        shown = None if tracking.variation is None else variant
        record = RowRecord(label, chosen, kept, prior.num_live(roster), overflowed, shown)
        return TargetCloud(targets, roster, num_targets), log_weights, record

    def advance(self, key: Array, time: Array, state: _State, num_particles: int, slot: Array | None) -> Move:
        death_key, choice_key = random.split(key)
        particles = jnp.arange(num_particles)
        is_reference = None if slot is None else particles == slot
        state, log_weights = self._arrive(death_key, time, state, is_reference)
        cloud, prediction = state
        log_odds, odds, _ = self._origins(time, state)
        # Taking a measurement spares a target the cost of a miss, which falls due at the scan's end.
        bonus = jnp.pad(-jnp.log(jnp.maximum(odds.miss, LEAST_MISS)), [(FIRST_SLOT, 0), (0, 0)])
        option, log_total = _choose(choice_key, (log_odds + bonus[:, None]).reshape(-1, num_particles))
        num_variants = self.tracking.num_variants
        if self.reference is not None and is_reference is not None:
            wanted = self.reference.labels[time]
            known = FIRST_SLOT + jnp.argmax(cloud.roster.label == wanted, 0)
            forced = jnp.select([wanted == 0, wanted > cloud.num_targets], [CLUTTER, BIRTH], known)
            variant = 0 if self.reference.variants is None else self.reference.variants[time]
            option = jnp.where(is_reference, forced * num_variants + variant, option)
        cloud, log_rest, record = self._assign(death_key, time, cloud, option, is_reference)
        log_weights = log_weights + log_total - bonus[option // num_variants, particles] + log_rest
        return Move((cloud, prediction), log_weights, record)


def _choose(key: Array, log_odds: Array) -> tuple[Array, Array]:
    """For each column of (options, N), one option drawn by its odds, and the log of their sum."""
    log_odds = zero_if_invalid(log_odds)
    top = log_odds.max(0)
    odds = jnp.exp(log_odds - jnp.where(top > -jnp.inf, top, 0.0))
    so_far = jnp.where(odds > 0, jnp.cumsum(odds, 0), 0.0)
    total = so_far.max(0)
    return jnp.argmax(so_far > random.uniform(key, total.shape) * total, 0), top + jnp.log(total)


def deaths_along(record: RowRecord) -> Array:
    """Find `Association.deaths` from the records along one particle's line, each with a leading axis (M,)."""
    size = len(record.slot)
    if record.is_occupied is None:
        return jnp.full(size, size, jnp.int32)
    rows = jnp.arange(size, dtype=jnp.int32)
    next_free = lax.cummin(jnp.where(record.is_occupied, size, rows[:, None]), reverse=True)
    return jnp.where(rows + 1 < size, next_free[jnp.minimum(rows + 1, size - 1), record.slot], size)
