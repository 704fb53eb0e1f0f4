"""Draws of what comes after the data."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, random

from numpyro_smc.errors import ModelError, is_concrete, positive_count, quoted
from numpyro_smc.filters.algorithm import Flag
from numpyro_smc.filters.collapse import check_collapse
from numpyro_smc.filters.handler import check_key
from numpyro_smc.filters.marginals import Filtered
from numpyro_smc.filters.origin import Origin
from numpyro_smc.filters.own_shapes import layout_of
from numpyro_smc.filters.particle.algorithm import without_gradient
from numpyro_smc.filters.result import Result, checked, origin_of
from numpyro_smc.model.distributions.layers import layers
from numpyro_smc.model.dynamics import Dynamics, Sites, State
from numpyro_smc.model.lookups import check_lookups
from numpyro_smc.model.ordering.derivation import with_late_parameters
from numpyro_smc.model.replication import simulate
from numpyro_smc.model.resuming.comparison import Expressions, mark_law
from numpyro_smc.model.resuming.continuation import check_can_continue, conformed_state, continued
from numpyro_smc.model.resuming.ending import ending_of
from numpyro_smc.model.resuming.outline import outline_of
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.data import unmasked
from numpyro_smc.model.tracing.graph import Mark, Scope
from numpyro_smc.model.tracing.program import SCORED, labels
from numpyro_smc.model.tracing.surroundings import with_outer_values
from numpyro_smc.model.tracing.tracer import Extras, trace_model
from numpyro_smc.particles.streams import fast_key
from numpyro_smc.particles.trees import voided


def forecast(
    rng_key: Array, filtered: Result, /, *args: Any, num_samples: int = 1000, **kwargs: Any
) -> dict[str, Array]:
    """Draw states and observations over the rows of `model(*args, **kwargs)`, given the filtered data.

    Each path starts from a particle of the last cloud, with the result's parameters and carry. Only the
    scan's inputs are taken from the arguments, under the same rules as in `resume`. Observed values and
    factors are ignored, so rows of NaN set the horizon H. A path that meets invalid arguments, such as a
    covariate of NaN, is refused. Under `jit` its floats are NaN from there on, and its integers mean nothing.

    A step that feeds an observation forward must use the value that its site returns, which is drawn.

    :param filtered: the result of a filter's `run` or `resume`.
    :param num_samples: S, the number of paths.
    :return: `{site: (S, H, ...)}` for the step's latent, observed and deterministic sites, and (S, ...)
        for parameters that differ between particles. Observations have the dtype of their data.

    Reference: Djuric and Bugallo, Particle Filtering, section 5.8.
    """
    check_key(rng_key, "forecast")
    num_samples = positive_count("num_samples", num_samples)
    run = checked(filtered, "forecast", needs_history=False, needs_filtering=False)
    check_collapse(run, "forecast", row=-1)
    earlier = run.model
    check_can_continue(layout_of(earlier), "forecast")
    origin = origin_of(filtered)
    if not isinstance(origin, Origin):
        raise ValueError(
            "forecast needs the result of a filter's `run` or `resume`, and not one series of it."
        )
    args, kwargs = unmasked((args, kwargs))
    call = functools.partial(with_outer_values(origin.value), *args, **kwargs)
    model, is_valid = continued(
        ending_of(earlier), _read_for_simulation(call, earlier), call, simulating=True
    )
    _check_can_simulate(model)
    check_lookups(model)
    state_key, paths_key = random.split(rng_key)
    first = _draw_last(run, state_key, num_samples)
    draws, is_drawable = _future_paths(model, paths_key, first, num_samples, is_valid)
    if is_concrete(is_drawable) and (names := [name for name in model.states if not is_drawable[name]]):
        raise invalid_future(names)
    return draws


def invalid_future(names: list[str]) -> ModelError:
    """Return the error for sites that cannot be drawn in some future row."""
    return ModelError(
        f"Site {quoted(names)} has NaN or invalid arguments on some paths into the future. Give the step's "
        "other inputs a value in every row, feed an observation forward as the value that its site returns, "
        "y_t = numpyro.sample(..., obs=y_t), and keep the state within the range that the model needs."
    )


def _mark_continuous(mark: Mark, name: str, fn: Any) -> None:
    if not getattr(layers(fn)[-1].support, "is_discrete", True):
        mark(("continuous", name), None)


def _read_for_simulation(call: functools.partial, earlier: StateSpace) -> StateSpace:
    """Read the model with every observation of the step drawn, as if it were a gap that later code reads."""
    old = earlier.program
    observed = [name for name in old.names("step", *SCORED) if not old[name].is_factor]
    extras = Extras(None, None, (), (mark_law, _mark_continuous))
    program, constants = trace_model(call, extras, imputed=(*observed, *old.names("before", "imputed")))
    return StateSpace(tuple(constants), {}, with_late_parameters(program), ())


def _check_can_simulate(model: StateSpace) -> None:
    program = model.program
    graph = model.program.graph
    observed = program.names("step", "imputed")
    ends = labels("data", observed) + labels("missing", observed) + program.inputs()
    wanted = labels("draw", model.states) + labels("next", program.changed)
    read = graph.upstream(graph.nodes(label for label in wanted if label in graph), graph.nodes(ends))
    for name in observed:
        if ("continuous", name) in graph and not jnp.issubdtype(model.type_of(name).dtype, jnp.floating):
            raise ModelError(f"Site {name!r} is continuous, but its future rows are integers. Pass NaN.")
        raw = Expressions(outline_of(graph), ()).origin(*graph.nodes([("data", name)]))
        if raw in read:
            raise ModelError(
                f"The step reads the data of site {name!r} directly, and a forecast has none. Use the value "
                f"that the site returns, y_t = numpyro.sample({name!r}, ..., obs=y_t), which is drawn."
            )


@functools.partial(jax.jit, static_argnames="num_samples")
def _draw_last(filtered: Filtered, rng_key: Array, num_samples: int) -> State:
    state = filtered.draw_last(fast_key(rng_key), num_samples)
    return voided(state, ~jnp.isfinite(filtered.log_likelihood))


@functools.partial(jax.jit, static_argnames="num_samples")
def _future_paths(
    model: StateSpace, rng_key: Array, first: State, num_samples: int, is_valid: Flag
) -> tuple[Sites, Sites]:
    dynamics = Dynamics(without_gradient(model))

    def deterministic_sites(_: Array, scope: Scope) -> Sites:
        return scope.get("value", model.program.names("step", "deterministic"))

    def path(key: Array, state: State) -> tuple[Sites, Sites]:
        _, rows, flags, recorded = simulate(dynamics, key, state, {}, 0, deterministic_sites)
        num_invalid = sum((~flag for flag in flags.values()), jnp.zeros(model.program.num_steps))
        return jax.vmap(voided)(rows | recorded, num_invalid.cumsum() > 0), flags

    keys = random.split(fast_key(rng_key), num_samples)
    paths, flags = jax.vmap(path)(keys, conformed_state(first, model, num_samples))
    parameters = {name: first.static[name] for name in model.free_parameters if name in first.static}
    return voided(parameters | paths, jnp.logical_not(is_valid)), jax.tree.map(jnp.all, flags)
