"""A log-density that is one sum, as in a `factor` or a distribution of paths, taken apart into terms.

The search goes back from the total through every operation that is affine in the paths. What it stops at are
the leaves, so that total = constant + sum(weights * leaf) over all leaves. Each element of a leaf can then be
counted at a step of its own.
"""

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
from numpyro_smc.model.ordering.known import Known
from numpyro_smc.model.ordering.operations import Draw, Maker, Operations
from numpyro_smc.model.tracing.graph import Operation
from numpyro_smc.model.tracing.primitives import ELEMENTWISE, INEQUALITIES, RESHAPING, SUMMING
from numpyro_smc.model.tracing.program import Program

Evaluator = Callable[[int], Any]  # gives the value of a node that depends on no path
_LINKS = {type(constraints.positive): "log", type(constraints.unit_interval): "logit"}


@dataclass(eq=False)
class Sum:
    """A value as a constant plus the weighted elements of other values, its `leaves`."""

    operations: Operations
    total: int  # the node of the value
    leaves: list[int]  # their nodes
    checks: dict[int, int]  # for each selection that always chooses one argument, that argument
    inside: list[Operation]  # the operations between the leaves and the total

    def _at(self, leaves: Sequence[Any], constant: Evaluator) -> Array:
        """The sum of the total's elements, for these values of the leaves."""
        values = dict(zip(self.leaves, leaves, strict=True))
        for op in self.inside:
            chosen = self.checks.get(op.outputs[0])
            needed = op.inputs if chosen is None else [chosen]
            values |= {node: constant(node) for node in needed if node not in values}
            if chosen is not None:
                values[op.outputs[0]] = values[chosen]
            self.operations.evaluate(op.outputs, values)
        return jnp.sum(values[self.total] if self.total in values else constant(self.total))

    def _zeros(self) -> list[Array]:
        return [jnp.zeros_like(self.operations.type_at(node)) for node in self.leaves]

    def constant(self, evaluate: Evaluator) -> Array:
        """The sum where all leaves are zero."""
        return self._at(self._zeros(), evaluate)

    def weights(self, position: int, evaluate: Evaluator) -> Array:
        """The weights of one leaf's elements, which are the gradient of the sum."""
        return jax.grad(self._at)(self._zeros(), evaluate)[position]


@dataclass(eq=False)
class Term:
    """One leaf of a `Sum`."""

    node: int
    timing: int  # the whole term that it is part of, element by element, and whose steps it takes
    weights: Callable[[Evaluator], Array]  # computes a weight for each of its elements
    innovation: int | None  # the value of which it is a curved function, element by element
    power: int  # 2 if it is the square of that, 1 if its magnitude, and else 0


def terms_of(
    operations: Operations, known: Known, random: Container[int], total: int
) -> tuple[Sum, list[Term]]:
    """The terms of the sum of a value's elements, as far as they depend on the values `random`."""
    timing = {}  # for each leaf, in the order in which they are met
    checks = {}
    inner = set()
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
        arguments = _linear_arguments(operations, known, random, op)
        if not (arguments and isinstance(op, Operation)):
            timing[node] = whole
            continue
        inner.add(node)
        if op.primitive.name == "select_n" and op.inputs[0] in random:
            checks[node] = arguments[0]
        keeps_places = op.primitive.name in ELEMENTWISE
        for one in reversed(arguments):
            is_alike = keeps_places and operations.type_at(one).shape == operations.type_at(node).shape
            stack.append((one, whole if is_alike else one))
    leaves = list(timing)
    behind = operations.ordered([total], leaves, through_sites=False)
    found = Sum(operations, total, leaves, checks, [op for op in behind if not inner.isdisjoint(op.outputs)])
    terms = []
    for position, node in enumerate(leaves):
        innovation, power = _innovation(operations, random, node)
        terms.append(Term(node, timing[node], functools.partial(found.weights, position), innovation, power))
    return found, terms


def _linear_arguments(
    operations: Operations, known: Known, random: Container[int], op: Maker | None
) -> list[int]:
    """The random arguments of an operation that is affine in them, and none for any other."""
    if not isinstance(op, Operation):
        return []
    name = op.primitive.name
    varying = [node for node in op.inputs if node in random]
    if name == "select_n" and op.inputs[0] in random:
        # NumPyro checks that a value lies in its support, which a draw does, and else gives -inf.
        is_check = _always_holds(operations, known, op.inputs[0]) and np.all(known(op.inputs[1]) == -np.inf)
        return [op.inputs[2]] if is_check else []
    if not all(jnp.issubdtype(operations.type_at(node).dtype, jnp.floating) for node in varying):
        return []
    if name in ("dot_general", "mul"):
        is_affine = len(varying) == 1
    elif name == "div":
        is_affine = len(varying) == 1 and op.inputs[1] not in random
    else:
        is_affine = name in SUMMING or name == "convert_element_type" or bool(rules.moved_arguments(op))
    return varying if is_affine else []


def _always_holds(operations: Operations, known: Known, node: int) -> bool:
    """Whether a condition only asks that a draw be finite and lie within its own support."""
    op = operations.maker(node)
    if not isinstance(op, Operation):
        return False
    name = op.primitive.name
    if name in ("and", "reduce_and", "convert_element_type") or name in RESHAPING:
        return all(_always_holds(operations, known, one) for one in op.inputs)
    if name in INEQUALITIES:
        link = _link_at(operations, op.inputs[0])
        bound = known(op.inputs[1])
        if name in ("gt", "ge"):
            return link is not None and bool(np.all(bound == 0))
        return link == "logit" and bool(np.all(bound == 1))
    if name == "ne":
        bound = known(op.inputs[1])
        return bound is not None and bool(np.isinf(bound).all())
    return name == "is_finite" or (name == "eq" and op.inputs[0] == op.inputs[1])


def _link_at(operations: Operations, node: int) -> str | None:
    """The link of the site of which a value is a copy in any shape, if it is one."""
    maker = operations.maker(node)
    while isinstance(maker, Operation) and maker.primitive.name in RESHAPING:
        maker = operations.maker(maker.inputs[0])
    return link_of(operations.program, maker.name) if isinstance(maker, Draw) else None


def link_of(program: Program, name: str) -> str | None:
    """The scale on which a path is drawn: "log" if it is positive, "logit" if it lies between 0 and 1."""
    support = program.graph.type_of(("support", name)) if ("support", name) in program.graph else None
    return _LINKS.get(type(getattr(support, "base_constraint", support)))


def _innovation(operations: Operations, random: Container[int], leaf: int) -> tuple[int | None, int]:
    """Go back from a leaf, element by element, to a square or a magnitude. See `Term` for the results."""
    node = leaf
    while True:
        op = operations.maker(node)
        if not isinstance(op, Operation) or op.primitive.name not in ELEMENTWISE:
            return None, 0
        varying = {one for one in op.inputs if one in random}
        argument = min(varying)
        if len(varying) > 1 or operations.type_at(argument).shape != operations.type_at(leaf).shape:
            return None, 0
        power = _power_of_magnitude(operations, op)
        if power:
            return argument, power if node == leaf else 0
        node = argument


def _power_of_magnitude(operations: Operations, op: Operation) -> int:
    """2 if an operation squares its argument, 1 if it takes its magnitude, and else 0."""
    name = op.primitive.name
    if name == "square" or op.params.get("y") == 2 or (name == "mul" and len(set(op.inputs)) == 1):
        return 2
    if name == "pow" and np.all(operations.literals.get(op.inputs[1]) == 2):
        return 2
    return 1 if name == "abs" else 0
