"""RBMCDA with optimal resampling: at each row, N of all the particles' children are kept, each at most once.

A child is kept with probability min(1, c times its priority), and its weight is divided by that, so the
likelihood is unbiased for any priorities. Under `Scans` the priority is the weight times a guess at what
later rows will make of it. That guess spares the cloud two losses: of tracks whose measurement comes later
in the scan, and of young tracks, which look like clutter until further detections tell them apart.

Reference: Fearnhead and Clifford, On-Line Inference for Hidden Markov Models via Particle Filters.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax, random

from numpyro_smc.particles.feynman_kac import History, copies
from numpyro_smc.particles.resampling import resample
from numpyro_smc.particles.streams import fast_key
from numpyro_smc.particles.weights import normalize, zero_if_invalid
from numpyro_smc.tracking.inference.particles import LEAST_MISS, Associator
from numpyro_smc.tracking.model.association import Odds, Roster

_HORIZON = 3  # the scans in which a birth looks for its second detection
_MAX_LOG_GAIN = 11.0  # a row's claims are added up and taken off again, which must survive rounding
_NEGLIGIBLE = -20.0  # the log-priority of a child that may be dropped if it finds no slot


def select(key: Array, log_priorities: Array, size: int) -> tuple[Array, Array]:
    """`size` indices, and the log-probability of keeping each. That is inf where too few were to be had."""
    shares = jnp.maximum(jnp.exp(log_priorities - log_priorities.max()), 1e-30)
    shares = jnp.where(log_priorities > -jnp.inf, shares, 0.0)

    def raise_scale(loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        is_certain = loop[0] * shares >= 1
        count = is_certain.sum()
        rest = jnp.where(is_certain, 0.0, shares).sum()
        scale = jnp.where(rest > 0, jnp.maximum((size - count) / rest, loop[0]), loop[0])
        return scale, count, count > loop[1]

    scale = lax.while_loop(
        lambda loop: loop[2], raise_scale, (jnp.zeros(()), jnp.array(-1), jnp.array(True))
    )[0]
    chances = jnp.minimum(scale * shares, 1.0)
    kept = resample(key, chances, "systematic")[:size]
    return kept, jnp.where(
        (jnp.diff(kept, prepend=-1) > 0) & (chances[kept] > 0), jnp.log(chances[kept]), jnp.inf
    )


class _Claims(NamedTuple):
    """What each slot, (K, N), can expect of the current scan."""

    log_odds: Array  # of a detection against a miss, when the scan began
    gain: Array  # from the rows still to come, as a multiple of a miss


class Selector(Associator):
    """An `Associator` with its own loop, since it resamples after it has seen a row and not before."""

    # Without duplicates a draw is not averaged out, so it must be rare.
    existence_floor = 1e-5

    def _promise(self) -> Array:
        """(H + 1, M): the likelihood ratio to come for a birth at a row, once 0 to H scans have missed it."""
        tracking = self.tracking
        timeline = self.tracking.timeline
        size = self.num_steps
        rows = jnp.arange(size)
        ages = jnp.arange(1, _HORIZON + 1)[:, None]
        log_alone = jnp.logaddexp(*self.log_alone)

        def add(offset: Array, gains: Array) -> Array:
            later = jnp.minimum(rows + offset, size - 1)
            outlook = tracking.outlook(tracking.newborn.state, timeline.gap(rows, later), later)
            log_gain = (
                tracking.prior.log_link(rows, later) + tracking.log_fit(outlook, later) - log_alone[later]
            )
            counts = (rows + offset < size) & tracking.is_present[later] & ~jnp.isnan(log_gain)
            counts &= timeline.scan[later] - timeline.scan == ages
            return gains + jnp.where(counts, jnp.exp(jnp.minimum(log_gain, _MAX_LOG_GAIN)), 0.0)

        ends = jnp.searchsorted(timeline.scan, timeline.scan + ages, side="right") - 1
        gains = lax.fori_loop(1, (ends[-1] - rows).max() + 1, add, jnp.zeros((_HORIZON, size)))
        seen = jnp.where(
            timeline.scan[ends] == timeline.scan + ages, tracking.prior.log_link(rows, ends), -jnp.inf
        )
        unseen = jnp.maximum(1 - jnp.cumulative_sum(jnp.exp(seen), axis=0, include_initial=True), 1e-3)
        promise = (jnp.pad(lax.cumsum(gains, reverse=True), [(0, 1), (0, 0)]) + unseen[-1]) / unseen
        # Those detections may be an older target's, so a birth is at most raised to a few times clutter.
        return jnp.minimum(promise, 1 + 3 * jnp.exp(jnp.nan_to_num(self.log_alone[0] - self.log_alone[1])))

    def _if_missed(self, promise: Array, roster: Roster, odds: Odds) -> Array:
        """(K, N): a slot's worth if it takes no further row of this scan."""
        onward = promise[jnp.minimum(roster.age, _HORIZON), roster.row]
        # A longer track may move as no newborn would, so the promise never counts against it.
        onward = jnp.where(roster.count == 1, onward, jnp.maximum(onward, 1.0))
        has_row = (roster.label > 0) & (roster.row >= 0)
        return jnp.maximum(odds.miss, LEAST_MISS) * jnp.where(has_row, onward, 1.0)

    def _gain(self, row: Array, log_claims: Array) -> Array:
        """Each slot's part of a row. Only one can have it, so their 1 + gain multiply to the row's."""
        log_claims = zero_if_invalid(log_claims)
        top = log_claims.max(0)
        claims = jnp.exp(log_claims - top)
        log_ratio = top + jnp.log(claims.sum(0)) - jnp.logaddexp(*self.log_alone[:, row])
        whole = jnp.log1p(jnp.exp(jnp.minimum(log_ratio, _MAX_LOG_GAIN)))
        gain = jnp.exp(claims * (whole / claims.sum(0))) - 1
        return jnp.where(self.tracking.is_present[row] & (gain > 0), gain, 0.0)

    def _look_ahead(
        self, row: Array, state: Any, claims: _Claims, promise: Array, odds: Odds, log_fit: Array
    ) -> tuple[Array, _Claims]:
        """The log of the guess for each child, (2 + K, N), and the claims on the rows after this one."""
        missed = self._if_missed(promise, state[0].roster, odds)
        if_taken = jnp.log(jnp.maximum(promise[0], 1.0))  # (M,), the promise for a track that takes a row

        def opened() -> _Claims:
            log_odds = jnp.log((1 - odds.miss) / missed)

            def add(later: Array, gain: Array) -> Array:
                return gain + self._gain(later, log_odds + self._log_fit(later, state[1]) + if_taken[later])

            return _Claims(
                log_odds, lax.fori_loop(row + 1, self.tracking.timeline.scan_end[row] + 1, add, 0 * missed)
            )

        def passed() -> _Claims:
            spent = self._gain(row, claims.log_odds + log_fit + if_taken[row])
            return claims._replace(gain=jnp.maximum(claims.gain - spent, 0.0))

        claims = lax.cond(self.opens[row], opened, passed)
        worth = jnp.log(missed * (1 + jnp.where(odds.miss < 1, claims.gain, 0.0)))
        alone = jnp.log(jnp.stack([jnp.ones(()), promise[0, row]]))[:, None] + 0 * worth[0]
        return jnp.concatenate([alone, if_taken[row] - worth]) + worth.sum(0), claims

    def run(self, rng_key: Array) -> tuple[Array, History]:
        """What `run_loop` returns."""
        size = len(self.log_weights)
        has_scans = self.may_resample is not None
        promise = self._promise() if has_scans else None

        def step(carry: tuple, inputs: tuple[Array, Array, Array]) -> tuple[tuple, tuple]:
            state, claims, log_weights = carry
            row, death_key, key = inputs
            state, log_arrival = self._arrive(death_key, row, state, None)
            log_odds, odds, log_fit = self._origins(row, state)
            priorities = children = zero_if_invalid(log_weights + log_arrival + log_odds)
            if promise is not None:
                guess, claims = self._look_ahead(row, state, claims, promise, odds, log_fit)
                priorities = children + jnp.nan_to_num(guess, posinf=0.0, neginf=0.0)
            is_full = (state[0].roster.label > 0).all(0) & (priorities[1] < priorities.max() + _NEGLIGIBLE)
            priorities = priorities.at[1].set(jnp.where(is_full, -jnp.inf, priorities[1]))
            # In order of origin, so that systematic draws do not give like particles the same child.
            kept, log_chances = select(key, priorities.ravel(), size)
            origins, parents = jnp.divmod(kept, size)
            (cloud, outlook), claims = copies((state, claims), parents, -1)
            cloud, log_rest, record = self._assign(death_key, row, cloud, origins, None)
            weights = normalize(zero_if_invalid(children[origins, parents] - log_chances + log_rest))
            outputs = weights.log_total, record, weights.log, parents, weights.ess
            return ((cloud, outlook), claims, weights.log), outputs

        death_key, key = random.split(fast_key(rng_key))
        initial = normalize(self.log_weights)
        zeros = jnp.zeros_like(self.cloud.roster.existence)
        start = self.start(key, size, None).state, _Claims(zeros, zeros) if has_scans else None, initial.log
        rows = jnp.arange(self.num_steps, dtype=jnp.int32)
        inputs = rows, random.split(death_key, len(rows)), random.split(key, len(rows))
        (state, *_), (increments, records, log_weights, parents, ess) = lax.scan(step, start, inputs)
        increments = increments.at[0].add(initial.log_total - jnp.log(size))
        unused: Any = None
        history = History(
            unused, records, state[0], initial.log, log_weights, parents, ess, unused, unused, unused
        )
        return increments, history
