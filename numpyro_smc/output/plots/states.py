"""Pictures of filter and smoother results. Each returns the axes that it drew on."""

import operator
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from scipy import stats

from numpyro_smc.errors import quoted
from numpyro_smc.estimates.density import marginal_log_density
from numpyro_smc.filters.particle.result import FilterResult
from numpyro_smc.filters.result import Result, Smoothing, held_model, marginals_of
from numpyro_smc.filters.series_result import SeriesSummaries
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.data import as_array
from numpyro_smc.output.circle import TURN, Window
from numpyro_smc.output.plots.axes import (
    band_levels,
    band_style,
    given_or_new,
    label_time_axis,
    set_integer_ticks,
)
from numpyro_smc.smoothing.result import SmootherResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

Element = int | tuple[int, ...] | None
_NUM_POINTS = 200  # A density is evaluated at so many points, which look like a smooth curve.
_NUM_BINS = 60  # A histogram has fewer bins by default, so that each holds enough particles.
_TAILS = (0.001, 0.999)  # By default a density is shown between these quantiles,
_MARGIN = 0.05  # and this share of that range beyond them.
_NUM_TURNS = 4  # A wrapped normal density is summed over so many turns on either side.


class _Quantity(NamedTuple):
    """One element of one site, in a result."""

    result: Any
    site: str
    element: tuple[int, ...]  # The element's index within the site.
    shape: tuple[int, ...]  # The site's shape at one step.
    window: Window | None = None  # The turn that is shown, if the site is an angle.

    @property
    def label(self) -> str:
        return self.site + (f"[{', '.join(map(str, self.element))}]" if self.element else "")

    @property
    def num_steps(self) -> int:
        return len(self.result.mean()[self.site])

    def of(self, sites: Mapping[str, Any]) -> np.ndarray:
        """Pick this element from values by site. Their leading axes stay."""
        index: Any = (..., *self.element)
        return np.asarray(sites[self.site])[index]

    def in_view(self, values: np.ndarray) -> np.ndarray:
        """Move angles by whole turns into the window. Other values stay as they are."""
        return values if self.window is None else values + self.window.shift(values)

    def series(self, given: Any, option: str) -> np.ndarray:
        """Return a series (T,) from a dict by site, the site's values, this element's, or a constant."""
        values = np.asarray(as_array(given[self.site] if isinstance(given, Mapping) else given))
        if values.shape not in ((self.num_steps, *self.shape), (self.num_steps,), self.shape, ()):
            raise ValueError(f"{option} has shape {values.shape}, not {(self.num_steps, *self.shape)}.")
        is_picked = values.shape in ((self.num_steps,), ())
        return np.broadcast_to(values if is_picked else self.of({self.site: values}), self.num_steps)


def _filtered(result: object) -> Any:
    """Return the filter's result behind `result`, or raise if that is not one run of a filter."""
    if not isinstance(result, Result | Smoothing):
        raise TypeError(
            f"This plot takes the result of a filter or smoother, not {type(result).__name__}. For a chain's "
            "paths, plot np.quantile(mcmc.get_samples()[site], [0.05, 0.5, 0.95], axis=0).T with matplotlib."
        )
    filtered = result.filtered
    if np.ndim(filtered.log_likelihood):
        raise ValueError("This plot takes one result, not a batch.")
    return filtered


def _quantity(result: Any, site: str | None, element: Element) -> _Quantity:
    """Return the element that the arguments of a plot choose, or raise if they do not choose one."""
    filtered = _filtered(result)
    means = result.mean()
    # A smoother's summaries also hold the initial state, which has no time axis.
    timed = [name for name, mean in filtered.mean().items() if name in means and np.ndim(mean)]
    model = held_model(filtered)
    if site is None:
        latent = [name for name in timed if not isinstance(model, StateSpace) or name in model.coordinates]
        if len(latent) != 1:
            raise ValueError(f"Name the site to plot: one of {quoted(timed)}.")
        site = latent[0]
    if site not in timed:
        raise ValueError(f"The sites with a time axis are {quoted(timed)}, not {site!r}.")
    shape = means[site].shape[1:]
    index = (element,) if isinstance(element, int | np.integer) else element
    if index is None and np.prod(shape) == 1:
        index = (0,) * len(shape)
    if (
        index is None
        or len(index) != len(shape)
        or not all(-n <= i < n for i, n in zip(index, shape, strict=True))
    ):
        raise ValueError(f"Site {site!r} has shape {shape}. Choose one of its elements with element=.")
    quantity = _Quantity(result, site, tuple(index), shape)
    if site in filtered.angles:
        return quantity._replace(window=Window.around(quantity.of(means)))
    return quantity


def _times(time: Any, num_steps: int) -> np.ndarray:
    times = np.arange(num_steps) if time is None else np.asarray(time)
    if times.shape != (num_steps,):
        raise ValueError(f"time needs one label for each of the {num_steps} steps, not shape {times.shape}.")
    return times


def _label_axes(ax: "Axes", label: str) -> None:
    label_time_axis(ax)
    ax.set(ylabel=label)


def _add_line(
    ax: "Axes", quantity: _Quantity, times: np.ndarray, series: np.ndarray, **style: Any
) -> "Line2D":
    """Draw a series as a line, which for an angle leaves at one edge and comes back at the other."""
    if quantity.window:
        rows, shifts = quantity.window.pieces(series)
        if len(rows) > len(series):
            ax.set(ylim=quantity.window.edges)
        times = times[rows]
        series = series[rows] + shifts
    return ax.plot(times, series, **style)[0]


def _add_series(ax: "Axes", quantity: _Quantity, times: np.ndarray, map_estimate: Any, truth: Any) -> None:
    """Draw the MAP estimate and the truth if they are given, and add the labels and the legend."""
    if map_estimate is not None:
        modes = quantity.in_view(quantity.series(map_estimate, "map_estimate"))
        ax.plot(times, modes, ".", color="C1", ms=5, label="MAP")
    if truth is not None:
        _add_line(
            ax, quantity, times, quantity.series(truth, "truth"), ls="--", color="black", lw=1, label="truth"
        )
    _label_axes(ax, quantity.label)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()


def plot_states(
    result: Result | Smoothing,
    site: str | None = None,
    *,
    element: Element = None,
    levels: Sequence[float] = (0.5, 0.9),
    map_estimate: Any = None,
    truth: Any = None,
    time: Any = None,
    label: str = "mean",
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot a site's mean over time, with central credible bands.

    :param result: the result of a filter or smoother. With `store_history=False` there are no quantiles, so
        the bands are those of a Gaussian with each step's mean and std.
    :param site: the site to plot, by default the step's only latent site.
    :param element: the index of one element, for a site that has several.
    :param levels: the probability that each band holds.
    :param map_estimate: modes to mark, such as `smc.pf_map(filtered)`: a dict by site or an array (T, ...).
    :param truth: the true values, in the same form or as a constant.
    :param time: (T,), numbers or dates for the horizontal axis.
    :param label: the mean's name in the legend, to tell results on the same axes apart.
    """
    quantity = _quantity(result, site, element)
    levels = band_levels(levels)
    times = _times(time, quantity.num_steps)
    mean = quantity.of(result.mean())
    ax = given_or_new(ax)
    is_summary = isinstance(result, FilterResult) and not marginals_of(result).has_history
    colour = _add_line(ax, quantity, times, mean, linewidth=1.3, label=label).get_color()
    for rank, level in enumerate(levels):
        tails = np.array([1 - level, 1 + level]) / 2
        if is_summary:
            band = mean[:, None] + quantity.of(result.std())[:, None] * stats.norm.ppf(tails)
        else:
            band = quantity.of(result.quantile(tails))
        name = f"{100 * level:g}%, as if Gaussian" if is_summary else f"{100 * level:g}%"
        style = band_style(colour, rank)
        first, *others = quantity.window.copies(mean, band) if quantity.window else [band]
        ax.fill_between(times, *first.T, label=name, **style)
        for other in others:
            ax.fill_between(times, *other.T, **style)
        if quantity.window and others:
            ax.set(ylim=quantity.window.edges)
    _add_series(ax, quantity, times, map_estimate, truth)
    return ax


class _Density(NamedTuple):
    """The densities of some rows on one grid."""

    points: np.ndarray  # (P,), evenly spaced
    values: np.ndarray  # (rows, P)
    kind: Literal["curve", "histogram", "probability"]  # The last has one bin for each integer.


def _in_its_series(quantity: _Quantity) -> _Quantity:
    """Return the same element in the result of its own series, which has more than the moments."""
    whole = quantity.result
    site = quantity.site
    shape = whole.series(0).mean()[site].shape[1:]
    # Numbering the elements of all series, and joining them as the result does, shows where this one is from.
    numbers = np.arange(len(whole.series_log_likelihood) * np.prod(shape)).reshape(-1, *shape)
    joined = marginals_of(whole.filtered).places.join({site: numbers})
    index, *element = np.unravel_index(quantity.of(joined), numbers.shape)
    return quantity._replace(result=whole.series(int(index)), element=tuple(map(int, element)), shape=shape)


def _density(
    quantity: _Quantity, rows: np.ndarray, limits: tuple[float, float] | None, bins: int | None
) -> _Density:
    """Return the densities of these rows: a Gaussian's, the model's mixture, or else a weighted histogram."""
    if isinstance(quantity.result, SeriesSummaries):
        quantity = _in_its_series(quantity)
    result = quantity.result
    window = quantity.window
    tails = quantity.of(result.quantile(np.array(_TAILS)))[rows]
    if window:
        tails = tails + window.shift(quantity.of(result.mean())[rows, None])
        if limits is None and not window.holds(tails):
            limits = window.edges
    lower = np.nanmin(tails)
    upper = np.nanmax(tails)
    margin = _MARGIN * (upper - lower) or 0.5  # A point mass gets a range of 1.
    low, high = (lower - margin, upper + margin) if limits is None else limits
    points = np.linspace(low, high, _NUM_POINTS)
    if not hasattr(result, "particles"):
        return _Density(points, _gaussian_density(quantity, rows, points), "curve")

    cloud = quantity.of(result.particles)[rows]
    weights = np.exp(np.asarray(result.log_weights, float)[rows])
    if window:
        cloud = cloud + Window((low + high) / 2).shift(cloud)
    if np.issubdtype(cloud.dtype, np.floating):
        curves = _model_density(quantity, rows, points) if bins is None else None
        if curves is not None:
            return _Density(points, curves, "curve")
        return _histogram(cloud, weights, np.linspace(low, high, (bins or _NUM_BINS) + 1))

    # Each bin holds the same number of integers.
    first, last = np.round((lower, upper) if limits is None else limits)
    width = int(np.ceil((last - first + 1) / (bins or _NUM_POINTS)))
    histogram = _histogram(cloud, weights, np.arange(first, last + width + 1, width) - 0.5)
    return histogram._replace(kind="probability") if width == 1 else histogram


def _gaussian_density(quantity: _Quantity, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the normal densities (rows, P) with the result's moments, wrapped for an angle."""
    mean = quantity.of(quantity.result.mean())[rows, None]
    std = quantity.of(quantity.result.std())[rows, None]
    if not quantity.window:
        return stats.norm.pdf(points, mean, std)
    images = points + TURN * np.arange(-_NUM_TURNS, _NUM_TURNS + 1)[:, None, None]
    return stats.norm.pdf(images, quantity.in_view(mean), std).sum(0)


def _histogram(cloud: np.ndarray, weights: np.ndarray, edges: np.ndarray) -> _Density:
    """Return the weighted histogram of each row of a cloud (rows, N), as a density."""
    masses = [
        np.histogram(row.astype(float), edges, weights=row_weights)[0]
        for row, row_weights in zip(cloud, weights, strict=True)
    ]
    centres = (edges[1:] + edges[:-1]) / 2
    return _Density(centres, np.array(masses) / np.diff(edges), "histogram")


def _model_density(quantity: _Quantity, rows: np.ndarray, points: np.ndarray) -> np.ndarray | None:
    """Return the model's own densities (rows, P), or None unless the quantity is the whole state."""
    if np.prod(quantity.shape) != 1:
        return None
    points = points + Window(0.0).shift(points) if quantity.window else points
    values = {quantity.site: points.reshape(-1, *quantity.shape)}
    try:
        return np.exp([marginal_log_density(quantity.result, int(t), values) for t in rows])
    except ValueError:  # The state has more sites, or there is no density.
        return None


def plot_density_over_time(
    result: Result | Smoothing,
    site: str | None = None,
    *,
    element: Element = None,
    limits: tuple[float, float] | None = None,
    bins: int | None = None,
    map_estimate: Any = None,
    truth: Any = None,
    time: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot a site's density at every step as a heat map, which shows the modes that a band would hide.

    The density is `marginal_log_density` where the site is the whole state, the Gaussian of a Gaussian
    result, and otherwise a weighted histogram. Each column is scaled to its peak, unless it holds the
    probabilities of integers.

    :param limits: the range of values. By default it covers 99.8% of every step's distribution.
    :param bins: if this is given, the density is a histogram with so many bins.

    The other arguments are those of `plot_states`.
    """
    quantity = _quantity(result, site, element)
    if quantity.window and limits is not None:
        quantity = quantity._replace(window=Window(sum(limits) / 2))
    times = _times(time, quantity.num_steps)
    density = _density(quantity, np.arange(len(times)), limits, bins)
    ax = given_or_new(ax)
    peaks = density.values.max(1, keepdims=True)
    heat = density.values / np.where(peaks > 0, peaks, 1)
    label = "density / its peak at that time"
    if density.kind == "probability":
        heat = density.values
        label = "probability"
        set_integer_ticks(ax.yaxis)
    mesh = ax.pcolormesh(
        times, density.points, heat.T, shading="nearest", cmap="Blues", vmin=0, rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label=label)
    _add_series(ax, quantity, times, map_estimate, truth)
    return ax


def plot_density(
    result: Result | Smoothing,
    t: int,
    site: str | None = None,
    *,
    element: Element = None,
    limits: tuple[float, float] | None = None,
    bins: int | None = None,
    map_estimate: Any = None,
    truth: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot a site's density at row `t`, which counts from the end if negative, and mark its mean.

    The other arguments are those of `plot_density_over_time`, so `map_estimate` and `truth` may be series.
    """
    quantity = _quantity(result, site, element)
    if not -quantity.num_steps <= operator.index(t) < quantity.num_steps:
        raise IndexError(f"t is {t}, but the result has {quantity.num_steps} rows.")
    row = t % quantity.num_steps
    if quantity.window:
        mean = quantity.of(result.mean())[row]
        window = Window.around(mean) if limits is None else Window(sum(limits) / 2)
        quantity = quantity._replace(window=window)
    points, (values,), kind = _density(quantity, np.array([row]), limits, bins)
    ax = given_or_new(ax)
    if kind == "curve":
        colour = ax.plot(points, values)[0].get_color()
        ax.fill_between(points, values, color=colour, alpha=0.15, lw=0)
    else:
        spacing = np.ptp(points[:2]) or 1
        ax.bar(points, values, 0.8 if kind == "probability" else spacing, alpha=0.5)
        set_integer_ticks(ax.xaxis, kind == "probability")
    ax.axvline(quantity.in_view(quantity.of(result.mean()))[row], linestyle=":", label="mean")
    if map_estimate is not None:
        modes = quantity.in_view(quantity.series(map_estimate, "map_estimate"))
        ax.axvline(modes[row], color="C1", label="MAP")
    if truth is not None:
        truths = quantity.in_view(quantity.series(truth, "truth"))
        ax.axvline(truths[row], linestyle="--", color="black", lw=1, label="truth")
    ylabel = "probability" if kind == "probability" else "density"
    ax.set(xlabel=f"{quantity.label} at step {row}", ylabel=ylabel, ylim=(0, None))
    ax.legend()
    return ax


def plot_ess(result: FilterResult | SmootherResult, *, time: Any = None, ax: "Axes | None" = None) -> "Axes":
    """Plot the effective sample size of each step, with a mark on each cloud that was then resampled.

    :param result: the result of a particle filter, or of a smoother, whose ESS is drawn beside its filter's.
    :param time: (T,), numbers or dates for the horizontal axis.
    """
    filtered = _filtered(result)
    marginals_of(filtered).check_is_online("plot_ess")
    if not isinstance(filtered, FilterResult):
        raise TypeError(f"plot_ess needs particles, which a {type(result).__name__} does not have.")
    ess = np.asarray(filtered.ess)
    algorithm = marginals_of(filtered).algorithm
    times = _times(time, len(ess))
    ax = given_or_new(ax)
    ax.plot(times, ess, linewidth=1.2, label="filter")
    if result is not filtered:
        ax.plot(times, np.asarray(result.ess), linewidth=1.2, label="smoother")
    # Row t of `resampled` tells of the cloud that row t - 1 left.
    marked = np.flatnonzero(np.asarray(filtered.resampled)[1:])
    if marked.size:
        ax.plot(times[marked], ess[marked], ".", color="C3", markersize=5, label="then resampled")
    if 0 < algorithm.ess_threshold < 1:
        threshold = algorithm.ess_threshold * algorithm.num_particles
        ax.axhline(threshold, color="0.5", linestyle=":", linewidth=1, label="threshold")
    _label_axes(ax, "effective sample size")
    ax.set(ylim=(0, 1.05 * algorithm.num_particles))
    ax.legend()
    return ax
