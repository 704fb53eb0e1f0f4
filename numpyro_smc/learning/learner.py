"""What the estimators share: their options, reading the model, the history, and ending a run."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from numpyro_smc.choosing.auto_filter import AutoFilter
from numpyro_smc.choosing.candidates import Choice, candidates
from numpyro_smc.choosing.rules import Needs, choose
from numpyro_smc.errors import ModelError, is_concrete, positive_count, quoted, warn
from numpyro_smc.filters.handler import Filter, check_key, site_names
from numpyro_smc.filters.origin import Origin
from numpyro_smc.filters.own_shapes import own_modes
from numpyro_smc.filters.particle.sir import SIR
from numpyro_smc.filters.scan import ScanFilter
from numpyro_smc.filters.series import SeriesFilter, inner_of
from numpyro_smc.filters.twisted.handler import TwistedPF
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
from numpyro_smc.learning.starts import Start, search_start
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.series import num_series
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.data import by_site

DEFAULT_NUM_PARTICLES = 1000
_PARTICLES_TO_SEARCH = 256
_FIGURES = ("log_likelihood", "log_prior", "log_joint", "log_likelihood_error")
_QUIET_SECONDS = 3.0


class Ending(NamedTuple):
    """How a run ended. Its estimate is the last row of the history."""

    converged: bool
    message: str
    observed: Local | None = None  # holds the observed information


class Fit:
    """One run: the problem, its bound filter, and the history so far."""

    def __init__(self, learner: "Learner", pf: Any, model: StateSpace, key: Array, call: Any) -> None:
        self.pf = pf
        self.key = key
        self.call = call
        self.caller = type(learner).__name__
        if not is_concrete((model, key)):
            raise TypeError(f"{self.caller} iterates in Python, so it cannot run under jit or vmap.")
        if model.program.tracking is not None:
            raise ModelError(f"{self.caller} needs a model with a scan. For multi_target, use smc.PMMH.")
        self.problem = pose(model, learner.use_prior, self.caller)
        if clashing := [name for name in self.problem.names if name in _FIGURES]:
            raise ModelError(f"The history uses the name {quoted(clashing)} itself. Rename that site.")
        self.rows: list[tuple[np.ndarray, dict[str, float]]] = []
        self.states: Sites | None = None
        self.starts: Any = None
        self.bar: Any = None
        self.exact = _exact_choice(self.problem.outline) if isinstance(pf, AutoFilter) else None
        self.usual_start = first_position(self.problem, learner.init_params)
        self.is_free = self.problem.space.by_coordinate(dict.fromkeys(learner.init_params, 1)) == 0

    @property
    def is_random(self) -> bool:
        """Whether the filter has particles."""
        return inner_of(self.pf).is_random

    @functools.cached_property
    def start(self) -> Start:
        """Found when it is first needed, so that a model is refused before any search."""
        outline = self.problem.outline
        pf = self.exact.filter() if self.exact else self.pf
        if isinstance(pf, AutoFilter) or pf.is_conditional:
            pf = Choice("SIR", _PARTICLES_TO_SEARCH, num_series(outline) > 1).filter()
        is_random = inner_of(pf).is_random
        return search_start(
            self.problem, pf.engine(outline), is_random, self.key, self.usual_start, self.is_free
        )

    def particle_choice(self, needs: Needs) -> Choice:
        """The filter that does best from the start on, for a model that has no exact one."""
        problem = self.problem
        position = self.start.position
        sampled = problem.model.free_parameters
        values = values_at(problem, position)
        free = problem.space.by_name(jax.device_put(position))
        model = problem.model.given({name: values[name] for name in problem.names if name not in sampled})
        return choose(model, needs, sampled, {name: free[name] for name in sampled})[0]

    def smoother(self, kind: type[Smoother], num_samples: int, needs_states: bool = False) -> Any:
        """The E-step, if the model has a complete-data likelihood that suits it."""
        pf = self.pf
        problem = self.problem
        described = pf.read(*self.call, describers=(mark_edges,))
        centrings = valid_centrings(
            Problem(described, problem.names, problem.use_prior),
            self.caller,
            is_gaussian=kind.is_gaussian,
            needs_states=needs_states,
        )
        return kind(problem, pf, centrings, self.key, num_samples, self.caller)

    def record(self, position: np.ndarray, **figures: float | None) -> None:
        """Add a row to the history."""
        known = {name: value for name, value in figures.items() if value is not None}
        if self.problem.use_prior:
            known["log_prior"] = float(log_prior_at(self.problem, position))
        self.rows.append((position, known))
        self.bar.set_postfix({name: f"{value:.4f}" for name, value in known.items()}, refresh=False)
        self.bar.update()


def _exact_choice(model: StateSpace) -> Choice | None:
    first = candidates(model)[0]
    return None if first.num_particles else first


class Learner(ABC):
    """Base class of the estimators. `EM` describes the options."""

    _needs_particles: ClassVar[bool] = False  # whether it works on a plain cloud, even if a filter is exact
    _most_particles: ClassVar[int | None] = None  # that it can afford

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
        if not callable(model) or isinstance(model, Filter):
            raise TypeError(f"{name} takes the plain model function. A filter goes in filter=.")
        if not (filter is None or (isinstance(filter, ScanFilter) and filter.fn in (None, model))):
            raise TypeError(
                "filter must be a filter for a scan, with no model, such as smc.SIR(num_particles=1000)."
            )
        self.model = model
        self.filter = filter
        self.use_prior = use_prior
        self.progress_bar = progress_bar
        self.init_params = by_site(init_params)
        self.params = by_site(params)
        self.initial_state = site_names(initial_state)
        self.max_iterations = positive_count("max_iterations", max_iterations)
        if filter is not None:
            self._check_filter(filter)

    def _check_filter(self, pf: ScanFilter) -> None:
        name = type(self).__name__
        pf.check_unbiased(name)
        if isinstance(pf, TwistedPF | SeriesFilter):
            raise ValueError(
                f"{name} smooths the filtering distributions of a plain filter, so it cannot use "
                f"{type(pf).__name__}. Leave filter out, or give one such as smc.SIR(num_particles=1000)."
            )

    def _bound(self, pf: ScanFilter) -> ScanFilter:
        return pf.for_model(self.model, self.params, self.initial_state).with_options(store_history=True)

    def _filter_for(self, fit: Fit) -> ScanFilter:
        """The user's filter or the chosen one, for each series if they are independent."""
        pf = fit.pf
        by_series = num_series(fit.problem.outline) > 1
        if not isinstance(pf, AutoFilter):
            return SeriesFilter(pf) if by_series and type(pf) is SIR else pf
        exact = fit.exact
        if not self._needs_particles:
            needs = Needs(DEFAULT_NUM_PARTICLES, pf.num_particles, ("TwistedPF",))
            return (exact or fit.particle_choice(needs)).filter(pf)
        size = pf.num_particles or self._most_particles
        needs = Needs(DEFAULT_NUM_PARTICLES, size, ("TwistedPF", "RaoBlackwellizedPF"))
        choice = Choice("SIR", None, by_series) if exact else fit.particle_choice(needs)
        # The particles stand for the parameters or the paths too, so every series needs a whole cloud.
        size = size or max(choice.num_particles or 0, DEFAULT_NUM_PARTICLES)
        return replace(choice, num_particles=size).filter(pf)

    def _read(self, pf: ScanFilter, args: Any, kwargs: Any) -> StateSpace:
        return pf.read(args, kwargs)

    @abstractmethod
    def _learn(self, fit: Fit) -> Ending:
        """Iterate from `fit.start`, and record each position that is reached."""

    def run(self, rng_key: Array, *args: Any, **kwargs: Any) -> LearningResult:
        """Estimate the parameters of `model(*args, **kwargs)`.

        A run that does not converge, fails on its way or is interrupted warns, and returns what it has.
        """
        check_key(rng_key, type(self).__name__)
        pf = self._bound(self.filter or AutoFilter())
        fit = Fit(self, pf, self._read(pf, args, kwargs), rng_key, (args, kwargs))
        pf.check(fit.problem.outline)
        fit.pf = self._filter_for(fit)
        try:
            with tqdm(desc=fit.caller, delay=_QUIET_SECONDS, disable=not self.progress_bar) as fit.bar:
                ending = self._learn(fit)
        except Failure as failure:
            if not fit.rows:
                shown = jax.tree.map(lambda leaf: leaf.tolist(), values_at(fit.problem, fit.start.position))
                raise ModelError(
                    f"{fit.caller} cannot start from {shown}. {failure} Other values go in "
                    "init_params={...}."
                ) from None
            ending = Ending(False, f"It failed after {len(fit.rows) - 1} iterations. {failure}")
        except KeyboardInterrupt:
            if not fit.rows:
                raise
            ending = Ending(False, f"It was interrupted after {len(fit.rows) - 1} iterations.")
        if not ending.converged:
            warn(f"{fit.caller} has not converged. {ending.message}")
        return self._result(fit, ending)

    def _result(self, fit: Fit, ending: Ending) -> LearningResult:
        problem = fit.problem
        position, figures = fit.rows[-1]
        rows = [values_at(problem, one) | others for one, others in fit.rows]
        errors = None
        if ending.converged and ending.observed is not None:
            errors = standard_errors(problem, position, ending.observed.basis)
            for name, flags in on_edges(problem, ending.observed).items():
                if any(map(np.any, jax.tree.leaves(flags))):
                    errors[name] = jax.tree.map(
                        lambda at, error: np.where(at, np.nan, error), flags, errors[name]
                    )
        return LearningResult(
            params=values_at(problem, position),
            history=jax.tree.map(lambda *column: np.stack(column), *rows),
            log_likelihood=figures.get("log_likelihood"),
            standard_errors=errors,
            states=fit.states and own_modes(problem.model.given(values_at(problem, position)), fit.states),
            starts=fit.starts,
            _model=problem.model,
            converged=ending.converged,
            message=ending.message,
            _settings=describe(fit.caller, fit.pf, problem.outline, use_prior=self.use_prior),
            _function=Origin(self.model, fit.pf, fit.call),
        )


def describe(
    algorithm: str, pf: ScanFilter, model: StateSpace, **options: Any
) -> tuple[tuple[str, Any], ...]:
    """A run's settings as plain values, for an export."""
    inner = inner_of(pf)
    size = {"num_particles": inner.num_particles} if inner.is_random else pf.engine(model).describe()
    size |= {} if inner is pf else {"num_series": num_series(model)}
    return tuple({"algorithm": algorithm, "filter": type(inner).__name__, **size, **options}.items())
