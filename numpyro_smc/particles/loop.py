"""The one particle loop: resample, move, weigh.

What moves and weighs the particles is a `FeynmanKac` model, and the loop knows nothing else about
it. The product over steps of the mean weight estimates the likelihood without bias, whichever steps
resample, and however a look-ahead tilts the resampling.

In the conditional form one slot holds a reference path. Drawing a path from the result then leaves
the smoothing distribution invariant for any number of particles (Kokkala: Particle and Sigma-Point
Methods for State and Parameter Estimation, section 3.5).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax, random
from jax.sharding import Mesh

from numpyro_smc.errors import positive_count, quoted
from numpyro_smc.particles.feynman_kac import End, FeynmanKac, History, Move, copies
from numpyro_smc.particles.resampling import SCHEMES, resample, resample_around, select
from numpyro_smc.particles.sharding import particle_mesh, resample_sharded, spread
from numpyro_smc.particles.streams import fast_key, for_mesh, later_key
from numpyro_smc.particles.weights import Weights, choose, normalize, zero_if_invalid


@dataclass(frozen=True, kw_only=True)
class LoopOptions:
    """The choices that shape the compiled loop. Every particle algorithm has them among its own.

    :ivar num_particles: N, the size of the cloud.
    :ivar resampling: one of the `SCHEMES`.
    :ivar ess_threshold: the loop resamples when the ESS is below this fraction of N.
    :ivar ancestor_sampling: whether a reference path draws a new ancestor when the cloud is resampled.
    :ivar mesh: the devices that share a cloud without a reference, along one axis.
    """

    num_particles: int
    resampling: str = "systematic"
    ess_threshold: float = 0.5
    ancestor_sampling: bool | None = None
    mesh: Mesh | None = None

    def __post_init__(self) -> None:
        if self.resampling not in self.schemes():
            raise ValueError(f"resampling must be one of {quoted(self.schemes())}, not {self.resampling!r}.")
        if not 0 <= self.ess_threshold <= 1:
            raise ValueError(
                f"ess_threshold is a fraction of num_particles, in [0, 1], not {self.ess_threshold}."
            )
        # Plain numbers, so that equal options share compiled code.
        object.__setattr__(self, "num_particles", positive_count("num_particles", self.num_particles))
        object.__setattr__(self, "ess_threshold", float(self.ess_threshold))
        object.__setattr__(self, "mesh", particle_mesh(self.mesh, self.num_particles))

    def schemes(self) -> tuple[str, ...]:
        """Return the values that `resampling` may have."""
        return tuple(SCHEMES)


class _Cloud(NamedTuple):
    """What the loop carries from one step to the next."""

    state: Any  # The particles, in whatever form the `FeynmanKac` model gives them.
    weights: Weights
    slot: Array | None  # The particle that follows the reference, if there is one.
    log_likelihood: Array  # That of the steps so far.


def _select(
    model: FeynmanKac, options: LoopOptions, key: Array, time: Array, cloud: _Cloud, allowed: Array | None
) -> tuple:
    """Resample if that is due. With a look-ahead g, ancestors are drawn by w g, and offspring weigh 1 / g.

    :param allowed: (T,), whether the cloud may be resampled before each step. None allows it always.
    :return: the ancestors (N,), their states, their log-weights (N,), the reference's slot, and whether
        the cloud was resampled.
    """
    n = options.num_particles
    if model.num_children:
        return *_branch(model, n, key, time, cloud), jnp.bool(True)
    weights = cloud.weights
    other_key, ahead_key = random.split(key)
    favour = model.look_ahead(ahead_key, time, cloud.state, weights.log) if options.ess_threshold else None
    favoured = weights
    if favour is not None:
        key = other_key
        favoured = normalize(weights.log + favour)

    def keep() -> tuple:
        return spread(jnp.arange(n, dtype=jnp.int32), options.mesh), cloud.state, weights.log, cloud.slot

    def draw() -> tuple:
        if options.mesh is not None:
            return *resample_sharded(key, weights.log, cloud.state, options.resampling, options.mesh), None
        own_key, fresh_key = random.split(key) if model.rejuvenates else (key, None)
        if cloud.slot is None:
            ancestors = resample(own_key, favoured.offspring, options.resampling)
            slot = None
        else:
            parent_key, others_key = random.split(key)
            parent = cloud.slot
            if options.ancestor_sampling:
                links = model.log_link(time, cloud.state, n)
                linked = zero_if_invalid(weights.log + links)
                # After a step without noise, which has no density, no other parent is possible.
                can_move = (links[parent] < jnp.inf) & (linked.max() > -jnp.inf)
                parent = jnp.where(can_move, choose(parent_key, linked), parent)
            ancestors, slot = resample_around(others_key, weights.offspring, options.resampling, parent)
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

    if options.ess_threshold == 0:
        return *keep(), jnp.bool(False)
    if options.ess_threshold == 1 and allowed is None:
        return *draw(), jnp.bool(True)
    is_due = (favoured.ess < options.ess_threshold * n) | (options.ess_threshold == 1)
    is_due &= True if allowed is None else allowed[time]
    return *lax.cond(is_due, draw, keep), is_due


def _branch(model: FeynmanKac, n: int, key: Array, time: Array, cloud: _Cloud) -> tuple:
    """Keep the best particles without duplicates, and copy each once for every child. Return as `_select`."""
    num_parents = n // model.num_children
    kept, log_chances, place = select(key, cloud.weights.log, num_parents, cloud.slot)
    numbers = jnp.arange(n) % num_parents
    is_spare = jnp.arange(n) >= num_parents * model.num_children
    log_weights = jnp.where(is_spare, -jnp.inf, (cloud.weights.log[kept] - log_chances)[numbers])
    slot = None if place is None else place + num_parents * model.reference_child(time)
    return kept[numbers], copies(cloud.state, kept[numbers], model.particle_axis), log_weights, slot


def _step(
    model: FeynmanKac,
    options: LoopOptions,
    keys: tuple[Array, Array],
    time: Array,
    cloud: _Cloud,
    allowed: Array | None,
) -> tuple[_Cloud, Any, Array, Array]:
    """Resample, move and weigh. Return the cloud, its record, its ancestors and whether it resampled."""
    select_key, move_key = keys
    ancestors, state, log_weights, slot, resampled = _select(model, options, select_key, time, cloud, allowed)
    move = spread(model.advance(move_key, time, state, options.num_particles, slot), options.mesh)
    move = move._replace(log_weights=zero_if_invalid(log_weights + move.log_weights))
    move = model.revise(move_key, time, move, cloud.log_likelihood)
    weights = normalize(move.log_weights)
    following = _Cloud(move.state, weights, slot, cloud.log_likelihood + weights.log_total)
    return following, move.record, ancestors, resampled


def run_loop(
    model: FeynmanKac,
    options: LoopOptions,
    rng_key: Array,
    keep_history: bool,
    start: End | None = None,
    summarise: Callable[[Any, Array], Any] | None = None,
) -> tuple[Array, History | None]:
    """Return each step's log-likelihood (T,), and the history if it is asked for.

    :param start: the end of an earlier run, which takes the place of `model.start`.
    :param summarise: `summarise(record, log_weights)` is kept of each step, and only the last cloud.
    """
    n = options.num_particles
    times = jnp.arange(model.num_steps, dtype=jnp.int32)
    rng_key = rng_key if start is None else later_key(rng_key, start.num_steps)
    with for_mesh(options.mesh):
        slot_key, start_key, select_key, move_key = random.split(fast_key(rng_key), 4)
    allowed = model.may_resample
    if start is None:
        slot = random.randint(slot_key, (), 0, n, jnp.int32) if model.is_conditional else None
        if model.is_conditional and model.num_children:
            slot = model.reference_child(None)
        first = model.start(start_key, n, slot)
        if model.rejuvenates:
            allowed = (times > 0) & (True if allowed is None else allowed)
    else:
        slot = start.slot
        first = Move(start.state, start.log_weights + jnp.log(n), None)
    first = spread(first, options.mesh)
    initial = normalize(zero_if_invalid(first.log_weights))

    def advance(cloud: _Cloud, inputs: tuple[Array, Array, Array]) -> tuple[_Cloud, Any]:
        cloud, record, ancestors, resampled = _step(model, options, inputs[1:], inputs[0], cloud, allowed)
        weights = cloud.weights
        row = ((record, weights.log, ancestors), weights.ess, resampled) if keep_history else None
        return cloud, (weights.log_total, row)

    inputs = times, random.split(select_key, len(times)), random.split(move_key, len(times))
    cloud = _Cloud(first.state, initial, slot, initial.log_total - jnp.log(n))
    if summarise is None:
        cloud, (increments, rows) = lax.scan(advance, cloud, inputs)
        summaries = None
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
    model: FeynmanKac, options: LoopOptions, rng_key: Array, state: Any, log_weights: Array, span: Array
) -> tuple[Any, Array, Array]:
    """Take a cloud through the steps `range(*span)`, whose ends may be traced.

    :return: its state, its normalised log-weights, and (T,) log-likelihoods, of which the others are 0.
    """
    n = options.num_particles
    key = fast_key(rng_key)

    def advance(time: Array, carry: tuple[_Cloud, Array]) -> tuple[_Cloud, Array]:
        select_key, move_key = random.split(random.fold_in(key, time))
        cloud = _step(model, options, (select_key, move_key), time, carry[0], model.may_resample)[0]
        return cloud, carry[1].at[time].set(cloud.weights.log_total)

    first = _Cloud(state, normalize(log_weights), None, jnp.zeros(())), jnp.zeros(model.num_steps)
    cloud, increments = lax.fori_loop(span[0], span[1], advance, first)
    last = model.finish(cloud.state, n)
    closing = normalize(zero_if_invalid(cloud.weights.log + last.log_weights)).log_total
    increments = increments.at[-1].add(jnp.where(span[1] == model.num_steps, closing, 0))
    return cloud.state, cloud.weights.log, increments


def run_until(model: FeynmanKac, options: LoopOptions, key: Array, stop: Array) -> Move:
    """Return the cloud after `stop` steps, which may be traced. Its weights sum to their likelihood."""
    n = options.num_particles
    start_key, key = random.split(key)
    first = model.start(start_key, n, None)
    weights = normalize(zero_if_invalid(first.log_weights))
    cloud = _Cloud(first.state, weights, None, weights.log_total - jnp.log(n))

    @jax.jit  # so that it is traced once
    def advance(time: Array, cloud: _Cloud) -> tuple[_Cloud, Any]:
        select_key, move_key = random.split(random.fold_in(key, time))
        return _step(model, options, (select_key, move_key), time, cloud, model.may_resample)[:2]

    nothing = jax.tree.map(jnp.zeros_like, advance.eval_shape(jnp.int32(0), cloud)[1])
    cloud, record = lax.fori_loop(jnp.int32(0), stop, lambda t, last: advance(t, last[0]), (cloud, nothing))
    return Move(cloud.state, cloud.weights.log + cloud.log_likelihood, record)


def _scan_summarising(advance: Callable, cloud: _Cloud, inputs: Any, summarise: Callable) -> tuple:
    """Do as `lax.scan(advance, ...)`, but keep only the last cloud, and return all rows' summaries too."""

    def step(carry: tuple[_Cloud, Any], inputs: Any) -> tuple[Any, Any]:
        cloud, (increment, (kept, ess, resampled)) = advance(carry[0], inputs)
        return (cloud, kept), (increment, ess, resampled, summarise(*kept[:2]))

    types = jax.eval_shape(advance, cloud, jax.tree.map(lambda leaf: leaf[0], inputs))[1][1][0]
    (cloud, kept), (increments, ess, resampled, summaries) = lax.scan(
        step, (cloud, jax.tree.map(jnp.zeros_like, types)), inputs
    )
    return cloud, (increments, (jax.tree.map(lambda leaf: leaf[None], kept), ess, resampled)), summaries
