"""For how many steps the carry remembers a value. This is a proof, where `analysis/lags.py` may guess."""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from numpyro_smc._private import eval_context
from numpyro_smc.errors import is_concrete
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.derivatives import bind
from numpyro_smc.model.tracing.graph import Operation, body_of
from numpyro_smc.model.tracing.primitives import ELEMENTWISE, INDEXED, MOVING, name_of
from numpyro_smc.model.tracing.program import Program, labels, named


def lags_by_leaf(program: Program, leaves: Collection[int], sites: Collection[str]) -> int | None:
    """From the graph alone. None if a leaf that holds something of the `sites` feeds itself."""
    sources = {leaf: program.sources([("next", leaf)]) for leaf in leaves}
    holding = {leaf for leaf in leaves if not named("value", sources[leaf]).isdisjoint(sites)}
    for lags in range(len(leaves) + 1):
        if not holding:
            return lags
        holding = {leaf for leaf in leaves if named("carry", sources[leaf]) & holding}
    return None


def lags_by_element(model: StateSpace, sites: Collection[str]) -> int | None:
    """Follows the sites through arrays that are shifted by fixed indices. None if they never drop out."""
    program = model.program
    graph = model.program.graph
    leaves = model.structure.random_leaves
    inputs = graph.nodes([*program.inputs(), ("time", 0)])
    between = graph.upstream(graph.nodes(labels("next", leaves)), inputs) - inputs
    operations = [op for op in graph.operations if not between.isdisjoint(op.outputs)]
    constants = graph.literals | dict(zip(graph.constant_nodes, model.constants, strict=True))
    known = {node: value for node, value in constants.items() if is_concrete(value) and node not in inputs}
    marked = {node: np.ones(graph.shape_of(node), bool) for node in graph.nodes(labels("value", sites))}
    ends = [(*graph.leaves(("next", leaf)), *graph.leaves(("carry", leaf))) for leaf in leaves]
    for lags in range(sum(graph.type_at(new).size for new, _ in ends) + 1):
        with eval_context():
            found = _followed(operations, graph.type_at, known, marked)
        following = {old: found[new] for new, old in ends if new in found and found[new].any()}
        if not following:
            return lags
        if following.keys() == marked.keys() and all((following[n] == marked[n]).all() for n in marked):
            break
        marked = following
    return None


def _followed(
    operations: Iterable[Operation],
    type_at: Callable[[int], Any],
    known: dict[int, Any],
    marked: Mapping[int, Any],
) -> dict[int, Any]:
    """By value, the elements that may depend on the `marked` ones. Integers that it computes join `known`."""
    marked = dict(marked)
    for op in operations:
        name = name_of(op)
        results = [type_at(node) for node in op.outputs]
        if marked.keys().isdisjoint(op.inputs):
            is_index = not any(jnp.issubdtype(result.dtype, jnp.floating) for result in results)
            if is_index and known.keys() >= {*op.inputs} and op.outputs[0] not in known:
                known.update(
                    zip(op.outputs, bind(op.primitive, op.params, *map(known.get, op.inputs)), strict=True)
                )
            continue
        flags = [marked.get(node, np.zeros(type_at(node).shape, bool)) for node in op.inputs]
        indices = [i for i in range(len(op.inputs)) if name in INDEXED and i not in INDEXED[name]]
        if name == "jit":
            body = body_of(op.params["jaxpr"])
            pairs = list(zip(op.inputs, body.inputs, strict=True))
            given, inner = ({new: one[old] for old, new in pairs if old in one} for one in (known, marked))
            inner = _followed(body.operations, body.type_at, body.constants | given, inner)
            found = [inner.get(node, False) for node in body.outputs]
        elif (name in MOVING or name in INDEXED) and all(op.inputs[i] in known for i in indices):
            arguments = [
                flag.astype(type_at(node).dtype) for flag, node in zip(flags, op.inputs, strict=True)
            ]
            for i in indices:
                arguments[i] = known[op.inputs[i]]
            found = [np.asarray(one) != 0 for one in bind(op.primitive, op.params, *arguments)]
        else:
            found = [np.any(np.broadcast_arrays(*flags), 0) if name in ELEMENTWISE else True] * len(results)
        for node, flag, result in zip(op.outputs, found, results, strict=True):
            if np.any(flag):
                marked[node] = np.broadcast_to(flag, result.shape)
    return marked
