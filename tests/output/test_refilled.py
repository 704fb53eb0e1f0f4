"""An array that is refilled after a fit never reaches its export."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS

import numpyro_smc as smc
from numpyro_smc.model.readings import copied
from tests import exact
from tests.checks import KEY, assert_chain_mean, assert_mean, run_chains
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
    data = Y[:12]  # with the sizes of test_arviz.py, whose compiled code then serves
    y = data.copy()
    fit = FITS[name](y)
    y += 50
    idata = smc.to_inference_data(fit, num_samples=200, posterior_predictive=True)
    np.testing.assert_allclose(idata.observed_data["y"], data, rtol=1e-6)
    truth = exact.ar1(data, q=float(fit.params["q"]) if name == "estimate" else AR1["q"])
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


@pytest.mark.exact
@pytest.mark.parametrize("has_warmup", [False, pytest.param(True, marks=slow)])
def test_chains_of_one_kernel_on_one_buffer_export_their_own_data(has_warmup):
    y = Y.copy()
    kernel = smc.PMMH(ar1, num_particles=30)
    mcmc = MCMC(kernel, num_warmup=300, num_samples=2000, progress_bar=False)
    if has_warmup:
        mcmc.warmup(KEY, y)
    mcmc.run(KEY, y)
    y[3] += 0.5
    if not has_warmup:
        kernel.init(KEY, 10, None, (y,), {})
    for chains in (mcmc, pickle.loads(pickle.dumps(mcmc))):
        idata = smc.to_inference_data(chains, log_likelihood=False)
        np.testing.assert_allclose(idata.observed_data["y"], Y, rtol=1e-6)


@pytest.mark.exact
def test_a_second_run_on_a_refilled_buffer_samples_the_new_data():
    y = Y.copy()
    kernel = smc.PMMH(ar1, num_particles=30, params={"phi": 0.8})
    mcmc = MCMC(kernel, num_warmup=300, num_samples=4000, progress_bar=False)
    mcmc.run(KEY, y)
    y[3] += 2
    mcmc.run(KEY, y)
    # Given q, each path is a draw from Kalman's smoother.
    samples = mcmc.get_samples()
    grid = np.linspace(samples["q"].min(), samples["q"].max(), 50)
    means = np.interp(samples["q"], grid, [exact.ar1(y, q=q).smooth_mean[4, 0] for q in grid])
    assert_chain_mean((samples["x"][:, 3] - means)[None], 0.0)


def test_copies_keep_their_form():
    arguments = ({"b": np.zeros(2), "a": [0.0]},), {"table": pd.DataFrame({"y": [0.0]}), "link": np.exp}
    (columns,), options = copied(arguments)
    arguments[0][0]["b"] += 1
    arguments[0][0]["a"][0] = 1.0
    arguments[1]["table"].loc[0, "y"] = 1.0
    assert list(columns) == ["b", "a"] and not columns["b"].any() and columns["a"] == [0.0]
    assert options["table"]["y"][0] == 0 and options["link"] is np.exp
