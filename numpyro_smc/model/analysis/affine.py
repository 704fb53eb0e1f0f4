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
from numpyro_smc.model.tracing.primitives import (
    BILINEAR,
    CALLS,
    CUSTOM_CALLS,
    DIVIDING,
    LINEAR,
    MULTIPLY_ADD,
    OWN_SLOPES,
    Application,
    name_of,
)

# The degree of a value, as of a polynomial in the variables. All degrees above 1 count alike.
CONSTANT = 0
AFFINE = 1
NONLINEAR = 2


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
    """The degree of every value that the graph computes. The arguments are those of `degrees`."""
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


def degrees_of(operation: Application, inputs: Sequence[int], unknown: Collection[str]) -> int | list[int]:
    """The degree of all of an operation's results, or of each, from those of its arguments."""
    name = name_of(operation)
    params = operation.params
    highest = max(inputs, default=CONSTANT)
    if highest != CONSTANT and name in unknown:
        return NONLINEAR
    # An index or a condition that varies is nonlinear already.
    if highest == CONSTANT or name in LINEAR or (name == "integer_pow" and params["y"] == 1):
        return highest
    if name == "convert_element_type" and params["new_dtype"] in (jnp.float32, jnp.float64):
        return highest
    if name in BILINEAR:
        return min(sum(inputs), NONLINEAR)
    if name in MULTIPLY_ADD:
        left, right, addend = inputs
        return max(min(left + right, NONLINEAR), addend)
    if name in DIVIDING and inputs[DIVIDING[name]] == CONSTANT:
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


def _degrees_in_scan(params: dict[str, Any], inputs: Sequence[int], unknown: Collection[str]) -> list[int]:
    """Repeat the body until the degrees of its carry stop rising."""
    num_constants, num_carried = scan_counts(params)
    carried = slice(num_constants, num_constants + num_carried)
    current = list(inputs)
    while True:
        results = _degrees_in(params["jaxpr"].jaxpr, current, unknown)
        carry = list(map(max, current[carried], results))
        if carry == current[carried]:
            return [*carry, *results[num_carried:]]
        current[carried] = carry


def _degrees_in(jaxpr: core.Jaxpr, inputs: Sequence[int], unknown: Collection[str]) -> list[int]:
    """The degree of each result of a jaxpr, from those of its arguments."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> int:
        return CONSTANT if isinstance(atom, core.Literal) else known.get(atom, CONSTANT)

    for eqn in jaxpr.eqns:
        found = degrees_of(eqn, [read(atom) for atom in eqn.invars], unknown)
        for position, var in enumerate(eqn.outvars):
            known[var] = found if isinstance(found, int) else found[position]
    return [read(atom) for atom in jaxpr.outvars]
