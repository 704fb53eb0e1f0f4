"""Checks of a tracking model that need its parameters' values."""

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


@jax.jit
def _probes(model: StateSpace) -> tuple[dict[str, Array], list[tuple[Array, Array]], Array, Array]:
    """The three covariances, with one of the observation for each row; a target's moments after a gap taken
    in one step and in two; and for each element of each row, its size and its variance for a newborn."""
    tracking = tracking_model_of(model, "cubature")  # which needs no derivative
    state = tracking.birth.mean[:, 0]
    span = tracking.timeline.gap(0, -1)
    gap = jnp.where(span > 0, span / jnp.maximum(tracking.timeline.instant[-1], 1), 1.0)[None]
    rows = tracking.rows
    every = jnp.arange(tracking.timeline.size)
    kept = (
        jnp.ones(rows.values.shape, bool) if rows.is_measured is None else rows.is_measured
    ) & rows.is_present
    noise = jax.vmap(lambda entry: tracking.observation(state, entry)[1], -1, -1)(rows.entries)
    covariances = {
        "birth": arrays_of(model)[1].cov,
        "transition": tracking.transition(state, gap[0])[1][..., None],
        "observation": jnp.where(kept[:, None] & kept, noise, 0.0),
    }
    offset = jnp.sqrt(jnp.diag(covariances["birth"][..., 0]))[:, None]
    known = Factored(tracking.birth.mean + offset, 0 * tracking.birth.root)
    at_once = tracking.moved(known, 2 * gap)
    in_two = tracking.moved(tracking.moved(known, gap), gap)
    newborn = take(tracking.moved(tracking.birth, gap), 0 * every)
    spread = predict(newborn, tracking.sensor(newborn, every)).cov.diagonal()
    pairs = [(at_once.mean, in_two.mean), (at_once.cov, in_two.cov)]
    return covariances, pairs, jnp.abs(rows.values.T), spread


def check_tracking_model(model: StateSpace) -> None:
    """Raise for a covariance that is invalid or too wide. Warn if the transition is no discretisation."""
    if not is_concrete(model):
        warn_if(arrays_of(model)[0].blur() > NOTABLE_BLUR, BLURRED)
        warn_if(is_faulty(model), _FAULTY)
        return
    with eval_context():
        covariances, pairs, size, spread = jax.device_get(_probes(model))
    for name, batch in covariances.items():
        cov = np.moveaxis(batch, -1, 0)
        scale = np.sqrt(np.abs(batch.diagonal()))
        scale = np.where(scale > 0, scale, 1.0)
        unit = np.nan_to_num(cov / scale[:, None] / scale[..., None], nan=-1.0)
        is_valid = (np.abs(unit - unit.swapaxes(1, 2)) < 1e-4).all((1, 2))
        is_valid &= np.linalg.eigvalsh(unit).min(1) > -1e-4
        if not is_valid.all():
            row = f" for row {arrays_of(model)[0].order[is_valid.argmin()]}" * (name == "observation")
            raise ModelError(
                f"The covariance of `{name}` is not symmetric and positive semi-definite{row}: "
                f"{cov[is_valid.argmin()].tolist()}. Give a covariance, not its Cholesky factor, and check "
                "the parameters."
            )
    noise = covariances["observation"].diagonal()
    eps = np.finfo(size.dtype).eps
    if np.any(is_coarse := ((noise > 0) & (size * eps > 0.05 * np.sqrt(noise))).any(0)):
        raise too_coarse(is_coarse.argmax(), size[:, is_coarse.argmax()].max())
    is_swamped = (noise > 0) & (spread * (factors.DOUBTFUL * eps) ** 2 > noise)
    if len(covariances["birth"]) > noise.shape[1] and is_swamped.any():
        raise ModelError(
            "`birth` is so much wider than the observation noise that floats of this width lose accuracy in "
            "the Kalman filter. Narrow it, or call numpyro.enable_x64() first."
        )
    agree = (np.abs(a - b).max() <= 1e-2 * np.abs(a).max() for a, b in pairs)
    if is_affine(model) and not all(agree):
        warn(
            "Two steps of `transition` differ from one step that is twice as long. A target moves in one "
            "step from each of its measurements to the next, so the transition should hold for any dt, as "
            "smc.tracking.constant_velocity does."
        )
