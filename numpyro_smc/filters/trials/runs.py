"""Runs of a filter from Python, by compiled programs that a pilot, a chain's start and the chain share.

A filter's search for the path's mode is compiled apart from its run, so that clouds of all sizes share it.
Each program loops over a batch whose length is an argument, so one compilation serves a single position and
many. Batches run side by side in threads.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from numpyro_smc.compiling import compiled, num_threads, side_by_side
from numpyro_smc.filters.algorithm import Algorithm, Located
from numpyro_smc.filters.series import BySeries
from numpyro_smc.filters.trials.points import Point, evaluate, model_at
from numpyro_smc.filters.trials.search import Heights
from numpyro_smc.filters.trials.trend import Trend
from numpyro_smc.model.parameters import ParameterSpace
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.trees import num_bytes, rows_of, with_row, zeros_for
from numpyro_smc.progress import report

_MAX_BATCH = 32  # positions, which is enough to make the cost of a call small
_BATCH_BYTES = 1e6  # of a batch's results. A single run pays for clearing them all.
_MAX_THREADED_WORK = 1e7  # particles times steps times series. Each thread holds the history of a run.


@compiled(is_brief=True)
def _first_guess(model: StateSpace, algorithm: Algorithm, position: Array, number: Array) -> Any:
    return algorithm.first_guess(model_at(model, position), number)


@jax.jit
def _location(model: StateSpace, algorithm: Algorithm, position: Array) -> Located:
    return algorithm.locate(model_at(model, position))


@compiled()
def _locations(
    model: StateSpace, algorithm: Algorithm, positions: Array, guesses: Any, count: Array
) -> Located:
    def location(row: Array) -> Located:
        return _location(replace(model, guess=rows_of(guesses, row)), algorithm, positions[row])

    return _first_rows(location, count, len(positions))


@compiled("with_path")
def _points(
    model: StateSpace,
    algorithm: Algorithm,
    with_path: bool,
    positions: Array,
    fits: Any,
    key: Array,
    numbers: Array,
) -> Point:
    """Run the filter at the first positions, with the keys that belong to the runs `range(*numbers)`."""

    @jax.jit  # so that it is traced once
    def point(row: Array) -> Point:
        space = ParameterSpace(replace(model, guess=rows_of(fits, row)))
        return evaluate(space, algorithm, random.fold_in(key, numbers[0] + row), positions[row], with_path)

    return _first_rows(point, numbers[1] - numbers[0], len(positions))


def _first_rows(function: Callable[[Array], Any], count: Array, size: int) -> Any:
    """Stack `function(row)` for the rows below `count`, in arrays of `size` rows."""
    empty = zeros_for(jax.eval_shape(function, jnp.int32(0)), size)
    return lax.fori_loop(jnp.int32(0), count, lambda row, rows: with_row(rows, row, function(row)), empty)


class Runs:
    """Runs of any filter on one model. Their results are NumPy arrays.

    :ivar guess: the path's mode from which searches start, or None if there is none yet. `point` keeps it at
        that of the best position so far.
    :ivar trend: by which `points` moves that guess to each position, or None.
    :ivar num_runs: so far. Each run has the key that belongs to its number.
    """

    def __init__(self, model: StateSpace, with_path: bool, key: Array, guess: Any = None) -> None:
        self.model = jax.device_put(model)
        self.with_path = with_path
        self.key = key
        self.num_runs = 0
        self.guess = jax.device_get(guess)
        self.trend: Trend | None = None
        self.highest = -np.inf
        self._batch_sizes: dict[Algorithm, int] = {}

    def prepare(self, algorithm: Algorithm, size: int) -> int:
        """Begin to compile for positions of this size, and return how many a batch holds."""
        if algorithm in self._batch_sizes:
            return self._batch_sizes[algorithm]
        position = np.zeros(size, jnp.result_type(float))
        searcher = _searcher(algorithm)
        row_types: list[Any] = [self.model.type_of(name) for name in self.model.states if self.with_path]
        if algorithm.searches:
            guess = self.guess or _first_guess.ahead(self.model, searcher, position, np.int32(0))
            row_types.append(_location.eval_shape(replace(self.model, guess=guess), searcher, position))
        batch_size = int(np.clip(_BATCH_BYTES // max(num_bytes(row_types), 1), 1, _MAX_BATCH))
        positions = np.tile(position, (batch_size, 1))
        fits = None
        if algorithm.searches:
            guesses = jax.tree.map(lambda kind: np.zeros((batch_size, *kind.shape), kind.dtype), guess)
            fits = _locations.ahead(self.model, searcher, positions, guesses, np.int32(0)).fit
        _points.ahead(self.model, algorithm, self.with_path, positions, fits, self.key, np.zeros(2, np.int32))
        self._batch_sizes[algorithm] = batch_size
        return batch_size

    def located(self, algorithm: Algorithm, position: np.ndarray, number: int | None = None) -> Located:
        """Search from the first guess with this `number`, or by default from the best mode."""
        return rows_of(jax.device_get(self._search(algorithm, position, number)), 0)

    def point(self, algorithm: Algorithm, position: np.ndarray) -> Point:
        """Return one run. Its search begins afresh if that from the best mode fails."""
        found = self._search(algorithm, position, None) if algorithm.searches else None
        point = rows_of(self._run(algorithm, position[None], found, self.counted(1)[0]), 0)
        if found is not None and point.log_posterior > self.highest and _has_mode(found):
            self.highest = point.log_posterior
            self.guess = point.guess
        return point

    def points(self, algorithm: Algorithm, positions: np.ndarray) -> Point:
        """Return independent runs at positions (n, d), stacked. All their searches start from `guess`."""
        largest = self.prepare(algorithm, positions.shape[1])
        if algorithm.searches and self.guess is None:
            self.guess = self.located(algorithm, positions[0]).guess
        threads = threads_for(self.model, algorithm)
        num_batches = threads * math.ceil(len(positions) / (threads * largest))
        size = math.ceil(len(positions) / num_batches)
        numbers = self.counted(len(positions))

        def run(first: int) -> Point:
            batch = positions[first : first + size]
            found = self._locate(algorithm, batch, self.guess, self.trend) if algorithm.searches else None
            return self._run(algorithm, batch, found, numbers[first])

        firsts = range(0, len(positions), size)
        batches = side_by_side(run, firsts) if threads > 1 else list(map(run, firsts))
        return jax.tree.map(lambda *parts: np.concatenate(parts), *batches)

    def heights(self, algorithm: Algorithm, position: np.ndarray) -> Heights:
        """Return what one run says of a position."""
        point = self.point(algorithm, position)
        return Heights.of(point.log_likelihood, point.log_posterior)

    def possible(self, algorithm: Algorithm, positions: np.ndarray, count: int) -> list[Point]:
        """Return runs at the first `count` positions that are possible, or else one that is not."""
        found = []
        for position in positions:
            point = self.point(algorithm, position)
            if point.log_posterior > -np.inf:
                found.append(point)
            if len(found) == count:
                break
        return found or [point]

    def counted(self, count: int) -> range:
        """Return the numbers of the next runs."""
        report(num_runs=count)
        self.num_runs += count
        return range(self.num_runs - count, self.num_runs)

    def _padded(self, algorithm: Algorithm, positions: np.ndarray) -> np.ndarray:
        size = positions.shape[1]
        padded = np.zeros((self.prepare(algorithm, size), size), jnp.result_type(float))
        padded[: len(positions)] = positions
        return padded

    def _search(self, algorithm: Algorithm, position: np.ndarray, number: int | None) -> Located:
        """Return a batch whose first row is the outcome of `located`."""
        if number is None and self.guess is not None:
            found = self._locate(algorithm, position[None], self.guess)
            if _has_mode(found):
                return found
        position = self._padded(algorithm, position[None])[0]
        guess = _first_guess(self.model, _searcher(algorithm), position, np.int32(number or 0))
        return self._locate(algorithm, position[None], jax.device_get(guess))

    def _locate(
        self, algorithm: Algorithm, positions: np.ndarray, guess: Any, trend: Trend | None = None
    ) -> Located:
        padded = self._padded(algorithm, positions)
        if trend is None:
            guesses = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (len(padded), *leaf.shape)), guess)
        else:
            guesses = trend.guesses(guess, padded)
        return _locations(self.model, _searcher(algorithm), padded, guesses, np.int32(len(positions)))

    def _run(self, algorithm: Algorithm, positions: np.ndarray, found: Located | None, first: int) -> Point:
        padded = self._padded(algorithm, positions)
        numbers = np.array([first, first + len(positions)], np.int32)
        points = _points(
            self.model, algorithm, self.with_path, padded, found and found.fit, self.key, numbers
        )
        points = points._replace(guess=found and found.guess)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: len(positions)], points)


def threads_for(model: StateSpace, algorithm: Algorithm) -> int:
    """Return how many runs of a prepared algorithm should be made side by side."""
    num_clouds = algorithm.count if isinstance(algorithm, BySeries) else 1
    work = (algorithm.size or 1) * num_clouds * model.program.num_steps
    # The devices of a mesh must all run their programs in the same order.
    return num_threads() if work <= _MAX_THREADED_WORK and algorithm.options().get("mesh") is None else 1


@functools.lru_cache(maxsize=16)
def _searcher(algorithm: Algorithm) -> Algorithm:
    """Return one form of the algorithm for clouds of all sizes, if it searches."""
    return algorithm.with_options(num_particles=1) if algorithm.searches else algorithm


def _has_mode(found: Located) -> bool:
    return bool(np.isfinite(np.asarray(found.log_mass)[0]).all())
