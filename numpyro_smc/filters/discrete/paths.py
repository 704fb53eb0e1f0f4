"""Whole paths: exact draws by forward filtering and backward sampling, and Viterbi's most probable one.

Both take the best choice at each step from the last one back. A draw first adds Gumbel noise to the
log-probabilities, which makes each choice the best with just its probability. `layout` explains the axes.
"""

import jax
import jax.numpy as jnp
from jax import Array, random

from numpyro_smc.filters.discrete import passes
from numpyro_smc.filters.discrete.layout import ValueLayout
from numpyro_smc.filters.discrete.tables import Enumeration, FirstValues
from numpyro_smc.model.dynamics import Sites, State
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.streams import fast_key, neighbour, seeds_by_site
from numpyro_smc.particles.trees import rows_of

# `trace_back` takes the random streams before these.
_PASSING_STREAM = 3
_GAP_STREAM = 4


def _path(
    enumeration: Enumeration, tables: passes.Tables, rows: Array, key: Array | None, derived: tuple[str, ...]
) -> Sites:
    """Return a draw, or without a key the best path, with the step's deterministic sites `derived`."""
    layout = enumeration.layout
    times = enumeration.times

    def noise(stream: int, shape: tuple[int, ...]) -> Array:
        return jnp.zeros(shape) if key is None else random.gumbel(neighbour(key, stream), shape)

    # First the carried sites are chosen, and with them the state in which each step is entered.
    route = passes.trace_back(tables, rows, noise)
    _, num_carried, _ = enumeration.shape
    middle, carried = jnp.divmod(route.left, num_carried)

    def state_after(time: Array, forgotten: Array, middle: Array) -> State:
        return rows_of(enumeration.after(time), (route.kept, forgotten, middle))

    first = rows_of(enumeration.start, (route.kept, route.forgotten[0], middle[0]))
    later = jax.vmap(state_after)(times[:-1], route.forgotten[1:], middle[1:])
    states = jax.tree.map(lambda one, others: jnp.concatenate([one[None], others]), first.states, later)

    # Given those, the passing sites of different steps are independent.
    def passing_scores(time: Array, state: State, carried: Array) -> Array:
        scores = enumeration.log_weights(time, state, layout.moves + layout.emissions)[carried]
        return scores - scores.max()

    passing = jnp.zeros_like(times)
    if layout.passing:
        scores = jax.vmap(passing_scores)(times, states, carried)
        passing = (scores + noise(_PASSING_STREAM, scores.shape)).argmax(1)

    # The gaps that nothing depends on are drawn last, by the model itself.
    def read(time: Array, state: State, carried: Array, passing: Array, seeds: Sites) -> Sites:
        values = enumeration.values(time, carried, passing)
        scope = enumeration.dynamics.step(time, state, values).given("seed", seeds)
        return values | scope.get("value", [*seeds, *derived])

    seeds = {} if key is None else seeds_by_site(neighbour(key, _GAP_STREAM), len(times), layout.gaps)
    return first.values | jax.vmap(read)(times, states, carried, passing, seeds)


@jax.jit(static_argnames="layout")
def draw_path(model: StateSpace, layout: ValueLayout, rng_key: Array) -> tuple[Array, Sites]:
    """Return the log-likelihood, and one path from the posterior."""
    enumeration = Enumeration(model, layout)
    tables = enumeration.tables()
    rows = passes.forward(tables)
    path = _path(enumeration, tables, rows, fast_key(rng_key), model.structure.recorded)
    return enumeration.voided(passes.total(tables, rows)), path


@jax.jit(static_argnames=("layout", "num_samples"))
def draw_paths(
    model: StateSpace, layout: ValueLayout, start: FirstValues | None, rng_key: Array, num_samples: int
) -> Sites:
    """Draw paths (num_samples, T, ...) from the posterior, with their deterministic sites.

    After a given `start`, those are only the deterministic sites of the step.
    """
    enumeration = Enumeration(model, layout, start)
    tables = enumeration.tables()
    rows = passes.forward(tables)

    def draw(key: Array) -> Sites:
        path = _path(enumeration, tables, rows, key, model.program.names("step", "deterministic"))
        return enumeration.dynamics.with_deterministic(path) if start is None else path

    return jax.vmap(draw)(random.split(fast_key(rng_key), num_samples))


@jax.jit(static_argnames="layout")
def viterbi(model: StateSpace, layout: ValueLayout) -> Sites:
    """Return the path of highest joint density."""
    enumeration = Enumeration(model, layout)
    tables = enumeration.tables(jnp.max)
    return _path(enumeration, tables, passes.best_so_far(tables), None, ())
