"""Turns the containers that users keep data in into arrays, with NaN for what is missing."""

from numbers import Number
from typing import Any

import jax
import numpy as np


def _is_numeric_list(value: Any) -> bool:
    return isinstance(value, list) and all(
        item is None or isinstance(item, Number | np.bool_) or _is_numeric_list(item) for item in value
    )


def as_array(value: Any) -> Any:
    """An array for a list of numbers, a masked array, or a pandas or xarray object; else `value`."""
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(float), np.nan) if np.ma.is_masked(value) else value.data
    if not (hasattr(value, "to_numpy") or _is_numeric_list(value)):
        return value
    array = np.asarray(value)
    if array.dtype != object:
        return array
    if hasattr(value, "isna"):
        array = np.where(np.asarray(value.isna()), np.nan, array)
    return array.astype(float)


def as_arrays(tree: Any) -> Any:
    """`as_array` on every leaf of a pytree, where a list of numbers is one leaf."""
    return jax.tree.map(as_array, tree, is_leaf=_is_numeric_list)


def unmasked(tree: Any) -> Any:
    """Fill masked arrays with NaN before the model sees them, because JAX would drop the mask."""

    def is_masked(value: Any) -> bool:
        return isinstance(value, np.ma.MaskedArray)

    if not any(map(is_masked, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda leaf: as_array(leaf) if is_masked(leaf) else leaf, tree)
