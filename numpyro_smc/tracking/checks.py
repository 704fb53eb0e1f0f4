"""Checks of a tracking model that need its parameters' values."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_smc.errors import ModelError, is_concrete, warn
from numpyro_smc.gaussian.kalman import Gaussian
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.tracking.specification import is_affine, scene_of


@jax.jit
def _probes(model: StateSpace) -> tuple[dict[str, Array], Gaussian, Gaussian]:
    """The three covariances, and a newborn after a typical gap taken in one step and in two."""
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
    return covariances, scene.moved(known, 2 * gap), scene.moved(scene.moved(known, gap), gap)


def check_scene(model: StateSpace) -> None:
    """Raise for an invalid covariance, and warn for a transition that is no discretisation in time."""
    if not is_concrete(model):
        return
    with jax.core.eval_context():
        covariances, at_once, in_two = jax.device_get(_probes(model))
    for name, cov in covariances.items():
        scale = np.sqrt(np.abs(np.diag(cov)))
        unit = cov / np.outer(*2 * [np.where(scale > 0, scale, 1.0)])
        if not (np.allclose(unit, unit.T, atol=1e-4) and np.linalg.eigvalsh(unit).min() > -1e-4):
            raise ModelError(
                f"The covariance of `{name}` is not symmetric and positive semi-definite: "
                f"{cov.tolist()}. Give a covariance, not its Cholesky factor, and check the parameters."
            )
    agree = (np.abs(a - b).max() <= 1e-2 * np.abs(a).max() for a, b in zip(at_once, in_two, strict=True))
    if is_affine(model) and not all(agree):
        warn(
            "Two steps of `transition` differ from one step that is twice as long. A target moves in one "
            "step from each of its measurements to the next, so the transition should hold for any dt, as "
            "smc.tracking.constant_velocity does."
        )
