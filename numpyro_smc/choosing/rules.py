"""The choice of an algorithm: an exact one if there is one, and otherwise the winner of a contest."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
from jax import Array

from numpyro_smc._private import eval_context
from numpyro_smc.choosing.bounds import with_first_bound
from numpyro_smc.choosing.candidates import (
    BOOTSTRAP,
    NUM_TWISTED,
    can_run,
    candidates,
    first_size,
    work_of_step,
)
from numpyro_smc.choosing.contest import Contest, Decision
from numpyro_smc.choosing.pilot import Pilot
from numpyro_smc.errors import is_concrete, quoted
from numpyro_smc.filters.algorithm import Algorithm, Capabilities
from numpyro_smc.filters.kalman.gaussian_filter import Kalman
from numpyro_smc.filters.particle.algorithm import ParticleAlgorithm
from numpyro_smc.filters.particle.bounded import Bounded
from numpyro_smc.filters.particle.rao_blackwellized import Switching
from numpyro_smc.filters.particle.summing import summed_sites
from numpyro_smc.filters.series import apart
from numpyro_smc.filters.twisted.handler import Twisted
from numpyro_smc.filters.twisted.noise import tilted_sites
from numpyro_smc.filters.twisted.starts import NUM_STARTS
from numpyro_smc.model.analysis.peaks import has_one_peak
from numpyro_smc.model.series import num_series, one_series
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.sizing import variance_with

_MAX_PARTICLES = 8192
_MAX_WORK = 4e6  # particles times steps times series, in one run
_LEAST_FOR_A_SERIES = 32  # particles, however many series share `Needs.least_particles`
_ROWS_FOR_EACH_CLOUD = 1000  # An untried twisted filter gets 2 NUM_TWISTED particles for so many rows.
# A single estimate can afford this many times the particles of one that a chain repeats, and needs them.
_SINGLE_USE = 8


class Needs(NamedTuple):
    """What the algorithm is for."""

    least_particles: int  # A filter that is not twisted gets at least so many, over all series.
    num_particles: int | None = None  # The user's own number, if there is one.
    suits: Callable[[Capabilities], bool] = lambda _: True  # Which algorithms the caller can use.
    with_path: bool = False  # Whether the pilot's runs should draw a path, as the caller's will.
    is_repeated: bool = True  # Whether the errors of many runs will average out.
    variance: float | None = None  # What suits a repeated log-likelihood, if the caller knows its own moves.


def is_online(capabilities: Capabilities) -> bool:
    """Tell whether an algorithm suits a caller that needs filtering distributions."""
    return capabilities.is_online


def choose(
    model: StateSpace,
    needs: Needs,
    parameters: tuple[str, ...] = (),
    given: Mapping[str, Array] | None = None,
) -> Decision:
    """Choose the algorithm for a model that was read with `DESCRIBERS`. It is not yet prepared.

    :param parameters: the sites that a kernel will give values to. The algorithm is tried at typical ones.
    :param given: unconstrained values for some of them, from which to look for those.
    """
    fixed = model.given(dict.fromkeys(parameters))
    valid = [one for one in candidates(fixed) if needs.suits(one.capabilities)]
    least = max(needs.least_particles // num_series(fixed), min(needs.least_particles, _LEAST_FOR_A_SERIES))
    entrants = [_first_trial(one, fixed, least, needs) for one in valid if isinstance(one, ParticleAlgorithm)]
    if entrants:
        decision = _among_particles(model, fixed, entrants, least, needs, parameters, given or {})
    elif valid[0].capabilities.has_particles:
        decision = Decision(valid[0].with_options(num_particles=least), "The model has many targets.")
    elif isinstance(valid[0], Kalman):
        decision = Decision(valid[0], "The model is linear and Gaussian, so this is exact.")
    else:
        decision = Decision(valid[0], "The states have finitely many values, so this is exact.")
    algorithm = decision.algorithm
    decision = decision._replace(reason=" ".join([*_what_is_done(algorithm, fixed), decision.reason]))
    variance = decision.variance
    if needs.num_particles and algorithm.size:
        variance = variance_with(needs.num_particles, algorithm.size, variance)
        algorithm = algorithm.with_options(num_particles=needs.num_particles)
    return decision._replace(algorithm=apart(algorithm, fixed), variance=variance)


def _what_is_done(algorithm: Algorithm, model: StateSpace) -> list[str]:
    """Return sentences that say which of the model's discrete sites an algorithm treats in its own way."""
    if not isinstance(algorithm, ParticleAlgorithm):
        return []
    one = one_series(model, 0)
    sentences = []
    if algorithm.sum_out and summed_sites(one.program).latent:
        sentences.append(
            f"No later step reads {quoted(summed_sites(one.program).latent)}, so they are summed out."
        )
    if isinstance(algorithm, Twisted) and tilted_sites(one):
        sentences.append(f"The draws of {quoted(tilted_sites(one))} are tilted towards the data.")
    if isinstance(algorithm, Switching):
        regimes = [site.name for site in algorithm.regimes(one).step]
        sentences.append(
            f"The model is linear and Gaussian given {quoted(regimes)}, so every value is tried."
        )
    if isinstance(algorithm, Bounded):
        sentences.append(f"Counts below {algorithm.bound} are summed over, and particles take the rest.")
    return sentences


def _first_trial(
    algorithm: ParticleAlgorithm, model: StateSpace, least: int, needs: Needs
) -> ParticleAlgorithm:
    if needs.suits is is_online or not algorithm.capabilities.has_surrogate:
        return replace(algorithm, num_particles=least)
    # A single estimate starts with a cloud that mostly does, so that only one is compiled.
    size = first_size(algorithm, model)
    return replace(algorithm, num_particles=size if needs.is_repeated else max(least // 4, size))


def _among_particles(
    model: StateSpace,
    fixed: StateSpace,
    entrants: list[ParticleAlgorithm],
    least: int,
    needs: Needs,
    parameters: tuple[str, ...],
    given: Mapping[str, Array],
) -> Decision:
    one = one_series(fixed, 0)
    has_numbers = is_concrete(model) and not any(value is None for value in model.params.values())
    if isinstance(entrants[0], Bounded):
        with eval_context():
            bounded = with_first_bound(entrants[0], model) if has_numbers else None
        entrants = [bounded, *entrants[1:]] if bounded else entrants[1:]
    is_single = isinstance(entrants[0], Twisted) and has_one_peak(one)
    if needs.num_particles and (is_single or len(entrants) == 1):
        return Decision(entrants[0], "It is the most promising of those that are valid.")
    if not has_numbers:
        algorithm = _by_graph(fixed, entrants, is_single, least)
        return Decision(algorithm, "The numbers are unknown, so the graph decides.")
    effort = 1 if needs.is_repeated else _SINGLE_USE
    start = {name: value for name, value in given.items() if is_concrete(value)}
    work = model.program.num_steps * num_series(fixed) * work_of_step(BOOTSTRAP, one)
    most = max(effort * min(_MAX_PARTICLES, int(_MAX_WORK / work)), least)
    with eval_context():
        pilot = Pilot(model, parameters, jax.device_get(start), needs.with_path)
        return Contest(pilot, fixed, 0 if needs.num_particles else most, effort, needs.variance).decide(
            entrants, is_single
        )


def _by_graph(fixed: StateSpace, entrants: list[ParticleAlgorithm], is_single: bool, least: int) -> Algorithm:
    """Return the algorithm that is safest untried."""
    first = entrants[0]
    if not isinstance(first, Twisted):
        return first
    if is_single:
        num_rows = fixed.program.num_steps * num_series(fixed)
        return replace(first, num_particles=2 * NUM_TWISTED * math.ceil(num_rows / _ROWS_FOR_EACH_CLOUD))
    # Fisher's scoring finds the mode of counts from any start, so more searches would find the same.
    num_fits = 1 if tilted_sites(one_series(fixed, 0)) else NUM_STARTS
    cautious = replace(first, num_particles=least, num_fits=num_fits)
    return cautious if can_run(cautious, fixed) else entrants[1]
