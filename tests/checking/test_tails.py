"""The tails of each kind of distribution, against SciPy's in float64."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints, transforms
from scipy import integrate, special, stats

import numpyro_smc as smc
from numpyro_smc.checking.families import Datum, tails_of
from numpyro_smc.checking.mixtures import normal_score

SHARE = 0.3  # of a count's own probability, which counts as below it
TOLERANCE = 3e-3  # in standard deviations: what a grid of some dozen points and float32 leave


def scores(fn, values, direction=0.0):
    @jax.jit
    def tails(values):
        same = jnp.zeros_like(values)
        return tails_of(fn, Datum(values, jnp.isnan(values), same + SHARE, same + direction))

    found = jax.device_get(tails(jnp.asarray(values, float)))
    lower, upper = np.float64(found.lower), np.float64(found.upper)
    return np.where(
        found.is_gap, np.nan, np.where(lower < upper, 1, -1) * special.ndtri_exp(np.minimum(lower, upper))
    )


def from_tails(lower, upper):
    return np.where(lower < upper, stats.norm.ppf(lower), stats.norm.isf(upper))


def exact_scores(law, values):
    at = law.pmf(values) if hasattr(law, "pmf") else 0.0
    below = law.cdf(values - 1) if hasattr(law, "pmf") else law.cdf(values)
    return from_tails(below + SHARE * at, law.sf(values) + (1 - SHARE) * at)


class Skellam(dist.Distribution):
    """A family of a user's own, on all the integers."""

    support = constraints.integer_greater_than(-np.inf)

    def log_prob(self, value):
        others = jnp.arange(60.0)
        return jax.nn.logsumexp(
            jax.scipy.stats.poisson.logpmf(value[..., None] + others, 4.0)
            + jax.scipy.stats.poisson.logpmf(others, 2.0),
            -1,
        )


class Secant(dist.Distribution):
    """Another, with a density alone, in tiny units."""

    arg_constraints: ClassVar = {}
    support = constraints.real

    def log_prob(self, value):
        return np.log(2e6 / np.pi) - jnp.logaddexp(1e6 * value, -1e6 * value)


FAMILIES = {
    "Poisson": (lambda: dist.Poisson(3.0), stats.poisson(3.0)),
    "large Poisson": (lambda: dist.Poisson(2e6), stats.poisson(2e6)),
    "Binomial": (lambda: dist.Binomial(40, 0.7), stats.binom(40, 0.7)),
    "rare Binomial": (lambda: dist.Binomial(10**7, logits=-13.0), stats.binom(10**7, special.expit(-13))),
    "NegativeBinomial2": (lambda: dist.NegativeBinomial2(1e4, 0.5), stats.nbinom(0.5, 0.5 / (1e4 + 0.5))),
    "NegativeBinomialLogits": (lambda: dist.NegativeBinomialLogits(5.0, 0.0), stats.nbinom(5, 0.5)),
    "Geometric": (lambda: dist.Geometric(0.05), stats.geom(0.05, -1)),
    "Bernoulli": (lambda: dist.Bernoulli(0.2), stats.bernoulli(0.2)),
    "Categorical": (
        lambda: dist.Categorical(jnp.array([0.2, 0.5, 0.3])),
        stats.rv_discrete(values=([0, 1, 2], [0.2, 0.5, 0.3])),
    ),
    "BetaBinomial": (lambda: dist.BetaBinomial(0.5, 0.7, 90), stats.betabinom(90, 0.5, 0.7)),
    "own counts": (Skellam, stats.skellam(4, 2)),
    "Gamma": (lambda: dist.Gamma(0.6, 2.0), stats.gamma(0.6, scale=0.5)),
    "narrow Gamma": (lambda: dist.Gamma(1e4, 2.0), stats.gamma(1e4, scale=0.5)),
    "Beta": (lambda: dist.Beta(2.0, 30.0), stats.beta(2, 30)),
    "StudentT": (lambda: dist.StudentT(3.0, 1.0, 2.0), stats.t(3, 1, 2)),
    "nearly normal StudentT": (lambda: dist.StudentT(1e4), stats.t(1e4)),
    "Laplace": (lambda: dist.Laplace(1000.0, 50.0), stats.laplace(1000, 50)),
    "Gumbel": (lambda: dist.Gumbel(0.0, 0.01), stats.gumbel_r(0, 0.01)),
    "Weibull": (lambda: dist.Weibull(2.0, 1.5), stats.weibull_min(1.5, scale=2)),
    "LogNormal": (lambda: dist.LogNormal(1.0, 0.5), stats.lognorm(0.5, scale=np.e)),
    "InverseGamma": (lambda: dist.InverseGamma(3.0, 2.0), stats.invgamma(3, scale=2)),
    "reflected": (
        lambda: dist.TransformedDistribution(dist.Gumbel(), transforms.AffineTransform(0.0, -1.0)),
        stats.gumbel_l(),
    ),
    "TruncatedNormal": (lambda: dist.TruncatedNormal(1.0, 2.0, low=0.0), stats.truncnorm(-0.5, np.inf, 1, 2)),
    "own density": (Secant, stats.hypsecant(0, 1e-6)),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_tails_hold_out_to_seven_sigma(name):
    family, law = FAMILIES[name]
    levels = stats.norm.sf([7.0, 4.0, 2.0, 0.7, 0.05])
    values = np.float64(np.float32(np.append(law.ppf(levels), law.isf(levels))))
    np.testing.assert_allclose(scores(family(), values), exact_scores(law, values), atol=TOLERANCE)


def test_tails_do_not_underflow():
    log_tail = special.logsumexp(stats.poisson.logpmf(np.arange(500, 600), 3.0), b=[1 - SHARE] + 99 * [1])
    np.testing.assert_allclose(scores(dist.Poisson(3.0), [500]), -special.ndtri_exp(log_tail), rtol=1e-5)
    far = np.array([-0.1, -5.0, -10.0, -11.0, -40.0, -1e4])
    np.testing.assert_allclose(normal_score(jnp.asarray(stats.norm.logcdf(far))), far, rtol=1e-4)


def test_zeros_mixtures_and_censoring():
    counts, poisson = np.array([0, 1, 4, 25]), stats.poisson(3.0)
    for fn, zero in [
        (dist.ZeroInflatedPoisson(0.3, 3.0), 0.3 + 0.7 * poisson.pmf(0)),
        (dist.HurdlePoisson(0.3, 3.0), 0.3),
    ]:
        at = np.where(counts == 0, zero, (1 - zero) * poisson.pmf(counts) / poisson.sf(0))
        upper = (1 - zero) * poisson.sf(counts) / poisson.sf(0) + (1 - SHARE) * at
        np.testing.assert_allclose(scores(fn, counts), stats.norm.isf(upper), atol=TOLERANCE)
    rain = np.array([0.0, 0.1, 3.0])
    upper = np.where(rain == 0, 1 - 0.4 * SHARE, 0.6 * stats.gamma.sf(rain, 2))
    np.testing.assert_allclose(
        scores(dist.HurdleGamma(0.4, 2.0, 1.0), rain), stats.norm.isf(upper), atol=TOLERANCE
    )

    y, shares = np.array([-9.0, 0.3, 30.0]), dist.Categorical(jnp.array([0.9, 0.1]))
    want = from_tails(*(0.9 * side(y) + 0.1 * side(y, 2, 5) for side in (stats.norm.cdf, stats.norm.sf)))
    same = dist.MixtureSameFamily(shares, dist.Normal(jnp.array([0.0, 2.0]), jnp.array([1.0, 5.0])))
    for fn in (same, dist.MixtureGeneral(shares, [dist.Normal(), dist.Normal(2.0, 5.0)])):
        np.testing.assert_allclose(scores(fn, y), want, atol=TOLERANCE)

    flags, y = np.array([True, False]), np.array([0.5, 0.5])
    left = scores(dist.LeftCensoredDistribution(dist.Normal(), flags), y)
    right = scores(dist.RightCensoredDistribution(dist.Normal(), flags), y)
    want = [
        stats.norm.ppf(SHARE * stats.norm.cdf(0.5)),
        0.5,
        stats.norm.isf((1 - SHARE) * stats.norm.sf(0.5)),
        0.5,
    ]
    np.testing.assert_allclose(np.append(left, right), want, atol=TOLERANCE)


def test_an_interval_has_one_residual():
    bounds = np.array([[-1.0, 0.5], [6.0, 7.0], [-np.inf, 0.2], [0.3, np.inf], [0.4, 0.4]])
    fn = dist.IntervalCensoredDistribution(dist.Normal(), *np.isinf(bounds).T)
    upper = stats.norm.sf(bounds) @ [1 - SHARE, SHARE]
    want = np.c_[stats.norm.isf(upper), np.full(5, np.nan)]
    np.testing.assert_allclose(scores(fn, bounds), want, atol=TOLERANCE)


def test_angles_are_ordered_from_opposite_the_prediction():
    angles = np.array([2.0, 2.9, -3.0, -1.0])
    unwrapped = np.where(angles < 0, angles + 2 * np.pi, angles)
    lower = [integrate.quad(stats.vonmises(4.0, 3.1).pdf, 3 - np.pi, end)[0] for end in unwrapped]
    np.testing.assert_allclose(
        scores(dist.VonMises(3.1, 4.0), angles, 3.0), stats.norm.ppf(lower), atol=TOLERANCE
    )


def test_elements_of_a_vector_are_given_the_earlier_ones():
    cov, y = np.array([[2.0, 1.0, 0.5], [1.0, 1.5, -0.3], [0.5, -0.3, 1.0]]), np.array([1.0, -2.0, 0.7])
    seen = np.linalg.solve(np.linalg.cholesky(cov[::2, ::2]), y[::2])
    found = scores(dist.MultivariateNormal(jnp.zeros(3), cov), [y[0], np.nan, y[2]])
    np.testing.assert_allclose(found, [seen[0], np.nan, seen[1]], atol=TOLERANCE)

    pair = stats.multivariate_t(shape=cov[:2, :2], df=4)
    lower = integrate.quad(lambda x: pair.pdf([y[0], x]), -np.inf, y[1])[0] / stats.t.pdf(y[0], 4, 0, 2**0.5)
    found = scores(dist.MultivariateStudentT(4.0, jnp.zeros(2), np.linalg.cholesky(cov[:2, :2])), y[:2])
    np.testing.assert_allclose(
        found, stats.norm.ppf([stats.t.cdf(y[0], 4, 0, 2**0.5), lower]), atol=TOLERANCE
    )

    shares, counts, last = jnp.array([0.2, 0.5, 0.3]), np.array([4, 1, 5]), stats.norm.ppf(SHARE)
    want = [exact_scores(stats.binom(10, 0.2), 4), exact_scores(stats.binom(6, 0.5 / 0.8), 1), last]
    np.testing.assert_allclose(scores(dist.Multinomial(10, shares), counts), want, atol=TOLERANCE)
    exits = smc.EulerMultinomial(10, jnp.array([0.2, 0.5]), -np.log(0.3) / 0.7)
    np.testing.assert_allclose(scores(exits, counts[:2]), want[:2], atol=TOLERANCE)
    want = [exact_scores(stats.betabinom(10, 2, 8), 4), exact_scores(stats.betabinom(6, 5, 3), 1), last]
    np.testing.assert_allclose(
        scores(dist.DirichletMultinomial(10 * shares, 10), counts), want, atol=TOLERANCE
    )
    want = [exact_scores(stats.beta(2, 8), 0.4), exact_scores(stats.beta(5, 3), 1 / 6), np.nan]
    np.testing.assert_allclose(scores(dist.Dirichlet(10 * shares), counts / 10), want, atol=TOLERANCE)
