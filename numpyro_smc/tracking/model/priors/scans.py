"""The prior for a sensor that looks at everything at once, such as a radar or a camera.

Deaths are summed out: a slot carries the probability that its target still exists. Only when that
falls below a floor is it drawn, up to the floor or down to zero, which frees slots without bias.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax, random
from jax.typing import ArrayLike

from numpyro_smc.particles.streams import draw_with
from numpyro_smc.tracking.model.links import Links
from numpyro_smc.tracking.model.priors.association import (
    Odds,
    Past,
    ReferenceFuture,
    Roster,
    check_range,
    slot_uniforms,
)
from numpyro_smc.tracking.model.timeline import Timeline

_MARKED_FLOOR = 1e-8  # a marked target is kept far longer, because data that has not come yet may need it

Detection = ArrayLike | Callable[..., ArrayLike] | Sequence[ArrayLike | Callable[..., ArrayLike]]
DETECTIONS = "detection_prob", "redetection_prob"


def reads_state(value: Any) -> bool:
    """Whether a detection probability is a function, or a list by sensor that holds one."""
    return callable(value) or (isinstance(value, list | tuple) and any(map(callable, value)))


@dataclass(frozen=True)
class Scans:
    """Rows with equal time and sensor form a scan, in which each target is detected at most once.

    The likelihood is the density of each scan's set of measurements, without 1/m!. A row of NaN is
    no measurement, so it can mark an empty scan. Scans at one time follow in the order of their sensors.
    All arguments but `survival_prob` may be arrays, by sensor.

    :param detection_prob: that a live target is detected in a scan. It may be a function `fn(x)`, or with
        covariates `fn(x, row)`, or a list of such by sensor. That is taken at the target's predicted mean,
        with the covariates of the scan's first row, and gives a field of view or a fall with range.
        It makes `ParticleGibbs` as slow as for a nonlinear model.
    :param birth_rate: the mean number of first detections in a scan, which is Poisson.
    :param clutter_rate: the mean number of clutter measurements in a scan, which is Poisson.
    :param survival_prob: that a target lives from one distinct time to the next.
    :param redetection_prob: takes the place of `detection_prob` for a target that the scan before missed.
        A low one lets a track outlast an occlusion. It may be a function too.
    :param initial_rate: takes the place of `birth_rate` in the first scan, which finds the targets that
        are there already; or if it is an array, in each sensor's first scan.
    """

    detection_prob: Detection
    birth_rate: ArrayLike
    clutter_rate: ArrayLike
    survival_prob: ArrayLike = 1.0
    redetection_prob: Detection | None = None
    initial_rate: ArrayLike | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name in DETECTIONS and reads_state(value):
                for number in () if callable(value) else itertools.filterfalse(callable, value):
                    check_range(name, number)
            elif value is not None or name not in ("redetection_prob", "initial_rate"):
                upper = 1.0 if name.endswith("prob") else float("inf")
                check_range(name, value, upper, by_sensor=name != "survival_prob")


class _NoCrowding:
    """The `Crowding` of a prior under which targets are independent, so that all its terms are 0."""

    def stretch(self, old: Array, new: Array) -> Array:
        return jnp.zeros(())

    def choice(self, row: Array, is_extra: Array | bool) -> Array:
        return jnp.zeros(())


def _times(count: Array, log_value: Array) -> Array:
    """The product `count * log_value`, which is 0 for a count of 0 even if the log is -inf."""
    return jnp.where(count > 0, count * log_value, 0.0)


def _log_unseen(survival: Array, log_hidden: Array) -> Array:
    """The log of 1 - survival + survival hidden: that a target dies, or lives on and is not seen."""
    is_mortal = survival < 1
    total = jnp.where(is_mortal, 1 - survival + survival * jnp.exp(log_hidden), 1.0)
    return jnp.where(is_mortal, jnp.log(total), log_hidden)


class ScansPrior:
    """`Scans` as a `Prior`. Its arrays (M,) hold for each row the values of its scan.

    :ivar opens: whether a row is the first of its scan; `closes` is whether it is the last.
    :ivar survival: the probability of surviving from the row before, which is 1 if no time passes.
    """

    has_latent_deaths = False

    def __init__(self, timeline: Timeline, numbers: Sequence[Any], past: Past | None = None) -> None:
        """`numbers` are the fields of `Scans` in order, as arrays or None."""
        detection, birth, clutter, self.survival_prob, redetection, initial = numbers
        redetection = detection if redetection is None else redetection
        self.timeline = timeline
        self.opens = timeline.opens_scan()
        self.closes = timeline.closes_scan()
        # Within a scan the weights do not yet count the targets that it will miss.
        self.may_resample: Array | None = self.opens

        def by_row(value: Array) -> Array:
            return value[timeline.sensor] if value.ndim else jnp.broadcast_to(value, timeline.size)

        def scans_so_far(value: Array) -> tuple[Array, Array]:
            """For each sensor of `value` or for all, (S, M): which rows are its own, and its scans so far."""
            is_own = (timeline.sensor == jnp.arange(value.size)[:, None]) | (not value.ndim)
            return is_own, jnp.cumsum(is_own & self.opens, 1, jnp.int32)

        self.detection = by_row(detection)
        self.redetection = by_row(redetection)
        self.birth = by_row(birth)
        self.clutter = by_row(clutter)
        if initial is not None:
            is_own, count = scans_so_far(initial)
            if past is not None:
                has_scanned = past.has_scanned if initial.ndim else past.has_scanned.any(keepdims=True)
                count += has_scanned[:, None]
            self.birth = jnp.where((is_own & (count == 1)).any(0), by_row(initial), self.birth)
        is_later = jnp.diff(timeline.instant, prepend=-1) > 0
        if past is not None:
            is_later = is_later.at[0].set(is_later[0] & (timeline.time.at(0).since(past.time) > 0))
        self.survival = jnp.where(is_later, self.survival_prob, 1.0)  # on reaching the row

        self._is_own, self._num_scans = scans_so_far(redetection)
        self._log_lost = jnp.log1p(-redetection).reshape(-1)
        following = jnp.minimum(timeline.scan_end + 1, timeline.size - 1)
        self._next_scan = following
        self._log_first_miss = jnp.log1p(-self.detection)[following]

        def before(later: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            survival, log_miss = inputs
            return _log_unseen(survival, log_miss + later), later

        # The log-probability that a live target is never seen after a row's scan is `_log_hidden` if that
        # scan missed it, and `_log_ends` if it did not.
        misses = jnp.where(self.opens, jnp.log1p(-self.redetection), 0.0)
        _, self._log_hidden = lax.scan(before, jnp.zeros(()), (self.survival, misses), reverse=True)
        ends = _log_unseen(self.survival[following], self._log_first_miss + self._log_hidden[following])
        self._log_ends = jnp.where(timeline.scan < timeline.scan[-1], ends, 0.0)

    def _log_missed(self, earlier: Array, later: Array, is_inclusive: bool) -> Array:
        """The log-probability that a target seen at one row lives on unseen until another's scan.

        If `is_inclusive`, that scan misses it too.
        """
        scan = self.timeline.scan
        instant = self.timeline.instant
        total = _times(instant[later] - instant[earlier], jnp.log(self.survival_prob))
        total += jnp.where(scan[later] - scan[earlier] + is_inclusive > 1, self._log_first_miss[earlier], 0.0)
        for counts, is_own, log_lost in zip(self._num_scans, self._is_own, self._log_lost, strict=True):
            until = counts[later] - (is_own[later] & (not is_inclusive))
            total += _times(until - counts[self._next_scan[earlier]], log_lost)
        return total

    def log_birth(self, row: Array) -> Array:
        return jnp.log(self.birth[row])

    def log_clutter(self, row: Array) -> Array:
        return jnp.log(self.clutter[row])

    def log_link(self, earlier: Array, later: Array) -> Array:
        apart = self.timeline.scan[later] - self.timeline.scan[earlier]
        detected = jnp.log(jnp.where(apart > 1, self.redetection[later], self.detection[later]))
        return jnp.where(apart > 0, self._log_missed(earlier, later, False) + detected, -jnp.inf)

    def log_end(self, row: Array) -> Array:
        return self._log_ends[row]

    def log_rest(self, is_present: Array, links: Links, deaths: Array) -> Array:
        return -jnp.where(self.opens, self.birth + self.clutter, 0.0).sum()

    def crowding(self, is_present: Array, links: Links, deaths: Array) -> _NoCrowding:
        return _NoCrowding()

    def alive_probability(self, last: Array, row: Array) -> Array:
        hidden = jnp.exp(self._log_missed(last, row, True) + self._log_hidden[row] - self._log_ends[last])
        return jnp.where(self.timeline.scan[row] > self.timeline.scan[last], hidden, 1.0)

    def alive_at_end(self, is_present: Array, labels: Array, earlier: Roster | None) -> Array:
        alive = self.alive_probability(jnp.arange(self.timeline.size), jnp.int32(self.timeline.size - 1))
        if earlier is None:
            return alive
        # The first scan is the only one whose chance of detection depends on the slot.
        first = self.survival[0] * earlier.existence
        missed = first * (1 - jnp.where(earlier.age > 0, self.redetection[0], self.detection[0]))
        is_later = self.timeline.scan > 0
        log_lives = jnp.log(self.survival) + jnp.where(self.opens, jnp.log1p(-self.redetection), 0.0)
        lives = missed * jnp.exp(jnp.where(is_later, log_lives, 0.0).sum())
        found = lives / (1 - first + missed * jnp.exp(self._log_hidden[0]))
        return jnp.append(alive, jnp.where(self.opens[0], found, earlier.existence))

    def lasting(self, elapsed: Array, num_steps: Array) -> Array:
        return self.survival_prob**num_steps

    def before_row(
        self, key: Array, row: Array, roster: Roster, future: ReferenceFuture | None
    ) -> tuple[Roster, Array]:
        return roster._replace(existence=roster.existence * self.survival[row]), jnp.zeros(())

    def _chance(self, row: Array, roster: Roster) -> Array:
        """The probability that a row's scan detects each slot's target, (K, N), if that exists."""
        if roster.chance is not None:
            return roster.chance
        return jnp.where(roster.age > 1, self.redetection[row], self.detection[row])

    def odds(self, row: Array, roster: Roster) -> Odds:
        is_open = (roster.label > 0) & (roster.age > 0)
        detected = jnp.where(is_open, roster.existence * self._chance(row, roster), 0.0)
        targets = jnp.log(detected)
        if roster.due is not None:
            is_taken = (roster.due > row) & (roster.due <= self.timeline.scan_end[row])
            targets = jnp.where(is_taken, -jnp.inf, targets)
        return Odds(jnp.zeros(targets.shape[1]), targets, 1 - detected)

    def after_row(
        self, key: Array, row: Array, roster: Roster, future: ReferenceFuture | None, floor: ArrayLike
    ) -> tuple[Roster, Array]:
        if roster.mark is not None:
            floor = jnp.where(roster.mark > 0, _MARKED_FLOOR, floor)

        def close() -> tuple[Roster, Array]:
            """End the scan: weigh by the misses, and update each missed target's existence by Bayes' rule."""
            is_missed = (roster.label > 0) & (roster.age > 0)
            chance = self._chance(row, roster)
            unseen = jnp.where(is_missed, 1 - roster.existence * chance, 1.0)
            existence = jnp.where(is_missed, roster.existence * (1 - chance) / unseen, 1.0)
            keep = jnp.minimum(existence / floor, 1.0)
            if roster.due is not None:
                # A target whose mark comes again must stay, so its weight pays in place of a draw.
                is_due = (roster.label > 0) & (roster.due < self.timeline.size)
                unseen = jnp.where(is_due, unseen * keep, unseen)
                keep = jnp.where(is_due, 1.0, keep)
            if future is not None:
                # The reference's draw is conditional on whether the target is seen again.
                log_hidden = self._log_hidden[row] if future.log_hidden is None else future.log_hidden()
                hidden = keep * (1 - floor * -jnp.expm1(log_hidden))
                known = jnp.where(future.is_seen_again, 1.0, hidden / (hidden + 1 - keep))
                keep = jnp.where(future.is_reference, known, keep)
            label = jnp.where(slot_uniforms(key, roster) < keep, roster.label, 0)
            log_weights = jnp.log(unseen).sum(0) - self.birth[row] - self.clutter[row]
            return roster._replace(label=label, existence=jnp.maximum(existence, floor)), log_weights

        unchanged = roster, jnp.zeros(roster.label.shape[1])
        return lax.cond(self.closes[row], close, lambda: unchanged)

    def num_live(self, roster: Roster) -> Array:
        return jnp.where(roster.label > 0, roster.existence, 0.0).sum(0)

    def simulate(
        self, key: Array, chances: Callable[[Array, Array], Array] | None = None
    ) -> tuple[Array, Array, Array]:
        """Under a `View`, `chances(targets of the rows so far, row)` gives each target's detection, (M,)."""
        timeline = self.timeline
        size = timeline.size
        ranks = jnp.arange(timeline.size)

        def one_scan(scan: Array, state: tuple) -> tuple:
            # The two flags go by target, and `numbers` by row.
            is_live, was_seen, num_born, numbers, num_lost = state
            survival_key, detection_key, count_key, order_key = random.split(random.fold_in(key, scan), 4)
            is_here = timeline.scan == scan
            row = is_here.argmax()
            is_live &= random.bernoulli(survival_key, self.survival[row], (size,))
            chance = jnp.where(was_seen, self.detection[row], self.redetection[row])
            if chances is not None:
                chance = chances(jnp.maximum(numbers, 0), row)
            is_detected = is_live & random.bernoulli(detection_key, chance)
            rates = jnp.array([self.birth[row], self.clutter[row]])
            counts = draw_with(random.bits(count_key, (2,), jnp.uint32), lambda k: random.poisson(k, rates))
            detections, births, total = jnp.cumsum(jnp.append(is_detected.sum(), counts))
            # Detections, births, clutter (0) and unused rows (-1), in that order, as far as the rows reach.
            (detected,) = jnp.nonzero(is_detected, size=size)
            entries = jnp.select(
                [ranks < detections, ranks < births, ranks < total],
                [detected + 1, num_born + 1 + ranks - detections, 0],
                -1,
            )
            # The scan's own rows come first, in random order, because 2 exceeds every uniform number.
            shuffled = jnp.argsort(jnp.where(is_here, random.uniform(order_key, (size,)), 2.0))
            numbers = numbers.at[jnp.where(ranks < is_here.sum(), shuffled, size)].set(entries, mode="drop")
            now_born = jnp.maximum(num_born, numbers.max())
            is_new = (ranks >= num_born) & (ranks < now_born)
            num_lost += jnp.maximum(total - is_here.sum(), 0)
            return is_live | is_new, is_detected | is_new, now_born, numbers, num_lost

        nobody = jnp.zeros(size, bool)
        zero = jnp.zeros((), int)
        start = nobody, nobody, zero, jnp.full(size, -1, int), zero
        *_, numbers, num_lost = lax.fori_loop(0, timeline.scan[-1] + 1, one_scan, start)
        return jnp.maximum(numbers, 0), numbers >= 0, num_lost
