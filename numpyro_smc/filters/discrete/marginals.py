"""The distribution of each step's sites, as a weighted cloud that holds every value once.

The log-weight of a step's values is the forward row with which it is entered, plus the step's own
log-density, plus that of whatever later data counts. `layout` explains the axes.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_smc.filters.discrete import passes
from numpyro_smc.filters.discrete.layout import ValueLayout, size_of
from numpyro_smc.filters.discrete.passes import IMPOSSIBLE, Tables, log_sum, unfloored
from numpyro_smc.filters.discrete.tables import Enumeration, FirstValues, over
from numpyro_smc.model.dynamics import Sites, State
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import labels
from numpyro_smc.particles.trees import where

_BATCH = 2**20  # values that are scored at once. With more, the steps take turns, to bound the memory.
_RUN = 256  # probabilities that are added one by one. A longer run would lose digits.


class ValueTable(NamedTuple):
    """A distribution over N joint values, or one such for each step."""

    values: Sites  # (..., N, *shape) by site
    log_weights: Array  # (..., N): their normalised log-probabilities


@jax.jit(static_argnames="num_values")
def probabilities(values: Array, log_weights: Array, num_values: int) -> Array:
    """Return how likely each element of `values` (..., N, *shape) is to be 0, ..., K - 1: (..., *shape, K).

    The weights (..., N) are added into bins, so that the memory needed is that of the cloud.
    """
    *leading, size = log_weights.shape
    shape = values.shape[log_weights.ndim :]
    run_length = max(_RUN, num_values)
    num_runs = math.ceil(size / run_length)
    runs = jnp.arange(size) // run_length

    def of_element(column: Array, weights: Array) -> Array:
        bins = jnp.zeros((num_runs, num_values), weights.dtype)
        return bins.at[runs, column.astype(int)].add(weights).sum(0)

    weights = jax.nn.softmax(log_weights).reshape(-1, size)
    columns = values.reshape(len(weights), size, -1)
    found = jax.vmap(jax.vmap(of_element, (1, None)))(columns, weights)
    return found.reshape(*leading, *shape, num_values)


def _as_cloud(values: Sites, log_weights: Array) -> ValueTable:
    """Flatten the axes that the log-weights have into one, and normalise them."""
    flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[log_weights.ndim :]), values)
    shifted = log_weights.ravel() - log_weights.max()
    return ValueTable(flat, unfloored(shifted - log_sum(shifted)))


def initial_cloud(start: FirstValues, log_later: Array | float = 0.0) -> ValueTable:
    """Return the cloud of the sites before the scan, given the log-density (S, R, M) of any further data."""
    return _as_cloud(start.values, start.log_weights + log_later)


def step_clouds(
    enumeration: Enumeration,
    rows: Array,
    log_later: Array,
    static: tuple[str, ...],
    reduce: passes.Reduce = log_sum,
) -> ValueTable:
    """Return the cloud (T, N, ...) of each step's sites. Their joint values (C, U) vary fastest along N.

    :param rows: (T, S, C, M), those of `passes.forward`, or of `passes.best_so_far` if `reduce` is `max`.
    :param log_later: (T, S, C, M), the log-density of the later data that counts, given each state.
    :param static: sites from before the scan that the clouds hold too.
    """
    layout = enumeration.layout
    start = enumeration.start
    names, reads_past = _cloud_sites(enumeration.model, layout)
    num_kept, num_carried, num_middle = enumeration.shape
    # One function serves the first step and the later ones, so both get the greater size of R.
    num_forgotten = max(start.log_weights.shape[1], num_carried)

    def widened(log_weights: Array, states: State) -> tuple[Array, State]:
        size = log_weights.shape[1]
        index = jnp.arange(num_forgotten)
        repeating_last = jnp.minimum(index, size - 1)
        log_weights, states = jax.tree.map(lambda leaf: leaf[:, repeating_last], (log_weights, states))
        return jnp.where(index[:, None] < size, log_weights, IMPOSSIBLE), states

    def cloud(time: Array) -> ValueTable:
        def score(state: State) -> Array:
            return enumeration.log_weights(time, state, layout.moves + layout.emissions)

        def read(state: State) -> Sites:
            return enumeration.read(time, state, (*static, *names))

        earlier = rows[time - 1]
        if_later = widened(earlier - earlier.max(), enumeration.after(time - 1))
        entering, states = where(time == 0, widened(start.log_weights, start.states), if_later)
        scores = over(score, states, (num_kept, num_forgotten, num_middle))  # (S, R, M, C, U)
        scores += entering[..., None, None] + passes.as_left(log_later[time])[:, None, :, :, None]
        if not reads_past:
            scores = reduce(scores, (1, 2))[:, None, None]
            states = jax.tree.map(lambda leaf: leaf[:, :1, :1], states)
        return _as_cloud(over(read, states, scores.shape[:3]), scores)

    num_scores = rows.size * num_forgotten * size_of(layout.passing)
    return lax.map(cloud, enumeration.times, batch_size=None if num_scores > _BATCH else len(rows))


def _cloud_sites(model: StateSpace, layout: ValueLayout) -> tuple[list[str], bool]:
    """Return the step's sites that a cloud holds, and whether any of them reads the entering state.

    Gaps that nothing else depends on are not counted, so they and what is computed from them are left out.
    """
    program = model.program
    uncounted = labels("value", layout.gaps)
    counted = [name for name in program.names("step", "latent", "imputed") if name not in layout.gaps]
    derived = [
        name
        for name in program.names("step", "deterministic")
        if program.history([("value", name)]).isdisjoint(uncounted)
    ]
    past = labels("carry", model.structure.random_leaves)
    return counted + derived, not program.sources(labels("value", derived)).isdisjoint(past)


def only_closing(tables: Tables) -> Array:
    """Return a filter's `log_later` (T, S, C, M): zero, but for the code after the scan at the last step."""
    return jnp.zeros((len(tables.emissions), *tables.closing.shape)).at[-1].set(tables.closing)


@jax.jit(static_argnames="layout")
def smooth(
    model: StateSpace, layout: ValueLayout, start: FirstValues | None
) -> tuple[ValueTable, ValueTable]:
    """Return the clouds of the initial sites and of each step's sites, given all the data."""
    enumeration = Enumeration(model, layout, start)
    tables = enumeration.tables()
    later = passes.backward(tables)
    after_start = log_sum(tables.first + passes.as_left(later[0])[:, None] + tables.emissions[0], -1)
    initial = initial_cloud(enumeration.start, after_start)
    return initial, step_clouds(enumeration, passes.forward(tables), later, ())


@jax.jit(static_argnames="layout")
def best_endings(model: StateSpace, layout: ValueLayout) -> ValueTable:
    """Return each step's sites, with each value weighted by the best path that leads to it."""
    enumeration = Enumeration(model, layout)
    tables = enumeration.tables(jnp.max)
    return step_clouds(enumeration, passes.best_so_far(tables), only_closing(tables), (), jnp.max)
