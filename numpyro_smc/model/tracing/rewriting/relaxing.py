"""A graph in which counts may be fractions, so that a model of counts has derivatives.

A float that is written in the place of an integer stays a float through all arithmetic and all moving of
elements. Any other operation, such as a lookup at that index, gets it rounded. The outcome only guides a
filter, whose weights come from the graph itself.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from numpyro_smc.model.tracing import primitives
from numpyro_smc.model.tracing.derivatives import bind
from numpyro_smc.model.tracing.graph import Body, Graph, Label, Operation, bodies_of
from numpyro_smc.model.tracing.primitives import name_of


class RelaxedGraph(Graph):
    """A graph that takes floats where it was traced with integers. It is no key of compiled code."""

    def __init__(self, graph: Graph) -> None:
        vars(self).update(vars(graph))

    def written(self, label: Label, value: Any) -> dict[int, Any]:
        values = super().written(label, value)
        for node, leaf in zip(self.leaves(label), jax.tree.leaves(value), strict=True):
            if _is_fraction(leaf, self.type_at(node)):
                values[node] = jnp.broadcast_to(leaf, self.shape_of(node))
        return values

    def applied(self, op: Operation, arguments: list[Any]) -> list[Any]:
        if _has_fractions(self, op, arguments):
            return _relaxed(self, op, arguments)
        return super().applied(op, arguments)


def _is_fraction(value: Any, traced: jax.ShapeDtypeStruct) -> bool:
    return jnp.issubdtype(traced.dtype, jnp.integer) and jnp.issubdtype(jnp.result_type(value), jnp.floating)


def _has_fractions(owner: Graph | Body, op: Operation, arguments: Sequence[Any]) -> bool:
    return any(map(_is_fraction, arguments, map(owner.type_at, op.inputs)))


def _relaxed(owner: Graph | Body, op: Operation, arguments: list[Any]) -> list[Any]:
    """Apply an operation to arguments of which some are floats in the place of integers."""
    name = name_of(op)
    if name in primitives.CALLS:
        return _called(bodies_of(op)[0], arguments)
    if name == "convert_element_type" and jnp.issubdtype(op.params["new_dtype"], jnp.integer):
        return arguments
    amounts = _amounts(name, len(arguments))

    def cast(position: int, value: Any) -> Any:
        traced = owner.type_at(op.inputs[position])
        if position in amounts and jnp.issubdtype(traced.dtype, jnp.integer):
            return jnp.asarray(value, float)
        return jnp.round(value).astype(traced.dtype) if _is_fraction(value, traced) else value

    arguments = [cast(position, value) for position, value in enumerate(arguments)]
    params = op.params
    if name in _SCATTERS:
        # Their parameters hold an update that was traced for integers.
        operand, indices, updates = arguments
        return [_SCATTERS[name](operand, indices, updates, params["dimension_numbers"], mode=params["mode"])]
    if name in primitives.CONTRACTING:
        params = params | {"preferred_element_type": None}
    return bind(op.primitive, params, *arguments)


_SCATTERS = {"scatter-add": lax.scatter_add, "scatter-sub": lax.scatter_sub}


def _amounts(name: str, count: int) -> Sequence[int]:
    """Return the positions of those arguments of a primitive that are amounts, and may be fractions."""
    if name in _SCATTERS:
        return primitives.INDEXED["scatter"]
    if name == "select_n":
        return range(1, count)
    is_arithmetic = name in primitives.ARITHMETIC | primitives.MOVING
    return primitives.INDEXED.get(name, range(count) if is_arithmetic else ())


def _called(body: Body, arguments: list[Any]) -> list[Any]:
    values = body.constants | dict(zip(body.inputs, arguments, strict=True))
    for op in body.operations:
        given = [values[node] for node in op.inputs]
        has_fractions = _has_fractions(body, op, given)
        results = _relaxed(body, op, given) if has_fractions else bind(op.primitive, op.params, *given)
        values.update(zip(op.outputs, results, strict=True))
    return [values[node] for node in body.outputs]
