"""Fits a proposal to the posterior by rounds of runs of the filter, and measures how far to trust it.

1. While the scales are unknown, a quadratic is fitted to the latest log-posteriors. That finds the length of
   a straight ridge in a few rounds, since each may triple it.
2. Every run so far is then weighed against the mixture of all rounds' densities. One mixture of Student t
   distributions is fitted to the posterior, and one to its square root, which reaches far into its tails.
3. Most of the next round comes from the second. The rest are scouts, which look around the runs that the
   proposal has most neglected, and so follow a curved ridge.

Independent draws cannot show mass that they never reach, and their weights then look better than they are.
But such mass lies at the ends of a shape that is already curved or pinched in its core. So the survey also
measures how far the posterior is from a Gaussian.

It all runs in NumPy, and compiles nothing.

References: Cornuet, Marin, Mira and Robert, Adaptive Multiple Importance Sampling. Raftery and Bao,
Estimating and Projecting Trends in HIV/AIDS Generalized Epidemics Using Incremental Mixture Importance
Sampling.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from numpyro_smc.mcmc.renewal.students import DEGREES, Students, blended, fitted, moments, single
from numpyro_smc.mcmc.renewal.warping import Warped, drawn_from, fitted_warp, unwarped

# The effort.
_ROUND_SIZE = (40, 10)  # a constant, and so many for each parameter
_LEAST_ROUNDS = 8
_MAX_ROUNDS = 20
_NUM_JUDGING = 4  # rounds, the latest, by which the proposal is judged
# The survey ends early if the posterior is so near to a Gaussian, and the proposal has this share of the
# efficiency that the filter's noise allows.
_NEAR_GAUSSIAN = 0.12
_AMPLE = 0.55
_TOP_QUANTILE = 0.9  # of the heights, which stands for their top without its luck

# The quadratics.
_MAX_QUADRATICS = 6
_REGRESSED_ROUNDS = 3
_MISFIT = 0.3  # of a quadratic, as a standard deviation. It grows by as much for each nat of depth.
_RIDGE = 0.3  # the precision of each coefficient, about the quadratic of the round before
_CURVATURES = (1 / 9, 25.0)  # the least and the greatest, where the round before had 1
_LONGEST_STEP = 3.0  # of the mean, in standard deviations
_SETTLED = (
    1.2,
    2.0,
)  # a change in the log of each curvature, and a step, which call for no further quadratic

# The mixtures. Their shares are those of the posterior's fit, the fit of its root, a wide t, and the scouts.
_PROPOSAL_SHARES = (0.8, 0.15, 0.05)
_SURVEY_SHARES = (0.1, 0.52, 0.03, 0.35)
_NUM_CORE = 3  # components
_NUM_OUTER = 5
_WIDENING = 3.0  # of the wide t
_LEAST_EFFECTIVE = (10, 4)  # runs, as `_ROUND_SIZE`. Weights are flattened until so many count.
_FLATTENING = 0.8
_NUM_SCOUTS = 6
_SCOUT_WIDENING = 1.25
_SCOUT_DEPTH = 6.0  # nats below a typical height, beyond which a run is of no interest


class Survey(NamedTuple):
    """A proposal, and what is known of it and of the posterior."""

    proposal: Warped
    mean: np.ndarray  # (d,), of the posterior
    covariance: np.ndarray  # (d, d)
    log_evidence: float
    efficiency: float  # the effective sample size of the proposal's draws, over their number
    divergence: float  # Kullback and Leibler's, of the warped posterior from the nearest Gaussian


class _Sample:
    """All runs so far, with the density of each round at each of them."""

    def __init__(self, size: int) -> None:
        self.positions = np.zeros((0, size))
        self.heights = np.zeros(0)
        self.rounds: list[Warped] = []
        self.log_densities: list[np.ndarray] = []

    def add(self, drawn_by: Warped, positions: np.ndarray, heights: np.ndarray) -> None:
        self.positions = np.concatenate([self.positions, positions])
        self.heights = np.concatenate([self.heights, heights])
        pairs = zip(self.rounds, self.log_densities, strict=True)
        self.log_densities = [np.append(known, one.log_density(positions)) for one, known in pairs]
        self.log_densities.append(drawn_by.log_density(self.positions))
        self.rounds.append(drawn_by)

    def log_density(self) -> np.ndarray:
        """Return the log-density (n,) of the mixture of all rounds."""
        return logsumexp(self.log_densities, 0) - math.log(len(self.rounds))


def survey(
    measure: Callable[[np.ndarray], np.ndarray],
    centre: np.ndarray,
    scales: np.ndarray,
    noise: float,
    generator: np.random.Generator,
) -> Survey | None:
    """Fit a proposal to the posterior around a peak. Return None if too few runs there are possible.

    :param measure: gives the log of an unbiased estimate (n,) of the posterior at positions (n, d).
    :param centre: (d,), the peak, and `scales` its standard deviations along the coordinates, roughly.
    :param noise: the standard deviation of that log at the peak.
    """
    size = len(centre)
    round_size = _ROUND_SIZE[0] + _ROUND_SIZE[1] * size
    sample = _Sample(size)

    def run_round(density: Warped) -> tuple[np.ndarray, np.ndarray]:
        positions = drawn_from(density, generator, round_size)
        heights = np.asarray(measure(positions), float)
        sample.add(density, positions, heights)
        return positions, heights

    gaussian = single(centre, np.diag(scales**2))
    for _ in range(_MAX_QUADRATICS):
        run_round(unwarped(gaussian))
        latest = slice(-_REGRESSED_ROUNDS * round_size, None)
        gaussian, is_settled = _by_quadratic(
            gaussian, sample.positions[latest], sample.heights[latest], noise
        )
        if is_settled:
            break
    if np.isfinite(sample.heights).sum() < _least_effective(size):
        return None

    # Those of each round's runs, under the survey's density and under the proposal's.
    log_weights: list[list[np.ndarray]] = []
    while True:
        found, exploring = _refitted(sample, noise, generator)
        if len(log_weights) >= _NUM_JUDGING and len(sample.rounds) >= _LEAST_ROUNDS:
            own, proposed = np.concatenate(log_weights[-_NUM_JUDGING:], 1)
            log_efficiency = 2 * _log_mean(own) - _log_mean(own + proposed)
            efficiency = math.exp(min(log_efficiency, 0.0)) if log_efficiency > -np.inf else 0.0
            is_ample = found.divergence < _NEAR_GAUSSIAN and efficiency > _AMPLE * math.exp(-(noise**2))
            if is_ample or len(sample.rounds) >= _MAX_ROUNDS:
                return found._replace(efficiency=efficiency)
        positions, heights = run_round(exploring)
        log_weights.append([heights - one.log_density(positions) for one in (exploring, found.proposal)])


def _by_quadratic(
    old: Students, positions: np.ndarray, heights: np.ndarray, noise: float
) -> tuple[Students, bool]:
    """Return the t with the shape of a quadratic through the runs, and whether it is much like the `old`."""
    size = positions.shape[1]
    is_possible = heights > -np.inf
    if not is_possible.any():
        return old.widened(_CURVATURES[1] ** -0.5), False
    points = (positions[is_possible] - old.means[0]) @ old.whiteners[0].T
    depths = np.quantile(heights[is_possible], _TOP_QUANTILE) - heights[is_possible]
    errors = noise + _MISFIT * (1 + np.maximum(depths - size / 2, 0.0))
    rows, columns = np.triu_indices(size)
    design = np.column_stack([np.ones(len(points)), points, points[:, rows] * points[:, columns]])
    design /= errors[:, None]
    excess = (np.square(points).sum(1) / 2 - depths) / errors
    ridge = np.diag(np.append(0.0, np.full(design.shape[1] - 1, _RIDGE)))
    _, slope, second_order = np.split(
        np.linalg.solve(design.T @ design + ridge, design.T @ excess), [1, 1 + size]
    )

    upper = np.zeros((size, size))
    upper[rows, columns] = second_order
    curvatures, axes = np.linalg.eigh(np.eye(size) - upper - upper.T)
    curvatures = curvatures.clip(*_CURVATURES)
    covariance = axes / curvatures @ axes.T
    step = covariance @ slope
    length = np.linalg.norm(step)
    root = old.roots[0]
    new = single(old.means[0] + root @ step / max(length / _LONGEST_STEP, 1.0), root @ covariance @ root.T)
    return new, bool(np.abs(np.log(curvatures)).max() < _SETTLED[0] and length < _SETTLED[1])


def _refitted(sample: _Sample, noise: float, generator: np.random.Generator) -> tuple[Survey, Warped]:
    """Return the survey so far, with no efficiency yet, and the density of the next round."""
    is_possible = sample.heights > -np.inf
    positions = sample.positions[is_possible]
    heights = sample.heights[is_possible]
    log_density = sample.log_density()[is_possible]
    size = positions.shape[1]
    log_evidence = float(logsumexp(heights - log_density) - math.log(len(is_possible)))
    weights = _flattened(heights - log_density, size)
    warp = fitted_warp(positions, weights)
    posterior_moments = moments(positions, weights)
    # From here on, positions and densities are those of the warped coordinates.
    positions, log_slopes = warp.forward(positions)
    is_high = heights > np.quantile(heights, _TOP_QUANTILE) - size / 2 - _SCOUT_DEPTH
    heights = heights - log_slopes.sum(1)
    log_density = log_density - log_slopes.sum(1)
    mean, covariance = moments(positions, weights)
    # A single run far out must not draw a component to itself.
    root_weights = np.minimum(_flattened(heights / 2 - log_density, size), len(heights) ** -0.5)

    core = fitted(positions, weights, _NUM_CORE, generator).widened(math.sqrt(1 - 1 / DEGREES))
    outer = fitted(positions, root_weights / root_weights.sum(), _NUM_OUTER, generator)
    whole = single(mean, covariance)
    parts = core, outer, whole.widened(_WIDENING)
    students = blended(_PROPOSAL_SHARES, parts)

    neglect = np.where(is_high, heights - students.log_density(positions), -np.inf)
    places = positions[np.argsort(-neglect)[:_NUM_SCOUTS]]
    nearest = outer.log_terms(places).argmax(0)
    scouts = Students(
        np.full(_NUM_SCOUTS, 1 / _NUM_SCOUTS), places, outer.roots[nearest], outer.whiteners[nearest]
    )
    exploring = blended(_SURVEY_SHARES, (*parts, scouts.widened(_SCOUT_WIDENING)))

    squares = np.square((positions - mean) @ whole.whiteners[0].T).sum(1)
    log_gaussian = -(squares + size * math.log(2 * math.pi)) / 2 - np.log(np.diag(whole.roots[0])).sum()
    # Weighted by themselves, noisy heights are too high by half their variance.
    divergence = softmax(heights - log_density) @ (heights - log_gaussian) - log_evidence - noise**2 / 2
    found = Survey(Warped(warp, students), *posterior_moments, log_evidence, 0.0, float(divergence))
    return found, Warped(warp, exploring)


def _least_effective(size: int) -> int:
    return _LEAST_EFFECTIVE[0] + _LEAST_EFFECTIVE[1] * size


def _flattened(log_weights: np.ndarray, size: int) -> np.ndarray:
    """Return normalised weights, raised to a power below 1 if they would rest on too few runs."""
    least = min(_least_effective(size), len(log_weights) / 2)
    weights = softmax(log_weights)
    while np.square(weights).sum() * least > 1:
        log_weights = _FLATTENING * log_weights
        weights = softmax(log_weights)
    return weights


def _log_mean(log_values: np.ndarray) -> float:
    return float(logsumexp(log_values)) - math.log(len(log_values))
