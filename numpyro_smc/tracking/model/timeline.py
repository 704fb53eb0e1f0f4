"""The rows of the data in time order, with times that keep their precision in float32."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_smc.errors import ModelError, is_concrete, warn

BLURRED = (
    "times are float32, which cannot resolve their differences at this size. Pass a NumPy float64 or "
    "datetime64 array, and not through jit; subtract the first time beforehand; or call numpyro.enable_x64()."
)
# The blur is the rounding of the times, as a share of the usual gap between them. The process noise errs by
# about that share, which is warned of from the first of these on, and refused from the second.
NOTABLE_BLUR = 1e-3
MOST_BLUR = 1e-2
_TICK = 100  # in microseconds: dates are given back rounded to this, which a `Time` resolves
_TICKS_PER_DAY = 864e6


class Time(NamedTuple):
    """A time as the sum of two floats, so that differences of dates or Unix seconds are exact."""

    high: Array  # the nearest float
    low: Array  # what that leaves over

    def at(self, index: Any) -> "Time":
        """Index both parts."""
        return Time(self.high[index], self.low[index])

    def since(self, earlier: "Time") -> Array:
        """The difference from an earlier time, as one float."""
        return (self.high - earlier.high) + (self.low - earlier.low)

    def in_float64(self) -> np.ndarray:
        return np.asarray(self.high, np.float64) + np.asarray(self.low, np.float64)


class Timeline(NamedTuple):
    """M rows in stable order of time and sensor. Without data there is one empty row, as loops need one."""

    time: Time
    order: Array  # the caller's index of each row
    sensor: Array  # the number of the sensor that made it
    instant: Array  # the rank of its time among the distinct times, from 0; -1 for that empty row
    scan: Array  # the same for its time and sensor together
    scan_end: Array  # the last row of its scan

    @property
    def size(self) -> int:
        return len(self.order)

    def gap(self, earlier: Any, later: Any) -> Array:
        """The time from one row to another."""
        return self.time.at(later).since(self.time.at(earlier))

    def blur(self) -> Array:
        """The `blur_of` the times, or 0 if they arrived in a type that was wider than floats."""
        return jnp.where(self.time.low.any(), 0.0, blur_of(self.time.high, jnp))

    def opens_scan(self) -> Array:
        """Whether each row is the first of its scan."""
        return jnp.diff(self.scan, prepend=-1) > 0

    def closes_scan(self) -> Array:
        """Whether each row is the last of its scan."""
        return (jnp.diff(self.scan, append=self.scan[-1] + 1) > 0) & (self.scan >= 0)

    def sorted(self, rows: Array, fill: float = 0) -> Array:
        """Put rows (M, ...) from the caller's order into this one. No rows become one row of `fill`."""
        return rows[self.order] if len(rows) else jnp.full((1, *rows.shape[1:]), fill, rows.dtype)

    def unsorted(self, rows: Array, num_rows: int) -> Array:
        """Put rows (M, ...) from this order back into the caller's."""
        return jnp.zeros_like(rows).at[self.order].set(rows)[:num_rows]


def _as_index(array: np.ndarray) -> Any:
    """A pandas index, whose dtype shows whether objects are dates."""
    import pandas

    index = pandas.Index(array).infer_objects()
    if index.dtype == object and index.inferred_type in ("date", "datetime", "datetime64"):
        return pandas.to_datetime(index, utc=index.inferred_type != "date")
    return index


def date_type_of(times: Any) -> Any:
    """The pandas dtype of dates or durations, with their unit and zone, or None for numbers."""
    if not is_concrete(times):
        return None
    array = np.asarray(times)
    if array.dtype.kind not in "OMm":
        return None
    dtype = _as_index(array).dtype
    return dtype if dtype.kind in "Mm" else None


def as_given(days: np.ndarray, date_type: Any) -> Any:
    """Convert times in days back to the kind that `date_type_of` found."""
    if date_type is None:
        return days
    import pandas

    microseconds = _TICK * np.round(days * _TICKS_PER_DAY).astype(np.int64)
    index = pandas.Index(microseconds.astype(f"{date_type.kind}8[us]"))
    return (index.tz_localize("UTC") if hasattr(date_type, "tz") else index).astype(date_type)


def as_days(times: Any) -> np.ndarray:
    """Convert a user's times to numbers. Dates and durations count in days."""
    if np.ma.is_masked(times):
        raise ModelError("times has masked entries. Give every row a time, and mark gaps with NaN in obs.")
    array: Any = np.asarray(times)
    if array.dtype == object:
        index = _as_index(array)
        array = np.asarray(index.tz_convert(None) if hasattr(index.dtype, "tz") else index)  # in UTC
    if array.dtype.kind in "Mm":
        unit, _ = np.datetime_data(array.dtype)
        if unit in ("M", "Y"):  # which are no fixed number of days
            array = array.astype(f"{array.dtype.kind}8[D]")
        return (array - np.zeros((), array.dtype)) / np.timedelta64(1, "D")
    if array.dtype.kind not in "fiu":
        raise ModelError("times must be numbers or dates. Convert text with pandas.to_datetime.")
    return array


def timeline_of(times: Any, sensor: Any = None) -> tuple[Timeline, int, int]:
    """Sort times (M,). Returns their timeline, M, and the most rows in a scan, or 0 if that is traced."""
    xp: Any = np if is_concrete(times) else jnp
    values: Any = as_days(times) if xp is np else jnp.asarray(times)
    if values.ndim != 1:
        raise ModelError(f"times has shape {values.shape}. Give one time for each row of obs: (M,).")
    if not len(values):
        zeros = jnp.zeros(1, jnp.int32)
        return Timeline(Time(jnp.zeros(1), jnp.zeros(1)), zeros, zeros, zeros - 1, zeros - 1, zeros), 0, 0
    if xp is np:
        _check_times(values)
    order = xp.argsort(values, stable=True)
    values = values[order]
    high = values.astype(jnp.result_type(float))
    low = values - high.astype(values.dtype)
    if values.dtype.kind == "u":
        low = low.astype(f"i{values.dtype.itemsize}")  # it is negative where `high` was rounded up
    time = Time(jnp.asarray(high), jnp.asarray(low.astype(high.dtype)))
    instant = xp.cumsum(xp.diff(values, prepend=values[:1]) > 0)
    scan = instant
    if sensor is None:
        sensor = xp.zeros_like(scan)
    else:
        xp = xp if is_concrete(sensor) else jnp
        order = xp.asarray(order)
        sensor = xp.asarray(sensor)
        order = order[xp.lexsort((sensor[order], instant))]
        sensor = sensor[order]
        scan = xp.cumsum((xp.diff(instant, prepend=0) > 0) | (xp.diff(sensor, prepend=sensor[:1]) != 0))
    scan_end = xp.searchsorted(scan, scan, side="right") - 1
    columns = order, sensor, instant, scan, scan_end
    timeline = Timeline(time, *(jnp.asarray(column.astype(np.int32)) for column in columns))
    widest = int(np.bincount(scan).max()) if xp is np else 0
    return timeline, len(values), widest


def _check_times(values: np.ndarray) -> None:
    if not np.isfinite(values).all():
        raise ModelError(
            f"The time of row {np.isfinite(values).argmin()} is missing. Drop that row, or date it."
        )
    blur = blur_of(np.sort(values), np) if values.dtype == np.float32 else 0.0
    if blur > MOST_BLUR:
        raise ModelError(BLURRED)
    if blur > NOTABLE_BLUR:
        warn(BLURRED)


def blur_of(times: Any, xp: Any) -> Any:
    """How far rounding can have moved sorted times, as a share of their usual gap. `xp` is NumPy or JAX's."""
    resolution = xp.spacing(xp.abs(times).max())
    # The usual gap is the median, because a few long pauses say nothing of the gaps between them.
    gaps = xp.sort(xp.diff(times, prepend=times[:1]))
    num_gaps = (gaps > 0).sum()
    usual_gap = xp.where(num_gaps > 0, gaps[len(gaps) - 1 - num_gaps // 2], 1.0)
    are_exact = (resolution < 1) & (times == xp.round(times)).all()
    return xp.where(are_exact, 0.0, resolution / usual_gap)
