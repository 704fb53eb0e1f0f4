"""Labels each site's mean and covariance, for the methods that work with moments."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import MaskedDistribution, VonMises

from numpyro_smc._private import mask_of
from numpyro_smc.model.graph import Mark
from numpyro_smc.model.missing import layers


def mark_moments(mark: Mark, name: str, fn: Any) -> None:
    """A `Describer` for `("mean", name)`, (k,), and `("covariance", name)`, (k, k), of the flattened site.

    A distribution that does not state them gets neither label.
    """
    try:
        mean, covariance = jnp.broadcast_to(layers(fn)[-1].mean, fn.shape()), _covariance(fn)
    except NotImplementedError:
        return
    mark(("mean", name), mean.ravel().astype(float))
    mark(("covariance", name), covariance.astype(float))


def mark_mask(mark: Mark, name: str, fn: Any) -> None:
    """A `Describer` for `("masked", name)`: which elements a mask hides, in the shape of the site."""
    masked = jnp.zeros(fn.shape(), bool)
    for layer in layers(fn):
        if isinstance(layer, MaskedDistribution):
            masked |= ~jnp.expand_dims(mask_of(layer), tuple(range(-layer.event_dim, 0)))
    mark(("masked", name), masked)


def _covariance(fn: Any) -> Array:
    base, size = layers(fn)[-1], math.prod(fn.shape())
    if isinstance(base, VonMises):  # its `variance` is the circular one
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
