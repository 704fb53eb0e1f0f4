"""The prior for measurements that arrive one at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax, random
from jax.typing import ArrayLike

from numpyro_smc.errors import ModelError
from numpyro_smc.tracking.model.links import Links
from numpyro_smc.tracking.model.priors.association import (
    Odds,
    ReferenceFuture,
    Roster,
    check_range,
    slot_uniforms,
)
from numpyro_smc.tracking.model.timeline import Time, Timeline

_NUM_SWEEPS = 500  # the Gibbs sampler for deaths averages exact conditionals, so its error is small by then


@dataclass(frozen=True)
class Sightings:
    """Each row is one measurement: of a new target, of a live one, or of clutter.

    With n live targets the prior weights are b for a birth, (1 - b) c for clutter and
    (1 - b) (1 - c) / n for each target, normalised, which matters only at n = 0.

    :param birth_prob: b, in (0, 1].
    :param clutter_prob: c, in [0, 1].
    :param lifetime: the distribution of the time from a target's last measurement to its death: a
        `Delta`, or one with a `cdf`. By default targets never die.

    The framework is that of Kokkala, Particle and Sigma-Point Methods for State and Parameter
    Estimation, section 3.3.1.
    """

    birth_prob: ArrayLike
    clutter_prob: ArrayLike = 0.0
    lifetime: dist.Distribution | None = None

    def __post_init__(self) -> None:
        check_range("birth_prob", self.birth_prob, may_be_zero=False)
        check_range("clutter_prob", self.clutter_prob)


class _LiveCounts(NamedTuple):
    """The `Crowding` of `Sightings`, under which each live target lowers the odds of all the others."""

    num_live: Array  # (M,), on reaching each row
    gains: Array  # (M + 1,), running sums of the change in the log-prior with one target more
    losses: Array  # the same with one target fewer

    def stretch(self, old: Array, new: Array) -> Array:
        return jnp.where(new >= old, self.gains[new] - self.gains[old], self.losses[old] - self.losses[new])

    def choice(self, row: Array, is_extra: Array | bool) -> Array:
        return -jnp.log(jnp.maximum(self.num_live[row] + is_extra, 1))


def survival_of(lifetime: dist.Distribution) -> Callable[[Array], Array]:
    """The function that gives the probability of living at least so long, for one positive time."""
    if not isinstance(lifetime, dist.Distribution) or lifetime.shape():
        raise ModelError("lifetime must be a distribution of one number, such as dist.Exponential(0.1).")
    if isinstance(lifetime, dist.Delta):
        return lambda gap: jnp.where(gap <= lifetime.v, 1.0, 0.0)
    if type(lifetime).cdf is dist.Distribution.cdf or lifetime.support.is_discrete:
        raise ModelError(
            f"lifetime needs a continuous cdf, which {type(lifetime).__name__} lacks. Try Gamma."
        )
    if isinstance(lifetime, dist.Exponential):
        # 1 - cdf would round to zero after 17 mean lifetimes.
        return lambda gap: jnp.exp(-lifetime.rate * gap)
    # Some of NumPyro's cdfs are not valid outside the support.
    lower = getattr(lifetime.support, "lower_bound", None)
    upper = getattr(lifetime.support, "upper_bound", None)
    return lambda gap: jnp.clip(1 - lifetime.cdf(jnp.clip(gap, lower, upper)), 0.0, 1.0)


class SightingsPrior:
    """`Sightings` as a `Prior`. A slot's `existence` is the probability of its surviving so far."""

    may_resample: Array | None = None

    def __init__(
        self,
        timeline: Timeline,
        birth_prob: Array,
        clutter_prob: Array,
        survival: Callable[[Array], Array] | None,
    ) -> None:
        self.timeline = timeline
        self.birth_prob = birth_prob
        self.clutter_prob = clutter_prob
        self.survival = survival
        self.has_latent_deaths = survival is not None

    def survives(self, gap: Array) -> Array:
        """The probability that a target lives for a time `gap` after a measurement."""
        if self.survival is None:
            return jnp.ones_like(gap)
        # The stand-in for a gap of zero keeps NaN out of the gradient.
        return jnp.where(gap > 0, jnp.vectorize(self.survival)(jnp.where(gap > 0, gap, 1.0)), 1.0)

    def log_birth(self, row: Array) -> Array:
        return jnp.log(self.birth_prob)

    def log_clutter(self, row: Array) -> Array:
        return jnp.log1p(-self.birth_prob) + jnp.log(self.clutter_prob)

    def _log_known(self) -> Array:
        """The log-weight (1 - b) (1 - c) that the live targets share."""
        return jnp.log1p(-self.birth_prob) + jnp.log1p(-self.clutter_prob)

    def _log_each(self, is_live: Array) -> Array:
        """The log-weight of each target along the first axis."""
        return jnp.where(is_live, self._log_known() - jnp.log(jnp.maximum(is_live.sum(0), 1)), -jnp.inf)

    def _log_normaliser(self, num_live: Array) -> Array:
        """The log of the sum of all weights, which is 1 unless no target is alive."""
        without_targets = self.birth_prob + (1 - self.birth_prob) * self.clutter_prob
        return jnp.where(num_live > 0, 0.0, jnp.log(without_targets))

    def log_link(self, earlier: Array, later: Array) -> Array:
        return self._log_known() + jnp.log(self.survives(self.timeline.gap(earlier, later)))

    def log_end(self, row: Array) -> Array:
        return jnp.zeros(row.shape)

    def _crowded(self, is_present: Array, links: Links, num_live: Array) -> Array:
        """Each row's terms that depend on the number of live targets: the 1 / n, and the normaliser."""
        choices = jnp.where(links.previous >= 0, jnp.log(jnp.maximum(num_live, 1)), 0.0)
        return -choices - jnp.where(is_present, self._log_normaliser(num_live), 0.0)

    def log_rest(self, is_present: Array, links: Links, deaths: Array) -> Array:
        rows = jnp.arange(self.timeline.size)
        after = jnp.where(deaths < self.timeline.size, self.alive_probability(rows, deaths), 0.0)
        dying = jnp.where(links.is_last, self.alive_probability(rows, deaths - 1) - after, 1.0)
        return jnp.log(dying).sum() + self._crowded(is_present, links, links.num_live(deaths)).sum()

    def crowding(self, is_present: Array, links: Links, deaths: Array) -> _LiveCounts:
        num_live = links.num_live(deaths)
        terms = self._crowded(is_present, links, num_live + jnp.array([[0], [1], [-1]]))
        gains, losses = jnp.cumulative_sum(terms[1:] - terms[0], axis=1, include_initial=True)
        return _LiveCounts(num_live, gains, losses)

    def alive_probability(self, last: Array, row: Array) -> Array:
        return self.survives(self.timeline.gap(last, row))

    def _survival(self, row: Array, last_seen: Time, so_far: Array) -> Array:
        """The chance of living until a row. No time passes in the row that stands in for an empty chunk."""
        survival = self.survives(self.timeline.time.at(row).since(last_seen))
        return jnp.where(self.timeline.scan[row] < 0, so_far, survival)

    def alive_at_end(self, is_present: Array, labels: Array, earlier: Roster | None) -> Array:
        """Each death changes the others' odds of being picked, so this averages over a Gibbs sampler."""
        size = self.timeline.size
        links = Links.of(labels)
        time = self.timeline.time
        rows = jnp.arange(size)
        is_first = links.is_first
        is_last = links.is_last
        last_row = rows
        last_seen = time
        so_far = jnp.ones(size)
        if earlier is not None:
            is_first &= ~jnp.isin(labels, earlier.label)
            is_last = jnp.append(is_last, (earlier.label > 0) & ~jnp.isin(earlier.label, labels))
            last_seen = Time(*map(jnp.append, time, earlier.last_seen))
            so_far = jnp.append(so_far, earlier.existence)
            last_row = jnp.append(rows, 0 * earlier.label - 1)
        if self.survival is None:
            return so_far
        # `_crowded` asks only whether a row has a predecessor, which may lie before a `resume`.
        links = links._replace(previous=jnp.where(links.is_target & ~is_first, 0, -1))
        (order,) = jnp.nonzero(is_last, size=len(is_last))
        count = is_last.sum()
        ends = jnp.arange(size + 1)

        def redraw(step: Array, loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            """Draw one target's death given the others', and add up its chance of outliving the data."""
            num_live, deaths, total = loop
            target = order[step % count]
            others = num_live - (rows < deaths[target]) * (rows > last_row[target])
            survival = self._survival(rows, last_seen.at(target), so_far[target]) / so_far[target]
            dying = -jnp.diff(jnp.where(rows > last_row[target], survival, 1.0), prepend=1.0, append=0.0)
            crowded = self._crowded(is_present, links, others + 1) - self._crowded(is_present, links, others)
            crowded = jnp.cumulative_sum(crowded * (rows > last_row[target]), include_initial=True)
            chances = jax.nn.softmax(jnp.log(jnp.maximum(dying, 0.0)) + crowded)
            death = random.choice(random.fold_in(random.key(0), step), ends, p=chances)
            num_live = others + (rows < death) * (rows > last_row[target])
            return num_live, deaths.at[target].set(death), total.at[target].add(chances[-1])

        everyone = jnp.cumsum(is_first) - is_first + (0 if earlier is None else (earlier.label > 0).sum())
        start = everyone, jnp.full(len(is_last), size), jnp.zeros(len(is_last))
        _, _, total = lax.fori_loop(0, _NUM_SWEEPS * count, redraw, start)
        return total / _NUM_SWEEPS

    def lasting(self, elapsed: Array, num_steps: Array) -> Array:
        return jnp.nan_to_num(self.survives(elapsed) / self.survives(elapsed[0]))

    def before_row(
        self, key: Array, row: Array, roster: Roster, future: ReferenceFuture | None
    ) -> tuple[Roster, Array]:
        if self.survival is None:
            return roster, jnp.zeros(())
        survival = self._survival(row, roster.last_seen, roster.existence)
        dies = slot_uniforms(key, roster) * roster.existence >= survival
        log_weights = jnp.zeros(())
        if roster.due is not None:
            # A target whose mark comes again must stay, so its weight pays in place of a draw.
            is_due = (roster.label > 0) & (roster.due < self.timeline.size)
            dies &= ~is_due
            log_weights = jnp.where(is_due, jnp.log(survival / roster.existence), 0.0).sum(0)
        if future is not None:
            dies = jnp.where(future.is_reference, future.is_dead, dies)
        return roster._replace(label=jnp.where(dies, 0, roster.label), existence=survival), log_weights

    def odds(self, row: Array, roster: Roster) -> Odds:
        each = self._log_each(roster.label > 0)
        return Odds(-self._log_normaliser(self.num_live(roster)), each, jnp.ones_like(each))

    def after_row(
        self, key: Array, row: Array, roster: Roster, future: ReferenceFuture | None, floor: ArrayLike
    ) -> tuple[Roster, Array]:
        return roster, jnp.zeros(())

    def num_live(self, roster: Roster) -> Array:
        return (roster.label > 0).sum(0, dtype=float)

    def simulate(self, key: Array) -> tuple[Array, Array, Array]:
        rows = jnp.arange(self.timeline.size)

        def step(state: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[Any, Array]:
            # A target is numbered by its first row, and lives while its survival exceeds its uniform number.
            last, uniform = state
            row, key = inputs
            choice_key, uniform_key = random.split(key)
            each = self._log_each((last >= 0) & (uniform < self.alive_probability(last, row)))
            log_odds = jnp.append(each.at[row].set(self.log_birth(row)), self.log_clutter(row))
            target = random.categorical(choice_key, log_odds)
            last = last.at[target].set(row, mode="drop")
            uniform = uniform.at[target].set(random.uniform(uniform_key), mode="drop")
            return (last, uniform), jnp.where(target < len(rows), target + 1, 0)

        start = jnp.full_like(rows, -1), jnp.zeros(len(rows))
        _, numbers = lax.scan(step, start, (rows, random.split(key, len(rows))))
        return numbers, jnp.ones(len(rows), bool), jnp.int32(0)
