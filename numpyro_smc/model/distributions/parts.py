"""A site's distribution taken apart into arrays, so that it can be rebuilt for some of its batch elements.

This rests on what NumPyro asks of every distribution: batch elements are independent, and the arguments
are aligned with the batch on the right. A distribution with arrays of unknown alignment has no `Parts`.
"""

import weakref
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform
from numpyro.distributions.util import lazy_property

from numpyro_smc._private import mask_of
from numpyro_smc.model.distributions.layers import layers

_SINGLETONS = {id(value): name for name, value in vars(constraints).items()}
_UNDECLARED = {"_capacitance_tril": 2, "log_factor": 0}  # the event dimensions of other attributes


class _Object(NamedTuple):
    kind: type
    attributes: tuple[tuple[str, Any], ...]
    inner_batch: tuple[int, ...] | None  # for a distribution: its batch beyond that of the site


class _Other(NamedTuple):
    kind: Any  # "array", "constraint", "static", list or tuple
    value: Any = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Parts:
    """The arrays of a distribution, then its mask and its scale if it has them."""

    arrays: tuple[Any, ...]
    event_dims: tuple[int, ...] = field(metadata={"static": True})  # each array's axes after the batch
    batch_shape: tuple[int, ...] = field(metadata={"static": True})  # with those of `to_event`
    event_shape: tuple[int, ...] = field(metadata={"static": True})
    recipe: Any = field(metadata={"static": True})
    is_masked: bool = field(metadata={"static": True})
    is_scaled: bool = field(metadata={"static": True})

    def rebuilt(self, arrays: list[Any], batch_shape: tuple[int, ...]) -> tuple[Any, Any]:
        """The distribution and its scale, or None, from other arrays that broadcast to `batch_shape`."""
        remaining = iter(arrays)
        fn = _built(self.recipe, remaining, batch_shape)
        return fn.mask(next(remaining)) if self.is_masked else fn, next(remaining, None)


def parts_of(fn: Any, scale: Any = None) -> Parts | None:
    """The parts of a site whose log-density is multiplied by `scale`."""
    base = layers(fn)[-1]
    found = _Collecting()
    try:
        recipe = found.distribution(base, 0)
    except NotImplementedError:
        return None

    def aligned(value: Any, layer: Any) -> Any:
        return jnp.expand_dims(value, tuple(range(base.event_dim - layer.event_dim, 0)))

    masks = [aligned(mask_of(one), one) for one in layers(fn) if isinstance(one, dist.MaskedDistribution)]
    weights = [jnp.all(jnp.stack(jnp.broadcast_arrays(*masks)), 0)] if len(masks) > 1 else list(masks)
    weights += [] if scale is None else [aligned(scale, fn)]
    shape = fn.shape()
    return Parts(
        (*found.arrays, *weights),
        (*found.event_dims, *(0 for _ in weights)),
        shape[: len(shape) - base.event_dim],
        base.event_shape,
        recipe,
        bool(masks),
        scale is not None,
    )


def _axes_beyond(fn: Any, name: str, inner: Any) -> int:
    """How many of the last batch axes of the distribution in an attribute of `fn` are not in its batch."""
    if name in ("_component_distribution", "marginal_dist"):
        return 1
    if name == "base_dist":
        return max(fn.event_dim - inner.event_dim, 0)
    return max(len(inner.batch_shape) - len(fn.batch_shape), 0)


def _as_vector(fn: Any) -> Any:
    """A copula's one marginal, with an axis of length 1 for the event."""
    found = _Collecting()
    recipe = found.distribution(fn, 0)
    return _built(recipe, (jnp.expand_dims(array, 0) for array in found.arrays), (1,))


class _Collecting:
    def __init__(self) -> None:
        self.arrays: list[Any] = []
        self.event_dims: list[int] = []

    def distribution(self, fn: Any, depth: int) -> _Object:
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
                event_dim = _UNDECLARED.get(name, None if fn.event_dim else 0) if is_stock else None
            if isinstance(value, dist.Distribution):
                if not is_stock and (value.batch_shape or value.event_shape):
                    raise NotImplementedError
                if name == "marginal_dist" and not value.batch_shape:
                    value = _as_vector(value)
                part: Any = self.distribution(value, depth + _axes_beyond(fn, name, value))
            else:
                part = self.attribute(value, None if event_dim is None else depth + event_dim, depth)
            attributes.append((name, part))
        if len(fn.batch_shape) < depth:
            raise NotImplementedError
        return _Object(kind, tuple(attributes), fn.batch_shape[len(fn.batch_shape) - depth :])

    def attribute(self, value: Any, event_dim: int | None, depth: int) -> Any:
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


def _built(recipe: Any, arrays: Iterator[Any], batch_shape: tuple[int, ...]) -> Any:
    if isinstance(recipe, _Object):
        attributes = {name: _built(part, arrays, batch_shape) for name, part in recipe.attributes}
        if recipe.kind is dist.ExpandedDistribution:
            return attributes["base_dist"]
        if recipe.inner_batch is not None:
            attributes["_batch_shape"] = (*batch_shape, *recipe.inner_batch)
        built: Any = object.__new__(recipe.kind)
        vars(built).update(attributes)
        return built
    if recipe.kind in (list, tuple):
        return recipe.kind(_built(part, arrays, batch_shape) for part in recipe.value)
    if recipe.kind == "constraint":
        return getattr(constraints, recipe.value)
    return next(arrays) if recipe.kind == "array" else recipe.value
