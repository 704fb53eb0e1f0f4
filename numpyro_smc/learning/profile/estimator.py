"""`profile`, which the estimators of maximum likelihood share."""

import copy
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from numpyro_smc.choosing.auto_filter import AutoFilter
from numpyro_smc.errors import ModelError
from numpyro_smc.filters.handler import check_key
from numpyro_smc.learning.estep.smoothers import Failure
from numpyro_smc.learning.learner import Estimation, Learner
from numpyro_smc.learning.problem import values_at
from numpyro_smc.learning.profile.grid import Grid, check_is_parameter, checked_grid, requested
from numpyro_smc.learning.profile.points import Climb, ProfilePoints
from numpyro_smc.learning.profile.result import ProfileResult
from numpyro_smc.learning.profile.spacing import EXACT_SPACING, NOISY_SPACING, Spacing, further_values

_MAX_REFINEMENTS = 12  # Each at least halves the gaps that are too wide.


class ProfilingLearner(Learner):
    """Base class of the estimators that can profile the likelihood."""

    @abstractmethod
    def _climb(self, fit: Estimation) -> Climb:
        """Go from `fit.start` towards the maximum, without the cost of a test for convergence."""

    def profile(
        self, rng_key: Array, grid: Mapping[str, ArrayLike], /, *args: Any, **kwargs: Any
    ) -> ProfileResult:
        """Profile the log-likelihood of `model(*args, **kwargs)` along one parameter.

        At each value the other parameters are maximised, and fresh filters measure the log-likelihood there.
        The points run side by side and share their compiled code. More are added where the grid is too coarse
        for the result's `interval`. Priors do not count, even with `use_prior=True`.

        :param grid: `{name: values}`, for a parameter that is one number. The values (n,) may come in any
            order, and must lie within its support or on an edge of it. About ten will do, if they reach
            beyond both ends of the interval.

        Reference: Ionides, Breto, Park, Smith and King (2017), Monte Carlo Profile Confidence Intervals for
        Dynamic Systems.
        """
        check_key(rng_key, "profile")
        name, values = requested(grid)
        without_priors = copy.copy(self)
        without_priors.use_prior = False
        pf = self._bound(self.filter or AutoFilter())
        model = self._read(pf, args, kwargs)
        check_is_parameter(model, name)
        whole = Estimation(without_priors, pf, model, rng_key, (args, kwargs))
        checked = checked_grid(whole.problem, name, values)
        pf.algorithm.check(whole.problem.outline)
        whole.pf = self._filter_for(whole)
        with self._progress(f"Profile of {name}", unit=" fits") as whole.bar:
            points = self._first_points(whole, checked)
            _add_edges(points)
            _refine(points)
        return _result(points)

    def _first_points(self, whole: Estimation, grid: Grid) -> ProfilePoints:
        """Estimate all the parameters, and from there fit the others at the estimate and on the grid.

        The estimate shows the true height of the top, also if that lies between the values or beyond them.
        """
        reason = ""
        try:
            climb = self._climb(whole.starting_at(whole.start.position, whole.key))
            best = whole.highest(climb.ends)
        except Failure as failure:
            best = whole.start.position
            reason = f" {failure}"
        estimate = float(np.ravel(values_at(whole.problem, best)[grid.name])[0])
        points = ProfilePoints(
            whole, self._climb, whole.scoring_algorithm, not whole.is_random, grid, estimate
        )
        is_other = whole.problem.space.by_coordinate({grid.name: 1}) == 0
        # From an estimate on the edge of a support, no climb might find its way back.
        starts = [best[is_other], whole.start.position[is_other]]
        # One point alone compiles what the threads then share.
        points.add({_snapped(grid, estimate): starts})
        on_grid = {value: starts for value in grid.values.tolist() if value not in points.by_value}
        if points.is_exact and is_other.any():
            # Far from the estimate another peak may be the highest. Challenges carry it along the grid.
            for value in sorted(on_grid.keys() & grid.values[[0, -1]].tolist()):
                on_grid[value] = [*starts, points.fit_at(value).searched_start().position]
        points.add(on_grid)
        if points.top == -np.inf:
            raise ModelError(
                f"The log-likelihood is not finite at any of the values of {grid.name!r}.{reason} Check "
                "them and the data, or give other init_params or more particles."
            )
        return points


def _snapped(grid: Grid, value: float) -> float:
    """Return the value, or the grid's own if the model's floats cannot tell the two apart."""
    is_same = grid.values.astype(grid.kind.dtype) == np.asarray(value, grid.kind.dtype)
    return float(grid.values[is_same][0]) if is_same.any() else value


def _spacing(points: ProfilePoints) -> Spacing:
    return EXACT_SPACING if points.is_exact else NOISY_SPACING


def _add_edges(points: ProfilePoints) -> None:
    """Add each edge of the support that the interval may reach, because the last point before it is high."""
    known = points.in_order()
    starts = {
        edge: [last.position]
        for edge, last in zip(points.grid.edges, [known[0], known[-1]], strict=True)
        if np.isfinite(edge) and edge != last.value and points.top - last.rank < _spacing(points).depth
    }
    points.add(starts)


def _refine(points: ProfilePoints) -> None:
    """Add points between the user's values until the curve through them is precise."""
    grid = points.grid
    for _ in range(_MAX_REFINEMENTS):
        known = points.in_order()
        values = np.array([point.value for point in known])
        heights = np.array([point.height for point in known])
        starts = {}
        for value in further_values(values, heights, _spacing(points)):
            is_new = np.asarray(value, grid.kind.dtype) not in values.astype(grid.kind.dtype)
            if is_new and grid.values[0] < value < grid.values[-1]:
                right = np.searchsorted(values, value)
                neighbours = sorted(known[right - 1 : right + 1], key=lambda point: -point.rank)
                starts[value] = [point.position for point in neighbours]
        if not starts:
            return
        points.add(starts)


def _result(points: ProfilePoints) -> ProfileResult:
    known = points.in_order()
    grid = points.grid
    values = np.array([point.value for point in known])
    others = [values_at(points.fit_at(one.value).problem, one.position) for one in known]
    return ProfileResult(
        name=grid.name,
        values=values,
        is_given=np.isin(values, grid.values),
        log_likelihood=np.array([point.height for point in known]),
        log_likelihood_error=np.array([point.error for point in known]),
        params=jax.tree.map(lambda *column: np.stack(column), *others),
        converged=np.array([point.converged for point in known]),
        _edges=grid.edges,
        _is_exact=points.is_exact,
    )
