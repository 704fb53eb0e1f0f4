"""What to tell the user about a run: a history that cannot fit, and clouds or proposals that failed."""

import math
import os

import jax
import numpy as np
from jax import Array

from numpyro_smc.errors import is_concrete, quoted, warn
from numpyro_smc.filters.particle.importance import Record
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.feynman_kac import History
from numpyro_smc.particles.loop import LoopOptions
from numpyro_smc.particles.trees import num_bytes
from numpyro_smc.proposals import Proposal

_BYTES_BESIDE_SITES = 8  # Each particle also has a weight and an ancestor.
_COLLAPSED_SHARE = 0.02  # A cloud whose typical ESS is below this share of N has collapsed.


def device_memory() -> float:
    """Return the bytes that one device has, or infinity if that is unknown."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return math.inf


def check_history_fits(model: StateSpace, options: LoopOptions, remedy: str) -> None:
    """Raise, before anything is allocated, if a device cannot hold its share of every cloud."""
    program = model.program
    names = program.names("step", "latent", "imputed", "deterministic")
    per_particle = num_bytes([program.graph.type_of(("value", name)) for name in names]) + _BYTES_BESIDE_SITES
    share = options.num_particles / (options.mesh.size if options.mesh else 1)
    needed = share * program.num_steps * per_particle
    if needed > device_memory():
        raise MemoryError(
            f"Keeping all {program.num_steps:,} steps would take {needed / 1e9:,.0f} GB, but the device has "
            f"{device_memory() / 1e9:,.0f} GB. {remedy}"
        )


def warn_about_collapse(model: StateSpace, ess: Array, num_particles: int) -> None:
    """Warn if states in a plate leave almost no effective particles."""
    plates = [
        (plate, size) for name in model.states for _, plate, size in model.program[name].plates if size > 1
    ]
    if not plates or not is_concrete(ess):
        return
    typical = np.median(np.asarray(ess))
    if 0 < typical < _COLLAPSED_SHARE * num_particles:
        plate, size = plates[0]
        warn(
            f"The cloud collapses: a typical step leaves an ESS of {typical:.1f} of {num_particles}, because "
            f"each particle must fit all {size} members of plate {plate!r} at once. If they are independent, "
            "use smc.AutoFilter, which filters them apart."
        )


def warn_about_proposal(history: History, proposal: Proposal | None) -> None:
    """Warn if most particles of a live cloud moved by the transition, despite a proposal."""
    fits = _step_records(history).fits
    if fits is not None and is_concrete((fits, history.ess)):
        failed, tried = np.asarray(fits, float)[np.asarray(history.ess) > 0].sum(0)
        if failed > tried / 2:
            warn(
                f"The fit of {proposal} failed for {failed / tried:.0%} of the particles, which "
                "moved by the transition instead: it found no mode, no finite moments, or a centre outside "
                "the support. The result is valid, but gains little. Try another proposal, or none."
            )


def warn_about_weights(history: History, num_particles: int) -> None:
    """Warn, once, about NaN densities and about a step at which no particle is possible."""
    records = history.first, _step_records(history), history.last
    counts = [
        Record({}, record.num_invalid, record.num_ruled_out, {}) if record else Record({}, {}, {}, {})
        for record in records
    ]
    if not is_concrete((counts, history.ess)):
        return
    (first, steps, last), ess = jax.device_get((counts, history.ess))
    if not ess.all():
        time = int(ess.argmin())
        ruled_out = {name: count[time] for name, count in steps.num_ruled_out.items()}
        ruled_out |= first.num_ruled_out if time == 0 else {}
        ruled_out |= last.num_ruled_out if time == len(ess) - 1 else {}
        everyone = [name for name, count in ruled_out.items() if count == num_particles]
        culprits = everyone or [name for name, count in ruled_out.items() if count]
        warn(
            f"The log-likelihood is -inf: at step {time}, site {quoted(culprits)} is impossible or NaN for "
            "every particle. Check that row of the data and the parameters, or use more particles."
        )
        return
    invalid = {**first.num_invalid, **steps.num_invalid, **last.num_invalid}
    if names := [name for name, count in invalid.items() if np.any(count)]:
        warn(
            f"Site {quoted(names)} gave NaN or an invalid distribution for some particles, which got "
            "weight zero. If that is not meant, keep the state within the range that the model needs."
        )


def _step_records(history: History) -> Record:
    """Return the records of all steps. A run without a history keeps them beside its summaries."""
    return history.summaries[1] if history.summaries else history.steps
