"""Iterated filtering against maxima that the Kalman filter and the forward algorithm give in NumPy."""

import pickle

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.distributions import constraints
from scipy import optimize, stats

import numpyro_smc as smc
from numpyro_smc.learning.convergence import judge_by_values
from tests import checks, exact
from tests.checks import KEY

RNG = np.random.default_rng(0)
Y = 50 + RNG.normal(0, 2, 40).cumsum() + RNG.normal(0, 3, 40)
Y[[3, 17, 18]] = np.nan


class Simulated(dist.Normal):
    def log_prob(self, value):
        raise NotImplementedError


def level(y):
    """A prior, a `numpyro.param`, a parameter that only sets the first state, and no transition density."""
    q = numpyro.sample("q", dist.HalfNormal(10.0))
    r = numpyro.param("r", 1.0, constraint=constraints.positive)

    def step(x, y_t):
        x = numpyro.sample("x", Simulated(x, q))
        numpyro.sample("y", dist.Normal(x, r), obs=y_t)
        return x, None

    scan(step, numpyro.sample("x0", dist.Normal(numpyro.param("start", 40.0), 1.0)), y)


def height(q, r, start):
    return exact.kalman(Y, 1.0, q**2, 1.0, r**2, start, 1.0).log_likelihood


@pytest.fixture(scope="module")
def top():
    return -optimize.minimize(lambda at: -height(*at), [2.0, 3.0, 50.0]).fun


@pytest.mark.heavy
@pytest.mark.exact
def test_reaches_the_maximum(top):
    fit = smc.IteratedFiltering(level).run(KEY, Y)
    assert fit.converged and top - height(**fit.params) < 0.3
    ends = fit.starts
    truth = [height(*at) for at in zip(ends["q"], ends["r"], ends["start"], strict=True)]
    checks.assert_within_error(ends["log_likelihood"], ends["log_likelihood_error"], truth, 15)
    assert fit.log_likelihood == ends["log_likelihood"].max() and fit.history["q"][-1] == fit.params["q"]
    np.testing.assert_array_equal(smc.to_inference_data(fit).starts["r"], ends["r"])
    assert pickle.loads(pickle.dumps(fit)).starts.keys() == ends.keys()


@pytest.mark.versions
@pytest.mark.heavy
@pytest.mark.exact
def test_starts_that_stall_together_have_not_converged(top):
    start = {"q": 1.0, "r": 5.5, "start": 50.0}
    estimator = smc.IteratedFiltering(level, init_params=start, scale=1e-5, max_iterations=3)
    with pytest.warns(smc.SMCWarning, match="not converged"):
        fit = estimator.run(KEY, Y)
    assert not fit.converged and top - height(**fit.params) > 1


@pytest.mark.slow
def test_with_a_proposal_a_simplex_and_listed_starts():
    y = np.where(RNG.random(60) < 0.3, 4.0, 0.0) + RNG.normal(0, 1.2, 60)

    def mixture(y):
        shares = numpyro.param("shares", jnp.ones(2) / 2, constraint=constraints.simplex)

        def step(_, y_t):
            x = numpyro.sample("x", dist.Normal(4.0 * numpyro.sample("k", dist.Categorical(shares)), 1.0))
            return None, numpyro.sample("y", dist.Normal(x, 0.5), obs=y_t)

        scan(step, None, y)

    def exactly(share):
        return np.log(stats.norm.pdf(y[:, None], [0, 4], 1.25**0.5) @ [1 - share, share]).sum()

    pf = smc.SIR(num_particles=500, proposal=smc.proposals.Linearized())
    starts = [{"shares": np.array([p, 1 - p])} for p in (0.1, 0.95)]
    fit = smc.IteratedFiltering(mixture, filter=pf, init_params=starts, max_iterations=40).run(KEY, y)
    best = max(map(exactly, np.linspace(0.01, 0.99, 99)))
    assert fit.converged and all(best - exactly(shares[1]) < 0.3 for shares in fit.starts["shares"])


@pytest.mark.parametrize(
    ("information", "offset", "noise", "passes"),
    [
        ([[1e4, 90], [90, 1]], 0.1, 0.3, True),
        ([[1e4, 90], [90, 1]], 3.0, 0.3, False),
        ([[1, 1], [1, 1]], 0.0, 0.3, False),
        ([[1, 0], [0, -1]], 0.0, 0.3, False),
        ([[1, 0], [0, 1]], 0.0, 3.0, False),
    ],
    ids=["narrow peak", "on its slope", "ridge", "saddle", "noise"],
)
def test_verdict_from_noisy_values(information, offset, noise, passes):
    rng, position = np.random.default_rng(1), offset * np.array([-0.009, 1.0])

    def estimate(points):
        return -((points @ information) * points).sum(1) / 2 + rng.normal(0, noise, len(points))

    assert (judge_by_values(estimate, rng, position, np.full(2, 0.1), 0.5).gap <= 0.5) == passes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"filter": smc.GaussianFilter()}, "takes smc.SIR"),
        ({"scale": 0.0}, "positive"),
        ({"cooling": 2.0}, "cooling"),
        ({"init_params": [{}], "num_starts": 2}, "lists 1 starts"),
        ({"num_replicates": 1}, "standard error"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        smc.IteratedFiltering(level, **options)
