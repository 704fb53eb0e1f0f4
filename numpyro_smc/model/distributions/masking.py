"""A masked or scaled discrete site as a proper distribution, and the weight that makes up the difference."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from numpyro_smc._private import mask_of
from numpyro_smc.model.distributions import densities
from numpyro_smc.model.distributions.layers import layers

_BINARY = (dist.BernoulliProbs, dist.BernoulliLogits)


def normalised(fn: Any, scale: Any) -> tuple[Any, Array] | None:
    """The distribution, and the log of its total weight for each element; None unless values are 0, ..., K-1.

    As in NumPyro's `log_density`, each of a masked element's values weighs 1.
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
    for layer in (layer for layer in layers(fn) if isinstance(layer, dist.MaskedDistribution)):
        logs = jnp.where(jnp.expand_dims(mask_of(layer), tuple(range(-layer.event_dim - 1, 0))), logs, 0.0)
    shares = jax.nn.softmax(logs)
    proper = dist.Bernoulli(shares[..., 1]) if isinstance(base, _BINARY) else dist.Categorical(shares)
    return proper.to_event(fn.event_dim), jax.nn.logsumexp(logs, -1)
