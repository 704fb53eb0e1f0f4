"""What later observations say about a state: a backward information filter in square-root form.

The form needs no inverse of a singular process noise, and keeps its precision in float32 far from
the origin. Functions here take a `Linear` made at the point zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from numpyro_smc.gaussian import factors
from numpyro_smc.gaussian import matrices as mx
from numpyro_smc.gaussian.kalman import LOG_ROOT_TWO_PI, Factored, Linear, log_normal

_SHORTEST_SQUARE = 1e-30  # a column with a smaller squared length counts as zero, as it nears underflow


class Evidence(NamedTuple):
    """The function of x with logarithm `log_scale - |target - slope @ x|^2 / 2`."""

    slope: Array  # (e, d, B)
    target: Array  # (e, B)
    log_scale: Array  # (B,)


def _whitened(slope: Array, target: Array, factor: Array, log_scale: Array | float) -> Evidence:
    """The evidence exp(log_scale) Normal(target; slope x, factor factor'), less its powers of 2 pi."""
    return Evidence(
        mx.solve_lower(factor, slope), mx.solve_lower(factor, target), log_scale - mx.log_determinant(factor)
    )


def of_observation(linear: Linear, value: Array) -> Evidence:
    """The density p(y | x) of one observation y = `value`, (e, B), as a function of the state x."""
    log_scale = -len(value) * LOG_ROOT_TWO_PI
    return _whitened(linear.slope, value - linear.mean, mx.cholesky(linear.noise), log_scale)


def _blurred(evidence: Evidence, state: Factored) -> tuple[Array, Array]:
    """The residual at a Gaussian's mean, and the triangular factor of its covariance."""
    residual = evidence.target - mx.apply(evidence.slope, state.mean)
    spread = factors.beside([mx.product(evidence.slope, state.root), mx.identity(len(residual))])
    return residual, factors.triangular(spread, roundings=0)


def pulled_back(evidence: Evidence, transition: Linear) -> Evidence:
    """The same evidence g as a function of the state before a transition: the integral of g(x') p(x' | x)."""
    residual, factor = _blurred(evidence, Factored(transition.mean, factors.root_of(transition.noise)))
    return _whitened(mx.product(evidence.slope, transition.slope), residual, factor, evidence.log_scale)


def combined(first: Evidence, second: Evidence) -> Evidence:
    """The product of two evidences, whose stacked rows are reduced to d by Gram-Schmidt."""
    augmented = [jnp.concatenate([part.slope, part.target[:, None]], 1) for part in (first, second)]
    rest = jnp.concatenate(augmented)
    rows = []
    for j in range(first.slope.shape[1]):
        length = mx.squared_norm(rest[:, j])
        direction = rest[:, j] * jnp.where(length > _SHORTEST_SQUARE, 1 / jnp.sqrt(length), 0.0)
        rows.append(mx.product(direction[None], rest)[0])
        rest = rest - direction[:, None] * rows[-1][None]
    reduced = jnp.stack(rows)
    log_scale = first.log_scale + second.log_scale - 0.5 * mx.squared_norm(rest[:, -1])
    return Evidence(reduced[:, :-1], reduced[:, -1], log_scale)


def log_expectation(evidence: Evidence, state: Factored) -> Array:
    """The log of the integral of g(x) p(x), for the evidence g and the Gaussian `state` p. It is (B,)."""
    residual, factor = _blurred(evidence, state)
    return evidence.log_scale + log_normal(residual, factor) + len(residual) * LOG_ROOT_TWO_PI
