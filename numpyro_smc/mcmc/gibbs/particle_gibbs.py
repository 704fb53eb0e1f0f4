"""Particle Gibbs: conditional SMC for the path, then NUTS for the parameters."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, random
from jax.typing import ArrayLike
from numpyro.infer.hmc import HMCState, hmc

from numpyro_smc._private import ParamInfo
from numpyro_smc.choosing.rules import Needs, choose
from numpyro_smc.errors import positive_count
from numpyro_smc.filters.algorithm import Algorithm, Capabilities, refuse_conditional_form
from numpyro_smc.filters.handler import Filter
from numpyro_smc.filters.particle.algorithm import MIN_PARTICLES_TO_START
from numpyro_smc.filters.particle.conditional import ConditionalPF
from numpyro_smc.filters.trials.points import Point
from numpyro_smc.mcmc import diagnostics
from numpyro_smc.mcmc.gibbs.forms import has_other_form
from numpyro_smc.mcmc.gibbs.interweaving import start as start_interweaving
from numpyro_smc.mcmc.gibbs.sweep import GibbsSweep, ParticleGibbsState, potential_given
from numpyro_smc.mcmc.loop.moves import Moves
from numpyro_smc.mcmc.parameter_kernel import ParameterKernel
from numpyro_smc.model.distributions.placement import mark_placement
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import Describer

_SAVING_BY_REFERENCE = 8  # A conditional filter needs this many times fewer particles than a likelihood does.


class ParticleGibbs(ParameterKernel):
    """Kernel for `MCMC` that alternates between the path and the parameters.

    Each sweep redraws the path with a conditional particle filter, and then the parameters given the
    path with NUTS. States and parameters may be discrete. The posterior is exact from 2 particles on.
    With neither `num_particles` nor `filter`, it chooses both as `AutoFilter` does. With a filter that
    has a surrogate, each sweep adds a move of `PMMH`. With others, parameters that the path pins down tightly
    move slowly, less so with `interweave`. Samples hold the parameters, the initial state, one path
    (T, ...) and the deterministic sites.

    :param model: a NumPyro function of a time series, or with `multi_target`.
    :param num_particles: asks for `ConditionalPF` with so many; for tracking, `RBMCDA` (8 unless given).
    :param filter: a handler with no model, whose options the conditional filter takes, instead.
    :param ancestor_sampling: as for `ConditionalPF`: by default on where the model has a transition
        density or a buffer of lags, and off, with a warning, elsewhere.
    :param interweave: whether each sweep also moves the parameters with the states' standardised noise
        held, or with the states held if the model is written with noise. It acts on Normal, StudentT,
        Laplace, Cauchy, Logistic, MultivariateNormal and MultivariateStudentT sites.
    :param association_sweeps: for `multi_target`: how often each iteration also redraws every single
        association, and tries to split, merge and swap tracks. 0 is plain particle Gibbs, which mixes badly.
    :param store_paths: if False, samples hold no states, as for `PMMH`. A sweep still needs its history.
    :param target_accept_prob: as for `NUTS`, and so are `max_tree_depth` and `dense_mass`.

    `params`, `initial_state` and `init_strategy` are those of `PMMH`.

    Reference: Kokkala, Particle and Sigma-Point Methods for State and Parameter Estimation, section 3.5.2.
    """

    _default_filter = ConditionalPF
    _default_num_particles = 32
    _default_num_tracking_particles = 8
    _moves_path = True
    _step_nuts: Any = None  # `init` notes it
    _remedies = diagnostics.Remedies(
        parameters="The path leaves the parameters little room, or itself moves slowly. Try smc.PMMH, or, if "
        "you gave num_particles or filter, leave them out, so that the kernel chooses.",
        paths="If you gave num_particles, filter or ancestor_sampling, leave them out, so that the kernel "
        "chooses. Or use more particles or a proposal, or try smc.PMMH.",
    )

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        num_particles: int | None = None,
        filter: Filter | None = None,
        ancestor_sampling: bool | None = None,
        interweave: bool = True,
        association_sweeps: int = 2,
        params: Mapping[str, Any] | None = None,
        initial_state: Iterable[str] | None = None,
        init_strategy: Callable[..., Any] | None = None,
        store_paths: bool = True,
        target_accept_prob: float = 0.8,
        max_tree_depth: int = 10,
        dense_mass: bool = False,
    ) -> None:
        super().__init__(model, num_particles, filter, params, initial_state)
        if not self.filter.algorithm.capabilities.has_conditional_form:
            refuse_conditional_form(self.filter.algorithm)
        if self.filter.algorithm.size == 1:
            raise ValueError("ParticleGibbs needs num_particles of at least 2: with 1 the path never moves.")
        self.ancestor_sampling = ancestor_sampling
        self.init_strategy = init_strategy
        self.interweave = interweave
        self.store_paths = store_paths
        self.association_sweeps = association_sweeps and positive_count(
            "association_sweeps", association_sweeps
        )
        self._nuts_options = {
            "target_accept_prob": target_accept_prob,
            "max_tree_depth": max_tree_depth,
            "dense_mass": dense_mass,
        }

    @property
    def default_fields(self) -> tuple[str, ...]:
        return ("z", "potential_energy", "accept_prob", "diverging", "update_rate", "num_stalled")

    def get_diagnostics_str(self, state: ParticleGibbsState) -> str:
        nuts = "" if state.nuts is None else f", acc. prob={float(state.nuts.mean_accept_prob):.2f}"
        return f"path renewed={float(state.update_rate):.2f}{nuts}"

    def _describers(self) -> tuple[Describer, ...]:
        return (mark_placement,) if self.interweave and not self._is_auto else ()

    def _choose(self, model: StateSpace, given: Sites) -> Algorithm:
        def suits(capabilities: Capabilities) -> bool:
            renews_whole_paths = capabilities.has_particles and capabilities.has_surrogate
            return capabilities.has_conditional_form and not (renews_whole_paths and self.ancestor_sampling)

        size = self.filter.algorithm.size
        needs = Needs(MIN_PARTICLES_TO_START, size, suits, with_path=True)
        algorithm = choose(model, needs, model.free_parameters, given).algorithm
        if size or not algorithm.capabilities.is_plain:
            return algorithm
        fewer = (algorithm.size or 0) // _SAVING_BY_REFERENCE
        return algorithm.with_options(num_particles=max(fewer, self._default_num_particles))

    def _for_start(self, algorithm: Algorithm, model: StateSpace) -> Algorithm:
        return algorithm.for_start()

    def _prepare(self, algorithm: Algorithm, model: StateSpace) -> Algorithm:
        return algorithm.conditional(model, self.ancestor_sampling, self.association_sweeps)

    def _first_state(
        self,
        model: StateSpace,
        algorithm: Algorithm,
        num_warmup: int,
        rng_key: Array,
        point: Point,
        prior_draws: ArrayLike,
    ) -> ParticleGibbsState:
        rng_key, nuts_key = random.split(rng_key)
        point, energy = _first_point(model, algorithm, point)
        nuts = None
        is_interwoven = self.interweave and bool(model.states) and has_other_form(model)
        if model.free_parameters:
            start, self._step_nuts = _nuts(num_warmup, **self._nuts_options)
            nuts = start(nuts_key, point.position, algorithm, model, point.sites)
        return ParticleGibbsState(
            i=jnp.int32(0),
            num_warmup=jnp.int32(num_warmup),
            z=point.sites,
            update_rate=jnp.zeros(()),
            potential_energy=energy,
            accept_prob=jnp.ones(()),
            diverging=jnp.array(False),
            num_stalled=jnp.int32(0),
            nuts=nuts,
            interweaving=start_interweaving(point.position) if is_interwoven else None,
            rng_key=rng_key,
        )

    def _moves(self) -> Moves:
        return GibbsSweep(self._step_nuts, self._is_auto)


@functools.lru_cache(maxsize=32)
def _nuts(num_warmup: int, **options: Any) -> tuple[Callable[..., HMCState], Callable[..., HMCState]]:
    """Return the functions that start and move NUTS. They are kept, so that later runs compile neither."""
    start_nuts, step_nuts = hmc(potential_fn_gen=potential_given)

    @jax.jit
    def start(key: Array, position: Array, *args: Any) -> HMCState:
        # Each sweep computes the gradient before NUTS uses it.
        known = ParamInfo(position, jnp.zeros(()), jnp.zeros_like(position))
        return start_nuts(known, num_warmup, trajectory_length=None, model_args=args, rng_key=key, **options)

    return start, step_nuts


@jax.jit
def _first_point(model: StateSpace, algorithm: Algorithm, point: Point) -> tuple[Point, Array]:
    path = algorithm.latent_part(model.given_parameters(point.sites), point.sites)
    point = point._replace(
        sites={name: point.sites[name] for name in (*model.held, *model.free_parameters)} | path
    )
    energy = potential_given(algorithm, model, point.sites)(point.position)
    return point, jnp.where(point.log_posterior > -jnp.inf, energy, jnp.inf)
