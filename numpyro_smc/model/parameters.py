"""A model's free parameters as one unconstrained vector."""

from collections.abc import Callable, Iterable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike, DTypeLike
from numpyro.distributions import biject_to
from numpyro.distributions.transforms import Transform

from numpyro_smc.errors import ModelError
from numpyro_smc.model.dynamics import Sites, total
from numpyro_smc.model.sparse_priors import SparsePrior, sparse_prior
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.streams import draw_with, named_seeds

# If a smaller share of a prior's draws rounds onto an edge, the bias is lost in the Monte Carlo error.
_ROUNDED_SHARE = 0.02
# The data rule a value out if the log-likelihood falls by this much, which is a factor of about 150.
_RULED_OUT = 5.0
_NUM_SPREAD_DRAWS = 64  # enough for quartiles that only set the scale of a first step
_NORMAL_INTERQUARTILE_RANGE = 1.35  # in standard deviations


class _Rounding(Transform):
    """Maps the interval from k - 1/2 to k + 1/2 to the whole number k, so that its mass is a density."""

    def __init__(self, dtype: DTypeLike) -> None:
        self.dtype = dtype

    def __call__(self, x: Array) -> Array:
        return jnp.round(x).astype(self.dtype)

    def _inverse(self, y: Array) -> Array:
        return jnp.asarray(y, float)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: None = None) -> Array:
        return jnp.zeros_like(x)

    def tree_flatten(self) -> tuple[tuple[()], tuple[tuple[()], dict[str, DTypeLike]]]:
        return (), ((), {"dtype": self.dtype})


class ParameterSpace:
    """Maps between a model's parameters theta, by name, and an unconstrained position u of shape (d,).

    Each parameter is theta_i = f_i(u_i), where f_i maps onto its support, which may depend on earlier
    parameters. So the prior density of a position is

        log p(u) = sum_i log p(theta_i | earlier parameters) + log |det f_i'(u_i)|.

    For a discrete parameter f_i rounds, and adds no such term.

    :ivar names: the parameters in the model's order, by default all free ones. They may include
        `numpyro.param` sites, whose values may be pytrees.
    :ivar size: d.
    :ivar origin: the position 0, by name.
    :ivar by_name: a function that splits a position into the u_i, by name.
    """

    def __init__(self, model: StateSpace, names: Iterable[str] | None = None) -> None:
        self.model = model
        self.names = model.free_parameters if names is None else tuple(names)
        types = {name: model.program.graph.type_of(("value", name)) for name in self.names}
        types = jax.eval_shape(self.unconstrain, types)
        self.origin = jax.tree.map(jnp.zeros_like, types)
        flat, self.by_name = ravel_pytree(self.origin)
        self.size = flat.size

    def _sparse(self, name: str, values: Mapping[str, Array]) -> SparsePrior | None:
        return sparse_prior(self.model.program, self.model.scope.given("value", values), name)

    def _transform(self, name: str, values: Mapping[str, Array]) -> Transform:
        """The map onto a parameter's support, given the `values` of the earlier parameters."""
        if self.model.program[name].is_discrete:
            return _Rounding(self.model.type_of(name).dtype)
        prior = self._sparse(name, values)
        if prior is not None:
            return prior.transform
        return biject_to(self.model.scope.given("value", values).get("support", [name])[name])

    def unconstrain(self, values: Mapping[str, Array]) -> Sites:
        """The unconstrained value of every parameter, by name."""
        return {name: jax.tree.map(self._transform(name, values).inv, values[name]) for name in self.names}

    def position(self, unconstrained: Mapping[str, Array]) -> Array:
        """Join unconstrained values, which are given by name, into a position (d,)."""
        chosen = {name: unconstrained[name] for name in self.names}
        shaped = jax.tree.map(lambda zero, value: jnp.broadcast_to(value, zero.shape), self.origin, chosen)
        flat, _ = ravel_pytree(shaped)
        return flat.astype(float)

    def by_coordinate(self, by_name: Mapping[str, ArrayLike]) -> np.ndarray:
        """Lay out values for some of the parameters as a NumPy vector (d,), with 0 for the others."""
        parts = [
            np.broadcast_to(by_name.get(name, 0), leaf.shape).ravel()
            for name in sorted(self.origin)
            for leaf in jax.tree.leaves(self.origin[name])
        ]
        return np.concatenate([np.zeros(0), *parts], dtype=float)

    @property
    def is_discrete(self) -> np.ndarray:
        """Which coordinates (d,) belong to discrete parameters."""
        return self.by_coordinate(dict.fromkeys(self.model.discrete_parameters, 1)) > 0

    def values(self, position: Array) -> Sites:
        """The parameters at a position."""
        values: Sites = {}
        unconstrained = self.by_name(position)
        for name in self.names:
            values[name] = jax.tree.map(self._transform(name, values), unconstrained[name])
        return values

    def log_prior(self, values: Mapping[str, Array]) -> Array:
        """The prior log-density of the parameters themselves. A `numpyro.param` adds nothing."""
        sampled = [name for name in self.names if name in self.model.free_parameters]
        self.model.check_has_density(sampled, "The prior", "list it in initial_state=[...]")
        return total(self.model.scope.given("value", values).get("log_prob", sampled).values())

    def constrain(self, position: Array) -> tuple[Sites, Array]:
        """The parameters at a position, and its prior log-density, Jacobian included."""
        self.model.check_has_density(self.names, "The prior", "list it in initial_state=[...]")
        values = self.values(position)
        log_density = self.log_density(position, self.names)
        if self.model.held:
            log_density += total(
                self.model.scope.given("value", values).get("log_prob", self.model.held).values()
            )
        return values, log_density

    def log_density(self, position: Array, names: Iterable[str]) -> Array:
        """What the priors of these `sample` sites add to the log-density of a position."""
        values = self.values(position)
        unconstrained = self.by_name(position)
        terms = []
        for name in names:
            prior = self._sparse(name, values)
            if prior is not None:
                terms.append(prior.log_density(unconstrained[name]))
                continue
            jacobian = self._transform(name, values).log_abs_det_jacobian(unconstrained[name], values[name])
            log_prob = self.model.scope.given("value", values).get("log_prob", [name])[name]
            terms += [log_prob, jnp.asarray(jacobian)]
        return total(terms)

    def draw(self, key: Array) -> Sites:
        """Draw unconstrained values from the prior. An improper one gives values that are not finite.

        So does a draw that overflows.
        """
        values: Sites = {}
        drawn: Sites = {}
        for name, seed in named_seeds(key, self.names).items():
            scope = self.model.scope.given("value", values)
            transform = self._transform(name, values)
            prior = self._sparse(name, values)
            if prior is not None:
                drawn[name] = draw_with(seed, prior.draw)
                values[name] = transform(drawn[name])
            elif ("draw", name) in self.model.program.graph:
                values |= scope.given("seed", {name: seed}).get("value", [name])
                drawn[name] = transform.inv(values[name])
                if self.model.program[name].is_discrete:
                    offset_key = random.fold_in(key, len(drawn))
                    drawn[name] += random.uniform(offset_key, drawn[name].shape, minval=-0.5, maxval=0.5)
            else:
                drawn[name] = transform.inv(scope.get("value", [name])[name]) + jnp.nan
        return drawn

    def check_rounding(self, draws: np.ndarray, loss_at: Callable[[int, float], float]) -> None:
        """Raise if a prior has mass where its values round to an edge, and the data allow that edge.

        :param draws: (S, d), positions of `draw`.
        :param loss_at: how far the log-likelihood falls from the posterior's when a coordinate takes a value.
        """
        for index, column in enumerate(draws.T):
            for edge in (column.min(), column.max()):
                is_rounded = column == edge
                if is_rounded.sum() < max(_ROUNDED_SHARE * len(column), 2) or is_rounded.all():
                    continue
                others = column[~is_rounded]
                nearest = others.min() if edge < others.min() else others.max()
                if loss_at(index, nearest) < _RULED_OUT:
                    name = next(name for name in self.names if self.by_coordinate({name: 1})[index])
                    is_single = jnp.result_type(float) == jnp.float32
                    remedy = "Call numpyro.enable_x64(), or use" if is_single else "Use"
                    raise ModelError(
                        f"The prior of {name!r} has {is_rounded.mean():.0%} of its mass where floats of this "
                        "width cannot tell it from the edge of its support, and the data do not rule that "
                        f"out. {remedy} a Dirichlet, Beta or Gamma prior as it is, or one that is less "
                        "sparse."
                    )

    def prior_spread(self, key: Array) -> Array:
        """A robust standard deviation of the prior along each coordinate, or 1 where it has none."""
        keys = random.split(key, _NUM_SPREAD_DRAWS)
        return spread_of(jax.vmap(lambda one: self.position(self.draw(one)))(keys))


def spread_of(positions: ArrayLike) -> Array:
    """A robust standard deviation of positions (S, d) along each coordinate, or 1 where they have none."""
    lower, upper = jnp.quantile(positions, jnp.array([0.25, 0.75]), axis=0)
    has_spread = (upper > lower) & jnp.isfinite(upper - lower)
    return jnp.where(has_spread, (upper - lower) / _NORMAL_INTERQUARTILE_RANGE, 1.0)
