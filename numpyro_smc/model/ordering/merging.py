"""Finds units that do the same at different steps, and merges them so that one row serves them all.

There are two sources. A Python loop repeats its operations and its sites in every round. And a site that only
starts a path, as in `cumsum(concatenate([first, steps]))`, is drawn as one more slice of that path, a step
before it, instead of being a parameter.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from numpyro_smc.model.distributions.parts import Parts
from numpyro_smc.model.ordering.elements import Elements
from numpyro_smc.model.ordering.operations import Operations
from numpyro_smc.model.ordering.paths import Path, pattern_of
from numpyro_smc.model.ordering.schedule import MIN_LENGTH
from numpyro_smc.model.ordering.units import Unit


def numbered_rounds(operations: Operations, paths: Sequence[Path]) -> Collection[int]:
    """The values of the graph that a Python loop makes, if its numbered sites are among the paths."""
    if all(path.axis is not None for path in paths):
        return range(0)
    names = {name for path in paths for name in path.names}
    numbered = [name for name in operations.program.names() if pattern_of(name) != name]
    first = min((operations.node("value", name) for name in numbered if name in names), default=0)
    last = max((node for name in numbered for node in operations.graph.leaves(("value", name))), default=0)
    return range(first, last)


def repeated_rounds(elements: Elements) -> Collection[int]:
    """The values of the graph that a Python loop makes, if it indexes a path and has no numbered one.

    Such a loop shows, once the units have their steps, by many units that each serve only a few.
    """
    operations = elements.operations
    brief: list[int] = []
    lasting: set[int] = set()
    steps: set[int] = set()
    # A unit that reads many steps is no round, even if only one of its blocks is ever used.
    ready = elements.spread_to_blocks({unit: unit.times for unit in elements.of_kind("latent", "loop")})
    for unit in elements.units:
        if not unit.is_scheduled:
            continue
        if unit.kind in ("observed", "record"):
            nodes = [operations.node("value", unit.name)]
        else:
            nodes = [op.outputs[0] for op in map(operations.caller, unit.nodes) if op]
        num_steps = max(len(np.unique(unit.times)), len(np.unique(ready[unit])))
        if num_steps < MIN_LENGTH and unit.kind != "loop":
            brief += nodes
            steps.add(unit.times.max())
        else:
            lasting.update(nodes)
    if not brief or len(steps) < MIN_LENGTH:
        return elements.unrolled
    return frozenset(range(min(brief), max(brief) + 1)) - lasting


def starting_sites(elements: Elements) -> dict[str, str]:
    """Each site that only starts a path, with the site of which it can be one more slice, or else itself.

    A site that is like no path is listed only if it starts a scan, as in `concatenate([first, stacked])`, or
    is discrete, so that a filter can sum it out. A scan's start that nothing else reads is the initial state.
    """
    program = elements.program
    last_read = _last_reads(elements)
    drawn = [unit for unit in elements.of_kind("latent") if unit.name in elements.paths]
    first_step = min((unit.times.min() for unit in drawn), default=-1)
    found: dict[str, str] = {}
    for name in program.names(None, "latent"):
        if name not in last_read or name in elements.given or ("parts", name) not in program.graph:
            continue
        site = program[name]
        is_proper = site.family != "ImproperUniform" and not site.is_weighted
        loop = started_loop(elements, name)
        if loop:
            if is_proper and last_read[name] <= loop.times[0]:
                found[name] = name
            continue
        is_discrete_start = site.is_discrete and is_proper and last_read[name] <= first_step
        parts = program.graph.type_of(("parts", name))
        for host in reversed(drawn):
            # The first of a Python loop's numbered sites stands for them all.
            is_path = len(np.unique(host.times)) > 1 or (is_discrete_start and host.times[0] == first_step)
            if not is_path or host.name in elements.by_terms or host.name in found.values():
                continue
            is_alike = _family(parts) == _family(host.detail) and math.prod(parts.batch_shape) == host.width
            if is_alike and last_read[name] <= host.times.min():
                found[name] = host.name
                break
        if is_discrete_start:
            found.setdefault(name, name)
    return found


def started_loop(elements: Elements, name: str) -> Unit | None:
    """The first scan whose carry starts from a site."""
    for unit in elements.of_kind("loop"):
        if name in elements.operations.sites_behind(leaf.first for leaf in unit.detail.carry):
            return unit
    return None


def _last_reads(elements: Elements) -> dict[str, float]:
    """For the sites that are no paths: the last step that reads each, other than as the start of a scan."""
    operations = elements.operations
    last_use = np.full(elements.count + 1, -1)
    # Values that are needed whole count as read for ever. So do the arguments of sites outside the steps.
    always = [node for unit in elements.units for node in unit.reads if isinstance(node, int)]
    for unit in elements.units:
        if unit.kind == "loop":
            always += [*unit.detail.shared, *unit.detail.rows.values()]
        for read in unit.numbers:
            times = np.repeat(unit.times[: len(read)], read.size // max(len(read), 1))
            np.maximum.at(last_use, read.ravel(), times)
    stepped = {unit.name for unit in elements.units}
    for site in elements.program.sites:
        if site.stage != "step" and site.name not in stepped:
            always += operations.arguments(site.name)
    by_step = defaultdict(list, {math.inf: [node for node in always if node not in elements.random]})
    for node, numbers in elements.constants.items():
        step = last_use[numbers].max(initial=-1)
        if isinstance(node, int) and step >= 0:
            by_step[step].append(node)
    return {name: step for step in sorted(by_step) for name in operations.sites_behind(by_step[step])}


def merged(elements: Elements, starts: Mapping[str, str]) -> dict[Unit, list[Unit]]:
    """The units that are needed, each with those that it stands for. `starts` has the `starting_sites`."""
    steps = np.full(elements.count + 1, -1)
    depths = np.zeros(elements.count + 1, int)  # how many operations of its own step lie behind each element
    repeats: Counter[Hashable] = Counter()
    groups = defaultdict(list)
    for unit in elements.units:
        if not unit.is_scheduled:
            continue
        key: Hashable = unit
        if unit.name and (elements.unrolled or unit.name in (*starts, *starts.values())):
            key = _site_key(elements, unit, starts)
        if elements.unrolled:
            step = unit.times[0]
            read = np.concatenate([np.zeros(0, int), *(one.ravel() for one in unit.numbers)])
            depth = depths[read[steps[read] == step]].max(initial=0) + 1
            unit.tag_outputs(steps, unit.times)
            unit.tag_outputs(depths, np.full(unit.size, 1 if unit.name else depth))
            if unit.key is not None:
                # Only equal depths are merged, so that no unit needs its own row. Of several such units in
                # one step, the first goes with the first of the next step, and so on.
                work = unit.key, depth, unit.is_eager
                repeats[work, step] += 1
                key = work, repeats[work, step]
        groups[key].append(unit)
    return {_merge(members): members for members in groups.values()}


def _site_key(elements: Elements, unit: Unit, starts: Mapping[str, str]) -> Hashable:
    """A key that is equal for the units of sites that can be drawn, scored or recorded as one."""
    if unit.name in elements.by_terms:
        return unit
    program = elements.program
    operations = elements.operations
    name = starts.get(unit.name, unit.name)
    if elements.unrolled:
        name = pattern_of(name)
    node = unit.detail.node if unit.kind == "term" else operations.node("value", unit.name)
    shapes = tuple(read.shape[1:] for read in unit.reads)
    is_complete = unit.name in program.complete
    key = (unit.kind, name, program[unit.name].kind, is_complete, operations.type_at(node).dtype, shapes)
    if unit.kind not in ("latent", "observed"):
        return key
    dtypes = tuple(operations.type_at(one).dtype for one in operations.arguments(unit.name))
    return key, _family(unit.detail), dtypes


def _family(parts: Parts) -> Hashable:
    """What the distributions of two sites must share to be drawn as one."""
    return parts.recipe, parts.event_dims, parts.event_shape, parts.is_masked, parts.is_scaled


def _merge(members: list[Unit]) -> Unit:
    """One unit with the blocks of all members. It takes its name and the rest from the last largest one."""
    if len(members) == 1:
        return members[0]
    main = max(reversed(members), key=lambda unit: unit.size)
    reads = [np.concatenate(arrays) for arrays in zip(*(unit.reads for unit in members), strict=True)]
    outputs = [np.concatenate(arrays) for arrays in zip(*(unit.outputs for unit in members), strict=True)]
    times = np.concatenate([unit.times for unit in members])
    return replace(main, grid=(len(times),), reads=reads, outputs=outputs, times=times)
