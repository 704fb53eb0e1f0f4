"""The three pictures by which residuals are read: over time, against normal quantiles, and by lag."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import stats

from numpyro_smc.errors import quoted
from numpyro_smc.output.plots.annotated import Positions, annotated, gathered_rounds
from numpyro_smc.output.plots.axes import label_time_axis, set_integer_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEVEL = 0.95  # the probability with which a grey band holds each point, if the model is right
_BAND: dict[str, Any] = {"color": "0.88", "lw": 0, "zorder": 0}
_MAX_SITES = 6  # in one new figure
_MAX_APART = 4  # So many series get a colour each. More are pooled.
_MAX_LAGS = 60  # covers a year of weeks
_LEAST_LAGS = 14  # covers a year of months
_STEPS_FOR_EACH_LAG = 4
_LEAST_PAIRS = 3  # for a correlation to be shown
_MANY = 2000  # Points beyond this number are drawn small, and as pixels.


class _Points(NamedTuple):
    """Residuals without their gaps. Each array is flat, and the last three are those of `Positions`."""

    label: str
    values: np.ndarray
    time: np.ndarray
    step: np.ndarray
    series: np.ndarray

    @property
    def style(self) -> dict[str, Any]:
        is_dense = len(self.values) > _MANY
        return {"marker": ".", "linestyle": "", "markersize": 1.5 if is_dense else 4, "rasterized": is_dense}


def plot_residuals(
    residuals: Mapping[str, Any], site: str | None = None, *, time: Any = None, axes: Any = None
) -> np.ndarray:
    """Plot residuals over time, against normal quantiles, and their autocorrelation.

    If the model is right, each point lies in its grey band with probability 0.95. Up to four elements of a
    row get a colour each, and more are pooled. A lag is counted within one series or one track, and gaps are
    left out of its pairs. Among normal quantiles, the band is that of the colour with the fewest points.

    :param residuals: what `smc.residuals` returns, or any `{site: (T, ...)}`.
    :param site: the site to plot, by default each in a row of its own. The sites `y_0`, `y_1`, ... of a
        Python loop count as one, `"y"`.
    :param time: numbers or dates for the horizontal axis, one for each step or for each datum.
    :param axes: three matplotlib axes for each site; by default those of a new figure.
    :return: the axes, (3,) for one site and (sites, 3) for several.

    Reference: Durbin and Koopman, Time Series Analysis by State Space Methods, section 2.12.
    """
    if not isinstance(residuals, Mapping):
        raise TypeError(
            f"plot_residuals takes the dict that smc.residuals returns, not {type(residuals).__name__}."
        )
    positions = annotated(residuals).positions
    sites = gathered_rounds(residuals, positions)
    seen = [name for name, values in sites.items() if not np.isnan(values).all()]
    if not seen:
        raise ValueError("There is nothing to plot, because every residual is NaN.")
    if site is not None and site not in seen:
        raise ValueError(f"The sites with residuals are {quoted(seen)}, not {site!r}.")
    # A single datum beside a series makes no picture.
    names = [site] if site is not None else [name for name in seen if sites[name].size > 1] or seen
    panels = [_points(name, sites[name], positions.get(name), time) for name in names]
    axes = _new_axes(names) if axes is None else np.asarray(axes)
    if axes.size != 3 * len(names):
        raise ValueError(f"Each of {quoted(names)} needs three axes, but there are {axes.size} in all.")
    for name, groups, (first, second, third) in zip(names, panels, axes.reshape(-1, 3), strict=True):
        _over_time(first, name, groups)
        _against_normal(second, groups)
        _by_lag(third, groups)
    return axes.reshape(3) if len(names) == 1 else axes.reshape(-1, 3)


def _new_axes(names: list[str]) -> np.ndarray:
    import matplotlib.pyplot as plt

    if len(names) > _MAX_SITES:
        raise ValueError(f"That would be {len(names)} rows of panels. Name one site of {quoted(names)}.")
    size = (10, 0.4 + 2.5 * len(names))
    _, axes = plt.subplots(len(names), 3, figsize=size, width_ratios=[1.8, 1, 1.3], layout="constrained")
    return np.asarray(axes)


def _points(name: str, values: np.ndarray, positions: Positions | None, time: Any) -> list[_Points]:
    """Return a site's residuals, in a group for each colour."""
    if positions is None or positions.step.shape != values.shape:
        positions = Positions.along_first_axis(values.shape)
    # A site that is observed at every seventh step has its neighbour at lag 1.
    distinct, steps = np.unique(positions.step, return_inverse=True)
    steps = steps.reshape(values.shape)
    times = positions.time
    if time is not None:
        times = np.asarray(time)
        if times.shape == distinct.shape != values.shape:
            times = times[steps]
        elif times.shape == values.shape[:1]:
            times = np.broadcast_to(times.T, values.shape[::-1]).T
        elif times.shape != values.shape:
            raise ValueError(
                f"time needs one label for each of {len(distinct)} steps, not shape {times.shape}."
            )
    is_seen = ~np.isnan(values)
    groups = {name: is_seen}
    numbers = np.unique(positions.series[is_seen])
    if 1 < len(numbers) <= _MAX_APART and values.ndim > 1:
        groups = {f"element {number}": is_seen & (positions.series == number) for number in numbers}
    return [
        _Points(label, values[chosen].astype(float), times[chosen], steps[chosen], positions.series[chosen])
        for label, chosen in groups.items()
    ]


def _over_time(ax: "Axes", name: str, groups: list[_Points]) -> None:
    for points in groups:
        ax.plot(points.time, points.values, label=points.label, **points.style)
    ax.axhspan(*stats.norm.interval(_LEVEL), **_BAND)
    ax.axhline(0, color="0.4", linewidth=0.8, zorder=1)
    label_time_axis(ax)
    ax.set(ylabel=f"residual of {name}")
    if len(groups) > 1:
        ax.legend(
            ncols=len(groups),
            loc="lower left",
            bbox_to_anchor=(0, 1),
            frameon=False,
            columnspacing=0.5,
            handletextpad=0,
            borderaxespad=0,
            fontsize="small",
        )


def _against_normal(ax: "Axes", groups: list[_Points]) -> None:
    for points in groups:
        ax.plot(_normal_quantiles(len(points.values)), np.sort(points.values), **points.style)
    # The k-th smallest of n uniform numbers has a Beta distribution. The smallest group has the widest band.
    count = min(len(points.values) for points in groups)
    ranks = np.arange(1, count + 1)
    edges = stats.norm.ppf(stats.beta.interval(_LEVEL, ranks, ranks[::-1]))
    ax.fill_between(_normal_quantiles(count), *edges, **_BAND)
    ax.axline((0, 0), slope=1, color="0.4", linewidth=0.8, zorder=1)
    ax.set(xlabel="normal quantile", ylabel="sorted residuals")


def _normal_quantiles(count: int) -> np.ndarray:
    return stats.norm.ppf((np.arange(count) + 0.5) / count)


def _by_lag(ax: "Axes", groups: list[_Points]) -> None:
    longest = max(_longest_series(points) for points in groups)
    wanted = np.clip(math.ceil(longest / _STEPS_FOR_EACH_LAG), _LEAST_LAGS, _MAX_LAGS)
    lags = np.arange(1, max(min(wanted, longest - 1), 1) + 1)
    slot = 1 / len(groups)
    for number, points in enumerate(groups):
        correlations, counts = _autocorrelations(points, lags)
        places = lags + (number - (len(groups) - 1) / 2) * slot
        ax.bar(places, correlations, 0.7 * slot)
        # Each bar has its own band, because gaps leave some series fewer pairs than others.
        limits = stats.norm.isf((1 - _LEVEL) / 2) / np.sqrt(counts)
        edges = np.add.outer(places, [-slot / 2, slot / 2, np.nan]).ravel()
        ax.fill_between(edges, np.repeat(-limits, 3), np.repeat(limits, 3), antialiased=False, **_BAND)
    ax.axhline(0, color="0.4", linewidth=0.8)
    set_integer_ticks(ax.xaxis)
    ax.set(xlabel="lag", ylabel="autocorrelation", xlim=(0.5, lags[-1] + 0.5))


def _longest_series(points: _Points) -> int:
    """Return the most steps that one series spans."""
    order = np.lexsort((points.step, points.series))
    starts = np.flatnonzero(np.diff(points.series[order], prepend=-1))
    steps = points.step[order]
    return int((np.maximum.reduceat(steps, starts) - steps[starts]).max()) + 1


def _autocorrelations(points: _Points, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the correlation at each lag and the number of its pairs, or NaN where there are too few."""
    # In these keys no lag leads from one series into the next.
    keys = points.series.astype(np.int64) * (points.step.max() + lags[-1] + 1) + points.step
    order = np.argsort(keys)
    keys = keys[order]
    centred = points.values[order] - points.values.mean()
    correlations, counts = np.full((2, len(lags)), np.nan)
    for i, lag in enumerate(lags):
        later = np.minimum(np.searchsorted(keys, keys + lag), len(keys) - 1)
        is_pair = keys[later] == keys + lag
        if is_pair.sum() >= _LEAST_PAIRS and centred.any():
            correlations[i] = (centred * centred[later])[is_pair].mean() / np.square(centred).mean()
            counts[i] = is_pair.sum()
    return correlations, counts
