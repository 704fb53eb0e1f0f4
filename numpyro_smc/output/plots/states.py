"""Pictures of filter and smoother results. Each returns the axes that it drew on."""

import operator
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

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
from numpyro_smc.output.plots.axes import band_levels, band_style, given_or_new, label_time_axis

Element = int | tuple[int, ...] | None
_NUM_POINTS = 200
_NUM_BINS = 60


class _Quantity(NamedTuple):
    """One element of one site, in a result."""

    result: Any
    site: str
    element: tuple[int, ...]
    shape: tuple[int, ...]
    window: Window | None = None  # for an angle

    @property
    def label(self) -> str:
        return self.site + (f"[{', '.join(map(str, self.element))}]" if self.element else "")

    @property
    def num_steps(self) -> int:
        return len(self.result.mean()[self.site])

    def of(self, sites: Mapping[str, Any]) -> np.ndarray:
        index: Any = (..., *self.element)
        return np.asarray(sites[self.site])[index]

    def in_view(self, values: np.ndarray) -> np.ndarray:
        return values if self.window is None else values + self.window.shift(values)

    def series(self, given: Any, option: str) -> np.ndarray:
        """(T,), from a dict by site, the site's values, this element's, or a constant."""
        values = np.asarray(as_array(given[self.site] if isinstance(given, Mapping) else given))
        if values.shape not in ((self.num_steps, *self.shape), (self.num_steps,), self.shape, ()):
            raise ValueError(f"{option} has shape {values.shape}, not {(self.num_steps, *self.shape)}.")
        is_picked = values.shape in ((self.num_steps,), ())
        return np.broadcast_to(values if is_picked else self.of({self.site: values}), self.num_steps)


def _filtered(result: object) -> Any:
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
    index = (0,) * len(shape) if index is None and np.prod(shape) == 1 else index
    if (
        index is None
        or len(index) != len(shape)
        or not all(-n <= i < n for i, n in zip(index, shape, strict=True))
    ):
        raise ValueError(f"Site {site!r} has shape {shape}. Choose one of its elements with element=.")
    quantity = _Quantity(result, site, tuple(index), shape)
    is_circular = site in filtered.angles
    return quantity._replace(window=Window.around(quantity.of(means)) if is_circular else None)


def _times(time: Any, num_steps: int) -> np.ndarray:
    times = np.arange(num_steps) if time is None else np.asarray(time)
    if times.shape != (num_steps,):
        raise ValueError(f"time needs one label for each of the {num_steps} steps, not shape {times.shape}.")
    return times


def _label_axes(ax: Any, label: str) -> None:
    label_time_axis(ax)
    ax.set(ylabel=label)


def _add_line(ax: Any, quantity: _Quantity, times: np.ndarray, series: np.ndarray, **style: Any) -> Any:
    if quantity.window:
        rows, shifts = quantity.window.pieces(series)
        if len(rows) > len(series):
            ax.set(ylim=quantity.window.edges)
        times = times[rows]
        series = series[rows] + shifts
    return ax.plot(times, series, **style)[0]


def _add_series(ax: Any, quantity: _Quantity, times: np.ndarray, map_estimate: Any, truth: Any) -> None:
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
    result: Any,
    site: str | None = None,
    *,
    element: Element = None,
    levels: Sequence[float] = (0.5, 0.9),
    map_estimate: Any = None,
    truth: Any = None,
    time: Any = None,
    label: str = "mean",
    ax: Any = None,
) -> Any:
    """A site's mean over time, with central credible bands.

    :param result: from a filter or smoother. With `store_history=False` there are no quantiles, so the
        bands are those of a Gaussian with each step's mean and std.
    :param site: by default the step's only latent site.
    :param element: the index of one element, for a site that has several.
    :param levels: the probability that each band holds.
    :param map_estimate: such as `smc.pf_map(filtered)`: a dict by site, or an array (T, ...).
    :param truth: the same, or a constant.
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
        name = f"{100 * level:g}%" + ", as if Gaussian" * is_summary
        style = band_style(colour, rank)
        first, *others = quantity.window.copies(mean, band) if quantity.window else [band]
        ax.fill_between(times, *first.T, label=name, **style)
        for other in others:
            ax.fill_between(times, *other.T, **style)
            ax.set(ylim=quantity.window and quantity.window.edges)
    _add_series(ax, quantity, times, map_estimate, truth)
    return ax


class _Density(NamedTuple):
    points: np.ndarray  # (P,), evenly spaced
    values: np.ndarray  # (rows, P)
    kind: str  # "curve", "histogram" or "probability"


def _in_its_series(quantity: _Quantity) -> _Quantity:
    """The same element in the result of its own series, which has more than the moments."""
    whole = quantity.result
    site = quantity.site
    shape = whole.series(0).mean()[site].shape[1:]
    numbers = np.arange(len(whole.series_log_likelihood) * np.prod(shape)).reshape(-1, *shape)
    index, *element = np.unravel_index(
        quantity.of(marginals_of(whole.filtered).places.join({site: numbers})), numbers.shape
    )
    return quantity._replace(result=whole.series(int(index)), element=tuple(map(int, element)), shape=shape)


def _density(quantity: _Quantity, rows: np.ndarray, limits: Any, bins: int | None) -> _Density:
    if isinstance(quantity.result, SeriesSummaries):
        quantity = _in_its_series(quantity)
    result = quantity.result
    tails = quantity.of(result.quantile(np.array([0.001, 0.999])))[rows]
    if window := quantity.window:
        tails = tails + window.shift(quantity.of(result.mean())[rows, None])
        limits = window.edges if limits is None and not window.holds(tails) else limits
    lower = np.nanmin(tails)
    upper = np.nanmax(tails)
    margin = 0.05 * (upper - lower) or 0.5
    low, high = (lower - margin, upper + margin) if limits is None else limits
    points = np.linspace(low, high, _NUM_POINTS)
    if not hasattr(result, "particles"):
        mean, std = (quantity.of(moment)[rows, None] for moment in (result.mean(), result.std()))
        if not window:
            return _Density(points, stats.norm.pdf(points, mean, std), "curve")
        images = points + TURN * np.arange(-4, 5)[:, None, None]
        return _Density(points, stats.norm.pdf(images, quantity.in_view(mean), std).sum(0), "curve")

    cloud = quantity.of(result.particles)[rows]
    weights = np.exp(np.asarray(result.log_weights, float)[rows])
    cloud = cloud + Window((low + high) / 2).shift(cloud) if window else cloud
    is_whole = not np.issubdtype(cloud.dtype, np.floating)
    if not is_whole and bins is None and (curves := _model_density(quantity, rows, points)) is not None:
        return _Density(points, curves, "curve")
    edges = np.linspace(low, high, (bins or _NUM_BINS) + 1)
    width = 0
    if is_whole:
        first, last = np.round((lower, upper) if limits is None else limits)
        width = int(np.ceil((last - first + 1) / (bins or _NUM_POINTS)))
        edges = np.arange(first, last + width + 1, width) - 0.5
    masses = [
        np.histogram(row.astype(float), edges, weights=w)[0] for row, w in zip(cloud, weights, strict=True)
    ]
    kind = "probability" if width == 1 else "histogram"
    return _Density((edges[1:] + edges[:-1]) / 2, np.array(masses) / np.diff(edges), kind)


def _model_density(quantity: _Quantity, rows: np.ndarray, points: np.ndarray) -> np.ndarray | None:
    """The mixture that the model gives, if this quantity is the whole state and there is one."""
    if np.prod(quantity.shape) != 1:
        return None
    points = points + Window(0.0).shift(points) if quantity.window else points
    values = {quantity.site: points.reshape(-1, *quantity.shape)}
    try:
        return np.exp([marginal_log_density(quantity.result, int(t), values) for t in rows])
    except ValueError:  # it says when the state has more sites, or there is no density
        return None


def plot_density_over_time(
    result: Any,
    site: str | None = None,
    *,
    element: Element = None,
    limits: tuple[float, float] | None = None,
    bins: int | None = None,
    map_estimate: Any = None,
    truth: Any = None,
    time: Any = None,
    ax: Any = None,
) -> Any:
    """A site's density at every step as a heat map, which shows several modes where a band hides them.

    The density is `marginal_log_density` where the site is the whole state, the Gaussian of a Gaussian
    result, and otherwise a weighted histogram. Each column is scaled to its peak, unless it holds the
    probabilities of integers.

    :param limits: the range of values. By default it covers 99.8% of every step's distribution.
    :param bins: ask for a histogram, with this many bins.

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
        ax.yaxis.get_major_locator().set_params(integer=True)
    mesh = ax.pcolormesh(
        times, density.points, heat.T, shading="nearest", cmap="Blues", vmin=0, rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label=label)
    _add_series(ax, quantity, times, map_estimate, truth)
    return ax


def plot_density(
    result: Any,
    t: int,
    site: str | None = None,
    *,
    element: Element = None,
    limits: tuple[float, float] | None = None,
    bins: int | None = None,
    map_estimate: Any = None,
    truth: Any = None,
    ax: Any = None,
) -> Any:
    """A site's density at row `t`, counted from the end if negative, with its mean.

    The other arguments are those of `plot_density_over_time`, so `map_estimate` and `truth` may be series.
    """
    quantity = _quantity(result, site, element)
    if not -quantity.num_steps <= operator.index(t) < quantity.num_steps:
        raise IndexError(f"t is {t}, but the result has {quantity.num_steps} rows.")
    row = t % quantity.num_steps
    if quantity.window:
        around = quantity.of(result.mean())[row]
        quantity = quantity._replace(
            window=Window.around(around) if limits is None else Window(sum(limits) / 2)
        )
    points, (values,), kind = _density(quantity, np.array([row]), limits, bins)
    ax = given_or_new(ax)
    if kind == "curve":
        ax.fill_between(points, values, color=ax.plot(points, values)[0].get_color(), alpha=0.15, lw=0)
    else:
        ax.bar(points, values, 0.8 if kind == "probability" else np.ptp(points[:2]) or 1, alpha=0.5)
        ax.xaxis.get_major_locator().set_params(integer=kind == "probability")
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


def plot_ess(result: Any, *, time: Any = None, ax: Any = None) -> Any:
    """The effective sample size of each step, with a mark on each cloud that was then resampled.

    :param result: from a particle filter, or from a smoother, whose ESS is drawn beside its filter's.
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
    if (marked := np.flatnonzero(np.asarray(filtered.resampled)[1:])).size:
        ax.plot(times[marked], ess[marked], ".", color="C3", markersize=5, label="then resampled")
    if 0 < algorithm.ess_threshold < 1:
        threshold = algorithm.ess_threshold * algorithm.num_particles
        ax.axhline(threshold, color="0.5", linestyle=":", linewidth=1, label="threshold")
    _label_axes(ax, "effective sample size")
    ax.set(ylim=(0, 1.05 * algorithm.num_particles))
    ax.legend()
    return ax
