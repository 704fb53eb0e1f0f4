"""Exact binomial, multinomial, Poisson and gamma draws that stay fast when a whole cloud takes them at once.

A loop over a cloud runs until its slowest particle is done, so each round must be cheap, and rounds few.
Small means are drawn by inversion, from one uniform number and many terms to a round. Large means use
Hoermann's transformed rejection, which accepts most trials at any mean. A loop that no particle needs takes
no round at all.

The decimal constants in the two `trial` functions, and the names a, b, u and v, are those of Hoermann's
algorithms BTRS and PTRS.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax, random
from jax.scipy.special import ndtri

from numpyro_smc.particles.streams import neighbour
from numpyro_smc.particles.trees import where

_LARGE_MEAN = 48.0  # below it, the probability of zero cannot underflow in float32
_TERMS_PER_ROUND = 6  # More are hardly quicker, and take longer to compile.
_NEGLIGIBLE_MASS = 1 / 64  # in roundings of 1: a walk down the tail ends at a probability this small

# A walk up the probabilities: the count so far, its probability, what is left of the uniform number, and a
# spare uniform number.
_Walk = tuple[Array, Array, Array, Array]


def binomial(key: Array, count: Array, probability: Array, complement: Array) -> Array:
    """Draw the number of successes in `count` trials. All arguments have the shape of the result.

    `complement` is 1 - `probability`, and is passed in because the caller may know it more precisely. Invalid
    arguments give 0.
    """
    is_valid = (count >= 0) & (count < jnp.inf) & (probability >= 0) & (complement >= 0)
    n = jnp.where(is_valid, count, 0).astype(probability.dtype)
    p = jnp.minimum(probability, complement)
    p = jnp.where(is_valid, p, 0.0)
    odds = p / (1 - p)
    is_large = n * p >= _LARGE_MEAN
    small = _by_inversion(key, ~is_large, n * jnp.log1p(-p), lambda k: odds * jnp.maximum(n - k, 0.0))
    mode = jnp.floor((n + 1) * p)

    def trial(u: Array, v: Array) -> tuple[Array, Array]:
        spread = jnp.sqrt(n * p * (1 - p))
        b = 1.15 + 2.53 * spread
        a = -0.0873 + 0.0248 * b + 0.01 * p
        offset, slope = _transformed(u, a, b, n * p - mode + 0.5)
        log_ratio = _log_fall(mode, offset) + _log_fall(n - mode, -offset)
        log_ratio += offset * jnp.log(odds * (n - mode + 1) / (mode + 1))
        is_inside = (offset >= -mode) & (offset <= n - mode)
        return offset, is_inside & (jnp.log(v * (2.83 + 5.1 / b) * spread / slope) <= log_ratio)

    large = mode.astype(int) + _by_rejection(key, is_large, trial, p.dtype).astype(int)
    rarer = jnp.where(is_large, large, small)
    return jnp.where(is_valid & (probability > complement), count.astype(int) - rarer, rarer)


def multinomial(key: Array, count: Array, weights: Array) -> Array:
    """Draw counts (..., K) that add up to `count` (...), in proportion to `weights` (..., K).

    Each count is a binomial draw from what the earlier ones have left.
    """
    weights = jnp.moveaxis(jnp.maximum(lax.stop_gradient(weights), 0.0), -1, 0)
    # Summed from the end, so that nothing cancels, and the last weight above 0 takes all that is left.
    tails = lax.cumsum(weights, reverse=True)

    def take(left: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        key, weight, later = inputs
        taken = binomial(key, left, weight / (weight + later), later / (weight + later))
        return left - taken, taken

    keys = random.split(key, len(weights) - 1)
    last, others = lax.scan(take, count.astype(int), (keys, weights[:-1], tails[1:]))
    return jnp.moveaxis(jnp.concatenate([others, last[None]]), 0, -1)


def poisson(key: Array, rate: Array) -> Array:
    """Draw Poisson counts with the means `rate`.

    A negative, NaN or infinite rate gives 0, and a finite one beyond the greatest integer gives that integer.
    """
    greatest = jnp.iinfo(jnp.result_type(int)).max
    rate = jnp.where((rate > 0) & (rate < jnp.inf), rate, 0.0)
    # A chain may propose such a rate, at which the trials could overflow and never be accepted.
    is_beyond = rate >= float(greatest)
    rate = jnp.where(is_beyond, 0.0, rate)
    is_large = rate >= _LARGE_MEAN
    whole = jnp.floor(rate)
    small = _by_inversion(key, ~is_large, -rate, lambda k: rate)

    def trial(u: Array, v: Array) -> tuple[Array, Array]:
        b = 0.931 + 2.53 * jnp.sqrt(rate)
        offset, slope = _transformed(u, -0.059 + 0.02483 * b, b, rate - whole + 0.43)
        k = whole + offset
        excess = offset + 1 - (rate - whole)
        log_mass = excess - k * jnp.log1p(excess / rate) - _stirling_error(k)
        level = v * (1.1239 + 1.1328 / (b - 3.4)) / slope * jnp.sqrt(2 * math.pi * (k + 1))
        return offset, (k >= 0) & (jnp.log(level) <= log_mass)

    offset = _by_rejection(key, is_large, trial, rate.dtype).astype(int)
    start = whole.astype(int)
    large = start + jnp.minimum(offset, greatest - start)
    return jnp.where(is_beyond, greatest, jnp.where(is_large, large, small))


def log_gamma(key: Array, concentration: Array) -> Array:
    """Draw the logs of gamma variables with a rate of 1. An invalid concentration gives NaN.

    Marsaglia and Tsang's method draws one whose concentration is greater by 1, and a power of a uniform
    number scales that down. On a CPU, JAX's own sampler takes a cloud's particles one by one.
    """
    is_valid = (concentration > 0) & (concentration < jnp.inf)
    centre = jnp.where(is_valid, concentration, 1.0) + 2 / 3

    def trial(u: Array, v: Array) -> tuple[Array, Array]:
        normal = ndtri(u + 0.5)
        w = normal * lax.rsqrt(9 * centre)
        log_ratio = normal**2 / 6 + centre * (3 * (jnp.log1p(w) - w) - w**3)
        return 3 * jnp.log1p(w), (w > -1) & (jnp.log(v) < log_ratio)

    log_cube = _by_rejection(key, is_valid, trial, centre.dtype)
    uniform, _ = _uniforms(key, 0, centre)
    return jnp.where(is_valid, jnp.log(centre) + log_cube + jnp.log1p(-uniform) / concentration, jnp.nan)


def _by_inversion(key: Array, is_wanted: Array, log_first: Array, growth: Callable[[Array], Array]) -> Array:
    """Draw counts by walking up their probabilities p_k, until the sum passes a uniform number.

    p_0 is exp(`log_first`), and p_{k+1} = p_k growth(k) / (k + 1). The result is 0 unless `is_wanted`.
    """
    # Rounding must not lift their sum above 1, which would cut off the tail. So they are made a little
    # small, and a walk that passes them all starts again with a spare number.
    eps = jnp.finfo(log_first.dtype).eps
    first = jnp.exp(log_first * (1 + 2 * eps) - 2 * eps)
    rest, spare = _uniforms(key, 0, first)

    def is_walking(search: _Walk) -> Array:
        _, mass, rest, _ = search
        return (rest >= mass).any()

    def walk(search: _Walk) -> _Walk:
        start, mass, rest, spare = search
        k = start
        for term in range(_TERMS_PER_ROUND):
            k = k + (rest >= mass)
            rest = rest - mass
            mass *= growth(start + term) / (start + (term + 1))
        has_passed = (rest >= mass) & (mass < eps * _NEGLIGIBLE_MASS) & (growth(k) < k)
        return where(has_passed, (0.0, first, spare, 0.5), (k, mass, rest, spare))

    start = jnp.zeros_like(first), first, jnp.where(is_wanted, rest, -1.0), spare
    count, *_ = lax.while_loop(is_walking, walk, start)
    return count.astype(int)


def _by_rejection(
    key: Array, is_wanted: Array, trial: Callable[[Array, Array], tuple[Array, Array]], dtype: jnp.dtype
) -> Array:
    """Repeat `trial(u, v)`, which gives a value and whether it is accepted, until each draw has one.

    u is uniform around 0, and v on (0, 1]. The result is 0 unless `is_wanted`.
    """

    def is_pending(search: tuple[Array, Array]) -> Array:
        _, found = search
        return jnp.isnan(found).any()

    def attempt(search: tuple[Array, Array]) -> tuple[Array, Array]:
        round_, found = search
        u, v = _uniforms(key, round_, found)
        offset, is_accepted = trial(u - 0.5, 1 - v)
        return round_ + 1, jnp.where(jnp.isnan(found) & is_accepted, offset, found)

    # NaN marks a draw that is still wanted. A second array for that would have the trial computed twice.
    start = jnp.uint32(1), jnp.where(is_wanted, jnp.nan, 0.0).astype(dtype)
    _, found = lax.while_loop(is_pending, attempt, start)
    return found


def _uniforms(key: Array, round_: Array | int, like: Array) -> tuple[Array, Array]:
    """Two arrays of uniform numbers, from the `round_`-th of a sequence of keys."""
    u, v = (random.uniform(neighbour(key, 2 * round_ + i), like.shape, like.dtype) for i in range(2))
    return u, v


def _transformed(u: Array, a: Array, b: Array, shift: Array) -> tuple[Array, Array]:
    """The trial floor((2a / (1/2 - |u|) + b) u + shift), and the slope of that transformation in u.

    The trial is an offset from the mode, because float32 would blur a large count.
    """
    edge = 0.5 - jnp.abs(u)
    return jnp.floor((2 * a / edge + b) * u + shift), a / edge**2 + b


def _log_fall(m: Array, d: Array) -> Array:
    """log(m! / (m + d)!) + d log(m + 1), without the cancellation of two large logarithms."""
    return d - (m + d + 0.5) * jnp.log1p(d / (m + 1)) + _stirling_error(m) - _stirling_error(m + d)


def _stirling_error(k: Array) -> Array:
    """log k! less Stirling's formula in k + 1. Its own error is below 1e-12 from k = 9 on."""
    inverse = 1 / (k + 1)
    square = inverse * inverse
    return (1 / 12 - (1 / 360 - (1 / 1260 - square / 1680) * square) * square) * inverse
