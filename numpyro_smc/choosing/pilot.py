"""Short runs that show how a filter fares where the posterior of the parameters lies.

They all use one compiled function for each filter, which a chain's search for its start uses again. Their
keys are fixed, so every chain comes to the same choice, and the choice says nothing about a later estimate.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random

from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.filters.trials.runs import Runs
from numpyro_smc.filters.trials.starts import find_start, prepare_search
from numpyro_smc.filters.twisted.laplace import PathFit
from numpyro_smc.filters.twisted.starts import NUM_STYLES
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.progress import report

_NUM_SWEEPS = 30
_FIRST_STEP = 0.5
_STEPS_IN_SPREAD = 3  # of a start's draws. Longer steps would only make the search for the path's mode slow.
_MAX_MOVES = 1500
_NUM_RUNS = 64
_MOSTLY_ZERO = 16.0  # the variance that stands for estimates of which most are zero
_MUCH_WORK = 4e6  # particles times steps times series
_DOUBTFUL = (3.0, 30.0)  # variances
_NUM_GROUPS = 4  # of runs, all of which must reach a level for it to count
_MAX_MISSED = 0.1  # in logs: the share of the likelihood that typical runs may miss
# Nats by which a mode may be lower than the best, and be ignored. It is large because a search that ends in
# one error may make others too.
_NEGLIGIBLE = 30.0
_SAME_PATH = 0.2  # of a coordinate's variation over time
_SPANNED = 2.5  # standard deviations of a fit, within which its draws reach another mode


@dataclass(frozen=True)
class Estimates:
    """The logs (R,) of independent unbiased estimates of one likelihood."""

    values: np.ndarray

    @property
    def variance(self) -> float:
        """The variance, judged by the upper half: a low estimate wastes one move, and a high one many."""
        upper = np.sort(self.values)[len(self.values) // 2 :]
        if np.isfinite(upper).all():
            return float(np.square(upper[1:] - upper[0]).mean())
        return _MOSTLY_ZERO if np.isfinite(upper).any() else math.inf

    @property
    def lower_bound(self) -> float:
        """A level that the true log-likelihood nearly surely reaches.

        By Markov's inequality the mean of a group is d nats too high with a probability of at most exp(-d).
        """
        groups = self.values.reshape(_NUM_GROUPS, -1)
        return float(np.logaddexp.reduce(groups, 1).min() - np.log(groups.shape[1]))

    def falls_short_of(self, level: float) -> bool:
        """Tell whether they are lower than their variance explains, as when all runs miss the same mass."""
        if math.isinf(self.variance):
            return level > -math.inf
        error = math.sqrt(math.pi / 2 * self.variance / len(self.values))
        rounding = 1e-6 * abs(level)
        return np.median(self.values) + self.variance / 2 + 3 * error + rounding + _MAX_MISSED < level


class Pilot:
    """Runs of any filter on one model. `names` are its parameters, and `given` is a start for some."""

    def __init__(
        self, model: StateSpace, names: tuple[str, ...], given: Mapping[str, Array], with_path: bool
    ) -> None:
        # Sites that are no parameters are left to the particles.
        seen = model if names or not model.free_parameters else replace(model, initial=model.drawn)
        self.runs = Runs(seen, with_path, random.key(0))
        self.model = self.runs.model
        self.given = given
        self.visited = [np.zeros(0)]  # by the last search for a centre, after each sweep

    def prepare(self, algorithm: Algorithm) -> None:
        """Begin to compile an algorithm that will be tried, if the model has parameters."""
        if self.model.free_parameters:
            report("Compiling the filters")
            prepare_search(self.runs, algorithm, self.given, True)

    def centre(self, algorithm: Algorithm, position: np.ndarray | None = None) -> np.ndarray:
        """Find a typical position, which a mode need not be, by Metropolis steps along each coordinate."""
        if not self.model.free_parameters:
            return np.zeros(0, jnp.result_type(float))
        widest = np.inf
        if position is None:
            found = find_start(self.model, algorithm, self.runs.key, self.given, self.runs.with_path, True)
            (start,) = found.choices
            position = np.asarray(start.position)
            self.runs.guess = start.guess
            widest = np.asarray(found.draws).std(0) / _STEPS_IN_SPREAD
        report("Looking for typical parameters")
        generator = np.random.default_rng(0)
        scales = np.minimum(np.full(len(position), _FIRST_STEP), widest)
        self.visited = []
        for _ in range(min(_NUM_SWEEPS, _MAX_MOVES // len(position) + 1)):
            # Afresh, so that a lucky estimate does not end the search.
            level = self.runs.heights(algorithm, position).log_posterior
            for index in range(len(position)):
                moved = position.copy()
                moved[index] += scales[index] * generator.normal()
                new_level = self.runs.heights(algorithm, moved).log_posterior
                is_accepted = new_level > level - generator.exponential()
                position, level = (moved, new_level) if is_accepted else (position, level)
                scales[index] *= 2.0 if is_accepted else 0.6
            self.visited.append(position)
        return position

    def estimates(self, algorithm: Algorithm, position: np.ndarray, work: float) -> Estimates:
        """Return the log-likelihoods of independent runs. There may be fewer if each takes much `work`."""
        report(f"Trying {algorithm}")
        first = self._estimates(algorithm, position, _NUM_RUNS // 4)
        # So few can tell only a variance that is very small or very large.
        if work >= _MUCH_WORK and not _DOUBTFUL[0] < first.variance < _DOUBTFUL[1]:
            return first
        return Estimates(
            np.append(first.values, self._estimates(algorithm, position, 3 * _NUM_RUNS // 4).values)
        )

    def _estimates(self, algorithm: Algorithm, position: np.ndarray, count: int) -> Estimates:
        if len(position):
            # The first run finds the mode here, from which the others start.
            guess = self.runs.guess
            self.runs.guess = self.runs.point(algorithm, position).guess
            found = np.asarray(self.runs.points(algorithm, np.tile(position, (count, 1))).log_likelihood)
            self.runs.guess = guess
        else:
            # The very function that will give the estimate, so that it is compiled once.
            keys = (random.fold_in(self.runs.key, number) for number in self.runs.counted(count))
            found = np.array([algorithm.log_likelihood(self.model, key) for key in keys])
        return Estimates(np.nan_to_num(found, nan=-np.inf, neginf=-np.inf).astype(float))

    def finds_one_mode(self, algorithm: Algorithm, position: np.ndarray) -> bool:
        """Tell whether the usual search for the path's mode finds one, and no other finds a rival."""
        searches = [self.runs.located(algorithm, position, one) for one in (None, *range(NUM_STYLES))]
        masses = np.column_stack([np.ravel(one.log_mass) for one in searches])  # (series, searches)
        modes = [np.asarray(one.guess.points) for one in searches]
        paths = np.stack([points.reshape(-1, *points.shape[-2:]) for points in modes], 1)
        if not np.isfinite(masses[:, 0]).all():
            return False
        for series, (mass, points) in enumerate(zip(masses, paths, strict=True)):
            rivals = points[mass > mass[0] - _NEGLIGIBLE]
            gaps = np.abs(rivals - points[0])[:, 1:]
            # A gap is none if it is far less than the path varies over time, or if the draws span it.
            variation = points[0, 1:].std(0) + 1e-2 * (1 + np.abs(points[0, 1:]).max(0))
            is_wide = gaps > _SAME_PATH * variation
            if is_wide.any() and (is_wide & ~(gaps < _SPANNED * _spreads(searches[0].fit)[series, 1:])).any():
                return False
        return True


@jax.jit
def _spreads(fit: PathFit) -> Array:
    """Return the standard deviations (series, T + 2, n) of a fit to one series or to several."""
    return jax.vmap(PathFit.spreads)(fit) if fit.slope.ndim else fit.spreads()[None]
