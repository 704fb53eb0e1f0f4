"""Climbs a density from a particle to the mode beside it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.unconstraining import UnconstrainingTransform
from numpyro_smc.particles.trees import where
from numpyro_smc.particles.weights import weighted_std

_MAX_STEPS = 30  # Newton's method needs far fewer near a smooth peak.
_STEP_LENGTHS = (1.0, 1 / 2, 1 / 8, 1 / 64, 1 / 512, 1 / 4096)  # These shares of a step are tried at once.
_FLATTEST = 0.01  # The least curvature that a step assumes, in units of the cloud's spread.


def ascend(
    log_density: Callable[[Sites], Array], transform: UnconstrainingTransform, start: Sites, cloud: Sites
) -> Sites:
    """Take Newton steps on the sites of `transform`, as long as they raise the density. Other sites stay.

    `log_density` takes points with a leading axis, and `cloud` is such a batch, which sets the scale.
    """
    if not transform.transforms:
        return start
    positions = jax.vmap(transform.position)(cloud)
    spread = weighted_std(positions, jnp.where(jnp.isfinite(positions).all(1), 0.0, -jnp.inf))
    spread = jnp.where(spread > 0, spread, 1.0)
    origin = transform.position(start)

    def point_at(offset: Array) -> Sites:
        return start | transform.point(origin + spread * offset)[0]

    def heights(offsets: Array) -> Array:
        return log_density(jax.vmap(point_at)(offsets))

    def slopes(offset: Array) -> tuple[Array, Array]:
        """Return the gradient twice: once to be differentiated again, and once as it is."""
        # In forward mode, a parent that cannot reach the point adds no NaN.
        slope = jax.jacfwd(lambda one: heights(one[None])[0])(offset)
        return slope, slope

    def step(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, offset, height = search
        curvature, slope = jax.jacfwd(slopes, has_aux=True)(offset)
        values, axes = jnp.linalg.eigh(jnp.where(jnp.isfinite(curvature), curvature, 0.0))
        # Each curvature counts by its size, whatever its sign, so that the step always points uphill.
        direction = axes @ (axes.T @ slope / jnp.maximum(jnp.abs(values), _FLATTEST))
        trials = offset + jnp.array(_STEP_LENGTHS)[:, None] * direction
        reached = heights(trials)
        best = reached.argmax()
        onward = count + 1, trials[best], reached[best]
        stopped = _MAX_STEPS, offset, height
        return where(reached[best] > height, onward, stopped)

    first = log_density({name: value[None] for name, value in start.items()})[0]
    search = jnp.int32(0), jnp.zeros_like(origin), first
    _, offset, height = lax.while_loop(lambda search: search[0] < _MAX_STEPS, step, search)
    return where(height > first, point_at(offset), start)
