"""A second run does not compile again, and is never stale."""

import sys
import types

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from scipy import stats

import numpyro_smc as smc
from tests.checks import KEY, compilations
from tests.models import AR1, Y, ar1, observed_by

SCALE = 1.0


def exact_model(get_scale):
    def model(y):
        def step(_, y_t):
            numpyro.sample("y", dist.Normal(0.0, get_scale()), obs=y_t)
            return None, None

        scan(step, None, y)

    return model


def test_new_data_and_values_do_not_compile():
    def model(y, spread):
        rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))

        def step(x, y_t):
            x = numpyro.sample("x", dist.Normal(x, spread))
            numpyro.sample("y", dist.Poisson(rate * x**2), obs=y_t)
            return x, None

        scan(step, numpyro.sample("x0", dist.Normal(y[0], y[:3].std())), y)

    def everything(y, spread, rate):
        pf = smc.SIR(model, num_particles=23, params={"rate": rate})
        smc.ps_map(smc.forward_backward(pf.run(KEY, y, spread)))
        return pf.log_likelihood(KEY, y, spread)

    with compilations() as first:
        before = everything(np.array([1.0, 2.0, 0.0, 3.0]), 0.5, 1.0)
    with compilations() as second:
        after = everything(np.array([2.0, 1.0, 4.0, np.nan]), 0.7, 2)
    assert first and not second
    assert before != after


def test_new_conditioned_data_does_not_compile():
    def estimate(y):
        return smc.SIR(handlers.condition(ar1, data={"y": y}), num_particles=23, params=AR1).log_likelihood(
            KEY, -Y
        )

    before = float(estimate(Y))
    with compilations() as seen:
        assert float(estimate(Y + 1)) != before
    assert not seen


def holders():
    array, table, space, module = (
        np.ones(()),
        {"scale": 1.0},
        types.SimpleNamespace(scale=1.0),
        types.ModuleType("m"),
    )
    module.scale = cell = 1.0

    class Settings:
        scale = 1.0

    def set_cell(value):
        nonlocal cell
        cell = value

    def imported():
        import os

        return float(os.environ.get("SMC_TEST_SCALE", 1.0))

    return {
        "global": (lambda: SCALE, lambda patch: patch.setitem(globals(), "SCALE", 2.0)),
        "cell": (lambda: cell, lambda _: set_cell(2.0)),
        "array": (lambda: array, lambda _: array.fill(2.0)),
        "dict": (lambda: table["scale"], lambda _: table.update(scale=2.0)),
        "object": (lambda: space.scale, lambda patch: patch.setattr(space, "scale", 2.0)),
        "class": (lambda: Settings.scale, lambda patch: patch.setattr(Settings, "scale", 2.0)),
        "module": (lambda: module.scale, lambda patch: patch.setattr(module, "scale", 2.0)),
        "environment": (imported, lambda patch: patch.setenv("SMC_TEST_SCALE", "2")),
    }


@pytest.mark.parametrize("holder", holders())
def test_whatever_the_model_reads_may_change(holder, monkeypatch):
    get_scale, double = holders()[holder]
    pf = smc.SIR(exact_model(get_scale), num_particles=1)
    np.testing.assert_allclose(pf.log_likelihood(KEY, Y), stats.norm.logpdf(Y).sum(), rtol=1e-6)
    double(monkeypatch)
    np.testing.assert_allclose(pf.log_likelihood(KEY, Y), stats.norm.logpdf(Y, 0, 2).sum(), rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_data_changed_in_place_affects_new_runs_only(dtype):
    y = Y.astype(dtype)
    pf = smc.SIR(observed_by(lambda x, y_t: numpyro.sample("y", dist.Normal(x), obs=y_t)), num_particles=23)
    result = pf.run(KEY, y)
    modes = smc.pf_map(result)["x"]
    y += 1
    assert pf.run(KEY, y).log_likelihood != result.log_likelihood
    np.testing.assert_array_equal(smc.pf_map(result)["x"], modes)


def test_unchanged_model_is_not_traced_again():
    pf, calls = smc.SIR(ar1, num_particles=23, params=AR1), []
    pf.log_likelihood(KEY, Y)
    sys.setprofile(lambda frame, event, _: calls.append(frame.f_code))
    try:
        pf.log_likelihood(KEY, Y.copy())
    finally:
        sys.setprofile(None)
    assert calls and ar1.__code__ not in calls
