"""A second run does not compile again, and is never stale."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from scipy import stats

import numpyro_smc as smc
from numpyro_smc.model.reader import read_model
from tests.checks import KEY, compilations
from tests.models import AR1, PARTICLES, Y, ar1, plain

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
    pf = smc.SIR(plain, num_particles=PARTICLES)
    result = pf.run(KEY, y)
    modes = smc.pf_map(result)["x"]
    y += 1
    assert pf.run(KEY, y).log_likelihood != result.log_likelihood
    np.testing.assert_array_equal(smc.pf_map(result)["x"], modes)


def jvp_identity(get_slope):
    identity = jax.custom_jvp(lambda x: x)
    identity.defjvp(lambda primals, tangents: (identity(*primals), get_slope() * tangents[0]))
    return identity


def vjp_identity(get_slope):
    identity = jax.custom_vjp(lambda x: x)
    identity.defvjp(lambda x: (x, None), lambda _, cotangent: (get_slope() * cotangent,))
    return identity


def nested_identity(get_slope):
    return lambda x: jax.lax.map(jvp_identity(get_slope), x[None])[0]


def located_by(function):
    def model(mean):
        def step(_, y_t):
            numpyro.sample("y", dist.Normal(function(jnp.asarray(mean))), obs=y_t)
            return None, None

        scan(step, None, Y)

    return smc.GaussianFilter(model)


@pytest.mark.parametrize(
    ("make", "holder"),
    [(jvp_identity, "cell"), (vjp_identity, "dict"), (nested_identity, "global")],
)
def test_gradient_follows_what_a_derivative_rule_closes_over(make, holder, monkeypatch):
    get_slope, double = holders()[holder]

    def score():
        return jax.grad(lambda mean: located_by(make(get_slope)).log_likelihood(KEY, mean))(0.0)

    np.testing.assert_allclose(score(), Y.sum(), rtol=1e-5)
    with compilations() as seen:
        score()
    assert not seen
    double(monkeypatch)
    np.testing.assert_allclose(score(), 2 * Y.sum(), rtol=1e-5)


def test_array_that_a_function_shares_with_its_rule_may_change():
    slope = np.ones(1)
    scaled = jax.custom_jvp(lambda x: (x * slope).sum())
    scaled.defjvps(lambda tangent, *_: (tangent * slope).sum())
    pf = smc.SIR(located_by(scaled).fn, num_particles=1)
    for value in (1.0, 2.0):
        slope.fill(value)
        np.testing.assert_allclose(pf.log_likelihood(KEY, 1.0), stats.norm.logpdf(Y, value).sum(), rtol=1e-6)


def graph_with(function):
    return read_model(located_by(function).fn, (0.0,), {}).program.graph


def test_rule_that_only_a_second_derivative_uses_counts():
    def square(curvature):
        half_square, slope = jax.custom_jvp(lambda x: x**2 / 2), jvp_identity(lambda: jnp.full((), curvature))
        half_square.defjvps(lambda tangent, _, x: slope(x) * tangent)
        return half_square

    assert graph_with(square(1.0)) == graph_with(square(1.0)) != graph_with(square(2.0))


def test_rule_that_raises_does_not_stop_a_reading():
    assert graph_with(jvp_identity(lambda: 1 / 0)) == graph_with(jvp_identity(lambda: 1 / 0))
