"""The parameter that is profiled, the values that the user asks for, and the edges of its support."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from numpyro_smc.errors import ModelError, quoted
from numpyro_smc.learning.problem import Problem, unknown_parameters
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import named

_LEAST_VALUES = 4  # Fewer cannot lie both inside and outside an interval, on each side of its top.
_EDGE_SHARE = 1e-3  # An edge is evaluated this share of the way to the nearest value.


class Grid(NamedTuple):
    """The checked request for a profile."""

    name: str
    values: np.ndarray  # (n,), ascending and distinct
    edges: tuple[float, float]  # of the support, which may be infinite
    kind: jax.ShapeDtypeStruct  # of the site

    def as_site(self, value: float, estimate: float) -> np.ndarray:
        """Return the site's value that stands for `value`, given the parameter's overall estimate.

        On an edge, such as a scale of zero, a model often has no density. So it is evaluated just inside.
        """
        if value in self.edges:
            gaps = np.append(self.values, estimate) - value
            nearest = min(gaps[gaps != 0], key=abs)
            next_float = np.nextafter(*np.array([value, value + nearest], self.kind.dtype))
            value += max(_EDGE_SHARE * nearest, float(next_float) - value, key=abs)
        return np.full(self.kind.shape, value, self.kind.dtype)


def requested(grid: object) -> tuple[str, np.ndarray]:
    """Return the one name in `{name: values}`, with its values (n,)."""
    if not isinstance(grid, Mapping) or not grid:
        raise TypeError(
            "profile takes the key, then one parameter with its values, and then the model's arguments, as "
            'in profile(key, {"q": np.linspace(10, 100, 10)}, y).'
        )
    if len(grid) > 1:
        raise ValueError(
            f"A profile is of one parameter, not of {quoted(grid)}. Call profile once for each, or fix the "
            "others with params={...}."
        )
    ((name, values),) = grid.items()
    try:
        return name, np.atleast_1d(np.asarray(values, float))
    except (TypeError, ValueError):
        raise TypeError(f"The values of {name!r} must be a list or an array of numbers.") from None


def check_is_parameter(model: StateSpace, name: str) -> None:
    """Raise unless the site is one number that an estimator would estimate."""
    unknown = unknown_parameters(model)
    if name in model.params:
        raise ModelError(f"params fixes {name!r}, so it has no profile. Leave it out of params.")
    if name in model.initial:
        raise ModelError(
            f"{name!r} counts as initial state, and is integrated out. To profile it, give an "
            "initial_state=[...] that does not list it."
        )
    if name not in unknown:
        raise ModelError(f"profile names {name!r}, but the parameters are {quoted(unknown) or 'none'}.")
    kind = model.program.graph.type_of(("value", name))
    if not isinstance(kind, jax.ShapeDtypeStruct) or kind.size != 1:
        raise ModelError(
            f"A profile is of one number, but parameter {name!r} holds several. Give the element that you "
            "want a site of its own, and join it to the others in the model, as with jnp.append."
        )


def checked_grid(problem: Problem, name: str, values: np.ndarray) -> Grid:
    """Return the grid, or raise if the values do not suit the parameter."""
    if values.ndim != 1:
        raise ValueError(f"The values of {name!r} must lie along one axis, but have shape {values.shape}.")
    if not np.isfinite(values).all():
        raise ValueError(f"The values of {name!r} must be finite, but include NaN or infinity.")
    kind = problem.model.type_of(name)
    # Values count as equal if the model's floats cannot tell them apart.
    rounded, firsts = np.unique(values.astype(kind.dtype), return_index=True)
    values = values[firsts]
    low, high = _edges(problem, name)
    is_outside = (rounded < low) | (rounded > high)
    if is_outside.any():
        raise ValueError(
            f"The value {values[is_outside][0]:g} lies outside the support of {name!r}, which runs from "
            f"{low:g} to {high:g}. Keep the values within it, or widen its prior or its constraint."
        )
    if len(values) < _LEAST_VALUES:
        raise ValueError(
            f"A profile needs at least {_LEAST_VALUES} different values of {name!r}, not {len(values)}. "
            "Give about ten, which reach well beyond the estimate on both sides."
        )
    low = values[0] if rounded[0] == low else low
    high = values[-1] if rounded[-1] == high else high
    return Grid(name, values, (float(low), float(high)), kind)


def _edges(problem: Problem, name: str) -> tuple[Any, Any]:
    """Return the ends of a parameter's support, in the precision of its values."""
    model = problem.model
    read = named("value", model.program.sources([("support", name)]))
    others = [other for other in problem.names if other != name and other in read]
    if others:
        raise ModelError(
            f"The support of {name!r} moves with {quoted(others)}, so it cannot be held while that is "
            "estimated. Give it a fixed support, and declare the bound on the other parameter instead."
        )
    support = model.scope.get("support", [name])[name]
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    ends = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    low, high = (np.asarray(end, model.type_of(name).dtype).ravel()[0] for end in ends)
    return low, high
