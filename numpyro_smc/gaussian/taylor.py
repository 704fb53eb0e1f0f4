"""The quadratic approximation of a log-density, from which Newton's and Laplace's methods start."""

from collections.abc import Callable

import jax
from jax import Array


def second_order(
    function: Callable[[Array], Array], point: Array, is_forward: bool
) -> tuple[Array, Array, Array]:
    """Return a function's value, gradient (d,) and Hessian (d, d) at a point (d,), from one pass.

    :param is_forward: whether to use forward mode throughout. That costs more, but passes through any loop,
        and ignores NaN in a branch that is not taken.
    """

    def value_twice(at: Array) -> tuple[Array, Array]:
        value = function(at)
        return value, value

    def first_order(at: Array) -> tuple[Array, tuple[Array, Array]]:
        if is_forward:
            gradient, value = jax.jacfwd(value_twice, has_aux=True)(at)
        else:
            value, gradient = jax.value_and_grad(function)(at)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(first_order, has_aux=True)(point)
    return value, gradient, hessian
