"""The state of a particle Gibbs chain, and the iteration that moves it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax, random
from numpyro.infer.hmc import HMCState

from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.filters.trials.points import Point, evaluate
from numpyro_smc.mcmc import diagnostics, discrete, hamiltonian
from numpyro_smc.mcmc.gibbs.forms import has_other_form
from numpyro_smc.mcmc.gibbs.interweaving import Interweaving, interweave
from numpyro_smc.mcmc.hamiltonian import Hamiltonian
from numpyro_smc.mcmc.loop.moves import Moves
from numpyro_smc.mcmc.parameter_kernel import is_steered
from numpyro_smc.model.analysis.stability import amplifies_rounding
from numpyro_smc.model.dynamics import Dynamics, Sites
from numpyro_smc.model.parameters import ParameterSpace
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.trees import where


class ParticleGibbsState(NamedTuple):
    """The state of a `ParticleGibbs` chain. `MCMC.run(extra_fields=...)` can collect any of its fields."""

    i: Array
    num_warmup: Array
    z: Sites  # parameters, initial state and path, constrained
    update_rate: Array  # the fraction of times at which the last sweep changed the path
    potential_energy: Array  # minus the joint log-density, with the parameters unconstrained
    accept_prob: Array  # of NUTS
    diverging: Array
    num_stalled: Array  # iterations since the parameters last moved
    nuts: Any  # NumPyro's `HMCState`, or None if there are no parameters
    interweaving: Interweaving | None  # None without interweaving
    rng_key: Array
    monitor: diagnostics.Monitor | None = None
    hamiltonian: Hamiltonian | None = None  # if the filter has a surrogate
    algorithm: Algorithm | None = None  # if the kernel chose it
    archive: Array | None = None  # the states of warm-up, if there are discrete parameters


@jax.tree_util.register_static
@dataclass(frozen=True)
class GibbsSweep(Moves):
    """An iteration of particle Gibbs."""

    step_nuts: Any  # NumPyro's function, or None if there are no parameters
    is_auto: bool

    def step(
        self, model: StateSpace, algorithm: Algorithm, state: ParticleGibbsState, is_warming_up: Array
    ) -> ParticleGibbsState:
        if model.discrete_parameters:
            state = self._jump(model, algorithm, state, is_warming_up)
            model = model.holding(state.z)
        rng_key, path_key, nuts_key, interweaving_key = random.split(state.rng_key, 4)
        has_gradient = is_steered(algorithm, state, self.is_auto)
        guess = state.hamiltonian.guess if state.hamiltonian and has_gradient else None
        fixed = replace(model.given_parameters(state.z), guess=guess)
        path, update_rate = algorithm.move_path(fixed, path_key, state.z)
        monitor = diagnostics.count_changes(state.monitor, state.z, path, is_warming_up)
        state = state._replace(i=state.i + 1, update_rate=update_rate, rng_key=rng_key, monitor=monitor)
        if state.nuts is None:
            return state._replace(
                z=state.z | path, potential_energy=potential_given(algorithm, model, path)(jnp.zeros(0))
            )

        interweaving = state.interweaving
        position = state.nuts.z
        if has_gradient:
            state, position, path = self._move_together(model, algorithm, state, path, is_warming_up)
        if interweaving is not None:
            interweaving, position, path = interweave(
                model, interweaving_key, interweaving, position, path, state.i, is_warming_up
            )

        nuts = state.nuts._replace(z=position, rng_key=nuts_key)
        is_noise = model.states and model.given_parameters(state.z).structure.centring.noise
        if is_noise and has_other_form(model):
            nuts, path = self._move_given_noise(model, algorithm, nuts, path)
        else:
            nuts = self._move_parameters(model, algorithm, nuts, path)
        sites = state.z | ParameterSpace(model).constrain(nuts.z)[0] | path
        return state._replace(
            z={name: sites[name] for name in state.z},
            potential_energy=nuts.potential_energy,
            accept_prob=nuts.accept_prob,
            diverging=nuts.diverging,
            num_stalled=jnp.where((nuts.z == state.nuts.z).all(), state.num_stalled + 1, 0),
            nuts=nuts,
            interweaving=interweaving,
        )

    def _jump(
        self, model: StateSpace, algorithm: Algorithm, state: ParticleGibbsState, is_warming_up: Array
    ) -> ParticleGibbsState:
        """Move the discrete parameters: with a new path if the filter has a surrogate, or else given this."""
        assert state.archive is not None
        rng_key, given_key, jump_key = random.split(state.rng_key, 3)
        steering = state.hamiltonian if is_steered(algorithm, state, self.is_auto) else None
        path = {name: value for name, value in state.z.items() if name not in model.free_parameters}

        def space_at(held: StateSpace, position: Array) -> ParameterSpace:
            if steering is None:
                return ParameterSpace(replace(held, guess=None))
            return hamiltonian.space_at(held, algorithm, steering, position)

        def score(key: Array, held: StateSpace, position: Array) -> Point:
            if algorithm.capabilities.has_surrogate:
                point = evaluate(space_at(held, position), algorithm, key, position, True)
            else:
                point = _given_path(held, algorithm, position, path)
            sites = {name: point.sites[name] for name in state.z}
            return Point(position, sites, point.log_likelihood, point.log_posterior)

        held = model.holding(state.z)
        position = jnp.zeros(0) if state.nuts is None else state.nuts.z
        if algorithm.capabilities.has_surrogate:
            space = space_at(held, position)
            params, log_prior = space.constrain(position)
            level = algorithm.log_likelihood_given(space.model.given(params), given_key, path)
            point = Point(position, state.z, level, log_prior + level)
        else:
            point = score(given_key, held, position)._replace(sites=state.z)
        progress = hamiltonian.Progress(state.i, state.num_warmup, is_warming_up)
        is_cheap = not (algorithm.capabilities.has_surrogate and algorithm.capabilities.has_particles)
        archive, point = discrete.jump(model, jump_key, state.archive, point, progress, score, is_cheap)
        nuts = state.nuts and state.nuts._replace(z=point.position)
        return state._replace(z=point.sites, nuts=nuts, archive=archive, rng_key=rng_key)

    def _move_together(
        self,
        model: StateSpace,
        algorithm: Algorithm,
        state: ParticleGibbsState,
        path: Sites,
        is_warming_up: Array,
    ) -> tuple[ParticleGibbsState, Array, Sites]:
        """Make a step of PMMH, against the estimate of a run that keeps the present path.

        After Mendes, Carter, Gunawan and Kohn, A Flexible Particle Markov Chain Monte Carlo Method.
        """
        assert state.hamiltonian is not None
        rng_key, given_key, move_key = random.split(state.rng_key, 3)
        params, log_prior = ParameterSpace(model).constrain(state.nuts.z)

        def level(guess: Any) -> Array:
            fixed = replace(model.given(params), guess=guess)
            return log_prior + algorithm.log_likelihood_given(fixed, given_key, path)

        def run(key: Array, position: Array, guess: Any) -> Point:
            return evaluate(ParameterSpace(replace(model, guess=guess)), algorithm, key, position, True)

        progress = hamiltonian.Progress(state.i - 1, state.num_warmup, is_warming_up)
        proposal, point, _, is_accepted = hamiltonian.move(
            model, algorithm, move_key, state.hamiltonian, state.nuts.z, level, progress, run
        )
        new = point.position, {name: point.sites[name] for name in path}
        position, path = where(is_accepted, new, (state.nuts.z, path))
        return state._replace(hamiltonian=proposal, rng_key=rng_key), position, path

    def _move_parameters(self, model: StateSpace, algorithm: Algorithm, nuts: HMCState, path: Sites) -> Any:
        # What NUTS remembers of the potential belongs to the old path.
        energy, gradient = jax.value_and_grad(potential_given(algorithm, model, path))(nuts.z)
        return self.step_nuts(
            nuts._replace(potential_energy=energy, z_grad=gradient), (algorithm, model, path)
        )

    def _move_given_noise(
        self, model: StateSpace, algorithm: Algorithm, nuts: HMCState, path: Sites
    ) -> tuple[Any, Sites]:
        """Run NUTS on a model written with noise, whose recorded states must follow the parameters.

        It stays within the parameters at which the noise fixes the states. Interweaving reaches the others.
        """

        def dynamics_at(position: Array) -> Dynamics:
            return Dynamics(model.given(ParameterSpace(model).constrain(position)[0]))

        states = dynamics_at(nuts.z).structure.centring.states
        noise = {name: value for name, value in path.items() if name not in states}
        energy = potential_given(algorithm, model, path)(nuts.z)
        still = nuts._replace(i=nuts.i + 1, potential_energy=energy, accept_prob=jnp.zeros(()))
        is_unstable = amplifies_rounding(dynamics_at(nuts.z), noise)
        moved = lax.cond(
            is_unstable, lambda: still, lambda: self._move_parameters(model, algorithm, nuts, noise)
        )
        there = dynamics_at(moved.z)
        stays = is_unstable | amplifies_rounding(there, noise)
        rebuilt = there.replay(noise, "value", [name for name in states if name in path]).sites
        back = moved._replace(z=nuts.z, potential_energy=energy)
        return where(stays, (back, path), (moved, noise | rebuilt))


def _given_path(model: StateSpace, algorithm: Algorithm, position: Array, path: Sites) -> Point:
    """Score a position with the path held. Recorded states follow their noise, unless that is unstable."""
    params, log_prior = ParameterSpace(model).constrain(position)
    fixed = model.given(params)
    states = [name for name in fixed.structure.centring.states if name in path] if fixed.states else []
    noise = {name: value for name, value in path.items() if name not in states}
    log_joint = algorithm.log_joint(fixed, noise)
    if states:
        dynamics = Dynamics(fixed)
        path = noise | dynamics.replay(noise, "value", states).sites
        # No move from NaN or to it is accepted.
        log_joint = jnp.where(amplifies_rounding(dynamics, noise), jnp.nan, log_joint)
    return Point(position, fixed.params | path, log_joint, log_prior + log_joint)


def potential_given(algorithm: Algorithm, model: StateSpace, path: Sites) -> Callable[[Array], Array]:
    """Return the potential of NUTS: minus log p(unconstrained parameters, path, data), with the path held."""
    space = ParameterSpace(model)

    def energy(position: Array) -> Array:
        params, log_prior = space.constrain(position)
        return -(log_prior + algorithm.log_joint(model.given(params), path))

    def pull_back(gradient: Array, weight: Array) -> tuple[Array]:
        # The gradient of Poisson(rate * 0) is NaN at a valid point. Any force leaves NUTS exact.
        return (weight * jnp.where(jnp.isfinite(gradient), gradient, 0.0),)

    def with_gradient(position: Array) -> tuple[Array, Array]:
        if not algorithm.is_forward:
            return jax.value_and_grad(energy)(position)
        gradient, value = jax.jacfwd(lambda point: (energy(point),) * 2, has_aux=True)(position)
        return value, gradient

    potential = jax.custom_vjp(energy)
    potential.defvjp(with_gradient, pull_back)
    return potential
