"""What a prior on associations provides: to the filter, to MCMC moves, and to simulation."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from numpyro_smc.errors import is_concrete
from numpyro_smc.tracking.links import Links
from numpyro_smc.tracking.timeline import Time, Timeline


class Roster(NamedTuple):
    """Who occupies each of K slots in each of N particles: every leaf is (K, N)."""

    label: Array  # 0 for a free slot
    last_seen: Time
    existence: Array  # 1 at a measurement; the prior updates it afterwards, in its own way
    is_fresh: Array  # measured in the current scan


class Fate(NamedTuple):
    """What the reference of a conditional filter has in store for the slots of its particle."""

    is_reference: Array  # (N,)
    is_seen_again: Array  # (K, N)
    is_dead: Array  # (K, N), by this row


class Odds(NamedTuple):
    """Log prior weights of one measurement's origins, for each particle."""

    clutter: Array
    birth: Array
    targets: Array  # (K, N)
    bonus: Array  # (K, N), added for the proposal alone


class Crowding(Protocol):
    """The part of a prior that depends on how many targets are alive, around one given association."""

    def stretch(self, old: Array, new: Array) -> Array:
        """The change in log-prior when one target's life ends before row `new`, not before `old`."""

    def choice(self, row: Array, is_extra: Array | bool) -> Array:
        """The log-probability that `row` picks a given live target, which `is_extra` to those alive now."""


class Prior(Protocol):
    """A prior on associations. Its log is a sum over births, clutter, links and ends, and its crowding."""

    @property
    def has_latent_deaths(self) -> bool:
        """Whether deaths belong to the state of a chain, because they cannot be summed out."""

    def log_birth(self) -> Array: ...

    def log_clutter(self) -> Array: ...

    def log_link(self, timeline: Timeline, earlier: Array, later: Array) -> Array: ...

    def log_end(self, timeline: Timeline, row: Array) -> Array: ...

    def log_rest(self, timeline: Timeline, is_present: Array, links: Links, deaths: Array) -> Array:
        """All terms of the log-prior but those four."""

    def crowding(self, is_present: Array, links: Links, deaths: Array) -> Crowding: ...

    def alive_probability(self, timeline: Timeline, last: Array, row: Array) -> Array:
        """That a target whose last measurement is `last` still lives at `row`, crowding aside."""

    def may_resample(self, timeline: Timeline) -> Array | None:
        """Before which rows the filter may resample. None: all."""

    def before_row(
        self, key: Array, timeline: Timeline, row: Array, roster: Roster, fate: Fate | None
    ) -> Roster: ...

    def odds(self, roster: Roster) -> Odds: ...

    def after_row(
        self, key: Array, timeline: Timeline, row: Array, roster: Roster, fate: Fate | None
    ) -> tuple[Roster, Array]:
        """The roster, and a further log-weight for each particle."""

    def num_live(self, roster: Roster) -> Array:
        """Each particle's expected number of live targets."""

    def simulate(self, key: Array, timeline: Timeline) -> tuple[Array, Array, Array]:
        """Target numbers (M,), which rows hold a measurement, and how many measurements found no row."""


def draw_deaths(key: Array, prior: Prior, timeline: Timeline) -> Array:
    """For each row, the first row at which its target is dead if it is never measured again; M for never."""
    size = timeline.size
    rows, luck = jnp.arange(size, dtype=jnp.int32), random.uniform(key, (size,))

    def halve(round_: Array, alive_until: Array) -> Array:
        trial = jnp.minimum(alive_until + (1 << (size.bit_length() - 1 - round_)), size - 1).astype(jnp.int32)
        return jnp.where(luck < prior.alive_probability(timeline, rows, trial), trial, alive_until)

    return lax.fori_loop(0, size.bit_length(), halve, rows) + 1


def slot_uniforms(key: Array, roster: Roster) -> Array:
    """Uniform draws (K, N) that do not depend on K, so that adding slots changes no result."""
    num_slots, num_particles = roster.label.shape
    return jax.vmap(lambda slot: random.uniform(random.fold_in(key, slot), (num_particles,)))(
        jnp.arange(num_slots)
    )


def check_range(name: str, value: Any, upper: float = 1.0, may_be_zero: bool = True) -> None:
    """Raise unless a prior's argument is a single number in its range."""
    if jnp.ndim(value) or (
        is_concrete(value) and not (0 <= np.asarray(value) <= upper and (may_be_zero or value))
    ):
        raise ValueError(
            f"{name} must be one number in {'[' if may_be_zero else '('}0, {upper:g}], not {value}."
        )
