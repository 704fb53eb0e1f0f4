"""What `EM` and `MaximumLikelihood` share: their options, and climbing with and without particles."""

import itertools
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from numpyro_smc.errors import positive_count, quoted
from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.filters.handler import Filter
from numpyro_smc.learning.convergence import Convergence, judge_with_noise
from numpyro_smc.learning.estep.smoothers import EStep, Failure, Smoother, checked_run, smoother_for
from numpyro_smc.learning.learner import Estimation, Termination
from numpyro_smc.learning.optimization import Local, differentiate, maximize
from numpyro_smc.learning.problem import Problem, log_prior_at, on_edges
from numpyro_smc.learning.profile.estimator import ProfilingLearner
from numpyro_smc.learning.profile.points import Climb

# Given the iteration's number, a position and its E-step, this returns the next position.
Update = Callable[[int, np.ndarray, EStep], np.ndarray]

# By default a run ends when it is this far below the maximum, in log-likelihood.
EXACT_TOLERANCE = 1e-6
_RANDOM_TOLERANCE = 0.1  # For one parameter, that is less than half a standard error.
_FIRST_CHECK = 20  # A random E-step is first judged after so many iterations, of which half are averaged.
_MIN_RUNS_TO_JUDGE = 16  # With fewer E-steps, the Monte Carlo error of the score would be poorly known.
_CLIMB_ITERATIONS = 40  # A profile's climb on a random E-step makes so many, and is repeated if need be.
_CLIMB_GAP = 0.02  # Its climb on an exact likelihood has finished if no more than this is left to gain.


class LikelihoodLearner(ProfilingLearner):
    """Base class of the estimators that look for the maximum of the likelihood."""

    _needs_filtering = False

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        filter: Filter | None = None,
        init_params: Mapping[str, Any] | None = None,
        params: Mapping[str, Any] | None = None,
        initial_state: Iterable[str] | None = None,
        use_prior: bool = False,
        tolerance: float | None = None,
        max_iterations: int = 1000,
        num_samples: int = 100,
        progress_bar: bool = True,
    ) -> None:
        super().__init__(
            model, filter, init_params, params, initial_state, bool(use_prior), max_iterations, progress_bar
        )
        if tolerance is not None and not 0 < tolerance < np.inf:
            raise ValueError(
                f"tolerance is a finite gap in log-likelihood, and must be positive, not {tolerance}."
            )
        self.tolerance = tolerance
        self.num_samples = positive_count("num_samples", num_samples)

    @abstractmethod
    def _update(self, smoother: Smoother) -> Update:
        """Return the step that follows each random E-step of one run."""

    def _climb(self, fit: Estimation) -> Climb:
        if fit.is_random:
            smoother = fit.smoother(smoother_for(fit.algorithm), self.num_samples)
            count = min(self.max_iterations, _CLIMB_ITERATIONS)
            positions = list(itertools.islice(self._positions(fit, smoother), count))
            return Climb(np.mean(positions[count // 2 :], 0, keepdims=True))
        # EM would reach the same height, but crawls where a profile drives a parameter to an edge.
        position, top = self._maximize(fit)
        # On a plateau the curvature's sign is mere rounding, so only its size counts.
        gap = np.square(top.gradient @ top.basis).sum() / 2
        return Climb(position[None], gap <= max(_CLIMB_GAP, self.tolerance or 0))

    def _maximize(self, fit: Estimation) -> tuple[np.ndarray, Local]:
        """Climb the likelihood of a filter without particles, and return the end with the shape there."""
        algorithm = fit.algorithm
        problem = fit.problem
        start = fit.start.position

        def objective(position: np.ndarray) -> Local:
            return Local.of(_objective(problem, algorithm, position))

        def record(position: np.ndarray, local: Local) -> None:
            log_prior = float(log_prior_at(problem, position)) if problem.use_prior else 0.0
            fit.record(position, log_likelihood=local.value - log_prior)

        if not objective(start).is_finite:
            # If the filter itself fails, this raises with its own account of why.
            checked_run(lambda: algorithm.filter(problem.at(start), fit.key), repeats_warnings=False)
            raise Failure("The prior, or a derivative of the log-likelihood, is not finite.")
        tolerance = self.tolerance or EXACT_TOLERANCE
        return maximize(
            objective, start, tolerance=tolerance, max_iterations=self.max_iterations, on_step=record
        )

    def _termination(self, fit: Estimation, convergence: Convergence, tolerance: float) -> Termination:
        """Return how the run ends, given the convergence of the last row of its history."""
        bound = "at most" if fit.is_random else "about"
        count = f"After {len(fit.rows) - 1} iterations"
        state = f"{count} the log-likelihood is {bound} {convergence.gap:.2g} below its maximum."
        if convergence.gap <= tolerance:
            assert convergence.observed is not None
            edges = on_edges(fit.problem, convergence.observed)
            names = [name for name, flags in edges.items() if any(map(np.any, jax.tree.leaves(flags)))]
            if names:
                state += f" That lies on the edge of the support of {quoted(names)}, with no standard error."
            outline = fit.problem.outline
            if not fit.is_random and fit.algorithm.approximation(outline):
                state += " The model is not linear and Gaussian, so this likelihood is approximate."
            return Termination(True, state, convergence.observed)
        if convergence.doubt:
            return Termination(False, f"{count} {convergence.doubt}. Use more particles, or a proposal.")
        if convergence.gap == np.inf and convergence.observed is not None:
            flat = fit.problem.flattest(convergence.observed)
            state = (
                f"{count} the likelihood shows no peak in {quoted(flat)}, which may be unidentified, on the "
                "edge of its support, or still far from the maximum."
            )
        elif convergence.gap == np.inf:
            state = f"{count} the score is not yet known to be near zero."
        return Termination(False, f"{state} {self._remedy(fit, convergence)}")

    def _remedy(self, fit: Estimation, convergence: Convergence) -> str:
        """Return the advice for a run that has not converged."""
        if convergence.is_noisy:
            return "Monte Carlo noise hides the rest: raise num_particles, num_samples or max_iterations."
        if convergence.gap == np.inf and convergence.observed is not None:
            return "Try other init_params, or fix a parameter with params={...}."
        has_stopped_early = len(fit.rows) <= self.max_iterations
        if has_stopped_early and convergence.gap < 1:
            return "Rounding may have stopped it: raise tolerance, or call numpyro.enable_x64()."
        remedy = "Raise max_iterations, or go on from init_params=result.params."
        if fit.is_random:
            remedy += " If the history has levelled off, use more particles."
        return remedy

    def _positions(self, fit: Estimation, smoother: Smoother) -> Iterator[np.ndarray]:
        """Iterate on a random E-step for ever. Record where each step began, and yield where it ended."""
        update = self._update(smoother)
        position = fit.start.position
        for iteration in itertools.count(1):
            smoothed = smoother.smooth(position)
            fit.record(position, log_likelihood=smoothed.log_likelihood)
            position = update(iteration, position, smoothed)
            yield position

    def _iterate_with_noise(self, fit: Estimation, smoother: Smoother) -> Termination:
        """Iterate, and whenever the count has doubled, judge the average of the later half."""
        positions = self._positions(fit, smoother)
        tolerance = self.tolerance or _RANDOM_TOLERANCE
        next_check = _FIRST_CHECK
        iteration = 0
        while True:
            iteration += 1
            position = next(positions)
            if iteration < min(next_check, self.max_iterations):
                continue
            next_check *= 2
            later_half = [row.position for row in fit.rows[iteration // 2 + 1 :]]
            average = np.mean([*later_half, position], 0)
            num_runs = max(iteration // 2, _MIN_RUNS_TO_JUDGE)
            convergence = judge_with_noise(smoother, average, num_runs, tolerance)
            if convergence.gap <= tolerance or iteration == self.max_iterations:
                fit.record(average, log_likelihood=convergence.log_likelihood)
                return self._termination(fit, convergence, tolerance)


@jax.jit
def _objective(problem: Problem, algorithm: Algorithm, position: Array) -> Array:
    """Return the log-likelihood plus any log-prior, with its derivatives, packed for `Local.of`."""

    def objective(at: Array) -> Array:
        model = problem.at(at)
        return algorithm.log_likelihood(model, jax.random.key(0)) + problem.log_prior(model)

    return differentiate(objective, position, problem.is_forward)
