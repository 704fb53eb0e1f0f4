"""A mixture of Student t distributions in coordinates from which the skew has been taken out.

The log of a scale that may be near 0 has a long tail on one side, and so has the logit of a probability
near 1. Each standardised coordinate z therefore becomes

    v = sign(z) ((1 + |z|)^p - 1) / p,     with p = 1 + skew sign(z).

As in `students.py`, the methods answer in the library of their arguments.

Reference: Yeo and Johnson, A New Family of Power Transformations to Improve Normality or Symmetry.
"""

from typing import NamedTuple

import numpy as np

from numpyro_smc.mcmc.renewal.students import DEGREES, Numbers, Students
from numpyro_smc.particles.metropolis import library_of

_SKEWS = np.linspace(-0.6, 0.6, 13)  # that are tried. With 0.5, an exponential tail becomes a normal one.


class Warp(NamedTuple):
    """The map from positions to v. Each field is (d,)."""

    centre: Numbers
    scale: Numbers
    skew: Numbers

    def forward(self, positions: Numbers) -> tuple[Numbers, Numbers]:
        """Return v (n, d) at positions (n, d), and the log-slope (n, d) of each coordinate."""
        xp = library_of(positions, self.centre)
        standard = (positions - self.centre) / self.scale
        power = 1 + self.skew * xp.sign(standard)
        log_size = xp.log1p(xp.abs(standard))
        return xp.sign(standard) * xp.expm1(power * log_size) / power, (power - 1) * log_size - xp.log(
            self.scale
        )

    def backward(self, values: Numbers) -> Numbers:
        """Return the positions (n, d) that have these v."""
        xp = library_of(values)
        power = 1 + self.skew * xp.sign(values)
        return self.centre + self.scale * xp.sign(values) * xp.expm1(xp.log1p(power * xp.abs(values)) / power)


class Warped(NamedTuple):
    """The distribution of positions whose v follows a mixture."""

    warp: Warp
    students: Students

    def draws(self, uniforms: Numbers, normals: Numbers) -> Numbers:
        """Return positions (n, d) from uniform numbers (n,) and standard normals (n, DEGREES + d)."""
        return self.warp.backward(self.students.draws(uniforms, normals))

    def log_density(self, positions: Numbers) -> Numbers:
        """Return the log-density (n,) at positions (n, d)."""
        values, log_slopes = self.warp.forward(positions)
        return self.students.log_density(values) + log_slopes.sum(1)


def drawn_from(warped: Warped, generator: np.random.Generator, count: int) -> np.ndarray:
    """Return independent positions (count, d) from a distribution of NumPy arrays."""
    size = len(warped.warp.centre)
    return warped.draws(generator.random(count), generator.normal(size=(count, DEGREES + size)))


def unwarped(students: Students) -> Warped:
    """Return a mixture as a distribution of the positions themselves."""
    zeros = np.zeros(students.means.shape[1])
    return Warped(Warp(zeros, zeros + 1, zeros), students)


def fitted_warp(positions: np.ndarray, weights: np.ndarray) -> Warp:
    """Return the warp under which each coordinate of the weighted positions is likeliest as a Gaussian."""
    centre = weights @ positions
    scale = np.sqrt(weights @ np.square(positions - centre))

    def log_likelihoods(skew: float) -> np.ndarray:
        values, log_slopes = Warp(centre, scale, skew).forward(positions)
        return weights @ log_slopes - np.log(weights @ np.square(values - weights @ values)) / 2

    return Warp(centre, scale, _SKEWS[np.argmax([log_likelihoods(skew) for skew in _SKEWS], 0)])
