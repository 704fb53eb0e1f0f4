"""Turns the containers that users keep data in into arrays, with NaN for what is missing."""

from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_smc.errors import ModelError


def _is_gap(item: Any) -> bool:
    """Whether an item is the missing value of Python, of a masked array or of pandas."""
    return item is None or item is np.ma.masked or type(item).__name__ == "NAType"


def _is_numeric_list(value: Any) -> bool:
    return isinstance(value, list) and all(
        isinstance(item, Number | np.bool_) or _is_gap(item) or _is_numeric_list(item) for item in value
    )


def as_array(value: Any) -> Any:
    """An array for a list of numbers, a masked array, or a pandas or xarray object; else `value`."""
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(float), np.nan) if np.ma.is_masked(value) else value.data
    if not (isinstance(value, np.ndarray) or hasattr(value, "to_numpy") or _is_numeric_list(value)):
        return value
    try:
        array = np.asarray(value)
        if array.dtype != object:
            return array
        items = [np.nan if _is_gap(item) else item for item in array.flat]
        return np.array(items, float).reshape(array.shape)
    except (TypeError, ValueError):  # ragged, or not numbers
        return value


def as_arrays(tree: Any) -> Any:
    """Apply `as_array` to every leaf of a pytree, where a list of numbers is one leaf."""
    return jax.tree.map(as_array, tree, is_leaf=_is_numeric_list)


def as_numbers(value: Any, subject: str) -> Array:
    """A JAX array for data in any container, or an error about `subject`."""
    array = as_array(value)
    if isinstance(array, np.ndarray) and array.dtype.kind in "iu" and array.size:
        limits = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype))
        if array.min() < limits.min or array.max() > limits.max:
            raise ModelError(
                f"{subject} holds integers beyond {limits.dtype}, which JAX would wrap around. Subtract an "
                "origin or use a larger unit, or call numpyro.enable_x64()."
            )
    try:
        return jnp.asarray(new_view(array))
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"{subject} is not an array of numbers. Select the numeric columns, pad unequal series with NaN, "
            "and turn dates into numbers, as in (dates - dates[0]).days."
        ) from error


def scan_inputs(inputs: Any) -> Any:
    """The `xs` of a scan, with a JAX array for each leaf."""
    return jax.tree.map_with_path(
        lambda path, leaf: as_numbers(leaf, f"The scan's input `xs{jax.tree_util.keystr(path)}`"),
        inputs,
        is_leaf=_is_numeric_list,
    )


def unmasked(tree: Any) -> Any:
    """Fill masked arrays with NaN before the model sees them, because JAX would drop the mask."""

    def is_masked(value: Any) -> bool:
        return isinstance(value, np.ma.MaskedArray)

    if not any(map(is_masked, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda leaf: as_array(leaf) if is_masked(leaf) else leaf, tree)


def new_view(value: Any) -> Any:
    """A new view of a NumPy array, for which JAX cannot have kept a float32 copy from before it changed."""
    return value.view() if type(value) is np.ndarray else value


def by_site(values: Any) -> dict[str, Any]:
    """An option such as `params` as a dict of arrays. It may be None, or a pandas Series."""
    return as_arrays(dict({} if values is None else values))
