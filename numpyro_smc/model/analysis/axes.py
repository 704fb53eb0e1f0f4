"""How an axis passes through each operation, and how to evaluate one index of it alone.

An axis passes if element i of the results along it reads only element i of the arguments, as a batch axis
does under `vmap`. Only the arguments that vary count: the others are known whole, and can be sliced. An
operation that is not known here passes nothing, so the answer may be too cautious, but is never wrong.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from numpyro_smc._private import scan_counts
from numpyro_smc.model.tracing.derivatives import bind
from numpyro_smc.model.tracing.graph import Body, Operation, body_of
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

Shape = tuple[int, ...]
Axes = tuple[int, ...]  # of one value: where each of the axes that are followed lies

_SIZES = {
    "broadcast_in_dim": "shape",
    "reshape": "new_sizes",
    "slice": "limit_indices",
    "dynamic_slice": "slice_sizes",
}


class Passage(NamedTuple):
    """Where one axis lies in each argument and each result. None: that value has no such axis."""

    inputs: tuple[int | None, ...]
    outputs: tuple[int | None, ...]


class Passing(NamedTuple):
    """What an operation does with the arguments that vary."""

    varies: tuple[bool, ...]  # each result
    passages: tuple[Passage, ...]


def passing(
    op: Operation, shapes: Sequence[Shape], results: Sequence[Shape], varies: Sequence[bool]
) -> Passing:
    """The axes, longer than 1, that all the arguments that vary have and that pass through."""
    if name_of(op) in NESTING:
        return _nested_passing(op, tuple(varies))
    found = []
    for inputs, output in _rule(name_of(op), op.params, shapes, results[0]):
        size = results[0][output]
        inputs = [
            axis if axis is not None and 0 <= axis < len(shape) and shape[axis] == size else None
            for axis, shape in zip(inputs, shapes, strict=True)
        ]
        if size > 1 and all(axis is not None for axis, flag in zip(inputs, varies, strict=True) if flag):
            found.append(Passage(tuple(inputs), (output,) * len(results)))
    return Passing((True,) * len(results), tuple(found))


def _rule(name: str, params: Mapping[str, Any], shapes: Sequence[Shape], result: Shape) -> Iterable[Any]:
    """Pairs of an axis of each argument and an axis of the results. Axes of another length are dropped."""
    count = len(shapes)
    rank = len(shapes[0])

    def all_but(*touched: int) -> list[Any]:
        return [((axis,) * count, axis) for axis in range(len(result)) if axis not in touched]

    def without(axes: Iterable[int], length: int) -> list[int]:
        return sorted(set(range(length)) - set(axes))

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
        return [((axis,), place) for place, axis in enumerate(without(gone, rank))]
    if name == "stack":
        return [((axis,) * count, place) for axis, place in enumerate(without([params["axis"]], rank + 1))]
    if name == "broadcast_in_dim":
        return [((axis,), place) for axis, place in enumerate(params["broadcast_dimensions"])]
    if name == "transpose":
        return [((axis,), place) for place, axis in enumerate(params["permutation"])]
    if name == "reshape" and params["dimensions"] is None:
        places = {math.prod(result[:place]): place for place in range(len(result)) if result[place] > 1}
        before = {axis: math.prod(shapes[0][:axis]) for axis in range(rank)}
        return [((axis,), places[size]) for axis, size in before.items() if size in places]
    if name == "dot_general":
        summed, batch = params["dimension_numbers"]
        left, right = (without([*summed[i], *batch[i]], len(shapes[i])) for i in (0, 1))
        pairs = [
            *zip(*batch, strict=True),
            *((axis, None) for axis in left),
            *((None, axis) for axis in right),
        ]
        return [(pair, place) for place, pair in enumerate(pairs)]
    if name == "conv_general_dilated" and params["batch_group_count"] == 1:
        numbers = params["dimension_numbers"]
        return [((numbers.lhs_spec[0], None), numbers.out_spec[0])]
    if name == "gather":
        numbers = params["dimension_numbers"]
        paired = dict(zip(numbers.start_indices_batching_dims, numbers.operand_batching_dims, strict=True))
        kept = without([*numbers.collapsed_slice_dims, *paired.values()], rank)
        found: list[Any] = [
            ((axis, None), place) for axis, place in zip(kept, numbers.offset_dims, strict=True)
        ]
        found = [one for one in found if one[0][0] not in numbers.start_index_map]
        places_of_indices = enumerate(without(numbers.offset_dims, len(result)))
        return found + [((paired.get(axis), axis), place) for axis, place in places_of_indices]
    if name in SCATTERING:
        numbers = params["dimension_numbers"]
        paired = dict(zip(numbers.scatter_indices_batching_dims, numbers.operand_batching_dims, strict=True))
        kept = without([*numbers.inserted_window_dims, *paired.values()], rank)
        scattered = without(numbers.update_window_dims, len(shapes[2]))
        return [
            ((axis, None, window), axis)
            for axis, window in zip(kept, numbers.update_window_dims, strict=True)
            if axis not in numbers.scatter_dims_to_operand_dims and shapes[2][window] == result[axis]
        ] + [((axis, index, scattered[index]), axis) for index, axis in paired.items()]
    return []


class Ties:
    """Follows the axes of varying values through operations, and finds those that pass through all."""

    def __init__(self, shape_of: Callable[[Any], Shape], varying: Iterable[Hashable]) -> None:
        self.shape_of = shape_of
        self.varying = set(varying)
        self._parents: dict[Any, Any] = {}
        self._broken: list[Any] = []

    def _root(self, member: Any) -> Any:
        while (parent := self._parents.get(member, member)) != member:
            self._parents[member] = self._parents.get(parent, parent)
            member = parent
        return member

    def follow(self, operations: Iterable[Operation]) -> None:
        """Take in operations, in their order."""
        for op in operations:
            if any(varies := [node in self.varying for node in op.inputs]):
                shapes = ([self.shape_of(node) for node in nodes] for nodes in (op.inputs, op.outputs))
                found = passing(op, next(shapes), next(shapes), varies)
                self.varying.update(node for node, flag in zip(op.outputs, found.varies, strict=True) if flag)
                self.tie([*op.inputs, *op.outputs], [one.inputs + one.outputs for one in found.passages])

    def tie(self, nodes: Sequence[Any], passages: Iterable[Sequence[int | None]]) -> None:
        """Each passage has an axis for each node. These are the same axis, and no other of theirs passes."""
        kept = [i for i, node in enumerate(nodes) if node in self.varying]
        complete = [axes for axes in passages if all(axes[i] is not None for i in kept)]
        for i in kept:
            others = set(range(len(self.shape_of(nodes[i])))) - {axes[i] for axes in complete}
            self._broken += [(nodes[i], axis) for axis in others]
            for axes in complete:
                self._parents[self._root((nodes[i], axes[i]))] = self._root((nodes[kept[0]], axes[kept[0]]))

    def axes(self) -> list[dict[Any, int]]:
        """Each axis that passes through all that it meets, as its place in every value that has it."""
        members = defaultdict(list)
        for node in sorted(self.varying, key=str):
            for axis in (axis for axis, size in enumerate(self.shape_of(node)) if size > 1):
                members[self._root((node, axis))].append((node, axis))
        broken = set(map(self._root, self._broken))
        return [
            dict(one) for root, one in members.items() if root not in broken and len(dict(one)) == len(one)
        ]


def bodies_of(op: Operation) -> list[Body]:
    """The computations nested in a call, a scan or a `cond`."""
    jaxprs = op.params.get("branches") or [op.params.get("jaxpr") or op.params["call_jaxpr"]]
    return [body_of(jaxpr) for jaxpr in jaxprs]


def _nested_passing(op: Operation, varies: tuple[bool, ...]) -> Passing:
    name = op.primitive.name
    skipped = int(name == "cond")
    counts = scan_counts(op.params) if name == "scan" else None
    found = [_passing_in(body, varies[skipped:], counts) for body in bodies_of(op)]
    if any(varies[:skipped]) or any(one.varies != found[0].varies for one in found):
        return Passing((True,) * len(op.outputs), ())
    common = [one for one in found[0].passages if all(one in other.passages for other in found)]
    return Passing(
        found[0].varies, tuple(Passage((None,) * skipped + one.inputs, one.outputs) for one in common)
    )


@functools.lru_cache(maxsize=1024)
def _passing_in(body: Body, varies: tuple[bool, ...], counts: tuple[int, int] | None) -> Passing:
    constants, carried = counts or (0, 0)
    loop = list(zip(body.inputs[constants:], body.outputs[:carried], strict=False))
    varying = {node for node, flag in zip(body.inputs, varies, strict=True) if flag}
    while True:
        ties = Ties(body.shape_of, varying)
        ties.follow(body.operations)
        if not (new := {old for old, following in loop if following in ties.varying} - varying):
            break
        varying |= new
    for old, following in loop:
        ties.tie([old, following], [(axis, axis) for axis in range(len(body.shape_of(old)))])
    outputs = [old for old, _ in loop] + list(body.outputs[carried:])

    def places(axis: dict[int, int], nodes: Sequence[int], unstacked: int) -> tuple[int | None, ...]:
        is_stacked = [counts is not None and i >= unstacked for i in range(len(nodes))]
        return tuple(axis[node] + is_stacked[i] if node in axis else None for i, node in enumerate(nodes))

    return Passing(
        tuple(node in ties.varying for node in outputs),
        tuple(
            Passage(places(axis, body.inputs, constants + carried), places(axis, outputs, carried))
            for axis in ties.axes()
            if axis.keys() == ties.varying
        ),
    )


def taken(value: Any, axes: Iterable[int | None], indices: Sequence[Any]) -> Any:
    """A whole value at one index of each of these axes, which keep a length of 1."""
    for axis, index in zip(axes, indices, strict=True):
        if axis is not None and jnp.shape(value)[axis] > 1:
            value = lax.dynamic_slice_in_dim(value, index, 1, axis, allow_negative_indices=False)
    return value


def apply_at(
    op: Operation, passages: Sequence[Passage], arguments: Sequence[Any], indices: Sequence[Any]
) -> Any:
    """The results of an operation at one index of each passage. Arguments are whole, or `taken` already."""
    name = op.primitive.name
    params = dict(op.params)
    inputs = list(zip(*(one.inputs for one in passages), strict=True))
    outputs = list(zip(*(one.outputs for one in passages), strict=True))
    arguments = [taken(value, axes, indices) for value, axes in zip(arguments, inputs, strict=True)]
    if name in CALLS:
        return _body_at(bodies_of(op)[0], inputs, outputs, indices, *arguments)
    if name == "cond":
        branches = [functools.partial(_body_at, body, inputs[1:], outputs, indices) for body in bodies_of(op)]
        return lax.switch(arguments[0], branches, *arguments[1:])
    if name == "scan":
        return _scan_at(op, inputs, outputs, indices, arguments)
    if name == "custom_jvp_call":
        return _custom_at(op, inputs, outputs, indices, arguments)
    if name == "custom_vjp_call":
        return _reversed_at(op, inputs, outputs, indices, arguments)
    key, axes = ("slice_sizes", inputs[0]) if name == "gather" else (_SIZES.get(name), outputs[0])
    if key is not None:
        params[key] = tuple(1 if axis in axes else size for axis, size in enumerate(params[key]))
    return bind(op.primitive, params, *arguments)


def evaluate_at(
    operations: Iterable[Operation],
    shape_of: Callable[[int], Shape],
    values: dict[int, Any],
    axes: dict[int, Axes],
    indices: Sequence[Any],
) -> None:
    """Extend `values` by the results of operations. A value that is in `axes` holds one index of these."""
    for op in operations:
        arguments = [values[node] for node in op.inputs]
        varies = [node in axes for node in op.inputs]
        if not any(varies):
            values.update(zip(op.outputs, bind(op.primitive, op.params, *arguments), strict=True))
            continue
        found = passing(op, [*map(shape_of, op.inputs)], [*map(shape_of, op.outputs)], varies)
        first = varies.index(True)
        by_axis = {one.inputs[first]: one for one in found.passages}
        passages = [by_axis[axis] for axis in axes[op.inputs[first]]]
        values.update(zip(op.outputs, apply_at(op, passages, arguments, indices), strict=True))
        for i, node in enumerate(op.outputs):
            axes |= {node: tuple(one.outputs[i] for one in passages)} if found.varies[i] else {}  # type: ignore[misc]


def _body_at(body: Body, inputs: Any, outputs: Any, indices: Sequence[Any], *arguments: Any) -> list[Any]:
    values = body.constants | dict(zip(body.inputs, arguments, strict=True))
    axes = {node: places for node, places in zip(body.inputs, inputs, strict=True) if None not in places}
    evaluate_at(body.operations, body.shape_of, values, axes, indices)
    return [taken(values[node], places, indices) for node, places in zip(body.outputs, outputs, strict=True)]


def _scan_at(op: Operation, inputs: Any, outputs: Any, indices: Sequence[Any], arguments: Any) -> list[Any]:
    (body,) = bodies_of(op)
    constants, carried = scan_counts(op.params)
    whole = constants + carried

    def unstacked(places: Any, start: int) -> list[Any]:
        return [*places[:start], *(tuple(axis and axis - 1 for axis in axes) for axes in places[start:])]

    def step(carry: Any, row: Any) -> Any:
        given = *arguments[:constants], *carry, *row
        results = _body_at(body, unstacked(inputs, whole), unstacked(outputs, carried), indices, *given)
        return results[:carried], results[carried:]

    first = arguments[constants:whole]
    rows = arguments[whole:]
    last, stacked = lax.scan(step, first, rows, op.params["length"], op.params["reverse"])
    return [*last, *stacked]


def _custom_at(op: Operation, inputs: Any, outputs: Any, indices: Sequence[Any], arguments: Any) -> list[Any]:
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
        results = _body_at(derivative, places, outputs * 2, *primals, *(tangents[i + 1] for i in moving))
        return results[: len(outputs)], results[len(outputs) :]

    return function(list(indices), *arguments)


def _reversed_at(op: Operation, inputs: Any, outputs: Any, indices: Sequence[Any], arguments: Any) -> Any:
    """A `custom_vjp` function. Its rule is known only for whole arguments, which are filled with copies."""
    (body,) = bodies_of(op)

    def by_whole(indices: Any, *arguments: Any) -> list[Any]:
        shapes = map(body.shape_of, body.inputs)
        results = bind(op.primitive, op.params, *map(jnp.broadcast_to, arguments, shapes))
        return [taken(result, places, indices) for result, places in zip(results, outputs, strict=True)]

    def pull_back(given: Any, cotangents: Any) -> Any:
        return None, *jax.vjp(functools.partial(by_whole, given[0]), *given[1:])[1](cotangents)

    @jax.custom_vjp
    def function(indices: Any, *arguments: Any) -> list[Any]:
        return _body_at(body, inputs, outputs, indices, *arguments)

    function.defvjp(lambda *given: (function(*given), given), pull_back)
    return function(list(indices), *arguments)
