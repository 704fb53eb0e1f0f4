"""The state of a PMMH chain, and the four kinds of iteration that move it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax, random

from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.filters.series import BySeries
from numpyro_smc.filters.trials.points import Point, evaluate, evaluate_near
from numpyro_smc.filters.trials.runs import Runs
from numpyro_smc.mcmc import adaptation, diagnostics, discrete, hamiltonian, panel
from numpyro_smc.mcmc.hamiltonian import Hamiltonian
from numpyro_smc.mcmc.loop.moves import Moves
from numpyro_smc.mcmc.panel import Panel
from numpyro_smc.mcmc.parameter_kernel import is_own, is_steered
from numpyro_smc.mcmc.renewal.chain import (
    Renewal,
    Stock,
    Supply,
    advance,
    is_for,
    traced_proposal,
)
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.parameters import ParameterSpace
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.metropolis import acceptance
from numpyro_smc.particles.trees import rows_of, where

_GUESS_RATE = 0.05  # In warm-up the guess moves so far towards the mode at each new position.


class PMMHState(NamedTuple):
    """The state of a `PMMH` chain. `MCMC.run(extra_fields=...)` can collect any of its fields."""

    i: Array
    num_warmup: Array
    z: Sites  # parameters, and with `store_paths` initial state and path, constrained
    position: Array  # the continuous parameters as one unconstrained vector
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
    renewal: Renewal | None = None  # if the proposals are independent of the chain
    archive: Array | None = None  # the states of warm-up, if there are discrete parameters


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PMMHMoves(Moves):
    """An iteration of PMMH, of the kind for which its state is prepared."""

    store_paths: bool = field(metadata={"static": True})
    is_auto: bool = field(metadata={"static": True})
    stock: Stock | None = None

    def is_outdated(self, model: StateSpace, state: PMMHState) -> bool:
        return state.renewal is not None and not is_for(state.renewal, model)

    def supplier(
        self, model: StateSpace, algorithm: Algorithm, state: PMMHState, most: int
    ) -> Callable[[PMMHState, int], "PMMHMoves"]:
        if state.renewal is None or state.i.ndim:
            return super().supplier(model, algorithm, state, most)
        runs = Runs(model, self.store_paths, state.rng_key, self._guess(algorithm, state))
        supply = Supply(runs, algorithm, state.renewal)

        def stocked(state: PMMHState, count: int) -> PMMHMoves:
            assert state.renewal is not None
            is_warming_up = int(state.i) < int(state.num_warmup)
            return replace(self, stock=supply.for_iterations(state.renewal, count, most, is_warming_up))

        return stocked

    def can_step(self, state: PMMHState) -> Array | bool:
        return self.stock is None or state.renewal is None or self.stock.suffices(state.renewal)

    def _guess(self, algorithm: Algorithm, state: PMMHState) -> Any:
        return state.guess if is_own(algorithm, state, self.is_auto) else None

    def step(
        self, model: StateSpace, algorithm: Algorithm, state: PMMHState, is_warming_up: Array
    ) -> PMMHState:
        point = Point(state.position, state.z, state.log_likelihood, -state.potential_energy)
        if model.discrete_parameters:
            state, point = self._jump(model, algorithm, state, point, is_warming_up)
            model = model.holding(point.sites)
        if state.renewal is not None:
            state, point, is_accepted = self._renew(model, algorithm, state, point, is_warming_up)
        else:
            keys = random.split(state.rng_key, 5)
            if state.panel is not None and isinstance(algorithm, BySeries):
                move = self._move_panel
            else:
                move = self._follow_gradient if is_steered(algorithm, state, self.is_auto) else self._walk
            state, point, is_accepted = move(model, algorithm, state, keys, point, is_warming_up)
            state = state._replace(rng_key=keys[2])
        count = state.i + 1 - jnp.where(is_warming_up, 0, state.num_warmup)
        return state._replace(
            i=state.i + 1,
            z=point.sites,
            position=point.position,
            log_likelihood=point.log_likelihood,
            potential_energy=-point.log_posterior,
            mean_accept_prob=state.mean_accept_prob + (state.accept_prob - state.mean_accept_prob) / count,
            num_stalled=jnp.where(is_accepted, 0, state.num_stalled + 1),
            monitor=diagnostics.count_changes(state.monitor, state.z, point.sites, is_warming_up),
        )

    def _jump(
        self, model: StateSpace, algorithm: Algorithm, state: PMMHState, current: Point, is_warming_up: Array
    ) -> tuple[PMMHState, Point]:
        assert state.archive is not None
        steering = state.hamiltonian if is_steered(algorithm, state, self.is_auto) else None

        # The chain is exact only if all its moves estimate the likelihood in the same way.
        def run(key: Array, held: StateSpace, position: Array) -> Point:
            if steering is None:
                guess = self._guess(algorithm, state)
                return _like(current, evaluate_near(held, algorithm, key, position, self.store_paths, guess))
            space = hamiltonian.space_at(held, algorithm, steering, position)
            return _like(current, evaluate(space, algorithm, key, position, self.store_paths))

        rng_key, key = random.split(state.rng_key)
        progress = hamiltonian.Progress(state.i, state.num_warmup, is_warming_up)
        is_cheap = not algorithm.capabilities.has_particles
        archive, point = discrete.jump(model, key, state.archive, current, progress, run, is_cheap)
        return state._replace(archive=archive, rng_key=rng_key), point

    def _renew(
        self, model: StateSpace, algorithm: Algorithm, state: PMMHState, current: Point, is_warming_up: Array
    ) -> tuple[PMMHState, Point, Array]:
        assert state.renewal is not None
        old = state.renewal

        def run(key: Array, position: Array) -> Point:
            guess = self._guess(algorithm, state)
            if guess is not None and old.trend is not None:
                guess = rows_of(old.trend.guesses(guess, position[None]), 0)
            return evaluate_near(model, algorithm, key, position, self.store_paths, guess)

        def proposal(number: Array) -> Point:
            if self.stock is None:
                return _like(current, traced_proposal(old, state.rng_key, run, number))
            return _like(current, self.stock.proposal(number))

        renewal, point, accept_prob, has_moved = advance(old, current, proposal, is_warming_up)
        return state._replace(renewal=renewal, accept_prob=accept_prob), point, has_moved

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
            (lambda _: current.log_posterior) if model.held else current.log_posterior,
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
        guess = self._guess(algorithm, state)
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
        guess = self._guess(algorithm, state)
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
        if guess is not None:
            rate = _GUESS_RATE * (is_warming_up & is_accepted)
            guess = jax.tree.map(lambda old, new: old + rate * (new - old), guess, point.guess)
            state = state._replace(guess=guess)
        return state._replace(adapt_state=tuned, accept_prob=accept_prob), point, is_accepted


def _like(current: Point, new: Point) -> Point:
    """Return a run with only what the chain keeps. A continued state has its own sites, if it had fewer."""
    return new._replace(
        sites={name: new.sites[name] for name in current.sites},
        guess=None if current.guess is None else new.guess,
        series_log_likelihood=None if current.series_log_likelihood is None else new.series_log_likelihood,
    )
