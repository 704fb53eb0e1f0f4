"""How far a position lies below the maximum of the likelihood, from the score at and around it.

Small steps prove nothing: EM crawls where the data say little, and Monte Carlo steps are small by chance.
So the observed information is measured, as the slope of the score, and with it the gap in log-likelihood.
For a random score the gap is an upper bound from fresh runs, which noise can only raise.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from numpyro_smc.learning.estep.smoothers import Failure, Smoother
from numpyro_smc.learning.optimization import Local, precision
from numpyro_smc.learning.problem import log_prior_at

_PROBE = 0.1  # for an exact score, in standard errors that the complete data would give
_STRIDE = 0.25  # for differences of values, in standard errors
_LEAST_SHARE = 1e-3  # of the complete data's information: less cannot be told from none
_NUM_BATCHES = 8
_MARGIN = 2.0  # in Monte Carlo standard errors
_MAX_STRETCH = 4.0
_NUM_REPEATS, _NUM_FITS = 24, 4  # for a quadratic fitted to values
_MAX_SPREAD = 1.5  # of the log-likelihood's estimates
_MIN_UPDATE_RATE = 0.1  # the share of a conditional filter's sweeps that must redraw each state


class Verdict(NamedTuple):
    """What is known of one position."""

    gap: float  # infinite if the likelihood is not seen to curve down in every direction
    observed: Local | None = None  # the score and the observed information
    log_likelihood: float | None = None
    is_noisy: bool = False  # whether the score is within Monte Carlo error of zero
    doubt: str | None = None  # why the smoother cannot be trusted, if it cannot


def resolution(position: np.ndarray, local: Local) -> float:
    """The gap that rounding the position alone can cause, as far as that is negligible."""
    return min(float(np.abs(np.diag(local.information)) @ np.square(4 * precision() * position)), 0.01)


def _information(smoother: Smoother, position: np.ndarray, basis: np.ndarray, count: int) -> np.ndarray:
    """`count` estimates of the observed information in the coordinates of `basis`, (count, d, d)."""

    def scores(at: np.ndarray) -> np.ndarray:
        return np.array([one.local.gradient for one in smoother.repeat(at, count)]) @ basis

    slopes = np.stack([(scores(position - axis) - scores(position + axis)) / 2 for axis in basis.T], 1)
    return (slopes + slopes.swapaxes(1, 2)) / 2


def _observed(score: np.ndarray, information: np.ndarray, basis: np.ndarray) -> Local:
    inverse = np.linalg.inv(basis)
    return Local(0.0, score, inverse.T @ information @ inverse)


def judge_exactly(smoother: Smoother, position: np.ndarray, complete: Local) -> Verdict:
    """For a deterministic smoother. `complete` is its E-step's expectation at the position."""
    basis = _PROBE * complete.basis
    try:
        information = _information(smoother, position, basis, 1)[0]
    except Failure:
        return Verdict(np.inf)
    observed = _observed(complete.gradient, information, basis)
    is_peaked = complete.is_peaked and np.linalg.eigvalsh(information)[0] > _LEAST_SHARE * _PROBE**2
    return Verdict(observed.gap if is_peaked else np.inf, observed)


def gap_by_values(smoother: Smoother, position: np.ndarray, observed: Local) -> float:
    """The gap by differences of the filter's likelihood, whose slope an approximate E-step does not give."""

    def height(at: np.ndarray) -> float:
        log_prior = float(log_prior_at(smoother.problem, at)) if smoother.problem.use_prior else 0.0
        return np.asarray(smoother.smooth(at).log_likelihood, float).item() + log_prior

    try:
        rises = [height(position + axis) - height(position - axis) for axis in _STRIDE * observed.basis.T]
    except Failure:
        return np.inf
    return float(np.square(np.array(rises) / (2 * _STRIDE)).sum() / 2)


def _mean_and_error(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By batch means, because a conditional filter's draws are correlated. The error is (B, ...)."""
    batches = np.array([batch.mean(0) for batch in np.array_split(draws, min(_NUM_BATCHES, len(draws)))])
    return draws.mean(0), (batches - batches.mean(0)) / np.sqrt(len(batches) * (len(batches) - 1))


def _bounded(draws: np.ndarray) -> tuple[np.ndarray, float]:
    """The mean of matrices, and a bound on the error of its eigenvalues."""
    mean, errors = _mean_and_error(draws)
    return mean, _MARGIN * np.sqrt(np.square(errors).sum((0, 1)).max())


def judge_with_noise(smoother: Smoother, position: np.ndarray, count: int, tolerance: float) -> Verdict:
    """For a random smoother, from about twice `count` E-steps. A gap above `tolerance` may be infinite."""
    gradients, informations, log_likelihoods = zip(
        *((*one.local[1:], one.log_likelihood) for one in smoother.repeat(position, count)), strict=True
    )
    scores = np.array(gradients)
    log_likelihood = None
    doubt = None
    if log_likelihoods[0] is not None:
        # Weighting each run by its estimate of the likelihood removes the smoother's bias as runs add up.
        log_likelihood = float(np.logaddexp.reduce(log_likelihoods) - np.log(count))
        weights = np.exp(np.array(log_likelihoods) - log_likelihood)[:, None]
        mean = (weights * scores).mean(0)
        scores = mean + weights * (scores - mean)
        if (spread := np.std(log_likelihoods, ddof=1)) > _MAX_SPREAD:
            doubt = f"the log-likelihood has a standard deviation of {spread:.2g}, so the smoother is biased"
    if smoother.update_rate < _MIN_UPDATE_RATE:
        doubt = f"the conditional filter redraws some states in only {smoother.update_rate:.0%} of its sweeps"
    score, errors = _mean_and_error(scores)
    complete = Local(0.0, score, np.mean(informations, 0))

    def bound(basis: np.ndarray) -> tuple[float, bool]:
        length = np.linalg.norm(score @ basis)
        error = _MARGIN * np.linalg.norm(errors @ basis)
        return float((length + error) ** 2 / 2), bool(length < error)

    # The complete data say more than the data, so they give a gap that is too small.
    basis = complete.basis
    least, is_noisy = bound(basis)
    verdict = Verdict(np.inf, None, log_likelihood, is_noisy, doubt)
    if doubt or least > tolerance or not complete.is_peaked:
        return verdict
    try:
        # Probes must be about one standard error away to rise above the noise. Pilots find that length.
        for _ in range(2):
            information, error = _bounded(_information(smoother, position, basis, 3))
            curvatures, axes = np.linalg.eigh(information)
            basis = basis @ axes / np.sqrt(np.maximum(np.abs(curvatures), max(error, _MAX_STRETCH**-2)))
        repeats = max(4, count // (2 * len(position)))
        information, error = _bounded(_information(smoother, position, basis, repeats))
    except Failure:
        return verdict
    curvatures, axes = np.linalg.eigh(information)
    observed = _observed(score, information, basis)
    if curvatures[0] <= error:
        return verdict._replace(observed=observed)
    gap, is_noisy = bound(basis @ axes / np.sqrt(curvatures - error))
    return Verdict(gap, observed, log_likelihood, is_noisy)


def judge_by_values(
    estimate: Callable[[np.ndarray], np.ndarray],
    rng: np.random.Generator,
    position: np.ndarray,
    widths: np.ndarray,
    tolerance: float,
) -> Verdict:
    """Without a score, from a quadratic fitted to noisy log-likelihoods, `estimate(positions)`.

    The points must lie about one standard error away. Pilots find that length, starting from `widths`.
    """
    size = len(position)
    basis = np.diag(widths)
    if not (spread := _spread(estimate(np.tile(position, (_NUM_REPEATS, 1))))) <= _MAX_SPREAD:
        return Verdict(
            np.inf,
            doubt=f"one filter's estimate has a standard deviation of {spread:.2g}, which hides the peak",
        )
    rows, columns = np.triu_indices(size)
    count = max(_NUM_REPEATS, 2 * len(rows))
    verdict = Verdict(np.inf, doubt="some filters nearby fail")
    for attempt in range(_NUM_FITS):
        # In opposite pairs, so that the slope and the curvature are measured apart.
        offsets = rng.standard_normal((count * (1 + attempt // 2), size))
        ahead, behind = (estimate(position + sign * offsets @ basis.T) for sign in (1, -1))
        if not np.isfinite([ahead, behind]).all():
            basis = basis / _MAX_STRETCH
            continue
        score, score_errors = _regression(offsets, (ahead - behind) / 2)
        squares = np.column_stack([np.ones(len(offsets)), offsets[:, rows] * offsets[:, columns]])
        terms, errors = _regression(squares, (ahead + behind) / 2)
        information = np.zeros((size, size))
        information[rows, columns] = -terms[1:]
        information += information.T
        curvatures, axes = np.linalg.eigh(information)
        error = _MARGIN * 2 * errors[1:].max()
        gap = np.inf
        # From much further out, a skewed peak would seem to lie elsewhere.
        if curvatures[0] > error and curvatures[-1] < _MAX_STRETCH:
            root = axes / np.sqrt(curvatures - error)
            gap = (
                np.linalg.norm(score @ root) + _MARGIN * np.linalg.norm(score_errors[:, None] * root)
            ) ** 2 / 2
        verdict = Verdict(float(gap), _observed(score @ np.linalg.inv(basis), information, basis))
        if gap <= tolerance or (
            gap < np.inf and _observed(score, information, np.eye(size)).gap > 2 * tolerance
        ):
            break
        basis = basis @ axes / np.sqrt(np.maximum(np.abs(curvatures), _MAX_STRETCH**-2))
    return verdict


def _spread(values: np.ndarray) -> float:
    return float(np.std(values, ddof=1)) if np.isfinite(values).all() else np.inf


def _regression(design: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Least squares, with standard errors."""
    inverse = np.linalg.pinv(design)
    variance = np.square(values - design @ inverse @ values).sum() / (len(values) - len(inverse))
    return inverse @ values, np.sqrt(variance * np.square(inverse).sum(1))
