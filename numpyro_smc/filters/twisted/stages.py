"""A model as a chain of stages of one shape, each a function of z = (noise, entering state, 1).

Stage r has a log-density l_r(z), and hands on (s, 1) = f_r(z) to the next. The first stage is the code before
the scan, whose noise takes the place of a state. The T steps follow, and then the code after the scan. Unused
places hold standard normal noise that affects nothing. With one shape, all later algebra is on single arrays,
which halves the time to compile it. The constant 1 lets one matrix hold quadratic and linear terms alike, as
`gaussian/quadratic.py` explains.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_smc.filters.particle.summing import log_weights, summed_sites
from numpyro_smc.filters.twisted.expansion import Entered, StageFunctions, by_newton, by_scoring
from numpyro_smc.filters.twisted.noise import Noise, as_state, tilted_sites
from numpyro_smc.gaussian.kalman import LOG_ROOT_TWO_PI
from numpyro_smc.gaussian.matrices import stored
from numpyro_smc.gaussian.quadratic import Chain, apply, later
from numpyro_smc.model.dynamics import Dynamics, State, total
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Scope
from numpyro_smc.model.tracing.program import Stage
from numpyro_smc.model.tracing.rewriting.relaxing import RelaxedGraph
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
        self.summed = summed_sites(model.program)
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
        return self._first_stage().at(point)

    def step(self, time: Array, point: Array) -> tuple[Array, Array]:
        """Return the log-density of one step at z, and the (s, 1) that it hands on."""
        return self._step_stage(time).at(point)

    def _first_stage(self) -> StageFunctions:
        dynamics = self.dynamics
        used = slice(self.size, self.size + self.first_noise.size)
        is_unused = np.ones(self.size + self.width, bool)
        is_unused[used] = False
        is_unused[-1] = False

        def draw(point: Array) -> Entered:
            drawn = self.first_noise.values(dynamics.scope, point[used])
            log_density = drawn.log_density - (is_unused * point**2).sum() / 2
            return Entered(
                drawn.sites, log_density, jnp.asarray(is_unused, float).at[used].set(drawn.precision)
            )

        return StageFunctions(
            draw,
            weigh=lambda values: self._log_weight("before", dynamics.before(values)),
            hand_on=lambda values: self.vector(dynamics.first_state(values)),
        )

    def _step_stage(self, time: Array) -> StageFunctions:
        dynamics = self.dynamics

        def draw(point: Array) -> Entered:
            state = as_state(dynamics, point[self.size :])
            drawn = self.noise.values(dynamics.step(time, state, {}), point[: self.size])
            return Entered((state, drawn.sites), drawn.log_density, jnp.pad(drawn.precision, (0, self.width)))

        return StageFunctions(
            draw,
            weigh=lambda values: self._log_weight("step", dynamics.step(time, *values)),
            hand_on=lambda values: self.vector(dynamics.next_state(time, *values)),
        )

    def _last_stage(self) -> StageFunctions:
        """The code after the scan hands nothing on."""

        def draw(point: Array) -> Entered:
            precision = jnp.pad(jnp.ones(self.size), (0, self.width))
            state = as_state(self.dynamics, point[self.size :])
            return Entered(state, -(point[: self.size] ** 2).sum() / 2, precision)

        return StageFunctions(
            draw,
            weigh=lambda state: self._log_weight("after", self.dynamics.after(state)),
            hand_on=lambda _: jnp.zeros(self.width),
        )

    def precisions(self, points: Array) -> tuple[Array, Array]:
        """Return the precision of the noise along a path: before the scan, and (T, size) for the steps."""
        first = self._first_stage().draw(points[0]).precision
        steps = jax.vmap(lambda time, point: self._step_stage(time).draw(point).precision)
        return first[self.size :][: self.first_noise.size], steps(self.dynamics.times, points[1:-1])[
            :, : self.size
        ]

    def log_normaliser(self, points: Array) -> Array | float:
        """Return the sum of log sqrt(precision / 2 pi), which completes the density of each tilt.

        It is no part of the stages, because it would pull the mode of a small count far from its mean.
        """
        if not self.has_tilts:
            return 0.0
        first, steps = self.precisions(points)
        tilted = first[self.first_noise.is_tilted], steps[:, self.noise.is_tilted]
        return total(jnp.log(precision) / 2 - LOG_ROOT_TWO_PI for precision in tilted)

    def _log_weight(self, stage: Stage, scope: Scope) -> Array:
        """Return the log-density of a stage's observations."""
        return total(log_weights(self.dynamics, stage, scope, self.summed).values())

    def obeying_dynamics(self, points: Array, gains: Array | None = None) -> Array:
        """Return a path near the points (T + 2, n), whose states follow from its noise.

        :param gains: (T, size, w), by which each step's noise answers a state that differs from its point's.
        """

        def advance(state: Array, row: tuple[Array, Array, Array | None]) -> tuple[Array, Array]:
            time, wanted, gain = row
            noise = wanted[: self.size]
            if gain is not None:
                noise = self.noise.within_limits(noise + apply(gain, state - wanted[self.size :]))
            point = jnp.append(noise, state)
            _, following = self.step(time, point)
            return jnp.nan_to_num(following), point

        _, first_state = self.first(points[0])
        last_state, steps = lax.scan(advance, first_state, (self.dynamics.times, points[1:-1], gains))
        return points.at[1:-1].set(steps).at[-1, self.size :].set(last_state)

    def expand(self, guess: Guess) -> tuple[Array, Chain]:
        """Return each stage's log-density (T + 2,) at a guess, and the quadratic model around the guess.

        The model is in the distances from the guess. So the constant column of a transition is the defect:
        the state that the stage hands on, less the one with which the guess enters the next.
        """

        def expand_stage(stage: StageFunctions, point: Array, multipliers: Array) -> tuple[Array, Chain]:
            if self.has_tilts:
                return by_scoring(stage, point, self.is_forward)
            return by_newton(stage, point, multipliers, self.is_forward)

        def expand_step(time: Array, point: Array, multipliers: Array) -> tuple[Array, Chain]:
            log_density, chain = expand_stage(self._step_stage(time), point, multipliers)
            return log_density, chain._replace(curvature=stored(chain.curvature))

        def joined(first: Array, steps: Array, last: Array) -> Array:
            return jnp.concatenate([first[None], steps, last[None]])

        first = expand_stage(self._first_stage(), guess.points[0], guess.multipliers[0])
        steps = jax.vmap(expand_step)(self.dynamics.times, guess.points[1:-1], guess.multipliers[1:-1])
        last = expand_stage(self._last_stage(), guess.points[-1], guess.multipliers[-1])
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


def _state_size(dynamics: Dynamics) -> int:
    """Return the number of elements in a particle's state."""
    model = dynamics.model

    def flat_state() -> Array:
        zeros = {name: jnp.zeros_like(model.type_of(name)) for name in model.drawn}
        return flattened(dynamics.first_state(zeros))

    return jax.eval_shape(flat_state).size
