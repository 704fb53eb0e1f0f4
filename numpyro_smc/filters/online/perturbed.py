"""One pass of iterated filtering: importance sampling in which each particle's parameters take a random walk.

Reference: Ionides, Nguyen, Atchade, Stoev and King, Inference for Dynamic and Latent Variable Models via
Iterated, Perturbed Bayes Maps.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from numpyro_smc.filters.particle.algorithm import ParticleAlgorithm
from numpyro_smc.filters.particle.importance import ImportanceSampler
from numpyro_smc.model.dynamics import State, observations, total
from numpyro_smc.model.parameters import ParameterSpace
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import SCORED
from numpyro_smc.particles.feynman_kac import FeynmanKac, Move
from numpyro_smc.particles.loop import run_loop
from numpyro_smc.particles.resampling import resample
from numpyro_smc.particles.streams import seeds_by_site
from numpyro_smc.particles.weights import normalize


def rows_with_data(model: StateSpace) -> np.ndarray:
    """Tell for each row (T,) whether it weighs the particles at all."""
    program = model.program
    _, gaps = observations(model)
    found = np.zeros(program.num_steps, bool)
    for name in program.names("step", *SCORED):
        if name in gaps:
            found |= ~np.reshape(gaps[name], (program.num_steps, -1)).all(1)
        else:
            found[:] = True  # A factor has no gaps.
    return found


class Perturbed(FeynmanKac):
    """A particle is a state and a position, which takes a step at the start and after each row with data.

    :param swarm: (N, d), the positions before the first step.
    :param scale: (d,), the standard deviation of all steps together.
    :param has_data: (T,), from `rows_with_data`.
    """

    def __init__(
        self, space: ParameterSpace, algorithm: ParticleAlgorithm, swarm: Array, scale: Array, has_data: Array
    ) -> None:
        # A `numpyro.param` differs between particles here too.
        program = space.model.program
        sites = tuple(
            site._replace(kind="latent") if site.name in space.names else site for site in program.sites
        )
        self.model = replace(space.model, program=replace(program, sites=sites))
        self.sampler = ImportanceSampler(self.model, algorithm, None)
        self.num_steps = program.num_steps
        self.space = space
        self.swarm = swarm
        self.is_due = jnp.append(False, has_data[:-1])
        self.moving = [name for name in space.names if name in self.model.structure.static_sites]
        # A parameter that only sets the first state takes all its steps at once.
        flags = {
            name: jax.tree.map(lambda _, name=name: name in self.moving, space.origin[name])
            for name in space.names
        }
        walks = space.position(flags)
        self.later_scale = walks * scale / jnp.sqrt(1 + self.is_due.sum())
        self.first_scale = jnp.where(walks > 0, self.later_scale, scale)

    def start(self, key: Array, num_particles: int, slot: Array | None) -> Move:
        dynamics = self.sampler.dynamics
        walk_key, key = random.split(key)
        initial = [name for name in self.model.drawn if name not in self.space.names]

        def enter(position: Array, seeds: Any) -> tuple[State, Array]:
            values = self.space.values(position)
            values |= dynamics.before(values).given("seed", seeds).get("value", initial)
            scope = dynamics.before(values)
            is_valid = jnp.array(list(scope.get("valid", initial).values())).all()
            log_weight = total(scope.get("log_weight", dynamics.scored("before")).values())
            return dynamics.first_state(values), jnp.where(is_valid, log_weight, -jnp.inf)

        swarm = self.swarm + self.first_scale * random.normal(walk_key, self.swarm.shape)
        state: Any
        state, log_weights = jax.vmap(enter)(swarm, seeds_by_site(key, num_particles, initial))
        if self.sampler.guided is not None:
            state = self.sampler.guided.first_state(state, num_particles)
        return Move((state, swarm), log_weights, None)

    def advance(self, key: Array, time: Array, state: Any, num_particles: int, slot: Array | None) -> Move:
        walk_key, key = random.split(key)
        state, swarm = state

        def walk() -> tuple[Any, Array]:
            moved = swarm + self.later_scale * random.normal(walk_key, swarm.shape)
            values = jax.vmap(self.space.values)(moved)
            return state.static | {name: values[name] for name in self.moving}, moved

        static, swarm = lax.cond(self.is_due[time], walk, lambda: (state.static, swarm))
        move = self.sampler.advance(key, time, state._replace(static=static), num_particles, None)
        return Move((move.state, swarm), move.log_weights, None)

    def finish(self, state: Any, num_particles: int) -> Move:
        own_state, _ = state
        return Move(state, self.sampler.finish(own_state, num_particles).log_weights, None)


def perturbed_pass(
    space: ParameterSpace,
    algorithm: ParticleAlgorithm,
    key: Array,
    swarm: Array,
    scale: Array,
    has_data: Array,
) -> tuple[Array, Array]:
    """Return the swarm (N, d) after all the data (unmoved if the filter failed), and the log-likelihood."""
    loop_key, last_key = random.split(key)
    sampler = Perturbed(space, algorithm, swarm, scale, has_data)
    increments, history = run_loop(sampler, algorithm, loop_key, True, summarise=lambda *_: None)
    assert history is not None
    chosen = resample(last_key, normalize(history.log_weights[-1]).offspring, algorithm.resampling)
    _, moved = history.end.state
    log_likelihood = increments.sum()
    return jnp.where(log_likelihood > -jnp.inf, moved[chosen], swarm), log_likelihood
