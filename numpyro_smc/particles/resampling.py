"""Four unbiased resampling schemes, each with its conditional form.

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
from jax import Array, lax, random

_ONE = 2.0**32
T = TypeVar("T")


class _Position(NamedTuple):
    whole: Array
    fraction: Array

    @classmethod
    def of(cls, value: Array) -> "_Position":
        whole = jnp.floor(value)
        return cls(whole.astype(jnp.int32), ((value - whole) * _ONE).astype(jnp.uint32))

    def plus(self, other: "_Position") -> "_Position":
        fraction = self.fraction + other.fraction
        return _Position(self.whole + other.whole + (fraction < self.fraction), fraction)

    def at(self, index: Array | int) -> "_Position":
        return _Position(self.whole[index], self.fraction[index])

    def not_after(self, other: "_Position") -> Array:
        return (self.whole < other.whole) | ((self.whole == other.whole) & (self.fraction <= other.fraction))


def _running_sum(add: Callable[[T, T], T], start: T, values: T) -> T:
    def step(total: T, value: T) -> tuple[T, T]:
        total = add(total, value)
        return total, total

    # On a CPU the plain loop beats the parallel prefix sum several times over.
    return lax.platform_dependent(
        cpu=lambda: lax.scan(step, start, values)[1],
        default=lambda: add(start, lax.associative_scan(add, values)),
    )


def _ends(offspring: Array, shift: Array | int = 0) -> _Position:
    """Where each particle's stretch ends, on a line moved up by the fraction `shift`."""
    return _running_sum(_Position.plus, _Position(jnp.int32(0), jnp.uint32(shift)), _Position.of(offspring))


def _spread(points_so_far: Array) -> Array:
    """Sorted ancestors, from the number of points on particles 0 to i."""
    n = len(points_so_far)
    # Rounding can leave the line a little short; the last particle with a point takes the rest.
    points_so_far = jnp.where(points_so_far < points_so_far[-1], points_so_far, n)
    steps = jnp.zeros(n, jnp.int32).at[points_so_far].add(1, mode="drop", wrap_negative_indices=False)
    return _running_sum(jnp.add, jnp.int32(0), steps)


def independent(key: Array, offspring: Array, shape: tuple[int, ...]) -> Array:
    """Independent draws of a particle, in proportion to `offspring` (N,), whose sum is N."""
    whole_key, fraction_key = random.split(key)
    whole = random.randint(whole_key, shape, 0, len(offspring), jnp.int32)
    return _under(_Position(whole, random.bits(fraction_key, shape, jnp.uint32)), offspring)


def evenly_spaced(offspring: Array, count: int) -> Array:
    """A smaller, equally weighted cloud without randomness: the particles under `count` regular points."""
    return _under(_Position.of((jnp.arange(count) + 0.5) * (len(offspring) / count)), offspring)


def _under(points: _Position, offspring: Array) -> Array:
    """The particle under each point, by bisection."""
    n = len(offspring)
    ends = _ends(offspring)

    def halve(round_: Array, passed: Array) -> Array:
        trial = jnp.minimum(passed + (jnp.int32(1) << (n.bit_length() - 1 - round_)).astype(jnp.int32), n)
        return jnp.where(ends.at(trial - 1).not_after(points), trial, passed)

    ancestors = lax.fori_loop(0, n.bit_length(), halve, jnp.zeros_like(points.whole))
    return jnp.minimum(ancestors, (~ends.at(-1).not_after(ends)).sum(dtype=jnp.int32))


class _Pin(NamedTuple):
    """The point that the reference needs: on `parent`, at a uniform `share` of its length."""

    parent: Array
    share: Array
    key: Array


def _one_per_stratum(offsets: Array, offspring: Array, pin: _Pin | None) -> tuple[Array, Array | None]:
    """Point k lies at k + offsets[k]; a single offset serves for all."""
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


def _systematic(key: Array, offspring: Array, pin: _Pin | None) -> tuple[Array, Array | None]:
    # A split key's own bits are uniform already, which saves a hash at every step.
    offset = random.key_data(key)[0]
    if pin is None:
        return _spread(_ends(offspring, shift=~offset).whole), None
    return _one_per_stratum(offset, offspring, pin)


def _stratified(key: Array, offspring: Array, pin: _Pin | None) -> tuple[Array, Array | None]:
    return _one_per_stratum(random.bits(key, offspring.shape, jnp.uint32), offspring, pin)


def _multinomial(key: Array, offspring: Array, pin: _Pin | None) -> tuple[Array, Array | None]:
    slot = None if pin is None else random.randint(pin.key, (), 0, len(offspring), jnp.int32)
    return independent(key, offspring, offspring.shape), slot


def _residual(key: Array, offspring: Array, pin: _Pin | None) -> tuple[Array, Array | None]:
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
    """Ancestors (N,), in which particle i appears `offspring[i]` times on average.

    `key` must come from `random.split`, not straight from a seed.
    """
    return SCHEMES[scheme](key, offspring, None)[0]


def resample_around(key: Array, offspring: Array, scheme: str, parent: Array) -> tuple[Array, Array]:
    """Conditional resampling: ancestors (N,), and the reference's slot, whose ancestor is `parent`."""
    key, share_key, slot_key = random.split(key, 3)
    pin = _Pin(parent, random.uniform(share_key, dtype=offspring.dtype), slot_key)
    ancestors, slot = SCHEMES[scheme](key, offspring, pin)
    assert slot is not None
    return ancestors.at[slot].set(parent), slot
