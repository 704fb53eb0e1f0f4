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
from numpyro_smc.tracking.model.links import NUM_LANES, Links
from numpyro_smc.tracking.model.steps import Prediction, Track
from numpyro_smc.tracking.model.tracking_model import TrackingModel

# Only speed and mixing depend on these constants.
_WINDOW = 32  # the rows that the gate scores for each head: the nearest in their first element
_NUM_ROUNDS = 3  # of moves on one matching, which are cheap beside computing its weights
_SCANS_REMEMBERED = 3  # the heads of this many full scans are kept, so that a track outlasts a few misses
_LEAST_HEADS = 32
_LEAST_ACTIVE = 16
# The log-odds by which rows are offered to heads are clipped to this range, so that no pair is ruled out, and
# no head always wins.
_LEAST_APPEAL = -10.0
_MOST_APPEAL = 1.0
# Floors for log-weights that may be -inf. They keep differences finite, and let noise break ties.
_LEAST_LOG_PRIOR = -50.0
_LEAST_LOG_ALONE = -1e3
_HEAD_NOISE = 2  # the scale of the Gumbel noise with which heads are chosen to take part


class Gate(NamedTuple):
    """The sizes of a sweep. Only speed and mixing depend on them."""

    width: int  # W, the rows that are matched at a time; a wider scan is taken in parts
    num_candidates: int  # C, the rows that each head may take

    @property
    def num_heads(self) -> int:
        """The number of heads that are remembered."""
        return max(_SCANS_REMEMBERED * self.width, _LEAST_HEADS)

    @property
    def num_active(self) -> int:
        """P, the number of heads that take part in a matching."""
        return max(self.width, _LEAST_ACTIVE)


def _winners(places: Array, bids: Array, size: int) -> Array:
    """For each of `size` places, the index of the highest bid for it, or -1. A place of -1 bids for none."""
    asked = jnp.where(places < 0, size, places)
    index = jnp.arange(len(places), dtype=jnp.int32)
    top = jnp.full(size + 1, -jnp.inf).at[asked].max(bids)
    winners = jnp.full(size + 1, -1, jnp.int32).at[asked].max(jnp.where(bids == top[asked], index, -1))
    return winners[:-1]


def _rematch(
    key: Array, rows: Array, log_odds: Array, choice: Array, is_free: Array, is_needed: Array
) -> Array:
    """Move a matching of P heads to W rows, for all heads at once, and leave its law invariant.

    Each round has a Gibbs step and an exchange. Who may do what in them is settled by random bids that do not
    depend on the matching, so that the heads' moves cannot interfere. Returns the new `choice`.

    :param rows: (P, C + 1), each head's candidates among the rows, or -1. The last is -1, for taking none.
    :param log_odds: (P, C + 1), their weights.
    :param choice: (P,), each head's column.
    :param is_free: (W,), whether a row is to be had if none of these heads holds it.
    :param is_needed: (W,), whether it must have a head.
    """
    heads = jnp.arange(len(rows), dtype=jnp.int32)
    width = len(is_free)
    appeal = jnp.nan_to_num(log_odds - log_odds[:, -1:], nan=_LEAST_APPEAL)
    appeal = jnp.clip(appeal, _LEAST_APPEAL, _MOST_APPEAL)
    noise_key, accept_key = random.split(key)
    noise = random.gumbel(noise_key, (_NUM_ROUNDS, 2, *rows.shape))
    thresholds = jnp.log(random.uniform(accept_key, (_NUM_ROUNDS, len(rows))))

    def redraw(choice: Array, bids: Array, gumbels: Array) -> Array:
        """Offer each row to one head, which draws from its conditional among the rows offered to it."""
        winners = _winners(rows.ravel(), bids.ravel(), width)
        is_offered = winners[rows] == jnp.arange(rows.size).reshape(rows.shape)
        own = rows[heads, choice]
        is_unheld = is_free.at[own].set(False, mode="drop", wrap_negative_indices=False)
        is_open = is_unheld[rows] | (rows == own[:, None])
        is_option = (is_offered & is_open & (rows >= 0)).at[:, -1].set(True)
        drawn = jnp.where(is_option, log_odds + gumbels, -jnp.inf)
        may_let_go = (own < 0) | (is_offered[heads, choice] & ~is_needed[own])
        can_move = may_let_go & (drawn.max(1) > -jnp.inf)
        return jnp.where(can_move, drawn.argmax(1), choice).astype(jnp.int32)

    def exchange(choice: Array, bids: Array, threshold: Array) -> Array:
        """Let the two heads that bid highest for one row exchange what they hold, by a Metropolis step."""
        asked = rows[heads, bids.argmax(1)]
        best = bids.max(1)
        first = _winners(asked, best, width)[asked]
        second = _winners(jnp.where(first == heads, -1, asked), best, width)[asked]
        is_paired = (asked >= 0) & (second >= 0) & ((first == heads) | (second == heads))
        partner = first + second - heads
        theirs = rows[heads, choice][partner]
        column = jnp.where(theirs < 0, rows.shape[1] - 1, (rows == theirs[:, None]).argmax(1))
        can_take = rows[heads, column] == theirs
        change = jnp.where(can_take, log_odds[heads, column] - log_odds[heads, choice], -jnp.inf)
        is_accepted = is_paired & (threshold[first] < change + change[partner])
        return jnp.where(is_accepted, column, choice).astype(jnp.int32)

    def one_round(choice: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
        (bid_noise, gumbels), threshold = inputs
        bids = jnp.where(rows < 0, -jnp.inf, bid_noise + appeal)
        return exchange(redraw(choice, bids, gumbels), bids, threshold), None

    choice, _ = lax.scan(one_round, choice.astype(jnp.int32), (noise, thresholds))
    return choice


class _Sweep:
    """Passes over the scans. A `block` holds the W rows that are matched at a time, padded with -1.

    :ivar log_single: (M,), the log-weight of a row on its own: as clutter, or as a target that is seen once.
    """

    def __init__(self, tracking: TrackingModel, gate: Gate) -> None:
        self.tracking = tracking
        self.gate = gate
        self.size = tracking.timeline.size
        rows = jnp.arange(self.size)
        self.log_clutter = zero_if_invalid(tracking.log_clutter(rows))
        self.log_born = zero_if_invalid(tracking.log_born(rows))
        self.log_end = tracking.prior.log_end(rows)
        newborn, _ = tracking.newborn(rows)
        log_once = self.log_born + self.log_end + tracking.log_end_ratio(newborn, rows)
        self.log_single = jnp.logaddexp(self.log_clutter, log_once)

    def _log_ending(self, links: Links, heads: Array) -> Array:
        """The log-weight of a head that ends where it is. If it has only one row, it may be clutter too."""
        single = self.log_single[heads] - self.log_born[heads]
        return jnp.where(links.previous[heads] < 0, single, self.log_end[heads])

    def _log_going_on(self, links: Links, heads: Array, row: Array) -> Array:
        """The prior log-odds that a head goes on in a row's scan, against ending."""
        log_link = self.tracking.prior.log_link(heads, row)
        odds = log_link - jnp.maximum(self._log_ending(links, heads), _LEAST_LOG_PRIOR)
        return jnp.where(heads < 0, -jnp.inf, zero_if_invalid(odds))

    def _window(
        self, key: Array, prediction: Prediction, start: Array, block: Array, num_heads: int
    ) -> Array:
        """For each head, the places in `block` of the rows that the gate scores: (at most `_WINDOW`, heads).

        The window is shifted by Cauchy noise, so that it can reach any row.
        """
        tracking = self.tracking
        width = self.gate.width
        if width <= _WINDOW:
            return jnp.tile(jnp.arange(width)[:, None], num_heads)
        measured = jnp.where(block < 0, jnp.inf, tracking.wrap(tracking.rows.values[:, block], block)[0])
        order = jnp.argsort(measured)
        expected = tracking.wrap(tracking.expected(prediction, start).mean[:, 0], start)[0]
        shift = jnp.clip(random.cauchy(key, (num_heads,)), -width, width).astype(int) - _WINDOW // 2
        offsets = jnp.arange(_WINDOW)[:, None]
        num_rows = (block >= 0).sum()
        ranks = jnp.searchsorted(measured[order], expected) + shift + offsets
        return order[ranks % jnp.maximum(num_rows, _WINDOW)]

    def _candidates(
        self, key: Array, links: Links, heads: Array, tracks: Track, block: Array
    ) -> tuple[Array, Array]:
        """Apply the gate. Returns the heads that take part, (P,), and their places in `block`, (P, C).

        Both are padded with -1.
        """
        tracking = self.tracking
        start = block.max(keepdims=True)
        row_key, head_key, shift_key = random.split(key, 3)
        prediction = tracking.prediction(tracks, jnp.abs(tracking.timeline.gap(heads, start)), start)
        places = self._window(shift_key, prediction, start, block, len(heads))
        rows = block[places]
        # A score is the noisy log-ratio of a row's density given the head, to its weight on its own.
        row_noise = random.gumbel(row_key, block.shape)
        log_alone = jnp.logaddexp(self.log_clutter[block], self.log_born[block])
        bonus = row_noise - jnp.maximum(log_alone, _LEAST_LOG_ALONE)
        scores = jax.vmap(tracking.log_fit, (None, 0))(prediction, rows)
        scores += tracking.log_agreement(tracks.mark, rows)
        scores = zero_if_invalid(scores + jnp.where(block < 0, -jnp.inf, bonus)[places])
        best = scores.max(0) + self._log_going_on(links, heads, start)
        best += _HEAD_NOISE * random.gumbel(head_key, heads.shape)
        best, active = lax.top_k(best, self.gate.num_active)
        scores, picks = lax.top_k(scores[:, active].T, min(self.gate.num_candidates, len(scores)))
        is_valid = (best > -jnp.inf)[:, None] & (scores > -jnp.inf)
        active_heads = jnp.where(best > -jnp.inf, heads[active], -1)
        return active_heads, jnp.where(is_valid, places[picks, active[:, None]], -1)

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
        """Match the heads to their candidate rows anew, and return the new links.

        :param is_alone: whether the rows move alone, so that each head keeps its tail, or else with their
            tails.
        """
        tracking = self.tracking
        rows = jnp.where(places < 0, -1, block[places])
        following = links.following[heads]
        is_current = (rows == following[:, None]) & (rows >= 0)
        has_row = is_current.any(1)
        # A head stays out if it goes on in a way that this matching cannot offer.
        heads = jnp.where(has_row | (following < 0) | (is_alone & (following > block.max())), heads, -1)
        keeps_tail = is_alone & (heads >= 0)
        tail = jnp.where(keeps_tail, jnp.where(has_row, links.following[following], following), -1)

        # 1. Weigh each pair of a head and a candidate, against that row without any of these heads.
        each = jnp.repeat(jnp.arange(len(heads)), rows.shape[1])
        own, head = take((tracks, heads), each)
        row = rows.ravel()

        def with_row() -> tuple[Track, Array, Array, Array]:
            longer, log_fit = tracking.extended(own, head, row)
            return longer, row, tail[each], log_fit + tracking.log_link(own.mode, head, row)

        def with_tail() -> tuple[Track, Array, Array, Array]:
            return own, head, row, jnp.zeros(row.shape)

        pair_tracks, pair_heads, pair_tails, log_fit = lax.cond(is_alone, with_row, with_tail)
        onward, without, born = tails.log_onward(
            (pair_tracks, pair_heads, pair_tails),
            (tracks, heads, tail),
            (tracking.blank, jnp.full(1, -1), block),
        )
        without = jnp.where((tail < 0) & (links.previous[heads] < 0), self._log_ending(links, heads), without)
        is_last = links.following[block] < 0
        born = jnp.where(is_last, self.log_single[block] - self.log_end[block], born)
        apart = jnp.where(is_alone, self.log_single[block], born)
        is_needed = ~(apart > -jnp.inf)
        gains = (onward + log_fit).reshape(rows.shape) - jnp.where(is_needed, 0.0, apart)[places]

        # 2. Move the matching.
        places = jnp.pad(jnp.where(heads[:, None] < 0, -1, places), [(0, 0), (0, 1)], constant_values=-1)
        choice = jnp.where(has_row, is_current.argmax(1), rows.shape[1])
        index = jnp.arange(len(heads))
        is_free = (links.previous[block] < 0) & (is_last | ~is_alone)
        is_free = is_free.at[places[index, choice]].set(True, mode="drop", wrap_negative_indices=False)
        log_odds = zero_if_invalid(jnp.column_stack([gains, without]))
        place = places[index, _rematch(key, places, log_odds, choice, is_free, is_needed)]

        # 3. Cut the old rows out, and link the new ones in.
        old = jnp.where(has_row, following, -1)
        new = jnp.where(place < 0, -1, block[place])
        none = 0 * heads - 1
        links = links.joined(none, old)
        links = links.joined(jnp.where(is_alone, old, -1), none)
        links = links.joined(heads, jnp.where(new < 0, tail, new))
        return links.joined(jnp.where(is_alone, new, -1), jnp.where(new < 0, -1, tail))

    def run(self, key: Array, links: Links, kinds: tuple[bool, ...] = (False, True)) -> Links:
        """Pass over the scans once. In `links`, clutter counts as a target.

        :param kinds: the matchings to apply to each block in turn, each as its `is_alone`.
        """
        tracking = self.tracking
        width = self.gate.width
        tails = Tails(tracking, links, max(width, NUM_LANES))

        def has_rows(loop: tuple) -> Array:
            start, *_ = loop
            return start < self.size

        def visit(loop: tuple) -> tuple:
            start, links, heads, filtered = loop
            gate_key, match_key, memory_key = random.split(random.fold_in(key, start), 3)
            stop = jnp.minimum(tracking.timeline.scan_end[start] + 1, start + width)
            rows = start + jnp.arange(width, dtype=jnp.int32)
            block = jnp.where((rows < stop) & tracking.is_present[rows], rows, -1)
            active, places = self._candidates(gate_key, links, heads, take(filtered, heads), block)
            tracks = take(filtered, active)

            def match(links: Links, inputs: tuple[Array, Array]) -> tuple[Links, None]:
                key, is_alone = inputs
                return self._matched(key, links, tails, tracks, active, places, block, is_alone), None

            links, _ = lax.scan(match, links, (random.split(match_key, len(kinds)), jnp.array(kinds)))
            earlier = links.previous[block]
            updated, _ = tracking.extended(take(filtered, earlier), earlier, block)
            filtered = jax.tree.map(
                lambda every, new: lax.dynamic_update_slice_in_dim(every, new, start, -1), filtered, updated
            )
            has_gone_on = (links.following[heads] >= start) & (links.following[heads] < stop)
            heads = jnp.append(jnp.where(has_gone_on, -1, heads), block)
            later = jnp.minimum(tracking.timeline.scan_end[start] + 1, self.size - 1)
            # The heads that are most likely to go on are remembered, with noise.
            log_odds = jnp.maximum(self._log_going_on(links, heads, later), _LEAST_LOG_PRIOR)
            scores = log_odds + random.gumbel(memory_key, heads.shape)
            _, kept = lax.top_k(jnp.where(heads < 0, -jnp.inf, scores), self.gate.num_heads)
            return stop, links, heads[kept], filtered

        no_heads = jnp.full(self.gate.num_heads, -1, jnp.int32)
        start = jnp.int32(0), links, no_heads, take(tracking.blank, jnp.zeros(self.size + width, int))
        _, links, _, _ = lax.while_loop(has_rows, visit, start)
        return links

    def labels(self, key: Array, links: Links) -> Array:
        """The labels, with each row on its own drawn to be clutter or a target."""
        is_clutter = random.uniform(key, (self.size,)) < jnp.exp(self.log_clutter - self.log_single)
        is_target = links.is_target & ~(is_clutter & links.is_first & links.is_last)
        return links._replace(is_target=is_target).labels()


def sweep(tracking: TrackingModel, gate: Gate, rng_key: Array, labels: Array, num_sweeps: int) -> Array:
    """Apply `num_sweeps` sweeps to `labels`, (M,) in time order. They leave its posterior invariant."""
    key, last_key = random.split(fast_key(rng_key))
    sweeper = _Sweep(tracking, gate)
    links = Links.of(labels)._replace(is_target=tracking.is_present)

    def one(count: Array, links: Links) -> Links:
        return sweeper.run(random.fold_in(key, count), links)

    links = lax.fori_loop(0, num_sweeps, one, links)
    return sweeper.labels(last_key, links)
