"""A filter's clouds as a trellis, with the model's density on the link between any two particles."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_smc.errors import ModelError, is_concrete
from numpyro_smc.filters.result import FilterResult, model_of
from numpyro_smc.model.dynamics import Dynamics, Sites, State
from numpyro_smc.particles.pairwise import pairwise_log_sum
from numpyro_smc.particles.weights import zero_if_invalid


def obstacle_to_pairing(filtered: FilterResult, caller: str) -> str | None:
    """Why particles of neighbouring steps cannot be paired freely, if they cannot."""
    obstacle = model_of(filtered, caller).structure.obstacle
    for name, is_noiseless in filtered._is_noiseless.items():
        if not obstacle and is_concrete(is_noiseless) and np.any(is_noiseless):
            return (
                f"site {name!r} has none at step {np.argmax(is_noiseless)}, where its scale is zero or its "
                "covariance singular. Put some noise on every part of it"
            )
    return obstacle


def check_transition_density(filtered: FilterResult, caller: str) -> None:
    """Raise unless particles of neighbouring steps can be paired freely."""
    if obstacle := obstacle_to_pairing(filtered, caller):
        raise ModelError(
            f"{caller} needs a transition density, but {obstacle}. smc.ancestral_sample works without one."
        )


class Trellis:
    """Pairwise sums over a result that has a transition density. Make one inside the traced function."""

    def __init__(self, filtered: FilterResult) -> None:
        assert filtered._model is not None
        self.filtered, self.model, self.dynamics = filtered, filtered._model, Dynamics(filtered._model)
        self.num_particles = filtered.log_weights.shape[1]
        self.times = self.dynamics.times

    def _each(self, function: Any, clouds: Any) -> Any:
        return jax.vmap(function, axis_size=self.num_particles)(clouds)

    def values(self, time: Array | int) -> Sites:
        """The latent sites of row `time`."""
        return {name: self.filtered.particles[name][time] for name in self.model.coordinates}

    def voided(self, results: Any) -> Any:
        """`results`, with NaN for floats if a step had no density. Under `jit` that cannot raise."""
        is_void = jnp.any(jnp.array([flags.any() for flags in self.filtered._is_noiseless.values()]))
        return jax.tree.map(
            lambda leaf: (
                jnp.where(is_void, jnp.nan, leaf) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf
            ),
            results,
        )

    def _log_link(self, time: Array, state: State, values: Sites) -> Array:
        # Gaps that are drawn only to be recorded must not move the mode of the states.
        return self.dynamics.log_transition(time, state, values, without=self.model.structure.unread_gaps)

    def _states_after(self, time: Array) -> State:
        return self._each(lambda values: self.dynamics.state_from(time, values), self.values(time))

    def parents(self, time: Array) -> tuple[State, Array]:
        """The states that enter step `time`, and their filtering log-weights."""
        earlier, filtered = jnp.maximum(time - 1, 0), self.filtered
        first = self._each(lambda values: self.dynamics.first_state(values).carry, filtered.initial_particles)
        carry, log_weights = jax.tree.map(
            lambda initial, later: jnp.where(time == 0, initial, later),
            (first, filtered.initial_log_weights),
            (self._states_after(earlier).carry, filtered.log_weights[earlier]),
        )
        return State(carry, {}), log_weights

    def log_forward(self, time: Array) -> Array:
        """The filtering log-density at row `time`'s particles, without `log_closing` or its constant."""

        def link(values: Sites, state: State) -> Array:
            return self._log_link(time, state, values)

        return pairwise_log_sum(link, self.values(time), *self.parents(time), self.num_particles)

    def log_backward(self, time: Array, log_weights: Array) -> Array:
        """For each parent of step `time`, the log of its links to that row, summed with `log_weights`."""

        def link(state: State, values: Sites) -> Array:
            return self._log_link(time, state, values)

        return pairwise_log_sum(
            link, self.parents(time)[0], self.values(time), log_weights, self.num_particles
        )

    def log_opening(self) -> Array:
        """At each initial particle, the log-density of the sites before the scan."""
        dynamics, initial = self.dynamics, self.filtered.initial_particles
        return zero_if_invalid(
            self._each(lambda one: dynamics.log_density("before", dynamics.before(one)), initial)
        )

    def log_closing(self) -> Array:
        """At each particle of the last row, the log-density of the sites after the scan."""
        dynamics, states = self.dynamics, self._states_after(self.times[-1])
        return zero_if_invalid(
            self._each(lambda one: dynamics.log_density("after", dynamics.after(one)), states)
        )
