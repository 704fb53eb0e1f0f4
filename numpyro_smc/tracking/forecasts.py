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
from numpyro_smc.tracking.inference.particles import TargetCloud
from numpyro_smc.tracking.model.association import Past
from numpyro_smc.tracking.model.specification import arrays_of, tracking_model_of
from numpyro_smc.tracking.model.timeline import Time, as_given, date_type_of, timeline_of
from numpyro_smc.tracking.tracks import moments_along, table_of, targets_of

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


def forecast_of(
    model: StateSpace,
    rule: str | Rule,
    labels: np.ndarray,
    earlier: TargetCloud | None,
    past: Past | None,
    times: Any,
) -> TargetForecast:
    """The forecast for `labels`, in the caller's order. `earlier` and `past` are what a run resumed."""
    times = times if np.ndim(times) else [times]
    facts = model.program.tracking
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
    alive = np.asarray(_alive(model, rule, in_order, earlier, past, now, future, np.cumsum(ahead > 0)))
    # Each live target is filtered along its own rows, and then along the future times, numbered from M on.
    entries = []
    chances = []
    size = timeline.size
    for label, own, slot in targets_of(labels, earlier):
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
    filtered, _ = moments_along(model, rule, target, np.where(is_future, 0, row), is_own, slot, time, earlier)
    return TargetForecast(
        target=target[is_future],
        time=time.in_float64()[is_future],
        alive=np.array(chances),
        mean=filtered.mean[is_future],
        cov=filtered.cov[is_future],
        date_type=facts.date_type,
    )


@functools.partial(jax.jit, static_argnames="rule")
def _alive(
    model: StateSpace,
    rule: str | Rule,
    labels: Array,
    earlier: TargetCloud | None,
    past: Past | None,
    now: Time,
    future: Time,
    num_steps: Array,
) -> Array:
    """The probability that each target is alive now, and at each of F future times: (1 + F, M + K).

    A target is listed by its last row, or if it has none, by its slot in `earlier`.
    """
    tracking = tracking_model_of(model, rule, past)
    roster = None if earlier is None else earlier.roster
    prior = tracking.prior
    last_seen = tracking.timeline.time
    if roster is not None:
        last_seen = Time(*map(jnp.append, last_seen, roster.last_seen))
    elapsed = Time(*map(jnp.append, now, future)).at((slice(None), None)).since(last_seen)
    lasting = prior.lasting(elapsed, jnp.append(0, num_steps)[:, None])
    return prior.alive_at_end(tracking.is_present, labels, roster) * lasting
