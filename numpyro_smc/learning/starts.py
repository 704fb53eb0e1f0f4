"""Finds where an estimator starts: on the highest peak that `filters/trials/search.py` finds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from numpyro.distributions import constraints

from numpyro_smc.compiling import compiled
from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.filters.trials.search import (
    Effort,
    Heights,
    Peak,
    Search,
    affordable_scan,
    rough_coordinates,
)
from numpyro_smc.learning.problem import Problem
from numpyro_smc.model.parameters import ParameterSpace

_NUM_DRAWS = 256  # So many draws from the prior give the candidates, and each coordinate's spread.
# An exact likelihood is cheap and shows small gains. A particle filter's is costly, and its noise hides them.
_EXACT_EFFORT = Effort(least_gain=0.05, max_climb_runs=1500, max_climbs=6, spare_runs=1500, max_scan_points=0)
_NOISY_EFFORT = Effort(least_gain=1.0, max_climb_runs=400, max_climbs=3, spare_runs=200, max_scan_points=0)
_MARGIN = 2.0  # Another peak must beat the one above the usual start by so much log-density.
_NEAR = 4.0  # The usual start is kept if it lies within so many of its peak's steps.
_BOX = 2.0  # Half the candidates are uniform between minus and plus this, as NumPyro's own starts are.
_FAR_OUT = 3.0  # An unconstrained start beyond this was probably chosen, so candidates are centred on it.


class Start(NamedTuple):
    """A position, and what the search saw around it."""

    position: np.ndarray  # (d,)
    # The peak's width (d,) along each coordinate that has several peaks. It is infinite along the others.
    widths: np.ndarray


def search_start(
    problem: Problem, algorithm: Algorithm, key: Array, usual: np.ndarray, is_free: np.ndarray
) -> Start:
    """Return the `usual` start if it lies on the highest peak, and otherwise the top of that peak.

    Only the coordinates that are `is_free` move. Priors guide the search even if the estimator leaves them
    out, which keeps it from the plateaus at the edges of supports.
    """
    everywhere = np.full(len(usual), np.inf)
    if not is_free.any():
        return Start(usual, everywhere)
    generator = np.random.default_rng(np.asarray(random.key_data(key)))
    drawn = np.asarray(prior_draws(problem, key, usual), float)
    has_prior = np.isfinite(drawn).any(0) & (drawn != drawn[0]).any(0)
    # Where the prior gives no draws, logistic ones stand in, on the scale of the start for a real parameter.
    has_units = is_real(problem)
    units = np.where(has_units, np.maximum(np.abs(usual), 1.0), 1.0)
    centre = np.where(has_units | (np.abs(usual) > _FAR_OUT), usual, 0.0)
    stand_ins = centre + units * generator.logistic(size=drawn.shape)
    draws = np.where(has_prior & np.isfinite(drawn), drawn, stand_ins)
    on_device = jax.device_put(problem)

    def measure(position: np.ndarray) -> Heights:
        seed = generator.integers(2**31)
        log_likelihood, log_prior = np.asarray(_heights(on_device, algorithm, seed, position))
        # A parameter without a prior gets a heavy-tailed one.
        log_prior -= np.log1p(np.square((position - usual) / units))[~has_prior].sum()
        return Heights.of(log_likelihood, log_likelihood + log_prior)

    effort = _NOISY_EFFORT if algorithm.capabilities.has_particles else _EXACT_EFFORT
    effort = effort._replace(max_scan_points=affordable_scan(problem.model, algorithm))
    search = Search(measure, draws, is_free, rough_coordinates(problem.space), effort)
    candidates = draws.copy()
    candidates[1::2] = generator.uniform(-_BOX, _BOX, candidates[1::2].shape)
    peaks = search.peaks(np.where(is_free, candidates, usual))
    home = search.climb(usual) if measure(usual).log_posterior > -np.inf else None
    if home is not None:
        peaks = [home, *peaks]
    if not peaks:
        return Start(usual, everywhere)
    best = _highest(peaks, problem.use_prior)
    is_near = (np.abs(best.position - usual) <= _NEAR * best.steps)[has_prior].all()
    position = usual if best is home and is_near and not search.is_rough.any() else best.position
    return Start(position, np.where(search.is_rough, best.steps, np.inf))


def _highest(peaks: list[Peak], use_prior: bool) -> Peak:
    """Return the peak that is highest in what the estimator maximises.

    Of nearly equal peaks, such as those of relabelled regimes, the first wins.
    """

    def level(peak: Peak) -> float:
        return peak.heights.log_posterior if use_prior else peak.heights.log_likelihood

    top = max(map(level, peaks))
    return next(peak for peak in peaks if level(peak) >= top - _MARGIN)


def is_real(problem: Problem) -> np.ndarray:
    """Tell which coordinates (d,) belong to parameters on the whole real line, and so have their units."""
    supports = {name: problem.model.program.graph.type_of(("support", name)) for name in problem.names}
    flags = {name: getattr(one, "base_constraint", one) is constraints.real for name, one in supports.items()}
    return problem.space.by_coordinate(flags) > 0


@compiled(is_brief=True)
def prior_draws(problem: Problem, key: Array, usual: Array) -> Array:
    """Draw positions (S, d). A `numpyro.param` stays at `usual`, and an improper prior gives NaN."""
    space = problem.space
    sampled = ParameterSpace(problem.model)
    keys = random.split(key, _NUM_DRAWS)
    return lax.map(lambda one: space.position(space.by_name(usual) | sampled.draw(one)), keys)


@compiled()
def _heights(problem: Problem, algorithm: Algorithm, seed: Array, position: Array) -> Array:
    """Return the log-likelihood, and the log-density of the position under the priors that there are."""
    model = problem.model
    scored = [name for name in model.free_parameters if model.program[name].has_density]
    log_likelihood = algorithm.log_likelihood(problem.at(position), random.key(seed))
    return jnp.stack([log_likelihood, problem.space.log_density(position, scored)])
