"""RBMCDA as a `FeynmanKac` model: a particle is an association, with a Kalman filter for each target.

Each measurement's origin is drawn from its exact conditional given the particle. Targets live in a
fixed number of slots, which the dead set free. No draw depends on the number of slots, so a run that
never fills them is the run that unlimited slots would give.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax, random

from numpyro_smc.gaussian.kalman import Factored
from numpyro_smc.particles.feynman_kac import FeynmanKac, Move
from numpyro_smc.particles.trees import take, where
from numpyro_smc.particles.weights import zero_if_invalid
from numpyro_smc.tracking.model.association import Odds, ReferenceFuture, Roster
from numpyro_smc.tracking.model.links import Links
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
        )
        return cls(targets, roster, jnp.zeros(num_particles, jnp.int32))

    def with_slots(self, num_slots: int) -> "TargetCloud":
        """The same cloud, with free slots added."""

        def pad(leaf: Array) -> Array:
            return jnp.pad(leaf, [(0, 0)] * (leaf.ndim - 2) + [(0, num_slots - leaf.shape[-2]), (0, 0)])

        return self._replace(targets=jax.tree.map(pad, self.targets), roster=jax.tree.map(pad, self.roster))

    def before(self, tracking: TrackingModel) -> "TargetCloud":
        """The same cloud, with `row` and `due` made to refer to the new rows of `tracking`."""
        roster = self.roster._replace(row=jnp.full_like(self.roster.row, -1))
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


class RowRecord(NamedTuple):
    """What the history keeps of one row. Leaves have the particles on their last axis."""

    label: Array  # (N,), the target that the row was given to, or 0
    slot: Array  # (N,), that target's slot
    is_occupied: Array | None  # (K, N), on reaching the row; kept only where deaths are latent
    num_live: Array  # (N,), the expected number of live targets after the row
    overflowed: Array  # (N,), whether a birth found no free slot


_State = tuple[TargetCloud, Any]  # the cloud, and under `Scans` each slot's `prediction` for the current scan


class Associator(FeynmanKac):
    """The filter over associations, with one step for each row.

    It starts from `cloud` with `log_weights`, (N,), and is conditional on `reference` if there is one.

    :ivar log_alone: (2, M), the log-weight of each row as clutter and as a birth, which no particle affects.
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
        log_born = tracking.prior.log_birth(rows) + tracking.log_newborn
        self.log_alone = zero_if_invalid(jnp.stack([tracking.log_clutter(rows), log_born]))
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

    def _prediction(self, row: Array, cloud: TargetCloud) -> Factored:
        """Each slot's `TrackingModel.prediction` at the time of a row."""
        elapsed = self.tracking.timeline.time.at(row).since(cloud.roster.last_seen)
        prediction = self.tracking.prediction(_flat(cloud.targets), elapsed.ravel(), row[None])
        return jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[:-1] + elapsed.shape), prediction)

    def _log_fit(self, row: Array, prediction: Factored) -> Array:
        """The log-density of a row given each slot's target: (K, N)."""
        return self.tracking.log_fit(_flat(prediction), row[None]).reshape(prediction.mean.shape[1:])

    def _reference_future(
        self, row: Array, roster: Roster, is_reference: Array | None
    ) -> ReferenceFuture | None:
        if self.reference is None or is_reference is None:
            return None
        last_row = self.last_row[roster.label]
        return ReferenceFuture(is_reference, last_row > row, self.reference.deaths[last_row] <= row)

    def _arrive(
        self, key: Array, row: Array, state: _State, is_reference: Array | None
    ) -> tuple[_State, Array]:
        """Take the particles up to a row. Returns them, and a log-weight for each."""
        cloud, prediction = state
        roster = cloud.roster._replace(age=cloud.roster.age + self.opens[row])
        future = self._reference_future(row, roster, is_reference)
        roster, log_weights = self.tracking.prior.before_row(key, row, roster, future)
        if self.may_resample is not None:
            # Within a scan only measured targets change, and they cannot be measured again.
            prediction = lax.cond(self.opens[row], lambda: self._prediction(row, cloud), lambda: prediction)
        return (cloud._replace(roster=roster), prediction), log_weights

    def _origins(self, row: Array, state: _State) -> tuple[Array, Odds, Array]:
        """Weigh a row's origins. Returns their log-weights (2 + K, N), the prior's odds, and `_log_fit`."""
        cloud, prediction = state
        tracking = self.tracking
        log_fit = self._log_fit(row, self._prediction(row, cloud) if prediction is None else prediction)
        odds = tracking.prior.odds(row, cloud.roster)
        targets = odds.targets + log_fit + tracking.log_agreement(cloud.roster.mark, row)
        found = zero_if_invalid(jnp.concatenate([self.log_alone[:, row, None] + odds.log_scale, targets]))
        # A row without a measurement goes to clutter, at no cost.
        nothing = jnp.where(jnp.arange(len(found))[:, None] == CLUTTER, 0.0, -jnp.inf)
        return jnp.where(tracking.is_present[row], found, nothing), odds, log_fit

    def _assign(
        self, key: Array, row: Array, cloud: TargetCloud, origin: Array, is_reference: Array | None
    ) -> tuple[TargetCloud, Array, RowRecord]:
        """Give a row to these origins (N,). Returns the new cloud, a further log-weight, and the record."""
        tracking = self.tracking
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
        updated, _ = tracking.measured(tracking.moved(state, now.since(old.last_seen)), row[None])
        updated = where(is_born, take(tracking.newborn.state, row[None]), updated)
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
        )
        if tracking.rows.marks is not None:
            mark = tracking.rows.marks[row]
            is_kept = is_known & (mark == 0)
            new = new._replace(
                mark=jnp.where(is_kept, old.mark, mark),
                due=jnp.where(is_kept, old.due, self.next_marked[row]),
            )
        roster = where(slots[:, None] == written, new, roster)

        future = self._reference_future(row, roster, is_reference)
        roster, log_weights = prior.after_row(key, row, roster, future, self.existence_floor)
        kept = is_occupied if prior.has_latent_deaths else None
        record = RowRecord(label, chosen, kept, prior.num_live(roster), is_born & is_occupied.all(0))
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
        origin, log_total = _choose(choice_key, log_odds + bonus)
        if self.reference is not None and is_reference is not None:
            wanted = self.reference.labels[time]
            known = FIRST_SLOT + jnp.argmax(cloud.roster.label == wanted, 0)
            forced = jnp.select([wanted == 0, wanted > cloud.num_targets], [CLUTTER, BIRTH], known)
            origin = jnp.where(is_reference, forced, origin)
        cloud, log_rest, record = self._assign(death_key, time, cloud, origin, is_reference)
        log_weights = log_weights + log_total - bonus[origin, particles] + log_rest
        return Move((cloud, prediction), log_weights, record)


def _flat(tree: Any) -> Any:
    """Merge the axes of slots and particles into one batch."""
    return jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:-2], -1), tree)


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
