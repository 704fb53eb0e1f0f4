"""Dirichlet, Beta and Gamma priors in unconstrained space, where rounding cannot reach them.

With a small concentration, much of the mass lies nearer to an edge than a float can tell: a Beta(0.05, 0.05)
is within 1e-7 of 1 in a fifth of its draws. A likelihood hardly differs there from that at the edge, so the
value may be rounded. The prior's density does differ, so it and the draws are computed from the position,
in logs. The coordinates are those of NumPyro's `biject_to`.
"""

from abc import ABC, abstractmethod

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, random
from jax.nn import log_sigmoid
from jax.scipy.special import gammaln
from numpyro.distributions.transforms import ExpTransform, SigmoidTransform, StickBreakingTransform, Transform

from numpyro_smc.model.tracing.graph import Scope
from numpyro_smc.model.tracing.program import Program


class SparsePrior(ABC):
    """The prior of one site, as a distribution of its unconstrained value `free`.

    :ivar transform: the map from `free` to the site's value.
    """

    transform: Transform

    def __init__(self, fn: dist.Distribution) -> None:
        self.fn = fn

    @abstractmethod
    def log_density(self, free: Array) -> Array:
        """The log-density of `free`, summed over its elements."""

    @abstractmethod
    def draw(self, key: Array) -> Array:
        """A draw of `free`."""


def _offsets(count: int) -> Array:
    """The shifts (count,) of the logits, by which the origin maps to the middle of the simplex."""
    return jnp.log(count - jnp.arange(count))


def _log_shares(free: Array) -> Array:
    """The logs of the simplex (..., K) at a position (..., K - 1)."""
    logits = free - _offsets(free.shape[-1])
    zero = jnp.zeros((*free.shape[:-1], 1), free.dtype)
    remaining = jnp.concatenate([zero, log_sigmoid(-logits).cumsum(-1)], -1)
    return remaining + jnp.concatenate([log_sigmoid(logits), zero], -1)


def _free_of(log_shares: Array) -> Array:
    """The inverse of `_log_shares`. The shares need not add up to 1."""
    later = jnp.flip(jnp.logaddexp.accumulate(jnp.flip(log_shares[..., 1:], -1), axis=-1), -1)
    return log_shares[..., :-1] - later + _offsets(later.shape[-1])


def _dirichlet_density(concentration: Array, log_shares: Array) -> Array:
    """The log-density of the position, sum_k (a_k log x_k - log Gamma(a_k)) + log Gamma(sum_k a_k)."""
    # The Jacobian is the product of all the shares.
    terms = jnp.where(concentration > 0, concentration * log_shares - gammaln(concentration), jnp.nan)
    return (terms.sum(-1) + gammaln(concentration.sum(-1))).sum()


class _Simplex(StickBreakingTransform):
    """Stick-breaking in logs, which keeps the small shares that subtracting a large one from 1 would lose."""

    def __call__(self, x: Array) -> Array:
        limits = jnp.finfo(jnp.result_type(x, float))
        return jnp.clip(jnp.exp(_log_shares(x)), limits.tiny, 1 - limits.eps)

    def _inverse(self, y: Array) -> Array:
        return _free_of(jnp.log(y))


class _Positive(ExpTransform):
    """The exponential, kept above 0 where it would underflow."""

    def __call__(self, x: Array) -> Array:
        return jnp.maximum(jnp.exp(x), jnp.finfo(jnp.result_type(x, float)).tiny)


class _Dirichlet(SparsePrior):
    """A Dirichlet prior, whose `free` value holds the logits of stick-breaking."""

    transform = _Simplex()

    def log_density(self, free: Array) -> Array:
        return _dirichlet_density(jnp.asarray(self.fn.concentration, float), _log_shares(free))

    def draw(self, key: Array) -> Array:
        return _free_of(random.loggamma(key, jnp.asarray(self.fn.concentration, float), self.fn.shape()))


class _Beta(SparsePrior):
    """A Beta prior, whose `free` value is its logit. It is a Dirichlet prior with two shares."""

    transform = SigmoidTransform()

    def _concentration(self) -> Array:
        pair = jnp.broadcast_arrays(self.fn.concentration1, self.fn.concentration0)
        return jnp.stack(pair, -1).astype(float)

    def log_density(self, free: Array) -> Array:
        return _dirichlet_density(self._concentration(), log_sigmoid(jnp.stack([free, -free], -1)))

    def draw(self, key: Array) -> Array:
        logs = random.loggamma(key, self._concentration(), (*self.fn.shape(), 2))
        return logs[..., 0] - logs[..., 1]


class _Gamma(SparsePrior):
    """A Gamma prior, whose `free` value is its logarithm."""

    transform = _Positive()

    def log_density(self, free: Array) -> Array:
        shape = jnp.asarray(self.fn.concentration, float)
        scaled = free + jnp.log(self.fn.rate)
        return jnp.where(shape > 0, shape * scaled - jnp.exp(scaled) - gammaln(shape), jnp.nan).sum()

    def draw(self, key: Array) -> Array:
        logs = random.loggamma(key, jnp.asarray(self.fn.concentration, float), self.fn.shape())
        return logs - jnp.log(self.fn.rate)


_PRIORS: dict[type, type[SparsePrior]] = {
    dist.Dirichlet: _Dirichlet,
    dist.Beta: _Beta,
    dist.BetaProportion: _Beta,
    dist.Gamma: _Gamma,
    dist.Chi2: _Gamma,
}
_FAMILIES = {family.__name__ for family in _PRIORS}


def sparse_prior(program: Program, scope: Scope, name: str) -> SparsePrior | None:
    """The prior of a site, if it is of those families. `scope` holds the values of earlier parameters."""
    site = program[name]
    if site.family not in _FAMILIES or site.is_weighted or ("parts", name) not in program.graph:
        return None
    parts = scope.get("parts", [name])[name]
    fn, _ = parts.rebuilt(list(parts.arrays), parts.batch_shape)
    if type(fn) not in _PRIORS:
        return None
    return _PRIORS[type(fn)](fn)
