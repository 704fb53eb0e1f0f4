"""The one particle loop: resample, move, weigh.

What moves and weighs the particles is a `FeynmanKac` model, and the loop knows nothing else about
it. The product over steps of the mean weight estimates the likelihood without bias, whichever steps
resample.

In the conditional form one slot holds a reference path. Drawing a path from the result then leaves
the smoothing distribution invariant for any number of particles (Kokkala: Particle and Sigma-Point
Methods for State and Parameter Estimation, section 3.5).
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax, random

from numpyro_smc.particles.resampling import resample, resample_around
from numpyro_smc.particles.streams import fast_key
from numpyro_smc.particles.weights import Weights, choose, normalize, zero_if_invalid


class Settings(NamedTuple):
    """The choices that shape the compiled loop."""

    num_particles: int
    resampling: str
    ess_threshold: float
    ancestor_sampling: bool = False
    # Both are hashable. `sampler(model, reference, settings)` makes the `FeynmanKac` model.
    sampler: Callable[..., Any] | None = None  # None: importance sampling
    guide: Any = None  # a proposal that is derived from the model

    def describe(self) -> dict[str, Any]:
        """The settings as plain values, for an export."""
        chosen = {name: value for name, value in self._asdict().items() if value is not None}
        return chosen | {name: repr(chosen[name]) for name in ("sampler", "guide") if name in chosen}


class Move(NamedTuple):
    """A cloud after one step. `log_weights` has shape (N,)."""

    state: Any
    log_weights: Array  # this step's increments
    record: Any  # whatever the history should keep


class FeynmanKac(Protocol):
    """Moves and weighs a cloud. Where `slot` is not None, that particle follows the reference."""

    num_steps: int
    is_conditional: bool
    particle_axis: int  # of each leaf of the state
    may_resample: Array | None  # (T,): before which steps. None: all

    def start(self, key: Array, num_particles: int, slot: Array | None) -> Move: ...

    def advance(
        self, key: Array, time: Array, state: Any, num_particles: int, slot: Array | None
    ) -> Move: ...

    def finish(self, state: Any, num_particles: int) -> Move: ...

    def log_link(self, time: Array, state: Any, num_particles: int) -> Array:
        """For each particle, the log-density of the reference's step `time` following on from it."""


class History(NamedTuple):
    """Every cloud of a run."""

    first: Any  # the records of start, of each advance, and of finish
    steps: Any
    last: Any
    initial_log_weights: Array  # (N,)
    log_weights: Array  # (T, N)
    ancestors: Array  # (T, N)
    ess: Array  # (T,)
    resampled: Array  # (T,)


class _Cloud(NamedTuple):
    state: Any
    weights: Weights
    slot: Array | None


def _select(model: FeynmanKac, settings: Settings, key: Array, time: Array, cloud: _Cloud) -> tuple:
    """Resample if it is due: (ancestors, state, log-weights, reference's slot, whether it was due)."""
    n, weights = settings.num_particles, cloud.weights

    def keep() -> tuple:
        return jnp.arange(n, dtype=jnp.int32), cloud.state, weights.log, cloud.slot

    def renew() -> tuple:
        if cloud.slot is None:
            ancestors, slot = resample(key, weights.offspring, settings.resampling), None
        else:
            parent_key, others_key = random.split(key)
            parent = cloud.slot
            if settings.ancestor_sampling:
                links = model.log_link(time, cloud.state, n)
                linked = zero_if_invalid(weights.log + links)
                # After a step without noise, which has no density, no other parent is possible.
                can_move = (links[parent] < jnp.inf) & (linked.max() > -jnp.inf)
                parent = jnp.where(can_move, choose(parent_key, linked), parent)
            ancestors, slot = resample_around(others_key, weights.offspring, settings.resampling, parent)
        state = jax.tree.map(
            lambda leaf: jnp.take(leaf, ancestors, model.particle_axis, mode="clip"), cloud.state
        )
        # A cloud with no weight left stays that way.
        uniform = jnp.where(weights.top > -jnp.inf, -jnp.log(n), -jnp.inf)
        return ancestors, state, jnp.full_like(weights.scaled, uniform), slot

    if settings.ess_threshold == 0 or (settings.ess_threshold == 1 and model.may_resample is None):
        return *(renew() if settings.ess_threshold else keep()), jnp.bool(settings.ess_threshold)
    is_due = (weights.ess < settings.ess_threshold * n) | (settings.ess_threshold == 1)
    is_due &= True if model.may_resample is None else model.may_resample[time]
    return *lax.cond(is_due, renew, keep), is_due


def run_loop(
    model: FeynmanKac, settings: Settings, rng_key: Array, keep_history: bool
) -> tuple[Array, History | None]:
    """Return each step's log-likelihood (T,), and the history if it is asked for."""
    n = settings.num_particles
    slot_key, start_key, select_key, move_key = random.split(fast_key(rng_key), 4)
    slot = random.randint(slot_key, (), 0, n, jnp.int32) if model.is_conditional else None
    first = model.start(start_key, n, slot)
    initial = normalize(zero_if_invalid(first.log_weights))

    def step(cloud: _Cloud, inputs: tuple[Array, Array, Array]) -> tuple[_Cloud, Any]:
        time, select_key, move_key = inputs
        ancestors, state, log_weights, slot, resampled = _select(model, settings, select_key, time, cloud)
        move = model.advance(move_key, time, state, n, slot)
        weights = normalize(zero_if_invalid(log_weights + move.log_weights))
        row = (move.record, weights.log, ancestors, weights.ess, resampled) if keep_history else None
        return _Cloud(move.state, weights, slot), (weights.log_total, row)

    times = jnp.arange(model.num_steps, dtype=jnp.int32)
    inputs = times, random.split(select_key, len(times)), random.split(move_key, len(times))
    cloud, (increments, rows) = lax.scan(step, _Cloud(first.state, initial, slot), inputs)

    last = model.finish(cloud.state, n)
    final = normalize(zero_if_invalid(cloud.weights.log + last.log_weights))
    increments = increments.at[0].add(initial.log_total - jnp.log(n)).at[-1].add(final.log_total)
    if rows is None:
        return increments, None
    records, log_weights, ancestors, ess, resampled = rows
    log_weights, ess = log_weights.at[-1].set(final.log), ess.at[-1].set(final.ess)
    return increments, History(
        first.record, records, last.record, initial.log, log_weights, ancestors, ess, resampled
    )
