"""Where the targets of one association will be, and whether they will be there at all."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_smc.gaussian.rules import Rule
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.tracking.estimates import (
    Table,
    TargetDraw,
    TargetRows,
    alive_in_view,
    estimates_of,
    targets_of,
)
from numpyro_smc.tracking.inference.particles import TargetCloud
from numpyro_smc.tracking.model.priors.association import Past
from numpyro_smc.tracking.model.reading import arrays_of, tracking_model_of
from numpyro_smc.tracking.model.timeline import Time, Timeline, as_given, date_type_of, timeline_of
from numpyro_smc.tracking.tracks import table_of

_LEAST_ALIVE = 1e-3  # a target that is less likely to live now is left out, or the table would list the dead


@dataclass(frozen=True, repr=False)
class TargetForecast:
    """One row for each live target at each time, sorted by target and then by time.

    :ivar target: (R,), the label.
    :ivar time: (R,), in float64; dates are days since 1970.
    :ivar alive: (R,), the probability that the target is alive then.
    :ivar mean: (R, d), and `cov` (R, d, d): its state if it is.
    :ivar date_type: as for `Tracks`.
    """

    target: np.ndarray
    time: np.ndarray
    alive: np.ndarray
    mean: np.ndarray
    cov: np.ndarray
    date_type: Any = None

    def to_dataframe(self, names: Sequence[str] | None = None) -> Any:
        """A tidy `pandas.DataFrame`, like that of `Tracks`."""
        columns = {"target": self.target, "time": as_given(self.time, self.date_type), "alive": self.alive}
        return table_of(columns, {"": (self.mean, self.cov)}, names)

    def __repr__(self) -> str:
        return f"TargetForecast({len(np.unique(self.target))} targets, {len(self.target)} rows)"


def forecast_of(draw: TargetDraw, times: Any) -> TargetForecast:
    """The forecast for one draw."""
    model, rule, labels, _, earlier, past, _ = draw
    times = times if np.ndim(times) else [times]
    facts = model.program.tracking
    if facts.transition_reads_rows:
        raise ValueError(
            "The transition reads covariates, which the future lacks. Resume on rows of NaN that have them, "
            "and call tracks(coast=...)."
        )
    timeline, _ = arrays_of(model)
    timeline, earlier = jax.device_get((timeline, earlier))
    if len(times) and (date_type_of(times) is None) != (facts.date_type is None):
        raise ValueError("times must be dates if the data's times are, and otherwise numbers.")
    wanted, _, _ = jax.device_get(timeline_of(times))
    future = wanted.time.at(wanted.scan_end[np.diff(wanted.scan, prepend=-1) > 0])  # distinct, and in order
    now = timeline.time.at(-1) if len(labels) or past is None else past.time
    ahead = future.in_float64() - now.in_float64()
    if (ahead < 0).any():
        raise ValueError("times must not be before the data's last. For earlier ones, see tracks(coast=...).")

    labels = labels[timeline.order[: len(labels)]]
    in_order = np.pad(labels, (0, timeline.size - len(labels)))
    targets = targets_of(labels, earlier)
    at_end = _alive_at_end_in_view(draw, timeline, targets) if facts.has_view else None
    alive = np.asarray(
        _alive(model, rule, in_order, earlier, past, at_end, now, future, np.cumsum(ahead > 0))
    )
    # Each live target is filtered along its own rows, and then along the future times, numbered from M on.
    entries = []
    chances = []
    size = timeline.size
    for label, own, slot in targets:
        alive_now, *alive_later = alive[:, own[-1] if len(own) else size + slot]
        if alive_now >= _LEAST_ALIVE:
            if slot >= 0:
                entries.append((label, 0, slot))
            entries += [(label, row, -1) for row in own]
            entries += [(label, size + number, -1) for number in range(len(ahead))]
            chances += alive_later
    target, row, slot = np.array(entries, int).reshape(-1, 3).T
    time = jax.tree.map(np.append, timeline.time, future).at(row)
    is_future = row >= size
    is_own = ~is_future & (slot < 0)
    filtered = estimates_of(draw, Table(target, np.where(is_future, 0, row), is_own, slot, time)).filtered
    return TargetForecast(
        target=target[is_future],
        time=time.in_float64()[is_future],
        alive=np.array(chances),
        mean=filtered.mean[is_future],
        cov=filtered.cov[is_future],
        date_type=facts.date_type,
    )


def _alive_at_end_in_view(draw: TargetDraw, timeline: Timeline, targets: list[TargetRows]) -> np.ndarray:
    """What `Prior.alive_at_end` gives, where detection depends on the state."""
    entries = []
    for label, own, slot in targets:
        entries += [(label, 0, slot)] if slot >= 0 else []
        entries += [(label, row, -1) for row in own]
    target, row, slot = np.array(entries, int).reshape(-1, 3).T
    found = np.zeros(timeline.size + (0 if draw.earlier is None else len(draw.earlier.roster.label)))
    table = Table(target, row, slot < 0, slot, timeline.time.at(row))
    found[np.where(slot < 0, row, timeline.size + slot)] = alive_in_view(draw, table)
    return found


@functools.partial(jax.jit, static_argnames="rule")
def _alive(
    model: StateSpace,
    rule: str | Rule,
    labels: Array,
    earlier: TargetCloud | None,
    past: Past | None,
    at_end: Array | None,
    now: Time,
    future: Time,
    num_steps: Array,
) -> Array:
    """The probability that each target is alive now, and at each of F future times: (1 + F, M + K).

    A target is listed by its last row, or if it has none, by its slot in `earlier`. `at_end` is the
    first of those probabilities, if the prior alone cannot give it.
    """
    tracking = tracking_model_of(model, rule, past)
    roster = None if earlier is None else earlier.roster
    prior = tracking.prior
    last_seen = tracking.timeline.time
    if roster is not None:
        last_seen = Time(*map(jnp.append, last_seen, roster.last_seen))
    elapsed = Time(*map(jnp.append, now, future)).at((slice(None), None)).since(last_seen)
    lasting = prior.lasting(elapsed, jnp.append(0, num_steps)[:, None])
    return lasting * (prior.alive_at_end(tracking.is_present, labels, roster) if at_end is None else at_end)
