"""Ready-made arguments for `multi_target`. Each transition is exact for any time step.

A state holds positions first, and then velocities or home locations. Scales are standard deviations,
either one number or one for each axis.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from numpyro_smc.gaussian.rules import NoisyFunction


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
