"""Scores every joint value of a model's sites, at all times at once. `layout` explains the axes."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_smc.filters.discrete.layout import SiteGroup, ValueLayout, size_of, values_of
from numpyro_smc.filters.discrete.passes import IMPOSSIBLE, Reduce, Tables, floored, log_sum
from numpyro_smc.model.dynamics import Dynamics, Sites, State, observations, total
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Scope
from numpyro_smc.model.tracing.program import Stage
from numpyro_smc.particles.trees import rows_of


class FirstValues(NamedTuple):
    """The states in which the scan may be entered. Leaves are (S, R, M, ...)."""

    log_weights: Array  # the log-density of each, with the observations before the scan
    states: State  # the carry and static sites that each stands for
    values: Sites  # of the sites before the scan


def over(function: Callable[[Any], Any], tree: Any, shape: tuple[int, ...]) -> Any:
    """Map a function over the leading axes of a pytree, which have this shape even if it has no leaves."""
    for size in reversed(shape):
        function = jax.vmap(function, axis_size=size)
    return function(tree)


def spread(tree: Any, shape: tuple[int, ...], axis: int) -> Any:
    """Broadcast the leaves (n, ...) of a pytree to (*shape, ...), with their first axis at `axis`."""

    def broadcast(leaf: Array) -> Array:
        others = [other for other in range(len(shape)) if other != axis]
        return jnp.broadcast_to(jnp.expand_dims(leaf, others), shape + leaf.shape[1:])

    return jax.tree.map(broadcast, tree)


class Enumeration:
    """A model with all its values laid out. Make one inside the traced function that uses it.

    :param start: where the scan is entered, if not from the model's own code before it, as on resuming.
    :ivar shape: (S, C, M).
    :ivar carried: (C, ...), the values of the carried sites.
    :ivar passing: (U, ...), the values of the step's other sites.
    :ivar states: what each state stands for after each step: (T, S, C, M, ...), or without T if that is the
        same for all.
    """

    def __init__(self, model: StateSpace, layout: ValueLayout, start: FirstValues | None = None) -> None:
        self.model = model
        self.layout = layout
        self.dynamics = Dynamics(model)
        self.times = self.dynamics.times
        self.carried = self._values(layout.carried)
        self.passing = self._values(layout.passing)
        self.start = self._opening() if start is None else start
        _, num_carried, num_middle = layout.shape
        self.shape = (len(self.start.log_weights), num_carried, num_middle)
        self.states = self._states()

    def values(self, time: Array, carried: Array, passing: Array) -> Sites:
        """Return the step's sites at two indices, into C and U, apart from the gaps that nothing reads."""
        counted = rows_of(self.carried, carried) | rows_of(self.passing, passing)
        return counted | self._pinned(self.dynamics.at(time), "step")

    def after(self, time: Array | int) -> State:
        """Return what the states stand for after a step, (S, C, M, ...)."""
        return rows_of(self.states, time) if self.layout.states_vary else self.states

    def log_weights(
        self, time: Array, state: State, names: Iterable[str], with_passing: bool = True
    ) -> Array:
        """Return some sites' log-density (C, U) for each value of a step that is entered in `state`.

        U is 1 unless `with_passing`, which is not needed if none of the sites reads a passing one.
        """

        def score(values: Sites) -> Array:
            return self._log_density(self.dynamics.step(time, state, values), names)

        return self.each_value(score, time, with_passing)

    def read(self, time: Array, state: State, names: Iterable[str]) -> Sites:
        """Return some sites' values (C, U, ...) for each value of a step that is entered in `state`."""

        def get(values: Sites) -> Sites:
            return self.dynamics.step(time, state, values).get("value", names)

        return self.each_value(get, time, with_passing=True)

    def tables(self, reduce: Reduce = log_sum) -> Tables:
        """Return all log-densities, with the passing sites taken out by `reduce`."""
        layout = self.layout
        dynamics = self.dynamics
        num_kept, num_carried, num_middle = self.shape
        num_initial = self.start.log_weights.shape[1]

        def moves(time: Array, states: State, num_forgotten: int) -> Array:
            def from_state(state: State) -> Array:
                return reduce(self.log_weights(time, state, layout.moves, layout.passing_in_moves), 1)

            return over(from_state, states, (num_kept, num_forgotten, num_middle))

        def emissions(time: Array) -> Array:
            scores = self.log_weights(time, State({}, {}), layout.emissions, not layout.passing_in_moves)
            return reduce(scores, 1)

        def closing(state: State) -> Array:
            return floored(dynamics.log_density("after", dynamics.after(state)))

        if layout.moves_vary:
            first = moves(self.times[0], self.start.states, num_initial)
            later = jax.vmap(lambda time: moves(time, self.after(time - 1), num_carried))(self.times[1:])
        else:
            # Scoring both at once halves what there is to compile.
            both = jax.tree.map(lambda *parts: jnp.concatenate(parts, 1), self.start.states, self.states)
            first, later = jnp.split(moves(self.times[0], both, num_initial + num_carried), [num_initial], 1)
        last = over(closing, self.after(-1), self.shape)
        return Tables(self.start.log_weights, first, later, jax.vmap(emissions)(self.times), last)

    def voided(self, log_likelihood: Array) -> Array:
        """Return the log-likelihood, or NaN if a pinned site has a gap, which `jit` hides from the checks."""
        for has_gap in gaps_in(self.model, self.layout.pinned).values():
            log_likelihood = log_likelihood + jnp.where(has_gap, jnp.nan, 0.0)
        return log_likelihood

    def _values(self, group: SiteGroup) -> Sites:
        """Return all joint values of a group, (size, ...) by site, in the sites' own dtypes."""
        return {
            name: jnp.asarray(np.asarray(values, self.model.type_of(name).dtype))
            for name, values in values_of(group).items()
        }

    def _pinned(self, scope: Scope, stage: Stage) -> Sites:
        """Return the data of one stage's pinned sites, as their values."""
        names = [name for name in self.layout.pinned if self.model.program[name].stage == stage]
        return scope.given("value", scope.get("data", names)).get("value", names)

    def _log_density(self, scope: Scope, names: Iterable[str]) -> Array:
        """Return the joint log-density of some sites, at the values that the scope has."""
        program = self.model.program
        uncounted = (*self.layout.pinned, *self.layout.gaps)
        counted = [name for name in names if program[name].kind != "observed" and name not in uncounted]
        observed = [name for name in names if name not in counted]
        terms = [*scope.get("log_prob", counted).values(), *scope.get("log_weight", observed).values()]
        for name in counted:
            # All values of such an observation are counted, but where it has data only that one is possible.
            if program[name].kind == "imputed":
                value = scope.get("value", [name])[name]
                data = scope.get("data", [name])[name]
                missing = scope.get("missing", [name])[name]
                terms.append(jnp.where(missing | (value == data), 0.0, -jnp.inf))
        return floored(total(terms))

    def _opening(self) -> FirstValues:
        """Run the code before the scan for every joint value of its sites."""
        layout = self.layout
        dynamics = self.dynamics
        num_kept, _, num_middle = layout.shape
        shape = (num_kept, size_of(layout.initial), num_middle)
        # An imputed site is both drawn and scored, and must count once.
        names = list(dict.fromkeys((*self.model.drawn, *dynamics.scored("before"))))

        def enter(values: Sites) -> FirstValues:
            values = values | self._pinned(dynamics.scope, "before")
            log_weight = self._log_density(dynamics.before(values), names)
            return FirstValues(log_weight, dynamics.first_state(values), values)

        values = spread(self._values(layout.kept), shape, 0) | spread(self._values(layout.initial), shape, 1)
        return before_any_lag(over(enter, values, shape))

    def each_value(self, function: Callable[[Sites], Any], time: Array, with_passing: bool) -> Any:
        """Map a function of the step's sites over all their values: (C, U, ...), or (C, 1, ...)."""
        passing = self.passing if with_passing else rows_of(self.passing, slice(1))
        num_passing = size_of(self.layout.passing) if with_passing else 1
        pinned = self._pinned(self.dynamics.at(time), "step")

        def given_carried(carried: Sites) -> Any:
            return over(lambda others: function(carried | others | pinned), passing, (num_passing,))

        return over(given_carried, self.carried, (size_of(self.layout.carried),))

    def _states(self) -> State:
        """Compute the attribute `states`, by running the step on every state with every carried value."""
        num_kept, _, num_middle = self.shape

        def advance(states: State, time: Array) -> State:
            def successors(state: State) -> State:
                following = functools.partial(self.dynamics.next_state, time, state)
                found = self.each_value(following, time, with_passing=False)
                return jax.tree.map(lambda leaf: leaf[:, 0], found)

            # What is forgotten does not reach the new carry, so any of its values will do.
            entered = jax.tree.map(lambda leaf: leaf[:, 0], states)
            left = over(successors, entered, (num_kept, num_middle))
            return jax.tree.map(lambda leaf: leaf.reshape(self.shape + leaf.shape[3:]), left)

        def advance_and_keep(states: State, time: Array) -> tuple[State, State]:
            following = advance(states, time)
            return following, following

        def with_later_shape(leaf: Array) -> Array:
            return jnp.broadcast_to(leaf[:, :1], self.shape + leaf.shape[3:])

        if not self.layout.states_vary:
            return advance(self.start.states, self.times[0])
        if self.model.structure.is_memoryless:
            return jax.vmap(functools.partial(advance, self.start.states))(self.times)
        _, states = lax.scan(advance_and_keep, jax.tree.map(with_later_shape, self.start.states), self.times)
        return states


def before_any_lag(start: FirstValues) -> FirstValues:
    """Put all weight on the first of the M values, which stand for steps that were never taken."""
    is_first = np.arange(start.log_weights.shape[2]) == 0
    return start._replace(log_weights=jnp.where(is_first, start.log_weights, IMPOSSIBLE))


def gaps_in(model: StateSpace, names: tuple[str, ...]) -> Sites:
    """Return for each of these sites whether any of its data is missing."""
    if not names:
        return {}
    _, missing = observations(model)
    return {name: gaps.any() for name, gaps in missing.items() if name in names}
