"""A search for the highest peaks of a posterior, from values alone, which may be noisy.

1. It climbs from the best few of some candidates, along the coordinates and along its own recent progress
   (Powell, An Efficient Method for Finding the Minimum of a Function of Several Variables).
2. It scans each coordinate coarsely, across its prior. A dip in the likelihood shows that there are several
   peaks, and that climbing will not do. A parameter inside a sine needs no such proof.
3. It scans those coordinates ever more finely until it has seen all their peaks, and climbs from the highest.

It runs in NumPy, so it compiles nothing, and it counts its runs of the filter, so its outcome repeats.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.model.parameters import ParameterSpace
from numpyro_smc.model.state_space import StateSpace

NUM_CANDIDATES = 32
_DROP = 2.0  # in log-density, over a step along one direction: two standard deviations
_GROWTH = 3.0  # of a step that went uphill
_MAX_GROWTHS = 12
_MAX_SHRINKING = 100.0
_NUM_COARSE = 10  # points of the first scan
_MAX_SCANNED = 32  # coordinates
_LEAST_DIP = 0.05  # in log-likelihood
_DEEPEST = 10.0  # dip below a scan's median, as a multiple of the scan's rise above it
_ROUNDING = 1e-5  # of a log-likelihood, relative
_NUM_REPEATS = 4  # of a noisy value
_DIP_ERRORS = 2.5  # standard errors, by which a dip must lie below both its sides
_PERIODIC = {"sin", "cos", "tan", "rem"}  # Any other such primitive is left to the coarse scan.
_REFINEMENT = 3  # of a scan that has not seen all peaks
_POINTS_PER_PEAK = 40  # of one that has
_LEAST_PROMINENCE = 0.03  # of a peak, as a share of the highest one's rise above the median
_NUM_KNOTS = 17  # quantiles that describe a prior
_NUM_TRIED = 3  # peaks of a scan, from which to climb
_MAX_ROUNDS = 3
_SCAN_WORK = 4e8  # particles times steps times series, in one fine scan
_POINTS_PER_STEP = 12  # A longer series has narrower peaks, as a periodogram has.
_LEAST_POINTS = 810
_LEAST_PARTICLES = 16  # what a step of a filter costs, however few it has


class Heights(NamedTuple):
    """What one run of the filter says of a position. Where that is impossible, both are -inf."""

    log_likelihood: float
    log_posterior: float

    @classmethod
    def of(cls, log_likelihood: ArrayLike, log_posterior: ArrayLike) -> "Heights":
        """From a filter's scalars, which need not be finite."""
        level = np.asarray(log_posterior).item()
        return cls(np.asarray(log_likelihood).item(), level) if np.isfinite(level) else cls(-np.inf, -np.inf)


class Effort(NamedTuple):
    """How much a search may do."""

    least_gain: float  # in log-density, for which a climb moves at all
    max_climb_runs: int  # of the filter, in one climb
    max_climbs: int  # from candidates
    spare_runs: int  # no further one of those begins after so many runs
    max_scan_points: int  # 0 for no scans


class Peak(NamedTuple):
    """Where a climb ended."""

    position: np.ndarray  # (d,)
    steps: np.ndarray  # (d,): about two standard deviations of each coordinate given the others
    heights: Heights


def affordable_scan(model: StateSpace, engine: Algorithm) -> int:
    """The number of points in the finest scan."""
    settings = engine.describe()
    size = max(settings.get("num_particles") or 0, _LEAST_PARTICLES) * settings.get("num_series", 1)
    length = max(model.program.num_steps, 1)
    return int(max(min(_SCAN_WORK / (size * length), _POINTS_PER_STEP * length), _LEAST_POINTS))


def periodic_coordinates(space: ParameterSpace) -> np.ndarray:
    """(d,): whether a parameter passes through a periodic function, before any state comes between."""
    graph = space.model.program.graph
    inputs = graph.nodes(space.model.program.inputs())
    reached = {name: graph.downstream(graph.nodes([("value", name)]), inputs) for name in space.names}
    flags = {name: not _PERIODIC.isdisjoint(graph.primitives(nodes)) for name, nodes in reached.items()}
    return space.by_coordinate(flags) > 0


class Search:
    """One search.

    :param measure: runs the filter at a position, with fresh random numbers each time.
    :param draws: (S, d), finite, from the prior or from whatever stands for it.
    :param is_free: (d,), the coordinates that may move.
    :param is_periodic: (d,), those that are taken to have several peaks, whatever a coarse scan shows.
    """

    def __init__(
        self,
        measure: Callable[[np.ndarray], Heights],
        draws: np.ndarray,
        is_free: np.ndarray,
        is_periodic: np.ndarray,
        effort: Effort,
    ) -> None:
        self.measure = measure
        self.effort = effort
        self.free = np.flatnonzero(is_free)
        self.knots = np.quantile(draws.astype(float), np.linspace(0, 1, _NUM_KNOTS), axis=0)
        self.spread = is_free * (self.knots[3 * _NUM_KNOTS // 4] - self.knots[_NUM_KNOTS // 4])
        self.is_rough = is_free & is_periodic & (effort.max_scan_points > 0)  # whether it has several peaks
        self.num_runs = 0

    def peaks(self, candidates: np.ndarray) -> list[Peak]:
        """The highest first, and none if all `candidates` are impossible. Later ones serve only then."""
        starts = self._ranked(candidates.astype(float))
        if not starts:
            return []
        found = [self.climb(starts[0])]
        for start in starts[1 : self.effort.max_climbs]:
            if self.num_runs < self.effort.spare_runs:
                found.append(self.climb(start))
        # Not yet from a peak: on the wrong one, the amplitude of a cycle vanishes, and with it all dips.
        base = Peak(starts[0], self.spread / 2, Heights(-np.inf, -np.inf))
        for index in self._scanned():
            self.is_rough[index] = self.is_rough[index] or self._has_dip(base.position, index)
        for _ in range(_MAX_ROUNDS if self.is_rough.any() else 0):
            level = base.heights.log_posterior
            for index in np.flatnonzero(self.is_rough).tolist():
                found += self._climbs_along(base, index)
            base = max(found, key=_level)
            if _level(base) < level + _DROP or len(self.free) == 1:
                break
        return sorted(found, key=_level, reverse=True)

    def climb(self, start: np.ndarray, steps: np.ndarray | None = None, last: int | None = None) -> Peak:
        """Go uphill until a sweep over all directions gains little. The coordinate `last` moves last."""
        position = start
        steps = self.spread / 2 if steps is None else steps
        directions = list(np.diag(steps)[sorted(self.free, key=lambda index: index == last)])
        last_run = self.num_runs + self.effort.max_climb_runs
        drop = _DROP
        while self.num_runs < last_run:
            # Afresh, so that a lucky estimate does not end the climb.
            first_level = level = self._heights(position).log_posterior
            origin = position
            has_shrunk = False
            for number, old in enumerate(directions):
                if self.num_runs < last_run:
                    position, level, directions[number] = self._along(position, level, old, drop)
                    has_shrunk |= np.abs(directions[number]).max() < np.abs(old).max() / _GROWTH**2
            gain = level - first_level if level > first_level else 0.0
            if gain > 0 and len(self.free) > 1:
                position, level, progress = self._along(position, level, position - origin, drop)
                directions.append(progress)
                if len(directions) > 2 * len(self.free):
                    del directions[len(self.free)]
            if gain <= self.effort.least_gain * len(self.free) and drop == _DROP and not has_shrunk:
                break
            # Far from the top, estimates are noisy, and only long steps show the way.
            drop = max(gain / len(directions) / _GROWTH**2, _DROP) if np.isfinite(gain) else _DROP
        steps = np.sum(directions[: len(self.free)], 0)
        return Peak(position, np.abs(steps), self._repeated(position))

    def _heights(self, position: np.ndarray) -> Heights:
        self.num_runs += 1
        return self.measure(position)

    def _repeated(self, position: np.ndarray) -> Heights:
        """The logs of the mean estimates."""
        found = [self._heights(position) for _ in range(_NUM_REPEATS)]
        return Heights(*(np.logaddexp.reduce(found, 0) - np.log(_NUM_REPEATS)))

    def _ranked(self, candidates: np.ndarray) -> list[np.ndarray]:
        """The possible ones among the first few, the best first."""
        levels: dict[int, float] = {}
        for number, candidate in enumerate(candidates):
            if number >= NUM_CANDIDATES and levels:
                break
            if (level := self._heights(candidate).log_posterior) > -np.inf:
                levels[number] = level
        return [candidates[number] for number in sorted(levels, key=levels.__getitem__, reverse=True)]

    def _along(
        self, position: np.ndarray, level: float, step: np.ndarray, drop: float
    ) -> tuple[np.ndarray, float, np.ndarray]:
        """The top along one direction, its level, and a step from there that loses about `drop`."""
        line = {0.0: level}

        def look(offset: float) -> None:
            line[offset] = self._heights(position + offset * step).log_posterior

        def top() -> float:
            return max(line, key=line.__getitem__)

        look(1.0)
        look(-1.0)
        for _ in range(_MAX_GROWTHS):
            if top() not in (min(line), max(line)) or line[top()] < level + self.effort.least_gain / 4:
                break
            look(_GROWTH * top())
        offsets = sorted(line)
        middle = min(max(offsets.index(top()), 1), len(offsets) - 2)
        bracket = offsets[middle - 1 : middle + 2]
        factor = _GROWTH
        if not np.isfinite([line[offset] for offset in bracket]).all():
            factor = max(abs(top()), 1.0) / _GROWTH
        else:
            curvature, slope, _ = np.polyfit(bracket, [line[one] - line[top()] for one in bracket], 2)
            if curvature < 0:
                vertex = float(np.clip(-slope / (2 * curvature), bracket[0], bracket[-1]))
                if line[top()] - level - curvature * (vertex - top()) ** 2 > self.effort.least_gain:
                    look(vertex)
                factor = np.sqrt(drop / -curvature)
        # Small gains would lead from the typical points of a hierarchical prior into its funnel.
        best = top() if line[top()] > level + self.effort.least_gain else 0.0
        is_moving = step != 0
        longest = (self.spread[is_moving] / np.abs(step[is_moving])).min(initial=np.inf)
        factor = min(max(factor, 1 / _MAX_SHRINKING), max(abs(best), _GROWTH), longest)
        return position + best * step, line[best], factor * step

    def _scanned(self) -> Sequence[int]:
        """Of very many coordinates, first those of small sites, whose priors are unlike their neighbours'."""
        if not self.effort.max_scan_points:
            return []
        widths = np.log(self.spread[self.free] + np.finfo(float).tiny)
        centres = self.knots[_NUM_KNOTS // 2, self.free] / np.exp(widths)
        distances = np.abs(widths[:, None] - widths) + np.abs(centres[:, None] - centres)
        num_alike = (distances < 0.3).sum(1)
        return list(self.free[np.argsort(num_alike, kind="stable")[:_MAX_SCANNED]])

    def _scan(self, position: np.ndarray, index: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Positions (count, d) that share the prior of one coordinate evenly, and their `Heights`."""
        positions = np.tile(position, (count, 1))
        shares = (np.arange(count) + 0.5) / count
        positions[:, index] = np.interp(shares, np.linspace(0, 1, _NUM_KNOTS), self.knots[:, index])
        return positions, np.array([self._heights(one) for one in positions])

    def _has_dip(self, position: np.ndarray, index: int) -> bool:
        """Whether the likelihood falls and rises again along one coordinate, by more than its noise."""
        positions, heights = self._scan(position, index, _NUM_COARSE)
        levels = heights[:, 0]
        # Far down, the filter itself fails here and there, and no peak matters.
        rims = _rims(levels)
        with np.errstate(invalid="ignore"):
            floor = np.median(levels) - _DEEPEST * (levels.max() - np.median(levels))
        depths = np.where((rims > np.median(levels)) & (levels >= floor), _depths(levels), 0.0)
        if not depths.any():
            return False
        dip = int(depths.argmax())
        sides = levels[:dip].argmax(), dip + levels[dip:].argmax()
        again = []
        for _ in range(_NUM_REPEATS):
            again.append([self._heights(positions[one]).log_likelihood for one in (sides[0], dip, sides[1])])
            if not (depth := _depths(np.mean(again, 0))[1]):
                return False
        return bool(
            np.isinf(depth) or depth > _DIP_ERRORS * np.sqrt(2 * np.var(again, 0, ddof=1).mean() / len(again))
        )

    def _climbs_along(self, base: Peak, index: int) -> list[Peak]:
        """Climb from the highest peaks, and the deepest trough, that a fine scan of one coordinate shows."""
        for power in itertools.count(2):
            count = min(_NUM_COARSE * _REFINEMENT**power, self.effort.max_scan_points)
            positions, heights = self._scan(base.position, index, count)
            tops = _tops(heights[:, 1])
            if _POINTS_PER_PEAK * len(tops) <= count or count == self.effort.max_scan_points:
                break
        found = []
        # At the right period with the opposite phase, the scan has a trough and hardly a peak.
        trough = np.nan_to_num(_depths(heights[:, 0]), posinf=0.0).argmax()
        for top in (*tops[np.argsort(-heights[tops, 1])[:_NUM_TRIED]], trough):
            steps = base.steps.copy()
            steps[index] = np.gradient(positions[:, index])[top] / 2
            found.append(self.climb(positions[top], steps, last=index))
        return found


def _level(peak: Peak) -> float:
    return peak.heights.log_posterior


def _tops(levels: np.ndarray) -> np.ndarray:
    """The places of the peaks along a scan, without those that are mere noise on the flank of a large one."""
    # Imported here because it is slow to import, and few searches come so far.
    from scipy.signal import find_peaks

    possible = levels[levels > -np.inf]
    if not len(possible):
        return np.zeros(0, int)
    median = np.median(possible)
    padded = np.pad(levels, 1, constant_values=-np.inf)
    return find_peaks(padded, height=median, prominence=_LEAST_PROMINENCE * (possible.max() - median))[0] - 1


def _rims(levels: np.ndarray) -> np.ndarray:
    """For each level, the lower of the highest on its two sides."""
    return np.minimum(np.maximum.accumulate(levels), np.maximum.accumulate(levels[::-1])[::-1])


def _depths(levels: np.ndarray) -> np.ndarray:
    """How far each level lies below its rim, or 0 if it hardly does."""
    rims = _rims(levels)
    with np.errstate(invalid="ignore"):
        depths = rims - levels
        return np.where(depths > _LEAST_DIP + _ROUNDING * np.abs(rims), depths, 0.0)
