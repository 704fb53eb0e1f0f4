"""The `Engine` for a `GaussianFilter`, with which PMMH is plain Metropolis-Hastings."""

from dataclasses import dataclass
from typing import Any

from jax import Array

from numpyro_smc.errors import warn
from numpyro_smc.filters import kalman_passes
from numpyro_smc.filters.gaussian_filter import GaussianFilter
from numpyro_smc.gaussian.rules import Rule
from numpyro_smc.model.dynamics import Dynamics, Sites
from numpyro_smc.model.linearity import linearity_of
from numpyro_smc.model.state_space import StateSpace


@dataclass(frozen=True)
class GaussianEngine:
    rule: Rule

    @classmethod
    def of(cls, filter: GaussianFilter, model: StateSpace) -> "GaussianEngine":
        """The engine for a model. It warns if the chain's target will not be the posterior."""
        for flaw in linearity_of(model).flaws[:1]:
            warn(
                f"The posterior will be approximate, because {flaw.subject} {flaw.cause}, and GaussianFilter "
                f"treats that by the rule {filter.rule}. A particle filter makes it exact."
            )
        return cls(filter.rule)

    def log_likelihood(self, model: StateSpace, rng_key: Array) -> Array:
        return kalman_passes.log_likelihood(model, self.rule)

    def draw_path(self, model: StateSpace, rng_key: Array) -> tuple[Array, Sites]:
        return kalman_passes.draw_path(model, self.rule, rng_key)

    def sample_of(self, model: StateSpace, sites: Sites) -> Sites:
        return Dynamics(model).with_deterministic(sites)

    def check_start(self, model: StateSpace, sites: Sites, moves_path: bool, needs_density: bool) -> None:
        """Nothing: PMMH needs no transition density."""

    def describe(self) -> dict[str, Any]:
        return {"filter": "GaussianFilter", "rule": repr(self.rule)}
