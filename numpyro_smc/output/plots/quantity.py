"""What the plots of states share: the choice of one element of one site, and the lines drawn over it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from numpyro_smc.errors import quoted
from numpyro_smc.filters.result import Result, Smoothing, held_model
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.data import as_array
from numpyro_smc.output.circle import Window
from numpyro_smc.output.plots.axes import (
    label_time_axis,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

Element = int | tuple[int, ...] | None


class Quantity(NamedTuple):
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


def filtered_of(result: object) -> Any:
    """Return the filter's result behind `result`, or raise if that is not one run of a filter."""
    if not isinstance(result, Result | Smoothing):
        raise TypeError(
            f"This plot takes the result of a filter or smoother, not {type(result).__name__}. "
            "smc.plot_states also takes an MCMC, and what smc.predict returns for any fit."
        )
    filtered = result.filtered
    if np.ndim(filtered.log_likelihood):
        raise ValueError("This plot takes one result, not a batch.")
    return filtered


def quantity_of(result: Any, site: str | None, element: Element) -> Quantity:
    """Return the element that the arguments of a plot choose, or raise if they do not choose one."""
    filtered = filtered_of(result)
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
    return element_of(result, site, element, site in filtered.angles)


def element_of(result: Any, site: str, element: Element, is_angle: bool) -> Quantity:
    """Return one element of a site of anything that has `mean()`, or raise if `element` does not fit it."""
    means = result.mean()
    shape = means[site].shape[1:]
    index = (element,) if isinstance(element, int | np.integer) else element
    if index is None and np.prod(shape) == 1:
        index = (0,) * len(shape)
    if (
        index is None
        or len(index) != len(shape)
        or not all(isinstance(i, int | np.integer) and -n <= i < n for i, n in zip(index, shape, strict=True))
    ):
        raise ValueError(
            f"Site {site!r} has shape {shape}. Choose one of its elements with element=, by integer index."
        )
    quantity = Quantity(result, site, tuple(index), shape)
    if is_angle:
        return quantity._replace(window=Window.around(quantity.of(means)))
    return quantity


def times_of_steps(time: Any, num_steps: int) -> np.ndarray:
    """Return the labels (T,) of the horizontal axis, from a user's `time`."""
    times = np.arange(num_steps) if time is None else np.asarray(time)
    if times.shape != (num_steps,):
        raise ValueError(f"time needs one label for each of the {num_steps} steps, not shape {times.shape}.")
    return times


def label_axes(ax: "Axes", label: str) -> None:
    """Name the axis of time, and the vertical one."""
    label_time_axis(ax)
    ax.set(ylabel=label)


def add_line(ax: "Axes", quantity: Quantity, times: np.ndarray, series: np.ndarray, **style: Any) -> "Line2D":
    """Draw a series as a line, which for an angle leaves at one edge and comes back at the other."""
    if quantity.window:
        rows, shifts = quantity.window.pieces(series)
        if len(rows) > len(series):
            ax.set(ylim=quantity.window.edges)
        times = times[rows]
        series = series[rows] + shifts
    return ax.plot(times, series, **style)[0]


def add_series(ax: "Axes", quantity: Quantity, times: np.ndarray, map_estimate: Any, truth: Any) -> None:
    """Draw the MAP estimate and the truth if they are given, and add the labels and the legend."""
    if map_estimate is not None:
        modes = quantity.in_view(quantity.series(map_estimate, "map_estimate"))
        ax.plot(times, modes, ".", color="C1", ms=5, label="MAP")
    if truth is not None:
        add_line(
            ax, quantity, times, quantity.series(truth, "truth"), ls="--", color="black", lw=1, label="truth"
        )
    label_axes(ax, quantity.label)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
