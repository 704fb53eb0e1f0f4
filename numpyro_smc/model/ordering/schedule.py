"""The step at which each block of each unit is computed.

Paths and scans come first. Each is a clock, which counts its slices. The longest clock that is observed sets
the steps. The slices of every other are drawn as late as their readers allow, at most one in a step. A path
that no observation reads comes after all others if it goes on from them, as a forecast, and else beside them.

An observation then counts at the first step at which all that it reads is drawn. What lies between is
computed as late or as early as it can be, whichever spreads it more evenly, because every step does the work
of the busiest.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from numpyro_smc.model.ordering import rules
from numpyro_smc.model.ordering.elements import Elements
from numpyro_smc.model.ordering.innovations import find_innovations
from numpyro_smc.model.ordering.units import LATE, Unit

# The fewest slices of a path beside another. A shorter site may have an element for each step by chance.
MIN_LENGTH = 6
# Filters record a deterministic site only if it reads fewer steps at once, since each needs a buffer.
_MAX_SPAN = 64

Steps = Mapping[Unit, np.ndarray]  # for each unit, a step (B,) for each of its blocks


class Clock(NamedTuple):
    """The slices of one path, or the iterations of one scan."""

    indices: dict[Unit, np.ndarray]  # for each of its units, the slice (B,) that each block belongs to, or -1
    length: int  # the number of slices

    @property
    def reversed(self) -> "Clock":
        """The clock that counts the same slices from the other end."""
        return Clock({unit: self.length - 1 - index for unit, index in self.indices.items()}, self.length)

    def part(self, start: int, stop: int) -> "Clock":
        """The clock of the slices from `start` up to `stop`."""
        indices = {
            unit: np.where((start <= index) & (index < stop), index - start, -1)
            for unit, index in self.indices.items()
        }
        return Clock(indices, stop - start)


def _clock_of_blocks(unit: Unit) -> Clock:
    return Clock({unit: np.arange(unit.size)}, unit.size)


def loop_clocks(elements: Elements, only_with_sites: bool = False) -> list[Clock]:
    """The clock of each scan."""
    return [_clock_of_blocks(unit) for unit in elements.of_kind("loop") if unit.sites or not only_with_sites]


def concatenated(values: Mapping[Unit, np.ndarray], units: Iterable[Unit]) -> np.ndarray:
    """The values of all blocks of some units, in one array."""
    return np.concatenate([np.zeros(0, int), *(values[unit] for unit in units)])


class Alignment:
    """The steps of the clocks that have been added so far.

    :ivar steps: for each unit of those clocks, the step (B,) of each block. Steps may be negative.
    """

    def __init__(self, elements: Elements) -> None:
        self.elements = elements
        self.steps: dict[Unit, np.ndarray] = {}
        self._readers = elements.of_kind("loop", "latent", "observed", "term")
        # For each block of a reader, the step by which all that it reads of these clocks is drawn, or -LATE.
        self._times = {unit: np.full(unit.size, -LATE) for unit in self._readers}
        self._span = range(0)  # the steps of all those clocks

    @property
    def num_steps(self) -> int:
        """The number of steps so far."""
        return len(self._span)

    @property
    def num_elements(self) -> int:
        """How many elements the clocks so far make."""
        return sum(made.size for unit in self.steps for made in unit.outputs)

    def _latest(self, clock: Clock) -> dict[Unit, np.ndarray]:
        """For each block of each unit, the latest slice of a clock that it depends on, or -1."""
        return self.elements.spread_to_blocks(clock.indices)

    def _reads(self, clock: Clock, latest: Mapping[Unit, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """For all other blocks that read a clock and have a step: their `latest` slice, and that step."""
        others = [unit for unit in self._readers if unit not in clock.indices]
        slices = concatenated(latest, others)
        times = concatenated(self._times, others)
        counts = (slices >= 0) & (times > -LATE)
        return slices[counts], times[counts]

    def _is_observed(self, latest: Mapping[Unit, np.ndarray]) -> bool:
        return bool((concatenated(latest, self.elements.observers()) >= 0).any())

    def _is_linked(self, clock: Clock) -> bool:
        """Whether some block reads this clock together with one that has been added."""
        if not self.steps:
            return False
        slices, _ = self._reads(clock, self._latest(clock))
        return len(slices) > 0

    def _stands_alone(self, latest: Mapping[Unit, np.ndarray]) -> bool:
        """Whether nothing at all depends on both a clock and one that has been added."""
        added = self.elements.spread_to_blocks({unit: np.zeros(unit.size, int) for unit in self.steps})
        return not any(((latest[unit] >= 0) & (added[unit] >= 0)).any() for unit in latest)

    def add_all(self, clocks: Iterable[Clock]) -> None:
        """Add the longest observed clock first, and then by preference those that are linked to it."""
        waiting = sorted(
            clocks, key=lambda clock: (not self._is_observed(self._latest(clock)), -clock.length)
        )
        while waiting:
            linked = (i for i, clock in enumerate(waiting) if self._is_linked(clock))
            self.add(waiting.pop(next(linked, 0)))

    def add(self, clock: Clock) -> None:
        """Give each slice of a clock its step."""
        latest = self._latest(clock)
        slices, times = self._reads(clock, latest)
        steps = np.arange(clock.length)
        is_unread = not self._is_observed(latest) and all(unit.kind == "latent" for unit in clock.indices)
        if is_unread and not self._stands_alone(latest):
            steps += self._span.stop
        elif is_unread:
            first, *others = clock.indices
            # Independent slices may share a step.
            if not others and first.name not in self.elements.by_terms and 0 < self.num_steps < clock.length:
                steps = steps * self.num_steps // clock.length
            steps += self._span.start
        elif len(slices):
            deadlines = np.full(clock.length, LATE)
            np.minimum.at(deadlines, slices, times)
            # A slice can wait only as long as all later ones can. Those that nobody reads follow at once.
            delays = np.minimum.accumulate((deadlines - steps)[::-1])[::-1]
            steps += np.minimum(delays, delays[slices.max()])
        for unit, index in clock.indices.items():
            self.steps[unit] = np.where(index >= 0, steps[index], self.steps.get(unit, 0))
        self._span = range(min(self._span.start, steps[0]), max(self._span.stop, steps[-1] + 1))
        for unit in self._readers:
            ready = np.where(latest[unit] >= 0, steps[latest[unit]], -LATE)
            self._times[unit] = np.maximum(self._times[unit], ready)

    def add_by_readers(self, unit: Unit) -> None:
        """Give each block of a site the step at which it is first read, in whatever order."""
        start = self._span.start
        seeds = {one: np.where(times > -LATE, times - start, LATE) for one, times in self._times.items()}
        first = unit.lowest_use(self.elements.spread_back(seeds))
        self.steps[unit] = start + _filled(
            np.where(first < LATE, first, -1), unit.grid, 0, self.num_steps - 1, 0
        )

    def keeps_pace(self, clock: Clock) -> bool:
        """Whether the clock is read in order along the steps so far, and not over and over like seasons.

        It is, unless some reader goes back by half of its length or more.
        """
        slices, times = self._reads(clock, self._latest(clock))
        slices = slices[np.lexsort((-slices, times))]
        furthest_back = np.max(np.maximum.accumulate(slices) - slices, initial=0)
        return 2 * furthest_back < clock.length - 1

    def is_read_briefly(self, unit: Unit) -> bool:
        """Whether each block of a site is read within a few steps, and they at many, in whatever order."""
        clock = _clock_of_blocks(unit)
        blocks, times = self._reads(clock, self._latest(clock))
        first = np.full(unit.size, LATE)
        last = np.full(unit.size, -LATE)
        np.minimum.at(first, blocks, times)
        np.maximum.at(last, blocks, times)
        is_spread_out = len(np.unique(first[blocks])) >= MIN_LENGTH
        return is_spread_out and np.max(last[blocks] - first[blocks]) < MIN_LENGTH


def schedule(elements: Elements, planned: Steps) -> int:
    """Set the `times` of all units, from the steps of paths and scans, and return the number of steps."""
    # Shift all steps up, to leave room for observations that come before the first draw.
    room = max((size for unit in elements.units for size in unit.grid), default=0) + 1
    room -= min((steps.min() for steps in planned.values()), default=0)
    ready, element_steps = _earliest(elements, {unit: steps + room for unit, steps in planned.items()})
    start = min((ready[unit].min() for unit in planned), default=room)
    end = max((ready[unit].max() for unit in planned), default=room)
    for unit in elements.of_kind("observed", "term"):
        if unit.kind == "observed":
            unit.times = _filled(ready[unit], unit.grid, 0, end, start)
        else:
            times = element_steps[elements.numbers(unit.detail.timing)].ravel()
            unit.times = _filled(times, unit.grid, start, end, start)
        start = min(start, unit.times.min(initial=start))
        if unit.kind == "term":
            unit.times = np.where(unit.reads[0] == rules.ZERO, -1, unit.times)
    for unit in planned:
        unit.times = ready[unit]
    _schedule_records(elements, ready, element_steps, start, end)
    for unit in planned:
        if unit.name in elements.by_terms:
            find_innovations(elements, unit, ready)
    _schedule_rest(elements, ready, planned, start, end)
    for unit in elements.units:
        unit.times = np.where(unit.times >= 0, unit.times - start, -1)
        unit.is_eager = unit.is_eager and ready[unit].max(initial=-1) >= 0
    return int(max((unit.times.max(initial=0) for unit in elements.units), default=0)) + 1


def _earliest(elements: Elements, planned: Steps) -> tuple[Steps, np.ndarray]:
    """The first step at which each block, and each element, can be computed; -1 if it reads no path."""
    element_steps = np.full(elements.count + 1, -1, np.int32)
    ready = {}
    for unit in elements.units:
        times = np.maximum(unit.highest_read(element_steps), planned.get(unit, -1))
        # A loop makes only one iteration in a step.
        order = np.arange(unit.size) if unit.kind == "loop" else 0
        ready[unit] = unit.accumulate(times - order) + order
        unit.tag_outputs(element_steps, ready[unit])
    return ready, element_steps


def _schedule_records(
    elements: Elements, ready: Steps, element_steps: np.ndarray, start: int, end: int
) -> None:
    """Record a deterministic site as soon as it can be, unless something on its way reads far back."""
    records = elements.of_kind("record")
    if not records:
        return
    # Counted down from LATE, the earliest step that a block reads becomes the highest tag.
    countdown = np.where(element_steps >= 0, LATE - element_steps, -1)
    maps = [unit for unit in elements.of_kind("map") if unit.key is None]
    own_spans = {unit: ready[unit] - (LATE - unit.highest_read(countdown)) for unit in maps}
    spans = elements.spread_to_blocks(own_spans)
    for unit in records:
        if spans[unit].max(initial=0) < min(max(end - start, 2), _MAX_SPAN):
            unit.times = _filled(ready[unit], unit.grid, start, end, start)
        else:
            unit.times = np.full(unit.size, -1)


def _filled(times: np.ndarray, grid: tuple[int, ...], low: int, high: int, default: int) -> np.ndarray:
    """Give the blocks whose time is -1 steps in line with their neighbours along the axis of time.

    They stay between `low` and `high`. If no block has a time, all get the `default`.
    """
    if not (times >= 0).any() or (times >= 0).all():
        return np.where(times >= 0, times, default)
    times = times.reshape(grid)
    # The axis of time is the one along which the steps take the most values.
    lines = [times.max(tuple(set(range(len(grid))) - {axis})) for axis in range(len(grid))]
    axis = int(np.argmax([len(np.unique(line)) for line in lines]))
    line = lines[axis]
    # Count on from the previous place that has a step, but not beyond the step of the next.
    places = np.arange(grid[axis])
    known = np.flatnonzero(line >= 0)
    previous = known[np.maximum(np.searchsorted(known, places, "right") - 1, 0)]
    next_steps = np.append(line[known], high)[np.searchsorted(known, places)]
    onwards = np.minimum(line[previous] + places - previous, next_steps)
    # Where the steps begin anew, as for the next series of a long table, count back from there.
    following = known[np.minimum(np.searchsorted(known, places), len(known) - 1)]
    line = np.where(line[following] < line[previous], line[following] + places - following, onwards)
    line = np.clip(line, low, None)
    return np.where(times >= 0, times, line.reshape(-1, *(1,) * (len(grid) - axis - 1))).ravel()


def _width(times: np.ndarray) -> int:
    """The most blocks that these times put into one step."""
    _, counts = np.unique(times[times < LATE], return_counts=True)
    return counts.max(initial=0)


def _schedule_rest(elements: Elements, ready: Steps, planned: Steps, start: int, end: int) -> None:
    """Go through the units backwards, and give a step to each block that a later one uses."""
    first_use = np.full(elements.count + 1, LATE, np.int32)

    def use(unit: Unit) -> None:
        unit.tag_reads(first_use, np.where(unit.times >= 0, unit.times, LATE))

    # A site that is drawn from its innovations reads units that come after it.
    for unit in planned:
        if unit.name in elements.by_terms:
            use(unit)
    for unit in reversed(elements.units):
        late = unit.lowest_use(first_use)
        if unit.kind == "loop" and not unit.sites and late.min() == LATE:
            unit.times = np.full(unit.size, -1)
        elif unit.kind in ("map", "chain", "latent") and unit not in planned:
            if unit.kind == "latent":  # it is drawn even if nothing reads it
                late = _filled(np.where(late < LATE, late, ready[unit]), unit.grid, start, end, start)
            early = np.where((ready[unit] >= 0) & (late < LATE), ready[unit], late)
            is_early = unit.is_eager or unit.kind == "chain" or _width(early) < _width(late)
            times = unit.accumulate(early if is_early else late, np.minimum, backwards=True)
            unit.times = np.where(times < LATE, times, -1)
        use(unit)


def make_recursive(unit: Unit) -> None:
    """Let each block of a cumulative operation read its last result of an earlier step, and the terms since.

    For a sum, that is s[i] = s[j] + x[j + 1] + ... + x[i]. The reads get the shapes (B,) and (B, K).
    """
    axis = unit.detail.params["axis"]
    blocks = np.arange(unit.size).reshape(unit.grid)
    lines = np.moveaxis(blocks, axis, -1).reshape(-1, unit.grid[axis])
    if unit.detail.params["reverse"]:
        lines = lines[:, ::-1]
    times = unit.times[lines]
    order = np.arange(lines.shape[1])
    # For each place in a line: the first place of its step, and the run of places from there on.
    is_new = (np.diff(times, prepend=-2) != 0) | (times < 0)
    first = np.maximum.accumulate(np.where(is_new, order, 0), 1)
    run = first[..., None] + np.arange((order - first).max() + 1)
    rows = np.arange(len(lines))[:, None]
    previous = np.where(first > 0, unit.outputs[0][lines[rows, first - 1]], rules.ZERO)
    terms = unit.reads[0][lines[rows[..., None], np.minimum(run, order[:, None])]]
    terms = np.where(run <= order[:, None], terms, rules.ZERO)
    back = np.argsort(lines.ravel())
    unit.reads = [previous.ravel()[back], terms.reshape(unit.size, -1)[back]]
