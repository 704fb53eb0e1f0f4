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
from numpyro_smc.tracking.model.association import Fate, Odds, Roster
from numpyro_smc.tracking.model.links import Links
from numpyro_smc.tracking.model.timeline import Time
from numpyro_smc.tracking.model.tracking_model import TrackingModel

LEAST_MISS = 1e-3  # a proposal takes no miss for less likely


class Cloud(NamedTuple):
    """All particles, which lie on the last axis."""

    targets: Factored  # (d, K, N) and (d, d, K, N), each at its last measurement
    roster: Roster
    num_targets: Array  # (N,), distinct targets so far

    @classmethod
    def empty(cls, tracking: TrackingModel, num_particles: int) -> "Cloud":
        """A cloud with no slots."""
        zeros = jnp.zeros((0, num_particles))
        none = jnp.zeros((0, num_particles), jnp.int32)
        targets = jax.tree.map(lambda leaf: leaf[..., None] + zeros, tracking.birth)
        marks = None if tracking.rows.marks is None else none
        roster = Roster(none, Time(zeros, zeros), zeros, none, none, none, marks, marks)
        return cls(targets, roster, jnp.zeros(num_particles, jnp.int32))

    def with_slots(self, num_slots: int) -> "Cloud":
        """The same cloud, with free slots added."""

        def pad(leaf: Array) -> Array:
            return jnp.pad(leaf, [(0, 0)] * (leaf.ndim - 2) + [(0, num_slots - leaf.shape[-2]), (0, 0)])

        return self._replace(
            targets=jax.tree.map(pad, self.targets.factored()), roster=jax.tree.map(pad, self.roster)
        )

    def before(self, tracking: TrackingModel) -> "Cloud":
        """The same cloud, as the start of a run over other rows."""
        roster = self.roster._replace(row=jnp.full_like(self.roster.row, -1))
        marks = tracking.rows.marks
        if marks is not None:
            order = jnp.argsort(marks, stable=True).astype(jnp.int32)
            first = order[jnp.minimum(jnp.searchsorted(marks[order], roster.mark), len(marks) - 1)]
            is_due = (roster.mark > 0) & (marks[first] == roster.mark)
            roster = roster._replace(due=jnp.where(is_due, first, len(marks)))
        return self._replace(roster=roster)


class Path(NamedTuple):
    """One association, in time order."""

    labels: Array
    deaths: Array  # at a target's last row: the first row at which it is dead, or M


class Record(NamedTuple):
    """What the history keeps of one row. Leaves have the particles on their last axis."""

    label: Array
    slot: Array
    is_occupied: Array | None  # (K, N), on reaching the row; kept only where deaths are latent
    num_live: Array
    overflowed: Array


_State = tuple[Cloud, Any]  # and, under Scans, each slot's `outlook` on this scan


class Associator(FeynmanKac):
    """Starts from `cloud` with `log_weights`, and is conditional on `reference` if there is one.

    A row's origins are numbered: 0 is clutter, 1 a birth, and 2 + k the target in slot k.
    """

    particle_axis = -1
    existence_floor = 0.02

    def __init__(
        self, tracking: TrackingModel, cloud: Cloud, log_weights: Array, reference: Path | None = None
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
        types = jax.eval_shape(self._outlook, jnp.int32(0), self.cloud)
        outlook = None if self.may_resample is None else jax.tree.map(jnp.zeros_like, types)
        return Move((self.cloud, outlook), self.log_weights, None)

    def finish(self, state: _State, num_particles: int) -> Move:
        return Move(state, jnp.zeros(num_particles), state[0])

    def _outlook(self, row: Array, cloud: Cloud) -> Factored:
        elapsed = self.tracking.timeline.time.at(row).since(cloud.roster.last_seen)
        outlook = self.tracking.outlook(_flat(cloud.targets), elapsed.ravel(), row[None])
        return jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[:-1] + elapsed.shape), outlook)

    def _log_fit(self, row: Array, outlook: Factored) -> Array:
        return self.tracking.log_fit(_flat(outlook), row[None]).reshape(outlook.mean.shape[1:])

    def _fate(self, row: Array, roster: Roster, is_reference: Array | None) -> Fate | None:
        if self.reference is None or is_reference is None:
            return None
        last_row = self.last_row[roster.label]
        return Fate(is_reference, last_row > row, self.reference.deaths[last_row] <= row)

    def _arrive(
        self, key: Array, row: Array, state: _State, is_reference: Array | None
    ) -> tuple[_State, Array]:
        """The particles on reaching a row, and a log-weight for each."""
        cloud, outlook = state
        roster = cloud.roster._replace(age=cloud.roster.age + self.opens[row])
        roster, log_weights = self.tracking.prior.before_row(
            key, row, roster, self._fate(row, roster, is_reference)
        )
        if self.may_resample is not None:
            # Within a scan only measured targets change, and they cannot be measured again.
            outlook = lax.cond(self.opens[row], lambda: self._outlook(row, cloud), lambda: outlook)
        return (cloud._replace(roster=roster), outlook), log_weights

    def _origins(self, row: Array, state: _State) -> tuple[Array, Odds, Array]:
        """Each origin's log-weight (2 + K, N), the prior's odds, and each slot's density of the row."""
        cloud, outlook = state
        tracking = self.tracking
        log_fit = self._log_fit(row, self._outlook(row, cloud) if outlook is None else outlook)
        odds = tracking.prior.odds(row, cloud.roster)
        targets = odds.targets + log_fit + tracking.log_agreement(cloud.roster.mark, row)
        found = zero_if_invalid(jnp.concatenate([self.log_alone[:, row, None] + odds.log_scale, targets]))
        nothing = jnp.where(jnp.arange(len(found))[:, None] == 0, 0.0, -jnp.inf)
        return jnp.where(tracking.is_present[row], found, nothing), odds, log_fit

    def _assign(
        self, key: Array, row: Array, cloud: Cloud, origin: Array, is_reference: Array | None
    ) -> tuple[Cloud, Array, Record]:
        """The particles after a row with these origins (N,), a further log-weight, and their record."""
        tracking = self.tracking
        prior = self.tracking.prior
        roster = cloud.roster
        particles = jnp.arange(len(origin))
        slots = jnp.arange(len(roster.label))
        is_occupied = roster.label > 0
        is_born = origin == 1
        is_known = origin > 1
        now = tracking.timeline.time.at(row)
        chosen = jnp.where(is_born, jnp.argmin(is_occupied, 0), jnp.maximum(origin - 2, 0))

        state, old = jax.tree.map(lambda leaf: leaf[..., chosen, particles], (cloud.targets, roster))
        updated = tracking.measured(tracking.moved(state, now.since(old.last_seen)), row[None])[0]
        updated = where(is_born, take(tracking.newborn.state, row[None]), updated)
        num_targets = cloud.num_targets + is_born
        label = jnp.where(is_born, num_targets, jnp.where(is_known, old.label, 0))
        written = jnp.where(is_born | is_known, chosen, len(slots))
        targets = jax.tree.map(
            lambda every, new: every.at[..., written, particles].set(new, mode="drop", unique_indices=True),
            cloud.targets,
            updated,
        )
        new = Roster(label, now, jnp.ones(()), jnp.int32(0), is_known * old.count + 1, jnp.int32(row))
        if tracking.rows.marks is not None:
            mark = tracking.rows.marks[row]
            is_kept = is_known & (mark == 0)
            new = new._replace(
                mark=jnp.where(is_kept, old.mark, mark),
                due=jnp.where(is_kept, old.due, self.next_marked[row]),
            )
        roster = where(slots[:, None] == written, new, roster)

        fate = self._fate(row, roster, is_reference)
        roster, log_weights = prior.after_row(key, row, roster, fate, self.existence_floor)
        kept = is_occupied if prior.has_latent_deaths else None
        record = Record(label, chosen, kept, prior.num_live(roster), is_born & is_occupied.all(0))
        return Cloud(targets, roster, num_targets), log_weights, record

    def advance(self, key: Array, time: Array, state: _State, num_particles: int, slot: Array | None) -> Move:
        death_key, choice_key = random.split(key)
        particles = jnp.arange(num_particles)
        is_reference = None if slot is None else particles == slot
        state, log_weights = self._arrive(death_key, time, state, is_reference)
        cloud = state[0]
        log_odds, odds, _ = self._origins(time, state)
        # Taking a measurement spares a target the cost of a miss, which falls due at the scan's end.
        bonus = jnp.pad(-jnp.log(jnp.maximum(odds.miss, LEAST_MISS)), [(2, 0), (0, 0)])
        origin, log_total = _choose(choice_key, log_odds + bonus)
        if self.reference is not None and is_reference is not None:
            wanted = self.reference.labels[time]
            known = 2 + jnp.argmax(cloud.roster.label == wanted, 0)
            origin = jnp.where(
                is_reference, jnp.select([wanted == 0, wanted > cloud.num_targets], [0, 1], known), origin
            )
        cloud, log_rest, record = self._assign(death_key, time, cloud, origin, is_reference)
        return Move((cloud, state[1]), log_weights + log_total - bonus[origin, particles] + log_rest, record)


def _flat(tree: Any) -> Any:
    """Slots and particles as one batch."""
    return jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:-2], -1), tree)


def _choose(key: Array, log_odds: Array) -> tuple[Array, Array]:
    """For each column of (options, N), one option drawn by its odds, and the log of their sum."""
    log_odds = zero_if_invalid(log_odds)
    top = log_odds.max(0)
    odds = jnp.exp(log_odds - jnp.where(top > -jnp.inf, top, 0.0))
    so_far = jnp.where(odds > 0, jnp.cumsum(odds, 0), 0.0)
    total = so_far.max(0)
    return jnp.argmax(so_far > random.uniform(key, total.shape) * total, 0), top + jnp.log(total)


def deaths_along(record: Any) -> Array:
    """`Path.deaths` from one particle's line of records, each with a leading axis of M rows."""
    size = len(record.slot)
    if record.is_occupied is None:
        return jnp.full(size, size, jnp.int32)
    rows = jnp.arange(size, dtype=jnp.int32)
    next_free = lax.cummin(jnp.where(record.is_occupied, size, rows[:, None]), reverse=True)
    return jnp.where(rows + 1 < size, next_free[jnp.minimum(rows + 1, size - 1), record.slot], size)
