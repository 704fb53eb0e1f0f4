"""The proposals that the kernels and SMC2 share, against SciPy and NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from numpyro_smc.mcmc.independence import DEGREES, RIDGE, first_fit
from numpyro_smc.particles import metropolis
from tests.checks import assert_frequencies

MEAN = np.array([1.0, -2.0, 0.5])
ROOT = np.array([[2.0, 0.0, 0.0], [0.6, 0.5, 0.0], [-1.0, 0.3, 1.5]])
COVARIANCE = ROOT @ ROOT.T
in_both_libraries = pytest.mark.parametrize("convert", [np.asarray, jnp.asarray], ids=["numpy", "jax"])


@in_both_libraries
@pytest.mark.parametrize("degrees", [1, 4, 6])
def test_the_hastings_ratio_is_that_of_scipys_student_t(degrees, convert):
    old, new = 3 * np.random.default_rng(0).standard_normal((2, 20, 3))
    found = metropolis.student_log_ratio(convert(old), convert(new), degrees)
    exact = stats.multivariate_t(MEAN, COVARIANCE, degrees)
    expected = exact.logpdf(MEAN + old @ ROOT.T) - exact.logpdf(MEAN + new @ ROOT.T)
    assert type(found) is type(convert(old))
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("degrees", [1, 4, 6])
def test_draws_follow_the_density_by_which_they_are_accepted(degrees):
    rng = np.random.default_rng(0)
    count = 200_000
    # The Cauchy draws of the gradient moves divide by a normal with its sign.
    chi = rng.standard_normal(count) if degrees == 1 else np.sqrt(rng.chisquare(degrees, count))
    noise = metropolis.student_noise(rng.standard_normal((count, 3)), chi, degrees)
    standard = np.linalg.solve(ROOT, (metropolis.step_from(MEAN, ROOT, noise) - MEAN).T).T

    def radial_density(radius):
        point = np.array([radius, 0.0, 0.0])
        return radius**2 * np.exp(metropolis.student_log_ratio(point, np.zeros(3), degrees))

    # The cells are six shells, each cut into its eight octants.
    edges = [0.0, 0.5, 1.0, 2.0, 4.0, 8.0, np.inf]
    masses = np.array([integrate.quad(radial_density, *edges[i : i + 2])[0] for i in range(6)])
    shells = np.digitize(np.linalg.norm(standard, axis=1), edges[1:-1])
    octants = (standard > 0) @ [1, 2, 4]
    assert_frequencies(8 * shells + octants, np.repeat(masses / masses.sum() / 8, 8))


def test_pmmh_draws_from_its_fit_with_the_ratio_of_that_fit():
    normals = np.random.default_rng(0).standard_normal(3 + DEGREES)
    position = np.array([0.0, 1.0, 2.0])
    fit = first_fit(jnp.asarray(MEAN), jnp.asarray(COVARIANCE), jnp.ones(()))
    drawn, log_ratio = fit.draw(jnp.asarray(normals), jnp.asarray(position))
    scale = COVARIANCE + RIDGE * np.diag(np.diag(COVARIANCE))
    exact = stats.multivariate_t(MEAN, scale, DEGREES)
    expected = MEAN + np.linalg.cholesky(scale) @ normals[:3] / np.sqrt(np.mean(normals[3:] ** 2))
    np.testing.assert_allclose(drawn, expected, atol=1e-5)
    np.testing.assert_allclose(log_ratio, exact.logpdf(position) - exact.logpdf(expected), atol=1e-4)


def test_running_moments_are_those_of_all_the_points():
    points = MEAN + np.random.default_rng(0).standard_normal((30, 3)) @ ROOT.T
    mean = np.zeros(3)
    covariance = np.eye(3)
    for number, batch in enumerate(np.split(points, 10), 1):
        mean, covariance = metropolis.updated_moments(mean, covariance, batch, np.full(3, 1 / (3 * number)))
    np.testing.assert_allclose(mean, points.mean(0))
    np.testing.assert_allclose(covariance, np.cov(points.T, ddof=0))


@in_both_libraries
def test_a_move_whose_ratio_is_undefined_is_rejected(convert):
    log_ratios = convert([np.nan, -np.inf, np.log(0.25), 3.0, np.inf])
    np.testing.assert_allclose(metropolis.acceptance(log_ratios), [0, 0, 0.25, 1, 1], rtol=1e-6)


def test_each_kind_of_move_earns_its_share_by_its_jumps():
    shares = metropolis.independent_share(np.array([1.0, 0.0, 2.0, 0.0]), np.array([3.0, 2.0, 0.0, 0.0]))
    np.testing.assert_allclose(shares, [0.9, 1, 0, 0])
