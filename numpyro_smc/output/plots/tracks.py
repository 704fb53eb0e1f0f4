"""Pictures of tracking results. They return the axes that they drew on."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from numpyro_smc.output.layout import storable_times
from numpyro_smc.output.plots.axes import given_or_new, label_time_axis, set_integer_ticks
from numpyro_smc.tracking.model.timeline import as_given
from numpyro_smc.tracking.results import Associations

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BAND_IN_STDS = 1.645  # A normal variable lies so close to its mean with probability 0.9.
_LEAST_PROBABILITY = 1e-4  # A lower bar could not be seen, and would only widen the axis.


def _on_axis(result: Associations, days: np.ndarray) -> np.ndarray:
    """Return dates if the data has them, and otherwise numbers. matplotlib has no axis for durations."""
    times = storable_times(as_given(days, result.model.program.tracking.date_type))
    return times if times.dtype.kind == "M" else days


def plot_tracks(
    result: Associations, *, elements: Sequence[int] | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Plot the smoothed tracks of the representative labelling, with their measurements and grey clutter.

    :param result: the result of `RBMCDA.run` or `tracking_posterior`.
    :param elements: two elements of the state for a map, or one to draw against time with a 90% band.
        By default they are the first one or two, as many as a measurement has. Measurements are drawn only
        by default.
    """
    ax = given_or_new(ax)
    tracks = result.tracks()
    labels = result.labelling()
    rows = result.measurements
    by_default = range(min(rows.shape[1], tracks.mean.shape[1], 2))
    shown = list(by_default if elements is None else elements)
    if len(shown) not in (1, 2):
        raise ValueError(f"elements must name one or two elements of the state, not {elements}.")
    is_map = len(shown) == 2
    has_points = elements is None and not result.model.program.tracking.angles
    points = rows[:, :2].T if is_map else (_on_axis(result, result.times), rows[:, 0])
    times = _on_axis(result, tracks.time)
    if has_points:
        ax.plot(*(axis[labels == 0] for axis in points), "x", color="0.6", markersize=4)
    for target in np.unique(tracks.target):
        own = tracks.target == target
        x = tracks.mean[own, shown[0]] if is_map else times[own]
        y = tracks.mean[own, shown[-1]]
        colour = ax.plot(x, y, linewidth=1.2)[0].get_color()
        if has_points:
            ax.plot(*(axis[labels == target] for axis in points), ".", color=colour, markersize=5)
        if not is_map:
            margin = _BAND_IN_STDS * np.sqrt(tracks.cov[own, shown[0], shown[0]])
            ax.fill_between(x, y - margin, y + margin, color=colour, alpha=0.2, linewidth=0)
    label_time_axis(ax)
    ax.set(xlabel=f"state[{shown[0]}]" if is_map else "time", ylabel=f"state[{shown[-1]}]")
    return ax


def plot_count(result: Associations, *, over_time: bool = False, ax: "Axes | None" = None) -> "Axes":
    """Plot the posterior of the number of distinct targets.

    :param result: the result of `RBMCDA.run` or `tracking_posterior`.
    :param over_time: whether to plot the mean number of live targets against time instead.
    """
    ax = given_or_new(ax)
    if over_time:
        order = np.argsort(result.times, kind="stable")
        ax.step(_on_axis(result, result.times)[order], np.asarray(result.num_live)[order], where="post")
        label_time_axis(ax)
        ax.set(ylabel="live targets", ylim=(0, None))
        return ax
    probabilities = result.count_probabilities()
    counts = np.flatnonzero(probabilities > _LEAST_PROBABILITY)
    ax.bar(counts, probabilities[counts])
    ax.set(xlabel="number of targets", ylabel="probability")
    set_integer_ticks(ax.xaxis)
    return ax
