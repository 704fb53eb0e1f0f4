"""The distribution of each step's sites, as a weighted cloud that holds every value once."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_smc.filters.discrete import passes
from numpyro_smc.filters.discrete.layout import Layout, size_of
from numpyro_smc.filters.discrete.passes import IMPOSSIBLE, Tables, log_sum, unfloored
from numpyro_smc.filters.discrete.tables import Enumeration, Start, over
from numpyro_smc.model.dynamics import Sites, State
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import labels
from numpyro_smc.particles.trees import rows_of, where

_BATCH = 2**20  # values scored at once
_RUN = 256  # probabilities that are added one by one. A longer run would lose digits.


class Cloud(NamedTuple):
    """Values (..., N, *shape) by site, and their normalised log-probabilities (..., N)."""

    values: Sites
    log_weights: Array


@jax.jit(static_argnames="num_values")
def probabilities(values: Array, log_weights: Array, num_values: int) -> Array:
    """(..., *shape, K): how likely each element of `values` (..., N, *shape) is to be 0, 1, ..., K - 1.

    The weights are added into bins, so that the memory needed is that of the cloud.
    """
    *leading, size = log_weights.shape
    shape = values.shape[log_weights.ndim :]
    run_length = max(_RUN, num_values)
    runs = jnp.arange(size) // run_length

    def of_element(column: Array, weights: Array) -> Array:
        bins = jnp.zeros((-(-size // run_length), num_values), weights.dtype)
        return bins.at[runs, column.astype(int)].add(weights).sum(0)

    weights = jax.nn.softmax(log_weights).reshape(-1, size)
    columns = values.reshape(len(weights), size, -1)
    found = jax.vmap(jax.vmap(of_element, (1, None)))(columns, weights)
    return found.reshape(*leading, *shape, num_values)


def _normalised(log_weights: Array) -> Array:
    shifted = log_weights.ravel() - log_weights.max()
    return unfloored(shifted - log_sum(shifted))


def _flat(tree: Any, rank: int) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[rank:]), tree)


def initial_cloud(start: Start, log_later: Any = 0.0) -> Cloud:
    """The sites before the scan, with the log-density (S, R, M) of any further data."""
    return Cloud(_flat(start.values, 3), _normalised(start.log_weights + log_later))


def step_clouds(
    listed: Enumeration,
    rows: Array,
    log_later: Array,
    static: tuple[str, ...],
    reduce: passes.Reduce = log_sum,
) -> Cloud:
    """The sites of each step and those in `static`, from the `forward` rows and further data (T, S, C, M).

    The step's joint values (C, U) are the fastest part of a cloud's index.
    """
    model = listed.model
    layout = listed.layout
    start = listed.start
    program = model.program
    unknown = labels("value", layout.gaps)
    names = [name for name in program.names("step", "latent", "imputed") if name not in layout.gaps]
    derived = program.names("step", "deterministic")
    names += [name for name in derived if program.history([("value", name)]).isdisjoint(unknown)]
    past = labels("carry", model.structure.random_leaves)
    reads_past = not program.sources(labels("value", set(derived) & set(names))).isdisjoint(past)
    width = max(start.log_weights.shape[1], listed.shape[1])
    shape = (listed.shape[0], width, listed.shape[2])

    def widened(log_weights: Array, states: State) -> tuple[Array, State]:
        """The first step and the later ones, with one size of R."""
        index = jnp.arange(width)
        wide = rows_of((log_weights, states), (slice(None), jnp.minimum(index, log_weights.shape[1] - 1)))
        return jnp.where(index[:, None] < log_weights.shape[1], wide[0], IMPOSSIBLE), wide[1]

    def cloud(time: Array) -> Cloud:
        later = widened(rows[time - 1] - rows[time - 1].max(), listed.after(time - 1))
        entering, states = where(time == 0, widened(start.log_weights, start.states), later)
        scores = over(
            lambda state: listed.log_weights(time, state, layout.moves + layout.emissions), states, shape
        )
        scores += entering[..., None, None] + passes.as_left(log_later[time])[:, None, :, :, None]
        if not reads_past:
            scores = reduce(scores, (1, 2))[:, None, None]
            states = rows_of(states, (slice(None), slice(1), slice(1)))
        values = over(lambda state: listed.read(time, state, (*static, *names)), states, scores.shape[:3])
        return Cloud(_flat(values, 5), _normalised(scores))

    size = rows[0].size * width * size_of(layout.passing)
    return lax.map(cloud, listed.times, batch_size=None if size * len(rows) > _BATCH else len(rows))


def only_closing(tables: Tables) -> Array:
    """(T, S, C, M): what a filter counts of later data, which is the code after the scan at the last step."""
    return jnp.zeros((len(tables.emissions), *tables.closing.shape)).at[-1].set(tables.closing)


@jax.jit(static_argnames="layout")
def smooth(model: StateSpace, layout: Layout, start: Start | None) -> tuple[Cloud, Cloud]:
    """The initial sites and those of each step, given all the data."""
    listed = Enumeration(model, layout, start)
    tables = listed.tables()
    later = passes.backward(tables)
    first = log_sum(tables.first + passes.as_left(later[0])[:, None] + tables.emissions[0], -1)
    return initial_cloud(listed.start, first), step_clouds(listed, passes.forward(tables), later, ())


@jax.jit(static_argnames="layout")
def best_endings(model: StateSpace, layout: Layout) -> Cloud:
    """Each step's sites, weighted by the best path that leads to them."""
    listed = Enumeration(model, layout)
    tables = listed.tables(jnp.max)
    return step_clouds(listed, passes.best_so_far(tables), only_closing(tables), (), jnp.max)
