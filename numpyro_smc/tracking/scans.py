"""The prior for a sensor that looks at everything at once, such as a radar or a camera.

Deaths are summed out: a slot carries the probability that its target still exists. Only when that
falls below a floor is it drawn, up to the floor or down to zero, which frees slots without bias.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax, random
from jax.typing import ArrayLike

from numpyro_smc.particles.streams import draw_with
from numpyro_smc.tracking.association import Fate, Odds, Roster, check_range, slot_uniforms
from numpyro_smc.tracking.links import Links
from numpyro_smc.tracking.timeline import Timeline

_EXISTENCE_FLOOR = 0.02


@dataclass(frozen=True)
class Scans:
    """Rows with equal times form a scan, in which each target is detected at most once.

    The likelihood is the density of each scan's set of measurements, without 1/m!. A row of NaN is
    no measurement, so it can mark an empty scan.

    :param detection_prob: that a live target is detected in a scan.
    :param birth_rate: the mean number of first detections in a scan, which is Poisson.
    :param clutter_rate: the mean number of clutter measurements in a scan, which is Poisson.
    :param survival_prob: that a target lives from one scan to the next.
    """

    detection_prob: ArrayLike
    birth_rate: ArrayLike
    clutter_rate: ArrayLike
    survival_prob: ArrayLike = 1.0

    def __post_init__(self) -> None:
        check_range("detection_prob", self.detection_prob)
        check_range("birth_rate", self.birth_rate, float("inf"))
        check_range("clutter_rate", self.clutter_rate, float("inf"))
        check_range("survival_prob", self.survival_prob)


class _NoCrowding:
    def stretch(self, old: Array, new: Array) -> Array:
        return jnp.zeros(())

    def choice(self, row: Array, is_extra: Array | bool) -> Array:
        return jnp.zeros(())


class ScansPrior(NamedTuple):
    """`Scans` as a `Prior`."""

    detection_prob: Array
    birth_rate: Array
    clutter_rate: Array
    survival_prob: Array

    @property
    def has_latent_deaths(self) -> bool:
        return False

    def _log_missed(self, num_scans: Array) -> Array:
        """That a target survives so many scans, and is missed in each."""
        once = jnp.log(self.survival_prob) + jnp.log1p(-self.detection_prob)
        return jnp.where(num_scans > 0, num_scans * once, 0.0)

    def _log_unseen(self, num_scans: Array) -> Array:
        """That a target is not detected in so many scans, whether it lives or not."""
        log_missed, dying = self._log_missed(num_scans), 1 - self.survival_prob
        leaving = jnp.maximum(dying + self.survival_prob * self.detection_prob, 1e-30)
        died = dying * -jnp.expm1(log_missed) / leaving
        return jnp.where(died > 0, jnp.log(jnp.where(died > 0, died + jnp.exp(log_missed), 1.0)), log_missed)

    def log_birth(self) -> Array:
        return jnp.log(self.birth_rate)

    def log_clutter(self) -> Array:
        return jnp.log(self.clutter_rate)

    def log_link(self, timeline: Timeline, earlier: Array, later: Array) -> Array:
        apart = timeline.scan[later] - timeline.scan[earlier]
        detected = jnp.log(self.survival_prob * self.detection_prob)
        return jnp.where(apart > 0, self._log_missed(apart - 1) + detected, -jnp.inf)

    def log_end(self, timeline: Timeline, row: Array) -> Array:
        return self._log_unseen(timeline.scan[-1] - timeline.scan[row])

    def log_rest(self, timeline: Timeline, is_present: Array, links: Links, deaths: Array) -> Array:
        return -(timeline.scan[-1] + 1) * (self.birth_rate + self.clutter_rate)

    def crowding(self, is_present: Array, links: Links, deaths: Array) -> _NoCrowding:
        return _NoCrowding()

    def alive_probability(self, timeline: Timeline, last: Array, row: Array) -> Array:
        missed = self._log_missed(timeline.scan[row] - timeline.scan[last])
        return jnp.exp(missed + self.log_end(timeline, row) - self.log_end(timeline, last))

    def may_resample(self, timeline: Timeline) -> Array:
        # Within a scan the weights do not yet count the targets that it will miss.
        return timeline.opens_scan()

    def before_row(
        self, key: Array, timeline: Timeline, row: Array, roster: Roster, fate: Fate | None
    ) -> Roster:
        opens = timeline.opens_scan()[row]
        existence = roster.existence * jnp.where(opens, self.survival_prob, 1.0)
        return roster._replace(existence=existence, is_fresh=roster.is_fresh & ~opens)

    def odds(self, roster: Roster) -> Odds:
        detected = roster.existence * self.detection_prob
        targets = jnp.where((roster.label > 0) & ~roster.is_fresh, jnp.log(detected), -jnp.inf)
        # Taking a measurement spares a target the cost of a miss, which falls due at the scan's end.
        bonus = -jnp.log(jnp.maximum(1 - detected, 1e-3))
        zeros = jnp.zeros(targets.shape[1])
        return Odds(self.log_clutter() + zeros, self.log_birth() + zeros, targets, bonus)

    def after_row(
        self, key: Array, timeline: Timeline, row: Array, roster: Roster, fate: Fate | None
    ) -> tuple[Roster, Array]:
        def close() -> tuple[Roster, Array]:
            is_missed = (roster.label > 0) & ~roster.is_fresh
            unseen = jnp.where(is_missed, 1 - roster.existence * self.detection_prob, 1.0)
            existence = jnp.where(is_missed, roster.existence * (1 - self.detection_prob) / unseen, 1.0)
            keep = jnp.minimum(existence / _EXISTENCE_FLOOR, 1.0)
            if fate is not None:
                # The reference's draw is conditional on whether the target is seen again.
                hidden = keep * (1 - _EXISTENCE_FLOOR * -jnp.expm1(self.log_end(timeline, row)))
                known = jnp.where(fate.is_seen_again, 1.0, hidden / (hidden + 1 - keep))
                keep = jnp.where(fate.is_reference, known, keep)
            label = jnp.where(slot_uniforms(key, roster) < keep, roster.label, 0)
            log_weights = jnp.log(unseen).sum(0) - self.birth_rate - self.clutter_rate
            return roster._replace(
                label=label, existence=jnp.maximum(existence, _EXISTENCE_FLOOR)
            ), log_weights

        return lax.cond(
            timeline.closes_scan()[row], close, lambda: (roster, jnp.zeros(roster.label.shape[1]))
        )

    def num_live(self, roster: Roster) -> Array:
        return jnp.where(roster.label > 0, roster.existence, 0.0).sum(0)

    def simulate(self, key: Array, timeline: Timeline) -> tuple[Array, Array, Array]:
        size, ranks = timeline.size, jnp.arange(timeline.size)

        def one_scan(scan: Array, state: tuple) -> tuple:
            is_live, num_born, numbers, num_lost = state
            survival_key, detection_key, count_key, order_key = random.split(random.fold_in(key, scan), 4)
            is_live &= random.bernoulli(survival_key, self.survival_prob, (size,))
            is_detected = is_live & random.bernoulli(detection_key, self.detection_prob, (size,))
            rates = jnp.array([self.birth_rate, self.clutter_rate])
            counts = draw_with(random.bits(count_key, (2,), jnp.uint32), lambda k: random.poisson(k, rates))
            detections, births, total = jnp.cumsum(jnp.append(is_detected.sum(), counts))
            # Detections, births, clutter (0) and unused rows (-1), in that order, as far as the rows reach.
            entries = jnp.select(
                [ranks < detections, ranks < births, ranks < total],
                [jnp.nonzero(is_detected, size=size)[0] + 1, num_born + 1 + ranks - detections, 0],
                -1,
            )
            is_here = timeline.scan == scan
            shuffled = jnp.argsort(jnp.where(is_here, random.uniform(order_key, (size,)), 2.0))
            numbers = numbers.at[jnp.where(ranks < is_here.sum(), shuffled, size)].set(entries, mode="drop")
            now_born = jnp.maximum(num_born, numbers.max())
            is_live |= (ranks >= num_born) & (ranks < now_born)
            return is_live, now_born, numbers, num_lost + jnp.maximum(total - is_here.sum(), 0)

        start = jnp.zeros(size, bool), jnp.zeros((), int), jnp.full(size, -1, int), jnp.zeros((), int)
        _, _, numbers, num_lost = lax.fori_loop(0, timeline.scan[-1] + 1, one_scan, start)
        return jnp.maximum(numbers, 0), numbers >= 0, num_lost
