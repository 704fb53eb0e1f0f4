"""A mixture of Student t distributions, and its fit to weighted positions.

A traced chain calls the methods with JAX's arrays and the survey with NumPy's, so each answers in the library
of its arguments. The fit is NumPy's alone.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from numpyro_smc.particles.metropolis import library_of, root_of, student_noise

Numbers = Any  # an array of NumPy or of JAX

DEGREES = 12  # of freedom. The tails need not be very heavy, because some components are made wide.
_NUM_EM_STEPS = 8
_DRAWS_PER_COMPONENT = 3  # effective ones, for each of d + 2. Fewer draws get fewer components.
_PRIOR_SPREAD = 0.3  # of the whole covariance. d draws of that keep a component from shrinking to a point.
_NEGLIGIBLE = 1e-3  # of the greatest weight
_RIDGE = 1e-12


class Students(NamedTuple):
    """A mixture of K multivariate Student t distributions."""

    shares: Numbers  # (K,)
    means: Numbers  # (K, d)
    roots: Numbers  # (K, d, d): lower Cholesky factors of the scale matrices
    whiteners: Numbers  # (K, d, d): their inverses

    def draws(self, uniforms: Numbers, normals: Numbers) -> Numbers:
        """Return positions (n, d) from uniform numbers (n,) and standard normals (n, DEGREES + d)."""
        xp = library_of(uniforms)
        chosen = (uniforms[:, None] >= self.shares.cumsum()[:-1]).sum(1)
        chi = xp.sqrt(xp.square(normals[:, :DEGREES]).sum(1))
        noise = student_noise(normals[:, DEGREES:], chi, DEGREES)
        return self.means[chosen] + (self.roots[chosen] * noise[:, None]).sum(2)

    def log_terms(self, positions: Numbers) -> Numbers:
        """Return the log of each share times its density (K, n), at positions (n, d)."""
        xp = library_of(positions, self.means)
        size = self.means.shape[1]
        gaps = positions - self.means[:, None]
        # An accelerator would round a matrix product.
        whitened = (
            gaps @ self.whiteners.mT if xp is np else (self.whiteners[:, None] * gaps[:, :, None]).sum(3)
        )
        constant = math.lgamma((DEGREES + size) / 2) - math.lgamma(DEGREES / 2)
        constant -= size / 2 * math.log(DEGREES * math.pi)
        log_scales = xp.log(self.shares) + xp.log(xp.diagonal(self.whiteners, axis1=1, axis2=2)).sum(1)
        log_kernels = -(DEGREES + size) / 2 * xp.log1p(xp.square(whitened).sum(2) / DEGREES)
        return constant + log_scales[:, None] + log_kernels

    def log_density(self, positions: Numbers) -> Numbers:
        """Return the log-density (n,) at positions (n, d)."""
        terms = self.log_terms(positions)
        xp = library_of(terms)
        top = terms.max(0)
        return top + xp.log(xp.exp(terms - top).sum(0))

    def widened(self, factor: float) -> "Students":
        """Return the mixture with every component so many times as wide."""
        return self._replace(roots=self.roots * factor, whiteners=self.whiteners / factor)


def mixture(shares: np.ndarray, means: np.ndarray, scale_matrices: np.ndarray) -> Students:
    """Return the mixture with these shares (K,), means (K, d) and scale matrices (K, d, d)."""
    roots = np.stack([root_of(matrix, _RIDGE) for matrix in scale_matrices])
    return Students(shares, means, roots, np.linalg.inv(roots))


def single(mean: np.ndarray, scale_matrix: np.ndarray) -> Students:
    """Return a mixture of one component."""
    return mixture(np.ones(1), mean[None], scale_matrix[None])


def blended(shares: tuple[float, ...], parts: tuple[Students, ...]) -> Students:
    """Return the mixture of several mixtures."""
    scaled = [part._replace(shares=share * part.shares) for share, part in zip(shares, parts, strict=True)]
    return Students(*map(np.concatenate, zip(*scaled, strict=True)))


def moments(positions: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean (d,) and the covariance (d, d) of positions (n, d) with normalised weights (n,)."""
    mean = weights @ positions
    return mean, (weights * (positions - mean).T) @ (positions - mean)


def fitted(
    positions: np.ndarray, weights: np.ndarray, num_components: int, generator: np.random.Generator
) -> Students:
    """Fit a mixture by EM, from centres that are spread as those of k-means++ are.

    If the weights are too uneven for so many components, some are copies of others.
    """
    size = positions.shape[1]
    mean, covariance = moments(positions, weights)
    num_effective = 1 / np.square(weights).sum()
    count = int(np.clip(num_effective // (_DRAWS_PER_COMPONENT * (size + 2)), 1, num_components))
    is_used = weights > _NEGLIGIBLE * weights.max()
    positions = positions[is_used]
    weights = weights[is_used]
    whitened = (positions - mean) @ single(mean, covariance).whiteners[0].T
    centres = [generator.choice(len(weights), p=weights / weights.sum())]
    while len(centres) < count:
        chances = weights * np.square(whitened[:, None] - whitened[centres]).sum(2).min(1)
        centres.append(generator.choice(len(weights), p=chances / chances.sum()))

    students = mixture(np.full(count, 1 / count), positions[centres], np.tile(covariance, (count, 1, 1)))
    prior_weight = size / num_effective
    prior = prior_weight * covariance * (_PRIOR_SPREAD if count > 1 else 1.0)
    for _ in range(_NUM_EM_STEPS):
        parts = weights * softmax(students.log_terms(positions), 0)
        means = parts @ positions / parts.sum(1, keepdims=True)
        gaps = positions - means[:, None]
        totals = parts.sum(1) + prior_weight
        scatters = (parts[..., None] * gaps).mT @ gaps + prior
        students = mixture(totals / totals.sum(), means, scatters / totals[:, None, None])

    # One shape for all fits lets chains be stacked, and share compiled code.
    copies = np.arange(num_components) % count
    students = students._replace(shares=students.shares / np.bincount(copies))
    return Students(*(field[copies] for field in students))
