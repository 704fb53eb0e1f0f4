"""The rows that units make in each step, and the buffers that keep them for later ones.

A unit makes one row of a fixed shape in every step, with padding where it has fewer blocks. Tables say where
each element that it reads is found.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from numpyro_smc.model.ordering import rules
from numpyro_smc.model.ordering.elements import Elements
from numpyro_smc.model.ordering.steps.lanes import Lanes
from numpyro_smc.model.ordering.units import Unit

PADDING = -2  # the number of an element that does not matter
# In place of the number of a source: the element belongs to a constant, or is never computed.
CONSTANT = -1
_NOTHING = -2


class Rows:
    """Says where every element is found, and which rows must be kept for later steps.

    :ivar members: for each unit, those that were merged into it.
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
        self.elements = elements
        self.members = units
        self.num_steps = num_steps
        self.units = list(units)
        lanes = Lanes(self.units, elements.count)
        self.slots = {unit: _slots(unit, members, num_steps, lanes) for unit, members in units.items()}
        self.sources = [(unit, i) for unit in units for i in range(len(unit.outputs))]
        self.constants = list(elements.constants)
        # The two entries at the end are those that `ZERO` and `PADDING` index.
        self.source, self.step, self.place = np.full((3, elements.count + 2), _NOTHING, np.int32)
        for position, numbers in enumerate(elements.constants.values()):
            self.source[numbers] = CONSTANT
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


def _slots(unit: Unit, members: list[Unit], num_steps: int, lanes: Lanes) -> np.ndarray:
    """The block (S, *row) in each place of each step's row, or -1.

    A row keeps the shape that the model gave it, without the axis of time, if its blocks fill that shape.
    Otherwise it has a lane for each independent series, or is flat if the model has no such series.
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
    shape = next((shape for shape in shapes if math.prod(shape) == width), None)
    is_shapeless = shape is None or len(grid) == 1
    if is_shapeless and unit.kind != "loop" and lanes.count > 1:
        places = np.where(unit.times >= 0, unit.times * lanes.count + lanes.of(unit), -1)
        slots = rules.grouped(np.arange(unit.size), places, num_steps * lanes.count)
        return slots.reshape(num_steps, lanes.count, *_axis_of(slots.shape[1]))
    return slots.reshape(num_steps, *(_axis_of(width) if shape is None else shape))
