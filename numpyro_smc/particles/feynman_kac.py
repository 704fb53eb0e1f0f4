"""The Feynman-Kac model: all that the particle loop, and those who use its results, ask of an algorithm.

Such a model says how a cloud starts, how it moves, and what each move weighs. Resampling is the loop's
business. Throughout, N is the number of particles and T the number of steps.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Move(NamedTuple):
    """A cloud after one step, as a `FeynmanKac` model returns it.

    :ivar state: a pytree of all that the particles take to the next step. Each leaf has N elements along the
        model's `particle_axis`.
    :ivar log_weights: (N,), the incremental log-weights log G_t of this step.
    :ivar record: a pytree of whatever the history should keep of this step, or None. An
        `ImportanceSampler` needs the one that `recorded_move` makes.
    """

    state: Any
    log_weights: Array
    record: Any


class End(NamedTuple):
    """The last cloud of a run as it was before `finish`, from which another run can go on."""

    state: Any  # as in a `Move`
    log_weights: Array  # (N,), normalised
    slot: Array | None  # the particle that follows the reference, if there is one
    log_closing: Array  # what `finish` then added to the log-likelihood
    num_steps: Array | int = 0  # the steps of this run and of all the runs that it continues


class History(NamedTuple):
    """Every cloud of a run. If it was summarised, `steps`, `log_weights` and `ancestors` have one row."""

    first: Any  # the record of `start`, or None if the run went on from an earlier one
    steps: Any  # the records of `advance`, stacked along a leading axis (T,)
    last: Any  # the record of `finish`
    initial_log_weights: Array  # (N,), normalised, before the first step
    log_weights: Array  # (T, N), normalised, after each step
    ancestors: Array  # (T, N), each particle's parent in the cloud before
    ess: Array  # (T,), the effective sample size after each step
    resampled: Array  # (T,), whether the cloud was resampled before each step
    end: End
    summaries: Any  # what `summarise` gave for each step, (T, ...), or None


class FeynmanKac(ABC):
    """A Feynman-Kac model: Markov kernels M_t that move the particles, and potentials G_t that weigh them.

    For each step t, the loop resamples if that is due, draws x_t ~ M_t(x_{t-1}, .) for each particle, and
    multiplies its weight by G_t(x_{t-1}, x_t). The weighted paths then approximate

        Q_t(dx_{0:t}) = M_0(dx_0) G_0(x_0) prod_{s=1..t} M_s(x_{s-1}, dx_s) G_s(x_{s-1}, x_s) / Z_t,

    and the product of the steps' mean weights estimates Z_t without bias. If M_t is a proposal q, the
    potential

        G_t = p(x_t, y_t | x_{t-1}) / q(x_t | x_{t-1}, y_t)

    makes Z_t the likelihood. In the bootstrap filter q is the transition, and so G_t = p(y_t | x_t).

    A subclass sets `num_steps` and writes `start` and `advance`. The other methods have defaults, or serve
    one feature each. All work on the whole cloud at once, and are traced. `time` counts the steps from 0.
    Where `slot` is not None, the particle with that index must follow the reference path and take no draw.

    :ivar num_steps: T, the number of steps.
    :ivar is_conditional: whether there is a reference path, as in particle Gibbs.
    :ivar particle_axis: the axis of each leaf of the state along which the particles lie.
    :ivar may_resample: (T,), whether the loop may resample before each step. None allows it before all.
    :ivar rejuvenates: whether `rejuvenate` takes the place of copying the particles that are resampled.
    :ivar num_children: K, if a step can go only so many ways and the cloud tries them all. Before each step
        the loop then keeps P = N // K different particles, and particle i is child i // P of one of them.

    Reference: Chopin and Papaspiliopoulos, An Introduction to Sequential Monte Carlo.
    """

    num_steps: int
    is_conditional: bool = False
    particle_axis: int = 0
    may_resample: Array | None = None
    rejuvenates: bool = False
    num_children: int = 0

    @abstractmethod
    def start(self, key: Array, num_particles: int, slot: Array | None) -> Move:
        """Draw the cloud before the first step from M_0, with the log-weights log G_0, (N,)."""

    @abstractmethod
    def advance(self, key: Array, time: Array, state: Any, num_particles: int, slot: Array | None) -> Move:
        """Move the cloud `state` through step `time` by M_t, with the log-weights log G_t, (N,)."""

    def revise(self, key: Array, time: Array, cloud: Move, log_likelihood: Array) -> Move:
        """Change the cloud after step `time` in the light of all its particles. By default it is kept.

        :param cloud: what `advance` gave, but with whole log-weights, whose exponentials sum to this step's
            likelihood.
        :param log_likelihood: that of the earlier steps of this run.
        """
        return cloud

    def finish(self, state: Any, num_particles: int) -> Move:
        """Weigh the last cloud by whatever is observed after the steps. By default nothing is."""
        return Move(state, jnp.zeros(num_particles), None)

    def look_ahead(self, key: Array, time: Array, state: Any, log_weights: Array) -> Array | None:
        """Return finite log eta, (N,), by which resampling before step `time` favours particles, or None.

        Ancestors are then drawn in proportion to w * eta, where `log_weights` are the normalised log w, and
        each offspring's weight is divided by the eta of its parent. This is the auxiliary particle filter. A
        model with a reference must return None.
        """
        return None

    def rejuvenate(self, key: Array, state: Any, log_weights: Array, ancestors: Array) -> Any:
        """Return the state after resampling, in place of copies of the particles `ancestors`, (N,).

        It is called only if `rejuvenates` is set, and never on the cloud that `start` drew.
        """
        raise NotImplementedError

    def log_link(self, time: Array, state: Any, num_particles: int) -> Array:
        """Return the log-density of the reference from step `time` on, after each particle: (N,).

        Ancestor sampling draws the reference's parent in proportion to the weights times this density. A term
        that all particles share may be left out. With NaN, the reference keeps its ancestor.
        """
        raise NotImplementedError

    def reference_child(self, time: Array | None) -> Array:
        """Return which of `num_children` ways the reference goes at a step, or with None its first slot."""
        raise NotImplementedError

    def summarise(self, record: Any, log_weights: Array) -> Any:
        """Return the means and standard deviations of one cloud by site, for a run without a history."""
        raise NotImplementedError

    def draw_states(self, key: Array, state: Any) -> Any:
        """Return a whole state, (S, ...), for each of S particles of the last cloud, to forecast from."""
        raise NotImplementedError

    def draw_path(self, key: Array, history: History) -> Any:
        """Draw one path of a finished run by the final weights, as the MCMC kernels need."""
        raise NotImplementedError


def copies(state: Any, ancestors: Array, axis: int = 0) -> Any:
    """Return the cloud whose particles are copies of those numbered by `ancestors`, (N,)."""
    return jax.tree.map(lambda leaf: jnp.take(leaf, ancestors, axis, mode="clip"), state)
