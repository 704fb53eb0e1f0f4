"""Every proposal leaves the likelihood unbiased."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy.stats import multivariate_normal

import numpyro_smc as smc
from numpyro_smc.proposals import Laplace, Linearized, MomentMatching, Quadrature, SplitGaussian, Unscented
from tests.checks import assert_unbiased, replicate
from tests.models import TIED_GAPS, Y, timed_walk
from tests.proposals import cases


def check(case, proposal):
    case = getattr(cases, case)
    pf = smc.SIR(case.model, num_particles=16, proposal=proposal)
    assert_unbiased(pf, case.log_likelihood(), case.data, count=20_000)


@pytest.mark.heavy
@pytest.mark.exact
@pytest.mark.parametrize(
    ("case", "proposal"),
    [
        ("SWITCHING", Linearized()),
        ("POSITIVE", MomentMatching()),
        ("CURVED", Quadrature(df=4)),
        ("POSITIVE", Laplace()),
        ("COUNTS", SplitGaussian()),
        ("REGRESSION", SplitGaussian(form="bounded", defensive=0)),
        ("NESTED", SplitGaussian(form="geweke")),
        ("SIMPLEX", Laplace()),
        ("SKEWED_NOISE", Unscented(initial_variance=1)),
        ("PARTLY_FAILING", Linearized()),
        ("CURVED", Unscented()),
    ],
    ids=str,
)
def test_unbiased(case, proposal):
    check(case, proposal)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "proposal"),
    [
        ("COUNTS", Linearized()),
        ("POSITIVE", Linearized(defensive=0)),
        ("NESTED", Linearized(sites=["x"])),
        ("SKEWED_NOISE", MomentMatching()),
        ("NESTED", MomentMatching(3)),
        ("NESTED", Quadrature("gauss_hermite")),
        ("LINEAR", Unscented()),
        ("SWITCHING", Laplace(df=3, defensive=0.3)),
        ("COUNTS", Laplace(max_iterations=2)),
        ("POSITIVE", SplitGaussian(around=Quadrature(), df=5)),
    ],
    ids=str,
)
def test_unbiased_in_harder_cases(case, proposal):
    check(case, proposal)


@pytest.mark.exact
def test_unbiased_through_a_step_without_noise():
    times = np.cumsum(TIED_GAPS)
    truth = multivariate_normal.logpdf(Y[:4], cov=np.minimum.outer(times, times) + np.eye(4))
    pf = smc.SIR(timed_walk, num_particles=16, params={"q": 1.0}, proposal=Linearized(df=5))
    assert_unbiased(pf, truth, jnp.asarray(TIED_GAPS), Y[:4], count=20_000)


@pytest.mark.slow
def test_an_informative_observation_has_a_hundredth_of_the_variance():
    def step(x, y_t):
        x = numpyro.sample("x", dist.Normal(x, 1.0))
        numpyro.sample("y", dist.Normal(x, 0.1), obs=y_t)
        return x

    def variance(proposal):
        pf = smc.SIR(cases.chain(step), num_particles=100, proposal=proposal)
        return replicate(lambda key: pf.log_likelihood(key, y), 200).var()

    rng = np.random.default_rng(0)
    y = rng.normal(size=200).cumsum() + 0.1 * rng.normal(size=200)
    assert variance(None) > 100 * variance(Linearized())
