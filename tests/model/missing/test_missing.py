import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density
from scipy import stats

import numpyro_smc as smc
from tests import exact
from tests.checks import KEY, assert_mean, assert_unbiased, replicate
from tests.models import Y, observed_by, plain

nan = np.nan
PAIRS = np.array([[nan, nan], [0.5, nan], [nan, -1.0], [nan, nan], [1.2, 0.3], [nan, 0.4], [-0.2, nan]])
GAPPY = np.array([0.3, nan, 0.4, 1.9, nan, nan])
H = np.array([1.0, -0.5])
FULL, DIAGONAL = np.array([[1.0, 0.6], [0.6, 0.8]]), np.diag([1.0, 0.8])
PAIR_DISTRIBUTIONS = {
    "batch": (lambda mean: dist.Normal(mean, np.sqrt([1.0, 0.8])), DIAGONAL),
    "event": (lambda mean: dist.Normal(mean, np.sqrt([1.0, 0.8])).to_event(1), DIAGONAL),
    "full": (lambda mean: dist.MultivariateNormal(mean, FULL), FULL),
    "low rank": (
        lambda mean: dist.LowRankMultivariateNormal(mean, np.full((2, 1), 0.6**0.5), np.array([0.4, 0.2])),
        FULL,
    ),
}


@pytest.mark.parametrize(
    "form",
    [
        "batch",
        "full",
        pytest.param("event", marks=pytest.mark.exact),
        pytest.param("low rank", marks=pytest.mark.exact),
    ],
)
def test_partly_missing_vectors(form):
    make, R = PAIR_DISTRIBUTIONS[form]
    model = observed_by(lambda x, y_t: numpyro.sample("y", make(H * x), obs=y_t))
    truth = exact.kalman(PAIRS, 0.8, 0.49, H[:, None], R, 0.0, 1.0)
    assert_unbiased(smc.SIR(model, num_particles=50), truth.log_likelihood, PAIRS)

    def score(x):
        return log_density(smc.skip_missing(model), (PAIRS,), {}, {"x0": 0.0, "x": x})[0]

    value, gradient = jax.jit(jax.value_and_grad(score))(jnp.zeros(7))
    observed = exact.kalman(PAIRS, 0.0, 0.0, H[:, None], R, 0.0, 0.0).log_likelihood
    np.testing.assert_allclose(value, observed + stats.norm.logpdf(0, 0, [1.0] + [0.7] * 7).sum(), rtol=1e-5)
    assert np.isfinite(gradient).all()


def observe_masked(x, row):
    with handlers.mask(mask=row[1]):
        numpyro.sample("y", dist.Normal(x, 1.0), obs=row[0])


@pytest.mark.parametrize("filler", [0.0, -100.0, nan])
def test_what_a_mask_hides_does_not_matter(filler):
    rows = np.where(np.isnan(GAPPY), filler, GAPPY), ~np.isnan(GAPPY)
    masked = smc.SIR(observed_by(observe_masked), num_particles=50).log_likelihood(KEY, rows)
    np.testing.assert_allclose(masked, smc.SIR(plain, num_particles=50).log_likelihood(KEY, GAPPY), rtol=1e-6)


@pytest.mark.exact
def test_everything_masked_gives_the_prior():
    result = smc.SIR(observed_by(observe_masked), num_particles=20_000).run(KEY, (GAPPY, np.zeros(6, bool)))
    np.testing.assert_allclose(result.log_likelihood, 0, atol=1e-5)
    assert_mean(result.particles["x"].T ** 2, exact.ar1(np.full(6, nan)).filter_cov[:, 0, 0])


@pytest.mark.parametrize(
    "data",
    [
        [0.3, None, 0.4, 1.9, nan, nan],
        np.ma.masked_equal(np.nan_to_num(GAPPY, nan=-99.0), -99.0),
        pd.Series(GAPPY, index=pd.date_range("2020", periods=6)).astype("Float64"),
        xarray.DataArray(GAPPY),
    ],
    ids=lambda data: type(data).__name__,
)
def test_containers_keep_their_gaps(data):
    pf = smc.SIR(plain, num_particles=50)
    assert pf.log_likelihood(KEY, data) == pf.log_likelihood(KEY, GAPPY)


def test_rows_beyond_conditioned_data_are_missing():
    short = smc.SIR(handlers.condition(plain, data={"y": GAPPY[:4]}), num_particles=50)
    padded = smc.SIR(plain, num_particles=50).log_likelihood(KEY, GAPPY)
    np.testing.assert_allclose(short.log_likelihood(KEY, None, length=6), padded, rtol=1e-6)


def test_categories_and_counts_with_gaps():
    def model(y):
        def step(_, y_t):
            numpyro.sample("kind", dist.Categorical(jnp.array([0.2, 0.3, 0.5])), obs=y_t)
            numpyro.sample("count", dist.Poisson(1.5), obs=y_t)
            return None, None

        scan(step, None, y)

    found = smc.SIR(model, num_particles=1).log_likelihood(KEY, np.array([2, nan, 0]))
    np.testing.assert_allclose(found, np.log(0.5 * 0.2) + stats.poisson.logpmf([2, 0], 1.5).sum(), rtol=1e-6)


def autoregression(y, length=None):
    def step(previous, y_t):
        return numpyro.sample("y", dist.Normal(0.8 * previous, 0.7), obs=y_t), None

    scan(step, 1.0, y, length=length)


@pytest.mark.heavy
@pytest.mark.exact
def test_gap_that_later_code_reads_is_drawn():
    truth = exact.kalman(GAPPY, 0.8, 0.49, 1.0, 0.0, 1.0, 0.0)
    pf = smc.SIR(autoregression, num_particles=1000)
    assert_unbiased(pf, truth.log_likelihood, GAPPY, count=500)
    means = replicate(lambda key: smc.forward_backward(pf.run(key, GAPPY)).mean()["y"], 30)
    assert_mean(means, truth.smooth_mean[1:, 0])
    assert not pf.run(KEY, Y).particles
    # While the data is being traced, gaps must be assumed.
    traced = jax.jit(lambda y: pf.log_likelihood(KEY, y))(GAPPY)
    np.testing.assert_allclose(traced, pf.log_likelihood(KEY, GAPPY), rtol=1e-5)
    forecast = smc.SIR(handlers.condition(autoregression, data={"y": GAPPY[:4]}), num_particles=1000)
    np.testing.assert_allclose(
        forecast.run(KEY, None, length=6).mean()["y"], pf.run(KEY, GAPPY).mean()["y"], rtol=1e-5
    )


@pytest.mark.exact
def test_correlated_gap_is_drawn_given_the_rest():
    F = np.array([[0.5, 0.4], [-0.6, 0.7]])

    def model(y):
        def step(previous, y_t):
            return numpyro.sample("y", dist.MultivariateNormal(F @ previous, FULL), obs=y_t), None

        scan(step, jnp.ones(2), y)

    truth = exact.kalman(PAIRS, F, FULL, np.eye(2), np.zeros((2, 2)), np.ones(2), np.zeros((2, 2)))
    assert_unbiased(smc.SIR(model, num_particles=100), truth.log_likelihood, PAIRS)


@pytest.mark.exact
def test_gap_before_the_scan_is_drawn():
    def model(y):
        first = numpyro.sample("first", dist.Normal(0.0, 1.0), obs=y[0])
        scan(lambda x, y_t: (numpyro.sample("y", dist.Normal(0.8 * x, 0.7), obs=y_t), None), first, y[1:])

    y = np.array([nan, 0.5, 1.0])
    truth = exact.kalman(y[1:], 0.8, 0.49, 1.0, 0.0, 0.0, 1.0).log_likelihood
    assert_unbiased(smc.SIR(model, num_particles=20), truth, y)


def test_nan_computed_from_a_state_is_not_missing():
    model = observed_by(lambda x, y_t: numpyro.sample("y", dist.Normal(), obs=y_t - jnp.sqrt(x)))
    pf = smc.SIR(model, num_particles=200)
    with pytest.warns(smc.SMCWarning, match="NaN"):
        result = pf.run(KEY, Y[:3])
    np.testing.assert_array_equal(result.log_weights[0] == -np.inf, result.particles["x"][0] < 0)
    with pytest.raises(smc.ModelError, match="`obs=` of site 'y' is computed from 'x'"):
        pf.run(KEY, GAPPY)


def test_other_events_must_be_missing_whole():
    model = observed_by(lambda x, y_t: numpyro.sample("y", dist.Dirichlet(jnp.array([2.0, 3.0])), obs=y_t))
    pf = smc.SIR(model, num_particles=2)
    found = pf.log_likelihood(KEY, np.array([[0.3, 0.7], [nan, nan]]))
    np.testing.assert_allclose(found, stats.beta.logpdf(0.3, 2, 3), rtol=1e-5)
    with pytest.raises(smc.ModelError, match="'y' is partly missing"):
        pf.log_likelihood(KEY, np.array([[0.3, 0.7], [0.3, nan]]))


@pytest.mark.parametrize("fix", [handlers.substitute, handlers.condition])
def test_nan_computed_from_a_fixed_parameter_is_not_missing(fix):
    def model(y):
        shift = numpyro.sample("shift", dist.Normal())
        plain(jnp.log(y - shift))

    pf = smc.SIR(fix(model, data={"shift": 1.0}), num_particles=5)
    assert pf.log_likelihood(KEY, np.array([2.0, 0.5])) == -np.inf


def test_raw_gap_in_the_carry_is_refused():
    def model(y):
        def step(previous, y_t):
            numpyro.sample("y", dist.Normal(jnp.where(previous > 0, 1.0, -1.0)), obs=y_t)
            return y_t, None

        scan(step, 0.0, y)

    pf = smc.SIR(model, num_particles=1)
    np.testing.assert_allclose(
        pf.log_likelihood(KEY, np.array([1.0, nan])), stats.norm.logpdf(2.0), rtol=1e-6
    )
    with pytest.raises(smc.ModelError, match=r"passes a gap .* y_t = numpyro.sample"):
        pf.log_likelihood(KEY, GAPPY)


@pytest.mark.exact
def test_recording_a_gap_draws_it_but_moves_no_mode():
    def volatile(record):
        return observed_by(
            lambda x, y_t: record("copy", numpyro.sample("y", dist.Normal(0.0, jnp.exp(x)), obs=y_t))
        )

    silent, recorded = (
        smc.SIR(volatile(record), num_particles=100).run(KEY, GAPPY)
        for record in (lambda *_: None, numpyro.deterministic)
    )
    assert np.isfinite(recorded.mean()["copy"]).all()
    np.testing.assert_allclose(smc.pf_map(recorded)["x"], smc.pf_map(silent)["x"], rtol=1e-5)


def test_drawn_gaps_reach_the_steps_that_read_them():
    def model(y):
        def step(previous, y_t):
            return numpyro.sample("y", dist.Normal(0.8 * previous, 0.5), obs=y_t), None

        scan(step, numpyro.sample("first", dist.Normal(1.0, 0.5), obs=y[0]), y[1:])

    def draw(key):
        drawing = handlers.seed(smc.draw_missing(model), key)
        sites = handlers.trace(drawing).get_trace(np.array([nan, nan, 2.0, nan, nan]))
        return jnp.append(sites["first"]["value"], sites["y"]["value"])

    draws, mean = np.asarray(replicate(draw, 4000)), np.array([1.0, 0.8, 2.0, 1.6, 1.28])
    assert_mean(draws, mean)
    assert_mean(np.square(draws - mean), [0.25, 0.41, 0.0, 0.25, 0.41])
