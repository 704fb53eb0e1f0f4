"""The filtered and smoothed states of the targets of one draw, at their measurements and at other times."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_smc.gaussian import kalman
from numpyro_smc.gaussian.kalman import Factored, Gaussian
from numpyro_smc.gaussian.rules import Rule
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.trees import take, where
from numpyro_smc.tracking.inference.particles import TargetCloud
from numpyro_smc.tracking.model.links import Links, along_tracks
from numpyro_smc.tracking.model.priors.association import Past
from numpyro_smc.tracking.model.reading import tracking_model_of
from numpyro_smc.tracking.model.steps import Track
from numpyro_smc.tracking.model.timeline import Time
from numpyro_smc.tracking.model.tracking_model import TrackingModel

_LEAST_PADDED_SIZE = 256  # all tables with fewer entries share one compiled smoother


class TargetDraw(NamedTuple):
    """One association, with all that is needed to follow its targets."""

    model: StateSpace  # at the draw's parameters
    rule: str | Rule
    labels: np.ndarray  # (M,), in the caller's order
    variants: np.ndarray | None  # the same
    earlier: TargetCloud | None = None  # the one particle that a run resumed
    past: Past | None = None
    num_earlier_rows: int = 0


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


class Table(NamedTuple):
    """R entries, each a target at a time, in order of both. A target's first entry is measured or resumed."""

    target: Any
    row: Any  # a row of that time, in time order
    is_own: Any  # whether that row measures the target
    slot: Any  # the target's slot in the resumed particle, if the entry is that; otherwise -1
    time: Time


class TargetEstimates(NamedTuple):
    """What is known of each entry of a `Table`. In NumPy the entries lie on the first axis."""

    filtered: Any  # a `Gaussian`
    smoothed: Any
    mode: Any  # that which covers the entry's time, or after the last measurement the last; or None


def estimates_of(draw: TargetDraw, table: Table) -> TargetEstimates:
    """Filter and smooth the entries of a table."""
    return _on_padded(_filter_and_smooth, draw, table)


def alive_in_view(draw: TargetDraw, table: Table) -> np.ndarray:
    """Under a `View`, the probability (R,) that a target outlives the data, if the entry is its last."""
    return _on_padded(_alive_in_view, draw, table)


def _on_padded(function: Any, draw: TargetDraw, table: Table) -> Any:
    # Padding to a power of two lets most calls share compiled code.
    size = len(table.target)
    padding = (0, max(1 << size.bit_length(), _LEAST_PADDED_SIZE) - size)
    table = jax.tree.map(lambda column: np.pad(column, padding), table)
    variants = draw.variants
    if variants is not None:
        variants = np.pad(variants, (0, draw.model.program.num_steps - len(variants)))
    found = jax.device_get(function(draw.model, draw.rule, table, variants, draw.earlier, draw.past))
    return jax.tree.map(lambda leaf: np.moveaxis(leaf[..., :size], -1, 0), found)


class _Anchors:
    """The filter along a table. An entry is an anchor if it is measured or resumed.

    Each entry is reached in one step from the anchor before it, and moves as the step to the next one does.

    :ivar before: (R,), the latest anchor up to each entry; `after` is the next one after it, or -1.
    :ivar tracks: the filtered state of each entry, with the mode of its row.
    :ivar predicted: (d, R), the mean of each entry before its measurement.
    """

    def __init__(
        self, tracking: TrackingModel, table: Table, variants: Array | None, earlier: TargetCloud | None
    ) -> None:
        tracking = tracking.given(None if variants is None else tracking.timeline.sorted(variants))
        self.tracking = tracking
        self.links = Links.of(table.target)
        self.is_anchor = table.is_own | (table.slot >= 0)
        every = jnp.arange(len(table.row))
        self.before = lax.cummax(jnp.where(self.is_anchor, every, 0))
        upcoming = jnp.roll(lax.cummin(jnp.where(self.is_anchor, every, len(every) - 1), reverse=True), -1)
        self.after = jnp.where(table.target[upcoming] == table.target, upcoming, -1)
        covering = table.row[jnp.where(self.is_anchor | (self.after < 0), every, self.after)]
        self.time = table.time
        firsts, _ = tracking.newborn(covering)
        firsts = firsts._replace(mark=None)
        if earlier is not None:
            resumed = earlier.roster.last_seen, Track(earlier.targets, None, earlier.roster.mode)
            self.time, firsts = where(table.slot >= 0, take(resumed, table.slot), (self.time, firsts))

        def forward(
            anchor: Factored, entries: Array, came_from: Array
        ) -> tuple[Factored, tuple[Factored, Array]]:
            rows = covering[entries]
            moved = tracking.moved(anchor, self.gap(self.before[came_from], entries), rows).compressed()
            updated, _ = tracking.measured(moved, rows)
            state = where(table.is_own[entries], updated, moved)
            state = where(came_from < 0, take(firsts.state, entries), state)
            return where(self.is_anchor[entries], state, anchor), (state, moved.mean)

        filtered, self.predicted = along_tracks(self.links, forward, tracking.birth)
        self.tracks = firsts._replace(state=filtered)

    def gap(self, entries: Array, others: Array) -> Array:
        return jnp.abs(self.time.at(entries).since(self.time.at(others)))


@functools.partial(jax.jit, static_argnames="rule")
def _filter_and_smooth(
    model: StateSpace,
    rule: str | Rule,
    table: Table,
    variants: Array | None,
    earlier: TargetCloud | None,
    past: Past | None,
) -> TargetEstimates:
    anchors = _Anchors(tracking_model_of(model, rule, past), table, variants, earlier)
    tracking = anchors.tracking
    filtered = anchors.tracks.state

    def backward(later: Factored, entries: Array, came_from: Array) -> tuple[Factored, Factored]:
        state = take(filtered, entries)
        after = anchors.after[entries]
        motion = tracking.motion(state, anchors.gap(entries, after), table.row[after])
        smoothed = kalman.smooth(state, motion._replace(mean=anchors.predicted[:, after]), later)
        state = where(after < 0, state, smoothed)
        return where(anchors.is_anchor[entries], state, later), state

    smoothed = along_tracks(anchors.links, backward, tracking.birth, reverse=True)
    found = TargetEstimates(_moments(filtered), _moments(smoothed), anchors.tracks.mode)
    if tracking.variation is None:
        return found
    # No draw says which mode follows a target's last measurement.
    last = take(anchors.tracks, anchors.before)
    beyond = tracking.ahead(last, anchors.gap(anchors.before, jnp.arange(len(table.row))), table.row)
    return where(~anchors.is_anchor & (anchors.after < 0), TargetEstimates(beyond, beyond, last.mode), found)


def _moments(state: Factored) -> Gaussian:
    return Gaussian(state.mean, state.cov)


@functools.partial(jax.jit, static_argnames="rule")
def _alive_in_view(
    model: StateSpace,
    rule: str | Rule,
    table: Table,
    variants: Array | None,
    earlier: TargetCloud | None,
    past: Past | None,
) -> Array:
    anchors = _Anchors(tracking_model_of(model, rule, past), table, variants, earlier)
    timeline = anchors.tracking.timeline
    view = anchors.tracking.view
    assert view is not None
    is_resumed = table.slot >= 0
    first = jnp.where(is_resumed, 0, timeline.scan_end[table.row] + 1)
    first = jnp.where(anchors.links.is_last & (timeline.scan[0] >= 0), first, timeline.size)
    existence = jnp.ones(())
    was_missed = jnp.array(False)
    if earlier is not None:
        existence = jnp.where(is_resumed, earlier.roster.existence[table.slot], 1.0)
        was_missed = is_resumed & (earlier.roster.age[table.slot] > 0)
    wait = view.to_the_end(anchors.tracks, anchors.time, first, was_missed)
    log_unseen = jnp.logaddexp(jnp.log1p(-existence), jnp.log(existence) + wait.log_unseen)
    return existence * jnp.exp(wait.log_alive - log_unseen)
