"""A model's free parameters as one unconstrained vector."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, random
from jax.flatten_util import ravel_pytree
from numpyro.distributions import biject_to

from numpyro_smc.model.dynamics import Sites, total
from numpyro_smc.model.state_space import StateSpace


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
