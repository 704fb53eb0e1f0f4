"""Scores positions by fresh runs of a filter, which owe nothing to the runs that found those positions."""

from typing import Any

import jax
import numpy as np
from jax import Array, random

from numpyro_smc.compiling import Compiled, compiled
from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.filters.trials.runs import threads_for
from numpyro_smc.learning.problem import Problem


class Scorer:
    """Runs a prepared algorithm at positions of a problem, each time with a new seed from `rng`."""

    def __init__(self, problem: Problem, algorithm: Algorithm, key: Array) -> None:
        self.problem = problem
        self.algorithm = algorithm
        self.rng = np.random.default_rng(np.asarray(random.bits(key, (4,))))

    def compile_ahead(self, position: np.ndarray) -> None:
        """Begin to compile in another thread."""
        _log_likelihood.ahead(self.problem, self.algorithm, np.int64(0), position)

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        """Return the log-likelihood (P,) of one run at each position (P, d)."""
        seeds = self.rng.integers(2**31, size=len(positions))
        calls = [(self.problem, self.algorithm, *one) for one in zip(seeds, positions, strict=True)]
        return np.array(run_all(_log_likelihood, calls, self.problem, self.algorithm), float)

    def replicates(self, positions: np.ndarray, count: int) -> np.ndarray:
        """Return the log-likelihoods (P, count) of so many runs at each position (P, d)."""
        return self(np.repeat(positions, count, 0)).reshape(len(positions), count)


def run_all(
    function: Compiled, calls: list[tuple[Any, ...]], problem: Problem, algorithm: Algorithm
) -> list[Any]:
    """Return the results of calls that each run the algorithm, side by side if that is safe."""
    if threads_for(problem.model, algorithm) > 1:
        return function.side_by_side(calls)
    return jax.device_get([function(*call) for call in calls])


def averaged(log_likelihoods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the log of the mean likelihood in each row (R, K), and its standard error by the jackknife."""
    count = log_likelihoods.shape[1]
    with np.errstate(invalid="ignore"):
        # Element (r, k) is the log of the sum of row r without its element k.
        others = np.logaddexp.reduce(np.where(np.eye(count), -np.inf, log_likelihoods[:, None]), -1)
        errors = np.nan_to_num(np.sqrt(count - 1) * others.std(1), nan=np.inf, posinf=np.inf)
        return np.logaddexp.reduce(log_likelihoods, 1) - np.log(count), errors


@compiled()
def _log_likelihood(problem: Problem, algorithm: Algorithm, seed: Array, position: Array) -> Array:
    return algorithm.log_likelihood(problem.at(position), random.key(seed))
