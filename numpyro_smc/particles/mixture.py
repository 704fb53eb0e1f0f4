"""Gaussian mixtures fitted to a cloud, inside compiled code."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax, random
from jax.scipy.linalg import solve_triangular

# The mixtures serve as proposals, so a rough fit will do: a few components follow a curved or skewed cloud,
# and a few rounds of EM place them.
_NUM_COMPONENTS = 4
_NUM_ROUNDS = 12
# Cholesky's factorisation must succeed in float32, so each variance gains this share of the cloud's own,
_RIDGE = 1e-5
# and, for a cloud of copies of one point, this share of its squared mean plus `_SMALLEST_SQUARE`.
_RELATIVE_FLOOR = 1e-12
_SMALLEST_SQUARE = 1e-6
_EMPTY_SIZE = 1e-3  # the points that a component has at least, so that its mean is defined


class Mixture(NamedTuple):
    """The density sum_k exp(log_shares[k]) Normal(x; means[k], factors[k] factors[k]') of a point x, (d,)."""

    log_shares: Array  # (K,), normalised
    means: Array  # (K, d)
    factors: Array  # (K, d, d), lower Cholesky factors of the covariances

    def log_terms(self, point: Array) -> Array:
        """The log of each component's share times its density at a point (d,). It has shape (K,)."""
        # Inverted first, so that a batch of points shares the library call.
        eye = jnp.broadcast_to(jnp.eye(len(point)), self.factors.shape)
        white = (solve_triangular(self.factors, eye, lower=True) * (point - self.means)[:, None]).sum(-1)
        log_volumes = jnp.log(jnp.diagonal(self.factors, axis1=1, axis2=2) * (2 * jnp.pi) ** 0.5).sum(-1)
        return self.log_shares - 0.5 * jnp.square(white).sum(-1) - log_volumes

    def log_prob(self, point: Array) -> Array:
        """The log-density of a point (d,)."""
        return jax.nn.logsumexp(self.log_terms(point))

    def sample(self, key: Array) -> Array:
        """Draw one point (d,)."""
        component_key, noise_key = random.split(key)
        k = random.categorical(component_key, self.log_shares)
        return self.means[k] + (self.factors[k] * random.normal(noise_key, self.means.shape[1:])).sum(-1)

    def given_first(self, first: Array) -> "Mixture":
        """The mixture of a point's other elements, given that its first ones are `first`."""
        d = len(first)
        head = Mixture(self.log_shares, self.means[:, :d], self.factors[:, :d, :d])
        slopes = solve_triangular(head.factors, self.factors[:, d:, :d].mT, lower=True, trans=1).mT
        means = self.means[:, d:] + (slopes * (first - head.means)[:, None]).sum(-1)
        return Mixture(jax.nn.log_softmax(head.log_terms(first)), means, self.factors[:, d:, d:])

    def joined(self, other: "Mixture", share: float) -> "Mixture":
        """This mixture with `share` of its mass given to another."""
        own = self._replace(log_shares=self.log_shares + jnp.log1p(-share))
        other = other._replace(log_shares=other.log_shares + jnp.log(share))
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), own, other)


def fit_mixture(points: Array, floor: Array) -> Mixture:
    """Fit equally weighted points (M, d) by EM. `floor` (d,) is added to every variance.

    Rows that are not finite are left out.
    """
    is_used = jnp.isfinite(points).all(1)
    count = jnp.maximum(is_used.sum(), 1)
    centre = jnp.where(is_used[:, None], points, 0.0).sum(0) / count
    points = jnp.where(is_used[:, None], points - centre, 0.0)
    overall = points.T @ points / count
    ridge = jnp.diag(
        floor + _RIDGE * jnp.diag(overall) + _RELATIVE_FLOOR * (_SMALLEST_SQUARE + jnp.square(centre))
    )
    # Every component also sees a few points of the whole cloud, so that none collapses.
    borrowed = points.shape[1] + 2.0

    def fitted(memberships: Array) -> Mixture:
        """The M-step, from each point's membership of each component, (K, M)."""
        memberships = memberships * is_used
        sizes = memberships.sum(1) + _EMPTY_SIZE
        means = memberships @ points / sizes[:, None]
        gaps = points - means[:, None]
        scatter = (gaps * memberships[..., None]).mT @ gaps + borrowed * overall
        covariances = scatter / (sizes + borrowed)[:, None, None] + ridge
        return Mixture(jnp.log(sizes / sizes.sum()), means, jnp.linalg.cholesky(covariances))

    def reassigned(_: Array, memberships: Array) -> Array:
        """One round of EM."""
        return jax.nn.softmax(jax.vmap(fitted(memberships).log_terms, out_axes=1)(points), axis=0)

    # EM starts from equal slices across the cloud's longest direction.
    scales = jnp.sqrt(jnp.diag(overall + ridge))
    _, axes = jnp.linalg.eigh(overall / jnp.outer(scales, scales))
    direction = axes[:, -1] / scales
    ranks = jnp.argsort(jnp.argsort(points @ direction))
    slices = ranks * _NUM_COMPONENTS // len(points)
    start = jax.nn.one_hot(slices, _NUM_COMPONENTS, dtype=points.dtype).T
    mixture = fitted(lax.fori_loop(0, _NUM_ROUNDS, reassigned, start))
    return mixture._replace(means=mixture.means + centre)
