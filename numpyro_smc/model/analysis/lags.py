"""Counts the lags of a model: for how many steps its carry remembers a value.

Draw an arrow from leaf i of the carry to leaf j if the step computes the new j from the old i. Without a
cycle, the count is the length of the longest chain of arrows. With one, the carry never forgets, unless the
cycle is a buffer: an array that reads itself only to be shifted and written to.

The graph does not hold the indices by which a buffer is shifted. `count_lags` therefore takes it to be
overwritten within its length, and its callers must check that it is. `prove_lags` is given the indices, and
follows each element until it drops out.
"""

import functools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_smc._private import eval_context
from numpyro_smc.errors import is_concrete
from numpyro_smc.model.tracing.derivatives import bind
from numpyro_smc.model.tracing.graph import Label, Operation, body_of
from numpyro_smc.model.tracing.primitives import (
    CALLS,
    COPYING,
    ELEMENTWISE,
    INDEXED,
    MOVING,
    name_of,
    primitives_in,
)
from numpyro_smc.model.tracing.program import RANDOM, Program, labels, named

TypeAt = Callable[[int], jax.ShapeDtypeStruct]


def count_lags(
    program: Program, leaves: Collection[int], held: Collection[Label] = (), *, allow_buffers: bool = True
) -> int | None:
    """After how many steps, at most, the steps' sites and `held` fix the carry's `leaves`; None if never."""
    parents = {i: named("carry", program.sources([("next", i)], held)) & set(leaves) for i in leaves}
    count = 0
    while parents:
        # Take off the leaves that read no other. The slowest of them decides how long that takes.
        first = [leaf for leaf in parents if parents[leaf] <= {leaf}]
        buffers = [leaf for leaf in first if parents[leaf]]
        lengths = [_buffer_length(program, leaf, held) if allow_buffers else 0 for leaf in buffers]
        if not first or 0 in lengths:
            return None
        count += max(lengths, default=1)
        parents = {leaf: others - set(first) for leaf, others in parents.items() if leaf not in first}
    return max(count, 1)


def prove_lags(
    program: Program, leaves: tuple[int, ...], sites: tuple[str, ...], constants: Sequence[Any]
) -> int | None:
    """For how many steps, at most, the `leaves` hold anything of the step's `sites`; None if for ever."""
    count = _lags_without_buffers(program, leaves, sites)
    return _lags_of_elements(program, leaves, sites, constants) if count is None else count


@functools.lru_cache(maxsize=128)
def _lags_without_buffers(program: Program, leaves: tuple[int, ...], sites: tuple[str, ...]) -> int | None:
    values = labels("value", sites)
    holding = [leaf for leaf in leaves if not program.history([("next", leaf)]).isdisjoint(values)]
    return count_lags(program, holding, allow_buffers=False) if holding else 0


def _buffer_length(program: Program, leaf: int, held: Collection[Label]) -> int:
    """The length of a leaf that reads itself, if it is a buffer, and else 0."""
    graph = program.graph
    old = graph.nodes([("carry", leaf)])
    behind = program.behind([("next", leaf)], held)
    between = (behind & graph.downstream(old, graph.nodes([*program.inputs(), *held]))) - old
    used = {name for op in graph.operations if between.intersection(op.outputs) for name in primitives_in(op)}
    is_only_shifted = used <= MOVING.union(INDEXED, CALLS, COPYING)
    fresh = [*labels("value", program.names("step", *RANDOM)), *held, *labels("carry", program.changed)]
    is_written = not behind.isdisjoint(graph.nodes(fresh) - old)
    if not (is_written and is_only_shifted):
        return 0
    return max(graph.type_of(("carry", leaf)).shape, default=0)


def _lags_of_elements(
    program: Program, leaves: Sequence[int], sites: Sequence[str], constants: Sequence[Any]
) -> int | None:
    """Mark the elements of the sites, and repeat the step until no element of the carry is marked."""
    graph = program.graph
    inputs = graph.nodes([*program.inputs(), ("time", 0)])
    between = graph.upstream(graph.nodes(labels("next", leaves)), inputs) - inputs
    operations = [op for op in graph.operations if not between.isdisjoint(op.outputs)]
    numbers = graph.literals | dict(zip(graph.constant_nodes, constants, strict=True))
    known = {node: value for node, value in numbers.items() if is_concrete(value) and node not in inputs}
    marked = {node: np.ones(graph.shape_of(node), bool) for node in graph.nodes(labels("value", sites))}
    ends = [(*graph.leaves(("next", leaf)), *graph.leaves(("carry", leaf))) for leaf in leaves]
    num_elements = sum(graph.type_at(new).size for new, _ in ends)
    for lags in range(num_elements + 1):
        with eval_context():
            found = _spread_marks(operations, graph.type_at, known, marked)
        following = {old: found[new] for new, old in ends if new in found and found[new].any()}
        if not following:
            return lags
        if following.keys() == marked.keys() and all((following[n] == marked[n]).all() for n in marked):
            break
        marked = following
    return None


def _spread_marks(
    operations: Iterable[Operation], type_at: TypeAt, known: dict[int, Any], marked: Mapping[int, np.ndarray]
) -> dict[int, np.ndarray]:
    """For each value, the elements that may depend on the `marked` ones. Indices on the way join `known`."""
    marked = dict(marked)
    for op in operations:
        if marked.keys().isdisjoint(op.inputs):
            is_index = not any(jnp.issubdtype(type_at(node).dtype, jnp.floating) for node in op.outputs)
            if is_index and known.keys() >= set(op.inputs) and op.outputs[0] not in known:
                results = bind(op.primitive, op.params, *(known[node] for node in op.inputs))
                known.update(zip(op.outputs, results, strict=True))
            continue
        for node, marks in zip(op.outputs, _marks_after(op, type_at, known, marked), strict=True):
            if np.any(marks):
                marked[node] = np.broadcast_to(marks, type_at(node).shape)
    return marked


def _marks_after(
    op: Operation, type_at: TypeAt, known: Mapping[int, Any], marked: Mapping[int, np.ndarray]
) -> list[Any]:
    """The marks of each result of one operation. If it has no rule here, all elements are marked."""
    name = name_of(op)
    if name == "jit":
        body = body_of(op.params["jaxpr"])
        pairs = list(zip(op.inputs, body.inputs, strict=True))
        known_inside = body.constants | {inner: known[outer] for outer, inner in pairs if outer in known}
        marked_inside = {inner: marked[outer] for outer, inner in pairs if outer in marked}
        found = _spread_marks(body.operations, body.type_at, known_inside, marked_inside)
        return [found.get(node, False) for node in body.outputs]
    marks = [marked.get(node, np.zeros(type_at(node).shape, bool)) for node in op.inputs]
    indices = [i for i in range(len(op.inputs)) if name in INDEXED and i not in INDEXED[name]]
    if (name in MOVING or name in INDEXED) and all(op.inputs[i] in known for i in indices):
        arguments = [
            known[node] if i in indices else marks[i].astype(type_at(node).dtype)
            for i, node in enumerate(op.inputs)
        ]
        return [np.asarray(result) != 0 for result in bind(op.primitive, op.params, *arguments)]
    if name in ELEMENTWISE:
        return [np.any(np.broadcast_arrays(*marks), 0)] * len(op.outputs)
    return [True] * len(op.outputs)
