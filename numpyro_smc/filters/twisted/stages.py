"""A model as a chain of stages of one shape, each a function of z = (noise, entering state, 1).

The first stage is the code before the scan, whose noise takes the place of a state. The steps follow, and
then the code after the scan. Unused places hold standard normal noise that affects nothing. With one shape,
all later algebra is on single arrays, which halves the time to compile it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_smc.filters.twisted.noise import Noise, as_state
from numpyro_smc.gaussian.quadratic import Chain, later
from numpyro_smc.model.dynamics import Dynamics, State, total
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Scope
from numpyro_smc.model.tracing.program import Stage
from numpyro_smc.particles.trees import flattened, where


class Guess(NamedTuple):
    """A path, which need not obey the dynamics."""

    points: Array  # (T + 2, n): each stage's z
    multipliers: Array  # (T + 2, w): Lagrange's, for the state that it hands on


class Stages:
    """The stages of one model.

    :param is_forward: forward mode is slower, but gives no NaN where the step's inputs have gaps.
    :param horizon: if given, only so many steps count, and nothing after them.
    """

    def __init__(self, model: StateSpace, is_forward: bool, horizon: Array | None = None) -> None:
        self.horizon = horizon
        self.model = model
        self.dynamics = Dynamics(model)
        self.is_forward = is_forward
        self.first_noise = Noise(model, "before")
        self.noise = Noise(model, "step")
        state = jax.eval_shape(lambda: flattened(self.dynamics.first_state(_zeros(model))))
        self.size = self.noise.size
        self.width = max(state.size, self.first_noise.size) + 1

    def vector(self, state: State) -> Array:
        """(s, 1) for a particle's state."""
        flat = flattened(state)
        return jnp.pad(flat, (0, self.width - len(flat))) + self.one

    @property
    def one(self) -> np.ndarray:
        """(0, 1)."""
        return np.eye(self.width, dtype=jnp.result_type(float))[-1]

    def _weights(self, stage: Stage, scope: Scope) -> Array:
        return total(scope.get("log_weight", self.dynamics.scored(stage)).values())

    def first(self, point: Array) -> tuple[Array, Array]:
        """The log-density of the code before the scan at z, and the (s, 1) that it hands on."""
        used = range(self.size, self.size + self.first_noise.size)
        values, log_density, _ = self.first_noise.values(
            self.dynamics.scope, point[used.start : used.stop], None
        )
        log_density += self._weights("before", self.dynamics.before(values))
        is_unused = ~np.isin(np.arange(len(point)), [*used, len(point) - 1])
        return log_density - (is_unused * point**2).sum() / 2, self.vector(self.dynamics.first_state(values))

    def step(self, time: Array, point: Array) -> tuple[Array, Array]:
        """The same for one step."""
        dynamics = self.dynamics
        state = as_state(self.dynamics, point[self.size :])
        values, log_density, _ = self.noise.values(dynamics.step(time, state, {}), point[: self.size], None)
        log_density += self._weights("step", dynamics.step(time, state, values))
        return log_density, self.vector(dynamics.next_state(time, state, values))

    def _last(self, point: Array) -> tuple[Array, Array]:
        scope = self.dynamics.after(as_state(self.dynamics, point[self.size :]))
        return self._weights("after", scope) - (point[: self.size] ** 2).sum() / 2, jnp.zeros(self.width)

    def obeying_dynamics(self, points: Array) -> Array:
        """The points (T + 2, n) with the same noise, and with the states that follow from it."""

        def advance(state: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            time, noise = row
            point = jnp.append(noise, state)
            return jnp.nan_to_num(self.step(time, point)[1]), point

        rows = self.dynamics.times, points[1:-1, : self.size]
        last, steps = lax.scan(advance, self.first(points[0])[1], rows)
        return points.at[1:-1].set(steps).at[-1, self.size :].set(last)

    def _derivatives(self, function: Callable, point: Array, multipliers: Array) -> tuple:
        def lagrangian(point: Array) -> tuple[Array, tuple[Array, Array]]:
            log_density, state = function(point)
            return log_density + (multipliers * state).sum(), (log_density, state)

        def with_slope(point: Array) -> tuple:
            slope, results = (jax.jacfwd if self.is_forward else jax.grad)(lagrangian, has_aux=True)(point)
            return (slope, results), results

        (hessian, (slope, jacobian)), (log_density, state) = jax.jacfwd(with_slope, has_aux=True)(point)
        is_one = np.arange(len(point)) == len(point) - 1
        curvature = -jnp.where(is_one, slope[:, None], jnp.where(is_one[:, None], slope, hessian))
        return log_density, curvature, jnp.where(is_one, state[:, None], jacobian)

    def expand(self, guess: Guess) -> tuple[Array, Chain]:
        """Each stage's log-density at a guess, and the quadratic model in the distances from there."""

        def step(time: Array, *row: Array) -> tuple:
            return self._derivatives(functools.partial(self.step, time), *row)

        first = self._derivatives(self.first, guess.points[0], guess.multipliers[0])
        steps = jax.vmap(step)(self.dynamics.times, guess.points[1:-1], guess.multipliers[1:-1])
        last = self._derivatives(self._last, guess.points[-1], guess.multipliers[-1])
        log_densities, curvature, transition = (
            jnp.concatenate([before[None], rows, after[None]])
            for before, rows, after in zip(first, steps, last, strict=True)
        )
        following = later(guess.points[:, self.size :]) - self.one
        chain = Chain(curvature, transition - following[..., None] * np.pad(self.one, (self.size, 0)))
        if self.horizon is None:
            return log_densities, chain
        counts = jnp.arange(len(log_densities)) <= self.horizon
        idle = Chain(
            jnp.diag(np.arange(curvature.shape[-1]) < self.size),
            jnp.asarray(np.outer(self.one, np.pad(self.one, (self.size, 0)))),
        )
        return jnp.where(counts, log_densities, 0.0), where(counts[:, None, None], chain, idle)


def _zeros(model: StateSpace) -> dict[str, Array]:
    return {name: jnp.zeros_like(model.type_of(name)) for name in model.drawn}
