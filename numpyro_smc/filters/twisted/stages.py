"""A model as a chain of stages of one shape, each a function of z = (noise, entering state, 1).

Stage r has a log-density l_r(z), and hands on (s, 1) = f_r(z) to the next. The first stage is the code before
the scan, whose noise takes the place of a state. The T steps follow, and then the code after the scan. Unused
places hold standard normal noise that affects nothing. With one shape, all later algebra is on single arrays,
which halves the time to compile it. The constant 1 lets one matrix hold quadratic and linear terms alike, as
`gaussian/quadratic.py` explains.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_smc.filters.twisted.noise import Drawn, Noise, as_state, tilted_sites
from numpyro_smc.gaussian.kalman import LOG_ROOT_TWO_PI
from numpyro_smc.gaussian.quadratic import Chain, later
from numpyro_smc.model.dynamics import Dynamics, State, total
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Scope
from numpyro_smc.model.tracing.program import Stage
from numpyro_smc.model.tracing.relaxing import RelaxedGraph
from numpyro_smc.particles.trees import flattened, where


class Guess(NamedTuple):
    """A path, which need not obey the dynamics."""

    points: Array  # (T + 2, n): each stage's z
    multipliers: Array  # (T + 2, w): Lagrange's, for the constraint that f_r(z) enters the next stage


class Stages:
    """The stages of one model. Make them inside the traced function that uses them.

    :param is_forward: forward mode is slower, but gives no NaN where the step's inputs have gaps.
    :param horizon: if given, only so many steps count, and nothing after them.
    :ivar dynamics: the model, in which counts may be fractions if it `has_tilts`.
    :ivar size: the length of a step's noise.
    :ivar width: w, the length of (s, 1). That of z is n = size + width.
    """

    def __init__(self, model: StateSpace, is_forward: bool, horizon: Array | None = None) -> None:
        self.horizon = horizon
        self.model = model
        self.dynamics = Dynamics(model)
        self.has_tilts = bool(tilted_sites(model))
        if self.has_tilts:
            self.dynamics.scope = self.dynamics.scope._replace(graph=RelaxedGraph(model.program.graph))
        self.is_forward = is_forward
        self.first_noise = Noise(model, "before")
        self.noise = Noise(model, "step")
        self.size = self.noise.size
        self.width = max(_state_size(self.dynamics), self.first_noise.size) + 1

    def vector(self, state: State) -> Array:
        """Return a particle's state as the vector (s, 1)."""
        flat = flattened(state)
        return jnp.pad(flat, (0, self.width - len(flat))) + self.one

    @property
    def one(self) -> np.ndarray:
        """The vector (s, 1) with s = 0, which picks out the constant."""
        return np.eye(self.width, dtype=jnp.result_type(float))[-1]

    def first(self, point: Array) -> tuple[Array, Array]:
        """Return the log-density of the code before the scan at z, and the (s, 1) that it hands on."""
        used = slice(self.size, self.size + self.first_noise.size)
        values, log_density, *_ = self._first_sites(point)
        log_density += self._log_weight("before", self.dynamics.before(values))
        is_unused = np.ones(len(point), bool)
        is_unused[used] = False
        is_unused[-1] = False
        return log_density - (is_unused * point**2).sum() / 2, self.vector(self.dynamics.first_state(values))

    def step(self, time: Array, point: Array) -> tuple[Array, Array]:
        """Return the log-density of one step at z, and the (s, 1) that it hands on."""
        dynamics = self.dynamics
        state = as_state(dynamics, point[self.size :])
        values, log_density, *_ = self._step_sites(time, point)
        log_density += self._log_weight("step", dynamics.step(time, state, values))
        return log_density, self.vector(dynamics.next_state(time, state, values))

    def _first_sites(self, point: Array) -> Drawn:
        return self.first_noise.values(
            self.dynamics.scope, point[self.size : self.size + self.first_noise.size]
        )

    def _step_sites(self, time: Array, point: Array) -> Drawn:
        scope = self.dynamics.step(time, as_state(self.dynamics, point[self.size :]), {})
        return self.noise.values(scope, point[: self.size])

    def precisions(self, points: Array) -> tuple[Array, Array]:
        """Return `Drawn.precision` along a path: before the scan, and (T, size) for the steps."""
        steps = jax.vmap(self._step_sites)(self.dynamics.times, points[1:-1])
        return self._first_sites(points[0]).precision, steps.precision

    def log_normaliser(self, points: Array) -> Array | float:
        """Return the sum of log sqrt(precision / 2 pi), which completes the density of each tilt.

        It is no part of the stages, because it would pull the mode of a small count far from its mean.
        """
        if not self.has_tilts:
            return 0.0
        count = self.first_noise.is_tilted.sum() + self.noise.is_tilted.sum() * len(self.dynamics.times)
        return total(map(jnp.log, self.precisions(points))) / 2 - count * LOG_ROOT_TWO_PI

    def _last(self, point: Array) -> tuple[Array, Array]:
        """Return the log-density of the code after the scan at z, and zeros, since it hands nothing on."""
        scope = self.dynamics.after(as_state(self.dynamics, point[self.size :]))
        return self._log_weight("after", scope) - (point[: self.size] ** 2).sum() / 2, jnp.zeros(self.width)

    def _log_weight(self, stage: Stage, scope: Scope) -> Array:
        """Return the log-density of a stage's observations."""
        return total(scope.get("log_weight", self.dynamics.scored(stage)).values())

    def obeying_dynamics(self, points: Array) -> Array:
        """Return the points (T + 2, n) with the same noise, and with the states that follow from it."""

        def advance(state: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            time, noise = row
            point = jnp.append(noise, state)
            _, following = self.step(time, point)
            return jnp.nan_to_num(following), point

        _, first_state = self.first(points[0])
        last_state, steps = lax.scan(advance, first_state, (self.dynamics.times, points[1:-1, : self.size]))
        return points.at[1:-1].set(steps).at[-1, self.size :].set(last_state)

    def expand(self, guess: Guess) -> tuple[Array, Chain]:
        """Return each stage's log-density (T + 2,) at a guess, and the quadratic model around the guess.

        The model is in the distances from the guess. So the constant column of a transition is the defect:
        the state that the stage hands on, less the one with which the guess enters the next.
        """

        def expand_step(time: Array, point: Array, multipliers: Array) -> tuple[Array, Chain]:
            return self._expand_stage(functools.partial(self.step, time), point, multipliers)

        def joined(first: Array, steps: Array, last: Array) -> Array:
            return jnp.concatenate([first[None], steps, last[None]])

        first = self._expand_stage(self.first, guess.points[0], guess.multipliers[0])
        steps = jax.vmap(expand_step)(self.dynamics.times, guess.points[1:-1], guess.multipliers[1:-1])
        last = self._expand_stage(self._last, guess.points[-1], guess.multipliers[-1])
        log_densities, chain = jax.tree.map(joined, first, steps, last)
        constant = np.pad(self.one, (self.size, 0))  # picks the 1 out of z
        following = later(guess.points[:, self.size :]) - self.one
        chain = chain._replace(transition=chain.transition - following[..., None] * constant)
        if self.horizon is None:
            return log_densities, chain

        # A stage beyond the horizon has standard normal noise, and hands on only the constant.
        is_counted = jnp.arange(len(log_densities)) <= self.horizon
        is_noise = np.arange(len(constant)) < self.size
        idle = Chain(jnp.diag(is_noise), jnp.asarray(np.outer(self.one, constant)))
        return jnp.where(is_counted, log_densities, 0.0), where(is_counted[:, None, None], chain, idle)

    def _expand_stage(
        self, stage: Callable[[Array], tuple[Array, Array]], point: Array, multipliers: Array
    ) -> tuple[Array, Chain]:
        """Return one stage's log-density l at z, and its quadratic model there.

        The curvature (n, n) is minus the Hessian of the Lagrangian l + multipliers' f, with minus the
        gradient of l in the constant's row and column. The transition (w, n) is the Jacobian of f, with the
        value of f in the constant's column.
        """

        def lagrangian(point: Array) -> tuple[Array, tuple[Array, Array]]:
            log_density, state = stage(point)
            return log_density + (multipliers * state).sum(), (log_density, state)

        # One more derivative of this gives the Hessian, the gradient and the Jacobian together.
        def slope_and_values(point: Array) -> tuple[tuple, tuple[Array, Array]]:
            differentiate = jax.jacfwd if self.is_forward else jax.grad
            slope, values = differentiate(lagrangian, has_aux=True)(point)
            return (slope, values), values

        derivatives, (log_density, state) = jax.jacfwd(slope_and_values, has_aux=True)(point)
        hessian, (gradient, jacobian) = derivatives
        is_one = np.arange(len(point)) == len(point) - 1
        bordered = jnp.where(is_one[:, None], gradient, hessian)
        bordered = jnp.where(is_one, gradient[:, None], bordered)
        return log_density, Chain(-bordered, jnp.where(is_one, state[:, None], jacobian))


def _state_size(dynamics: Dynamics) -> int:
    """Return the number of elements in a particle's state."""
    model = dynamics.model

    def flat_state() -> Array:
        zeros = {name: jnp.zeros_like(model.type_of(name)) for name in model.drawn}
        return flattened(dynamics.first_state(zeros))

    return jax.eval_shape(flat_state).size
