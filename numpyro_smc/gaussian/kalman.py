"""The steps of a Kalman filter and smoother, on batches laid out as in `matrices`.

Reference: Kokkala, Particle and Sigma-Point Methods for State and Parameter Estimation, chapter 2.
"""

import math
from typing import NamedTuple

from jax import Array

from numpyro_smc.gaussian import matrices as mx


class Gaussian(NamedTuple):
    mean: Array  # (d, B)
    cov: Array  # (d, d, B)


class Linear(NamedTuple):
    """A noisy function near a point: its `mean` there, plus `slope` times the offset, plus `noise`."""

    mean: Array  # (e, B)
    slope: Array  # (e, d, B)
    noise: Array  # (e, e, B)


def predict(state: Gaussian, linear: Linear) -> Gaussian:
    """The law of the function's value, where `linear` was made at the state's mean."""
    return Gaussian(linear.mean, mx.sandwich(linear.slope, state.cov) + linear.noise)


def log_normal(residual: Array, cov: Array) -> Array:
    """log N(residual; 0, cov), of shape (B,)."""
    factor = mx.cholesky(cov)
    distance = mx.squared_norm(mx.solve_lower(factor, residual))
    return -0.5 * (distance + len(residual) * math.log(2 * math.pi)) - mx.log_determinant(factor)


def gain_of(state: Gaussian, linear: Linear, semidefinite: bool) -> Array:
    """The slope (d, e, B) of the state on the function's value."""
    white = mx.whitener(mx.cholesky(predict(state, linear).cov, semidefinite))
    return mx.product(mx.transpose(mx.product(white, mx.product(linear.slope, state.cov))), white)


def _corrected(state: Gaussian, linear: Linear, gain: Array, shift: Array, spread: Array) -> Gaussian:
    # Joseph's form is a sum of positive terms, which float32 cannot turn negative.
    kept = mx.identity(len(state.mean)) - mx.product(gain, linear.slope)
    return Gaussian(
        state.mean + mx.apply(gain, shift), mx.sandwich(kept, state.cov) + mx.sandwich(gain, spread)
    )


def update(state: Gaussian, linear: Linear, residual: Array) -> Gaussian:
    """The state given an observation that lies `residual` from `linear.mean`."""
    return _corrected(state, linear, gain_of(state, linear, False), residual, linear.noise)


def smooth(filtered: Gaussian, linear: Linear, following: Gaussian) -> Gaussian:
    """The Rauch-Tung-Striebel step, from the smoothed state that follows through `linear`."""
    gain = gain_of(filtered, linear, True)
    return _corrected(filtered, linear, gain, following.mean - linear.mean, linear.noise + following.cov)
