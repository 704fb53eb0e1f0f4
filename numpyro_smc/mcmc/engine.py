"""What a kernel needs of a filter, whether the model has a scan or many targets."""

from collections.abc import Callable
from typing import Any, Protocol

import jax
from jax import Array

from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.state_space import StateSpace

# The conditional filter works with very few particles, but the search for a first path does not.
MIN_PARTICLES_TO_START = 256


class Engine(Protocol):
    """A filter with its settings. It is hashable, and the models that it gets have all their parameters."""

    def log_likelihood(self, model: StateSpace, rng_key: Array) -> Array:
        """The log of an unbiased estimate."""

    def draw_path(self, model: StateSpace, rng_key: Array) -> tuple[Array, Sites]:
        """Such an estimate, and one path from the same run."""

    def sample_of(self, model: StateSpace, sites: Sites) -> Sites:
        """What the user gets of a state's sites: with deterministic sites, and without private ones."""

    def check_start(self, model: StateSpace, sites: Sites, moves_path: bool, needs_density: bool) -> None:
        """Raise or warn about what only the numbers of a first state can show."""

    def describe(self) -> dict[str, Any]:
        """The settings, for an export."""


class GibbsEngine(Engine, Protocol):
    """An `Engine` that also has a conditional form, and the density of a path."""

    def move_path(self, model: StateSpace, rng_key: Array, sites: Sites) -> tuple[Sites, Array]:
        """A move that leaves the path's posterior invariant, and the fraction of times that it changed."""

    def log_joint(self, model: StateSpace, sites: Sites) -> Array:
        """The log-density of a path and the data."""

    def value_and_grad(self, function: Callable[[Array], Array], position: Array) -> tuple[Array, Array]:
        """Differentiate a function of `log_joint`, in the mode that suits it."""

    def for_start(self) -> "Engine":
        """The engine with which particle Gibbs looks for a first path."""


def forward_value_and_grad(function: Callable[[Array], Array], position: Array) -> tuple[Array, Array]:
    """As `jax.value_and_grad(function)(position)`, in forward mode."""
    gradient, value = jax.jacfwd(lambda point: (function(point),) * 2, has_aux=True)(position)
    return value, gradient
