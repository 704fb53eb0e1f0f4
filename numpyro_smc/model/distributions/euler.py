"""`EulerMultinomial`: how many of a group leave by each of several routes within a short time."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from numpyro_smc.model.distributions.densities import log_prob
from numpyro_smc.particles.counts import multinomial


class EulerMultinomial(dist.Distribution):
    """The numbers (..., K) that leave a group within `dt`, if each member has K competing exits.

    With R = sum(rates), a member leaves by exit k with probability (1 - exp(-R dt)) rates[k] / R, and
    otherwise stays. Those who stay are not part of the value, so `size - value.sum(-1)` remain. A draw is
    exact, and costs K binomial draws.

    :param size: (...), the number in the group. It may be a state.
    :param rates: (..., K), each member's rate of leaving by each exit. They may be zero.
    :param dt: (...), the length of the interval.

    Reference: Breto, He, Ionides and King, Time Series Analysis via Mechanistic Models.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        "size": constraints.nonnegative_integer,
        "rates": constraints.independent(constraints.nonnegative, 1),
        "dt": constraints.nonnegative,
    }
    support = constraints.independent(constraints.nonnegative_integer, 1)

    def __init__(
        self, size: ArrayLike, rates: ArrayLike, dt: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        rates = jnp.asarray(rates, float)
        if not rates.ndim or not rates.shape[-1]:
            raise ValueError(
                "rates needs a last axis with one rate for each exit. For one exit, write [rate]."
            )
        batch_shape = jnp.broadcast_shapes(jnp.shape(size), rates.shape[:-1], jnp.shape(dt))
        self.size = jnp.broadcast_to(size, batch_shape)
        self.rates = jnp.broadcast_to(rates, (*batch_shape, rates.shape[-1]))
        self.dt = jnp.broadcast_to(jnp.asarray(dt, float), batch_shape)
        super().__init__(batch_shape, rates.shape[-1:], validate_args=validate_args)

    @property
    def shares(self) -> Array:
        """The probabilities (..., K + 1) of each exit, and last of staying."""
        hazards = self.rates * self.dt[..., None]
        total = hazards.sum(-1, keepdims=True)
        # (1 - exp(-total)) / total, by its series near 0, where the quotient has no derivatives.
        is_small = total < jnp.finfo(total.dtype).eps ** 0.25
        safe = jnp.where(is_small, 1.0, total)
        series = 1 - total / 2 * (1 - total / 3 * (1 - total / 4))
        leaving = hazards * jnp.where(is_small, series, -jnp.expm1(-safe) / safe)
        return jnp.concatenate([leaving, jnp.exp(-total)], -1)

    @property
    def mean(self) -> Array:
        """The expected number (..., K) for each exit."""
        return self.size[..., None] * self.shares[..., :-1]

    @property
    def variance(self) -> Array:
        """The variance (..., K) of the number for each exit."""
        return self.mean * (1 - self.shares[..., :-1])

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = (*sample_shape, *self.batch_shape)
        shares = jnp.broadcast_to(self.shares, (*shape, self.event_shape[0] + 1))
        return multinomial(key, jnp.broadcast_to(self.size, shape), shares)[..., :-1]

    def log_prob(self, value: ArrayLike) -> Array:
        value = jnp.asarray(value)
        staying = self.size - value.sum(-1)
        leaving = jnp.broadcast_to(value, (*staying.shape, value.shape[-1]))
        whole = dist.MultinomialProbs(self.shares, self.size, validate_args=False)
        return log_prob(whole, jnp.concatenate([leaving, staying[..., None]], -1))
