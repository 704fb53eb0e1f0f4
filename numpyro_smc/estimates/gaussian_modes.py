"""Modes and densities of a Gaussian filter's or smoother's result."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_smc.errors import ModelError, is_concrete, quoted
from numpyro_smc.filters.gaussian_result import GaussianFilterResult
from numpyro_smc.filters.kalman_passes import Joints
from numpyro_smc.gaussian import matrices as mx
from numpyro_smc.gaussian.kalman import log_normal
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.program import labels
from numpyro_smc.smoothing.rts import GaussianSmootherResult
from numpyro_smc.smoothing.trellis import scored_coordinates

GaussianResult = GaussianFilterResult | GaussianSmootherResult


def _filtered(result: GaussianResult) -> GaussianFilterResult:
    return result.filtered if isinstance(result, GaussianSmootherResult) else result


def sites_of(result: GaussianResult, caller: str, initial: bool = False) -> list[str]:
    """The sites over which a step's density is joint, or those of the initial state."""
    model = _filtered(result)._checked_model(caller)
    if initial:
        return [name for name in model.drawn if ("value", name) in result._joints.opening.names]
    return scored_coordinates(model)


def mode(result: GaussianResult, caller: str) -> Sites:
    """`pf_map` or `ps_map`: the mode of a Gaussian is its mean."""
    initial = sites_of(result, caller, True) if isinstance(result, GaussianSmootherResult) else []
    return {name: result._means[name] for name in (*initial, *sites_of(result, caller))}


def log_density(result: GaussianResult, t: int | Array | None, points: Sites) -> Array:
    """`marginal_log_density`, (P,), at points (P, ...) of the sites that `sites_of` names."""
    found, is_flat = _log_density(_filtered(result)._lean(), result._joints, t, points)
    if is_concrete(is_flat) and np.any(is_flat):
        raise ModelError(
            f"Site {quoted(points)} has no density at t={t}, because some part of it is known exactly. "
            "Use the result's mean() and covariance()."
        )
    return found


@jax.jit
def _log_density(
    filtered: GaussianFilterResult, joints: Joints, time: Array | None, points: Sites
) -> tuple[Array, Array]:
    step, joint = filtered._step(), joints.opening
    if time is not None:
        time = jnp.asarray(time, jnp.int32) % step.program.num_steps
        joint = jax.tree.map(lambda leaf: leaf[time], joints.steps)
        joint = step.with_recorded(time, joint, {}, step.linearity.recorded)
    mean, cov = joint.marginal(labels("value", points))
    rows = jnp.concatenate([cloud.reshape(len(cloud), -1) for cloud in points.values()], 1).T
    is_flat = (mx.diagonal(mx.cholesky(cov, semidefinite=True)) == 0).any()
    return jnp.where(is_flat, jnp.nan, log_normal(rows - mean, cov)), is_flat
