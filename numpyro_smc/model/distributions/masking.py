"""A masked or scaled discrete site as a proper distribution, and the weight that makes up the difference."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

from numpyro_smc._private import mask_of
from numpyro_smc.model.distributions import densities
from numpyro_smc.model.distributions.layers import layers

_BINARY = (dist.BernoulliProbs, dist.BernoulliLogits)


def normalised(fn: dist.Distribution, scale: ArrayLike | None) -> tuple[dist.Distribution, Array] | None:
    """Split the weights w(k) = p(k)^scale of a site's values into a distribution w / Z and log Z.

    log Z has the shape of the site. As in NumPyro's `log_density`, each of a masked element's values weighs
    1. The result is None unless the site's values are 0, ..., K - 1.
    """
    base = layers(fn)[-1]
    shape = fn.shape()
    if isinstance(base, (*_BINARY, dist.CategoricalProbs, dist.CategoricalLogits)):
        count = 2 if isinstance(base, _BINARY) else base.probs.shape[-1]
    elif isinstance(base, dist.BinomialProbs | dist.BinomialLogits) and isinstance(base.total_count, int):
        count = base.total_count + 1
    else:
        return None
    logs = jnp.stack([jnp.broadcast_to(densities.log_prob(base, k), shape) for k in range(count)], -1)
    if scale is not None:
        logs *= jnp.expand_dims(scale, tuple(range(-fn.event_dim - 1, 0)))
    for layer in layers(fn):
        if not isinstance(layer, dist.MaskedDistribution):
            continue
        logs = jnp.where(jnp.expand_dims(mask_of(layer), tuple(range(-layer.event_dim - 1, 0))), logs, 0.0)
    shares = jax.nn.softmax(logs)
    proper = dist.Bernoulli(shares[..., 1]) if isinstance(base, _BINARY) else dist.Categorical(shares)
    return proper.to_event(fn.event_dim), jax.nn.logsumexp(logs, -1)
