"""The conditional particle filter."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from jax import Array

from numpyro_smc.errors import ModelError, quoted
from numpyro_smc.filters.algorithm import Algorithm, Flag
from numpyro_smc.filters.handler import Filter
from numpyro_smc.filters.marginals import Filtered
from numpyro_smc.filters.origin import Origin
from numpyro_smc.filters.particle.algorithm import (
    WITH_PARTICLES,
    ImportanceSampling,
    ParticleAlgorithm,
    can_sample_ancestors,
)
from numpyro_smc.filters.particle.run import ParticleRun
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.reader import conformed
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.proposals import Proposal


@dataclass(frozen=True, kw_only=True)
class ConditionalSampling(ImportanceSampling):
    """The algorithm of `ConditionalPF`. The reference is data, so the handler passes it to each run."""

    name = "ConditionalPF"
    capabilities = replace(WITH_PARTICLES, is_conditional=True)

    def prepared(self, model: StateSpace) -> ParticleAlgorithm:
        return replace(
            super().prepared(model), ancestor_sampling=can_sample_ancestors(model, self.ancestor_sampling)
        )

    def resume(
        self,
        earlier: Filtered,
        model: StateSpace,
        rng_key: Array,
        is_valid: Flag,
        reference: Sites | None = None,
    ) -> ParticleRun:
        absent = [name for name in model.structure.centring.states if name not in (reference or {})]
        if self.ancestor_sampling and absent:
            raise ModelError(
                f"To resume with ancestor sampling, reference needs the recorded states {quoted(absent)}: "
                "its noise alone does not say where it is. Add them, or pass ancestor_sampling=False."
            )
        return super().resume(earlier, model, rng_key, is_valid, reference)

    def for_paths(self) -> Algorithm:
        return ImportanceSampling(num_particles=self.num_particles, proposal=self.proposal).for_paths()


class ConditionalPF(Filter):
    """Particle filter in which one particle follows a reference path.

    If the reference is a draw from the smoothing distribution, so is a path drawn from the result,
    for any N. The reference's slot in the cloud is random, and changes with resampling. The result's
    `log_likelihood` is biased by the reference: it is no estimate of the likelihood.

    :param reference: `{site: (T, ...)}` for the step's latent sites, and a value for each
        initial-state site, as in one draw of `backward_sample`. `ParticleGibbs` supplies its own.
        In a model written with noise, recorded states that it holds take precedence over the noise.
    :param ancestor_sampling: whether the reference draws a new ancestor whenever the cloud is
        resampled, which lets early states move. It needs a transition density, or a carry that holds
        the last few states. By default it is used where it can be, with a warning elsewhere.

    The other options are those of `SIR`, except `mesh`. By default every step resamples.

    Reference: Kokkala, Particle and Sigma-Point Methods for State and Parameter Estimation, section 3.5.2;
    Lindsten, Jordan and Schoen, Particle Gibbs with Ancestor Sampling.
    """

    def __init__(
        self,
        fn: Callable[..., Any] | None = None,
        *,
        num_particles: int,
        reference: Mapping[str, Any] | None = None,
        ancestor_sampling: bool | None = None,
        params: Mapping[str, Any] | None = None,
        proposal: Callable[..., Any] | Proposal | None = None,
        resampling: str = "systematic",
        ess_threshold: float = 1.0,
        initial_state: Iterable[str] | None = None,
        store_history: bool = True,
    ) -> None:
        algorithm = ConditionalSampling(
            num_particles=num_particles,
            ancestor_sampling=ancestor_sampling,
            proposal=proposal,
            resampling=resampling,
            ess_threshold=ess_threshold,
            store_history=store_history,
        )
        super().__init__(fn, algorithm=algorithm, params=params, initial_state=initial_state)
        self.reference = None if reference is None else dict(reference)

    def _origin(self, arguments: Any) -> Origin:
        # Predictions need no reference, and a traced one must not outlive its trace.
        return Origin(self._function(), self.replace(reference=None), arguments)

    def _inputs(self, model: StateSpace) -> dict[str, Any]:
        needed = model.random_sites
        reference = self.reference or {}
        if unknown := [name for name in reference if name not in model.program.written.names()]:
            raise ModelError(f"reference names {quoted(unknown)}, but the latent sites are {quoted(needed)}.")
        reference = model.program.form.layout.stepwise(reference) if model.program.form else reference
        # Recorded states are kept, because rebuilding them from their noise can amplify its rounding.
        kept = [name for name in (*needed, *model.structure.centring.states) if name in reference]
        path = {name: conformed(model, name, reference[name], "reference") for name in kept}
        if absent := [name for name in needed if name not in path]:
            shapes = ", ".join(f"{name!r}: {model.type_of(name).shape}" for name in needed)
            raise ModelError(f"reference lacks {quoted(absent)}. It needs arrays of shapes {{{shapes}}}.")
        return {"reference": path}
