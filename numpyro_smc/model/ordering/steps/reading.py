"""Reads one step's elements, from the rows of that step, the buffers of earlier rows, and constants.

Where a table is the same at all steps it becomes a slice, so a regular model compiles to what one would write
by hand. Any other becomes a gather, which leaves alone the axes along which independent series may lie.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_smc.model.ordering import rules
from numpyro_smc.model.ordering.steps.rows import CONSTANT, PADDING, Rows


def _view(array: Array, places: np.ndarray) -> Array:
    """The elements `array.ravel()[places]`."""
    sliced = _sliced(array, places)
    return array.ravel().at[places].get(mode="promise_in_bounds") if sliced is None else sliced


def _sliced(array: Array, places: np.ndarray) -> Array | None:
    """The elements `array.ravel()[places]`, if slices and broadcasts will do.

    They do if each coordinate in the array changes by a fixed stride along at most one axis of `places`.
    """
    if places.size == array.size and (places.ravel() == np.arange(array.size)).all():
        return array.reshape(places.shape)
    index: list[slice] = []
    axes: list[int] = []
    all_coordinates = np.unravel_index(places, array.shape) if array.ndim else ()
    for coordinates in all_coordinates:
        along = [axis for axis in range(places.ndim) if np.diff(coordinates, axis=axis).any()]
        strides: Any = np.unique(np.diff(coordinates, axis=along[0])) if along else ()
        if len(along) > 1 or len(strides) > 1 or set(along) & set(axes):
            return None
        stride = int(strides[0]) if along else 1
        stop = int(coordinates.flat[-1]) + stride
        index.append(slice(int(coordinates.flat[0]), stop if stop >= 0 else None, stride))
        axes += along
    lengths = [size if axis in axes else 1 for axis, size in enumerate(places.shape)]
    part = array[tuple(index)].reshape([places.shape[axis] for axis in axes])
    return jnp.broadcast_to(part.transpose(np.argsort(axes)).reshape(lengths), places.shape)


def _shared_axes(
    shape: tuple[int, ...], coordinates: Sequence[np.ndarray], is_read: np.ndarray
) -> dict[int, int]:
    """Pair each axis of an array with that of a table's rows whose index is always its own, if any is.

    :param coordinates: for each axis of the array, the index (S, ...) that each entry of the table reads.
    """
    indices: list[np.ndarray] = list(np.indices(is_read.shape, sparse=True))[1:]
    found: dict[int, int] = {}
    for axis, place in itertools.product(range(len(shape)), range(len(indices))):
        is_free = axis not in found and place not in found.values()
        is_as_long = 1 < shape[axis] == indices[place].size
        if is_free and is_as_long and (coordinates[axis] == indices[place])[is_read].all():
            found[axis] = place
    return found


def _completed(table: np.ndarray, matters: np.ndarray) -> np.ndarray:
    """A table in which what does not matter repeats an entry that does, at the same place if there is one."""
    first = np.take_along_axis(table, matters.argmax(0)[None], 0)
    return np.where(matters, table, np.where(matters.any(0), first, table[matters][0]))


class Reader:
    """Reads elements in one step, from this step's rows, the buffers of earlier rows, and constants."""

    def __init__(
        self,
        rows: Rows,
        time: Array,
        buffers: Mapping[int, Array],
        constant: Callable[[Any], tuple[Any, Array, int]],
    ) -> None:
        """`constant` takes a key of `Elements.constants`, and says in which array that constant lies.

        It returns a key for the array, the array, and the place at which the constant starts in it.
        """
        self.rows = rows
        self.time = time
        self.buffers = buffers
        self.constant = constant

    def now(self, table: Any) -> Any:
        """This step's row of a table (S, ...)."""
        if isinstance(table, np.ndarray) and (table == table[0]).all():
            return table[0]
        return lax.dynamic_index_in_dim(
            jnp.asarray(table), self.time, keepdims=False, allow_negative_indices=False
        )

    def where(self, flags: np.ndarray, chosen: Any, other: Any, matters: np.ndarray | bool = True) -> Array:
        """Take `chosen` where this step's row of `flags` (S, ...) is set, and `other` elsewhere.

        The flags go with the leading axes of the two. Where `matters` is not set, either may be taken.
        """
        flags = _completed(flags, np.broadcast_to(matters, flags.shape))
        if flags.all():
            return chosen
        if not flags.any():
            return other
        rows = flags.reshape(len(flags), -1)
        is_uniform = (rows == rows[:, :1]).all()
        flag = self.now(rows[:, 0] if is_uniform else flags)
        num_trailing = jnp.ndim(chosen) - flag.ndim if flag.ndim else 0
        return jnp.where(jnp.reshape(flag, flag.shape + (1,) * num_trailing), chosen, other)

    def read(self, table: np.ndarray, row_of: Callable[[int], Array], zero: Any = 0) -> Array:
        """The elements that a table (S, ...) has for this step.

        :param row_of: gives this step's row of a source.
        :param zero: the value of the elements numbered `ZERO`.
        """
        sources = self.rows.source[table]
        matters = table != PADDING
        found = None
        for source in np.unique(sources[table >= 0]):
            is_read = sources == source
            if source == CONSTANT:
                part = self._constants(table, is_read)
            else:
                part = self._made(table, is_read, int(source), row_of)
            found = part if found is None else self.where(is_read, part, found, table >= 0)
        if found is None:
            return jnp.full(table.shape[1:], zero)
        return self.where(table != rules.ZERO, found, jnp.asarray(zero, found.dtype), matters)

    def _constants(self, table: np.ndarray, is_read: np.ndarray) -> Array:
        """The elements of constants. All arrays that hold any of them are joined, and then indexed."""
        table = _completed(table, is_read)
        positions, inverse = np.unique(self.rows.step[table], return_inverse=True)
        arrays: list[Array] = []
        offsets = {}  # where each array starts among them all, by its key
        starts = []  # the same for each constant
        size = 0
        for position in positions:
            key, array, start = self.constant(self.rows.constants[position])
            if key not in offsets:
                offsets[key] = size
                arrays.append(jnp.asarray(array))
                size += array.size
            starts.append(offsets[key] + start)
        whole = arrays[0] if len(arrays) == 1 else jnp.concatenate([array.ravel() for array in arrays])
        places = np.asarray(starts, np.int32)[inverse].reshape(table.shape) + self.rows.place[table]
        return _view(whole, places[0]) if (places == places[0]).all() else self.now(_view(whole, places))

    def _made(
        self, table: np.ndarray, is_read: np.ndarray, source: int, row_of: Callable[[int], Array]
    ) -> Array:
        """The elements of one source, from its buffer and this step's row."""
        rows = self.rows
        lags = rows.lags(table, source, rows.is_held[source])
        places = rows.place[table]
        if lags[is_read].max() == 0:
            array = row_of(source)
        else:
            array = self.buffers[source].reshape(-1, *rows.row_shape(source))  # the oldest row comes first
            if lags[is_read].min() == 0:
                array = jnp.concatenate([array, row_of(source)[None]])
            places = (rows.depths[source] - lags) * math.prod(rows.row_shape(source)) + places
        places = _completed(places, is_read).astype(np.int32)
        sliced = _sliced(array, places[0]) if (places == places[0]).all() else None
        return self._gathered(array, places, is_read) if sliced is None else sliced

    def _gathered(self, array: Array, places: np.ndarray, is_read: np.ndarray) -> Array:
        """The elements of an array at this step's row of `places` (S, ...), with shared axes kept apart."""
        array = jnp.expand_dims(array, -1)
        coordinates = np.unravel_index(places, array.shape)
        shared = _shared_axes(array.shape, coordinates, is_read)
        others = [axis for axis in range(array.ndim) if axis not in shared]
        sizes = [array.shape[axis] for axis in shared]
        front = list(range(len(shared)))
        rest = np.ravel_multi_index([coordinates[i] for i in others], [array.shape[i] for i in others])
        table = np.moveaxis(rest, [axis + 1 for axis in shared.values()], [axis + 1 for axis in front])
        index = self.now(table.reshape(len(table), *sizes, -1).astype(np.int32))
        lines = jnp.moveaxis(array, list(shared), front).reshape(*sizes, -1)
        found = jnp.take_along_axis(lines, index, -1, mode="promise_in_bounds", wrap_negative_indices=False)
        return jnp.moveaxis(found.reshape(table.shape[1:]), front, list(shared.values()))

    def next_buffer(self, source: int, row: Array) -> Array:
        """A source's buffer after this step, which has made `row`."""
        old = self.buffers[source]
        new = row if old.shape == row.shape else jnp.concatenate([old[1:], row[None]])
        return self.where(self.rows.is_written(source), new, old) if self.rows.is_held[source] else new
