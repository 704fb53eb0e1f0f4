"""What the plots share: their axes and their credible bands."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_NARROW_INCHES = 4.5  # Matplotlib's usual number of dates would run into each other.


def given_or_new(ax: "Axes | None") -> "Axes":
    """Return `ax`, or the axes of a new figure if it is None."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    _, ax = plt.subplots(layout="constrained")
    return ax


def label_time_axis(ax: "Axes") -> None:
    """Name the horizontal axis, and keep dates on it short."""
    from matplotlib import dates

    ax.set(xlabel="time")
    locator = ax.xaxis.get_major_locator()
    if isinstance(locator, dates.AutoDateLocator):
        if ax.bbox.width / ax.figure.dpi < _NARROW_INCHES:
            locator = dates.AutoDateLocator(minticks=3, maxticks=7)
            ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def set_integer_ticks(axis: Any, are_integers: bool = True) -> None:
    """Say whether the ticks of a numeric axis, such as `ax.xaxis`, may lie only at integers."""
    axis.get_major_locator().set_params(integer=are_integers)


def band_levels(levels: float | Sequence[float]) -> list[float]:
    """Check the probabilities that the bands hold, and return them with the widest first."""
    levels = sorted(np.atleast_1d(levels), reverse=True)
    if not all(0 < level < 1 for level in levels):
        raise ValueError(f"levels are probabilities, between 0 and 1, not {levels}.")
    return levels


def band_style(colour: Any, rank: int) -> dict[str, Any]:
    """Return the options of `fill_between` for a band. Narrower bands, of higher rank, are darker."""
    return {"color": colour, "alpha": min(0.15 + 0.12 * rank, 1), "lw": 0}
