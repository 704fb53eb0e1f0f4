"""MCMC moves on associations under `Scans`, for a whole scan at once, in time linear in the rows.

As in `moves.py`, a sweep goes forward in time and cuts every track into a head and a tail. Given all else,
a scan's rows are matched to the heads with weights that multiply. There are two such matchings:

- Rows move together with their tails, which splits, merges and swaps tracks.
- Rows move alone, from one track to another or to none.

A row on its own counts as a track, with the weights of clutter and of a birth added up, so that no track has
to begin as an unlikely birth. A gate gives each head a few rows. It reads only the heads and the data, so it
changes no posterior; and it is noisy, so it rules out no link.

Reference: Oh, Russell and Sastry, Markov Chain Monte Carlo Data Association for Multi-Target Tracking.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax, random

from numpyro_smc.particles.streams import fast_key
from numpyro_smc.particles.trees import take
from numpyro_smc.particles.weights import zero_if_invalid
from numpyro_smc.tracking.inference.tails import Tails
from numpyro_smc.tracking.model.links import Links
from numpyro_smc.tracking.model.tracking_model import Track, TrackingModel

_WINDOW = 32  # the rows that the gate scores for each head: the nearest in their first element
_NUM_ROUNDS = 3


class Gate(NamedTuple):
    """The sizes of a sweep. Only speed and mixing depend on them."""

    width: int  # rows at a time; a wider scan is taken in parts
    num_candidates: int  # rows for each head

    @property
    def num_heads(self) -> int:
        """The heads that are remembered."""
        return max(3 * self.width, 32)

    @property
    def num_active(self) -> int:
        """Those that take part in a matching."""
        return max(self.width, 16)


def _winners(places: Array, luck: Array, size: int) -> Array:
    """For each of `size` places, the index of the luckiest entry that asks for it, or -1. -1 asks none."""
    asked = jnp.where(places < 0, size, places)
    index = jnp.arange(len(places), dtype=jnp.int32)
    top = jnp.full(size + 1, -jnp.inf).at[asked].max(luck)
    return jnp.full(size + 1, -1, jnp.int32).at[asked].max(jnp.where(luck == top[asked], index, -1))[:-1]


def _rematch(
    key: Array, rows: Array, log_odds: Array, choice: Array, is_free: Array, is_needed: Array
) -> Array:
    """Moves that leave a matching's law invariant, for all heads at once.

    :param rows: (P, C + 1), each head's candidates among W rows, or -1. The last is -1, for taking none.
    :param log_odds: (P, C + 1), their weights.
    :param choice: (P,), each head's column.
    :param is_free: (W,), whether a row is to be had if none of these heads holds it.
    :param is_needed: (W,), whether it must have a head.
    """
    heads = jnp.arange(len(rows), dtype=jnp.int32)
    width = len(is_free)
    appeal = jnp.clip(jnp.nan_to_num(log_odds - log_odds[:, -1:], nan=-10.0), -10.0, 1.0)
    noise_key, accept_key = random.split(key)
    noise = random.gumbel(noise_key, (_NUM_ROUNDS, 2, *rows.shape))
    thresholds = jnp.log(random.uniform(accept_key, (_NUM_ROUNDS, len(rows))))

    def one_round(choice: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
        (luck, noise), threshold = inputs
        luck = jnp.where(rows < 0, -jnp.inf, luck + appeal)
        # Each row is offered to one head, whatever the matching, so heads can draw from their conditionals.
        is_offered = _winners(rows.ravel(), luck.ravel(), width)[rows] == jnp.arange(rows.size).reshape(
            rows.shape
        )
        own = rows[heads, choice]
        is_open = is_free.at[own].set(False, mode="drop", wrap_negative_indices=False)[rows] | (
            rows == own[:, None]
        )
        is_option = (is_offered & is_open & (rows >= 0)).at[:, -1].set(True)
        drawn = jnp.where(is_option, log_odds + noise, -jnp.inf)
        can_move = ((own < 0) | (is_offered[heads, choice] & ~is_needed[own])) & (drawn.max(1) > -jnp.inf)
        choice = jnp.where(can_move, drawn.argmax(1), choice).astype(jnp.int32)

        # Two heads that ask for the same row, whatever the matching, may exchange what they hold.
        asked = rows[heads, luck.argmax(1)]
        best = luck.max(1)
        first = _winners(asked, best, width)[asked]
        second = _winners(jnp.where(first == heads, -1, asked), best, width)[asked]
        is_paired = (asked >= 0) & (second >= 0) & ((first == heads) | (second == heads))
        partner = first + second - heads
        theirs = rows[heads, choice][partner]
        column = jnp.where(theirs < 0, rows.shape[1] - 1, (rows == theirs[:, None]).argmax(1))
        change = jnp.where(
            rows[heads, column] == theirs, log_odds[heads, column] - log_odds[heads, choice], -jnp.inf
        )
        is_accepted = is_paired & (threshold[first] < change + change[partner])
        return jnp.where(is_accepted, column, choice).astype(jnp.int32), None

    return lax.scan(one_round, choice.astype(jnp.int32), (noise, thresholds))[0]


class _Sweep:
    def __init__(self, tracking: TrackingModel, gate: Gate) -> None:
        self.tracking = tracking
        self.gate = gate
        self.size = tracking.timeline.size
        rows = jnp.arange(self.size)
        self.log_clutter = zero_if_invalid(tracking.log_clutter(rows))
        self.log_born = zero_if_invalid(tracking.prior.log_birth(rows) + tracking.log_newborn)
        self.log_end = tracking.prior.log_end(rows)
        self.log_single = jnp.logaddexp(self.log_clutter, self.log_born + self.log_end)

    def _log_ending(self, links: Links, heads: Array) -> Array:
        single = self.log_single[heads] - self.log_born[heads]
        return jnp.where(links.previous[heads] < 0, single, self.log_end[heads])

    def _log_claim(self, links: Links, heads: Array, row: Array) -> Array:
        """The prior odds that a head goes on in a row's scan, against ending."""
        odds = self.tracking.prior.log_link(heads, row) - jnp.maximum(self._log_ending(links, heads), -50.0)
        return jnp.where(heads < 0, -jnp.inf, zero_if_invalid(odds))

    def _candidates(
        self, key: Array, links: Links, heads: Array, tracks: Track, block: Array
    ) -> tuple[Array, Array]:
        """The heads that take part, (P,), and each one's places in `block`, (P, C), or -1."""
        tracking = self.tracking
        width, count = self.gate
        start = block.max(keepdims=True)
        row_key, head_key, shift_key = random.split(key, 3)
        outlook = tracking.outlook(tracks.state, jnp.abs(tracking.timeline.gap(heads, start)), start)
        places = jnp.tile(jnp.arange(width)[:, None], len(heads))
        if width > _WINDOW:
            own = jnp.where(block < 0, jnp.inf, tracking.wrap(tracking.rows.values[:, block], block)[0])
            order = jnp.argsort(own)
            expected = tracking.wrap(tracking.expected(outlook, start).mean, start)[0]
            shift = jnp.clip(random.cauchy(shift_key, heads.shape), -width, width).astype(int) - _WINDOW // 2
            ranks = jnp.arange(_WINDOW)[:, None]
            num_rows = (block >= 0).sum()
            places = order[
                (jnp.searchsorted(own[order], expected) + shift + ranks) % jnp.maximum(num_rows, _WINDOW)
            ]
        rows = block[places]
        bonus = random.gumbel(row_key, block.shape) - jnp.maximum(
            jnp.logaddexp(self.log_clutter[block], self.log_born[block]), -1e3
        )
        scores = jax.vmap(tracking.log_fit, (None, 0))(outlook, rows) + tracking.log_agreement(
            tracks.mark, rows
        )
        scores = zero_if_invalid(scores + jnp.where(block < 0, -jnp.inf, bonus)[places])
        best = scores.max(0) + self._log_claim(links, heads, start) + 2 * random.gumbel(head_key, heads.shape)
        best, active = lax.top_k(best, self.gate.num_active)
        scores, picks = lax.top_k(scores[:, active].T, min(count, len(scores)))
        is_valid = (best > -jnp.inf)[:, None] & (scores > -jnp.inf)
        return jnp.where(best > -jnp.inf, heads[active], -1), jnp.where(
            is_valid, places[picks, active[:, None]], -1
        )

    def _matched(
        self,
        key: Array,
        links: Links,
        tails: Tails,
        tracks: Track,
        heads: Array,
        places: Array,
        block: Array,
        is_alone: Array,
    ) -> Links:
        """`links` after one of the two matchings."""
        tracking = self.tracking
        rows = jnp.where(places < 0, -1, block[places])
        following = links.following[heads]
        is_current = (rows == following[:, None]) & (rows >= 0)
        has_row = is_current.any(1)
        # A head stays out if it goes on in a way that this matching cannot offer.
        heads = jnp.where(has_row | (following < 0) | (is_alone & (following > block.max())), heads, -1)
        tail = jnp.where(
            is_alone & (heads >= 0), jnp.where(has_row, links.following[following], following), -1
        )

        each = jnp.repeat(jnp.arange(len(heads)), rows.shape[1])
        own, head = take((tracks, heads), each)
        row = rows.ravel()

        def with_row() -> tuple[Track, Array, Array, Array]:
            longer, log_fit = tracking.extended(own, head, row)
            return longer, row, tail[each], log_fit + tracking.prior.log_link(head, row)

        *part, log_fit = lax.cond(is_alone, with_row, lambda: (own, head, row, jnp.zeros(row.shape)))
        onward, without, born = tails.log_onward(
            tuple(part), (tracks, heads, tail), (tracking.blank, jnp.full(1, -1), block)
        )
        without = jnp.where(tail < 0, self._log_ending(links, heads), without)
        is_last = links.following[block] < 0
        born = jnp.where(is_last, self.log_single[block] - self.log_end[block], born)
        apart = jnp.where(is_alone, self.log_single[block], born)
        is_needed = ~(apart > -jnp.inf)
        gains = (onward + log_fit).reshape(rows.shape) - jnp.where(is_needed, 0.0, apart)[places]

        places = jnp.pad(jnp.where(heads[:, None] < 0, -1, places), [(0, 0), (0, 1)], constant_values=-1)
        choice = jnp.where(has_row, is_current.argmax(1), rows.shape[1])
        index = jnp.arange(len(heads))
        is_free = (links.previous[block] < 0) & (is_last | ~is_alone)
        is_free = is_free.at[places[index, choice]].set(True, mode="drop", wrap_negative_indices=False)
        log_odds = zero_if_invalid(jnp.column_stack([gains, without]))
        place = places[index, _rematch(key, places, log_odds, choice, is_free, is_needed)]

        old = jnp.where(has_row, following, -1)
        new = jnp.where(place < 0, -1, block[place])
        none = 0 * heads - 1
        links = links.joined(none, old).joined(jnp.where(is_alone, old, -1), none)
        return links.joined(heads, jnp.where(new < 0, tail, new)).joined(
            jnp.where(is_alone, new, -1), jnp.where(new < 0, -1, tail)
        )

    def run(self, key: Array, links: Links, kinds: tuple[bool, ...] = (False, True)) -> Links:
        """One pass over the scans. In `links`, clutter counts as a target."""
        tracking = self.tracking
        width = self.gate.width
        tails = Tails(tracking, links, max(width, 32))

        def visit(loop: tuple) -> tuple:
            start, links, heads, filtered = loop
            gate_key, match_key, memory_key = random.split(random.fold_in(key, start), 3)
            stop = jnp.minimum(tracking.timeline.scan_end[start] + 1, start + width)
            rows = start + jnp.arange(width, dtype=jnp.int32)
            block = jnp.where((rows < stop) & tracking.is_present[rows], rows, -1)
            active, places = self._candidates(gate_key, links, heads, take(filtered, heads), block)
            tracks = take(filtered, active)

            def match(links: Links, inputs: tuple[Array, Array]) -> tuple[Links, None]:
                return self._matched(inputs[0], links, tails, tracks, active, places, block, inputs[1]), None

            links = lax.scan(match, links, (random.split(match_key, len(kinds)), jnp.array(kinds)))[0]
            earlier = links.previous[block]
            updated = tracking.extended(take(filtered, earlier), earlier, block)[0]
            filtered = jax.tree.map(
                lambda every, new: lax.dynamic_update_slice_in_dim(every, new, start, -1), filtered, updated
            )
            has_gone_on = (links.following[heads] >= start) & (links.following[heads] < stop)
            heads = jnp.append(jnp.where(has_gone_on, -1, heads), block)
            later = jnp.minimum(tracking.timeline.scan_end[start] + 1, self.size - 1)
            worth = jnp.maximum(self._log_claim(links, heads, later), -50.0) + random.gumbel(
                memory_key, heads.shape
            )
            kept = lax.top_k(jnp.where(heads < 0, -jnp.inf, worth), self.gate.num_heads)[1]
            return stop, links, heads[kept], filtered

        no_heads = jnp.full(self.gate.num_heads, -1, jnp.int32)
        start = jnp.int32(0), links, no_heads, take(tracking.blank, jnp.zeros(self.size + width, int))
        return lax.while_loop(lambda loop: loop[0] < self.size, visit, start)[1]

    def labels(self, key: Array, links: Links) -> Array:
        """The labels, with each row on its own drawn to be clutter or a target."""
        is_clutter = random.uniform(key, (self.size,)) < jnp.exp(self.log_clutter - self.log_single)
        return links._replace(
            is_target=links.is_target & ~(is_clutter & links.is_first & links.is_last)
        ).labels()


def sweep(tracking: TrackingModel, gate: Gate, rng_key: Array, labels: Array, num_sweeps: int) -> Array:
    """`labels` after so many sweeps, which leave their posterior invariant."""
    key, last_key = random.split(fast_key(rng_key))
    sweeper = _Sweep(tracking, gate)
    links = Links.of(labels)._replace(is_target=tracking.is_present)
    links = lax.fori_loop(
        0, num_sweeps, lambda count, links: sweeper.run(random.fold_in(key, count), links), links
    )
    return sweeper.labels(last_key, links)


def unlinked(tracking: TrackingModel) -> Array:
    """Labels to start from: marks make tracks, and any other row is clutter, or if it cannot be, a target."""
    marks = (
        jnp.zeros(tracking.timeline.size, jnp.int32) if tracking.rows.marks is None else tracking.rows.marks
    )
    is_clutter = tracking.log_clutter(jnp.arange(len(marks))) > -jnp.inf
    return Links.of(marks)._replace(is_target=tracking.is_present & ~is_clutter).labels()
