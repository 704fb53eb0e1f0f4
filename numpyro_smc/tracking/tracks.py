"""Filtered and smoothed tracks for one association."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_smc.gaussian import kalman
from numpyro_smc.gaussian.kalman import Factored, Gaussian
from numpyro_smc.gaussian.rules import Rule
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.trees import take, where
from numpyro_smc.tracking.inference.particles import TargetCloud
from numpyro_smc.tracking.model.links import Links, along_tracks
from numpyro_smc.tracking.model.specification import arrays_of, tracking_model_of
from numpyro_smc.tracking.model.timeline import Time, as_given

_LEAST_PADDED_SIZE = 64  # all tables with fewer entries share one compiled smoother


@dataclass(frozen=True, repr=False)
class Tracks:
    """One row for each target at each of the data's times, from its first measurement to its last.

    With `sensor=`, a target that was measured more than once at a time has the row of the last.

    Rows are sorted by target and then by time.

    :ivar target: (R,), the label.
    :ivar time: (R,), in float64; dates are days since 1970.
    :ivar row: (R,), the index of the target's measurement in the data, or -1 if it has none then.
    :ivar mean: (R, d), and `cov` (R, d, d): the state given all of the target's measurements.
    :ivar filtered_mean: (R, d), and `filtered_cov` (R, d, d): the state given those so far.
    :ivar date_type: the dtype of the data's times if they are dates or durations, and otherwise None.
    """

    target: np.ndarray
    time: np.ndarray
    row: np.ndarray
    mean: np.ndarray
    cov: np.ndarray
    filtered_mean: np.ndarray
    filtered_cov: np.ndarray
    date_type: Any = None

    def to_dataframe(self, names: Sequence[str] | None = None) -> Any:
        """A tidy `pandas.DataFrame`. `names` are those of the state's d elements; x0, x1, ... by default.

        Element x has the columns `x`, `x_std`, `x_filtered` and `x_filtered_std`. The column `time` holds
        dates if the data's times do.
        """
        columns = {"target": self.target, "time": as_given(self.time, self.date_type), "row": self.row}
        moments = {"": (self.mean, self.cov), "_filtered": (self.filtered_mean, self.filtered_cov)}
        return table_of(columns, moments, names)

    def __repr__(self) -> str:
        return f"Tracks({len(np.unique(self.target))} targets, {len(self.target)} rows)"


def table_of(
    columns: dict[str, Any], moments: dict[str, tuple[np.ndarray, np.ndarray]], names: Sequence[str] | None
) -> Any:
    """A data frame of `columns`, and of each element's mean and deviation for each suffix in `moments`."""
    import pandas

    mean, _ = moments[""]
    size = mean.shape[1]
    names = [f"x{axis}" for axis in range(size)] if names is None else list(names)
    if len(names) != size:
        raise ValueError(f"names must have one entry for each of the state's {size} elements, not {names}.")
    columns = dict(columns)
    for suffix, (mean, cov) in moments.items():
        for axis, name in enumerate(names):
            columns[f"{name}{suffix}"] = mean[:, axis]
            columns[f"{name}{suffix}_std"] = np.sqrt(cov[:, axis, axis])
    return pandas.DataFrame(columns)


class TargetRows(NamedTuple):
    """One target of one association, and where it was measured."""

    label: int
    rows: np.ndarray  # its rows, in time order
    slot: int  # its slot in the particle that a run resumed, or -1


def targets_of(labels: np.ndarray, earlier: TargetCloud | None) -> list[TargetRows]:
    """All targets that occur in `labels`, which are in time order, or in the one particle `earlier`."""
    known = [] if earlier is None else np.asarray(earlier.roster.label).tolist()
    order = np.argsort(labels, kind="stable")
    names = np.setdiff1d(np.append(labels, known).astype(labels.dtype), [0])
    starts = np.searchsorted(labels[order], names, "left")
    ends = np.searchsorted(labels[order], names, "right")
    return [
        TargetRows(name, order[start:end], known.index(name) if name in known else -1)
        for name, start, end in zip(names, starts, ends, strict=True)
    ]


def tracks_of(
    model: StateSpace,
    rule: str | Rule,
    labels: np.ndarray,
    earlier: TargetCloud | None,
    min_detections: int,
    coast: int,
) -> Tracks:
    """The tracks of `labels`, which are in the caller's order.

    :param earlier: the one particle that a run resumed, or None.
    :param min_detections: a target with fewer measurements is left out.
    :param coast: for how many scans a track goes on after its last measurement.
    """
    timeline, _ = arrays_of(model)
    timeline, earlier = jax.device_get((timeline, earlier))
    facts = model.program.tracking
    scan_starts = np.searchsorted(timeline.scan, np.arange(timeline.scan[-1] + 1))
    entries = []
    for label, own, slot in targets_of(labels[timeline.order[: len(labels)]], earlier):
        is_resumed = slot >= 0
        count = earlier.roster.count[slot] if is_resumed else 0
        age = earlier.roster.age[slot] if is_resumed else 0
        if count + len(own) < min_detections:
            continue
        first = 0 if is_resumed else timeline.scan[own[0]]
        last = timeline.scan[own[-1]] if len(own) else -1 - age
        scans = np.arange(int(first), min(int(last) + coast + 1, len(scan_starts)))
        # In a scan that missed the target, the scan's first row gives the time.
        rows = np.union1d(own, scan_starts[np.setdiff1d(scans, timeline.scan[own])])
        if is_resumed:
            entries.append((label, 0, False, slot))
        entries += [(label, row, is_own, -1) for row, is_own in zip(rows, np.isin(rows, own), strict=True)]

    target, row, is_own, slot = np.array(entries, int).reshape(-1, 4).T
    time = timeline.time.at(row)
    filtered, smoothed = moments_along(model, rule, target, row, is_own > 0, slot, time, earlier)
    shown = slot < 0
    source = np.where(is_own, row, -1)
    if facts.num_sensors and len(target):
        # Of a target's entries at one time only the last is shown, with the last row that measured it.
        is_new = (np.diff(target, prepend=0) > 0) | (np.diff(timeline.instant[row], prepend=0) > 0)
        starts = np.flatnonzero(is_new)
        source = np.maximum.reduceat(source, starts)[np.cumsum(is_new) - 1]
        shown &= np.append(is_new[1:], True)
    return Tracks(
        target=target[shown],
        time=time.in_float64()[shown],
        row=np.where(source < 0, -1, timeline.order[source])[shown],
        mean=smoothed.mean[shown],
        cov=smoothed.cov[shown],
        filtered_mean=filtered.mean[shown],
        filtered_cov=filtered.cov[shown],
        date_type=facts.date_type,
    )


def moments_along(
    model: StateSpace,
    rule: str | Rule,
    target: np.ndarray,
    row: np.ndarray,
    is_own: np.ndarray,
    slot: np.ndarray,
    time: Time,
    earlier: TargetCloud | None,
) -> Any:
    """Filter and smooth R entries, which are in order of target and time.

    An entry is measured by `row` if `is_own`. A target's first entry may instead be a `slot` of `earlier`.
    Returns the filtered and the smoothed `Gaussian`, in NumPy, with means (R, d) and covariances (R, d, d).
    """
    # Padding to a power of two lets most calls share compiled code.
    padded_size = max(1 << len(target).bit_length(), _LEAST_PADDED_SIZE)
    padding = (0, padded_size - len(target))
    entries = jax.tree.map(lambda column: np.pad(column, padding), (target, row, is_own, slot, time))
    moments = jax.device_get(_filter_and_smooth(model, rule, *entries, earlier))
    return jax.tree.map(lambda moment: np.moveaxis(moment[..., : len(target)], -1, 0), moments)


@functools.partial(jax.jit, static_argnames="rule")
def _filter_and_smooth(
    model: StateSpace,
    rule: str | Rule,
    target: Array,
    row: Array,
    is_own: Array,
    slot: Array,
    time: Time,
    earlier: TargetCloud | None,
) -> tuple[Gaussian, Gaussian]:
    tracking = tracking_model_of(model, rule)
    links = Links.of(target)
    firsts = take(tracking.newborn.state, row)
    if earlier is not None:
        resumed = take((earlier.roster.last_seen, earlier.targets), slot)
        time, firsts = where(slot >= 0, resumed, (time, firsts))

    def gap(entries: Array, others: Array) -> Array:
        return jnp.abs(time.at(entries).since(time.at(others)))

    def forward(state: Factored, entries: Array, came_from: Array) -> tuple[Factored, Factored]:
        state = tracking.moved(state, gap(entries, came_from)).compressed()
        updated, _ = tracking.measured(state, row[entries])
        state = where(is_own[entries], updated, state)
        state = where(came_from < 0, take(firsts, entries), state)
        return state, state

    def backward(later: Factored, entries: Array, came_from: Array) -> tuple[Factored, Factored]:
        state = take(filtered, entries)
        motion = tracking.motion(state, gap(entries, came_from))
        state = where(came_from < 0, state, kalman.smooth(state, motion, later))
        return state, state

    filtered = along_tracks(links, forward, tracking.birth)
    smoothed = along_tracks(links, backward, tracking.birth, reverse=True)
    return Gaussian(filtered.mean, filtered.cov), Gaussian(smoothed.mean, smoothed.cov)
