"""`TwistedPF`, its algorithm, and its result."""

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_smc.errors import ModelError, is_concrete, positive_count
from numpyro_smc.filters.algorithm import Algorithm, Located, check_renews_whole_paths, derived
from numpyro_smc.filters.handler import Filter
from numpyro_smc.filters.particle.algorithm import WITH_PARTICLES, ParticleAlgorithm
from numpyro_smc.filters.particle.run import ParticleRun
from numpyro_smc.filters.result import Result, Shown
from numpyro_smc.filters.twisted.laplace import locate, log_evidence, modes
from numpyro_smc.filters.twisted.noise import DESCRIBERS, check_has_noise
from numpyro_smc.filters.twisted.sampler import TwistedSampler
from numpyro_smc.filters.twisted.stages import Guess, Stages
from numpyro_smc.filters.twisted.starts import NUM_STARTS, first_guess
from numpyro_smc.model.analysis.peaks import has_one_peak
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.missing.gaps import has_gaps_in_inputs
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import Describer
from numpyro_smc.particles.feynman_kac import FeynmanKac
from numpyro_smc.particles.trees import rows_of, where

_PARTICLES_FOR_PATHS = 256  # are enough for several modes


@dataclass(frozen=True, kw_only=True)
class Twisted(ParticleAlgorithm):
    """The algorithm of `TwistedPF`. Its surrogate is Laplace's approximation of the likelihood."""

    name = "TwistedPF"
    capabilities = replace(WITH_PARTICLES, is_online=False, has_surrogate=True, can_pause=False)
    sum_out: bool = True
    num_fits: int = 1
    num_series: int = derived(1)

    def sampler(self, model: StateSpace, reference: Sites | None) -> FeynmanKac:
        return TwistedSampler(Stages(model, self.is_forward), self, reference, self.num_fits, self.num_series)

    def describers(self) -> tuple[Describer, ...]:
        return (*super().describers(), *DESCRIBERS)

    def check(self, model: StateSpace) -> None:
        super().check(model)
        check_has_noise(model)

    def prepared(self, model: StateSpace) -> "Twisted":
        num_fits = 1 if self.num_fits == 1 or has_one_peak(model) else self.num_fits
        return replace(self, num_fits=num_fits, is_forward=self.is_forward or has_gaps_in_inputs(model))

    def among(self, num_series: int) -> "Twisted":
        return replace(self, num_series=num_series)

    def filter(self, model: StateSpace, rng_key: Array, reference: Sites | None = None) -> "TwistedRun":
        return TwistedRun(**vars(super().filter(model, rng_key, reference)))

    def surrogate(self, model: StateSpace) -> tuple[Array, Guess]:
        return log_evidence(model, self.is_forward)

    def first_guess(self, model: StateSpace, number: Array | int = 0) -> Guess:
        return _first_guess(model, self.is_forward, self.num_fits, jnp.int32(number))

    @property
    def searches(self) -> bool:
        return self.num_fits == 1

    def locate(self, model: StateSpace) -> Located:
        return Located(*locate(model, self.is_forward))

    def conditional(
        self, model: StateSpace, ancestor_sampling: bool | None, association_sweeps: int = 0
    ) -> "Twisted":
        check_renews_whole_paths(self, ancestor_sampling)
        return self.prepared(model)

    def advance(self, model: StateSpace, rng_key: Array, state: Any, span: Array) -> tuple[Any, Array]:
        return Algorithm.advance(
            self, model, rng_key, state, span
        )  # It refuses, as its steps see later data.

    def for_start(self) -> "Twisted":
        return self

    def for_paths(self) -> "Twisted":
        return replace(self, num_particles=max(self.num_particles, _PARTICLES_FOR_PATHS))

    def describe(self) -> dict[str, Any]:
        fits = {"num_fits": self.num_fits} if self.num_fits > 1 else {}
        return {"num_particles": self.num_particles, **fits}


@functools.partial(jax.jit, static_argnames=("is_forward", "num_fits"))
def _first_guess(model: StateSpace, is_forward: bool, num_fits: int, number: Array) -> Guess:
    if num_fits == 1:
        return first_guess(Stages(model, is_forward), None if has_one_peak(model) else number)
    log_masses, found = modes(model, is_forward, num_fits)
    best = rows_of(found, log_masses.argmax())
    return where(log_masses.max() > -jnp.inf, best, first_guess(Stages(model, is_forward)))


class TwistedPF(Filter):
    """Particle filter guided by a Gaussian fit to the whole path, given all the data.

    Newton's method finds the mode of the path. Particles follow the Gaussian there, and are weighed by its
    error alone, so a few of them often do the work of thousands. The likelihood estimate is unbiased however
    poor the fit is. Unless the graph proves that the path has one mode, the particles follow the fits of
    several searches, and a share of them is a plain filter, which grows where the fits do badly.

    States may be continuous, with densities that have two derivatives, or binomial, Poisson, negative
    binomial and multinomial counts. A count is drawn from its own family with a shifted mean. Discrete sites
    that only their step's observations read are summed out. The clouds have seen later data, so they are no
    filtering distributions. `run` gives a `TwistedResult`, with the likelihood and paths only.

    :param fn: the model.
    :param num_particles: N, at least 1. 16 is often enough for one mode, and 256 for several.
    :param num_fits: the number of searches, where one mode is not proved. Each starts from another path.

    `params` and `initial_state` are those of `SIR`.

    Reference: Vihola, Helske and Franks, Importance Sampling Type Estimators Based on Approximate Marginal
    Markov Chain Monte Carlo, where it is the psi-auxiliary particle filter.
    """

    def __init__(
        self,
        fn: Callable[..., Any] | None = None,
        *,
        num_particles: int,
        num_fits: int = NUM_STARTS,
        params: Mapping[str, Any] | None = None,
        initial_state: Iterable[str] | None = None,
    ) -> None:
        algorithm = Twisted(num_particles=num_particles, num_fits=positive_count("num_fits", num_fits))
        super().__init__(fn, algorithm=algorithm, params=params, initial_state=initial_state)

    def resume(self, result: Any, rng_key: Array, *args: Any, **kwargs: Any) -> NoReturn:
        """Raise `ModelError`, because the fit needs all the data at once."""
        raise ModelError("TwistedPF cannot resume. Call its `run` on all the data, or use smc.AutoFilter.")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True, repr=False)
class TwistedRun(ParticleRun):
    """Clouds that have seen later data. They give only paths, and new runs give those if they coalesce."""

    def collapse(self, row: int | None = None) -> None:
        return None

    def coalescence(self) -> None:
        return None

    def known_obstacle(self) -> str:
        return "the clouds of TwistedPF have seen later data"

    def draw_paths(self, rng_key: Array, num_samples: int) -> Sites:
        if num_samples > 1 and is_concrete(self) and super().coalescence():
            return self.rerun(rng_key, num_samples)
        return super().draw_paths(rng_key, num_samples)


class TwistedResult(Result, shows=TwistedRun):
    """What `TwistedPF` gives. `smc.ancestral_sample`, `smc.forecast` and `smc.predict` take it.

    Whatever needs filtering distributions refuses it. Its paths are those of N particles, so for many
    different ones use many particles, or `PMMH`. If they all share an ancestor, each comes from a new run.

    :ivar log_likelihood: the log of the likelihood estimate.
    :ivar ess: (T,), the effective sample size after each step, which is near N if the fit is good.
    """

    ess = Shown[Array]()
