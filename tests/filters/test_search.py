"""The search for a start, on functions in NumPy and through the kernels and estimators."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, init_to_sample, init_to_value
from scipy import signal, special

import numpyro_smc as smc
from numpyro_smc.filters.trials.search import Effort, Heights, Search
from tests.checks import KEY

EFFORT = Effort(least_gain=1.0, max_climb_runs=600, max_climbs=4, spare_runs=120, max_scan_points=3000)


def searched(log_likelihood, draws, is_periodic=False):
    def measure(position):
        level = log_likelihood(position)
        return Heights.of(level, level)

    search = Search(measure, draws, np.ones(draws.shape[1], bool), np.asarray(is_periodic), EFFORT)
    return search, search.peaks(draws)


@pytest.mark.parametrize(
    ("length", "noise"), [(60, 0.0), (250, 0.0), (250, 1.0), pytest.param(500, 0.0, marks=pytest.mark.slow)]
)
def test_a_cycle_of_unknown_period_phase_and_size_is_found(length, noise):
    rng, times = np.random.default_rng(0), np.arange(length)
    for period in rng.uniform(2.6, 29.0, 4):
        y = np.cos(2 * np.pi * times / period + rng.uniform(0, 6)) + rng.normal(0, 0.6, length)

        def log_likelihood(at, y=y):
            angle = 2 * np.pi * times / (2.5 + 27.5 * special.expit(at[0]))
            residuals = (y - at[1] * np.sin(angle) - at[2] * np.cos(angle)) / np.exp(at[3])
            return -residuals @ residuals / 2 - length * at[3] + noise * rng.normal()

        draws = np.column_stack([rng.logistic(size=500), rng.normal(size=(500, 3))])
        is_periodic = [noise > 0, False, False, False]  # Exact values show it by themselves.
        found = 2.5 + 27.5 * special.expit(searched(log_likelihood, draws, is_periodic)[1][0].position[0])
        assert abs(1 / found - 1 / period) < 0.5 / length  # within the main lobe


@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_one_peak_costs_few_runs_however_vague_the_prior(noise):
    rng, scales = np.random.default_rng(0), np.array([1e-3, 1.0, 100.0])
    information = np.linalg.inv(0.9 + 0.1 * np.eye(3)) / np.outer(scales, scales)
    for _ in range(10):
        draws = rng.normal(0, 1000, (500, 3))
        search, peaks = searched(lambda at: noise * rng.normal() - at @ information @ at / 2, draws)
        assert peaks[0].position @ information @ peaks[0].position / 2 < 50
        assert search.num_runs < 700 and not search.is_rough.any()


def test_a_scale_that_matters_only_in_the_tail_of_its_prior_is_found():
    def log_posterior(at):
        variance = np.exp(2 * at[0]) + 0.002**2
        return -200 * (np.log(variance) + 0.003**2 / variance) - (at[0] + 20) ** 2 / 50 - at[1] ** 2

    draws = np.random.default_rng(0).normal([-20.0, 0.0], [5.0, 1.0], (500, 2))
    _, peaks = searched(log_posterior, draws)
    assert abs(peaks[0].position[0] - np.log(0.003**2 - 0.002**2) / 2) < 0.3


def seasonal(y, declare=lambda: numpyro.sample("period", dist.Uniform(2.5, 30.0))):
    period = declare()

    def step(x, row):
        x = numpyro.sample("x", dist.Normal(0.6 * x, 0.4))
        numpyro.sample("y", dist.Normal(x + jnp.cos(2 * jnp.pi * row[0] / period), 0.6), obs=row[1])
        return x, None

    scan(step, 0.0, (jnp.arange(len(y)), y))


def seasonal_data(period, length=120):
    """With the maximum of the likelihood, by generalised least squares on a grid."""
    rng, times, grid = np.random.default_rng(0), np.arange(length), 1 / np.linspace(1 / 30, 0.4, 20_000)
    y = np.cos(2 * np.pi * times / period) + signal.lfilter([0.4], [1, -0.6], rng.normal(size=length))
    y += rng.normal(0, 0.6, length)
    root = 0.4 * np.tril(0.6 ** np.abs(times[:, None] - times))
    residuals = y - np.cos(2 * np.pi * times / grid[:, None])
    squares = (residuals @ np.linalg.inv(root @ root.T + 0.36 * np.eye(length)) * residuals).sum(1)
    return y, grid[squares.argmin()]


def as_param(y):
    return seasonal(y, lambda: numpyro.param("period", 20.0, constraint=dist.constraints.interval(2.5, 30.0)))


@pytest.mark.parametrize(
    ("estimator", "model"),
    [
        (smc.MaximumLikelihood, seasonal),
        pytest.param(smc.MaximumLikelihood, as_param, marks=pytest.mark.slow),
        pytest.param(smc.EM, seasonal, marks=pytest.mark.slow),
        pytest.param(smc.IteratedFiltering, seasonal, marks=pytest.mark.slow),
    ],
)
def test_estimators_find_a_period(estimator, model):
    for seed, period in enumerate([3.3, 11.0]):
        y, best = seasonal_data(period)
        fit = estimator(model).run(jax.random.key(seed), y)
        assert fit.converged and fit.params["period"] == pytest.approx(best, rel=2e-3)


def test_an_estimator_keeps_to_the_start_that_it_was_given():
    fit = smc.MaximumLikelihood(seasonal, init_params={"period": 20.0}).run(KEY, seasonal_data(3.3)[0])
    assert fit.history["period"][0] == pytest.approx(20.0) and fit.params["period"] > 15


@pytest.mark.exact
@pytest.mark.parametrize(
    "kernel",
    [
        smc.PMMH(seasonal),
        pytest.param(smc.PMMH(seasonal, num_particles=200), marks=pytest.mark.slow),
        pytest.param(smc.ParticleGibbs(seasonal), marks=pytest.mark.slow),
    ],
)
def test_every_chain_starts_at_the_period(kernel):
    y, best = seasonal_data(4.7)
    starts = kernel.init(jax.random.split(KEY, 8), 100, None, (y,), {}).z["period"]
    assert len(np.unique(starts)) > 1
    np.testing.assert_allclose(1 / starts, 1 / best, atol=0.25 / len(y))


def narrow(y):
    centre = numpyro.sample("centre", dist.Uniform(0.0, 10.0))
    scan(lambda _, y_t: (numpyro.sample("y", dist.Uniform(centre - 1, centre + 1), obs=y_t), None), 0.0, y)


@pytest.mark.exact
@pytest.mark.versions
def test_a_strategy_is_tried_until_its_draw_is_possible():
    kernel = smc.PMMH(narrow, num_particles=1, init_strategy=init_to_sample)
    for key in (*jax.random.split(KEY, 3), jax.random.split(KEY, 4)):
        assert np.all(np.abs(kernel.init(key, 0, None, (np.array([8.0]),), {}).z["centre"] - 8) < 1)


@pytest.mark.versions
@pytest.mark.parametrize("chain_method", ["parallel", jax.vmap])
def test_mapped_chains_without_a_start_are_refused(chain_method):
    kernel = smc.PMMH(narrow, num_particles=1, init_strategy=init_to_value(values={"centre": 2.0}))
    mcmc = MCMC(
        kernel, num_warmup=0, num_samples=5, num_chains=2, chain_method=chain_method, progress_bar=False
    )
    with pytest.raises(smc.ModelError, match="found no start"):
        mcmc.run(KEY, np.array([8.0]))


@pytest.mark.slow
def test_chains_on_traced_data_find_a_start_or_say_so():
    kernel = smc.PMMH(narrow, num_particles=1)
    start = jax.jit(lambda y: kernel.init(KEY, 0, None, (y,), {}).z["centre"])
    assert abs(start(np.array([8.0])) - 8) < 1
    with pytest.warns(smc.SMCWarning, match="found no start"):
        start(np.array([20.0]))
        jax.effects_barrier()
