"""What a kernel, an estimator or a prediction needs of a filter, inside compiled code."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_smc.errors import ModelError, quoted
from numpyro_smc.model.dynamics import Dynamics, Sites
from numpyro_smc.model.state_space import StateSpace

# The conditional filter works with very few particles, but the search for a first path does not.
MIN_PARTICLES_TO_START = 256


class Algorithm(ABC):
    """A filter's settings for one model. It is hashable, and its models have all their parameters."""

    @abstractmethod
    def log_likelihood(self, model: StateSpace, rng_key: Array) -> Array:
        """The log-likelihood, or the log of an unbiased estimate."""

    @abstractmethod
    def draw_path(self, model: StateSpace, rng_key: Array) -> tuple[Array, Sites]:
        """The same, and one path from that run: `model.drawn` (...), and `model.path_sites` (T, ...)."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """The settings, for an export."""

    def surrogate(self, model: StateSpace) -> tuple[Array, Any]:
        """If the filter `has_surrogate`: a smooth function near the log-likelihood, which steers proposals.

        With it comes what the filter found on its way, which as the `guess` of a model with similar
        parameters saves time. Guesses have the form of `first_guess`, and may be averaged.
        """
        return self.log_likelihood(model, jax.random.key(0)), None

    def first_guess(self, model: StateSpace) -> Any:
        """The `guess` from which a chain starts."""
        return None

    @property
    def can_pause(self) -> bool:
        """Whether `advance` can stop in the middle of a model's rows."""
        return False

    def begin(self, model: StateSpace, rng_key: Array, earlier: Any) -> tuple[Any, Array]:
        """For `SMC2`: the filter's state before row 0, and what that adds to the log-likelihood.

        :param earlier: the last state for the model that this one continues, or None.
        """
        return earlier, jnp.zeros(())

    def advance(self, model: StateSpace, rng_key: Array, state: Any, span: Array) -> tuple[Any, Array]:
        """For `SMC2`: the state after the rows `range(*span)`, and (T,) with their log-likelihoods."""
        raise ValueError(
            "SMC2 needs a filter that takes the rows one by one, such as smc.SIR, smc.GaussianFilter or "
            "smc.DiscreteFilter."
        )

    def approximation(self, model: StateSpace) -> str | None:
        """Why the likelihood is not that of the model itself, if it is not."""
        return None

    def sample_of(self, model: StateSpace, sites: Sites) -> Sites:
        """What the user gets of a state's sites: with deterministic sites, and without private ones."""
        return Dynamics(model).with_deterministic(sites)

    def check_start(self, model: StateSpace, sites: Sites, moves_path: bool, needs_density: bool) -> None:
        """Raise or warn about what only the numbers of a chain's first state can show."""
        return None


class GibbsEngine(Algorithm):
    """An `Algorithm` that also has a conditional form, and the density of a path."""

    is_forward = True  # the mode of differentiation: reverse gives NaN where an input has gaps

    @abstractmethod
    def move_path(self, model: StateSpace, rng_key: Array, sites: Sites) -> tuple[Sites, Array]:
        """A move that leaves the path's posterior invariant, and the fraction of times that it changed."""

    @abstractmethod
    def log_joint(self, model: StateSpace, sites: Sites) -> Array:
        """The log-density of a path and the data."""

    @abstractmethod
    def for_start(self) -> Algorithm:
        """The engine with which particle Gibbs looks for a first path."""

    def log_likelihood_given(self, model: StateSpace, rng_key: Array, sites: Sites) -> Array:
        """If the filter `has_surrogate`: the estimate of a run that is known to have drawn this path."""
        raise NotImplementedError

    def value_and_grad(self, function: Callable[[Array], Array], position: Array) -> tuple[Array, Array]:
        """Differentiate a function of `log_joint`. Forward mode suits loops of no fixed length, and gaps."""
        if not self.is_forward:
            return jax.value_and_grad(function)(position)
        gradient, value = jax.jacfwd(lambda point: (function(point),) * 2, has_aux=True)(position)
        return value, gradient


class ExactEngine(GibbsEngine):
    """That of a filter without particles. Particle Gibbs draws each path afresh."""

    def move_path(self, model: StateSpace, rng_key: Array, sites: Sites) -> tuple[Sites, Array]:
        # A discrete state counts as changed even if it comes out the same.
        return Dynamics(model).latent_part(self.draw_path(model, rng_key)[1]), jnp.ones(())

    def log_joint(self, model: StateSpace, sites: Sites) -> Array:
        return Dynamics(model).log_joint(sites)

    def log_likelihood_given(self, model: StateSpace, rng_key: Array, sites: Sites) -> Array:
        return self.log_likelihood(model, rng_key)

    def for_start(self) -> Algorithm:
        return self

    def check_start(self, model: StateSpace, sites: Sites, moves_path: bool, needs_density: bool) -> None:
        if needs_density:
            check_has_noise(model, sites, needs_density)


def check_has_noise(model: StateSpace, sites: Sites, needs_density: bool) -> str | None:
    """Why a path has no density, if it has none. That is an error if NUTS needs one."""
    if needs_density:
        model.check_has_density(model.random_sites, "NUTS given the path", "use smc.PMMH")
    names = [name for name, flag in _is_noiseless(model, sites).items() if flag]
    cause = f"Site {quoted(names)} has no density where its scale is zero or its covariance singular"
    if names and needs_density:
        raise ModelError(f"{cause}, so NUTS cannot move the parameters. Add some noise, or use smc.PMMH.")
    return cause if names else None


@jax.jit
def _is_noiseless(model: StateSpace, sites: Sites) -> Sites:
    names = [name for name in (*model.drawn, *model.states) if model.program[name].has_density]
    log_probs = Dynamics(model).replay(sites, "log_prob", names).sites
    return {name: ~(log_prob < jnp.inf).all() for name, log_prob in log_probs.items()}
