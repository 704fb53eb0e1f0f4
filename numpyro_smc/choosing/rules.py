"""The choice of a filter: an exact one if there is one, and otherwise the outcome of a contest."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
from jax import Array

from numpyro_smc._private import eval_context
from numpyro_smc.choosing.candidates import NUM_TWISTED, Choice, can_run, candidates, work_of_step
from numpyro_smc.choosing.contest import Contest
from numpyro_smc.choosing.pilot import Pilot
from numpyro_smc.errors import is_concrete
from numpyro_smc.filters.twisted.starts import NUM_STYLES
from numpyro_smc.model.analysis.peaks import has_one_peak
from numpyro_smc.model.series import num_series, one_series
from numpyro_smc.model.state_space import StateSpace

_MAX_PARTICLES = 8192
_MAX_WORK = 4e6  # particles times steps times series, in one run
# A single estimate can afford this many times the particles of one that a chain repeats, and needs them.
_SINGLE_USE = 8
_EXACT = {
    "GaussianFilter": "The model is linear and Gaussian, so this is exact.",
    "DiscreteFilter": "The states have finitely many values, so this is exact.",
}


class Needs(NamedTuple):
    """What the filter is for."""

    least_particles: int  # of a filter that is not twisted, over all series
    num_particles: int | None = None  # if the user has fixed it
    excluded: tuple[str, ...] = ()  # names of filters
    with_path: bool = False  # whether the pilot's runs should draw one, as the caller's will
    is_repeated: bool = True  # whether the errors of many runs will average out


class Outcome(NamedTuple):
    """A choice, and what is known of it."""

    choice: Choice
    reason: str
    variance: float = 0.0  # of its log-likelihood, if it was tried
    is_low: bool = False  # whether its runs were seen to miss some of the likelihood


def choose(
    model: StateSpace,
    needs: Needs,
    parameters: tuple[str, ...] = (),
    given: Mapping[str, Array] | None = None,
) -> Outcome:
    """The filter for a model that was read with `DESCRIBERS`.

    :param parameters: the sites that a kernel will give values to. The filter is tried at typical ones.
    :param given: unconstrained values for some of them, from which to look for those.
    """
    fixed = model.given(dict.fromkeys(parameters))
    count = 1 if model.program.tracking else num_series(fixed)
    valid = [choice for choice in candidates(fixed) if choice.name not in needs.excluded]
    if valid[0].num_particles is None:
        return Outcome(valid[0], _EXACT[valid[0].name])
    least = max(needs.least_particles // count, min(needs.least_particles, 32))
    effort = 1 if needs.is_repeated else _SINGLE_USE
    # A single estimate starts with a cloud that mostly does, so that only one is compiled.
    twisted = NUM_TWISTED if needs.is_repeated else max(least // 4, NUM_TWISTED)
    valid = [replace(one, num_particles=twisted if one.name == "TwistedPF" else least) for one in valid]
    is_single = valid[0].name == "TwistedPF" and has_one_peak(one_series(fixed, 0))
    if model.program.tracking is not None:
        outcome = Outcome(valid[0], "The model has many targets.")
    elif needs.num_particles and (is_single or len(valid) == 1):
        outcome = Outcome(valid[0], "It is the most promising of those that are valid.")
    elif not is_concrete(model) or any(value is None for value in model.params.values()):
        choice = _by_graph(fixed, valid, is_single, least)
        outcome = Outcome(choice, "The numbers are unknown, so the graph decides.")
    else:
        start = {name: value for name, value in (given or {}).items() if is_concrete(value)}
        work = model.program.num_steps * count * work_of_step(Choice("SIR", 1), one_series(fixed, 0))
        most = max(effort * min(_MAX_PARTICLES, int(_MAX_WORK / work)), least)
        with eval_context():
            pilot = Pilot(model, parameters, jax.device_get(start), needs.with_path)
            contest = Contest(pilot, fixed, 0 if needs.num_particles else most, effort)
            outcome = Outcome(*contest.decide(valid, is_single))
    if needs.num_particles is None:
        return outcome
    variance = outcome.variance * (outcome.choice.num_particles or 1) / needs.num_particles
    return outcome._replace(
        choice=replace(outcome.choice, num_particles=needs.num_particles), variance=variance
    )


def _by_graph(fixed: StateSpace, valid: list[Choice], is_single: bool, least: int) -> Choice:
    """The filter that is safest untried."""
    if is_single:
        num_rows = fixed.program.num_steps * num_series(fixed)
        return replace(valid[0], num_particles=2 * NUM_TWISTED * math.ceil(num_rows / 1000))
    if valid[0].name != "TwistedPF":
        return valid[0]
    choice = replace(valid[0], num_particles=least, num_fits=NUM_STYLES)
    return choice if can_run(choice, fixed) else valid[1]
