"""What a prior on associations provides: to the filter, to MCMC moves, and to simulation.

An association says for each of M rows, in time order, whether it is clutter, or which target it measures. The
filter keeps the live targets of each of N particles in K slots.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jax.typing import ArrayLike

from numpyro_smc.errors import is_concrete
from numpyro_smc.tracking.model.links import Links
from numpyro_smc.tracking.model.timeline import Time, Timeline


class Roster(NamedTuple):
    """Which target occupies each of K slots in each of N particles. Every leaf is (K, N)."""

    label: Array  # the target's number, or 0 for a free slot
    last_seen: Time  # the time of its last measurement
    existence: Array  # 1 at a measurement; the prior updates it afterwards, in its own way
    age: Array  # the scans that have begun since it was measured
    count: Any  # the number of its measurements
    row: Array  # the row of the last of them, or -1 if that was before a `resume`
    mark: Any = None  # its identity, or 0 if it has none yet; None without identities
    due: Any = None  # the next row that has its mark, or M; None without identities
    mode: Any = None  # its mode at the last measurement; None without variants
    chance: Any = None  # that the current scan detects it, if that depends on its state; otherwise None
    id: Any = None  # the number that its track keeps across a `resume`; None during a run


class Past(NamedTuple):
    """What a resumed run needs to know of the rows before it."""

    time: Time  # the time of the last row
    sensor: Array  # the sensor of the last row
    has_scanned: Array  # (S,), whether each sensor has made a scan; (1,) if no argument goes by sensor
    marks: Array  # the marks that have been seen, padded with zeros


class ReferenceFuture(NamedTuple):
    """What becomes of the targets in each slot, in the reference path of a conditional filter."""

    is_reference: Array  # (N,), whether a particle follows the reference; the other fields hold only for it
    is_seen_again: Array  # (K, N), whether the target has a later measurement
    is_dead: Array  # (K, N), whether it has died by this row
    # Under a `View`, this computes the log-probability (K, 1) that no later scan sees a live target.
    log_hidden: Callable[[], Array] | None = None


class Odds(NamedTuple):
    """Log prior weights of one measurement's origins, for each particle."""

    log_scale: Array  # (N,), added to `log_clutter` and `log_birth`
    targets: Array  # (K, N), the weight of the row being of each slot's target
    miss: Array  # (K, N): the factor that falls due at the scan's end if a slot takes no row


class Crowding(Protocol):
    """The part of a prior that depends on how many targets are alive, around one given association."""

    def stretch(self, old: Array, new: Array) -> Array:
        """The change in log-prior when one target's life ends before row `new`, not before `old`."""

    def choice(self, row: Array, is_extra: Array | bool) -> Array:
        """The log-probability that `row` picks a given live target, which `is_extra` to those alive now."""


class Prior(Protocol):
    """A prior on associations. Its logarithm is

        sum of log_birth(first rows) + sum of log_clutter(clutter rows)
        + sum of log_link(consecutive rows of a target) + sum of log_end(last rows) + log_rest.

    Rows are indices into the `timeline`, in arrays of any shape. `is_present`, (M,), says which rows hold a
    measurement. `deaths`, (M,), gives at a target's last row the first row at which it is dead, or M.
    """

    timeline: Timeline
    has_latent_deaths: bool  # whether a chain's state holds deaths, because they cannot be summed out
    may_resample: Array | None  # (M,), before which rows the filter may resample. None allows it before all.

    def log_birth(self, row: Array) -> Array:
        """The term for a row that is a target's first."""

    def log_clutter(self, row: Array) -> Array:
        """The term for a row that is clutter."""

    def log_link(self, earlier: Array, later: Array) -> Array:
        """The term for two rows that are consecutive measurements of one target."""

    def log_end(self, row: Array) -> Array:
        """The term for a row that is a target's last."""

    def log_rest(self, is_present: Array, links: Links, deaths: Array) -> Array:
        """The sum of all terms of the log-prior but those four."""

    def crowding(self, is_present: Array, links: Links, deaths: Array) -> Crowding:
        """How `log_rest` changes when this association is changed a little."""

    def alive_probability(self, last: Array, row: Array) -> Array:
        """The probability that a target last measured at row `last` lives at `row`, crowding aside."""

    def alive_at_end(self, is_present: Array, labels: Array, earlier: Roster | None) -> Array:
        """The probability that each target lives after all rows, given their `labels`: (M + K,).

        A target is listed by its last row, or if it has none, by its slot in `earlier`, which is the one
        particle that was resumed.
        """

    def lasting(self, elapsed: Array, num_steps: Array) -> Array:
        """The probability that a target which lives at the first of some times lives at each of them.

        The times lie on the first axis, both as the time `elapsed` since the target's last measurement, and
        as the number of distinct times since the first.
        """

    def before_row(
        self, key: Array, row: Array, roster: Roster, future: ReferenceFuture | None
    ) -> tuple[Roster, Array]:
        """Take the slots up to a row. Returns them, and a further log-weight for each particle."""

    def odds(self, row: Array, roster: Roster) -> Odds:
        """The prior weights of a row's possible origins, given each particle's slots."""

    def after_row(
        self, key: Array, row: Array, roster: Roster, future: ReferenceFuture | None, floor: ArrayLike
    ) -> tuple[Roster, Array]:
        """Take the slots past a row. Returns them, and a further log-weight for each particle.

        A target whose probability of existing is below `floor` may be dropped by a draw.
        """

    def num_live(self, roster: Roster) -> Array:
        """Each particle's expected number of live targets, (N,)."""

    def simulate(self, key: Array) -> tuple[Array, Array, Array]:
        """Draw an association.

        Returns each row's target, (M,), with 0 for none; which rows hold a measurement, (M,); and how many
        measurements found no row.
        """


def draw_deaths(key: Array, prior: Prior) -> Array:
    """Draw for each row the first row at which its target is dead, if it is never measured again.

    The result is (M,), with M for a target that outlives the data. It is found by bisection.
    """
    size = prior.timeline.size
    rows = jnp.arange(size, dtype=jnp.int32)
    uniform = random.uniform(key, (size,))

    def halve(round_: Array, alive_until: Array) -> Array:
        trial = jnp.minimum(alive_until + (1 << (size.bit_length() - 1 - round_)), size - 1).astype(jnp.int32)
        return jnp.where(uniform < prior.alive_probability(rows, trial), trial, alive_until)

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
    is_valid = array.ndim <= (1 if by_sensor else 0)
    if is_concrete(value):
        is_valid &= np.all((array >= 0 if may_be_zero else array > 0) & (array <= upper))
    if not is_valid:
        interval = f"[0, {upper:g}]" if may_be_zero else f"(0, {upper:g}]"
        other = ", or one for each sensor" if by_sensor else ""
        raise ValueError(f"{name} must be one number in {interval}{other}, not {value}.")
