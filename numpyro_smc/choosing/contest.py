"""Trials of the filters with particles, of which the one with the least variance times cost wins.

Variance alone cannot see a filter that misses the same mass in every run. But each is unbiased, so each
shows a level that the likelihood reaches, and one whose typical runs stay below another's level is not
believed. The filter that looks cheapest gets more particles until its runs are believed and steady, or until
another looks cheaper. Cost is counted, not timed, so the same model and data give the same choice.
"""

import math
from dataclasses import replace

import numpy as np

from numpyro_smc.choosing.candidates import Choice, fitted_size, work_of_step
from numpyro_smc.choosing.pilot import Estimates, Pilot
from numpyro_smc.errors import MISSING_DERIVATIVE, quoted
from numpyro_smc.filters.twisted.starts import NUM_STYLES
from numpyro_smc.model.missing.gaps import NAN_INPUT, has_gaps_in_inputs
from numpyro_smc.model.series import num_series, one_series
from numpyro_smc.model.state_space import StateSpace

STEADY = 4.0  # the variance below which it falls as 1 / N
_GROWTH = 8  # of a cloud, from one trial to the next
# A twisted filter's gradients make long moves, which are worth a variance of 0.4 rather than 1. Its first
# particles cost about as much as a move's fits, so they are not spared until it is 0.1.
_TWISTED_VARIANCES = (0.4, 0.1)
# The particles needed grow exponentially with the elements of a state, so a wide one that is noisy stays so.
_WIDE = 32
_HOPELESS = 100.0  # variance
_COUNTLESS = 1e12  # stands for infinitely many particles
_CHEAP_TWISTED = 64
_FEW_TWISTED = 128  # If these are enough with one fit, no other filter can be cheaper.


class Contest:
    """The trials on one model.

    :param fixed: the model, with its parameters marked as known.
    :param most: the greatest number of particles.
    :param effort: the factor by which the variance should be below the 1 that suits a chain.
    """

    def __init__(self, pilot: Pilot, fixed: StateSpace, most: int, effort: int) -> None:
        self.pilot = pilot
        self.fixed = fixed
        self.most = most
        self.effort = effort
        self.one = one_series(fixed, 0)
        self.position: np.ndarray | None = None
        self.trials: dict[Choice, Estimates] = {}  # at that position
        self.notes: list[str] = []

    def decide(self, valid: list[Choice], is_single: bool) -> tuple[Choice, str, float, bool]:
        """The winner among `valid`, the reason, its variance, and whether even it falls short.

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
            hint = NAN_INPUT * has_gaps_in_inputs(self.fixed)
            return best, f"In every pilot run the likelihood was zero.{hint}", math.inf, False
        size = self._size_for(best, min(_size(one) for one in valid if one.name == best.name))
        variance = estimates.variance * _size(best) / size
        self.notes.append(f"In pilot runs its log-likelihood has a variance near {variance:.2g}.")
        others = [one for one in entrants if one.name != best.name]
        low = dict.fromkeys(one.name for one in others if self._is_low(one))
        if low:
            self.notes.append(f"The runs of {quoted(low)} miss some of the likelihood.")
        if dearer := dict.fromkeys(one.name for one in others if one.name not in low):
            self.notes.append(f"That costs less than with {quoted(dearer)}.")
        return replace(best, num_particles=size), " ".join(self.notes), variance, self._is_low(best)

    def _entrants(self, valid: list[Choice], is_single: bool) -> list[Choice]:
        """The filters that run, each tried once. Those after one that is good enough are left out."""
        entrants: list[Choice] = []
        for choice in valid:
            try:
                entrants.append(self._entered(choice, is_single))
            except MISSING_DERIVATIVE:
                if choice.name == "SIR" and not choice.has_proposal:
                    raise
                self.notes.append(f"{choice.name} needs derivatives that the model lacks.")
                continue
            # Unless one peak is proved, a plain filter must confirm what the twisted one found.
            is_confirmed = is_single or choice.name != "TwistedPF"
            if is_confirmed and any(map(self._is_cheap, entrants)):
                break
        return entrants

    def _entered(self, choice: Choice, is_single: bool) -> Choice:
        engine = choice.engine(self.fixed)
        if all(math.isinf(one.variance) for one in self.trials.values()):
            self._move_to(self.pilot.centre(engine))
        assert self.position is not None
        is_doubtful = choice.name == "TwistedPF" and not is_single
        if is_doubtful and not self.pilot.finds_one_mode(self.position, choice.by_series):
            self.notes.append("The path has several modes, or none that Newton's method finds.")
            choice = replace(choice, num_particles=max(_size(choice), _FEW_TWISTED), num_fits=NUM_STYLES)
        self._estimates(choice)
        return choice

    def _move_to(self, position: np.ndarray) -> None:
        # Levels at different parameters cannot be compared.
        if self.position is None or not np.array_equal(position, self.position):
            self.trials = {}
        self.position = position

    def _estimates(self, choice: Choice) -> Estimates:
        assert self.position is not None
        if choice not in self.trials:
            work = work_of_step(choice, self.one) * self.fixed.program.num_steps * num_series(self.fixed)
            self.trials[choice] = self.pilot.estimates(choice.engine(self.fixed), self.position, work)
        return self.trials[choice]

    def _is_low(self, choice: Choice) -> bool:
        estimates = self._estimates(choice)
        return estimates.falls_short_of(max(one.lower_bound for one in self.trials.values()))

    def _is_settled(self, choice: Choice) -> bool:
        return self._estimates(choice).variance <= STEADY and not self._is_low(choice)

    def _is_cheap(self, choice: Choice) -> bool:
        limit = _FEW_TWISTED if choice.name == "TwistedPF" else STEADY * _size(choice)
        return (
            choice.num_fits == 1
            and self._needed(choice) <= max(limit, _size(choice))
            and not self._is_low(choice)
        )

    def _can_grow(self, choice: Choice) -> bool:
        is_wide = choice.name != "TwistedPF" and fitted_size(self.one) > _WIDE
        is_possible = self._estimates(choice).variance < (_HOPELESS if is_wide else math.inf)
        return is_possible and 2 * _size(choice) <= self._most_tried(choice) and not self._is_settled(choice)

    def _most_tried(self, choice: Choice) -> int:
        """No trial has a cloud that costs more than the greatest plain one."""
        plain = work_of_step(Choice("SIR", 1), self.one)
        two, one = (work_of_step(replace(choice, num_particles=size), self.one) for size in (2, 1))
        return round(self.most * plain / (two - one))

    def _needed(self, choice: Choice) -> float:
        """The number of particles that a chain needs."""
        count = _size(choice) * self._estimates(choice).variance
        if choice.name != "TwistedPF":
            return count
        return max(count / _TWISTED_VARIANCES[0], min(count / _TWISTED_VARIANCES[1], _CHEAP_TWISTED))

    def _cost(self, choice: Choice) -> float:
        """The cost of a run with those, in particles of the bootstrap filter."""
        # Nothing says how many it takes to find the missing mass, but they are far more than were tried.
        needed = max(self._needed(choice), _GROWTH**2 * _size(choice) * self._is_low(choice))
        return work_of_step(replace(choice, num_particles=math.ceil(min(needed, _COUNTLESS))), self.one)

    def _best(self, entrants: list[Choice]) -> Choice:
        """The cheapest of those that may yet do, or else the one with the highest estimates."""
        medians = {one: float(np.median(self._estimates(one).values)) for one in entrants}
        # A chain that follows a gradient gains far more than a run's cost shows.
        first = entrants[0]
        if self.effort == 1 and first.name == "TwistedPF" and self._is_cheap(first):
            return first
        hopeful = [one for one in entrants if self._is_settled(one) or self._can_grow(one)]
        if hopeful:
            return min(hopeful, key=self._cost)
        # If no estimate was ever positive, nothing speaks for more than the plain filter.
        return max(entrants, key=lambda one: (medians[one], one.name == "SIR"))

    def _grown(self, choice: Choice) -> Choice:
        """The same filter with more particles."""
        grown = replace(choice, num_particles=min(_GROWTH * _size(choice), self._most_tried(choice)))
        if self._estimates(choice).variance > STEADY:
            # With a noisy filter the search stops short, at parameters that flatter it.
            self._move_to(self.pilot.centre(grown.engine(self.fixed), self.position))
        return grown

    def _size_for(self, choice: Choice, first: int) -> int:
        """The number of particles for a filter whose first trial had `first`."""
        tried = _size(choice)
        # Several fits need their trial's cloud to share. A cloud that had to grow shrinks by half at most.
        size = tried if choice.num_fits > 1 else max(first, tried // 2)
        while 1.5 * size < self.effort * self._needed(choice) and size < self.most:
            size = min(2 * size, self.most)
        return size


def _size(choice: Choice) -> int:
    assert choice.num_particles
    return choice.num_particles
