import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import NUTS, Predictive

import numpyro_smc as smc
from tests import exact
from tests.checks import KEY, assert_chain_moments, assert_mean, assert_within_error, run_chains
from tests.models import AR1, Y, ar1, non_centred, observed_by, plain

PAST = np.where(np.arange(8) == 3, np.nan, Y[:8])
WHOLE = np.append(PAST, [np.nan] * 3)
slow = pytest.mark.slow


def assert_moments(draws, mean, variance):
    assert_mean(draws, mean)
    assert_mean((draws - mean) ** 2, variance)


def assert_is_kalmans(drawn, y=WHOLE):
    truth = exact.ar1(y)
    mean, variance = truth.smooth_mean[1:, 0], truth.smooth_cov[1:, 0, 0]
    assert_moments(drawn["x"], mean, variance)
    assert_moments(drawn["y"], mean, variance + 1)


def resumed():
    pf = smc.SIR(ar1, num_particles=50, params=AR1)
    return pf.resume(pf.run(KEY, PAST[:4]), jax.random.key(1), PAST[4:])


FITS = {
    "kalman": lambda: smc.GaussianFilter(ar1, params=AR1).run(KEY, PAST),
    "no history": lambda: smc.SIR(plain, num_particles=50, store_history=False).run(KEY, PAST),
    "history": lambda: smc.SIR(plain, num_particles=50_000).run(KEY, PAST),
    "noise": lambda: smc.SIR(non_centred, num_particles=50_000, params={"q": 0.7}).run(KEY, PAST),
    "marginalised": lambda: smc.RaoBlackwellizedPF(plain, num_particles=4, marginalize=["x"]).run(KEY, PAST),
    "no paths": lambda: smc.GaussianPF(plain, num_particles=200).run(KEY, PAST),
    "resumed": resumed,
    "unpickled": lambda: pickle.loads(pickle.dumps(resumed())),
}


MARKS = {"kalman": pytest.mark.versions, "no history": pytest.mark.exact}


@pytest.mark.parametrize("name", [pytest.param(name, marks=MARKS.get(name, slow)) for name in FITS])
def test_filters_predict_as_kalman_does(name):
    assert_is_kalmans(smc.predict(KEY, FITS[name](), WHOLE))


@slow
def test_estimates_predict_at_their_parameters():
    fit = smc.MaximumLikelihood(ar1, filter=smc.GaussianFilter(), params={"phi": 0.8}).run(KEY, Y)
    y = np.append(Y, [np.nan] * 2)
    truth = exact.ar1(y, q=float(fit.params["q"]))
    assert_moments(smc.predict(KEY, fit, y)["y"], truth.smooth_mean[1:, 0], truth.smooth_cov[1:, 0, 0] + 1)


def feedback(y):
    def step(carry, y_t):
        x = numpyro.sample("x", dist.Normal(phi * carry[0], 0.7))
        return (x, numpyro.sample("y", dist.Normal(x + 0.5 * carry[1], 1.0), obs=y_t)), None

    phi = numpyro.sample("phi", dist.Uniform(-1.0, 1.0))
    scan(step, (numpyro.sample("x0", dist.Normal()), 0.0), y)


def feedback_moments(y, horizon):
    """Of the fresh observations, which follow the real ones in the past and each other in the future."""
    grid, lagged = np.linspace(-1, 1, 101), 0.5 * np.append(0, y[:-1])
    runs, means, variances = [exact.ar1(y - lagged, phi) for phi in grid], [], []
    for phi, run in zip(grid, runs, strict=True):
        mean, variance = list(run.smooth_mean[1:, 0] + lagged), list(run.smooth_cov[1:, 0, 0] + 1)
        state, cov = np.array([run.filter_mean[-1, 0], y[-1]]), np.diag([run.filter_cov[-1, 0, 0], 0])
        move = np.array([[phi, 0], [phi, 0.5]])
        for _ in range(horizon):
            state, cov = move @ state, move @ cov @ move.T + 0.49 + np.diag([0, 1])
            mean.append(state[1])
            variance.append(cov[1, 1])
        means.append(mean)
        variances.append(variance)
    weights = np.exp([run.log_likelihood for run in runs])
    mean = np.average(means, 0, weights)
    return mean, np.sqrt(np.average(variances + (means - mean) ** 2, 0, weights))


KERNELS = {
    "no paths": lambda: smc.PMMH(feedback, num_particles=30, store_paths=False),
    "paths": lambda: smc.ParticleGibbs(feedback, num_particles=8),
    "NUTS": lambda: NUTS(feedback),
    "NUTS on Kalman": lambda: NUTS(smc.GaussianFilter(feedback)),
}


@pytest.mark.heavy
@pytest.mark.exact
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[slow] * (i > 0)) for i, name in enumerate(KERNELS)]
)
def test_chains_predict_a_model_that_reads_its_observations(name):
    y = 2 * Y[:6]
    mcmc = run_chains(KERNELS[name](), y, num_warmup=300, num_samples=1000)
    drawn = smc.predict(KEY, mcmc, np.append(y, [np.nan] * 3), num_samples=2000)
    np.testing.assert_array_equal(drawn["phi"], mcmc.get_samples()["phi"])
    assert_chain_moments(drawn["y"].reshape(2, 1000, 9), *feedback_moments(y, 3))
    if name == "no paths":
        with pytest.raises(smc.ModelError, match="drawn from its prior"):
            Predictive(smc.draw_missing(feedback), mcmc.get_samples())(KEY, np.append(y, np.nan))


@slow
def test_an_online_filter_predicts_with_its_last_parameters():
    filtered = smc.LiuWest(ar1, num_particles=2000, params={"phi": 0.8}).run(KEY, PAST)
    drawn = smc.predict(KEY, filtered, WHOLE, num_samples=400)
    assert_mean(drawn["q"], filtered.mean()["q"][-1])
    runs = [exact.ar1(WHOLE, q=q) for q in np.asarray(drawn["q"])]
    scores = [
        (x - run.smooth_mean[1:, 0]) / np.sqrt(run.smooth_cov[1:, 0, 0])
        for x, run in zip(drawn["x"], runs, strict=True)
    ]
    assert_moments(np.array(scores), 0.0, 1.0)


@slow
def test_counts_in_a_plate_and_integer_data_of_a_continuous_site():
    def observe(x, row):
        with numpyro.plate("trap", 2):
            numpyro.sample("count", dist.Poisson(np.array([2.0, 30.0])), obs=row[0])
        numpyro.sample("y", dist.Normal(x, 1.0), obs=row[1])

    counts, y = np.array([[1, 28], [3, np.nan], [np.nan, np.nan]]), np.array([1, -2, 0])
    filtered = smc.SIR(observed_by(observe), num_particles=50, store_history=False).run(KEY, (counts, y))
    drawn = smc.predict(KEY, filtered, (counts, y))
    assert drawn["count"].shape == (1000, 3, 2) and drawn["count"].dtype.kind == "i"
    assert_within_error(drawn["count"].mean(0), np.sqrt(np.array([2, 30]) / 1000), [2, 30])
    assert_is_kalmans(drawn, y)


@pytest.mark.exact
def test_arguments_other_than_the_fitted_ones():
    filtered, more = FITS["kalman"](), np.append(PAST, [3.0, np.nan, np.nan])
    assert_is_kalmans(smc.predict(KEY, filtered, more), more)
    with pytest.warns(smc.SMCWarning, match="do not begin with the 8 rows"):
        assert_is_kalmans(smc.predict(KEY, filtered, -more), -more)
    with pytest.raises(ValueError, match="hold no data"):
        smc.predict(KEY, filtered, np.full(11, np.nan))
    with pytest.raises(TypeError, match="not dict"):
        smc.predict(KEY, {}, WHOLE)


@slow
def test_what_cannot_be_predicted():
    with pytest.raises(ValueError, match="last chunk"):
        smc.predict(KEY, resumed(), WHOLE[4:])
    with pytest.raises(ValueError, match="cannot find it"):
        smc.predict(KEY, pickle.loads(pickle.dumps(FITS["no history"]())), WHOLE)
    shifted = observed_by(lambda x, row: numpyro.sample("y", dist.Normal(x + row[0], 1.0), obs=row[1]))
    with pytest.raises(smc.ModelError, match="other inputs a value in every row"):
        smc.predict(KEY, smc.GaussianFilter(shifted).run(KEY, (Y[:3], Y[:3])), (WHOLE[:4], WHOLE[:4]))


def counts_by_scan(covariate, y):
    observed_by(lambda x, row: numpyro.sample("y", dist.Poisson(jnp.exp(x + row[0])), obs=row[1]))(
        (covariate, y)
    )


def counts_at_once(covariate, y):
    steps = numpyro.sample("steps", dist.Normal(0.0, 0.3).expand([len(y)]).to_event(1))
    numpyro.sample("y", dist.Poisson(jnp.exp(steps.cumsum() + covariate)), obs=y)


@pytest.mark.exact
@pytest.mark.parametrize("model", [counts_by_scan, counts_at_once])
def test_counts_from_a_missing_covariate_are_refused(model):
    covariate, y = np.ones(5), np.array([3.0, 1.0, 4.0, np.nan, np.nan])
    fitted = smc.SIR(model, num_particles=20).run(KEY, covariate[:3], y[:3])
    assert smc.predict(KEY, fitted, covariate, y, num_samples=4)["y"].shape == (4, 5)
    with pytest.raises(smc.ModelError, match="'y' has NaN or invalid arguments"):
        smc.predict(KEY, fitted, np.append(covariate[:4], np.nan), y, num_samples=4)


@pytest.mark.exact
def test_a_padded_unit_of_the_past_is_nan_beside_real_counts():
    def observe(_, row):
        is_real = ~jnp.isnan(row[1])
        numpyro.sample("y", dist.Poisson(row[0]).mask(is_real), obs=row[1])

    rates = np.array([[3.0, 9.0], [3.0, np.nan]])
    counts = np.array([[2.0, 8.0], [np.nan, np.nan]])
    fitted = smc.SIR(observed_by(observe), num_particles=20).run(KEY, (rates, counts))
    drawn = np.asarray(smc.predict(KEY, fitted, (rates, counts))["y"])
    assert np.isnan(drawn[:, 1, 1]).all()
    assert_mean(drawn.reshape(-1, 4)[:, :3], [3.0, 9.0, 3.0])


def regression(treat, form="arrays", place="observation"):
    """A random walk and an effect of 2, of a covariate that the model treats first."""

    def at_once(price, y):
        effect = 2 * treat(price)
        drift = effect if place == "state" else 0.0
        steps = numpyro.sample("steps", dist.Normal(drift, 0.3).expand([len(y)]))
        numpyro.sample("y", dist.Normal(jnp.cumsum(steps) + effect - drift, 0.5), obs=y)

    def step(level, row):
        level = numpyro.sample("level", dist.Normal(level, 0.3))
        numpyro.sample("y", dist.Normal(level + row[0], 0.5), obs=row[1])
        return level, None

    return at_once if form == "arrays" else lambda price, y: scan(step, 0.0, (2 * treat(price), y))


def centred(price):
    return price - price.mean()


def centred_arrays(price, y):
    regression(centred)(price, y)


def centred_scan(price, y):
    regression(centred, "scan")(price, y)


PRICE = np.array([1.0, 1.4, 0.7, 1.1, 3.0, 3.5])
SALES = np.array([0.2, 0.9, -0.5, 0.3, np.nan, np.nan])


@pytest.mark.exact
@pytest.mark.parametrize(
    "model",
    [
        centred_arrays,
        centred_scan,
        pytest.param(regression(centred, place="state"), marks=slow),
        pytest.param(regression(lambda price: jnp.linspace(0, 1, len(price))), marks=slow),
    ],
)
def test_a_model_that_future_rows_change_is_refused(model):
    fitted = smc.GaussianFilter(model).run(KEY, PRICE[:4], SALES[:4])
    is_picklable = model in (centred_arrays, centred_scan)
    for fit in [fitted, pickle.loads(pickle.dumps(fitted))] if is_picklable else [fitted]:
        with pytest.raises(smc.ModelError, match="in the 4 fitted rows"):
            smc.predict(KEY, fit, PRICE, SALES)


@pytest.mark.exact
@pytest.mark.parametrize("form", ["arrays", "scan"])
def test_a_covariate_that_is_centred_on_a_given_mean(form):
    pf = smc.GaussianFilter(regression(lambda price: price - 1.05, form))
    effect = 2 * (PRICE - 1.05)
    level = exact.kalman(SALES - effect, 1.0, 0.09, 1.0, 0.25, 0.0, 0.0).smooth_mean[1:, 0]
    fitted = pf.run(KEY, PRICE[:4], SALES[:4])
    assert_mean(smc.predict(KEY, fitted, PRICE, SALES)["y"], level + effect)
    with pytest.raises(smc.ModelError, match="Leave the inputs of those rows"):
        smc.predict(KEY, fitted, PRICE - PRICE.mean(), SALES)


@slow
def test_a_flattened_panel_may_grow():
    def model(y):
        steps = numpyro.sample("steps", dist.Normal(0.0, 0.3).expand([y.size]))
        numpyro.sample("y", dist.Normal(jnp.cumsum(steps.reshape(2, -1), 1).T, 0.5), obs=y)

    y = np.column_stack([SALES, -SALES])
    level = exact.kalman(SALES, 1.0, 0.09, 1.0, 0.25, 0.0, 0.0).smooth_mean[1:]
    assert_mean(smc.predict(KEY, smc.GaussianFilter(model).run(KEY, y[:4]), y)["y"], level * [1, -1])


@pytest.mark.exact
def test_changed_data_after_the_scan_gives_new_paths():
    def model(y, last):
        numpyro.sample("last", dist.Normal(plain(y)[0], 0.5), obs=last)

    fit, truth = smc.GaussianFilter(model).run(KEY, Y[:5], 0.0), exact.ar1(Y[:5])
    mean, variance = truth.filter_mean[-1, 0], truth.filter_cov[-1, 0, 0]
    gain = variance / (variance + 0.25)
    with pytest.warns(smc.SMCWarning, match="The states are given these arguments"):
        drawn = smc.predict(KEY, fit, Y[:5], 4.0, num_samples=2000)["x"][:, -1]
    assert_moments(drawn, mean + gain * (4.0 - mean), (1 - gain) * variance)


@pytest.mark.slow
def test_a_partly_missing_row_is_replicated_whole():
    def model(y):
        x = jnp.cumsum(numpyro.sample("z", dist.Normal().expand(y.shape).to_event(2)), 0)
        rows = numpyro.sample("y", dist.MultivariateNormal(x, np.array([[1, 0.9], [0.9, 1]])), obs=y)
        numpyro.deterministic("filled", rows)

    y = np.column_stack([PAST, Y[:8]])
    drawn = smc.predict(KEY, smc.SIR(model, num_particles=2000).run(KEY, y), y, num_samples=2000)
    assert_mean((drawn["y"] - drawn["z"].cumsum(1))[:, 3].prod(1), 0.9)
