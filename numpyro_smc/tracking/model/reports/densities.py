"""The density of measurements that no track predicts: clutter, and first measurements."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from numpyro_smc.errors import ModelError, warn_if
from numpyro_smc.gaussian import matrices as mx
from numpyro_smc.gaussian.kalman import LOG_ROOT_TWO_PI, log_normal
from numpyro_smc.model.distributions.layers import layers
from numpyro_smc.particles.angles import wrapped


def checked_law(name: str, law: Any, sizes: Sequence[int]) -> dist.Distribution:
    """Check a user's `law`, and make it the distribution of one measurement, which has one of these sizes."""
    base = layers(law)[-1]
    if not isinstance(base, dist.Distribution) or isinstance(base, dist.Delta) or base.support.is_discrete:
        raise ModelError(
            f"{name.capitalize()} needs a density. Pass dist.Uniform(low, high).to_event(1), or the like."
        )
    if 1 in sizes and not law.shape():
        law = law.expand([1])
    if law.shape() not in [(size,) for size in sizes]:
        raise ModelError(f"{name} has shape {law.shape()}, but a measurement has shape {(sizes[0],)}.")
    return law.to_event()


def _base(law: dist.Distribution) -> dist.Distribution:
    return _base(law.base_dist) if isinstance(law, dist.Independent | dist.ExpandedDistribution) else law


def no_marginals(name: str, law: dist.Distribution) -> str:
    """The message for a `law` that cannot score a partly measured row, or "" if it can."""
    base = _base(law)
    if not base.event_shape or isinstance(base, dist.MultivariateNormal | dist.LowRankMultivariateNormal):
        return ""
    return (
        f"A row of obs is partly NaN, and {name} is a {type(base).__name__}, whose marginals are not known. "
        "Use independent elements or a MultivariateNormal."
    )


def log_density(
    name: str, law: dist.Distribution, values: Array, is_measured: Array, angles: Sequence[int]
) -> Array:
    """The log-density (M,) of the measured elements of rows (M, p).

    An angle is tried as it is given, and wrapped into three turns, and counts where its density is greatest.
    """
    (size,) = law.shape()
    base = _base(law)
    values = values[:, :size]
    is_measured = is_measured[:, :size]
    turned = [values]
    every_turn = itertools.product((-1, 0, 1), repeat=len(angles)) if angles else ()
    for turns in every_turn:
        columns = np.array(angles)
        moved = wrapped(values[:, columns]) + 2 * math.pi * np.array(turns)
        turned.append(values.at[:, columns].set(moved))
    values = jnp.stack(turned)
    if not base.event_shape:
        return jnp.where(is_measured, _within_support(base, values), 0.0).sum(-1).max(0)
    if not no_marginals(name, law):
        # It is Gaussian. A missing element is scored as a standard normal at 0, and taken out again.
        kept = jnp.tile(is_measured.T, len(turned))
        cov = jnp.where(kept[:, None] & kept, base.covariance_matrix[..., None], mx.identity(size))
        residual = jnp.where(kept, (values - base.mean).reshape(-1, size).T, 0.0)
        found = log_normal(residual, mx.cholesky(cov)) + (~kept).sum(0) * LOG_ROOT_TWO_PI
        return found.reshape(len(turned), -1).max(0)
    is_partial = is_measured.any(1) & ~is_measured.all(1)
    warn_if(is_partial.any(), no_marginals(name, law))
    return jnp.where(is_partial, jnp.nan, _within_support(law, values).max(0))


def _within_support(law: dist.Distribution, values: Array) -> Array:
    """The log-density, with -inf outside the support, and no NaN in its gradient there."""
    is_inside = law.support(values)
    inside = is_inside.reshape(is_inside.shape + (1,) * law.event_dim)
    feasible = jnp.where(inside, values, law.support.feasible_like(values))
    return jnp.where(is_inside, law.log_prob(feasible), -jnp.inf)
