"""Switching linear models, against a Kalman filter for every sequence of regimes."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import numpyro_smc as smc
from tests.checks import (
    KEY,
    assert_chain_mean,
    assert_frequencies,
    assert_mean,
    assert_unbiased,
    replicate,
    run_chains,
)

Y = np.array([0.9, -1.1, np.nan, 1.8, 1.2])
MOVES = np.array([[0.7, 0.2, 0.1], [0.3, 0.7, 0.0], [0.2, 0.3, 0.5]])
SLOPES = np.array([0.9, -0.5, 0.2])
SCALES = np.array([0.3, 1.0, 2.0])
SEQUENCES = np.array(
    [(first, *rest) for first in range(2) for rest in itertools.product(range(3), repeat=len(Y))]
)


def switching(y, slopes=SLOPES):
    error = sample("error", dist.LogNormal(-0.7, 0.5))

    def step(state, y_t):
        regime, x = state
        regime = sample("regime", dist.Categorical(jnp.asarray(MOVES)[regime]))
        x = sample("x", dist.Normal(jnp.asarray(slopes)[regime] * x, jnp.asarray(SCALES)[regime]))
        sample("y", dist.Normal(x, error), obs=y_t)
        return (regime, x), None

    scan(step, (sample("first", dist.Bernoulli(0.3)), sample("x0", dist.Normal())), y)


def enumerated(error=0.5, slopes=SLOPES):
    """Each sequence's probability with the data, and its mean of the last x."""
    weights = np.where(SEQUENCES[:, 0], 0.3, 0.7) * MOVES[SEQUENCES[:, :-1], SEQUENCES[:, 1:]].prod(1)
    mean = 0.0
    variance = 1.0
    for regimes, y_t in zip(SEQUENCES[:, 1:].T, Y, strict=True):
        mean = slopes[regimes] * mean
        variance = slopes[regimes] ** 2 * variance + SCALES[regimes] ** 2
        if not np.isnan(y_t):
            weights = weights * stats.norm.pdf(y_t, mean, np.sqrt(variance + error**2))
            gain = variance / (variance + error**2)
            mean = mean + gain * (y_t - mean)
            variance = (1 - gain) * variance
    return weights, mean


def optimal(size, model=switching):
    return smc.RaoBlackwellizedPF(
        model, num_particles=size, marginalize="x", resampling="optimal", params={"error": 0.5}
    )


def prepared(pf, *args):
    model = pf.read(args, {})
    return pf.algorithm.prepared(model), model


@pytest.mark.exact
@pytest.mark.versions
def test_a_cloud_with_room_for_every_sequence_is_exact():
    weights, means = enumerated()
    result = optimal(len(SEQUENCES) + 1).run(KEY, Y)
    np.testing.assert_allclose(result.log_likelihood, np.log(weights.sum()), rtol=1e-5)
    np.testing.assert_allclose(result.mean()["x"][-1], weights @ means / weights.sum(), rtol=1e-4)


@pytest.mark.exact
def test_a_small_cloud_is_unbiased():
    assert_unbiased(optimal(7), np.log(enumerated()[0].sum()), Y)


@pytest.mark.exact
def test_the_conditional_run_has_the_law_that_particle_gibbs_needs():
    # If a run is drawn in proportion to its estimate, the mean of 1 / estimate is 1 / likelihood.
    weights, _ = enumerated()
    algorithm, model = prepared(optimal(6), Y)

    def estimate(key):
        pick_key, run_key = jax.random.split(key)
        sequence = jax.random.choice(pick_key, SEQUENCES, p=weights)
        path = {"first": sequence[0], "regime": sequence[1:], "x0": 0.0, "x": jnp.zeros(len(Y))}
        return algorithm.log_likelihood_given(model, run_key, path)

    assert_mean(weights.sum() / np.exp(replicate(estimate, 8000)), 1.0, max_error=0.005)


@pytest.mark.exact
def test_the_surrogate_is_exact_where_merging_loses_nothing():
    # Without a slope the state forgets, so the children of one regime are all alike.
    algorithm, model = prepared(optimal(3), Y, np.zeros(3))
    np.testing.assert_allclose(
        algorithm.surrogate(model)[0], np.log(enumerated(slopes=np.zeros(3))[0].sum()), rtol=1e-5
    )
    algorithm, model = prepared(optimal(3), Y, SLOPES)
    np.testing.assert_allclose(algorithm.surrogate(model)[0], np.log(enumerated()[0].sum()), atol=0.02)


@pytest.mark.slow
def test_paths_differ_in_their_early_regimes():
    weights, _ = enumerated()
    paths = smc.ancestral_sample(KEY, optimal(48).run(KEY, Y), num_samples=2000)
    assert_frequencies(paths["regime"][:, 0], np.bincount(SEQUENCES[:, 1], weights) / weights.sum())


@pytest.mark.exact
@pytest.mark.heavy
@pytest.mark.parametrize("kernel", [smc.PMMH, pytest.param(smc.ParticleGibbs, marks=pytest.mark.slow)])
def test_kernels_choose_it_and_get_the_posterior(kernel):
    mcmc = run_chains(kernel(switching), Y, num_chains=1)
    assert mcmc.last_state.algorithm.resampling == "optimal"
    scores = np.linspace(-5, 5, 41)
    errors = np.exp(0.5 * scores - 0.7)
    joint = np.array([enumerated(error)[0] for error in errors]) * special.softmax(-(scores**2) / 2)[:, None]
    joint /= joint.sum()
    draws = mcmc.get_samples(True)
    assert_chain_mean(draws["error"], joint.sum(1) @ errors, min_ess=1000)
    assert_chain_mean(draws["regime"], joint.sum(0) @ SEQUENCES[:, 1:], min_ess=1000)


def test_what_cannot_be_tried_is_refused():
    with pytest.raises(smc.ModelError, match="at least 3"):
        optimal(2).run(KEY, Y)
    with pytest.raises(smc.ModelError, match="'error' is no latent site with a few known values"):
        optimal(8).replace(params={}).run(KEY, Y)


@pytest.mark.slow
def test_it_resumes_forecasts_and_gives_the_evidence():
    pf = smc.AutoFilter(switching, params={"error": 0.5})
    resumed = pf.resume(pickle.loads(pickle.dumps(pf.run(KEY, Y[:3]))), KEY, Y[3:])
    weights, means = enumerated()
    np.testing.assert_allclose(resumed.log_likelihood, np.log(weights.sum()), rtol=1e-5)
    following = (MOVES @ SLOPES)[SEQUENCES[:, -1]] * means
    drawn = smc.forecast(KEY, resumed, np.full(1, np.nan), num_samples=4000)
    assert_mean(drawn["x"][:, 0], weights @ following / weights.sum())
    scores = np.linspace(-5, 5, 41)
    evidence = special.softmax(-(scores**2) / 2) @ [
        enumerated(np.exp(0.5 * one - 0.7))[0].sum() for one in scores
    ]
    result = smc.SMC2(switching, num_particles=400, progress_bar=False).run(KEY, Y)
    # The likelihood varies by less than its mean across the prior, so 400 particles err by less than 0.05.
    np.testing.assert_allclose(result.log_evidence, np.log(evidence), atol=0.2)
