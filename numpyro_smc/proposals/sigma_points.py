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
    """Condition vectors on a noisy residual being 0, by their joint moments under a sigma-point rule.

    Returns the residual's log-density at 0, (B,), and the law of each vector given that, with a triangular
    factor.

    :param function: from a standard normal point (size,) to the residual's mean (k, B), its covariance
        (k, k, B), and each of the other vectors (d, B).
    :param wrap: brings the angles in a residual between -pi and pi.
    """
    units, weights = rule.points(size)
    count = len(weights)
    groups = np.arange(count)[:, None] if count <= _MAX_UNROLLED else np.arange(count)[None]
    spread_weights = rule.covariance_weights(size)
    evaluated = [jax.vmap(function, 1, -2)(jnp.asarray(units[:, group])) for group in groups]
    residuals, noises, *others = zip(*evaluated, strict=True)

    if wrap is not None:
        # Angles are measured from the residual at the mean, so that the cut does not part them.
        at_mean, *_ = function(jnp.zeros(size))
        middle = at_mean[:, None]
        residuals = tuple(wrap(middle) + wrap(part - middle) for part in residuals)

    def mean(values: Sequence[Array]) -> Array:
        """The weighted mean over the points, from the values of each group."""
        terms = [(part * weights[group, None]).sum(-2) for part, group in zip(values, groups, strict=True)]
        return mx.stored(sum(terms[1:], terms[0]))

    def spread(values: Sequence[Array], centre: Array) -> Array:
        """A factor of the covariance over the points, with a column for each."""
        return (factors.beside(values) - centre[:, None]) * np.sqrt(np.abs(spread_weights))[:, None]

    expected = mean(residuals)
    noise = mean(noises)
    centres = [mean(values) for values in others]
    # In a joint factor of the residual and the vectors, eliminating the residual conditions the rest on it.
    own = factors.beside([spread(residuals, expected), factors.root_of(noise)])
    rows = [factors.widened(spread(*pair), own.shape[1]) for pair in zip(others, centres, strict=True)]
    signs = np.append(np.where(spread_weights < 0, -1.0, 1.0), np.ones(len(noise)))[:, None]
    found = factors.eliminated(jnp.concatenate([own, *rows]), len(own), signs=signs)
    if is_crowded(rule, size):
        warn_of_rounding(rule, size, jnp.abs(expected), jnp.sqrt(mx.diagonal(noise)))
    ends = np.cumsum([len(centre) for centre in centres])[:-1]
    shifts = jnp.split(mx.apply(found.cross, mx.solve_lower(found.lower, expected)), ends)
    log_density = log_normal(expected, found.lower)
    posteriors = [
        Factored(centre - shift, factors.eliminated(rest, len(rest), signs=signs).lower)
        for centre, shift, rest in zip(centres, shifts, jnp.split(found.rest, ends), strict=True)
    ]
    return log_density, posteriors
