"""The step at which each block of each unit is computed.

An observation counts at the first step at which all that it reads is drawn. What lies between is computed
as late or as early as it can be, whichever spreads it more evenly, because every step does the work of the
busiest. Units that do the same at different steps, as in a Python loop, are then merged.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from numpyro_smc.model.ordering import rules
from numpyro_smc.model.ordering.elements import Elements
from numpyro_smc.model.ordering.innovations import find_innovations
from numpyro_smc.model.ordering.paths import pattern_of
from numpyro_smc.model.ordering.units import Unit

_UNUSED = 2**30
_MAX_SPAN = 64  # of steps that a deterministic site may read at once, if filters are to record it


def schedule(elements: Elements, planned: Mapping[Unit, np.ndarray]) -> int:
    """Set the `times` of all units, from the steps of paths and scans, and return the number of steps."""
    # Room for observations that come before the first draw.
    room = max((size for unit in elements.units for size in unit.grid), default=0) + 1
    room -= min((steps.min() for steps in planned.values()), default=0)
    ready, labels = _earliest(elements, {unit: steps + room for unit, steps in planned.items()})
    drawn = [ready[unit] for unit in planned]
    start = min((t.min() for t in drawn), default=room)
    end = max((t.max() for t in drawn), default=room)
    for unit in (unit for unit in elements.units if unit.kind in ("observed", "term")):
        times = (
            ready[unit] if unit.kind == "observed" else labels[elements.numbers(unit.detail.timing)].ravel()
        )
        unit.times = _filled(times, unit.grid, 0 if unit.kind == "observed" else start, end, start)
        start = min(start, unit.times.min(initial=start))
    spans = _spans(elements, ready, labels)
    for unit in elements.units:
        if unit in planned:
            unit.times = ready[unit]
        elif unit.kind == "record":
            is_local = spans[unit].max(initial=0) < min(max(end - start, 2), _MAX_SPAN)
            unit.times = (
                _filled(ready[unit], unit.grid, start, end, start) if is_local else np.full(unit.size, -1)
            )
    for unit in (unit for unit in planned if unit.name in elements.by_terms):
        find_innovations(elements, unit, ready)
    _latest(elements, ready, planned, start, end)
    for unit in elements.units:
        unit.times = np.where(unit.times >= 0, unit.times - start, -1)
        unit.is_eager = unit.is_eager and ready[unit].max(initial=-1) >= 0
    return int(max((unit.times.max(initial=0) for unit in elements.units), default=0)) + 1


def _earliest(
    elements: Elements, planned: Mapping[Unit, np.ndarray]
) -> tuple[dict[Unit, np.ndarray], np.ndarray]:
    labels = np.full(elements.count + 1, -1, np.int32)
    ready = {}
    for unit in elements.units:
        times = np.maximum(unit.latest(labels), planned.get(unit, -1))
        order = np.arange(unit.size) * (unit.kind == "loop")  # one iteration in a step
        ready[unit] = unit.running(times - order) + order
        unit.label(labels, ready[unit])
    return ready, labels


def _spans(
    elements: Elements, ready: Mapping[Unit, np.ndarray], labels: np.ndarray
) -> dict[Unit, np.ndarray]:
    """The most steps that any one block on the way to each block reads across."""
    if all(unit.kind != "record" for unit in elements.units):
        return {}
    earliest = np.where(labels >= 0, _UNUSED - labels, -1)
    maps = (unit for unit in elements.units if unit.kind == "map" and unit.key is None)
    return elements.spread({unit: ready[unit] - (_UNUSED - unit.latest(earliest)) for unit in maps})[0]


def _filled(times: np.ndarray, grid: tuple[int, ...], low: int, high: int, default: int) -> np.ndarray:
    """Steps for the blocks that read no path, in line with their neighbours along the axis of time."""
    if not (times >= 0).any() or (times >= 0).all():
        return np.where(times >= 0, times, default)
    times = times.reshape(grid)
    lines = [times.max(tuple(set(range(len(grid))) - {axis})) for axis in range(len(grid))]
    axis = int(np.argmax([len(np.unique(line)) for line in lines]))
    line = lines[axis]
    places = np.arange(grid[axis])
    known = np.flatnonzero(line >= 0)
    before = known[np.maximum(np.searchsorted(known, places, "right") - 1, 0)]
    after = np.append(line[known], high)[np.searchsorted(known, places)]
    line = np.clip(np.minimum(line[before] + places - before, after), low, None)
    return np.where(times >= 0, times, line.reshape(-1, *(1,) * (len(grid) - axis - 1))).ravel()


def _width(times: np.ndarray) -> int:
    return np.unique(times[times < _UNUSED], return_counts=True)[1].max(initial=0)


def _latest(elements: Elements, ready: Any, planned: Mapping[Unit, np.ndarray], start: int, end: int) -> None:
    first_use = np.full(elements.count + 1, _UNUSED, np.int32)

    def use(unit: Unit) -> None:
        for read in unit.numbers:
            times = np.where(unit.times >= 0, unit.times, _UNUSED)[: len(read)].astype(np.int32)
            np.minimum.at(first_use, read.ravel(), np.repeat(times, read.size // max(len(read), 1)))

    for unit in (unit for unit in planned if unit.name in elements.by_terms):
        use(unit)
    for unit in reversed(elements.units):
        late = np.full(unit.size, _UNUSED)
        for made in (made for made in unit.outputs if made.size):
            part = late[unit.size - len(made) :]
            np.minimum(part, first_use[made].reshape(len(made), -1).min(1), out=part)
        late = unit.running(late, np.minimum, backwards=True)
        if unit.kind == "loop" and not unit.detail.sites and late.min() == _UNUSED:
            unit.times = np.full(unit.size, -1)
        elif unit.kind in ("map", "chain", "latent") and unit not in planned:
            if unit.kind == "latent":  # is drawn even if nothing reads it
                late = _filled(np.where(late < _UNUSED, late, ready[unit]), unit.grid, start, end, start)
            early = np.where((ready[unit] >= 0) & (late < _UNUSED), ready[unit], late)
            is_early = unit.is_eager or unit.kind == "chain" or _width(early) < _width(late)
            times = unit.running(early if is_early else late, np.minimum, backwards=True)
            unit.times = np.where(times < _UNUSED, times, -1)
        use(unit)


def chained(unit: Unit) -> None:
    """Let a cumulative operation read its last result of an earlier step, and its terms since then."""
    axis = unit.detail.params["axis"]
    places = np.arange(unit.size).reshape(unit.grid)
    lines = np.moveaxis(places, axis, -1).reshape(-1, unit.grid[axis])[
        :, :: -1 if unit.detail.params["reverse"] else 1
    ]
    times = unit.times[lines]
    order = np.arange(lines.shape[1])
    is_new = (np.diff(times, prepend=-2) != 0) | (times < 0)
    first = np.maximum.accumulate(np.where(is_new, order, 0), 1)
    run = first[..., None] + np.arange((order - first).max() + 1)
    rows = np.arange(len(lines))[:, None]
    previous = np.where(first > 0, unit.outputs[0][lines[rows, first - 1]], rules.ZERO)
    terms = unit.reads[0][lines[rows[..., None], np.minimum(run, order[:, None])]]
    back = np.argsort(lines.ravel())
    unit.reads = [
        previous.ravel()[back],
        np.where(run <= order[:, None], terms, rules.ZERO).reshape(unit.size, -1)[back],
    ]


def merged(elements: Elements, joining: Mapping[str, str]) -> dict[Unit, list[Unit]]:
    """The units that are needed, each with those that it stands for. `joining` has a host for some sites."""
    units = [unit for unit in elements.units if unit.times.max(initial=-1) >= 0]
    steps = np.full(elements.count + 1, -1)
    depths = np.zeros(elements.count + 1, int)
    groups = defaultdict(list)
    seen = Counter[Any]()
    for unit in units:
        key: Any = unit
        if unit.name and (elements.unrolled or unit.name in (*joining, *joining.values())):
            key = _site_key(elements, unit, joining)
        if elements.unrolled:
            # Only equal depths within the step are merged, so that no unit needs its own row.
            read = np.concatenate([np.zeros(0, int), *(one.ravel() for one in unit.numbers)])
            depth = depths[read[steps[read] == unit.times[0]]].max(initial=0) + 1
            unit.label(steps, unit.times)
            unit.label(depths, np.full(unit.size, 1 if unit.name else depth))
            if unit.key is not None:
                key = unit.key, depth, unit.is_eager
                seen[key, unit.times[0]] += 1
                key = key, seen[key, unit.times[0]]
        groups[key].append(unit)
    return {_merge(members): members for members in groups.values()}


def _site_key(elements: Elements, unit: Unit, joining: Mapping[str, str]) -> Any:
    if unit.name in elements.by_terms:
        return unit
    name = joining.get(unit.name, unit.name)
    program = elements.program
    node = unit.detail.node if unit.kind == "term" else elements.operations.node("value", unit.name)
    is_site = unit.kind in ("latent", "observed")
    return (
        (unit.kind, pattern_of(name) if elements.unrolled else name, elements.operations.type_at(node).dtype),
        (program[unit.name].kind, unit.name in program.complete),
        family_of(unit.detail) if is_site else None,
        tuple(read.shape[1:] for read in unit.reads),
        tuple(
            elements.operations.type_at(one).dtype
            for one in elements.operations.arguments(unit.name) * is_site
        ),
    )


def family_of(parts: Any) -> Any:
    """What two sites must share to be drawn as one."""
    return parts.recipe, parts.event_dims, parts.event_shape, parts.is_masked, parts.is_scaled


def _merge(members: list[Unit]) -> Unit:
    if len(members) == 1:
        return members[0]
    main = max(reversed(members), key=lambda unit: unit.size)
    reads, outputs = (
        [np.concatenate(arrays) for arrays in zip(*(getattr(unit, part) for unit in members), strict=True)]
        for part in ("reads", "outputs")
    )
    times = np.concatenate([unit.times for unit in members])
    return replace(main, grid=(len(times),), reads=reads, outputs=outputs, times=times)
