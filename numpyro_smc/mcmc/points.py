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
    sites: Sites  # the parameters, and a path drawn from that run if one is wanted
    log_likelihood: Array
    log_posterior: Array


def evaluate(space: ParameterSpace, engine: Engine, key: Array, position: Array, with_path: bool) -> Point:
    """Run the filter at a position."""
    params, log_prior = space.constrain(position)
    model = space.model.given(params)
    log_likelihood, path = (
        engine.draw_path(model, key) if with_path else (engine.log_likelihood(model, key), {})
    )
    return Point(position, {**params, **path}, log_likelihood, zero_if_invalid(log_prior + log_likelihood))


def find_start(
    space: ParameterSpace, engine: Engine, key: Array, given: Mapping[str, Array], with_path: bool = True
) -> tuple[Point, Array]:
    """The best of a few candidates, or of many if those are all impossible, and draws from the prior.

    Candidates come in turn from the prior, which knows each parameter's scale, and from near the
    origin, which is the better guess under a very vague prior. `given` is unconstrained.
    """
    min_starts = _MIN_STARTS if set(space.names) - set(given) else 1
    prior_keys, box_keys, filter_keys = random.split(key, (3, MAX_STARTS))
    # A loop compiles faster than a batch where a prior is drawn by rejection.
    prior_draws = lax.map(lambda one: space.position(space.draw(one)), prior_keys)
    is_given = space.position({name: jnp.float32(name in given) for name in space.names}) > 0
    chosen = space.position({**space.origin, **given})

    def try_one(attempt: Array) -> Point:
        drawn = prior_draws[attempt]
        near_origin = random.uniform(box_keys[attempt], drawn.shape, minval=-2.0, maxval=2.0)
        candidate = jnp.where(jnp.isfinite(drawn) & (attempt % 2 == 0), drawn, near_origin)
        return evaluate(
            space, engine, filter_keys[attempt], jnp.where(is_given, chosen, candidate), with_path
        )

    def is_searching(search: tuple[Array, Point]) -> Array:
        attempt, best = search
        return (attempt < min_starts) | ((best.log_posterior == -jnp.inf) & (attempt < MAX_STARTS))

    def improve(search: tuple[Array, Point]) -> tuple[Array, Point]:
        attempt, best = search
        new = try_one(attempt)
        return attempt + 1, where(new.log_posterior >= best.log_posterior, new, best)

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(try_one, jnp.int32(0)))
    nothing = nothing._replace(log_posterior=nothing.log_posterior - jnp.inf)
    return lax.while_loop(is_searching, improve, (jnp.int32(0), nothing))[1], prior_draws
