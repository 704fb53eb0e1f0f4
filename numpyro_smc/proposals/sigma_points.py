"""The Kalman update straight from sigma points.

A proposal needs no slope, and finding one with `linearize` would double the cost of a step.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_smc.gaussian import factors
from numpyro_smc.gaussian import matrices as mx
from numpyro_smc.gaussian.kalman import Factored, log_normal
from numpyro_smc.gaussian.rules import Rule, is_crowded, warn_of_rounding

# Up to this many points, each is evaluated apart, so that no array is larger than the cloud.
_MAX_UNROLLED = 5


def conditioned(
    rule: Rule, size: int, function: Callable[[Array], Sequence[Array]], wrap: Callable[[Array], Array] | None
) -> tuple[Array, list[Factored]]:
    """The log-density of a noisy residual at zero, and the laws of other vectors given that it is zero.

    Their factors are triangular.

    :param function: from a standard normal point (size,) to the residual's mean (k, B), its covariance
        (k, k, B), and each of the other vectors (d, B).
    :param wrap: shortens the angles in a residual.
    """
    units, weights = rule.points(size)
    count = len(weights)
    groups = np.arange(count)[:, None] if count <= _MAX_UNROLLED else np.arange(count)[None]
    spread_weights = rule.covariance_weights(size)
    residuals, noises, *others = zip(
        *(jax.vmap(function, 1, -2)(jnp.asarray(units[:, group])) for group in groups), strict=True
    )

    if wrap is not None:
        # Angles are measured from the residual at the mean, so that the cut does not part them.
        middle = function(jnp.zeros(size))[0][:, None]
        residuals = tuple(wrap(middle) + wrap(part - middle) for part in residuals)

    def mean(values: Sequence[Array]) -> Array:
        terms = [(part * weights[group, None]).sum(-2) for part, group in zip(values, groups, strict=True)]
        return mx.stored(sum(terms[1:], terms[0]))

    def spread(values: Sequence[Array], centre: Array) -> Array:
        return (factors.beside(values) - centre[:, None]) * np.sqrt(np.abs(spread_weights))[:, None]

    expected = mean(residuals)
    noise = mean(noises)
    centres = [mean(values) for values in others]
    own = factors.beside([spread(residuals, expected), factors.root_of(noise)])
    rows = [factors.widened(spread(*pair), own.shape[1]) for pair in zip(others, centres, strict=True)]
    signs = np.append(np.where(spread_weights < 0, -1.0, 1.0), np.ones(len(noise)))[:, None]
    found = factors.eliminated(jnp.concatenate([own, *rows]), len(own), signs=signs)
    if is_crowded(rule, size):
        warn_of_rounding(rule, size, jnp.abs(expected), jnp.sqrt(mx.diagonal(noise)))
    ends = np.cumsum([len(centre) for centre in centres])[:-1]
    shifts = jnp.split(mx.apply(found.cross, mx.solve_lower(found.lower, expected)), ends)
    return log_normal(expected, found.lower), [
        Factored(centre - shift, factors.eliminated(rest, len(rest), signs=signs).lower)
        for centre, shift, rest in zip(centres, shifts, jnp.split(found.rest, ends), strict=True)
    ]
