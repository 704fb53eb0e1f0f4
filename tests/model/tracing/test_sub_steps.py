"""A scan within the step of a scan gives exact answers, under the names and shapes that NumPyro gives it."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, sample
from numpyro.contrib.control_flow import scan
from scipy import stats

import numpyro_smc as smc
from tests import exact
from tests.checks import KEY, assert_chain_moments, assert_mean, assert_unbiased, run_chains

WEEKS, DAYS = 8, 3
Y = np.array([0.4, 1.1, np.nan, 0.2, -0.9, -1.3, -0.5, 0.6])
DAILY = np.cos(np.arange(WEEKS * DAYS)).reshape(WEEKS, DAYS)
PARAMS = {"s": 0.4}


def weekly(y, daily=None):
    s = sample("s", dist.HalfNormal(1.0))

    def day(x, seen):
        x = sample("x", dist.Normal(x, s))
        numpyro.deterministic("twice", 2 * x)
        if seen is not None:
            sample("seen", dist.Normal(x, 2.0), obs=seen)
        return x, x

    def week(x, row):
        x, days = scan(day, x, row[1], length=DAYS)
        sample("y", dist.Normal(days.mean(), 0.5), obs=row[0])
        return x, None

    scan(week, 0.0, (y, daily))


def given(s, y=Y, daily=None):
    """The log-likelihood, and the posterior mean and variance (weeks, DAYS) of x."""
    days = np.arange(1, len(y) * DAYS + 1)
    prior = s**2 * np.minimum.outer(days, days)
    sensor = np.kron(np.eye(len(y)), np.full(DAYS, 1 / DAYS))
    noise = np.full(len(y), 0.25)
    if daily is not None:
        sensor = np.vstack([sensor, np.eye(len(days))])
        noise = np.append(noise, np.full(len(days), 4.0))
        y = np.append(y, daily)
    is_seen = ~np.isnan(y)
    sensor = sensor[is_seen]
    total = sensor @ prior @ sensor.T + np.diag(noise[is_seen])
    gain = np.linalg.solve(total, sensor @ prior)
    variance = np.diag(prior - prior @ sensor.T @ gain)
    log_likelihood = stats.multivariate_normal(cov=total).logpdf(y[is_seen])
    return log_likelihood, (y[is_seen] @ gain).reshape(-1, DAYS), variance.reshape(-1, DAYS)


@pytest.mark.exact
def test_smoothed_states_and_predictions_are_exact():
    result = smc.AutoFilter(weekly, params=PARAMS).run(KEY, Y, DAILY)
    log_likelihood, mean, variance = given(0.4, Y, DAILY)
    np.testing.assert_allclose(result.log_likelihood, log_likelihood, rtol=1e-5)
    smoothed = smc.forward_backward(result)
    np.testing.assert_allclose(smoothed.mean()["twice"], 2 * mean, atol=1e-4)
    np.testing.assert_allclose(smoothed.std()["x"], variance**0.5, atol=1e-4)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).mean()["x"], result.mean()["x"])

    longer = np.append(Y, np.nan), np.vstack([DAILY, np.full(DAYS, np.nan)])
    drawn = smc.predict(KEY, result, *longer)
    _, mean, variance = given(0.4, *longer)
    assert drawn.keys() == {"x", "twice", "seen", "y"}
    assert_mean(drawn["seen"], mean)
    assert_mean((drawn["seen"] - mean) ** 2, variance + 4.0)


@pytest.mark.exact
def test_residuals_take_the_sub_steps_in_turn():
    days = np.arange(1, WEEKS * DAYS + 1)
    sensor = np.kron(np.eye(WEEKS), np.vstack([np.eye(DAYS), np.full(DAYS, 1 / DAYS)]))
    noise = np.diag(np.tile([4.0] * DAYS + [0.25], WEEKS))
    cov = sensor @ (0.16 * np.minimum.outer(days, days)) @ sensor.T + noise
    truth = exact.innovations(np.column_stack([DAILY, Y]), 0.0, cov)
    found = smc.residuals(KEY, smc.AutoFilter(weekly, params=PARAMS).run(KEY, Y, DAILY), Y, DAILY)
    np.testing.assert_allclose(np.column_stack([found["seen"], found["y"]]), truth, atol=2e-4)


def test_values_that_are_given_have_an_axis_of_sub_steps():
    def log_likelihood(model, **params):
        return smc.SIR(model, num_particles=2, params=PARAMS | params).log_likelihood(KEY, Y)

    of_data = np.nansum(stats.norm.logpdf(Y, DAILY.mean(1), 0.5))
    of_path = stats.norm.logpdf(np.diff(DAILY.ravel(), prepend=0.0), 0.0, 0.4).sum()
    np.testing.assert_allclose(log_likelihood(weekly, x=DAILY), of_data, rtol=1e-5)
    conditioned = handlers.condition(weekly, {"x": DAILY})
    np.testing.assert_allclose(log_likelihood(conditioned), of_data + of_path, rtol=1e-5)
    with pytest.raises(smc.ModelError, match="an axis for its sub-steps"):
        log_likelihood(weekly, x=Y)


def test_scans_nest_to_any_depth_and_one_without_sites_is_not_unrolled():
    def model(y):
        def hour(x, _):
            return sample("x", dist.Normal(x, 0.3)), None

        def week(x, y_t):
            x, _ = scan(lambda x, _: scan(hour, x, None, length=2), x, None, length=3, reverse=True)
            x, _ = scan(lambda x, _: (0.999 * x, None), x, None, length=500)
            sample("y", dist.Normal(x), obs=y_t)
            return x, None

        scan(week, 0.0, y)

    lags = np.subtract.outer(np.arange(WEEKS), np.arange(WEEKS))
    effects = np.tril(0.999 ** (500.0 * (lags + 1)))
    truth = stats.multivariate_normal(cov=0.54 * effects @ effects.T + np.eye(WEEKS)).logpdf(DAILY[:, 0])
    result = smc.GaussianFilter(model).run(KEY, DAILY[:, 0])
    np.testing.assert_allclose(result.log_likelihood, truth, rtol=1e-4)
    assert result.mean()["x"].shape == (WEEKS, 3, 2)


@pytest.mark.slow
def test_deaths_by_the_day_are_deaths_by_the_week():
    y, alive = np.array([17.0, 11.0, 9.0, 4.0]), np.arange(26)

    def model(y):
        def day(alive, _):
            return alive - sample("deaths", dist.Binomial(alive, 0.1)), None

        def week(alive, y_t):
            alive, _ = scan(day, alive, None, length=DAYS)
            sample("y", dist.Poisson(alive + 0.5), obs=y_t)
            return alive, None

        scan(week, 25, y)

    mass = (alive == 25).astype(float)
    for y_t in y:
        mass = mass @ stats.binom.pmf(alive, alive[:, None], 0.9**DAYS) * stats.poisson.pmf(y_t, alive + 0.5)
    assert_unbiased(smc.AutoFilter(model).chosen(y), np.log(mass.sum()), y)


@pytest.mark.heavy
@pytest.mark.parametrize(
    "kind",
    [
        pytest.param(smc.PMMH, marks=pytest.mark.exact),
        pytest.param(smc.ParticleGibbs, marks=pytest.mark.slow),
    ],
)
def test_kernels_and_the_export(kind):
    mcmc = run_chains(kind(weekly), Y, DAILY, num_samples=2000, num_chains=1)
    draws, grid = mcmc.get_samples(group_by_chain=True), np.linspace(0.005, 3, 300)
    stock = jax.eval_shape(lambda: numpyro.infer.Predictive(weekly, num_samples=2000)(KEY, Y, DAILY))
    assert {name: one.shape[1:] for name, one in draws.items()} == {
        name: stock[name].shape for name in ("s", "x", "twice")
    }
    logs, means, variances = map(np.array, zip(*(given(s, Y, DAILY) for s in grid), strict=True))
    weights = np.exp(logs) * stats.halfnorm.pdf(grid)
    for found, mean, variance in ((draws["s"], grid, 0.0), (draws["x"], means, variances)):
        centre = np.average(mean, 0, weights)
        assert_chain_moments(found, centre, np.average((mean - centre) ** 2 + variance, 0, weights) ** 0.5)
    data = smc.to_inference_data(mcmc, posterior_predictive=True)
    assert (
        data.posterior["x"].dims[2] == "time" and data.posterior_predictive["seen"].shape[2:] == DAILY.shape
    )
    np.testing.assert_allclose(data.observed_data["seen"], DAILY, rtol=1e-6)
    np.testing.assert_allclose(
        data.log_likelihood["seen"], stats.norm.logpdf(DAILY, draws["x"], 2.0), atol=1e-4
    )


def test_a_filter_as_a_model_shows_the_stacked_sites():
    pf = handlers.seed(smc.SIR(weekly, num_particles=5, params=PARAMS), KEY)
    shapes = jax.eval_shape(
        lambda: {name: site["value"] for name, site in handlers.trace(pf).get_trace(Y).items()}
    )
    assert shapes["x"].shape == shapes["twice"].shape == jnp.shape(DAILY)
