"""The steps of a Kalman filter and smoother in square-root form, on batches laid out as in `matrices`.

Reference: Kokkala, Particle and Sigma-Point Methods for State and Parameter Estimation, chapter 2.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from numpyro_smc.gaussian import factors
from numpyro_smc.gaussian import matrices as mx

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


class Factored(NamedTuple):
    """A batch of Gaussians Normal(mean, root root'), each with a factor of its covariance."""

    mean: Array  # (d, B)
    root: Array  # (d, n, B)

    @property
    def cov(self) -> Array:
        """The covariances, (d, d, B)."""
        return factors.covariance_of(self.root)

    def factored(self) -> "Factored":
        """Return itself, so that either kind of Gaussian can be asked for its factored form."""
        return self

    def compressed(self) -> "Factored":
        """The same Gaussian with a square factor, to carry to the next step."""
        root, _ = factors.compressed(self.root)
        return Factored(self.mean, root)


class Gaussian(NamedTuple):
    """A batch of Gaussians with their covariances, as a user gives them and reads them."""

    mean: Array  # (d, ...)
    cov: Array  # (d, d, ...)

    def factored(self) -> Factored:
        """The same Gaussians with square factors."""
        flat = jnp.reshape(self.cov, (*self.cov.shape[:2], math.prod(self.cov.shape[2:])))
        return Factored(self.mean, factors.root_of(flat).reshape(self.cov.shape))


class Linear(NamedTuple):
    """A noisy function made linear at m: f(x) = mean + slope (x - m) + e, with e ~ Normal(0, noise)."""

    mean: Array  # (e, B)
    slope: Array  # (e, d, B)
    noise: Array  # (e, e, B): a covariance


def predict(state: Factored, linear: Linear) -> Factored:
    """Kalman's prediction: the law of f(x), where x has the law `state` and `linear` was made at its mean.

    With slope A and noise Q, the covariance is A P A' + Q. Its factor [A root, sqrt(Q)] is wider than the
    state's.
    """
    spread = mx.product(linear.slope, state.root)
    return Factored(linear.mean, factors.beside([spread, factors.root_of(linear.noise)]))


def log_normal(residual: Array, lower: Array, missing: Array | bool = False) -> Array:
    """The log-density, (B,), of a Gaussian with mean zero and a triangular factor. NaN if it is singular.

    A `missing` element is left out. It must be zero in the residual and in the factor.
    """
    white = mx.solve_lower(lower, residual)
    missing = jnp.broadcast_to(missing, residual.shape)

    def term(scale: Array, white: Array, missing: Array) -> Array:
        log_scale = jnp.log(jnp.where(missing, 1.0, jnp.where(scale > 0, scale, jnp.nan)))
        return jnp.where(missing, 0.0, -log_scale - 0.5 * (white**2 + math.log(2 * math.pi)))

    if len(lower) > mx.MAX_UNROLLED:
        return term(mx.diagonal(lower), white, missing).sum(0)
    terms = (term(lower[j, j], white[j], missing[j]) for j in range(len(lower)))
    return sum(terms, jnp.zeros(white.shape[1:]))


def _with_value(state: Factored, linear: Linear) -> Array:
    """A factor of the function's value and the state together."""
    value = predict(state, linear).root
    own = factors.widened(state.root, value.shape[1])
    return jnp.concatenate([value, jnp.broadcast_to(own, (len(own), *value.shape[1:]))])


def update(state: Factored, linear: Linear, residual: Array) -> tuple[Factored, Array]:
    """Kalman's update, by an observation that lies `residual`, (e, B), from `linear.mean`.

    With slope H and noise R, S = H P H' + R and K = P H' inverse(S). Returns the state Normal(m + K residual,
    P - K S K'), and the observation's log-density log Normal(residual; 0, S), (B,).
    """
    found = factors.eliminated(_with_value(state, linear), len(residual))
    shift = mx.apply(found.cross, mx.solve_lower(found.lower, residual))
    return Factored(state.mean + shift, found.rest), log_normal(residual, found.lower)


def smooth(filtered: Factored, linear: Linear, following: Factored) -> Factored:
    """The Rauch-Tung-Striebel step: smooth a state by the one that follows it through `linear`.

    With the predicted law Normal(m-, P-), the smoothed `following` law Normal(ms, Ps) and the gain G = P A'
    inverse(P-), the result is Normal(m + G (ms - m-), P + G (Ps - P-) G').
    """
    found = factors.eliminated(_with_value(filtered, linear), len(linear.mean), factors.DOUBTFUL)
    # One product applies the gain to the difference of the means, in the first column, and to the factor.
    later = factors.beside([(following.mean - linear.mean)[:, None], following.root])
    moved = mx.product(found.cross, mx.solve_lower(found.lower, later))
    mean = filtered.mean + moved[:, 0]
    return Factored(mean, factors.beside([moved[:, 1:], found.rest])).compressed()
