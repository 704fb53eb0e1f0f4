"""Draws from a distribution, by our own sampler where NumPyro's is slow or disagrees with its density."""

import copy
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, random
from jax.typing import ArrayLike, DTypeLike

from numpyro_smc.model.distributions.densities import chances
from numpyro_smc.model.distributions.layers import layers
from numpyro_smc.model.distributions.supports import moved_inside
from numpyro_smc.particles.counts import binomial, multinomial, poisson
from numpyro_smc.particles.streams import neighbour

_MAX_UNROLLED = 8  # up to this many normals are drawn one by one, which XLA vectorises over a cloud


def sample(fn: dist.Distribution, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
    """Draw a value with the law and shape of `fn.sample(key, sample_shape)`."""
    base = layers(fn)[-1]
    shape = fn.shape(sample_shape)

    def spread(value: ArrayLike, dtype: DTypeLike | None = float) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, dtype), shape)

    # A family is recognised by its method, so that a subclass with a sampler of its own keeps that.
    own = type(base).sample
    if own in (dist.Normal.sample, dist.MultivariateNormal.sample) and 1 < math.prod(shape) <= _MAX_UNROLLED:
        noise = jnp.stack([random.normal(neighbour(key, i)) for i in range(math.prod(shape))]).reshape(shape)
        if own is dist.Normal.sample:
            return base.loc + base.scale * noise
        return base.loc + sum(base.scale_tril[..., i] * noise[..., i, None] for i in range(shape[-1]))
    if own is dist.StudentT.sample:
        return base.loc + base.scale * student(random.uniform(key, (2, *shape)), base.df)
    if own is dist.Gamma.sample:
        # It is drawn in logs, so that it underflows only if it is too small after the rate has been applied.
        draw = jnp.exp(random.loggamma(key, spread(base.concentration)) - jnp.log(base.rate))
        return moved_inside(base.support, draw)
    if own is dist.Poisson.sample:
        return poisson(key, spread(base.rate))
    if own is dist.GammaPoisson.sample:
        rate_key, key = random.split(key)
        return poisson(key, random.gamma(rate_key, spread(base.concentration)) / base.rate)
    if own is dist.CategoricalProbs.sample:
        return _category(key, jnp.asarray(base.probs, float), shape)
    if own is dist.BinomialProbs.sample:
        return binomial(key, spread(base.total_count, None), *map(spread, chances(base.probs)))
    if own is dist.BinomialLogits.sample:
        logits = spread(base.logits)
        return binomial(key, spread(base.total_count, None), jax.nn.sigmoid(logits), jax.nn.sigmoid(-logits))
    if own is dist.BetaBinomial.sample:
        beta_key, key = random.split(key)
        probability = random.beta(beta_key, spread(base.concentration1), spread(base.concentration0))
        return binomial(key, spread(base.total_count, None), probability, 1 - probability)
    if own is dist.BetaNegativeBinomial.sample:
        # The draw goes by the odds, which are a ratio of gammas, because the probability may round to 1.
        *keys, key = random.split(key, 4)
        shapes = map(spread, (base.n, base.concentration1, base.concentration0))
        size, above, below = map(random.loggamma, keys, shapes)
        return poisson(key, jnp.exp(size + above - below))
    # NumPyro's own draws `total_count_max` trials, whatever the total is.
    if own in (dist.MultinomialProbs.sample, dist.MultinomialLogits.sample):
        weights = spread(base.probs)
    elif own is dist.DirichletMultinomial.sample:
        share_key, key = random.split(key)
        weights = jax.nn.softmax(random.loggamma(share_key, spread(base.concentration)))
    else:
        return moved_inside(base.support, jnp.asarray(_with_our_parts(fn).sample(key, sample_shape)))
    return multinomial(key, jnp.broadcast_to(base.total_count, shape[:-1]), weights)


def student(uniform: Array, df: Array | float) -> Array:
    """Turn pairs of uniform numbers (2, ...) into draws (...) of Student's t.

    Each is one coordinate of a bivariate t, sqrt(df (u^(-2 / df) - 1)) cos(2 pi v), which needs no rejection.
    """
    return jnp.sqrt(df * jnp.expm1(-2 / df * jnp.log1p(-uniform[0]))) * jnp.cos(2 * jnp.pi * uniform[1])


def _category(key: Array, weights: Array, shape: tuple[int, ...]) -> Array:
    """Draw categories by inversion, in proportion to `weights` (..., K).

    Neither a uniform number of 0 nor a rounded sum can give a category without weight.
    """
    count = weights.shape[-1]
    sums = jnp.where(weights > 0, jnp.cumsum(weights, -1), 0.0)
    is_beyond = sums > random.uniform(key, (*shape, 1)) * sums.max(-1, keepdims=True)
    return jnp.where(is_beyond, jnp.arange(count), count - 1).min(-1)


def _with_our_parts(fn: dist.Distribution) -> dist.Distribution:
    """A copy of `fn` whose inner discrete distributions, such as a mixture's, are drawn by `sample`."""
    whole = copy.copy(fn)
    vars(whole).update({name: _as_part(part) for name, part in vars(fn).items()})
    return whole


def _is_discrete(fn: dist.Distribution) -> bool:
    try:
        return bool(fn.support.is_discrete)
    except (AttributeError, NotImplementedError):  # a user's own distribution may declare no support
        return False


def _as_part(part: Any) -> Any:
    """An attribute of a distribution, with any discrete distribution in it made to draw by `sample`."""
    if type(part) in (list, tuple):
        return type(part)(map(_as_part, part))
    if not (isinstance(part, dist.Distribution) and _is_discrete(part)):
        return part
    changed: Any = copy.copy(part)
    changed.sample = lambda key, sample_shape=(): sample(part, key, sample_shape)
    changed.sample_with_intermediates = lambda key, sample_shape=(): (sample(part, key, sample_shape), [])
    # NumPyro's `expand` rebuilds a distribution from its arrays, which would drop these methods.
    changed.expand = lambda batch_shape: _as_part(part.expand(batch_shape))
    return changed
