"""The quadratic model of one stage around a point z = (noise, entering state, 1).

A model of continuous states gets Newton's, from the exact second derivatives. A model with counts gets that
of Fisher's scoring, which is concave at every point. Newton's is not, since the mean of a count grows
exponentially in its tilt, and from a poor start it leads nowhere.

Reference: Fahrmeir, Posterior Mode Estimation by Extended Kalman Filtering for Multivariate Dynamic
Generalized Linear Models.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from numpyro_smc.gaussian import quadratic as qd
from numpyro_smc.gaussian.quadratic import Chain


class Entered(NamedTuple):
    """What follows from a point before anything is observed."""

    values: Any  # a pytree of the entering state and the latent sites
    log_density: Array  # of the noise
    precision: Array  # (n,): that of each coordinate of the noise, and 0 for those of the state


class StageFunctions(NamedTuple):
    """One stage, as three functions."""

    draw: Callable[[Array], Entered]  # of z
    weigh: Callable[[Any], Array]  # gives the log-density of the observations, from `Entered.values`
    hand_on: Callable[[Any], Array]  # gives the next stage's (s, 1), from the same

    def at(self, point: Array) -> tuple[Array, Array]:
        """Return the stage's log-density l at z, and the f that it hands on."""
        values, log_density, _ = self.draw(point)
        return log_density + self.weigh(values), self.hand_on(values)


def by_newton(
    stage: StageFunctions, point: Array, multipliers: Array, is_forward: bool
) -> tuple[Array, Chain]:
    """Return l at z, and the quadratic model that has the Hessian of the Lagrangian l + multipliers' f."""

    def lagrangian(point: Array) -> tuple[Array, tuple[Array, Array]]:
        log_density, state = stage.at(point)
        return log_density + (multipliers * state).sum(), (log_density, state)

    hessian, (gradient, jacobian), (log_density, state) = _derivatives(lagrangian, point, is_forward)
    return log_density, _bordered(hessian, gradient, jacobian, state)


def by_scoring(stage: StageFunctions, point: Array, is_forward: bool) -> tuple[Array, Chain]:
    """Return l at z, and the quadratic model with the Hessian J' H J - diag(precision).

    J is the Jacobian of the state and the sites in z, and H the Hessian of the observations in those.
    """

    def entered(point: Array) -> tuple[tuple[Array, Array, Array], tuple[Entered, Array]]:
        found = stage.draw(point)
        state = stage.hand_on(found.values)
        return (found.log_density, ravel_pytree(found.values)[0].astype(float), state), (found, state)

    (own_gradient, slopes, jacobian), (found, state) = jax.jacfwd(entered, has_aux=True)(point)
    values, unravel = ravel_pytree(found.values)

    def weight(values: Array) -> tuple[Array, Array]:
        log_weight = stage.weigh(unravel(values))
        return log_weight, log_weight

    curvature, weight_gradient, log_weight = _derivatives(weight, values.astype(float), is_forward)
    # An observation that is far out in a heavy tail curves upwards. It is taken to be flat instead.
    is_concave = jnp.diagonal(curvature) < 0
    curvature = jnp.where(is_concave & is_concave[:, None], curvature, 0.0)
    hessian = qd.product(slopes.T, qd.product(curvature, slopes)) - jnp.diag(found.precision)
    gradient = own_gradient + qd.apply(slopes.T, weight_gradient)
    return found.log_density + log_weight, _bordered(hessian, gradient, jacobian, state)


def _derivatives(
    function: Callable[[Array], tuple[Array, Any]], point: Array, is_forward: bool
) -> tuple[Array, Any, Any]:
    """Return the Hessian of a function's first result, and the Jacobian and the value of its second."""

    def slope_and_values(point: Array) -> tuple[tuple[Array, Any], Any]:
        differentiate = jax.jacfwd if is_forward else jax.grad
        slope, values = differentiate(function, has_aux=True)(point)
        return (slope, values), values

    (hessian, jacobian), values = jax.jacfwd(slope_and_values, has_aux=True)(point)
    return hessian, jacobian, values


def _bordered(hessian: Array, gradient: Array, jacobian: Array, state: Array) -> Chain:
    """Return one stage's quadratic model, in which the constant 1 of z carries the terms of lower order.

    The curvature (n, n) is minus the Hessian, with minus the gradient of l in the constant's row and column.
    The transition (w, n) is the Jacobian of f, with the value of f in the constant's column.
    """
    is_one = np.arange(len(gradient)) == len(gradient) - 1
    bordered = jnp.where(is_one[:, None], gradient, hessian)
    bordered = jnp.where(is_one, gradient[:, None], bordered)
    return Chain(-bordered, jnp.where(is_one, state[:, None], jacobian))
