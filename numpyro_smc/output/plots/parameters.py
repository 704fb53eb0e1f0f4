"""A picture of how the parameters' posterior changes as the data arrive."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from numpyro_smc.errors import quoted
from numpyro_smc.filters.handler import site_names
from numpyro_smc.output.plots.axes import band_levels, band_style, label_time_axis
from numpyro_smc.smc2.result import SMC2Result

_MAX_PANELS = 24  # A figure with more would be too large to read.
_PANELS_IN_COLUMN = 4


def plot_parameters(
    result: SMC2Result,
    sites: str | Iterable[str] | None = None,
    *,
    levels: Sequence[float] = (0.5, 0.9),
    time: Any = None,
    axes: Any = None,
) -> np.ndarray:
    """Plot each parameter's posterior median given the data up to each row, with central credible bands.

    :param result: the result of `SMC2`.
    :param sites: the parameters to plot, by default all. Each element gets a panel.
    :param levels: the probability that each band holds.
    :param time: (T,), numbers or dates for the horizontal axis.
    :param axes: matplotlib axes, one for each panel; by default those of a new figure.
    :return: the axes, as an array.
    """
    if not isinstance(result, SMC2Result):
        raise TypeError(f"This plot takes SMC2's result, not {type(result).__name__}. Try smc.plot_states.")
    names = site_names(sites) or tuple(result.params)
    if not names or not set(names) <= set(result.params):
        raise ValueError(f"The parameters are {quoted(result.params) or 'none'}, not {quoted(names)}.")
    levels = band_levels(levels)
    panels = [(name, index) for name in names for index in np.ndindex(result.params[name].shape[1:])]
    times = np.arange(len(result.ess)) if time is None else np.asarray(time)
    if times.shape != result.ess.shape:
        raise ValueError(f"time needs one label for each of the {len(result.ess)} steps, not {times.shape}.")
    axes = _new_axes(len(panels)) if axes is None else np.ravel(axes)
    if len(axes) != len(panels):
        raise ValueError(f"There are {len(panels)} panels to draw, but {len(axes)} axes.")
    # The median comes first, and then the lower and the upper edge of each band.
    quantiles = result.quantile(np.append(0.5, 0.5 + np.outer(levels, [-0.5, 0.5])))
    for ax, (name, index) in zip(axes, panels, strict=True):
        median, *edges = np.asarray(quantiles[name])[:, :, *index].T
        ax.plot(times, median, color="C0", linewidth=1.3, label="median")
        for rank, level in enumerate(levels):
            style = band_style("C0", rank)
            lower, upper = edges[2 * rank : 2 * rank + 2]
            ax.fill_between(times, lower, upper, label=f"{100 * level:g}%", **style)
        ax.set(ylabel=name + (str(list(index)) if index else ""))
        label_time_axis(ax)
    axes[0].legend()
    return axes


def _new_axes(count: int) -> np.ndarray:
    """Return the axes (count,) of a new figure, in a grid."""
    import matplotlib.pyplot as plt

    if count > _MAX_PANELS:
        raise ValueError(f"That would be {count} panels. Choose some sites, or pass axes of your own.")
    columns = math.ceil(count / _PANELS_IN_COLUMN)
    rows = math.ceil(count / columns)
    figure = plt.figure(figsize=(2.4 + 4 * columns, 0.6 + 2 * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, number + 1) for number in range(count)])
