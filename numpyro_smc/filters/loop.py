"""The one particle loop: resample, move, weigh.

What moves and weighs the particles is a `FeynmanKac` model, and the loop knows nothing else about
it. The product over steps of the mean weight estimates the likelihood without bias, whichever steps
resample, and however a look-ahead tilts the resampling.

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
from numpyro_smc.particles.sharding import resample_sharded, spread
from numpyro_smc.particles.streams import fast_key, for_mesh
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
    mesh: Any = None  # the devices that share the cloud, for importance sampling without a reference

    def describe(self) -> dict[str, Any]:
        """The settings as plain values, for an export."""
        chosen = {name: value for name, value in self._asdict().items() if value is not None}
        chosen |= {"mesh": self.mesh.size} if self.mesh else {}
        return chosen | {name: repr(chosen[name]) for name in ("sampler", "guide") if name in chosen}


class Move(NamedTuple):
    """A cloud after one step. `log_weights` has shape (N,)."""

    state: Any
    log_weights: Array  # this step's increments
    record: Any  # whatever the history should keep


class FeynmanKac(Protocol):
    """Moves and weighs a cloud. Where `slot` is not None, that particle follows the reference.

    A model without a reference may have two more methods:

    - `look_ahead(key, time, state, log_weights)` gives (N,) finite log-factors by which resampling
      before step `time` favours particles. The offspring's weights undo them.
    - `renew(key, state, log_weights, ancestors)` gives the state after resampling, in place of copies of
      the ancestors. It is not applied to the cloud that `start` drew.
    """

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


class End(NamedTuple):
    """The last cloud before `finish`, from which another run can go on."""

    state: Any
    log_weights: Array  # (N,), normalised
    slot: Array | None
    log_closing: Array  # what `finish` then added to the log-likelihood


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


class _Cloud(NamedTuple):
    state: Any
    weights: Weights
    slot: Array | None


def _select(model: Any, settings: Settings, key: Array, time: Array, cloud: _Cloud, allowed: Any) -> tuple:
    """Resample if it is due: (ancestors, state, log-weights, reference's slot, whether it was due)."""
    n, weights = settings.num_particles, cloud.weights
    favour, favoured = None, weights
    if hasattr(model, "look_ahead") and settings.ess_threshold > 0:
        key, ahead_key = random.split(key)
        favour = model.look_ahead(ahead_key, time, cloud.state, weights.log)
        favoured = normalize(weights.log + favour)

    def keep() -> tuple:
        return spread(jnp.arange(n, dtype=jnp.int32), settings.mesh), cloud.state, weights.log, cloud.slot

    def renew() -> tuple:
        if settings.mesh is not None:
            return *resample_sharded(key, weights.log, cloud.state, settings.resampling, settings.mesh), None
        own_key, renew_key = random.split(key) if hasattr(model, "renew") else (key, None)
        if cloud.slot is None:
            ancestors, slot = resample(own_key, favoured.offspring, settings.resampling), None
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
        if renew_key is None:
            state = copies(cloud.state, ancestors, model.particle_axis)
        else:
            state = model.renew(renew_key, cloud.state, weights.log, ancestors)
        # A cloud with no weight left stays that way.
        uniform = jnp.where(weights.top > -jnp.inf, -jnp.log(n), -jnp.inf)
        log_weights = jnp.full_like(weights.scaled, uniform)
        if favour is not None:
            log_weights += favoured.log_total - favour[ancestors]
        return ancestors, state, log_weights, slot

    if settings.ess_threshold == 0 or (settings.ess_threshold == 1 and allowed is None):
        return *(renew() if settings.ess_threshold else keep()), jnp.bool(settings.ess_threshold)
    is_due = (favoured.ess < settings.ess_threshold * n) | (settings.ess_threshold == 1)
    is_due &= True if allowed is None else allowed[time]
    return *lax.cond(is_due, renew, keep), is_due


def copies(state: Any, ancestors: Array, axis: int = 0) -> Any:
    """The cloud whose particles are those numbered by `ancestors`."""
    return jax.tree.map(lambda leaf: jnp.take(leaf, ancestors, axis, mode="clip"), state)


def run_loop(
    model: FeynmanKac,
    settings: Settings,
    rng_key: Array,
    keep_history: bool,
    start: End | None = None,
    summarise: Callable[[Any, Array], Any] | None = None,
) -> tuple[Array, History | None]:
    """Return each step's log-likelihood (T,), and the history if it is asked for.

    :param start: the end of an earlier run, which takes the place of `model.start`.
    :param summarise: `summarise(record, log_weights)` is kept of each step, and only the last cloud.
    """
    n, times = settings.num_particles, jnp.arange(model.num_steps, dtype=jnp.int32)
    with for_mesh(settings.mesh):
        slot_key, start_key, select_key, move_key = random.split(fast_key(rng_key), 4)
    allowed = model.may_resample
    if start is None:
        slot = random.randint(slot_key, (), 0, n, jnp.int32) if model.is_conditional else None
        first = model.start(start_key, n, slot)
        if hasattr(model, "renew"):
            allowed = (times > 0) & (True if allowed is None else allowed)
    else:
        slot, first = start.slot, Move(start.state, start.log_weights + jnp.log(n), None)
    first = spread(first, settings.mesh)
    initial = normalize(zero_if_invalid(first.log_weights))

    def advance(cloud: _Cloud, inputs: tuple[Array, Array, Array]) -> tuple[_Cloud, Any]:
        time, select_key, move_key = inputs
        ancestors, state, log_weights, slot, resampled = _select(
            model, settings, select_key, time, cloud, allowed
        )
        move = spread(model.advance(move_key, time, state, n, slot), settings.mesh)
        weights = normalize(zero_if_invalid(log_weights + move.log_weights))
        row = ((move.record, weights.log, ancestors), weights.ess, resampled) if keep_history else None
        return _Cloud(move.state, weights, slot), (weights.log_total, row)

    inputs = times, random.split(select_key, len(times)), random.split(move_key, len(times))
    cloud = _Cloud(first.state, initial, slot)
    if summarise is None:
        cloud, (increments, rows), summaries = *lax.scan(advance, cloud, inputs), None
    else:
        cloud, (increments, rows), summaries = _scan_summarising(advance, cloud, inputs, summarise)

    last = model.finish(cloud.state, n)
    final = normalize(zero_if_invalid(cloud.weights.log + last.log_weights))
    increments = increments.at[0].add(initial.log_total - jnp.log(n)).at[-1].add(final.log_total)
    if rows is None:
        return increments, None
    (records, log_weights, ancestors), ess, resampled = rows
    log_weights, ess = log_weights.at[-1].set(final.log), ess.at[-1].set(final.ess)
    if summarise is not None:
        closing = summarise(jax.tree.map(lambda leaf: leaf[-1], records), final.log)
        summaries = jax.tree.map(lambda rows, row: rows.at[-1].set(row), summaries, closing)
    end = End(cloud.state, cloud.weights.log, cloud.slot, final.log_total)
    return increments, History(
        first.record,
        records,
        last.record,
        initial.log,
        log_weights,
        ancestors,
        ess,
        resampled,
        end,
        summaries,
    )


def _scan_summarising(advance: Callable, cloud: _Cloud, inputs: Any, summarise: Callable) -> tuple:
    """As `lax.scan(advance, ...)`, with only the last row of the clouds, and then all rows' summaries."""

    def step(carry: tuple[_Cloud, Any], inputs: Any) -> tuple[Any, Any]:
        cloud, (increment, (kept, ess, resampled)) = advance(carry[0], inputs)
        return (cloud, kept), (increment, ess, resampled, summarise(*kept[:2]))

    types = jax.eval_shape(advance, cloud, jax.tree.map(lambda leaf: leaf[0], inputs))[1][1][0]
    (cloud, kept), (increments, ess, resampled, summaries) = lax.scan(
        step, (cloud, jax.tree.map(jnp.zeros_like, types)), inputs
    )
    return cloud, (increments, (jax.tree.map(lambda leaf: leaf[None], kept), ess, resampled)), summaries
