"""Filtered and smoothed tracks for one association."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from numpyro_smc.tracking.estimates import Table, TargetDraw, estimates_of, targets_of
from numpyro_smc.tracking.model.reading import arrays_of
from numpyro_smc.tracking.model.timeline import as_given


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
    :ivar id: (R,), a number that the track keeps from one `resume` to the next, and that no other track gets
        later. Labels do not last so, because each particle counts its own targets.
    :ivar mode: (R,), under `switching` the mode in which the target reached that time, or after its last
        measurement the last; otherwise None.
    :ivar date_type: the dtype of the data's times if they are dates or durations, and otherwise None.
    """

    target: np.ndarray
    time: np.ndarray
    row: np.ndarray
    mean: np.ndarray
    cov: np.ndarray
    filtered_mean: np.ndarray
    filtered_cov: np.ndarray
    id: np.ndarray
    mode: np.ndarray | None = None
    date_type: Any = None

    def to_dataframe(self, names: Sequence[str] | None = None) -> Any:
        """A tidy `pandas.DataFrame`. `names` are those of the state's d elements; x0, x1, ... by default.

        Element x has the columns `x`, `x_std`, `x_filtered` and `x_filtered_std`. The column `time` holds
        dates if the data's times do. The last columns are `id` and, under `switching`, `mode`.
        """
        columns = {"target": self.target, "time": as_given(self.time, self.date_type), "row": self.row}
        moments = {"": (self.mean, self.cov), "_filtered": (self.filtered_mean, self.filtered_cov)}
        modes = {} if self.mode is None else {"mode": self.mode}
        return table_of(columns, moments, names).assign(id=self.id, **modes)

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


def tracks_of(draw: TargetDraw, min_detections: int, coast: int) -> Tracks:
    """The tracks of one draw.

    :param min_detections: a target with fewer measurements is left out.
    :param coast: for how many scans a track goes on after its last measurement.
    """
    labels = draw.labels
    timeline, _ = arrays_of(draw.model)
    timeline, earlier = jax.device_get((timeline, draw.earlier))
    facts = draw.model.program.tracking
    scan_starts = np.searchsorted(timeline.scan, np.arange(timeline.scan[-1] + 1))
    entries = []
    ids = {}
    for label, own, slot in targets_of(labels[timeline.order[: len(labels)]], earlier):
        is_resumed = slot >= 0
        count = earlier.roster.count[slot] if is_resumed else 0
        age = earlier.roster.age[slot] if is_resumed else 0
        if count + len(own) < min_detections:
            continue
        ids[label] = earlier.roster.id[slot] if is_resumed else draw.num_earlier_rows + own[0] + 1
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
    filtered, smoothed, mode = estimates_of(draw, Table(target, row, is_own > 0, slot, time))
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
        id=np.array([ids[label] for label in target[shown]], int),
        mode=None if not facts.num_modes else mode[shown],
        date_type=facts.date_type,
    )
