"""Ready-made arguments for `multi_target`. Each linear transition is exact for any time step.

A state holds positions first, and then velocities or home locations. Scales are standard deviations,
either one number or one for each axis.
"""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

from numpyro_smc.gaussian.rules import NoisyFunction
from numpyro_smc.tracking.model.reports.births import FromMeasurement

# Below this angle sin(a) / a is taken from so many terms of its series, since its derivative would cancel.
_SMALL_ANGLE = 0.3
_NUM_TERMS = 6


def _blocks(top: ArrayLike, corner: ArrayLike, bottom: ArrayLike, size: int) -> Array:
    """A symmetric matrix of four diagonal blocks, as a sum of fixed patterns, which vectorises well."""

    def placed(values: ArrayLike, pattern: list[list[float]]) -> Array:
        return jnp.tile(jnp.broadcast_to(values, size), 2) * jnp.kron(jnp.array(pattern), jnp.eye(size))

    return placed(top, [[1, 0], [0, 0]]) + placed(corner, [[0, 1], [1, 0]]) + placed(bottom, [[0, 0], [0, 1]])


def _halves(state: Array, second: str) -> list[Array]:
    """Split a state into its positions and the rest, which messages call `second`."""
    if len(state) % 2:
        raise ValueError(
            f"The state must hold positions and as many {second}, but has {len(state)} elements."
        )
    return jnp.split(state, 2)


def random_walk(scale: ArrayLike) -> NoisyFunction:
    """A `transition` for a state (n,) in Brownian motion: x' ~ Normal(x, scale**2 dt I)."""
    return lambda state, dt: (state, jnp.square(scale) * dt * jnp.eye(len(state)))


def constant_velocity(scale: ArrayLike) -> NoisyFunction:
    """A `transition` for a state (2n,) of positions, and velocities that are a `random_walk(scale)`.

    Along each axis the position gains `dt` times the velocity, and the noise of the two has the covariance

        scale**2 [[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]].
    """

    def transition(state: Array, dt: Array) -> tuple[Array, Array]:
        position, velocity = _halves(state, "velocities")
        gained = jnp.square(scale) * dt
        cov = _blocks(gained * dt**2 / 3, gained * dt / 2, gained, len(position))
        return jnp.concatenate([position + dt * velocity, velocity]), cov

    return transition


def _sinc(angle: Array) -> Array:
    is_small = jnp.abs(angle) < _SMALL_ANGLE
    series = sum((-(angle**2)) ** order / math.factorial(2 * order + 1) for order in range(_NUM_TERMS))
    return jnp.where(is_small, series, jnp.sin(angle) / jnp.where(is_small, 1.0, angle))


def coordinated_turn(scale: ArrayLike, turn_scale: ArrayLike) -> NoisyFunction:
    """A `transition` for a state (5,) of east, north, their speeds, and a rate of turn to the left.

    The target follows an arc at constant speed, with the noise of `constant_velocity(scale)`. Its rate of
    turn, in radians, is a `random_walk(turn_scale)`. At a rate of zero the arc is a straight line, and the
    function and its derivatives are finite. It is not linear, so inference is approximate.

    Reference: Bar-Shalom, Li and Kirubarajan, Estimation with Applications to Tracking and Navigation, 11.7.
    """

    def transition(state: Array, dt: Array) -> tuple[Array, Array]:
        if len(state) != 5:
            raise ValueError(
                f"The state must hold east, north, their speeds and a turn rate, not {len(state)} elements."
            )
        position, velocity, rate = jnp.split(state, [2, 4])
        left = jnp.stack([-velocity[1], velocity[0]])
        angle = rate * dt
        chord = dt * _sinc(angle / 2) * (jnp.cos(angle / 2) * velocity + jnp.sin(angle / 2) * left)
        turned = jnp.cos(angle) * velocity + jnp.sin(angle) * left
        _, straight = constant_velocity(scale)(state[:4], dt)
        cov = jnp.pad(straight, (0, 1)) + jnp.square(turn_scale) * dt * jnp.diag(jnp.eye(5)[4])
        return jnp.concatenate([position + chord, turned, rate]), cov

    return transition


def ornstein_uhlenbeck(scale: ArrayLike, rate: ArrayLike) -> NoisyFunction:
    """A `transition` for a state (2n,) of positions x and a fixed home: dx = rate (home - x) dt + scale dW.

    `rate` must be positive.

    Reference: Kokkala, Particle and Sigma-Point Methods for State and Parameter Estimation, section 4.2.
    """

    def transition(state: Array, dt: Array) -> tuple[Array, Array]:
        position, home = _halves(state, "home coordinates")
        variance = -jnp.square(scale) * jnp.expm1(-2 * rate * dt) / (2 * rate)
        moved = position - jnp.expm1(-dt * rate) * (home - position)
        return jnp.concatenate([moved, home]), _blocks(variance, 0.0, 0.0, len(position))

    return transition


def ornstein_uhlenbeck_birth(
    centre: ArrayLike, spread: ArrayLike, scale: ArrayLike, rate: ArrayLike
) -> tuple[Array, Array]:
    """A `birth` for `ornstein_uhlenbeck`, as a mean (2n,) and a covariance (2n, 2n).

    Homes are Normal(centre, spread**2), with `centre` of shape (n,). Positions have settled around them, with
    the variance scale**2 / (2 rate).
    """
    middle = jnp.atleast_1d(jnp.asarray(centre, float))
    home = jnp.square(spread)
    return jnp.tile(middle, 2), _blocks(home + jnp.square(scale) / (2 * rate), home, home, len(middle))


def position_sensor(noise: ArrayLike, size: int) -> NoisyFunction:
    """An `observation` of the state's first `size` elements, with independent errors of scale `noise`."""
    return lambda state: (state[:size], jnp.square(noise) * jnp.eye(size))


@dataclass(frozen=True)
class RangeBearing:
    """An observation of range and bearing. `range_bearing_sensor` describes its fields."""

    range_noise: ArrayLike
    bearing_noise: ArrayLike
    origin: ArrayLike
    angles = (1,)

    def __call__(self, state: Array) -> tuple[Array, Array]:
        east, north = state[:2] - jnp.asarray(self.origin)
        noise = jnp.array([self.range_noise, self.bearing_noise])
        return jnp.stack([jnp.hypot(east, north), jnp.arctan2(north, east)]), jnp.diag(noise**2)

    def birth(self, density: dist.Distribution, spread: ArrayLike = ()) -> FromMeasurement:  # type: ignore[assignment]
        """Return the `birth` that puts a new target where its first measurement says.

        :param density: the distribution of first measurements, of shape (2,).
        :param spread: (d - 2,), the standard deviations of the rest of the state, whose means are zero.
        """

        def located(value: Array) -> tuple[Array, Array]:
            distance, bearing = value
            along = jnp.stack([jnp.cos(bearing), jnp.sin(bearing)])
            across = jnp.stack([-along[1], along[0]])
            # The error of the range widens that across the line of sight, which so stays above zero.
            sideways = (distance**2 + jnp.square(self.range_noise)) * jnp.square(self.bearing_noise)
            place = jnp.square(self.range_noise) * jnp.outer(along, along) + sideways * jnp.outer(
                across, across
            )
            rest = jnp.square(jnp.atleast_1d(jnp.asarray(spread, float)))
            mean = jnp.append(jnp.asarray(self.origin) + distance * along, 0 * rest)
            return mean, jnp.pad(place, (0, len(rest))) + jnp.diag(jnp.pad(rest, (2, 0)))

        return FromMeasurement(located, density)


def range_bearing_sensor(
    range_noise: ArrayLike, bearing_noise: ArrayLike, origin: ArrayLike = 0.0
) -> RangeBearing:
    """An `observation` (2,) of the range and bearing of a state that begins with east and north.

    The bearing is `arctan2(north, east)`, in radians, and is known to be an angle without `angles=`. The
    result's `birth(density, spread)` is the matching `from_measurement`.

    :param origin: (2,), where the sensor stands.

    Reference: Bar-Shalom, Li and Kirubarajan, Estimation with Applications to Tracking and Navigation, 10.4.
    """
    return RangeBearing(range_noise, bearing_noise, origin)
