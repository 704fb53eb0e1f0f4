"""A position with its run of the filter, and where a chain should start."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax, random

from numpyro_smc.mcmc.engine import Engine
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.parameters import ParameterSpace
from numpyro_smc.particles.trees import where
from numpyro_smc.particles.weights import zero_if_invalid

MAX_STARTS = 500
_MIN_STARTS = 32


class Point(NamedTuple):
    """A position with one run of the filter there."""

    position: Array
    sites: Sites  # the parameters, and a path drawn from that run
    log_likelihood: Array
    log_posterior: Array


def evaluate(space: ParameterSpace, engine: Engine, key: Array, position: Array) -> Point:
    """Run the filter at a position."""
    params, log_prior = space.constrain(position)
    log_likelihood, path = engine.draw_path(space.model.given(params), key)
    return Point(position, {**params, **path}, log_likelihood, zero_if_invalid(log_prior + log_likelihood))


def find_start(space: ParameterSpace, engine: Engine, key: Array, given: Mapping[str, Array]) -> Point:
    """The best of a few candidates, or of many if those are all impossible. `given` is unconstrained.

    Candidates come in turn from the prior, which knows each parameter's scale, and from near the
    origin, which is the better guess under a very vague prior.
    """
    min_starts = _MIN_STARTS if set(space.names) - set(given) else 1

    def try_one(attempt: Array) -> Point:
        prior_key, box_key, filter_key = random.split(random.fold_in(key, attempt), 3)
        position = space.position({**space.draw(prior_key), **given})
        is_given = space.position({name: jnp.float32(name in given) for name in space.names}) > 0
        keep = is_given | (jnp.isfinite(position) & (attempt % 2 == 0))
        near_origin = random.uniform(box_key, position.shape, minval=-2.0, maxval=2.0)
        return evaluate(space, engine, filter_key, jnp.where(keep, position, near_origin))

    def is_searching(search: tuple[Array, Point]) -> Array:
        attempt, best = search
        return (attempt < min_starts) | ((best.log_posterior == -jnp.inf) & (attempt < MAX_STARTS))

    def improve(search: tuple[Array, Point]) -> tuple[Array, Point]:
        attempt, best = search
        new = try_one(attempt)
        return attempt + 1, where(new.log_posterior >= best.log_posterior, new, best)

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(try_one, jnp.int32(0)))
    nothing = nothing._replace(log_posterior=nothing.log_posterior - jnp.inf)
    return lax.while_loop(is_searching, improve, (jnp.int32(0), nothing))[1]
