"""Four unbiased resampling schemes, each with its conditional form, and selection without duplicates.

Lay the particles end to end on [0, N), each as long as its expected number of offspring. A scheme
places N points on that line, and each point picks the particle under it. Positions are fixed-point
numbers, a whole part and a 32-bit fraction, so running sums are exact at any N and a particle of
weight zero has length zero.

The conditional form draws from the scheme's law given that some point lies on the reference's
parent. That point's slot is random, which keeps the form exact for schemes that depend on the
order of the particles.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

_ONE = 2.0**32  # a length of 1, in units of the fraction
_SMALLEST_SHARE = 1e-30  # of the top priority: no child's chance may underflow to 0
_FEW_PARTICLES = 64  # Among so few, comparing all pairs is quicker than a scatter and a loop.
T = TypeVar("T")


class _Position(NamedTuple):
    """Points on the line in fixed point: an int32 `whole` part, and a uint32 `fraction` of `_ONE`."""

    whole: Array
    fraction: Array

    @classmethod
    def of(cls, value: Array) -> "_Position":
        whole = jnp.floor(value)
        return cls(whole.astype(jnp.int32), ((value - whole) * _ONE).astype(jnp.uint32))

    def plus(self, other: "_Position") -> "_Position":
        fraction = self.fraction + other.fraction
        whole = self.whole + other.whole
        has_wrapped = fraction < self.fraction
        return _Position(whole + has_wrapped, fraction)

    def at(self, index: Array | int) -> "_Position":
        return _Position(self.whole[index], self.fraction[index])

    def not_after(self, other: "_Position") -> Array:
        return (self.whole < other.whole) | ((self.whole == other.whole) & (self.fraction <= other.fraction))


def _running_sum(add: Callable[[T, T], T], start: T, values: T) -> T:
    """The cumulative sums of `values` along their first axis, from `start` on."""

    def step(total: T, value: T) -> tuple[T, T]:
        total = add(total, value)
        return total, total

    def by_loop() -> T:
        _, totals = lax.scan(step, start, values)
        return totals

    # On a CPU the plain loop beats the parallel prefix sum several times over.
    return lax.platform_dependent(cpu=by_loop, default=lambda: add(start, lax.associative_scan(add, values)))


def _ends(offspring: Array, shift: Array | int = 0) -> _Position:
    """Where each particle's stretch ends, on a line moved up by the fraction `shift`."""
    return _running_sum(_Position.plus, _Position(jnp.int32(0), jnp.uint32(shift)), _Position.of(offspring))


def _spread(points_so_far: Array) -> Array:
    """Turn the number of points that lie on particles 0 to i, for each i, into sorted ancestors (N,)."""
    n = len(points_so_far)
    # Rounding can leave the line a little short; the last particle with a point takes the rest.
    points_so_far = jnp.where(points_so_far < points_so_far[-1], points_so_far, n)
    if n <= _FEW_PARTICLES:
        return (points_so_far[:, None] <= jnp.arange(n)).sum(0, dtype=jnp.int32)
    steps = jnp.zeros(n, jnp.int32).at[points_so_far].add(1, mode="drop", wrap_negative_indices=False)
    return _running_sum(jnp.add, jnp.int32(0), steps)


def independent(key: Array, offspring: Array, shape: tuple[int, ...]) -> Array:
    """Draw particles independently, in proportion to `offspring` (N,), whose sum is N."""
    whole_key, fraction_key = random.split(key)
    whole = random.randint(whole_key, shape, 0, len(offspring), jnp.int32)
    return _under(_Position(whole, random.bits(fraction_key, shape, jnp.uint32)), offspring)


def evenly_spaced(offspring: Array, count: int) -> Array:
    """Thin a cloud without randomness: return the particles under `count` regularly spaced points."""
    return _under(_Position.of((jnp.arange(count) + 0.5) * (len(offspring) / count)), offspring)


def systematic_draws(weights: np.ndarray, count: int, uniform: float) -> np.ndarray:
    """Return `count` sorted indices by systematic resampling. It is in NumPy, so no size is compiled for."""
    cumulative = np.cumsum(weights, dtype=float)
    points = (uniform + np.arange(count)) / count
    return np.searchsorted(cumulative / cumulative[-1], points, "right")


def _under(points: _Position, offspring: Array) -> Array:
    """The particle under each point, by bisection."""
    n = len(offspring)
    ends = _ends(offspring)

    def halve(round_: Array, passed: Array) -> Array:
        trial = jnp.minimum(passed + (jnp.int32(1) << (n.bit_length() - 1 - round_)).astype(jnp.int32), n)
        return jnp.where(ends.at(trial - 1).not_after(points), trial, passed)

    ancestors = lax.fori_loop(0, n.bit_length(), halve, jnp.zeros_like(points.whole))
    # Rounding can leave the line short, and a point beyond its end takes the last particle with weight.
    last_with_weight = (~ends.at(-1).not_after(ends)).sum(dtype=jnp.int32)
    return jnp.minimum(ancestors, last_with_weight)


class _Pin(NamedTuple):
    """The point that the reference needs in conditional resampling."""

    parent: Array  # the particle on which it lies
    share: Array  # how far along that particle, uniform on [0, 1)
    key: Array  # for a scheme that has to draw the point's slot


# What a scheme returns: the ancestors (N,), and the slot of the pinned point if there is one.
_Resampled = tuple[Array, Array | None]


def _one_per_stratum(offsets: Array, offspring: Array, pin: _Pin | None) -> _Resampled:
    """Place point k at k + offsets[k]. A single offset serves for all points."""
    n = len(offspring)
    ends = _ends(offspring)
    slot = None
    if pin is not None:
        start = _Position(*(jnp.where(pin.parent > 0, part, 0) for part in ends.at(pin.parent - 1)))
        point = start.plus(_Position.of(pin.share * offspring[pin.parent]))
        slot = jnp.minimum(point.whole, n - 1)
        offsets = offsets.at[slot].set(point.fraction) if offsets.ndim else point.fraction
    if offsets.ndim:
        offsets = offsets[jnp.minimum(ends.whole, n - 1)]
    return _spread(ends.whole + (offsets < ends.fraction)), slot


def _systematic(key: Array, offspring: Array, pin: _Pin | None) -> _Resampled:
    """Place the points at k + u, with one uniform number u."""
    # A split key's own bits are uniform already, which saves a hash at every step.
    offset = random.key_data(key)[0]
    if pin is None:
        return _spread(_ends(offspring, shift=~offset).whole), None
    return _one_per_stratum(offset, offspring, pin)


def _stratified(key: Array, offspring: Array, pin: _Pin | None) -> _Resampled:
    """Place the points at k + u_k, with independent uniform numbers u_k."""
    return _one_per_stratum(random.bits(key, offspring.shape, jnp.uint32), offspring, pin)


def _multinomial(key: Array, offspring: Array, pin: _Pin | None) -> _Resampled:
    """Place the points independently and uniformly on the whole line."""
    slot = None if pin is None else random.randint(pin.key, (), 0, len(offspring), jnp.int32)
    return independent(key, offspring, offspring.shape), slot


def _residual(key: Array, offspring: Array, pin: _Pin | None) -> _Resampled:
    """Copy each particle floor(offspring) times, and draw the rest in proportion to the remainders."""
    n = len(offspring)
    copies = jnp.floor(offspring).astype(jnp.int32)
    copies_so_far = _running_sum(jnp.add, jnp.int32(0), copies)
    remainder = offspring - copies
    chances = jnp.where(remainder.sum() > 0, remainder * (n / remainder.sum()), offspring)
    drawn = independent(key, chances, (n,))
    ancestors = jnp.where(jnp.arange(n) < copies_so_far[-1], _spread(copies_so_far), drawn)
    if pin is None:
        return ancestors, None
    copy = jnp.floor(pin.share * offspring[pin.parent]).astype(jnp.int32)
    slot = jnp.where(
        copy < copies[pin.parent],
        copies_so_far[pin.parent] - copies[pin.parent] + copy,
        random.randint(pin.key, (), copies_so_far[-1], n, jnp.int32),
    )
    return ancestors, jnp.minimum(slot, n - 1)


SCHEMES = {
    "systematic": _systematic,
    "stratified": _stratified,
    "residual": _residual,
    "multinomial": _multinomial,
}


def resample(key: Array, offspring: Array, scheme: str) -> Array:
    """Draw ancestors (N,), among which particle i appears `offspring[i]` times on average.

    `key` must come from `random.split`, not straight from a seed.
    """
    ancestors, _ = SCHEMES[scheme](key, offspring, None)
    return ancestors


def resample_around(key: Array, offspring: Array, scheme: str, parent: Array) -> tuple[Array, Array]:
    """Resample given that the reference descends from `parent`. Returns ancestors (N,), and its slot."""
    key, share_key, slot_key = random.split(key, 3)
    pin = _Pin(parent, random.uniform(share_key, dtype=offspring.dtype), slot_key)
    ancestors, slot = SCHEMES[scheme](key, offspring, pin)
    assert slot is not None
    return ancestors.at[slot].set(parent), slot


def select(
    key: Array, log_priorities: Array, size: int, pinned: Array | None = None
) -> tuple[Array, Array, Array | None]:
    """Keep `size` of the children, each with probability min(1, c priority), where these add up to `size`.

    Returns their indices, and the log-probability of keeping each. If too few children have any priority,
    the places left over get +inf, and so no weight. If the child `pinned` must be among them, they are drawn
    given that, and its place is returned too.

    Reference: Fearnhead and Clifford, On-Line Inference for Hidden Markov Models via Particle Filters.
    """
    shares = jnp.maximum(jnp.exp(log_priorities - log_priorities.max()), _SMALLEST_SHARE)
    shares = jnp.where(log_priorities > -jnp.inf, shares, 0.0)

    def has_grown(loop: tuple[Array, Array, Array]) -> Array:
        *_, has_more_certain = loop
        return has_more_certain

    def raise_scale(loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Solve for c as if no more children became certain. That is repeated until none do."""
        scale, earlier_count, _ = loop
        is_certain = scale * shares >= 1
        count = is_certain.sum()
        rest = jnp.where(is_certain, 0.0, shares).sum()
        scale = jnp.where(rest > 0, jnp.maximum((size - count) / rest, scale), scale)
        return scale, count, count > earlier_count

    scale, _, _ = lax.while_loop(has_grown, raise_scale, (jnp.zeros(()), jnp.array(-1), jnp.array(True)))
    chances = jnp.minimum(scale * shares, 1.0)
    place = None
    if pinned is None:
        kept = resample(key, chances, "systematic")[:size]
    else:
        kept, place = resample_around(key, chances, "systematic", pinned)
        place = jnp.minimum(place, size - 1)  # Rounding can make the line a little long.
        kept = kept[:size].at[place].set(pinned)
    is_kept = (jnp.diff(kept, prepend=-1) > 0) & (chances[kept] > 0)
    return kept, jnp.where(is_kept, jnp.log(chances[kept]), jnp.inf), place
