"""Whole paths: exact draws by forward filtering and backward sampling, and Viterbi's most probable one."""

import jax
import jax.numpy as jnp
from jax import Array, random

from numpyro_smc.filters.discrete import passes
from numpyro_smc.filters.discrete.layout import Layout
from numpyro_smc.filters.discrete.tables import Enumeration, Start
from numpyro_smc.model.dynamics import Sites, State
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.streams import fast_key, neighbour, seeds_by_site
from numpyro_smc.particles.trees import rows_of


def _path(
    listed: Enumeration, tables: passes.Tables, rows: Array, key: Array | None, derived: tuple[str, ...]
) -> Sites:
    """A draw, or without a key the best path, with the step's deterministic sites `derived`."""
    layout = listed.layout
    dynamics = listed.dynamics
    times = listed.times

    def noise(stream: int, shape: tuple[int, ...]) -> Array:
        return jnp.zeros(shape) if key is None else random.gumbel(neighbour(key, stream), shape)

    route = passes.trace_back(tables, rows, noise)
    middle, carried = jnp.divmod(route.left, listed.shape[1])
    first = rows_of(listed.start, (route.kept, route.forgotten[0], middle[0]))
    later = jax.vmap(lambda time, *index: rows_of(listed.after(time), (route.kept, *index)))(
        times[:-1], route.forgotten[1:], middle[1:]
    )
    states = jax.tree.map(lambda one, others: jnp.concatenate([one[None], others]), first.states, later)

    def choices(time: Array, state: State, carried: Array) -> Array:
        scores = listed.log_weights(time, state, layout.moves + layout.emissions)[carried]
        return scores - scores.max()

    def read(time: Array, state: State, carried: Array, passing: Array, seeds: Sites) -> Sites:
        values = listed.values(time, carried, passing)
        return values | dynamics.step(time, state, values).given("seed", seeds).get(
            "value", [*seeds, *derived]
        )

    passing = jnp.zeros_like(times)
    if layout.passing:
        scores = jax.vmap(choices)(times, states, carried)
        passing = (scores + noise(3, scores.shape)).argmax(1)
    seeds = {} if key is None else seeds_by_site(neighbour(key, 4), len(times), layout.gaps)
    return first.values | jax.vmap(read)(times, states, carried, passing, seeds)


@jax.jit(static_argnames="layout")
def draw_path(model: StateSpace, layout: Layout, rng_key: Array) -> tuple[Array, Sites]:
    """The log-likelihood, and one path from the posterior."""
    listed = Enumeration(model, layout)
    tables = listed.tables()
    rows = passes.forward(tables)
    path = _path(listed, tables, rows, fast_key(rng_key), model.structure.recorded)
    return listed.voided(passes.total(tables, rows)), path


@jax.jit(static_argnames=("layout", "num_samples"))
def draw_paths(
    model: StateSpace, layout: Layout, start: Start | None, rng_key: Array, num_samples: int
) -> Sites:
    """Paths (S, T, ...) with their deterministic sites: after a given `start`, only those of the step."""
    listed = Enumeration(model, layout, start)
    tables = listed.tables()
    rows = passes.forward(tables)

    def draw(key: Array) -> Sites:
        path = _path(listed, tables, rows, key, model.program.names("step", "deterministic"))
        return listed.dynamics.with_deterministic(path) if start is None else path

    return jax.vmap(draw)(random.split(fast_key(rng_key), num_samples))


@jax.jit(static_argnames="layout")
def viterbi(model: StateSpace, layout: Layout) -> Sites:
    """The path of highest joint density."""
    listed = Enumeration(model, layout)
    tables = listed.tables(jnp.max)
    return _path(listed, tables, passes.best_so_far(tables), None, ())
