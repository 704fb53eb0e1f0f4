"""Sorts the blocks of a model into independent series, where no axis shows them, as in a long table.

Each series then gets a lane of its own in every row. This only arranges the rows: whether the series are
filtered apart is decided from the derived model's graph, by `model/series.py`.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from numpyro_smc.model.ordering import rules
from numpyro_smc.model.ordering.units import LATE, Unit


class Lanes:
    """The series of a model are the connected parts of its elements that last for several steps.

    :ivar count: their number, or 1 if they are not drawn side by side.
    """

    def __init__(self, units: Sequence[Unit], num_elements: int) -> None:
        self.count = 1
        width = max((unit.width * made[:1].size for unit in units for made in unit.outputs), default=0)
        if width <= 1:
            return
        # One more entry stands for `ZERO`.
        self._is_made = np.zeros(num_elements + 1, bool)
        self._is_read = np.zeros(num_elements + 1, bool)
        for unit in units:
            for made in unit.outputs:
                self._is_made[made] = True
            for read in unit.numbers:
                self._is_read[read] = True
        self._parts = self._connected(units, num_elements)
        num_parts = max(parts.max() for parts in self._parts.values()) + 1
        first = np.full(num_parts, LATE)
        last = np.full(num_parts, -1)
        for unit, parts in self._parts.items():
            if unit.kind == "loop":
                first[parts] = 0
                last[parts] = LATE
            else:
                np.minimum.at(first, parts, np.where(unit.times >= 0, unit.times, LATE))
                np.maximum.at(last, parts, unit.times)
        is_series = first < last
        if 1 < is_series.sum() <= width:
            self.count = int(is_series.sum())
            # A part of a single step, such as an observation of a constant, may go in any lane.
            turns = rules.ranks(np.where(is_series, -1, first))
            self._lanes = turns % self.count

    def of(self, unit: Unit) -> np.ndarray:
        """The lane (B,) of each block of a unit that is no loop."""
        return self._lanes[self._parts[unit]]

    def _connected(self, units: Sequence[Unit], num_elements: int) -> dict[Unit, np.ndarray]:
        """The part to which each block of each unit belongs, or for a loop, each of its own series."""
        size = num_elements  # The blocks are numbered on from the elements.
        joints = {}
        links = []
        for unit in units:
            count = self._series_in(unit) if unit.kind == "loop" else unit.size
            joints[unit] = np.arange(size, size + count, dtype=np.int32)
            size += count
            for numbers in self._touched(unit):
                axis = numbers.shape.index(count, 1) if unit.kind == "loop" and count > 1 else 0
                lines = np.moveaxis(numbers, axis, -1) if count > 1 else numbers[..., None]
                is_made = self._is_made[lines]
                links.append([lines[is_made], np.broadcast_to(joints[unit], lines.shape)[is_made]])
        elements, blocks = np.concatenate(links, axis=1)
        graph = coo_array((np.ones(len(blocks), bool), (elements, blocks)), (size, size))
        _, parts = connected_components(graph, directed=False)
        return {unit: parts[own] for unit, own in joints.items()}

    def _touched(self, unit: Unit) -> Iterator[np.ndarray]:
        """The arrays through which a unit meets others."""
        yield from (read for read in unit.numbers if self._is_made[read].any())
        yield from (made for made in unit.outputs if unit.kind != "loop" or self._is_read[made].any())

    def _series_in(self, loop: Unit) -> int:
        """Guess how many series a loop holds: the greatest length that an axis of all its arrays has."""
        lengths = [set(numbers.shape[1:]) for numbers in self._touched(loop)]
        return max(set.intersection(*lengths), default=1) if lengths else 1
