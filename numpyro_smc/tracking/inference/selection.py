"""RBMCDA with optimal resampling: at each row, N of all the particles' children are kept, each at most once.

A child is kept with probability min(1, c times its priority), and its weight is divided by that, so the
likelihood is unbiased for any priorities. Under `Scans` the priority is the weight times a guess at what
later rows will make of it. That guess spares the cloud two losses: of tracks whose measurement comes later
in the scan, and of young tracks, which look like clutter until further detections tell them apart.

Reference: Fearnhead and Clifford, On-Line Inference for Hidden Markov Models via Particle Filters.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax, random

from numpyro_smc.particles.feynman_kac import History, copies
from numpyro_smc.particles.resampling import select
from numpyro_smc.particles.streams import fast_key
from numpyro_smc.particles.weights import normalize, zero_if_invalid
from numpyro_smc.tracking.inference.particles import BIRTH, CLUTTER, LEAST_MISS, Associator, TargetCloud
from numpyro_smc.tracking.model.priors.association import Odds, Roster
from numpyro_smc.tracking.model.steps import Prediction, over_variants

# These shape only the priorities, so they affect the variance and cause no bias.
_HORIZON = 3  # the scans in which a birth looks for its second detection
_MAX_LOG_GAIN = 11.0  # the rows' gains are added up and taken off again, which must survive rounding
_LEAST_UNSEEN = 1e-3  # the least probability of staying unseen, which is divided by
_MOST_RAISED = 3  # later detections may be an older target's, so a birth gains at most this times clutter

_NEGLIGIBLE = -20.0  # a birth that finds no slot is dropped if its log-priority is so far below the top


class _ScanAhead(NamedTuple):
    """What the target in each slot, (K, N), can expect of the rest of the current scan."""

    log_odds: Array  # the log-odds of a detection against a miss, when the scan began
    gain: Array  # the weight of taking one of the rows still to come, as a multiple of a miss


class Selector(Associator):
    """An `Associator` with its own loop, since it resamples after it has seen a row and not before."""

    # Without duplicates a draw is not averaged out, so it must be rare.
    existence_floor = 1e-5

    @functools.cached_property
    def _log_apart(self) -> Array:
        """`log_alone` for all variants together, (2, M)."""
        return over_variants(self.log_alone.swapaxes(0, 1))

    def _later_evidence(self) -> Array:
        """The likelihood ratio that later scans will give a birth at each row: (H + 1, M).

        Entry h is for a newborn that h scans have missed since, where H is `_HORIZON`.
        """
        tracking = self.tracking
        timeline = tracking.timeline
        size = self.num_steps
        rows = jnp.arange(size)
        ages = jnp.arange(1, _HORIZON + 1)[:, None]
        log_alone = jnp.logaddexp(*self._log_apart)
        newborn, _ = tracking.newborn(rows)
        newborn = newborn._replace(mode=None)  # it may be any

        def add(offset: Array, gains: Array) -> Array:
            later = jnp.minimum(rows + offset, size - 1)
            prediction = tracking.prediction(newborn, timeline.gap(rows, later), later)
            log_link = tracking.prior.log_link(rows, later)
            log_gain = log_link + tracking.log_fit(prediction, later) - log_alone[later]
            counts = (rows + offset < size) & tracking.is_present[later] & ~jnp.isnan(log_gain)
            counts &= timeline.scan[later] - timeline.scan == ages
            return gains + jnp.where(counts, jnp.exp(jnp.minimum(log_gain, _MAX_LOG_GAIN)), 0.0)

        ends = jnp.searchsorted(timeline.scan, timeline.scan + ages, side="right") - 1
        gains = lax.fori_loop(1, (ends[-1] - rows).max() + 1, add, jnp.zeros((_HORIZON, size)))
        has_scan = timeline.scan[ends] == timeline.scan + ages
        log_seen = jnp.where(has_scan, tracking.prior.log_link(rows, ends), -jnp.inf)
        seen_so_far = jnp.cumulative_sum(jnp.exp(log_seen), axis=0, include_initial=True)
        unseen = jnp.maximum(1 - seen_so_far, _LEAST_UNSEEN)
        ratios = (jnp.pad(lax.cumsum(gains, reverse=True), [(0, 1), (0, 0)]) + unseen[-1]) / unseen
        clutter_odds = jnp.exp(jnp.nan_to_num(self._log_apart[CLUTTER] - self._log_apart[BIRTH]))
        return jnp.minimum(ratios, 1 + _MOST_RAISED * clutter_odds)

    def _if_missed(self, later_evidence: Array, roster: Roster, odds: Odds) -> Array:
        """The factor that each slot's target, (K, N), can expect if it takes no further row of this scan."""
        onward = later_evidence[jnp.minimum(roster.age, _HORIZON), roster.row]
        # A longer track may move as no newborn would, so the later evidence never counts against it.
        onward = jnp.where(roster.count == 1, onward, jnp.maximum(onward, 1.0))
        has_row = (roster.label > 0) & (roster.row >= 0)
        return jnp.maximum(odds.miss, LEAST_MISS) * jnp.where(has_row, onward, 1.0)

    def _gain(self, row: Array, log_odds: Array) -> Array:
        """Share out a row among the slots, (K, N), by their odds of taking it.

        Only one can have it, so the slots' factors 1 + gain are made to multiply to that of the row.
        """
        log_odds = zero_if_invalid(log_odds)
        top = log_odds.max(0)
        odds = jnp.exp(log_odds - top)
        log_ratio = top + jnp.log(odds.sum(0)) - jnp.logaddexp(*self._log_apart[:, row])
        whole = jnp.log1p(jnp.exp(jnp.minimum(log_ratio, _MAX_LOG_GAIN)))
        gain = jnp.exp(odds * (whole / odds.sum(0))) - 1
        return jnp.where(self.tracking.is_present[row] & (gain > 0), gain, 0.0)

    def _look_ahead(
        self,
        row: Array,
        state: tuple[TargetCloud, Prediction],
        ahead: _ScanAhead,
        later_evidence: Array,
        odds: Odds,
        log_fit: Array,
    ) -> tuple[Array, _ScanAhead]:
        """The log of the guess for each child, (2 + K, N), and what is ahead after this row."""
        cloud, prediction = state
        missed = self._if_missed(later_evidence, cloud.roster, odds)
        if_taken = jnp.log(jnp.maximum(later_evidence[0], 1.0))  # (M,), for a track that takes each row

        def open_scan() -> _ScanAhead:
            log_odds = jnp.log((1 - odds.miss) / missed)

            def add(later: Array, gain: Array) -> Array:
                log_fit = over_variants(self._log_fits(later, prediction))
                return gain + self._gain(later, log_odds + log_fit + if_taken[later])

            gain = lax.fori_loop(row + 1, self.tracking.timeline.scan_end[row] + 1, add, 0 * missed)
            return _ScanAhead(log_odds, gain)

        def pass_row() -> _ScanAhead:
            spent = self._gain(row, ahead.log_odds + log_fit + if_taken[row])
            return ahead._replace(gain=jnp.maximum(ahead.gain - spent, 0.0))

        ahead = lax.cond(self.opens[row], open_scan, pass_row)
        # A child has the factors of all its slots, except that a slot which takes the row has `if_taken`.
        log_factors = jnp.log(missed * (1 + jnp.where(odds.miss < 1, ahead.gain, 0.0)))
        alone = jnp.log(jnp.stack([jnp.ones(()), later_evidence[0, row]]))[:, None] + 0 * log_factors[0]
        return jnp.concatenate([alone, if_taken[row] - log_factors]) + log_factors.sum(0), ahead

    def run(self, rng_key: Array) -> tuple[Array, History]:
        """Filter all rows. Returns each row's log-likelihood (M,) and the history, as `run_loop` does."""
        size = len(self.log_weights)
        has_scans = self.may_resample is not None
        later_evidence = self._later_evidence() if has_scans else None

        def step(carry: tuple, inputs: tuple[Array, Array, Array]) -> tuple[tuple, tuple]:
            state, ahead, log_weights = carry
            row, death_key, key = inputs
            state, log_arrival = self._arrive(death_key, row, state, None)
            log_odds, odds, log_fit = self._origins(row, state)
            children = zero_if_invalid(log_weights + log_arrival + log_odds)
            priorities = children
            if later_evidence is not None:
                guess, ahead = self._look_ahead(row, state, ahead, later_evidence, odds, log_fit)
                priorities = children + jnp.nan_to_num(guess, posinf=0.0, neginf=0.0)[:, None]
            cloud, _ = state
            is_full = (cloud.roster.label > 0).all(0)
            is_dropped = is_full & (priorities[BIRTH] < priorities.max() + _NEGLIGIBLE)
            priorities = priorities.at[BIRTH].set(jnp.where(is_dropped, -jnp.inf, priorities[BIRTH]))
            # Children are in order of origin, so that systematic draws do not give like particles like ones.
            kept, log_chances, _ = select(key, priorities.ravel(), size)
            options, parents = jnp.divmod(kept, size)
            (cloud, prediction), ahead = copies((state, ahead), parents, -1)
            cloud, log_rest, record = self._assign(death_key, row, cloud, options, None)
            weights = normalize(zero_if_invalid(children.ravel()[kept] - log_chances + log_rest))
            outputs = weights.log_total, record, weights.log, parents, weights.ess
            return ((cloud, prediction), ahead, weights.log), outputs

        death_key, key = random.split(fast_key(rng_key))
        initial = normalize(self.log_weights)
        zeros = jnp.zeros_like(self.cloud.roster.existence)
        ahead = _ScanAhead(zeros, zeros) if has_scans else None
        start = self.start(key, size, None).state, ahead, initial.log
        rows = jnp.arange(self.num_steps, dtype=jnp.int32)
        inputs = rows, random.split(death_key, len(rows)), random.split(key, len(rows))
        ((cloud, _), _, _), (increments, records, log_weights, parents, ess) = lax.scan(step, start, inputs)
        increments = increments.at[0].add(initial.log_total - jnp.log(size))
        unused: Any = None
        history = History(
            first=unused,
            steps=records,
            last=cloud,
            initial_log_weights=initial.log,
            log_weights=log_weights,
            ancestors=parents,
            ess=ess,
            resampled=unused,
            end=unused,
            summaries=unused,
        )
        return increments, history
