"""Refuses a model in which an observation reads a whole path at once, and names the line that joins it."""

import numpy as np

from numpyro_smc.errors import ModelError
from numpyro_smc.model.ordering.elements import Elements
from numpyro_smc.model.ordering.schedule import Clock, loop_clocks
from numpyro_smc.model.ordering.units import Unit
from numpyro_smc.model.ordering.unrolling import MAX_UNROLLED
from numpyro_smc.model.tracing.program import SCORED

# An operation or observation that joins only two slices, such as the two ends, is not about the whole path.
_TWO_ENDS = 2


def check_scans_are_read_in_order(elements: Elements) -> None:
    """Raise if an observation reads the whole of what a scan draws."""
    for clock in loop_clocks(elements, only_with_sites=True):
        (unit,) = clock.indices
        latent = [name for name in unit.sites if elements.program[name].kind == "latent"]
        if latent:
            check_is_read_in_order(elements, clock, latent[0])


def check_is_read_in_order(elements: Elements, clock: Clock, name: str) -> None:
    """Raise if an operation joins all slices of the site `name`, and a whole observation reads that."""
    latest, element_slices = elements.spread(clock.indices)
    last = clock.length - 1
    observers = [unit for unit in elements.observers() if latest[unit].max(initial=-1) >= 0]
    waiting = [unit for unit in observers if latest[unit].min() == last]
    if len(waiting) < len(observers):
        # Beside data that is read in order, an observation of a total or the like does no harm.
        waiting = [unit for unit in waiting if unit.size > _TWO_ENDS]
    if not waiting:
        return

    def joins_all_slices(unit: Unit) -> bool:
        if unit.kind == "loop" and unit.detail.carry:
            final_carry = unit.outputs[: len(unit.detail.carry)]
            return any(2 * made[0].size > clock.length for made in final_carry)
        if unit.kind not in ("map", "chain", "loop") or latest[unit].min(initial=clock.length) < last:
            return False
        slices = np.concatenate([element_slices[read].ravel() for read in unit.numbers])
        return len(np.unique(slices)) > _TWO_ENDS

    for unit in filter(joins_all_slices, elements.units):
        reached = elements.spread_to_blocks({unit: np.zeros(unit.size, int)})
        for observer in waiting:
            if reached[observer].max() >= 0:
                raise ModelError(_message(elements, name, unit, observer))


def _message(elements: Elements, name: str, joining: Unit, observer: Unit) -> str:
    observed = next(site for site in observer.sites if elements.program[site].kind in SCORED)
    message = (
        f"Site {observed!r} reads the whole path {name!r} through {elements.description(joining)}, so "
        "the data cannot weigh particles as they go. Let each observation read only the steps "
        "so far, give the site a value in params=, or use NUTS."
    )
    if joining.kind == "loop":
        message += (
            f" A loop of over {MAX_UNROLLED} iterations must return each element, as jax.lax.scan can, and "
            "not fill an array in its carry."
        )
    if any(value is None for value in elements.known.used.values()):
        message += " If that operation takes indices, close over them: traced ones are unknown."
    return message
