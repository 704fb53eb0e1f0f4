"""What `profile` returns, with its interval and its picture."""

import contextlib
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from numpyro_smc.learning.profile.curve import Curve, IntervalEnd
from numpyro_smc.learning.profile.spacing import NOISY_SPACING, distances

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With a larger standard error, a few runs decide a mean of likelihoods, and its log is too low.
_MAX_ERROR = 0.5
# An end is too uncertain if it lies in a gap of this share of the interval, across which the curve is steep.
_WIDE_GAP = 0.05
_STEEP = 2 * NOISY_SPACING.step
_SHOWN_DEPTH = 12.0  # A picture that reached deeper would flatten the top.
_MARGIN = 0.05  # beside the points of a picture, as a share of their range
_NUM_DRAWN = 20  # values of the curve between each two points


@dataclass(frozen=True, repr=False, eq=False)
class ProfileResult:
    """The profile log-likelihood of one parameter: at each value, the maximum over the other parameters.

    Its n points are in ascending order. They are the values that you gave, the overall estimate, and any that
    were added to make the interval precise.

    :ivar name: the parameter.
    :ivar values: (n,), its value at each point.
    :ivar is_given: (n,), whether you gave that value.
    :ivar log_likelihood: (n,), with no prior. It is NaN where the model is not defined.
    :ivar log_likelihood_error: (n,), its Monte Carlo standard error, which is 0 for an exact filter.
    :ivar params: `{site: (n, ...)}`, the estimates of the other parameters.
    :ivar converged: (n,), whether the search for them ended. If not, the point may be too low.

    Reference: Ionides, Breto, Park, Smith and King (2017), Monte Carlo Profile Confidence Intervals for
    Dynamic Systems.
    """

    name: str
    values: np.ndarray
    is_given: np.ndarray
    log_likelihood: np.ndarray
    log_likelihood_error: np.ndarray
    params: dict[str, Any]
    converged: np.ndarray
    _edges: tuple[float, float]  # of the parameter's support
    _is_exact: bool  # whether neither the filter nor the maximisation is random

    def __post_init__(self) -> None:
        for leaf in jax.tree.leaves(vars(self)):
            if isinstance(leaf, np.ndarray):
                leaf.flags.writeable = False

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return the lower and the upper end of the confidence interval at this level.

        It is the likelihood-ratio interval, widened for Monte Carlo error. An end may be an edge of the
        parameter's support. If several peaks are high enough, the interval spans them all.

        :raises ValueError: if the values do not reach beyond an end, or if a point that decides the interval
            has failed or is too noisy. The message gives the remedy.
        """
        _check_level(level)
        curve = self._curve()
        low, high = curve.ends(level)
        self._check_is_bracketed(curve, low, "lower", level)
        self._check_is_bracketed(curve, high, "higher", level)
        top = int(curve.depths.argmin())
        for index in (top, low.inner, high.inner):
            self._check_noise(index)
        self._check_point(top)
        self._check_end(curve, low, high.value - low.value)
        self._check_end(curve, high, high.value - low.value)
        return low.value, high.value

    def plot(self, level: float = 0.95, *, ax: "Axes | None" = None) -> "Axes":
        """Plot the points near the top, the curve through them, and the interval if there is one.

        Bars reach two standard errors, the values that were added are hollow, and crosses have not converged.

        :param level: that of the interval.
        :param ax: matplotlib axes, by default those of a new figure.
        :return: the axes.
        """
        _check_level(level)
        if ax is None:
            import matplotlib.pyplot as plt

            _, ax = plt.subplots(layout="constrained")
        curve = self._curve()
        is_finite = np.isfinite(self.log_likelihood)
        is_shown = self._is_spanned()
        with contextlib.suppress(ValueError):
            low, high = self.interval(level)
            is_shown |= (low <= self.values) & (self.values <= high)
            label = f"{100 * level:g}% interval, {low:.4g} to {high:.4g}"
            ax.axvspan(low, high, color="C0", alpha=0.15, lw=0, label=label)
        gaps = np.flatnonzero((is_shown & is_finite)[:-1] & (is_shown & is_finite)[1:])
        between = np.linspace(self.values[gaps], self.values[gaps + 1], _NUM_DRAWN)
        ax.plot(between, curve.top - curve.depth_at(between), color="C0", linewidth=1.3)
        for is_chosen, style in [
            (self.converged & self.is_given, {"fmt": "o"}),
            (self.converged & ~self.is_given, {"fmt": "o", "markerfacecolor": "white"}),
            (~self.converged, {"fmt": "x", "color": "C3", "label": "not converged"}),
        ]:
            at = is_chosen & is_shown & is_finite
            if at.any():
                bars = None if self._is_exact else 2 * self.log_likelihood_error[at]
                options: dict[str, Any] = {"color": "C0", "markersize": 4, "linewidth": 0.8} | style
                ax.errorbar(self.values[at], self.log_likelihood[at], bars, **options)
        _zoom_to_top(ax, self.values[is_shown & is_finite], self.log_likelihood[is_shown & is_finite])
        ax.set(xlabel=self.name, ylabel="profile log-likelihood")
        ax.ticklabel_format(axis="y", useOffset=False)
        if ax.get_legend_handles_labels()[0]:
            ax.legend()
        return ax

    def _curve(self) -> Curve:
        errors = np.where(self.converged, self.log_likelihood_error, np.inf)
        return Curve(self.values, self.log_likelihood, None if self._is_exact else errors)

    def _is_spanned(self) -> np.ndarray:
        """Tell which points (n,) lie within the range of the user's values."""
        given = self.values[self.is_given]
        return (given[0] <= self.values) & (self.values <= given[-1])

    def _check_is_bracketed(self, curve: Curve, end: IntervalEnd, direction: str, level: float) -> None:
        """Raise unless an end lies among the user's values, or on an edge of the support."""
        is_spanned = self._is_spanned()
        if end.outer is None and end.value in self._edges:
            return
        if end.outer is not None and is_spanned[end.inner] and is_spanned[end.outer]:
            return
        first, last = self.values[self.is_given][[0, -1]]
        top = self.values[curve.depths.argmin()]
        asked = f"The values of {self.name!r} run from {first:g} to {last:g}"
        if not first <= top <= last and not curve.depths[is_spanned].min() <= end.cutoff:
            raise ValueError(
                f"{asked}, and do not bracket the maximum, which is near {top:.4g}. Profile again with "
                "values that reach beyond that."
            )
        raise ValueError(
            f"{asked}, and do not bracket the {100 * level:g}% interval around the maximum near {top:.4g}. "
            f"Profile again with a wider range, which includes {direction} values. If plot() shows that the "
            "profile levels off, the data set no limit on that side."
        )

    def _check_end(self, curve: Curve, end: IntervalEnd, width: float) -> None:
        """Raise unless the two points on either side of an end can be trusted, and lie close enough."""
        if end.outer is None:
            return
        pair = sorted([end.inner, end.outer])
        for index in pair:
            self._check_point(index)
        first, second = self.values[pair]
        if second - first > _WIDE_GAP * width and np.ptp(distances(curve.depths[pair])) > _STEEP:
            raise ValueError(
                f"An end of the interval lies between {first:g} and {second:g}, where the profile is too "
                f"steep to interpolate. Profile again with more values of {self.name!r} there."
            )

    def _check_point(self, index: int) -> None:
        """Raise if a point that decides the interval may be wrong."""
        where = f"The interval depends on the point {self.name} = {self.values[index]:.4g}"
        if np.isnan(self.log_likelihood[index]):
            raise ValueError(
                f"{where}, but the log-likelihood is NaN there. Give {self.name!r} a prior or a constraint "
                "whose support holds only values for which the model is defined."
            )
        if not self.converged[index]:
            raise ValueError(
                f"{where}, but the other parameters did not reach their maximum there. Raise max_iterations, "
                f"give better init_params, or run the estimator with {self.name!r} in params= to see why."
            )

    def _check_noise(self, index: int) -> None:
        """Raise if the filter is too noisy around a point. One large error alone is only smoothed over."""
        error = np.median(self.log_likelihood_error[max(index - 1, 0) : index + 2])
        if error > _MAX_ERROR:
            raise ValueError(
                f"The filter is too noisy near {self.name} = {self.values[index]:.4g}: even the mean of many "
                f"runs has a standard error of {error:.2g} in log-likelihood, and is biased. Use more "
                "particles, or a proposal."
            )

    def __repr__(self) -> str:
        top = np.nanargmax(self.log_likelihood)
        return (
            f"ProfileResult({len(self.values)} points, highest at {self.name}={self.values[top]:.4g}, "
            f"log_likelihood={self.log_likelihood[top]:.2f})"
        )


def _zoom_to_top(ax: "Axes", values: np.ndarray, heights: np.ndarray) -> None:
    """Leave the deep tails out of the picture, apart from the first point of each."""
    floor = heights.max(initial=-np.inf) - _SHOWN_DEPTH
    if not (heights < floor).any():
        return
    high = np.flatnonzero(heights >= floor)
    first, last = values[np.clip([high[0] - 1, high[-1] + 1], 0, len(values) - 1)]
    margin = _MARGIN * (last - first)
    ax.set(xlim=(first - margin, last + margin), ylim=(floor, heights.max() + 1))


def _check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level is a probability, between 0 and 1, not {level}.")
