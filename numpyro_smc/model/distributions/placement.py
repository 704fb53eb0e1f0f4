"""Sites that are a location plus a scale times standardised noise."""

from collections.abc import Iterable, Iterator

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import solve_triangular
from numpyro.distributions.transforms import AffineTransform, ComposeTransform, LowerCholeskyAffine, Transform

from numpyro_smc.model.distributions.layers import is_masked, layers, with_base
from numpyro_smc.model.tracing.graph import Mark

_SCALAR_FAMILIES = (dist.Normal, dist.StudentT, dist.Laplace, dist.Cauchy, dist.Logistic)
_VECTOR_FAMILIES = (dist.MultivariateNormal, dist.MultivariateStudentT)
_AFFINE_TRANSFORMS = {AffineTransform, LowerCholeskyAffine}


def without_affine_transforms(fn: dist.Distribution) -> dist.Distribution:
    """Write an affine transform of one of these families as a member of it, which algorithms recognise."""
    outer = layers(fn)[-1]
    if type(outer) is not dist.TransformedDistribution or is_masked(outer.base_dist):
        return fn
    base = layers(outer.base_dist)[-1]
    transforms = list(_single(outer.transforms))
    kinds = {type(transform) for transform in transforms}
    if type(base) in _SCALAR_FAMILIES and kinds <= {AffineTransform}:
        moved = _moved_scalar(base, transforms)
    elif type(base) in (dist.Normal, dist.MultivariateNormal) and kinds <= _AFFINE_TRANSFORMS:
        moved = _moved_vector(base, transforms, outer.shape()[-1])
    else:
        return fn
    shape = outer.shape()
    wide = moved.expand(shape[: len(shape) - moved.event_dim])
    return with_base(fn, wide.to_event(outer.event_dim - moved.event_dim))


def _single(transforms: Iterable[Transform]) -> Iterator[Transform]:
    for transform in transforms:
        yield from _single(transform.parts) if type(transform) is ComposeTransform else [transform]


def _moved_scalar(base: dist.Distribution, transforms: list[Transform]) -> dist.Distribution:
    location = base.loc
    scale = base.scale
    for transform in transforms:
        location = transform(location)
        scale = scale * jnp.abs(transform.scale)  # All these families are symmetric.
    degrees = (base.df,) if type(base) is dist.StudentT else ()
    return type(base)(*degrees, location, scale, validate_args=False)


def _moved_vector(base: dist.Distribution, transforms: list[Transform], size: int) -> dist.Distribution:
    location = base.loc + jnp.zeros(size)
    root = base.scale_tril if base.event_dim else jnp.expand_dims(base.scale, -1) * jnp.eye(size)
    for transform in transforms:
        location = transform(location)
        if type(transform) is AffineTransform:
            root = jnp.expand_dims(transform.scale, -1) * root
        else:
            root = transform.scale_tril @ root
    signs = jnp.where(jnp.diagonal(root, axis1=-2, axis2=-1) < 0, -1, 1)
    return dist.MultivariateNormal(location, scale_tril=root * signs[..., None, :], validate_args=False)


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
