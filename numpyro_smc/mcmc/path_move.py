"""The conditional SMC update of a path, which particle Gibbs and its Gibbs block both make."""

import functools

import jax.numpy as jnp
from jax import Array

from numpyro_smc.filters.conditional import with_ancestor_sampling
from numpyro_smc.filters.handler import ParticleFilter
from numpyro_smc.filters.loop import Settings
from numpyro_smc.filters.running import draw_path
from numpyro_smc.mcmc.parameters import select
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.state_space import StateSpace

DEFAULT_NUM_PARTICLES = 32
# The conditional filter works with very few particles, but the search for a first path does not.
_MIN_PARTICLES_TO_START = 256


def move_settings(pf: ParticleFilter, model: StateSpace, ancestor_sampling: bool | None) -> Settings:
    """The settings of the conditional filter. The kernel's `ancestor_sampling` overrides the filter's."""
    wanted = getattr(pf, "ancestor_sampling", None) if ancestor_sampling is None else ancestor_sampling
    return with_ancestor_sampling(ParticleFilter._settings(pf, model), model, wanted)


def start_settings(settings: Settings) -> Settings:
    """The settings of the unconditional filter that finds a first path."""
    return Settings(max(settings.num_particles, _MIN_PARTICLES_TO_START), settings.resampling, 0.5)


def move_path(model: StateSpace, settings: Settings, rng_key: Array, sites: Sites) -> tuple[Sites, Array]:
    """A new path, and the fraction of times at which it differs from the one in `sites`."""
    old = {name: sites[name] for name in (*model.drawn, *model.states)}
    log_total, new = draw_path(model, old, settings, rng_key)
    new = select(log_total > -jnp.inf, new, old)
    num_steps = model.program.num_steps
    changes = ((new[name] != old[name]).reshape(num_steps, -1).any(-1) for name in model.states)
    return new, functools.reduce(jnp.logical_or, changes, jnp.zeros(num_steps, bool)).mean(dtype=float)
