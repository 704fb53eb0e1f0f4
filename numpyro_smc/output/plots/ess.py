"""The picture of a particle filter's effective sample size."""

from typing import TYPE_CHECKING, Any

import numpy as np

from numpyro_smc.filters.particle.result import FilterResult
from numpyro_smc.filters.result import marginals_of
from numpyro_smc.output.plots.axes import (
    given_or_new,
)
from numpyro_smc.output.plots.quantity import (
    filtered_of,
    label_axes,
    times_of_steps,
)
from numpyro_smc.smoothing.result import SmootherResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_ess(result: FilterResult | SmootherResult, *, time: Any = None, ax: "Axes | None" = None) -> "Axes":
    """Plot the effective sample size of each step, with a mark on each cloud that was then resampled.

    :param result: the result of a particle filter, or of a smoother, whose ESS is drawn beside its filter's.
    :param time: (T,), numbers or dates for the horizontal axis.
    """
    filtered = filtered_of(result)
    marginals_of(filtered).check_is_online("plot_ess")
    if not isinstance(filtered, FilterResult):
        raise TypeError(f"plot_ess needs particles, which a {type(result).__name__} does not have.")
    ess = np.asarray(filtered.ess)
    algorithm = marginals_of(filtered).algorithm
    times = times_of_steps(time, len(ess))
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
    label_axes(ax, "effective sample size")
    ax.set(ylim=(0, 1.05 * algorithm.num_particles))
    ax.legend()
    return ax
