"""Checks of a tracking model that need its parameters' values."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_smc._private import eval_context
from numpyro_smc.errors import ModelError, is_concrete, warn, warn_if
from numpyro_smc.gaussian.kalman import Gaussian, predict
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.tracking.specification import arrays_of, is_affine, scene_of, too_coarse
from numpyro_smc.tracking.timeline import BLURRED, are_blurred


@jax.jit
def _probes(model: StateSpace) -> tuple[dict[str, Array], Gaussian, Gaussian, Array, Array]:
    """The three covariances; a newborn after a gap taken in one step and in two; and for each element
    of a measurement, its largest value and its variance for a newborn."""
    scene = scene_of(model, "extended")
    state, span = scene.birth.mean[:, 0], scene.timeline.gap(0, -1)
    gap = jnp.where(span > 0, span / jnp.maximum(scene.timeline.scan[-1], 1), 1.0)[None]
    covariances = {
        "birth": scene.birth.cov[..., 0],
        "transition": scene.transition(state, gap[0])[1],
        "observation": scene.observation(state)[1],
    }
    known = Gaussian(
        scene.birth.mean + jnp.sqrt(jnp.diag(covariances["birth"]))[:, None], 0 * scene.birth.cov
    )
    at_once, in_two = scene.moved(known, 2 * gap), scene.moved(scene.moved(known, gap), gap)
    newborn = scene.moved(scene.birth, gap)
    spread = jnp.diag(predict(newborn, scene.sensor(newborn)).cov[..., 0])
    return covariances, at_once, in_two, jnp.abs(scene.measurements).max(1), spread


def check_scene(model: StateSpace) -> None:
    """Raise for an invalid covariance, and warn for a transition that is no discretisation in time."""
    if not is_concrete(model):
        time = arrays_of(model)[0].time
        warn_if(are_blurred(time.high, jnp) & ~time.low.any(), BLURRED)
        return
    with eval_context():
        covariances, at_once, in_two, size, spread = jax.device_get(_probes(model))
    for name, cov in covariances.items():
        scale = np.sqrt(np.abs(np.diag(cov)))
        unit = cov / np.outer(*2 * [np.where(scale > 0, scale, 1.0)])
        if not (np.allclose(unit, unit.T, atol=1e-4) and np.linalg.eigvalsh(unit).min() > -1e-4):
            raise ModelError(
                f"The covariance of `{name}` is not symmetric and positive semi-definite: "
                f"{cov.tolist()}. Give a covariance, not its Cholesky factor, and check the parameters."
            )
    noise, eps = np.diag(covariances["observation"]), np.finfo(size.dtype).eps
    if np.any(is_coarse := (noise > 0) & (size * eps > 0.05 * np.sqrt(noise))):
        raise too_coarse(is_coarse.argmax(), size[is_coarse.argmax()])
    if len(at_once.mean) > len(noise) and np.any((noise > 0) & (spread * eps > noise)):
        warn(
            "`birth` is so much wider than the observation noise that floats of this width lose accuracy in "
            "the Kalman filter. Narrow it, or call numpyro.enable_x64() first."
        )
    agree = (np.abs(a - b).max() <= 1e-2 * np.abs(a).max() for a, b in zip(at_once, in_two, strict=True))
    if is_affine(model) and not all(agree):
        warn(
            "Two steps of `transition` differ from one step that is twice as long. A target moves in one "
            "step from each of its measurements to the next, so the transition should hold for any dt, as "
            "smc.tracking.constant_velocity does."
        )
