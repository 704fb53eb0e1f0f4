"""A model's free parameters as one unconstrained vector, and where a chain should start."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax, random
from jax.flatten_util import ravel_pytree
from numpyro.distributions import biject_to

from numpyro_smc.mcmc.engine import Engine
from numpyro_smc.model.dynamics import Sites, total
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.trees import where
from numpyro_smc.particles.weights import zero_if_invalid

MAX_STARTS = 500
_MIN_STARTS = 32


class ParameterSpace:
    """Maps between parameters and positions. A support may depend on earlier parameters."""

    def __init__(self, model: StateSpace) -> None:
        self.model, self.names = model, model.free_parameters
        types = jax.eval_shape(self.unconstrain, {name: model.type_of(name) for name in self.names})
        self.origin = jax.tree.map(jnp.zeros_like, types)
        flat, self._unravel = ravel_pytree(self.origin)
        self.size = flat.size

    def _transform(self, name: str, values: Mapping[str, Array]) -> Any:
        return biject_to(self.model.scope.given("value", values).get("support", [name])[name])

    def unconstrain(self, values: Mapping[str, Array]) -> Sites:
        """The unconstrained value of every parameter, by name."""
        return {name: self._transform(name, values).inv(values[name]) for name in self.names}

    def position(self, unconstrained: Mapping[str, Array]) -> Array:
        """Unconstrained values as one vector."""
        shaped = {
            name: jnp.broadcast_to(unconstrained[name], zero.shape) for name, zero in self.origin.items()
        }
        return ravel_pytree(shaped)[0].astype(float)

    def constrain(self, position: Array) -> tuple[Sites, Array]:
        """The parameters at a position, and its prior log-density, Jacobian included."""
        values: Sites = {}
        jacobians = []
        unconstrained = self._unravel(position)
        for name in self.names:
            transform = self._transform(name, values)
            values[name] = transform(unconstrained[name])
            jacobians.append(jnp.asarray(transform.log_abs_det_jacobian(unconstrained[name], values[name])))
        log_priors = self.model.scope.given("value", values).get("log_prob", self.names)
        return values, total([*log_priors.values(), *jacobians])

    def draw(self, key: Array) -> Sites:
        """Unconstrained values from the prior. Not finite where it is improper, or overflows."""
        proper = [name for name in self.names if ("draw", name) in self.model.program.graph]
        seeds = dict(zip(proper, random.bits(key, (len(proper), 2), jnp.uint32), strict=True))
        drawn = self.unconstrain(self.model.scope.given("seed", seeds).get("value", self.names))
        return {name: value if name in proper else value + jnp.nan for name, value in drawn.items()}

    def prior_spread(self, key: Array) -> Array:
        """A robust standard deviation of the prior along each coordinate, or 1 where it has none."""
        positions = jax.vmap(lambda one: self.position(self.draw(one)))(random.split(key, 64))
        lower, upper = jnp.quantile(positions, jnp.array([0.25, 0.75]), axis=0)
        return jnp.where((upper > lower) & jnp.isfinite(upper - lower), (upper - lower) / 1.35, 1.0)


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
