"""The joint mode of the states and the parameters."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from numpyro_smc.errors import positive_count
from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.filters.handler import Filter
from numpyro_smc.learning.estep.smoothers import BestPath, EStep, Failure
from numpyro_smc.learning.learner import DEFAULT_NUM_PARTICLES, Estimation, HistoryRow, Learner, Termination
from numpyro_smc.learning.optimization import maximize, precision
from numpyro_smc.learning.problem import Problem, log_prior_at, values_at

_COLLAPSE = "If a scale falls towards zero, fix it with params={...}, or use smc.EM."
# A step that is small must also add less than this to the log-density. A scale that collapses changes little
# in norm, but keeps raising the density.
_MAX_GAIN = 0.5
_MAX_GAIN_AHEAD = 1.0  # A run has not converged if so much log-density is to be had further on.
_MAX_JITTER = 0.1  # Two searches may differ by chance by so much log-density for each step of the path.
_STRIDES = (4, 12, 36, 108, 324)  # The look ahead goes so many mean steps beyond the last position.
_NUM_SEARCHES = 3  # It takes the best of so many searches at each place.
_LAST_DIGITS = 4  # A path is tested by moving it by so many times the precision.


class JointMAP(Learner):
    """Alternates `viterbi` with maximising the complete likelihood of that one path.

    The estimate is biased, however long the series, and is meant for short ones. Do not use it for the
    scale of the states' noise: the joint density grows without bound as that goes to zero.
    `run(rng_key, *args, **kwargs)` returns the last path as `states`.

    :param filter: a particle filter with no model; by default `SIR` with 1,000 particles for each series.
    :param tolerance: the rule for stopping is that the parameters change by at most this share of their
        norm, and that the change adds less than 0.5 to the log-density. It has converged if, besides, no
        search further along its last steps gains 1.
    :param patience: for how many iterations in a row that must hold, since once may be chance.
    :param max_iterations: the number of iterations after which the run ends with a warning.

    The other options are those of `EM`.

    Reference: Saha, doctoral thesis on particle filtering and smoothing, section 5.5.
    """

    _needs_particles = True
    _most_particles = DEFAULT_NUM_PARTICLES  # A search takes time N^2.

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        filter: Filter | None = None,
        init_params: Mapping[str, Any] | None = None,
        params: Mapping[str, Any] | None = None,
        initial_state: Iterable[str] | None = None,
        use_prior: bool = False,
        tolerance: float = 0.005,
        patience: int = 3,
        max_iterations: int = 100,
        progress_bar: bool = True,
    ) -> None:
        super().__init__(
            model, filter, init_params, params, initial_state, bool(use_prior), max_iterations, progress_bar
        )
        if not tolerance >= 0:
            raise ValueError(f"tolerance is a relative change, and cannot be {tolerance}.")
        self.tolerance = tolerance
        self.patience = positive_count("patience", patience)

    def _check_filter(self, algorithm: Algorithm) -> None:
        super()._check_filter(algorithm)
        if not algorithm.capabilities.has_particles or algorithm.capabilities.is_conditional:
            raise ValueError(
                f"JointMAP searches a plain filter's particles. Use smc.SIR, not {algorithm.name}."
            )

    def _learn(self, fit: Estimation) -> Termination:
        problem = fit.problem
        search = fit.smoother(BestPath, 1, needs_states=True)
        position = fit.start.position
        streak = 0
        changes: list[float] = []
        while True:
            best = search.smooth(position)
            log_prior = float(log_prior_at(problem, position)) if self.use_prior else 0.0
            fit.record(position, log_likelihood=best.log_likelihood, log_joint=best.local.value - log_prior)
            fit.states = search.path
            if _has_collapsed(search, best, position):
                return Termination(False, f"The path's noise has shrunk to rounding error. {_COLLAPSE}")
            if streak == self.patience or len(changes) == self.max_iterations:
                break
            following, top = maximize(functools.partial(search.expected, best.hidden), position)
            changes.append(_relative_change(problem, position, following))
            rise = top.value + top.gap - best.local.value
            is_small = changes[-1] <= self.tolerance and rise < _MAX_GAIN
            position = following
            streak = streak + 1 if is_small else 0
        state = (
            f"In the last of {len(changes)} iterations the parameters changed by up to "
            f"{max(changes[-self.patience :]):.2g} of their norm."
        )
        if streak < self.patience:
            return Termination(
                False, f"{state} If the history only jitters, raise num_particles or tolerance. {_COLLAPSE}"
            )
        recent = fit.rows[-self.patience - 1 :]
        log_joints = [row.figures["log_joint"] for row in recent]
        loss = max(log_joints) - log_joints[-1]
        if loss > _MAX_GAIN_AHEAD + _MAX_JITTER * problem.model.program.num_steps:
            return Termination(
                False,
                f"{state} But the last path's log-density is {loss:.2g} below that of one just before, "
                "so the search is too coarse. Use more particles, or a proposal.",
            )
        ahead, gain = _look_ahead(search, recent)
        if gain < _MAX_GAIN_AHEAD:
            return Termination(True, state)
        shown = jax.tree.map(lambda leaf: leaf.tolist(), values_at(problem, ahead))
        return Termination(
            False,
            f"{state} But they only crawl: further on, the joint log-density is {gain:.2g} higher. "
            f"Go on from init_params={shown}, or use smc.MaximumLikelihood. {_COLLAPSE}",
        )


def _relative_change(problem: Problem, position: np.ndarray, following: np.ndarray) -> float:
    """Return |new - old| / |old|, for the parameters' own values at two positions."""
    old = np.asarray(ravel_pytree(values_at(problem, position))[0])
    new = np.asarray(ravel_pytree(values_at(problem, following))[0])
    return float(np.linalg.norm(new - old) / max(float(np.linalg.norm(old)), 1e-30))


def _look_ahead(search: BestPath, rows: list[HistoryRow]) -> tuple[np.ndarray, float]:
    """Return the best position further along the drift of `rows`, and how much log-density it gains.

    Each step holds the path still, which keeps it small however far off the mode is.
    """

    def height(at: np.ndarray) -> float:
        try:
            # Each search falls short of the best path by chance.
            return max(one.local.value for one in search.repeat(at, _NUM_SEARCHES))
        except Failure:
            return -np.inf

    position = rows[-1].position
    drift = (position - rows[0].position) / (len(rows) - 1)
    recorded = [row.figures["log_joint"] + row.figures.get("log_prior", 0.0) for row in rows]
    reached = max(height(position), *recorded)
    best = position
    gain = 0.0
    if not drift.any():
        return best, gain
    for stride in _STRIDES:
        ahead = position + stride * drift
        rise = height(ahead) - reached
        if rise < gain - _MAX_GAIN_AHEAD:
            break
        if rise > gain:
            best = ahead
            gain = rise
    return best, gain


def _has_collapsed(search: BestPath, best: EStep, position: np.ndarray) -> bool:
    """Tell whether the last digits of the path decide its density."""

    def jittered(rows: np.ndarray) -> np.ndarray:
        if rows.dtype.kind != "f":
            return rows
        # The signs alternate in time, so that the differences between neighbouring states change.
        signs = (-1.0) ** np.arange(rows.shape[1]).reshape(-1, *[1] * (rows.ndim - 2))
        return (rows * (1 + _LAST_DIGITS * precision() * signs)).astype(rows.dtype)

    sites = best.hidden.sites
    moved = sites | {name: jittered(sites[name]) for name in search.problem.outline.coordinates}
    loss = best.local.value - search.expected(best.hidden._replace(sites=moved), position).value
    return bool(_MAX_GAIN * search.problem.model.program.num_steps < loss < np.inf)
