"""The Rao-Blackwellized particle filter."""

import contextlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from numpyro_smc.errors import ModelError, quoted
from numpyro_smc.filters.algorithm import check_renews_whole_paths, refuse_conditional_form, renewed_path
from numpyro_smc.filters.discrete.layout import mark_range
from numpyro_smc.filters.handler import Filter, site_names
from numpyro_smc.filters.kalman.step import Belief
from numpyro_smc.filters.particle.algorithm import (
    WITH_PARTICLES,
    Earlier,
    ParticleAlgorithm,
)
from numpyro_smc.filters.particle.branching import Branches, Regimes, merged_log_likelihood, regimes_of
from numpyro_smc.filters.particle.marginalizing import CONDITIONAL, KalmanParticles
from numpyro_smc.filters.particle.mixtures import OPTIMAL, MixtureRun
from numpyro_smc.filters.particle.run import ParticleRun
from numpyro_smc.model.analysis.linearity import DESCRIBERS, linearity_of
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.missing.gaps import has_gaps_in_inputs
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import Describer, labels, named
from numpyro_smc.particles.feynman_kac import FeynmanKac, History

_PARTICLES_FOR_PATHS = 64  # of a switching model, whose few particles have little noise


@dataclass(frozen=True, kw_only=True)
class RaoBlackwellized(ParticleAlgorithm):
    """The algorithm of `RaoBlackwellizedPF`. Once prepared, `marginalize` includes the initial state."""

    name = "RaoBlackwellizedPF"
    capabilities = replace(WITH_PARTICLES, draws_states=False, has_conditional_form=False)
    marginalize: tuple[str, ...]

    def sampler(self, model: StateSpace, reference: Sites | None) -> FeynmanKac:
        return KalmanParticles(model, self.marginalize, self.num_particles)

    def describers(self) -> tuple[Describer, ...]:
        return (*super().describers(), *DESCRIBERS)

    def read(
        self,
        fn: Callable[..., Any],
        args: Any,
        kwargs: Any,
        describers: Iterable[Describer] = (),
        **options: Any,
    ) -> StateSpace:
        model = super().read(fn, args, kwargs, describers, **options)
        # A marginalised site is no parameter, so that a kernel leaves it to the filter.
        integrated = [name for name in model.free_parameters if name in self.marginalize]
        return replace(model, initial=(*model.initial, *integrated))

    def check(self, model: StateSpace) -> None:
        super().check(model)
        latent = [name for name in (*model.drawn, *model.states) if model.program[name].kind == "latent"]
        if unknown := [name for name in self.marginalize if name not in latent]:
            raise ModelError(
                f"marginalize names {quoted(unknown)}, but the latent sites that this filter sees without a "
                f"value are: {quoted(latent) or 'none'}. In place of a deterministic site, name its noise."
            )
        for flaw in linearity_of(model, self.marginalize).flaws:
            raise ModelError(
                f"{quoted(self.marginalize)} cannot be marginalised, because {flaw.subject} {flaw.cause}. "
                "Marginalise only what is linear and Gaussian given the other sites, and keep it apart from "
                "them in the carry, as in (sampled, linear): an array is judged as a whole."
            )

    def prepared(self, model: StateSpace) -> ParticleAlgorithm:
        return super().prepared(model).with_options(marginalize=self.integrated(model))

    def integrated(self, model: StateSpace) -> tuple[str, ...]:
        """Return the sites to marginalise, with as much of their initial state as can join them."""
        chosen = linearity_of(model, self.marginalize)
        starts = named("value", model.program.sources(labels("init", chosen.leaves)))
        for name in (name for name in model.initial if name in starts and name in model.drawn):
            with contextlib.suppress(ModelError):
                wider = linearity_of(model, tuple(dict.fromkeys((*chosen.gaussian, name))))
                if not wider.flaws and model.program[name].kind == "latent":
                    chosen = wider
        return chosen.gaussian

    def conditional(
        self, model: StateSpace, ancestor_sampling: bool | None, association_sweeps: int = 0
    ) -> ParticleAlgorithm:
        refuse_conditional_form(self)

    def run_silently(
        self,
        model: StateSpace,
        rng_key: Array,
        reference: Sites | None = None,
        earlier: Earlier | None = None,
    ) -> tuple[ParticleRun, History]:
        if earlier is not None:
            earlier = earlier._replace(
                end=earlier.end._replace(state=self._widened(earlier.end.state, model))
            )
        filtered, history = super().run_silently(model, rng_key, reference, earlier)
        particles: dict[str, Any] = dict(filtered.particles)
        means, covariances = particles.pop(CONDITIONAL)
        obstacle = (
            f"{quoted(self.marginalize)} is marginalised, so the particles are not Markov. Its paths can be "
            "drawn by smc.ancestral_sample, but not smoothed"
        )
        fields: dict[str, Any] = vars(filtered) | {"particles": particles, "obstacle": obstacle}
        return MixtureRun(**fields, conditional_means=means, conditional_covariances=covariances), history

    def _widened(self, belief: Belief, model: StateSpace) -> Belief:
        """Give each particle its own copy of the leaves that all shared, until gaps were drawn."""
        shared = {
            ("carry", leaf): jnp.repeat(jnp.asarray(model.entry[leaf])[..., None], self.num_particles, -1)
            for leaf in model.structure.random_leaves
            if leaf in model.entry
        }
        return belief._replace(known=belief.known | shared)

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"marginalize": list(self.marginalize)}


@dataclass(frozen=True, kw_only=True)
class Switching(RaoBlackwellized):
    """The algorithm of `RaoBlackwellizedPF` with optimal resampling. Its surrogate is Kim's filter."""

    name = "RaoBlackwellizedPF"
    capabilities = replace(WITH_PARTICLES, draws_states=False, has_surrogate=True)

    def schemes(self) -> tuple[str, ...]:
        return (OPTIMAL,)

    def sampler(self, model: StateSpace, reference: Sites | None) -> FeynmanKac:
        return Branches(model, self.marginalize, self.num_particles, reference)

    def describers(self) -> tuple[Describer, ...]:
        return (*super().describers(), mark_range)

    def regimes(self, model: StateSpace) -> Regimes:
        """Return the sites that are not marginalised, or raise if they have more than a few values."""
        return regimes_of(model, self.integrated(model))

    def check(self, model: StateSpace) -> None:
        super().check(model)
        self.regimes(model)

    def prepared(self, model: StateSpace) -> ParticleAlgorithm:
        least = self.regimes(model).least_particles
        if self.num_particles < least:
            raise ModelError(
                f'With resampling="optimal" each regime needs a particle, so give num_particles of at '
                f"least {least}."
            )
        return replace(super().prepared(model), is_forward=self.is_forward or has_gaps_in_inputs(model))

    def essentials(self) -> ParticleAlgorithm:
        return replace(self, store_history=True, is_forward=False)

    def surrogate(self, model: StateSpace) -> tuple[Array, None]:
        return merged_log_likelihood(model, self.marginalize), None

    def conditional(
        self, model: StateSpace, ancestor_sampling: bool | None, association_sweeps: int = 0
    ) -> ParticleAlgorithm:
        check_renews_whole_paths(self, ancestor_sampling)
        return self.prepared(model)

    def move_path(self, model: StateSpace, rng_key: Array, sites: Sites) -> tuple[Sites, Array]:
        return renewed_path(self, model, rng_key, sites)

    def for_start(self) -> ParticleAlgorithm:
        return self

    def for_paths(self) -> ParticleAlgorithm:
        return replace(self, num_particles=max(self.num_particles, _PARTICLES_FOR_PATHS))


class RaoBlackwellizedPF(Filter):
    """Particle filter that samples some sites, and integrates the others out with a Kalman filter each.

    Given the sampled sites, the marginalised ones must be linear and Gaussian, and so must every site that
    depends on them, whether observed or sampled. The filter checks this, and refuses any other model. The
    likelihood estimate is unbiased. In `PMMH`, and from `ancestral_sample`, each path includes an exact draw
    of the marginalised sites. The particles are not Markov, so pairwise smoothers and estimators refuse them.

    :param marginalize: latent sites of the step, or from before the scan. A Gaussian initial state of
        theirs is integrated out with them where it can be. Keep them in leaves of the carry of their own.
    :param resampling: as for `SIR`, or `"optimal"` if the other sites have at most 16 joint values, as
        regimes do. The particles then try every value, and at each step the best are kept without duplicates.
        That has far less noise, and `ParticleGibbs` takes it too. Every step then resamples, and since the
        lines of one run share their early regimes, `ancestral_sample` takes each path from a new run.

    The other options are those of `SIR`, except `proposal` and `mesh`. Sampled sites come from the model.

    Reference: Djuric and Bugallo, Particle Filtering, section 5.7.
    """

    def __init__(
        self,
        fn: Callable[..., Any] | None = None,
        *,
        num_particles: int,
        marginalize: Iterable[str],
        params: Mapping[str, Any] | None = None,
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        initial_state: Iterable[str] | None = None,
        store_history: bool = True,
    ) -> None:
        names = site_names(marginalize)
        if not names:
            raise ValueError("marginalize names no site. Name the linear-Gaussian ones, or use smc.SIR.")
        kind = Switching if resampling == OPTIMAL else RaoBlackwellized
        algorithm = kind(
            num_particles=num_particles,
            marginalize=names,
            resampling=resampling,
            ess_threshold=ess_threshold,
            store_history=store_history,
        )
        super().__init__(fn, algorithm=algorithm, params=params, initial_state=initial_state)
