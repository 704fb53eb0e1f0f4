"""In 32 bits, large numbers give the right answer or a refusal. Those that do no harm are not refused."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import deterministic, sample
from numpyro.contrib.control_flow import scan
from scipy import stats

import numpyro_smc as smc
from numpyro_smc.model.reader import read_model
from tests import exact
from tests.checks import KEY
from tests.models import chain

slow = pytest.mark.slow
SIZE, NORTH, NOW = 60, 5.4e6, 1.7e9
RNG = np.random.default_rng(0)
SECONDS = RNG.uniform(1, 20, SIZE + 1).cumsum()
WALK, NOISE = RNG.normal(size=SIZE).cumsum(), RNG.normal(size=SIZE)
Y = 3 * WALK + NOISE


def refused():
    return pytest.raises(smc.ModelError, match=r"nearby origin.*enable_x64")


def walk(steps, y, q=1.0):
    def step(x, row):
        x = sample("x", dist.Normal(x, q * jnp.sqrt(row[0] + 1e-6)))
        sample("y", dist.Normal(x, 0.5), obs=row[1])
        return x, None

    scan(step, sample("x0", dist.Normal()), (steps, y))


def differenced(times, y):
    walk(jnp.diff(times), y)


def likelihood_of_walk(steps, y):
    covariance = 1 + np.minimum.outer(*[np.cumsum(steps + 1e-6)] * 2) + 0.25 * np.eye(len(y))
    return stats.multivariate_normal(cov=covariance).logpdf(y)


def carried(times, y):
    q = sample("q", dist.HalfNormal(10.0))

    def step(carry, row):
        x = sample("x", dist.Normal(carry[0], q * jnp.sqrt(row[0] - carry[1] + 1e-6)))
        sample("y", dist.Normal(x, 0.5), obs=row[1])
        return (x, row[0]), None

    scan(step, (sample("x0", dist.Normal()), times[0]), (times[1:], y))


def from_noise(times, y):
    def step(x, row):
        x = deterministic("x", x + jnp.sqrt(row[0] + 1e-6) * sample("noise", dist.Normal()))
        sample("y", dist.Normal(x, 0.5), obs=row[1])
        return x, None

    scan(step, 0.0, (jnp.diff(times), y))


def whole_array(times, y):
    x = jnp.cumsum(jnp.sqrt(jnp.diff(times) + 1e-6) * sample("noise", dist.Normal().expand([len(y)])))
    sample("y", dist.Normal(x, 0.5), obs=y)


def counts(times, y):
    def step(x, row):
        x = sample("x", dist.Normal(0.5 * x, 0.3))
        sample("y", dist.Poisson((row[0] + 0.1) * jnp.exp(x)), obs=row[1])
        return x, None

    scan(step, 0.0, (jnp.diff(times), np.abs(y).round()))


def in_a_table(times, y):
    table = pd.DataFrame({"time": times[1:], "y": y})
    walk(jnp.diff(jnp.asarray(table["time"]), prepend=times[0]), table["y"])


@pytest.mark.versions
@pytest.mark.parametrize("times", [NOW + SECONDS, np.float32(NOW + SECONDS), NOW + SECONDS / 1000])
def test_times_that_rounding_merges_are_refused(times):
    with refused():
        smc.GaussianFilter(differenced).log_likelihood(KEY, times, Y)
    with refused():
        smc.PMMH(lambda: differenced(times, Y)).init(KEY, 5, None, ())


@pytest.mark.parametrize(
    "steps", [3600 * np.diff(SECONDS), np.diff(SECONDS).round()], ids=["hours apart", "whole seconds"]
)
def test_times_that_rounding_spares_give_the_likelihood(steps):
    origin = NOW if steps.max() > 100 else 1e7
    y = np.cumsum(np.sqrt(steps) * NOISE)
    found = smc.GaussianFilter(differenced).log_likelihood(KEY, origin + np.append(0, steps.cumsum()), y)
    assert abs(found - likelihood_of_walk(steps, y)) < 0.05


@pytest.mark.parametrize(
    "model",
    [carried, *(pytest.param(one, marks=slow) for one in (from_noise, whole_array, counts, in_a_table))],
)
def test_times_are_judged_in_any_form_of_model(model):
    with refused():
        read_model(model, (NOW + SECONDS, Y), {})
    read_model(model, (NOW + 3600 * SECONDS, Y), {})


@pytest.mark.exact
def test_milliseconds_beyond_int32_are_right_as_differences_and_refused_otherwise():
    times = (1000 * (NOW + SECONDS)).astype(np.int64)
    pf = smc.GaussianFilter(lambda: walk(jnp.diff(times) / 1000, Y))
    assert abs(pf.log_likelihood(KEY) - likelihood_of_walk(np.diff(times) / 1000, Y)) < 0.01
    with refused():
        read_model(lambda: walk(jnp.abs(jnp.asarray(times[1:])) / 1e12, Y), (), {})


@slow
@pytest.mark.parametrize("dtype", [float, int])
def test_a_phase_is_refused_if_its_period_is_short(dtype):
    def cycle(period):
        def step(x, row):
            x = sample("x", dist.Normal(0.5 * x, 0.5))
            sample("y", dist.Normal(x + size * jnp.sin(2 * jnp.pi * row[0] / period), 0.5), obs=row[1])
            return x, None

        size = sample("size", dist.Normal(0.0, 10.0))
        scan(step, 0.0, ((NOW + 60 * SECONDS[1:]).astype(dtype), Y))

    with refused():
        read_model(cycle, (600.0,), {})
    read_model(cycle, (86400.0,), {})


def level(y, q, r=None, origin=NORTH, seen_from=0.0):
    r = sample("r", dist.HalfNormal(10.0)) if r is None else r

    def step(x, y_t):
        x = sample("x", dist.Normal(x, q))
        sample("y", dist.Normal(x - seen_from, r), obs=y_t)
        return x, None

    scan(step, sample("x0", dist.Normal(origin, 1.0)), y)


@pytest.mark.parametrize(
    "arguments",
    [
        (NORTH + 0.1 * (WALK + NOISE), 0.1, 0.1),
        (NORTH + 0.001 * (WALK + NOISE), 0.001),
        (NORTH + 300 * np.arange(SIZE) + 0.5 * NOISE, 300.0),
        ((NORTH + WALK + NOISE).astype(int), 1.0),
        (np.where(np.arange(SIZE) % 2, NORTH + WALK + NOISE, np.nan), 1.0),
        (0.1 * (WALK + NOISE), 0.1, 0.1, NORTH, NORTH),
    ],
    ids=["known noise", "frozen", "on a steep line", "integers", "gaps", "only the state is far"],
)
def test_coordinates_that_rounding_blurs_are_refused(arguments):
    with refused():
        smc.AutoFilter(level).log_likelihood(KEY, *arguments)


def test_kernels_estimators_and_jit_refuse_them_too():
    y = NORTH + WALK + NOISE
    with refused():
        smc.PMMH(level).init(KEY, 5, None, (y, 1.0))
    with refused():
        smc.MaximumLikelihood(level).run(KEY, y, 1.0)
    with refused():
        jax.jit(lambda r: smc.GaussianFilter(level, params={"r": r}).log_likelihood(KEY, y, 1.0))(1.0)


@pytest.mark.parametrize(("y", "q", "r"), [(30 * (WALK + NOISE), 30.0, 30.0), (WALK, 1.0, 100.0)])
def test_coordinates_with_wide_noise_give_the_likelihood(y, q, r):
    found = smc.GaussianFilter(level).log_likelihood(KEY, NORTH + y, q, r)
    assert abs(found - exact.local_level_log_likelihood(y, q, r, 0.0, 1.0)) < 0.25


def test_only_the_columns_of_a_table_that_are_observed_count():
    def model(table, column):
        scan(lambda _, row: (None, sample("y", dist.Normal(), obs=row[column])), None, table)

    table = np.stack([NOISE, NOW + SECONDS[1:], np.full(SIZE, 6.7e7)], 1)
    read_model(model, (table, 0), {})
    with refused():
        read_model(model, (table, 1), {})


def test_a_scale_finer_than_floats_serves_a_kalman_filter_but_no_particles():
    y = 1000 + 10 * WALK
    with pytest.warns(smc.SMCWarning, match="only as precise"):
        found = smc.GaussianFilter(level).log_likelihood(KEY, y, 10.0, 1e-6, 1000.0)
    assert abs(found - exact.local_level_log_likelihood(y, 10.0, 1e-6, 1000.0, 1.0)) < 0.01
    with refused():
        smc.SIR(level, num_particles=10).log_likelihood(KEY, y, 10.0, 1e-6, 1000.0)


@slow
def test_a_start_too_vague_to_smooth_is_refused():
    def filtered(width):
        model = chain(dist.Normal(0.0, width), lambda x: dist.Normal(x, 0.5), dist.Normal)
        return smc.GaussianFilter(model).run(KEY, Y)

    variance = exact.kalman(Y, 1.0, 0.25, 1.0, 1.0, 0.0, 1e6).smooth_cov[0, 0, 0]
    np.testing.assert_allclose(smc.forward_backward(filtered(1e5)).std()["x0"] ** 2, variance, rtol=1e-3)
    for smoother in (smc.forward_backward, lambda result: smc.backward_sample(KEY, result, num_samples=2)):
        with pytest.raises(smc.ModelError, match=r"'x0'.*narrower prior.*enable_x64"):
            smoother(filtered(1e10))


@slow
def test_a_python_loop_is_judged_too():
    def loop(y):
        x = sample("x0", dist.Normal(NORTH, 1.0))
        for t, y_t in enumerate(y, 1):
            x = sample(f"x{t}", dist.Normal(x, 0.1))
            sample(f"y{t}", dist.Normal(x, 0.1), obs=y_t)

    with refused():
        read_model(loop, (NORTH + 0.2 * Y[:12],), {})


@slow
def test_64_bits_are_the_way_out():
    with jax.enable_x64():
        found = smc.GaussianFilter(differenced).log_likelihood(KEY, NOW + SECONDS, Y)
        assert abs(found - likelihood_of_walk(np.diff(SECONDS), Y)) < 1e-4


def forward_rule(slope):
    identity = jax.custom_jvp(lambda x: x)
    identity.defjvps(lambda tangent, *_: (tangent * slope).sum())
    return identity


def backward_rule(slope):
    identity = jax.custom_vjp(lambda x: x)
    identity.defvjp(lambda x: (x, None), lambda _, cotangent: ((cotangent * slope).sum(),))
    return identity


@pytest.mark.versions
@pytest.mark.parametrize("make", [forward_rule, backward_rule])
def test_a_gradient_follows_a_float64_array_that_changes_in_place(make):
    slope = np.ones(1)
    identity = make(slope)

    def model(mean):
        scan(lambda _, y_t: (None, sample("y", dist.Normal(identity(mean)), obs=y_t)), None, Y[:3])

    for value in (1.0, 2.0):
        slope.fill(value)
        found = jax.grad(lambda mean: smc.GaussianFilter(model).log_likelihood(KEY, mean))(0.0)
        np.testing.assert_allclose(found, value * Y[:3].sum(), rtol=1e-5)


def test_an_argument_may_change_in_place_while_jax_holds_a_copy():
    y = Y.copy()
    holder = jax.make_jaxpr(lambda x: x * y)(1.0)
    y += 1
    found = smc.GaussianFilter(differenced).log_likelihood(KEY, SECONDS, y)
    assert holder and abs(found - likelihood_of_walk(np.diff(SECONDS), Y + 1)) < 0.01
