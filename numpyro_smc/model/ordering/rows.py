"""One step's elements, from the rows that units make in that step, buffers of earlier rows, and constants.

A unit makes one row of a fixed shape in every step, with padding where it has fewer blocks. Tables say where
each element that it reads is found. Where a table is the same at all steps it becomes a slice, so a regular
model compiles to what one would write by hand.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_smc.model.ordering import rules
from numpyro_smc.model.ordering.elements import Elements
from numpyro_smc.model.ordering.units import Unit

PADDING = -2  # the number of an element that does not matter
# In place of the number of a source: the element belongs to a constant, or is never computed.
_CONSTANT = -1
_NOTHING = -2


class Rows:
    """Says where every element is found, and which rows must be kept for later steps.

    :ivar slots: for each unit, the block (S, *row) in each place of each step's row, or -1 for padding.
    :ivar sources: each result of each unit, as the unit and the result's position. Elsewhere a source is
        known by its position in this list.
    :ivar source: for each element, its source.
    :ivar step: for each element, the step that makes it, or the position of its constant in `constants`.
    :ivar place: for each element, its place in the flattened row or constant.
    :ivar depths: for each source, the number of rows in its buffer, which is 0 if it needs none.
    :ivar is_held: for each source, whether its buffer moves on only in the steps that have a new row.
    :ivar needs: for each unit, those whose row of the same step it reads.
    """

    def __init__(self, elements: Elements, units: Mapping[Unit, list[Unit]], num_steps: int) -> None:
        self.num_steps = num_steps
        self.units = list(units)
        self.slots = {unit: _slots(unit, members, num_steps) for unit, members in units.items()}
        self.sources = [(unit, i) for unit in units for i in range(len(unit.outputs))]
        self.constants = list(elements.constants)
        # The two entries at the end are those that `ZERO` and `PADDING` index.
        self.source, self.step, self.place = np.full((3, elements.count + 2), _NOTHING, np.int32)
        for position, numbers in enumerate(elements.constants.values()):
            self.source[numbers] = _CONSTANT
            self.step[numbers] = position
            self.place[numbers] = np.arange(numbers.size).reshape(numbers.shape)
        for source in range(len(self.sources)):
            table = self._made(source)
            steps, places = np.nonzero(table >= 0)
            numbers = table[steps, places]
            self.source[numbers] = source
            self.step[numbers] = steps
            self.place[numbers] = places
        self._plan_buffers()

    def table(self, unit: Unit, rows: np.ndarray, iteration: int | None = 0) -> np.ndarray:
        """Arrange a unit's numbers (B, ...) by step, in the shape (S, *row, ...).

        A loop's single row belongs to one `iteration`, or to all of them if that is None.
        """
        slots = self.slots[unit]
        if len(rows) < unit.size:
            has_row = slots >= 0 if iteration is None else slots == iteration % unit.size
            slots = np.where(has_row, 0, -1)
        is_real = (slots >= 0).reshape(*slots.shape, *(1,) * (rows.ndim - 1))
        return np.where(is_real, rows[slots], PADDING)

    def tables(self, unit: Unit) -> Iterator[Any]:
        """The `table` of each of a unit's reads. A constant that is needed whole stays as its node."""
        for i, read in enumerate(unit.reads):
            if not isinstance(read, np.ndarray):
                yield read
                continue
            role, _ = unit.targets[i] if unit.kind == "loop" else ("row", None)
            yield self.table(unit, read, None if role == "shared" else 0)

    def _made(self, source: int) -> np.ndarray:
        """The numbers (S, K) in each step's flattened row of a source."""
        unit, output = self.sources[source]
        return self.table(unit, unit.outputs[output], iteration=-1).reshape(self.num_steps, -1)

    def is_written(self, source: int) -> np.ndarray:
        """Whether a source has a row in each step (S,)."""
        return np.asarray((self._made(source) >= 0).any(1))

    def reads_path(self, unit: Unit) -> bool:
        """Whether a unit reads anything that another makes, and not only constants."""
        return any((self.source[read] >= 0).any() for read in unit.reads)

    def lags(self, table: np.ndarray, source: int, is_held: bool) -> np.ndarray:
        """How many steps ago each element was made; or if its source is held, how many of its rows ago."""
        now = np.arange(self.num_steps).reshape(-1, *(1,) * (table.ndim - 1))
        then = self.step[table]
        if not is_held:
            return now - then
        earlier = np.append(0, np.cumsum(self.is_written(source)))
        return earlier[now] - earlier[np.clip(then, 0, self.num_steps)]

    def _plan_buffers(self) -> None:
        plain_depths = np.zeros(len(self.sources), int)
        held_depths = np.zeros(len(self.sources), int)
        # Lists, because units hash by their address, and a set's order would differ between processes.
        self.needs: dict[Unit, list[Unit]] = {unit: [] for unit in self.units}
        for unit in self.units:
            for table in self.tables(unit):
                if not isinstance(table, np.ndarray):
                    continue
                sources = self.source[table]
                for source in np.unique(sources[sources >= 0]):
                    plain = self.lags(table, source, is_held=False)[sources == source]
                    held = self.lags(table, source, is_held=True)[sources == source]
                    plain_depths[source] = max(plain_depths[source], plain.max())
                    held_depths[source] = max(held_depths[source], held.max())
                    maker, _ = self.sources[source]
                    if plain.min() == 0 and maker not in self.needs[unit]:
                        self.needs[unit].append(maker)
        # Holding keeps the buffer of a coarse clock short.
        self.is_held = held_depths < plain_depths
        self.depths = np.minimum(plain_depths, held_depths)

    def buffer_shape(self, source: int) -> tuple[int, ...]:
        """The shape of a source's buffer. One row gets no axis, which would make XLA compute it twice."""
        return (*_axis_of(int(self.depths[source])), *self.row_shape(source))

    def row_shape(self, source: int) -> tuple[int, ...]:
        """The shape of a source's row."""
        unit, output = self.sources[source]
        return (*self.slots[unit].shape[1:], *unit.outputs[output].shape[1:])


def _axis_of(length: int) -> tuple[int, ...]:
    """An axis of this length, or none if it would have only one entry."""
    return (length,) if length > 1 else ()


def _slots(unit: Unit, members: list[Unit], num_steps: int) -> np.ndarray:
    """The block (S, *row) in each place of each step's row, or -1.

    A row keeps the shape that the model gave it, without the axis of time, if its blocks fill that shape.
    Otherwise it is flat.
    """
    slots = rules.grouped(np.arange(unit.size), unit.times, num_steps)
    main = max(members, key=lambda member: member.size)
    width = slots.shape[1]
    times = main.times.reshape(main.grid)
    grid = main.grid
    shapes = [grid] if len(np.unique(times)) == 1 and len(members) > 1 else []
    for axis in sorted(range(len(grid)), key=lambda axis: -grid[axis]):
        slices = np.moveaxis(times, axis, 0).reshape(grid[axis], -1)
        is_time_axis = (slices == slices[:, :1]).all()
        if is_time_axis:
            slices_per_step = width // slices.shape[1]
            shapes.append((*grid[:axis], *_axis_of(slices_per_step), *grid[axis + 1 :]))
    shape = next((shape for shape in shapes if math.prod(shape) == width), _axis_of(width))
    return slots.reshape(num_steps, *shape)


def view(array: Array, places: np.ndarray) -> Array:
    """The elements `array.ravel()[places]`, taken by slices and broadcasts if these will do.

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
            return array.ravel().at[places].get(mode="promise_in_bounds")
        stride = int(strides[0]) if along else 1
        stop = int(coordinates.flat[-1]) + stride
        index.append(slice(int(coordinates.flat[0]), stop if stop >= 0 else None, stride))
        axes += along
    lengths = [size if axis in axes else 1 for axis, size in enumerate(places.shape)]
    part = array[tuple(index)].reshape([places.shape[axis] for axis in axes])
    return jnp.broadcast_to(part.transpose(np.argsort(axes)).reshape(lengths), places.shape)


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
            if source == _CONSTANT:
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
        return view(whole, places[0]) if (places == places[0]).all() else self.now(view(whole, places))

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
        if (places == places[0]).all():
            return view(array, places[0])
        return array.ravel().at[self.now(places)].get(mode="promise_in_bounds")

    def next_buffer(self, source: int, row: Array) -> Array:
        """A source's buffer after this step, which has made `row`."""
        old = self.buffers[source]
        new = row if old.shape == row.shape else jnp.concatenate([old[1:], row[None]])
        return self.where(self.rows.is_written(source), new, old) if self.rows.is_held[source] else new
