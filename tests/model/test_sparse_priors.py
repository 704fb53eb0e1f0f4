"""Priors whose mass lies nearer to an edge than float32 can tell, against conjugate answers."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import numpyro_smc as smc
from numpyro_smc.model.parameters import ParameterSpace
from tests.checks import KEY, assert_chain_mean, assert_mean, run_chains

SHARES = np.array([0.03, 0.05, 0.02])
SEEN = np.array([0, 0, 2, 0, 0, 0])
COUNTS = np.bincount(SEEN, minlength=3)


def urns(y):
    """The data show the first and the last share, only successes, and no events."""
    shares = numpyro.sample("shares", dist.Dirichlet(SHARES))
    chance = numpyro.sample("chance", dist.Beta(0.04, 0.06))
    rate = numpyro.sample("rate", dist.Gamma(0.02, 0.5))

    def step(_, y_t):
        numpyro.sample("y", dist.Categorical(shares), obs=y_t)
        numpyro.sample("success", dist.Bernoulli(chance), obs=1)
        numpyro.sample("events", dist.Poisson(rate), obs=0)
        return None, numpyro.sample("x", dist.Bernoulli(0.5))

    scan(step, None, y)


@pytest.mark.exact
def test_draws_and_density_agree_with_the_family_beyond_rounding():
    def model(y):
        size = numpyro.sample("a", dist.Gamma(20.0, 10.0))
        with numpyro.plate("rows", 2):
            numpyro.sample("b", dist.Dirichlet(size * SHARES))
        numpyro.sample("c", dist.Beta(0.04, 0.06))
        scan(lambda _, y_t: (numpyro.sample("y", dist.Normal(), obs=y_t), None), 0.0, y)

    space = ParameterSpace(smc.SIR(model, num_particles=1).read((np.zeros(1),), {}))
    drawn = jax.jit(jax.vmap(space.draw))(jax.random.split(KEY, 4000))
    size = np.exp(np.asarray(drawn["a"], float))[:, None]
    assert_mean(size, 2.0)
    assert_mean(drawn["c"], special.digamma(0.04) - special.digamma(0.06))
    # The last coordinate is the log of the ratio of the last two shares.
    errors = drawn["b"][..., 1] - special.digamma(size * SHARES[1]) + special.digamma(size * SHARES[2])
    variance = (special.polygamma(1, size * SHARES[1]) + special.polygamma(1, size * SHARES[2])).mean()
    assert_mean(errors, 0, max_error=1.2 * np.sqrt(variance / len(errors)))

    position = jnp.array([0.5, -1.0, 0.3, 2.0, -0.7, 1.5])
    values, log_density = jax.device_get(jax.jit(space.constrain)(position))
    rows, chance = values["b"] / values["b"].sum(1, keepdims=True, dtype=float), values["c"]
    np.testing.assert_allclose(
        rows, dist.biject_to(dist.constraints.simplex)(position[1:5].reshape(2, 2)), 1e-5
    )
    truth = stats.gamma.logpdf(values["a"], 20, scale=0.1) + 0.5 + np.log(rows).sum()
    truth += sum(stats.dirichlet.logpdf(row, values["a"] * SHARES) for row in rows)
    truth += stats.beta.logpdf(chance, 0.04, 0.06) + np.log(chance * (1 - chance))
    np.testing.assert_allclose(log_density, truth, rtol=1e-4)


@pytest.mark.exact
def test_evidence():
    truth = (special.gammaln(SHARES + COUNTS) - special.gammaln(SHARES)).sum()
    truth += special.gammaln(SHARES.sum()) - special.gammaln(SHARES.sum() + 6)
    truth += special.betaln(6.04, 0.06) - special.betaln(0.04, 0.06) + 0.02 * np.log(0.5 / 6.5)
    sampler = smc.SMC2(urns, num_particles=1000, progress_bar=False)
    ratios = np.exp([sampler.run(key, SEEN).log_evidence - truth for key in jax.random.split(KEY, 12)])
    assert ratios.std() < 0.4
    assert_mean(ratios, 1.0)


def rescaled(y):
    """A sparse prior behind a transform, which only its rounded values can score."""
    stretch = dist.transforms.AffineTransform(1.0, 2.0, domain=dist.constraints.unit_interval)
    level = numpyro.sample("level", dist.TransformedDistribution(dist.Beta(2.0, 0.05), stretch))
    scan(lambda _, y_t: (numpyro.sample("y", dist.Normal(level, 0.1), obs=y_t), None), 0.0, y)


@pytest.mark.exact
@pytest.mark.parametrize(
    "run",
    [
        lambda y: smc.PMMH(rescaled, num_particles=1).init(KEY, 0, None, (y,), {}),
        pytest.param(lambda y: smc.SMC2(rescaled, num_particles=500).run(KEY, y), marks=pytest.mark.slow),
    ],
)
def test_another_sparse_prior_is_refused_unless_the_data_rule_out_its_edge(run):
    with pytest.raises(smc.ModelError, match=r"'level'.*enable_x64"):
        run(np.full(3, 3.0))
    run(np.full(3, 2.0))


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [smc.PMMH, smc.ParticleGibbs])
def test_posterior(kernel):
    found = run_chains(kernel(urns), SEEN, num_warmup=1000, num_samples=10_000).get_samples(True)
    assert_chain_mean(found["shares"], (SHARES + COUNTS) / (SHARES + COUNTS).sum())
    assert_chain_mean(found["chance"] > 1 - 1e-6, stats.beta.cdf(1e-6, 0.06, 6.04))
    assert_chain_mean(found["rate"] < 1e-30, stats.gamma.cdf(1e-30, 0.02, scale=1 / 6.5))
