"""The table of a weighted cloud of parameters, laid out as NumPyro lays out that of a chain."""

from collections.abc import Collection, Mapping

import numpy as np
from numpyro.diagnostics import hpdi

_WIDTH = 10  # of a column


def summary_table(
    particles: Mapping[str, np.ndarray],
    log_weights: np.ndarray,
    draws: Mapping[str, np.ndarray],
    angles: Collection[str],
    prob: float,
) -> str:
    """Return a line for each element of the `particles` (N, ...), of which `draws` are a resample."""
    weights = np.exp(np.asarray(log_weights, float))
    weights /= weights.sum()
    # A discrete element has few values anyway, so the copies are told by all elements together.
    table = np.hstack(
        [np.empty((len(weights), 0)), *(one.reshape(len(one), -1) for one in particles.values())]
    )
    _, copies = np.unique(table, axis=0, return_inverse=True)
    ess = 1 / np.square(np.bincount(copies.ravel(), weights)).sum()
    rows = {}
    for name, cloud in particles.items():
        for index in np.ndindex(cloud.shape[1:]):
            values = np.asarray(cloud[:, *index], float)
            resampled = np.asarray(draws[name][:, *index], float)
            if name in angles:
                direction = np.angle(weights @ np.exp(1j * values))
                values = _around(direction, values)
                resampled = _around(direction, resampled)
            mean = weights @ values
            std = np.sqrt(weights @ np.square(values - mean))
            label = name + (f"[{','.join(map(str, index))}]" if index else "")
            rows[label] = mean, std, np.median(resampled), *hpdi(resampled, prob), ess
    margin = max([_WIDTH, *map(len, rows)])
    headings = "mean", "std", "median", f"{50 * (1 - prob):.1f}%", f"{50 * (1 + prob):.1f}%", "n_eff"
    lines = [" " * margin + "".join(heading.rjust(_WIDTH) for heading in headings)]
    for label, numbers in rows.items():
        lines.append(label.rjust(margin) + "".join(f" {number:{_WIDTH - 1}.2f}" for number in numbers))
    return "\n".join(["", *lines, ""])


def _around(direction: float, angles: np.ndarray) -> np.ndarray:
    return direction + np.angle(np.exp(1j * (angles - direction)))
