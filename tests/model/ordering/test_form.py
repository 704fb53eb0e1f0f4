"""Algorithms give the sites of a model that was put in time order as NUTS does."""

import functools
import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, sample
from scipy import stats

import numpyro_smc as smc
from tests.checks import KEY, assert_chain_moments, assert_mean, run_chains
from tests.model.ordering.idioms import PARAMS, STRUCTURED, T, exact, noise, recorded_sum, scale

Y = np.random.default_rng(0).normal(size=(2, 9)).cumsum(1) * 0.7
GRID = np.linspace(0.01, 4, 200)


def walks(y):
    """Two series with time last, whose noise is one element short."""
    level = jnp.pad(jnp.cumsum(scale() * noise("z", 2, y.shape[1] - 1), 1), ((0, 0), (1, 0)))
    numpyro.deterministic("average", level.mean())
    sample("y", dist.Normal(numpyro.deterministic("level", level), 0.8), obs=y)


def given(s, length=9):
    """The log-likelihood, and the level's mean and variance."""
    prior = s**2 * np.minimum.outer(np.arange(length), np.arange(length))
    total = prior[:9, :9] + 0.64 * np.eye(9)
    gain = np.linalg.solve(total, prior[:9])
    return (
        stats.multivariate_normal(cov=total).logpdf(Y).sum(),
        Y @ gain,
        np.diag(prior - prior[:, :9] @ gain),
    )


@functools.cache
def on_the_grid():
    logs, means, variances = map(np.array, zip(*map(given, GRID), strict=True))
    return logs, np.exp(logs) * stats.halfnorm.pdf(GRID), means, variances


def shapes(sites, leading=1):
    return {name: np.shape(value)[leading:] for name, value in sites.items()}


def own_shapes():
    sites = handlers.trace(handlers.seed(walks, 0)).get_trace
    return shapes(jax.eval_shape(lambda: {name: site["value"] for name, site in sites(Y).items()}), 0)


@pytest.mark.filterwarnings("ignore:Using plain conditional SMC")
@pytest.mark.parametrize(
    "make",
    [
        pytest.param(functools.partial(smc.PMMH, num_particles=200), marks=pytest.mark.exact, id="PMMH"),
        pytest.param(functools.partial(smc.ParticleGibbs, num_particles=30), marks=pytest.mark.slow, id="PG"),
        pytest.param(smc.PMMH, marks=pytest.mark.slow, id="bare PMMH"),
        pytest.param(smc.ParticleGibbs, marks=pytest.mark.slow, id="bare PG"),
    ],
)
def test_kernels_find_the_posterior(make):
    mcmc = run_chains(make(walks), Y, num_warmup=300, num_samples=2000, num_chains=1)
    draws, (_, weights, means, variances) = mcmc.get_samples(group_by_chain=True), on_the_grid()
    assert shapes(draws, 2) | {"y": Y.shape} == own_shapes()
    for found, mean, variance in (
        (draws["s"], GRID, 0.0),
        (draws["level"][..., 1:], means[..., 1:], variances[:, None, 1:]),
    ):
        centre = np.average(mean, 0, weights)
        assert_chain_moments(found, centre, np.average((mean - centre) ** 2 + variance, 0, weights) ** 0.5)
    data = smc.to_inference_data(mcmc)
    assert data.posterior["z"].shape == (1, 2000, 2, 8)
    pointwise = stats.norm.logpdf(Y, draws["level"], 0.8)
    np.testing.assert_allclose(data.log_likelihood["y"], pointwise, atol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Using plain conditional SMC")
@pytest.mark.parametrize(
    ("model", "kind"),
    # Each kernel takes every other model.
    zip(STRUCTURED, itertools.cycle([smc.PMMH, smc.ParticleGibbs])),
)
def test_samples_predictions_and_exports_have_the_shapes_of_nuts(model, kind):
    mcmc = run_chains(kind(model), num_warmup=200, num_samples=400, num_chains=1)
    nuts = numpyro.infer.util.initialize_model(KEY, model).model_trace
    sites = {name: site["value"] for name, site in nuts.items() if site["type"] == "sample"}
    wanted = shapes({name: value for name, value in sites.items() if not name.endswith("prior")}, 0)
    assert shapes(mcmc.get_samples()) | {"y": wanted["y"]} == wanted
    assert shapes(smc.predict(KEY, mcmc, num_samples=5)) == wanted
    assert smc.to_inference_data(mcmc).log_likelihood["y"].shape == (1, 400, *wanted["y"])


@pytest.mark.heavy
@pytest.mark.parametrize(
    "kind",
    [
        pytest.param(smc.GaussianFilter, marks=pytest.mark.exact),
        pytest.param(smc.AutoFilter, marks=pytest.mark.slow),
    ],
)
def test_predictions_cover_the_future(kind):
    pf, longer = kind(walks, params=PARAMS), np.pad(Y, ((0, 0), (0, 3)), constant_values=np.nan)
    result = pf.run(KEY, Y)
    found, (_, mean, variance) = smc.predict(KEY, result, longer), given(PARAMS["s"], 12)
    assert shapes(found) == {"z": (2, 11), "level": (2, 12), "y": (2, 12), "average": ()}
    assert_mean(found["y"], mean)
    assert_mean((found["y"] - mean) ** 2, variance + 0.64)
    for earlier in (result, pickle.loads(pickle.dumps(result))):
        with pytest.raises(smc.ModelError, match=r"smc\.predict"):
            pf.resume(earlier, KEY, Y)
    with pytest.raises(smc.ModelError, match=r"smc\.predict"):
        smc.forecast(KEY, result, Y, num_samples=2)


@pytest.mark.slow
def test_twisted_filter_estimators_and_evidence():
    logs, weights, *_ = on_the_grid()
    twisted = smc.TwistedPF(walks, num_particles=4, params=PARAMS).log_likelihood(KEY, Y)
    np.testing.assert_allclose(twisted, given(PARAMS["s"])[0], atol=0.01)
    for kind in (smc.MaximumLikelihood, smc.EM):
        found = kind(walks, filter=smc.GaussianFilter()).run(KEY, Y)
        np.testing.assert_allclose(found.params["s"], GRID[logs.argmax()], atol=0.02)
    evidence = [
        smc.SMC2(walks, num_particles=300).run(key, Y).log_evidence for key in jax.random.split(KEY, 8)
    ]
    assert_mean(np.exp(evidence) / (weights.sum() * (GRID[1] - GRID[0])), 1.0)


@pytest.mark.heavy
@pytest.mark.exact
def test_a_recorded_sum_has_smoothers_and_modes():
    level = 1.5 + PARAMS["s"] * np.cumsum(exact(recorded_sum)[1]["z"])
    filtered = smc.SIR(recorded_sum, num_particles=2000, params=PARAMS).run(KEY)
    smoothed = smc.forward_backward(filtered)
    # The posterior's sd is about 0.5, and more than 100 particles count at each step.
    np.testing.assert_allclose(smoothed.mean()["level"], level, atol=0.2)
    np.testing.assert_allclose(smc.ps_map(smoothed)["level"], level, atol=0.2)
    np.testing.assert_allclose(smc.pf_map(filtered)["level"][T - 1], level[-1], atol=0.2)
