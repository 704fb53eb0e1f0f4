"""The one simulator, which follows a path through the past and draws it on into the future.

`forecast` runs it with no past. `predict` also draws every observation afresh along the way.
"""

import contextlib
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax, random
from numpyro.distributions import Distribution

from numpyro_smc.compiling import compiled
from numpyro_smc.model.distributions import samplers
from numpyro_smc.model.distributions.layers import layers
from numpyro_smc.model.distributions.supports import is_valid_draw
from numpyro_smc.model.dynamics import Dynamics, Sites, State, as_written
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Mark, Scope
from numpyro_smc.model.tracing.program import Program, Stage, labels, observed_sites
from numpyro_smc.particles.streams import draw_with, named_seeds
from numpyro_smc.particles.trees import num_bytes

Recorded = TypeVar("Recorded")
_BRIEF_BYTES = 4e6  # of all paths. So few are drawn in less time than optimising the code would take.
_CORRELATED = ("MultivariateNormal", "LowRankMultivariateNormal")


def simulate(
    dynamics: Dynamics,
    key: Array,
    state: State,
    past: Sites,
    num_past: int,
    record: Callable[[Array, Scope], Recorded],
) -> tuple[State, Sites, Sites, Recorded]:
    """Take one path through all steps. It follows `past` for `num_past` rows, and then the transition.

    :param state: the state that enters row 0.
    :param past: the rows (num_past, ...) of the states. With no past, all data is ignored and drawn too.
    :param record: it gets a key and the scope of each step, and returns whatever else is wanted of it.
    :return: the last state, the rows (T, ...), whether each state had valid arguments (T,), and the records.
    """
    model = dynamics.model
    gaps = {} if num_past else dict.fromkeys(model.program.names("step", "imputed"), True)

    def step(state: State, inputs: tuple[Array, Array]) -> tuple[State, tuple[Sites, Sites, Recorded]]:
        time, key = inputs
        state_key, record_key = random.split(key)
        seeds = named_seeds(state_key, model.states)
        seeded = dynamics.step(time, state, {}).given("missing", gaps).given("seed", seeds)

        def past_or_new(rows: Array, new: Array) -> Array:
            return jnp.where(time < num_past, rows[jnp.minimum(time, num_past - 1)].astype(new.dtype), new)

        values = seeded.get("value", past if num_past else model.states)
        if num_past:
            values = jax.tree.map(past_or_new, past, values)
        scope = dynamics.step(time, state, values)
        outputs = values, scope.get("valid", model.states), record(record_key, scope)
        return dynamics.next_state(time, state, values), outputs

    last, outputs = lax.scan(step, state, (dynamics.times, random.split(key, model.program.num_steps)))
    return last, *outputs


def mark_replica(mark: Mark, name: str, fn: Distribution) -> None:
    """A `Describer` for `("replica", name)`: a draw from `("replica_seed", name)` that nothing reads."""
    with contextlib.suppress(NotImplementedError):
        seed = mark(("replica_seed", name), jnp.zeros(2, jnp.uint32))
        replica = mark(("replica", name), draw_with(seed, lambda key: samplers.sample(fn, key, ())))
        mark(("replica_valid", name), _valid_elements(fn, replica))


def _valid_elements(fn: Distribution, replica: Array) -> Array:
    """Which elements were drawn from valid arguments. A panel may have padded inputs beside real ones."""
    base = layers(fn)[-1]
    has_density = jnp.isfinite(base.log_prob(replica))
    has_density = jnp.expand_dims(has_density, tuple(range(-base.event_dim, 0)))
    return jnp.broadcast_to(is_valid_draw(fn, replica) | has_density, replica.shape)


def _with_gaps(family: str | None, replica: Array, value: Array, is_gap: Array) -> Array:
    """A replica that keeps the gaps of `value`, as later code has read them.

    A correlated row with some data is drawn afresh as a whole, or it would lose its correlation.
    """
    if family in _CORRELATED:
        is_gap = jnp.atleast_1d(is_gap).all(-1, keepdims=True)
    return jnp.where(is_gap, value.astype(replica.dtype), replica)


def _replicas(key: Array, program: Program, stage: Stage, scope: Scope) -> tuple[Sites, Sites]:
    """A stage's observations drawn afresh, and which of their elements had valid arguments."""
    names = observed_sites(program, stage)
    seeded = scope.given("replica_seed", named_seeds(key, names))
    replicas = seeded.get("replica", names)
    for name in set(names) & set(program.names(stage, "imputed")):
        value = scope.get("value", [name])[name]
        is_gap = scope.get("missing", [name])[name]
        replicas[name] = _with_gaps(program[name].family, replicas[name], value, is_gap)
    return replicas, seeded.get("replica_valid", names)


def _is_brief(model: StateSpace, keys: Array, *_: object) -> bool:
    return len(keys) * num_bytes([model.type_of(name) for name in model.states]) <= _BRIEF_BYTES


@compiled("num_past", is_brief=_is_brief)
def replicate(model: StateSpace, keys: Array, draws: Sites, num_past: int) -> tuple[Sites, Sites]:
    """Draw all sites, each (S, ...), of a model that was read with `mark_replica`.

    The states follow `draws` for `num_past` steps, and then come from the transition. Every observation is
    drawn afresh given the states.

    :param keys: (S,), one for each draw.
    :param draws: (S, ...), the sites before the scan, and the first `num_past` rows of the states.
    :return: the sites, and by site of the step what had valid arguments: each row (S, T) of a state, and each
        element (S, T, ...) of an observation.
    """
    program = model.program

    def one(key: Array, sites: Sites) -> tuple[Sites, Sites]:
        fixed = model.given_parameters(sites)
        dynamics = Dynamics(fixed)
        before_key, steps_key, after_key = random.split(key, 3)
        start = dynamics.start(sites)

        def replicas_of(key: Array, scope: Scope) -> tuple[Sites, Sites]:
            return _replicas(key, program, "step", scope)

        last, rows, is_valid, (replicas, are_valid) = simulate(
            dynamics, steps_key, dynamics.first_state(start), dynamics.rows(sites), num_past, replicas_of
        )
        before, _ = _replicas(before_key, program, "before", dynamics.before(start))
        after, _ = _replicas(after_key, program, "after", dynamics.after(last))
        replicas |= before | after
        parameters = {name: sites[name] for name in model.free_parameters}
        return parameters | dynamics.with_deterministic(start | rows) | replicas, is_valid | are_valid

    return jax.vmap(one)(keys, draws)


@compiled(is_brief=_is_brief)
def replicate_as_written(model: StateSpace, keys: Array, draws: Sites) -> tuple[Sites, Sites]:
    """Do what `replicate` does for a model that was put in time order, from whole paths in its own shapes."""
    form = model.program.form
    written = model.program.written
    observed = observed_sites(written)
    seeded = observed_sites(model.program.traced)
    recorded = written.names(None, "deterministic")

    def one(key: Array, sites: Sites) -> tuple[Sites, Sites]:
        seeds = {
            ("replica_seed", name): random.bits(own, (*form.steps_of(name), 2), jnp.uint32)
            for name, own in zip(seeded, random.split(key, len(seeded)), strict=True)
        }
        wanted = [*labels("value", recorded), *labels("replica", observed), *labels("missing", observed)]
        found = as_written(model, sites, wanted + labels("replica_valid", observed), seeds)
        replicas = {name: found["replica", name] for name in observed}
        for name in written.names(None, "imputed"):
            replicas[name] = _with_gaps(
                written[name].family, replicas[name], sites[name], found["missing", name]
            )
        is_valid = {name: found["replica_valid", name] for name in observed}
        return sites | {name: found["value", name] for name in recorded} | replicas, is_valid

    return jax.vmap(one)(keys, draws)
