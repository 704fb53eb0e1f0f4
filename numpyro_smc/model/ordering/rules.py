"""Which elements of its arguments each element of an operation's result reads.

Elements are numbered, and the rules work on arrays of these numbers. An operation that only moves elements
is applied to them. One that sums products gives the pairs of numbers. For all others, `analysis/axes.py`
says along which axes the operation falls into blocks.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_smc._private import eval_context
from numpyro_smc.model.tracing.derivatives import bind
from numpyro_smc.model.tracing.graph import Operation
from numpyro_smc.model.tracing.primitives import INDEXED, MOVING, name_of

ZERO = -1  # the number of an element that is known to be zero


def moved_arguments(op: Operation) -> Sequence[int]:
    """The positions of the arguments whose elements an operation only moves. Its others say where to."""
    name = name_of(op)
    if name == "select_n":
        return range(1, len(op.inputs))
    return range(len(op.inputs)) if name in MOVING else INDEXED.get(name, ())


def moved(
    op: Operation, arguments: Sequence[np.ndarray], shapes: Sequence[tuple[int, ...]]
) -> list[np.ndarray]:
    """Apply an operation to numbers in place of its `moved_arguments`, for results of these shapes.

    An index beyond the end gives `ZERO`.
    """
    name = op.primitive.name
    params = op.params
    first = arguments[0]
    # The most common operations are done in NumPy, because JAX would compile each.
    if name in ("copy", "name", "squeeze") or (name == "reshape" and params["dimensions"] is None):
        return [first.reshape(shapes[0])]
    if name == "broadcast_in_dim":
        lengths = dict(zip(params["broadcast_dimensions"], first.shape, strict=True))
        return [np.broadcast_to(first.reshape([lengths.get(i, 1) for i in range(len(shapes[0]))]), shapes[0])]
    if name == "slice":
        strides = params["strides"] or (1,) * first.ndim
        return [first[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]]
    if name == "dynamic_slice":
        starts = np.clip(arguments[1:], 0, np.subtract(first.shape, shapes[0]))
        return [first[tuple(map(slice, starts, starts + shapes[0]))]]
    if name == "concatenate":
        return [np.concatenate(arguments, params["dimension"])]
    if name == "stack":
        return [np.stack(arguments, params["axis"])]
    if name == "transpose":
        return [first.transpose(params["permutation"])]
    with eval_context():
        return [np.asarray(result) for result in bind_on_numbers(op, *arguments)]


def bind_on_numbers(op: Operation, *arguments: Any) -> list[jax.Array]:
    """Let JAX apply an operation that moves elements, with `ZERO` for what lies beyond the end."""
    params = op.params | {"fill_value": ZERO} if op.primitive.name == "gather" else op.params
    return bind(op.primitive, params, *arguments)


def blocks(numbers: np.ndarray, axes: Sequence[int | None], grid: tuple[int, ...]) -> np.ndarray:
    """Cut an array into the B blocks of a grid, for the shape (B, ...).

    :param axes: for each axis of the grid, the array's own axis, which keeps a length of 1; or None if all
        blocks along it read the same.
    """
    present = [axis for axis in axes if axis is not None]
    core = tuple(1 if axis in present else size for axis, size in enumerate(numbers.shape))
    lengths = [1 if axis is None else size for axis, size in zip(axes, grid, strict=True)]
    spread = np.moveaxis(numbers, present, range(len(present))).reshape((*lengths, *core))
    return np.broadcast_to(spread, (*grid, *core)).reshape(math.prod(grid), *core)


def by_batch_element(numbers: np.ndarray, batch: tuple[int, ...], event_dim: int = 0) -> np.ndarray:
    """An array broadcast to a batch of B elements, in the shape (B, *event)."""
    event = numbers.shape[numbers.ndim - event_dim :]
    return np.broadcast_to(numbers, (*batch, *event)).reshape(math.prod(batch), *event)


def num_products(op: Operation, shapes: Sequence[tuple[int, ...]], result: tuple[int, ...]) -> float:
    """How many products `products` would list. Infinite for an operation that it does not know."""
    name = op.primitive.name
    params = op.params
    if name == "dot_general":
        (summed, _), _ = params["dimension_numbers"]
        return math.prod(result) * math.prod(shapes[0][axis] for axis in summed)
    if name == "conv_general_dilated" and params["batch_group_count"] == 1:
        kernel = shapes[1]
        num_features = kernel[params["dimension_numbers"].rhs_spec[0]]
        return math.prod(result) * math.prod(kernel) / num_features
    return math.inf


def products(op: Operation, left: np.ndarray, right: np.ndarray, result: tuple[int, ...]) -> list[np.ndarray]:
    """Two arrays (B, K): each element of a matrix product or a convolution sums the products of K pairs."""
    if op.primitive.name == "dot_general":
        pairs = _dot(op.params, left, right)
    else:
        pairs = _convolution(op.params, left, right, result)
    left, right = (np.reshape(one, (math.prod(result), -1)) for one in np.broadcast_arrays(*pairs))
    is_zero = (left == ZERO) | (right == ZERO)
    found = [np.where(is_zero, ZERO, one) for one in (left, right)]
    width = max((~is_zero).sum(1).max(initial=0), 1)
    if 2 * width > left.shape[1]:
        return found
    # Of a band, only the band is kept. It is aligned at its end, where a series has its latest element.
    kept = np.argsort(~is_zero, 1, kind="stable")[:, -width:]
    return [np.take_along_axis(one, kept, 1) for one in found]


def _dot(params: dict[str, Any], left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two sides of a matrix product, which broadcast to (batch, left's rows, right's columns, K)."""

    def arranged(numbers: np.ndarray, summed: Sequence[int], batch: Sequence[int]) -> np.ndarray:
        free = [axis for axis in range(numbers.ndim) if axis not in (*summed, *batch)]
        sizes = [math.prod(numbers.shape[axis] for axis in axes) for axes in (batch, free, summed)]
        return numbers.transpose([*batch, *free, *summed]).reshape(sizes)

    (left_summed, right_summed), (left_batch, right_batch) = params["dimension_numbers"]
    left = arranged(left, left_summed, left_batch)
    right = arranged(right, right_summed, right_batch)
    return left[:, :, None], right[:, None]


def _convolution(
    params: dict[str, Any], signal: np.ndarray, kernel: np.ndarray, result: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The two sides of a convolution, which broadcast to (*result, channels, *taps)."""
    specs = params["dimension_numbers"]
    signal = signal.transpose(specs.lhs_spec)  # (batch, channels, *places)
    kernel = kernel.transpose(specs.rhs_spec)  # (features, channels, *taps)
    index = np.indices((*result, *kernel.shape[1:]), sparse=True)
    batch, feature, *places = (index[i] for i in specs.out_spec)
    channel, *taps = index[len(result) :]
    group = feature // (len(kernel) // params["feature_group_count"])
    is_inside = np.True_
    read = []
    for axis, (place, tap) in enumerate(zip(places, taps, strict=True)):
        length = signal.shape[axis + 2]
        padding, _ = params["padding"][axis]
        dilated = place * params["window_strides"][axis] + tap * params["rhs_dilation"][axis] - padding
        at, between = np.divmod(dilated, params["lhs_dilation"][axis])
        is_inside = is_inside & (between == 0) & (at >= 0) & (at < length)
        read.append(np.clip(at, 0, length - 1))
    samples = signal[(batch, group * kernel.shape[1] + channel, *read)]
    return np.where(is_inside, samples, ZERO), kernel[(feature, channel, *taps)]


def summands(op: Operation, operand: np.ndarray, indices: Any, updates: np.ndarray) -> np.ndarray:
    """The elements (B, K) that each element of a `scatter-add` sums, padded with `ZERO`."""
    dtype = op.params["update_jaxpr"].outvars[0].aval.dtype

    def added(values: jax.Array) -> jax.Array:
        return bind(op.primitive, op.params, jnp.zeros(operand.shape, dtype), indices, values)[0]

    with eval_context():
        # The transpose of the scatter brings each update its place, counted from 1, or 0 if it is dropped.
        places = jnp.arange(1, operand.size + 1, dtype=dtype).reshape(operand.shape)
        _, transposed = jax.vjp(added, jnp.zeros(updates.shape, dtype))
        (targets,) = transposed(places)
    targets = np.ravel(np.asarray(targets)).astype(int) - 1
    return np.concatenate([operand.reshape(-1, 1), grouped(updates.ravel(), targets, operand.size)], 1)


def ranks(groups: np.ndarray) -> np.ndarray:
    """For each element, how many before it belong to the same group."""
    order = np.argsort(groups, kind="stable")
    found = np.empty(len(groups), int)
    found[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return found


def grouped(values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """A table (count, K) of each group's values in order, padded with -1. Negative groups are left out."""
    values = values[groups >= 0]
    groups = groups[groups >= 0]
    places = ranks(groups)
    table = np.full((count, places.max(initial=0) + 1), -1, np.int32)
    table[groups, places] = values
    return table
