"""Trials of the filters with particles, of which the one with the least variance times cost wins.

Variance alone cannot see a filter that misses the same mass in every run. But each is unbiased, so each
shows a level that the likelihood reaches, and one whose typical runs stay below another's level is not
believed. The filter that looks cheapest gets more particles until its runs are believed and steady, or until
another looks cheaper. Cost is counted, not timed, so the same model and data give the same choice.
"""

import contextlib
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from numpyro_smc.choosing.bounds import has_ample_bound, with_higher_bound
from numpyro_smc.choosing.candidates import BOOTSTRAP, fitted_size, work_of_step
from numpyro_smc.choosing.pilot import Estimates, Pilot
from numpyro_smc.errors import MISSING_DERIVATIVE, quoted
from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.filters.particle.algorithm import ParticleAlgorithm
from numpyro_smc.filters.particle.bounded import Bounded
from numpyro_smc.filters.series import apart
from numpyro_smc.filters.twisted.handler import Twisted
from numpyro_smc.filters.twisted.noise import tilted_sites
from numpyro_smc.filters.twisted.starts import NUM_STARTS
from numpyro_smc.model.missing.gaps import NAN_INPUT, has_gaps_in_inputs
from numpyro_smc.model.series import num_series, one_series
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.sizing import GROWTH, STEADY, particles_for, variance_with

_WALK_VARIANCE = 1.0
# A filter's surrogate steers long moves, which are worth a variance of 0.4 rather than 1. Its first
# particles cost about as much as that steering, so they are not spared until it is 0.1.
_TWISTED_VARIANCES = (0.4, 0.1)
# The particles needed grow exponentially with the elements of a state, so a wide one that is noisy stays so.
_WIDE = 32
_HOPELESS = 100.0  # variance
_COUNTLESS = 1e12  # stands for infinitely many particles
_CHEAP_TWISTED = 64  # particles, which cost about as much as that steering
_SLACK = 1.5  # the factor by which a cloud may fall short of what it needs, before it is doubled
_FEW_TWISTED = 128  # If these are enough with one fit, no other filter can be cheaper.


class Decision(NamedTuple):
    """An algorithm that was chosen, and what is known of it."""

    algorithm: Algorithm
    reason: str
    variance: float = 0.0  # That of its log-likelihood, if it was tried.
    is_low: bool = False  # Whether its runs were seen to miss some of the likelihood.


class Contest:
    """The trials on one model.

    :param fixed: the model, with its parameters marked as known.
    :param most: the greatest number of particles.
    :param effort: the factor by which the variance should be below what suits a chain.
    :param variance: what suits a chain. By default that depends on whether the filter has a surrogate.
    """

    def __init__(
        self, pilot: Pilot, fixed: StateSpace, most: int, effort: int, variance: float | None
    ) -> None:
        self.pilot = pilot
        self.fixed = fixed
        self.most = most
        self.effort = effort
        self.variance = variance
        self.one = one_series(fixed, 0)
        self.position: np.ndarray | None = None
        self.trials: dict[ParticleAlgorithm, Estimates] = {}  # at that position
        self.notes: list[str] = []

    def decide(self, valid: list[ParticleAlgorithm], is_single: bool) -> Decision:
        """Find the winner among `valid`, which are algorithms for one series.

        :param is_single: whether the graph proves that the path has one peak.
        """
        entrants = self._entrants(valid, is_single)
        best = self._best(entrants)
        while self._can_grow(best):
            grown = self._grown(best)
            entrants = [grown if one == best else one for one in entrants]
            best = self._best(entrants)
        estimates = self._estimates(best)
        if math.isinf(estimates.variance):
            hint = NAN_INPUT if has_gaps_in_inputs(self.fixed) else ""
            return Decision(best, f"In every pilot run the likelihood was zero.{hint}", math.inf)
        size = self._size_for(best, min(one.num_particles for one in valid if type(one) is type(best)))
        variance = variance_with(size, best.num_particles, estimates.variance)
        self.notes.append(f"In pilot runs its log-likelihood has a variance near {variance:.2g}.")
        others = [one for one in entrants if type(one) is not type(best)]
        low = dict.fromkeys(one.name for one in others if self._is_low(one))
        if low:
            self.notes.append(f"The runs of {quoted(low)} miss some of the likelihood.")
        if dearer := dict.fromkeys(one.name for one in others if one.name not in low):
            self.notes.append(f"That costs less than with {quoted(dearer)}.")
        return Decision(replace(best, num_particles=size), " ".join(self.notes), variance, self._is_low(best))

    def _entrants(self, valid: list[ParticleAlgorithm], is_single: bool) -> list[ParticleAlgorithm]:
        """Try each algorithm once, and return those that run. Stop after one that is good enough."""
        entrants: list[ParticleAlgorithm] = []
        plain = [one for one in valid if one.capabilities.is_plain and one.proposal is None]
        # Unless one peak is proved, the second will have to confirm a twisted filter.
        for entrant in valid[: 2 if isinstance(valid[0], Twisted) and not is_single else 1]:
            with contextlib.suppress(*MISSING_DERIVATIVE):
                self.pilot.prepare(self._prepared(entrant))
        for entrant in valid:
            try:
                entered = self._entered(entrant, is_single, plain)
            except MISSING_DERIVATIVE:
                if entrant in plain:
                    raise
                self.notes.append(f"{entrant.name} needs derivatives that the model lacks.")
                continue
            entrants += [] if entered is None else [entered]
            # Unless one peak is proved, a plain filter must confirm what the twisted one found.
            is_confirmed = is_single or not isinstance(entrant, Twisted)
            if is_confirmed and any(map(self._is_cheap, entrants)):
                break
        return entrants

    def _entered(
        self, entrant: ParticleAlgorithm, is_single: bool, plain: list[ParticleAlgorithm]
    ) -> ParticleAlgorithm | None:
        """Try an algorithm, and return it with the options that the model needs, or None if none will do."""
        if all(math.isinf(one.variance) for one in self.trials.values()):
            self._move_to(self.pilot.centre(self._prepared(entrant)))
        assert self.position is not None
        if isinstance(entrant, Bounded) and not has_ample_bound(
            entrant, self.pilot.model, self.pilot.visited
        ):
            wider = with_higher_bound(entrant, self.fixed)
            if wider is None:
                self.notes.append("The counts are too large to sum over.")
            return wider and self._entered(wider, is_single, plain)
        if isinstance(entrant, Twisted) and not (
            is_single or self.pilot.finds_one_mode(self._prepared(entrant), self.position)
        ):
            self.notes.append("The path has several modes, or none that Newton's method finds.")
            # Counts that die out have no clear mode, and several fits to them cost far more than a cloud.
            if tilted_sites(self.one) and any(map(self._is_settled, plain)):
                return None
            entrant = replace(
                entrant, num_particles=max(entrant.num_particles, _FEW_TWISTED), num_fits=NUM_STARTS
            )
        self._estimates(entrant)
        return entrant

    def _prepared(self, entrant: ParticleAlgorithm) -> Algorithm:
        return apart(entrant, self.fixed).prepared(self.fixed)

    def _move_to(self, position: np.ndarray) -> None:
        # Levels at different parameters cannot be compared.
        if self.position is None or not np.array_equal(position, self.position):
            self.trials = {}
        self.position = position

    def _estimates(self, entrant: ParticleAlgorithm) -> Estimates:
        assert self.position is not None
        if entrant not in self.trials:
            work = work_of_step(entrant, self.one) * self.fixed.program.num_steps * num_series(self.fixed)
            self.trials[entrant] = self.pilot.estimates(self._prepared(entrant), self.position, work)
        return self.trials[entrant]

    def _is_low(self, entrant: ParticleAlgorithm) -> bool:
        estimates = self._estimates(entrant)
        return estimates.falls_short_of(max(one.lower_bound for one in self.trials.values()))

    def _is_settled(self, entrant: ParticleAlgorithm) -> bool:
        return self._estimates(entrant).variance <= STEADY and not self._is_low(entrant)

    def _is_cheap(self, entrant: ParticleAlgorithm) -> bool:
        limit = _FEW_TWISTED if entrant.capabilities.has_surrogate else STEADY * entrant.num_particles
        is_small = self._needed(entrant) <= max(limit, entrant.num_particles)
        return is_small and not _has_several_fits(entrant) and not self._is_low(entrant)

    def _can_grow(self, entrant: ParticleAlgorithm) -> bool:
        is_wide = not isinstance(entrant, Twisted) and fitted_size(self.one) > _WIDE
        is_possible = self._estimates(entrant).variance < (_HOPELESS if is_wide else math.inf)
        return (
            is_possible
            and 2 * entrant.num_particles <= self._most_tried(entrant)
            and not self._is_settled(entrant)
        )

    def _most_tried(self, entrant: ParticleAlgorithm) -> int:
        """Return the greatest size for a trial, whose cloud must cost no more than the greatest plain one."""
        plain = work_of_step(BOOTSTRAP, self.one)
        two, one = (work_of_step(replace(entrant, num_particles=size), self.one) for size in (2, 1))
        return round(self.most * plain / (two - one))

    def _needed(self, entrant: ParticleAlgorithm) -> float:
        """Return the number of particles that a chain needs."""
        variance = self._estimates(entrant).variance
        if self.variance or not entrant.capabilities.has_surrogate:
            return particles_for(self.variance or _WALK_VARIANCE, entrant.num_particles, variance)
        least, ample = (
            particles_for(target, entrant.num_particles, variance) for target in _TWISTED_VARIANCES
        )
        return max(least, min(ample, _CHEAP_TWISTED))

    def _cost(self, entrant: ParticleAlgorithm) -> float:
        """Return the cost of a step with the particles needed, in particles of the bootstrap filter."""
        # Nothing says how many it takes to find the missing mass, but they are far more than were tried.
        needed = max(self._needed(entrant), GROWTH**2 * entrant.num_particles * self._is_low(entrant), 1)
        return work_of_step(replace(entrant, num_particles=math.ceil(min(needed, _COUNTLESS))), self.one)

    def _best(self, entrants: list[ParticleAlgorithm]) -> ParticleAlgorithm:
        """Return the cheapest of those that may yet do, or else the one with the highest estimates."""
        medians = {one: float(np.median(self._estimates(one).values)) for one in entrants}
        # A chain that follows a gradient gains far more than a run's cost shows.
        first = entrants[0]
        if self.effort == 1 and first.capabilities.has_surrogate and self._is_cheap(first):
            return first
        hopeful = [one for one in entrants if self._is_settled(one) or self._can_grow(one)]
        if hopeful:
            return min(hopeful, key=self._cost)
        # If no estimate was ever positive, nothing speaks for more than the plain filter.
        return max(entrants, key=lambda one: (medians[one], one.capabilities.is_plain))

    def _grown(self, entrant: ParticleAlgorithm) -> ParticleAlgorithm:
        """Return the same algorithm with more particles."""
        grown = replace(entrant, num_particles=min(GROWTH * entrant.num_particles, self._most_tried(entrant)))
        if self._estimates(entrant).variance > STEADY:
            # With a noisy filter the search stops short, at parameters that flatter it.
            self._move_to(self.pilot.centre(self._prepared(grown), self.position))
        return grown

    def _size_for(self, entrant: ParticleAlgorithm, first: int) -> int:
        """Return the final number of particles for an algorithm whose first trial had `first`."""
        tried = entrant.num_particles
        # Several fits need their trial's cloud to share. A cloud that had to grow shrinks by half at most.
        size = tried if _has_several_fits(entrant) else max(first, tried // 2)
        while _SLACK * size < self.effort * self._needed(entrant) and size < self.most:
            size = min(2 * size, self.most)
        return size


def _has_several_fits(entrant: ParticleAlgorithm) -> bool:
    return isinstance(entrant, Twisted) and entrant.num_fits > 1
