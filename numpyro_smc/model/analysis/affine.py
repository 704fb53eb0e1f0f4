"""Tells from a graph's operations, without any numbers, whether one value is affine in others.

Whole arrays are judged, and an operation that is not known here counts as nonlinear, so the answer
"affine" is always right and the answer "nonlinear" may be too cautious.
"""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend import core

from numpyro_smc._private import scan_counts
from numpyro_smc.model.tracing.graph import Graph, Label
from numpyro_smc.model.tracing.primitives import CALLS, CUSTOM_CALLS, INDEXED, MOVING, name_of

CONSTANT = 0
AFFINE = 1
NONLINEAR = 2

# Linear in all float arguments together. An index or a condition that varies is nonlinear already.
_LINEAR = {
    *(
        "add",
        "add_any",
        "cumsum",
        "neg",
        "reduce_sum",
        "reduce_window_sum",
        "sub",
        "scatter-add",
        "scatter-sub",
    ),
    *("select_n", "stop_gradient", *MOVING, *INDEXED),
}
_BILINEAR = {"conv_general_dilated", "dot_general", "mul"}
_DIVISOR = {"div": 1, "triangular_solve": 0}  # which argument must be constant
# JAX takes the derivative of these from a rule, which need not be that of their values.
OWN_SLOPES = CUSTOM_CALLS | {"stop_gradient"}


def degrees(
    graph: Graph,
    wanted: Iterable[Label],
    variables: Iterable[Label],
    held: Iterable[Label] = (),
    unknown: Collection[str] = OWN_SLOPES,
) -> dict[Label, int]:
    """How each wanted label depends on all `variables` jointly, while the labels `held` stay fixed.

    The operations `unknown` count as nonlinear. By default, "affine" then holds of the Jacobian too.
    """
    known = degrees_by_node(graph, variables, held, unknown)
    return {
        label: max((known.get(node, CONSTANT) for node in graph.nodes([label])), default=CONSTANT)
        for label in wanted
    }


def degrees_by_node(
    graph: Graph, variables: Iterable[Label], held: Iterable[Label], unknown: Collection[str]
) -> dict[int, int]:
    """As `degrees`, for every value that the graph computes."""
    known = dict.fromkeys(graph.nodes(held), CONSTANT)
    for node in graph.nodes(variables):
        # An integer may serve as an index, and its division rounds.
        known[node] = AFFINE if jnp.issubdtype(graph.type_at(node).dtype, jnp.floating) else NONLINEAR
    for op in graph.operations:
        inputs = [known.get(node, CONSTANT) for node in op.inputs]
        found = degrees_of(op, inputs, unknown)
        for position, node in enumerate(op.outputs):
            known.setdefault(node, found if isinstance(found, int) else found[position])
    return known


def degrees_of(operation: Any, inputs: Sequence[int], unknown: Collection[str]) -> int | list[int]:
    """The degree of all of an operation's results, or of each, from those of its arguments."""
    name = name_of(operation)
    params = operation.params
    highest = max(inputs, default=CONSTANT)
    if highest != CONSTANT and name in unknown:
        return NONLINEAR
    if highest == CONSTANT or name in _LINEAR or (name == "integer_pow" and params["y"] == 1):
        return highest
    if name == "convert_element_type" and params["new_dtype"] in (jnp.float32, jnp.float64):
        return highest
    if name in _BILINEAR:
        return min(sum(inputs), NONLINEAR)
    if name in ("fma", "fmuladd"):
        return max(min(inputs[0] + inputs[1], NONLINEAR), inputs[2])
    if name in _DIVISOR and inputs[_DIVISOR[name]] == CONSTANT:
        return highest
    if name in CALLS or name in CUSTOM_CALLS:
        return _degrees_in(next(iter(core.jaxprs_in_params(params))), inputs, unknown)
    if name == "custom_linear_solve" and not any(inputs[: sum(params["const_lengths"])]):
        return highest
    if name == "scan":
        return _degrees_in_scan(params, inputs, unknown)
    if name == "cond" and inputs[0] == CONSTANT:
        branches = [_degrees_in(jaxpr, inputs[1:], unknown) for jaxpr in core.jaxprs_in_params(params)]
        return [max(results) for results in zip(*branches, strict=True)]
    return NONLINEAR


def _degrees_in_scan(params: Any, inputs: Sequence[int], unknown: Collection[str]) -> list[int]:
    first, count = scan_counts(params)
    current = list(inputs)
    while True:
        results = _degrees_in(params["jaxpr"].jaxpr, current, unknown)
        carry = list(map(max, current[first : first + count], results))
        if carry == current[first : first + count]:
            return [*carry, *results[count:]]
        current[first : first + count] = carry


def _degrees_in(jaxpr: Any, inputs: Sequence[int], unknown: Collection[str]) -> list[int]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> int:
        return CONSTANT if isinstance(atom, core.Literal) else known.get(atom, CONSTANT)

    for eqn in jaxpr.eqns:
        found = degrees_of(eqn, [read(atom) for atom in eqn.invars], unknown)
        for position, var in enumerate(eqn.outvars):
            known[var] = found if isinstance(found, int) else found[position]
    return [read(atom) for atom in jaxpr.outvars]
