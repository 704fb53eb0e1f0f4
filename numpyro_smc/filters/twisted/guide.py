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

from numpyro_smc.filters.twisted.laplace import PathFit
from numpyro_smc.filters.twisted.noise import TILT_UNIT, Noise
from numpyro_smc.filters.twisted.stages import Stages
from numpyro_smc.gaussian import matrices as mx
from numpyro_smc.gaussian import quadratic as qd
from numpyro_smc.gaussian.kalman import LOG_ROOT_TWO_PI
from numpyro_smc.model.analysis.peaks import has_one_peak
from numpyro_smc.particles.trees import rows_of, where

_MAX_TWIST = 1e3  # in logs. A larger one would not cancel in float32.
_REACH = 4.0  # the distance from the mode within which the fit is believed, in its standard deviations
_PROBE = 3.0  # the distance of a probe from the mode, in the same units: about as far as draws go
_FLATTEST = 0.6  # the least normal score that a probe may stand for, which bounds the stretch
_MAX_TAIL_STRETCH = 0.3  # that is added on both sides
_RIDGE = 1e-5  # relative, on the diagonal of the normal equations for the correction


class Guide(NamedTuple):
    """The guide of one stage, in the distance d = (s, 1) - `entering` of a particle's state.

    The stage's k coordinates of noise are drawn as noise + gain @ d + root @ (n + stretch n |n|), where the
    normal scores n are standard normal. The spreads and the correction are None if the path has one peak.

    A count has no normal score. Its coordinate is its tilt, and the count that is then drawn moves the later
    coordinates by `response`, as its own noise would have.
    """

    entering: Array  # (w,): the fit's (s, 0) for the state that enters the stage
    following: Array  # (w,): the same for the state that the stage hands on
    noise: Array  # (k,): the fit's noise
    gain: Array  # (k, w)
    root: Array  # (k, k): a Cholesky factor of the noise's covariance given the entering state
    log_determinant: Array  # of the root
    future: Array  # (w, w): the twist's curvature in the new distance, which is that from `following`
    whitener: Array  # (k, k): the inverse of the root
    stretch: Array  # (2, k): for n above and below zero
    spreads: tuple[Array, Array] | None = None  # (w,): the standard deviations of both states
    prediction: Array | None = None  # (w, w): of the new distance at the mean, as a matrix on d
    correction: Array | None = None  # (k, w): of the mean, for each unit by which that prediction fails
    response: Array | None = None  # (k, k): of the noise, to each count's score and each other's surprise

    def centre(self, vector: Array, state_after: Callable[[Array], Array]) -> Array:
        """Return the median noise (k,) of a particle that enters in `vector`, which is its (s, 1).

        :param state_after: gives the (s, 1) that the particle would hand on with some noise.
        """
        distance = vector - self.entering
        if self.spreads is not None:
            entering_spread, _ = self.spreads
            distance = _within_reach(distance, entering_spread)
        centre = self.noise + qd.apply(self.gain, distance)
        if self.prediction is None or self.correction is None:
            return centre
        error = state_after(centre) - self.following - qd.apply(self.prediction, distance)
        return centre + jnp.nan_to_num(qd.apply(self.correction, error), posinf=0.0, neginf=0.0)

    def offset(self, score: Array) -> Array:
        """Return the noise less its centre, root @ (n + stretch n |n|), for the normal scores n."""
        return qd.apply(self.root, score + self._stretch_of(score) * score * jnp.abs(score))

    def score(self, offset: Array) -> Array:
        """Return the normal scores that give an `offset`, by solving the quadratic for each."""
        stretched = qd.apply(self.whitener, offset)
        return 2 * stretched / (1 + jnp.sqrt(1 + 4 * self._stretch_of(stretched) * jnp.abs(stretched)))

    def log_density(self, score: Array, is_tilted: np.ndarray) -> Array:
        """Return the log-density of the noise that has these normal scores, without the tilted sites."""
        log_slopes = jnp.log1p(2 * self._stretch_of(score) * jnp.abs(score))
        terms = score**2 / 2 + LOG_ROOT_TWO_PI + log_slopes
        if is_tilted.any():
            return -(terms + jnp.log(jnp.diagonal(self.root)))[~is_tilted].sum()
        return -terms.sum() - self.log_determinant

    def log_twist(self, vector: Array) -> Array:
        """Return the fit's log-density of all later data given the (s, 1) handed on, up to a constant."""
        distance = vector - self.following
        log_twist = _quadratic(self.future, distance)
        if self.spreads is not None:
            # A stray particle gains nothing beyond the reach, but must not be spared its loss either.
            _, following_spread = self.spreads
            log_twist = jnp.minimum(
                log_twist, _quadratic(self.future, _within_reach(distance, following_spread))
            )
        return jnp.clip(jnp.nan_to_num(log_twist), -_MAX_TWIST, _MAX_TWIST)

    def _stretch_of(self, score: Array) -> Array:
        """Return for each score the stretch of its side."""
        return jnp.where(score > 0, self.stretch[0], self.stretch[1])


class Guides(NamedTuple):
    """All that one fit gives."""

    first: Guide  # for the code before the scan
    steps: Guide  # (T, ...)
    is_finite: Array  # If the fit is not, the guides draw standard normal noise and twist nothing.
    has_converged: Array  # whether it is finite and its search converged


def guides_of(stages: Stages, found: PathFit, is_trusted: bool) -> Guides:
    """Return the guides of a fit. If it `is_trusted`, no plain draws stand by, so it must have converged."""
    size = stages.size
    first_size = stages.first_noise.size
    points = found.guess.points
    conditional = rows_of(found.stages, slice(1, -1))
    states = points[:, size:] - stages.one
    # The constant term of a twist would only cost precision.
    futures = found.stages.curvature[1:] * (1 - np.outer(stages.one, stages.one))
    # The noise before the scan lies in the place of the first stage's state, and no state comes before it.
    first = _unstretched_guide(
        entering=jnp.zeros(stages.width),
        following=states[1],
        noise=states[0, :first_size],
        gain=found.first.lift[:first_size] * stages.one,
        covariance=found.first.covariance,
        future=futures[0],
    )
    steps = _unstretched_guide(
        entering=states[1:-1],
        following=states[2:],
        noise=points[1:-1, :size],
        gain=conditional.lift[:, :size],
        covariance=conditional.covariance,
        future=futures[1:],
    )

    def first_stage(noise: Array) -> tuple[Array, Array]:
        return stages.first(points[0].at[size : size + first_size].set(noise))

    def step_stretch(time: Array, guide: Guide, point: Array) -> Array:
        return _stretch(guide, lambda noise: stages.step(time, point.at[:size].set(noise)))

    if not stages.first_noise.is_tilted.all():
        first = first._replace(stretch=_stretch(first, first_stage) * ~stages.first_noise.is_tilted)
    if not stages.noise.is_tilted.all():
        stretches = jax.vmap(step_stretch)(stages.dynamics.times, steps, points[1:-1])
        steps = steps._replace(stretch=stretches * ~stages.noise.is_tilted)
    if stages.has_tilts:
        first_precision, precisions = stages.precisions(points)
        first = _with_response(stages.first_noise, first, first_precision)
        steps = _with_response(stages.noise, steps, precisions)
    is_finite = jnp.isfinite(found.slope + first.log_determinant + steps.log_determinant.sum())
    if is_trusted:
        is_finite &= found.has_converged
    if not has_one_peak(stages.model):
        first, steps = _with_spreads(stages, found, first, steps)
        if stages.noise.is_placed.any() and not stages.has_tilts:
            steps = _with_correction(stages, found, steps)
    first, steps = where(is_finite, [first, steps], [_idle(first), _idle(steps)])
    return Guides(first, steps, is_finite, is_finite & found.has_converged)


def _unstretched_guide(
    entering: Array, following: Array, noise: Array, gain: Array, covariance: Array, future: Array
) -> Guide:
    """Return the Gaussian guide of one stage, or those of a batch of stages."""
    size = noise.shape[-1]
    root, log_determinant = qd.roots(covariance, size)
    whitener = root
    if size:
        # `matrices` has the batch on the last axis.
        whitener = mx.whitener(jnp.moveaxis(root.reshape(-1, size, size), 0, -1))
        whitener = jnp.moveaxis(whitener, -1, 0).reshape(root.shape)
    stretch = jnp.zeros((*noise.shape[:-1], 2, size))
    return Guide(entering, following, noise, gain, root, log_determinant, future, whitener, stretch)


def _with_response(noise: Noise, guide: Guide, precision: Array) -> Guide:
    """Return the guide with the regression of all its noise on the surprise in each block's, in their order.

    A count's score s stands for a surprise of s / information in its tilt, as in a step of Fisher's scoring.
    """
    if not noise.tilted:
        return guide
    same_block = np.zeros((noise.size, noise.size), bool)
    for span in noise.spans.values():
        same_block[span, span] = True
    surprise_of_score = jnp.where(noise.is_tilted, TILT_UNIT / precision, 1.0)
    regression = qd.product(guide.root, jnp.where(same_block, guide.whitener, 0.0))
    return guide._replace(response=regression * surprise_of_score[..., None, :])


def _idle(guide: Guide) -> Guide:
    """Return a guide of the same form that draws standard normal noise and twists nothing."""
    unit = jnp.eye(guide.root.shape[-1])
    idle = jax.tree.map(jnp.zeros_like, guide)._replace(root=unit, whitener=unit)
    return idle if guide.response is None else idle._replace(response=unit)


def _stretch(guide: Guide, stage: Callable[[Array], tuple[Array, Array]]) -> Array:
    """Return the stretch (2, k) with which each probe is as likely under the guide as under the model.

    If the log-density drops by D at a probe, it has the normal score n = sqrt(2 D), and the stretch solves
    n + stretch n^2 = `_PROBE`. A guide is never made narrower. What both sides share shows heavy tails,
    which go on far beyond the probes, so it counts twice. That nearly gives the quantiles of Student's t.

    :param stage: gives the stage's log-density, and the (s, 1) that it hands on, for some noise.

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
    stretch = (_PROBE - scores) / scores**2
    return stretch + jnp.minimum(stretch.min(0), _MAX_TAIL_STRETCH)


def _with_spreads(stages: Stages, found: PathFit, first: Guide, steps: Guide) -> tuple[Guide, Guide]:
    """Return the guides with the standard deviations of their states, which limit their reach."""
    spreads = found.spreads()[:, stages.size :]
    if stages.has_tilts:
        spreads = jnp.maximum(spreads, 1.0)  # However rare an event is, it moves a count by a whole unit.
    first = first._replace(spreads=(spreads[0], spreads[1]))
    steps = steps._replace(spreads=(spreads[1:-1], spreads[2:]))
    return first, steps


def _with_correction(stages: Stages, found: PathFit, steps: Guide) -> Guide:
    """Return the steps' guides with a correction for the curvature of the dynamics.

    Where the data pins the new state down, the noise must make up for the error e of the linear dynamics.
    If B is the noise's effect on that state, least squares gives the change -(B'B)^-1 B' e. Each coordinate
    takes the share of it by which the data has reduced its variance from 1.
    """
    size = stages.size
    conditional = rows_of(found.stages, slice(1, -1))
    transition = found.chain.transition[1:-1]
    effect = transition[..., :size] * stages.noise.is_placed
    gram = qd.product(effect.mT, effect)
    gram += (_RIDGE * gram + jnp.finfo(gram.dtype).tiny ** 0.5) * np.eye(size, dtype=gram.dtype)
    inverse_effect = effect.mT / gram if size == 1 else jnp.linalg.solve(gram, effect.mT)
    variances = jnp.diagonal(conditional.covariance, axis1=1, axis2=2)[:, :size]
    pinned = jnp.clip(1 - variances, 0.0, 1.0)
    prediction = qd.product(transition, conditional.lift)
    return steps._replace(prediction=prediction, correction=-pinned[..., None] * inverse_effect)


def _quadratic(curvature: Array, distance: Array) -> Array:
    """Return -d' curvature d / 2."""
    return -qd.apply(qd.apply(curvature, distance)[None], distance)[0] / 2


def _within_reach(distance: Array, spread: Array) -> Array:
    """Shorten a distance until no coordinate is more than `_REACH` times its `spread`.

    Far from the mode the quadratics mean nothing, and one stray particle could take all the weight.
    """
    excess = jnp.where(spread > 0, jnp.abs(distance) / (_REACH * spread), 0.0).max()
    return jnp.where(spread > 0, distance / jnp.maximum(excess, 1.0), distance)
