"""What the estimators share: their options, reading the model, the history, and ending a run."""

import copy
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from numpyro_smc.choosing.auto_filter import Auto, AutoFilter
from numpyro_smc.choosing.candidates import candidates, handler_for
from numpyro_smc.choosing.rules import Needs, choose, is_online
from numpyro_smc.errors import ModelError, is_concrete, positive_count, quoted, warn
from numpyro_smc.filters.algorithm import Algorithm, check_has_steps, check_unbiased
from numpyro_smc.filters.handler import Filter, check_key, checked_filter, on_model, site_names
from numpyro_smc.filters.origin import Arguments, Origin
from numpyro_smc.filters.own_shapes import own_modes
from numpyro_smc.filters.particle.algorithm import ImportanceSampling, ParticleAlgorithm
from numpyro_smc.filters.series import BySeries, apart, of_one_series
from numpyro_smc.learning.estep.complete_data import mark_edges, valid_centrings
from numpyro_smc.learning.estep.smoothers import Failure, Smoother
from numpyro_smc.learning.optimization import Local
from numpyro_smc.learning.problem import (
    Problem,
    first_position,
    log_prior_at,
    on_edges,
    pose,
    standard_errors,
    values_at,
)
from numpyro_smc.learning.result import LearningResult
from numpyro_smc.learning.scoring import Scorer, averaged
from numpyro_smc.learning.starts import Start, search_start
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.series import num_series
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.data import by_site

_SmootherT = TypeVar("_SmootherT", bound=Smoother)

DEFAULT_NUM_PARTICLES = 1000
_PARTICLES_TO_SEARCH = 256  # The search for a start makes many runs, and needs only rough values.
_RUNS_TO_COMPARE = 16  # of a particle filter, at each of several positions
_FIGURES = ("log_likelihood", "log_prior", "log_joint", "log_likelihood_error")  # A result uses these names.
_QUIET_SECONDS = 3.0  # A progress bar appears only after so long.


class HistoryRow(NamedTuple):
    """One position that a run has reached."""

    position: np.ndarray  # (d,)
    figures: dict[str, float]  # Those of `_FIGURES` that are known there.


class Termination(NamedTuple):
    """How a run ended. Its estimate is the last row of the history."""

    converged: bool
    message: str
    observed: Local | None = None  # It holds the observed information, if that was measured.


class Estimation:
    """One run of an estimator: the problem, its filter, and the history so far.

    :ivar call: the model's arguments.
    :ivar caller: the estimator's name, for messages.
    :ivar rows: the history, whose last row is the estimate.
    :ivar states: the result's `states`, if the estimator finds any. The same goes for `starts`.
    :ivar exact: the exact algorithm that the model allows, if the user left the choice open.
    :ivar usual_start: the position (d,) of `init_params`, initial values and priors' medians.
    :ivar is_free: the coordinates (d,) that `init_params` leaves to the search for a start.
    :ivar held: the parameter that a profile holds still in this run, if any.
    :ivar steps: about one standard error (d,) along each coordinate, if a profile has measured that.
    """

    def __init__(
        self, learner: "Learner", pf: Filter, model: StateSpace, key: Array, call: Arguments
    ) -> None:
        self.pf = pf
        self.key = key
        self.call = call
        self.caller = type(learner).__name__
        if not is_concrete((model, key)):
            raise TypeError(f"{self.caller} iterates in Python, so it cannot run under jit or vmap.")
        check_has_steps(model, self.caller, "use smc.PMMH")
        self.problem = pose(model, learner.use_prior, self.caller)
        clashing = [name for name in self.problem.names if name in _FIGURES]
        if clashing:
            raise ModelError(f"The history uses the name {quoted(clashing)} itself. Rename that site.")
        self.rows: list[HistoryRow] = []
        self.states: Sites | None = None
        self.starts: Sites | None = None
        self.bar: tqdm = None
        self.exact = _exact_choice(self.problem.outline) if isinstance(pf.algorithm, Auto) else None
        self.usual_start = first_position(self.problem, learner.init_params)
        self.is_free = self.problem.space.by_coordinate(dict.fromkeys(learner.init_params, 1)) == 0
        self.held: str | None = None
        self.steps: np.ndarray | None = None
        self._centrings: dict[tuple[bool, bool], list[bool]] = {}

    def holding(self, name: str, value: np.ndarray) -> "Estimation":
        """Return the estimation of the other parameters, with this one at a value and the same filter."""
        problem = self.problem
        others = tuple(other for other in problem.names if other != name)
        is_other = problem.space.by_coordinate({name: 1}) == 0
        fit = copy.copy(self)
        fit.problem = replace(problem, model=problem.model.given({name: value}), names=others)
        fit.algorithm = self.algorithm
        fit.held = name
        fit.usual_start = self.usual_start[is_other]
        fit.is_free = self.is_free[is_other]
        fit.start = Start(self.start.position[is_other], self.start.widths[is_other])
        return fit

    def starting_at(self, position: np.ndarray, key: Array) -> "Estimation":
        """Return a new run from a position (d,), which shows no progress."""
        fit = copy.copy(self)
        fit.key = key
        fit.rows = []
        fit.bar = tqdm(disable=True)
        fit.start = self.start._replace(position=position)
        return fit

    @functools.cached_property
    def algorithm(self) -> Algorithm:
        """The algorithm of the final `pf`, prepared for the model."""
        return self.pf.algorithm.prepared(self.problem.outline)

    @property
    def is_random(self) -> bool:
        """Whether the filter has particles."""
        return self.pf.algorithm.capabilities.has_particles

    @functools.cached_property
    def scoring_algorithm(self) -> Algorithm:
        """The prepared algorithm that says best how high the likelihood is at a position."""
        outline = self.problem.outline
        algorithm = self.exact or self.algorithm
        if algorithm.capabilities.is_conditional:
            assert isinstance(algorithm, ParticleAlgorithm)
            size = max(algorithm.num_particles, DEFAULT_NUM_PARTICLES)
            algorithm = apart(algorithm.plain(num_particles=size), outline)
        return algorithm.prepared(outline)

    def highest(self, positions: np.ndarray) -> np.ndarray:
        """Return the one of the positions (R, d) at which fresh filters give the highest likelihood."""
        if len(positions) == 1:
            return positions[0]
        scorer = Scorer(self.problem, self.scoring_algorithm, self.key)
        scores, _ = averaged(scorer.replicates(positions, _RUNS_TO_COMPARE))
        return positions[np.nan_to_num(scores, nan=-np.inf).argmax()]

    @functools.cached_property
    def start(self) -> Start:
        """The first position. It is found only when needed, so that refusals come before any search."""
        return self.searched_start()

    def searched_start(self) -> Start:
        """Search for the highest peak along the coordinates that are free."""
        outline = self.problem.outline
        algorithm = self.exact or self.pf.algorithm
        if isinstance(algorithm, Auto) or algorithm.capabilities.is_conditional:
            algorithm = apart(ImportanceSampling(num_particles=_PARTICLES_TO_SEARCH), outline)
        return search_start(
            self.problem, algorithm.prepared(outline), self.key, self.usual_start, self.is_free
        )

    def particle_choice(self, needs: Needs) -> Algorithm:
        """Choose the algorithm that does best from the start on, for a model that has no exact one."""
        problem = self.problem
        position = self.start.position
        sampled = problem.model.free_parameters
        values = values_at(problem, position)
        free = problem.space.by_name(jax.device_put(position))
        model = problem.model.given({name: values[name] for name in problem.names if name not in sampled})
        return choose(model, needs, sampled, {name: free[name] for name in sampled}).algorithm

    def smoother(self, kind: type[_SmootherT], num_samples: int, needs_states: bool = False) -> _SmootherT:
        """Return the E-step, if the model has a complete-data likelihood that suits it."""
        problem = self.problem
        # The points of a profile share what was found for all the parameters: a thread cannot read a model.
        needs = kind.is_gaussian, needs_states
        if needs not in self._centrings:
            described = self.pf.read(*self.call, describers=(mark_edges,))
            self._centrings[needs] = valid_centrings(
                Problem(described, problem.names, problem.use_prior),
                self.caller,
                is_gaussian=kind.is_gaussian,
                needs_states=needs_states,
            )
        return kind(problem, self.algorithm, self._centrings[needs], self.key, num_samples, self.caller)

    def record(self, position: np.ndarray, **figures: float | None) -> None:
        """Add a row to the history."""
        known = {name: value for name, value in figures.items() if value is not None}
        if self.problem.use_prior:
            known["log_prior"] = float(log_prior_at(self.problem, position))
        self.rows.append(HistoryRow(position, known))
        self.bar.set_postfix({name: f"{value:.4f}" for name, value in known.items()}, refresh=False)
        self.bar.update()


def _exact_choice(model: StateSpace) -> Algorithm | None:
    """Return the first candidate for the model if it needs no particles, and otherwise None."""
    first = candidates(model)[0]
    return None if first.capabilities.has_particles else apart(first, model)


class Learner(ABC):
    """Base class of the estimators. `EM` describes the options."""

    _needs_particles: ClassVar[bool] = False  # Whether it works on a plain cloud, even if a filter is exact.
    _needs_filtering: ClassVar[bool] = True  # Whether it needs filtering distributions, and not just paths.
    _most_particles: ClassVar[int | None] = None  # The largest cloud that it can afford, if there is a limit.

    def __init__(
        self,
        model: Callable[..., Any],
        filter: Filter | None,
        init_params: Mapping[str, Any] | None,
        params: Mapping[str, Any] | None,
        initial_state: Iterable[str] | None,
        use_prior: bool,
        max_iterations: int,
        progress_bar: bool,
    ) -> None:
        name = type(self).__name__
        filter = checked_filter(model, filter, name)
        self.model = model
        self.filter = filter
        self.use_prior = use_prior
        self.progress_bar = progress_bar
        self.init_params = by_site(init_params)
        self.params = by_site(params)
        self.initial_state = site_names(initial_state)
        self.max_iterations = positive_count("max_iterations", max_iterations)
        if filter is not None:
            self._check_filter(filter.algorithm)

    def _check_filter(self, algorithm: Algorithm) -> None:
        """Raise if this estimator cannot use the algorithm that the user gave."""
        name = type(self).__name__
        check_unbiased(algorithm, name)
        if self._needs_filtering and not algorithm.capabilities.is_online:
            raise ValueError(
                f"{name} smooths the filtering distributions of a plain filter, so it cannot use "
                f"{algorithm.name}. Leave filter out, or give one such as smc.SIR(num_particles=1000)."
            )

    def _bound(self, pf: Filter) -> Filter:
        """Return the filter on this estimator's model, keeping the history that smoothing needs."""
        pf = on_model(pf, self.model, self.params, self.initial_state)
        if pf.algorithm.options().get("store_history") is False:
            return pf.replace(algorithm=pf.algorithm.with_options(store_history=True))
        return pf

    def _filter_for(self, fit: Estimation) -> Filter:
        """Return the user's filter or the chosen one, for each series if they are independent."""
        pf = fit.pf
        outline = fit.problem.outline
        if isinstance(pf.algorithm, Auto):
            return handler_for(self._choose(fit, pf.algorithm.size), pf)
        if pf.algorithm.capabilities.is_plain:
            return pf.replace(algorithm=apart(of_one_series(pf.algorithm), outline))
        return pf

    def _choose(self, fit: Estimation, size: int | None) -> Algorithm:
        """Choose the algorithm, with `size` particles if the user asked for a number."""
        if not self._needs_particles:
            return fit.exact or self._choose_for_paths(fit, size)
        size = size or self._most_particles
        if fit.exact:
            return apart(ImportanceSampling(num_particles=size or DEFAULT_NUM_PARTICLES), fit.problem.outline)
        chosen = fit.particle_choice(Needs(DEFAULT_NUM_PARTICLES, size, lambda one: one.is_plain))
        # The particles stand for the parameters or the paths too, so every series needs a whole cloud.
        return chosen.with_options(num_particles=size or max(chosen.size or 0, DEFAULT_NUM_PARTICLES))

    def _choose_for_paths(self, fit: Estimation, size: int | None) -> Algorithm:
        # Backward sampling serves continuous states well. It cannot pair the particles of counts or regimes.
        if self._needs_filtering or not fit.problem.outline.has_discrete_states:
            return fit.particle_choice(Needs(DEFAULT_NUM_PARTICLES, size, is_online))
        chosen = fit.particle_choice(Needs(DEFAULT_NUM_PARTICLES, size))
        return chosen.for_paths() if chosen.capabilities.has_surrogate and size is None else chosen

    def _read(self, pf: Filter, args: tuple[Any, ...], kwargs: dict[str, Any]) -> StateSpace:
        return pf.read(args, kwargs)

    def _progress(self, title: str, unit: str = "it") -> tqdm:
        return tqdm(desc=title, unit=unit, delay=_QUIET_SECONDS, disable=not self.progress_bar)

    @abstractmethod
    def _learn(self, fit: Estimation) -> Termination:
        """Iterate from `fit.start`, and record each position that is reached."""

    def run(self, rng_key: Array, *args: Any, **kwargs: Any) -> LearningResult:
        """Estimate the parameters of `model(*args, **kwargs)`.

        A run that does not converge, fails on its way or is interrupted warns, and returns what it has.
        """
        check_key(rng_key, type(self).__name__)
        pf = self._bound(self.filter or AutoFilter())
        fit = Estimation(self, pf, self._read(pf, args, kwargs), rng_key, (args, kwargs))
        pf.algorithm.check(fit.problem.outline)
        fit.pf = self._filter_for(fit)
        try:
            with self._progress(fit.caller) as fit.bar:
                termination = self._learn(fit)
        except Failure as failure:
            if not fit.rows:
                shown = jax.tree.map(lambda leaf: leaf.tolist(), values_at(fit.problem, fit.start.position))
                raise ModelError(
                    f"{fit.caller} cannot start from {shown}. {failure} Other values go in "
                    "init_params={...}."
                ) from None
            termination = Termination(False, f"It failed after {len(fit.rows) - 1} iterations. {failure}")
        except KeyboardInterrupt:
            if not fit.rows:
                raise
            termination = Termination(False, f"It was interrupted after {len(fit.rows) - 1} iterations.")
        if not termination.converged:
            warn(f"{fit.caller} has not converged. {termination.message}")
        return self._result(fit, termination)

    def _result(self, fit: Estimation, termination: Termination) -> LearningResult:
        problem = fit.problem
        position, figures = fit.rows[-1]
        params = values_at(problem, position)
        rows = [values_at(problem, row.position) | row.figures for row in fit.rows]
        errors = None
        if termination.converged and termination.observed is not None:
            errors = standard_errors(problem, position, termination.observed.basis)
            for name, flags in on_edges(problem, termination.observed).items():
                if any(map(np.any, jax.tree.leaves(flags))):
                    errors[name] = jax.tree.map(
                        lambda at, error: np.where(at, np.nan, error), flags, errors[name]
                    )
        states = fit.states
        if states:
            states = own_modes(problem.model.given(params), states)
        return LearningResult(
            params=params,
            history=jax.tree.map(lambda *column: np.stack(column), *rows),
            log_likelihood=figures.get("log_likelihood"),
            standard_errors=errors,
            states=states,
            starts=fit.starts,
            _model=problem.model,
            converged=termination.converged,
            message=termination.message,
            _settings=_describe(fit, self.use_prior),
            _origin=Origin(self.model, fit.pf, fit.call),
        )


def _describe(fit: Estimation, use_prior: bool) -> tuple[tuple[str, Any], ...]:
    """Return a run's settings as plain values, for an export."""
    algorithm = fit.pf.algorithm
    options = {"num_particles": algorithm.size} if fit.is_random else fit.algorithm.describe()
    if isinstance(algorithm, BySeries):
        options["num_series"] = num_series(fit.problem.outline)
    return tuple(
        {"algorithm": fit.caller, "filter": algorithm.name, **options, "use_prior": use_prior}.items()
    )
