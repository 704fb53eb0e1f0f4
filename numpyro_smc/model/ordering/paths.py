"""Which latent sites are paths, along which axis, and the step at which each slice is drawn.

A site is a path if the observations read it in order: the latest slice that an observation depends on must
take many values. Each path and each scan is a clock. The longest sets the steps, and every other slice is
drawn as late as those who read it allow, one in a step.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from numpyro_smc.errors import ModelError, warn
from numpyro_smc.model.ordering.elements import Elements
from numpyro_smc.model.ordering.operations import Known, Operations
from numpyro_smc.model.ordering.units import Unit
from numpyro_smc.model.tracing.program import RANDOM, SCORED, Program

MIN_LENGTH = 6  # beside another path. A shorter site may have one element for each step by chance.
_LONG = 32
_MAX_SEASONS = 12  # a walk over so few is a parameter without a warning
_MAX_NUMBERED_PATHS = 24
_NEVER = -(10**9)


class Path(NamedTuple):
    """One site along an axis, or the numbered sites of a Python loop."""

    names: tuple[str, ...]
    axis: int | None = None
    is_reversed: bool = False
    is_ordered: bool = True  # if not, each element is drawn when it is first read


class Clock(NamedTuple):
    """The index of each block of some units along one path or scan."""

    indices: dict[Unit, np.ndarray]
    length: int

    @property
    def reversed(self) -> "Clock":
        """The same from the other end."""
        return Clock({unit: self.length - 1 - index for unit, index in self.indices.items()}, self.length)


def pattern_of(name: str) -> str:
    """A site's name without its numbers."""
    return re.sub(r"\d+", "{}", name)


def candidates(program: Program, given: Collection[str]) -> list[Path]:
    """All that could be a path, by shapes and names alone."""
    shortest = MIN_LENGTH if program.scans else 2
    groups = defaultdict(list)
    found = []
    for site in program.sites:
        if site.stage != "step" and site.kind in RANDOM and site.name not in given:
            groups[pattern_of(site.name)].append(site.name)
    for names in groups.values():
        for name in names if len(names) <= _MAX_NUMBERED_PATHS else ():
            shape = program.graph.type_of(("value", name)).shape
            found += [Path((name,), axis) for axis, size in enumerate(shape) if size >= shortest]
        found += [Path(tuple(names))] if len(names) >= max(shortest, 3) else []
    return found


def length_of(program: Program, path: Path) -> int:
    """The number of a path's slices."""
    shape = program.graph.type_of(("value", path.names[0])).shape
    return len(path.names) if path.axis is None else shape[path.axis]


def has_no_slices(program: Program, name: str, axis: int | None) -> bool:
    """Whether a site's distribution cannot be cut along an axis, so that its density is taken as a factor."""
    if ("parts", name) not in program.graph or program[name].family == "ImproperUniform":
        return True
    batch = program.graph.type_of(("parts", name)).batch_shape
    return axis is not None and (axis >= len(batch) or program[name].is_weighted)


def clock_of(elements: Elements, path: Path) -> Clock:
    """The clock of a path."""
    units = {unit.name: unit for unit in elements.units if unit.kind == "latent"}
    if path.axis is None:
        indices = {units[name]: np.full(units[name].size, i) for i, name in enumerate(path.names)}
    else:
        unit = units[path.names[0]]
        indices = {unit: np.indices(unit.grid)[path.axis].ravel()}
    clock = Clock(indices, length_of(elements.program, path))
    return clock.reversed if path.is_reversed else clock


def loop_clocks(elements: Elements, only_with_sites: bool = False) -> list[Clock]:
    """The clock of each scan."""
    loops = (unit for unit in elements.units if unit.kind == "loop")
    return [
        Clock({one: np.arange(one.size)}, one.size)
        for one in loops
        if one.detail.sites or not only_with_sites
    ]


def numbered_rounds(operations: Operations, paths: Sequence[Path]) -> Collection[int]:
    """The values of the graph that a Python loop makes, if its numbered sites are among the paths."""
    names = {name for path in paths for name in path.names}
    patterns = {pattern_of(path.names[0]) for path in paths if path.axis is None}
    numbered = [name for name in operations.program.names() if patterns and pattern_of(name) != name]
    first = min((operations.node("value", name) for name in numbered if name in names), default=0)
    last = max((node for name in numbered for node in operations.graph.leaves(("value", name))), default=0)
    return range(first, last)


def repeated_rounds(elements: Elements) -> Collection[int]:
    """The same for a loop that indexes a path. It shows by many units that each serve only a few steps."""
    operations = elements.operations
    brief = list[int]()
    lasting = set[int]()
    steps = set[int]()
    for unit in (unit for unit in elements.units if unit.times.max(initial=-1) >= 0):
        if unit.kind in ("observed", "record"):
            nodes = [operations.node("value", unit.name)]
        else:
            nodes = [op.outputs[0] for op in map(operations.caller, unit.nodes) if op]
        if len(np.unique(unit.times)) < MIN_LENGTH and unit.kind != "loop":
            brief += nodes
            steps.add(unit.times.max())
        else:
            lasting.update(nodes)
    is_loop = brief and len(steps) >= MIN_LENGTH
    return frozenset(range(min(brief), max(brief) + 1)) - lasting if is_loop else elements.unrolled


def observers(elements: Elements) -> list[Unit]:
    """The units that score data."""
    program = elements.program

    def scores(unit: Unit) -> bool:
        names = unit.detail.sites if unit.kind == "loop" else [unit.name] * (unit.kind != "latent")
        return any(name and program[name].kind in SCORED for name in names)

    return list(filter(scores, elements.units))


def _joined(values: dict[Unit, np.ndarray], units: Iterable[Unit]) -> np.ndarray:
    return np.concatenate([np.zeros(0, int), *(values[unit] for unit in units)])


class Alignment:
    """The steps of the clocks that have been added so far."""

    def __init__(self, elements: Elements) -> None:
        self.elements = elements
        self.steps = dict[Unit, np.ndarray]()
        self.readers = [unit for unit in elements.units if unit.kind not in ("map", "chain", "record")]
        self._times = {unit: np.full(unit.size, _NEVER) for unit in self.readers}
        self._end = 0

    def reading(self, clock: Clock) -> tuple[np.ndarray, np.ndarray, dict[Unit, np.ndarray]]:
        """For the others' blocks that read a clock and have a step: the latest index read, and the step."""
        needs = self.elements.spread(clock.indices)[0]
        others = [unit for unit in self.readers if unit not in clock.indices]
        need = _joined(needs, others)
        time = _joined(self._times, others)
        is_used = (need >= 0) & (time > _NEVER)
        return need[is_used], time[is_used], needs

    def add_all(self, clocks: Iterable[Clock]) -> None:
        """Add the longest first, and then those that are read together with one that is there."""
        waiting = sorted(clocks, key=lambda clock: -clock.length)
        waiting.sort(key=lambda clock: not self._is_observed(clock))
        while waiting:
            linked = (i for i, clock in enumerate(waiting) if self.steps and len(self.reading(clock)[0]))
            self.add(waiting.pop(next(linked, 0)))

    def _is_observed(self, clock: Clock) -> bool:
        return (_joined(self.elements.spread(clock.indices)[0], observers(self.elements)) >= 0).any()  # type: ignore[return-value]

    def add(self, clock: Clock) -> None:
        """Give each index a step of its own."""
        need, time, needs = self.reading(clock)
        steps = np.arange(clock.length)
        if not self._is_observed(clock) and all(unit.kind == "latent" for unit in clock.indices):
            steps += self._end  # a forecast
        elif len(need):
            deadlines = np.full(clock.length, -_NEVER)
            np.minimum.at(deadlines, need, time)
            delays = np.minimum.accumulate((deadlines - steps)[::-1])[::-1]
            steps += np.minimum(delays, delays[need.max()])
        self.steps |= {unit: steps[index] for unit, index in clock.indices.items()}
        self._end = max(self._end, steps[-1] + 1)
        for unit in self.readers:
            self._times[unit] = np.maximum(
                self._times[unit], np.where(needs[unit] >= 0, steps[needs[unit]], _NEVER)
            )

    def keeps_pace(self, clock: Clock) -> bool:
        """Whether the clock is read in order along the steps so far, and not over and over like seasons."""
        need, time, _ = self.reading(clock)
        need = need[np.lexsort((-need, time))]
        return 2 * np.max(np.maximum.accumulate(need) - need, initial=0) < clock.length - 1

    def is_read_briefly(self, unit: Unit) -> bool:
        """Whether each block of a site is read at about one step, and they at many, in whatever order."""
        need, time, _ = self.reading(Clock({unit: np.arange(unit.size)}, unit.size))
        first = np.full(unit.size, -_NEVER)
        last = np.full(unit.size, _NEVER)
        np.minimum.at(first, need, time)
        np.maximum.at(last, need, time)
        return len(np.unique(first[need])) >= MIN_LENGTH and np.max(last[need] - first[need]) < MIN_LENGTH


class _Trial(NamedTuple):
    path: Path
    clock: Clock
    num_needs: int  # how many different latest slices the observations have
    is_recurrent: bool  # whether later slices build on earlier ones, as in a sum, a scan or a prior
    refusal: ModelError | None


def _tried(elements: Elements, path: Path, longest: int) -> _Trial:
    clock = clock_of(elements, path)
    ahead, labels = elements.spread(clock.indices)
    behind = elements.spread(clock.reversed.indices)[0]
    seeing = [unit for unit in observers(elements) if (ahead[unit] >= 0).any()]
    readers = seeing or [unit for unit in elements.units if unit.kind in ("latent", "record")]
    counts = [len(set(_joined(needs, readers).tolist()) - {-1}) for needs in (ahead, behind)]
    kinds = ("chain", "loop", "latent", "term", "observed" if path.axis is None else "")
    building = [unit for unit in elements.units if unit.kind in kinds]
    # In either direction, many slices must be the latest of several that a block builds on.
    is_wide = _joined(ahead, building) + _joined(behind, building) >= clock.length
    most = max(len(np.unique(_joined(needs, building)[is_wide])) for needs in (ahead, behind))
    is_recurrent = most >= min(max(clock.length / 2, min(clock.length - 1, 2)), _LONG / 2)
    is_summed = any(
        unit.kind in ("chain", "loop") and unit not in seeing and ahead[unit].max() >= 0
        for unit in elements.units
    )
    is_timed = (is_recurrent or is_summed) and _is_long(clock.length, longest)
    is_timed |= not _is_one_scan(elements) and clock.length >= max(0.9 * longest, 2 * MIN_LENGTH)
    refusal = None
    if is_timed and counts[1] <= max(counts[0], 1):
        refusal = _looks_ahead(elements, clock, ahead, labels, repr(path.names[0]))
    if counts[1] > counts[0]:
        path = path._replace(is_reversed=True)
        clock = clock.reversed
    return _Trial(path, clock, max(counts), is_recurrent, refusal)


def _is_long(length: int, longest: int) -> bool:
    return length >= MIN_LENGTH and (2 * length > longest or length >= _LONG)


def _is_one_scan(elements: Elements) -> bool:
    return len(elements.program.scans) == 1 and all(unit.kind != "observed" for unit in elements.units)


def _looks_ahead(
    elements: Elements, clock: Clock, needs: dict[Unit, np.ndarray], labels: np.ndarray, subject: str
) -> ModelError | None:
    """The refusal, if an operation gathers the whole path and all of an observation reads it."""
    seeing = [unit for unit in observers(elements) if needs[unit].max(initial=-1) >= 0]
    waiting = [unit for unit in seeing if needs[unit].min() == clock.length - 1]
    waiting = [unit for unit in waiting if unit.size > 2 or len(waiting) == len(seeing)]

    def gathers(unit: Unit) -> bool:
        if unit.kind == "loop":
            return any(made[0].size >= clock.length for made in unit.outputs[: len(unit.detail.carry)])
        if unit.kind != "map" or needs[unit].min(initial=clock.length) < clock.length - 1:
            return False
        return len(np.unique(np.concatenate([labels[read].ravel() for read in unit.numbers]))) > 2

    for unit in filter(gathers, elements.units if waiting else ()):
        reached = elements.spread({unit: np.zeros(unit.size, int)})[0]
        for reader in (reader for reader in waiting if reached[reader].max() >= 0):
            observed = reader.name or next(
                n for n in reader.detail.sites if elements.program[n].kind in SCORED
            )
            is_traced = any(value is None for value in elements.known.used.values())
            return ModelError(
                f"Site {observed!r} reads the whole path {subject} through {elements.description(unit)}, so "
                "the data cannot weigh particles as they go. Let each observation read only the steps "
                "so far, give the site a value in params=, or use NUTS."
                + " Let a loop return each element, as jax.lax.scan can, and not fill an array in its carry."
                * (unit.kind == "loop")
                + " If that operation takes indices, close over them: traced ones are unknown." * is_traced
            )
    return None


def check_scans_are_read_in_order(elements: Elements) -> None:
    """Raise if an observation reads the whole of what a scan draws."""
    for clock in loop_clocks(elements, only_with_sites=True):
        (unit,) = clock.indices
        names = [repr(name) for name in unit.detail.sites if elements.program[name].kind == "latent"]
        if names and (refusal := _looks_ahead(elements, clock, *elements.spread(clock.indices), names[0])):
            raise refusal


def choose_paths(
    operations: Operations, known: Known, given: Collection[str], options: Sequence[Path]
) -> list[Path]:
    """The paths among the `candidates`."""
    if not options:
        return []
    program = operations.program
    names = {name for path in options for name in path.names}
    whole = {name for path in options for name in path.names if has_no_slices(program, name, path.axis)}
    elements = Elements(operations, known, names, given, whole)
    sizes = [size for unit in observers(elements) for size in unit.grid]
    longest = max([*sizes, len({unit.name for unit in observers(elements)})])
    trials = sorted((_tried(elements, path, longest) for path in options), key=lambda one: -one.num_needs)
    chosen: dict[str, Path] = {}

    def left() -> Iterator[_Trial]:
        return (one for one in trials if chosen.keys().isdisjoint(one.path.names))

    clocks = loop_clocks(elements, only_with_sites=True)
    for trial in left():
        length = trial.clock.length
        is_enough = length >= MIN_LENGTH or all(clock.length < MIN_LENGTH for clock in clocks)
        if trial.is_recurrent and trial.num_needs >= min(length, 3) and is_enough:
            if trial.refusal:
                raise trial.refusal
            clocks.append(trial.clock)
            chosen |= dict.fromkeys(trial.path.names, trial.path)
    alignment = Alignment(elements)
    for clock in sorted(clocks, key=lambda clock: (-max(map(_is_scan, clock.indices)), -clock.length)):
        if all(map(_is_scan, clock.indices)) or alignment.keeps_pace(clock) or clock.length >= _LONG:
            alignment.add(clock)
        else:
            chosen = {
                name: path for name, path in chosen.items() if name not in {u.name for u in clock.indices}
            }
    shortest = 0.9 * longest if _is_one_scan(elements) else 0
    for trial in left():
        length = trial.clock.length
        unit, *others = trial.clock.indices
        if not _is_long(length, longest) or length < shortest or trial.num_needs < MIN_LENGTH:
            continue
        if not trial.refusal and alignment.keeps_pace(trial.clock):
            alignment.add(trial.clock)
            chosen |= dict.fromkeys(trial.path.names, trial.path)
        elif not others and unit.name not in whole and alignment.is_read_briefly(unit):
            chosen[unit.name] = trial.path._replace(is_ordered=False)
    for trial in left():
        if trial.refusal and not _is_along_series(alignment, trial):
            raise trial.refusal
        if not trial.is_recurrent or trial.clock.length < MIN_LENGTH:
            continue
        name = trial.path.names[0]
        if not alignment.steps and (
            refusal := _looks_ahead(elements, trial.clock, *elements.spread(trial.clock.indices), repr(name))
        ):
            raise refusal
        if trial.clock.length > _MAX_SEASONS:
            warn(
                f"Site {name!r} is built up like a path of {trial.clock.length} steps, but the observations "
                "do not read it in the order of the model's steps, so it counts as a parameter. With so "
                "many parameters, NUTS may do better."
            )
    return list(dict.fromkeys(chosen.values()))


def _is_scan(unit: Unit) -> bool:
    return unit.kind == "loop"


def _is_along_series(alignment: Alignment, trial: _Trial) -> bool:
    """Whether the axis is long only as the number of series is, beside steps of another length."""
    lengths = {len(np.unique(steps)) for steps in alignment.steps.values()}
    return not trial.is_recurrent and bool(lengths) and all(abs(n - trial.clock.length) > 1 for n in lengths)
