"""The conditional particle filter."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from jax import Array

from numpyro_smc.errors import ModelError, quoted
from numpyro_smc.filters.particle import running
from numpyro_smc.filters.particle.engine import ParticleEngine, with_ancestor_sampling
from numpyro_smc.filters.particle.handler import ParticleFilter
from numpyro_smc.filters.particle.result import FilterResult
from numpyro_smc.filters.particle.running import Earlier
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.reader import conformed
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.loop import Settings
from numpyro_smc.proposals import Proposal


class ConditionalPF(ParticleFilter):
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

    is_conditional = True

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
        super().__init__(
            fn,
            num_particles=num_particles,
            params=params,
            proposal=proposal,
            resampling=resampling,
            ess_threshold=ess_threshold,
            initial_state=initial_state,
            store_history=store_history,
        )
        self.reference = None if reference is None else dict(reference)
        self.ancestor_sampling = ancestor_sampling

    def _settings(self, model: StateSpace) -> Settings:
        return with_ancestor_sampling(super()._settings(model), model, self.ancestor_sampling)

    def conditional_engine(
        self, model: StateSpace, ancestor_sampling: bool | None, association_sweeps: int = 0
    ) -> ParticleEngine:
        wanted = self.ancestor_sampling if ancestor_sampling is None else ancestor_sampling
        return super().conditional_engine(model, wanted)

    def for_paths(self) -> ParticleFilter:
        return self._plain(self.num_particles).for_paths()

    def log_likelihood(self, rng_key: Array, *args: Any, **kwargs: Any) -> Array:
        """The scalar `run(...).log_likelihood` alone. The reference biases it."""
        model = self._read_for_run(rng_key, args, kwargs)
        return running.log_likelihood(model, self._reference(model), self._settings(model), rng_key)

    def _draw_path(self, model: StateSpace, rng_key: Array) -> tuple[Array, Sites]:
        return running.draw_path(model, self._reference(model), self._settings(model), rng_key)

    def _filter(
        self, model: StateSpace, settings: Settings, rng_key: Array, earlier: Earlier | None
    ) -> FilterResult:
        absent = [name for name in model.structure.centring.states if name not in (self.reference or {})]
        if earlier is not None and settings.ancestor_sampling and absent:
            raise ModelError(
                f"To resume with ancestor sampling, reference needs the recorded states {quoted(absent)}: "
                "its noise alone does not say where it is. Add them, or pass ancestor_sampling=False."
            )
        return super()._filter(model, settings, rng_key, earlier)

    def _reference(self, model: StateSpace) -> Sites:
        needed = (*model.drawn, *model.states)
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
        return path
