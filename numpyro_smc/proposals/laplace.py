"""The Gaussian at the mode of the optimal proposal, found by Newton's method."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from numpyro_smc.errors import positive_count
from numpyro_smc.gaussian import matrices as mx
from numpyro_smc.gaussian.kalman import LOG_ROOT_TWO_PI
from numpyro_smc.gaussian.taylor import second_order
from numpyro_smc.model.tracing.program import Describer
from numpyro_smc.particles.trees import where
from numpyro_smc.proposals.base import Fit, Proposal
from numpyro_smc.proposals.description import mark_origin
from numpyro_smc.proposals.target import Particle, Target

# The search ends when the next step is shorter than this, in standard deviations. That step is still taken.
_TOLERANCE = 0.1
_SHRINKAGE = 4.0  # a step that fails is divided by this, so that a few tries undo a wild overshoot
# Rounding can hide the gain in height near the mode, so a mode is taken even if it seems this much lower.
_HIDDEN_GAIN = 1


@dataclass(frozen=True, kw_only=True, repr=False)
class Laplace(Proposal):
    """The Gaussian with the mode and curvature of the optimal proposal.

    With h(x) = log p(x | x_{t-1}) + log p(y_t | x), each particle draws from Normal(m, inverse(-h''(m))),
    where m is the maximum of h.

    It needs densities and no moments, so it suits counts, stochastic volatility and factors. Sites with a
    constrained support are fitted in unconstrained space. It finds one mode, uphill from the transition's
    mean: where there are several, prefer `MomentMatching`.

    :param max_iterations: of Newton's method. A particle that has not found a mode by then moves by the
        transition.

    `Proposal` describes the other options.

    Reference: Kokkala, Particle and Sigma-Point Methods for State and Parameter Estimation, section 4.3.
    """

    max_iterations: int = 30

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "max_iterations", positive_count("max_iterations", self.max_iterations))

    def by_moments(self) -> bool:
        return False

    def describers(self) -> tuple[Describer, ...]:
        return *super().describers(), mark_origin

    def fit(self, target: Target, memory: Array | None) -> Fit:
        best = _search(target, self.max_iterations)
        root = mx.transpose(mx.whitener(best.factor))
        log_determinant = -mx.log_determinant(best.factor)
        log_evidence = best.height + best.distance / 2 + log_determinant + target.size * LOG_ROOT_TWO_PI
        mean = jnp.where(best.is_mode, best.point + best.step, jnp.nan)
        return Fit(mean, root, mx.transpose(best.factor), log_determinant, log_evidence)


class _Iterate(NamedTuple):
    """One point of Newton's method for each particle, and what the target is like there."""

    point: Array  # (d, N)
    height: Array  # (N,): the log-density
    factor: Array  # (d, d, N): the Cholesky factor of minus the Hessian, NaN where the target is not concave
    step: Array  # (d, N): the step to try next
    distance: Array  # (N,): the squared length of Newton's step, in standard deviations

    @property
    def is_mode(self) -> Array:
        return (self.distance < _TOLERANCE**2) & jnp.isfinite(self.height)


def _iterate_at(target: Target, point: Array) -> _Iterate:
    """Evaluate the target at points (d, N), and find the step from each."""

    def derivatives(point: Array, particle: Particle) -> tuple[Array, ...]:
        return second_order(lambda at: target.log_density(at, particle), point, is_forward=True)

    height, gradient, hessian = target.each(derivatives, point)
    factor = mx.cholesky(-hessian)
    whitener = mx.whitener(factor)
    whitened = mx.apply(whitener, gradient)
    distance = mx.squared_norm(whitened)
    distance = jnp.where((mx.diagonal(factor) > 0).all(0), distance, jnp.nan)
    # Where the target is not concave, the step goes uphill, scaled by the curvature along each axis.
    curvature = jnp.abs(mx.diagonal(hessian))
    uphill = gradient / jnp.where(curvature > 0, curvature, 1.0)
    step = jnp.where(jnp.isfinite(distance), mx.apply(mx.transpose(whitener), whitened), uphill)
    return _Iterate(point, height, factor, step, distance)


def _search(target: Target, max_iterations: int) -> _Iterate:
    """The highest point found. A particle stops at its mode, so how long others take cannot affect it."""

    def is_searching(state: tuple[Array, _Iterate]) -> Array:
        count, best = state
        return (count <= max_iterations) & (~best.is_mode & jnp.isfinite(best.step).all(0)).any()

    def advance(state: tuple[Array, _Iterate]) -> tuple[Array, _Iterate]:
        count, best = state
        trial = _iterate_at(target, best.point + best.step)
        is_higher = trial.height > best.height
        is_better = is_higher | (trial.is_mode & (trial.height > best.height - _HIDDEN_GAIN))
        is_better = (is_better & ~best.is_mode) | (count == 0)
        retry = best._replace(step=jnp.where(best.is_mode, best.step, best.step / _SHRINKAGE))
        return count + 1, where(is_better, trial, retry)

    point = jnp.zeros((target.size, target.num_particles))
    unknown = jnp.full(target.num_particles, jnp.nan)
    start = _Iterate(point, unknown, point[:, None] * point, point, unknown)
    _, best = lax.while_loop(is_searching, advance, (jnp.int32(0), start))
    return best
