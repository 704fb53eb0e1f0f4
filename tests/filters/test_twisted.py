"""TwistedPF against Kalman filters and grids."""

import pickle
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats

import numpyro_smc as smc
from tests import exact
from tests.checks import KEY, assert_mean, assert_unbiased, replicate
from tests.models import COUNTS, Y, chain, hmm, poisson_ar1, poisson_ar1_tables

GAPS = np.where(np.arange(10) == 4, np.nan, Y[:10])
GRID = np.linspace(-9, 9, 721)
WIDTH = GRID[1] - GRID[0]


def lags_from_noise(y):
    """An autoregression of order 2 with a drift that each particle draws, seen once more at the end."""
    drift = numpyro.sample("drift", dist.Normal(0.0, 0.3))
    start = numpyro.sample("start", dist.Normal(jnp.zeros(2), 1.0))

    def step(lags, y_t):
        x = drift + 0.5 * lags[0] - 0.3 * lags[1] + 0.7 * numpyro.sample("noise", dist.Normal())
        numpyro.sample("y", dist.Normal(x, 0.4), obs=y_t)
        return jnp.stack([x, lags[0]]), None

    last, _ = scan(step, start, y)
    numpyro.sample("end", dist.Normal(last[1], 0.4), obs=0.2)


def lags_from_noise_answer(y):
    rows = np.column_stack([y, np.full(len(y), np.nan)])
    rows[-1, 1] = 0.2
    moves = [[0.5, -0.3, 1], [1, 0, 0], [0, 0, 1]]
    noise, start = np.diag([0.49, 0, 0]), np.diag([1, 1, 0.09])
    return exact.kalman(
        rows, moves, noise, np.eye(3)[:2], 0.16 * np.eye(2), np.zeros(3), start
    ).log_likelihood


TURN, NOISE = np.array([[0.8, 0.3], [-0.3, 0.8]]), np.array([[1e-6, 5e-4], [5e-4, 0.5]])


def vectors(y):
    def step(x, y_t):
        x = numpyro.sample("x", dist.MultivariateNormal(TURN @ x, NOISE))
        numpyro.sample("y", dist.Normal(x[0], 0.05), obs=y_t)
        return x, None

    scan(step, numpyro.sample("x0", dist.Normal(jnp.zeros(2), 10.0)), y)


def vectors_answer(y):
    return exact.kalman(y, TURN, NOISE, [1, 0], 0.0025, np.zeros(2), 100 * np.eye(2)).log_likelihood


@pytest.mark.parametrize(
    ("model", "answer"),
    [
        pytest.param(lags_from_noise, lags_from_noise_answer, marks=pytest.mark.versions),
        pytest.param(vectors, vectors_answer, marks=pytest.mark.exact),
    ],
)
def test_one_particle_is_exact_for_a_linear_gaussian_model(model, answer):
    pf = smc.TwistedPF(model, num_particles=1, initial_state=["drift", "start"] if model != vectors else None)
    np.testing.assert_allclose(
        replicate(lambda key: pf.log_likelihood(key, GAPS), 4), answer(GAPS), atol=3e-3
    )


def on_grid(move, observe, first=dist.Normal(0.5, 0.5)):  # noqa: B008
    return chain(first, move, observe)


def answer_on_grid(grid, first, transition, likelihood):
    likelihoods = np.where(np.isnan(GAPS)[:, None], 1.0, likelihood(GAPS[:, None], grid))
    width = grid[1] - grid[0]
    return exact.hidden_markov(first(grid) * width, transition(grid, grid[:, None]) * width, likelihoods)[0]


NONLINEAR = {
    "curved mean and scale": (
        on_grid(lambda x: dist.Normal(jnp.sin(x), 0.5 + 0.2 * jnp.tanh(x)), lambda x: dist.Logistic(x, 0.3)),
        (GRID, stats.norm(0.5, 0.5).pdf),
        lambda x, old: stats.norm.pdf(x, np.sin(old), 0.5 + 0.2 * np.tanh(old)),
        lambda y, x: stats.logistic.pdf(y, x, 0.3),
    ),
    "positive": (
        on_grid(
            lambda x: dist.Gamma(4.0, 4 / (0.5 + 0.5 * x)),
            lambda x: dist.Normal(0.0, x),
            dist.LogNormal(0, 0.3),
        ),
        (np.linspace(0.005, 12, 1200), stats.lognorm(0.3).pdf),
        lambda x, old: stats.gamma.pdf(x, 4, scale=(0.5 + 0.5 * old) / 4),
        lambda y, x: stats.norm.pdf(y, 0, x),
    ),
    "heavy tails": (
        on_grid(lambda x: dist.StudentT(3.0, 0.8 * x, 0.5), lambda x: dist.StudentT(4.0, x, 0.7)),
        (GRID, stats.norm(0.5, 0.5).pdf),
        lambda x, old: stats.t.pdf(x, 3, 0.8 * old, 0.5),
        lambda y, x: stats.t.pdf(y, 4, x, 0.7),
    ),
    # The curvature is NaN everywhere, so there is no fit at all.
    "failed fit": (
        on_grid(lambda x: dist.Normal(0.8 * x, 0.7), lambda x: dist.Normal(x + jnp.sqrt(x - x), 1.0)),
        (GRID, stats.norm(0.5, 0.5).pdf),
        lambda x, old: stats.norm.pdf(x, 0.8 * old, 0.7),
        lambda y, x: stats.norm.pdf(y, x, 1.0),
    ),
}


@pytest.mark.heavy
@pytest.mark.exact
@pytest.mark.parametrize("name", NONLINEAR)
def test_the_likelihood_is_unbiased(name):
    model, start, *densities = NONLINEAR[name]
    pf = smc.TwistedPF(model, num_particles=32, num_fits=3 if name == "heavy tails" else 1)
    assert_unbiased(pf, answer_on_grid(*start, *densities), GAPS, count=4000)


def hard_answer(grid, first, move, likelihoods):
    width = grid[1] - grid[0]
    return exact.hidden_markov(first.pdf(grid) * width, move(grid[:, None]).pdf(grid) * width, likelihoods)[0]


def assert_typical_runs_are_right(pf, answer, y):
    """An unbiased filter that is nearly always too low fails this."""
    errors = np.asarray(replicate(lambda key: pf.log_likelihood(key, y), 200)) - answer
    assert errors.var() < 0.5
    assert_mean(np.exp(errors), 1.0)


@pytest.mark.heavy
@pytest.mark.exact
def test_an_outlier_is_tried_both_as_a_jump_and_as_an_error():
    # The first is more likely a jump, which one search from nearby would miss, and the second an error.
    y = Y + 9.0 * np.isin(np.arange(len(Y)), [5, 6, 7]) - 7.0 * (np.arange(len(Y)) == 14)
    grid = np.arange(-14, 16, 0.02)
    answer = hard_answer(
        grid, stats.norm(), lambda x: stats.t(3, x, 0.5), stats.t.pdf(y[:, None], 6, grid, 0.2)
    )
    model = chain(dist.Normal(), lambda x: dist.StudentT(3.0, x, 0.5), lambda x: dist.StudentT(6.0, x, 0.2))
    assert_typical_runs_are_right(smc.TwistedPF(model, num_particles=256), answer, y)


@pytest.mark.exact
def test_draws_are_stretched_where_a_count_of_zero_leaves_one_side_flat():
    y, grid = np.array([0, 0, 900, 0, 40, 0, 0, 0, 300, 0.0]), np.arange(-30, 9, 0.01)
    likelihoods = stats.poisson.pmf(y[:, None], np.exp(grid))
    answer = hard_answer(grid, stats.norm(), lambda x: stats.norm(0.5 * x, 4), likelihoods)
    model = chain(dist.Normal(), lambda x: dist.Normal(0.5 * x, 4.0), lambda x: dist.Poisson(jnp.exp(x)))
    assert_typical_runs_are_right(smc.TwistedPF(model, num_particles=64), answer, y)


@pytest.mark.exact
def test_a_search_that_newtons_method_loses_goes_on_cautiously():
    def renewal(y):
        def step(carry, y_t):
            log_rate = numpyro.sample("log_rate", dist.Normal(carry[0], 0.1))
            new = jnp.exp(log_rate) * (carry[1] + carry[2]) / 2
            numpyro.sample("y", dist.NegativeBinomial2(carry[2], 30.0), obs=y_t)
            return (log_rate, new, carry[1]), None

        scan(step, (0.6, 20.0, 20.0), y)

    # Plain Monte Carlo in NumPy, with resampling.
    rng, size = np.random.default_rng(0), 100_000
    y = np.round(20 * np.exp(4 * np.sin(np.maximum(np.arange(30) - 1, 0) / 11)))
    log_rate, last, before, answer = np.full(size, 0.6), np.full(size, 20.0), np.full(size, 20.0), 0.0
    for count in y:
        weights = stats.nbinom.pmf(count, 30, 30 / (30 + before))
        answer += np.log(weights.mean())
        kept = rng.choice(size, size, p=weights / weights.sum())
        log_rate = rng.normal(log_rate[kept], 0.1)
        last, before = np.exp(log_rate) * (last + before)[kept] / 2, last[kept]
    pf = smc.TwistedPF(renewal, num_particles=16, num_fits=1)
    # The reference has a standard error near 0.03.
    np.testing.assert_allclose(replicate(lambda key: pf.log_likelihood(key, y), 50).mean(), answer, atol=0.2)


@pytest.mark.exact
def test_gaps_that_later_steps_read_are_drawn():
    def model(y):
        def step(last, y_t):
            x = numpyro.sample("x", dist.Normal(0.0, 0.5))
            return numpyro.sample("y", dist.Normal(0.6 * last + x, 0.8), obs=y_t), None

        scan(step, 0.0, y)

    answer = exact.kalman(GAPS, 0.6, 0.89, 1.0, 0.0, 0.0, 0.0).log_likelihood
    assert_unbiased(smc.TwistedPF(model, num_particles=8), answer, GAPS)


PARAMS = {"level": -0.3, "q": 1.5}


@pytest.mark.heavy
@pytest.mark.exact
def test_paths_and_likelihood_are_properly_weighted():
    pf = smc.TwistedPF(poisson_ar1, num_particles=4, params=PARAMS)
    log_likelihood, _, smoothed = exact.hidden_markov(*poisson_ar1_tables(COUNTS, **PARAMS, grid=GRID))

    def draw(key):
        filter_key, path_key = jax.random.split(key)
        result = pf.run(filter_key, COUNTS)
        path = smc.ancestral_sample(path_key, result, num_samples=1)
        return result.log_likelihood, jnp.append(path["x0"], path["x"])

    estimates, paths = replicate(draw, 20_000)
    ratios = np.exp(estimates - log_likelihood)
    assert_mean(ratios, 1.0)
    assert_mean(ratios[:, None] * paths, smoothed @ GRID)


@pytest.mark.exact
def test_the_surrogate_is_the_laplace_approximation_with_its_gradient():
    def laplace(level, q):
        size, seen = len(COUNTS), ~np.isnan(COUNTS)
        steps = np.eye(size + 1) - 0.5 * np.eye(size + 1, k=-1)
        prior, x = steps.T @ np.diag([1.0, *[q**-2] * size]) @ steps, np.zeros(size + 1)
        for _ in range(50):
            rates = np.append(0, seen * np.exp(level + x[1:]))
            x += np.linalg.solve(
                prior + np.diag(rates), np.append(0, np.nan_to_num(COUNTS)) - rates - prior @ x
            )
        volume = np.linalg.slogdet(prior)[1] - np.linalg.slogdet(prior + np.diag(rates))[1]
        return stats.poisson.logpmf(COUNTS[seen], rates[1:][seen]).sum() + (volume - x @ prior @ x) / 2

    pf = smc.TwistedPF(poisson_ar1, num_particles=4, params=PARAMS)
    model = pf.read((COUNTS,), {})
    evaluate = jax.value_and_grad(
        lambda at, model: pf.algorithm.prepared(model).surrogate(model.given(at)), has_aux=True
    )
    evaluate, guess = jax.jit(evaluate), pf.algorithm.prepared(model).first_guess(model)
    for _ in range(2):  # A search stops a little short of the mode, and the second one starts there.
        (value, guess), slopes = evaluate(PARAMS, replace(model, guess=guess))
    np.testing.assert_allclose(value, laplace(**PARAMS), atol=1e-3)
    for name, at in PARAMS.items():
        above, below = (laplace(**PARAMS | {name: at + shift}) for shift in (1e-4, -1e-4))
        np.testing.assert_allclose(slopes[name], (above - below) / 2e-4, atol=1e-3)


@pytest.mark.exact
def test_the_result_gives_paths_and_no_filtering_distributions():
    result = smc.TwistedPF(poisson_ar1, num_particles=8, params=PARAMS).run(KEY, COUNTS)
    for use in (
        smc.pf_map,
        smc.forward_backward,
        smc.viterbi,
        lambda one: one.mean(),
        lambda one: one.quantile(0.5),
    ):
        with pytest.raises(smc.ModelError, match="have seen later data"):
            use(result)
    assert not hasattr(result, "particles")
    assert smc.ancestral_sample(KEY, result, num_samples=3)["x"].shape == (3, 8)
    assert smc.forecast(KEY, result, np.full(2, np.nan), num_samples=3)["count"].shape == (3, 2)
    exported = smc.to_inference_data(result, num_samples=5)
    assert set(exported["filtering"].data_vars) == {"log_likelihood"}
    assert exported["posterior"]["x"].shape == (1, 5, 8)
    assert pickle.loads(pickle.dumps(result)).log_likelihood == result.log_likelihood


def test_discrete_states_are_refused():
    with pytest.raises(smc.ModelError, match="'s0' is discrete"):
        smc.TwistedPF(hmm, num_particles=4, params={"level": 1.0}).log_likelihood(KEY, Y)


@pytest.mark.exact
def test_plain_draws_do_not_take_over_a_state_with_a_long_memory():
    # Six seasons that the data pin down, from a vague start and with next to no noise. With so many degrees
    # of freedom the errors are normal, but no single peak is proved, so plain draws stand by.
    def seasonal(y):
        def step(seasons, y_t):
            latest = numpyro.sample("season", dist.Normal(seasons[0], 1e-3))
            numpyro.sample("y", dist.StudentT(1e4, latest, 0.05), obs=y_t)
            return jnp.append(seasons[1:], latest), None

        scan(step, numpyro.sample("first", dist.Normal().expand([6])), y)

    y = np.tile([0.3, -1.0, 0.5, 1.2, 0.0, -0.4], 8) + 0.05 * np.random.default_rng(0).normal(size=48)
    years = np.arange(1, 9)
    covariance = 1 + 1e-6 * np.minimum.outer(years, years) + 0.05**2 * np.eye(8)
    log_truth = stats.multivariate_normal.logpdf(y.reshape(8, 6).T, cov=covariance).sum()
    pf = smc.TwistedPF(seasonal, num_particles=16, num_fits=1)
    errors = replicate(lambda key: pf.log_likelihood(key, y), 200) - log_truth
    assert np.abs(errors).max() < 2
