"""What proposals need to know of each site's distribution, as further labels of the model's graph.

    centre, root    a continuous site is centre + root @ e, where e has mean 0 and covariance I
    origin          a typical value of it, in unconstrained space
    pearson, nodes  the shape of e's distribution, from which its higher moments follow

A site is seen as `blocks` independent vectors of `width` elements: `centre` is (width, blocks) and
`root` is (width, width, blocks). A label is absent where it has no meaning.
"""

import contextlib

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.transforms import AffineTransform, biject_to
from scipy.special import ndtr

from numpyro_smc.gaussian.rules import GaussHermite
from numpyro_smc.model.analysis.linearity import GAUSSIAN_FAMILIES
from numpyro_smc.model.distributions.layers import layers
from numpyro_smc.model.tracing.graph import Mark

# These state a mean or variance that is NaN, infinite, or not one on the real line.
WITHOUT_MOMENTS = (
    *("Cauchy", "HalfCauchy", "Levy"),
    *("CategoricalLogits", "CategoricalProbs", "OrderedLogistic"),
)
# With more nodes, the outermost probability would round to 1 in float32.
QUANTILE_RULE = GaussHermite(10)
# A distribution with one of these words in its name puts mass on single values.
_WITH_ATOMS = ("Censored", "Delta", "Hurdle", "ZeroInflated")


def mark_coordinates(mark: Mark, name: str, fn: dist.Distribution) -> None:
    """A `Describer` for `centre` and `root`."""
    with contextlib.suppress(NotImplementedError):
        if _has_density(fn):
            centre, root = _centre_and_root(fn)
            mark(("centre", name), centre)
            mark(("root", name), root)


def mark_origin(mark: Mark, name: str, fn: dist.Distribution) -> None:
    """A `Describer` for `origin`."""
    with contextlib.suppress(NotImplementedError):
        if _has_density(fn):
            origin = biject_to(fn.support).inv(jnp.broadcast_to(_typical(fn), fn.shape()).astype(float))
            mark(("origin", name), jnp.where(jnp.isfinite(origin), origin, 0.0))


def mark_shape(mark: Mark, name: str, fn: dist.Distribution) -> None:
    """A `Describer` for `pearson`, (2, size), or else `nodes`, (P, size): e at the points of a rule."""
    # Some quantile functions need a package that may be absent.
    with contextlib.suppress(NotImplementedError, ImportError):
        base, _, stretch = _unwrapped(fn)
        if base.event_dim or isinstance(base, dist.Normal) or not _has_density(fn):
            return
        pearson = _pearson(base)
        if pearson is not None:
            b, c = pearson
            parts = (jnp.sign(stretch) * b, c)  # a negative stretch mirrors e
            mark(("pearson", name), jnp.stack([jnp.broadcast_to(part, fn.shape()).ravel() for part in parts]))
            return
        points, _ = QUANTILE_RULE.points(1)
        levels = ndtr(points).reshape(-1, *[1] * len(fn.shape()))
        nodes = jnp.sign(stretch) * (base.icdf(levels) - base.mean) / jnp.sqrt(base.variance)
        mark(("nodes", name), jnp.broadcast_to(nodes, (len(levels), *fn.shape())).reshape(len(levels), -1))


def _has_density(fn: dist.Distribution) -> bool:
    """Whether it has a density on the real line. A continuous proposal never draws a value that has mass."""
    support = getattr(fn.support, "base_constraint", fn.support)
    if constraints.is_dependent(support) or support.is_discrete or support is constraints.circular:
        return False
    return not _has_atoms(fn)


def _has_atoms(fn: dist.Distribution) -> bool:
    """Whether the distribution, or one inside it, puts mass on single values."""
    if any(word in type(fn).__name__ for word in _WITH_ATOMS):
        return True
    inner = jax.tree.leaves(fn, lambda leaf: leaf is not fn and isinstance(leaf, dist.Distribution))
    return any(_has_atoms(leaf) for leaf in inner if isinstance(leaf, dist.Distribution))


def _unwrapped(fn: dist.Distribution) -> tuple[dist.Distribution, ArrayLike, ArrayLike]:
    """The innermost distribution, and the shift and stretch that affine transforms apply to it."""
    base = layers(fn)[-1]
    is_transformed = type(base) is dist.TransformedDistribution
    if not (is_transformed and all(isinstance(one, AffineTransform) for one in base.transforms)):
        return base, 0.0, 1.0
    inner, shift, stretch = _unwrapped(base.base_dist)
    for transform in base.transforms:
        shift = transform(shift)
        stretch = transform.scale * stretch
    return inner, shift, stretch


def _centre_and_root(fn: dist.Distribution) -> tuple[Array, Array]:
    """The mean and a root of the covariance. Raises `NotImplementedError` if they are not known."""
    base, shift, stretch = _unwrapped(fn)
    if type(base).__name__ in WITHOUT_MOMENTS:
        raise NotImplementedError
    centre = jnp.broadcast_to(shift + stretch * base.mean, fn.shape()).astype(float)
    if base.event_dim == 0:
        scale = base.scale if isinstance(base, dist.Normal) else jnp.sqrt(base.variance)
        root = jnp.broadcast_to(jnp.abs(stretch) * scale, fn.shape())
        return centre.reshape(1, -1), root.reshape(1, 1, -1)
    if base is not layers(fn)[-1] or type(base).__name__ not in (*GAUSSIAN_FAMILIES, "MultivariateStudentT"):
        raise NotImplementedError
    root = base.scale_tril
    width = base.event_shape[0]
    if isinstance(base, dist.MultivariateStudentT):
        root = root * jnp.sqrt(base.df / (base.df - 2))[..., None, None]
    root = jnp.broadcast_to(root, (*fn.shape(), width)).reshape(-1, width, width)
    return centre.reshape(-1, width).T, jnp.moveaxis(root, 0, -1).astype(float)


def _typical(fn: dist.Distribution) -> Array:
    """A value from which to search for a mode: the location or the mean, or failing those a fixed draw."""
    base, shift, stretch = _unwrapped(fn)
    if isinstance(base, dist.StudentT | dist.Cauchy):
        return shift + stretch * base.loc
    try:
        return shift + stretch * base.mean
    except NotImplementedError:
        return fn.sample(jax.random.key(0))


def _pearson(base: dist.Distribution) -> tuple[ArrayLike, ArrayLike] | None:
    """For Pearson's families, b and c such that E[e g(e)] = E[(1 - c + b e + c e^2) g'(e)] for smooth g."""
    if isinstance(base, dist.Gamma):
        return 1 / jnp.sqrt(base.concentration), 0.0
    if isinstance(base, dist.Exponential):
        return 1.0, 0.0
    if isinstance(base, dist.Uniform):
        return 0.0, -0.5
    if isinstance(base, dist.StudentT):
        return 0.0, 1 / (base.df - 1)
    if isinstance(base, dist.InverseGamma):
        return 2 * jnp.sqrt(base.concentration - 2) / (base.concentration - 1), 1 / (base.concentration - 1)
    if isinstance(base, dist.Beta):
        total = base.concentration0 + base.concentration1
        return (1 - 2 * base.mean) / (total * jnp.sqrt(base.variance)), -1 / total
    return None
