"""Checks of a tracking model that need its parameters' values."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_smc._private import eval_context
from numpyro_smc.errors import ModelError, is_concrete, warn, warn_if
from numpyro_smc.gaussian import factors
from numpyro_smc.gaussian.kalman import Factored, predict
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.trees import take
from numpyro_smc.tracking.model.rows import too_coarse
from numpyro_smc.tracking.model.specification import arrays_of, is_affine, is_faulty, tracking_model_of
from numpyro_smc.tracking.model.timeline import BLURRED, NOTABLE_BLUR

_FAULTY = (
    "The log-likelihood is NaN, because the traced data of multi_target has times that float32 blurs, an "
    "unknown sensor, or a partly measured row with no density. Call it without jit, to be told which."
)


# In correlations: how far rounding may take a covariance from being symmetric and positive semi-definite.
_COVARIANCE_TOLERANCE = 1e-4
# A measurement is too coarse if its rounding exceeds this share of its noise's standard deviation.
_COARSEST = 0.05
# Two steps of the transition should give the moments of one twice as long, to within this share of them.
_STEP_TOLERANCE = 1e-2


class _Samples(NamedTuple):
    """The model's functions, evaluated at a typical state and a typical gap between rows."""

    covariances: dict[str, Array]  # those of the birth and the transition, and the observation's in each row
    moments: list[tuple[Array, Array]]  # a mean and a covariance, each after one long step and two short ones
    sizes: Array  # (M, p), the absolute values of the measurements
    newborn_variances: Array  # (M, p), the variances of a newborn's next measurement


@jax.jit
def _evaluate(model: StateSpace) -> _Samples:
    tracking = tracking_model_of(model, "cubature")  # which needs no derivative
    state = tracking.birth.mean[:, 0]
    span = tracking.timeline.gap(0, -1)
    gap = jnp.where(span > 0, span / jnp.maximum(tracking.timeline.instant[-1], 1), 1.0)[None]
    rows = tracking.rows
    every = jnp.arange(tracking.timeline.size)
    is_measured = jnp.ones(rows.values.shape, bool) if rows.is_measured is None else rows.is_measured
    kept = is_measured & rows.is_present
    _, noise = jax.vmap(lambda entry: tracking.observation(state, entry), -1, -1)(rows.entries)
    _, birth = arrays_of(model)
    _, process_noise = tracking.transition(state, gap[0])
    covariances = {
        "birth": birth.cov,
        "transition": process_noise[..., None],
        "observation": jnp.where(kept[:, None] & kept, noise, 0.0),
    }
    offset = jnp.sqrt(jnp.diag(birth.cov[..., 0]))[:, None]
    known = Factored(tracking.birth.mean + offset, 0 * tracking.birth.root)
    at_once = tracking.moved(known, 2 * gap)
    in_two = tracking.moved(tracking.moved(known, gap), gap)
    newborn = take(tracking.moved(tracking.birth, gap), 0 * every)
    variances = predict(newborn, tracking.sensor(newborn, every)).cov.diagonal()
    moments = [(at_once.mean, in_two.mean), (at_once.cov, in_two.cov)]
    return _Samples(covariances, moments, jnp.abs(rows.values.T), variances)


def check_tracking_model(model: StateSpace) -> None:
    """Raise for a covariance that is invalid or too wide. Warn if the transition is no discretisation."""
    if not is_concrete(model):
        timeline, _ = arrays_of(model)
        warn_if(timeline.blur() > NOTABLE_BLUR, BLURRED)
        warn_if(is_faulty(model), _FAULTY)
        return
    with eval_context():
        samples = jax.device_get(_evaluate(model))
    for name, batch in samples.covariances.items():
        _check_covariances(model, name, batch)
    _check_precision(samples)
    agree = (np.abs(one - two).max() <= _STEP_TOLERANCE * np.abs(one).max() for one, two in samples.moments)
    if is_affine(model) and not all(agree):
        warn(
            "Two steps of `transition` differ from one step that is twice as long. A target moves in one "
            "step from each of its measurements to the next, so the transition should hold for any dt, as "
            "smc.tracking.constant_velocity does."
        )


def _check_covariances(model: StateSpace, name: str, batch: np.ndarray) -> None:
    """Raise unless all matrices (d, d, B) are symmetric and positive semi-definite."""
    cov = np.moveaxis(batch, -1, 0)
    scale = np.sqrt(np.abs(batch.diagonal()))
    scale = np.where(scale > 0, scale, 1.0)
    correlation = np.nan_to_num(cov / scale[:, None] / scale[..., None], nan=-1.0)
    is_valid = (np.abs(correlation - correlation.swapaxes(1, 2)) < _COVARIANCE_TOLERANCE).all((1, 2))
    is_valid &= np.linalg.eigvalsh(correlation).min(1) > -_COVARIANCE_TOLERANCE
    if is_valid.all():
        return
    first = is_valid.argmin()
    timeline, _ = arrays_of(model)
    row = f" for row {timeline.order[first]}" if name == "observation" else ""
    raise ModelError(
        f"The covariance of `{name}` is not symmetric and positive semi-definite{row}: "
        f"{cov[first].tolist()}. Give a covariance, not its Cholesky factor, and check the parameters."
    )


def _check_precision(samples: _Samples) -> None:
    """Raise if rounding would swamp the observation noise, in the data or in a newborn's Kalman update."""
    noise = samples.covariances["observation"].diagonal()
    eps = np.finfo(samples.sizes.dtype).eps
    is_coarse = ((noise > 0) & (samples.sizes * eps > _COARSEST * np.sqrt(noise))).any(0)
    if is_coarse.any():
        column = is_coarse.argmax()
        raise too_coarse(column, samples.sizes[:, column].max())
    is_swamped = (noise > 0) & (samples.newborn_variances * (factors.DOUBTFUL * eps) ** 2 > noise)
    has_unmeasured_part = len(samples.covariances["birth"]) > noise.shape[1]
    if has_unmeasured_part and is_swamped.any():
        raise ModelError(
            "`birth` is so much wider than the observation noise that floats of this width lose accuracy in "
            "the Kalman filter. Narrow it, or call numpyro.enable_x64() first."
        )
