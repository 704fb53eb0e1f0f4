"""RBMCDA as a `FeynmanKac` model: a particle is an association, with a Kalman filter for each target.

Each measurement's origin is drawn from its exact conditional given the particle. Targets live in a
fixed number of slots, which the dead set free. No draw depends on the number of slots, so a run that
never fills them is the run that unlimited slots would give.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax, random

from numpyro_smc.filters.loop import Move
from numpyro_smc.gaussian.kalman import Gaussian, log_normal, predict
from numpyro_smc.particles.trees import take, where
from numpyro_smc.particles.weights import zero_if_invalid
from numpyro_smc.tracking.association import Fate, Roster
from numpyro_smc.tracking.links import Links
from numpyro_smc.tracking.scene import Scene
from numpyro_smc.tracking.timeline import Time


class Cloud(NamedTuple):
    """All particles, which lie on the last axis."""

    targets: Gaussian  # (d, K, N) and (d, d, K, N), each at its last measurement
    roster: Roster
    num_targets: Array  # (N,), distinct targets so far

    @classmethod
    def empty(cls, birth: Gaussian, num_particles: int) -> "Cloud":
        """A cloud with no slots."""
        zeros = jnp.zeros((0, num_particles))
        targets = jax.tree.map(lambda leaf: leaf[..., None] + zeros, birth)
        roster = Roster(zeros.astype(jnp.int32), Time(zeros, zeros), zeros, zeros > 0)
        return cls(targets, roster, jnp.zeros(num_particles, jnp.int32))

    def with_slots(self, num_slots: int) -> "Cloud":
        """The same cloud, with free slots added."""

        def pad(leaf: Array) -> Array:
            return jnp.pad(leaf, [(0, 0)] * (leaf.ndim - 2) + [(0, num_slots - leaf.shape[-2]), (0, 0)])

        return self._replace(targets=jax.tree.map(pad, self.targets), roster=jax.tree.map(pad, self.roster))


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


_State = tuple[Cloud, Any]  # and, under Scans, what each slot expects to be measured in this scan


class Associator:
    """Starts from `cloud` with `log_weights`, and is conditional on `reference` if there is one."""

    particle_axis = -1

    def __init__(self, scene: Scene, cloud: Cloud, log_weights: Array, reference: Path | None = None) -> None:
        self.scene, self.cloud, self.log_weights, self.reference = scene, cloud, log_weights, reference
        self.num_steps, self.is_conditional = scene.timeline.size, reference is not None
        self.may_resample = scene.prior.may_resample(scene.timeline)
        rows = jnp.arange(self.num_steps)
        self.log_newborn = scene.measured(take(scene.birth, 0 * rows), rows)[1]
        if reference is not None:
            labels = jnp.where(Links.of(reference.labels).is_last, reference.labels, 0)
            self.last_row = jnp.zeros(self.num_steps + 1, int).at[labels].set(rows)

    def start(self, key: Array, num_particles: int, slot: Array | None) -> Move:
        return Move(
            self._state(self.cloud, self._expected(self.cloud.targets, self.cloud.roster.existence)),
            self.log_weights,
            None,
        )

    def finish(self, state: _State, num_particles: int) -> Move:
        return Move(state, jnp.zeros(num_particles), state[0])

    def _state(self, cloud: Cloud, expected: Gaussian) -> _State:
        return cloud, None if self.may_resample is None else expected

    def _expected(self, targets: Gaussian, elapsed: Array) -> Gaussian:
        """The law of each slot's next measurement: (p, K, N) and (p, p, K, N)."""
        moved = self.scene.moved(*_flat((targets, elapsed)))
        expected = predict(moved, self.scene.sensor(moved))
        return jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[:-1] + elapsed.shape), expected)

    def log_link(self, time: Array, state: _State, num_particles: int) -> Array:
        raise TypeError("Ancestor sampling needs Markov particles, which associations are not.")

    def _fate(self, row: Array, roster: Roster, is_reference: Array | None) -> Fate | None:
        if self.reference is None or is_reference is None:
            return None
        last_row = self.last_row[roster.label]
        return Fate(is_reference, last_row > row, self.reference.deaths[last_row] <= row)

    def advance(self, key: Array, time: Array, state: _State, num_particles: int, slot: Array | None) -> Move:
        scene, prior, timeline = self.scene, self.scene.prior, self.scene.timeline
        cloud, expected = state
        death_key, choice_key = random.split(key)
        particles, slots = jnp.arange(num_particles), jnp.arange(len(cloud.roster.label))
        is_reference = None if slot is None else particles == slot
        roster = prior.before_row(
            death_key, timeline, time, cloud.roster, self._fate(time, cloud.roster, is_reference)
        )
        is_occupied = roster.label > 0

        elapsed = timeline.time.at(time).since(roster.last_seen)
        if self.may_resample is None:
            expected = self._expected(cloud.targets, elapsed)
        else:
            # Within a scan only measured targets change, and they cannot be measured again.
            expected = lax.cond(
                self.may_resample[time], lambda: self._expected(cloud.targets, elapsed), lambda: expected
            )
        residual = scene.wrap(scene.measurements[:, time, None, None] - expected.mean)
        log_fit = log_normal(*_flat((residual, expected.cov))).reshape(elapsed.shape)
        odds = prior.odds(roster)
        others = jnp.stack([odds.clutter + scene.log_clutter[time], odds.birth + self.log_newborn[time]])
        choice, log_total = _choose(
            choice_key, jnp.concatenate([others, odds.targets + odds.bonus + log_fit])
        )
        if self.reference is not None and is_reference is not None:
            wanted = self.reference.labels[time]
            known = 2 + jnp.argmax(roster.label == wanted, 0)
            choice = jnp.where(
                is_reference, jnp.select([wanted == 0, wanted > cloud.num_targets], [0, 1], known), choice
            )
        is_present = scene.is_present[time]
        is_born, is_known = is_present & (choice == 1), is_present & (choice > 1)
        chosen = jnp.where(is_born, jnp.argmin(is_occupied, 0), jnp.maximum(choice - 2, 0))

        def of_chosen(leaf: Array) -> Array:
            return leaf[..., chosen, particles]

        moved = scene.moved(jax.tree.map(of_chosen, cloud.targets), of_chosen(elapsed))
        updated = scene.measured(where(is_born, scene.birth, moved), time[None])[0]
        num_targets = cloud.num_targets + is_born
        label = jnp.where(is_born, num_targets, jnp.where(is_known, of_chosen(roster.label), 0))
        written = jnp.where(is_born | is_known, chosen, len(slots))
        targets = jax.tree.map(
            lambda every, new: every.at[..., written, particles].set(new, mode="drop", unique_indices=True),
            cloud.targets,
            updated,
        )
        is_written = slots[:, None] == written
        roster = where(
            is_written, Roster(label, timeline.time.at(time), jnp.ones(()), jnp.array(True)), roster
        )

        log_weights = jnp.where(is_present, log_total - jnp.where(is_known, of_chosen(odds.bonus), 0.0), 0.0)
        roster, log_rest = prior.after_row(
            death_key, timeline, time, roster, self._fate(time, roster, is_reference)
        )
        kept = is_occupied if prior.has_latent_deaths else None
        record = Record(label, chosen, kept, prior.num_live(roster), is_born & is_occupied.all(0))
        return Move(
            self._state(Cloud(targets, roster, num_targets), expected), log_weights + log_rest, record
        )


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
