"""Data in any container means the same, and what is no data gets an error that says so."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray
from numpyro import deterministic, handlers, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density
from scipy import stats

import numpyro_smc as smc
from numpyro_smc.model.dynamics import observations
from numpyro_smc.model.reader import read_model
from tests.checks import KEY
from tests.model import forms
from tests.model.forms import COUNTS, DATES, PHI, Y

NULLABLE = pd.Series(COUNTS, DATES, "Int64")
CONTAINERS = {
    "list with None": [1, 3, None, 2, 0, 1],
    "list with NA": NULLABLE.tolist(),
    "objects": np.array([1, 3, None, 2, 0, 1]),
    "masked": np.ma.masked_equal([1, 3, -9, 2, 0, 1], -9),
    "nullable": NULLABLE,
    "categorical": NULLABLE.astype("category"),
    "xarray": xarray.DataArray(COUNTS, {"time": DATES}),
}
each_container = pytest.mark.parametrize("data", CONTAINERS.values(), ids=CONTAINERS)


def likelihood(model, *args, params=None, **kwargs):
    params = {"phi": PHI} if params is None else params
    return smc.SIR(model, num_particles=5, params=params).log_likelihood(KEY, *args, **kwargs)


def converting(y):
    forms.array(jnp.asarray(y))


@pytest.mark.filterwarnings("ignore:Explicitly requested dtype")  # xarray's, before it gives up on an index
@each_container
@pytest.mark.parametrize("model", [forms.array, converting, forms.counter, forms.conditioned])
def test_containers_as_arguments(model, data):
    for found in (read_model(model, (data,), {}), read_model(functools.partial(model, y=data), (), {})):
        np.testing.assert_array_equal(observations(found)[0]["y"], COUNTS)


@each_container
def test_skip_missing_gives_containers_to_stock_numpyro(data):
    def conditioned(y):
        with handlers.condition(data={"y": y}):
            scan(lambda *_: (None, sample("y", dist.Normal(PHI))), None, None, length=6)

    for model in (forms.no_carry, conditioned):
        found, _ = log_density(smc.skip_missing(model), (data,), {}, {"phi": PHI})
        np.testing.assert_allclose(found, np.nansum(stats.norm.logpdf(COUNTS, PHI)), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrap", [list, np.ma.array, functools.partial(pd.Series, dtype="Float64"), xarray.DataArray]
)
def test_containers_as_options(wrap):
    path = forms.WHOLE
    fixed = [likelihood(forms.array, Y, params={"phi": PHI, "x0": 0, "x": x}) for x in (wrap(path), path)]
    assert fixed[0] == fixed[1]
    pf = smc.ConditionalPF(
        forms.fixed_start, num_particles=1, params={"phi": PHI}, reference={"x": wrap(path)}
    )
    np.testing.assert_allclose(pf.run(KEY, Y).particles["x"][:, 0], path, rtol=1e-6)


@pytest.mark.slow
def test_a_table_with_text_stays_a_table():
    table = pd.DataFrame({"y": Y, "place": "Aswan", "date": DATES})
    pf = smc.SIR(lambda table: forms.array(table["y"]), num_particles=5, params={"phi": PHI})
    result, plain = pf.run(KEY, table), smc.SIR(forms.array, num_particles=5, params={"phi": PHI})
    assert pf.resume(result, KEY, table).log_likelihood == plain.resume(result, KEY, Y).log_likelihood


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (DATES, "turn dates into numbers"),
        (DATES.tz_localize("UTC"), "turn dates into numbers"),
        (pd.DataFrame({"u": Y, "place": "Aswan"}), "Select the numeric columns"),
        ([[1.0, 2.0], [1.0]], "pad unequal series with NaN"),
        (1_700_000_000_000 + np.arange(6), "beyond int32"),
    ],
)
def test_what_is_no_array_of_numbers_is_refused(inputs, message):
    with pytest.raises(smc.ModelError, match=rf"input `xs\[0\]` .*{message}"):
        likelihood(forms.tuple_of_inputs, inputs, Y)


@pytest.mark.parametrize(
    "step",
    [
        lambda x, _: NULLABLE[x.astype(int)],
        lambda x, _: Y[x.astype(int)],
        lambda x, _: np.exp(x),
        lambda x, y: x if y else 0,
    ],
)
def test_python_on_traced_values_is_explained(step):
    with pytest.raises(smc.ModelError, match=r"jnp\.asarray"):
        likelihood(lambda y: scan(step, 0.0, y), Y, params={})


def test_the_models_own_error_comes_through():
    with pytest.raises(KeyError, match="flow"):
        likelihood(lambda table: forms.array(table["flow"]), pd.DataFrame({"y": Y}))


def test_forecast_of_a_masked_site_is_not_its_last_observation():
    def step(_, is_seen):
        return None, sample("y", dist.Normal().mask(is_seen))

    def model():
        deterministic("forecast", scan(step, None, np.ones(8, bool))[1][6:])

    with pytest.raises(smc.ModelError, match="gaps that cannot be drawn"):
        likelihood(handlers.condition(model, {"y": Y}), params={})


@pytest.mark.parametrize(
    ("fn", "log_mass"),
    [
        (lambda: dist.Poisson(2.0), stats.poisson(2).logpmf),
        (lambda: dist.Binomial(3, logits=0.0), stats.binom(3, 0.5).logpmf),
        (lambda: dist.NegativeBinomial2(2.0, 2.0), stats.nbinom(2, 0.5).logpmf),
        (lambda: dist.BetaBinomial(2.0, 1.0, 3), stats.betabinom(3, 2, 1).logpmf),
        (
            lambda: dist.ZeroInflatedPoisson(0.5, 2.0),
            lambda n: np.log((stats.poisson(2).pmf(n) + (n == 0)) / 2),
        ),
        (lambda: dist.DiscreteUniform(0, 3), stats.randint(0, 4).logpmf),
    ],
)
def test_counts_with_gaps(fn, log_mass):
    model = smc.skip_missing(lambda: sample("y", fn(), obs=NULLABLE))
    found = jax.jit(lambda: log_density(model, (), {}, {})[0])()
    np.testing.assert_allclose(found, log_mass(COUNTS[~np.isnan(COUNTS)]).sum(), rtol=1e-5)
