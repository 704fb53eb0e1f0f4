"""Distances between two sets of points, for scoring a tracker against the truth."""

import numpy as np
from numpy.typing import ArrayLike

from numpyro_smc.model.tracing.data import as_array


def _matched_cost(
    truth: ArrayLike, estimate: ArrayLike, cutoff: float, order: float
) -> tuple[float, int, int]:
    """The least total cost of pairing off the smaller set, with the smaller and the larger size."""
    from scipy.optimize import linear_sum_assignment

    if not (cutoff > 0 and order >= 1):
        raise ValueError(f"cutoff must be positive and order at least 1, not {cutoff} and {order}.")
    first = np.asarray(as_array(truth), float)
    second = np.asarray(as_array(estimate), float)
    fewer, more = sorted((len(first), len(second)))
    if not fewer:
        return 0.0, fewer, more
    first = first.reshape(len(first), -1)
    second = second.reshape(len(second), -1)
    if first.shape[1] != second.shape[1]:
        raise ValueError(
            f"The sets have {first.shape[1]} and {second.shape[1]} coordinates. Select the same ones."
        )
    costs = np.minimum(np.linalg.norm(first[:, None] - second, axis=-1), cutoff) ** order
    return float(costs[linear_sum_assignment(costs)].sum()), fewer, more


def ospa(truth: ArrayLike, estimate: ArrayLike, *, cutoff: float, order: float = 1.0) -> float:
    """The OSPA distance between point sets (m, d) and (n, d): an error per target, at most `cutoff`.

    With m <= n, the cutoff c and the order p, it is

        ((least sum of min(distance, c)**p over m pairs + c**p (n - m)) / n)**(1 / p).

    Reference: Schuhmacher, Vo and Vo, A Consistent Metric for Performance Evaluation of Multi-Object Filters.
    """
    cost, fewer, more = _matched_cost(truth, estimate, cutoff, order)
    return ((cost + cutoff**order * (more - fewer)) / max(more, 1)) ** (1 / order)


def gospa(truth: ArrayLike, estimate: ArrayLike, *, cutoff: float, order: float = 1.0) -> float:
    """The GOSPA distance with alpha = 2 between point sets (m, d) and (n, d): a total over all targets.

    With m <= n, the cutoff c and the order p, a missed or false target costs c**p / 2, and the distance is

        (least sum of min(distance, c)**p over m pairs + c**p (n - m) / 2)**(1 / p).

    Reference: Rahmathullah, Garcia-Fernandez and Svensson, Generalized Optimal Sub-Pattern Assignment Metric.
    """
    cost, fewer, more = _matched_cost(truth, estimate, cutoff, order)
    return (cost + cutoff**order * (more - fewer) / 2) ** (1 / order)
