"""The Gaussian proposal with the exact moments of the observation's Taylor polynomial.

The polynomial is rewritten in polynomials that are orthonormal under the transition. The constant term
is then its mean, the linear terms are its covariance with the state, and the squares of the others sum
to the rest of its variance, which rounding cannot make negative.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_smc.errors import ModelError, positive_count
from numpyro_smc.gaussian import matrices as mx
from numpyro_smc.gaussian.kalman import Linear
from numpyro_smc.model.tracing.program import Describer
from numpyro_smc.proposals.base import Fit, Proposal
from numpyro_smc.proposals.description import QUANTILE_RULE, mark_shape
from numpyro_smc.proposals.linearized import standard, updated
from numpyro_smc.proposals.target import Particle, Target, read

_MAX_TERMS = 500  # each term is written out, so more would take minutes to compile


@dataclass(frozen=True, repr=False)
class MomentMatching(Proposal):
    """The Gaussian proposal that matches the joint moments of state and observation.

    The moments are exact if the observation's mean and variance are polynomials of at most `degree`.
    Otherwise they are those of the Taylor polynomials at the transition's mean.

    The process noise need not be Gaussian. Its higher moments are exact for Gamma, Exponential, Beta,
    Uniform, StudentT and InverseGamma sites and affine transforms of them, and come by quadrature for
    others with a quantile function. A normal's are used where they are unknown or infinite.

    :param degree: of the polynomial; 1 gives `Linearized`.

    `Proposal` describes the other options.

    Reference: Saha, doctoral thesis on particle filtering and smoothing, sections 3.3 and 3.5.
    """

    degree: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "degree", positive_count("degree", self.degree))

    def describers(self) -> tuple[Describer, ...]:
        return *super().describers(), mark_shape

    def fit(self, target: Target, memory: Array | None) -> Fit:
        return updated(target, matched_moments(target, self.degree))


def matched_moments(target: Target, degree: int) -> Linear:
    """The linear function that has the same first two joint moments as the residual's polynomial."""
    size = target.size
    count = math.comb(size + degree, degree)
    if count > _MAX_TERMS:
        raise ModelError(
            f"A polynomial of degree {degree} in {size} elements of state has {count} terms, too many for "
            "MomentMatching. Lower the degree, name fewer `sites`, or use Quadrature()."
        )
    # A monomial is the tuple of its factors' axes.
    monomials = [
        axes
        for order in range(degree + 1)
        for axes in itertools.combinations_with_replacement(range(size), order)
    ]
    powers = np.array([[axes.count(axis) for axis in range(size)] for axes in monomials])

    def coefficients(point: Array, particle: Particle) -> list[list[Array]]:
        """For each monomial, its Taylor coefficients in the residual's mean and in its covariance."""
        derivatives: list[Any] = [lambda point: target.residual(point, particle)]
        for _ in range(degree):
            derivatives.append(jax.jacfwd(derivatives[-1]))
        tensors = [derivative(point) for derivative in derivatives]
        found = []
        for axes, power in zip(monomials, powers, strict=True):
            factorials = math.prod(map(math.factorial, power))
            found.append([part[(..., *axes)] / factorials for part in tensors[len(axes)]])
        return found

    means, covariances = zip(*target.each(coefficients, standard(target).mean), strict=True)
    bases = _bases(target, degree)

    def projected(taylor: Sequence[Array], onto: np.ndarray) -> Array:
        """The coefficient of the orthonormal polynomial with the powers `onto`."""
        terms = []
        for index in np.flatnonzero((powers >= onto).all(1)).tolist():
            share = math.prod(bases[axis][powers[index, axis], onto[axis]] for axis in set(monomials[index]))
            if isinstance(share, Array) or share != 0:
                terms.append(taylor[index] * share)
        return sum(terms[1:], terms[0])

    # The monomials are in order of degree: the constant, then `size` linear ones, and then the curved ones.
    orthonormal = jnp.stack([projected(means, power) for power in powers], 1)
    curved = orthonormal[:, size + 1 :]
    noise = projected(covariances, powers[0])
    if degree > 1:
        noise = noise + mx.product(curved, mx.transpose(curved))
    return Linear(orthonormal[:, 0], orthonormal[:, 1 : size + 1], noise)


def _bases(target: Target, degree: int) -> list[np.ndarray | Array]:
    """For each coordinate, the matrix whose row j gives e ** j in orthonormal polynomials.

    That is the Cholesky factor of the matrix of moments E[e ** (i + j)].
    """
    orders = np.add.outer(np.arange(degree + 1), np.arange(degree + 1))
    normal = np.zeros(orders.shape)
    for j in range(degree + 1):
        hermite = np.polynomial.hermite_e.poly2herme([0] * j + [1])
        normal[j, : j + 1] = hermite * np.sqrt([float(math.factorial(k)) for k in range(j + 1)])
    bases: list[np.ndarray | Array] = []
    for name, part in target.parts.items():
        moments = _moments(target, name, 2 * degree)
        for index in range(part.stop - part.start):
            if moments is None:
                bases.append(normal)
            else:
                factor = mx.cholesky(moments[:, index][orders])
                bases.append(jnp.where(jnp.isfinite(factor).all((0, 1)), factor, normal[..., None]))
    return bases


def _moments(target: Target, name: str, highest: int) -> Array | None:
    """E[e ** j] for j up to `highest`, as (highest + 1, size, N). None for a normal's."""
    role = next((role for role in ("pearson", "nodes") if (role, name) in target.program.graph), None)
    if role is None:
        return None

    def shape_of(point: Array, particle: Particle) -> Array:
        return read(target.scope(target.values(point, particle), particle), role, name)

    shape = target.each(shape_of, standard(target).mean)
    moments = [jnp.full_like(shape[0], value) for value in (1, 0, 1)]  # e is standardised
    _, weights = QUANTILE_RULE.points(1)
    for j in range(2, highest):
        if role == "nodes":
            moments.append((weights[:, None, None] * shape ** (j + 1)).sum(0))
        else:
            # Pearson's identity with g(e) = e ** j. The moment is infinite from j c = 1 on.
            b, c = shape
            moment = j * ((1 - c) * moments[j - 1] + b * moments[j]) / (1 - j * c)
            moments.append(jnp.where(j * c < 1, moment, jnp.nan))
    return jnp.stack(moments)
