"""The prior for measurements that arrive one at a time."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax, random
from jax.typing import ArrayLike

from numpyro_smc.errors import ModelError
from numpyro_smc.tracking.association import Fate, Odds, Roster, check_range, slot_uniforms
from numpyro_smc.tracking.links import Links
from numpyro_smc.tracking.timeline import Timeline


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
    lifetime: Any = None

    def __post_init__(self) -> None:
        check_range("birth_prob", self.birth_prob, may_be_zero=False)
        check_range("clutter_prob", self.clutter_prob)


class _Crowding(NamedTuple):
    num_live: Array
    gains: Array  # running sums of the change from one target more
    losses: Array  # and from one fewer

    def stretch(self, old: Array, new: Array) -> Array:
        return jnp.where(new >= old, self.gains[new] - self.gains[old], self.losses[old] - self.losses[new])

    def choice(self, row: Array, is_extra: Array | bool) -> Array:
        return -jnp.log(jnp.maximum(self.num_live[row] + is_extra, 1))


def survival_of(lifetime: Any) -> Any:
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
    lower, upper = (getattr(lifetime.support, side, None) for side in ("lower_bound", "upper_bound"))
    return lambda gap: jnp.clip(1 - lifetime.cdf(jnp.clip(gap, lower, upper)), 0.0, 1.0)


@dataclass(frozen=True)
class SightingsPrior:
    """`Sightings` as a `Prior`. A slot's `existence` is the probability of its surviving so far."""

    birth_prob: Array
    clutter_prob: Array
    survival: Any

    @property
    def has_latent_deaths(self) -> bool:
        return self.survival is not None

    def _survives(self, gap: Array) -> Array:
        if self.survival is None:
            return jnp.ones_like(gap)
        # The stand-in for a gap of zero keeps NaN out of the gradient.
        return jnp.where(gap > 0, jnp.vectorize(self.survival)(jnp.where(gap > 0, gap, 1.0)), 1.0)

    def log_birth(self) -> Array:
        return jnp.log(self.birth_prob)

    def log_clutter(self) -> Array:
        return jnp.log1p(-self.birth_prob) + jnp.log(self.clutter_prob)

    def _log_known(self) -> Array:
        return jnp.log1p(-self.birth_prob) + jnp.log1p(-self.clutter_prob)

    def _log_normaliser(self, num_live: Array) -> Array:
        return jnp.where(
            num_live > 0, 0.0, jnp.log(self.birth_prob + (1 - self.birth_prob) * self.clutter_prob)
        )

    def log_link(self, timeline: Timeline, earlier: Array, later: Array) -> Array:
        return self._log_known() + jnp.log(self._survives(timeline.gap(earlier, later)))

    def log_end(self, timeline: Timeline, row: Array) -> Array:
        return jnp.zeros(row.shape)

    def _crowded(self, is_present: Array, links: Links, num_live: Array) -> Array:
        choices = jnp.where(links.previous >= 0, jnp.log(jnp.maximum(num_live, 1)), 0.0)
        return -choices - jnp.where(is_present, self._log_normaliser(num_live), 0.0)

    def log_rest(self, timeline: Timeline, is_present: Array, links: Links, deaths: Array) -> Array:
        rows = jnp.arange(timeline.size)
        after = jnp.where(deaths < timeline.size, self.alive_probability(timeline, rows, deaths), 0.0)
        dying = jnp.where(links.is_last, self.alive_probability(timeline, rows, deaths - 1) - after, 1.0)
        return jnp.log(dying).sum() + self._crowded(is_present, links, links.num_live(deaths)).sum()

    def crowding(self, is_present: Array, links: Links, deaths: Array) -> _Crowding:
        num_live = links.num_live(deaths)
        terms = self._crowded(is_present, links, num_live + jnp.array([[0], [1], [-1]]))
        return _Crowding(num_live, *jnp.cumulative_sum(terms[1:] - terms[0], axis=1, include_initial=True))

    def alive_probability(self, timeline: Timeline, last: Array, row: Array) -> Array:
        return self._survives(timeline.gap(last, row))

    def may_resample(self, timeline: Timeline) -> None:
        return None

    def before_row(
        self, key: Array, timeline: Timeline, row: Array, roster: Roster, fate: Fate | None
    ) -> Roster:
        if self.survival is None:
            return roster
        survival = self._survives(timeline.time.at(row).since(roster.last_seen))
        dies = slot_uniforms(key, roster) * roster.existence >= survival
        if fate is not None:
            dies = jnp.where(fate.is_reference, fate.is_dead, dies)
        return roster._replace(label=jnp.where(dies, 0, roster.label), existence=survival)

    def odds(self, roster: Roster) -> Odds:
        num_live = self.num_live(roster)
        each = jnp.where(roster.label > 0, self._log_known() - jnp.log(jnp.maximum(num_live, 1)), -jnp.inf)
        normaliser = self._log_normaliser(num_live)
        return Odds(
            self.log_clutter() - normaliser, self.log_birth() - normaliser, each, jnp.zeros_like(each)
        )

    def after_row(
        self, key: Array, timeline: Timeline, row: Array, roster: Roster, fate: Fate | None
    ) -> tuple[Roster, Array]:
        return roster, jnp.zeros(())

    def num_live(self, roster: Roster) -> Array:
        return (roster.label > 0).sum(0, dtype=float)

    def simulate(self, key: Array, timeline: Timeline) -> tuple[Array, Array, Array]:
        rows = jnp.arange(timeline.size)

        def step(
            state: tuple[Array, Array], inputs: tuple[Array, Array]
        ) -> tuple[tuple[Array, Array], Array]:
            # A target is numbered by its first row, and lives while its survival stays above its luck.
            (last, luck), (row, key) = state, inputs
            choice_key, luck_key = random.split(key)
            is_live = (last >= 0) & (luck < self.alive_probability(timeline, last, row))
            each = jnp.where(is_live, self._log_known() - jnp.log(jnp.maximum(is_live.sum(), 1)), -jnp.inf)
            target = random.categorical(
                choice_key, jnp.append(each.at[row].set(self.log_birth()), self.log_clutter())
            )
            state = (
                last.at[target].set(row, mode="drop"),
                luck.at[target].set(random.uniform(luck_key), mode="drop"),
            )
            return state, jnp.where(target < len(rows), target + 1, 0)

        start = jnp.full_like(rows, -1), jnp.zeros(len(rows))
        numbers = lax.scan(step, start, (rows, random.split(key, len(rows))))[1]
        return numbers, jnp.ones(len(rows), bool), jnp.int32(0)
