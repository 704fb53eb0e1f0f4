"""An array that is refilled after a fit never reaches its export."""

import numpy as np
import pandas as pd
import pytest
from numpyro.infer import NUTS

import numpyro_smc as smc
from numpyro_smc.model.readings import copied
from tests import exact
from tests.checks import KEY, assert_mean, run_chains
from tests.models import AR1, Y, ar1

slow = pytest.mark.slow
FITS = {
    "filter": lambda y: smc.GaussianFilter(ar1, params=AR1).run(KEY, y),
    "estimate": lambda y: smc.MaximumLikelihood(ar1, filter=smc.GaussianFilter(), params={"phi": 0.8}).run(
        KEY, y
    ),
}


def short_run(kernel, *args):
    return run_chains(kernel, *args, num_warmup=300, num_samples=1000)


@pytest.mark.parametrize("name", ["filter", pytest.param("estimate", marks=slow)])
def test_results_export_what_was_fitted(name):
    y = Y.copy()
    fit = FITS[name](y)
    y += 50
    idata = smc.to_inference_data(fit, posterior_predictive=True)
    np.testing.assert_allclose(idata.observed_data["y"], Y, rtol=1e-6)
    truth = exact.ar1(Y, q=float(fit.params["q"]) if name == "estimate" else AR1["q"])
    assert_mean(idata.posterior_predictive["y"][0], truth.smooth_mean[1:, 0])


@slow
def test_chains_of_a_stock_kernel_are_refused_until_the_data_is_back():
    y = Y.copy()
    mcmc = short_run(NUTS(smc.GaussianFilter(ar1)), y)
    y[3] += 5
    with pytest.raises(smc.ModelError, match="changed since the chains ran"):
        smc.to_inference_data(mcmc)
    with pytest.raises(smc.ModelError, match="changed since the chains ran"):
        smc.predict(KEY, mcmc, np.append(Y, np.nan))
    y[3] = Y[3]
    np.testing.assert_allclose(smc.to_inference_data(mcmc).observed_data["y"], Y, rtol=1e-6)


def test_copies_keep_their_form():
    arguments = ({"b": np.zeros(2), "a": [0.0]},), {"table": pd.DataFrame({"y": [0.0]}), "link": np.exp}
    (columns,), options = copied(arguments)
    arguments[0][0]["b"] += 1
    arguments[0][0]["a"][0] = 1.0
    arguments[1]["table"].loc[0, "y"] = 1.0
    assert list(columns) == ["b", "a"] and not columns["b"].any() and columns["a"] == [0.0]
    assert options["table"]["y"][0] == 0 and options["link"] is np.exp
