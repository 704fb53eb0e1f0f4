"""What one fit tells the particles: where to draw each stage's noise, and how well a state suits later data.

The curvature at a mode says little about a density that is flat on one side, such as that of a count of zero.
So the fit is probed along each of its axes, and its draws are stretched on any side where it is too narrow.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_smc.filters.twisted.laplace import Fit
from numpyro_smc.filters.twisted.stages import Stages
from numpyro_smc.gaussian import matrices as mx
from numpyro_smc.gaussian import quadratic as qd
from numpyro_smc.gaussian.kalman import LOG_ROOT_TWO_PI
from numpyro_smc.model.analysis.peaks import has_one_peak
from numpyro_smc.particles.trees import rows_of, where

_MAX_TWIST = 1e3  # in logs. A larger one would not cancel in float32.
_REACH = 4.0  # of the fit, in its standard deviations
_PROBE = 3.0  # its distance from the mode, in the same units
_FLATTEST = 0.6  # the least normal score that a probe may stand for, which bounds the stretch


class Guide(NamedTuple):
    """The guide of one stage, in the distance d = (s, 1) - `entering` of a particle's state.

    The noise is noise + gain @ d + root @ (n + stretch n |n|), where n is standard normal.
    """

    entering: Array
    following: Array  # the same, for the state that it hands on
    noise: Array
    gain: Array
    root: Array
    log_determinant: Array
    future: Array  # the twist's curvature in the new distance
    whitener: Array  # the inverse of the root
    stretch: Array  # (2, size): for n above and below zero
    spreads: tuple[Array, Array] | None = None  # the standard deviations of both states
    prediction: Array | None = None  # of the new distance at the mean, as a matrix on d
    correction: Array | None = None  # of the mean, for each unit by which that prediction fails

    def centre(self, vector: Array, state_after: Callable[[Array], Array]) -> Array:
        """The median noise of a particle that enters in (s, 1). `state_after(noise)` is what it hands on."""
        distance = _within_reach(vector - self.entering, self.spreads and self.spreads[0])
        centre = self.noise + qd.apply(self.gain, distance)
        if self.prediction is None or self.correction is None:
            return centre
        error = state_after(centre) - self.following - qd.apply(self.prediction, distance)
        return centre + jnp.nan_to_num(qd.apply(self.correction, error), posinf=0.0, neginf=0.0)

    def offset(self, score: Array) -> Array:
        """The noise less its centre, for the normal scores n."""
        return qd.apply(self.root, score + self._stretch_of(score) * score * jnp.abs(score))

    def score(self, offset: Array) -> Array:
        """The inverse of `offset`."""
        stretched = qd.apply(self.whitener, offset)
        return 2 * stretched / (1 + jnp.sqrt(1 + 4 * self._stretch_of(stretched) * jnp.abs(stretched)))

    def log_density(self, score: Array) -> Array:
        """The log-density of the noise that has these normal scores."""
        log_slopes = jnp.log1p(2 * self._stretch_of(score) * jnp.abs(score))
        return -(score**2 / 2 + LOG_ROOT_TWO_PI + log_slopes).sum() - self.log_determinant

    def log_twist(self, vector: Array) -> Array:
        """The fit's log-density of all later data given the (s, 1) that is handed on, up to a constant."""
        distance = _within_reach(vector - self.following, self.spreads and self.spreads[1])
        return jnp.clip(jnp.nan_to_num(_quadratic(self.future, distance)), -_MAX_TWIST, _MAX_TWIST)

    def _stretch_of(self, score: Array) -> Array:
        return jnp.where(score > 0, self.stretch[0], self.stretch[1])


class Guides(NamedTuple):
    """All that one fit gives. Where it is not finite, the noise is standard normal and nothing is twisted."""

    first: Guide  # for the code before the scan
    steps: Guide  # (T, ...)
    is_finite: Array
    has_converged: Array


def guides_of(stages: Stages, found: Fit, is_trusted: bool) -> Guides:
    """The guides of a fit. If it `is_trusted`, no plain draws stand by, so it must have converged."""
    size = stages.size
    first_size = stages.first_noise.size
    points = found.guess.points
    conditional = rows_of(found.stages, slice(1, -1))
    states = points[:, size:] - stages.one
    # The constant term of a twist would only cost precision.
    futures = found.stages.curvature[1:] * (1 - np.outer(stages.one, stages.one))
    first_gain = found.first.lift[:first_size] * stages.one
    first = _guide(
        jnp.zeros(stages.width),
        states[1],
        states[0, :first_size],
        first_gain,
        found.first.covariance,
        futures[0],
    )
    steps = _guide(
        states[1:-1],
        states[2:],
        points[1:-1, :size],
        conditional.lift[:, :size],
        conditional.covariance,
        futures[1:],
    )

    def first_stage(noise: Array) -> tuple[Array, Array]:
        return stages.first(points[0].at[size : size + first_size].set(noise))

    def step_stretch(time: Array, guide: Guide, point: Array) -> Array:
        return _stretch(guide, lambda noise: stages.step(time, point.at[:size].set(noise)))

    first = first._replace(stretch=_stretch(first, first_stage))
    steps = steps._replace(stretch=jax.vmap(step_stretch)(stages.dynamics.times, steps, points[1:-1]))
    is_finite = jnp.isfinite(found.slope + first.log_determinant + steps.log_determinant.sum())
    is_finite &= found.has_converged | (not is_trusted)
    if not has_one_peak(stages.model):
        first, steps = _for_curved_dynamics(stages, found, first, steps)
    first, steps = where(is_finite, [first, steps], [_idle(first), _idle(steps)])
    return Guides(first, steps, is_finite, is_finite & found.has_converged)


def _guide(
    entering: Array, following: Array, noise: Array, gain: Array, covariance: Array, future: Array
) -> Guide:
    size = noise.shape[-1]
    root, log_determinant = qd.roots(covariance, size)
    whitener = root
    if size:
        whitener = mx.whitener(jnp.moveaxis(root.reshape(-1, size, size), 0, -1))
        whitener = jnp.moveaxis(whitener, -1, 0).reshape(root.shape)
    stretch = jnp.zeros((*noise.shape[:-1], 2, size))
    return Guide(entering, following, noise, gain, root, log_determinant, future, whitener, stretch)


def _idle(guide: Guide) -> Guide:
    unit = jnp.eye(guide.root.shape[-1])
    return jax.tree.map(jnp.zeros_like, guide)._replace(root=unit, whitener=unit)


def _stretch(guide: Guide, stage: Callable[[Array], tuple[Array, Array]]) -> Array:
    """The stretch with which each probe is as likely under the guide as under the model.

    Reference: Geweke, Bayesian Inference in Econometric Models Using Monte Carlo Integration.
    """

    def height(offset: Array) -> Array:
        log_density, following = stage(guide.noise + guide.gain[:, -1] + offset)
        return log_density + _quadratic(guide.future, following - guide.following)

    size = len(guide.noise)
    axes = _PROBE * guide.root.T
    heights = jax.vmap(height)(jnp.concatenate([jnp.zeros((1, size)), axes, -axes]))
    drops = jnp.nan_to_num(heights[0] - heights[1:], nan=jnp.inf).reshape(2, size)
    scores = jnp.sqrt(jnp.clip(2 * drops, _FLATTEST**2, _PROBE**2))
    return (_PROBE - scores) / scores**2


def _for_curved_dynamics(stages: Stages, found: Fit, first: Guide, steps: Guide) -> tuple[Guide, Guide]:
    """The guides with a limited reach, and with a correction for the curvature of the dynamics."""
    size = stages.size
    conditional = rows_of(found.stages, slice(1, -1))
    variances = jnp.diagonal(qd.covariances(found.chain, found.first, found.stages), axis1=1, axis2=2)
    spreads = jnp.sqrt(jnp.abs(variances[:, size:]))
    first = first._replace(spreads=(spreads[0], spreads[1]))
    steps = steps._replace(spreads=(spreads[1:-1], spreads[2:]))
    if not stages.noise.is_placed.any():
        return first, steps
    # Where the data pins the new state down, the noise must make up for the curvature of the dynamics.
    transition = found.chain.transition[1:-1]
    effect = transition[..., :size] * stages.noise.is_placed
    gram = qd.product(effect.mT, effect)
    gram += (1e-5 * gram + jnp.finfo(gram.dtype).tiny ** 0.5) * np.eye(size, dtype=gram.dtype)
    pinned = jnp.clip(1 - jnp.diagonal(conditional.covariance, axis1=1, axis2=2)[:, :size], 0.0, 1.0)
    undone = effect.mT / gram if size == 1 else jnp.linalg.solve(gram, effect.mT)
    prediction = qd.product(transition, conditional.lift)
    return first, steps._replace(prediction=prediction, correction=-pinned[..., None] * undone)


def _quadratic(curvature: Array, distance: Array) -> Array:
    return -qd.apply(qd.apply(curvature, distance)[None], distance)[0] / 2


def _within_reach(distance: Array, spread: Array | None) -> Array:
    """Far from the mode the quadratics mean nothing, and one stray particle could take all the weight."""
    if spread is None:
        return distance
    excess = jnp.where(spread > 0, jnp.abs(distance) / (_REACH * spread), 0.0).max()
    return jnp.where(spread > 0, distance / jnp.maximum(excess, 1.0), distance)
