"""`ParticleFilter`: the options that particle filters share, and from a run of the loop to a result."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar

from jax import Array

from numpyro_smc.errors import quoted, warn
from numpyro_smc.filters.particle import limits, running
from numpyro_smc.filters.particle.engine import ParticleEngine, with_ancestor_sampling
from numpyro_smc.filters.particle.result import FilterResult
from numpyro_smc.filters.scan import ScanFilter
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.missing.gaps import has_gaps_in_inputs
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import Describer
from numpyro_smc.particles.loop import Settings, checked_options
from numpyro_smc.proposals import Proposal
from numpyro_smc.proposals.support import check_support

# A path from one run of a filter is exact only as the cloud grows, and a kernel's cloud may be tiny.
MIN_PARTICLES_FOR_PATHS = 1024


class ParticleFilter(ScanFilter[FilterResult]):
    """Base class of the particle filters for a scan. A subclass names its `sampler` in `_settings`."""

    _draws_states = True
    _learns_parameters: ClassVar[bool] = False  # whether parameters without a value are expected

    def __init__(
        self,
        fn: Callable[..., Any] | None = None,
        *,
        num_particles: int,
        params: Mapping[str, Any] | None = None,
        proposal: Callable[..., Any] | Proposal | None = None,
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        initial_state: Iterable[str] | None = None,
        store_history: bool = True,
    ) -> None:
        super().__init__(fn, params=params, initial_state=initial_state)
        options = checked_options(num_particles, resampling, ess_threshold)
        self.num_particles, self.resampling, self.ess_threshold = options
        if isinstance(proposal, type) and issubclass(proposal, Proposal):
            raise TypeError(f"proposal is a class. Call it: proposal=smc.proposals.{proposal.__name__}().")
        if not (proposal is None or callable(proposal) or isinstance(proposal, Proposal)):
            raise TypeError(
                "proposal must be a function proposal(carry, x, values), or one of smc.proposals, such as "
                "smc.proposals.Linearized()."
            )
        self.proposal = proposal
        self.store_history = bool(store_history)

    def _settings(self, model: StateSpace) -> Settings:
        """The choices that shape the compiled loop."""
        check_support(model)
        proposal = self.proposal if isinstance(self.proposal, Proposal) else None
        if proposal is not None and not proposal.proposed_sites(model.program).sites:
            warn(
                f"{proposal!r} has no effect: each observation also reads a site that it cannot propose and "
                f"that is drawn after the continuous ones, so {quoted(model.states)} all come from the "
                "model. Write a function proposal(carry, x, values), or leave the proposal out."
            )
            proposal = None
        return Settings(self.num_particles, self.resampling, self.ess_threshold, proposal=proposal)

    def _describers(self) -> tuple[Describer, ...]:
        own = self.proposal.describers() if isinstance(self.proposal, Proposal) else ()
        return (*own, *super()._describers())

    def _traced_functions(self) -> dict[str, Any]:
        return {"proposal": None if isinstance(self.proposal, Proposal) else self.proposal}

    def _reference(self, model: StateSpace) -> Sites | None:
        return None

    def read_checked(self, args: Any, kwargs: Any) -> StateSpace:
        model = super().read_checked(args, kwargs)
        if model.free_parameters and not self._learns_parameters:
            warn(
                f"Parameter {quoted(model.free_parameters)} has no value, so each particle draws one and "
                "keeps it. That is valid, but soon leaves a single value. Fix it with params={...}, or "
                "infer it with smc.PMMH or smc.ParticleGibbs."
            )
        return model

    def engine(self, model: StateSpace) -> ParticleEngine:
        return ParticleEngine(self._settings(model))

    def conditional_engine(
        self, model: StateSpace, ancestor_sampling: bool | None, association_sweeps: int = 0
    ) -> ParticleEngine:
        # Only the options count: the conditional filter is always importance sampling.
        settings = with_ancestor_sampling(self._common_settings(model), model, ancestor_sampling)
        return ParticleEngine(settings, has_gaps_in_inputs(model))

    _common_settings = _settings

    def for_paths(self) -> "ParticleFilter":
        return self.with_options(num_particles=max(self.num_particles, MIN_PARTICLES_FOR_PATHS), mesh=None)

    def _plain(self, num_particles: int) -> "ParticleFilter":
        """Importance sampling on the same model, with the same proposal."""
        options = {name: getattr(self, name) for name in ("params", "proposal", "initial_state")}
        return ParticleFilter(self.fn, num_particles=num_particles, **options)

    def filter_model(self, model: StateSpace, rng_key: Array) -> FilterResult:
        return self._filter(model, self._settings(model), rng_key, None)

    def _resume_model(self, result: Any, model: StateSpace, rng_key: Array, is_valid: Any) -> FilterResult:
        if not isinstance(result, FilterResult):
            raise TypeError("The first argument of resume is the earlier result, and the second a key.")
        settings = self._settings(model)
        return self._filter(
            model, settings, rng_key, result.start_for(type(self).__name__, settings, is_valid)
        )

    def _filter(
        self, model: StateSpace, settings: Settings, rng_key: Array, earlier: running.Earlier | None
    ) -> FilterResult:
        if self.store_history:
            limits.check_history_fits(model, settings, "Pass store_history=False, or call log_likelihood.")
        run = running.full_run(model, self._reference(model), settings, rng_key, earlier, self.store_history)
        history = run.history
        running.warn_about_weights(history, self.num_particles)
        running.warn_about_proposal(history, settings)
        limits.warn_about_collapse(model, history.ess, self.num_particles)
        return self._result(
            log_likelihood=run.log_likelihood,
            step_log_likelihood=run.increments,
            particles=history.steps.values,
            log_weights=history.log_weights,
            ancestors=history.ancestors,
            ess=history.ess,
            resampled=history.resampled,
            initial_particles=getattr(run.entering, "static", {}) if earlier else history.first.values,
            initial_log_weights=history.initial_log_weights,
            _is_noiseless=history.steps.is_noiseless,
            _model=model,
            _algorithm=type(self).__name__,
            _settings=settings,
            _end=history.end,
            _so_far=run.so_far,
            _entering=run.entering,
            _moments=history.summaries and history.summaries[0],
            _angles=model.program.angles,
        )

    def _result(self, **fields: Any) -> FilterResult:
        return FilterResult(**fields)
