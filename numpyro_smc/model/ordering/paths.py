"""Decides which latent sites are paths, and along which axis. All other latent sites are parameters.

A candidate is one axis of a site, or the numbered sites of a Python loop. Its slices are the entries along
that axis. The scans set the first steps. Then each candidate is judged against the steps so far, walks before
others and long ones before short ones:

    A candidate is a path if it is a walk or is long, and the data read it in the order of the steps.

- It is a *walk* if its later slices build on earlier ones, and the observations reach them one by one.
- It is *long* if it has more than half as many slices as there are steps. Beside a lone scan it needs nearly
  as many, because that model would otherwise stay as it was written.
- It is *read in order* if no reader goes far back, as that of a season's effect does. Independent noise may
  also be read in any order, if each element serves at about one step.

The choice decides only what a filter treats as states, and what it leaves to the kernel around it. The
density of the model is the same either way, and `derivation` checks that.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from numpyro_smc.model.ordering.elements import Elements
from numpyro_smc.model.ordering.known import Known
from numpyro_smc.model.ordering.looking_ahead import check_is_read_in_order
from numpyro_smc.model.ordering.schedule import MIN_LENGTH, Alignment, Clock, concatenated, loop_clocks
from numpyro_smc.model.ordering.units import LATE, Unit
from numpyro_smc.model.tracing.program import RANDOM, Program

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
# Noise gets steps of its own if it has more than so many slices for each element of the paths so far.
_MOST_NOISE = 8
# A walk over no more slices than a year has months is a parameter without a warning.
_MAX_SEASONS = 12


class Path(NamedTuple):
    """One site along an axis, or the numbered sites of a Python loop."""

    names: tuple[str, ...]  # the one site, or the numbered sites in their order
    axis: int | None = None  # None for numbered sites, each of which is one slice
    is_reversed: bool = False  # whether time runs from the last slice to the first
    is_ordered: bool = True  # if not, each element is drawn when it is first read


class Choice(NamedTuple):
    """The outcome of `choose_paths`."""

    paths: list[Path]
    crossing: dict[str, int]  # the lengths of the walks that stay parameters, and are longer than seasons


class _Candidate(NamedTuple):
    """A possible path, in the direction in which the observations reach more of its slices one by one."""

    path: Path
    clock: Clock
    num_slices_read: int  # how many different slices are the latest that some observed block reads
    is_recurrent: bool  # whether later slices build on earlier ones, as in a sum, a scan or a prior
    is_summed: bool  # whether a cumulative operation or a loop reads it

    @property
    def is_walk(self) -> bool:
        return self.is_recurrent and self.num_slices_read >= min(self.clock.length, _MIN_SLICES_READ)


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


def clocks_of(elements: Elements, path: Path) -> list[Clock]:
    """The clock of a path, or one for each of the walks that lie end to end in it and are read together."""
    clock = clock_of(elements, path)
    if path.axis is None:
        return [clock]
    ((unit, index),) = clock.indices.items()
    latest = elements.spread_to_blocks(clock.indices)
    readers = [one for one in elements.observers() if one.kind != "term"]
    uses = elements.spread_back({one: np.where(latest[one] >= 0, latest[one], LATE) for one in readers})
    # For each slice, how far the path has come when it is first needed. This falls where a new walk begins.
    needed = np.full(clock.length, LATE)
    np.minimum.at(needed, index, unit.lowest_use(uses))
    read = np.flatnonzero(needed < LATE)
    starts = read[1:][np.diff(needed[read]) <= 1 - MIN_LENGTH]
    terms = elements.of_kind("term")
    if len(starts) and terms:
        # A term that reads both sides of such a place makes them one walk.
        earliest = clock.length - 1 - concatenated(elements.spread_to_blocks(clock.reversed.indices), terms)
        is_joined = (earliest < starts[:, None]) & (starts[:, None] <= concatenated(latest, terms))
        starts = starts[~is_joined.any(1)]
    bounds = [0, *starts.tolist(), clock.length]
    if np.diff(bounds).min() < MIN_LENGTH:
        return [clock]
    return [clock.part(start, stop) for start, stop in itertools.pairwise(bounds)]


def choose_paths(known: Known, given: Collection[str], options: Sequence[Path]) -> Choice:
    """The paths among the `candidates`, by the rule in this module's description.

    It raises for what looks like a series in time, if an observation reads all of it at once.
    """
    if not options:
        return Choice([], {})
    names = {name for path in options for name in path.names}
    elements = Elements(known, names, given, without_slices(known.operations.program, options))
    judge = _Judge(elements)
    measured = [_measure(elements, path) for path in options]
    paths: dict[str, Path] = {}
    for candidate in sorted(measured, key=lambda one: (not one.is_walk, -one.clock.length)):
        path = judge.as_path(candidate) if paths.keys().isdisjoint(candidate.path.names) else None
        if path:
            paths |= dict.fromkeys(path.names, path)
        if path and path.is_ordered:
            judge.alignment.add(candidate.clock)

    crossing = {}
    for candidate in measured:
        name = candidate.path.names[0]
        is_left = paths.keys().isdisjoint(candidate.path.names)
        if (is_left or paths.get(name) == candidate.path) and judge.looks_like_time(candidate):
            check_is_read_in_order(elements, candidate.clock, name)
        if is_left and candidate.is_recurrent and candidate.clock.length > _MAX_SEASONS:
            crossing[name] = candidate.clock.length
    return Choice(list(dict.fromkeys(paths.values())), crossing)


class _Judge:
    """Holds candidates against the steps so far, which begin with those of the scans."""

    def __init__(self, elements: Elements) -> None:
        self.elements = elements
        observers = elements.observers()
        sizes = [size for unit in observers for size in unit.grid]
        # The longest axis of an observation, or the number of observed sites in a Python loop.
        self.data_length = max([*sizes, len({unit.name for unit in observers})])
        self.is_lone_scan = len(elements.program.scans) == 1 and not elements.of_kind("observed")
        self.alignment = Alignment(elements)
        for clock in sorted(loop_clocks(elements, only_with_sites=True), key=lambda clock: -clock.length):
            self.alignment.add(clock)

    def as_path(self, candidate: _Candidate) -> Path | None:
        """The path that a candidate is, if it is one."""
        clock = candidate.clock
        num_steps = self.alignment.num_steps
        is_walk = candidate.is_walk and not clock.length < MIN_LENGTH <= num_steps
        is_long = _is_long(clock.length, min(self.data_length, num_steps or self.data_length))
        is_long &= candidate.num_slices_read >= MIN_LENGTH
        if self.is_lone_scan:
            is_long &= clock.length >= NEARLY_ALL * self.data_length
        if is_walk and clock.length >= _LONG:
            return candidate.path
        keeps_pace = (is_walk or is_long) and self.alignment.keeps_pace(clock)
        # Noise for each row of a table joins the steps that there are, unless it would swamp their states.
        is_for_rows = not is_walk and num_steps < clock.length <= _MOST_NOISE * self.alignment.num_elements
        unit, *others = clock.indices
        is_noise = is_long and not others and unit.name not in self.elements.by_terms
        if is_noise and (is_for_rows or not keeps_pace) and self.alignment.is_read_briefly(unit):
            return candidate.path._replace(is_ordered=False)
        return candidate.path if keeps_pace else None

    def looks_like_time(self, candidate: _Candidate) -> bool:
        """Whether a candidate is surely meant as a series in time, so that it is no use as a parameter."""
        length = candidate.clock.length
        is_long = _is_long(length, self.data_length)
        lengths = [len(np.unique(steps)) for steps in self.alignment.steps.values()]
        if candidate.is_recurrent:
            return is_long or (length >= MIN_LENGTH and not lengths)
        if lengths and all(abs(other - length) > 1 for other in lengths):
            return False  # It counts series, beside steps of another length.
        spans_data = length >= max(NEARLY_ALL * self.data_length, _MIN_SERIES_LENGTH)
        return (is_long and candidate.is_summed) or (spans_data and not self.is_lone_scan)


def _is_long(length: int, num_steps: int) -> bool:
    return length >= MIN_LENGTH and (2 * length > num_steps or length >= _LONG)


def _measure(elements: Elements, path: Path) -> _Candidate:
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
    sums = [unit for unit in elements.of_kind("chain", "loop") if unit not in observers]
    is_summed = bool((concatenated(forwards, sums) >= 0).any())
    # A distribution of paths can be drawn only from its own start.
    name = path.names[0]
    has_direction = name in elements.by_terms and elements.program[name].family != "ImproperUniform"
    if num_backwards > num_forwards and not (has_direction and is_recurrent):
        return _Candidate(
            path._replace(is_reversed=True), clock.reversed, num_backwards, is_recurrent, is_summed
        )
    return _Candidate(path, clock, num_forwards, is_recurrent, is_summed)


def _is_recurrent(
    elements: Elements,
    path: Path,
    length: int,
    forwards: dict[Unit, np.ndarray],
    backwards: dict[Unit, np.ndarray],
) -> bool:
    """Whether, in either direction, many slices are the latest of several that some block builds on."""
    building = elements.of_kind("chain", "latent", "term")
    building += [unit for unit in elements.of_kind("loop") if unit.detail.carry or unit.sites]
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
