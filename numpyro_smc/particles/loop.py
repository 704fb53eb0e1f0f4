"""The one particle loop: resample, move, weigh.

What moves and weighs the particles is a `FeynmanKac` model, and the loop knows nothing else about
it. The product over steps of the mean weight estimates the likelihood without bias, whichever steps
resample, and however a look-ahead tilts the resampling.

In the conditional form one slot holds a reference path. Drawing a path from the result then leaves
the smoothing distribution invariant for any number of particles (Kokkala: Particle and Sigma-Point
Methods for State and Parameter Estimation, section 3.5).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax, random

from numpyro_smc.errors import positive_count, quoted
from numpyro_smc.particles.feynman_kac import End, FeynmanKac, History, Move, copies
from numpyro_smc.particles.resampling import SCHEMES, resample, resample_around
from numpyro_smc.particles.sharding import resample_sharded, spread
from numpyro_smc.particles.streams import fast_key, for_mesh, later_key
from numpyro_smc.particles.weights import Weights, choose, normalize, zero_if_invalid


class Settings(NamedTuple):
    """The choices that shape the compiled loop."""

    num_particles: int
    resampling: str
    ess_threshold: float
    ancestor_sampling: bool = False
    # Both are hashable. `sampler(model, reference, settings)` makes the `FeynmanKac` model.
    sampler: Callable[..., Any] | None = None  # None: importance sampling
    proposal: Any = None  # one that is derived from the model
    mesh: Any = None  # the devices that share the cloud, for importance sampling without a reference

    def describe(self) -> dict[str, Any]:
        """The settings as plain values, for an export."""
        chosen = {name: value for name, value in self._asdict().items() if value is not None}
        chosen |= {"mesh": self.mesh.size} if self.mesh else {}
        chosen |= {name: repr(chosen[name]) for name in ("sampler", "proposal") if name in chosen}
        # Version 1 of the export's layout has the proposal under this name.
        return chosen | ({"guide": chosen["proposal"]} if self.proposal else {})


def checked_options(num_particles: Any, resampling: str, ess_threshold: float) -> tuple[int, str, float]:
    """A user's choices for the first three `Settings`."""
    if resampling not in SCHEMES:
        raise ValueError(f"resampling must be one of {quoted(SCHEMES)}, not {resampling!r}.")
    if not 0 <= ess_threshold <= 1:
        raise ValueError(f"ess_threshold is a fraction of num_particles, in [0, 1], not {ess_threshold}.")
    return positive_count("num_particles", num_particles), resampling, float(ess_threshold)


class _Cloud(NamedTuple):
    state: Any
    weights: Weights
    slot: Array | None
    log_likelihood: Array  # of the steps so far


def _select(
    model: FeynmanKac, settings: Settings, key: Array, time: Array, cloud: _Cloud, allowed: Any
) -> tuple:
    """Resample if it is due: (ancestors, state, log-weights, reference's slot, whether it was due)."""
    n = settings.num_particles
    weights = cloud.weights
    other_key, ahead_key = random.split(key)
    favour = model.look_ahead(ahead_key, time, cloud.state, weights.log) if settings.ess_threshold else None
    key, favoured = (key, weights) if favour is None else (other_key, normalize(weights.log + favour))

    def keep() -> tuple:
        return spread(jnp.arange(n, dtype=jnp.int32), settings.mesh), cloud.state, weights.log, cloud.slot

    def select() -> tuple:
        if settings.mesh is not None:
            return *resample_sharded(key, weights.log, cloud.state, settings.resampling, settings.mesh), None
        own_key, fresh_key = random.split(key) if model.rejuvenates else (key, None)
        if cloud.slot is None:
            ancestors = resample(own_key, favoured.offspring, settings.resampling)
            slot = None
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
        if fresh_key is None:
            state = copies(cloud.state, ancestors, model.particle_axis)
        else:
            state = model.rejuvenate(fresh_key, cloud.state, weights.log, ancestors)
        # A cloud with no weight left stays that way.
        uniform = jnp.where(weights.top > -jnp.inf, -jnp.log(n), -jnp.inf)
        log_weights = jnp.full_like(weights.scaled, uniform)
        if favour is not None:
            log_weights += favoured.log_total - favour[ancestors]
        return ancestors, state, log_weights, slot

    if settings.ess_threshold == 0 or (settings.ess_threshold == 1 and allowed is None):
        return *(select() if settings.ess_threshold else keep()), jnp.bool(settings.ess_threshold)
    is_due = (favoured.ess < settings.ess_threshold * n) | (settings.ess_threshold == 1)
    is_due &= True if allowed is None else allowed[time]
    return *lax.cond(is_due, select, keep), is_due


def _step(
    model: FeynmanKac, settings: Settings, keys: tuple[Array, Array], time: Array, cloud: _Cloud, allowed: Any
) -> tuple[_Cloud, Any, Array, Array]:
    """Resample, move and weigh: (the new cloud, its record, its ancestors, whether it was resampled)."""
    select_key, move_key = keys
    ancestors, state, log_weights, slot, resampled = _select(
        model, settings, select_key, time, cloud, allowed
    )
    move = spread(model.advance(move_key, time, state, settings.num_particles, slot), settings.mesh)
    move = move._replace(log_weights=zero_if_invalid(log_weights + move.log_weights))
    move = model.revise(move_key, time, move, cloud.log_likelihood)
    weights = normalize(move.log_weights)
    following = _Cloud(move.state, weights, slot, cloud.log_likelihood + weights.log_total)
    return following, move.record, ancestors, resampled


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
    n = settings.num_particles
    times = jnp.arange(model.num_steps, dtype=jnp.int32)
    rng_key = rng_key if start is None else later_key(rng_key, start.num_steps)
    with for_mesh(settings.mesh):
        slot_key, start_key, select_key, move_key = random.split(fast_key(rng_key), 4)
    allowed = model.may_resample
    if start is None:
        slot = random.randint(slot_key, (), 0, n, jnp.int32) if model.is_conditional else None
        first = model.start(start_key, n, slot)
        if model.rejuvenates:
            allowed = (times > 0) & (True if allowed is None else allowed)
    else:
        slot = start.slot
        first = Move(start.state, start.log_weights + jnp.log(n), None)
    first = spread(first, settings.mesh)
    initial = normalize(zero_if_invalid(first.log_weights))

    def advance(cloud: _Cloud, inputs: tuple[Array, Array, Array]) -> tuple[_Cloud, Any]:
        cloud, record, ancestors, resampled = _step(model, settings, inputs[1:], inputs[0], cloud, allowed)
        weights = cloud.weights
        row = ((record, weights.log, ancestors), weights.ess, resampled) if keep_history else None
        return cloud, (weights.log_total, row)

    inputs = times, random.split(select_key, len(times)), random.split(move_key, len(times))
    cloud = _Cloud(first.state, initial, slot, initial.log_total - jnp.log(n))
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
    log_weights = log_weights.at[-1].set(final.log)
    ess = ess.at[-1].set(final.ess)
    if summarise is not None:
        closing = summarise(jax.tree.map(lambda leaf: leaf[-1], records), final.log)
        summaries = jax.tree.map(lambda rows, row: rows.at[-1].set(row), summaries, closing)
    num_steps = jnp.uint32(model.num_steps + (0 if start is None else start.num_steps))
    end = End(cloud.state, cloud.weights.log, cloud.slot, final.log_total, num_steps)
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


def run_span(
    model: FeynmanKac, settings: Settings, rng_key: Array, state: Any, log_weights: Array, span: Array
) -> tuple[Any, Array, Array]:
    """Take a cloud through the steps `range(*span)`, whose ends may be traced.

    :return: its state, its normalised log-weights, and (T,) log-likelihoods, of which the others are 0.
    """
    n = settings.num_particles
    key = fast_key(rng_key)

    def advance(time: Array, carry: tuple[_Cloud, Array]) -> tuple[_Cloud, Array]:
        select_key, move_key = random.split(random.fold_in(key, time))
        cloud = _step(model, settings, (select_key, move_key), time, carry[0], model.may_resample)[0]
        return cloud, carry[1].at[time].set(cloud.weights.log_total)

    first = _Cloud(state, normalize(log_weights), None, jnp.zeros(())), jnp.zeros(model.num_steps)
    cloud, increments = lax.fori_loop(span[0], span[1], advance, first)
    closing = normalize(
        zero_if_invalid(cloud.weights.log + model.finish(cloud.state, n).log_weights)
    ).log_total
    return (
        cloud.state,
        cloud.weights.log,
        increments.at[-1].add(jnp.where(span[1] == model.num_steps, closing, 0)),
    )


def run_until(model: FeynmanKac, settings: Settings, key: Array, stop: Array) -> Move:
    """The cloud after the first `stop` steps, which may be traced. Its weights sum to their likelihood."""
    n = settings.num_particles
    start_key, key = random.split(key)
    first = model.start(start_key, n, None)
    weights = normalize(zero_if_invalid(first.log_weights))
    cloud = _Cloud(first.state, weights, None, weights.log_total - jnp.log(n))

    @jax.jit  # so that it is traced once
    def advance(time: Array, cloud: _Cloud) -> tuple[_Cloud, Any]:
        select_key, move_key = random.split(random.fold_in(key, time))
        return _step(model, settings, (select_key, move_key), time, cloud, model.may_resample)[:2]

    nothing = jax.tree.map(jnp.zeros_like, advance.eval_shape(jnp.int32(0), cloud)[1])
    cloud, record = lax.fori_loop(jnp.int32(0), stop, lambda t, last: advance(t, last[0]), (cloud, nothing))
    return Move(cloud.state, cloud.weights.log + cloud.log_likelihood, record)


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
