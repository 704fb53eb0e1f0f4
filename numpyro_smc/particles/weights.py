"""Log-weights, and the summaries of a weighted cloud."""

import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, random
from jax.typing import ArrayLike

from numpyro_smc.particles.angles import wrapped


class Weights(NamedTuple):
    """One cloud's weights. If none is positive, `log` and `log_total` are -inf and `ess` is 0.

    What follows from the fields is computed on demand, so that a loop pays only for what it uses.
    """

    unnormalised: Array  # (N,), in logs
    top: Array  # the largest of them
    scaled: Array  # (N,), the weights over the largest one; all 1 if there is none
    total: Array  # their sum

    @property
    def log(self) -> Array:
        """The normalised log-weights log W_i, (N,)."""
        return self.unnormalised - jnp.where(self.top > -jnp.inf, self.top, 0.0) - jnp.log(self.total)

    @property
    def offspring(self) -> Array:
        """The expected numbers of offspring N W_i, (N,)."""
        return self.scaled * (len(self.scaled) / self.total)

    @property
    def log_total(self) -> Array:
        """The log of the sum of the unnormalised weights."""
        return self.top + jnp.log(self.total)

    @property
    def ess(self) -> Array:
        """The effective sample size 1 / sum_i W_i^2."""
        return jnp.where(self.top > -jnp.inf, self.total**2 / jnp.square(self.scaled).sum(), 0.0)


def zero_if_invalid(log_weights: Array) -> Array:
    """Replace NaN and +inf by -inf."""
    return jnp.where(log_weights < jnp.inf, log_weights, -jnp.inf)


def normalize(log_weights: Array) -> Weights:
    """Normalise log-weights of shape (N,), which must hold no NaN or +inf."""
    top = log_weights.max()
    scaled = jnp.where(top > -jnp.inf, jnp.exp(log_weights - top), 1.0)
    return Weights(log_weights, top, scaled, scaled.sum())


def choose(key: Array, log_weights: Array) -> Array:
    """Draw one index in proportion to unnormalised log-weights of shape (N,)."""
    # First a block and then a place in it, which takes 2 sqrt(N) random numbers instead of N.
    width = math.isqrt(len(log_weights) - 1) + 1
    padded = jnp.pad(log_weights, (0, -len(log_weights) % width), constant_values=-jnp.inf)
    blocks = (padded - log_weights.max()).reshape(-1, width)
    noise = random.gumbel(key, (width + len(blocks),), blocks.dtype, mode="high")
    block = jnp.argmax(jnp.log(jnp.exp(blocks).sum(1)) + noise[width:])
    return (block * width + jnp.argmax(blocks[block] + noise[:width])).astype(jnp.int32)


def _aligned(values: Array, log_weights: Array) -> tuple[Array, Array, int]:
    """Prepare a weighted sum over particles.

    Returns the values as floats, with those of weightless particles set to 0, the normalised weights in a
    shape that broadcasts with them, and the particle axis.
    """
    weights = jnp.exp(log_weights).reshape(log_weights.shape + (1,) * (values.ndim - log_weights.ndim))
    axis = log_weights.ndim - 1
    values = jnp.where(weights > 0, values.astype(jnp.result_type(values, weights)), 0.0)
    return values, weights / weights.sum(axis, keepdims=True), axis


def weighted_mean(values: Array, log_weights: Array, is_circular: bool = False) -> Array:
    """The mean over particles: values (..., N, *event) and log-weights (..., N) give (..., *event).

    For angles it is the direction of the mean of the unit vectors.
    """
    if is_circular:
        sine = weighted_mean(jnp.sin(values), log_weights)
        cosine = weighted_mean(jnp.cos(values), log_weights)
        return jnp.arctan2(sine, cosine)
    values, weights, axis = _aligned(values, log_weights)
    return (weights * values).sum(axis)


def weighted_std(values: Array, log_weights: Array, is_circular: bool = False) -> Array:
    """The standard deviation over particles, in the shape of `weighted_mean`.

    For angles it is sqrt(-2 log R), where R is the length of the mean of the unit vectors.
    """
    mean = jnp.expand_dims(weighted_mean(values, log_weights, is_circular), log_weights.ndim - 1)
    if is_circular:
        # 1 - R, in a form that keeps its precision in a narrow cloud.
        spread = weighted_mean(2 * jnp.square(jnp.sin((values - mean) / 2)), log_weights)
        return jnp.sqrt(-2 * jnp.log1p(-jnp.minimum(spread, 1.0)))
    return jnp.sqrt(weighted_mean(jnp.square(values - mean), log_weights))


def weighted_moments(
    clouds: dict[str, Any], log_weights: Array, angles: Collection[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The means and the standard deviations of named clouds, which are circular for the names in `angles`."""

    def summary(statistic: Callable[..., Array], name: str) -> Any:
        return jax.tree.map(lambda cloud: statistic(cloud, log_weights, name in angles), clouds[name])

    means = {name: summary(weighted_mean, name) for name in clouds}
    deviations = {name: summary(weighted_std, name) for name in clouds}
    return means, deviations


def weighted_quantile(values: Array, log_weights: Array, q: ArrayLike, is_circular: bool = False) -> Array:
    """The smallest particle whose cumulative weight reaches `q`, of shape (..., *q.shape, *event).

    Angles are taken within pi of their mean, so that the quantiles stay in order.
    """
    if is_circular:
        mean = jnp.expand_dims(weighted_mean(values, log_weights, True), log_weights.ndim - 1)
        values = mean + wrapped(values - mean)
    values, weights, axis = _aligned(values, log_weights)
    weights = jnp.broadcast_to(weights, values.shape)
    order = jnp.argsort(jnp.where(weights > 0, values, jnp.inf), axis)
    cumulative = jnp.cumsum(jnp.take_along_axis(weights, order, axis), axis)
    last_alive = jnp.maximum((weights > 0).sum(axis) - 1, 0)

    def rank(level: Array) -> Array:
        return jnp.where(level < 1, jnp.minimum((cumulative < level).sum(axis), last_alive), last_alive)

    ranks = jnp.stack([rank(level) for level in jnp.ravel(q)], axis)
    found = jnp.take_along_axis(values, jnp.take_along_axis(order, ranks, axis), axis)
    found = jnp.where(jnp.isnan(weights.sum(axis, keepdims=True)), jnp.nan, found)
    return found.reshape(values.shape[:axis] + jnp.shape(q) + values.shape[axis + 1 :])


def running_total(old: Array, lost: Array, total: Array, closing: Array) -> tuple[Array, Array]:
    """Add a chunk's log-likelihood `total`, less its `closing` term, to a stream's `old` one.

    Returns the new sum and what rounding lost of it, which the next call takes as `lost`. This is Kahan's
    compensated sum, without which float32 would round away the terms of a long stream.
    """
    term = jnp.where(closing > -jnp.inf, total - closing, -jnp.inf) + lost
    new = old + term
    return new, jnp.where(jnp.isfinite(new), term - (new - old), 0.0)
