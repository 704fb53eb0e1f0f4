"""Rules for integrals under a Gaussian, and the linear approximation that each gives of a noisy function.

Reference: Kokkala, Particle and Sigma-Point Methods for State and Parameter Estimation, section 2.4.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.hermite_e import hermegauss

from numpyro_smc.errors import positive_count, quoted, warn_if
from numpyro_smc.gaussian import factors
from numpyro_smc.gaussian import matrices as mx
from numpyro_smc.gaussian.kalman import Factored, Linear
from numpyro_smc.particles.angles import wrapped

__all__ = ["Cubature", "Extended", "GaussHermite", "Rule", "Symmetric", "Unscented"]

NoisyFunction = Callable[..., tuple[Array, Array]]  # (state (d,), *arguments) to mean and covariance
_MAX_POINTS = 1_000_000  # a larger grid for each particle would exhaust the memory
# The weights of a rule magnify rounding if its mean errs by more than this share of the values, which is
# about 17 times what positive weights give in float32.
_MAGNIFIED_ROUNDING = 1e-6
_NOTABLE_ERROR = 0.05  # in standard deviations: an error of the mean from which on it is warned of


class Rule(ABC):
    """Weighted points that stand for a standard normal: E[f(z)] is taken to be sum_p w_p f(z_p).

    For x ~ Normal(m, L L'), the points are m + L z_p. A subclass must be hashable.

    :ivar degree: the rule integrates every polynomial up to this total degree exactly.

    Reference: Kokkala, Particle and Sigma-Point Methods for State and Parameter Estimation, section 2.4.
    """

    degree: int

    @abstractmethod
    def points(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The P points in `size` dimensions, (size, P), and their weights, (P,), which sum to 1."""

    def covariance_weights(self, size: int) -> np.ndarray:
        """The weights for a covariance, (P,). They may differ from the others only at the origin."""
        _, weights = self.points(size)
        return weights


@dataclass(frozen=True)
class Extended(Rule):
    """The rule of the extended Kalman filter: a function is replaced by its tangent at the mean."""

    degree = 1

    def points(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros((size, 1)), np.ones(1)


@dataclass(frozen=True)
class Secant(Extended):
    """A rule for affine functions only, which takes the slope from their values and not from a derivative."""


@dataclass(frozen=True, kw_only=True)
class Unscented(Rule):
    """The scaled unscented transform: the origin and two points on each axis, of degree 3.

    :param alpha: scales the points' distance, which is `alpha * sqrt(d + kappa)`.
    :param beta: `1 - alpha**2 + beta` is added to the origin's weight in covariances.
    :param kappa: by default `max(3 - d, 1)`, because a negative weight can make a covariance indefinite.
    """

    alpha: float = 1.0
    beta: float = 0.0
    kappa: float | None = None
    degree = 3

    def points(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        kappa = max(3 - size, 1) if self.kappa is None else self.kappa
        spread = self.alpha**2 * (size + kappa)
        if not spread > 0:
            raise ValueError(f"{self} has no points in {size} dimensions: it needs alpha > 0 and kappa > -d.")
        axes = math.sqrt(spread) * np.eye(size)
        weights = np.append(spread - size, [0.5] * 2 * size) / spread
        return np.hstack([np.zeros((size, 1)), axes, -axes]), weights

    def covariance_weights(self, size: int) -> np.ndarray:
        _, weights = self.points(size)
        return weights + np.append(1 - self.alpha**2 + self.beta, np.zeros(2 * size))


@dataclass(frozen=True)
class Cubature(Rule):
    """The spherical-radial rule, of degree 3: equally weighted points at +-sqrt(d) on each of the d axes."""

    degree = 3

    def points(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        axes = math.sqrt(size) * np.eye(size)
        return np.hstack([axes, -axes]), np.full(2 * size, 0.5 / size)


@dataclass(frozen=True)
class GaussHermite(Rule):
    """A grid of `order ** d` points with positive weights, of degree `2 * order - 1` in each coordinate."""

    order: int = 3

    def __post_init__(self) -> None:
        if positive_count("order", self.order) < 2:
            raise ValueError("order must be at least 2, because one point has no spread.")
        object.__setattr__(self, "degree", 2 * self.order - 1)

    def points(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        if self.order**size > _MAX_POINTS:
            raise ValueError(
                f"{self} needs {self.order}**{size} points in {size} dimensions. Use 'symmetric' or "
                "'cubature', whose points grow slowly with the dimension."
            )
        nodes, weights = _hermite(self.order)
        grid = np.indices((self.order,) * size).reshape(size, -1)
        return nodes[grid], weights[grid].prod(0)


@dataclass(frozen=True)
class Symmetric(Rule):
    """A fully symmetric rule of any odd `degree`. At degree 5 it has `2 * d**2 + 1` points.

    Some weights are negative (at degree 5, from d = 5), so a covariance can come out indefinite.
    """

    degree: int = 5

    def __post_init__(self) -> None:
        if positive_count("degree", self.degree) < 3 or self.degree % 2 == 0:
            raise ValueError(f"degree must be odd and at least 3, not {self.degree}.")

    def points(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        # The rule integrates the Newton interpolant, in the squared coordinates, of total order `top`.
        # With Gauss-Hermite nodes, the terms that would need further nodes integrate to zero.
        top = self.degree // 2
        count = (top + 1) // 2
        radii, shares = _interpolation_weights(count)
        points = []
        weights = []
        for num_axes in range(min(top, size) + 1):
            # A point is not 0 on `num_axes` axes, and `levels` are the numbers of its radii there.
            for levels in itertools.product(range(1, count + 1), repeat=num_axes):
                if sum(levels) > top:
                    continue
                terms = np.ones(1)
                for level in (*levels, *[0] * (size - num_axes)):
                    terms = np.convolve(terms, shares[level])[: top + 1]
                for axes in itertools.combinations(range(size), num_axes):
                    for signs in itertools.product((1, -1), repeat=num_axes):
                        point = np.zeros(size)
                        point[list(axes)] = radii[list(levels)] * signs
                        points.append(point)
                        weights.append(terms.sum() / 2**num_axes)
        return np.stack(points, 1), np.array(weights)


def _interpolation_weights(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The radii, which are 0 and `count` positive Gauss-Hermite nodes, and their shares of an integral.

    `shares[level, order]` is the weight of a radius in the integral of that term of Newton's interpolant.
    """
    nodes, weights = _hermite(2 * count + 1)
    radii = np.append(0.0, nodes[count + 1 :])
    shares = np.zeros((count + 1, count + 1))
    for order in range(count + 1):
        integral = weights @ np.prod(nodes[:, None] ** 2 - radii[:order] ** 2, 1)
        for level in range(order + 1):
            others = np.delete(radii[: order + 1], level)
            shares[level, order] = integral / np.prod(radii[level] ** 2 - others**2)
    return radii, shares


def _hermite(order: int) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss-Hermite nodes and weights for one standard normal."""
    nodes, weights = hermegauss(order)
    return nodes, weights / weights.sum()


RULES: dict[str, Rule] = {
    "extended": Extended(),
    "unscented": Unscented(),
    "cubature": Cubature(),
    "gauss_hermite": GaussHermite(),
    "symmetric": Symmetric(),
}


def as_rule(rule: str | Rule) -> Rule:
    """Turn a `rule` option, which may be a name, into a `Rule`."""
    if isinstance(rule, Rule):
        return rule
    if not isinstance(rule, str) or rule not in RULES:
        raise ValueError(
            f"rule must be one of {quoted(RULES)}, or an object such as smc.rules.GaussHermite(5), "
            f"not {rule!r}."
        )
    return RULES[rule]


def wrapping_rows(is_angle: Sequence[bool]) -> Callable[[Array], Array] | None:
    """A function that wraps those rows of an array (k, ...) which are angles, or None if none are."""
    if not any(is_angle):
        return None
    return lambda rows: jnp.where(np.reshape(is_angle, (-1, *[1] * (rows.ndim - 1))), wrapped(rows), rows)


def linearize(
    rule: str | Rule,
    function: NoisyFunction,
    state: Factored,
    *arguments: Any,
    wrap: Callable[[Array], Array] | None = None,
) -> Linear:
    """Make a noisy function linear under each Gaussian `state` of a batch, by statistical linear regression.

    For x ~ Normal(m, P) and y = f(x) + e, where e has the covariance R(x), the rule's points give

        mean = E[f(x)],    slope = Cov(f(x), x) inverse(P),    noise = E[R(x)] + Cov(f(x) - slope x).

    `Extended` takes f(m), the Jacobian and R(m) instead.

    :param function: from one state (d,), and one of each of the `arguments`, to f(x), (e,), and R(x), (e, e).
    :param arguments: pytrees with the batch on their last axis.
    :param wrap: brings the angles in a difference of values, (e, ..., B), between -pi and pi.
    """
    rule = as_rule(rule)
    if isinstance(rule, Extended):
        line = _secant if isinstance(rule, Secant) else _tangent
        return jax.vmap(partial(line, function), -1, -1)(state.mean, *arguments)

    size = len(state.mean)
    units, weights = rule.points(size)
    spread_weights = rule.covariance_weights(size)
    if wrap is not None and units[:, 0].any():
        # Angles are measured from the value at the mean, which lies among the others.
        units = np.pad(units, [(0, 0), (1, 0)])
        weights = np.append(0, weights)
        spread_weights = np.append(0, spread_weights)
    factor = factors.triangular(state.root, factors.DOUBTFUL)
    points = state.mean[:, None] + mx.product(factor, jnp.asarray(units)[..., None])
    at_points = jax.vmap(lambda x: jax.vmap(function, -1, -1)(x, *arguments), 1, -2)
    values, noises = at_points(points)
    # Sums are taken relative to the first point, so that large weights do not magnify the values' rounding.
    offsets = values - values[:, :1]
    if wrap is not None:
        offsets = wrap(offsets)
    shift = (offsets * weights[:, None]).sum(1)
    centred = offsets - shift[:, None]
    # This is the covariance with the standard normal, which is the slope times the factor.
    cross = mx.product(centred * weights[:, None], jnp.asarray(units).T[..., None])
    unexplained = centred - mx.product(cross, jnp.asarray(units)[..., None])
    mean_noise = noises[:, :, 0] + ((noises - noises[:, :, :1]) * weights[:, None]).sum(2)
    noise = mean_noise + mx.product(unexplained * spread_weights[:, None], mx.transpose(unexplained))
    if min(weights.min(), spread_weights.min()) < 0:
        noise = factors.covariance_of(mx.cholesky(noise, semidefinite=True, is_clipped=True))
    slope = mx.solve_right(cross, factor)
    if is_crowded(rule, size):
        sizes = jnp.abs(values[:, 0]) + mx.apply(jnp.abs(slope), jnp.abs(state.mean))
        spreads = jnp.sqrt(mx.inner(cross, cross) + mx.diagonal(mean_noise))
        has_merged = (points == points[:, :1]).all(1) & factor.any(1)
        warn_of_rounding(rule, size, jnp.where(has_merged.any(0), jnp.inf, sizes), spreads)
    return Linear(values[:, 0] + shift, slope, noise)


def _tangent(function: NoisyFunction, point: Array, *rest: Array) -> Linear:
    """Make a function linear by its Jacobian at one point."""

    def with_values(x: Array) -> tuple[Array, tuple[Array, Array]]:
        mean, noise = function(x, *rest)
        return mean, (mean, noise)

    slope, (mean, noise) = jax.jacfwd(with_values, has_aux=True)(point)
    return Linear(mean, slope, noise)


def _secant(function: NoisyFunction, point: Array, *rest: Array) -> Linear:
    """Make an affine function linear by its values at 0 and far along each axis."""

    def mean_at(x: Array) -> Array:
        mean, _ = function(x, *rest)
        return mean

    # The step is a power of two, and so long that the rounding of the function's constant term is lost in it.
    step = jnp.finfo(point.dtype).eps ** -2
    far = jax.vmap(mean_at, 0, 1)(step * jnp.eye(len(point)))
    slope = (far - mean_at(jnp.zeros_like(point))[:, None]) / step
    # The likelihood's gradient goes by that slope too.
    held = jax.lax.stop_gradient(point)
    mean, noise = function(held, *rest)
    return Linear(mean + (slope * (point - held)).sum(1), slope, noise)


def _rounding(rule: Rule, size: int) -> float:
    """The error of a mean by this rule, as a share of the size of the values."""
    _, weights = rule.points(size)
    return float(np.abs(weights).sum() * jnp.finfo(jnp.result_type(float)).eps / 2)


def is_crowded(rule: Rule, size: int) -> bool:
    """Whether the points are so close that their large weights, of both signs, may magnify rounding."""
    points, _ = rule.points(size)
    return _rounding(rule, size) > _MAGNIFIED_ROUNDING and np.abs(points).max() < 1


def warn_of_rounding(rule: Rule, size: int, sizes: Array, spreads: Array) -> None:
    """Warn if the rule's mean of values of these sizes has an error that matters beside their spreads."""
    is_blurred = (spreads > 0) & (_rounding(rule, size) * (sizes + spreads) > _NOTABLE_ERROR * spreads)
    warn_if(
        (is_blurred | (sizes == jnp.inf)).any(),
        f"The points of {rule} lie too close together for floats of this width, so rounding spoils their "
        "mean. Use a larger alpha, such as the default of 1, or call numpyro.enable_x64() first.",
    )
