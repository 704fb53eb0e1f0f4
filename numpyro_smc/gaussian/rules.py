"""Linear approximations of a noisy function under a Gaussian: by its Jacobian, or by sigma points.

Reference: Kokkala, Particle and Sigma-Point Methods for State and Parameter Estimation, chapter 2.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_smc.gaussian import matrices as mx
from numpyro_smc.gaussian.kalman import Gaussian, Linear

NoisyFunction = Callable[..., tuple[Array, Array]]  # (state (d,), *arguments) to mean and covariance


def _symmetric_points(size: int, kappa: float) -> tuple[np.ndarray, np.ndarray]:
    """The origin and two points on each axis, for a standard normal: (d, 2d + 1), and their weights."""
    axes = np.sqrt(size + kappa) * np.eye(size)
    return np.hstack([np.zeros((size, 1)), axes, -axes]), np.append(kappa, [0.5] * 2 * size) / (size + kappa)


_POINTS = {
    # Kappa stays positive, because a negative weight can make a covariance indefinite.
    "unscented": lambda size: _symmetric_points(size, max(3 - size, 1)),
    "cubature": lambda size: _symmetric_points(size, 0),
}
RULES = ("extended", *_POINTS)


def linearize(
    rule: str,
    function: NoisyFunction,
    state: Gaussian,
    *arguments: Array,
    wrap: Callable[[Array], Any] = jnp.asarray,
) -> Linear:
    """`function` near each state of a batch. `arguments` are (B,); `wrap` shortens differences of angles."""
    if rule == "extended":

        def tangent(point: Array, *rest: Array) -> Linear:
            def with_values(x: Array) -> tuple[Array, tuple[Array, Array]]:
                mean, noise = function(x, *rest)
                return mean, (mean, noise)

            slope, (mean, noise) = jax.jacfwd(with_values, has_aux=True)(point)
            return Linear(mean, slope, noise)

        return jax.vmap(tangent, -1, -1)(state.mean, *arguments)

    units, weights = (jnp.asarray(part) for part in _POINTS[rule](len(state.mean)))
    factor = mx.cholesky(state.cov, semidefinite=True)
    points = state.mean[:, None] + mx.product(factor, units[..., None])
    at_points = jax.vmap(lambda x: jax.vmap(function, -1, -1)(x, *arguments), 1, -2)
    values, noises = at_points(points)
    offsets = wrap(values - values[:, :1])
    shift = (offsets * weights[:, None]).sum(1)
    centred = offsets - shift[:, None]
    cross = mx.product(centred * weights[:, None], units.T[..., None])
    unexplained = centred - mx.product(cross, units[..., None])
    noise = (noises * weights[:, None]).sum(2) + mx.product(
        unexplained * weights[:, None], mx.transpose(unexplained)
    )
    return Linear(values[:, 0] + shift, mx.product(cross, mx.whitener(factor)), noise)
