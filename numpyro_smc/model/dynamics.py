"""The model as pure functions of one particle, and of one whole path.

A particle's `State` holds only what differs between particles. Whatever depends on the parameters
alone is computed once, and so are carry leaves such as counters.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_smc.model.analysis.centring import solve_for_noise
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Label, Scope
from numpyro_smc.model.tracing.program import RANDOM, SCORED, Stage, labels, observed_sites

Sites = dict[str, Array]


class State(NamedTuple):
    """What one particle takes from a step to the next. In a cloud, each array has a leading axis (N,).

    :ivar carry: by number, those leaves of the scan's carry that differ between particles.
    :ivar static: the sites that the particle drew before the scan, and that later code reads directly.
    """

    carry: dict[int, Array]
    static: Sites


class Replay(NamedTuple):
    """What the model computes along a path."""

    sites: dict[str, Any]  # the values that were asked for; those in the step have a leading axis (T,)
    carry: Any  # the last carry, as the pytree that the model's scan returns
    outputs: Any  # the pytree of the scan's outputs, with a leading axis (T,)


def total(terms: Iterable[Array]) -> Array:
    """The sum of all elements of all terms."""
    return sum((term.sum() for term in terms), jnp.zeros(()))


class Dynamics:
    """Evaluates a `StateSpace` for one particle, or along one path.

    Make it inside the traced function that uses it, because it computes at once all that the particles share.
    Its methods take a single particle, so use `jax.vmap` for a cloud. A particle enters step t in a `State`
    s_{t-1}, takes values x_t for the step's latent sites, and leaves in the state s_t:

        s_0 = dynamics.first_state(x_0)
        log p(x_t, y_t | s_{t-1}) = dynamics.log_transition(t, s_{t-1}, x_t)
        s_t = dynamics.next_state(t, s_{t-1}, x_t)

    Here t is one of `times`, x_0 holds the sites in `model.drawn`, and x_t those in `model.states`, each by
    name and in the shape that it has in one step. A path holds x_0, and the x_t stacked along a leading axis
    (T,).

    `before`, `step` and `after` return a `Scope`, from which any labelled value can be read, as in
    `dynamics.step(t, state, values).get("log_weight", ["y"])`.

    :ivar times: (T,), the indices of the steps, from 0.
    :ivar scope: the model's scope, with all that is the same for every particle and step computed.
    :ivar shared_carry: by number, the leaves of the carry that all particles share, as they enter each step:
        (T, ...).

    Reference: Kokkala, Particle and Sigma-Point Methods for State and Parameter Estimation, chapter 2.
    """

    def __init__(self, model: StateSpace) -> None:
        self.model = model
        self.program = model.program
        self.structure = model.structure
        program = self.program
        varying = [label for label in program.inputs() if label[0] != "value"] + [("time", 0)]
        varying += labels("value", model.random_sites)
        varying += labels("seed", model.states) + labels("proposal_seed", program.proposed)
        in_loop = program.results("step") + program.proposal_results()
        in_loop += labels("draw", model.states) + labels("valid", model.states)
        self.scope = model.scope.computing(in_loop, unless_reading=varying)
        self.times = jnp.arange(program.num_steps, dtype=jnp.int32)

        def advance(shared: dict[int, Array], time: Array) -> tuple[dict[int, Array], dict[int, Array]]:
            scope = self.scope.given("time", {0: time}).given("carry", shared)
            return scope.get("next", shared), shared

        self._shared_final: dict[int, Array] = {}
        self.shared_carry: dict[int, Array] = {}
        first = self.scope.get("init", self.structure.shared_leaves)
        if first:
            self._shared_final, self.shared_carry = lax.scan(advance, first, self.times)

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
        """The state after step `time`, for a particle that entered in `state` and took `values`."""
        return State(self.step(time, state, values).get("next", self.structure.random_leaves), state.static)

    def state_from(self, time: Array, values: Mapping[str, Array]) -> State:
        """The state after step `time`, computed from the step's latent values alone.

        A leaf of the carry is right only if those values fix it, since zeros stand in for the previous state.
        """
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
        """Add to a point in the model's `coordinates` the noise that leads to it.

        Returns the values of all the step's sites, and log |det d point / d noise|.
        """
        if not self.structure.centring.noise:
            return dict(point), jnp.zeros(())
        noise, log_slope = solve_for_noise(
            self.structure.centring, lambda values: self.step(time, state, values), point
        )
        return {**point, **noise}, log_slope

    def log_transition(
        self, time: Array, state: State, point: Mapping[str, Array], without: Collection[str] = ()
    ) -> Array:
        """Return log p(x_t, y_t | s_{t-1}), a scalar, at a `point` x_t in the model's `coordinates`.

        The observations are included, because they may depend on the previous state too.

        :param without: observed sites whose gaps are integrated out, and not taken from `point`.
        """
        values, log_slope = self.with_noise(time, state, point)
        return self.log_density("step", self.step(time, state, values), without) - log_slope

    def log_future(self, time: Array, cloud: State, path: Mapping[str, Array], num_particles: int) -> Array:
        """Return log p(x_{t:T}, y_{t:T} | s_{t-1}) for each particle s_{t-1}: (N,), up to a constant.

        `path` holds the x_t in the model's `coordinates`. Steps are scored until all particles have the same
        carry, which takes at most `num_lags` of them. If the path ends before that, the result is NaN, since
        a later run may go on from there.
        """
        assert self.structure.num_lags is not None

        def score(time: Array, cloud: State) -> tuple[Array, State]:
            point = {name: path[name][time] for name in self.model.coordinates}

            def one(state: State) -> tuple[Array, State]:
                values, log_slope = self.with_noise(time, state, point)
                log_density = self.log_density("step", self.step(time, state, values)) - log_slope
                return log_density, self.next_state(time, state, values)

            return jax.vmap(one, axis_size=num_particles)(cloud)

        cloud = State(cloud.carry, cloud.static)  # without any fields that a proposal has added
        if self.structure.num_lags == 1:
            log_density, _ = score(time, cloud)
            return log_density
        end = jnp.minimum(time + self.structure.num_lags, self.program.num_steps)

        def goes_on(progress: tuple[Array, State, Array, Array]) -> Array:
            time, _, _, has_forgotten = progress
            return (time < end) & ~has_forgotten

        def advance(progress: tuple[Array, State, Array, Array]) -> tuple[Array, State, Array, Array]:
            time, cloud, so_far, _ = progress
            log_density, cloud = score(time, cloud)
            agree = [(cloud.carry[i] == cloud.carry[i][0]).all() for i in self.structure.needed_leaves]
            return time + 1, cloud, so_far + log_density, jnp.array(agree).all()

        start = time, cloud, jnp.zeros(num_particles), jnp.array(False)
        _, _, log_density, has_forgotten = lax.while_loop(goes_on, advance, start)
        return jnp.where(has_forgotten, log_density, jnp.nan)

    def start(self, path: Mapping[str, Array]) -> Sites:
        """The sites of a path that are drawn before the scan."""
        return {name: path[name] for name in self.model.drawn}

    def rows(self, path: Mapping[str, Array]) -> Sites:
        """The sites of a path that belong to the steps, each with a leading axis (T,)."""
        # Recorded states are taken as given, because chaotic dynamics would amplify the noise's rounding.
        return {name: path[name] for name in self.model.path_sites if name in path}

    def map_steps(
        self, function: Callable[[Array, State, Sites], Any], path: Mapping[str, Array]
    ) -> tuple[Any, State]:
        """Apply `function(time, entering state, row)` to every step of a path.

        Returns the results, stacked along a leading axis (T,), and the state after the last step.
        """
        first = self.first_state(self.start(path))
        rows = self.rows(path)

        def advance(state: State, timed_row: tuple[Array, Sites]) -> tuple[State, dict[int, Array]]:
            time, row = timed_row
            return self.next_state(time, state, row), state.carry

        def read(time: Array, carry: dict[int, Array], row: Sites) -> Any:
            return function(time, State(carry, first.static), row)

        if self.structure.is_memoryless:
            # No loop is needed, which makes gradients several times faster.
            later = jax.vmap(lambda time, row: self.next_state(time, first, row).carry)(self.times, rows)
            entering = {i: jnp.concatenate([first.carry[i][None], later[i][:-1]]) for i in later}
            last = State({i: later[i][-1] for i in later}, first.static)
        else:
            last, entering = lax.scan(advance, first, (self.times, rows))
        return jax.vmap(read)(self.times, entering, rows), last

    def latent_part(self, path: Mapping[str, Array]) -> Sites:
        """The path's latent sites, with the recorded states that can stand in for their noise."""
        centred = (name for name in self.structure.centring.states if name in path)
        return {name: path[name] for name in (*self.model.random_sites, *centred)}

    def log_joint(self, path: Mapping[str, Array]) -> Array:
        """Return log p(x_0, ..., x_T, y_1, ..., y_T | theta), a scalar, for a path and the model's data."""
        # Other recorded sites may be from other parameters.
        path = self.latent_part(path)
        steps, last = self.map_steps(lambda *at: self.log_density("step", self.step(*at)), path)
        start = self.before(self.start(path))
        return self.log_density("before", start) + steps.sum() + self.log_density("after", self.after(last))

    def replay(self, path: Mapping[str, Array], role: str, names: Iterable[str]) -> Replay:
        """Evaluate the labels `(role, name)` along a path, and the carry and outputs of the scan."""
        program = self.program
        wanted = {
            stage: [name for name in names if program[name].stage == stage]
            for stage in ("before", "step", "after")
        }
        output_leaves = range(program.output_tree.num_leaves)

        def read(time: Array, state: State, row: Sites) -> Any:
            scope = self.step(time, state, row)
            return scope.get(role, wanted["step"]), scope.get("output", output_leaves)

        (in_step, outputs), last = self.map_steps(read, path)
        start = self.before(self.start(path))
        end = self.after(last).given("stacked", outputs)
        unchanged = [i for i in range(len(program.carry_names)) if i not in program.changed]
        carry = {**start.get("init", unchanged), **self._shared_final, **last.carry}
        return Replay(
            {**start.get(role, wanted["before"]), **in_step, **end.get(role, wanted["after"])},
            program.carry_tree.unflatten([carry[i] for i in sorted(carry)]),
            program.output_tree.unflatten([outputs[i] for i in output_leaves]),
        )

    def fixed_values(self, role: str, names: Iterable[str]) -> Sites:
        """Evaluate labels `(role, name)` that are the same along every path, such as the data."""
        path = {name: jnp.zeros_like(self.model.type_of(name)) for name in self.model.random_sites}
        return self.replay(path, role, names).sites

    def with_deterministic(self, path: Mapping[str, Array]) -> dict[str, Any]:
        """The path together with all deterministic sites computed along it."""
        sites = {**path, **self.replay(path, "value", self.program.names(None, "deterministic")).sites}
        form = self.program.form
        if form is None:
            return sites
        # In a model that was put in time order, some belong to no step, such as the mean of a path.
        stepped = {*sites, *(one.name for one in form.layout.placements)}
        names = [name for name in form.traced.names(None, "deterministic") if name not in stepped]
        found = as_written(self.model, sites, labels("value", names)) if names else {}
        return sites | {name: found["value", name] for name in names}


def as_written(
    model: StateSpace,
    sites: Mapping[str, Any],
    wanted: list[Label],
    seeds: Mapping[Any, Array] | None = None,
) -> dict[Any, Any]:
    """Evaluate the labels `wanted` of a model that was put in time order, in the graph as it was written.

    `sites` are those of the derived steps, and any that is absent counts as 0. `seeds` are given by label.
    """
    form = model.program.form
    values = model.params | form.layout.own(sites)
    given = {("value", name): values[name] for name in form.written.names(None, "fixed") if name in values}
    for name in form.written.names(None, *RANDOM):
        given["value", name] = values[name] if name in values else jnp.zeros_like(form.type_of(name))
    return form.evaluate(model.constants, given | dict(seeds or {}), wanted)


def own_sites(model: StateSpace, sites: Mapping[str, Any]) -> dict[str, Any]:
    """Convert sites of the steps to the names and shapes that they have in the user's model."""
    return dict(sites) if model.program.form is None else model.program.form.layout.own(sites)


def continued_path(model: StateSpace, carry: Mapping[int, Array], path: Sites) -> Sites:
    """Add the steps' deterministic sites to a path that enters the scan with `carry`, as after `resume`."""
    unread = {name: jnp.zeros_like(model.type_of(name)) for name in model.drawn}
    dynamics = Dynamics(replace(model, entry={**model.entry, **carry}))
    return path | dynamics.replay(unread | path, "value", model.program.names("step", "deterministic")).sites


@jax.jit
def observations(model: StateSpace) -> tuple[Sites, Sites]:
    """Each observed site's data and its mask of missing elements, where `obs=` depends on data alone."""
    dynamics = Dynamics(model)
    names = [name for name in observed_sites(model.program) if not model.is_random(("data", name))]
    return dynamics.fixed_values("data", names), dynamics.fixed_values("missing", names)


@jax.jit
def own_observations(model: StateSpace) -> tuple[Sites, Sites]:
    """The data and the masks of `observations`, in the names and shapes of the user's model."""
    if model.program.form is None:
        return observations(model)
    written = model.program.form.written
    latent = model.program.traced.names(None, *RANDOM)
    drawn = labels("value", [name for name in latent if name not in model.params])
    random = written.graph.downstream(written.graph.nodes([*drawn, *labels("carry", written.changed)]), set())
    names = [
        name for name in observed_sites(written) if random.isdisjoint(written.graph.leaves(("data", name)))
    ]
    found = as_written(model, {}, labels("data", names) + labels("missing", names))
    return {name: found["data", name] for name in names}, {name: found["missing", name] for name in names}
