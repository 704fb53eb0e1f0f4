"""Discrete parameters need no options: each sampler finds the posterior that enumeration gives."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from numpyro.contrib.control_flow import scan
from scipy import stats

import numpyro_smc as smc
from numpyro_smc.filters.trials.points import Point
from numpyro_smc.mcmc.discrete import jump
from numpyro_smc.mcmc.hamiltonian import Progress
from numpyro_smc.model.reader import read_model
from tests.checks import (
    KEY,
    assert_chain_mean,
    assert_chain_moments,
    assert_frequencies,
    assert_mean,
    replicate,
    run_chains,
)

pytestmark = pytest.mark.heavy

T = 20
TIMES = np.arange(T)
WALK = 0.09 * np.minimum.outer(TIMES + 1, TIMES + 1) + 0.25 * np.eye(T)
# It rises and falls again, so one change explains it in two ways, with sizes of opposite sign.
Y = 1.9 * ((TIMES >= 6) & (TIMES < 14)) + 0.2 * np.cos(3.0 * TIMES)
DAY_PRIOR = stats.binom.pmf(TIMES, T - 1, 0.5) / 2 + 1 / (2 * T)


def change_point(y):
    day = sample("day", dist.Categorical(DAY_PRIOR))
    size = sample("size", dist.Normal(0.0, 2.0))

    def step(x, row):
        x = sample("x", dist.Normal(x, 0.3))
        sample("y", dist.Normal(x + size * (row[0] >= day), 0.5), obs=row[1])
        return x, None

    scan(step, 0.0, (TIMES, y))


@functools.cache
def by_day():
    """The joint probability of the data and each day, and the size's mean and variance given that day."""
    after = TIMES[:, None] <= TIMES
    joint = DAY_PRIOR * [stats.multivariate_normal(cov=WALK + 4 * np.outer(a, a)).pdf(Y) for a in after]
    solved = np.linalg.solve(WALK, after.T).T
    variances = 1 / (1 / 4 + (solved * after).sum(1))
    return joint, variances * (solved @ Y), variances


def assert_change_point(draws):
    joint, means, variances = by_day()
    weights = joint / joint.sum()
    likely = np.flatnonzero(weights > 0.1)
    assert len(likely) == 2 and draws["day"].dtype == jnp.int32
    assert_chain_mean(draws["day"][..., None] == likely, weights[likely])
    centre = weights @ means
    assert_chain_moments(draws["size"], centre, (weights @ ((means - centre) ** 2 + variances)) ** 0.5)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        pytest.param(smc.PMMH, {}, marks=pytest.mark.exact),
        pytest.param(smc.PMMH, {"num_particles": 300}, marks=pytest.mark.slow),
        pytest.param(smc.PMMH, {"filter": smc.TwistedPF(num_particles=4)}, marks=pytest.mark.slow),
        pytest.param(smc.ParticleGibbs, {}, marks=pytest.mark.slow),
    ],
)
def test_a_change_point_with_two_peaks(kind, options):
    mcmc = run_chains(kind(change_point, **options), Y)
    assert_change_point(mcmc.get_samples(group_by_chain=True))
    assert smc.to_inference_data(mcmc).posterior["day"].shape == (2, 4000)
    assert smc.predict(KEY, mcmc, Y, num_samples=10)["y"].shape == (10, T)


@pytest.mark.slow
def test_evidence_sums_over_a_change_point():
    sampler = smc.SMC2(change_point, num_particles=400)
    evidence = [sampler.run(key, Y).log_evidence for key in jax.random.split(KEY, 12)]
    assert_mean(np.exp(np.array(evidence, float)) / by_day()[0].sum(), 1.0)


def switches(y):
    """Discrete parameters that are a vector, or a count, and whose priors read a continuous one."""
    share = sample("share", dist.Beta(2.0, 3.0))
    is_on = sample("is_on", dist.Bernoulli(share).expand([2]))
    count = sample("count", dist.Poisson(4 * share))
    steps = 0.3 * sample("steps", dist.Normal().expand([T]))
    mean = jnp.cumsum(steps) + 0.3 * count + is_on @ EFFECTS
    sample("y", dist.Normal(mean, 0.5), obs=y)


EFFECTS = np.array([0.8 * (TIMES >= 6), 0.2 * np.cos(3.0 * TIMES)])


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        pytest.param(smc.ParticleGibbs, {"num_particles": 30}, marks=pytest.mark.exact),
        pytest.param(smc.ParticleGibbs, {}, marks=pytest.mark.slow),
        pytest.param(smc.PMMH, {}, marks=pytest.mark.slow),
    ],
)
def test_switches_and_a_count_under_a_shared_prior(kind, options):
    y = Y / 2 + 0.5
    points = np.array(list(itertools.product(np.arange(0.01, 1, 0.02), (0, 1), (0, 1), range(15))))
    share, *is_on, count = points.T
    weights = stats.multivariate_normal(cov=WALK).pdf(y - 0.3 * count[:, None] - points[:, 1:3] @ EFFECTS)
    weights *= stats.beta.pdf(share, 2, 3) * stats.poisson.pmf(count, 4 * share)
    weights *= stats.bernoulli.pmf(is_on, share).prod(0)
    # Given the path, as with a plain filter, fifty draws of the first switch are worth about one.
    mcmc = run_chains(kind(switches, **options), y, num_chains=1, num_samples=16_000 if options else 4000)
    draws = mcmc.get_samples(group_by_chain=True)
    found = np.concatenate([draws["share"][..., None], draws["is_on"], draws["count"][..., None]], -1)
    mean = np.average(points, 0, weights)
    assert_chain_moments(found, mean, np.average((points - mean) ** 2, 0, weights) ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [smc.PMMH, smc.ParticleGibbs])
def test_a_certain_parameter_alone_gives_no_warning(kind):
    mcmc = run_chains(kind(change_point, params={"size": 9.0}), Y + 9.0 * (TIMES >= 10), num_samples=500)
    assert (mcmc.get_samples()["day"] == 10).all()


@pytest.mark.parametrize(
    ("prior", "problem"),
    [
        (dist.Multinomial(3, np.array([0.5, 0.5])), "ties its elements together"),
        (dist.Poisson(np.array([5.0])).mask(False), "masked or scaled"),
    ],
)
def test_a_prior_that_jumps_would_get_wrong_is_refused(prior, problem):
    def model(y):
        counts = sample("counts", prior)
        sample("y", dist.Normal(sample("steps", dist.Normal().expand([T])).cumsum() + counts[0]), obs=y)

    with pytest.raises(smc.ModelError, match=f"'counts' has a prior that .*{problem}"):
        run_chains(smc.PMMH(model), Y)


def test_jumps_leave_a_skewed_posterior_as_it_is():
    prior, likelihood = np.array([0.7, 0.2, 0.1]), np.array([1.0, 3.0, 2.0])
    posterior = prior * likelihood / (prior @ likelihood)

    def model():
        sample("y", dist.Normal(sample("k", dist.Categorical(prior))), obs=0.0)

    read = read_model(model, (), {})

    def point_at(k):
        return Point(jnp.zeros(0), {"k": k}, jnp.zeros(()), jnp.log(posterior).at[k].get(mode="clip"))

    def score(key, held, position):
        k = held.params["k"]
        point = point_at(k)
        return point._replace(log_posterior=jnp.where((k >= 0) & (k < 3), point.log_posterior, -jnp.inf))

    def after_jumps(key):
        start_key, key = jax.random.split(key)
        start = point_at(dist.Categorical(posterior).sample(start_key))
        progress = Progress(jnp.int32(0), jnp.int32(0), jnp.array(False))
        _, end = jump(read, key, jnp.arange(3.0)[:, None], start, progress, score, is_cheap=True)
        return start.sites["k"], end.sites["k"]

    starts, ends = replicate(after_jumps, 10_000)
    assert (starts != ends).mean() > 0.3
    assert_frequencies(ends, posterior)
