"""Labels each site's mean and covariance, for the methods that work with moments."""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import i0e, i1e
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, MaskedDistribution, VonMises

from numpyro_smc._private import mask_of
from numpyro_smc.model.distributions.densities import is_circular
from numpyro_smc.model.distributions.layers import layers
from numpyro_smc.model.tracing.graph import Mark

# From this concentration on, R is so near 1 that the ratio of Bessel functions rounds, so a series is used.
_CONCENTRATED = 100


def mark_moments(mark: Mark, name: str, fn: Distribution) -> None:
    """A `Describer` for `("mean", name)`, (k,), and `("covariance", name)`, (k, k), of the flattened site.

    A distribution that does not state them gets neither label. An angle gets those of the wrapped normal
    with its direction and circular spread.
    """
    try:
        base = layers(fn)[-1]
        mean = jnp.broadcast_to(base.loc if isinstance(base, VonMises) else base.mean, fn.shape())
        covariance = _covariance(fn)
    except NotImplementedError:
        return
    mark(("mean", name), mean.ravel().astype(float))
    mark(("covariance", name), covariance.astype(float))


def mark_mask(mark: Mark, name: str, fn: Distribution) -> None:
    """A `Describer` for `("masked", name)`: which elements a mask hides, in the shape of the site."""
    masked = jnp.zeros(fn.shape(), bool)
    for layer in layers(fn):
        if isinstance(layer, MaskedDistribution):
            masked |= ~jnp.expand_dims(mask_of(layer), tuple(range(-layer.event_dim, 0)))
    mark(("masked", name), masked)


def _angular_variance(concentration: ArrayLike) -> Array:
    """The variance -2 log R of the wrapped normal that has a von Mises law's mean resultant length R."""
    concentration = jnp.asarray(concentration, float)
    low = jnp.minimum(concentration, float(_CONCENTRATED))
    high = jnp.maximum(concentration, float(_CONCENTRATED))
    series = (1 + (1 / 2 + 11 / (24 * high)) / high) / high
    return jnp.where(concentration < _CONCENTRATED, -2 * jnp.log(i1e(low) / i0e(low)), series)


def _covariance(fn: Distribution) -> Array:
    """The covariance (k, k) of the flattened site. Raises `NotImplementedError` if it is not known."""
    base = layers(fn)[-1]
    size = math.prod(fn.shape())
    if isinstance(base, VonMises):
        return jnp.diag(jnp.broadcast_to(_angular_variance(base.concentration), fn.shape()).ravel())
    if is_circular(fn):  # its `variance` may be the circular one
        raise NotImplementedError
    if base.event_dim == 0:
        # Squaring would hide a negative scale, for which the site has no distribution.
        variance = jnp.where(vars(base).get("scale", 0) >= 0, base.variance, jnp.nan)
        return jnp.diag(jnp.broadcast_to(variance, fn.shape()).ravel())
    if base.event_dim > 1 or not hasattr(type(base), "covariance_matrix") or hasattr(base, "df"):
        raise NotImplementedError
    width = base.event_shape[0]
    blocks = jnp.broadcast_to(base.covariance_matrix, (*fn.shape(), width)).reshape(-1, width, width)
    return (blocks[:, :, None, :] * jnp.eye(len(blocks))[:, None, :, None]).reshape(size, size)
