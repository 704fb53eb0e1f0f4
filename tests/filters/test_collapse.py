"""A summary that would rest on about one particle is refused, and nothing else is."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from numpyro.contrib.control_flow import scan

import numpyro_smc as smc
from tests import exact
from tests.checks import KEY, assert_within_error
from tests.fits import for_each_series
from tests.models import Y

slow = pytest.mark.slow
SIZE = 400
SPIKE = np.where(np.arange(len(Y)) == 8, 40.0, Y)


def refused(cause=""):
    return pytest.raises(smc.ModelError, match=rf"about one particle: {cause}.*AutoFilter.*more particles")


def ar1(y, phi=0.8, q=0.7, r=1.0):
    def step(x, y_t):
        x = sample("x", dist.Normal(phi * x, q))
        sample("y", dist.Normal(x, r), obs=y_t)
        return x, None

    scan(step, sample("x0", dist.Normal(jnp.zeros(y.shape[1:]), 1.0)), y)


def run(*args, size=SIZE, **options):
    return smc.SIR(ar1, num_particles=size, **options).run(KEY, *args)


SUMMARIES = {
    "mean": lambda result: result.mean(),
    "std": lambda result: result.std(),
    "quantile": lambda result: result.quantile(0.5),
    "pickled": lambda result: pickle.loads(pickle.dumps(result)).mean(),
    "pf_map": smc.pf_map,
    "viterbi": smc.viterbi,
    "endpoint_map": smc.endpoint_map,
    "density": lambda result: smc.marginal_log_density(result, 9, {"x": 0.0}),
    "forward_backward": lambda result: smc.forward_backward(result).mean(),
    "ps_map": lambda result: smc.ps_map(smc.forward_backward(result)),
    "fixed_lag": lambda result: smc.fixed_lag(result, lag=2).std(),
    "backward_sample": lambda result: smc.backward_sample(KEY, result, num_samples=100),
    "ancestral_sample": lambda result: smc.ancestral_sample(KEY, result, num_samples=100),
}


@pytest.mark.parametrize("name", SUMMARIES)
def test_no_summary_is_given_of_a_cloud_that_missed_an_outlier(name):
    with refused("at step 8"):
        SUMMARIES[name](run(SPIKE))


def test_what_the_collapse_does_not_mislead_is_given():
    result = run(SPIKE)
    assert result.ess[8] < 2 and np.isfinite(result.log_likelihood) and repr(result)
    assert smc.forward_backward(result).ess[8] < 2
    assert np.isfinite(smc.marginal_log_density(result, 7, {"x": 0.0}))
    assert np.isfinite(jax.jit(lambda one: one.mean())(result)["x"]).all()
    assert smc.ancestral_sample(KEY, result, num_samples=1)["x"].shape == (1, len(Y))


def test_a_forecast_is_refused_only_soon_after_a_collapse():
    future = np.full(1, np.nan)
    with refused("at step 18"):
        smc.forecast(KEY, run(np.roll(SPIKE, 10)), future)
    truth = exact.ar1(np.append(SPIKE, np.nan))
    draws = smc.forecast(KEY, run(SPIKE), future)["x"]
    error = np.sqrt(truth.filter_cov[-1, 0, 0] * (1 / len(draws) + 4 / SIZE))
    assert_within_error(draws.mean(), error, truth.filter_mean[-1, 0])


def test_a_dip_of_the_ess_is_no_collapse():
    y = np.append(Y[:-1], 2.0)
    result = run(y, 0.8, 0.7, 0.1)
    assert result.ess.min() < SIZE / 40
    truth = exact.ar1(y, r=0.1)
    error = np.sqrt(2 * truth.filter_cov[:, 0, 0] / result.ess)
    assert_within_error(result.mean()["x"], error, truth.filter_mean[:, 0])


def test_a_smoother_is_refused_where_the_filter_is_not():
    # The data moves so slowly that the filter keeps up, but only by the descendants of one particle.
    result = run(0.5 + 0.1 * np.arange(len(Y)), 1.0, 1e-4, 0.3)
    smoothed = smc.forward_backward(result)
    for summary in (smoothed.std, lambda: smc.backward_sample(KEY, result, num_samples=100)):
        with refused():
            summary()


@slow
def test_tiny_and_conditional_clouds_are_not_judged():
    assert np.isfinite(run(SPIKE, size=10).mean()["x"]).all()
    reference = {"x0": 0.0, "x": SPIKE / 2}
    result = smc.ConditionalPF(ar1, num_particles=SIZE, reference=reference).run(KEY, SPIKE)
    assert smc.backward_sample(KEY, result, num_samples=100)["x"].shape == (100, len(Y))


@slow
def test_a_result_without_its_history_and_independent_series_are_judged():
    with refused("at step 8"):
        run(SPIKE, store_history=False).mean()
    result = for_each_series(smc.SIR(ar1, num_particles=SIZE)).run(KEY, np.stack([Y, SPIKE], 1))
    for summary in (result.mean, smc.forward_backward(result).std):
        with refused("in series 1, at step 8"):
            summary()
    assert np.isfinite(result.series(0).mean()["x"]).all()


@pytest.mark.exact
def test_a_discrete_state_may_be_certain():
    def die(y):
        def step(_, y_t):
            sample("y", dist.Normal(sample("face", dist.DiscreteUniform(0, 29)), 0.05), obs=y_t)
            return None, None

        scan(step, None, y)

    pf = smc.SIR(die, num_particles=100)
    # The same key draws the same faces whatever the data, so each row can show the rarest of them.
    counts = np.array([np.bincount(row, minlength=30) for row in pf.run(KEY, Y).particles["face"]])
    result = pf.run(KEY, np.where(counts, counts, 100).argmin(1).astype(float))
    assert result.ess.min() < 1.01
    np.testing.assert_allclose(result.std()["face"], 0, atol=1e-3)


@pytest.mark.exact
def test_a_parameter_that_resampling_has_left_one_value_is_refused():
    def offset(y):
        mean = sample("mean", dist.Normal(0.0, 3.0))
        scan(lambda _, y_t: (None, sample("y", dist.Normal(mean), obs=y_t)), None, y)

    pf = smc.SIR(offset, num_particles=50, resampling="multinomial", ess_threshold=1.0)
    with pytest.warns(smc.SMCWarning, match="has no value"):
        result = pf.run(KEY, np.tile(Y, 50))
    assert result.ess[-1] > 25
    with refused("resampling has left about one value of 'mean'"):
        result.std()


@pytest.mark.heavy
@pytest.mark.exact
def test_paths_that_have_coalesced_are_refused_and_predictions_draw_them_apart():
    def lagged(y):
        def step(lags, y_t):
            x = sample("x", dist.Normal(0.8 * lags[0] + 0.0 * lags[1], 0.7))
            sample("y", dist.Normal(x, 1.0), obs=y_t)
            return (x, lags[0]), None

        scan(step, (sample("x0", dist.Normal()), 0.0), y)

    y = np.tile(Y, 15)
    result = smc.SIR(lagged, num_particles=100, resampling="multinomial", ess_threshold=1.0).run(KEY, y)
    with refused("at step 0 the lines of ancestors"):
        smc.ancestral_sample(KEY, result, num_samples=100)
    first, truth = smc.predict(KEY, result, y, num_samples=300)["x"][:, 0], exact.ar1(y)
    mean, variance = truth.smooth_mean[1, 0], truth.smooth_cov[1, 0, 0]
    assert_within_error(first.mean(), np.sqrt(variance / 300), mean)
    assert_within_error(first.var(), variance * np.sqrt(2 / 300), variance)
