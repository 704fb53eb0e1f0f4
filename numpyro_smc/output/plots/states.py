"""The picture of a site over time: its mean and credible bands, from a filter, a chain or predictions."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpyro.infer import MCMC
from scipy import stats

from numpyro_smc.filters.particle.result import FilterResult
from numpyro_smc.filters.result import Result, Smoothing, marginals_of
from numpyro_smc.output.plots.axes import (
    band_levels,
    band_style,
    given_or_new,
)
from numpyro_smc.output.plots.draws import Draws, draws_of
from numpyro_smc.output.plots.quantity import (
    Element,
    add_line,
    add_series,
    element_of,
    quantity_of,
    times_of_steps,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_states(
    result: Result | Smoothing | MCMC | Mapping[str, Any],
    site: str | None = None,
    *,
    element: Element = None,
    levels: Sequence[float] = (0.5, 0.9),
    map_estimate: Any = None,
    truth: Any = None,
    data: Any = None,
    time: Any = None,
    label: str = "mean",
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot a site's mean over time, with central credible bands.

    For an `MCMC` or predictions, the data is drawn in if it is that of the site, or on the site's scale, and
    a dotted line marks where a forecast begins.

    :param result: the result of a filter or smoother, an `MCMC` that has run, its export to ArviZ, or draws
        `{site: (S, T, ...)}` such as `predict` and `forecast` return. With `store_history=False` a filter
        has no quantiles, so the bands are those of a Gaussian with each step's mean and std.
    :param site: the site to plot. By default it is the only latent one with a time axis, or for predictions
        the only observed one. `"x"` also stands for the sites `x_0`, `x_1`, ... of a Python loop.
    :param element: the index of one element, for a site that has several.
    :param levels: the probability that each band holds.
    :param map_estimate: modes to mark, such as `smc.pf_map(filtered)`: a dict by site or an array (T, ...).
    :param truth: the true values, in the same form or as a constant.
    :param data: points to draw, in the same form, with NaN at gaps.
    :param time: (T,), numbers or dates for the horizontal axis.
    :param label: the mean's name in the legend, to tell results on the same axes apart.
    """
    summaries: Any = result
    if isinstance(result, MCMC | Mapping):
        summaries = draws_of(result, site)
        quantity = element_of(summaries, summaries.site, element, summaries.is_angle)
    else:
        quantity = quantity_of(result, site, element)
    levels = band_levels(levels)
    times = times_of_steps(time, quantity.num_steps)
    mean = quantity.of(summaries.mean())
    ax = given_or_new(ax)
    is_summary = isinstance(result, FilterResult) and not marginals_of(result).has_history
    colour = add_line(ax, quantity, times, mean, linewidth=1.3, label=label).get_color()
    for rank, level in enumerate(levels):
        tails = np.array([1 - level, 1 + level]) / 2
        if is_summary:
            band = mean[:, None] + quantity.of(summaries.std())[:, None] * stats.norm.ppf(tails)
        else:
            band = quantity.of(summaries.quantile(tails))
        name = f"{100 * level:g}%, as if Gaussian" if is_summary else f"{100 * level:g}%"
        style = band_style(colour, rank)
        first, *others = quantity.window.copies(mean, band) if quantity.window else [band]
        ax.fill_between(times, *first.T, label=name, **style)
        for other in others:
            ax.fill_between(times, *other.T, **style)
        if quantity.window and others:
            ax.set(ylim=quantity.window.edges)
    points = None if data is None else quantity.series(data, "data")
    if isinstance(summaries, Draws):
        if points is None:
            points = summaries.data_for(quantity.element)
        else:
            summaries = summaries._replace(data=summaries.data or {"data": points})
        if summaries.last_row_with_data is not None:
            ax.axvline(times[summaries.last_row_with_data], color="0.4", linestyle=":", linewidth=1)
    if points is not None:
        ax.plot(times, quantity.in_view(points), ".", color="black", markersize=3, label="data")
    add_series(ax, quantity, times, map_estimate, truth)
    return ax
