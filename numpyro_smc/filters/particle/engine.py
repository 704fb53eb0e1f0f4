"""The `Algorithm` of a particle filter for a scan."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_smc.errors import ModelError, warn
from numpyro_smc.filters.algorithm import MIN_PARTICLES_TO_START, GibbsEngine, check_has_noise
from numpyro_smc.filters.particle import running
from numpyro_smc.model.dynamics import Dynamics, Sites
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.loop import Settings, run_span
from numpyro_smc.particles.streams import fast_key
from numpyro_smc.particles.trees import where
from numpyro_smc.particles.weights import normalize, zero_if_invalid


@dataclass(frozen=True)
class ParticleEngine(GibbsEngine):
    """Runs of the loop with these settings."""

    settings: Settings
    is_forward: bool = False

    def log_likelihood(self, model: StateSpace, rng_key: Array) -> Array:
        return running.log_likelihood(model, None, self.settings, rng_key)

    def draw_path(self, model: StateSpace, rng_key: Array) -> tuple[Array, Sites]:
        return running.draw_path(model, None, self.settings, rng_key)

    @property
    def can_pause(self) -> bool:
        return True

    def begin(self, model: StateSpace, rng_key: Array, earlier: Any) -> tuple[Any, Array]:
        if earlier is not None:
            return (running.conformed_cloud(earlier[0], model, self.settings), earlier[1]), jnp.zeros(())
        size = self.settings.num_particles
        first = running.feynman_kac_of(model, None, self.settings).start(fast_key(rng_key), size, None)
        weights = normalize(zero_if_invalid(first.log_weights))
        return (first.state, weights.log), weights.log_total - jnp.log(size)

    def advance(self, model: StateSpace, rng_key: Array, state: Any, span: Array) -> tuple[Any, Array]:
        sampler = running.feynman_kac_of(model, None, self.settings)
        cloud, log_weights, increments = run_span(sampler, self.settings, rng_key, state[0], state[1], span)
        return (cloud, log_weights), increments

    def move_path(self, model: StateSpace, rng_key: Array, sites: Sites) -> tuple[Sites, Array]:
        old = Dynamics(model).latent_part(sites)
        log_total, new = running.draw_path(model, old, self.settings, rng_key)
        new = where(log_total > -jnp.inf, {name: new[name] for name in old}, old)
        num_steps = model.program.num_steps
        changes = ((new[name] != old[name]).reshape(num_steps, -1).any(-1) for name in model.states)
        return new, functools.reduce(jnp.logical_or, changes, jnp.zeros(num_steps, bool)).mean(dtype=float)

    def log_joint(self, model: StateSpace, sites: Sites) -> Array:
        return Dynamics(model).log_joint(sites)

    def log_likelihood_given(self, model: StateSpace, rng_key: Array, sites: Sites) -> Array:
        return running.log_likelihood(model, Dynamics(model).latent_part(sites), self.settings, rng_key)

    def for_start(self) -> "ParticleEngine":
        size = max(self.settings.num_particles, MIN_PARTICLES_TO_START)
        return ParticleEngine(Settings(size, self.settings.resampling, 0.5, proposal=self.settings.proposal))

    def check_start(self, model: StateSpace, sites: Sites, moves_path: bool, needs_density: bool) -> None:
        cause = moves_path and check_has_noise(model, sites, needs_density)
        if cause and self.settings.ancestor_sampling:
            warn(f"{cause}. Using plain conditional SMC at those steps, which is exact but mixes slowly.")
        if self.settings.proposal is not None:
            trial = Settings(32, "systematic", 1.0, proposal=self.settings.proposal)
            running.warn_about_proposal(
                running.full_run(model, None, trial, jax.random.key(0), None, False).history, trial
            )

    def describe(self) -> dict[str, Any]:
        return self.settings.describe()


def with_ancestor_sampling(settings: Settings, model: StateSpace, wanted: bool | None) -> Settings:
    """`settings` with ancestor sampling as `wanted`. None: where it is valid, and a warning elsewhere."""
    obstacle = None if model.structure.num_lags else model.structure.obstacle
    if obstacle and wanted:
        raise ModelError(f"Ancestor sampling needs a transition density or a buffer of lags, but {obstacle}.")
    if obstacle and wanted is None:
        warn(
            "Using plain conditional SMC, which is exact but moves early states slowly. Ancestor sampling "
            f"needs a transition density or a buffer of lags, but {obstacle}. ancestor_sampling=False "
            "silences this."
        )
    return settings._replace(ancestor_sampling=wanted is not False and not obstacle)
