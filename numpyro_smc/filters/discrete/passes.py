"""The forward and backward recursions, on tables of log-densities. `layout` explains the axes.

With the moves m_t(i, j) from state i to state j, and the emissions e_t(j), they are

    a_t(j) = log sum_i exp(a_{t-1}(i) + m_t(i, j)) + e_t(j),       the log-density of j and the data so far;
    b_{t-1}(i) = log sum_j exp(m_t(i, j) + e_t(j) + b_t(j)),       that of all later data given i.

They work in logs, because a state that is unlikely beyond the range of floats may yet turn out to be the
true one. The gradient of the log-likelihood in each table is that entry's posterior probability, so one
short backward pass takes the place of differentiating the loop.

Reference: Cappe, Moulines and Ryden, Inference in Hidden Markov Models, chapters 3, 5 and 10.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

IMPOSSIBLE = -1e30  # stands for -inf, whose differences and derivatives are NaN
# The least log-ratio of two states' probabilities of moving to a third, for the loops that work without logs.
# A predicted probability is then at least e^-25 of the greatest, far above where single precision underflows.
_LEAST_MOVE = -25.0

Reduce = Callable[..., Array]  # `log_sum` for sums over paths, `jnp.max` for the best path
_Result = TypeVar("_Result")


class Tables(NamedTuple):
    """All log-densities of a model, none below `IMPOSSIBLE`."""

    opening: Array  # (S, R, M): the code before the scan
    first: Array  # (S, R, M, C): the first step's moves
    moves: Array  # (T - 1, S, C, M, C), or (S, C, M, C) if they are the same at all later steps
    emissions: Array  # (T, C)
    closing: Array  # (S, C, M): the code after the scan

    @property
    def shares_moves(self) -> bool:
        """Whether one table of moves serves all steps but the first."""
        return self.moves.ndim == 4

    def scan(self, step: Callable[..., Any], carry: Any, inputs: Any, reverse: bool = False) -> Any:
        """Like `lax.scan` over every step but the first, for a `step(carry, moves, row of inputs)`."""
        if self.shares_moves:
            return lax.scan(lambda carry, row: step(carry, self.moves, row), carry, inputs, reverse=reverse)
        return lax.scan(lambda carry, row: step(carry, *row), carry, (self.moves, inputs), reverse=reverse)


def floored(log_density: Array) -> Array:
    """Replace NaN, both infinities and anything lower by `IMPOSSIBLE`."""
    return jnp.where((log_density > IMPOSSIBLE) & (log_density < jnp.inf), log_density, IMPOSSIBLE)


def unfloored(log_density: Array) -> Array:
    """Replace what is impossible by -inf."""
    return jnp.where(log_density < IMPOSSIBLE / 2, -jnp.inf, log_density)


def log_sum(terms: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """Return the `logsumexp` of finite terms, in fewer operations than JAX's."""
    if isinstance(axis, int) and terms.shape[axis] == 1:
        return terms.squeeze(axis)
    top = lax.stop_gradient(terms.max(axis, keepdims=True))
    return top.squeeze(axis) + jnp.log(jnp.exp(terms - top).sum(axis))


def as_left(rows: Array) -> Array:
    """Reshape states (..., S, C, M) to the axes in which the step before leaves them: (..., S, M, C)."""
    return rows.reshape(*rows.shape[:-2], rows.shape[-1], rows.shape[-2])


class _LogRecursion:
    """The forward recursion in logs, which is run on construction, and its way back. It takes any tables.

    :param first: (S, M, C), the log-density of the state after the first step, without its emission.
    :ivar last: (S, C, M), the last row.
    :ivar shift: all that was taken off the rows on the way, to keep them small.
    """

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
        """Return all rows, (T, S, C, M)."""
        return jnp.concatenate([self.earlier, self.last[None]])

    def back(self, last: Array) -> tuple[Array, Array]:
        """From the last state's posterior, return that of all states (T, S, C, M) and of the later moves.

        The latter has the shape of `Tables.moves`, so it is summed over time if they are shared.
        """

        def keep_pairs(later: Array, moves: Array, row: Array) -> tuple[Array, tuple[Array, Array]]:
            pairs = _pairs(row - row.max(), moves, later)
            states = pairs.sum(-1)
            return states, (states, pairs)

        def add_pairs(carry: tuple[Array, Array], moves: Array, row: Array) -> tuple[tuple, Array]:
            later, counts = carry
            states, (_, pairs) = keep_pairs(later, moves, row)
            return (states, counts + pairs), states

        if self.tables.shares_moves:
            start = (last, jnp.zeros_like(self.tables.moves))
            (_, counts), states = self.tables.scan(add_pairs, start, self.earlier, reverse=True)
        else:
            _, (states, counts) = self.tables.scan(keep_pairs, last, self.earlier, reverse=True)
        return jnp.concatenate([states, last[None]]), counts


class _ScaledRecursion:
    """The same as `_LogRecursion` for S = M = 1, several times faster, with no `exp` or `log` in the loops.

    It needs every state to be able to follow every other. Then what underflows could never matter again.

    :param top: (..., 1, 1, 1, C), the greatest of the moves into each state. It goes from the moves to that
        state's emission, so that the moves lie between exp(_LEAST_MOVE) and 1.
    """

    def __init__(self, tables: Tables, first: Array, top: Array) -> None:
        def step(predicted: Array, moves: Array, likelihood: Array) -> tuple[Array, tuple[Array, Array]]:
            mass = predicted * likelihood
            scale = mass.max()
            return (mass[:, None] * moves[0, :, 0]).sum(0) / scale, (predicted, scale)

        # Under vmap both kinds of loop run, so this one must never divide by zero.
        self.tables = tables._replace(moves=jnp.exp(jnp.maximum(tables.moves - top, _LEAST_MOVE)))
        later = jnp.broadcast_to(top[..., 0, 0, 0, :], tables.emissions[1:].shape)
        self.emissions = tables.emissions + jnp.concatenate([first[0], later])
        tops = lax.stop_gradient(self.emissions[:-1].max(1))
        self.likelihoods = jnp.exp(self.emissions[:-1] - tops[:, None])
        ones = jnp.ones_like(first[0, 0])
        self.last_predicted, (self.predicted, self.scales) = self.tables.scan(step, ones, self.likelihoods)
        self.last = (jnp.log(self.last_predicted) + self.emissions[-1])[None, :, None]
        self.shift = (jnp.log(self.scales) + tops).sum()

    def rows(self) -> Array:
        predicted = jnp.vstack([self.predicted, self.last_predicted])
        return (jnp.log(predicted) + self.emissions)[:, None, :, None]

    def back(self, last: Array) -> tuple[Array, Array]:
        # Each ratio is of a state's smoothed probability to its predicted one.
        def step(ratio: Array, moves: Array, likelihood: Array) -> tuple[Array, Array]:
            return likelihood * (moves[0, :, 0] * ratio).sum(1), ratio

        likelihoods = self.likelihoods / self.scales[:, None]
        first, ratios = self.tables.scan(step, last.ravel() / self.last_predicted, likelihoods, reverse=True)
        states = jnp.vstack([first, ratios]) * jnp.vstack([self.predicted, self.last_predicted])
        pattern = "ti,tj->ij" if self.tables.shares_moves else "ti,tj->tij"
        pairs = jnp.einsum(pattern, self.predicted * likelihoods, ratios, precision="highest")
        return states[:, None, :, None], self.tables.moves * pairs[..., None, :, None, :]


_Recursion = _LogRecursion | _ScaledRecursion


def _with_recursion(tables: Tables, use: Callable[[_Recursion], _Result]) -> _Result:
    """Return `use(recursion)`, with the fastest recursion that is exact for these numbers."""
    first = log_sum(tables.opening[..., None] + tables.first, 1)
    num_kept, num_middle, _ = first.shape
    if num_kept > 1 or num_middle > 1:
        return use(_LogRecursion(tables, first))
    top = lax.stop_gradient(tables.moves.max(-3, keepdims=True))
    is_mixing = (tables.moves - top).min(initial=0.0) > _LEAST_MOVE
    return lax.cond(
        is_mixing,
        lambda: use(_ScaledRecursion(tables, first, top)),
        lambda: use(_LogRecursion(tables, first)),
    )


def _pairs(row: Array, moves: Array, later: Array) -> Array:
    """Return the posterior probability (S, R, M, C) of each move of one step.

    :param row: (S, R, M), the forward row with which the step is entered.
    :param later: (S, C, M), the posterior of the state in which it is left.
    """
    origins = jax.nn.softmax(row[..., None] + moves, 1) if row.shape[1] > 1 else 1.0
    return origins * as_left(later)[:, None]


def forward(tables: Tables) -> Array:
    """Return the rows a_t, (T, S, C, M). Each is less the sum of the maxima of the rows before it."""
    return _with_recursion(tables, lambda recursion: recursion.rows())


def best_so_far(tables: Tables) -> Array:
    """Return Viterbi's rows, which are those of `forward` with the best path to each state alone."""
    first = (tables.opening[..., None] + tables.first).max(1)
    return _LogRecursion(tables, first, jnp.max).rows()


def backward(tables: Tables) -> Array:
    """Return the rows b_t, (T, S, C, M), each less a constant."""

    def step(row: Array, moves: Array, emission: Array) -> tuple[Array, Array]:
        earlier = log_sum(moves + as_left(row)[:, None] + emission, -1)
        return earlier - earlier.max(), row

    first, rows = tables.scan(step, tables.closing, tables.emissions[1:], reverse=True)
    return jnp.concatenate([first[None], rows])


def total(tables: Tables, rows: Array) -> Array:
    """Return the log-likelihood, from the rows of `forward`."""
    return unfloored(rows[:-1].max((1, 2, 3)).sum() + log_sum(rows[-1] + tables.closing))


def increments(tables: Tables, rows: Array) -> Array:
    """Return each step's log-likelihood given the steps before it, (T,), from the rows of `forward`."""
    rows = rows.at[-1].add(tables.closing)
    sums = log_sum(rows, (1, 2, 3))
    # Each row was shifted by the maximum of the one before, but is to be measured from that one's sum.
    corrections = rows.max((1, 2, 3)) - sums
    return unfloored(sums.at[1:].add(corrections[:-1]))


def posterior(tables: Tables) -> tuple[Array, Tables]:
    """Return the log-likelihood, and how often the path is expected to use each entry, given the data."""

    def both_ways(recursion: _Recursion) -> tuple[Array, Array, Array, Array]:
        states, moves = recursion.back(jax.nn.softmax(recursion.last + tables.closing, None))
        return recursion.shift, recursion.last, states, moves

    shift, last, states, moves = _with_recursion(tables, both_ways)
    first = _pairs(tables.opening, tables.first, states[0])
    counts = Tables(
        opening=first.sum(-1),
        first=first,
        moves=moves,
        emissions=as_left(states).sum((1, 2)),
        closing=states[-1],
    )
    return unfloored(shift + log_sum(last + tables.closing)), counts


def weighted_sum(weights: Tables, tables: Tables) -> Array:
    """Return the sum of all entries of the tables, each times its weight."""
    return sum(((one * other).sum() for one, other in zip(weights, tables, strict=True)), jnp.zeros(()))


@jax.custom_jvp
def log_likelihood(tables: Tables) -> Array:
    """Return the log of the sum over all paths. It has derivatives of any order, in both modes."""
    shift, last = _with_recursion(tables, lambda recursion: (recursion.shift, recursion.last))
    return unfloored(shift + log_sum(last + tables.closing))


@log_likelihood.defjvp
def _log_likelihood_jvp(primals: tuple[Tables], tangents: tuple[Tables]) -> tuple[Array, Array]:
    value, counts = posterior(*primals)
    return value, weighted_sum(counts, *tangents)


class Route(NamedTuple):
    """A path through the tables, as indices."""

    kept: Array  # into S
    forgotten: Array  # (T,), into R: what each step was entered with and forgot
    left: Array  # (T,), into (M, C) flattened: the state in which each step was left


def trace_back(tables: Tables, rows: Array, noise: Callable[[int, tuple[int, ...]], Array]) -> Route:
    """Choose a path from the last state back, each time the best choice after adding noise.

    :param rows: those of `forward` for a draw, or those of `best_so_far` for the best path.
    :param noise: `noise(stream, shape)` is Gumbel's for a draw, or else zero. The streams are 0, 1 and 2.
    """
    _, num_carried, num_middle = tables.closing.shape
    last = rows[-1] + tables.closing
    last_state = (last - last.max() + noise(0, last.shape)).argmax()
    kept, left = jnp.divmod(last_state, num_carried * num_middle)

    def choose_forgotten(left: Array, moves: Array, row: Array, noise: Array) -> Array:
        scores = (row[kept, :, :, None] + moves[kept]).reshape(len(noise), -1)[:, left]
        return (scores - scores.max() + noise).argmax()

    def step(left: Array, moves: Array, inputs: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        forgotten = choose_forgotten(left, moves, *inputs)
        entered = forgotten * num_middle + left // num_carried
        return entered, (forgotten, left)

    inputs = (rows[:-1], noise(1, (len(rows) - 1, num_carried)))
    first_left, (later_forgotten, later_left) = tables.scan(step, left, inputs, reverse=True)
    first_noise = noise(2, (tables.opening.shape[1],))
    first_forgotten = choose_forgotten(first_left, tables.first, tables.opening, first_noise)
    return Route(kept, jnp.append(first_forgotten, later_forgotten), jnp.append(first_left, later_left))
