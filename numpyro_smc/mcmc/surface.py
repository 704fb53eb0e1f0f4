"""A smooth surface through the log-posteriors that warm-up has seen, and the proposal that follows it.

Every run of the filter in warm-up gives the log-posterior at one position, whether the chain moves there or
not. Those heights say far more about the posterior's shape than the chain's few moves do. A Gaussian process
is fitted to what they add to the log-density of a skewed Student t, q. Its mean g gives the surrogate

    s(x) = q(x) exp(g(x)).

Far from all runs g is 0, so s keeps the heavy tails of q. A move draws K candidates from q, and picks x' in
proportion to w = exp(g). With W the sum of their weights, its Hastings ratio is

    s(x) W / (s(x') (W - w(x') + w(x))).

So the chain is exact however poor the surface is. A move costs one run of the filter, and no gradient.

References: Liu, Liang and Wong, The Multiple-Try Method and Local Optimization in Metropolis Sampling.
Rasmussen and Williams, Gaussian Processes for Machine Learning, chapter 2.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, random
from jax.nn import logsumexp
from jax.scipy.linalg import cho_solve, solve_triangular

from numpyro_smc.filters.points import Point
from numpyro_smc.mcmc.independence import DEGREES, RIDGE
from numpyro_smc.particles.metropolis import root_of, step_from, student_log_ratio, student_noise
from numpyro_smc.particles.trees import where

_NUM_KEPT = 512  # of the latest iterations. A fit takes time as the cube of this.
_NUM_CANDIDATES = 48  # K. With so many, a misfit of q itself costs little.

# The Student t.
_WIDENING = 1.2  # beyond the chain's spread, so that the runs show where the posterior ends
# The powers that are tried, per standard deviation. The log of a half-normal wants about 0.5. None is 0.
_POWERS = np.linspace(-0.6, 0.6, 20)
_MAX_EXPONENT = 20.0  # keeps the squares of the transformed coordinates finite
_ATYPICAL = 8.0  # nats below the top, plus 1 for each coordinate, at which a chain was still on its way

# The Gaussian process, in the standard coordinates of q. A long wave gives the shape, and a short the detail.
_WAVES = ((4.0, 6.0), (1.5, 0.7))  # the length and the height of each
_NOISE = 0.6  # the standard deviation of a height, which is about what the pilot allows a filter
_TOP_QUANTILE = 0.9  # of the heights, which stands for their top without its luck
_FAR_DEPTH = 2.0  # by which g is lower far from all runs than at typical positions
# A run deep below the typical ones need only be known to be deep. So its depth is cut, and its noise grows.
_DEPTHS = (-6.0, 15.0)
_NOISE_OF_DEPTH = 0.15
_NO_INFORMATION = 1e6  # the variance of a place that is still empty
_FARTHEST = 1e3  # standard coordinate of a knot, beyond the reach of every wave


class SkewedStudent(NamedTuple):
    """A Student t for Box and Cox's coordinates v = (exp(power (x - origin)) - 1) / power.

    A scale that may be near 0, or a probability near 1, has a long tail on one side of x. In v that tail is
    short, and ends at -1 / power.

    Reference: Box and Cox, An Analysis of Transformations.
    """

    origin: Array  # (d,)
    powers: Array  # (d,)
    mean: Array  # (d,), of v
    root: Array  # (d, d), of the scale matrix of v

    @classmethod
    def fitted(cls, positions: Array, weights: Array) -> "SkewedStudent":
        """Return the fit to positions (n, d) with normalised weights (n,)."""
        origin = (weights[:, None] * positions).sum(0)
        gaps = jnp.where(weights[:, None] > 0, positions - origin, 0.0)
        spread = jnp.sqrt((weights[:, None] * jnp.square(gaps)).sum(0))
        # The gaps have a mean of 0, so the Jacobian cancels, and the likeliest power has the least variance.
        tried = _transformed(gaps, jnp.asarray(_POWERS)[:, None, None] / spread)
        tried -= (weights[:, None] * tried).sum(1, keepdims=True)
        variances = (weights[:, None] * jnp.square(tried)).sum(1)
        powers = jnp.asarray(_POWERS)[variances.argmin(0)] / spread
        values = _transformed(gaps, powers)
        mean = (weights[:, None] * values).sum(0)
        covariance = (weights * (values - mean).T) @ (values - mean)
        return cls(origin, powers, mean, _WIDENING * root_of(covariance, RIDGE))

    def draws(self, normals: Array) -> Array:
        """Return positions (K, d) from standard normals (K, DEGREES + d). One beyond an end of v is NaN."""
        chi = jnp.sqrt(jnp.square(normals[:, :DEGREES]).sum(1))
        values = step_from(self.mean, self.root, student_noise(normals[:, DEGREES:], chi, DEGREES))
        return self.origin + jnp.log1p(self.powers * values) / self.powers

    def standardised(self, positions: Array) -> tuple[Array, Array]:
        """Return the standard coordinates (K, d) of positions, and log q (K,) up to a constant."""
        exponents = self.powers * (positions - self.origin)
        values = jnp.expm1(exponents) / self.powers
        points = solve_triangular(self.root, (values - self.mean).T, lower=True).T
        return points, student_log_ratio(points, jnp.zeros_like(self.mean), DEGREES) + exponents.sum(1)


class Surface(NamedTuple):
    """The latest iterations of warm-up, and the last fit to them."""

    positions: Array  # (2, n, d): where the filter ran, and where the chain then was
    heights: Array  # (2, n): the log-posterior at each, or NaN for a place that is still empty
    num_iterations: Array  # so far. Each takes the place of the oldest.
    student: SkewedStudent  # q
    knots: Array  # (n, d): the runs of the fit, in the standard coordinates of q
    coefficients: Array  # (n,): g is the sum of these times the kernel at each knot

    def with_iteration(self, run: Point, kept: Point) -> "Surface":
        """Keep the run of one more iteration, and the point at which that left the chain."""
        place = self.num_iterations % _NUM_KEPT
        positions = jnp.stack([run.position, kept.position])
        heights = jnp.stack([run.log_posterior, kept.log_posterior])
        is_finite = jnp.isfinite(positions).all(1)
        return self._replace(
            positions=self.positions.at[:, place].set(jnp.where(is_finite[:, None], positions, 0.0)),
            heights=self.heights.at[:, place].set(jnp.where(is_finite, heights, jnp.nan)),
            num_iterations=self.num_iterations + 1,
        )

    def refitted(self) -> "Surface":
        """Return the surface with a new fit, unless that fails, as when the chain has hardly moved."""
        size = self.positions.shape[-1]
        runs, visited = self.positions
        heights, levels = self.heights
        top = jnp.nanquantile(levels, _TOP_QUANTILE)
        # Later positions count for more, because the chain moves ever better.
        ages = (self.num_iterations - 1 - jnp.arange(_NUM_KEPT)) % _NUM_KEPT
        recency = jnp.minimum(self.num_iterations, _NUM_KEPT) - ages
        weights = jnp.where(levels > top - _ATYPICAL - size, recency, 0.0)
        student = SkewedStudent.fitted(visited, weights / weights.sum())

        knots, log_student = student.standardised(runs)
        knots = jnp.clip(jnp.nan_to_num(knots), -_FARTHEST, _FARTHEST)
        log_weights = heights - log_student
        is_typical = heights > top - size
        typical = jnp.where(is_typical, log_weights, 0.0).sum() / is_typical.sum()
        depths = jnp.clip(typical - log_weights, *_DEPTHS)
        is_empty = jnp.isnan(depths)
        variances = _NOISE**2 + jnp.square(_NOISE_OF_DEPTH * jnp.maximum(depths, 0.0))
        variances = jnp.where(is_empty, _NO_INFORMATION, variances)
        factor = jnp.linalg.cholesky(_kernel(knots, knots) + jnp.diag(variances))
        coefficients = cho_solve((factor, True), jnp.where(is_empty, 0.0, _FAR_DEPTH - depths))
        is_sound = jnp.isfinite(coefficients).all() & jnp.isfinite(student.root).all()
        return where(is_sound, self._replace(student=student, knots=knots, coefficients=coefficients), self)

    def log_weights(self, points: Array) -> Array:
        """Return g (K,) at points (K, d) in the standard coordinates of q."""
        return (_kernel(points, self.knots) * self.coefficients).sum(1)

    def draw(self, key: Array, position: Array) -> tuple[Array, Array]:
        """Return a draw (d,), and the log Hastings ratio of the move to it from `position`."""
        # One draw serves all, because each takes long to compile.
        normals = random.normal(key, (_NUM_CANDIDATES, 2 + DEGREES + len(position)))
        positions = jnp.concatenate([position[None], self.student.draws(normals[:, 2:])])
        points, log_student = self.student.standardised(positions)
        log_weights = jnp.where(jnp.isfinite(log_student), self.log_weights(points), -jnp.inf)
        # Two squared normals make an exponential clock. Each rings first in proportion to its rate.
        clocks = jnp.square(normals[:, :2]).sum(1)
        chosen = 1 + (log_weights[1:] - jnp.log(clocks)).argmax()
        on_way_back = jnp.where(jnp.arange(len(points)) == chosen, -jnp.inf, log_weights)
        log_surface = log_student + log_weights
        log_totals = logsumexp(log_weights[1:]) - logsumexp(on_way_back)
        return positions[chosen], log_surface[0] - log_surface[chosen] + log_totals


def first_surface(mean: Array, covariance: Array) -> Surface:
    """Return the surface before any run, which is a Student t with these moments and next to no skew."""
    size = len(mean)
    powers = np.abs(_POWERS).min() / jnp.sqrt(jnp.diag(covariance))
    return Surface(
        positions=jnp.zeros((2, _NUM_KEPT, size)),
        heights=jnp.full((2, _NUM_KEPT), jnp.nan, float),
        num_iterations=jnp.int32(0),
        student=SkewedStudent(mean, powers, jnp.zeros(size), root_of(covariance, RIDGE)),
        knots=jnp.zeros((_NUM_KEPT, size)),
        coefficients=jnp.zeros(_NUM_KEPT),
    )


def _transformed(gaps: Array, powers: Array) -> Array:
    return jnp.expm1(jnp.minimum(powers * gaps, _MAX_EXPONENT)) / powers


def _kernel(points: Array, knots: Array) -> Array:
    """Return the prior covariance (K, n) of g between points (K, d) and knots (n, d)."""
    # Written out, so that it fuses, and no product is rounded on an accelerator.
    squares = sum(jnp.square(points[:, k, None] - knots[:, k]) for k in range(points.shape[1]))
    long, short = (height**2 * jnp.exp(-squares / (2 * length**2)) for length, height in _WAVES)
    return long + short
