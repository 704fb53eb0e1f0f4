"""Every site reaches the export, along dimensions whose names and labels are right."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import numpyro_smc as smc
from numpyro_smc.filters.discrete import marginals
from tests.checks import KEY
from tests.models import Y

slow = pytest.mark.slow


def named(first, state, plate):
    def model(y):
        def step(x, y_t):
            with numpyro.plate(plate, 2):
                x = numpyro.sample(state, dist.Normal(x, 1.0))
            numpyro.sample("y", dist.Normal(x.sum(), 1.0), obs=y_t)
            return x, None

        scan(step, jnp.full(2, numpyro.sample(first, dist.Normal(50.0, 0.1))), y)

    return smc.GaussianFilter(model).run(KEY, 100 + Y[:3])


@pytest.mark.parametrize(
    ("first", "state", "plate", "dims"),
    [
        pytest.param("time", "x", "unit", ("time_dim", "unit"), marks=pytest.mark.versions),
        pytest.param("x0", "time", "unit", ("time_dim", "unit"), marks=pytest.mark.exact),
        pytest.param("x0", "x", "time", ("time", "time_plate"), marks=slow),
        pytest.param("x0", "x", "quantile", ("time", "quantile_plate"), marks=slow),
    ],
)
def test_a_site_keeps_its_name_where_a_dimension_has_it_too(first, state, plate, dims, tmp_path):
    idata = smc.to_inference_data(named(first, state, plate), time=[7, 7, 9], num_samples=10)
    smc.save(idata, tmp_path / "named.nc")
    for export in (idata, smc.load(tmp_path / "named.nc")):
        assert set(export.posterior.data_vars) == {first, state}
        assert export.posterior[state].dims[2:] == dims
        np.testing.assert_allclose(export.posterior[first], 50.0, atol=1.0)
        np.testing.assert_allclose(export.observed_data["y"][dims[0]], [7, 7, 9])


def test_a_clash_with_a_dimension_that_the_user_named():
    result = named("time", "x", "unit")
    posterior = smc.to_inference_data(result, dims={"y": ["day"]}, num_samples=10).posterior
    assert posterior["x"].dims[2] == "day" and posterior["time"].dims == ("chain", "draw")
    labels = {"dims": {"x": ["x"]}, "coords": {"x": ["a", "b"]}}
    posterior = smc.to_inference_data(result, num_samples=10, **labels).posterior
    assert list(posterior["x"]["x_dim"].values) == ["a", "b"]


def test_a_site_cannot_be_called_draw():
    with pytest.raises(smc.ModelError, match="'draw' for a dimension"):
        smc.to_inference_data(named("draw", "x", "unit"), num_samples=10)


@pytest.mark.exact
def test_event_dims_name_axes_beside_plates():
    def model(y):
        def step(x, y_t):
            with numpyro.plate("ship", 2):
                x = numpyro.sample("x", dist.Normal(x, 1.0).to_event(1), infer={"event_dims": ["axis"]})
                numpyro.sample("y", dist.Normal(x, 1.0).to_event(1), obs=y_t, infer={"event_dims": ["axis"]})
            return x, None

        scan(step, jnp.zeros((2, 2)), y)

    result = smc.GaussianFilter(model).run(KEY, Y[:8].reshape(2, 2, 2))
    idata = smc.to_inference_data(result, num_samples=10, coords={"axis": ["east", "north"]})
    assert idata.posterior["x"].dims[2:] == idata.observed_data["y"].dims == ("time", "ship", "axis")
    assert idata.log_likelihood["y"].dims[2:] == ("time", "ship")
    assert list(idata.filtering["x_covariance"]["axis_bis"].values) == ["east", "north"]


def faces(y):
    def step(_, y_t):
        face = numpyro.sample("face", dist.DiscreteUniform(-2, 3).expand(y_t.shape))
        numpyro.sample("y", dist.Normal(face, 1.0), obs=y_t)
        return None, None

    scan(step, None, y)


def faces_at_once(y):
    face = numpyro.sample("face", dist.DiscreteUniform(-2, 3).expand(y.shape))
    numpyro.sample("y", dist.Normal(face, 1.0), obs=y)


@pytest.mark.exact
@pytest.mark.parametrize(
    ("model", "shape"),
    [(faces, (6,)), pytest.param(faces, (3, 2), marks=slow), pytest.param(faces_at_once, (6,), marks=slow)],
)
def test_probabilities_are_labelled_by_their_values(model, shape):
    y = 2 * Y[:6].reshape(shape)
    idata = smc.to_inference_data(smc.forward_backward(smc.AutoFilter(model).run(KEY, y)), num_samples=2)
    values = np.arange(-2, 4)
    expected = special.softmax(stats.norm.logpdf(y[..., None], values), -1)
    for group in (idata.filtering, idata.smoothing):
        table = group["face_probability"].sel(face_value=values).transpose(..., "face_value")
        np.testing.assert_allclose(table, expected, atol=1e-5)


def test_probabilities_need_only_the_memory_of_the_cloud():
    cloud = jax.ShapeDtypeStruct((400, 900), jnp.int32), jax.ShapeDtypeStruct((400, 900), jnp.float32)
    program = marginals.probabilities.trace(*cloud, 900)
    assert program.lower().compile().memory_analysis().temp_size_in_bytes < 20 * 4 * 400 * 900


def test_many_small_probabilities_add_up():
    size = 3 * 2**18
    found = marginals.probabilities(np.arange(size) % 3, np.full(size, -np.log(size)), 3)
    np.testing.assert_allclose(found, 1 / 3, rtol=1e-4)
