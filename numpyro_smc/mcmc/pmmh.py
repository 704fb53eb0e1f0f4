"""Particle marginal Metropolis-Hastings."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax, random

from numpyro_smc.choosing.candidates import as_tried
from numpyro_smc.choosing.rules import Needs, choose
from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.filters.handler import Filter
from numpyro_smc.filters.particle.sir import SIR
from numpyro_smc.filters.points import Point, evaluate, evaluate_near, starting_guess
from numpyro_smc.filters.series import BySeries
from numpyro_smc.mcmc import adaptation, diagnostics, hamiltonian, panel
from numpyro_smc.mcmc.hamiltonian import Hamiltonian
from numpyro_smc.mcmc.panel import Panel
from numpyro_smc.mcmc.parameter_kernel import Beginning, ParameterKernel
from numpyro_smc.model.distributions.placement import mark_placement
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.parameters import ParameterSpace
from numpyro_smc.model.series_parameters import own_parameters
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import Describer
from numpyro_smc.particles.metropolis import acceptance
from numpyro_smc.particles.trees import where

_REMEDY = (
    "The likelihood estimate may be too noisy. If you gave num_particles or filter, leave them out, so that "
    "the kernel chooses. Or use more particles (see smc.recommend_num_particles), a longer warm-up, or "
    "smc.ParticleGibbs. A state that was saved on other data sticks too."
)

_FEW_PARAMETERS = 10  # A surface for more would need more runs than a warm-up has.
_WARMUP_FOR_SURFACE = 500  # iterations. In fewer, a gradient finds its way better.
_VARIANCE_FOR_SURFACE = 0.5  # of a plain filter. Long moves are worth less noise than a walk's steps.
_GUESS_RATE = 0.05  # In warm-up the guess moves so far towards the mode at each new position.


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
    monitor: diagnostics.Monitor | None = None
    hamiltonian: Hamiltonian | None = None  # if the moves follow a gradient
    algorithm: Algorithm | None = None  # if the kernel chose it
    guess: Any = None  # from which the filter searches for the path's mode, unless `hamiltonian` has that
    panel: Panel | None = None  # if each series moves its own parameters


class PMMH(ParameterKernel):
    """Kernel for `MCMC` that integrates the states out with a particle filter.

    It moves the unconstrained parameters, with the filter's estimate standing in for the likelihood. The
    posterior is exact for any number of particles; too few make the chain stick, and it then warns. With
    neither `num_particles` nor `filter`, it chooses both as `AutoFilter` does.

    If it chose the filter, or that has a surrogate, up to ten parameters follow a smooth surface through the
    runs of warm-up. More parameters, and those of an exact filter, follow the surrogate's gradient. Otherwise
    each move is a step of a random walk, or a draw from a Student t fitted to the posterior, and the series
    of a panel move their own parameters apart. Warm-up learns them all.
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
        return (mark_placement,)  # which shows hierarchical priors

    def _choose(self, model: StateSpace, given: Sites) -> Algorithm:
        needs = Needs(self._default_num_particles, self.filter.algorithm.size, with_path=self.store_paths)
        if _has_few_parameters(model):
            needs = needs._replace(variance=_VARIANCE_FOR_SURFACE)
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
        prior_draws: Array,
    ) -> PMMHState:
        return _first_state(num_warmup, rng_key, point, prior_draws)

    def _with_steering(
        self, model: StateSpace, algorithm: Algorithm, state: Any, num_warmup: int, start: Beginning
    ) -> PMMHState:
        if self._suits_surface(model, algorithm, num_warmup):
            state = state._replace(adapt_state=adaptation.with_surface(state.adapt_state))
        else:
            state = super()._with_steering(model, algorithm, state, num_warmup, start)
        if state.hamiltonian is not None:
            return state
        if algorithm.capabilities.has_surrogate:
            state = state._replace(guess=starting_guess(model, algorithm, start.point))
        if _has_few_parameters(model) or not isinstance(algorithm, BySeries):
            return state
        own = own_parameters(model)
        return state._replace(panel=panel.start(model, own, start.point, start.draws)) if own else state

    def _suits_surface(self, model: StateSpace, algorithm: Algorithm, num_warmup: int) -> bool:
        """Tell whether moves should follow a surface, which needs few parameters and little noise."""
        capabilities = algorithm.capabilities
        if not (capabilities.has_particles and model.free_parameters and _has_few_parameters(model)):
            return False
        if not capabilities.has_surrogate:
            return self._is_auto and self._tracker(model) is None  # The pilot has seen to its noise.
        # With discrete states, the gradient takes longer to compile than a chain takes to run.
        return model.has_discrete_states or num_warmup >= _WARMUP_FOR_SURFACE

    def _step(
        self, model: StateSpace, algorithm: Algorithm, state: PMMHState, is_warming_up: Array
    ) -> PMMHState:
        keys = random.split(state.rng_key, 5)
        point = Point(state.position, state.z, state.log_likelihood, -state.potential_energy)
        if state.panel is not None and isinstance(algorithm, BySeries):
            move = self._move_panel
        else:
            move = self._follow_gradient if self._is_steered(algorithm, state) else self._walk
        state, point, is_accepted = move(model, algorithm, state, keys, point, is_warming_up)
        count = state.i + 1 - jnp.where(is_warming_up, 0, state.num_warmup)
        return state._replace(
            i=state.i + 1,
            z=point.sites,
            position=point.position,
            log_likelihood=point.log_likelihood,
            potential_energy=-point.log_posterior,
            mean_accept_prob=state.mean_accept_prob + (state.accept_prob - state.mean_accept_prob) / count,
            num_stalled=jnp.where(is_accepted, 0, state.num_stalled + 1),
            rng_key=keys[2],
            monitor=diagnostics.count_changes(state.monitor, state.z, point.sites, is_warming_up),
        )

    def _follow_gradient(
        self,
        model: StateSpace,
        algorithm: Algorithm,
        state: PMMHState,
        keys: Array,
        current: Point,
        is_warming_up: Array,
    ) -> tuple[PMMHState, Point, Array]:
        assert state.hamiltonian is not None

        def run(key: Array, position: Array, guess: Any) -> Point:
            space = ParameterSpace(replace(model, guess=guess))
            return _like(current, evaluate(space, algorithm, key, position, self.store_paths))

        progress = hamiltonian.Progress(state.i, state.num_warmup, is_warming_up)
        proposal, point, accept_prob, is_accepted = hamiltonian.move(
            model,
            algorithm,
            keys[0],
            state.hamiltonian,
            current.position,
            current.log_posterior,
            progress,
            run,
        )
        shown = state.adapt_state._replace(
            step_size=proposal.step_size, covariance=proposal.root @ proposal.root.T
        )
        state = state._replace(hamiltonian=proposal, adapt_state=shown, accept_prob=accept_prob)
        return state, where(is_accepted, point, current), is_accepted

    def _move_panel(
        self,
        model: StateSpace,
        algorithm: Algorithm,
        state: PMMHState,
        keys: Array,
        current: Point,
        is_warming_up: Array,
    ) -> tuple[PMMHState, Point, Array]:
        assert state.panel is not None
        guess = state.guess if self._is_own(algorithm, state) else None
        point = current._replace(series_log_likelihood=state.panel.log_likelihoods)

        def run(key: Array, position: Array) -> Point:
            return _like(point, evaluate_near(model, algorithm, key, position, self.store_paths, guess))

        iteration = jnp.where(is_warming_up, state.i, -1)
        moves, point, share = panel.sweep(model, run, keys[0], state.panel, point, iteration)
        state = state._replace(
            panel=replace(moves, log_likelihoods=point.series_log_likelihood), accept_prob=share
        )
        return state, point, (point.position != current.position).any()

    def _walk(
        self,
        model: StateSpace,
        algorithm: Algorithm,
        state: PMMHState,
        keys: Array,
        current: Point,
        is_warming_up: Array,
    ) -> tuple[PMMHState, Point, Array]:
        guess = state.guess if self._is_own(algorithm, state) else None
        current = current._replace(guess=guess)
        has_parameters = len(current.position) > 0
        move_key = keys[3]
        accept_key = keys[4]
        move = adaptation.propose(move_key, state.adapt_state, state.i, is_warming_up, current.position)
        is_tuning = is_warming_up & has_parameters

        def run_filter(turn: Array, runs: tuple[Array, Point]) -> tuple[Array, Point]:
            position = jnp.where(turn == 0, move.old, move.new)
            new = evaluate_near(model, algorithm, keys[turn], position, self.store_paths, guess)
            return runs[1].log_posterior, _like(current, new)

        # Turn 0 gives a fresh estimate here, which only steers warm-up. In a loop, the filter compiles once.
        first_turn = jnp.where(is_tuning & ~move.is_independent, 0, 1)
        fresh, proposed = lax.fori_loop(first_turn, 2, run_filter, (current.log_posterior, current))
        level = adaptation.level_to_beat(state.adapt_state, state.i, current.log_posterior, fresh)
        accept_prob = acceptance(proposed.log_posterior - level + move.log_hastings)
        is_accepted = random.uniform(accept_key) < accept_prob
        point = where(is_accepted, proposed, current)
        tuned = state.adapt_state
        if has_parameters:
            tuned = adaptation.update(
                tuned, state.i, move, point, accept_prob, proposed.log_posterior - fresh
            )
        tuned = where(is_tuning, tuned, state.adapt_state)
        if tuned.surface is not None:
            tuned = adaptation.with_iteration(tuned, state.i, proposed, point, is_warming_up)
        if guess is not None:
            rate = _GUESS_RATE * (is_warming_up & is_accepted)
            guess = jax.tree.map(lambda old, new: old + rate * (new - old), guess, point.guess)
            state = state._replace(guess=guess)
        return state._replace(adapt_state=tuned, accept_prob=accept_prob), point, is_accepted


def _has_few_parameters(model: StateSpace) -> bool:
    return sum(model.type_of(name).size for name in model.free_parameters) <= _FEW_PARAMETERS


def _like(current: Point, new: Point) -> Point:
    """Return a run with only what the chain keeps. A continued state has its own sites, if it had fewer."""
    return new._replace(
        sites={name: new.sites[name] for name in current.sites},
        guess=None if current.guess is None else new.guess,
        series_log_likelihood=None if current.series_log_likelihood is None else new.series_log_likelihood,
    )


@jax.jit
def _first_state(num_warmup: int, rng_key: Array, point: Point, prior_draws: Array) -> PMMHState:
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
