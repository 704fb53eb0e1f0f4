"""Pictures of a state's density, at one step or at all. Each returns the axes that it drew on."""

import operator
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from scipy import stats

from numpyro_smc.estimates.density import marginal_log_density
from numpyro_smc.filters.result import Result, Smoothing, marginals_of
from numpyro_smc.filters.series_result import SeriesSummaries
from numpyro_smc.output.circle import TURN, Window
from numpyro_smc.output.plots.axes import (
    given_or_new,
    set_integer_ticks,
)
from numpyro_smc.output.plots.quantity import (
    Element,
    Quantity,
    add_series,
    quantity_of,
    times_of_steps,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NUM_POINTS = 200  # A density is evaluated at so many points, which look like a smooth curve.
_NUM_BINS = 60  # A histogram has fewer bins by default, so that each holds enough particles.
_TAILS = (0.001, 0.999)  # By default a density is shown between these quantiles,
_MARGIN = 0.05  # and this share of that range beyond them.
_NUM_TURNS = 4  # A wrapped normal density is summed over so many turns on either side.


class _Density(NamedTuple):
    """The densities of some rows on one grid."""

    points: np.ndarray  # (P,), evenly spaced
    values: np.ndarray  # (rows, P)
    kind: Literal["curve", "histogram", "probability"]  # The last has one bin for each integer.


def _in_its_series(quantity: Quantity) -> Quantity:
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
    quantity: Quantity, rows: np.ndarray, limits: tuple[float, float] | None, bins: int | None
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


def _gaussian_density(quantity: Quantity, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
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


def _model_density(quantity: Quantity, rows: np.ndarray, points: np.ndarray) -> np.ndarray | None:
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
    quantity = quantity_of(result, site, element)
    if quantity.window and limits is not None:
        quantity = quantity._replace(window=Window(sum(limits) / 2))
    times = times_of_steps(time, quantity.num_steps)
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
    add_series(ax, quantity, times, map_estimate, truth)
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
    quantity = quantity_of(result, site, element)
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
