"""The forward and backward recursions, on tables of log-densities. `layout` explains the axes.

They work in logs, because a state that is unlikely beyond the range of floats may yet turn out to be the
true one. The gradient of the log-likelihood in each table is that entry's posterior probability, so one
short backward pass takes the place of differentiating the loop.

Reference: Cappe, Moulines and Ryden, Inference in Hidden Markov Models, chapters 3, 5 and 10.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

IMPOSSIBLE = -1e30  # stands for -inf, whose differences and derivatives are NaN
_LEAST_MOVE = -25.0  # the log of the ratio of two states' probabilities of moving to a third
Reduce = Callable[..., Array]  # `log_sum` for sums over paths, `jnp.max` for the best path


class Tables(NamedTuple):
    """All log-densities of a model, none below `IMPOSSIBLE`."""

    opening: Array  # (S, R, M): the code before the scan
    first: Array  # (S, R, M, C): the first step's moves
    moves: Array  # (T - 1, S, C, M, C), or (S, C, M, C) if they are the same at all later steps
    emissions: Array  # (T, C)
    closing: Array  # (S, C, M): the code after the scan

    def scan(self, step: Callable[..., Any], carry: Any, inputs: Any, reverse: bool = False) -> Any:
        """`step(carry, moves, row of inputs)` for every step but the first."""
        if self.moves.ndim == 4:
            return lax.scan(lambda carry, row: step(carry, self.moves, row), carry, inputs, reverse=reverse)
        return lax.scan(lambda carry, row: step(carry, *row), carry, (self.moves, inputs), reverse=reverse)


def floored(log_density: Array) -> Array:
    """With NaN and both infinities `IMPOSSIBLE`."""
    return jnp.where((log_density > IMPOSSIBLE) & (log_density < jnp.inf), log_density, IMPOSSIBLE)


def unfloored(log_density: Array) -> Array:
    """With -inf for what is impossible."""
    return jnp.where(log_density < IMPOSSIBLE / 2, -jnp.inf, log_density)


def log_sum(terms: Array, axis: Any = None) -> Array:
    """`logsumexp` of finite terms, in fewer operations."""
    if isinstance(axis, int) and terms.shape[axis] == 1:
        return terms.squeeze(axis)
    top = lax.stop_gradient(terms.max(axis, keepdims=True))
    return top.squeeze(axis) + jnp.log(jnp.exp(terms - top).sum(axis))


class _InLogs:
    """Both loops, for any tables. `last` is the last row, and `shift` all that was taken off on the way."""

    def __init__(self, tables: Tables, first: Array, reduce: Reduce = log_sum) -> None:
        def step(row: Array, moves: Array, emission: Array) -> tuple[Array, tuple[Array, Array]]:
            top = row.max()
            following = reduce((row - top)[..., None] + moves, 1) + emission
            return following.reshape(row.shape), (row, top)

        self.tables = tables
        first = (first + tables.emissions[0]).reshape(tables.closing.shape)
        self.last, (self.earlier, tops) = tables.scan(step, first, tables.emissions[1:])
        self.shift = tops.sum()

    def rows(self) -> Array:
        return jnp.concatenate([self.earlier, self.last[None]])

    def back(self, last: Array) -> tuple[Array, Array]:
        """The probabilities of all states (T, S, C, M) and of the later moves, from the last state's."""
        is_shared = self.tables.moves.ndim == 4

        def step(carry: tuple[Array, Any], moves: Array, row: Array) -> Any:
            joint = _pairs(row - row.max(), moves, carry[0])
            earlier = joint.sum(-1)
            return (earlier, carry[1] + joint if is_shared else None), (earlier, None if is_shared else joint)

        zeros = jnp.zeros_like(self.tables.moves) if is_shared else None
        (_, counts), (states, joints) = self.tables.scan(step, (last, zeros), self.earlier, reverse=True)
        return jnp.concatenate([states, last[None]]), counts if is_shared else joints


class _Scaled:
    """The same without `exp` and `log` in the loops, which is several times faster, for S = M = 1.

    It needs every state to be able to follow every other. Then what underflows could never matter again.
    """

    def __init__(self, tables: Tables, first: Array, top: Array) -> None:
        def step(predicted: Array, moves: Array, likelihood: Array) -> tuple[Array, tuple[Array, Array]]:
            mass = predicted * likelihood
            return (mass[:, None] * moves[0, :, 0]).sum(0) / mass.max(), (predicted, mass.max())

        # Under vmap both kinds of loop run, so this one must never divide by zero.
        self.tables = tables._replace(moves=jnp.exp(jnp.maximum(tables.moves - top, _LEAST_MOVE)))
        later = jnp.broadcast_to(top[..., 0, 0, 0, :], tables.emissions[1:].shape)
        self.emissions = tables.emissions + jnp.concatenate([first[0], later])
        tops = lax.stop_gradient(self.emissions[:-1].max(1))
        self.likelihoods = jnp.exp(self.emissions[:-1] - tops[:, None])
        ones = jnp.ones_like(first[0, 0])
        self.final, (self.predicted, self.scales) = self.tables.scan(step, ones, self.likelihoods)
        self.last = (jnp.log(self.final) + self.emissions[-1])[None, :, None]
        self.shift = (jnp.log(self.scales) + tops).sum()

    def rows(self) -> Array:
        return (jnp.log(jnp.vstack([self.predicted, self.final])) + self.emissions)[:, None, :, None]

    def back(self, last: Array) -> tuple[Array, Array]:
        def step(ratio: Array, moves: Array, likelihood: Array) -> tuple[Array, Array]:
            return likelihood * (moves[0, :, 0] * ratio).sum(1), ratio

        # Each ratio is of a state's smoothed probability to its predicted one.
        likelihoods = self.likelihoods / self.scales[:, None]
        first, ratios = self.tables.scan(step, last.ravel() / self.final, likelihoods, reverse=True)
        states = jnp.vstack([first, ratios]) * jnp.vstack([self.predicted, self.final])
        pattern = "ti,tj->ij" if self.tables.moves.ndim == 4 else "ti,tj->tij"
        pairs = jnp.einsum(pattern, self.predicted * likelihoods, ratios, precision="highest")
        return states[:, None, :, None], self.tables.moves * pairs[..., None, :, None, :]


def _with_loops(tables: Tables, use: Callable[[Any], Any]) -> Any:
    """`use(loops)`, with the fastest loops that are exact for these numbers."""
    first = log_sum(tables.opening[..., None] + tables.first, 1)
    if first.size > first.shape[-1]:
        return use(_InLogs(tables, first))
    top = lax.stop_gradient(tables.moves.max(-3, keepdims=True))
    is_mixing = (tables.moves - top).min(initial=0.0) > _LEAST_MOVE
    return lax.cond(is_mixing, lambda: use(_Scaled(tables, first, top)), lambda: use(_InLogs(tables, first)))


def _pairs(row: Array, moves: Array, later: Array) -> Array:
    """(S, R, M, C): the probability of each move, from that of the state which it leaves."""
    origins = jax.nn.softmax(row[..., None] + moves, 1) if row.shape[1] > 1 else 1.0
    return origins * as_left(later)[:, None]


def forward(tables: Tables) -> Array:
    """(T, S, C, M): the log-density of each state and the data so far, less each earlier row's maximum."""
    return _with_loops(tables, lambda loops: loops.rows())


def best_so_far(tables: Tables) -> Array:
    """As `forward`, for the best path to each state alone."""
    return _InLogs(tables, (tables.opening[..., None] + tables.first).max(1), jnp.max).rows()


def backward(tables: Tables) -> Array:
    """(T, S, C, M): the log-density of all later data given each state, less a constant for each row."""

    def step(row: Array, moves: Array, emission: Array) -> tuple[Array, Array]:
        earlier = log_sum(moves + as_left(row)[:, None] + emission, -1)
        return earlier - earlier.max(), row

    first, rows = tables.scan(step, tables.closing, tables.emissions[1:], reverse=True)
    return jnp.concatenate([first[None], rows])


def as_left(rows: Array) -> Array:
    """States (..., S, C, M) as the step before leaves them: (..., S, M, C)."""
    return rows.reshape(*rows.shape[:-2], rows.shape[-1], rows.shape[-2])


def total(tables: Tables, rows: Array) -> Array:
    """The log-likelihood, from the rows of `forward`."""
    return unfloored(rows[:-1].max((1, 2, 3)).sum() + log_sum(rows[-1] + tables.closing))


def increments(tables: Tables, rows: Array) -> Array:
    """(T,): each step's share of `total`."""
    rows = rows.at[-1].add(tables.closing)
    sums = log_sum(rows, (1, 2, 3))
    return unfloored(sums.at[1:].add((rows.max((1, 2, 3)) - sums)[:-1]))


def posterior(tables: Tables) -> tuple[Array, Tables]:
    """The log-likelihood, and how often the path uses each entry of the tables, on average given the data."""

    def both_ways(loops: Any) -> Any:
        return loops.shift, loops.last, loops.back(jax.nn.softmax(loops.last + tables.closing, None))

    shift, last, (states, moves) = _with_loops(tables, both_ways)
    first = _pairs(tables.opening, tables.first, states[0])
    counts = Tables(first.sum(-1), first, moves, as_left(states).sum((1, 2)), states[-1])
    return unfloored(shift + log_sum(last + tables.closing)), counts


def weighted_sum(weights: Tables, tables: Tables) -> Array:
    """The sum of all entries, each times its weight."""
    return sum(((one * other).sum() for one, other in zip(weights, tables, strict=True)), jnp.zeros(()))


@jax.custom_jvp
def log_likelihood(tables: Tables) -> Array:
    """The log of the sum over all paths. It has derivatives of any order, in both modes."""
    shift, last = _with_loops(tables, lambda loops: (loops.shift, loops.last))
    return unfloored(shift + log_sum(last + tables.closing))


@log_likelihood.defjvp
def _log_likelihood_jvp(primals: tuple[Tables], tangents: tuple[Tables]) -> tuple[Array, Array]:
    value, counts = posterior(*primals)
    return value, weighted_sum(counts, *tangents)


class Route(NamedTuple):
    """A path through the tables, as indices."""

    kept: Array  # into S
    forgotten: Array  # (T,), into R
    left: Array  # (T,), into (M, C) flattened


def trace_back(tables: Tables, rows: Array, noise: Callable[[int, tuple[int, ...]], Any]) -> Route:
    """From the last state back, the best choice after adding `noise(stream, shape)`: Gumbel's for a draw."""
    _, carried, middle = tables.closing.shape
    last = rows[-1] + tables.closing
    kept, left = jnp.divmod((last - last.max() + noise(0, last.shape)).argmax(), carried * middle)

    def choose(left: Array, moves: Array, row: Array, noise: Array) -> Array:
        scores = (row[kept, :, :, None] + moves[kept]).reshape(len(noise), -1)[:, left]
        return (scores - scores.max() + noise).argmax()

    def step(left: Array, moves: Array, inputs: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        forgotten = choose(left, moves, *inputs)
        return forgotten * middle + left // carried, (forgotten, left)

    inputs = rows[:-1], noise(1, (len(rows) - 1, carried))
    left, later = tables.scan(step, left, inputs, reverse=True)
    forgotten = choose(left, tables.first, tables.opening, noise(2, tables.opening.shape[1:2]))
    return Route(kept, jnp.append(forgotten, later[0]), jnp.append(left, later[1]))
