"""ArviZ's own functions on every kind of export."""

import functools
import pickle
import subprocess
import sys

import arviz as az
import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import NUTS
from scipy import stats

import numpyro_smc as smc
from tests import exact
from tests.checks import KEY, assert_mean, run_chains
from tests.models import AR1, Y, ar1, observed_by, plain
from tests.output.test_inference_data import IS_OLD_ARVIZ, assert_survives_netcdf, groups

pytestmark = [pytest.mark.versions, pytest.mark.filterwarnings("ignore:Estimated shape parameter")]
slow = pytest.mark.slow
DATA = np.where(np.arange(12) == 4, np.nan, Y[:12])
DAYS = pd.date_range("2021-03-01", periods=12)
TIED = DAYS[np.arange(12) // 2]
LABELS = {
    "dates": {"coords": {"time": DAYS}},
    "ties": {"time": TIED},
    "renamed": {"coords": {"day": DAYS}, "dims": {"y": ["day"]}},
}


@functools.cache
def kalman():
    return smc.GaussianFilter(ar1, params=AR1).run(KEY, DATA)


def sightings(times, y):
    smc.multi_target(
        "c",
        times=times,
        obs=y,
        birth=dist.Normal(0.0, 5.0),
        transition=smc.tracking.random_walk(0.5),
        observation=smc.tracking.position_sensor(numpyro.sample("r", dist.Uniform(0.3, 0.7)), 1),
        association=smc.tracking.Sightings(birth_prob=0.3),
    )


def chains(kernel, *args):
    return run_chains(kernel, *args, num_warmup=100, num_samples=100)


SOURCES = {
    "kalman": kalman,
    "smoother": lambda: smc.forward_backward(smc.SIR(plain, num_particles=200).run(KEY, DATA)),
    "online": lambda: smc.LiuWest(ar1, num_particles=200).run(KEY, DATA),
    "PMMH": lambda: chains(smc.PMMH(ar1, num_particles=30), DATA),
    "no paths": lambda: chains(smc.PMMH(ar1, num_particles=30, store_paths=False), DATA),
    "NUTS": lambda: chains(NUTS(smc.GaussianFilter(ar1)), DATA),
    "estimate": lambda: smc.MaximumLikelihood(ar1, filter=smc.GaussianFilter(), params={"phi": 0.8}).run(
        KEY, DATA
    ),
}


def assert_labels(idata, times, axis="time"):
    labels = idata.observed_data.indexes[axis]
    assert labels.is_unique and labels.floor("ms").equals(times)
    if not times.is_unique:
        np.testing.assert_array_equal(idata.constant_data["given_time"], times)


def use_arviz(idata, num_observed, plots=True):
    """Whatever ArviZ offers for the groups that are there."""
    found = groups(idata)
    if "posterior" in found:
        size = sum(variable[0, 0].size for variable in found["posterior"].values())
        assert len(az.summary(idata)) == size
    if "log_likelihood" in found and "tracks" not in found:
        assert az.loo(idata).n_data_points == num_observed
        assert len(az.compare({"one": idata, "other": idata.copy()})) == 2
    if plots and "posterior" in found:
        az.plot_trace(idata, var_names=[max(found["posterior"], key=lambda name: idata.posterior[name].ndim)])
    if plots and "posterior_predictive" in found:
        az.plot_ppc(idata, num_pp_samples=3) if IS_OLD_ARVIZ else az.plot_ppc_dist(idata, num_samples=3)
        assert all(np.isfinite(line.get_ydata()).all() for line in plt.gcf().axes[0].lines)
    plt.close("all")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[slow] * (i > 0)) for i, name in enumerate(SOURCES)]
)
def test_arviz_works_with_a_gap_and_any_labels(name, tmp_path):
    source = SOURCES[name]()
    for kind, labels in LABELS.items():
        idata = smc.to_inference_data(source, num_samples=200, posterior_predictive=True, **labels)
        label = "day" if kind == "renamed" else "time"
        assert idata.posterior_predictive["y"].dims == ("chain", "draw", label)
        assert_labels(idata, TIED if kind == "ties" else DAYS, label)
        if "log_likelihood" in groups(idata):
            np.testing.assert_array_equal(
                idata.log_likelihood[label], np.delete(idata.observed_data[label].values, 4)
            )
        use_arviz(idata, 11, plots=name == "kalman" or kind == "ties")
        assert_survives_netcdf(idata, tmp_path)


@pytest.mark.exact
def test_arviz_plots_counts_with_a_gap():
    model = observed_by(lambda x, y: numpyro.sample("y", dist.Poisson(5 + x**2), obs=y))
    filtered = smc.SIR(model, num_particles=100).run(KEY, np.array([7, 9, np.nan, 6, 8, 5]))
    use_arviz(smc.to_inference_data(filtered, num_samples=200, posterior_predictive=True), 5)


def test_each_prediction_belongs_to_its_draw():
    idata = smc.to_inference_data(kalman(), num_samples=200, posterior_predictive=True)
    noise = (idata.posterior_predictive["y"] - idata.posterior["x"]).values.ravel()
    assert_mean(noise, 0.0)
    assert_mean(noise**2, 1.0)


@slow
def test_loo_is_the_density_given_all_other_observations():
    idata = smc.to_inference_data(kalman(), num_samples=20_000)
    # Plain importance sampling, whose error is known: the mean of 1 / p(y_t | x) is 1 / p(y_t | the rest).
    whole, rows = exact.ar1(DATA).log_likelihood, np.flatnonzero(~np.isnan(DATA))
    rest = [exact.ar1(np.where(np.arange(12) == t, np.nan, DATA)).log_likelihood for t in rows]
    assert_mean(np.exp(-idata.log_likelihood["y"].values[0]), np.exp(np.array(rest) - whole))


@slow
def test_sites_with_different_gaps_and_masks(tmp_path):
    def observe(x, row):
        with numpyro.plate("gauge", 2):
            numpyro.sample("pair", dist.Normal(x, 1.0), obs=row[0])
        numpyro.sample("y", dist.Normal(x, 1.0), obs=row[1])
        with handlers.mask(mask=row[2] > 0):
            numpyro.sample("positive", dist.Normal(x, 1.0), obs=row[2])

    pair = np.stack([DATA[::-1], -DATA], 1)
    filtered = smc.SIR(observed_by(observe), num_particles=100).run(KEY, (pair, DATA, Y[8:]))
    for labels in LABELS.values():
        labels = labels | {"coords": labels.get("coords", {}) | {"gauge": ["a", "b"]}}
        idata = smc.to_inference_data(filtered, num_samples=100, posterior_predictive=True, **labels)
        for name, size in {"pair": 22, "y": 11, "positive": (Y[8:] > 0).sum()}.items():
            assert az.loo(idata, var_name=name).n_data_points == size
        terms = stats.norm.logpdf(pair, idata.posterior["x"].values[..., None])[..., ~np.isnan(pair)]
        np.testing.assert_allclose(idata.log_likelihood["pair"], terms, rtol=1e-5)
        assert_survives_netcdf(idata, tmp_path)


def autoregression(how):
    def model(y):
        def step(carry, row):
            x = numpyro.sample("x", dist.Normal())
            returned = numpyro.sample(
                "y", dist.Normal(x + 0.5 * (row[1] if how == "lag" else carry)), obs=row[0]
            )
            return {"site": returned, "row": row[0], "lag": carry}[how], None

        scan(step, numpyro.sample("y0", dist.Normal()), (y[1:], y[:-1]))

    return model


@pytest.mark.exact
@pytest.mark.parametrize("how", ["site", pytest.param("row", marks=slow), pytest.param("lag", marks=slow)])
def test_loo_is_disowned_where_a_later_step_reads_the_observation(how):
    filtered = smc.GaussianFilter(autoregression(how)).run(KEY, Y)
    with pytest.warns(smc.SMCWarning, match="az.loo and az.compare are not valid for site 'y'"):
        assert "az.loo" in smc.to_inference_data(filtered, num_samples=2).log_likelihood["y"].attrs["warning"]
    smc.to_inference_data(filtered, num_samples=2, log_likelihood=False)


@slow
def test_a_kernel_that_has_since_run_on_other_data():
    kernel = smc.PMMH(autoregression("site"), num_particles=30, initial_state=())
    first = chains(kernel, DATA)
    chains(kernel, Y[:12])
    with pytest.warns(smc.SMCWarning, match="az.loo"):
        idata = smc.to_inference_data(first, posterior_predictive=True)
    mean = idata.posterior["x"][..., 4] + 0.5 * idata.posterior["y"][..., 3]
    np.testing.assert_allclose(
        idata.log_likelihood["y"].sel(time=4), stats.norm.logpdf(DATA[5], mean), rtol=1e-4
    )
    first.post_warmup_state = first.last_state
    first.run(KEY, DATA.copy())
    assert first.get_samples()["y0"].std() > 0.3


@pytest.mark.exact
@pytest.mark.parametrize("name", ["RBMCDA", pytest.param("ParticleGibbs", marks=slow)])
def test_tracks_with_tied_dates_and_an_empty_row(name, tmp_path):
    times = (TIED[:6] + pd.Timedelta("13h 7min 0.25s")).tz_localize("Europe/Oslo")
    y = np.array([-2, 3, -1.5, np.nan, 2.6, -1.7])
    if name == "RBMCDA":
        source = result = smc.RBMCDA(sightings, num_particles=50, params={"r": 0.5}).run(KEY, times, y)
    else:
        source = chains(smc.ParticleGibbs(sightings), times, y)
        result = smc.tracking_posterior(source)
    tracks = result.tracks()
    assert set(pickle.loads(pickle.dumps(tracks)).to_dataframe()["time"]) == set(times)
    np.testing.assert_allclose(np.unique(np.diff(np.unique(tracks.time))), 1.0)
    idata = smc.to_inference_data(source, num_samples=200)
    assert_labels(idata, times.tz_convert(None))
    assert set(pd.DatetimeIndex(idata["tracks"]["time"].values)) == set(times.tz_convert(None))
    use_arviz(idata, None)
    terms = idata.log_likelihood["c_obs"]
    assert terms[0, 0].size == 5 and "az.loo" in terms.attrs["warning"]
    assert_survives_netcdf(idata, tmp_path)
    assert smc.plot_tracks(result).lines[-1].get_xdata().dtype.kind == "M"
    replicas = smc.predict(KEY, source, times, y, num_samples=3)["c_obs"]
    np.testing.assert_array_equal(np.isnan(replicas).reshape(3, -1), 3 * [np.isnan(y).ravel()])


@pytest.mark.exact
def test_arviz_may_be_imported_first():
    code = "import arviz, numpyro_smc, numpyro; numpyro.factor('a', 1.0)"
    subprocess.run([sys.executable, "-c", code], check=True)


@slow
def test_predictions_need_the_arguments_as_they_were():
    y = DATA.copy()
    pf = smc.GaussianFilter(ar1, params=AR1)
    closed = smc.GaussianFilter(lambda: ar1(y), params=AR1).run(KEY)
    compiled = jax.jit(pf.run)(KEY, y)
    y[0] = 5.0
    for result in (closed, compiled):
        with pytest.raises(ValueError, match=r"Use smc\.predict"):
            smc.to_inference_data(result, num_samples=200, posterior_predictive=True)
