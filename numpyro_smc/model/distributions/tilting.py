"""Families whose law can be shifted without leaving the family, so that counts stay counts.

An exponential tilt of a law p is q(k) = p(k) exp(eta k) / E[exp(eta k)]. Each family here has one real
coordinate of tilt for each free element, which is 0 for p itself: a shift of the log-odds or of the log of
the mean. The ratio q / p is known exactly, so a draw from q can be weighed without any error.

Reference: Siegmund, Importance Sampling in the Monte Carlo Study of Sequential Tests.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax, random
from jax.typing import ArrayLike

from numpyro_smc.model.distributions.densities import chances
from numpyro_smc.model.distributions.euler import EulerMultinomial
from numpyro_smc.model.distributions.layers import layers
from numpyro_smc.model.tracing.graph import Mark
from numpyro_smc.particles.counts import binomial, log_gamma, multinomial, poisson


class Tilted(NamedTuple):
    """A tilted law q at one value. All but `value` have one element for each coordinate of the tilt."""

    value: Array
    log_ratio: Array  # log q / p. At the mean it is the Kullback-Leibler divergence of q from p.
    score: Array  # The slope of log q in the tilt, which is 0 at the mean.
    information: Array  # The variance of the score under q.


class Family(Protocol):
    """The arguments of a site's law, each broadcast to the site's shape. The first has that of its batch."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the tilt."""

    def at(self, tilt: Array, value: Array | None) -> Tilted:
        """Evaluate the tilted law at a value, or with None at its own mean."""

    def draw(self, key: Array, tilt: Array) -> Array:
        """Draw from the tilted law."""


class _Binomial(NamedTuple):
    """The tilt adds to the log-odds."""

    trials: Array
    probability: Array
    complement: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.probability.shape

    def chances(self, tilt: Array) -> tuple[Array, Array]:
        raised = self.probability * jnp.exp(tilt)
        return raised / (raised + self.complement), self.complement / (raised + self.complement)

    def at(self, tilt: Array, value: Array | None) -> Tilted:
        probability, complement = self.chances(tilt)
        mean = self.trials * probability
        value = mean if value is None else value
        cumulant = self.trials * jnp.log1p(self.probability * jnp.expm1(tilt))
        return Tilted(value, tilt * value - cumulant, value - mean, mean * complement)

    def draw(self, key: Array, tilt: Array) -> Array:
        return binomial(key, self.trials, *self.chances(tilt))


class _Poisson(NamedTuple):
    """The tilt adds to the log of the rate."""

    rate: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rate.shape

    def at(self, tilt: Array, value: Array | None) -> Tilted:
        mean = self.rate * jnp.exp(tilt)
        value = mean if value is None else value
        return Tilted(value, tilt * value - self.rate * jnp.expm1(tilt), value - mean, mean)

    def draw(self, key: Array, tilt: Array) -> Array:
        return poisson(key, self.rate * jnp.exp(tilt))


class _NegativeBinomial(NamedTuple):
    """The tilt adds to the log of the mean, which is concentration times odds."""

    concentration: Array
    odds: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.odds.shape

    def at(self, tilt: Array, value: Array | None) -> Tilted:
        odds = self.odds * jnp.exp(tilt)
        mean = self.concentration * odds
        value = mean if value is None else value
        log_growth = jnp.log1p(jnp.expm1(tilt) * self.odds / (1 + self.odds))  # of 1 + odds
        log_ratio = tilt * value - (self.concentration + value) * log_growth
        return Tilted(value, log_ratio, (value - mean) / (1 + odds), mean / (1 + odds))

    def draw(self, key: Array, tilt: Array) -> Array:
        rate_key, key = random.split(key)
        return poisson(key, self.odds * jnp.exp(log_gamma(rate_key, self.concentration) + tilt))


class _Gamma(NamedTuple):
    """The tilt adds to the log of the mean."""

    concentration: Array
    rate: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rate.shape

    def at(self, tilt: Array, value: Array | None) -> Tilted:
        value = self.concentration * jnp.exp(tilt) / self.rate if value is None else value
        standard = self.rate * value
        log_ratio = -self.concentration * tilt - standard * jnp.expm1(-tilt)
        return Tilted(value, log_ratio, standard * jnp.exp(-tilt) - self.concentration, self.concentration)

    def draw(self, key: Array, tilt: Array) -> Array:
        draw = jnp.exp(log_gamma(key, self.concentration) + tilt - jnp.log(self.rate))
        return jnp.maximum(draw, jnp.finfo(draw.dtype).tiny)


class _Exits(NamedTuple):
    """The first K of K + 1 multinomial counts, as a binomial for each among the trials that are left."""

    trials: Array  # (...)
    shares: Array  # (..., K + 1)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.shares.shape[:-1], self.shares.shape[-1] - 1)

    def _binomials(self, trials: Array) -> _Binomial:
        # Summed from the end, so that nothing cancels.
        tails = lax.cumsum(self.shares, self.shares.ndim - 1, reverse=True)
        is_empty = tails[..., :-1] == 0
        left = jnp.where(is_empty, 1.0, tails[..., :-1])
        return _Binomial(
            trials, self.shares[..., :-1] / left, jnp.where(is_empty, 1.0, tails[..., 1:] / left)
        )

    def _tilted_shares(self, tilt: Array) -> Array:
        probability, complement = self._binomials(self.trials).chances(tilt)
        ones = jnp.ones((*tilt.shape[:-1], 1))
        return jnp.concatenate([probability, ones], -1) * jnp.concatenate([ones, complement.cumprod(-1)], -1)

    def at(self, tilt: Array, value: Array | None) -> Tilted:
        trials = self.trials[..., None]
        value = trials * self._tilted_shares(tilt)[..., :-1] if value is None else value
        return self._binomials(trials - value.cumsum(-1) + value).at(tilt, value)

    def draw(self, key: Array, tilt: Array) -> Array:
        return multinomial(key, self.trials, self._tilted_shares(tilt))[..., :-1]


class _Multinomial(NamedTuple):
    """All K + 1 counts, of which the last is what the others leave."""

    exits: _Exits

    @property
    def shape(self) -> tuple[int, ...]:
        return self.exits.shape

    def _completed(self, value: Array) -> Array:
        return jnp.concatenate([value, (self.exits.trials - value.sum(-1))[..., None]], -1)

    def at(self, tilt: Array, value: Array | None) -> Tilted:
        tilted = self.exits.at(tilt, None if value is None else value[..., :-1])
        return tilted._replace(value=self._completed(tilted.value))

    def draw(self, key: Array, tilt: Array) -> Array:
        return self._completed(self.exits.draw(key, tilt))


def kind_of(family: Family) -> Hashable:
    """Return a key that all families share which can be `joined`."""
    leaves = jax.tree.leaves(family)
    return type(family), *((leaf.dtype, leaf.shape[leaves[0].ndim :]) for leaf in leaves)


def joined(families: Sequence[Family]) -> Family:
    """Join several families of one kind, with their batches end to end. A single one stays as it is."""

    def flat(family: Family) -> Family:
        batch_rank = jax.tree.leaves(family)[0].ndim
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[batch_rank:]), family)

    if len(families) == 1:
        return families[0]
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *map(flat, families))


def mark_family(mark: Mark, name: str, fn: dist.Distribution) -> None:
    """A `Describer` for `("family", name)`: the site's `Family`, if it has one."""
    family = _family_of(layers(fn)[-1], fn.shape())
    if family is not None:
        mark(("family", name), family)


def _family_of(base: dist.Distribution, shape: tuple[int, ...]) -> Family | None:
    def spread(value: ArrayLike) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, float), shape)

    # A family is recognised by its methods, so that a subclass with a law of its own is left alone.
    def is_a(*kinds: type[dist.Distribution]) -> bool:
        return any((type(base).sample, type(base).log_prob) == (one.sample, one.log_prob) for one in kinds)

    if is_a(dist.BinomialProbs):
        return _Binomial(jnp.broadcast_to(base.total_count, shape), *map(spread, chances(base.probs)))
    if is_a(dist.BinomialLogits):
        logits = spread(base.logits)
        return _Binomial(
            jnp.broadcast_to(base.total_count, shape), jax.nn.sigmoid(logits), jax.nn.sigmoid(-logits)
        )
    if is_a(dist.Poisson):
        return _Poisson(spread(base.rate))
    if is_a(dist.NegativeBinomialLogits):
        return _NegativeBinomial(spread(base.total_count), spread(jnp.exp(base.logits)))
    if is_a(dist.GammaPoisson):
        return _NegativeBinomial(spread(base.concentration), spread(1 / base.rate))
    if is_a(dist.Gamma):
        return _Gamma(spread(base.concentration), spread(base.rate))
    if is_a(dist.MultinomialProbs, dist.MultinomialLogits):
        shares = spread(jnp.maximum(base.probs, 0.0))
        return _Multinomial(_Exits(jnp.broadcast_to(base.total_count, shape[:-1]), shares))
    if is_a(EulerMultinomial):
        shares = jnp.broadcast_to(base.shares, (*shape[:-1], shape[-1] + 1))
        return _Exits(jnp.broadcast_to(base.size, shape[:-1]), shares)
    return None
