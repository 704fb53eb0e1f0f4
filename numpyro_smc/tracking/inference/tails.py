"""How well any head of a track goes on into any tail.

A head is a track up to some row, with its Kalman filter there, and a tail is a track from some row on.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_smc.gaussian import evidence
from numpyro_smc.gaussian.evidence import Evidence
from numpyro_smc.particles.trees import take, where
from numpyro_smc.tracking.model.links import NUM_LANES, Links, along_tracks
from numpyro_smc.tracking.model.steps import Track
from numpyro_smc.tracking.model.tracking_model import TrackingModel

# A tail's evidence about the state at its first row, and the mark that it needs of a head, or -1 for any.
_Summary = tuple[Evidence, Array | None]


class Tails:
    """Scores heads against the tails of one association.

    For an affine model a backward pass summarises each tail, so that a score takes one step. For other
    models, and where detection depends on the mean, a score runs the filter itself along the tail.
    """

    def __init__(self, tracking: TrackingModel, links: Links, lanes: int = NUM_LANES) -> None:
        self.tracking = tracking
        self.following = links.following
        self.has_summaries = tracking.is_affine and tracking.view is None
        if self.has_summaries:
            size = len(tracking.birth.mean)
            blank = Evidence(jnp.zeros((size, size, 1)), jnp.zeros((size, 1)), jnp.zeros(1))
            any_mark = None if tracking.needed is None else jnp.full(1, -1, jnp.int32)
            self._blank = blank, any_mark
            self._summaries = along_tracks(links, self._summarise, self._blank, reverse=True, lanes=lanes)

    def _summarise(self, later: _Summary, rows: Array, came_from: Array) -> tuple[_Summary, _Summary]:
        """One step of the backward pass: put `rows` in front of the tails that begin at `came_from`."""
        tracking = self.tracking
        origin = jax.tree.map(jnp.zeros_like, take(tracking.birth, 0 * rows))
        later_evidence, later_needed = later
        motion = tracking.motion(origin, tracking.timeline.gap(rows, came_from), came_from)
        rest = evidence.pulled_back(later_evidence, motion)
        rest, needed = where(came_from < 0, self._blank, (rest, later_needed))
        if tracking.needed is not None and tracking.rows.marks is not None:
            needed = jnp.where(tracking.rows.marks[rows] > 0, tracking.needed[rows], needed)
        summary = evidence.combined(tracking.evidence(origin, rows), rest), needed
        return summary, summary

    def _by_evidence(self, tracks: Track, heads: Array, tails: Array) -> Array:
        """The log-density of each tail's rows given its head, from the tail's summary."""
        summary, needed = take(self._summaries, tails)
        moved = self.tracking.moved(tracks.state, jnp.abs(self.tracking.timeline.gap(heads, tails)), tails)
        score = evidence.log_expectation(summary, moved)
        if needed is not None:
            score = jnp.where((needed < 0) | (needed == tracks.mark), score, -jnp.inf)
        return jnp.where(tails < 0, 0.0, score)

    def _by_filtering(self, tracks: Track, heads: Array, tails: Array) -> Array:
        """The log-density of each tail's rows given its head, by filtering along the tail."""

        def has_rows(loop: tuple[Track, Array, Array, Array]) -> Array:
            _, _, rows, _ = loop
            return (rows >= 0).any()

        def step(loop: tuple[Track, Array, Array, Array]) -> tuple[Track, Array, Array, Array]:
            tracks, earlier, rows, total = loop
            longer, log_fit = self.tracking.extended(tracks, earlier, rows)
            return where(rows < 0, loop, (longer, rows, self.following[rows], total + log_fit))

        start = tracks, heads.astype(jnp.int32), tails.astype(jnp.int32), jnp.zeros(tails.shape)
        tracks, last, _, total = lax.while_loop(has_rows, step, start)
        return total + self.tracking.log_end_ratio(tracks, last)

    def log_onward(self, *parts: tuple[Track, Array, Array]) -> list[Array]:
        """For each part (tracks, heads, tails), the log-density of each head going on into its tail.

        A head of -1 is a birth, and a tail of -1 an end. The prior's terms within a tail are left out. The
        parts are scored as one batch, so that the code is compiled once.
        """
        tracking = self.tracking
        shapes = [jnp.broadcast_shapes(heads.shape, tails.shape) for _, heads, tails in parts]
        whole = [
            jax.tree.map(lambda leaf, shape=shape: jnp.broadcast_to(leaf, leaf.shape[:-1] + shape), part)
            for part, shape in zip(parts, shapes, strict=True)
        ]
        tracks, heads, tails = jax.tree.map(lambda *leaves: jnp.concatenate(leaves, -1), *whole)
        is_born = (heads < 0) & (tails >= 0)
        newborn, log_newborn = tracking.newborn(tails)
        score = self._by_evidence if self.has_summaries else self._by_filtering
        onward = score(*where(is_born, (newborn, tails, self.following[tails]), (tracks, heads, tails)))
        origin = tracking.log_origin(tracks.mode, heads, tails) + jnp.where(is_born, log_newborn, 0.0)
        terms = jnp.where(tails >= 0, origin, tracking.prior.log_end(heads)) + onward
        terms = jnp.where((tails < 0) & (heads < 0), 0.0, terms)
        return list(lax.split(terms, [size for (size,) in shapes]))
