"""Decides which latent sites are paths, and along which axis. All other latent sites are parameters.

A candidate is one axis of a site, or the numbered sites of a Python loop. Its slices are the entries along
that axis. For each block of an observation, note the latest slice that it reads. A candidate is read in order
if those take many values, and is turned round if they take more from the other end. Then, starting with the
candidates that are read at the most different slices:

1. A recurrent candidate, whose later slices build on earlier ones, is a path if it is read in order. It is
   dropped again if it is short and, along the steps of longer paths, read over and over like seasons.
2. Any other candidate is a path if it is long, and either keeps pace with the steps so far, or has each of
   its elements read at about one step.
3. What is left is a parameter. If it looks like a series in time, the model is refused when an observation
   reads all of it at once, and a long recurrent one gets a warning.

The choice decides only what a filter treats as states, and what it leaves to the kernel around it. The
density of the model is the same either way, and `derivation` checks that.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from numpyro_smc.errors import ModelError, warn
from numpyro_smc.model.ordering.elements import Elements
from numpyro_smc.model.ordering.operations import Known, Operations
from numpyro_smc.model.ordering.schedule import MIN_LENGTH, Alignment, Clock, concatenated, loop_clocks
from numpyro_smc.model.ordering.units import Unit
from numpyro_smc.model.tracing.program import RANDOM, SCORED, Program

# A site with this share of the data's length has a slice for each step, but for a few first or last ones.
NEARLY_ALL = 0.9
# With so many slices a site is long, however long the data is: they are too many to be parameters.
_LONG = 32
# A site with so many slices, and nearly one for each observation, is taken for a series in time.
_MIN_SERIES_LENGTH = 2 * MIN_LENGTH
# In a model without a scan, two slices are the fewest that have an order.
_MIN_SLICES = 2
# Fewer numbered sites, such as sigma_1 and sigma_2, are not taken for a Python loop.
_MIN_NUMBERED_SITES = 3
# More numbered sites are surely the rounds of a loop, so the axes of each are not tried.
_MAX_NUMBERED_PATHS = 24
# A recurrent site must be read at so many slices. The first and the last alone show no order.
_MIN_SLICES_READ = 3
# So many slices that build on earlier ones make a site recurrent, even if they are less than half of it.
_ENOUGH_RECURRENT_SLICES = _LONG / 2
# A walk over no more slices than a year has months is a parameter without a warning.
_MAX_SEASONS = 12
# An operation or observation that joins only two slices, such as the two ends, is not about the whole path.
_TWO_ENDS = 2


class Path(NamedTuple):
    """One site along an axis, or the numbered sites of a Python loop."""

    names: tuple[str, ...]  # the one site, or the numbered sites in their order
    axis: int | None = None  # None for numbered sites, each of which is one slice
    is_reversed: bool = False  # whether time runs from the last slice to the first
    is_ordered: bool = True  # if not, each element is drawn when it is first read


class _Candidate(NamedTuple):
    """A possible path, in its better direction, with what the model does with it."""

    path: Path
    clock: Clock
    num_slices_read: int  # how many different slices are the latest that some observed block reads
    is_recurrent: bool  # whether later slices build on earlier ones, as in a sum, a scan or a prior
    refusal: ModelError | None  # the error, if it looks like a series that an observation reads whole


def pattern_of(name: str) -> str:
    """A site's name with a placeholder for each of its numbers."""
    return re.sub(r"\d+", "{}", name)


def candidates(program: Program, given: Collection[str]) -> list[Path]:
    """All that could be a path, by shapes and names alone. The sites `given` have values, and cannot."""
    shortest = MIN_LENGTH if program.scans else _MIN_SLICES
    groups = defaultdict(list)
    for site in program.sites:
        if site.stage != "step" and site.kind in RANDOM and site.name not in given:
            groups[pattern_of(site.name)].append(site.name)
    found = []
    for names in groups.values():
        if len(names) <= _MAX_NUMBERED_PATHS:
            for name in names:
                shape = program.graph.type_of(("value", name)).shape
                found += [Path((name,), axis) for axis, size in enumerate(shape) if size >= shortest]
        if len(names) >= max(shortest, _MIN_NUMBERED_SITES):
            found.append(Path(tuple(names)))
    return found


def length_of(program: Program, path: Path) -> int:
    """The number of a path's slices."""
    if path.axis is None:
        return len(path.names)
    return program.graph.type_of(("value", path.names[0])).shape[path.axis]


def _has_no_slices(program: Program, name: str, axis: int | None) -> bool:
    if ("parts", name) not in program.graph or program[name].family == "ImproperUniform":
        return True
    batch = program.graph.type_of(("parts", name)).batch_shape
    return axis is not None and (axis >= len(batch) or program[name].is_weighted)


def without_slices(program: Program, paths: Iterable[Path]) -> set[str]:
    """The sites whose distributions cannot be cut along their paths. Their densities count as factors."""
    return {name for path in paths for name in path.names if _has_no_slices(program, name, path.axis)}


def clock_of(elements: Elements, path: Path) -> Clock:
    """The slice of a path that each of its blocks belongs to."""
    units = {unit.name: unit for unit in elements.of_kind("latent")}
    if path.axis is None:
        indices = {units[name]: np.full(units[name].size, i) for i, name in enumerate(path.names)}
    else:
        unit = units[path.names[0]]
        indices = {unit: np.indices(unit.grid)[path.axis].ravel()}
    clock = Clock(indices, length_of(elements.program, path))
    return clock.reversed if path.is_reversed else clock


def choose_paths(
    operations: Operations, known: Known, given: Collection[str], options: Sequence[Path]
) -> list[Path]:
    """The paths among the `candidates`, by the three steps in this module's description."""
    if not options:
        return []
    names = {name for path in options for name in path.names}
    elements = Elements(operations, known, names, given, without_slices(operations.program, options))
    choice = _Choice(elements, options)
    choice.take_recurrent()
    choice.take_long()
    choice.check_rest()
    return list(dict.fromkeys(choice.paths.values()))


class _Choice:
    """The paths that have been chosen so far, by site, and their steps."""

    def __init__(self, elements: Elements, options: Sequence[Path]) -> None:
        self.elements = elements
        observers = elements.observers()
        sizes = [size for unit in observers for size in unit.grid]
        # The longest axis of an observation, or the number of observed sites in a Python loop.
        self.data_length = max([*sizes, len({unit.name for unit in observers})])
        measured = [_measure(elements, path, self.data_length) for path in options]
        self.candidates = sorted(measured, key=lambda candidate: -candidate.num_slices_read)
        self.paths: dict[str, Path] = {}
        self.alignment = Alignment(elements)

    def _remaining(self) -> Iterator[_Candidate]:
        """The candidates none of whose sites is a path by the time that their turn comes."""
        return (one for one in self.candidates if self.paths.keys().isdisjoint(one.path.names))

    def _take(self, path: Path) -> None:
        self.paths |= dict.fromkeys(path.names, path)

    def take_recurrent(self) -> None:
        """Step 1: take the recurrent candidates that are read in order, and align them with the scans."""
        clocks = loop_clocks(self.elements, only_with_sites=True)
        for candidate in self._remaining():
            length = candidate.clock.length
            is_long_enough = length >= MIN_LENGTH or all(clock.length < MIN_LENGTH for clock in clocks)
            is_read_in_order = candidate.num_slices_read >= min(length, _MIN_SLICES_READ)
            if candidate.is_recurrent and is_read_in_order and is_long_enough:
                if candidate.refusal:
                    raise candidate.refusal
                clocks.append(candidate.clock)
                self._take(candidate.path)
        for clock in sorted(clocks, key=lambda clock: (not clock.is_scan, -clock.length)):
            if clock.is_scan or clock.length >= _LONG or self.alignment.keeps_pace(clock):
                self.alignment.add(clock)
            else:
                for unit in clock.indices:
                    self.paths.pop(unit.name, None)

    def take_long(self) -> None:
        """Step 2: take the long candidates that fit the steps so far, such as independent noise."""
        shortest = NEARLY_ALL * self.data_length if _is_one_scan(self.elements) else 0
        for candidate in self._remaining():
            clock = candidate.clock
            is_long = _is_long(clock.length, self.data_length) and clock.length >= shortest
            if not is_long or candidate.num_slices_read < MIN_LENGTH:
                continue
            unit, *others = clock.indices
            if not candidate.refusal and self.alignment.keeps_pace(clock):
                self.alignment.add(clock)
                self._take(candidate.path)
            elif (
                not others
                and unit.name not in self.elements.by_terms
                and self.alignment.is_read_briefly(unit)
            ):
                self._take(candidate.path._replace(is_ordered=False))

    def check_rest(self) -> None:
        """Step 3: raise or warn for a candidate that stays a parameter, though it looks like a path."""
        for candidate in self._remaining():
            clock = candidate.clock
            if candidate.refusal and not self._counts_series(candidate):
                raise candidate.refusal
            if not candidate.is_recurrent or clock.length < MIN_LENGTH:
                continue
            name = candidate.path.names[0]
            refusal = None if self.alignment.steps else _look_ahead_error(self.elements, clock, name)
            if refusal:
                raise refusal
            if clock.length > _MAX_SEASONS:
                warn(
                    f"Site {name!r} is built up like a path of {clock.length} steps, but the observations "
                    "do not read it in the order of the model's steps, so it counts as a parameter. With so "
                    "many parameters, NUTS may do better."
                )

    def _counts_series(self, candidate: _Candidate) -> bool:
        """Whether an axis is long only because there are many series, beside steps of another length."""
        lengths = {len(np.unique(steps)) for steps in self.alignment.steps.values()}
        if candidate.is_recurrent or not lengths:
            return False
        return all(abs(length - candidate.clock.length) > 1 for length in lengths)


def _measure(elements: Elements, path: Path, data_length: int) -> _Candidate:
    """Find how the model reads a candidate, from each of its ends."""
    clock = clock_of(elements, path)
    # For each block, the latest slice that it depends on, and the same when counted from the other end.
    forwards = elements.spread_to_blocks(clock.indices)
    backwards = elements.spread_to_blocks(clock.reversed.indices)
    observers = [unit for unit in elements.observers() if (forwards[unit] >= 0).any()]
    readers = observers or elements.of_kind("latent", "record")
    num_forwards = len(set(concatenated(forwards, readers).tolist()) - {-1})
    num_backwards = len(set(concatenated(backwards, readers).tolist()) - {-1})

    is_recurrent = _is_recurrent(elements, path, clock.length, forwards, backwards)
    is_summed = any(
        unit not in observers and forwards[unit].max() >= 0 for unit in elements.of_kind("chain", "loop")
    )
    is_built_up = (is_recurrent or is_summed) and _is_long(clock.length, data_length)
    spans_data = not _is_one_scan(elements) and clock.length >= max(
        NEARLY_ALL * data_length, _MIN_SERIES_LENGTH
    )
    refusal = None
    if (is_built_up or spans_data) and num_backwards <= max(num_forwards, 1):
        refusal = _look_ahead_error(elements, clock, path.names[0])
    if num_backwards > num_forwards:
        return _Candidate(
            path._replace(is_reversed=True), clock.reversed, num_backwards, is_recurrent, refusal
        )
    return _Candidate(path, clock, num_forwards, is_recurrent, refusal)


def _is_recurrent(
    elements: Elements,
    path: Path,
    length: int,
    forwards: dict[Unit, np.ndarray],
    backwards: dict[Unit, np.ndarray],
) -> bool:
    """Whether, in either direction, many slices are the latest of several that some block builds on."""
    building = elements.of_kind("chain", "loop", "latent", "term")
    if path.axis is None:
        building += elements.of_kind("observed")  # a Python loop adds up its noise by ordinary operations
    latest = concatenated(forwards, building)
    latest_from_end = concatenated(backwards, building)
    # For a block that reads a single slice, these two add up to length - 1.
    reads_several = latest + latest_from_end >= length
    count = max(len(np.unique(latest[reads_several])), len(np.unique(latest_from_end[reads_several])))
    # Half of the slices must, and at least two unless there is only one after the first.
    needed = max(length / 2, min(length - 1, 2))
    return count >= min(needed, _ENOUGH_RECURRENT_SLICES)


def _is_long(length: int, data_length: int) -> bool:
    return length >= MIN_LENGTH and (2 * length > data_length or length >= _LONG)


def _is_one_scan(elements: Elements) -> bool:
    """Whether the model has one scan, and no observation outside it reads a candidate."""
    return len(elements.program.scans) == 1 and not elements.of_kind("observed")


def check_scans_are_read_in_order(elements: Elements) -> None:
    """Raise if an observation reads the whole of what a scan draws."""
    for clock in loop_clocks(elements, only_with_sites=True):
        (unit,) = clock.indices
        latent = [name for name in unit.sites if elements.program[name].kind == "latent"]
        refusal = _look_ahead_error(elements, clock, latent[0]) if latent else None
        if refusal:
            raise refusal


def _look_ahead_error(elements: Elements, clock: Clock, name: str) -> ModelError | None:
    """The error for the path `name`, if an operation joins all of it and a whole observation reads that."""
    latest, element_slices = elements.spread(clock.indices)
    last = clock.length - 1
    observers = [unit for unit in elements.observers() if latest[unit].max(initial=-1) >= 0]
    waiting = [unit for unit in observers if latest[unit].min() == last]
    if len(waiting) < len(observers):
        # Beside data that is read in order, an observation of a total or the like does no harm.
        waiting = [unit for unit in waiting if unit.size > _TWO_ENDS]
    if not waiting:
        return None

    def joins_all_slices(unit: Unit) -> bool:
        if unit.kind == "loop":
            final_carry = unit.outputs[: len(unit.detail.carry)]
            return any(made[0].size >= clock.length for made in final_carry)
        if unit.kind != "map" or latest[unit].min(initial=clock.length) < last:
            return False
        slices = np.concatenate([element_slices[read].ravel() for read in unit.numbers])
        return len(np.unique(slices)) > _TWO_ENDS

    for unit in filter(joins_all_slices, elements.units):
        reached = elements.spread_to_blocks({unit: np.zeros(unit.size, int)})
        for observer in waiting:
            if reached[observer].max() >= 0:
                return ModelError(_look_ahead_message(elements, name, unit, observer))
    return None


def _look_ahead_message(elements: Elements, name: str, joining: Unit, observer: Unit) -> str:
    observed = next(site for site in observer.sites if elements.program[site].kind in SCORED)
    message = (
        f"Site {observed!r} reads the whole path {name!r} through {elements.description(joining)}, so "
        "the data cannot weigh particles as they go. Let each observation read only the steps "
        "so far, give the site a value in params=, or use NUTS."
    )
    if joining.kind == "loop":
        message += " Let a loop return each element, as jax.lax.scan can, and not fill an array in its carry."
    if any(value is None for value in elements.known.used.values()):
        message += " If that operation takes indices, close over them: traced ones are unknown."
    return message
