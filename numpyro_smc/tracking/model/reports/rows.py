"""All that is known of each row of the data, and the checks of what a user gives for each."""

from typing import Any, NamedTuple, SupportsFloat, SupportsIndex

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_smc.errors import ModelError, is_concrete
from numpyro_smc.model.tracing.data import as_array, as_arrays, as_numbers

# Data is refused if floats resolve it more coarsely than both this many units, and this share of its spread.
# The noise is not known yet; `checks.py` compares with that later.
_COARSEST_UNITS = 0.02
_COARSEST_SHARE = 1e-4


class Entry(NamedTuple):
    """What the sensor's functions need to know of a row."""

    sensor: Array  # the number of the sensor that made it
    covariates: Any  # its part of the user's pytree, or None


class MeasuredRows(NamedTuple):
    """M rows in time order, which lie on the last axis of each leaf."""

    values: Array  # (p, M), zero where nothing was measured
    is_measured: Array | None  # (p, M); None if every row is known to be whole or empty
    is_angle: Array | None  # (p, M); None if there are no angles
    is_present: Array  # (M,), whether any element of the row was measured
    entries: Entry
    log_clutter: Array  # (M,), the row's log-density if it is clutter
    log_attributes: Array  # (M,), the log-density of its attributes if it is a target's
    marks: Array | None  # (M,), with 0 for none; None without identities


def per_row(name: str, value: Any, num_rows: int) -> Array:
    """Convert a user's `value` to an array (M, ...), or raise."""
    array = as_numbers(value, name)
    if array.shape[:1] != (num_rows,):
        raise ModelError(f"{name} has shape {array.shape}. Give it one entry for each of {num_rows} rows.")
    return array


def whole_numbers(name: str, value: Any, num_rows: int) -> Any:
    """Convert a user's `value` to integers (M,) from 0 on, or raise. They stay in NumPy if known."""
    array = np.asarray(as_array(value)) if is_concrete(value) else jnp.asarray(value)
    if array.shape != (num_rows,):
        raise ModelError(f"{name} has shape {array.shape}. Give it one integer for each of {num_rows} rows.")
    if isinstance(array, np.ndarray) and not _are_whole(array):
        remedy = "pandas.factorize(values)[0]"
        if name == "identities":
            remedy += " + 1, which makes missing ones 0"
        raise ModelError(f"{name} must hold integers from 0 to 2**31 - 1. Number them by {remedy}.")
    return array.astype(np.int32)


def _are_whole(array: np.ndarray) -> bool:
    if array.dtype.kind not in "biuf":
        return False
    numbers = array + 0  # NumPy has no floor of a bool
    return bool(np.all((array >= 0) & (array < 2**31) & (array == np.floor(numbers))))


def covariates_of(covariates: Any, num_rows: int) -> Any:
    """Convert a user's `covariates` to a pytree of arrays (M, ...)."""
    return jax.tree.map(lambda leaf: per_row("covariates", leaf, num_rows), as_arrays(covariates))


def attributes_of(attributes: Any, num_rows: int) -> list[Array]:
    """Convert a user's `attributes` to two log-densities (M,): for a target, and for clutter."""
    if attributes is None:
        return 2 * [jnp.zeros(num_rows)]
    if not isinstance(attributes, tuple | list) or len(attributes) != 2:
        raise ModelError("attributes must be a pair of log-densities: (if_target, if_clutter).")
    parts = [as_numbers(part, "attributes").astype(float) for part in attributes]
    if any(part.shape not in ((), (num_rows,)) for part in parts):
        shapes = " and ".join(str(part.shape) for part in parts)
        raise ModelError(
            f"attributes have shapes {shapes}. Give one log-density for each row: ({num_rows},)."
        )
    return [jnp.broadcast_to(part, num_rows) for part in parts]


def check_values(rows: np.ndarray) -> None:
    """Raise for measurements (M, p) that floats cannot hold."""
    infinite = np.flatnonzero(np.isinf(rows).any(1))
    if len(infinite):
        raise ModelError(f"Row {infinite[0]} of obs is infinite. Write NaN for what was not measured.")
    for column, values in enumerate(rows.T):
        measured = values[~np.isnan(values)]
        if len(measured) > 1:
            size = np.abs(measured).max()
            resolution = size * jnp.finfo(jnp.result_type(float)).eps
            if resolution > max(_COARSEST_UNITS, _COARSEST_SHARE * measured.std()):
                raise too_coarse(column, size)


def too_coarse(column: SupportsIndex, size: SupportsFloat) -> ModelError:
    """The error for coordinates so far from the origin that floats blur them."""
    return ModelError(
        f"Column {column} of obs is near {size:.3g}, which floats of this width resolve too coarsely. "
        "Subtract a nearby origin from obs, birth and clutter, or call numpyro.enable_x64() first."
    )
