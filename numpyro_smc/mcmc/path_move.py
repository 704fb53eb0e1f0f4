"""The conditional SMC update of a path, which particle Gibbs and its Gibbs block both make."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_smc.errors import ModelError, is_concrete, quoted, warn
from numpyro_smc.filters.conditional import with_ancestor_sampling
from numpyro_smc.filters.handler import ParticleFilter
from numpyro_smc.filters.loop import Settings
from numpyro_smc.filters.running import draw_path
from numpyro_smc.mcmc.parameters import select
from numpyro_smc.model.dynamics import Dynamics, Sites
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


def check_path_has_density(model: StateSpace, settings: Settings, state: Any, is_needed: bool) -> None:
    """Report a site without noise, which shows only in numbers: here, those of a chain's first path."""
    if not is_concrete((model, state.z)):
        return
    first_chain = {name: value[0] for name, value in state.z.items()} if state.i.ndim else state.z
    names = [name for name, flag in _is_noiseless(model, first_chain).items() if flag]
    cause = f"Site {quoted(names)} has no density where its scale is zero or its covariance singular"
    if names and is_needed:
        raise ModelError(f"{cause}, so NUTS cannot move the parameters. Add some noise, or use smc.PMMH.")
    if names and settings.ancestor_sampling:
        warn(f"{cause}. Using plain conditional SMC at those steps, which is exact but mixes slowly.")


@jax.jit
def _is_noiseless(model: StateSpace, sites: Sites) -> Sites:
    fixed = model.given_parameters(sites)
    log_probs = Dynamics(fixed).replay(sites, "log_prob", (*fixed.drawn, *fixed.states)).sites
    return {name: ~(log_prob < jnp.inf).all() for name, log_prob in log_probs.items()}


def move_path(model: StateSpace, settings: Settings, rng_key: Array, sites: Sites) -> tuple[Sites, Array]:
    """A new path, and the fraction of times at which it differs from the one in `sites`."""
    old = {name: sites[name] for name in (*model.drawn, *model.states)}
    log_total, new = draw_path(model, old, settings, rng_key)
    new = select(log_total > -jnp.inf, new, old)
    num_steps = model.program.num_steps
    changes = ((new[name] != old[name]).reshape(num_steps, -1).any(-1) for name in model.states)
    return new, functools.reduce(jnp.logical_or, changes, jnp.zeros(num_steps, bool)).mean(dtype=float)
