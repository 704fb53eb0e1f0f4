import json

import arviz as az
import matplotlib
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from scipy import stats

import numpyro_smc as smc
from tests.checks import KEY, assert_within_error, run_chains
from tests.fits import particle_fit
from tests.models import Y, ar1, unrecorded_noise

DATA = np.array([0.3, np.nan, 0.4, 1.9, 1.2])
DATES = pd.date_range("2024-01-01", periods=5)
IS_OLD_ARVIZ = az.__version__.startswith("0.")


def groups(idata):
    if IS_OLD_ARVIZ:
        return {name: idata[name] for name in idata.groups()}
    return {name: child.to_dataset() for name, child in idata.children.items()}


def assert_survives_netcdf(idata, tmp_path):
    # ArviZ 1.x keeps a file open after reading it.
    path = tmp_path / f"{len(list(tmp_path.iterdir()))}.nc"
    idata.to_netcdf(path)
    restored = az.from_netcdf(path)
    assert restored.attrs["layout_version"] == 2
    assert groups(restored).keys() == groups(idata).keys()
    for name, dataset in groups(idata).items():
        xarray.testing.assert_identical(groups(restored)[name].load(), dataset)


@pytest.mark.parametrize("kernel", [smc.PMMH, pytest.param(smc.ParticleGibbs, marks=pytest.mark.slow)])
def test_chains(kernel, tmp_path):
    mcmc = run_chains(kernel(ar1, num_particles=30), DATA, num_samples=1000)
    idata = smc.to_inference_data(mcmc, time=DATES)
    assert isinstance(idata, az.InferenceData if IS_OLD_ARVIZ else xarray.DataTree)
    assert set(groups(idata)) == {"posterior", "sample_stats", "log_likelihood", "observed_data"}
    assert idata.posterior["x"].dims == ("chain", "draw", "time")
    np.testing.assert_array_equal(idata.posterior["time"], DATES)
    np.testing.assert_allclose(idata.observed_data["y"], DATA)
    expected = stats.norm.logpdf(DATA, idata.posterior["x"])[..., ~np.isnan(DATA)]
    np.testing.assert_allclose(idata.log_likelihood["y"], expected, rtol=1e-5)
    np.testing.assert_array_equal(idata.sample_stats["lp"], -mcmc.get_extra_fields(True)["potential_energy"])
    assert json.loads(idata.attrs["settings"])["num_particles"] == 30
    assert idata.posterior.attrs["inference_library_version"] == smc.__version__

    assert list(az.summary(idata, var_names=["phi", "q"]).index) == ["phi", "q"]
    assert float(az.rhat(idata)["phi"]) < 1.1
    matplotlib.use("agg")
    az.plot_trace(idata, var_names=["phi", "q"])
    assert_survives_netcdf(idata, tmp_path)


@pytest.mark.exact
def test_posterior_never_holds_raw_weighted_particles():
    def model(y):
        def step(_, y_t):
            numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Uniform(0.0, 1.0)), 1.0), obs=y_t)
            return None, None

        scan(step, None, y)

    filtered = smc.SIR(model, num_particles=10_000).run(KEY, np.ones(1))
    assert not filtered.resampled.any()
    idata = smc.to_inference_data(filtered, rng_key=KEY, num_samples=10_000)
    truth = stats.truncnorm(-1, 0, loc=1)
    error = truth.std() * np.sqrt(1 / 10_000 + 1 / filtered.ess[0])
    assert_within_error(float(idata.posterior["x"].mean()), error, truth.mean())
    assert_within_error(idata.filtering["x_mean"].item(), error, truth.mean())
    assert truth.mean() - 0.5 > 8 * error


@pytest.mark.slow
def test_smoother_with_estimates_plates_and_scopes(tmp_path):
    def model(y):
        def step(x, y_t):
            with handlers.scope(prefix="river"), numpyro.plate("gauge", 2):
                x = numpyro.sample("x", dist.Normal(x, 1.0))
                numpyro.sample("y", dist.Normal(x, 1.0), obs=y_t)
            return x, None

        scan(step, numpyro.sample("x0", dist.Normal().expand([2])), y)

    filtered = smc.SIR(model, num_particles=40).run(KEY, np.stack([DATA, -DATA], 1))
    smoothed = smc.forward_backward(filtered)
    estimates = {"pf_map": smc.pf_map(filtered), "ps_map": smc.ps_map(smoothed)}
    idata = smc.to_inference_data(
        smoothed, time=DATES.to_period("D"), estimates=estimates, num_samples=20, dims={"x0": ["side"]}
    )
    assert idata.filtering["river.x"].dims == ("time", "particle", "river.gauge")
    assert idata.posterior["x0"].dims == ("chain", "draw", "side")
    np.testing.assert_array_equal(idata.smoothing["log_weights"], smoothed.log_weights)
    np.testing.assert_array_equal(
        idata.smoothing["x0_quantile"].sel(quantile=0.5), smoothed.quantile(0.5)["x0"]
    )
    np.testing.assert_array_equal(idata.estimates["river.x_pf_map"], estimates["pf_map"]["river/x"])
    np.testing.assert_array_equal(idata.estimates["x0_ps_map"], estimates["ps_map"]["x0"])
    assert_survives_netcdf(idata, tmp_path)


@pytest.mark.slow
def test_filter_without_a_transition_density():
    with pytest.warns(smc.SMCWarning, match="'q' has no value"):
        filtered = smc.SIR(unrecorded_noise, num_particles=40).run(KEY, DATA)
    idata = smc.to_inference_data(filtered, num_samples=20, time=[day.date() for day in DATES])
    assert json.loads(idata.attrs["settings"])["paths"] == "ancestral_sample"
    assert idata.filtering["q"].dims == ("time", "particle") and idata.posterior["q"].dims == (
        "chain",
        "draw",
    )
    assert idata.posterior["time"].dtype.kind == "M"


def test_bad_arguments():
    filtered = particle_fit()
    with pytest.raises(ValueError, match="20 steps"):
        smc.to_inference_data(filtered, time=DATES)
    with pytest.raises(ValueError, match="must map the model's sites"):
        smc.to_inference_data(filtered, estimates={"pf_map": Y})
    with pytest.raises(TypeError, match="not dict"):
        smc.to_inference_data({})


@pytest.mark.slow
def test_gaussian_smoother(tmp_path):
    def model(y):
        def step(x, y_t):
            with numpyro.plate("sensor", 2):
                x = numpyro.sample("x", dist.Normal(0.8 * x, 0.7))
            numpyro.sample("y", dist.Normal(x.sum(), 1.0), obs=y_t)
            return x, None

        scan(step, numpyro.sample("x0", dist.Normal().expand([2])), y)

    smoothed = smc.forward_backward(smc.GaussianFilter(model).run(KEY, DATA))
    idata = smc.to_inference_data(smoothed, time=DATES, coords={"sensor": ["a", "b"]}, num_samples=20)
    covariance = idata.smoothing["x_covariance"]
    assert covariance.dims == ("time", "sensor", "sensor_bis")
    np.testing.assert_array_equal(
        covariance.sel(sensor="a", sensor_bis="b"), smoothed.covariance()["x"][:, 0, 1]
    )
    assert idata.smoothing["x0_quantile"].shape == (5, 2)
    assert idata.posterior["x"].shape == (1, 20, len(DATA), 2)
    assert idata.log_likelihood["y"].shape == (1, 20, len(DATA) - 1)
    assert_survives_netcdf(idata, tmp_path)
