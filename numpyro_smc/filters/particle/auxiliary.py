"""The auxiliary particle filter: resampling that looks at the next observation."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_smc.errors import ModelError
from numpyro_smc.filters.handler import Filter
from numpyro_smc.filters.particle.algorithm import ParticleAlgorithm
from numpyro_smc.filters.particle.importance import ImportanceSampler
from numpyro_smc.model.distributions.moments import mark_moments
from numpyro_smc.model.dynamics import Sites, State, total
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import Describer
from numpyro_smc.particles.feynman_kac import FeynmanKac
from numpyro_smc.particles.streams import seeds_by_site
from numpyro_smc.particles.weights import normalize, zero_if_invalid
from numpyro_smc.proposals import Proposal

DEFENSIVE = 0.1  # the default share of ancestors that are chosen without a guessed look-ahead


@dataclass(frozen=True, kw_only=True)
class AuxiliarySampling(ParticleAlgorithm):
    """The algorithm of `AuxiliaryPF`."""

    name = "AuxiliaryPF"
    look_ahead: Callable[..., Any] | Literal["adapted"] | None = None
    defensive: float = DEFENSIVE

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.look_ahead is None or self.look_ahead == "adapted" or callable(self.look_ahead)):
            raise TypeError('look_ahead must be None, "adapted" or a function look_ahead(carry, x, values).')
        object.__setattr__(self, "defensive", checked_share(self.defensive))

    def describers(self) -> tuple[Describer, ...]:
        return (*super().describers(), mark_moments)

    def functions(self) -> dict[str, Any]:
        return super().functions() | {"look_ahead": self.look_ahead if callable(self.look_ahead) else None}

    def prepared(self, model: StateSpace) -> ParticleAlgorithm:
        look_ahead = None if callable(self.look_ahead) else self.look_ahead
        return super().prepared(model).with_options(look_ahead=look_ahead)

    def sampler(self, model: StateSpace, reference: Sites | None) -> FeynmanKac:
        return AuxiliarySampler(model, self, self.look_ahead == "adapted")


class AuxiliaryPF(Filter):
    """Particle filter that resamples by how well each particle is expected to explain the next row.

    The offspring's weights undo that preference, so the likelihood estimate is unbiased for every
    look-ahead, and the filter works in `PMMH`. A particle whose look-ahead is zero or NaN counts as an
    average one. It pays when the state moves little compared with the observation's noise.

    :param look_ahead: an approximation of log p(observation | particle).
        None: the observation's density at the transition's mean; discrete sites and those without a mean
        are drawn. `"adapted"`: the predictive density of the fit in `proposal`, one of `smc.proposals`.
        Where that fit is exact, the filter is fully adapted and all weights are equal.
        Or a function `look_ahead(carry, x, values)`, with the arguments of a proposal, that returns it.
    :param defensive: the share of ancestors that are chosen without the look-ahead, in [0, 1]. It bounds
        the harm from one that is too narrow. By default 0.1 for `look_ahead=None`, and otherwise 0.

    The other options are those of `SIR`, except `mesh`. By default every step resamples. `ess_threshold`
    applies to the weights times the look-ahead.

    Reference: Djuric and Bugallo, Particle Filtering, section 5.5.2.
    """

    def __init__(
        self,
        fn: Callable[..., Any] | None = None,
        *,
        num_particles: int,
        look_ahead: Callable[..., Any] | Literal["adapted"] | None = None,
        defensive: float | None = None,
        params: Mapping[str, Any] | None = None,
        proposal: Callable[..., Any] | Proposal | None = None,
        resampling: str = "systematic",
        ess_threshold: float = 1.0,
        initial_state: Iterable[str] | None = None,
        store_history: bool = True,
    ) -> None:
        if look_ahead == "adapted" and not isinstance(proposal, Proposal):
            raise ValueError('look_ahead="adapted" needs a fit: pass proposal=smc.proposals.Linearized().')
        if defensive is None:
            defensive = DEFENSIVE if look_ahead is None else 0.0
        algorithm = AuxiliarySampling(
            num_particles=num_particles,
            look_ahead=look_ahead,
            defensive=defensive,
            proposal=proposal,
            resampling=resampling,
            ess_threshold=ess_threshold,
            store_history=store_history,
        )
        super().__init__(fn, algorithm=algorithm, params=params, initial_state=initial_state)


def checked_share(defensive: float) -> float:
    """Return a user's `defensive` as a float, or raise if it is no share."""
    if not 0 <= defensive <= 1:
        raise ValueError(f"defensive is a share of the ancestors, in [0, 1], not {defensive}.")
    return float(defensive)


class AuxiliarySampler(ImportanceSampler):
    """Importance sampling that favours an ancestor by (1 - defensive) g / mean(g) + defensive.

    Here g is the guess of p(next observation | ancestor), which `is_adapted` takes from the proposal's fit.
    """

    def __init__(self, model: StateSpace, algorithm: ParticleAlgorithm, is_adapted: bool) -> None:
        super().__init__(model, algorithm, None)
        self.is_adapted = is_adapted
        if is_adapted and not (self.guided and self.guided.can_predict):
            raise ModelError(
                'look_ahead="adapted" needs a proposal that draws every latent site on which the step\'s '
                "observations depend, and this one draws some from the model. Leave look_ahead out."
            )

    def look_ahead(self, key: Array, time: Array, state: Any, log_weights: Array) -> Array:
        size = len(log_weights)
        share = self.algorithm.defensive
        if self.is_adapted:
            guess = self.log_predictive(time, state, size)
        else:
            seeds = seeds_by_site(key, size, self.model.states)
            guess = jax.vmap(self._guess, (None, 0, 0), axis_size=size)(time, state, seeds)
        guess = zero_if_invalid(guess)
        average = normalize(log_weights + guess).log_total
        # A particle that could never be chosen would bias the estimate.
        guess = jnp.where((guess > -jnp.inf) & (average > -jnp.inf), guess - average, 0.0)
        return jnp.logaddexp(guess + jnp.log1p(-share), math.log(share)) if share else guess

    def _guess(self, time: Array, state: State, seeds: Sites) -> Array:
        program = self.model.program
        scope = self.dynamics.step(time, state, {}).given("seed", seeds)
        if ("look_ahead", 0) in program.graph:
            return total(jax.tree.leaves(scope.get("look_ahead", [0]))).astype(float)
        for name in program.names("step", "latent"):
            if ("mean", name) in program.graph and not program[name].is_discrete:
                shape = program.graph.type_of(("value", name)).shape
                scope = scope.given("value", {name: scope.get("mean", [name])[name].reshape(shape)})
        return total(scope.get("log_weight", self.dynamics.scored("step")).values())
