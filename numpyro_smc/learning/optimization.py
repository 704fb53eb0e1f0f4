"""Maximises a smooth function with SciPy, from its exact first and second derivatives.

Distances are measured in log-likelihood, by the `gap` that a quadratic approximation leaves to its top.
Unlike the length of a step or of a gradient, that does not depend on the parameters' units.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_smc.gaussian.taylor import second_order

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_CURVATURE_ROUNDINGS = 100  # A scaled curvature of fewer roundings cannot be told from zero,
_LEAST_CURVATURE = 1e-10  # nor can one below this, even in double precision.
_VALUE_ROUNDINGS = 16  # A gap of fewer roundings of the value cannot be closed by comparing values.
_NUM_REMEMBERED = 8  # evaluations, because SciPy asks for the value, gradient and Hessian one by one
# SciPy's own limits are in the parameters' units, so they are set where they never act.
_TRUST_REGION_OPTIONS = {"gtol": 1e-30, "max_trust_radius": 1e12}
_POLISH_GAP = 0.01  # From so near the top, the gradient is all but linear and its root is easy to find.
_POLISH_OPTIONS = {"xtol": 1e-3, "maxfev": 12}  # A few Newton steps do, or else none will.
_POLISH_LOSS = 1e-3  # in value, which is put down to rounding if the polished gap is smaller


def precision() -> float:
    """Return the relative rounding error of JAX's floats."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def differentiate(function: Callable[[Array], Array], position: Array, is_forward: bool) -> Array:
    """Return the value, gradient and Hessian as one vector (1 + d + d^2,), which `Local.of` takes apart."""
    value, slope, hessian = second_order(function, position, is_forward)
    return jnp.concatenate([value[None], slope, hessian.ravel()])


class Local(NamedTuple):
    """A function near one position: f(x + s) is about value + g's - s'Js / 2."""

    value: float
    gradient: np.ndarray  # (d,): g
    information: np.ndarray  # (d, d): J, which is minus the Hessian

    @classmethod
    def of(cls, packed: Array) -> "Local":
        """Take apart the vector that `differentiate` returns."""
        flat = np.asarray(packed, float)
        size = int(np.sqrt(len(flat)))  # 1 + d + d^2 lies between d^2 and (d + 1)^2
        hessian = flat[1 + size :].reshape(size, size)
        return cls(float(flat[0]), flat[1 : 1 + size], -(hessian + hessian.T) / 2)

    @property
    def is_finite(self) -> bool:
        """Whether the value and both derivatives are finite."""
        return all(np.isfinite(part).all() for part in self)

    def spectrum(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each coordinate's scale, and the eigenvalues and eigenvectors of J in those units.

        The scales (d,) give J a diagonal of size 1. The eigenvalues (d,) ascend, and the eigenvectors (d, d)
        are columns.
        """
        diagonal = np.abs(np.diag(self.information))
        scales = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        curvatures, axes = np.linalg.eigh(self.information * np.outer(scales, scales))
        return scales, curvatures, axes

    @property
    def basis(self) -> np.ndarray:
        """Columns (d, d) along which the curvature has size 1. At a maximum they are a root of J^-1."""
        scales, curvatures, axes = self.spectrum()
        return scales[:, None] * axes / np.sqrt(np.maximum(np.abs(curvatures), _negligible_curvature()))

    @property
    def is_peaked(self) -> bool:
        """Whether the function curves down in every direction, by more than rounding could explain."""
        return self._least_curvature() > _negligible_curvature()

    @property
    def gap(self) -> float:
        """How much higher the quadratic rises, g' J^-1 g / 2. It is infinite if that curves up anywhere."""
        if not self.is_finite or self._least_curvature() < -_negligible_curvature():
            return np.inf
        return float(np.square(self.gradient @ self.basis).sum() / 2)

    def _least_curvature(self) -> float:
        _, curvatures, _ = self.spectrum()
        return float(curvatures[0])


def _negligible_curvature() -> float:
    return max(_CURVATURE_ROUNDINGS * precision(), _LEAST_CURVATURE)


def _rounding(local: Local) -> float:
    """Return the difference in value that rounding may hide."""
    return _VALUE_ROUNDINGS * precision() * abs(local.value)


def with_secants(function: Callable[[np.ndarray], Local], position: np.ndarray, steps: np.ndarray) -> Local:
    """Evaluate `function`, with J from central differences of the gradient over `steps` (d,).

    Unlike the Hessian, these see the curvature that lies in kinks.
    """
    rows = [
        function(position - step).gradient - function(position + step).gradient for step in np.diag(steps)
    ]
    slopes = np.array(rows) / (2 * steps[:, None])
    return function(position)._replace(information=(slopes + slopes.T) / 2)


def maximize(
    function: Callable[[np.ndarray], Local],
    start: np.ndarray,
    *,
    tolerance: float = 1e-4,
    max_iterations: int = 100,
    on_step: Callable[[np.ndarray, Local], None] = lambda position, local: None,
) -> tuple[np.ndarray, Local]:
    """Climb by Newton steps in a trust region until the gap is below `tolerance`, and then polish.

    :param start: (d,), a position at which `function` is finite.
    :param on_step: sees the start, and each position that is accepted.
    :returns: the last of those positions, and the function there.
    """
    # Imported here because it is slow to import, and filtering does not need it.
    from scipy import optimize

    @functools.lru_cache(_NUM_REMEMBERED)
    def remembered(coordinates: tuple[float, ...]) -> Local:
        return function(np.array(coordinates))

    def at(position: np.ndarray) -> Local:
        local = remembered(tuple(position))
        return local if local.is_finite else Local(-np.inf, np.zeros(len(start)), np.eye(len(start)))

    def is_near(local: Local) -> bool:
        return local.gap < max(tolerance, _rounding(local))

    best = start

    # SciPy calls this after a rejected step too, and knows its argument by name.
    def accept(intermediate_result: "OptimizeResult") -> None:
        nonlocal best
        if not np.array_equal(intermediate_result.x, best):
            best = intermediate_result.x.copy()
            on_step(best, at(best))
            if is_near(at(best)):
                raise StopIteration

    on_step(best, at(best))
    if not is_near(at(best)):
        with np.errstate(all="ignore"):
            optimize.minimize(
                lambda position: (-at(position).value, -at(position).gradient),
                start,
                method="trust-exact",
                jac=True,
                hess=lambda position: at(position).information,
                callback=accept,
                options={**_TRUST_REGION_OPTIONS, "maxiter": max_iterations},
            )
    top = at(best)
    if top.gap < max(tolerance, _rounding(top), _POLISH_GAP):
        position = _stationary_point(at, best)
        polished = at(position)
        allowed_loss = max(_rounding(top), top.gap, _POLISH_LOSS)
        if polished.gap < top.gap and polished.value > top.value - allowed_loss:
            on_step(position, polished)
            return position, polished
    return best, top


def _stationary_point(function: Callable[[np.ndarray], Local], start: np.ndarray) -> np.ndarray:
    """Find a root of the gradient, which still points the way where rounding hides differences in value."""
    from scipy import optimize

    basis = function(start).basis
    solution = optimize.root(
        lambda offset: function(start + basis @ offset).gradient @ basis,
        np.zeros(len(start)),
        jac=lambda offset: -basis.T @ function(start + basis @ offset).information @ basis,
        options=dict(_POLISH_OPTIONS),
    )
    return start + basis @ solution.x
