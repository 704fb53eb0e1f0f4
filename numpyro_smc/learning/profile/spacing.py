"""Where a profile needs more values, so that a curve through them is precise whatever grid the user gave.

A point's depth is how far its log-likelihood lies below the highest. The square root of twice the depth is
about the distance from the top in standard errors, so points should be evenly spaced in that.
"""

from typing import NamedTuple

import numpy as np

_FINEST = 0.005  # A gap below this share of the peak's width is not split. It may hold a jump.
_LEAST_SHARE = 0.1  # A new value lies at least so far into its gap.
_LOPSIDED = 10.0  # If one gap is so many times the next, noise would decide a parabola across both.


class Spacing(NamedTuple):
    """How closely the points should lie."""

    step: float  # The most by which neighbours differ in `distances`.
    depth: float  # Gaps that lie wholly deeper than this are left alone.
    rise: float  # The most by which the top may seem to lie above the highest point.


EXACT_SPACING = Spacing(step=0.5, depth=8.0, rise=0.002)
# These points cost far more, and their noise would hide a finer shape.
NOISY_SPACING = Spacing(step=0.9, depth=4.5, rise=0.15)


def depths_of(heights: np.ndarray) -> np.ndarray:
    """Return how far each height (n,) lies below the highest. For NaN that is infinite."""
    known = np.where(np.isnan(heights), -np.inf, heights)
    return known.max() - known


def distances(depths: np.ndarray) -> np.ndarray:
    """Return about the distance from the top in standard errors. The offset keeps noise there small."""
    return np.sqrt(2 * depths + 1)


def further_values(values: np.ndarray, heights: np.ndarray, spacing: Spacing) -> list[float]:
    """Return values to add between the ascending `values` (n,), or none if the `heights` (n,) will do."""
    depths = depths_of(heights)
    is_near = depths < spacing.depth
    finest = _FINEST * np.ptp(values[is_near])
    found = []
    for left in np.flatnonzero((is_near[:-1] | is_near[1:]) & (np.diff(values) > finest)):
        higher, lower = sorted([left, left + 1], key=lambda index: depths[index])
        stride = distances(depths[lower]) - distances(depths[higher])
        if stride > spacing.step:
            share = np.clip(2 * spacing.step / stride, _LEAST_SHARE, 0.5) if stride < np.inf else 0.5
            found.append(float(values[higher] + share * (values[lower] - values[higher])))
    return found or _hidden_top(values, depths, spacing.rise)


def _hidden_top(values: np.ndarray, depths: np.ndarray, rise: float) -> list[float]:
    """Return the top of the parabola through the three points around the highest, if that is higher still."""
    first = np.clip(depths.argmin() - 1, 0, len(values) - 3)
    around = slice(first, first + 3)
    gaps = np.diff(values[around])
    if not np.isfinite(depths[around]).all() or gaps.max() > _LOPSIDED * gaps.min():
        return []
    parabola = np.polynomial.Polynomial.fit(values[around], depths[around], 2)
    tops = [top for top in parabola.deriv().roots() if values[first] < top < values[first + 2]]
    return [float(top) for top in tops if parabola(top) < -rise]
