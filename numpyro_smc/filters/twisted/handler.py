"""`TwistedPF`, its engine, and its result."""

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_smc.errors import ModelError, positive_count
from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.filters.collapse import first_cause
from numpyro_smc.filters.particle.engine import ParticleEngine
from numpyro_smc.filters.particle.handler import ParticleFilter
from numpyro_smc.filters.particle.result import FilterResult
from numpyro_smc.filters.result import Result
from numpyro_smc.filters.twisted.laplace import log_evidence, modes
from numpyro_smc.filters.twisted.noise import DESCRIBERS, check_is_continuous
from numpyro_smc.filters.twisted.sampler import Twisting
from numpyro_smc.filters.twisted.stages import Guess, Stages
from numpyro_smc.filters.twisted.starts import NUM_STYLES, first_guess
from numpyro_smc.model.analysis.peaks import has_one_peak
from numpyro_smc.model.dynamics import Sites, State
from numpyro_smc.model.missing.gaps import has_gaps_in_inputs
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import Describer
from numpyro_smc.particles.loop import Settings
from numpyro_smc.particles.trees import rows_of, where


class TwistedPF(ParticleFilter):
    """Particle filter guided by a Gaussian fit to the whole path, given all the data.

    Newton's method finds the mode of the path. Particles follow the Gaussian there, and are weighed by its
    error alone, so a few of them often do the work of thousands. The likelihood estimate is unbiased however
    poor the fit is. Unless the graph proves that the path has one mode, the particles follow the fits of
    several searches, and a share of them is a plain filter, which grows where the fits do badly.

    States must be continuous, and densities twice differentiable. The clouds have seen later data, so they
    are no filtering distributions. `run` gives a `TwistedResult`, with the likelihood and paths only.

    :param fn: the model.
    :param num_particles: N, at least 1. 16 is often enough for one mode, and 256 for several.
    :param num_fits: the number of searches, where one mode is not proved. Each starts from another path.

    `params` and `initial_state` are those of `SIR`.

    Reference: Vihola, Helske and Franks, Importance Sampling Type Estimators Based on Approximate Marginal
    Markov Chain Monte Carlo, where it is the psi-auxiliary particle filter.
    """

    has_surrogate = True
    num_fits = 1  # of a filter that was stored without this option

    def __init__(
        self,
        fn: Callable[..., Any] | None = None,
        *,
        num_particles: int,
        num_fits: int = NUM_STYLES,
        params: Mapping[str, Any] | None = None,
        initial_state: Iterable[str] | None = None,
    ) -> None:
        super().__init__(fn, num_particles=num_particles, params=params, initial_state=initial_state)
        self.num_fits = positive_count("num_fits", num_fits)

    def check(self, model: StateSpace) -> None:
        super().check(model)
        check_is_continuous(model)

    def _describers(self) -> tuple[Describer, ...]:
        return (*super()._describers(), *DESCRIBERS)

    def _settings(self, model: StateSpace) -> Settings:
        twisting = Twisting(has_gaps_in_inputs(model), 1 if has_one_peak(model) else self.num_fits)
        return super()._settings(model)._replace(sampler=twisting)

    def engine(self, model: StateSpace) -> "TwistedEngine":
        return TwistedEngine(self._settings(model), has_gaps_in_inputs(model))

    def conditional_engine(
        self, model: StateSpace, ancestor_sampling: bool | None, association_sweeps: int = 0
    ) -> "TwistedEngine":
        if ancestor_sampling:
            raise ValueError(
                "TwistedPF seldom resamples, so it renews whole paths without ancestor sampling. Leave "
                "ancestor_sampling out."
            )
        return self.engine(model)

    def for_paths(self) -> "TwistedPF":
        return self.with_options(num_particles=max(self.num_particles, 256))

    def filter_model(self, model: StateSpace, rng_key: Array) -> Any:
        run = super().filter_model(model, rng_key)
        return TwistedResult(run.log_likelihood, run.ess, run, model)

    def resume(self, result: Any, rng_key: Array, *args: Any, **kwargs: Any) -> NoReturn:
        """Refused, because the fit needs all the data at once."""
        raise ModelError("TwistedPF cannot resume. Call its `run` on all the data, or use smc.AutoFilter.")


@dataclass(frozen=True)
class TwistedEngine(ParticleEngine):
    """Its surrogate is Laplace's approximation of the likelihood."""

    advance = Algorithm.advance  # refused, because its steps have seen the later data

    def surrogate(self, model: StateSpace) -> tuple[Array, Guess]:
        return log_evidence(model, self.is_forward)

    def first_guess(self, model: StateSpace) -> Guess:
        return _first_guess(model, self.settings.sampler)

    def for_start(self) -> "TwistedEngine":
        return self

    def describe(self) -> dict[str, Any]:
        twisting = self.settings.sampler
        assert isinstance(twisting, Twisting)
        fits = {"num_fits": twisting.num_fits} if twisting.num_fits > 1 else {}
        return {"filter": "TwistedPF", "num_particles": self.settings.num_particles, **fits}


@functools.partial(jax.jit, static_argnames="twisting")
def _first_guess(model: StateSpace, twisting: Twisting) -> Guess:
    if twisting.num_fits == 1:
        return first_guess(Stages(model, twisting.is_forward))
    log_masses, found = modes(model, twisting.is_forward, twisting.num_fits)
    best = rows_of(found, log_masses.argmax())
    return where(log_masses.max() > -jnp.inf, best, first_guess(Stages(model, twisting.is_forward)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class TwistedResult(Result):
    """What `TwistedPF` gives. `smc.ancestral_sample`, `smc.forecast` and `smc.predict` take it.

    Whatever needs filtering distributions refuses it. Its paths are those of N particles, so for many
    different ones use many particles, or `PMMH`. If they all share an ancestor, each comes from a new run.

    :ivar log_likelihood: the log of the likelihood estimate.
    :ivar ess: (T,), the effective sample size after each step, which is near N if the fit is good.
    """

    log_likelihood: Array
    ess: Array
    _run: FilterResult
    _model: Any
    _function: Any = field(default=None, metadata={"static": True})

    def _refuse(self, caller: str) -> NoReturn:
        raise ModelError(
            f"{caller} needs filtering distributions, but the clouds of TwistedPF have seen later data. Draw "
            "paths from it with smc.ancestral_sample, or filter with smc.AutoFilter or smc.SIR."
        )

    @property
    def step_log_likelihood(self) -> Array:  # type: ignore[override]
        self._refuse("step_log_likelihood")

    @property
    def num_steps(self) -> int:
        return self.ess.shape[-1]

    def mean(self) -> NoReturn:
        self._refuse("mean")

    def std(self) -> NoReturn:
        self._refuse("std")

    def quantile(self, q: Any) -> NoReturn:
        self._refuse("quantile")

    def check(self, caller: str, **needs: bool) -> None:
        if caller not in ("ancestral_sample", "forecast", "to_inference_data"):
            self._refuse(caller)
        self._run.check(caller, **needs)

    @property
    def has_filtering(self) -> bool:
        return False

    def known_obstacle(self) -> str:
        """Why particles of neighbouring steps cannot be paired."""
        return "the clouds of TwistedPF have seen later data"

    def describe(self) -> dict[str, Any]:
        return {"algorithm": "TwistedPF", "num_particles": self._run.describe()["num_particles"]}

    def draw_paths(self, rng_key: Array, num_samples: int) -> Sites:
        if num_samples > 1 and first_cause(self._run, FilterResult.coalescence):
            return self._run.rerun(rng_key, num_samples)
        return self._run.draw_paths(rng_key, num_samples)

    def draw_last(self, key: Array, num_samples: int) -> State:
        return self._run.draw_last(key, num_samples)

    def __repr__(self) -> str:
        return f"TwistedResult(steps={self.num_steps}, log_likelihood={self.log_likelihood})"
