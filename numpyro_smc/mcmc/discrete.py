"""Moves of discrete parameters, such as a change point, a delay or the size of a population.

A kernel holds them while it makes its usual moves. In between, it tries several Metropolis-Hastings jumps,
each of one of four kinds:

1. One element is drawn afresh from its prior, which can reach any value.
2. One element goes up or down by 1.
3. One element moves by the difference between two of its values in warm-up, which is as far as its
   posterior is wide, or from one peak to another.
4. All parameters move by such a difference, so that the continuous ones follow a ridge or change peaks too.

The last three are symmetric, and the values of warm-up no longer change after it.

Reference: ter Braak and Vrugt, Differential Evolution Markov Chain with Snooker Updater and Fewer Chains.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jax.flatten_util import ravel_pytree

from numpyro_smc.filters.trials.points import Point
from numpyro_smc.filters.trials.starts import ChainStart
from numpyro_smc.mcmc.hamiltonian import Progress
from numpyro_smc.model.dynamics import Sites, total
from numpyro_smc.model.parameters import ParameterSpace
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.metropolis import acceptance
from numpyro_smc.particles.streams import fast_key, named_seeds
from numpyro_smc.particles.trees import where

_SHARES = np.array([0.4, 0.2, 0.15, 0.25])  # of the four kinds
_FROM_PRIOR, _BY_ONE, _BY_DIFFERENCE, _ALL_TOGETHER = range(4)
_NUM_REMEMBERED = 64  # states, spread over the last half of warm-up
_JUMPS_PER_ELEMENT = {
    True: 12,
    False: 4,
}  # in an iteration, by whether a jump costs less than a run of particles
_MAX_JUMPS = 48

# Scores the model, with its discrete parameters held, at a position of the others. It takes a key first.
Scorer = Callable[[Array, StateSpace, Array], Point]


def continuous_part(model: StateSpace, start: ChainStart) -> ChainStart:
    """Return a start whose positions lack the coordinates of the discrete parameters."""
    kept = np.flatnonzero(~ParameterSpace(model).is_discrete)

    def narrowed(point: Point) -> Point:
        return point._replace(position=point.position[kept])

    return ChainStart(narrowed(start.point), start.draws[:, kept], list(map(narrowed, start.choices)))


def first_archive(model: StateSpace, start: ChainStart) -> Array:
    """Return the states (M, K + d) of warm-up before it has begun: K discrete elements, then the position.

    They are the peaks that were found, so that warm-up can jump between those from the start.
    """
    is_discrete = ParameterSpace(model).is_discrete
    positions = jnp.stack([start.point.position, *start.peaks])
    rows = jnp.hstack([positions[:, is_discrete].round(), positions[:, ~is_discrete]])
    return jnp.resize(rows.astype(start.point.position.dtype), (_NUM_REMEMBERED, len(is_discrete)))


def _values(model: StateSpace, sites: Sites) -> Sites:
    return {name: jnp.asarray(sites[name], int) for name in model.discrete_parameters}


def _as_vector(model: StateSpace, point: Point) -> Array:
    elements, _ = ravel_pytree(_values(model, point.sites))
    return jnp.concatenate([elements.astype(point.position.dtype), point.position])


def jump(
    model: StateSpace,
    key: Array,
    archive: Array,
    point: Point,
    progress: Progress,
    score: Scorer,
    is_cheap: bool,
) -> tuple[Array, Point]:
    """Make one iteration's jumps, and return the archive of warm-up and the new point.

    :param score: must give points of the same structure as `point`, by the estimator that gave that.
    """
    first, unravel = ravel_pytree(_values(model, point.sites))
    count = len(first)

    def attempt(current: Point, key: Array) -> tuple[Point, None]:
        choice_key, prior_key, score_key = random.split(key, 3)
        for_kind, for_element, for_sign, threshold, *for_rows = random.uniform(fast_key(choice_key), (6,))
        kind = (for_kind > _SHARES.cumsum()[:-1]).sum()
        is_chosen = jnp.arange(count) == (count * for_element).astype(int)
        one, other = (archive[(len(archive) * share).astype(int)] for share in for_rows)
        differences, shift = jnp.split(one - other, [count])

        old, _ = ravel_pytree(_values(model, current.sites))
        drawn = _drawn(model, prior_key, current.sites)
        steps = [drawn - old, jnp.where(for_sign < 0.5, -1, 1)]
        step = jnp.select([kind == _FROM_PRIOR, kind == _BY_ONE], steps, differences.astype(int))
        values = unravel(old + jnp.where(is_chosen | (kind == _ALL_TOGETHER), step, 0).astype(int))
        values = {name: value.astype(current.sites[name].dtype) for name, value in values.items()}
        position = current.position + jnp.where(kind == _ALL_TOGETHER, shift, 0.0)
        proposed = score(score_key, model.holding(values), position)

        log_hastings = jnp.where(kind == _FROM_PRIOR, -_log_prior_ratio(model, current.sites, values), 0.0)
        accept_prob = acceptance(proposed.log_posterior - current.log_posterior + log_hastings)
        return where(threshold < accept_prob, proposed, current), None

    num_jumps = min(_JUMPS_PER_ELEMENT[is_cheap] * count, _MAX_JUMPS)
    point, _ = lax.scan(attempt, point, random.split(key, num_jumps))
    # Warm-up goes through the rows twice, so that its first half is forgotten.
    row = 2 * len(archive) * progress.iteration // jnp.maximum(progress.num_warmup, 1) % len(archive)
    return jnp.where(progress.is_warming_up, archive.at[row].set(_as_vector(model, point)), archive), point


def _drawn(model: StateSpace, key: Array, sites: Sites) -> Array:
    """Draw every discrete element (K,) from its prior, given the present values of all other parameters."""
    names = model.discrete_parameters
    scope = model.given_parameters(sites).scope.given("seed", named_seeds(key, names))
    elements, _ = ravel_pytree(_values(model, scope.get("draw", names)))
    return elements


def _log_prior_ratio(model: StateSpace, sites: Sites, new: Sites) -> Array:
    """Return by how much a site's own log-prior rises at its `new` value, when only one site has changed."""
    scope = model.given_parameters(sites).scope
    rises = [
        scope.given("value", {name: value}).get("log_prob", [name])[name]
        - scope.get("log_prob", [name])[name]
        for name, value in new.items()
    ]
    return total(rises)
