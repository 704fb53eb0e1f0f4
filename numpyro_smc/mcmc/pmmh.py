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
    z: Sites  # parameters, and with `store_paths` initial state and path, constrained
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

    It moves the unconstrained parameters, with the filter's estimate standing in for the likelihood. The
    posterior is exact for any number of particles; too few make the chain stick, and it then warns. See
    `recommend_num_particles`. Each move is a step of a random walk, or a leap to a Student t fitted to the
    posterior. Warm-up learns both, and how often to leap. Each sample holds the parameters, the initial
    state, one path (T, ...) and the deterministic sites. `extra_fields=["log_likelihood"]` collects the
    estimates.

    :param model: a NumPyro function with one `scan`, or with `multi_target`.
    :param num_particles: for the default filter, `SIR` (200 unless given) or `RBMCDA` (100).
    :param filter: a handler with no model, such as `SIR(num_particles=100, proposal=...)`, instead.
    :param params: values for sites that should not be sampled.
    :param initial_state: as for `SIR`. The other latent sites before the scan are the parameters.
    :param init_strategy: one of NumPyro's, such as `init_to_value(values=...)`. By default the chain
        starts at the best of 32 candidates, and tries more while all are impossible.
    :param store_paths: if False, samples hold only the parameters and the deterministic sites outside the
        step that follow from them alone. The filter then keeps no history, so memory grows with T + N.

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
        store_paths: bool = True,
    ) -> None:
        if isinstance(filter, ConditionalPF):
            raise ValueError("PMMH needs an unbiased likelihood, which ConditionalPF lacks. Use smc.SIR.")
        super().__init__(model, num_particles, filter, params, initial_state)
        self.init_strategy, self.store_paths = init_strategy, store_paths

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
        return _first_state(model, self._engine, self.store_paths, num_warmup, rng_key, given)

    def _step(self, model: StateSpace, state: PMMHState, is_warming_up: Array) -> PMMHState:
        space = ParameterSpace(model)
        keys = random.split(state.rng_key, 5)
        rng_key, move_key, accept_key = keys[2:]
        current = Point(state.position, state.z, state.log_likelihood, -state.potential_energy)
        move = adaptation.propose(move_key, state.adapt_state, state.i, is_warming_up, current.position)
        is_tuning = is_warming_up & (space.size > 0)

        def run_filter(turn: Array, runs: tuple[Array, Point]) -> tuple[Array, Point]:
            position = jnp.where(turn == 0, move.old, move.new)
            return runs[1].log_posterior, evaluate(
                space, self._engine, keys[turn], position, self.store_paths
            )

        # Turn 0 gives a fresh estimate here, which only steers warm-up. In a loop, the filter compiles once.
        first_turn = jnp.where(is_tuning & ~move.is_leap, 0, 1)
        fresh, proposed = lax.fori_loop(first_turn, 2, run_filter, (current.log_posterior, current))
        level = adaptation.level_to_beat(state.adapt_state, state.i, current.log_posterior, fresh)
        accept_prob = jnp.exp(
            zero_if_invalid(jnp.minimum(proposed.log_posterior - level + move.log_hastings, 0.0))
        )
        is_accepted = random.uniform(accept_key) < accept_prob
        point = where(is_accepted, proposed, current)
        tuned = state.adapt_state
        if space.size:
            tuned = adaptation.update(
                tuned, state.i, move, point, accept_prob, proposed.log_posterior - fresh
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


@functools.partial(jax.jit, static_argnames=("engine", "store_paths"))
def _first_state(
    model: StateSpace, engine: Engine, store_paths: bool, num_warmup: int, rng_key: Array, given: Sites
) -> PMMHState:
    rng_key, start_key = random.split(rng_key)
    point, prior_draws = find_start(ParameterSpace(model), engine, start_key, given, store_paths)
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
