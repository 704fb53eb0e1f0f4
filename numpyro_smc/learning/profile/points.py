"""Maximises the likelihood over the other parameters, at each value of the profiled one.

A climb that ends too low makes the interval too short, and an estimator may stall or find a lesser peak. So
every point is challenged by rivals: the positions of its neighbours, and for a random estimator also
positions further along its own way and a step along each coordinate. If one is higher, it climbs from there.

The profiled value is a number among the model's leaves, so all points share their compiled code.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array, random

from numpyro_smc.compiling import side_by_side
from numpyro_smc.errors import ModelError, collected_warnings
from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.filters.trials.runs import threads_for
from numpyro_smc.learning.estep.smoothers import Failure
from numpyro_smc.learning.learner import Estimation
from numpyro_smc.learning.optimization import precision
from numpyro_smc.learning.profile.grid import Grid
from numpyro_smc.learning.scoring import Scorer, averaged
from numpyro_smc.learning.starts import is_real

# Runs of a particle filter are doubled in number until their mean is precise, or is seen not to matter.
_FIRST_RUNS = 16
_MAX_RUNS = 256
_PRECISE = 0.12  # as a standard error of the log-likelihood
_FAR_DOWN = 8.0  # A point that lies this far below the top needs no precision.
_SCREENING_RUNS = 4  # for each rival. Only the best of them is then measured in full.

_MAX_CLIMBS = 4  # at one value
_ROUNDINGS = 16  # A log-likelihood is a long sum, so it is trusted only to so many times the precision.
_EXACT_GAIN = 0.002  # A rival must be higher by this much,
_NOISY_GAIN = 0.1  # or after a random climb by this much, and by one standard error,
_SHARE_OF_DEPTH = 0.02  # and also by this share of the point's depth below the top.
_CLEAR_WIN = 3.0  # A point has not converged if a rival then still wins by so many times all that.
_LEAPS = (1.0, 3.0, 15.0)  # Rivals lie so many lengths of the last climb beyond its end.

# A step along a coordinate is sought that lowers the log-likelihood by about as much as one standard error.
_FIRST_STEP = 0.1  # as a share of the coordinate's size
_LONGEST_STEP = 3.0  # likewise
_STEP_FACTOR = 2.0
_MAX_STEP_TRIALS = 12
_FALLS = (0.3, 1.5)  # the least and the most


class Climb(NamedTuple):
    """Where an estimator's climb ended."""

    ends: np.ndarray  # (R, d), a position for each of its starts
    is_finished: bool = True  # False if it is known to have stopped below the maximum


class ProfilePoint(NamedTuple):
    """The best position that is known at one value."""

    value: float
    position: np.ndarray  # (d,), of the other parameters
    height: float  # the log-likelihood there, from runs that played no part in finding it
    error: float  # its standard error
    origin: np.ndarray  # (d,), where the last climb began
    converged: bool = True
    num_climbs: int = 1

    @property
    def rank(self) -> float:
        """The height, with NaN as the lowest of all."""
        return -np.inf if np.isnan(self.height) else self.height


class ProfilePoints:
    """The points of a profile, as they are added.

    :param whole: the estimation of all parameters, the profiled one included.
    :param climb: runs the estimator on the estimation of the other parameters.
    :param algorithm: the prepared filter that measures the heights.
    :param is_exact: whether neither that nor the climb is random.
    :param estimate: the profiled parameter's overall estimate.
    """

    def __init__(
        self,
        whole: Estimation,
        climb: Callable[[Estimation], Climb],
        algorithm: Algorithm,
        is_exact: bool,
        grid: Grid,
        estimate: float,
    ) -> None:
        self.whole = whole
        self.climb = climb
        self.algorithm = algorithm
        self.is_exact = is_exact
        self.grid = grid
        self.estimate = estimate
        self.by_value: dict[float, ProfilePoint] = {}
        self.fits: dict[float, Estimation] = {}
        self.tried: dict[float, set[bytes]] = {}  # The positions that have been started from or rivalled.
        self.steps: np.ndarray | None = None  # (d,), which `_find_steps` finds at the first point
        self.top = -np.inf
        self.num_tasks = 0

    def in_order(self) -> list[ProfilePoint]:
        """Return the points by ascending value."""
        return [self.by_value[value] for value in sorted(self.by_value)]

    def fit_at(self, value: float) -> Estimation:
        """Return the estimation of the other parameters at a value."""
        if value not in self.fits:
            self.fits[value] = self.whole.holding(self.grid.name, self.grid.as_site(value, self.estimate))
        return self.fits[value]

    def add(self, starts: Mapping[float, Sequence[np.ndarray]]) -> None:
        """Fit each value from its starts (d,), the most promising first, and then settle all challenges."""
        for value in starts:
            self.tried.setdefault(value, set())
        # A random climb is costly, so its other starts only get to challenge it.
        count = None if self.is_exact else 1
        self._run(self._fitted, {value: self._untried(value, own[:count]) for value, own in starts.items()})
        if not len(self.in_order()[0].position):
            return
        if not self.is_exact and self.steps is None and self.top > -np.inf:
            self.steps = self._find_steps(max(self.by_value.values(), key=lambda point: point.rank))
        while challenges := self._challenges(starts):
            self._run(self._challenged, challenges)

    def _untried(self, value: float, positions: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return the positions that are new at a value, and count them as tried from now on."""
        new = {one.tobytes(): one for one in positions if one.tobytes() not in self.tried[value]}
        self.tried[value].update(new)
        return list(new.values())

    def _challenges(self, starts: Mapping[float, Sequence[np.ndarray]]) -> dict[float, list[np.ndarray]]:
        """Return the new rivals of each point that has any."""
        points = self.in_order()
        found = {}
        for index, point in enumerate(points):
            rivals = [near.position for near in points[max(index - 1, 0) : index + 2]]
            rivals += starts.get(point.value, [])
            if self.steps is not None and point.num_climbs <= _MAX_CLIMBS:
                rivals += [point.position + leap * (point.position - point.origin) for leap in _LEAPS]
                rivals += [point.position + sign * step for step in np.diag(self.steps) for sign in (-1, 1)]
            if new := self._untried(point.value, rivals):
                found[point.value] = new
        return found

    def _next_key(self) -> Array:
        self.num_tasks += 1
        return random.fold_in(self.whole.key, self.num_tasks)

    def _run(self, task: Callable[..., ProfilePoint], positions: Mapping[float, list[np.ndarray]]) -> None:
        """Do a task at each value, side by side. Each has its own key, so threads change no result."""

        def run(call: tuple[Any, ...]) -> ProfilePoint:
            # A filter may well collapse far out in the tails, and the point's error shows that.
            with collected_warnings():
                return task(*call)

        calls = [(value, own, self._next_key()) for value, own in positions.items()]
        has_threads = threads_for(self.whole.problem.model, self.algorithm) > 1
        for point in side_by_side(run, calls) if has_threads else map(run, calls):
            self.by_value[point.value] = point
            self.tried[point.value].add(point.position.tobytes())
        self.top = max(point.rank for point in self.by_value.values())
        self.whole.bar.update(len(calls))

    def _scorer(self, value: float, key: Array) -> Scorer:
        return Scorer(self.fit_at(value).problem, self.algorithm, key)

    def _fitted(self, value: float, starts: list[np.ndarray], key: Array) -> ProfilePoint:
        """Return the best end of a climb from each start."""
        points = [self._climbed(value, start, random.fold_in(key, row)) for row, start in enumerate(starts)]
        highest = max(point.rank for point in points)
        equals = [point for point in points if point.rank >= highest - self._least_gain(highest)]
        return max(equals, key=lambda point: (point.converged, point.rank))

    def _climbed(self, value: float, start: np.ndarray, key: Array) -> ProfilePoint:
        """Run the estimator from a start, and measure the height at its end."""
        climb_key, score_key = random.split(key)
        climb = Climb(start[None])
        if len(start):
            fit = self.fit_at(value).starting_at(start, climb_key)
            fit.steps = self.steps
            try:
                climb = self.climb(fit)
            except (Failure, ModelError):
                climb = Climb(start[None], is_finished=False)
        (position,) = climb.ends
        height, error = self._measured(self._scorer(value, score_key), position, self.top - _FAR_DOWN)
        # Where the data are impossible there is nothing to climb.
        converged = height == -np.inf or (climb.is_finished and not np.isnan(height))
        return ProfilePoint(value, position, height, error, start, converged)

    def _challenged(self, value: float, rivals: list[np.ndarray], key: Array) -> ProfilePoint:
        """Return the point at a value as it is, or a better one if one of the rivals is higher."""
        point = self.by_value[value]
        climb_key, score_key = random.split(key)
        scorer = self._scorer(value, score_key)
        screened = np.nan_to_num(self._roughly(scorer, np.array(rivals)), nan=-np.inf, neginf=-np.inf)
        best = rivals[screened.argmax()]
        least_gain = self._least_gain(point.rank)
        height, error = self._measured(scorer, best, point.rank + least_gain)
        margin = least_gain + (np.hypot(error, point.error) if point.rank > -np.inf else 0.0)
        if not height > point.rank + margin:
            return point
        rival = point._replace(position=best, height=height, error=error, num_climbs=point.num_climbs + 1)
        if point.num_climbs >= _MAX_CLIMBS:
            return rival._replace(converged=point.converged and height < point.rank + _CLEAR_WIN * margin)
        climbed = self._climbed(value, best, climb_key)
        # With few particles, an estimator's own fixed point may lie below its start.
        if climbed.rank < height - margin:
            return rival._replace(converged=climbed.converged)
        return climbed._replace(num_climbs=rival.num_climbs)

    def _least_gain(self, height: float) -> float:
        """Return the least gain on a height that is worth another climb."""
        if height == -np.inf:
            return 0.0
        least = _EXACT_GAIN if self.is_exact else _NOISY_GAIN
        return least + _SHARE_OF_DEPTH * max(self.top - height, 0) + _ROUNDINGS * precision() * abs(height)

    def _roughly(self, scorer: Scorer, positions: np.ndarray) -> np.ndarray:
        """Return rough log-likelihoods (P,) at positions (P, d)."""
        if not self.algorithm.capabilities.has_particles:
            return scorer(positions)
        return averaged(scorer.replicates(positions, _SCREENING_RUNS))[0]

    def _measured(self, scorer: Scorer, position: np.ndarray, floor: float) -> tuple[float, float]:
        """Return the log-likelihood and its standard error, which may be large if it lies below `floor`."""
        if not self.algorithm.capabilities.has_particles:
            return float(scorer(position[None])[0]), 0.0
        runs = scorer.replicates(position[None], _FIRST_RUNS)
        while True:
            (height,), (error,) = averaged(runs)
            if not np.isfinite(height):
                return float(height), 0.0
            if error <= _PRECISE or height + 2 * error < floor or runs.size >= _MAX_RUNS:
                return float(height), float(error)
            runs = np.hstack([runs, scorer.replicates(position[None], runs.size)])

    def _find_steps(self, point: ProfilePoint) -> np.ndarray:
        """Return for each coordinate (d,) a step of about one standard error, which no prior has shaped."""
        scorer = self._scorer(point.value, self._next_key())
        sizes = np.where(is_real(scorer.problem), np.maximum(np.abs(point.position), 1), 1)
        steps = _FIRST_STEP * sizes
        pending = np.arange(len(steps))
        for _ in range(_MAX_STEP_TRIALS):
            offsets = np.diag(steps)[pending]
            ahead = self._roughly(scorer, point.position + offsets)
            behind = self._roughly(scorer, point.position - offsets)
            falls = point.height - (ahead + behind) / 2
            is_short = (falls < _FALLS[0]) & (_STEP_FACTOR * steps < _LONGEST_STEP * sizes)[pending]
            is_long = ~(falls < _FALLS[1])
            steps[pending[is_short]] *= _STEP_FACTOR
            steps[pending[is_long]] /= _STEP_FACTOR
            pending = pending[is_short | is_long]
            if not len(pending):
                break
        return steps
