"""What a prior on associations provides: to the filter, to MCMC moves, and to simulation."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from numpyro_smc.errors import is_concrete
from numpyro_smc.tracking.model.links import Links
from numpyro_smc.tracking.model.timeline import Time, Timeline


class Roster(NamedTuple):
    """Who occupies each of K slots in each of N particles: every leaf is (K, N)."""

    label: Array  # 0 for a free slot
    last_seen: Time
    existence: Array  # 1 at a measurement; the prior updates it afterwards, in its own way
    age: Array  # the scans that have begun since it was measured
    count: Any = None  # of its measurements. Results pickled by version 0.1 end before this field.
    row: Any = None  # of the last of them, or -1 if that was before a `resume`
    mark: Any = None  # 0 for none; None without identities
    due: Any = None  # the next row that has its mark, or M; None without identities


class Past(NamedTuple):
    """What a resumed run needs to know of the rows before it."""

    time: Time  # of the last row
    sensor: Array
    has_scanned: Array  # (S,), by sensor; one for all if no argument goes by sensor
    marks: Array  # those seen, and zeros


class Fate(NamedTuple):
    """What the reference of a conditional filter has in store for the slots of its particle."""

    is_reference: Array  # (N,)
    is_seen_again: Array  # (K, N)
    is_dead: Array  # (K, N), by this row


class Odds(NamedTuple):
    """Log prior weights of one measurement's origins, for each particle."""

    log_scale: Array  # (N,), added to `log_clutter` and `log_birth`
    targets: Array  # (K, N)
    miss: Array  # (K, N): the factor that falls due at the scan's end if a slot takes no row


class Crowding(Protocol):
    """The part of a prior that depends on how many targets are alive, around one given association."""

    def stretch(self, old: Array, new: Array) -> Array:
        """The change in log-prior when one target's life ends before row `new`, not before `old`."""

    def choice(self, row: Array, is_extra: Array | bool) -> Array:
        """The log-probability that `row` picks a given live target, which `is_extra` to those alive now."""


class Prior(Protocol):
    """A prior on associations. Its log is a sum over births, clutter, links and ends, and its crowding."""

    timeline: Timeline
    has_latent_deaths: bool  # whether a chain's state holds deaths, because they cannot be summed out
    may_resample: Any  # (M,): before which rows the filter may resample. None: all

    def log_birth(self, row: Array) -> Array: ...

    def log_clutter(self, row: Array) -> Array: ...

    def log_link(self, earlier: Array, later: Array) -> Array: ...

    def log_end(self, row: Array) -> Array: ...

    def log_rest(self, is_present: Array, links: Links, deaths: Array) -> Array:
        """All terms of the log-prior but those four."""

    def crowding(self, is_present: Array, links: Links, deaths: Array) -> Crowding: ...

    def alive_probability(self, last: Array, row: Array) -> Array:
        """That a target whose last measurement is `last` still lives at `row`, crowding aside."""

    def alive_at_end(self, is_present: Array, labels: Array, earlier: Roster | None) -> Array:
        """(M + K,): that a target lives after all rows, given their labels. It is listed by its last row, or
        if it has none, by its slot in the one particle that was resumed."""

    def lasting(self, elapsed: Array, num_steps: Array) -> Array:
        """That a target which lives at the first of some times lives at each. These lie on the first axis,
        as the time since its last measurement, and as the number of distinct times since the first."""

    def before_row(self, key: Array, row: Array, roster: Roster, fate: Fate | None) -> tuple[Roster, Array]:
        """The roster, and a further log-weight for each particle."""

    def odds(self, row: Array, roster: Roster) -> Odds: ...

    def after_row(
        self, key: Array, row: Array, roster: Roster, fate: Fate | None, floor: Any
    ) -> tuple[Roster, Array]:
        """The same. A target whose probability of existing is below `floor` may be dropped by a draw."""

    def num_live(self, roster: Roster) -> Array:
        """Each particle's expected number of live targets."""

    def simulate(self, key: Array) -> tuple[Array, Array, Array]:
        """Target numbers (M,), which rows hold a measurement, and how many measurements found no row."""


def draw_deaths(key: Array, prior: Prior) -> Array:
    """For each row, the first row at which its target is dead if it is never measured again; M for never."""
    size = prior.timeline.size
    rows = jnp.arange(size, dtype=jnp.int32)
    luck = random.uniform(key, (size,))

    def halve(round_: Array, alive_until: Array) -> Array:
        trial = jnp.minimum(alive_until + (1 << (size.bit_length() - 1 - round_)), size - 1).astype(jnp.int32)
        return jnp.where(luck < prior.alive_probability(rows, trial), trial, alive_until)

    return lax.fori_loop(0, size.bit_length(), halve, rows) + 1


def slot_uniforms(key: Array, roster: Roster) -> Array:
    """Uniform draws (K, N) that do not depend on K, so that adding slots changes no result."""
    num_slots, num_particles = roster.label.shape
    keys = jax.vmap(random.fold_in, (None, 0))(key, jnp.arange(num_slots))
    return jax.vmap(lambda key: random.uniform(key, (num_particles,)))(keys)


def check_range(
    name: str, value: Any, upper: float = 1.0, may_be_zero: bool = True, by_sensor: bool = False
) -> None:
    """Raise unless a prior's argument is a single number in its range, or if `by_sensor` a vector of such."""
    array: Any = np.asarray(value, float) if is_concrete(value) else jnp.asarray(value)
    if array.ndim > by_sensor or (
        is_concrete(value) and not np.all((array >= 0) & (array <= upper) & (may_be_zero | (array > 0)))
    ):
        interval = f"{'[' if may_be_zero else '('}0, {upper:g}]{', or one for each sensor' * by_sensor}"
        raise ValueError(f"{name} must be one number in {interval}, not {value}.")
