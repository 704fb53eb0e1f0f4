"""The curve through a profile's points, and the interval that it gives.

The interval holds the values at which the curve lies within a cutoff of its top. Let z be the normal quantile
of the level, and s the Monte Carlo standard error of the curve's fall from its top to an end. The cutoff is

    (z^2 + s^2) / 2.

For a quadratic profile, s is z times the ratio of the maximum's Monte Carlo error to its statistical error,
so this is the cutoff of the Monte Carlo adjusted profile. In this form it also suits a skewed profile, and
one whose top is on an edge. An exact filter has s = 0, which gives the likelihood-ratio interval.

Reference: Ionides, Breto, Park, Smith and King (2017), Monte Carlo Profile Confidence Intervals for Dynamic
Systems.
"""

from collections.abc import Iterator
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from numpyro_smc.learning.profile.spacing import depths_of

_SMOOTHED_DEPTH = 8.0  # Points that lie deeper say nothing of the shape near the top.
_DEEPEST = 1e3  # Deeper points, and those at minus infinity, are drawn at this depth.
_NUM_TERMS = 3  # of a quadratic, which smoothing leaves as it is
# The smoother weighs all of these by the evidence: how far the curve departs from a quadratic over a range
# of length 1, as a variance, and the standard deviation by which the fits miss their maxima.
_ROUGHNESSES = np.geomspace(1e-1, 1e9, 31)
_SCATTERS = np.geomspace(0.02, 1.0, 9)
_USUAL_SCATTER = 0.2  # Rivals keep a point about this close to its maximum, so much more is improbable.
_STRETCHES = (2.0, 8.0, 40.0, 300.0)  # An axis is about so many times as fine at one end as at the other.
_MAX_ERROR = 3.0  # A larger standard error is itself unknown, and may be given as infinite.


class IntervalEnd(NamedTuple):
    """One end of an interval."""

    value: float
    inner: int  # The outermost point that lies within the cutoff.
    outer: int | None  # The next point beyond that, if there is one.
    cutoff: float


class Curve:
    """A profile between its points: smoothed as far as they are noisy, and then interpolated.

    :param values: (n,), ascending.
    :param heights: (n,), the log-likelihoods, of which some are finite.
    :param errors: (n,), their standard errors, or None if both they and the maximisation are exact.
    :ivar top: the greatest height of the curve.
    :ivar depths: (n,), how far it lies below that at each point.
    :ivar covariance: (n, n), the Monte Carlo covariance of those heights.
    """

    def __init__(self, values: np.ndarray, heights: np.ndarray, errors: np.ndarray | None) -> None:
        # Imported here because it is slow to import, and filtering does not need it.
        from scipy.interpolate import PchipInterpolator

        self.values = values
        self.covariance = np.zeros((len(values), len(values)))
        heights = heights.copy()
        if errors is not None:
            variances = np.square(np.minimum(errors, _MAX_ERROR))
            self.covariance = np.diag(variances)
            near = np.flatnonzero(depths_of(heights) < _SMOOTHED_DEPTH)
            if len(near) > _NUM_TERMS + 1:
                heights[near], covariance = _smoothed(values[near], heights[near], variances[near])
                self.covariance[np.ix_(near, near)] = covariance
        self.top = float(np.nanmax(heights))
        self.depths = depths_of(heights)
        # Unlike a spline, this never swings beyond its points, however steep the tails are.
        self.depth_at = PchipInterpolator(values, np.minimum(self.depths, _DEEPEST))

    def ends(self, level: float) -> tuple[IntervalEnd, IntervalEnd]:
        """Return the lowest and the highest value that lie within the cutoff for this level."""
        unadjusted = NormalDist().inv_cdf((1 + level) / 2) ** 2 / 2
        low, high = (
            self._end(unadjusted + self._variance_of_fall(self._end(unadjusted, side)) / 2, side)
            for side in (-1, 1)
        )
        return low, high

    def _end(self, cutoff: float, side: int) -> IntervalEnd:
        """Return where the curve last falls by `cutoff`, on the lower (-1) or the upper (1) side."""
        from scipy.optimize import brentq

        within = np.flatnonzero(self.depths <= cutoff)
        inner = int(within[0] if side < 0 else within[-1])
        outer = inner + side
        if not 0 <= outer < len(self.values):
            return IntervalEnd(float(self.values[inner]), inner, None, cutoff)
        if self.depths[outer] >= _DEEPEST:
            return IntervalEnd(float(self.values[outer]), inner, outer, cutoff)
        gap = self.values[outer] - self.values[inner]
        share = brentq(lambda share: self.depth_at(self.values[inner] + share * gap) - cutoff, 0, 1)
        return IntervalEnd(float(self.values[inner] + share * gap), inner, outer, cutoff)

    def _variance_of_fall(self, end: IntervalEnd) -> float:
        """Return the Monte Carlo variance of the top's height minus that at an end."""
        weights = np.array([np.interp(end.value, self.values, unit) for unit in np.eye(len(self.values))])
        weights[self.depths.argmin()] -= 1
        return float(weights @ self.covariance @ weights)


def _smoothed(
    values: np.ndarray, heights: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the posterior mean (n,) and covariance (n, n) of the true heights.

    It averages over axes, roughnesses and scatters by their evidence. So the points decide how much is
    smoothed, and precise ones are all but interpolated.
    """
    fits = [
        _kriged(places, heights, variances + scatter**2, -scatter / _USUAL_SCATTER)
        for places in _axes(values)
        for scatter in _SCATTERS
    ]
    log_weights, means, covariances = (np.concatenate(parts) for parts in zip(*fits, strict=True))
    weights = np.exp(log_weights - np.logaddexp.reduce(log_weights))
    between = np.cov(means, rowvar=False, aweights=weights, ddof=0)
    return weights @ means, np.tensordot(weights, covariances, 1) + between


def _axes(values: np.ndarray) -> Iterator[np.ndarray]:
    """Yield places (n,) between 0 and 1 for the values: as they are, and stretched towards either end.

    A skewed profile is nearly quadratic on one of these axes. On another its skew could pass for noise.
    """
    places = (values - values[0]) / np.ptp(values)
    yield places
    for stretch in _STRETCHES:
        yield np.log1p(stretch * places) / np.log1p(stretch)
        yield np.log1p(stretch * (1 - places)) / np.log1p(stretch)


def _kriged(
    places: np.ndarray, heights: np.ndarray, variances: np.ndarray, log_prior: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return for each roughness a log-weight (K,), and the heights' mean (K, n) and covariance (K, n, n).

    The curve is any quadratic plus a twice integrated random walk, so its mean is a quintic smoothing spline.
    """
    walk = -(np.abs(places[:, None] - places) ** 5)  # its generalised covariance
    basis, _ = np.linalg.qr(np.vander(places, _NUM_TERMS), mode="complete")
    # No quadratic changes these combinations of the heights. They are rotated to be independent, and to have
    # noise of variance 1.
    contrasts = basis[:, _NUM_TERMS:]
    root = np.linalg.cholesky(contrasts.T * variances @ contrasts)
    whitened = np.linalg.solve(root, contrasts.T)
    strengths, rotation = np.linalg.eigh(whitened @ walk @ whitened.T)
    independent = rotation.T @ whitened
    seen = independent @ heights
    totals = 1 + np.outer(_ROUGHNESSES, np.maximum(strengths, 0))  # (K, n - 3): the variances of `seen`
    log_evidence = -(seen**2 / totals + np.log(totals)).sum(1) / 2 - np.log(np.diag(root)).sum()
    shared = independent * variances  # the covariance of `seen` with the points' noise
    covariances = np.diag(variances) - (shared.T / totals[:, None]) @ shared
    return log_prior + log_evidence, heights - (seen / totals) @ shared, covariances
