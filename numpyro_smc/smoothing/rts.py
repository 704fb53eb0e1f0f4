"""The Rauch-Tung-Striebel smoother, and what else follows from a `GaussianFilter`'s result.

Reference: Kokkala, Particle and Sigma-Point Methods for State and Parameter Estimation, section 2.5.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, random

from numpyro_smc.filters import kalman_passes
from numpyro_smc.filters.gaussian_result import (
    GaussianFilterResult,
    GaussianSummaries,
    draw_state,
    moments_of,
    moments_over_time,
)
from numpyro_smc.filters.kalman_passes import Joints
from numpyro_smc.filters.kalman_step import unflattened
from numpyro_smc.gaussian import matrices as mx
from numpyro_smc.gaussian.joint import Joint
from numpyro_smc.gaussian.rules import Cubature, Rule
from numpyro_smc.model.dynamics import Sites, State, continued_path
from numpyro_smc.model.graph import Label
from numpyro_smc.model.program import labels
from numpyro_smc.particles.streams import fast_key


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class GaussianSmootherResult(GaussianSummaries):
    """The Gaussian of each state given all the data.

    `mean`, `covariance`, `std` and `quantile` include the initial-state sites, which have no time axis.

    :ivar filtered: the filter's result that was smoothed.
    """

    filtered: GaussianFilterResult
    _means: Sites
    _covariances: Sites
    _joints: Joints

    @property
    def log_likelihood(self) -> Array:
        """The filter's log-likelihood."""
        return self.filtered.log_likelihood

    def __repr__(self) -> str:
        steps = jnp.shape(self.filtered.step_log_likelihood)[-1]
        return f"GaussianSmootherResult(sites={list(self._means)}, steps={steps})"


def smooth(filtered: GaussianFilterResult) -> GaussianSmootherResult:
    """`forward_backward` for a Gaussian filter's result."""
    filtered._checked_model("forward_backward")
    return GaussianSmootherResult(filtered, *_smooth(filtered._lean()))


@jax.jit
def _smooth(filtered: GaussianFilterResult) -> tuple[Sites, Sites, Joints]:
    step = filtered._step()
    joints = kalman_passes.backward(step.linearity, filtered._joints)
    initial = [name for name in step.model.drawn if ("value", name) in joints.opening.names]
    first = jax.tree.map(lambda leaf: leaf[0], moments_of(step.graph, joints.opening, initial))
    means, covariances = moments_over_time(step, joints.steps, ())
    return first[0] | means, first[1] | covariances, joints


def sample(rng_key: Array, filtered: GaussianFilterResult, num_samples: int) -> Sites:
    """`backward_sample` for a Gaussian filter's result."""
    filtered._checked_model("backward_sample")
    return _sample(rng_key, filtered._lean(), num_samples)


@functools.partial(jax.jit, static_argnames="num_samples")
def _sample(rng_key: Array, filtered: GaussianFilterResult, num_samples: int) -> Sites:
    step = filtered._step()
    model, joints = step.model, kalman_passes.backward(step.linearity, filtered._joints)

    def whole(key: Array) -> Sites:
        return step.dynamics.with_deterministic(kalman_passes.draw_gaussian_sites(key, step, joints, {}))

    def continuing(key: Array) -> Sites:
        first_key, rows_key = random.split(key)
        first = draw_state(first_key, step, joints.opening, "init")
        path = first.static | kalman_passes.draw_rows(rows_key, step, joints.steps, first, {})
        return continued_path(model, first.carry, path)

    return jax.vmap(continuing if filtered._is_resumed else whole)(
        random.split(fast_key(rng_key), num_samples)
    )


class SigmaPoints(NamedTuple):
    """Weighted points of a joint smoothing Gaussian. Leaves are (P, ...), or (T, P, ...) for the steps."""

    state: State
    values: Sites
    weights: Array  # (P,)


def sigma_points(smoothed: GaussianSmootherResult) -> tuple[SigmaPoints, SigmaPoints, SigmaPoints]:
    """Points for the expectation of any function of one stage, such as its log-density.

    They are those of the filter's rule, or the cubature rule's if its degree is below 2.

    :return: the `values` of the sites before the scan; each step's entering `state` jointly with the
        `values` of its latent sites; and the final `state`.
    """
    step, (opening, steps) = smoothed.filtered._step(), smoothed._joints
    model, linearity = step.model, step.linearity
    rule: Rule = step.rule if step.rule.degree >= 2 else Cubature()

    def points(joint: Joint, wanted: Sequence[Label], state: bool, names: Sequence[str]) -> Any:
        mean, cov = joint.marginal(wanted)
        units, weights = rule.points(len(mean)) if len(mean) else (jnp.zeros((0, 1)), jnp.ones(1))
        rows = mean + mx.product(mx.cholesky(cov, semidefinite=True), jnp.asarray(units)[..., None])[..., 0]
        found = {
            name: jnp.moveaxis(value, -1, 0)
            for (_, name), value in unflattened(step.graph, wanted, rows).items()
        }
        carried = State({}, {})
        if state:
            carried = State({i: found[i] for i in linearity.leaves}, {n: found[n] for n in linearity.static})
        return SigmaPoints(carried, {name: found[name] for name in names}, jnp.asarray(weights))

    pair = [*linearity.state("carry"), *labels("value", model.states)]
    paired = jax.vmap(lambda joint: points(joint, pair, True, model.states))(steps)
    return (
        points(opening, labels("value", model.drawn), False, model.drawn),
        paired._replace(weights=paired.weights[0]),
        points(jax.tree.map(lambda leaf: leaf[-1], steps), linearity.state("next"), True, ()),
    )
