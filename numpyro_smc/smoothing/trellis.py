"""A filter's clouds as a trellis, with the model's density on the link between any two particles."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_smc._private import eval_context
from numpyro_smc.errors import ModelError, is_concrete, quoted
from numpyro_smc.filters.marginals import Filtered, needs_particles
from numpyro_smc.filters.particle.run import ParticleRun
from numpyro_smc.model.dynamics import Dynamics, Sites, State, total
from numpyro_smc.particles.pairwise import pairwise
from numpyro_smc.particles.trees import rows_of, voided
from numpyro_smc.particles.weights import zero_if_invalid


def obstacle_to_pairing(filtered: ParticleRun) -> str | None:
    """Say why particles of neighbouring steps cannot be paired freely, or return None."""
    obstacle = filtered.known_obstacle()
    if obstacle or not is_concrete(filtered):
        return obstacle
    structure = filtered.model.structure
    if structure.centring.noise:
        with eval_context():
            is_singular = np.asarray(_is_singular(filtered))
        if is_singular.any():
            return (
                f"at step {is_singular.argmax()} the noise {quoted(structure.centring.noise)} does not move "
                f"{quoted(structure.centring.states)} in every direction. Put some noise on every part of it"
            )
    return None


def with_particles(filtered: Filtered, caller: str) -> ParticleRun:
    """Return the run, or raise if it has no particles."""
    if not isinstance(filtered, ParticleRun):
        raise needs_particles(filtered, caller)
    return filtered


def check_transition_density(filtered: Filtered, caller: str) -> ParticleRun:
    """Return the run, or raise unless particles of neighbouring steps can be paired freely."""
    filtered = with_particles(filtered, caller)
    filtered.check_ancestry(caller)
    obstacle = obstacle_to_pairing(filtered)
    if obstacle:
        raise ModelError(
            f"{caller} needs a transition density, but {obstacle}. smc.ancestral_sample and smc.fixed_lag "
            "work without one."
        )
    return filtered


class Trellis:
    """Computes pairwise sums over a run that has a transition density. Make one inside the traced function.

    A point is one value for each of the model's `coordinates`; `points` have a leading axis.
    """

    def __init__(self, filtered: ParticleRun) -> None:
        self.filtered = filtered
        self.model = filtered.model
        self.dynamics = Dynamics(filtered.model)
        self.num_particles = filtered.log_weights.shape[1]
        self.times = self.dynamics.times
        self.names = self.model.scored_coordinates

    def size_of(self, points: Any) -> int:
        """Return the number of points, or of particles where the model gives them nothing to hold."""
        return next((len(leaf) for leaf in jax.tree.leaves(points)), self.num_particles)

    def _each(self, function: Callable[..., Any], *points: Any) -> Any:
        return jax.vmap(function, axis_size=self.size_of(points))(*points)

    def points(self, time: Array | int) -> Sites:
        """Return the particles of row `time`."""
        return {name: self.filtered.particles[name][time] for name in self.model.coordinates}

    def voided(self, results: Any) -> Any:
        """Return `results`, with NaN if a step had no density or no particle, as `jit` cannot raise."""
        flags = [~jnp.isfinite(self.filtered.log_likelihood), *self.filtered.is_noiseless.values()]
        if self.model.structure.centring.noise:
            flags.append(_is_singular(self.filtered))
        return voided(results, jnp.any(jnp.array([flag.any() for flag in flags])))

    def log_link(self, time: Array, state: State, point: Sites) -> Array:
        """Return log p(point, observations of row `time` | state), for one state and one point."""
        return self.dynamics.log_transition(time, state, point, without=self.model.structure.unread_gaps)

    def states_after(self, time: Array, points: Sites) -> State:
        """Return the states in which points of row `time` leave their step."""
        return self._each(lambda point: self.dynamics.state_from(time, point), points)

    def first_states(self, initial: Sites) -> State:
        """Return the states in which values of the initial-state sites enter the scan."""
        return State(self._each(lambda values: self.dynamics.first_state(values).carry, initial), {})

    def parents(self, time: Array) -> tuple[State, Array]:
        """Return the states that enter step `time`, and their filtering log-weights."""
        earlier = jnp.maximum(time - 1, 0)
        filtered = self.filtered
        carry, log_weights = jax.tree.map(
            lambda initial, later: jnp.where(time == 0, initial, later),
            (filtered.first_carries(self.dynamics), filtered.initial_log_weights),
            (self.states_after(earlier, self.points(earlier)).carry, filtered.log_weights[earlier]),
        )
        return State(carry, {}), log_weights

    def log_forward(
        self,
        time: Array,
        points: Sites,
        parents: tuple[State, Array] | None = None,
        reduce: Callable[[Array], Array] = jax.nn.logsumexp,
    ) -> Array:
        """Return log sum_i W_i p(x, observations | parent i) at each of the `points` x of row `time`.

        That is the filtering log-density, without `log_closing` or its constant.

        :param parents: states and log-weights that replace the filter's own.
        :param reduce: what replaces the sum, as the maximum does for `viterbi`.
        """

        def link(point: Sites, state: State) -> Array:
            return self.log_link(time, state, point)

        states, log_weights = parents or self.parents(time)
        return pairwise(link, points, states, log_weights, self.size_of(points), reduce)

    def log_backward(
        self, time: Array, states: State, children: Sites, log_weights: Array, size: int
    ) -> Array:
        """Return log sum_j V_j p(child j, observations | state), for `size` states that enter step `time`.

        The V_j are the exponentials of `log_weights`, one for each of the `children`.
        """

        def link(state: State, point: Sites) -> Array:
            return self.log_link(time, state, point)

        return pairwise(link, states, children, log_weights, size)

    def log_opening(self, initial: Sites) -> Array:
        """Return the log-density of all sites before the scan, at values of the initial-state sites."""
        dynamics = self.dynamics
        if self.filtered.is_resumed:
            return jnp.zeros(self.size_of(initial))
        return zero_if_invalid(
            self._each(lambda one: dynamics.log_density("before", dynamics.before(one)), initial)
        )

    def log_closing(self, points: Sites) -> Array:
        """Return the log-density of the sites after the scan, at points of the last row."""
        dynamics = self.dynamics
        last = self.times[-1]

        def log_density(point: Sites) -> Array:
            return dynamics.log_density("after", dynamics.after(dynamics.state_from(last, point)))

        return zero_if_invalid(self._each(log_density, points))

    def log_constants(self) -> tuple[Array, Array]:
        """Return the filter's log normalising constants: that of `log_opening`, and each row's (T,)."""
        dynamics = self.dynamics
        filtered = self.filtered
        if filtered.is_resumed:
            return jnp.zeros(()), filtered.step_log_likelihood
        best = filtered.initial_log_weights.argmax()
        scope = dynamics.before({name: cloud[best] for name, cloud in filtered.initial_particles.items()})
        # The filter counts the data before the scan in its first step.
        log_weight = total(scope.get("log_weight", dynamics.scored("before")).values())
        opening = log_weight - filtered.initial_log_weights[best] - jnp.log(self.num_particles)
        return opening, filtered.step_log_likelihood.at[0].add(-opening)


@jax.jit
def _is_singular(filtered: ParticleRun) -> Array:
    """Tell for each row (T,) whether the noise of a live particle left a direction of its state unmoved."""
    trellis = Trellis(filtered)

    def at(time: Array) -> Array:
        states, _ = trellis.parents(time)
        parents = rows_of(states, filtered.ancestors[time])
        slopes = jax.vmap(lambda state, point: trellis.dynamics.with_noise(time, state, point)[1])(
            parents, trellis.points(time)
        )
        return (~jnp.isfinite(slopes) & (filtered.log_weights[time] > -jnp.inf)).any()

    return lax.map(at, trellis.times)
