"""What later observations say about a state: a backward information filter in square-root form.

The form needs no inverse of a singular process noise, and keeps its precision in float32 far from
the origin. Functions here take a `Linear` made at the point zero.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from numpyro_smc.gaussian import matrices as mx
from numpyro_smc.gaussian.kalman import Gaussian, Linear, log_normal


class Evidence(NamedTuple):
    """The function of x with logarithm `log_scale - |target - slope @ x|^2 / 2`."""

    slope: Array  # (e, d, B)
    target: Array  # (e, B)
    log_scale: Array  # (B,)


def _whitened(slope: Array, target: Array, cov: Array, log_scale: Array | float) -> Evidence:
    factor = mx.cholesky(cov)
    return Evidence(
        mx.solve_lower(factor, slope), mx.solve_lower(factor, target), log_scale - mx.log_determinant(factor)
    )


def of_observation(linear: Linear, value: Array) -> Evidence:
    """The density of one observation."""
    return _whitened(
        linear.slope, value - linear.mean, linear.noise, -0.5 * len(value) * math.log(2 * math.pi)
    )


def _blurred(evidence: Evidence, mean: Array, cov: Array) -> tuple[Array, Array]:
    residual = evidence.target - mx.apply(evidence.slope, mean)
    return residual, mx.sandwich(evidence.slope, cov) + mx.identity(len(residual))


def pulled_back(evidence: Evidence, transition: Linear) -> Evidence:
    """The same evidence, as a function of the state before a transition."""
    residual, cov = _blurred(evidence, transition.mean, transition.noise)
    return _whitened(mx.product(evidence.slope, transition.slope), residual, cov, evidence.log_scale)


def combined(first: Evidence, second: Evidence) -> Evidence:
    """The product of two, reduced to d rows by Gram-Schmidt."""
    rest = jnp.concatenate(
        [jnp.concatenate([part.slope, part.target[:, None]], 1) for part in (first, second)]
    )
    rows = []
    for j in range(first.slope.shape[1]):
        length = mx.squared_norm(rest[:, j])
        direction = rest[:, j] * jnp.where(length > 1e-30, 1 / jnp.sqrt(length), 0.0)
        rows.append(mx.product(direction[None], rest)[0])
        rest = rest - direction[:, None] * rows[-1][None]
    reduced = jnp.stack(rows)
    log_scale = first.log_scale + second.log_scale - 0.5 * mx.squared_norm(rest[:, -1])
    return Evidence(reduced[:, :-1], reduced[:, -1], log_scale)


def log_expectation(evidence: Evidence, state: Gaussian) -> Array:
    """The log of the evidence's mean under a Gaussian, of shape (B,)."""
    residual, cov = _blurred(evidence, *state)
    return evidence.log_scale + log_normal(residual, cov) + 0.5 * len(residual) * math.log(2 * math.pi)
