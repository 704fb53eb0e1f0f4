"""Residuals against exact predictive laws, for each kind of filter, of model and of fit."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer import NUTS
from scipy import stats

import numpyro_smc as smc
from numpyro_smc.checking.centre import centre_of
from tests import exact
from tests.checks import KEY, assert_mean, assert_white, assert_within_error, run_chains
from tests.fits import kalman_fit, particle_fit
from tests.models import AR1, HMM_INITIAL, HMM_TRANSITION, PARTICLES, Y, ar1, chain, hmm, observed_by, plain

ROUNDING = 2e-4
GRID = np.arange(-10, 10, 0.01)


def residuals(model, *args, params=None, key=KEY):
    fit = smc.SIR(model, num_particles=PARTICLES, params=params).run(KEY, *args)
    return smc.residuals(key, fit, *args)


def ar1_cov(size, phi=0.8, q=0.7):
    """The covariance of the states of `plain`."""
    lags = np.subtract.outer(np.arange(1, size + 1), np.arange(size + 1))
    factor = np.where(lags >= 0, phi ** np.abs(lags), 0.0) * np.append(1, np.full(size, q))
    return factor @ factor.T


def ar1_innovations(y, **params):
    return exact.innovations(y, 0, ar1_cov(len(y), **params) + np.eye(len(y)))


def ar1_states(rng, *shape):
    states = [rng.normal(size=shape[1:])]
    for _ in range(shape[0]):
        states.append(0.8 * states[-1] + rng.normal(0, 0.7, shape[1:]))
    return np.array(states[1:])


def on_grid(laws, y):
    return exact.predictive_tails(
        stats.norm.pdf(GRID), stats.norm.pdf(GRID, 0.8 * GRID[:, None], 0.7), laws, y
    )


def scores(below, above):
    return np.where(below < above, stats.norm.ppf(below), stats.norm.isf(above))


# Exact filters.


def test_gaussian_residuals_are_the_innovations_whatever_the_fit():
    y = np.where(np.arange(20) == 3, np.nan, Y + 40 * (np.arange(20) == 9))
    pickled = pickle.loads(pickle.dumps(smc.GaussianFilter(ar1, params=AR1).run(KEY, Y)))
    for fit in (kalman_fit(), particle_fit(), smc.forward_backward(kalman_fit()), pickled):
        np.testing.assert_allclose(smc.residuals(KEY, fit, y)["y"], ar1_innovations(y), atol=ROUNDING)


def test_sites_and_elements_are_taken_in_turn_in_every_stage():
    noise = np.array([[1.0, 0.6], [0.6, 2.0]])

    def model(first, pairs, singles, last):
        def step(x, row):
            x = sample("x", dist.Normal(0.8 * x, 0.7))
            sample("pair", dist.MultivariateNormal(x * jnp.ones(2), noise), obs=row[0])
            sample("single", dist.Normal(x, 1.0), obs=row[1])
            sample("apart", dist.Laplace(), obs=row[1])
            return x, None

        x0 = sample("x0", dist.Normal())
        sample("first", dist.Normal(x0, 1.0), obs=first)
        sample("last", dist.Normal(scan(step, x0, (pairs, singles))[0], 1.0), obs=last)

    rows = Y[:12].reshape(4, 3).copy()
    rows[1, 0] = rows[2, 2] = np.nan
    found = residuals(model, 0.5, rows[:, :2], rows[:, 2], -1.0)
    states = np.pad(ar1_cov(4), (1, 0))
    states[0] = states[:, 0] = 0.8 ** np.arange(5)
    reads = np.array([0, *np.repeat(np.arange(1, 5), 3), 4])
    cov = states[np.ix_(reads, reads)] + np.eye(14)
    cov[1:13, 1:13] += np.kron(np.eye(4), np.pad(noise - np.eye(2), (0, 1)))
    in_order = [found["first"], *np.c_[found["pair"], found["single"]].ravel(), found["last"]]
    np.testing.assert_allclose(in_order, exact.innovations([0.5, *rows.ravel(), -1], 0, cov), atol=ROUNDING)
    np.testing.assert_allclose(found["apart"], stats.norm.ppf(stats.laplace.cdf(rows[:, 2])), atol=3e-3)


def test_hidden_markov_residuals_are_exact_far_into_the_tails():
    y = np.where(np.arange(20) == 3, np.nan, Y + 9 * (np.arange(20) == 8))
    want = scores(*exact.predictive_tails(HMM_INITIAL, HMM_TRANSITION, [stats.norm([0, 1.5], 0.7)], y))
    np.testing.assert_allclose(residuals(hmm, y, params={"level": 1.5})["y"], want[:, 0], atol=ROUNDING)


def test_gaps_that_later_steps_read_are_summed_out():
    def model(y):
        scan(
            lambda last, y_t: (sample("y", dist.Bernoulli(jnp.where(last == 1, 0.9, 0.2)), obs=y_t), None),
            0.0,
            y,
        )

    y = np.array([0, 1, np.nan, 0, np.nan, 1])
    fit = smc.DiscreteFilter(model).run(KEY, y)
    shares = stats.norm.cdf([smc.residuals(key, fit, y)["y"] for key in jax.random.split(KEY, 150)])
    zero = np.array([0.8, 0.8, 0.9 * 0.1 + 0.1 * 0.8, 0.2 * 0.1 + 0.8 * 0.8])
    seen = ~np.isnan(y)
    assert np.isnan(shares[:, ~seen]).all()
    within = np.where(y[seen] == 0, shares[:, seen] / zero, (shares[:, seen] - zero) / (1 - zero))
    assert_white(stats.norm.ppf(within))


# Forms of models. Each gets a table (T, 3) of independent walks, and says what it makes of that.

ROWS, COLUMNS = np.divmod(np.random.default_rng(0).permutation(24), 3)


def walk(y):
    sample("y", dist.Normal(sample("x", dist.GaussianRandomWalk(0.7, 8)), 1.0), obs=y)


def time_last(y):
    sample(
        "y", dist.Normal(0.7 * sample("e", dist.Normal().expand([3, 8])).cumsum(1), 1.0).to_event(1), obs=y
    )


def long_table(y):
    x = 0.7 * sample("e", dist.Normal().expand([8, 3])).cumsum(0)
    sample("y", dist.Normal(x[ROWS, COLUMNS], 1.0), obs=y)


def python_loop(y):
    x = 0.0
    for t in range(8):
        x = sample(f"x_{t}", dist.Normal(x, 0.7))
        sample(f"y_{t}", dist.Normal(x, 1.0), obs=y[t])


def path_beside_scan(y):
    x = sample("x", dist.GaussianRandomWalk(0.7, 8))
    scan(lambda _, row: (None, sample("y", dist.Normal(row[0], 1.0), obs=row[1])), None, (x, y))


def panel(y):
    def step(x, row):
        with numpyro.plate("series", 3):
            x = sample("x", dist.Normal(x, 0.7))
            sample("y", dist.Normal(x, 1.0), obs=row)
        return x, None

    scan(step, jnp.zeros(3), y)


@pytest.mark.exact
@pytest.mark.parametrize(
    ("model", "arranged"),
    [
        (walk, lambda table: table[:, 1]),
        (time_last, np.transpose),
        (long_table, lambda table: table[ROWS, COLUMNS]),
        (python_loop, lambda table: table[:, 1]),
        (path_beside_scan, lambda table: table[:, 1]),
        (panel, lambda table: table),
    ],
)
def test_every_form_gets_its_own_names_and_shapes(model, arranged):
    table = np.random.default_rng(1).normal(size=(8, 3)).cumsum(0)
    table[3, 1] = np.nan
    cov = 0.49 * np.minimum.outer(np.arange(1, 9), np.arange(1, 9)) + np.eye(8)
    want = arranged(np.stack([exact.innovations(column, 0, cov) for column in table.T], 1))
    found = smc.residuals(KEY, smc.GaussianFilter(model).run(KEY, arranged(table)), arranged(table))
    values = found["y"] if "y" in found else np.array([found[f"y_{t}"] for t in range(8)])
    assert values.shape == want.shape
    np.testing.assert_allclose(values, want, atol=ROUNDING)


# Particles.


def count_and_reading(x, row):
    sample("count", dist.Poisson(3 * jnp.exp(x)), obs=row[0])
    sample("reading", dist.StudentT(4.0, x, 0.5), obs=row[1])


two_sensors = observed_by(count_and_reading)


def replicated(fit, *args, count=12):
    runs = [smc.residuals(key, fit, *args) for key in jax.random.split(KEY, count)]
    return {name: np.array([run[name] for run in runs]) for name in runs[0]}


@pytest.mark.exact
@pytest.mark.heavy
def test_a_fit_that_looks_ahead_gives_one_step_residuals():
    y = np.c_[[2, 0, 5, 9, np.nan, 4, 1, 0], Y[:8]]
    found = replicated(smc.TwistedPF(two_sensors, num_particles=16).run(KEY, y), y, count=30)
    below, above = on_grid([stats.poisson(3 * np.exp(GRID)), stats.t(4, GRID, 0.5)], y)
    assert_mean(found["reading"], scores(below, above)[:, 1], max_error=0.01)
    seen = ~np.isnan(y[:, 0])
    assert np.isnan(found["count"][:, ~seen]).all()
    within = (stats.norm.cdf(found["count"]) - below[:, 0]) / (1 - below - above)[:, 0]
    assert_mean(within[:, seen], 0.5)
    assert_mean((within[:, seen] - 0.5) ** 2, 1 / 12, max_error=0.025)


@pytest.mark.exact
@pytest.mark.heavy
def test_an_outlier_beyond_every_particle_keeps_its_size():
    model = chain(dist.Normal(), lambda x: dist.Normal(0.8 * x, 0.7), lambda x: dist.Laplace(x, 0.05))
    y = np.array([0.3, -0.2, 0.4, 5.3])
    want = scores(*on_grid([stats.laplace(GRID, 0.05)], y))[:, 0]
    assert want[-1] > 7
    assert_mean(replicated(smc.SIR(model, num_particles=PARTICLES).run(KEY, y), y)["y"], want, max_error=0.03)


@pytest.mark.slow
def test_rows_after_a_collapse_are_filtered_afresh():
    model = chain(dist.Normal(), lambda x: dist.Normal(0.8 * x, 0.7), lambda x: dist.LogNormal(x, 0.3))
    y = np.exp([0.3, -0.2, 6.0, 4.5, 3.9, 2.5])
    want = exact.innovations(np.log(y), 0, ar1_cov(6) + 0.09 * np.eye(6))
    found = replicated(smc.SIR(model, num_particles=PARTICLES).run(KEY, y), y)["y"]
    assert_mean(found[:, 3:], want[3:], max_error=0.03)


@pytest.mark.slow
def test_a_collapse_that_nothing_mends_gives_a_warning():
    model = chain(dist.Poisson(3.0), lambda x: dist.Poisson(1.0 + x / 2), lambda x: dist.Normal(x, 1.0))
    y = np.where(np.arange(20) == 5, 40.0, 2 + Y)
    with pytest.warns(smc.SMCWarning, match="rough, first in row 6"):
        found = residuals(model, y)["y"]
    assert np.isfinite(found).all() and found[5] > 7


def counts_panel(y):
    def step(x, row):
        x = sample("x", dist.Normal(0.8 * x, 0.7))
        sample("y", dist.Poisson(jnp.exp(x)), obs=row)
        return x, None

    scan(step, sample("x0", dist.Normal().expand([y.shape[1]])), y)


@pytest.mark.exact
@pytest.mark.heavy
def test_counts_are_white_if_the_model_is_right_and_show_its_faults_if_not():
    rng = np.random.default_rng(0)
    rates = np.exp(ar1_states(rng, 96, 8))
    y = np.where(rng.random(rates.shape) < 0.05, np.nan, rng.poisson(rates))
    fit = smc.SIR(counts_panel, num_particles=PARTICLES).run(KEY, y)
    assert_white(smc.residuals(KEY, fit, y)["y"])

    season = np.exp(0.8 * np.cos(np.pi / 2 * np.arange(96)))[:, None]
    found = np.asarray(smc.residuals(KEY, fit, 1.0 * rng.poisson(rates * season))["y"])
    with pytest.raises(AssertionError):
        assert_within_error((found[4:] * found[:-4]).mean(), found[4:].size ** -0.5, 0.0)
    found = np.asarray(smc.residuals(KEY, fit, 1.0 * rng.poisson(rates * rng.gamma(2, 0.5, y.shape)))["y"])
    assert found.var() > 1
    with pytest.raises(AssertionError):
        assert_within_error(found.var(), np.sqrt(2 / found.size), 1.0)


def regimes(y, counts):
    def step(carry, row):
        s = sample("s", dist.Bernoulli(jnp.where(carry[0] == 1, 0.9, 0.1)))
        x = sample("x", dist.Normal(0.9 * carry[1], jnp.where(s == 1, 2.0, 0.2)))
        sample("n", dist.Poisson(1.0 + 2 * s), obs=row[1])
        sample("y", dist.Normal(x, 0.3), obs=row[0])
        return (s, x), None

    scan(step, (0, sample("x0", dist.Normal())), (y, counts), length=500)


def volatile_walk(y, counts):
    def step(carry, row):
        h = sample("h", dist.Normal(0.9 * carry[0], 0.3))
        x = sample("x", dist.Normal(carry[1], jnp.exp(h)))
        sample("n", dist.Poisson(jnp.exp(h)), obs=row[1])
        sample("y", dist.Normal(x, 0.1), obs=row[0])
        return (h, x), None

    scan(step, (0.0, sample("x0", dist.Normal())), (y, counts), length=500)


@pytest.mark.exact
@pytest.mark.heavy
@pytest.mark.parametrize("model", [regimes, volatile_walk])
def test_particles_that_carry_kalman_filters_give_white_residuals(model):
    trace = handlers.trace(handlers.seed(model, 1)).get_trace(None, None)
    found = residuals(model, trace["y"]["value"], trace["n"]["value"])
    assert_white(np.c_[found["n"], found["y"]])


# Fits of parameters.


@pytest.mark.exact
def test_a_posterior_counts_as_its_centre():
    mcmc = run_chains(NUTS(smc.GaussianFilter(ar1)), Y, num_warmup=100, num_samples=100, num_chains=1)
    centre = {name: np.median(draws) for name, draws in mcmc.get_samples().items()}
    np.testing.assert_allclose(smc.residuals(KEY, mcmc, Y)["y"], ar1_innovations(Y, **centre), atol=ROUNDING)


@pytest.mark.slow
def test_estimates_and_clouds_of_parameters_count_too():
    estimate = smc.MaximumLikelihood(ar1).run(KEY, Y)
    want = ar1_innovations(Y, **estimate.params)
    np.testing.assert_allclose(smc.residuals(KEY, estimate, Y)["y"], want, atol=ROUNDING)
    for fit in (
        smc.SMC2(ar1, num_particles=1000).run(KEY, Y),
        smc.LiuWest(ar1, num_particles=4000).run(KEY, Y),
    ):
        # The centre is the median of a resample, so it lies between nearby quantiles of the cloud.
        ends = {name: rows[-1] for name, rows in fit.quantile(np.array([0.45, 0.55])).items()}
        corners = np.array([ar1_innovations(Y, phi=phi, q=q) for phi in ends["phi"] for q in ends["q"]])
        found = smc.residuals(KEY, fit, Y)["y"]
        assert np.all((corners.min(0) - ROUNDING < found) & (found < corners.max(0) + ROUNDING))


def test_the_centre_is_a_value_that_the_posterior_holds():
    def model(y):
        size = sample("size", dist.Categorical(jnp.ones(3) / 3))
        angle = sample("angle", dist.VonMises(0.0, 1.0))
        shares = sample("shares", dist.Dirichlet(jnp.ones(3)))
        factor = sample("factor", dist.LKJCholesky(2))
        means = sample("means", dist.Normal().expand([2]))
        observed_by(
            lambda x, y_t: sample(
                "y", dist.Normal(x + size + angle + shares @ shares + factor.sum() + means.sum()), obs=y_t
            )
        )(y)

    rng = np.random.default_rng(0)
    size = rng.choice([0, 2], 2000, p=[0.45, 0.55])
    turns = rng.uniform(0, 1.5, 2000)
    draws = {
        "size": size,
        "angle": np.angle(np.exp(1j * rng.normal(np.pi, 0.1, 2000))),
        "shares": rng.dirichlet([1, 1, 4], 2000),
        "factor": np.stack([np.tile([1, 0], (2000, 1)), np.c_[np.cos(turns), np.sin(turns)]], 1),
        # The labels are switched in every other draw, and the scale goes with `size`.
        "means": rng.normal(0, 0.05, (2000, 2))
        + np.tile([[1, -1], [-1, 1]], (1000, 1)) * (1 + size[:, None]),
    }
    centre = centre_of(smc.AutoFilter(model).read((Y,), {}), draws)
    assert centre["size"] == 2 and np.cos(centre["angle"]) < -0.99
    np.testing.assert_allclose([centre["shares"].sum(), *np.square(centre["factor"]).sum(1)], 1, rtol=1e-6)
    np.testing.assert_allclose(np.sort(centre["means"]), [-3, 3], atol=0.05)


# Refusals.


def pinned_down(y):
    """Each row gives all elements of the state so precisely that no draw from the transition fits them."""

    def step(x, row):
        x = sample("x", dist.Normal(jnp.sin(x[::-1]), 1.0).to_event(1))
        sample("y", dist.Normal(x + x**3 / 100, 0.01).to_event(1), obs=row)
        return x, None

    scan(step, jnp.zeros(5), y)


@pytest.mark.slow
def test_rows_that_no_cloud_can_follow_are_refused_unless_an_approximation_was_asked_for():
    y = Y.reshape(4, 5)
    with pytest.raises(smc.ModelError, match="about one particle"):
        residuals(pinned_down, y)
    with pytest.warns(smc.SMCWarning, match="innovations of GaussianFilter"):
        found = smc.residuals(KEY, smc.GaussianFilter(pinned_down).run(KEY, y), y)
    np.testing.assert_allclose(found["y"][0], y[0], atol=1e-3)


def scaled(x, y_t):
    with handlers.scale(scale=0.5):
        sample("y", dist.Normal(x, 1.0), obs=y_t)


@pytest.mark.parametrize(
    ("observe", "cause"),
    [
        (scaled, "is scaled"),
        (lambda x, y_t: numpyro.factor("y", -((x - y_t) ** 2)), "factors alone"),
        (lambda x, y_t: sample("y", dist.Normal(x, 1.0).mask(x > 0), obs=y_t), "mask of site 'y'"),
        (
            lambda x, y_t: sample("y", dist.GaussianRandomWalk(jnp.exp(x), 2), obs=y_t * jnp.ones(2)),
            "elements",
        ),
    ],
)
def test_data_without_a_predictive_law_is_refused(observe, cause):
    with pytest.raises(smc.ModelError, match=cause):
        residuals(observed_by(observe), Y)


def test_bad_arguments_are_refused():
    def model(y):
        sample("y", dist.Poisson(sample("rate", dist.Exponential().expand(y.shape[1:]))), obs=y)

    fit = smc.GaussianFilter(model, params={"rate": np.ones(2)}).run(KEY, np.ones((5, 2)))
    with pytest.raises(smc.ModelError, match=r"at index \[1, 0\].*impossible"):
        smc.residuals(KEY, fit, np.array([[1.0, 2.0], [-1.0, 0.0]]))
    with pytest.raises(smc.ModelError, match="shape"):
        smc.residuals(KEY, fit, np.ones((5, 3)))
    with pytest.raises(TypeError, match="key"):
        smc.residuals(kalman_fit(), Y, Y)
    with pytest.raises(TypeError, match="not dict"):
        smc.residuals(KEY, {}, Y)
    with pytest.raises(ValueError, match="whole series"):
        smc.residuals(KEY, smc.GaussianFilter(plain).resume(kalman_fit(), KEY, Y), Y)
