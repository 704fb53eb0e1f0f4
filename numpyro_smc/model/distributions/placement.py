"""Sites that are a location plus a scale times standardised noise."""

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import solve_triangular

from numpyro_smc.model.distributions.layers import layers
from numpyro_smc.model.tracing.graph import Mark

_SCALAR_FAMILIES = (dist.Normal, dist.StudentT, dist.Laplace, dist.Cauchy, dist.Logistic)
_VECTOR_FAMILIES = (dist.MultivariateNormal, dist.MultivariateStudentT)


def mark_placement(mark: Mark, name: str, fn: dist.Distribution) -> None:
    """A `Describer` for `("placement", name)`: the location and the scale, or its triangular factor."""
    base = layers(fn)[-1]
    shape = fn.shape()
    if type(base) in _SCALAR_FAMILIES:
        scale = jnp.broadcast_to(base.scale, shape)
    elif type(base) in _VECTOR_FAMILIES:
        scale = jnp.broadcast_to(base.scale_tril, (*shape, shape[-1]))
    else:
        return
    mark(("placement", name), (jnp.broadcast_to(base.loc, shape).astype(float), scale.astype(float)))


def standardised(value: Array, location: Array, scale: Array) -> Array:
    """The noise inverse(scale) (value - location) that gives a value."""
    if scale.ndim == location.ndim:
        return (value - location) / scale
    return solve_triangular(scale, (value - location)[..., None], lower=True)[..., 0]


def placed(noise: Array, location: Array, scale: Array) -> tuple[Array, Array]:
    """The value location + scale noise, and log |det d value / d noise|."""
    if scale.ndim == location.ndim:
        return location + scale * noise, jnp.log(jnp.abs(scale)).sum()
    log_slope = jnp.log(jnp.abs(jnp.diagonal(scale, axis1=-2, axis2=-1))).sum()
    return location + (jnp.tril(scale) * noise[..., None, :]).sum(-1), log_slope
