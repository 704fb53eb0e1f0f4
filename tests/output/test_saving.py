from pathlib import Path

import arviz as az
import numpy as np
import pytest
import xarray

import numpyro_smc as smc
from tests.output.test_arviz import DATA, kalman

STORED = Path(__file__).with_name("layout_1.nc")


def test_a_file_of_layout_version_1_opens_whole():
    """The file holds the smoother's result for `plain` on `Y[:3]`, with 4 particles and 2 paths."""
    idata = az.from_netcdf(STORED)
    assert idata.attrs["layout_version"] == 1
    np.testing.assert_allclose(idata.observed_data["y"], [0.3, -0.8, 0.4])
    assert idata.posterior["x"].dims == idata.log_likelihood["y"].dims == ("chain", "draw", "time")
    assert str(idata.posterior["time"].values[0]).startswith("2020-01-01")
    for clouds in (idata.filtering, idata.smoothing):
        mean = (np.exp(clouds["log_weights"]) * clouds["x"]).sum("particle")
        np.testing.assert_allclose(mean, clouds["x_mean"], atol=1e-6)
    assert (idata.estimates["x_ps_map"] == idata.smoothing["x"]).any("particle").all()


def test_a_failed_save_leaves_the_old_file(tmp_path):
    idata, path = az.from_netcdf(STORED), tmp_path / "result.nc"
    smc.save(idata, path)
    smc.save(idata, path)
    saved = path.read_bytes()
    np.testing.assert_array_equal(az.from_netcdf(path).posterior["x"], idata.posterior["x"])
    idata.posterior.attrs["note"] = {"netCDF": "has no dicts"}
    with pytest.raises(TypeError):
        smc.save(idata, path)
    assert path.read_bytes() == saved and list(tmp_path.iterdir()) == [path]
    with pytest.raises(FileNotFoundError, match="folder that exists"):
        smc.save(idata, tmp_path / "absent" / "result.nc")


@pytest.mark.parametrize("first", ["1348-06-24", "2300-01-01T12:30", "2024-01-01T00:00:00.000000001"])
def test_dates_of_any_century_load_again(first, tmp_path):
    dates = np.datetime64(first) + np.arange(len(DATA)) * np.timedelta64(7, "D")
    smc.save(smc.to_inference_data(kalman(), time=dates, num_samples=200), tmp_path / "dated.nc")
    np.testing.assert_array_equal(smc.load(tmp_path / "dated.nc").posterior["time"].values, dates)


def test_load_brings_gaps_and_ties_up_to_date(tmp_path):
    with xarray.open_datatree(STORED) as tree:
        groups = {name: child.to_dataset().load() for name, child in tree.children.items()}
        root = tree.to_dataset()
    times = np.array([0.0, 1.0, 1.0])
    groups = {name: group.assign_coords(time=times) for name, group in groups.items()}
    groups["observed_data"]["y"][0], groups["log_likelihood"]["y"][..., 0] = np.nan, 0.0
    xarray.DataTree.from_dict({"/": root, **groups}).to_netcdf(tmp_path / "old.nc")
    smc.save(smc.load(tmp_path / "old.nc"), tmp_path / "new.nc")
    idata = smc.load(tmp_path / "new.nc")
    assert idata.attrs["layout_version"] == 2 and idata.posterior.indexes["time"].is_unique
    np.testing.assert_array_equal(idata.constant_data["given_time"], times)
    np.testing.assert_array_equal(idata.log_likelihood["y"], groups["log_likelihood"]["y"][..., 1:])
    np.testing.assert_array_equal(idata.posterior["x"], groups["posterior"]["x"])
