"""Results under the model's own names and in its shapes, where these are not those of its steps."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from numpyro_smc.model.analysis.affine import AFFINE, degrees
from numpyro_smc.model.dynamics import Dynamics, Sites
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import labels

Function = TypeVar("Function", bound=Callable[..., Any])
_IS_STEPWISE = ContextVar("is_stepwise", default=False)
_IS_FOR_AN_ALGORITHM = ContextVar("is_for_an_algorithm", default=False)
# The summaries with an axis beside the site's own, and where that lies.
_FURTHER_AXIS = {"quantile": 1, "probabilities": -1}


@contextlib.contextmanager
def _setting(flag: ContextVar[bool]) -> Iterator[None]:
    token = flag.set(True)
    try:
        yield
    finally:
        flag.reset(token)


def for_an_algorithm() -> contextlib.AbstractContextManager[None]:
    """Within this block, results are summarised however thin their clouds. The caller judges its outcome."""
    return _setting(_IS_FOR_AN_ALGORITHM)


@contextlib.contextmanager
def stepwise() -> Iterator[None]:
    """As `for_an_algorithm`, and results give their sites as the steps have them."""
    with _setting(_IS_STEPWISE), for_an_algorithm():
        yield


def is_for_an_algorithm() -> bool:
    """Whether the caller is within `for_an_algorithm`."""
    return _IS_FOR_AN_ALGORITHM.get()


def in_own_shapes(function: Function) -> Function:
    """Converts the sites that a function or method gives for a filter's or smoother's result."""

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        results = [one.filtered for one in (*args, *kwargs.values()) if hasattr(one, "filtered")]
        layout = getattr(results[0], "own_layout", None) if results else None
        if layout is None or _IS_STEPWISE.get():
            return function(*args, **kwargs)
        with _setting(_IS_STEPWISE):
            sites = function(*args, **kwargs)
        if function.__name__ in ("pf_map", "ps_map", "viterbi", "endpoint_map"):
            return own_modes(results[0].model, sites)
        axis = _FURTHER_AXIS.get(function.__name__)
        rows = {one.row_name: one for one in layout.placements}
        moved = [name for name in sites if name in rows and sites[name].ndim > len(rows[name].rows_shape)]
        if axis is None:
            return layout.own(sites)
        found = layout.own(sites | {name: jnp.moveaxis(sites[name], axis, 0) for name in moved})
        names = [one.name for one in layout.placements if one.row_name in moved]
        return found | {name: jnp.moveaxis(found[name], 0, min(axis, found[name].ndim - 1)) for name in names}

    return wrapped  # type: ignore[return-value]


def own_modes(model: StateSpace, modes: Sites) -> Sites:
    """Modes of states that the model does not record become those of the sites that are affine in them."""
    if model.program.form is None:
        return modes
    layout = model.program.form.layout
    recorded = _affine_sites(model, modes) if set(modes) & set(layout.hidden) else {}
    return (layout if recorded else layout._replace(hidden=())).own(modes | recorded)


@jax.jit
def _affine_sites(model: StateSpace, modes: Sites) -> Sites:
    program = model.program
    dynamics = Dynamics(model)
    rows = {name: modes[name] for name in program.names("step") if name in modes}
    known = labels("value", rows)
    others = [name for name in program.names("step", "deterministic") if name not in rows]
    unknown = {*labels("carry", model.structure.random_leaves), *labels("value", model.random_sites)} - {
        *known
    }
    found = degrees(program.graph, labels("value", others), known, unknown)
    names = [
        name
        for (_, name), degree in found.items()
        if degree == AFFINE and unknown.isdisjoint(program.sources([("value", name)], known))
    ]
    return jax.vmap(lambda time, row: dynamics.at(time).given("value", row).get("value", names))(
        dynamics.times, rows
    )
