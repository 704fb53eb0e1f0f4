"""Filtered and smoothed tracks for one association."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_smc.gaussian import kalman
from numpyro_smc.gaussian.kalman import Gaussian
from numpyro_smc.gaussian.rules import Rule
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.trees import take, where
from numpyro_smc.tracking.links import Links, along_tracks
from numpyro_smc.tracking.particles import Cloud
from numpyro_smc.tracking.specification import arrays_of, scene_of
from numpyro_smc.tracking.timeline import Time


@dataclass(frozen=True, repr=False)
class Tracks:
    """One row for each target at each of the data's times, from its first measurement to its last.

    Rows are sorted by target and then by time.

    :ivar target: (R,), the label.
    :ivar time: (R,), in float64; dates are days since 1970.
    :ivar row: (R,), the index of the target's measurement in the data, or -1 if it has none then.
    :ivar mean: (R, d), and `cov` (R, d, d): the state given all of the target's measurements.
    :ivar filtered_mean: (R, d), and `filtered_cov` (R, d, d): the state given those so far.
    """

    target: np.ndarray
    time: np.ndarray
    row: np.ndarray
    mean: np.ndarray
    cov: np.ndarray
    filtered_mean: np.ndarray
    filtered_cov: np.ndarray

    def to_dataframe(self, names: Any = None) -> Any:
        """A tidy `pandas.DataFrame`. `names` are those of the state's d elements; x0, x1, ... by default.

        Element x has the columns `x`, `x_std`, `x_filtered` and `x_filtered_std`.
        """
        import pandas

        size = self.mean.shape[1]
        names = [f"x{axis}" for axis in range(size)] if names is None else list(names)
        if len(names) != size:
            raise ValueError(
                f"names must have one entry for each of the state's {size} elements, not {names}."
            )
        columns = {"target": self.target, "time": self.time, "row": self.row}
        for suffix, mean, cov in [
            ("", self.mean, self.cov),
            ("_filtered", self.filtered_mean, self.filtered_cov),
        ]:
            for axis, name in enumerate(names):
                columns[f"{name}{suffix}"] = mean[:, axis]
                columns[f"{name}{suffix}_std"] = np.sqrt(cov[:, axis, axis])
        return pandas.DataFrame(columns)

    def __repr__(self) -> str:
        return f"Tracks({len(np.unique(self.target))} targets, {len(self.target)} rows)"


def tracks_of(model: StateSpace, rule: str | Rule, labels: np.ndarray, earlier: Cloud | None) -> Tracks:
    """The tracks of `labels`, in the caller's order. `earlier` is the one particle that a run resumed."""
    timeline, birth = jax.device_get(arrays_of(model))
    labels = labels[timeline.order[: len(labels)]]
    known = [] if earlier is None else np.asarray(earlier.roster.label).tolist()
    scan_starts = np.searchsorted(timeline.scan, np.arange(timeline.scan[-1] + 1))
    entries = []  # (target, row that gives the time, whether it is the target's own, slot that it resumes)
    for target in np.unique(labels[labels > 0]):
        own = np.flatnonzero(labels == target)
        first = 0 if target in known else timeline.scan[own[0]]
        missed = scan_starts[np.setdiff1d(np.arange(first, timeline.scan[own[-1]]), timeline.scan[own])]
        entries += [(target, 0, False, known.index(target))] if target in known else []
        entries += [(target, row, row in own, -1) for row in np.union1d(own, missed)]

    # Padding to a power of two lets most calls share compiled code.
    padding = [(0, 0, False, -1)] * ((1 << max(len(entries), 63).bit_length()) - len(entries))
    target, row, is_own, slot = (np.array(column) for column in zip(*entries, *padding, strict=True))
    time, births = timeline.time.at(row), take(birth, 0 * row)
    if earlier is not None:
        time, births = where(
            slot >= 0, take((earlier.roster.last_seen, earlier.targets), slot), (time, births)
        )
    filtered, smoothed = jax.device_get(_filter_and_smooth(model, rule, target, row, is_own, time, births))
    shown = (target > 0) & (slot < 0)
    moments = (np.moveaxis(moment[..., shown], -1, 0) for moment in (*smoothed, *filtered))
    return Tracks(
        target[shown], time.in_float64()[shown], np.where(is_own, timeline.order[row], -1)[shown], *moments
    )


@functools.partial(jax.jit, static_argnames="rule")
def _filter_and_smooth(
    model: StateSpace,
    rule: str | Rule,
    target: Array,
    row: Array,
    is_own: Array,
    time: Time,
    births: Gaussian,
) -> tuple[Gaussian, Gaussian]:
    scene, links = scene_of(model, rule), Links.of(target)
    scene = replace(
        scene, timeline=scene.timeline._replace(time=time), measurements=scene.measurements[:, row]
    )

    def forward(state: Gaussian, rows: Array, came_from: Array) -> tuple[Gaussian, Gaussian]:
        state = where(came_from < 0, take(births, rows), scene.arrived(state, came_from, rows))
        state = where(is_own[rows], scene.measured(state, rows)[0], state)
        return state, state

    def backward(later: Gaussian, rows: Array, came_from: Array) -> tuple[Gaussian, Gaussian]:
        state = take(filtered, rows)
        motion = scene.motion(state, jnp.abs(scene.timeline.gap(rows, came_from)))
        state = where(came_from < 0, state, kalman.smooth(state, motion, later))
        return state, state

    filtered = along_tracks(links, forward, scene.birth)
    return filtered, along_tracks(links, backward, scene.birth, reverse=True)
