"""The expected complete-data log-likelihood, over weighted paths or over a smoother's sigma points.

As a function of the parameters it is what EM maximises. Its gradient at the parameters of the smoother is
the score, which is Fisher's identity.

Reference: Kokkala, Particle and Sigma-Point Methods for State and Parameter Estimation, section 2.6.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_smc.filters.algorithm import Expectation
from numpyro_smc.filters.kalman.rts import SigmaPoints
from numpyro_smc.learning.estep.complete_data import starts_at_random
from numpyro_smc.learning.optimization import Local, differentiate
from numpyro_smc.learning.problem import Problem
from numpyro_smc.model.dynamics import Dynamics, Sites, State


def _log_step(dynamics: Dynamics, is_centred: bool, time: Array, state: State, row: Sites) -> Array:
    """Return the log-density of one step, over its recorded states if `is_centred`, and else its noise."""
    model = dynamics.model
    gaps = model.structure.unread_gaps
    if is_centred:
        return dynamics.log_transition(time, state, {name: row[name] for name in model.coordinates}, gaps)
    values = {name: row[name] for name in model.states}
    return dynamics.log_density("step", dynamics.step(time, state, values), gaps)


class Paths(NamedTuple):
    """Weighted paths, which hold the initial state (S, ...), and the step's sites and states (S, T, ...)."""

    sites: Sites
    weights: Array  # (S,)

    def expect(self, dynamics: Dynamics, is_centred: bool) -> Array:
        """Return sum_s W_s log p(path s, data), at the parameters of `dynamics`."""
        model = dynamics.model
        in_step = (*model.states, *(model.structure.centring.states if is_centred else ()))

        def log_complete(path: Sites) -> Array:
            initial = {name: path[name] for name in model.drawn}
            rows = {name: path[name] for name in in_step}
            steps, last = dynamics.map_steps(
                functools.partial(_log_step, dynamics, is_centred), initial | rows
            )
            return (
                dynamics.log_density("before", dynamics.before(initial))
                + steps.sum()
                + dynamics.log_density("after", dynamics.after(last))
            )

        return (self.weights * jax.vmap(log_complete, axis_size=len(self.weights))(self.sites)).sum()


class Points(NamedTuple):
    """Sigma points for the code before the scan, for each step, and for the code after it."""

    first: SigmaPoints
    steps: SigmaPoints
    last: SigmaPoints

    def expect(self, dynamics: Dynamics, is_centred: bool) -> Array:
        """Return E log p(path, data) at the parameters of `dynamics`, as a sum over the stages."""
        model = dynamics.model
        # A first carry that no site draws may be a parameter, and must then move.
        certain = [leaf for leaf in self.steps.state.carry if not starts_at_random(model, leaf)]
        start = dynamics.scope.get("init", certain)

        def mean(function: Callable[[State, Sites], Array], points: SigmaPoints) -> Array:
            terms = jax.vmap(function, axis_size=len(points.weights))(points.state, points.values)
            return (points.weights * terms).sum()

        def at_step(time: Array, states: State, rows: Sites) -> Array:
            entry = {leaf: jnp.where(time == 0, start[leaf], states.carry[leaf]) for leaf in certain}
            points = SigmaPoints(states._replace(carry=states.carry | entry), rows, self.steps.weights)
            return mean(functools.partial(_log_step, dynamics, is_centred, time), points)

        before = mean(lambda _, values: dynamics.log_density("before", dynamics.before(values)), self.first)
        steps = jax.vmap(at_step)(dynamics.times, self.steps.state, self.steps.values)
        after = mean(lambda state, _: dynamics.log_density("after", dynamics.after(state)), self.last)
        return before + steps.sum() + after


def expected(problem: Problem, hidden: Expectation, is_centred: bool, position: np.ndarray) -> Local:
    """Return the expectation over `hidden` near a position, with the prior if the problem counts it."""
    return Local.of(_expected(problem, hidden, is_centred, position))


@functools.partial(jax.jit, static_argnames="is_centred")
def _expected(problem: Problem, hidden: Expectation, is_centred: bool, position: Array) -> Array:
    def objective(at: Array) -> Array:
        model = problem.at(at)
        return hidden.expect(Dynamics(model), is_centred) + problem.log_prior(model)

    return differentiate(objective, position, problem.is_forward)
