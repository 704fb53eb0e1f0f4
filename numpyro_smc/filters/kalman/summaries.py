"""Moments, modes and densities of the Gaussians in a filter's or smoother's result."""

import functools
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from numpyro_smc.errors import ModelError, is_concrete, quoted
from numpyro_smc.filters.kalman.passes import Joints
from numpyro_smc.filters.kalman.step import KalmanStep, wrapping
from numpyro_smc.filters.marginals import ClosedForm, Contents
from numpyro_smc.filters.own_shapes import mode_sites
from numpyro_smc.gaussian import factors
from numpyro_smc.gaussian import matrices as mx
from numpyro_smc.gaussian.joint import Joint
from numpyro_smc.gaussian.kalman import log_normal
from numpyro_smc.gaussian.rules import Rule
from numpyro_smc.model.analysis.linearity import linearity_of
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.resuming.ending import whole_model
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import Program, labels
from numpyro_smc.particles.angles import wrapped


def moments_of(program: Program, joint: Joint, names: Iterable[str]) -> tuple[Sites, Sites]:
    """Return each site's means (B, *shape), and the covariances (B, *shape, *shape)."""
    means = {}
    covariances = {}
    for name in names:
        law = joint.marginal([("value", name)])
        mean = jnp.moveaxis(law.mean, -1, 0)
        cov = jnp.moveaxis(law.cov, -1, 0)
        if name in program.angles:
            mean = wrapped(mean)
        # The site may be a pytree, whose leaves lie one after another in the Gaussian.
        types, tree = jax.tree.flatten(program.graph.type_of(("value", name)))
        ends = np.cumsum([leaf.size for leaf in types], dtype=int)
        spans = [(slice(end - leaf.size, end), leaf.shape) for leaf, end in zip(types, ends, strict=True)]
        means[name] = jax.tree.unflatten(
            tree, [mean[:, rows].reshape(len(mean), *shape) for rows, shape in spans]
        )
        covariances[name] = jax.tree.unflatten(
            tree, [cov[:, rows, rows].reshape(len(mean), *shape, *shape) for rows, shape in spans]
        )
    return means, covariances


def variance_of(mean: Array, covariance: Array) -> Array:
    """Return the diagonal of a covariance (..., *shape, *shape), for a mean (..., *shape)."""
    leading = mean.shape[: 2 * mean.ndim - covariance.ndim]
    size = int(np.prod(mean.shape[len(leading) :]))
    diagonal = jnp.diagonal(covariance.reshape(*leading, size, size), axis1=-2, axis2=-1)
    return jnp.maximum(diagonal, 0).reshape(mean.shape)


def moments_over_time(step: KalmanStep, steps: Joint, static: Iterable[str]) -> tuple[Sites, Sites]:
    """Return `moments_of` the step's sites and the sites `static`, with time in place of the batch."""

    def describe(time: Array, joint: Joint) -> tuple[Sites, Sites]:
        joint = step.with_recorded(time, joint, {}, step.linearity.recorded)
        names = [name for name in step.program.names("step") if ("value", name) in joint.names]
        return jax.tree.map(lambda leaf: leaf[0], moments_of(step.program, joint, [*static, *names]))

    return jax.vmap(describe)(step.dynamics.times, steps)


class Gaussians(ClosedForm):
    """Marginals that are one Gaussian for each row, from a filter or a smoother.

    :ivar means: `{site: (T, *shape)}`. That of an angle lies between -pi and pi.
    :ivar covariances: `{site: (T, *shape, *shape)}`.
    :ivar joints: the joint Gaussians of each step's entering state, its sites and its next state.
    """

    means: Sites
    covariances: Sites
    joints: Joints

    def mean(self) -> Sites:
        return dict(self.means)

    def std(self) -> Sites:
        return jax.tree.map(lambda *moments: jnp.sqrt(variance_of(*moments)), self.means, self.covariances)

    def quantile(self, q: Array) -> Sites:
        scores = ndtri(q)

        def quantiles(mean: Array, covariance: Array, std: Array) -> Array:
            rank = covariance.ndim - mean.ndim
            axes = tuple(range(mean.ndim - rank, mean.ndim - rank + scores.ndim))
            mean = jnp.expand_dims(mean, axes)
            std = jnp.expand_dims(std, axes)
            return mean + jnp.where(std == 0, 0.0, std * scores.reshape(scores.shape + (1,) * rank))

        return jax.tree.map(quantiles, self.means, self.covariances, self.std())

    def contents(self) -> Contents:
        return super().contents()._replace(covariances=self.covariances)

    def density_sites(self, initial: bool) -> list[str]:
        names = super().density_sites(initial)
        return [name for name in names if not initial or ("value", name) in self.joints.opening.names]

    def mode(self) -> Sites:
        """Return the means, because the mode of a Gaussian is its mean."""
        initial = [] if self.filtered is self else self.density_sites(initial=True)
        return {
            name: self.means[name]
            for name in (*initial, *mode_sites(whole_model(self.filtered.model, "A mode")))
        }

    def log_density(self, t: int | Array | None, points: Sites) -> Array:
        found, is_flat = _log_density(
            self.filtered.model, self.filtered.algorithm.rule, self.joints, t, points
        )
        if is_concrete(is_flat) and np.any(is_flat):
            raise ModelError(
                f"Site {quoted(points)} has no density at t={t}, because some part of it is known exactly. "
                "Use the result's mean() and covariance()."
            )
        return found


@functools.partial(jax.jit, static_argnames="rule")
def _log_density(
    model: StateSpace, rule: Rule, joints: Joints, time: Array | None, points: Sites
) -> tuple[Array, Array]:
    """Return the normal log-densities (P,) at points (P, ...), and whether the covariance is singular."""
    step = KalmanStep(model, linearity_of(model), rule)
    joint = joints.opening
    if time is not None:
        time = jnp.asarray(time, jnp.int32) % step.program.num_steps
        joint = jax.tree.map(lambda leaf: leaf[time], joints.steps)
        joint = step.with_recorded(time, joint, {}, step.linearity.recorded)
    mean, root = joint.marginal(labels("value", points))
    rows = jnp.concatenate([cloud.reshape(len(cloud), -1) for cloud in points.values()], 1).T
    lower = factors.triangular(root, factors.DOUBTFUL)
    wrap = wrapping(step.program, joint.only(labels("value", points)).parts) or jnp.asarray
    return log_normal(wrap(rows - mean), lower), (mx.diagonal(lower) == 0).any()
