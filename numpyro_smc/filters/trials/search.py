"""A search for the highest peaks of a posterior, from values alone, which may be noisy.

1. It climbs from the best few of some candidates, along the coordinates and along its own recent progress
   (Powell, An Efficient Method for Finding the Minimum of a Function of Several Variables). It also tries the
   ends of each prior, because a scale that is nearly always negligible gives a plateau with nothing to climb.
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
from numpyro_smc.filters.series import BySeries
from numpyro_smc.model.parameters import ParameterSpace
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.primitives import PERIODIC

NUM_CANDIDATES = 32  # that are ranked before the first climb
_NUM_KNOTS = 17  # quantiles that describe a prior. They include its quartiles.
_NUM_REPEATS = 4  # of a noisy value, which halves its error

# Climbing.
_DROP = 2.0  # in log-density, over a step along one direction: two standard deviations
_GROWTH = 3.0  # of a step that went uphill
_MAX_GROWTHS = 12  # in one search along a line, which then reaches half a million steps
_GROWTH_GAIN_SHARE = 0.25  # of `least_gain`, for which a step grows
_MAX_SHRINKING = 100.0  # of a step in one search along a line, whose curvature may be mere noise

# The coarse scans.
_NUM_COARSE = 10  # points of each
_MAX_SCANNED = 32  # coordinates, which bounds their cost
_ALIKE = 0.3  # Two priors that differ by less in log-width and relative centre probably belong to one site.
_MAX_ALIKE = 16  # coordinates in a site that is still small
_LEAST_DIP = 0.05  # in log-likelihood. A shallower dip does not keep a climb from the peak behind it.
_ROUNDING = 1e-5  # of a log-likelihood, relative, by which a dip must be deeper still
_DEEPEST = 10.0  # dip below a scan's median, as a multiple of the scan's rise above it
_DIP_ERRORS = 4.0  # standard errors, by which a dip must lie below both its sides

# The fine scans.
_FEW_DISCRETE = 4  # coordinates all get one. More are mostly switches, which a climb can set.
_REFINEMENT = 3  # of a scan that has not seen all peaks
_POINTS_PER_PEAK = 40  # of one that has
_LEAST_PROMINENCE = 0.03  # of a peak, as a share of the highest one's rise above the median
_NOISE_PROMINENCE = 5.0  # standard deviations of a run. Lesser peaks call for no finer scan.
_NUM_TRIED = 3  # peaks of a scan, from which to climb
_MAX_ROUNDS = 3  # of scans, each through the highest peak of the round before
_SCAN_WORK = 4e8  # particles times steps times series, in one fine scan
_POINTS_PER_STEP = 12  # A longer series has narrower peaks, as a periodogram has.
_LEAST_POINTS = 810  # four refinements of a coarse scan, which are allowed whatever they cost
_LEAST_PARTICLES = 16  # what a step of a filter costs, however few it has


class Heights(NamedTuple):
    """What one run of the filter says of a position. Where that is impossible, both are -inf."""

    log_likelihood: float  # in which dips are sought, since a prior could hide them
    log_posterior: float  # which is climbed. Its value is called the position's level.

    @classmethod
    def of(cls, log_likelihood: ArrayLike, log_posterior: ArrayLike) -> "Heights":
        """Convert a filter's scalars, which need not be finite."""
        level = np.asarray(log_posterior).item()
        if not np.isfinite(level):
            return cls(-np.inf, -np.inf)
        return cls(np.asarray(log_likelihood).item(), level)


class Effort(NamedTuple):
    """How much a search may do."""

    least_gain: float  # in log-density, for which a climb moves at all
    max_climb_runs: int  # of the filter, in one climb
    max_climbs: int  # from candidates
    spare_runs: int  # no further one of those begins after so many runs
    max_scan_points: int  # in the finest scan, or 0 for no scans


class Peak(NamedTuple):
    """Where a climb ended."""

    position: np.ndarray  # (d,), unconstrained
    steps: np.ndarray  # (d,): about two standard deviations of each coordinate given the others
    heights: Heights  # averaged over several runs


def affordable_scan(model: StateSpace, algorithm: Algorithm) -> int:
    """Return the number of points in the finest scan: as many as the series needs, if the cost allows."""
    num_clouds = algorithm.count if isinstance(algorithm, BySeries) else 1
    step_cost = max(algorithm.size or 0, _LEAST_PARTICLES) * num_clouds
    num_steps = max(model.program.num_steps, 1)
    affordable = _SCAN_WORK / (step_cost * num_steps)
    needed = _POINTS_PER_STEP * num_steps
    return int(max(min(affordable, needed), _LEAST_POINTS))


def rough_coordinates(space: ParameterSpace) -> np.ndarray:
    """Mask the coordinates (d,) that are likely to have several peaks. Others are left to the coarse scan.

    They pass through a periodic function before any state comes between, or they are among a few discrete
    ones, such as change points.
    """
    graph = space.model.program.graph
    inputs = graph.nodes(space.model.program.inputs())
    reached = {name: graph.downstream(graph.nodes([("value", name)]), inputs) for name in space.names}
    flags = {name: not PERIODIC.isdisjoint(graph.primitives(nodes)) for name, nodes in reached.items()}
    is_discrete = space.is_discrete & (space.is_discrete.sum() <= _FEW_DISCRETE)
    return is_discrete | (space.by_coordinate(flags) > 0)


class Search:
    """One search, which counts its runs of the filter and notes the coordinates that have several peaks.

    :param measure: runs the filter at a position, with fresh random numbers each time.
    :param draws: (S, d), finite, from the prior or from whatever stands for it.
    :param is_free: (d,), the coordinates that may move.
    :param is_suspect: (d,), those that are taken to have several peaks, whatever a coarse scan shows.
    :ivar spread: (d,), the interquartile range of the draws, or 0 for a coordinate that may not move.
    :ivar is_rough: (d,), the coordinates that are known so far to have several peaks.
    """

    def __init__(
        self,
        measure: Callable[[np.ndarray], Heights],
        draws: np.ndarray,
        is_free: np.ndarray,
        is_suspect: np.ndarray,
        effort: Effort,
    ) -> None:
        self.measure = measure
        self.effort = effort
        self.free = np.flatnonzero(is_free)
        self.knots = np.quantile(draws.astype(float), np.linspace(0, 1, _NUM_KNOTS), axis=0)
        self.spread = is_free * (self.knots[3 * _NUM_KNOTS // 4] - self.knots[_NUM_KNOTS // 4])
        self.is_rough = is_free & is_suspect & (effort.max_scan_points > 0)
        self.num_runs = 0

    def peaks(self, candidates: np.ndarray) -> list[Peak]:
        """Return the peaks that are found from `candidates` (K, d), the highest first.

        Candidates after the first `NUM_CANDIDATES` serve only if all those are impossible. If every one is,
        the list is empty.
        """
        starts = self._ranked(candidates.astype(float))
        if not starts:
            return []
        found = [self.climb(starts[0])]
        for start in starts[1 : self.effort.max_climbs]:
            if self.num_runs < self.effort.spare_runs:
                found.append(self.climb(start))
        scanned = self._scanned()
        for index in scanned:
            found += self._climbs_from_ends(max(found, key=_level), index)
        # The first scans go through a start: on a wrong peak, a cycle's amplitude and all dips vanish.
        base = Peak(starts[0], self.spread / 2, Heights(-np.inf, -np.inf))
        for index in scanned:
            if not self.is_rough[index]:
                self.is_rough[index] = self._has_dip(base.position, index)
        for _ in range(_MAX_ROUNDS if self.is_rough.any() else 0):
            earlier_level = _level(base)
            for index in np.flatnonzero(self.is_rough).tolist():
                found += self._climbs_along(base, index)
            base = max(found, key=_level)
            if _level(base) < earlier_level + _DROP or len(self.free) == 1:
                break
        return sorted(found, key=_level, reverse=True)

    def climb(self, start: np.ndarray, steps: np.ndarray | None = None, last: int | None = None) -> Peak:
        """Go uphill from `start` (d,) until a sweep over all directions gains little.

        The directions are the free coordinates, followed by the progress of as many recent sweeps.

        :param steps: (d,), the first step along each coordinate. By default it is half the `spread`.
        :param last: a coordinate that moves after the others in each sweep.
        """
        num_free = len(self.free)
        position = start
        steps = self.spread / 2 if steps is None else steps
        order = sorted(self.free, key=lambda index: index == last)
        directions = list(np.diag(steps)[order])
        last_run = self.num_runs + self.effort.max_climb_runs
        drop = _DROP
        while self.num_runs < last_run:
            # The level is measured afresh, so that a lucky estimate does not end the climb.
            level = self._heights(position).log_posterior
            first_level = level
            origin = position
            has_shrunk = False
            for number, old in enumerate(directions):
                if self.num_runs < last_run:
                    position, level, directions[number] = self._along(position, level, old, drop)
                    has_shrunk |= np.abs(directions[number]).max() < np.abs(old).max() / _GROWTH**2
            gain = level - first_level if level > first_level else 0.0
            if gain > 0 and num_free > 1:
                position, level, progress = self._along(position, level, position - origin, drop)
                directions.append(progress)
                if len(directions) > 2 * num_free:
                    del directions[num_free]
            if gain <= self.effort.least_gain * num_free and drop == _DROP and not has_shrunk:
                break
            # Far from the top, estimates are noisy, and only long steps show the way.
            drop = max(gain / len(directions) / _GROWTH**2, _DROP) if np.isfinite(gain) else _DROP
        steps = np.sum(directions[:num_free], 0)
        return Peak(position, np.abs(steps), self._repeated(position))

    def _heights(self, position: np.ndarray) -> Heights:
        self.num_runs += 1
        return self.measure(position)

    def _repeated(self, position: np.ndarray) -> Heights:
        """Return the logs of the mean estimates of several runs."""
        found = [self._heights(position) for _ in range(_NUM_REPEATS)]
        return Heights(*(np.logaddexp.reduce(found, 0) - np.log(_NUM_REPEATS)))

    def _ranked(self, candidates: np.ndarray) -> list[np.ndarray]:
        """Return the possible candidates among the first few, the best first."""
        levels: dict[int, float] = {}
        for number, candidate in enumerate(candidates):
            if number >= NUM_CANDIDATES and levels:
                break
            level = self._heights(candidate).log_posterior
            if level > -np.inf:
                levels[number] = level
        return [candidates[number] for number in sorted(levels, key=levels.__getitem__, reverse=True)]

    def _along(
        self, position: np.ndarray, level: float, step: np.ndarray, drop: float
    ) -> tuple[np.ndarray, float, np.ndarray]:
        """Search along the line position + offset * step, by growing steps and then a parabola.

        :returns: the top of the line, its level, and a step from there that loses about `drop`.
        """
        least_gain = self.effort.least_gain
        line = {0.0: level}  # the levels that have been measured, by offset

        def look(offset: float) -> None:
            line[offset] = self._heights(position + offset * step).log_posterior

        def top() -> float:
            return max(line, key=line.__getitem__)

        look(1.0)
        look(-1.0)
        for _ in range(_MAX_GROWTHS):
            is_bracketed = min(line) < top() < max(line)
            if is_bracketed or line[top()] < level + _GROWTH_GAIN_SHARE * least_gain:
                break
            look(_GROWTH * top())

        offsets = sorted(line)
        middle = min(max(offsets.index(top()), 1), len(offsets) - 2)
        bracket = offsets[middle - 1 : middle + 2]
        factor = _GROWTH  # by which the step changes. It grows unless the line is seen to curve down.
        if not np.isfinite([line[offset] for offset in bracket]).all():
            factor = max(abs(top()), 1.0) / _GROWTH
        else:
            curvature, slope, _ = np.polyfit(bracket, [line[one] - line[top()] for one in bracket], 2)
            if curvature < 0:
                vertex = float(np.clip(-slope / (2 * curvature), bracket[0], bracket[-1]))
                expected_gain = line[top()] - level - curvature * (vertex - top()) ** 2
                if expected_gain > least_gain:
                    look(vertex)
                factor = np.sqrt(drop / -curvature)

        # Small gains would lead from the typical points of a hierarchical prior into its funnel.
        best = top() if line[top()] > level + least_gain else 0.0
        is_moving = step != 0
        within_prior = (self.spread[is_moving] / np.abs(step[is_moving])).min(initial=np.inf)
        largest_factor = min(max(abs(best), _GROWTH), within_prior)
        factor = min(max(factor, 1 / _MAX_SHRINKING), largest_factor)
        return position + best * step, line[best], factor * step

    def _scanned(self) -> Sequence[int]:
        """Return the coordinates that get a coarse scan.

        Those of small sites come first: few other priors are like theirs. Large sites get none. They hold
        coefficients, along which heavy-tailed errors make dips only while the others are far from the top.
        """
        if not self.effort.max_scan_points:
            return []
        log_widths = np.log(self.spread[self.free] + np.finfo(float).tiny)
        centres = self.knots[_NUM_KNOTS // 2, self.free] / np.exp(log_widths)
        distances = np.abs(log_widths[:, None] - log_widths) + np.abs(centres[:, None] - centres)
        num_alike = (distances < _ALIKE).sum(1)
        order = np.argsort(num_alike, kind="stable")[:_MAX_SCANNED]
        return list(self.free[order[num_alike[order] <= _MAX_ALIKE]])

    def _climbs_from_ends(self, peak: Peak, index: int) -> list[Peak]:
        """Climb from each end of one coordinate's prior that is higher than a peak."""
        ends = np.tile(peak.position, (2, 1))
        ends[:, index] = self.knots[[0, -1], index]
        higher = [end for end in ends if self._heights(end).log_posterior > _level(peak) + _DROP]
        return [self.climb(end, peak.steps, last=index) for end in higher]

    def _scan(self, position: np.ndarray, index: int, count: int) -> tuple[np.ndarray, ...]:
        """Run the filter at `count` evenly spaced quantiles of one coordinate's prior.

        :returns: the positions (count, d), their log-likelihoods (count,), and their log-posteriors.
        """
        positions = np.tile(position, (count, 1))
        shares = (np.arange(count) + 0.5) / count
        positions[:, index] = np.interp(shares, np.linspace(0, 1, _NUM_KNOTS), self.knots[:, index])
        log_likelihoods, log_posteriors = np.array([self._heights(one) for one in positions]).T
        return positions, log_likelihoods, log_posteriors

    def _has_dip(self, position: np.ndarray, index: int) -> bool:
        """Return whether the likelihood falls and rises again along a coordinate, by more than its noise."""
        positions, levels, _ = self._scan(position, index, _NUM_COARSE)
        # Far down, the filter itself fails here and there, and no peak matters.
        median = np.median(levels)
        with np.errstate(invalid="ignore"):
            floor = median - _DEEPEST * (levels.max() - median)
        depths = np.where((_rims(levels) > median) & (levels >= floor), _depths(levels), 0.0)
        if not depths.any():
            return False

        # The deepest dip must show again in fresh runs.
        dip = int(depths.argmax())
        left = levels[:dip].argmax()
        right = dip + levels[dip:].argmax()
        repeats = []
        for _ in range(_NUM_REPEATS):
            repeats.append([self._heights(positions[place]).log_likelihood for place in (left, dip, right)])
            _, depth, _ = _depths(np.mean(repeats, 0))
            if not depth:
                return False
        if np.isinf(depth):
            return True
        error = np.sqrt(2 * np.var(repeats, 0, ddof=1).mean() / _NUM_REPEATS)
        return bool(depth > _DIP_ERRORS * error)

    def _climbs_along(self, base: Peak, index: int) -> list[Peak]:
        """Climb from the highest peaks, and the deepest trough, that a fine scan of one coordinate shows."""
        repeats = [self._heights(base.position).log_posterior for _ in range(_NUM_REPEATS)]
        noise = np.std(repeats, ddof=1) if np.isfinite(repeats).all() else 0.0
        for power in itertools.count(2):
            count = min(_NUM_COARSE * _REFINEMENT**power, self.effort.max_scan_points)
            positions, log_likelihoods, log_posteriors = self._scan(base.position, index, count)
            tops = _tops(log_posteriors)
            num_peaks = len(_tops(log_posteriors, _NOISE_PROMINENCE * noise))
            if _POINTS_PER_PEAK * num_peaks <= count or count == self.effort.max_scan_points:
                break
        highest = tops[np.argsort(-log_posteriors[tops])[:_NUM_TRIED]]
        # At the right period with the opposite phase, the scan has a trough and hardly a peak.
        trough = np.nan_to_num(_depths(log_likelihoods), posinf=0.0).argmax()
        spacings = np.gradient(positions[:, index])
        found = []
        for place in (*highest, trough):
            steps = base.steps.copy()
            steps[index] = spacings[place] / 2
            found.append(self.climb(positions[place], steps, last=index))
        return found


def _level(peak: Peak) -> float:
    return peak.heights.log_posterior


def _tops(levels: np.ndarray, least_prominence: float = 0.0) -> np.ndarray:
    """Return the places of the peaks along a scan, without those that are noise on a large one's flank."""
    # Imported here because it is slow to import, and few searches come so far.
    from scipy.signal import find_peaks

    possible = levels[levels > -np.inf]
    if not len(possible):
        return np.zeros(0, int)
    median = np.median(possible)
    # The padding lets either end of the scan be a peak.
    padded = np.pad(levels, 1, constant_values=-np.inf)
    prominence = max(_LEAST_PROMINENCE * (possible.max() - median), least_prominence)
    places, _ = find_peaks(padded, height=median, prominence=prominence)
    return places - 1


def _rims(levels: np.ndarray) -> np.ndarray:
    """Return for each level of a scan the lower of the highest levels on its two sides."""
    from_left = np.maximum.accumulate(levels)
    from_right = np.maximum.accumulate(levels[::-1])[::-1]
    return np.minimum(from_left, from_right)


def _depths(levels: np.ndarray) -> np.ndarray:
    """Return how far each level of a scan lies below its rim, or 0 if it hardly does."""
    rims = _rims(levels)
    with np.errstate(invalid="ignore"):
        depths = rims - levels
        return np.where(depths > _LEAST_DIP + _ROUNDING * np.abs(rims), depths, 0.0)
