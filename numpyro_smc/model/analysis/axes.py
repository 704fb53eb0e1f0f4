"""Finds the batch axes of each operation, and evaluates one index of them alone.

An axis is a batch axis if element i of the results along it reads only element i of the arguments, as under
`vmap`. Only the arguments that vary count: the others are known whole, and can be sliced. An operation that
is not known here has no batch axes, so the answer may be too cautious, but is never wrong.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax

from numpyro_smc._private import scan_counts
from numpyro_smc.model.tracing.derivatives import bind
from numpyro_smc.model.tracing.graph import Body, Operation, Shape, bodies_of, body_of
from numpyro_smc.model.tracing.primitives import (
    CALLS,
    CUMULATIVE,
    ELEMENTWISE,
    FACTORING,
    LEADING,
    NESTING,
    REDUCING,
    SCATTERING,
    name_of,
)

Axes = tuple[int, ...]  # where each of the batch axes that are followed lies in one value
_Places = Sequence[tuple[Any, ...]]  # the same for several values, with None for an axis that a value lacks
_Candidate = tuple[tuple[int | None, ...], int]  # an axis of each argument, and an axis of the results

# For the primitives that are told the shape of their result: the parameter that holds it.
_SIZES = {
    "broadcast_in_dim": "shape",
    "reshape": "new_sizes",
    "slice": "limit_indices",
    "dynamic_slice": "slice_sizes",
}


class BatchAxis(NamedTuple):
    """Where one batch axis lies in each argument and each result, or None if that value lacks it."""

    inputs: tuple[int | None, ...]
    outputs: tuple[int | None, ...]


class Batching(NamedTuple):
    """What an operation does with the arguments that vary."""

    varies: tuple[bool, ...]  # whether each result varies
    axes: tuple[BatchAxis, ...]


def batching_of(op: Operation, shape_of: Callable[[int], Shape], varies: Sequence[bool]) -> Batching:
    """The batch axes, longer than 1, that all varying arguments have. `varies` says which those are."""
    if name_of(op) in NESTING:
        return _nested_batching(op, tuple(varies))
    shapes = [shape_of(node) for node in op.inputs]
    results = [shape_of(node) for node in op.outputs]
    found = []
    for candidates, output in _candidates(name_of(op), op.params, shapes, results[0]):
        size = results[0][output]
        inputs = tuple(
            axis if axis is not None and 0 <= axis < len(shape) and shape[axis] == size else None
            for axis, shape in zip(candidates, shapes, strict=True)
        )
        if size > 1 and all(axis is not None for axis, flag in zip(inputs, varies, strict=True) if flag):
            found.append(BatchAxis(inputs, (output,) * len(results)))
    return Batching((True,) * len(results), tuple(found))


def _other_axes(axes: Iterable[int], rank: int) -> list[int]:
    return sorted(set(range(rank)) - set(axes))


def _candidates(
    name: str, params: Mapping[str, Any], shapes: Sequence[Shape], result: Shape
) -> list[_Candidate]:
    """The axes that a primitive does not mix. The caller drops those whose lengths do not agree."""
    count = len(shapes)
    rank = len(shapes[0])

    def all_but(*touched: int) -> list[_Candidate]:
        return [((axis,) * count, axis) for axis in range(len(result)) if axis not in touched]

    if name in ELEMENTWISE or name in LEADING or name in ("slice", "dynamic_slice", "tile"):
        return all_but()
    if name in CUMULATIVE or name in ("split", "top_k"):
        return all_but(params.get("axis", rank - 1))
    if name in ("concatenate", "sort"):
        return all_but(params["dimension"])
    if name == "rev":
        return all_but(*params["dimensions"])
    if name == "pad":
        return all_but(*(axis for axis, config in enumerate(params["padding_config"]) if any(config)))
    if name == "dynamic_update_slice":
        return all_but(*(axis for axis in range(rank) if shapes[1][axis] != result[axis]))
    if name == "triangular_solve":
        free = rank - 1 if params["left_side"] else rank - 2
        return [*all_but(rank - 2, rank - 1), ((None, free), free)]
    if name in FACTORING:
        return all_but(rank - 2, rank - 1)
    if name in REDUCING or name in ("squeeze", "unstack"):
        gone = params.get("axes", params.get("dimensions", [params.get("axis")]))
        return [((axis,), place) for place, axis in enumerate(_other_axes(gone, rank))]
    if name == "stack":
        kept = _other_axes([params["axis"]], rank + 1)
        return [((axis,) * count, place) for axis, place in enumerate(kept)]
    if name == "broadcast_in_dim":
        return [((axis,), place) for axis, place in enumerate(params["broadcast_dimensions"])]
    if name == "transpose":
        return [((axis,), place) for place, axis in enumerate(params["permutation"])]
    if name == "reshape" and params["dimensions"] is None:
        # An axis survives if as many elements lie before it afterwards.
        places = {math.prod(result[:place]): place for place in range(len(result)) if result[place] > 1}
        before = {axis: math.prod(shapes[0][:axis]) for axis in range(rank)}
        return [((axis,), places[size]) for axis, size in before.items() if size in places]
    if name == "dot_general":
        return _dot_candidates(params["dimension_numbers"], rank, len(shapes[1]))
    if name == "conv_general_dilated" and params["batch_group_count"] == 1:
        numbers = params["dimension_numbers"]
        return [((numbers.lhs_spec[0], None), numbers.out_spec[0])]
    if name == "gather":
        return _gather_candidates(params["dimension_numbers"], rank, len(result))
    if name in SCATTERING:
        return _scatter_candidates(params["dimension_numbers"], result, updates=shapes[2])
    return []


def _dot_candidates(numbers: lax.DotDimensionNumbers, left_rank: int, right_rank: int) -> list[_Candidate]:
    """The result has the shared batch axes, then the free ones of the left side, then those of the right."""
    (left_summed, right_summed), (left_batch, right_batch) = numbers
    pairs: list[tuple[int | None, ...]] = list(zip(left_batch, right_batch, strict=True))
    pairs += [(axis, None) for axis in _other_axes([*left_summed, *left_batch], left_rank)]
    pairs += [(None, axis) for axis in _other_axes([*right_summed, *right_batch], right_rank)]
    return [(pair, place) for place, pair in enumerate(pairs)]


def _gather_candidates(numbers: lax.GatherDimensionNumbers, rank: int, result_rank: int) -> list[_Candidate]:
    """The axes of the operand that are not indexed, and then the axes of the indices."""
    paired = dict(zip(numbers.start_indices_batching_dims, numbers.operand_batching_dims, strict=True))
    kept = _other_axes([*numbers.collapsed_slice_dims, *paired.values()], rank)
    found: list[_Candidate] = [
        ((axis, None), place)
        for axis, place in zip(kept, numbers.offset_dims, strict=True)
        if axis not in numbers.start_index_map
    ]
    for axis, place in enumerate(_other_axes(numbers.offset_dims, result_rank)):
        found.append(((paired.get(axis), axis), place))
    return found


def _scatter_candidates(
    numbers: lax.ScatterDimensionNumbers, result: Shape, updates: Shape
) -> list[_Candidate]:
    """The axes that are updated whole, and then those along which the operand has indices of its own."""
    paired = dict(zip(numbers.scatter_indices_batching_dims, numbers.operand_batching_dims, strict=True))
    kept = _other_axes([*numbers.inserted_window_dims, *paired.values()], len(result))
    scattered = _other_axes(numbers.update_window_dims, len(updates))
    found: list[_Candidate] = [
        ((axis, None, window), axis)
        for axis, window in zip(kept, numbers.update_window_dims, strict=True)
        if axis not in numbers.scatter_dims_to_operand_dims and updates[window] == result[axis]
    ]
    for index, axis in paired.items():
        found.append(((axis, index, scattered[index]), axis))
    return found


class Ties:
    """Follows the axes of varying values through operations, and finds those that are batch axes of all.

    This is a union-find structure over pairs (node, axis). Pairs that are one batch axis of an operation are
    joined, and a set is dropped as soon as some operation mixes one of its members.
    """

    def __init__(self, shape_of: Callable[[Any], Shape], varying: Iterable[Hashable]) -> None:
        self.shape_of = shape_of
        self.varying = set(varying)
        self._parents: dict[tuple[Hashable, Any], tuple[Hashable, Any]] = {}
        self._mixed: list[tuple[Hashable, int]] = []

    def _root(self, member: tuple[Hashable, Any]) -> tuple[Hashable, Any]:
        parent = self._parents.get(member, member)
        while parent != member:
            self._parents[member] = self._parents.get(parent, parent)
            member = parent
            parent = self._parents.get(member, member)
        return member

    def follow(self, operations: Iterable[Operation]) -> None:
        """Take in operations, in their order."""
        for op in operations:
            varies = [node in self.varying for node in op.inputs]
            if not any(varies):
                continue
            found = batching_of(op, self.shape_of, varies)
            self.varying.update(node for node, flag in zip(op.outputs, found.varies, strict=True) if flag)
            self.tie([*op.inputs, *op.outputs], [axis.inputs + axis.outputs for axis in found.axes])

    def tie(self, nodes: Sequence[Hashable], batch_axes: Iterable[Sequence[int | None]]) -> None:
        """Join the places that each batch axis has in these nodes. All their other axes count as mixed."""
        kept = [i for i, node in enumerate(nodes) if node in self.varying]
        complete = [places for places in batch_axes if all(places[i] is not None for i in kept)]
        for i in kept:
            others = set(range(len(self.shape_of(nodes[i])))) - {places[i] for places in complete}
            self._mixed += [(nodes[i], axis) for axis in others]
            for places in complete:
                root = self._root((nodes[kept[0]], places[kept[0]]))
                self._parents[self._root((nodes[i], places[i]))] = root

    def axes(self) -> list[dict[Any, int]]:
        """Each axis that no operation mixes, as its place in every value that has it."""
        members = defaultdict(list)
        for node in sorted(self.varying, key=str):
            for axis, size in enumerate(self.shape_of(node)):
                if size > 1:
                    members[self._root((node, axis))].append((node, axis))
        mixed = set(map(self._root, self._mixed))
        found = []
        for root, pairs in members.items():
            places = dict(pairs)
            # An axis that occurs twice in one value, as in an outer product, is no batch axis.
            if root not in mixed and len(places) == len(pairs):
                found.append(places)
        return found


def _nested_batching(op: Operation, varies: tuple[bool, ...]) -> Batching:
    """The batch axes that all bodies of a call, a scan or a `cond` have in common."""
    name = op.primitive.name
    skipped = 1 if name == "cond" else 0  # the index of the branch is no argument of a body
    counts = scan_counts(op.params) if name == "scan" else None
    first, *others = [_body_batching(body, varies[skipped:], counts) for body in bodies_of(op)]
    if any(varies[:skipped]) or any(other.varies != first.varies for other in others):
        return Batching((True,) * len(op.outputs), ())
    common = [axis for axis in first.axes if all(axis in other.axes for other in others)]
    axes = tuple(BatchAxis((None,) * skipped + axis.inputs, axis.outputs) for axis in common)
    return Batching(first.varies, axes)


@functools.lru_cache(maxsize=1024)
def _body_batching(body: Body, varies: tuple[bool, ...], counts: tuple[int, int] | None) -> Batching:
    """The batch axes of one body. For a scan, `counts` says how many constants and carried values it has."""
    num_constants, num_carried = counts or (0, 0)
    carry = list(zip(body.inputs[num_constants:], body.outputs[:num_carried], strict=False))
    varying = {node for node, flag in zip(body.inputs, varies, strict=True) if flag}
    # What varies at the end of one iteration does so from the start of the next.
    while True:
        ties = Ties(body.shape_of, varying)
        ties.follow(body.operations)
        added = {old for old, new in carry if new in ties.varying} - varying
        if not added:
            break
        varying |= added
    for old, new in carry:
        ties.tie([old, new], [(axis, axis) for axis in range(len(body.shape_of(old)))])
    outputs = [old for old, _ in carry] + list(body.outputs[num_carried:])

    def places(axis: dict[int, int], nodes: Sequence[int], num_unstacked: int) -> tuple[int | None, ...]:
        """Outside a scan, its rows and its outputs have the axis of time in front."""
        shifts = [int(counts is not None and i >= num_unstacked) for i in range(len(nodes))]
        return tuple(axis[node] + shifts[i] if node in axis else None for i, node in enumerate(nodes))

    axes = [
        BatchAxis(places(axis, body.inputs, num_constants + num_carried), places(axis, outputs, num_carried))
        for axis in ties.axes()
        if axis.keys() == ties.varying
    ]
    return Batching(tuple(node in ties.varying for node in outputs), tuple(axes))


def taken(value: Any, axes: Iterable[int | None], indices: Sequence[Any]) -> Any:
    """A whole value at one index of each of these axes, which keep a length of 1."""
    for axis, index in zip(axes, indices, strict=True):
        if axis is not None and jnp.shape(value)[axis] > 1:
            value = lax.dynamic_slice_in_dim(value, index, 1, axis, allow_negative_indices=False)
    return value


def apply_at(
    op: Operation, batch_axes: Sequence[BatchAxis], arguments: Sequence[Any], indices: Sequence[Any]
) -> list[Any]:
    """The results of an operation at one index of each batch axis. Arguments are whole or `taken` already."""
    name = op.primitive.name
    inputs = list(zip(*(axis.inputs for axis in batch_axes), strict=True))
    outputs = list(zip(*(axis.outputs for axis in batch_axes), strict=True))
    arguments = [taken(value, axes, indices) for value, axes in zip(arguments, inputs, strict=True)]
    if name in CALLS:
        (body,) = bodies_of(op)
        return _body_at(body, inputs, outputs, indices, *arguments)
    if name == "cond":
        branches = [functools.partial(_body_at, body, inputs[1:], outputs, indices) for body in bodies_of(op)]
        return lax.switch(arguments[0], branches, *arguments[1:])
    if name == "scan":
        return _scan_at(op, inputs, outputs, indices, arguments)
    if name == "custom_jvp_call":
        return _custom_jvp_at(op, inputs, outputs, indices, arguments)
    if name == "custom_vjp_call":
        return _custom_vjp_at(op, inputs, outputs, indices, arguments)
    params = dict(op.params)
    if name == "gather":
        params["slice_sizes"] = _with_unit_axes(params["slice_sizes"], inputs[0])
    elif name in _SIZES:
        params[_SIZES[name]] = _with_unit_axes(params[_SIZES[name]], outputs[0])
    return bind(op.primitive, params, *arguments)


def _with_unit_axes(shape: Shape, axes: Axes) -> Shape:
    return tuple(1 if axis in axes else size for axis, size in enumerate(shape))


def evaluate_at(
    operations: Iterable[Operation],
    shape_of: Callable[[int], Shape],
    values: dict[int, Any],
    axes: dict[int, Axes],
    indices: Sequence[Any],
) -> None:
    """Extend `values` and `axes` by the results of operations.

    A value that has an entry in `axes` holds only the `indices` of those axes. Any other is whole.
    """
    for op in operations:
        arguments = [values[node] for node in op.inputs]
        varies = [node in axes for node in op.inputs]
        if not any(varies):
            values.update(zip(op.outputs, bind(op.primitive, op.params, *arguments), strict=True))
            continue
        found = batching_of(op, shape_of, varies)
        first = varies.index(True)
        by_place = {axis.inputs[first]: axis for axis in found.axes}
        batch_axes = [by_place[place] for place in axes[op.inputs[first]]]
        values.update(zip(op.outputs, apply_at(op, batch_axes, arguments, indices), strict=True))
        for i, node in enumerate(op.outputs):
            if found.varies[i]:
                axes[node] = cast(Axes, tuple(axis.outputs[i] for axis in batch_axes))


def _body_at(
    body: Body, inputs: _Places, outputs: _Places, indices: Sequence[Any], *arguments: Any
) -> list[Any]:
    """The results of a body at one index of its batch axes, which lie at these places."""
    values = body.constants | dict(zip(body.inputs, arguments, strict=True))
    axes = {node: places for node, places in zip(body.inputs, inputs, strict=True) if None not in places}
    evaluate_at(body.operations, body.shape_of, values, axes, indices)
    return [taken(values[node], places, indices) for node, places in zip(body.outputs, outputs, strict=True)]


def _scan_at(
    op: Operation, inputs: _Places, outputs: _Places, indices: Sequence[Any], arguments: Sequence[Any]
) -> list[Any]:
    """A scan whose body is evaluated at one index of the batch axes."""
    (body,) = bodies_of(op)
    num_constants, num_carried = scan_counts(op.params)
    num_whole = num_constants + num_carried

    def in_step(places: _Places, num_unstacked: int) -> _Places:
        """Within a step, rows and outputs lack the axis of time."""
        rows = [tuple(axis - 1 if axis else axis for axis in axes) for axes in places[num_unstacked:]]
        return [*places[:num_unstacked], *rows]

    def step(carry: Sequence[Any], row: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        given = *arguments[:num_constants], *carry, *row
        results = _body_at(body, in_step(inputs, num_whole), in_step(outputs, num_carried), indices, *given)
        return results[:num_carried], results[num_carried:]

    first = arguments[num_constants:num_whole]
    rows = arguments[num_whole:]
    last, stacked = lax.scan(step, first, rows, op.params["length"], op.params["reverse"])
    return [*last, *stacked]


def _custom_jvp_at(
    op: Operation, inputs: _Places, outputs: _Places, indices: Sequence[Any], arguments: Sequence[Any]
) -> list[Any]:
    """A function with its own derivative rule, which is evaluated at the same index."""
    (body,) = bodies_of(op)
    avals = op.params["call_jaxpr"].in_avals
    floats = [i for i, aval in enumerate(avals) if jnp.issubdtype(aval.dtype, jnp.inexact)]
    moving = [i for i in floats if i >= op.params["num_consts"]]

    def whole_derivative(*given: Any) -> Any:
        def function(changed: dict[int, Any]) -> Any:
            return bind(op.primitive, op.params, *(changed.get(i, given[i]) for i in range(len(avals))))

        tangents = dict(zip(moving, given[len(avals) :], strict=True))
        return jax.jvp(function, ({i: given[i] for i in moving},), (tangents,))

    @jax.custom_jvp
    def function(indices: Any, *arguments: Any) -> list[Any]:
        return _body_at(body, inputs, outputs, indices, *arguments)

    @function.defjvp
    def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        derivative = body_of(jax.make_jaxpr(whole_derivative)(*avals, *(avals[i] for i in moving)))
        places = [*inputs, *(inputs[i] for i in moving)]
        _, *changes = tangents  # the indices come first, and do not move
        results = _body_at(derivative, places, [*outputs, *outputs], *primals, *(changes[i] for i in moving))
        return results[: len(outputs)], results[len(outputs) :]

    return function(list(indices), *arguments)


def _custom_vjp_at(
    op: Operation, inputs: _Places, outputs: _Places, indices: Sequence[Any], arguments: Sequence[Any]
) -> list[Any]:
    """A `custom_vjp` function. Its rule is known only for whole arguments, which are filled with copies."""
    (body,) = bodies_of(op)

    def by_whole(indices: Any, *arguments: Any) -> list[Any]:
        shapes = map(body.shape_of, body.inputs)
        results = bind(op.primitive, op.params, *map(jnp.broadcast_to, arguments, shapes))
        return [taken(result, places, indices) for result, places in zip(results, outputs, strict=True)]

    def pull_back(given: Any, cotangents: Any) -> Any:
        indices, *arguments = given
        _, transposed = jax.vjp(functools.partial(by_whole, indices), *arguments)
        return None, *transposed(cotangents)

    @jax.custom_vjp
    def function(indices: Any, *arguments: Any) -> list[Any]:
        return _body_at(body, inputs, outputs, indices, *arguments)

    function.defvjp(lambda *given: (function(*given), given), pull_back)
    return function(list(indices), *arguments)
