"""A site's distribution taken apart into arrays, so that it can be rebuilt for some of its batch elements.

This rests on what NumPyro asks of every distribution: batch elements are independent, and the arguments
are aligned with the batch on the right. A distribution with arrays of unknown alignment has no `Parts`.
"""

import weakref
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform
from numpyro.distributions.util import lazy_property

from numpyro_smc._private import mask_of
from numpyro_smc.model.distributions.layers import layers

_SINGLETONS = {id(value): name for name, value in vars(constraints).items()}
_UNDECLARED = {"_capacitance_tril": 2, "log_factor": 0}  # the event dimensions of other attributes


class _Object(NamedTuple):
    """The recipe for a distribution, a transform or a constraint."""

    kind: type
    attributes: tuple[tuple[str, "_Recipe"], ...]
    inner_batch: tuple[int, ...] | None  # for a distribution: its batch beyond that of the site


class _Other(NamedTuple):
    """The recipe for any other attribute."""

    kind: str | type  # "array", "constraint", "static", list or tuple
    value: Any = None  # the name of a constraint, a static value, or the recipes of the items


# How to build an object again from its arrays. It holds no arrays itself, so it can be static data.
_Recipe = _Object | _Other


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Parts:
    """The arrays of a distribution, then its mask and its scale if it has them."""

    arrays: tuple[ArrayLike, ...]
    event_dims: tuple[int, ...] = field(metadata={"static": True})  # each array's axes after the batch
    batch_shape: tuple[int, ...] = field(metadata={"static": True})  # with those of `to_event`
    event_shape: tuple[int, ...] = field(metadata={"static": True})
    recipe: _Recipe = field(metadata={"static": True})
    is_masked: bool = field(metadata={"static": True})
    is_scaled: bool = field(metadata={"static": True})

    def rebuilt(
        self, arrays: Iterable[ArrayLike], batch_shape: tuple[int, ...]
    ) -> tuple[dist.Distribution, ArrayLike | None]:
        """The distribution and its scale, or None, from other arrays that broadcast to `batch_shape`."""
        remaining = iter(arrays)
        fn = _built(self.recipe, remaining, batch_shape)
        if self.is_masked:
            fn = fn.mask(next(remaining))
        return fn, next(remaining, None)


def parts_of(fn: dist.Distribution, scale: ArrayLike | None = None) -> Parts | None:
    """Take apart a site whose log-density is multiplied by `scale`, or return None if that cannot be done."""
    base = layers(fn)[-1]
    found = _Collector()
    try:
        recipe = found.distribution(base, 0)
    except NotImplementedError:
        return None

    def aligned(value: ArrayLike, layer: dist.Distribution) -> Array:
        return jnp.expand_dims(value, tuple(range(base.event_dim - layer.event_dim, 0)))

    masks = [aligned(mask_of(one), one) for one in layers(fn) if isinstance(one, dist.MaskedDistribution)]
    weights = [jnp.all(jnp.stack(jnp.broadcast_arrays(*masks)), 0)] if len(masks) > 1 else list(masks)
    if scale is not None:
        weights.append(aligned(scale, fn))
    shape = fn.shape()
    return Parts(
        arrays=(*found.arrays, *weights),
        event_dims=(*found.event_dims, *(0 for _ in weights)),
        batch_shape=shape[: len(shape) - base.event_dim],
        event_shape=base.event_shape,
        recipe=recipe,
        is_masked=bool(masks),
        is_scaled=scale is not None,
    )


def _axes_beyond(fn: dist.Distribution, name: str, inner: dist.Distribution) -> int:
    """How many of the last batch axes of the distribution in an attribute of `fn` are not in its batch."""
    if name in ("_component_distribution", "marginal_dist"):
        return 1
    if name == "base_dist":
        return max(fn.event_dim - inner.event_dim, 0)
    return max(len(inner.batch_shape) - len(fn.batch_shape), 0)


def _as_vector(fn: dist.Distribution) -> dist.Distribution:
    """A copula's one marginal, with an axis of length 1 for the event."""
    found = _Collector()
    recipe = found.distribution(fn, 0)
    return _built(recipe, (jnp.expand_dims(array, 0) for array in found.arrays), (1,))


class _Collector:
    """Collects the arrays of a distribution while it writes the recipe for it.

    Its methods raise `NotImplementedError` for an array whose alignment with the batch is unknown.
    """

    def __init__(self) -> None:
        self.arrays: list[Any] = []
        self.event_dims: list[int] = []

    def distribution(self, fn: dist.Distribution, depth: int) -> _Object:
        """The recipe for a distribution of which `depth` batch axes lie beyond the site's."""
        kind = type(fn)
        attributes = []
        is_stock = kind.__module__.startswith("numpyro")
        declared = [vars(owner).get("arg_constraints") for owner in kind.__mro__[::-1]]
        arguments = {key: value for one in declared if isinstance(one, dict) for key, value in one.items()}
        for name, value in sorted(vars(fn).items()):
            is_cached = isinstance(getattr(kind, name, None), lazy_property)
            if is_cached or name in ("_batch_shape", "_expanded_sizes", "_interstitial_sizes"):
                continue
            try:
                event_dim = arguments[name].event_dim
            except (KeyError, NotImplementedError):
                # An undeclared array of NumPyro's own scalar distributions is aligned with the batch.
                event_dim = None
                if is_stock:
                    event_dim = _UNDECLARED.get(name, None if fn.event_dim else 0)
            if isinstance(value, dist.Distribution):
                if not is_stock and (value.batch_shape or value.event_shape):
                    raise NotImplementedError
                if name == "marginal_dist" and not value.batch_shape:
                    value = _as_vector(value)
                part: _Recipe = self.distribution(value, depth + _axes_beyond(fn, name, value))
            else:
                part = self.attribute(value, None if event_dim is None else depth + event_dim, depth)
            attributes.append((name, part))
        if len(fn.batch_shape) < depth:
            raise NotImplementedError
        return _Object(kind, tuple(attributes), fn.batch_shape[len(fn.batch_shape) - depth :])

    def attribute(self, value: Any, event_dim: int | None, depth: int) -> _Recipe:
        """The recipe for an attribute. Its arrays have `event_dim` axes after the batch, if known."""
        if isinstance(value, np.ndarray | np.generic) and value.size == 1 and value.dtype.kind in "iu":
            value = value.item()  # such as a number of trials, which may fix a support
        if isinstance(value, weakref.ref):  # a transform's cached inverse
            return _Other("static")
        if value is None or isinstance(value, int | str):
            return _Other("static", value)
        if isinstance(value, jax.Array | np.ndarray | np.generic | float):
            if event_dim is None and np.ndim(value):
                raise NotImplementedError
            self.arrays.append(value)
            self.event_dims.append(min(event_dim or 0, np.ndim(value)))
            return _Other("array")
        if type(value) in (list, tuple):
            return _Other(type(value), tuple(self.attribute(one, event_dim, depth) for one in value))
        if isinstance(value, dist.Distribution) and event_dim is not None:
            return self.distribution(value, depth)
        if isinstance(value, constraints.Constraint) and id(value) in _SINGLETONS:
            return _Other("constraint", _SINGLETONS[id(value)])
        if isinstance(value, constraints.Constraint | Transform):
            event_dim = event_dim if type(value).__module__.startswith("numpyro") else None
            parts = (
                (name, self.attribute(one, event_dim, depth)) for name, one in sorted(vars(value).items())
            )
            return _Object(type(value), tuple(parts), None)
        raise NotImplementedError


def _built(recipe: _Recipe, arrays: Iterator[ArrayLike], batch_shape: tuple[int, ...]) -> Any:
    """Build the object that a recipe describes, taking its arrays in order. No constructor is called."""
    if isinstance(recipe, _Object):
        attributes = {name: _built(part, arrays, batch_shape) for name, part in recipe.attributes}
        if recipe.kind is dist.ExpandedDistribution:
            return attributes["base_dist"]
        if recipe.inner_batch is not None:
            attributes["_batch_shape"] = (*batch_shape, *recipe.inner_batch)
        built: Any = object.__new__(recipe.kind)
        vars(built).update(attributes)
        return built
    if isinstance(recipe.kind, type):
        return recipe.kind(_built(part, arrays, batch_shape) for part in recipe.value)
    if recipe.kind == "constraint":
        return getattr(constraints, recipe.value)
    return next(arrays) if recipe.kind == "array" else recipe.value
