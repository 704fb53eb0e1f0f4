"""One value of the parameters that stands for a posterior, and that the model can take."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from numpyro_smc.model.state_space import StateSpace

# Draws form separate clusters if, without this share at either end, one gap spans so much of their range.
_TRIMMED = 0.1
_WIDE_GAP = 0.25
_LEAST_DRAWS = 40  # Fewer have wide gaps by chance, and are not divided further.


def centre_of(model: StateSpace, draws: Mapping[str, ArrayLike]) -> dict[str, Any]:
    """Return the centre of equally weighted draws (S, ...) of the model's free parameters.

    That is the median of each element, within the largest cluster if the draws form several, as under
    switched labels. A discrete site has its commonest value, and the others are given that. Angles are
    taken around their mean direction. Where the median leaves the support, as on a simplex, the mean is
    used, or failing that the nearest draw.
    """
    program = model.program
    kept = {name: np.asarray(draws[name]) for name in model.free_parameters if name in draws}
    for name in kept.keys() & set(program.angles):
        direction = np.angle(np.exp(1j * kept[name]).mean(0))
        kept[name] = direction + _wrapped(kept[name] - direction)
    centre: dict[str, Any] = {}
    for name in [name for name in kept if program[name].is_discrete]:
        values, counts = np.unique(kept[name], axis=0, return_counts=True)
        centre[name] = values[counts.argmax()]
        is_modal = (kept[name] == centre[name]).reshape(len(kept[name]), -1).all(1)
        kept = {other: rows[is_modal] for other, rows in kept.items()}
    continuous = {name: rows for name, rows in kept.items() if name not in centre}
    for name, rows in _largest_cluster(continuous).items():
        value = _inside_support(model.given(centre), name, rows.astype(np.float64))
        centre[name] = _wrapped(value) if name in program.angles else value
    return {name: np.asarray(value, model.type_of(name).dtype) for name, value in centre.items()}


def _wrapped(angles: np.ndarray) -> np.ndarray:
    return np.angle(np.exp(1j * angles))


def _largest_cluster(draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Divide the draws at wide gaps in any element, and keep the larger part each time."""
    if not draws:
        return draws
    table = np.hstack([rows.reshape(len(rows), -1) for rows in draws.values()])
    chosen = np.arange(len(table))
    while len(chosen) >= _LEAST_DRAWS and table.size:
        margin = int(_TRIMMED * len(chosen))
        ordered = np.sort(table[chosen], 0)[margin:-margin]
        gaps = np.diff(ordered, axis=0) / np.maximum(np.ptp(ordered, axis=0), np.finfo(table.dtype).tiny)
        if not gaps.max() > _WIDE_GAP:
            break
        rank, column = np.unravel_index(gaps.argmax(), gaps.shape)
        is_low = table[chosen, column] <= ordered[rank, column]
        chosen = chosen[is_low if is_low.mean() >= 0.5 else ~is_low]
    return {name: rows[chosen] for name, rows in draws.items()}


def _inside_support(model: StateSpace, name: str, rows: np.ndarray) -> np.ndarray:
    median = np.median(rows, axis=0)
    if not median.ndim:
        return median
    mean = rows.mean(0)
    is_known = ("support", name) in model.program.graph
    support: Any = model.scope.get("support", [name])[name] if is_known else None
    if is_known and getattr(support, "base_constraint", support).event_dim == 0:
        return median
    if support is not None and np.all(support(mean)):
        return mean
    return rows[np.square(rows - mean).reshape(len(rows), -1).sum(1).argmin()]
