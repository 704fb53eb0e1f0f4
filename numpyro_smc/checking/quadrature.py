"""The two tails of a distribution of one number, in logs, as integrals or sums of its density.

A library's distribution functions give one tail, round the other to 0 beyond five standard deviations, and
in 32 bits lose all digits at large counts. Here the smaller tail is integrated outwards from the value, and
the larger is its complement. Every function works element by element.

Reference: Takahasi and Mori, Double Exponential Formulas for Numerical Integration.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp
from jax.typing import ArrayLike

from numpyro_smc.model.distributions import densities
from numpyro_smc.particles.weights import zero_if_invalid

LogDensity = Callable[[Array], Array]  # It takes points with one more leading axis than its value has.

# For a log-concave density, distances exp(t - exp(-t)) in units of its own length of decay.
_CONCAVE_STEP = 0.3
_CONCAVE_GRID = np.arange(-2.4, 5.0, _CONCAVE_STEP)
# For any other, distances exp(2 sinh t) in units of that one of the probes at which most mass lies.
_WIDE_STEP = 0.11
_WIDE_GRID = np.arange(-2.6, 2.6, _WIDE_STEP)
_PROBES = 10.0 ** np.arange(-10, 13)
_MASS_TOLERANCE = 0.03  # Two tails may miss a total of 1 by this much, as at a kink in the density.
FAR_TAIL = 0.01  # Beyond this, the grid may pass over the peak, and a tail is no longer a safe complement.
_MAX_LOGIT = 80.0  # Its exponential is finite in 32 bits.
_BLOCK = 16  # So many counts on each side are added in one round.
_MAX_ROUNDS = 2**13
_NEGLIGIBLE = 1e-6  # A sum ends with a block that adds this share of it.


class Sides(NamedTuple):
    """The log-probabilities of less than a value, and of more."""

    below: Array
    above: Array

    def swapped(self, where: ArrayLike = True) -> "Sides":
        """Return the tails with their sides exchanged, as a decreasing map leaves them."""
        return Sides(jnp.where(where, self.above, self.below), jnp.where(where, self.below, self.above))


def log_complement(log_probability: Array) -> Array:
    """Return log(1 - p), and -inf if rounding has taken p beyond 1."""
    return jax.nn.log1mexp(jnp.maximum(-log_probability, 0.0))


def _leading(nodes: np.ndarray, like: Array) -> Array:
    """Return the nodes along a new axis, before all those of `like`."""
    return jnp.asarray(nodes, float).reshape(-1, *(1,) * like.ndim)


def _log_concave(log_density: Array, slope: Array, curvature: Array, log_ratio: LogDensity) -> Sides:
    """Integrate a log-concave density from a point, in the direction in which it falls.

    :param log_density: at that point, where its derivative is `slope` and its second one is -`curvature`.
    :param log_ratio: how much higher it is at some offsets from the point.
    """
    length = 1 / (jnp.abs(slope) + jnp.sqrt(curvature))
    distances = np.exp(_CONCAVE_GRID - np.exp(-_CONCAVE_GRID))
    widths = _CONCAVE_STEP * distances * (1 + np.exp(-_CONCAVE_GRID))
    unit = jnp.where(slope > 0, -length, length)

    def add(area: Array, point: Array) -> tuple[Array, None]:
        distance, width = point
        return area + width * jnp.exp(jnp.minimum(log_ratio(unit * distance), 0.0)), None

    # In a loop over the points, XLA vectorises over the particles.
    area, _ = lax.scan(add, jnp.zeros_like(unit), jnp.asarray(np.c_[distances, widths], unit.dtype))
    outer = log_density + jnp.log(length * area)
    return Sides(outer, log_complement(outer)).swapped(slope <= 0)


def gamma_tails(shape: Array, value: Array) -> Sides:
    """Return the tails of Gamma(shape, 1) at a value, by way of its logarithm."""
    value = jnp.clip(value, np.exp(-_MAX_LOGIT), np.exp(_MAX_LOGIT / 2))
    shape, value = jnp.broadcast_arrays(shape, value)

    def log_ratio(offsets: Array) -> Array:
        return shape * offsets - value * jnp.expm1(offsets)

    return _log_concave(densities.of_log_gamma(shape, value), shape - value, value, log_ratio)


def beta_tails(first: Array, second: Array, logit: Array) -> Sides:
    """Return the tails of Beta(first, second) at the value that has this logit."""
    # Reflecting to a value of at most a half keeps its complement from cancelling.
    is_high = logit > 0
    near = jnp.where(is_high, second, first)
    far = jnp.where(is_high, first, second)
    logit = jnp.broadcast_to(-jnp.minimum(jnp.abs(logit), _MAX_LOGIT), near.shape)
    value = jax.nn.sigmoid(logit)
    pull = (near + far) * value

    def log_ratio(offsets: Array) -> Array:
        return near * offsets - (near + far) * jnp.log1p(value * jnp.expm1(offsets))

    log_density = densities.of_logit_beta(near, far, logit)
    return _log_concave(log_density, near - pull, pull * (1 - value), log_ratio).swapped(is_high)


def integrated(log_density: LogDensity, value: Array) -> Sides:
    """Return the tails of any density on the real line, or NaN if they are seen not to add up to 1."""

    def side(sign: Array) -> Array:
        probes = _leading(_PROBES, value)
        masses = zero_if_invalid(log_density(value + sign * probes) + jnp.log(probes))
        unit = jnp.asarray(_PROBES, float)[masses.argmax(0)]
        distances = np.exp(2 * np.sinh(_WIDE_GRID))
        log_widths = np.log(2 * _WIDE_STEP * distances * np.cosh(_WIDE_GRID))
        terms = zero_if_invalid(log_density(value + sign * unit * _leading(distances, value)))
        return logsumexp(terms + _leading(log_widths, value), 0) + jnp.log(unit)

    below, above = jax.vmap(side)(jnp.array([-1.0, 1.0]))
    smaller = jnp.minimum(below, above)
    is_whole = jnp.abs(jnp.logaddexp(below, above)) < _MASS_TOLERANCE
    smaller = jnp.where(is_whole | (smaller < np.log(FAR_TAIL)), smaller, jnp.nan)
    return Sides(smaller, log_complement(smaller)).swapped(above < below)


class _Sums(NamedTuple):
    """Sums of probabilities on both sides of a count. Arrays of the sides have a first axis (2,)."""

    num_rounds: Array
    sides: Array  # in logs
    is_complete: Array  # whether a side has reached the end of the support
    is_done: Array  # for each element


def summed(log_prob: LogDensity, count: Array, low: ArrayLike, high: ArrayLike) -> Sides:
    """Return the tails of any distribution on the integers from `low` to `high`, which may be infinite.

    The time grows with the distance from the count to the nearer end, or else with the spread.
    """
    log_at = log_prob(count)
    signs = _leading(np.array([-1, 1]), count)
    room = jnp.stack(jnp.broadcast_arrays(count - low, high - count))

    def rests(sums: _Sums) -> tuple[Array, Array]:
        """For each side, what the other and the count leave of 1, and whether that is precise."""
        rest = log_complement(jnp.logaddexp(sums.sides[::-1], log_at))
        return rest, sums.is_complete[::-1] & ~sums.is_complete & (rest > np.log(FAR_TAIL))

    def add_block(sums: _Sums) -> _Sums:
        reach = (sums.num_rounds + 1) * _BLOCK
        offsets = reach - _leading(np.arange(_BLOCK), signs)
        terms = jnp.where(offsets <= room, log_prob(count + signs * offsets), -jnp.inf)
        block = logsumexp(terms, 0)
        sums = _Sums(sums.num_rounds + 1, jnp.logaddexp(sums.sides, block), reach >= room, sums.is_done)
        has_faded = sums.is_complete | (block <= sums.sides + np.log(_NEGLIGIBLE))
        total = jnp.logaddexp(logsumexp(sums.sides, 0), log_at)
        has_all = has_faded.all(0) & (total > np.log1p(-FAR_TAIL / 2))
        _, is_rest = rests(sums)
        return sums._replace(is_done=has_all | is_rest.any(0) | sums.is_complete.all(0) | jnp.isnan(total))

    def goes_on(sums: _Sums) -> Array:
        return ~sums.is_done.all() & (sums.num_rounds < _MAX_ROUNDS)

    nothing = jnp.zeros(room.shape, bool)
    start = _Sums(jnp.int32(0), jnp.full(room.shape, -jnp.inf, log_at.dtype), nothing, nothing[0])
    sums = lax.while_loop(goes_on, add_block, start)
    rest, is_rest = rests(sums)
    return Sides(*jnp.where(sums.is_done, jnp.where(is_rest, rest, sums.sides), jnp.nan))
