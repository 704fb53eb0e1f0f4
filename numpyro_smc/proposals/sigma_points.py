"""The Kalman update straight from sigma points.

A proposal needs no slope, and finding one with `linearize` would double the cost of a step.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_smc.gaussian import matrices as mx
from numpyro_smc.gaussian.kalman import Gaussian
from numpyro_smc.gaussian.rules import Rule

# Up to this many points, each is evaluated apart, so that no array is larger than the cloud.
_MAX_UNROLLED = 5


def conditioned(
    rule: Rule, size: int, function: Callable[[Array], Sequence[Array]]
) -> tuple[Gaussian, list[Gaussian]]:
    """The law of a noisy residual, and that of other vectors given that the residual is zero.

    :param function: from a standard normal point (size,) to the residual's mean (k, B), its covariance
        (k, k, B), and each of the other vectors (d, B).
    """
    units, weights = rule.points(size)
    count = len(weights)
    groups = np.arange(count)[:, None] if count <= _MAX_UNROLLED else np.arange(count)[None]
    spread_weights = rule.covariance_weights(size)
    residuals, noises, *others = zip(
        *(jax.vmap(function, 1, -2)(jnp.asarray(units[:, group])) for group in groups), strict=True
    )

    def product(left: Array, right: Array) -> Array:
        # Separate points are summed in one pass, so their products are not stored.
        return mx.product(left, right) if len(groups) == 1 else (left[:, :, None] * right).sum(1)

    def mean(values: Sequence[Array]) -> Array:
        terms = [(part * weights[group, None]).sum(-2) for part, group in zip(values, groups, strict=True)]
        return mx.stored(sum(terms[1:], terms[0]))

    def cross(left: Sequence[Array], right: Sequence[Array]) -> Array:
        terms = [
            product(one * spread_weights[group, None], mx.transpose(other))
            for one, other, group in zip(left, right, groups, strict=True)
        ]
        return mx.stored(sum(terms[1:], terms[0]))

    expected, noise = mean(residuals), mean(noises)
    errors = [part - expected[:, None] for part in residuals]
    predicted = Gaussian(expected, cross(errors, errors) + noise)
    whitener = mx.whitener(mx.cholesky(predicted.cov))
    precision = mx.product(mx.transpose(whitener), whitener)

    def updated(values: Sequence[Array]) -> Gaussian:
        centre = mean(values)
        offsets = [part - centre[:, None] for part in values]
        gain = mx.product(cross(offsets, errors), precision)
        # Joseph's form, as in `kalman.update`.
        rest = [part - product(gain, error) for part, error in zip(offsets, errors, strict=True)]
        return Gaussian(centre - mx.apply(gain, expected), cross(rest, rest) + mx.sandwich(gain, noise))

    return predicted, [updated(values) for values in others]
