"""SMC^2 against quadrature over likelihoods from the Kalman filter and the forward algorithm in NumPy."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import numpyro_smc as smc
from tests import checks, exact, models
from tests.checks import KEY
from tests.fits import for_each_series
from tests.tracking.models import PROBLEMS

slow, against_exact = pytest.mark.slow, pytest.mark.exact
RNG = np.random.default_rng(0)
Y = RNG.normal(0, 0.6, 12).cumsum() + 0.4 * np.arange(1, 13) + RNG.normal(0, 0.8, 12)


def trend(y):
    """The carry holds a state, and a sum that depends on a parameter alone."""
    slope, r = numpyro.sample("slope", dist.Normal(0.0, 30.0)), numpyro.sample("r", dist.LogNormal(0.0, 0.5))

    def step(carry, y_t):
        x, rise = numpyro.sample("x", dist.Normal(carry[0], 0.6)), carry[1] + slope
        numpyro.sample("y", dist.Normal(x + rise, r), obs=y_t)
        return (x, rise), None

    scan(step, (numpyro.sample("x0", dist.Normal(jnp.zeros(y.shape[1:]), 1.0)), 0.0), y)


def quadrature(y):
    """The log-evidence, and the posterior means."""
    slopes, scales = np.arange(-8, 8, 0.02), np.arange(0.02, 8, 0.02)
    slope, r = np.meshgrid(slopes, scales)
    log_joint = stats.norm.logpdf(slope, 0, 30) + stats.lognorm.logpdf(r, 0.5) + np.log(0.02**2)
    for column in y.reshape(len(y), -1).T:
        rest = [value - slope * t for t, value in enumerate(column, 1)]
        log_joint += exact.local_level_log_likelihood(rest, 0.6, r, 0.0, 1.0)
    weights = special.softmax(log_joint)
    return special.logsumexp(log_joint), (weights * slope).sum(), (weights * r).sum()


def sampler(pf, model=trend, **options):
    return smc.SMC2(model, filter=pf, progress_bar=False, **{"num_particles": 200} | options)


def assert_right(results, y):
    """The evidence is unbiased, and so are the means when they are weighed by it."""
    log_evidence, *means = quadrature(y)
    ratios = np.exp([one.log_evidence - log_evidence for one in results])
    assert ratios.std() / np.sqrt(len(ratios)) < 0.05, "too noisy to show a bias"
    checks.assert_mean(ratios, 1.0)
    found = np.array(
        [[np.exp(one.log_weights) @ one.params[name] for name in ("slope", "r")] for one in results]
    )
    checks.assert_mean(ratios[:, None] * (found - means), 0.0)


FILTERS = {
    "kalman": None,  # which is chosen
    "sir": smc.SIR(num_particles=16),
    "auxiliary": smc.AuxiliaryPF(num_particles=16, proposal=smc.proposals.Linearized(), look_ahead="adapted"),
}


@pytest.mark.parametrize(
    ("name", "count"),
    [
        pytest.param("kalman", 30, marks=against_exact),
        pytest.param("sir", 30, marks=against_exact),
        pytest.param("kalman", 600, marks=slow),
        pytest.param("auxiliary", 100, marks=slow),
    ],
)
def test_unbiased_in_one_pass_and_resumed(name, count):
    algorithm, keys = sampler(FILTERS[name]), jax.random.split(KEY, count)
    early = [algorithm.run(key, Y[:6]) for key in keys]
    assert_right(early, Y[:6])
    late = [algorithm.resume(one, key, Y[6:]) for one, key in zip(early, keys, strict=True)]
    assert_right(late, Y)
    checks.assert_mean([one.mean()["r"][2] for one in late[:30]], quadrature(Y[:9])[2])
    assert late[0].log_evidence == pytest.approx(early[0].log_evidence + late[0].step_log_evidence.sum())


@pytest.fixture(scope="module")
def result():
    return sampler(FILTERS["kalman"]).run(KEY, Y[:6])


@pytest.mark.versions
def test_tempering_keeps_the_cloud_alive(result):
    # The first row alone would leave about 1 particle in 15.
    assert result.ess.min() >= 99.9 and len(np.unique(result.params["slope"])) > 100
    assert abs(result.log_evidence - quadrature(Y[:6])[0]) < 1


@against_exact
def test_pickles_resume_alike_and_keep_their_own_data():
    algorithm, rows = sampler(FILTERS["kalman"]), Y[:6].copy()
    first = algorithm.run(KEY, rows)
    rows[:] = Y[6:]
    second = algorithm.resume(first, KEY, rows)
    rows[:] = Y[6:] + 12
    results = [algorithm.resume(one, KEY, rows) for one in (second, pickle.loads(pickle.dumps(second)))]
    assert results[0].log_evidence == results[1].log_evidence and np.isfinite(results[1].accept_prob).any()


@against_exact
def test_export_plot_and_predictions(result):
    data = smc.to_inference_data(result, num_samples=2000)
    assert float(data.filtering["log_evidence"]) == result.log_evidence
    checks.assert_mean(data.posterior["r"][0], result.mean()["r"][-1])
    np.testing.assert_allclose(smc.plot_parameters(result)[1].lines[0].get_ydata(), result.quantile(0.5)["r"])
    draws = smc.predict(KEY, result, np.append(Y[:6], [np.nan] * 4))
    checks.assert_mean(draws["y"][:, 9] - draws["y"][:, 6], 3 * result.mean()["slope"][-1])


@slow
def test_a_noisy_filter_grows():
    y = np.column_stack([Y, Y + 0.5])
    algorithm = sampler(for_each_series(smc.SIR(num_particles=1)))
    found = algorithm.resume(algorithm.run(KEY, y[:1]), KEY, y[1:])
    assert found.describe()["filter_particles"] > 1 and len(found.step_log_evidence) == 11
    assert abs(found.log_evidence - quadrature(y)[0]) < 1


@slow
def test_a_cloud_that_collapses_under_a_filter_that_may_not_grow_is_refused():
    with pytest.raises(smc.ModelError, match=r"copies of a few.*max_filter_particles"):
        sampler(smc.SIR(num_particles=1), max_filter_particles=1).run(KEY, np.tile(Y, 8))


@slow
@pytest.mark.parametrize("pf", [smc.DiscreteFilter(), smc.SIR(num_particles=16)])
def test_discrete_states(pf):
    y, grid = models.Y[:12], np.arange(-5, 7, 0.02)
    heights = [exact.hidden_markov(*models.hmm_tables(y, level))[0] for level in grid]
    truth = special.logsumexp(heights + stats.norm.logpdf(grid, 1.0)) + np.log(0.02)
    algorithm = sampler(pf, models.hmm)
    found = [algorithm.resume(algorithm.run(key, y[:6]), key, y[6:]) for key in jax.random.split(KEY, 30)]
    checks.assert_mean(np.exp([one.log_evidence - truth for one in found]), 1.0)


@slow
def test_independent_series():
    algorithm, y = (
        sampler(for_each_series(smc.SIR(num_particles=16))),
        np.column_stack([Y, Y[::-1] - 5, Y - 1])[:4],
    )
    assert_right([algorithm.resume(algorithm.run(k, y[:2]), k, y[2:]) for k in jax.random.split(KEY, 60)], y)


@slow
@pytest.mark.parametrize(("name", "cut"), [("lifetimes", 3), ("all options", 5)])
def test_tracking(name, cut):
    problem, grid = PROBLEMS[name], np.linspace(-5, 5, 101)
    truth = special.logsumexp(problem.exact(np.exp(grid)).log_likelihood + stats.norm.logpdf(grid)) + np.log(
        0.1
    )
    algorithm = sampler(smc.RBMCDA(num_particles=8), problem.model, params={"noise": 0.6})
    early, late, found = problem.chunk(slice(cut)), problem.chunk(slice(cut, None)), []
    for key in jax.random.split(KEY, 20):
        found.append(algorithm.resume(pickle.loads(pickle.dumps(algorithm.run(key, *early))), key, *late))
    checks.assert_mean(np.exp([one.log_evidence - truth for one in found]), 1.0)
    assert smc.to_inference_data(found[0]).posterior["walk"].shape == (1, 1000)
    with pytest.raises(smc.ModelError, match="must come after"):
        algorithm.resume(found[0], KEY, *early)


@slow
def test_without_parameters_the_evidence_is_the_likelihood():
    found = sampler(FILTERS["kalman"], params={"slope": 0.0, "r": 1.0}).run(KEY, Y)
    assert found.log_evidence == pytest.approx(
        exact.local_level_log_likelihood(Y, 0.6, 1.0, 0.0, 1.0), rel=1e-5
    )


@slow
def test_spread_over_devices():
    code = """
import jax
from tests.smc2.test_smc2 import *

algorithm = sampler(smc.SIR(num_particles=16), mesh=jax.make_mesh((2,), ("n",)))
found = [algorithm.resume(algorithm.run(key, Y[:6]), key, Y[6:]) for key in jax.random.split(KEY, 30)]
assert_right(found, Y)
cloud = jax.tree.leaves(found[0]._checkpoint.cloud.states.inner)[0]
assert [shard.data.shape[0] for shard in cloud.addressable_shards] == [100, 100]
algorithm.resume(pickle.loads(pickle.dumps(found[0])), KEY, Y[6:])
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2], env=environment)


@against_exact
def test_an_angle_has_circular_summaries():
    def model(y):
        mean = -jnp.cos(numpyro.sample("angle", dist.VonMises(0.0, 0.1)))

        def step(_, y_t):
            numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal(mean, 0.3)), 0.4), obs=y_t)
            return None, None

        scan(step, None, y)

    # The posterior is symmetric about the cut at pi, so a plain mean would be near 0.
    grid = np.linspace(-np.pi, np.pi, 1000, endpoint=False)
    weights = special.softmax(0.1 * np.cos(grid) + 6 * stats.norm.logpdf(1.0, -np.cos(grid), 0.5))
    algorithm = sampler(smc.GaussianFilter(), model)
    runs = [pickle.loads(pickle.dumps(algorithm.run(key, np.ones(6)))) for key in jax.random.split(KEY, 12)]
    mean, std, median = np.transpose(
        [[part["angle"][-1] for part in (one.mean(), one.std(), one.quantile(0.5))] for one in runs]
    )
    checks.assert_mean(np.stack([mean, median], 1) % (2 * np.pi), np.pi)
    checks.assert_mean(std, np.sqrt(-2 * np.log(-weights @ np.cos(grid))))


def with_prior(prior):
    return lambda y: (numpyro.sample("other", prior), trend(y))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: sampler(smc.LiuWest(num_particles=10)), "unbiased"),
        (lambda _: sampler(None, with_prior(dist.Normal().mask(False))).run(KEY, Y), "no evidence"),
        pytest.param(lambda _: sampler(smc.TwistedPF(num_particles=4)).run(KEY, Y), "one by one", marks=slow),
        (lambda _: sampler(FILTERS["kalman"]).run(KEY, np.append(Y[:5], np.inf)), "row 5 impossible"),
        (lambda found: sampler(FILTERS["sir"]).resume(found, KEY, Y), "needs the settings"),
        (lambda found: sampler(FILTERS["kalman"], models.ar1).resume(found, KEY, Y), "needs the model"),
    ],
)
def test_refusals(result, call, message):
    with pytest.raises(ValueError, match=message):
        call(result)
