"""What a graph computes, as plain data: enough to compare it with another, in any process."""

import functools
import hashlib
import re
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from numpyro_smc.model.tracing.graph import Graph, Label
from numpyro_smc.model.tracing.identity import SameObject, identity_of
from numpyro_smc.model.tracing.primitives import primitives_in

# Raise this whenever the operations of a density change, or stored results will not resume.
_EDITION = 1
# Addresses in memory, and where a function's source lies.
_OF_THIS_PROCESS = re.compile(r"0x[0-9a-f]+| at [^'\"]*:\d+")


class OutlineStep(NamedTuple):
    """An operation, without the means to run it."""

    name: str  # of its primitive
    options: str  # a digest of its parameters
    inputs: tuple[int, ...]  # the numbers of the values that it reads
    outputs: tuple[int, ...]  # and of those that it computes


class Outline(NamedTuple):
    """A `Graph` that can be pickled, but not evaluated."""

    steps: tuple[OutlineStep, ...]
    types: tuple[tuple[tuple[int, ...], str], ...]  # each value's shape and dtype
    labels: tuple[tuple[Label, tuple[int, ...]], ...]  # each label with the values that it marks
    literals: tuple[tuple[int, Hashable], ...]  # the values that belong to the graph, with their elements
    constants: tuple[int, ...]  # the values that the model's constants fill
    rows: tuple[int, ...]  # the values that are one step's row of an array
    edition: int = 0  # the `_EDITION` of the code that wrote its densities


@functools.lru_cache(maxsize=128)
def rows_of(graph: Graph) -> dict[int, int]:
    """Map each value that is one step's row of an array to that array. The scan's inputs come first."""
    graph = graph.as_traced
    if ("time", 0) not in graph:
        return {}
    clock = graph.nodes([("time", 0)])
    rows = {}
    for op in graph.operations:
        if clock.isdisjoint(op.inputs):
            continue
        if "dynamic_slice" in primitives_in(op) and op.inputs[0] not in clock:
            rows[op.outputs[0]] = op.inputs[0]
        elif all(node in clock or node in graph.constant_nodes for node in op.inputs):
            clock.update(op.outputs)
    return rows


@functools.lru_cache(maxsize=128)
def outline_of(graph: Graph) -> Outline:
    """The outline of a graph as it was traced, so that a later release may refine it otherwise."""
    graph = graph.as_traced
    return Outline(
        tuple(
            OutlineStep(op.primitive.name, _digest(op.params), op.inputs, op.outputs)
            for op in graph.operations
        ),
        tuple((kind.shape, str(kind.dtype)) for kind in map(graph.type_at, range(graph.num_values))),
        tuple((label, graph.leaves(label)) for label in graph),
        tuple((node, tuple(np.ravel(value).tolist())) for node, value in graph.literals.items()),
        graph.constant_nodes,
        tuple(rows_of(graph)),
        _EDITION,
    )


def _digest(options: dict[str, Any]) -> str:
    """A hash of an operation's parameters, apart from functions, that is the same in every process."""
    identity = identity_of({name: value for name, value in options.items() if not callable(value)})
    return hashlib.blake2b(text_of(identity).encode(), digest_size=16).hexdigest()


def text_of(part: Any) -> str:
    """Describe an object by a text that is the same in every process."""
    if isinstance(part, tuple):
        return f"({','.join(map(text_of, part))})"
    if isinstance(part, SameObject):
        return text_of(part.value)
    return part.hex() if isinstance(part, bytes) else _OF_THIS_PROCESS.sub("", repr(part))
