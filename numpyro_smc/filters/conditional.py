"""The conditional particle filter."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from jax import Array

from numpyro_smc.errors import ModelError, quoted, warn
from numpyro_smc.filters.loop import Settings
from numpyro_smc.filters.result import FilterResult
from numpyro_smc.filters.running import Earlier
from numpyro_smc.filters.scan_filter import ScanFilter
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.reader import conformed
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.proposals import Proposal


class ConditionalPF(ScanFilter):
    """Particle filter in which one particle follows a reference path.

    If the reference is a draw from the smoothing distribution, so is a path drawn from the result,
    for any N. The reference's slot in the cloud is random, and changes with resampling. The result's
    `log_likelihood` is biased by the reference: it is no estimate of the likelihood.

    :param reference: `{site: (T, ...)}` for the step's latent sites, and a value for each
        initial-state site, as in one draw of `backward_sample`. `ParticleGibbs` supplies its own.
        In a model written with noise, recorded states that it holds take precedence over the noise.
    :param ancestor_sampling: whether the reference draws a new ancestor whenever the cloud is
        resampled, which lets early states move. It needs a transition density. By default it is
        used where there is one, with a warning where there is not.

    The other options are those of `SIR`, but by default every step resamples.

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
        needed, reference = (*model.drawn, *model.states), self.reference or {}
        if unknown := [name for name in reference if name not in model.program.names()]:
            raise ModelError(f"reference names {quoted(unknown)}, but the latent sites are {quoted(needed)}.")
        # Recorded states are kept, because rebuilding them from their noise can amplify its rounding.
        kept = [name for name in (*needed, *model.structure.centring.states) if name in reference]
        path = {name: conformed(model, name, reference[name], "reference") for name in kept}
        if absent := [name for name in needed if name not in path]:
            shapes = ", ".join(f"{name!r}: {model.type_of(name).shape}" for name in needed)
            raise ModelError(f"reference lacks {quoted(absent)}. It needs arrays of shapes {{{shapes}}}.")
        return path


def with_ancestor_sampling(settings: Settings, model: StateSpace, wanted: bool | None) -> Settings:
    """`settings` with ancestor sampling as `wanted`. None: where it is valid, and a warning elsewhere."""
    obstacle = model.structure.obstacle
    if obstacle and wanted:
        raise ModelError(f"Ancestor sampling needs a transition density, but {obstacle}.")
    if obstacle and wanted is None:
        warn(
            "Using plain conditional SMC, which is exact but moves early states slowly. Ancestor sampling "
            f"needs a transition density, but {obstacle}. ancestor_sampling=False silences this."
        )
    return settings._replace(ancestor_sampling=wanted is not False and not obstacle)
