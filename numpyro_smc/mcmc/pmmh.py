"""Particle marginal Metropolis-Hastings."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array, random
from jax.typing import ArrayLike

from numpyro_smc._private import eval_context
from numpyro_smc.choosing.candidates import as_tried
from numpyro_smc.choosing.rules import Needs, choose
from numpyro_smc.compiling import compiled
from numpyro_smc.errors import is_concrete
from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.filters.handler import Filter
from numpyro_smc.filters.particle.sir import SIR
from numpyro_smc.filters.series import BySeries
from numpyro_smc.filters.trials.points import Point, starting_guess
from numpyro_smc.filters.trials.starts import ChainStart
from numpyro_smc.mcmc import adaptation, diagnostics, panel
from numpyro_smc.mcmc.loop.moves import Moves
from numpyro_smc.mcmc.parameter_kernel import ParameterKernel
from numpyro_smc.mcmc.pmmh_moves import PMMHMoves, PMMHState
from numpyro_smc.mcmc.renewal.chain import (
    first_renewal,
    surveyed,
)
from numpyro_smc.model.distributions.placement import mark_placement
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.series_parameters import own_parameters
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import Describer

_REMEDY = (
    "The likelihood estimate may be too noisy. If you gave num_particles or filter, leave them out, so that "
    "the kernel chooses. Or use more particles (see smc.recommend_num_particles), a longer warm-up, or "
    "smc.ParticleGibbs. A state that was saved on other data sticks too."
)

_FEW_PARAMETERS = 10  # For more, independent proposals fit too badly.
_VARIANCE_FOR_FEW = (
    0.5  # of the log-likelihood. Independent proposals are worth less noise than a walk's steps.
)
# From a Gaussian. Beyond it a posterior may have long arms or necks, which only local moves follow.
_MAX_DIVERGENCE = 1.0
_MAX_DIVERGENCE_IF_EXACT = 0.5  # An exact filter's gradient is cheap.
_LEAST_EFFICIENCY = 0.1


class PMMH(ParameterKernel):
    """Kernel for `MCMC` that integrates the states out with a particle filter.

    It moves the unconstrained parameters, with the filter's estimate standing in for the likelihood. The
    posterior is exact for any number of particles; too few make the chain stick, and it then warns. With
    neither `num_particles` nor `filter`, it chooses both as `AutoFilter` does.

    If it chose the filter, or that has a surrogate, it first fits a proposal to the posterior of up to ten
    parameters, and then runs the filter at independent draws from that, on all cores. More parameters, and
    posteriors that are far from Gaussian, follow the surrogate's gradient. Otherwise each move is a step of a
    random walk or a draw from a Student t, and the series of a panel move their own parameters apart.
    Discrete parameters, such as a change point, get jumps of their own between those moves.

    Each sample holds the parameters, the initial state, one path (T, ...) and the deterministic sites.
    `extra_fields=["log_likelihood"]` collects the estimates.

    :param model: a NumPyro function of a time series, or with `multi_target`.
    :param num_particles: asks for `SIR` with so many; for `multi_target`, `RBMCDA` (100 unless given).
    :param filter: a handler with no model, such as `SIR(num_particles=100, proposal=...)`, instead.
    :param params: values for sites that should not be sampled.
    :param initial_state: as for `SIR`. The other latent sites before the scan are the parameters.
    :param init_strategy: one of NumPyro's, such as `init_to_value(values=...)`. Up to 100 of its draws
        are tried. By default the chain starts near the highest peak that a search across the priors finds.
    :param store_paths: if False, samples hold only the parameters and the deterministic sites outside the
        step that follow from them alone. The filter then keeps no history, so memory grows with T + N.

    Reference: Kokkala, Particle and Sigma-Point Methods for State and Parameter Estimation, section 3.5.1.
    """

    _default_filter = SIR
    _default_num_particles = 200
    _default_num_tracking_particles = 100
    _moves_path = False
    _remedies = diagnostics.Remedies(parameters=_REMEDY, paths=_REMEDY)

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        num_particles: int | None = None,
        filter: Filter | None = None,
        params: Mapping[str, Any] | None = None,
        initial_state: Iterable[str] | None = None,
        init_strategy: Callable[..., Any] | None = None,
        store_paths: bool = True,
    ) -> None:
        if isinstance(filter, Filter) and filter.algorithm.capabilities.is_conditional:
            raise ValueError("PMMH needs an unbiased likelihood, which ConditionalPF lacks. Use smc.SIR.")
        super().__init__(model, num_particles, filter, params, initial_state)
        self.init_strategy = init_strategy
        self.store_paths = store_paths

    @property
    def default_fields(self) -> tuple[str, ...]:
        return ("z", "potential_energy", "accept_prob", "num_stalled")

    def get_diagnostics_str(self, state: PMMHState) -> str:
        stuck = ", stuck" if state.num_stalled >= diagnostics.STUCK_AFTER else ""
        return f"acc. prob={float(state.mean_accept_prob):.2f}{stuck}"

    def _describers(self) -> tuple[Describer, ...]:
        return () if self._is_auto else (mark_placement,)  # which shows hierarchical priors

    def _choose(self, model: StateSpace, given: Sites) -> Algorithm:
        needs = Needs(self._default_num_particles, self.filter.algorithm.size, with_path=self.store_paths)
        if _has_few_parameters(model):
            needs = needs._replace(variance=_VARIANCE_FOR_FEW)
        return choose(model, needs, model.free_parameters, given).algorithm

    def _for_start(self, algorithm: Algorithm, model: StateSpace) -> Algorithm:
        return as_tried(algorithm, model) if self._is_auto else algorithm

    def _prepare(self, algorithm: Algorithm, model: StateSpace) -> Algorithm:
        return algorithm.prepared(model)

    def _first_state(
        self,
        model: StateSpace,
        algorithm: Algorithm,
        num_warmup: int,
        rng_key: Array,
        point: Point,
        prior_draws: ArrayLike,
    ) -> PMMHState:
        return _first_state(num_warmup, rng_key, point, prior_draws)

    def _with_steering(
        self, model: StateSpace, algorithm: Algorithm, state: Any, key: Array, start: ChainStart
    ) -> PMMHState:
        if start.choices and self._suits_survey(model, algorithm):
            state = self._with_survey(model, algorithm, state, key, start)
        if state.renewal is not None:
            return state
        # With discrete states, the gradient takes longer to compile than a chain of a few parameters to run.
        is_tilted = algorithm.capabilities.has_particles and model.has_discrete_states
        if not (is_tilted and _has_few_parameters(model)):
            state = super()._with_steering(model, algorithm, state, key, start)
        if state.hamiltonian is not None:
            return state
        if algorithm.capabilities.has_surrogate:
            state = state._replace(guess=starting_guess(model, algorithm, start.point))
        if _has_few_parameters(model) or model.held or not isinstance(algorithm, BySeries):
            return state
        own = own_parameters(model)
        return state._replace(panel=panel.start(model, own, start.point, start.draws)) if own else state

    def _with_survey(
        self, model: StateSpace, algorithm: Algorithm, state: PMMHState, key: Array, start: ChainStart
    ) -> PMMHState:
        """Return the state with independent proposals if those will do, and with the posterior's moments."""
        with eval_context():
            key = key if is_concrete(key) else random.key(0)
            found, runs = surveyed(model, algorithm, self.store_paths, key, start)
        earlier = self._first_chain and self._first_chain.state
        if found is None:
            return state._replace(renewal=earlier.renewal, guess=earlier.guess) if earlier else state
        state = state._replace(
            adapt_state=adaptation.with_moments(state.adapt_state, found.mean, found.covariance)
        )
        most = _MAX_DIVERGENCE if algorithm.capabilities.has_particles else _MAX_DIVERGENCE_IF_EXACT
        will_do = found.divergence < most and found.efficiency > _LEAST_EFFICIENCY
        if earlier.renewal is not None if earlier else will_do:
            return state._replace(renewal=first_renewal(model, found, runs.trend), guess=runs.guess)
        return state

    def _suits_survey(self, model: StateSpace, algorithm: Algorithm) -> bool:
        """Tell whether independent proposals may do: for a few continuous parameters, and little noise."""
        if model.held or not (model.free_parameters and _has_few_parameters(model)):
            return False
        is_tried = self._is_auto and self._tracker(model) is None  # The pilot has seen to its noise.
        return is_tried or algorithm.capabilities.has_surrogate

    def _moves(self) -> Moves:
        return PMMHMoves(self.store_paths, self._is_auto)


def _has_few_parameters(model: StateSpace) -> bool:
    return sum(model.type_of(name).size for name in model.free_parameters) <= _FEW_PARAMETERS


@compiled(is_brief=True)
def _first_state(num_warmup: int, rng_key: Array, point: Point, prior_draws: ArrayLike) -> PMMHState:
    return PMMHState(
        i=jnp.int32(0),
        num_warmup=jnp.int32(num_warmup),
        z=point.sites,
        position=point.position,
        log_likelihood=point.log_likelihood,
        potential_energy=-point.log_posterior,
        accept_prob=jnp.zeros(()),
        mean_accept_prob=jnp.zeros(()),
        num_stalled=jnp.int32(0),
        adapt_state=adaptation.start(point.position, prior_draws, num_warmup),
        rng_key=rng_key,
    )
