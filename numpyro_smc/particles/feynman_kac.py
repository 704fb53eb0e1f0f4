"""The Feynman-Kac model: all that the particle loop, and those who use its results, ask of an algorithm.

Such a model says how a cloud starts, how it moves, and what each move weighs. Resampling is the loop's
business. Only `start` and `advance` must be written. The others have defaults, or serve one feature each.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Move(NamedTuple):
    """A cloud after one step. `log_weights` has shape (N,)."""

    state: Any
    log_weights: Array  # this step's increments
    record: Any  # whatever the history should keep


class End(NamedTuple):
    """The last cloud before `finish`, from which another run can go on."""

    state: Any
    log_weights: Array  # (N,), normalised
    slot: Array | None
    log_closing: Array  # what `finish` then added to the log-likelihood
    num_steps: Array | int = 0  # of this run and all that it continues


class History(NamedTuple):
    """Every cloud of a run. If it was summarised, `steps`, `log_weights` and `ancestors` have one row."""

    first: Any  # the records of start (None if it was skipped), of each advance, and of finish
    steps: Any
    last: Any
    initial_log_weights: Array  # (N,)
    log_weights: Array  # (T, N)
    ancestors: Array  # (T, N)
    ess: Array  # (T,)
    resampled: Array  # (T,)
    end: End
    summaries: Any  # (T, ...)


class FeynmanKac(ABC):
    """Moves and weighs a cloud. Where `slot` is not None, that particle follows the reference."""

    num_steps: int
    is_conditional = False  # whether there is a reference
    particle_axis = 0  # of each leaf of the state
    may_resample: Array | None = None  # (T,): before which steps. None: all
    rejuvenates = False  # whether `rejuvenate` takes the place of copying

    @abstractmethod
    def start(self, key: Array, num_particles: int, slot: Array | None) -> Move:
        """The cloud before the first step."""

    @abstractmethod
    def advance(self, key: Array, time: Array, state: Any, num_particles: int, slot: Array | None) -> Move:
        """The cloud after step `time`."""

    def revise(self, key: Array, time: Array, cloud: Move, log_likelihood: Array) -> Move:
        """The cloud after step `time`, changed in the light of all its particles. By default it is kept.

        :param cloud: what `advance` gave, with whole log-weights, whose sum is this step's likelihood.
        :param log_likelihood: of the earlier steps of this run.
        """
        return cloud

    def finish(self, state: Any, num_particles: int) -> Move:
        """Weighs the last cloud by whatever is observed after the steps."""
        return Move(state, jnp.zeros(num_particles), None)

    def look_ahead(self, key: Array, time: Array, state: Any, log_weights: Array) -> Array | None:
        """(N,) finite log-factors by which resampling before step `time` favours particles, or None.

        The offspring's weights undo them. It is not for a model with a reference.
        """
        return None

    def rejuvenate(self, key: Array, state: Any, log_weights: Array, ancestors: Array) -> Any:
        """The state after resampling, if `rejuvenates`. The cloud that `start` drew is left as it is."""
        raise NotImplementedError

    def log_link(self, time: Array, state: Any, num_particles: int) -> Array:
        """For ancestor sampling, (N,): the reference's log-density from step `time` on after each particle.

        A term that all particles share may be left out. With NaN, the reference keeps its ancestor.
        """
        raise NotImplementedError

    def summarise(self, record: Any, log_weights: Array) -> Any:
        """For a run without a history: the mean and the standard deviation of one cloud, by site."""
        raise NotImplementedError

    def draw_states(self, key: Array, state: Any) -> Any:
        """For forecasts: a whole state (S, ...) from each of S particles of the last cloud."""
        raise NotImplementedError

    def draw_path(self, key: Array, history: History) -> Any:
        """For the kernels: one path of a finished run, chosen by the final weights."""
        raise NotImplementedError


def copies(state: Any, ancestors: Array, axis: int = 0) -> Any:
    """The cloud whose particles are those numbered by `ancestors`."""
    return jax.tree.map(lambda leaf: jnp.take(leaf, ancestors, axis, mode="clip"), state)
