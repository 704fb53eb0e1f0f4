"""Looks through the wrappers that `expand`, `to_event` and `mask` put around a distribution."""

import jax
import numpyro.distributions as dist
from jax import Array

WRAPPERS = (dist.Independent, dist.ExpandedDistribution, dist.MaskedDistribution)


class Rescored(dist.Distribution):
    """Base of wrappers that give `base_dist` another `log_prob` for stock NumPyro. Filters ignore them."""

    pytree_data_fields = ("base_dist",)

    def __init__(self, base_dist: dist.Distribution) -> None:
        self.base_dist = base_dist
        super().__init__(base_dist.batch_shape, base_dist.event_shape, validate_args=False)

    @property
    def support(self) -> dist.constraints.Constraint:
        return self.base_dist.support

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.base_dist.sample(key, sample_shape)


def layers(fn: dist.Distribution) -> list[dist.Distribution]:
    """`fn` and the distributions inside it, down to the first that is more than a wrapper."""
    return [fn, *layers(fn.base_dist)] if isinstance(fn, (*WRAPPERS, Rescored)) else [fn]


def with_base(fn: dist.Distribution, base: dist.Distribution) -> dist.Distribution:
    """`fn` with another distribution of the same shape in place of the last of its `layers`."""
    old = layers(fn)[-1]
    return jax.tree.map(lambda part: base if part is old else part, fn, is_leaf=lambda part: part is old)


def is_factor(fn: dist.Distribution) -> bool:
    """Whether the distribution stands for a `numpyro.factor`, which has no data."""
    return isinstance(layers(fn)[-1], dist.Unit)


def is_masked(fn: dist.Distribution) -> bool:
    """Whether a mask hides any of the distribution's density."""
    return any(isinstance(layer, dist.MaskedDistribution) for layer in layers(fn))
