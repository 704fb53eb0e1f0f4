"""Independent series, filtered apart, against a Kalman filter for each."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan

import numpyro_smc as smc
from tests import exact
from tests.checks import KEY, assert_chain_moments, assert_mean, assert_unbiased, run_chains
from tests.fits import for_each_series

NOISE = np.linspace(0.8, 1.5, 12)
Y = np.random.default_rng(0).normal(size=(6, 12))
Y[2, 3] = np.nan
EXACT = [exact.ar1(y, r=r) for y, r in zip(Y.T, NOISE, strict=True)]
LOG_LIKELIHOOD = sum(one.log_likelihood for one in EXACT)
FILTERED = np.concatenate([one.filter_mean for one in EXACT], 1)
SMOOTHED = np.concatenate([one.smooth_mean[-6:] for one in EXACT], 1)


def panel(y):
    def step(x, y_t):
        x = numpyro.sample("x", dist.Normal(0.8 * x, 0.7))
        numpyro.deterministic("total", x.sum())
        numpyro.sample("y", dist.Normal(x, NOISE), obs=y_t)
        return x, None

    scan(step, numpyro.sample("x0", dist.Normal(jnp.zeros(12))), y)


def test_kalman_filters_by_series_are_exact():
    pf = for_each_series(smc.GaussianFilter(panel))
    result = pf.run(KEY, Y)
    np.testing.assert_allclose(result.log_likelihood, LOG_LIKELIHOOD, rtol=1e-5)
    np.testing.assert_allclose(result.mean()["x"], FILTERED, atol=1e-5)
    np.testing.assert_allclose(smc.ps_map(smc.forward_backward(result))["x"], SMOOTHED, atol=1e-5)
    assert result.quantile([0.1, 0.9])["x"].shape == (6, 2, 12)
    assert result.series(3).log_likelihood == pytest.approx(EXACT[3].log_likelihood, rel=1e-5)


@pytest.mark.heavy
@pytest.mark.exact
def test_particles_by_series_give_the_likelihood_paths_and_forecasts():
    assert_unbiased(for_each_series(smc.SIR(panel, num_particles=100)), LOG_LIKELIHOOD, Y, count=1000)
    pf = for_each_series(smc.SIR(panel, num_particles=1000))
    results = [pf.run(key, Y) for key in jax.random.split(KEY, 20)]
    assert_mean([result.mean()["x"] for result in results], FILTERED)
    pairs = list(zip(jax.random.split(jax.random.key(1), 20), results, strict=True))
    paths = [smc.backward_sample(*pair, num_samples=20) for pair in pairs]
    assert_mean([path["x"].mean(0) for path in paths], SMOOTHED)
    np.testing.assert_allclose(paths[0]["total"], paths[0]["x"].sum(-1), atol=1e-5)
    future = [smc.forecast(*pair, np.full((1, 12), np.nan))["y"].mean((0, 1)) for pair in pairs]
    assert_mean(future, 0.8 * FILTERED[-1])


@pytest.mark.slow
def test_a_pickled_result_resumes_and_a_whole_one_exports():
    pf = for_each_series(smc.GaussianFilter(panel))
    resumed = pf.resume(pickle.loads(pickle.dumps(pf.run(KEY, Y[:3]))), KEY, Y[3:])
    np.testing.assert_allclose(resumed.log_likelihood, LOG_LIKELIHOOD, rtol=1e-5)
    np.testing.assert_allclose(resumed.mean()["x"], FILTERED[3:], atol=1e-5)
    result = for_each_series(smc.SIR(panel, num_particles=50)).run(KEY, Y)
    exported = smc.to_inference_data(smc.forward_backward(result), num_samples=5)
    assert exported["posterior"]["x"].shape == (1, 5, 6, 12)
    assert exported["smoothing"]["x_mean"].shape == exported["filtering"]["ess"].shape == (6, 12)
    assert smc.ancestral_sample(KEY, result, num_samples=2)["x0"].shape == (2, 12)


@pytest.mark.exact
def test_particle_gibbs_by_series_leaves_the_posterior_invariant():
    kernel = smc.ParticleGibbs(panel, filter=for_each_series(smc.SIR(num_particles=5)))
    paths = run_chains(kernel, Y, num_warmup=50, num_samples=1500, num_chains=1).get_samples(True)["x"]
    variances = np.concatenate([one.smooth_cov[-6:, 0] for one in EXACT], 1)
    assert_chain_moments(paths, SMOOTHED, np.sqrt(variances))
