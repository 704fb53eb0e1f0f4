"""Scores observations in which some elements are missing, and draws those elements."""

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.linalg import cho_solve
from jax.typing import ArrayLike

from numpyro_smc._private import mask_of, sum_rightmost
from numpyro_smc.model.distributions import densities
from numpyro_smc.model.distributions.layers import Rescored, is_factor, layers

_GAUSSIANS = (dist.MultivariateNormal, dist.LowRankMultivariateNormal)


def indivisible_dims(fn: dist.Distribution) -> int:
    """The number of trailing axes along which an observation must be missing whole or not at all."""
    base = layers(fn)[-1]
    return 0 if isinstance(base, _GAUSSIANS) else base.event_dim


def observed_log_prob(fn: dist.Distribution, value: ArrayLike, missing: ArrayLike) -> Array:
    """Return `fn.log_prob(value)` for the elements where `missing` is False, with the others integrated out.

    An event that is partly missing gives NaN, unless its elements are independent or jointly Gaussian.
    """
    if is_factor(fn):
        return fn.log_prob(value)
    if isinstance(fn, Rescored):
        return observed_log_prob(fn.base_dist, value, missing)
    if isinstance(fn, dist.Independent):
        return sum_rightmost(observed_log_prob(fn.base_dist, value, missing), fn.reinterpreted_batch_ndims)
    if isinstance(fn, dist.ExpandedDistribution):
        log_prob = observed_log_prob(fn.base_dist, value, missing)
        return jnp.broadcast_to(log_prob, jnp.broadcast_shapes(fn.batch_shape, log_prob.shape))
    if isinstance(fn, dist.MaskedDistribution):
        hidden = ~jnp.expand_dims(mask_of(fn), tuple(range(-fn.event_dim, 0)))
        return observed_log_prob(fn.base_dist, value, missing | hidden)

    value, missing, _ = jnp.broadcast_arrays(value, missing, jnp.empty(fn.event_shape))
    if isinstance(fn, _GAUSSIANS):
        return _gaussian_marginal(fn, jnp.where(missing, 0.0, value), missing)
    event_axes = tuple(range(-fn.event_dim, 0))
    # A feasible stand-in keeps NaN out of the gradient too.
    log_prob = densities.log_prob(fn, jnp.where(missing, _feasible(fn, value), value))
    if event_axes:
        log_prob = jnp.where(missing.any(event_axes), jnp.nan, log_prob)
    return jnp.where(missing.all(event_axes), 0.0, log_prob)


def _feasible(fn: dist.Distribution, value: Array) -> Array:
    """Some value in the support, in the shape and dtype of `value`."""
    try:
        return jnp.asarray(fn.support.feasible_like(value), value.dtype)
    except (AttributeError, NotImplementedError):  # a user's own distribution may declare no support
        return jnp.zeros_like(value)


def _observed_cholesky(fn: dist.Distribution, missing: Array) -> Array:
    """The factor of a covariance in which missing elements are independent standard normals."""
    either = missing[..., :, None] | missing[..., None, :]
    return jnp.linalg.cholesky(jnp.where(either, jnp.eye(missing.shape[-1]), fn.covariance_matrix))


def _gaussian_marginal(fn: dist.Distribution, value: Array, missing: Array) -> Array:
    """The log-density of the observed elements. Each missing one is scored at 0, and taken out again."""

    def marginal() -> Array:
        factor = _observed_cholesky(fn, missing)
        padded = dist.MultivariateNormal(jnp.zeros(fn.event_shape), scale_tril=factor, validate_args=False)
        log_prob = padded.log_prob(jnp.where(missing, 0.0, value - fn.loc))
        return jnp.where(missing.all(-1), 0.0, log_prob + 0.5 * jnp.log(2 * jnp.pi) * missing.sum(-1))

    return lax.cond(missing.any(), marginal, lambda: fn.log_prob(value))


def fill_in(fn: dist.Distribution, value: Array, missing: Array, draw: Array) -> Array:
    """Fill the missing elements of `value` given the others, from an unconditional `draw` of `fn`.

    For a Gaussian with covariance C and observed elements o, the draw is moved by C[:, o] inverse(C[o, o])
    (value - draw)[o], which gives it the conditional law.
    """
    base = layers(fn)[-1]
    if isinstance(base, _GAUSSIANS):
        gap = jnp.where(missing, 0.0, value - draw)[..., None]
        factor = _observed_cholesky(base, jnp.broadcast_to(missing, draw.shape))
        draw = draw + (base.covariance_matrix @ cho_solve((factor, True), gap))[..., 0]
    return jnp.where(missing, draw, value)
