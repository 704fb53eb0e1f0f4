"""A log-density that is one sum, as in a `factor` or a distribution of paths, taken apart into terms."""

import functools
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from numpyro_smc.model.ordering import rules
from numpyro_smc.model.ordering.operations import Draw, Known, Operations
from numpyro_smc.model.tracing.graph import Operation
from numpyro_smc.model.tracing.primitives import ELEMENTWISE, RESHAPING
from numpyro_smc.model.tracing.program import Program

Evaluator = Callable[[int], Any]  # gives the value of a node that depends on no path
_LINEAR = {"add", "add_any", "neg", "reduce_sum", "sub"}
_SCALING = {"div", "dot_general", "mul"}
_LINKS = {type(constraints.positive): "log", type(constraints.unit_interval): "logit"}


@dataclass(eq=False)
class Sum:
    """A value as a constant plus the weighted elements of other values, its `leaves`."""

    operations: Operations
    total: int
    leaves: list[int]
    checks: dict[int, int]  # selections that always choose one argument, and that argument
    inside: list[Operation]  # between the leaves and the total

    def _at(self, leaves: Sequence[Any], constant: Evaluator) -> Array:
        values = dict(zip(self.leaves, leaves, strict=True))
        for op in self.inside:
            chosen = self.checks.get(op.outputs[0])
            values |= {
                node: constant(node) for node in ([chosen] if chosen else op.inputs) if node not in values
            }
            values |= {op.outputs[0]: values[chosen]} if chosen else {}
            self.operations.evaluate(op.outputs, values)
        return jnp.sum(values[self.total] if self.total in values else constant(self.total))

    def _zeros(self) -> list[Array]:
        return [jnp.zeros_like(self.operations.type_at(node)) for node in self.leaves]

    def constant(self, evaluate: Evaluator) -> Array:
        """The sum where all leaves are zero."""
        return self._at(self._zeros(), evaluate)

    def weights(self, position: int, evaluate: Evaluator) -> Array:
        """Those of one leaf's elements."""
        return jax.grad(self._at)(self._zeros(), evaluate)[position]


@dataclass(eq=False)
class Term:
    """One leaf of a `Sum`."""

    node: int
    timing: int  # the whole term that it is part of, element by element
    weights: Callable[[Evaluator], Array]
    innovation: int | None  # the value of which it is a curved function, element by element
    power: int  # 2 if it is the square of that, 1 if its magnitude, and else 0


def terms_of(
    operations: Operations, known: Known, random: Container[int], total: int
) -> tuple[Sum, list[Term]]:
    """The terms of the sum of a value's elements, as far as they depend on the values `random`."""
    found = Sum(operations, total, [], {}, [])
    timing = {}
    seen = set()
    stack = [(total, total)]
    while stack:
        node, whole = stack.pop()
        if node in seen:
            continue
        seen.add(node)
        op = operations.maker(node)
        if node not in random:
            continue
        if not (arguments := _linear_arguments(operations, known, random, op)):
            found.leaves.append(node)
            timing[node] = whole
            continue
        found.checks |= (
            {node: arguments[0]} if op.primitive.name == "select_n" and op.inputs[0] in random else {}
        )
        keeps_places = op.primitive.name in ELEMENTWISE
        for one in arguments[::-1]:
            is_alike = keeps_places and operations.type_at(one).shape == operations.type_at(node).shape
            stack.append((one, whole if is_alike else one))
    inner = {node for node in seen if node in random} - set(found.leaves)
    found.inside = [op for op in operations.ordered([total], found.leaves, False) if inner & set(op.outputs)]
    return found, [
        Term(
            node,
            timing[node],
            functools.partial(found.weights, i),
            *_innovation(operations, random, node),
        )
        for i, node in enumerate(found.leaves)
    ]


def _linear_arguments(operations: Operations, known: Known, random: Container[int], op: Any) -> list[int]:
    """The random arguments of an operation that is affine in them."""
    if not isinstance(op, Operation):
        return []
    name = op.primitive.name
    varying = [node for node in op.inputs if node in random]
    if name == "select_n" and op.inputs[0] in random:
        # NumPyro's check that a value lies in its support, which a draw does.
        is_check = _always_holds(operations, known, op.inputs[0])
        return [op.inputs[2]] if is_check and np.all(known(op.inputs[1]) == -np.inf) else []
    if not all(jnp.issubdtype(operations.type_at(node).dtype, jnp.floating) for node in varying):
        return []
    if name in _SCALING:
        return varying if len(varying) == 1 and (name != "div" or op.inputs[1] not in random) else []
    return varying if name in _LINEAR or name == "convert_element_type" or rules.moved_arguments(op) else []


def _always_holds(operations: Operations, known: Known, node: int) -> bool:
    op = operations.maker(node)
    name = op.primitive.name if isinstance(op, Operation) else ""
    if name in ("and", "reduce_and", "convert_element_type", *RESHAPING):
        return all(_always_holds(operations, known, one) for one in op.inputs)
    if name in ("gt", "ge", "lt", "le"):
        link = _link_at(operations, op.inputs[0])
        bound = known(op.inputs[1])
        return bool(link and np.all(bound == 0) if name[0] == "g" else link == "logit" and np.all(bound == 1))
    if name == "ne":
        return (bound := known(op.inputs[1])) is not None and bool(np.isinf(bound).all())
    return name == "is_finite" or (name == "eq" and op.inputs[0] == op.inputs[1])


def _link_at(operations: Operations, node: int) -> str | None:
    while isinstance(maker := operations.maker(node), Operation) and maker.primitive.name in RESHAPING:
        node = maker.inputs[0]
    return link_of(operations.program, maker.name) if isinstance(maker, Draw) else None


def link_of(program: Program, name: str) -> str | None:
    """The scale on which a path is drawn: "log" if it is positive, "logit" if it lies between 0 and 1."""
    support = program.graph.type_of(("support", name)) if ("support", name) in program.graph else None
    return _LINKS.get(type(getattr(support, "base_constraint", support)))


def _innovation(operations: Operations, random: Container[int], leaf: int) -> tuple[int | None, int]:
    node = leaf
    while isinstance(op := operations.maker(node), Operation) and op.primitive.name in ELEMENTWISE:
        name = op.primitive.name
        varying = {one for one in op.inputs if one in random}
        if len(varying) > 1 or operations.type_at(min(varying)).shape != operations.type_at(leaf).shape:
            break
        is_square = name == "square" or op.params.get("y") == 2 or (name == "mul" and len({*op.inputs}) == 1)
        is_square |= name == "pow" and np.all(operations.literals.get(op.inputs[1]) == 2)
        if is_square or name == "abs":
            return min(varying), int(1 + is_square) * (node == leaf)
        node = min(varying)
    return None, 0
