"""Detection that depends on the state: a field of view, or a fall with range.

A scan detects a target with the probability that the user's function has at the target's predicted mean. The
prior's terms then depend on the whole track so far. `ScansPrior` keeps its tables, for a nominal probability,
and they still steer gates and look-aheads. A `View` gives the ratio of each true term to the nominal one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax, random

from numpyro_smc.particles.trees import where
from numpyro_smc.tracking.model.priors.scans import ScansPrior
from numpyro_smc.tracking.model.timeline import Time

NOMINAL_DETECTION = 0.8  # Only speed and mixing depend on it.
_NEVER = -1e30  # stands for the log of zero, which would put NaN into derivatives
_NEGLIGIBLE = -20.0  # a wait ends once living on is so much less likely, in logs, than having died

# From a batch of tracks, the time since their last measurements, the first rows of scans, and whether the
# scans before those missed them, to the probabilities of detection, (B,).
Chance = Callable[[Any, Array, Array, Array], Array]


class Wait(NamedTuple):
    """A batch of targets that have gone unseen up to some scan. All fields are (B,)."""

    row: Array  # the first row of that scan, or M after the last
    was_missed: Array  # whether the scan before missed them
    log_alive: Array  # the log-probability of being alive and unseen so far
    log_died: Array  # that of having died unseen

    @property
    def log_unseen(self) -> Array:
        return jnp.logaddexp(self.log_alive, self.log_died)


def _log(probability: Array) -> Array:
    is_possible = probability > 0
    return jnp.where(is_possible, jnp.log(jnp.where(is_possible, probability, 1.0)), _NEVER)


def _log_ratio(log_true: Array, log_nominal: Array) -> Array:
    return jnp.where((log_true > _NEVER / 2) & (log_nominal > -jnp.inf), log_true - log_nominal, -jnp.inf)


class View:
    """The terms of `Scans` for a batch of tracks, each found by a loop over the scans that miss it."""

    def __init__(self, prior: ScansPrior, chance: Chance) -> None:
        self.prior = prior
        self.timeline = prior.timeline
        self.chance = chance

    def _chance_after(self, tracks: Any, last_seen: Time, wait: Wait) -> Array:
        row = jnp.minimum(wait.row, self.timeline.size - 1)
        return self.chance(tracks, jnp.abs(self.timeline.time.at(row).since(last_seen)), row, wait.was_missed)

    def _wait(
        self, tracks: Any, last_seen: Time, first: Array, was_missed: Any, is_on: Callable[[Wait], Array]
    ) -> Wait:
        """Let the scans from row `first` on miss each track, for as long as `is_on`."""

        def goes_on(wait: Wait) -> Array:
            return (wait.row < self.timeline.size) & is_on(wait)

        def miss(wait: Wait) -> Wait:
            survival = self.prior.survival[wait.row]
            later = Wait(
                row=self.timeline.scan_end[wait.row] + 1,
                was_missed=jnp.array(True),
                log_alive=wait.log_alive + _log(survival * (1 - self._chance_after(tracks, last_seen, wait))),
                log_died=jnp.logaddexp(wait.log_died, wait.log_alive + _log(1 - survival)),
            )
            return where(goes_on(wait), later, wait)

        zeros = jnp.zeros(first.shape)
        start = Wait(
            first.astype(jnp.int32), jnp.broadcast_to(was_missed, first.shape), zeros, zeros + _NEVER
        )
        return lax.while_loop(lambda wait: goes_on(wait).any(), miss, start)

    def to_the_end(self, tracks: Any, last_seen: Time, first: Array, was_missed: Any) -> Wait:
        """Let all scans from row `first` on miss each track."""
        return self._wait(
            tracks, last_seen, first, was_missed, lambda wait: wait.log_alive > wait.log_died + _NEGLIGIBLE
        )

    def _after(self, last: Array) -> tuple[Time, Array, bool]:
        """How the wait of a track begins that ends at row `last`. For -1 there is nothing to wait for."""
        return self.timeline.time.at(last), self.timeline.scan_end[last] + 1, False

    def log_link_ratio(self, tracks: Any, earlier: Array, later: Array) -> Array:
        """What to add to the prior's `log_link`, for tracks that end at the rows `earlier`."""
        earlier, later = jnp.broadcast_arrays(earlier, later)
        scan = self.timeline.scan
        last_seen, first, _ = self._after(earlier)
        goal = jnp.where(later < 0, -1, scan[later])
        wait = self._wait(tracks, last_seen, first, False, lambda wait: scan[wait.row] < goal)
        seen = self.prior.survival[wait.row] * self._chance_after(tracks, last_seen, wait)
        return _log_ratio(wait.log_alive + _log(seen), self.prior.log_link(earlier, later))

    def log_end_ratio(self, tracks: Any, last: Array) -> Array:
        """What to add to the prior's `log_end`, for tracks that end at the rows `last`."""
        return _log_ratio(self.to_the_end(tracks, *self._after(last)).log_unseen, self.prior.log_end(last))

    def draw_deaths(self, key: Array, tracks: Any, last: Array) -> Array:
        """Draw the first row at which each target is dead, or M, given that it is never seen after `last`."""
        log_unseen = self.to_the_end(tracks, *self._after(last)).log_unseen
        threshold = log_unseen + jnp.log(random.uniform(key, last.shape))

        def survives(wait: Wait) -> Array:
            log_dying = wait.log_alive + _log(1 - self.prior.survival[wait.row])
            return jnp.logaddexp(wait.log_died, log_dying) <= jnp.maximum(threshold, _NEVER / 2)

        return self._wait(tracks, *self._after(last), survives).row
