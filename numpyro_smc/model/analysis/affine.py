"""Tells from a graph's operations, without any numbers, whether one value is affine in others.

Whole arrays are judged, and an operation that is not known here counts as nonlinear, so the answer
"affine" is always right and the answer "nonlinear" may be too cautious.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend import core

from numpyro_smc.model.tracing.graph import Graph, Label

CONSTANT, AFFINE, NONLINEAR = 0, 1, 2

# Linear in all float arguments together. An index or a condition that varies is nonlinear already.
_LINEAR = {
    *("add", "add_any", "cumsum", "neg", "reduce_sum", "sub", "scatter-add", "scatter-sub"),
    *("dynamic_slice", "dynamic_update_slice", "gather", "scatter", "select_n", "slice", "split", "unstack"),
    *("broadcast_in_dim", "concatenate", "pad", "reshape", "rev", "squeeze", "stack", "tile", "transpose"),
    *("copy", "name", "stop_gradient"),
}
_BILINEAR = {"conv_general_dilated", "dot_general", "mul"}
_DIVISOR = {"div": 1, "triangular_solve": 0}  # which argument must be constant
_CALLS = {"closed_call", "custom_jvp_call", "custom_vjp_call", "jit", "remat2"}
# JAX takes the derivative of these from a rule, which need not be that of their values.
OWN_SLOPES = frozenset({"custom_jvp_call", "custom_vjp_call", "stop_gradient"})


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
    known = dict.fromkeys(graph.nodes(held), CONSTANT) | dict.fromkeys(graph.nodes(variables), AFFINE)
    for op in graph.operations:
        inputs = [known.get(node, CONSTANT) for node in op.inputs]
        found = _degrees_of(op.primitive.name, op.params, inputs, unknown)
        for position, node in enumerate(op.outputs):
            known.setdefault(node, found if isinstance(found, int) else found[position])
    return known


def _degrees_of(
    name: str, params: Mapping[str, Any], inputs: Sequence[int], unknown: Collection[str]
) -> int | list[int]:
    """The degree of all of an operation's results, or of each."""
    highest = max(inputs, default=CONSTANT)
    if highest != CONSTANT and name in unknown:
        return NONLINEAR
    if highest == CONSTANT or name in _LINEAR or (name == "integer_pow" and params["y"] == 1):
        return highest
    if name == "convert_element_type" and jnp.issubdtype(params["new_dtype"], jnp.floating):
        return highest
    if name in _BILINEAR:
        return min(sum(inputs), NONLINEAR)
    if name in _DIVISOR and inputs[_DIVISOR[name]] == CONSTANT:
        return highest
    if name in _CALLS:
        return _degrees_in(next(iter(core.jaxprs_in_params(params))), inputs, unknown)
    if name == "cond" and inputs[0] == CONSTANT:
        branches = [_degrees_in(jaxpr, inputs[1:], unknown) for jaxpr in core.jaxprs_in_params(params)]
        return [max(results) for results in zip(*branches, strict=True)]
    return NONLINEAR


def _degrees_in(jaxpr: Any, inputs: Sequence[int], unknown: Collection[str]) -> list[int]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> int:
        return CONSTANT if isinstance(atom, core.Literal) else known.get(atom, CONSTANT)

    for eqn in jaxpr.eqns:
        found = _degrees_of(eqn.primitive.name, eqn.params, [read(atom) for atom in eqn.invars], unknown)
        for position, var in enumerate(eqn.outvars):
            known[var] = found if isinstance(found, int) else found[position]
    return [read(atom) for atom in jaxpr.outvars]
