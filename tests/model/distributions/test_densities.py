"""Densities in float32 against SciPy's in float64, and the edges of supports."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import numpyro_smc as smc
from numpyro_smc.model.distributions.densities import log_prob
from numpyro_smc.model.distributions.supports import Bounds
from tests.checks import KEY, assert_chain_mean, assert_mean, replicate, run_chains

SIZES = np.array([1, 4, 16, 64, 1024, 2**16, 2**22])[:, None]
SHARES = np.array([0.25, 0.75])
# Each gives NumPyro's distribution and SciPy's for a size, with numbers that float32 holds exactly.
FAMILIES = {
    "poisson": lambda n: (dist.Poisson(1.0 * n), stats.poisson(n)),
    "binomial": lambda n: (dist.Binomial(n, 0.25), stats.binom(n, 0.25)),
    "rare successes": lambda n: (dist.Binomial(256 * n, 2.0**-20), stats.binom(256 * n, 2.0**-20)),
    "binomial logits": lambda n: (dist.Binomial(n, logits=1.5), stats.binom(n, special.expit(1.5))),
    "overdispersed": lambda n: (dist.NegativeBinomial2(1.0 * n, 2.0), stats.nbinom(2, 2 / (2 + n))),
    "nearly poisson": lambda n: (dist.NegativeBinomial2(4.0, 1.0 * n), stats.nbinom(n, n / (4 + n))),
    "by logits": lambda n: (dist.NegativeBinomialLogits(n, 0.5), stats.nbinom(n, special.expit(-0.5))),
    "beta-binomial": lambda n: (dist.BetaBinomial(0.5 * n, 3.0, n), stats.betabinom(n, 0.5 * n, 3.0)),
    "gamma": lambda n: (dist.Gamma(0.25 * n, 2.0), stats.gamma(0.25 * n, scale=0.5)),
    "inverse gamma": lambda n: (dist.InverseGamma(1.0 * n, 2.0), stats.invgamma(n, scale=2.0)),
    "beta": lambda n: (dist.Beta(0.5 * n, 1.0 * n), stats.beta(0.5 * n, n)),
    "von mises": lambda n: (dist.VonMises(0.5, 1.0 * n), stats.vonmises(n, 0.5)),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_a_density_is_right_at_any_size(family):
    ours, exact = FAMILIES[family](SIZES)
    values = exact.rvs((len(SIZES), 20), random_state=0).astype(np.float32)
    truth = getattr(exact, "logpmf", None) or exact.logpdf
    np.testing.assert_allclose(jax.jit(log_prob)(ours, values), truth(values.astype(float)), atol=3e-3)


def test_densities_of_several_counts_and_of_mixtures_are_right_at_a_large_size():
    counts, n = np.array([1_000_400, 2_999_600]), 4_000_000
    rates = np.array([1e6, 1.001e6])
    pairs = [
        (dist.Multinomial(n, SHARES), counts, stats.multinomial(n, SHARES).logpmf(counts)),
        (dist.Multinomial(n, logits=np.log(SHARES)), counts, stats.binom(n, 0.25).logpmf(counts[0])),
        (dist.DirichletMultinomial(SHARES, n), counts, stats.betabinom(n, *SHARES).logpmf(counts[0])),
        (dist.ZeroInflatedPoisson(0.5, 1e6), counts[0], np.log(0.5 * stats.poisson(1e6).pmf(counts[0]))),
        (
            dist.MixtureSameFamily(dist.Categorical(SHARES), dist.Poisson(rates)),
            counts[0],
            np.log(SHARES @ stats.poisson(rates).pmf(counts[0])),
        ),
    ]
    found = jax.jit(lambda: [log_prob(fn, value) for fn, value, _ in pairs])()
    np.testing.assert_allclose(found, [truth for *_, truth in pairs], atol=3e-3)


@pytest.mark.exact
def test_slopes_and_boundary_values_are_numpyros():
    def terms(score, theta):
        counts = np.array([0, 1, 7, 20])
        return jnp.concatenate(
            [
                score(dist.Poisson(theta * np.array([0.0, 1, 5, 13])), counts),
                score(dist.Binomial(20, jnp.array([0.0, theta / 4, theta / 4, 1.0])), counts),
                score(dist.NegativeBinomial2(5 * theta, 10 * theta), counts),
                score(dist.Gamma(theta * np.array([0.01, 10.0]), theta), np.array([1e-20, 9.0])),
                score(dist.Beta(np.array([1.0, 4.0]), theta), np.array([0.0, 0.5]))[1:],
            ]
        )

    ours, theirs = (
        jax.jit(lambda theta, score=score: jax.jvp(lambda at: terms(score, at), [theta], [1.0]))(1.5)
        for score in (log_prob, lambda fn, value: fn.log_prob(value))
    )
    # A rate that is 0 for every theta has slope 0, for which NumPyro gives NaN.
    np.testing.assert_allclose(ours, np.nan_to_num(theirs), atol=1e-4, rtol=1e-5)


def chain_of(move, observe):
    def model(y):
        def step(x, y_t):
            x = numpyro.sample("x", move(x))
            numpyro.sample("y", observe(x), obs=y_t)
            return x, None

        scan(step, 1.0, y)

    return model


@pytest.mark.parametrize(
    ("make", "outside"),
    [
        (lambda: dist.Exponential(2.0), -1.0),
        (lambda: dist.Poisson(2.0), 1.5),
        (lambda: dist.Binomial(3, 0.5).expand([2]).to_event(1), [1, 4]),
        (lambda: dist.TransformedDistribution(dist.Uniform(), dist.transforms.AffineTransform(1, 2)), 4.0),
        (lambda: dist.MixtureSameFamily(dist.Categorical(SHARES), dist.HalfNormal(SHARES)), -0.1),
    ],
)
def test_data_outside_the_support_is_impossible_without_validation(make, outside):
    pf = smc.SIR(chain_of(dist.Normal, lambda _: make()), num_particles=2)
    with numpyro.validation_enabled(False):
        assert pf.log_likelihood(KEY, np.array([outside])) == -np.inf


@pytest.mark.heavy
@pytest.mark.exact
def test_draws_that_underflow_keep_their_mass_in_inference_on_the_shape():
    def model(y):
        shape = numpyro.sample("shape", dist.Uniform(0.005, 0.03))
        chain_of(lambda _: dist.Gamma(shape, 0.01), dist.Normal)(y)

    y, grid = np.zeros(3), np.linspace(0.005, 0.03, 501)
    # The integral of a gamma density times exp(-x^2 / 2), by a parabolic cylinder function.
    posterior = (0.01**grid * special.pbdv(-grid, 0.01)[0]) ** len(y)
    mcmc = run_chains(smc.ParticleGibbs(model, num_particles=8), y, num_samples=3000)
    assert_chain_mean(mcmc.get_samples(True)["shape"], grid @ posterior / posterior.sum())


@pytest.mark.exact
@pytest.mark.parametrize("proposal", [smc.proposals.Unscented(), smc.proposals.Laplace()])
def test_an_infinite_bound_is_no_bound(proposal):
    low, high, y = np.array([0.0, -np.inf]), np.array([np.inf, 3.0]), np.array([[2.5, -0.5]])

    def model(y):
        def step(x, y_t):
            x = numpyro.sample("x", dist.TruncatedNormal(x, 1.0, low=low, high=jnp.array(high)).to_event(1))
            numpyro.sample("y", dist.Normal(x, 0.1).to_event(1), obs=y_t)
            return x, None

        scan(step, jnp.ones(2), y)

    pf = smc.SIR(model, num_particles=100, proposal=proposal)
    result = replicate(lambda key: pf.run(key, y), 50)
    inside = stats.norm.cdf(high, 1.0) - stats.norm.cdf(low, 1.0)
    assert result.ess.mean() > 50
    assert_mean(np.exp(result.log_likelihood), np.prod(stats.norm.pdf(y, 1.0, np.hypot(1, 0.1)) / inside))


def test_bounds_of_every_kind_have_a_transform_with_the_right_jacobian():
    into = dist.biject_to(
        Bounds(np.array([1.0, 1.0, -np.inf, -np.inf]), np.array([3.0, np.inf, 3.0, np.inf]))
    )

    @jax.jit
    def evaluate(x):
        return into(x), into.inv(into(x)), into.log_abs_det_jacobian(x, into(x)), jax.jacrev(into)(x)

    y, back, log_slope, slope = evaluate(jnp.full(4, 0.5))
    np.testing.assert_allclose(y, [1 + 2 * special.expit(0.5), 1 + np.exp(0.5), 3 - np.exp(0.5), 0.5], 1e-6)
    np.testing.assert_allclose(back, 0.5, 1e-5)
    np.testing.assert_allclose(log_slope, np.log(np.abs(np.diag(slope))), atol=1e-6)
