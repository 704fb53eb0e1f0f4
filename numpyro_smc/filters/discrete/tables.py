"""Scores every joint value of a model's sites, at all times at once. `layout` explains the axes."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_smc.filters.discrete.layout import Group, Layout, size_of, values_of
from numpyro_smc.filters.discrete.passes import IMPOSSIBLE, Reduce, Tables, floored, log_sum
from numpyro_smc.model.dynamics import Dynamics, Sites, State, observations, total
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Scope
from numpyro_smc.particles.trees import rows_of


class Start(NamedTuple):
    """The states in which the scan may be entered. Leaves are (S, R, M, ...)."""

    log_weights: Array
    states: State
    values: Sites  # of the sites before the scan


def over(function: Callable[[Any], Any], tree: Any, shape: tuple[int, ...]) -> Any:
    """`function` mapped over leading axes of this shape, even if `tree` has no leaves."""
    for size in reversed(shape):
        function = jax.vmap(function, axis_size=size)
    return function(tree)


def spread(tree: Any, shape: tuple[int, ...], axis: int) -> Any:
    """Leaves (n, ...) as (*shape, ...), with their first axis at `axis`."""

    def one(leaf: Any) -> Array:
        others = [other for other in range(len(shape)) if other != axis]
        return jnp.broadcast_to(jnp.expand_dims(leaf, others), shape + leaf.shape[1:])

    return jax.tree.map(one, tree)


class Enumeration:
    """A model with all its values laid out. Make one inside the traced function that uses it."""

    def __init__(self, model: StateSpace, layout: Layout, start: Start | None = None) -> None:
        self.model = model
        self.layout = layout
        self.dynamics = Dynamics(model)
        self.shape = self.layout.shape
        self.times = self.dynamics.times
        self.carried = self._values(self.layout.carried)
        self.passing = self._values(self.layout.passing)
        self.start = self._opening() if start is None else start
        self.shape = (len(self.start.log_weights), *self.shape[1:])
        self.states = self._states()

    def _values(self, group: Group) -> Sites:
        dtypes = {site.name: self.model.type_of(site.name).dtype for site in group}
        return {name: jnp.asarray(np.asarray(v, dtypes[name])) for name, v in values_of(group).items()}

    def _pinned(self, scope: Scope, stage: str) -> Sites:
        """The data of the pinned sites, as their values."""
        names = [name for name in self.layout.pinned if self.model.program[name].stage == stage]
        return scope.given("value", scope.get("data", names)).get("value", names)

    def _log_density(self, scope: Scope, names: Iterable[str]) -> Array:
        program = self.model.program
        uncounted = (*self.layout.pinned, *self.layout.gaps)
        counted = [name for name in names if program[name].kind != "observed" and name not in uncounted]
        observed = [name for name in names if name not in counted]
        terms = [*scope.get("log_prob", counted).values(), *scope.get("log_weight", observed).values()]
        for name in (name for name in counted if program[name].kind == "imputed"):
            value, data, missing = (scope.get(role, [name])[name] for role in ("value", "data", "missing"))
            terms.append(jnp.where(missing | (value == data), 0.0, -jnp.inf))
        return floored(total(terms))

    def _opening(self) -> Start:
        layout = self.layout
        dynamics = self.dynamics
        shape = size_of(layout.kept), size_of(layout.initial), self.shape[2]
        names = list(dict.fromkeys((*self.model.drawn, *dynamics.scored("before"))))

        def enter(values: Sites) -> Start:
            values = values | self._pinned(dynamics.scope, "before")
            return Start(
                self._log_density(dynamics.before(values), names), dynamics.first_state(values), values
            )

        values = spread(self._values(layout.kept), shape, 0) | spread(self._values(layout.initial), shape, 1)
        return before_any_lag(over(enter, values, shape))

    def values(self, time: Array, carried: Any, passing: Any) -> Sites:
        """The step's sites at two indices, into C and U, apart from the gaps that nothing depends on."""
        counted = rows_of(self.carried, carried) | rows_of(self.passing, passing)
        return counted | self._pinned(self.dynamics.at(time), "step")

    def _each_value(self, function: Callable[[Sites], Any], time: Array, with_passing: bool = True) -> Any:
        """(C, U, ...), where U is 1 unless `with_passing`."""
        passing = self.passing if with_passing else rows_of(self.passing, slice(1))
        shape = self.shape[1], size_of(self.layout.passing) if with_passing else 1
        pinned = self._pinned(self.dynamics.at(time), "step")
        return over(
            lambda a: over(lambda b: function(a | b | pinned), passing, shape[1:]), self.carried, shape[:1]
        )

    def _states(self) -> State:
        """What each state stands for after each step, (T, S, C, M, ...), or without T if that is the same."""
        kept, _, middle = self.shape

        def advance(states: State, time: Array) -> State:
            def one(state: State) -> State:
                following = functools.partial(self.dynamics.next_state, time, state)
                return rows_of(self._each_value(following, time, False), (slice(None), 0))

            # What is forgotten does not reach the new carry, so any of its values will do.
            left = over(one, rows_of(states, (slice(None), 0)), (kept, middle))
            return jax.tree.map(lambda leaf: leaf.reshape(self.shape + leaf.shape[3:]), left)

        if not self.layout.states_vary:
            return advance(self.start.states, self.times[0])
        if self.model.structure.is_memoryless:
            return jax.vmap(functools.partial(advance, self.start.states))(self.times)
        shape = (kept, self.shape[1], middle)
        first = jax.tree.map(lambda x: jnp.broadcast_to(x[:, :1], shape + x.shape[3:]), self.start.states)
        return lax.scan(lambda states, time: (advance(states, time),) * 2, first, self.times)[1]

    def after(self, time: Any) -> State:
        """(S, C, M, ...): the states after a step."""
        return rows_of(self.states, time) if self.layout.states_vary else self.states

    def log_weights(
        self, time: Array, state: State, names: Iterable[str], with_passing: bool = True
    ) -> Array:
        """(C, U): some sites' log-density for each value of a step that is entered in `state`."""

        def score(values: Sites) -> Array:
            return self._log_density(self.dynamics.step(time, state, values), names)

        return self._each_value(score, time, with_passing)

    def read(self, time: Array, state: State, names: Iterable[str]) -> Sites:
        """(C, U, ...): some sites' values, likewise."""
        return self._each_value(
            lambda values: self.dynamics.step(time, state, values).get("value", names), time
        )

    def tables(self, reduce: Reduce = log_sum) -> Tables:
        """All log-densities, with the passing sites taken out by `reduce`."""
        layout = self.layout
        dynamics = self.dynamics
        forgotten = self.start.log_weights.shape[1]

        def moves(time: Array, states: State, size: int) -> Array:
            def one(state: State) -> Array:
                return reduce(self.log_weights(time, state, layout.moves, layout.passing_in_moves), 1)

            return over(one, states, (self.shape[0], size, self.shape[2]))

        def emissions(time: Array) -> Array:
            return reduce(
                self.log_weights(time, State({}, {}), layout.emissions, not layout.passing_in_moves), 1
            )

        def closing(state: State) -> Array:
            return floored(dynamics.log_density("after", dynamics.after(state)))

        if layout.moves_vary:
            first = moves(self.times[0], self.start.states, forgotten)
            later = jax.vmap(lambda time: moves(time, self.after(time - 1), self.shape[1]))(self.times[1:])
        else:
            # Scoring both at once halves what there is to compile.
            both = jax.tree.map(lambda *parts: jnp.concatenate(parts, 1), self.start.states, self.states)
            first, later = jnp.split(moves(self.times[0], both, forgotten + self.shape[1]), [forgotten], 1)
        last = over(closing, self.after(-1), self.shape)
        return Tables(self.start.log_weights, first, later, jax.vmap(emissions)(self.times), last)

    def voided(self, log_likelihood: Array) -> Array:
        """NaN if a pinned site has a gap, which under `jit` cannot be refused in time."""
        for flag in gaps_in(self.model, self.layout.pinned).values():
            log_likelihood = log_likelihood + jnp.where(flag, jnp.nan, 0.0)
        return log_likelihood


def before_any_lag(start: Start) -> Start:
    """With all weight on the first of the M values, which stand for steps that were never taken."""
    is_first = np.arange(start.log_weights.shape[2]) == 0
    return start._replace(log_weights=jnp.where(is_first, start.log_weights, IMPOSSIBLE))


def gaps_in(model: StateSpace, names: tuple[str, ...]) -> Sites:
    """By site, whether any of its data is missing."""
    if not names:
        return {}
    return {name: gaps.any() for name, gaps in observations(model)[1].items() if name in names}
