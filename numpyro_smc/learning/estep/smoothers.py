"""The E-step for each kind of filter: from a position to the hidden variables given the data."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random

from numpyro_smc.errors import ModelError, collected_warnings, warn
from numpyro_smc.estimates.viterbi import best_sequence
from numpyro_smc.filters.algorithm import Algorithm, Expectation
from numpyro_smc.filters.kalman.run import KalmanRun
from numpyro_smc.filters.marginals import Filtered
from numpyro_smc.filters.particle.algorithm import ParticleAlgorithm
from numpyro_smc.filters.particle.run import ParticleRun
from numpyro_smc.filters.series import SumOverSeries
from numpyro_smc.filters.series_result import SeriesRun, by_series, each_series, first_series
from numpyro_smc.learning.estep.complete_data import has_kinks, no_density
from numpyro_smc.learning.estep.expectation import Paths, Points, expected
from numpyro_smc.learning.optimization import Local, with_secants
from numpyro_smc.learning.problem import Problem
from numpyro_smc.model.analysis.stability import UNSTABLE, amplifies_rounding
from numpyro_smc.model.dynamics import Dynamics, Sites, State
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.smoothing.sampling import (
    backward_paths,
    can_sample_backward,
)
from numpyro_smc.smoothing.trellis import check_transition_density

_MCMC_STEPS = 5  # Backward sampling takes so many Metropolis steps for each pick, to avoid time S N.
_PARTICLES_TO_START = 1000  # A conditional filter may be tiny, so a larger one draws its first paths.
_MIN_BURN_IN = 8  # Fresh chains of paths make at least so many sweeps before they count.
_FIRST_SECANT = 0.01  # The first secants across kinks span this share of each coordinate, or of 1.
_SAME_STATE = 1e-6  # A state that a sweep moves by no larger share than this has only been rounded.
_FULL_STEPS = 100  # A stochastic approximation takes so many full steps, to get near the maximum.
_GAIN_DECAY = 0.6  # Any power in (1/2, 1] converges. A low one suits an average of the positions.


class Failure(Exception):
    """The likelihood is zero at some position, or its derivatives are not finite."""


def checked_run(run: Callable[[], Any], repeats_warnings: bool) -> Any:
    """Return the result of a filter's run, or raise a `Failure` in the words of its warning.

    :param repeats_warnings: whether to pass on the `SMCWarning` of a run that did not fail. An estimator does
        so once, or it would come in every iteration.
    """
    with collected_warnings() as messages:
        filtered = run()
    if not np.isfinite(filtered.log_likelihood):
        raise Failure(" ".join(messages) or "The log-likelihood is not finite.")
    if repeats_warnings:
        for message in messages:
            warn(message)
    return filtered


class EStep(NamedTuple):
    """The outcome of one E-step."""

    hidden: Any  # The hidden variables given the data: the kind of `Expectation` that its smoother makes.
    local: Local  # The expected complete-data log-likelihood, near the E-step's own position.
    log_likelihood: float | None  # The filter's value there, if it gives one.


class Smoother(ABC):
    """Runs the E-steps of one fit.

    :ivar centrings: the choices of hidden variables that are left, with True for the recorded states and
        False for the noise. The first E-step drops those that have no density, and the first of the rest is
        used.
    :ivar caller: the estimator's name, for messages.
    :ivar noiseless: the sites that the first run of the filter found to have no noise, for messages.
    :ivar update_rate: the share of states that recent E-steps drew afresh, at the time where it is lowest.
    :ivar is_kinked: for each choice, whether the complete-data likelihood has kinks in the parameters.
    :ivar steps: the lengths (d,) of the secants that then stand in for second derivatives.
    """

    is_random: ClassVar[bool] = True
    is_gaussian: ClassVar[bool] = False

    def __init__(
        self,
        problem: Problem,
        algorithm: Algorithm,
        centrings: list[bool],
        key: Array,
        num_samples: int,
        caller: str,
    ) -> None:
        self.problem = problem
        self.algorithm = algorithm
        self.centrings = centrings
        self.caller = caller
        self.key = key
        self.num_samples = num_samples
        self.is_first = True
        self.noiseless: list[str] = []
        self.update_rate = 1.0
        self.is_kinked = {choice: has_kinks(problem, choice) for choice in centrings}
        self.steps: np.ndarray | None = None

    @abstractmethod
    def _hidden(self, model: StateSpace) -> tuple[Expectation, float | None]:
        """Return the hidden variables given the data, and the log-likelihood if the filter estimates it."""

    def _next_key(self) -> Array:
        self.key, key = _split(self.key)
        return key

    def expected(self, hidden: Expectation, position: np.ndarray) -> Local:
        """Return the expected complete-data log-likelihood near a position."""
        function = functools.partial(expected, self.problem, hidden, self.centrings[0])
        if not self.is_kinked[self.centrings[0]]:
            return function(position)
        if self.steps is None:
            self.steps = _FIRST_SECANT * np.maximum(np.abs(position), 1)
        local = with_secants(function, position, self.steps)
        if local.is_finite:
            # A secant should span about one standard error, over which many kinks add up to a curve.
            scales, _, _ = local.spectrum()
            self.steps = np.clip(scales, self.steps / 2, 2 * self.steps)
        return local

    def smooth(self, position: np.ndarray) -> EStep:
        """Run the E-step at a position."""
        model = self.problem.at(position)
        hidden, log_likelihood = self._hidden(model)
        local = self.expected(hidden, position)
        while not local.is_finite:
            if not self.is_first:
                raise Failure("The complete-data likelihood or its derivatives are not finite.")
            self.centrings = self.centrings[1:]
            if not self.centrings:
                raise no_density(model, self.noiseless, self.caller)
            local = self.expected(hidden, position)
        self.is_first = False
        return EStep(hidden, local, log_likelihood)

    def repeat(self, position: np.ndarray, count: int) -> Iterator[EStep]:
        """Run `count` E-steps at one position, which owe nothing to those at other positions."""
        return (self.smooth(position) for _ in range(count))

    def remember(self, hidden: Any, iteration: int) -> Any:
        """Return what the M-step of this iteration averages over."""
        return hidden


class GaussianSmoother(Smoother):
    """Takes the expectation over the sigma points of the Rauch-Tung-Striebel smoother."""

    is_random = False
    is_gaussian = True

    def _hidden(self, model: StateSpace) -> tuple[Points | SumOverSeries, float]:
        filtered = checked_run(lambda: self.algorithm.filter(model, self.key), self.is_first)
        points = _points_by_series(filtered) if isinstance(filtered, SeriesRun) else _points(filtered)
        return points, float(filtered.log_likelihood)


class ExactSmoother(Smoother):
    """Takes the exact expectation that the algorithm itself offers."""

    is_random = False

    def _hidden(self, model: StateSpace) -> tuple[Expectation, float]:
        filtered = checked_run(lambda: self.algorithm.filter(model, self.key), self.is_first)
        return self.algorithm.expectation(model), float(filtered.log_likelihood)


class ParticleSmoother(Smoother):
    """Draws paths by backward sampling, or through the ancestors where there is no transition density."""

    def smooth(self, position: np.ndarray) -> EStep:
        smoothed = super().smooth(position)
        structure = self.problem.outline.structure
        holds_states = structure.is_memoryless or (self.centrings[0] and structure.centring.noise)
        # States that are rebuilt from their noise can drift from those that the filter had.
        if not holds_states and _is_unstable(self.problem.at(position), smoothed.hidden.sites):
            raise Failure(UNSTABLE)
        return smoothed

    def _filter(self, algorithm: Algorithm, model: StateSpace) -> Filtered:
        filtered = checked_run(lambda: algorithm.filter(model, self._next_key()), self.is_first)
        one = first_series(filtered) if self.is_first else None
        if isinstance(one, ParticleRun):
            self.noiseless = [name for name, flags in one.is_noiseless.items() if flags.any()]
        return filtered

    def _paths(self, filtered: Filtered) -> Sites:
        key = self._next_key()
        if not can_sample_backward(filtered):
            return filtered.draw_paths(key, self.num_samples)
        sample = functools.partial(backward_paths, num_samples=self.num_samples, mcmc_steps=_MCMC_STEPS)
        return by_series(sample, filtered, key)

    def _equally_weighted(self, paths: Sites) -> Paths:
        return Paths(paths, np.full(self.num_samples, 1 / self.num_samples))  # type: ignore[arg-type]

    def _hidden(self, model: StateSpace) -> tuple[Paths, float | None]:
        filtered = self._filter(self.algorithm, model)
        return self._equally_weighted(self._paths(filtered)), float(filtered.log_likelihood)


class ConditionalSmoother(ParticleSmoother):
    """Keeps chains of paths, and moves each by one sweep of the conditional filter in every E-step.

    The M-step maximises the running average Q_k = (1 - g) Q_{k-1} + g Q, where Q is the mean over the new
    paths and g is `gain(k)`. That is stochastic-approximation EM.
    """

    paths: Sites | None = None  # The present paths (S, ...) of the chains.
    memory: Sites | None = None  # S earlier paths, which stand for the running average.

    @functools.cached_property
    def conditional(self) -> ParticleAlgorithm:
        assert isinstance(self.algorithm, ParticleAlgorithm)
        return self.algorithm.conditional(self.problem.outline, None)

    def _hidden(self, model: StateSpace) -> tuple[Paths, None]:
        if self.paths is None:
            size = max(self.conditional.num_particles, _PARTICLES_TO_START)
            drawn = self._paths(self._filter(self.conditional.plain(num_particles=size), model))
            self.paths = {name: drawn[name] for name in (*model.drawn, *model.states, *model.coordinates)}
        paths, are_possible, update_rate = _sweep(model, self.paths, self.conditional, self._next_key())
        if not are_possible:
            raise Failure("A path of the conditional filter became impossible.")
        self.paths = paths
        # One sweep of a few chains is noisy, so this averages over about four.
        self.update_rate = (3 * self.update_rate + float(update_rate)) / 4
        return self._equally_weighted(paths), None

    def repeat(self, position: np.ndarray, count: int) -> Iterator[EStep]:
        model = self.problem.at(position)
        self.paths = None
        for _ in range(max(_MIN_BURN_IN, count // 2)):
            self._hidden(model)
        return super().repeat(position, count)

    def remember(self, hidden: Paths, iteration: int) -> Paths:
        memory = hidden.sites if self.memory is None else self.memory
        blend, self.memory = _blend(memory, hidden.sites, gain(iteration), self._next_key())
        return blend


class BestPath(ParticleSmoother):
    """Takes the one path that `viterbi` finds, and keeps it as `path`."""

    def _hidden(self, model: StateSpace) -> tuple[Paths, float]:
        filtered = self._filter(self.algorithm, model)
        try:
            check_transition_density(first_series(filtered), self.caller)
        except ModelError as error:
            if self.is_first:
                raise error from None
            raise Failure(str(error)) from None
        self.path = by_series(best_sequence, filtered)
        # Neither the noise that centred states stand in for nor gaps in the data are read.
        types = {name: model.type_of(name) for name in model.states if name not in self.path}
        unread = {name: np.zeros(kind.shape, kind.dtype) for name, kind in types.items()}
        sites = {name: np.asarray(value)[None] for name, value in (unread | self.path).items()}
        return self._equally_weighted(sites), float(filtered.log_likelihood)  # type: ignore[arg-type]


def smoother_for(algorithm: Algorithm) -> type[Smoother]:
    """Return the kind of E-step that suits an algorithm."""
    capabilities = algorithm.capabilities
    if capabilities.is_conditional:
        return ConditionalSmoother
    kinds = {"expectation": ExactSmoother, "sigma_points": GaussianSmoother, "paths": ParticleSmoother}
    return kinds[capabilities.e_step]


def gain(iteration: int) -> float:
    """Return the step g_k of a stochastic approximation. Sum g_k diverges, and sum g_k^2 does not."""
    return min(1.0, (max(iteration, 1) / _FULL_STEPS) ** -_GAIN_DECAY)


@jax.jit
def _split(key: Array) -> tuple[Array, Array]:
    first, second = random.split(key)
    return first, second


@jax.jit
def _is_unstable(model: StateSpace, paths: Sites) -> Array:
    """Tell whether the dynamics amplify rounding errors along the first of these paths."""
    return amplifies_rounding(Dynamics(model), {name: paths[name][0] for name in model.random_sites})


@jax.jit
def _points(filtered: KalmanRun) -> Points:
    """Return the smoother's sigma points, with the states that each step records added to its values."""
    first, steps, last = filtered.smoothed().sigma_points()
    dynamics = Dynamics(filtered.model)

    def with_states(time: Array, state: State, values: Sites) -> Sites:
        return values | dynamics.step(time, state, values).get("value", dynamics.structure.centring.states)

    at_step = jax.vmap(with_states, (None, 0, 0), axis_size=len(steps.weights))
    values = jax.vmap(at_step)(dynamics.times, steps.state, steps.values)
    return Points(first, steps._replace(values=values), last)


@jax.jit
def _points_by_series(filtered: SeriesRun) -> SumOverSeries:
    return SumOverSeries(
        each_series(lambda one, own: _points(replace(own, model=one)), filtered.model, filtered.stacked)
    )


@jax.jit
def _sweep(
    model: StateSpace, paths: Sites, algorithm: ParticleAlgorithm, key: Array
) -> tuple[Sites, Array, Array]:
    """Move each path by the conditional filter.

    :return: the new paths, whether all are possible, and the share of them that changed, at the time where
        that is lowest.
    """

    def move(key: Array, path: Sites) -> tuple[Sites, Array]:
        log_total, path = algorithm.draw_path(model, key, path)
        return Dynamics(model).latent_part(path), log_total > -jnp.inf

    num_paths = len(jax.tree.leaves(paths)[0])
    new, is_possible = jax.vmap(move)(random.split(key, num_paths), paths)
    # A discrete state may be drawn afresh and still be the same, so it tells nothing.
    program = model.program
    names = model.coordinates if algorithm.ancestor_sampling else model.states
    changes = [
        ~jnp.isclose(new[name], paths[name], rtol=_SAME_STATE, atol=0)
        .reshape(*new[name].shape[:2], -1)
        .all(-1)
        for name in names
        if not program[name].is_discrete and program[name].kind != "imputed"
    ]
    if not changes:
        return new, is_possible.all(), jnp.ones(())
    has_changed = jnp.array(changes).any(0)  # (S, T)
    return new, is_possible.all(), has_changed.mean(0).min()


@jax.jit
def _blend(memory: Sites, new: Sites, step: Array, key: Array) -> tuple[Paths, Sites]:
    """Return the running average of all paths so far, and a sample of it that is no larger than `memory`."""
    size = len(jax.tree.leaves(new)[0])
    both = jax.tree.map(lambda *parts: jnp.concatenate(parts), memory, new)
    # Each new path takes the place of the remembered one with probability `step`.
    kept = jnp.arange(size) + size * random.bernoulli(key, step, (size,))
    weights = jnp.repeat(jnp.array([1 - step, step]), size) / size
    return Paths(both, weights), jax.tree.map(lambda leaf: leaf[kept], both)
