"""What the plots share: their axes and their credible bands."""

from typing import Any

import numpy as np


def given_or_new(ax: Any) -> Any:
    """`ax`, or if it is None the axes of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def label_time_axis(ax: Any) -> None:
    """Name the horizontal axis, and keep dates on it short."""
    from matplotlib import dates

    ax.set(xlabel="time")
    if isinstance(locator := ax.xaxis.get_major_locator(), dates.AutoDateLocator):
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def band_levels(levels: Any) -> list[float]:
    """The probability that each band holds, widest first."""
    levels = sorted(np.atleast_1d(levels), reverse=True)
    if not all(0 < level < 1 for level in levels):
        raise ValueError(f"levels are probabilities, between 0 and 1, not {levels}.")
    return levels


def band_style(colour: Any, rank: int) -> dict[str, Any]:
    """Options of `fill_between`. Narrower bands, of higher rank, are darker."""
    return {"color": colour, "alpha": min(0.15 + 0.12 * rank, 1), "lw": 0}
