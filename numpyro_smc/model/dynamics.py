"""The model as pure functions of one particle, and of one whole path.

A particle's `State` holds only what differs between particles. Whatever depends on the parameters
alone is computed once, and so are carry leaves such as counters.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_smc.model.centring import solve_for_noise
from numpyro_smc.model.graph import Scope
from numpyro_smc.model.program import RANDOM, SCORED, Stage, labels
from numpyro_smc.model.state_space import StateSpace

Sites = dict[str, Array]


class State(NamedTuple):
    """What one particle takes from a step to the next."""

    carry: dict[int, Array]
    static: Sites


class Replay(NamedTuple):
    """What the model computes along a path. Sites in the step have a time axis."""

    sites: dict[str, Any]
    carry: Any
    outputs: Any


def total(terms: Iterable[Array]) -> Array:
    """The sum of all elements of all terms."""
    return sum((term.sum() for term in terms), jnp.zeros(()))


class Dynamics:
    """Evaluates a `StateSpace`. Make one inside the traced function that uses it."""

    def __init__(self, model: StateSpace) -> None:
        self.model, self.program, self.structure = model, model.program, model.structure
        program = self.program
        random_sites = (*model.drawn, *model.states)
        varying = [label for label in program.inputs() if label[0] != "value"] + [("time", 0)]
        varying += labels("value", random_sites)
        varying += labels("seed", model.states) + labels("proposal_seed", program.proposed)
        in_loop = program.results("step") + program.guides()
        in_loop += labels("draw", model.states) + labels("valid", model.states)
        self.scope = model.scope.computing(in_loop, unless_reading=varying)
        self.times = jnp.arange(program.num_steps, dtype=jnp.int32)

        def tick(shared: dict[int, Array], time: Array) -> tuple[dict[int, Array], dict[int, Array]]:
            return self.scope.given("time", {0: time}).given("carry", shared).get("next", shared), shared

        shared = self.scope.get("init", self.structure.shared_leaves)
        self._shared_final, self.shared_carry = lax.scan(tick, shared, self.times) if shared else ({}, {})

    def before(self, values: Mapping[str, Array]) -> Scope:
        """The scope of the code before the scan, for one particle's `drawn` sites."""
        return self.scope.given("value", values)

    def at(self, time: Array) -> Scope:
        """The scope of step `time`, for reading what depends on no particle's state."""
        shared = {leaf: history[time] for leaf, history in self.shared_carry.items()}
        return self.scope.given("time", {0: time}).given("carry", shared)

    def step(self, time: Array, state: State, values: Mapping[str, Array]) -> Scope:
        """The scope of step `time`, entered in `state`, with the given latent values."""
        return self.at(time).given("carry", state.carry).given("value", {**state.static, **values})

    def after(self, state: State) -> Scope:
        """The scope of the code after the scan."""
        return self.scope.given("final", {**self._shared_final, **state.carry}).given("value", state.static)

    def first_state(self, values: Mapping[str, Array]) -> State:
        """The state in which a particle with these `drawn` values enters the scan."""
        carry = self.before(values).get("init", self.structure.random_leaves)
        return State(carry, {name: values[name] for name in self.structure.static_sites})

    def next_state(self, time: Array, state: State, values: Mapping[str, Array]) -> State:
        """The state after step `time`."""
        return State(self.step(time, state, values).get("next", self.structure.random_leaves), state.static)

    def state_from(self, time: Array, values: Mapping[str, Array]) -> State:
        """The state after step `time` from its latent values alone: right in each leaf that they fix."""
        leaves = {i: self.program.graph.type_of(("carry", i)) for i in self.structure.random_leaves}
        statics = {name: values[name] for name in self.structure.static_sites if name in values}
        return self.next_state(time, State(jax.tree.map(jnp.zeros_like, leaves), statics), values)

    def scored(self, stage: Stage) -> list[str]:
        """The observed sites and factors that weigh a particle at one stage."""
        return [name for name in self.program.names(stage, *SCORED) if name not in self.model.uncounted]

    def log_density(self, stage: Stage, scope: Scope, without: Collection[str] = ()) -> Array:
        """The sum of one stage's log-densities, with the gaps of the sites `without` integrated out."""
        latent = self.model.drawn if stage == "before" else self.program.names(stage, *RANDOM)
        latent = tuple(name for name in latent if name not in without)
        observed = [name for name in self.scored(stage) if name not in latent]
        return total([*scope.get("log_prob", latent).values(), *scope.get("log_weight", observed).values()])

    def with_noise(self, time: Array, state: State, point: Mapping[str, Array]) -> tuple[Sites, Array]:
        """A point in the model's `coordinates` with the noise that leads to it, and the log of its slope."""
        if not self.structure.centring.noise:
            return dict(point), jnp.zeros(())
        noise, log_slope = solve_for_noise(
            self.structure.centring, lambda values: self.step(time, state, values), point
        )
        return {**point, **noise}, log_slope

    def log_transition(
        self, time: Array, state: State, point: Mapping[str, Array], without: Collection[str] = ()
    ) -> Array:
        """All log-densities of step `time`, at a point in the model's `coordinates`.

        Observations count, because they may depend on the previous state.
        """
        values, log_slope = self.with_noise(time, state, point)
        return self.log_density("step", self.step(time, state, values), without) - log_slope

    def _rows(self, path: Mapping[str, Array]) -> Sites:
        # Recorded states are taken as given, because chaotic dynamics would amplify the noise's rounding.
        centred = [name for name in self.structure.centring.states if name in path]
        return {name: path[name] for name in (*self.model.states, *centred)}

    def _states_along(self, path: Mapping[str, Array]) -> tuple[State, dict[int, Array], State]:
        """The first state, the carries on entering each step, and the last state."""
        first = self.first_state({name: path[name] for name in self.model.drawn})
        rows = self._rows(path)
        if self.structure.is_memoryless:
            # No loop is needed, which makes gradients several times faster.
            later = jax.vmap(lambda time, row: self.next_state(time, first, row).carry)(self.times, rows)
            entering = {i: jnp.concatenate([first.carry[i][None], later[i][:-1]]) for i in later}
            return first, entering, State({i: later[i][-1] for i in later}, first.static)

        def advance(state: State, timed_row: tuple[Array, Sites]) -> tuple[State, dict[int, Array]]:
            return self.next_state(timed_row[0], state, timed_row[1]), state.carry

        last, entering = lax.scan(advance, first, (self.times, rows))
        return first, entering, last

    def _over_time(self, path: Mapping[str, Array], read: Any) -> tuple[Any, State]:
        """`read(scope)` for every step of the path, stacked, and the last state."""
        first, entering, last = self._states_along(path)
        rows = self._rows(path)

        def read_step(time: Array, carry: dict[int, Array], row: Sites) -> Any:
            return read(self.step(time, State(carry, first.static), row))

        return jax.vmap(read_step)(self.times, entering, rows), last

    def log_joint(self, path: Mapping[str, Array]) -> Array:
        """The log-density of a path (`drawn` sites and `states`) and the data, given the parameters."""
        steps, last = self._over_time(path, lambda scope: self.log_density("step", scope))
        start = self.before({name: path[name] for name in self.model.drawn})
        return self.log_density("before", start) + steps.sum() + self.log_density("after", self.after(last))

    def replay(self, path: Mapping[str, Array], role: str, names: Iterable[str]) -> Replay:
        """The labels `(role, name)` along a path, with the scan's own results."""
        program = self.program
        wanted = {
            stage: [name for name in names if program[name].stage == stage]
            for stage in ("before", "step", "after")
        }
        output_leaves = range(program.output_tree.num_leaves)
        (in_step, outputs), last = self._over_time(
            path, lambda scope: (scope.get(role, wanted["step"]), scope.get("output", output_leaves))
        )
        start = self.before({name: path[name] for name in self.model.drawn})
        end = self.after(last).given("stacked", outputs)
        unchanged = [i for i in range(len(program.carry_names)) if i not in program.changed]
        carry = {**start.get("init", unchanged), **self._shared_final, **last.carry}
        return Replay(
            {**start.get(role, wanted["before"]), **in_step, **end.get(role, wanted["after"])},
            program.carry_tree.unflatten([carry[i] for i in sorted(carry)]),
            program.output_tree.unflatten([outputs[i] for i in output_leaves]),
        )

    def with_deterministic(self, path: Mapping[str, Array]) -> dict[str, Any]:
        """The path together with all deterministic sites computed along it."""
        return {**path, **self.replay(path, "value", self.program.names(None, "deterministic")).sites}


def continued_path(model: StateSpace, carry: Mapping[int, Array], path: Sites) -> Sites:
    """A path that enters the scan with `carry`, as after `resume`, with its steps' deterministic sites."""
    unread = {name: jnp.zeros_like(model.type_of(name)) for name in model.drawn}
    dynamics = Dynamics(replace(model, entry={**model.entry, **carry}))
    return path | dynamics.replay(unread | path, "value", model.program.names("step", "deterministic")).sites


@jax.jit
def observations(model: StateSpace) -> tuple[Sites, Sites]:
    """Each observed site's data and its mask of missing elements, where `obs=` depends on data alone."""
    dynamics, program = Dynamics(model), model.program
    names = [name for name in program.names(None, *SCORED) if not program[name].is_factor]
    random = set(labels("value", (*model.drawn, *model.states)))
    names = [name for name in names if not program.history([("data", name)]) & random]
    path = {name: jnp.zeros_like(model.type_of(name)) for name in (*model.drawn, *model.states)}
    return dynamics.replay(path, "data", names).sites, dynamics.replay(path, "missing", names).sites
