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
_CONSTANT = -1
_NOTHING = -2


class Rows:
    """Where every element is found."""

    def __init__(self, elements: Elements, units: Mapping[Unit, list[Unit]], num_steps: int) -> None:
        self.num_steps = num_steps
        self.units = list(units)
        self.slots = {unit: _slots(unit, members, num_steps) for unit, members in units.items()}
        self.sources = [(unit, i) for unit in units for i in range(len(unit.outputs))]
        self.constants = list(elements.constants)
        # By element: its source, its step or the number of its constant, and its place in either.
        self.source, self.step, self.place = np.full((3, elements.count + 2), _NOTHING, np.int32)
        for number, numbers in enumerate(elements.constants.values()):
            self.source[numbers] = _CONSTANT
            self.step[numbers] = number
            self.place[numbers] = np.arange(numbers.size).reshape(numbers.shape)
        for number, (unit, i) in enumerate(self.sources):
            table = self.table(unit, unit.outputs[i], -1).reshape(num_steps, -1)
            steps, places = np.nonzero(table >= 0)
            numbers = table[steps, places]
            self.source[numbers] = number
            self.step[numbers] = steps
            self.place[numbers] = places
        self._plan_buffers()

    def table(self, unit: Unit, rows: np.ndarray, single: int | None = 0) -> np.ndarray:
        """(S, *row, ...): a unit's rows of numbers by step. A loop's one row is of the iteration `single`."""
        slots = self.slots[unit]
        if len(rows) < unit.size:
            slots = np.where(slots >= 0 if single is None else slots == single % unit.size, 0, -1)
        return np.where((slots >= 0).reshape(*slots.shape, *(1,) * (rows.ndim - 1)), rows[slots], PADDING)

    def tables(self, unit: Unit) -> Iterator[Any]:
        """`table` for each of a unit's reads. A constant that is needed whole stays as it is."""
        for i, read in enumerate(unit.reads):
            is_shared = unit.kind == "loop" and unit.targets[i][0] == "shared"
            yield self.table(unit, read, None if is_shared else 0) if isinstance(read, np.ndarray) else read

    def lags(self, table: np.ndarray, source: int, is_held: bool) -> np.ndarray:
        """How many steps ago each element was made; or if its source is held, how many of its rows ago."""
        now = np.arange(self.num_steps).reshape(-1, *(1,) * (table.ndim - 1))
        then = self.step[table]
        if not is_held:
            return now - then
        earlier = np.append(0, np.cumsum(self.is_written(source)))
        return earlier[now] - earlier[np.clip(then, 0, self.num_steps)]

    def is_written(self, source: int) -> Any:
        """(S,): whether a source has a row in each step."""
        unit, i = self.sources[source]
        return (self.table(unit, unit.outputs[i], -1) >= 0).reshape(self.num_steps, -1).any(1)

    def _plan_buffers(self) -> None:
        depths = np.zeros((len(self.sources), 2), int)
        self.needs: dict[Unit, set[Unit]] = {unit: set() for unit in self.units}  # in the same step
        for unit in self.units:
            for table in (table for table in self.tables(unit) if isinstance(table, np.ndarray)):
                sources = self.source[table]
                for source in np.unique(sources[sources >= 0]):
                    lags = [self.lags(table, source, is_held)[sources == source] for is_held in (False, True)]
                    depths[source] = np.maximum(depths[source], [one.max() for one in lags])
                    self.needs[unit] |= {self.sources[source][0]} if lags[0].min() == 0 else set()
        # A held buffer moves on only when there is a new row, which keeps that of a coarse clock short.
        self.is_held = depths[:, 1] < depths[:, 0]
        self.depths = depths.min(1)

    def buffer_shape(self, source: int) -> tuple[int, ...]:
        """The shape of a source's buffer. One row gets no axis, which would make XLA compute it twice."""
        depth = int(self.depths[source])
        return (*[depth] * (depth > 1), *self.row_shape(source))

    def row_shape(self, source: int) -> tuple[int, ...]:
        """The shape of a source's row."""
        unit, i = self.sources[source]
        return (*self.slots[unit].shape[1:], *unit.outputs[i].shape[1:])


def width_of(unit: Unit) -> int:
    """The most blocks that a unit has in one step."""
    return np.bincount(unit.times[unit.times >= 0]).max(initial=0)


def _slots(unit: Unit, members: list[Unit], num_steps: int) -> np.ndarray:
    """(S, *row): the block in each place of each step's row, or -1."""
    slots = rules.grouped(np.arange(unit.size), unit.times, num_steps)
    main = max(members, key=lambda member: member.size)
    width = slots.shape[1]
    times = main.times.reshape(main.grid)
    grid = main.grid
    shapes = [grid] if len(np.unique(times)) == 1 and len(members) > 1 else []
    for axis in sorted(range(len(grid)), key=lambda axis: -grid[axis]):
        lines = np.moveaxis(times, axis, 0).reshape(grid[axis], -1)
        if (lines == lines[:, :1]).all():
            count = width // lines.shape[1]
            shapes.append((*grid[:axis], *[count] * (count > 1), *grid[axis + 1 :]))
    shape = next((shape for shape in shapes if math.prod(shape) == width), (width,) * (width > 1))
    return slots.reshape(num_steps, *shape)


def view(array: Array, places: np.ndarray) -> Array:
    """`array.ravel()[places]`, by slices and broadcasts if they will do."""
    if places.size == array.size and (places.ravel() == np.arange(array.size)).all():
        return array.reshape(places.shape)
    index: list[Any] = []
    axes: list[int] = []
    for coordinates in np.unravel_index(places, array.shape) if array.ndim else ():
        along = [axis for axis in range(places.ndim) if np.diff(coordinates, axis=axis).any()]
        strides: Any = np.unique(np.diff(coordinates, axis=along[0])) if along else ()
        if len(along) > 1 or len(strides) > 1 or set(along) & set(axes):
            return array.ravel().at[places].get(mode="promise_in_bounds")
        first = int(coordinates.flat[0])
        last = int(coordinates.flat[-1])
        stride = int(strides[0]) if along else 1
        index.append(slice(first, last + stride if last + stride >= 0 else None, stride))
        axes += along
    lengths = [size if axis in axes else 1 for axis, size in enumerate(places.shape)]
    part = array[tuple(index)].reshape([places.shape[axis] for axis in axes])
    return jnp.broadcast_to(part.transpose(np.argsort(axes)).reshape(lengths), places.shape)


def _completed(table: np.ndarray, matters: np.ndarray) -> np.ndarray:
    """A table in which what does not matter repeats an entry that does, at the same place if there is one."""
    first = np.take_along_axis(table, matters.argmax(0)[None], 0)
    return np.where(matters, table, np.where(matters.any(0), first, table[matters][0]))


class Reader:
    """Reads elements in one step."""

    def __init__(
        self,
        rows: Rows,
        time: Array,
        buffers: Mapping[int, Array],
        constant: Callable[[Any], tuple[Any, Array, int]],
    ) -> None:
        """`constant` finds a constant of `Elements`: a key for an array, the array, and the place in it."""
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

    def where(self, flags: np.ndarray, chosen: Any, other: Any, matters: Any = True) -> Array:
        """`chosen` where a table (S, ...) of flags is set, for the leading axes of the two."""
        flags = _completed(flags, np.broadcast_to(matters, flags.shape))
        if flags.all() or not flags.any():
            return chosen if flags.all() else other
        rows = flags.reshape(len(flags), -1)
        flag = self.now(rows[:, 0] if (rows == rows[:, :1]).all() else flags)
        return jnp.where(
            jnp.reshape(flag, flag.shape + (1,) * (jnp.ndim(chosen) - flag.ndim) * bool(flag.ndim)),
            chosen,
            other,
        )

    def read(self, table: np.ndarray, row_of: Callable[[int], Array], zero: Any = 0) -> Array:
        """The elements that a table (S, ...) has for this step. `row_of(source)` gives this step's rows."""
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
        table = _completed(table, is_read)
        numbers, inverse = np.unique(self.rows.step[table], return_inverse=True)
        arrays: dict[Any, tuple[Array, int]] = {}
        starts = []
        size = 0
        for key, array, start in (self.constant(self.rows.constants[number]) for number in numbers):
            if key not in arrays:
                arrays[key] = (jnp.asarray(array), size)
                size = size + array.size
            starts.append(arrays[key][1] + start)
        parts = [array for array, _ in arrays.values()]
        whole = parts[0] if len(parts) == 1 else jnp.concatenate([array.ravel() for array in parts])
        places = np.asarray(starts, np.int32)[inverse].reshape(table.shape) + self.rows.place[table]
        return view(whole, places[0]) if (places == places[0]).all() else self.now(view(whole, places))

    def _made(self, table: np.ndarray, is_read: np.ndarray, source: int, row_of: Any) -> Array:
        rows = self.rows
        lags = rows.lags(table, source, rows.is_held[source])
        places = rows.place[table]
        if lags[is_read].max() == 0:
            array = row_of(source)
        else:
            array = self.buffers[source].reshape(-1, *rows.row_shape(source))  # the oldest row first
            array = jnp.concatenate([array, row_of(source)[None]]) if lags[is_read].min() == 0 else array
            places = (rows.depths[source] - lags) * math.prod(rows.row_shape(source)) + places
        places = _completed(places, is_read).astype(np.int32)
        if (places == places[0]).all():
            return view(array, places[0])
        return array.ravel().at[self.now(places)].get(mode="promise_in_bounds")

    def next_buffer(self, source: int, row: Array) -> Array:
        """A buffer after this step."""
        old = self.buffers[source]
        new = row if old.shape == row.shape else jnp.concatenate([old[1:], row[None]])
        return self.where(self.rows.is_written(source), new, old) if self.rows.is_held[source] else new
