"""Where a plot is drawn. matplotlib is imported only when new axes are needed."""

from typing import Any


def given_or_new(ax: Any) -> Any:
    """`ax`, or if it is None the axes of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]
