"""The E-step for each kind of filter: from a position to the hidden variables given the data."""

import functools
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random

from numpyro_smc.errors import ModelError, SMCWarning, warn
from numpyro_smc.estimates.viterbi import best_sequence
from numpyro_smc.filters.algorithm import Algorithm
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
from numpyro_smc.model.dynamics import Dynamics, Sites
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.smoothing.sampling import (
    backward_paths,
    can_sample_backward,
)
from numpyro_smc.smoothing.trellis import check_transition_density

_MCMC_STEPS = 5  # for each pick of backward sampling
_PARTICLES_TO_START = 1000
_MIN_BURN_IN = 8


class Failure(Exception):
    """The likelihood is zero at some position, or its derivatives are not finite."""


def checked_run(run: Callable[[], Any], repeats_warnings: bool) -> Any:
    """A filter's result, or a `Failure` in the words of its warning. Others would come every iteration."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SMCWarning)
        filtered = run()
    messages = [str(one.message) for one in caught if one.category is SMCWarning]
    if not np.isfinite(filtered.log_likelihood):
        raise Failure(" ".join(messages) or "The log-likelihood is not finite.")
    for message in messages if repeats_warnings else ():
        warn(message)
    for one in (one for one in caught if one.category is not SMCWarning):
        warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)
    return filtered


class EStep(NamedTuple):
    """One E-step."""

    hidden: Any  # an `Expectation`
    local: Local  # the expectation, at the E-step's own position
    log_likelihood: float | None


class Smoother(ABC):
    """Runs the E-steps of one fit. The first settles which of `centrings` has a density."""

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
        self.update_rate = 1.0  # the share of states that recent E-steps drew afresh, at the worst time
        self.is_kinked = {choice: has_kinks(problem, choice) for choice in centrings}
        self.steps: np.ndarray | None = None

    @abstractmethod
    def _hidden(self, model: StateSpace) -> tuple[Any, float | None]:
        """The hidden variables given the data, and the log-likelihood if the filter estimates it."""

    def _next_key(self) -> Array:
        self.key, key = _split(self.key)
        return key

    def expected(self, hidden: Any, position: np.ndarray) -> Local:
        """The expected complete-data log-likelihood near a position."""
        function = functools.partial(expected, self.problem, hidden, self.centrings[0])
        if not self.is_kinked[self.centrings[0]]:
            return function(position)
        if self.steps is None:
            self.steps = 0.01 * np.maximum(np.abs(position), 1)
        local = with_secants(function, position, self.steps)
        if local.is_finite:
            # About one standard error, over which the kinks of many terms add up to a curve.
            self.steps = np.clip(local.spectrum()[0], self.steps / 2, 2 * self.steps)
        return local

    def smooth(self, position: np.ndarray) -> EStep:
        """The E-step."""
        model = self.problem.at(position)
        hidden, log_likelihood = self._hidden(model)
        while not (local := self.expected(hidden, position)).is_finite:
            if not self.is_first:
                raise Failure("The complete-data likelihood or its derivatives are not finite.")
            self.centrings = self.centrings[1:]
            if not self.centrings:
                raise no_density(model, self.noiseless, self.caller)
        self.is_first = False
        return EStep(hidden, local, log_likelihood)

    def repeat(self, position: np.ndarray, count: int) -> Iterator[EStep]:
        """E-steps at one position, which owe nothing to those at others."""
        return (self.smooth(position) for _ in range(count))

    def remember(self, hidden: Any, iteration: int) -> Any:
        """What the M-step of this iteration averages over."""
        return hidden


class GaussianSmoother(Smoother):
    """Sigma points of the Rauch-Tung-Striebel smoother."""

    is_random = False
    is_gaussian = True

    def _hidden(self, model: StateSpace) -> tuple[Points | SumOverSeries, float]:
        filtered = checked_run(lambda: self.algorithm.filter(model, self.key), self.is_first)
        points = _points_by_series(filtered) if isinstance(filtered, SeriesRun) else _points(filtered)
        return points, float(filtered.log_likelihood)


class ExactSmoother(Smoother):
    """The filter's own `expectation`."""

    is_random = False

    def _hidden(self, model: StateSpace) -> tuple[Any, float]:
        filtered = checked_run(lambda: self.algorithm.filter(model, self.key), self.is_first)
        return self.algorithm.expectation(model), float(filtered.log_likelihood)


class ParticleSmoother(Smoother):
    """Paths by backward sampling, or through the ancestors where there is no transition density."""

    def smooth(self, position: np.ndarray) -> EStep:
        smoothed = super().smooth(position)
        outline = self.problem.outline
        holds_noise = not (
            outline.structure.is_memoryless or (self.centrings[0] and outline.structure.centring.noise)
        )
        if holds_noise and _is_unstable(self.problem.at(position), smoothed.hidden.sites):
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
    """Chains of paths, each moved by one sweep of the conditional filter in every E-step."""

    paths: Sites | None = None
    memory: Sites | None = None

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
    """The one path that `viterbi` finds."""

    def _hidden(self, model: StateSpace) -> tuple[Paths, float]:
        filtered = self._filter(self.algorithm, model)
        try:
            check_transition_density(first_series(filtered), self.caller)
        except ModelError as error:
            raise (error if self.is_first else Failure(str(error))) from None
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
    """The step of a stochastic approximation. Their sum diverges, and that of their squares does not."""
    return min(1.0, (max(iteration, 1) / 100) ** -0.6)


@jax.jit
def _split(key: Array) -> tuple[Array, Array]:
    first, second = random.split(key)
    return first, second


@jax.jit
def _is_unstable(model: StateSpace, paths: Sites) -> Array:
    return amplifies_rounding(Dynamics(model), {n: paths[n][0] for n in model.random_sites})


@jax.jit
def _points(filtered: KalmanRun) -> Points:
    first, steps, last = filtered.smoothed().sigma_points()
    dynamics = Dynamics(filtered.model)

    def with_states(time: Array, state: Any, values: Sites) -> Sites:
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
    def move(key: Array, path: Sites) -> tuple[Sites, Array]:
        log_total, path = algorithm.draw_path(model, key, path)
        return Dynamics(model).latent_part(path), log_total > -jnp.inf

    new, is_possible = jax.vmap(move)(random.split(key, len(jax.tree.leaves(paths)[0])), paths)
    # A discrete state may be drawn afresh and still be the same, so it tells nothing.
    program = model.program
    names = model.coordinates if algorithm.ancestor_sampling else model.states
    changes = [
        ~jnp.isclose(new[name], paths[name], 1e-6, 0).reshape(*new[name].shape[:2], -1).all(-1)
        for name in names
        if not program[name].is_discrete and program[name].kind != "imputed"
    ]
    return new, is_possible.all(), jnp.array(changes).any(0).mean(0).min() if changes else jnp.ones(())


@jax.jit
def _blend(memory: Sites, new: Sites, step: Array, key: Array) -> tuple[Paths, Sites]:
    """The running average of all paths so far, and a sample of it that is no larger than `memory`."""
    size = len(jax.tree.leaves(new)[0])
    both = jax.tree.map(lambda *parts: jnp.concatenate(parts), memory, new)
    kept = jnp.arange(size) + size * random.bernoulli(key, step, (size,))
    weights = jnp.repeat(jnp.array([1 - step, step]), size) / size
    return Paths(both, weights), jax.tree.map(lambda leaf: leaf[kept], both)
