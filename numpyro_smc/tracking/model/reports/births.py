"""A target's state given its first measurement."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax

from numpyro_smc.errors import ModelError
from numpyro_smc.gaussian import kalman
from numpyro_smc.gaussian import matrices as mx
from numpyro_smc.gaussian.kalman import Factored, Gaussian, Linear
from numpyro_smc.gaussian.rules import NoisyFunction
from numpyro_smc.model.distributions.layers import layers
from numpyro_smc.particles.trees import where

# The search for a newborn's mode starts from the best of this many draws from the birth law,
_NUM_STARTS = 32
# takes this many Gauss-Newton steps, which converge fast once they are near,
_NUM_ROUNDS = 8
# and tries each at these lengths. The 0 keeps a step from making things worse.
_STEP_SIZES = 0.0, 1.0, 0.5, 0.25, 0.1, 0.02
# The first step linearises over this share of the birth law's spread, so that it sees the local slope.
_FIRST_SPREAD = 0.05
# The plain update will do if it ends this close to the mode in log-density: three standard deviations.
_TOLERANCE = 4.5


@dataclass(frozen=True)
class FromMeasurement:
    """A birth law that follows from a target's first measurement. `from_measurement` describes its fields."""

    fn: NoisyFunction | Sequence[NoisyFunction]
    density: dist.Distribution | Sequence[dist.Distribution]


def from_measurement(
    fn: NoisyFunction | Sequence[NoisyFunction], density: dist.Distribution | Sequence[dist.Distribution]
) -> FromMeasurement:
    """A `birth` for targets that may appear wherever the sensor looks.

    :param fn: `fn(y)`, or with covariates `fn(y, row)`: the mean (d,) and covariance of a target's state,
        given that its first measurement is `y` (p,). A row for which it gives NaN starts no target.
    :param density: the distribution of first measurements, of shape (p,).

    Either may be a list, by sensor.

    Reference: Ristic, Clark, Vo and Vo, Adaptive Target Birth Intensity for PHD and CPHD Filters.
    """
    return FromMeasurement(fn, density)


def gaussian_of(birth: Any) -> Gaussian:
    """Check a user's `birth`, and turn it into a `Gaussian` with a batch of one."""
    base = layers(birth)[-1]
    if isinstance(base, dist.Normal) and len(birth.shape()) <= 1:
        mean = jnp.atleast_1d(birth.mean)
        cov = jnp.diag(jnp.atleast_1d(birth.variance))
    elif isinstance(birth, dist.MultivariateNormal | dist.LowRankMultivariateNormal):
        mean = birth.mean
        cov = birth.covariance_matrix
    elif isinstance(birth, tuple) and len(birth) == 2:
        mean, cov = birth
    else:
        raise ModelError(
            "birth must be a Normal or MultivariateNormal, a pair (mean, covariance), or "
            "smc.tracking.from_measurement(...)."
        )
    mean = jnp.asarray(mean, float)
    cov = jnp.asarray(cov, float)
    if mean.ndim != 1 or cov.shape != 2 * mean.shape:
        raise ModelError(
            f"birth has a mean {mean.shape} and a covariance {cov.shape}. They must be (d,) and (d, d)."
        )
    return Gaussian(mean[..., None], cov[..., None])


class Measuring(Protocol):
    """The methods of a `TrackSteps` that describe its sensor."""

    def sensor(self, state: Factored, rows: Array) -> Linear: ...

    def residual(self, mean: Array, rows: Array) -> Array: ...

    def log_fit_at(self, points: Array, rows: Array) -> Array: ...


def linearisation_point(model: Measuring, birth: Factored, rows: Array) -> Factored:
    """For each row, the Gaussian under which to linearise a nonlinear sensor for a newborn.

    That is `birth` itself, if the update then ends near the mode of the state given the measurement. A radar
    inside its birth region is far from that, and gets the mode, which damped Gauss-Newton steps find.

    Reference: Bell and Cathey, The Iterated Kalman Filter Update as a Gauss-Newton Method.
    """
    size = len(birth.mean)
    standard = Factored(jnp.zeros((size, len(rows))), jnp.tile(mx.identity(size), len(rows)))

    # The search works in white coordinates, in which the birth law is the standard normal.
    def placed(white: Factored) -> Factored:
        return Factored(birth.mean + mx.apply(birth.root, white.mean), mx.product(birth.root, white.root))

    def cost(white: Array) -> Array:
        """Minus the log-density of the state given the measurement, up to a constant."""
        prior_cost = 0.5 * mx.squared_norm(white)
        found = prior_cost - model.log_fit_at(birth.mean + mx.apply(birth.root, white), rows)
        return jnp.where(jnp.isnan(found), jnp.inf, found)

    def best(options: Array) -> tuple[Array, Array]:
        """For each row, the cheapest of several points, and its cost."""
        costs = lax.map(cost, options)
        return jnp.take_along_axis(options, costs.argmin(0)[None, None], 0)[0], costs.min(0)

    def newton(white: Factored) -> Factored:
        """The Kalman update of the birth law, with the sensor linearised under `white`."""
        line = model.sensor(placed(white), rows)
        slope = mx.product(line.slope, birth.root)
        residual = model.residual(line.mean, rows) + mx.apply(slope, white.mean)
        updated, _ = kalman.update(standard, line._replace(slope=slope), residual)
        return updated.compressed()

    def improve(_: Array, loop: tuple[Factored, Array]) -> tuple[Factored, Array]:
        white, _ = loop
        goal = newton(white)
        goal = where(jnp.isfinite(goal.mean).all(0), goal, white)
        mean, least = best(white.mean + np.array(_STEP_SIZES)[:, None, None] * (goal.mean - white.mean))
        return Factored(mean, goal.root), least

    plain = newton(standard).mean
    scattered = np.random.default_rng(0).normal(size=(_NUM_STARTS, size, 1)) + standard.mean
    start, least = best(jnp.concatenate([plain[None], scattered]))
    first = Factored(start, _FIRST_SPREAD * standard.root)
    mode, least = lax.fori_loop(0, _NUM_ROUNDS, improve, (first, least))
    is_plain_enough = cost(plain) <= least + _TOLERANCE
    return placed(lax.stop_gradient(where(is_plain_enough, standard, mode)))
