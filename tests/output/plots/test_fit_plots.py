"""The pictures of residuals, of chains and of predictions."""

import pickle

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import NUTS
from scipy import stats

import numpyro_smc as smc
from tests.checks import KEY, run_chains
from tests.fits import kalman_fit
from tests.models import Y, ar1


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def lines(ax):
    return {line.get_label(): np.array(line.get_data(), float) for line in ax.lines}


def correlations(table, lags):
    centred = table - np.nanmean(table)
    return [np.nanmean(centred[lag:] * centred[:-lag]) / np.nanvar(table) for lag in lags]


def heights(ax):
    return [bar.get_height() for bar in ax.patches]


def test_residuals_are_shown_over_time_in_order_and_by_lag_within_each_series():
    table = np.random.default_rng(0).normal(size=(30, 6)).cumsum(0)
    table[4] = table[9, 2] = np.nan
    over_time, in_order, by_lag = smc.plot_residuals({"y": table}, time=100 + np.arange(30))
    seen = ~np.isnan(table)
    np.testing.assert_allclose(lines(over_time)["y"], [100 + np.nonzero(seen)[0], table[seen]])
    quantiles, values = in_order.lines[0].get_data()
    np.testing.assert_allclose(values, np.sort(table[seen]))
    np.testing.assert_allclose(np.diff(stats.norm.cdf(quantiles)), 1 / seen.sum())
    np.testing.assert_allclose(heights(by_lag), correlations(table, range(1, 15)))


def test_each_site_gets_a_row_and_a_python_loop_is_one_site():
    axes = smc.plot_residuals({"pair": Y.reshape(10, 2), **{f"y_{t}": Y[t] for t in (10, 2, 1, 0)}})
    np.testing.assert_allclose(lines(axes[0, 0])["element 1"][1], Y[1::2])
    np.testing.assert_allclose(lines(axes[1, 0])["y"][1], Y[[0, 1, 2, 10]])
    for given, options, cause in [
        ({"y": Y}, {"site": "z"}, "are 'y'"),
        ({"y": Y}, {"time": [1, 2]}, "one label"),
        ({"y": Y}, {"axes": axes}, "three axes"),
        ({"y": Y * np.nan}, {}, "nothing to plot"),
    ]:
        with pytest.raises(ValueError, match=cause):
            smc.plot_residuals(given, **options)
    with pytest.raises(TypeError, match="dict"):
        smc.plot_residuals(kalman_fit())


def test_a_forecast_is_drawn_with_its_data():
    y = np.append(Y, [np.nan] * 3)
    draws = smc.predict(KEY, kalman_fit(), y, num_samples=200)
    ax = smc.plot_states(draws, levels=[0.8])
    np.testing.assert_allclose(lines(ax)["mean"][1], draws["y"].mean(0), atol=1e-5)
    np.testing.assert_allclose(lines(ax)["data"][1], y, rtol=1e-6)
    edge = ax.collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(
        np.unique(edge[edge[:, 0] == 22, 1]), np.quantile(draws["y"][:, 22], [0.1, 0.9]), rtol=1e-5
    )
    assert "data" in lines(smc.plot_states(draws, "x"))
    draws["other scale"] = draws["x"] + 10
    assert "data" not in lines(smc.plot_states(draws, "other scale"))
    for plain in (pickle.loads(pickle.dumps(draws)), jax.tree.map(np.asarray, draws)):
        assert type(plain) is dict and plain.keys() == draws.keys()
        np.testing.assert_allclose(lines(smc.plot_states(plain, "y", data=y))["data"][1], y)
    with pytest.raises(ValueError, match="time axis"):
        smc.plot_states(draws, "x0")


def test_angles_are_averaged_on_the_circle():
    def model(y):
        def step(x, y_t):
            x = numpyro.sample("x", dist.VonMises(x, 50.0))
            numpyro.sample("y", dist.VonMises(x, 50.0), obs=y_t)
            return x, None

        scan(step, np.pi, y)

    y = np.array([3.1, -3.1, 3.14])
    draws = smc.predict(KEY, smc.SIR(model, num_particles=200).run(KEY, y), y, num_samples=100)
    assert np.nanmax(np.cos(lines(smc.plot_states(draws, "x"))["mean"][1])) < -0.9


@pytest.mark.exact
def test_time_may_be_the_last_axis():
    def model(y):
        x = numpyro.deterministic("x", numpyro.sample("e", dist.Normal().expand([2, 10])).cumsum(1))
        numpyro.sample("y", dist.Normal(x, 1.0), obs=y)

    y = Y.reshape(2, 10)
    fit = smc.GaussianFilter(model).run(KEY, y)
    found = smc.residuals(KEY, fit, y)
    np.testing.assert_allclose(
        lines(smc.plot_residuals(found)[0])["element 1"], [np.arange(10), found["y"][1]]
    )
    ax = smc.plot_states(smc.predict(KEY, fit, y, num_samples=100), "y", element=1)
    np.testing.assert_allclose(lines(ax)["data"][1], y[1], rtol=1e-6)


@pytest.mark.exact
@pytest.mark.parametrize("model", [ar1, smc.GaussianFilter(ar1)])
def test_a_chain_is_drawn_whether_or_not_it_holds_paths(model):
    mcmc = run_chains(NUTS(model), Y, num_warmup=100, num_samples=100, num_chains=1)
    samples = mcmc.get_samples()
    paths = samples["x"] if "x" in samples else smc.predict(jax.random.key(0), mcmc, Y)["x"]
    found = lines(smc.plot_states(mcmc))
    np.testing.assert_allclose([found["mean"][1], found["data"][1]], [paths.mean(0), Y], atol=1e-5)
    with pytest.raises(ValueError, match="time axis"):
        smc.plot_states(mcmc, "phi")


def test_an_export_is_plotted_and_any_state_shows_where_a_forecast_begins():
    export = smc.to_inference_data(kalman_fit())
    mean = export.posterior["x"].mean(("chain", "draw"))
    np.testing.assert_allclose(lines(smc.plot_states(export, "x"))["mean"][1], mean, atol=1e-5)
    draws = smc.predict(KEY, kalman_fit(), np.append(Y, [np.nan, np.nan]), num_samples=20)
    draws["far"] = draws["x"] + 100
    (dotted,) = (line for line in smc.plot_states(draws, "far").lines if line.get_linestyle() == ":")
    assert dotted.get_xdata()[0] == len(Y) - 1
