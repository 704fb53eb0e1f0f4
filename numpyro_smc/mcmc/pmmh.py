"""Particle marginal Metropolis-Hastings."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax, random

from numpyro_smc.filters.conditional import ConditionalPF
from numpyro_smc.filters.gaussian_filter import GaussianFilter
from numpyro_smc.filters.handler import ParticleFilter
from numpyro_smc.filters.sir import SIR
from numpyro_smc.mcmc import adaptation
from numpyro_smc.mcmc.engine import Engine
from numpyro_smc.mcmc.gaussian_engine import GaussianEngine
from numpyro_smc.mcmc.parameter_kernel import STUCK_AFTER, ParameterKernel
from numpyro_smc.mcmc.points import Point, evaluate, find_start
from numpyro_smc.mcmc.scan_engine import ScanEngine
from numpyro_smc.mcmc.tracking_engine import TrackingEngine
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.parameters import ParameterSpace
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.trees import where
from numpyro_smc.particles.weights import zero_if_invalid
from numpyro_smc.tracking.rbmcda import RBMCDA


class PMMHState(NamedTuple):
    """The state of a `PMMH` chain. `MCMC.run(extra_fields=...)` can collect any of its fields."""

    i: Array
    num_warmup: Array
    z: Sites  # parameters, initial state and path, constrained
    position: Array  # the parameters as one unconstrained vector
    log_likelihood: Array  # the estimate that was accepted with them
    potential_energy: Array  # minus the sum of that and the prior log-density of `position`
    accept_prob: Array
    mean_accept_prob: Array  # over warm-up so far, or since its end
    num_stalled: Array  # rejections since the last move
    adapt_state: adaptation.Adaptation
    rng_key: Array


class PMMH(ParameterKernel):
    """Kernel for `MCMC` that integrates the states out with a particle filter.

    It is a random walk on the unconstrained parameters, in which the filter's estimate stands in for
    the likelihood. The posterior is exact for any number of particles; too few make the chain stick,
    and it then warns. See `recommend_num_particles`. The walk is tuned during warm-up, which runs the
    filter twice per iteration. Each sample holds the parameters, the initial state, one path (T, ...)
    and the deterministic sites. `extra_fields=["log_likelihood"]` collects the estimates.

    :param model: a NumPyro function with one `scan`, or with `multi_target`.
    :param num_particles: for the default filter, `SIR` (200 unless given) or `RBMCDA` (100).
    :param filter: a handler with no model, such as `SIR(num_particles=100, proposal=...)`, instead.
    :param params: values for sites that should not be sampled.
    :param initial_state: as for `SIR`. The other latent sites before the scan are the parameters.
    :param init_strategy: one of NumPyro's, such as `init_to_value(values=...)`. By default the chain
        starts at the best of 32 candidates, and tries more while all are impossible.

    Reference: Kokkala, Particle and Sigma-Point Methods for State and Parameter Estimation, section 3.5.1.
    """

    _default_filter = SIR
    _default_num_particles = 200
    _default_num_tracking_particles = 100
    _moves_path = False
    _remedy = (
        "The likelihood estimate is probably too noisy, and the samples do not show the posterior. Use more "
        "particles (see smc.recommend_num_particles), a proposal, or a longer warm-up. A state that was "
        "saved on other data sticks too."
    )

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        num_particles: int | None = None,
        filter: ParticleFilter | None = None,
        params: Mapping[str, Any] | None = None,
        initial_state: Iterable[str] | None = None,
        init_strategy: Callable[..., Any] | None = None,
    ) -> None:
        if isinstance(filter, ConditionalPF):
            raise ValueError("PMMH needs an unbiased likelihood, which ConditionalPF lacks. Use smc.SIR.")
        super().__init__(model, num_particles, filter, params, initial_state)
        self.init_strategy = init_strategy

    @property
    def default_fields(self) -> tuple[str, ...]:
        return ("z", "potential_energy", "accept_prob", "num_stalled")

    def get_diagnostics_str(self, state: PMMHState) -> str:
        stuck = ", stuck" if state.num_stalled >= STUCK_AFTER else ""
        return f"acc. prob={float(state.mean_accept_prob):.2f}{stuck}"

    def _engine_for(self, model: StateSpace) -> Engine:
        if isinstance(self.filter, RBMCDA):
            return TrackingEngine(self.filter._plan(model))
        if isinstance(self.filter, GaussianFilter):
            return GaussianEngine.of(self.filter, model)
        return ScanEngine(self.filter._settings(model))

    def _first_state(self, model: StateSpace, num_warmup: int, rng_key: Array, given: Sites) -> PMMHState:
        return _first_state(model, self._engine, num_warmup, rng_key, given)

    def _step(self, model: StateSpace, state: PMMHState, is_warming_up: Array) -> PMMHState:
        space = ParameterSpace(model)
        rng_key, walk_key, filter_key, accept_key, fresh_key = random.split(state.rng_key, 5)
        current = Point(state.position, state.z, state.log_likelihood, -state.potential_energy)
        position = adaptation.propose(walk_key, state.adapt_state, state.i, current.position)
        proposed = evaluate(space, self._engine, filter_key, position)

        def fresh_estimate() -> Array:
            # It only steers warm-up. The chain keeps the estimate that it accepted.
            params, log_prior = space.constrain(current.position)
            estimate = self._engine.log_likelihood(model.given(params), fresh_key)
            return zero_if_invalid(log_prior + estimate)

        is_tuning = is_warming_up & (space.size > 0)
        fresh = lax.cond(is_tuning, fresh_estimate, lambda: current.log_posterior)
        level = adaptation.level_to_beat(state.adapt_state, state.i, current.log_posterior, fresh)
        accept_prob = jnp.exp(zero_if_invalid(jnp.minimum(proposed.log_posterior - level, 0.0)))
        is_accepted = random.uniform(accept_key) < accept_prob
        point = where(is_accepted, proposed, current)
        tuned = state.adapt_state
        if space.size:
            tuned = adaptation.update(
                tuned, state.i, position, point, accept_prob, proposed.log_posterior - fresh
            )

        count = state.i + 1 - jnp.where(is_warming_up, 0, state.num_warmup)
        return state._replace(
            i=state.i + 1,
            z=point.sites,
            position=point.position,
            log_likelihood=point.log_likelihood,
            potential_energy=-point.log_posterior,
            accept_prob=accept_prob,
            mean_accept_prob=state.mean_accept_prob + (accept_prob - state.mean_accept_prob) / count,
            num_stalled=jnp.where(is_accepted, 0, state.num_stalled + 1),
            adapt_state=where(is_tuning, tuned, state.adapt_state),
            rng_key=rng_key,
        )


@functools.partial(jax.jit, static_argnames="engine")
def _first_state(
    model: StateSpace, engine: Engine, num_warmup: int, rng_key: Array, given: Sites
) -> PMMHState:
    space = ParameterSpace(model)
    rng_key, start_key, spread_key = random.split(rng_key, 3)
    point = find_start(space, engine, start_key, given)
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
        adapt_state=adaptation.start(point.position, space.prior_spread(spread_key), num_warmup),
        rng_key=rng_key,
    )
