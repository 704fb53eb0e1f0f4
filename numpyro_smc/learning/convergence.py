"""How far a position lies below the maximum of the likelihood, from the score at and around it.

Small steps prove nothing: EM crawls where the data say little, and Monte Carlo steps are small by chance.
So the observed information J is measured, as minus the slope of the score g, and with it the gap in
log-likelihood, g' J^-1 g / 2. For a random score the gap is an upper bound from fresh runs, which noise can
only raise.

Differences are taken along the columns of a `basis` (d, d), which are about one standard error long.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from numpyro_smc.learning.estep.smoothers import Failure, Smoother
from numpyro_smc.learning.optimization import Local, precision
from numpyro_smc.learning.problem import log_prior_at

_POSITION_ROUNDINGS = 4  # by which an optimiser may miss the best position that floats can hold
_NEGLIGIBLE_GAP = 0.01  # the most that is put down to such rounding

# An exact score.
_PROBE = 0.1  # the length of a difference of scores, in standard errors that the complete data would give
_STRIDE = 0.25  # that of a difference of values, in standard errors
_LEAST_SHARE = 1e-3  # of the complete data's information: less cannot be told from none

# A random score or likelihood.
_NUM_BATCHES = 8  # of runs: enough for an error, and few enough to be nearly independent
_MARGIN = 2.0  # by which a bound allows for Monte Carlo error, in standard errors
_MAX_STRETCH = 4.0  # of the basis by one pilot, whose curvature may be mere noise
_NUM_PILOTS = 2  # which find the basis for a random score,
_PILOT_REPEATS = 3  # each with so many runs at each point
_LEAST_REPEATS = 4  # runs at each point for the information itself
_MAX_SPREAD = 1.5  # the standard deviation of the log-likelihood's estimates, above which they mislead
_MIN_UPDATE_RATE = 0.1  # the share of a conditional filter's sweeps that must redraw each state

# A quadratic that is fitted to values.
_LEAST_POINTS = 24  # for one fit, and for the noise at the position itself
_POINTS_PER_TERM = 2  # for each second derivative
_NUM_FITS = 4  # each of which finds the basis for the next. The later half have twice the points.
_MAX_CURVATURE = 4.0  # in the basis. From much further out, a skewed peak would seem to lie elsewhere.
_HOPELESS = 2  # times the tolerance. If the gap without its margin is above that, more fits cannot help.


class Convergence(NamedTuple):
    """What is known of how near one position is to the maximum."""

    gap: float  # infinite if the likelihood is not seen to curve down in every direction
    observed: Local | None = None  # the score and the observed information, if that was measured
    log_likelihood: float | None = None  # at the position, if the runs estimated it
    is_noisy: bool = False  # whether the score is within Monte Carlo error of zero
    doubt: str | None = None  # why the smoother cannot be trusted, if it cannot


def resolution(position: np.ndarray, local: Local) -> float:
    """Return the gap that rounding the position alone can cause, as far as that is negligible."""
    rounding = _POSITION_ROUNDINGS * precision() * position
    return min(float(np.abs(np.diag(local.information)) @ np.square(rounding)), _NEGLIGIBLE_GAP)


def judge_exactly(smoother: Smoother, position: np.ndarray, complete: Local) -> Convergence:
    """Measure the gap with a deterministic smoother, whose E-step at the position gave `complete`."""
    basis = _PROBE * complete.basis
    try:
        (information,) = _information(smoother, position, basis, 1)
    except Failure:
        return Convergence(np.inf)
    observed = _observed(complete.gradient, information, basis)
    is_peaked = complete.is_peaked and np.linalg.eigvalsh(information)[0] > _LEAST_SHARE * _PROBE**2
    return Convergence(observed.gap if is_peaked else np.inf, observed)


def gap_by_values(smoother: Smoother, position: np.ndarray, observed: Local) -> float:
    """Measure the gap by differences of the filter's likelihood, whose slope an approximate E-step lacks."""

    def height(at: np.ndarray) -> float:
        log_prior = float(log_prior_at(smoother.problem, at)) if smoother.problem.use_prior else 0.0
        return np.asarray(smoother.smooth(at).log_likelihood, float).item() + log_prior

    try:
        rises = [height(position + axis) - height(position - axis) for axis in _STRIDE * observed.basis.T]
    except Failure:
        return np.inf
    slopes = np.array(rises) / (2 * _STRIDE)
    return float(np.square(slopes).sum() / 2)


def judge_with_noise(smoother: Smoother, position: np.ndarray, count: int, tolerance: float) -> Convergence:
    """Bound the gap with a random smoother, from about twice `count` E-steps.

    A gap that is seen to be above `tolerance` is not measured further, and may be given as infinite.
    """
    # An E-step's paths are let go at once, because all of them together might not fit in memory.
    runs = [run._replace(hidden=None) for run in smoother.repeat(position, count)]
    scores = np.array([run.local.gradient for run in runs])
    log_likelihood = None
    doubt = None
    if runs[0].log_likelihood is not None:
        # Weighting each run by its estimate of the likelihood removes the smoother's bias as runs add up.
        estimates = np.array([run.log_likelihood for run in runs])
        log_likelihood = float(np.logaddexp.reduce(estimates) - np.log(count))
        weights = np.exp(estimates - log_likelihood)[:, None]
        mean = (weights * scores).mean(0)
        scores = mean + weights * (scores - mean)
        spread = np.std(estimates, ddof=1)
        if spread > _MAX_SPREAD:
            doubt = f"the log-likelihood has a standard deviation of {spread:.2g}, so the smoother is biased"
    if smoother.update_rate < _MIN_UPDATE_RATE:
        doubt = f"the conditional filter redraws some states in only {smoother.update_rate:.0%} of its sweeps"
    score, errors = _mean_and_error(scores)
    complete = Local(0.0, score, np.mean([run.local.information for run in runs], 0))

    # The complete data say more than the data, so they give a gap that is too small.
    least_gap, is_noisy = _gap_bound(score @ complete.basis, errors @ complete.basis)
    unknown = Convergence(np.inf, None, log_likelihood, is_noisy, doubt)
    if doubt or least_gap > tolerance or not complete.is_peaked:
        return unknown
    try:
        basis = _piloted_basis(smoother, position, complete.basis)
        repeats = max(_LEAST_REPEATS, count // (2 * len(position)))
        information, error = _mean_and_margin(_information(smoother, position, basis, repeats))
    except Failure:
        return unknown
    curvatures, axes = np.linalg.eigh(information)
    observed = _observed(score, information, basis)
    if curvatures[0] <= error:
        return unknown._replace(observed=observed)
    root = basis @ axes / np.sqrt(curvatures - error)
    gap, is_noisy = _gap_bound(score @ root, errors @ root)
    return Convergence(gap, observed, log_likelihood, is_noisy)


def judge_by_values(
    estimate: Callable[[np.ndarray], np.ndarray],
    rng: np.random.Generator,
    position: np.ndarray,
    widths: np.ndarray,
    tolerance: float,
) -> Convergence:
    """Bound the gap without a score, from a quadratic that is fitted to noisy log-likelihoods.

    :param estimate: gives a log-likelihood (K,) for each of some positions (K, d).
    :param widths: (d,), a first guess of the standard errors. The points must lie about so far away.
    """
    size = len(position)
    repeated = estimate(np.tile(position, (_LEAST_POINTS, 1)))
    spread = float(np.std(repeated, ddof=1)) if np.isfinite(repeated).all() else np.inf
    if not spread <= _MAX_SPREAD:
        doubt = f"one filter's estimate has a standard deviation of {spread:.2g}, which hides the peak"
        return Convergence(np.inf, doubt=doubt)

    basis = np.diag(widths)
    count = max(_LEAST_POINTS, _POINTS_PER_TERM * size * (size + 1) // 2)
    convergence = Convergence(np.inf, doubt="some filters nearby fail")
    for attempt in range(_NUM_FITS):
        # The points come in opposite pairs, so that the slope and the curvature are measured apart.
        offsets = rng.standard_normal((count * (1 + attempt // 2), size))
        ahead = estimate(position + offsets @ basis.T)
        behind = estimate(position - offsets @ basis.T)
        if not np.isfinite([ahead, behind]).all():
            basis = basis / _MAX_STRETCH
            continue
        score, score_errors = _regression(offsets, (ahead - behind) / 2)
        information, error = _fitted_information(offsets, (ahead + behind) / 2)
        curvatures, axes = np.linalg.eigh(information)
        gap = np.inf
        if curvatures[0] > error and curvatures[-1] < _MAX_CURVATURE:
            root = axes / np.sqrt(curvatures - error)
            gap, _ = _gap_bound(score @ root, score_errors[:, None] * root)
        convergence = Convergence(gap, _observed(score @ np.linalg.inv(basis), information, basis))
        is_hopeless = gap < np.inf and Local(0.0, score, information).gap > _HOPELESS * tolerance
        if gap <= tolerance or is_hopeless:
            break
        basis = _rescaled(basis, information, 0.0)
    return convergence


def _information(smoother: Smoother, position: np.ndarray, basis: np.ndarray, count: int) -> np.ndarray:
    """Return `count` estimates (count, d, d) of the observed information, in the coordinates of `basis`."""

    def scores(at: np.ndarray) -> np.ndarray:
        return np.array([one.local.gradient for one in smoother.repeat(at, count)]) @ basis

    slopes = np.stack([(scores(position - axis) - scores(position + axis)) / 2 for axis in basis.T], 1)
    return (slopes + slopes.swapaxes(1, 2)) / 2


def _observed(score: np.ndarray, information: np.ndarray, basis: np.ndarray) -> Local:
    """Return the score with an `information` that is taken out of the coordinates of `basis`."""
    inverse = np.linalg.inv(basis)
    return Local(0.0, score, inverse.T @ information @ inverse)


def _gap_bound(score: np.ndarray, errors: np.ndarray) -> tuple[float, bool]:
    """Return the bound (|g| + margin)^2 / 2 on the gap, and whether |g| is within that margin of zero.

    :param score: g (d,), in coordinates in which the information is I.
    :param errors: (B, d), a factor E of its Monte Carlo covariance E'E in the same coordinates.
    """
    length = np.linalg.norm(score)
    margin = _MARGIN * np.linalg.norm(errors)
    return float((length + margin) ** 2 / 2), bool(length < margin)


def _piloted_basis(smoother: Smoother, position: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Stretch the basis to about one standard error, which differences need to rise above the noise."""
    for _ in range(_NUM_PILOTS):
        information, error = _mean_and_margin(_information(smoother, position, basis, _PILOT_REPEATS))
        basis = _rescaled(basis, information, error)
    return basis


def _rescaled(basis: np.ndarray, information: np.ndarray, error: float) -> np.ndarray:
    """Return the basis in which an `information`, measured in the present one to within `error`, is I."""
    curvatures, axes = np.linalg.eigh(information)
    least = max(error, _MAX_STRETCH**-2)
    return basis @ axes / np.sqrt(np.maximum(np.abs(curvatures), least))


def _mean_and_error(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of draws (n, ...), and rows (B, ...) whose squares sum to its Monte Carlo variance.

    They come from the means of B batches, because a conditional filter's draws are correlated.
    """
    num_batches = min(_NUM_BATCHES, len(draws))
    batches = np.array([batch.mean(0) for batch in np.array_split(draws, num_batches)])
    return draws.mean(0), (batches - batches.mean(0)) / np.sqrt(num_batches * (num_batches - 1))


def _mean_and_margin(matrices: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the mean of matrices (n, d, d), and a bound on the Monte Carlo error of its eigenvalues."""
    mean, errors = _mean_and_error(matrices)
    return mean, _MARGIN * np.sqrt(np.square(errors).sum((0, 1)).max())


def _fitted_information(offsets: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, float]:
    """Fit c - s'Js / 2 to `values` (K,) at `offsets` s (K, d). Return J, and a bound on its error."""
    size = offsets.shape[1]
    rows, columns = np.triu_indices(size)
    design = np.column_stack([np.ones(len(offsets)), offsets[:, rows] * offsets[:, columns]])
    terms, errors = _regression(design, values)
    upper = np.zeros((size, size))
    upper[rows, columns] = -terms[1:]
    # Adding the transpose doubles the diagonal, and with it the error.
    return upper + upper.T, _MARGIN * 2 * errors[1:].max()


def _regression(design: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients of least squares, and their standard errors."""
    inverse = np.linalg.pinv(design)
    variance = np.square(values - design @ inverse @ values).sum() / (len(values) - len(inverse))
    return inverse @ values, np.sqrt(variance * np.square(inverse).sum(1))
