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
    if len(state) % 2:
        raise ValueError(
            f"The state must hold positions and as many {second}, but has {len(state)} elements."
        )
    return jnp.split(state, 2)


def random_walk(scale: ArrayLike) -> NoisyFunction:
    """Brownian motion of a state (n,), whose variance grows by `scale**2` per unit of time."""
    return lambda state, dt: (state, jnp.square(scale) * dt * jnp.eye(len(state)))


def constant_velocity(scale: ArrayLike) -> NoisyFunction:
    """A state (2n,) of positions and velocities, in which the velocities are a `random_walk(scale)`."""

    def transition(state: Array, dt: Array) -> tuple[Array, Array]:
        position, velocity = _halves(state, "velocities")
        gained = jnp.square(scale) * dt
        cov = _blocks(gained * dt**2 / 3, gained * dt / 2, gained, len(position))
        return jnp.concatenate([position + dt * velocity, velocity]), cov

    return transition


def ornstein_uhlenbeck(scale: ArrayLike, rate: ArrayLike) -> NoisyFunction:
    """A state (2n,) of positions and a fixed home: dx = rate (home - x) dt + scale dW, with rate > 0.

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
    """`birth` for `ornstein_uhlenbeck`: homes ~ N(centre (n,), spread), and positions settled around them."""
    middle = jnp.atleast_1d(jnp.asarray(centre, float))
    home = jnp.square(spread)
    return jnp.tile(middle, 2), _blocks(home + jnp.square(scale) / (2 * rate), home, home, len(middle))


def position_sensor(noise: ArrayLike, size: int) -> NoisyFunction:
    """`observation` of the state's first `size` elements, with independent errors."""
    return lambda state: (state[:size], jnp.square(noise) * jnp.eye(size))
