"""The `Engine` for a model with a scan."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_smc.errors import ModelError, quoted, warn
from numpyro_smc.filters import running
from numpyro_smc.filters.conditional import with_ancestor_sampling
from numpyro_smc.filters.handler import ParticleFilter
from numpyro_smc.filters.loop import Settings
from numpyro_smc.mcmc.engine import MIN_PARTICLES_TO_START, forward_value_and_grad
from numpyro_smc.model.dynamics import Dynamics, Sites
from numpyro_smc.model.gaps import has_gaps_in_inputs
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.trees import where


@dataclass(frozen=True)
class ScanEngine:
    settings: Settings
    is_forward: bool = False  # the mode of differentiation: reverse gives NaN where an input has gaps

    @classmethod
    def conditional(
        cls, pf: ParticleFilter, model: StateSpace, ancestor_sampling: bool | None
    ) -> "ScanEngine":
        """The engine that moves paths. A kernel's `ancestor_sampling` overrides its filter's."""
        if not pf._is_random or getattr(pf, "marginalize", None):
            raise ValueError(
                f"{type(pf).__name__} integrates states out, so it has no conditional form to move a path "
                "with. Give it to smc.PMMH."
            )
        if getattr(pf, "mesh", None) is not None:
            raise ValueError(
                "The conditional filter keeps its cloud on one device. Leave mesh out, or give this filter "
                "to smc.PMMH."
            )
        wanted = getattr(pf, "ancestor_sampling", None) if ancestor_sampling is None else ancestor_sampling
        return cls(
            with_ancestor_sampling(ParticleFilter._settings(pf, model), model, wanted),
            has_gaps_in_inputs(model),
        )

    def log_likelihood(self, model: StateSpace, rng_key: Array) -> Array:
        return running.log_likelihood(model, None, self.settings, rng_key)

    def draw_path(self, model: StateSpace, rng_key: Array) -> tuple[Array, Sites]:
        return running.draw_path(model, None, self.settings, rng_key)

    def move_path(self, model: StateSpace, rng_key: Array, sites: Sites) -> tuple[Sites, Array]:
        old = {name: sites[name] for name in (*model.drawn, *model.states)}
        log_total, new = running.draw_path(model, old, self.settings, rng_key)
        new = where(log_total > -jnp.inf, new, old)
        num_steps = model.program.num_steps
        changes = ((new[name] != old[name]).reshape(num_steps, -1).any(-1) for name in model.states)
        return new, functools.reduce(jnp.logical_or, changes, jnp.zeros(num_steps, bool)).mean(dtype=float)

    def log_joint(self, model: StateSpace, sites: Sites) -> Array:
        return Dynamics(model).log_joint(sites)

    def value_and_grad(self, function: Callable[[Array], Array], position: Array) -> tuple[Array, Array]:
        if self.is_forward:
            return forward_value_and_grad(function, position)
        return jax.value_and_grad(function)(position)

    def sample_of(self, model: StateSpace, sites: Sites) -> Sites:
        return Dynamics(model).with_deterministic(sites)

    def for_start(self) -> "ScanEngine":
        size = max(self.settings.num_particles, MIN_PARTICLES_TO_START)
        return ScanEngine(Settings(size, self.settings.resampling, 0.5, guide=self.settings.guide))

    def check_start(self, model: StateSpace, sites: Sites, moves_path: bool, needs_density: bool) -> None:
        names = [name for name, flag in _is_noiseless(model, sites).items() if flag] if moves_path else []
        cause = f"Site {quoted(names)} has no density where its scale is zero or its covariance singular"
        if names and needs_density:
            raise ModelError(f"{cause}, so NUTS cannot move the parameters. Add some noise, or use smc.PMMH.")
        if names and self.settings.ancestor_sampling:
            warn(f"{cause}. Using plain conditional SMC at those steps, which is exact but mixes slowly.")

    def describe(self) -> dict[str, Any]:
        return self.settings.describe()


@jax.jit
def _is_noiseless(model: StateSpace, sites: Sites) -> Sites:
    log_probs = Dynamics(model).replay(sites, "log_prob", (*model.drawn, *model.states)).sites
    return {name: ~(log_prob < jnp.inf).all() for name, log_prob in log_probs.items()}
