"""Sites that only start a path, and so are drawn one step before it instead of being parameters."""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from numpyro_smc.model.ordering.elements import Elements
from numpyro_smc.model.ordering.rows import width_of
from numpyro_smc.model.ordering.schedule import family_of
from numpyro_smc.model.ordering.units import Unit


def first_elements(elements: Elements) -> dict[str, str]:
    """Each such site, with the path whose first slice it becomes, or with itself if it starts a scan.

    They are as in `cumsum(concatenate([first, steps]))` and in `concatenate([first, stacked])`.
    A scan's start that nothing else reads is not among them: it is the initial state.
    """
    program = elements.program
    last_read = _last_reads(elements)
    found = dict[str, str]()
    hosts = [unit for unit in elements.units if unit.kind == "latent" and unit.name in elements.paths]
    hosts = [unit for unit in hosts if unit.name not in elements.by_terms and len(np.unique(unit.times)) > 1]
    for name in program.names(None, "latent"):
        if name not in last_read or name in elements.given or ("parts", name) not in program.graph:
            continue
        if loop := started_loop(elements, name):
            is_proper = program[name].family != "ImproperUniform" and not program[name].is_weighted
            found |= {name: name} if is_proper and last_read[name] <= loop.times[0] else {}
            continue
        parts: Any = program.graph.type_of(("parts", name))
        for host in (unit for unit in reversed(hosts) if unit.name not in found.values()):
            is_alike = family_of(parts) == family_of(host.detail)
            if (
                is_alike
                and math.prod(parts.batch_shape) == width_of(host)
                and last_read[name] <= host.times.min()
            ):
                found[name] = host.name
                break
    return found


def started_loop(elements: Elements, name: str) -> Unit | None:
    """The first scan whose carry starts from a site."""
    loops = (unit for unit in elements.units if unit.kind == "loop")
    behind = elements.operations.sites_behind
    return next((unit for unit in loops if name in behind(leaf[0] for leaf in unit.detail.carry)), None)


def _last_reads(elements: Elements) -> dict[str, float]:
    """For the sites that are no paths: the last step that reads each, other than as the start of a scan."""
    operations = elements.operations
    steps = np.full(elements.count + 1, -1)
    always = [node for unit in elements.units for node in unit.reads if isinstance(node, int)]
    for unit in elements.units:
        always += [*unit.detail.shared, *unit.detail.rows.values()] if unit.kind == "loop" else ()
        for read in unit.numbers:
            times = np.repeat(unit.times[: len(read)], read.size // max(len(read), 1))
            np.maximum.at(steps, read.ravel(), times)
    stepped = {unit.name for unit in elements.units}
    others = (
        site.name for site in elements.program.sites if site.stage != "step" and site.name not in stepped
    )
    always += [node for name in others for node in operations.arguments(name)]
    by_step = defaultdict(list, {math.inf: [node for node in always if node not in elements.random]})
    for node, numbers in elements.constants.items():
        if isinstance(node, int) and (step := steps[numbers].max(initial=-1)) >= 0:
            by_step[step].append(node)
    return {name: step for step in sorted(by_step) for name in operations.sites_behind(by_step[step])}
