"""An array that is read beyond its end is refused, wherever that matters and nowhere else."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax import lax
from numpyro.contrib.control_flow import scan

import numpyro_smc as smc
from numpyro_smc.model.lookups import check_lookups
from numpyro_smc.model.reader import read_model
from tests import exact
from tests.checks import KEY, assert_mean, compilations
from tests.models import Y, plain

RAIN = jnp.array([0.5, -1.0, 2.0, 0.3, 1.5])


def stepping(look_up):
    def model(rain, y):
        def step(carry, y_t):
            x = numpyro.sample("x", dist.Normal(0.8 * carry[0], 0.7))
            numpyro.sample("y", dist.Normal(x + look_up(rain, carry[1]), 1.0), obs=y_t)
            return (x, carry[1] + 1), None

        scan(step, (numpyro.sample("x0", dist.Normal()), 0), y)

    return model


def walk(size):
    return jnp.cumsum(numpyro.sample("steps", dist.Normal().expand([size])))


def whole_arrays(rain, y):
    numpyro.sample("y", dist.Normal(walk(len(y)) + rain[jnp.arange(len(y))], 1.0), obs=y)


def effects_by_group(rain, y):
    effects = numpyro.sample("effects", dist.Normal(0.0, 1.0).expand([len(rain) - 2]))
    numpyro.sample("y", dist.Normal(walk(len(y)) + effects[np.arange(len(y)) % 3], 1.0), obs=y)


def recursion(rain, y):
    noise = numpyro.sample("noise", dist.Normal().expand([len(y)]))
    x = lax.scan(lambda x, row: 2 * (0.5 * x + rain[row[0]] + row[1],), 0.0, (jnp.arange(len(y)), noise))[1]
    numpyro.sample("y", dist.Normal(x, 1.0), obs=y)


def python_loop(rain, y):
    x = 0.0
    for t in range(len(y)):
        x = numpyro.sample(f"x_{t}", dist.Normal(x + rain[t], 1.0))
        numpyro.sample(f"y_{t}", dist.Normal(x, 1.0), obs=y[t])


OVERRUNNING = {
    "counter": stepping(lambda rain, t: rain[t]),
    "whole arrays": whole_arrays,
    "lax.scan": recursion,
    "jit": stepping(jax.jit(lambda rain, t: rain[t])),
    "integers": stepping(lambda rain, t: (rain > 0).astype(int)[t]),
    "parameters": effects_by_group,
    "Python loop": python_loop,
}
HARMLESS = {
    "where": lambda rain, t: jnp.where(t < len(rain), rain[t], 0.0),
    "clip": lambda rain, t: 2 * rain.at[t].get(mode="clip"),
    "minimum": lambda rain, t: rain[jnp.minimum(t, len(rain) - 1)],
    "product": lambda rain, t: (t < len(rain)) * rain[t],
    "window": lambda rain, t: jnp.where(t + jnp.arange(2) < len(rain), rain[t + jnp.arange(2)], 0.0).sum(),
    "from the end": lambda rain, t: rain[t - 2],
}


def quick_first(names, count):
    return [pytest.param(name, marks=[pytest.mark.slow] * (i >= count)) for i, name in enumerate(names)]


def read(model, *args):
    read_model(model, args, {})


@pytest.mark.versions
@pytest.mark.parametrize("name", quick_first(OVERRUNNING, 3))
def test_a_short_array_is_refused(name):
    read(OVERRUNNING[name], RAIN, Y[:5])
    with pytest.raises(smc.ModelError, match=r"beyond its end, by .* of test_lookups\.py"):
        read(OVERRUNNING[name], RAIN[:4], Y[:5])


@pytest.mark.versions
@pytest.mark.parametrize("name", quick_first(HARMLESS, 2))
def test_an_index_that_does_no_harm_is_accepted(name):
    read(stepping(HARMLESS[name]), RAIN[:4], Y[:5])


def test_a_model_without_lookups_compiles_nothing():
    model = read_model(plain, (Y[:7],), {})
    with compilations() as seen:
        check_lookups(model)
    assert not seen


def test_a_filter_refuses_a_short_covariate():
    with pytest.raises(smc.ModelError, match="beyond its end"):
        smc.SIR(OVERRUNNING["counter"], num_particles=10).run(KEY, RAIN[:4], Y[:5])


@pytest.mark.exact
def test_predictions_need_the_future_of_a_covariate():
    pf = smc.GaussianFilter(OVERRUNNING["counter"])
    y = np.append(Y[:4], np.nan)
    fitted = pf.run(KEY, RAIN[:4], y[:4])
    assert_mean(smc.predict(KEY, fitted, RAIN, y)["y"], exact.ar1(y - RAIN).smooth_mean[1:, 0] + RAIN)
    with pytest.raises(smc.ModelError, match="beyond its end"):
        smc.predict(KEY, fitted, RAIN[:4], y)


@pytest.mark.slow
def test_a_forecast_needs_it_before_the_scan_too():
    def model(days, y):
        def step(x, row):
            x = numpyro.sample("x", dist.Normal(x + row[0], 1.0))
            numpyro.sample("y", dist.Normal(x, 1.0), obs=row[1])
            return x, None

        scan(step, 0.0, (RAIN[days], y))

    fitted = smc.GaussianFilter(model).run(KEY, np.arange(3), Y[:3])
    assert smc.forecast(KEY, fitted, np.array([3, 4]), np.full(2, np.nan))["y"].shape == (1000, 2)
    with pytest.raises(smc.ModelError, match="beyond its end"):
        smc.forecast(KEY, fitted, np.array([4, 5]), np.full(2, np.nan))
