"""`ParticleAlgorithm`: the options that particle filters share, and their compiled runs of the loop."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_smc.errors import ModelError, quoted, warn
from numpyro_smc.filters.algorithm import Algorithm, Capabilities, Flag, missing_density
from numpyro_smc.filters.marginals import Filtered
from numpyro_smc.filters.particle import checks, summing
from numpyro_smc.filters.particle.importance import ImportanceSampler, Record
from numpyro_smc.filters.particle.run import ParticleRun
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.missing.gaps import has_gaps_in_inputs
from numpyro_smc.model.resuming.continuation import conformed_state, is_state
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import Describer
from numpyro_smc.particles.feynman_kac import End, FeynmanKac, History
from numpyro_smc.particles.loop import LoopOptions, run_loop, run_span
from numpyro_smc.particles.streams import fast_key, for_mesh
from numpyro_smc.particles.trees import voided, where
from numpyro_smc.particles.weights import normalize, running_total, zero_if_invalid
from numpyro_smc.proposals import Proposal
from numpyro_smc.proposals.support import check_support

# The conditional filter works with very few particles, but the search for a first path does not.
MIN_PARTICLES_TO_START = 256
# A path from one run of a filter is exact only as the cloud grows, and a kernel's cloud may be tiny.
MIN_PARTICLES_FOR_PATHS = 1024
_PARTICLES_TO_TRY_PROPOSAL = 32

WITH_PARTICLES = Capabilities(has_particles=True, draws_states=True, has_surrogate=False, can_pause=True)


@jax.custom_jvp
def without_gradient(model: StateSpace) -> StateSpace:
    """Return the model, and raise if it is differentiated."""
    return model


@without_gradient.defjvp
def _refuse_gradient(primals: Any, tangents: Any) -> Any:
    raise ModelError(
        "A particle filter cannot be differentiated: resampling would bias the gradient. To infer "
        "parameters, use smc.MaximumLikelihood, which gets the score from Fisher's identity, or smc.PMMH."
    )


class Earlier(NamedTuple):
    """What a run takes over from the one that it continues."""

    end: End
    so_far: tuple[
        Array, Array
    ]  # The log-likelihood without `end.log_closing`, and what rounding took off it.
    is_valid: Flag


@dataclass(frozen=True, kw_only=True)
class ParticleAlgorithm(LoopOptions, Algorithm):
    """Base class of the particle filters for a series of steps. A subclass supplies `sampler`.

    The one loop resamples, moves and weighs the cloud of that sampler. With normalised weights W and new
    weights w, the product over steps of sum_i W_i w_i estimates the likelihood without bias.

    Its options are those of `SIR` that do not concern the model: `num_particles`, `proposal`, `sum_out`,
    `resampling`, `ess_threshold`, `store_history` and `mesh`. A subclass adds its own as further fields.
    """

    capabilities = WITH_PARTICLES
    proposal: Proposal | Callable[..., Any] | None = None
    sum_out: bool = False
    store_history: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        proposal = self.proposal
        if isinstance(proposal, type) and issubclass(proposal, Proposal):
            raise TypeError(f"proposal is a class. Call it: proposal=smc.proposals.{proposal.__name__}().")
        if not (proposal is None or callable(proposal) or isinstance(proposal, Proposal)):
            raise TypeError(
                "proposal must be a function proposal(carry, x, values), or one of smc.proposals, such as "
                "smc.proposals.Linearized()."
            )
        if self.sum_out and proposal is not None:
            raise ValueError("sum_out draws its sites given the observations. Leave it or the proposal out.")
        object.__setattr__(self, "store_history", bool(self.store_history))

    def sampler(self, model: StateSpace, reference: Sites | None) -> FeynmanKac:
        """Return what moves and weighs the particles. It is called inside the compiled function.

        :param reference: a path that one particle must follow, or None.
        """
        return ImportanceSampler(model, self, reference)

    @property
    def automatic(self) -> Proposal | None:
        """The proposal, if it is one of `smc.proposals`. A function is traced with the model instead."""
        return self.proposal if isinstance(self.proposal, Proposal) else None

    # Before a run.

    def describers(self) -> tuple[Describer, ...]:
        own = () if self.automatic is None else self.automatic.describers()
        return (*own, *super().describers(), *(summing.DESCRIBERS if self.sum_out else ()))

    def functions(self) -> dict[str, Any]:
        return {"proposal": None if isinstance(self.proposal, Proposal) else self.proposal}

    def read(
        self,
        fn: Callable[..., Any],
        args: Any,
        kwargs: Any,
        describers: Iterable[Describer] = (),
        **options: Any,
    ) -> StateSpace:
        with for_mesh(self.mesh):
            return super().read(fn, args, kwargs, describers, **options)

    def check_run(self, model: StateSpace) -> None:
        self.check(model)
        if model.free_parameters and not self.capabilities.learns_parameters:
            warn(
                f"Parameter {quoted(model.free_parameters)} has no value, so each particle draws one and "
                "keeps it. That is valid, but soon leaves a single value. Fix it with params={...}, or "
                "infer it with smc.PMMH or smc.ParticleGibbs."
            )

    def prepared(self, model: StateSpace) -> "ParticleAlgorithm":
        # A function has become part of the model's graph, so it must not be a key of compiled code too.
        return replace(self, proposal=self._usable_proposal(model))

    def _usable_proposal(self, model: StateSpace) -> Proposal | None:
        check_support(model)
        if self.automatic is None or self.automatic.proposed_sites(model.program).sites:
            return self.automatic
        warn(
            f"{self.proposal!r} has no effect: each observation also reads a site that it cannot propose and "
            f"that is drawn after the continuous ones, so {quoted(model.states)} all come from the model. "
            "Write a function proposal(carry, x, values), or leave the proposal out."
        )
        return None

    # A run.

    def filter(self, model: StateSpace, rng_key: Array, reference: Sites | None = None) -> ParticleRun:
        return self._run(model, rng_key, reference, None)

    def resume(
        self,
        earlier: Filtered,
        model: StateSpace,
        rng_key: Array,
        is_valid: Flag,
        reference: Sites | None = None,
    ) -> ParticleRun:
        if not isinstance(earlier, ParticleRun):
            raise TypeError("The first argument of resume is the earlier result, and the second a key.")
        if self.essentials() != earlier.algorithm.essentials():
            raise ModelError(
                f"resume needs a filter like the one that gave the result: smc.{earlier.algorithm.name} with "
                f"num_particles={earlier.algorithm.num_particles}, and the same options."
            )
        return self._run(model, rng_key, reference, Earlier(earlier.end, earlier.so_far, is_valid))

    def essentials(self) -> "ParticleAlgorithm":
        """Return this algorithm without the options that may change between the chunks of a stream."""
        return replace(
            self,
            resampling="systematic",
            ess_threshold=1,
            ancestor_sampling=None,
            mesh=None,
            store_history=True,
        )

    def _run(
        self, model: StateSpace, rng_key: Array, reference: Sites | None, earlier: Earlier | None
    ) -> ParticleRun:
        if self.store_history:
            checks.check_history_fits(model, self, "Pass store_history=False, or call log_likelihood.")
        filtered, history = self.run_silently(model, rng_key, reference, earlier)
        checks.warn_about_weights(history, self.num_particles)
        checks.warn_about_proposal(history, self.automatic)
        checks.warn_about_collapse(model, history.ess, self.num_particles)
        return filtered

    def run_silently(
        self,
        model: StateSpace,
        rng_key: Array,
        reference: Sites | None = None,
        earlier: Earlier | None = None,
    ) -> tuple[ParticleRun, History]:
        """Run the loop with no checks and no warnings, and return the loop's own history as well."""
        log_likelihood, increments, history, so_far, entering = self._loop(model, rng_key, reference, earlier)
        filtered = ParticleRun(
            log_likelihood=log_likelihood,
            step_log_likelihood=increments,
            model=model,
            algorithm=self,
            particles=history.steps.values,
            log_weights=history.log_weights,
            ancestors=history.ancestors,
            ess=history.ess,
            resampled=history.resampled,
            initial_particles=history.first.values if earlier is None else getattr(entering, "static", {}),
            initial_log_weights=history.initial_log_weights,
            is_noiseless=history.steps.is_noiseless,
            end=history.end,
            so_far=so_far,
            entering=entering,
            moments=history.summaries[0] if history.summaries else None,
            angles=model.program.angles,
        )
        return filtered, history

    @jax.jit
    def _loop(
        self, model: StateSpace, rng_key: Array, reference: Sites | None, earlier: Earlier | None
    ) -> tuple[Array, Array, History, tuple[Array, Array], Any]:
        sampler = self.sampler(without_gradient(model), reference)

        def summarise(record: Record, log_weights: Array) -> Any:
            return sampler.summarise(record, log_weights), record._replace(values={})

        start = None
        if earlier is not None:
            start = earlier.end._replace(state=self._conformed(earlier.end.state, model))
        increments, history = run_loop(
            sampler, self, rng_key, True, start, None if self.store_history else summarise
        )
        assert history is not None
        total = increments.sum()
        closing = history.end.log_closing
        if earlier is None or start is None:
            zero = jnp.zeros_like(total)
            return total, increments, history, running_total(zero, zero, total, closing), None
        old, lost = earlier.so_far
        old = jnp.where(earlier.is_valid, old, jnp.nan)
        so_far = running_total(old, lost, total, closing)
        history = history._replace(
            log_weights=voided(history.log_weights, jnp.isnan(old)),
            summaries=voided(history.summaries, jnp.isnan(old)),
        )
        return so_far[0] + closing, increments, history, so_far, start.state

    def _conformed(self, cloud: Any, model: StateSpace) -> Any:
        """Return the last cloud of an earlier run, as the model of the new rows carries it."""

        def conform(part: Any) -> Any:
            return conformed_state(part, model, self.num_particles) if is_state(part) else part

        return jax.tree.map(conform, cloud, is_leaf=is_state)

    @jax.jit
    def log_likelihood(self, model: StateSpace, rng_key: Array, reference: Sites | None = None) -> Array:
        increments, _ = run_loop(self.sampler(without_gradient(model), reference), self, rng_key, False)
        return increments.sum()

    @jax.jit
    def draw_path(
        self, model: StateSpace, rng_key: Array, reference: Sites | None = None
    ) -> tuple[Array, Sites]:
        remedy = "Drawing a path needs them. Use fewer particles, or give PMMH store_paths=False."
        checks.check_history_fits(model, self, remedy)
        filter_key, path_key = jax.random.split(rng_key)
        sampler = self.sampler(without_gradient(model), reference)
        increments, history = run_loop(sampler, self, filter_key, True)
        assert history is not None
        return increments.sum(), sampler.draw_path(path_key, history)

    # For the kernels.

    def plain(self, **changes: Any) -> "ImportanceSampling":
        """Return importance sampling with this algorithm's proposal and resampling, on one device."""
        shared = ("num_particles", "resampling", "ess_threshold", "proposal", "sum_out")
        return ImportanceSampling(**{name: getattr(self, name) for name in shared} | changes)

    def conditional(
        self, model: StateSpace, ancestor_sampling: bool | None, association_sweeps: int = 0
    ) -> "ParticleAlgorithm":
        # Only the options count, because the conditional filter is exact for importance sampling alone.
        return self.plain().conditional(model, ancestor_sampling)

    def move_path(self, model: StateSpace, rng_key: Array, sites: Sites) -> tuple[Sites, Array]:
        old = self.latent_part(model, sites)
        log_total, new = self.draw_path(model, rng_key, old)
        new = where(log_total > -jnp.inf, {name: new[name] for name in old}, old)
        num_steps = model.program.num_steps
        changes = ((new[name] != old[name]).reshape(num_steps, -1).any(-1) for name in model.states)
        return new, functools.reduce(jnp.logical_or, changes, jnp.zeros(num_steps, bool)).mean(dtype=float)

    def log_likelihood_given(self, model: StateSpace, rng_key: Array, sites: Sites) -> Array:
        return self.log_likelihood(model, rng_key, self.latent_part(model, sites))

    def for_start(self) -> "ParticleAlgorithm":
        return self.plain(num_particles=max(self.num_particles, MIN_PARTICLES_TO_START), ess_threshold=0.5)

    def check_start(self, model: StateSpace, sites: Sites, moves_path: bool, needs_density: bool) -> None:
        cause = missing_density(model, sites, needs_density) if moves_path else None
        if cause and self.ancestor_sampling:
            warn(f"{cause}. Using plain conditional SMC at those steps, which is exact but mixes slowly.")
        if self.automatic is not None:
            trial = ImportanceSampling(
                num_particles=_PARTICLES_TO_TRY_PROPOSAL,
                ess_threshold=1.0,
                proposal=self.automatic,
                store_history=False,
            )
            _, history = trial.run_silently(model, jax.random.key(0))
            checks.warn_about_proposal(history, self.automatic)

    # For SMC2 and predictions. The state of a filter is its cloud with its normalised log-weights.

    def begin(self, model: StateSpace, rng_key: Array, earlier: Any) -> tuple[Any, Array]:
        if earlier is not None:
            cloud, log_weights = earlier
            return (self._conformed(cloud, model), log_weights), jnp.zeros(())
        first = self.sampler(without_gradient(model), None).start(fast_key(rng_key), self.num_particles, None)
        weights = normalize(zero_if_invalid(first.log_weights))
        return (first.state, weights.log), weights.log_total - jnp.log(self.num_particles)

    def advance(self, model: StateSpace, rng_key: Array, state: Any, span: Array) -> tuple[Any, Array]:
        cloud, log_weights = state
        sampler = self.sampler(without_gradient(model), None)
        cloud, log_weights, increments = run_span(sampler, self, rng_key, cloud, log_weights, span)
        return (cloud, log_weights), increments

    def for_paths(self) -> Algorithm:
        return replace(self, num_particles=max(self.num_particles, MIN_PARTICLES_FOR_PATHS), mesh=None)

    def describe(self) -> dict[str, Any]:
        described = super().describe() | {"ancestor_sampling": bool(self.ancestor_sampling)}
        del described["store_history"]
        if not self.sum_out:
            del described["sum_out"]
        if self.mesh is not None:
            described["mesh"] = self.mesh.size
        return described


@dataclass(frozen=True, kw_only=True)
class ImportanceSampling(ParticleAlgorithm):
    """The algorithm of `SIR`: importance sampling with resampling, and nothing more."""

    name = "SIR"
    capabilities = replace(WITH_PARTICLES, is_plain=True)

    def conditional(
        self, model: StateSpace, ancestor_sampling: bool | None, association_sweeps: int = 0
    ) -> ParticleAlgorithm:
        if self.mesh is not None:
            raise ValueError(
                "The conditional filter keeps its cloud on one device. Leave mesh out, or give this filter "
                "to smc.PMMH."
            )
        wanted = self.ancestor_sampling if ancestor_sampling is None else ancestor_sampling
        return replace(
            self,
            proposal=self._usable_proposal(model),
            ancestor_sampling=can_sample_ancestors(model, wanted),
            is_forward=self.is_forward or has_gaps_in_inputs(model),
        )


def can_sample_ancestors(model: StateSpace, wanted: bool | None) -> bool:
    """Decide on ancestor sampling. If `wanted` is None it is used where valid, with a warning elsewhere."""
    obstacle = None if model.structure.num_lags else model.structure.obstacle
    if obstacle and wanted:
        raise ModelError(f"Ancestor sampling needs a transition density or a buffer of lags, but {obstacle}.")
    if obstacle and wanted is None:
        warn(
            "Using plain conditional SMC, which is exact but moves early states slowly. Ancestor sampling "
            f"needs a transition density or a buffer of lags, but {obstacle}. ancestor_sampling=False "
            "silences this."
        )
    return wanted is not False and not obstacle
