"""Models that cannot be filtered exactly get an error with the site, the cause and the rewrite."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, sample
from numpyro.contrib.control_flow import cond, scan
from numpyro.infer.reparam import LocScaleReparam

import numpyro_smc as smc
from tests.checks import KEY
from tests.models import Y, ar1, observed_by, plain


def step(x, y_t):
    x = sample("x", dist.Normal(x))
    sample("y", dist.Normal(x), obs=y_t)
    return x, x


def subsampled(x, y_t):
    with numpyro.plate("units", 10, subsample_size=2):
        sample("y", dist.Normal(x), obs=y_t)


def then(after):
    return lambda y: after(*plain(y))


MODELS = {
    "lax.scan": (lambda y: jax.lax.scan(step, 0.0, y), "'x' is inside .* numpyro.contrib.control_flow.scan"),
    "no observations": (lambda y: plain(None, length=5), "no observations"),
    "empty": (lambda y: plain(y[:0]), "data is empty"),
    "ragged": (lambda y: scan(step, 0.0, (y, y[1:])), "agree on one number of steps"),
    "sorted": (then(lambda _, xs: sample("z", dist.Normal(jnp.sort(xs)), obs=Y)), "'z' reads the whole path"),
    "name in a sub-step": (observed_by(lambda x, _: scan(step, x, Y)), "'x' is used twice"),
    "reverse": (lambda y: scan(step, 0.0, y, reverse=True), "reverse=True"),
    "cond": (observed_by(lambda x, _: cond(x > 0, jnp.sin, jnp.cos, x)), "`cond` is not supported"),
    "subsample": (observed_by(subsampled), "'units' is subsampled"),
    "raw key": (observed_by(lambda x, _: numpyro.prng_key()), "raw key"),
    "obs_mask": (
        observed_by(lambda x, y_t: sample("y", dist.Normal(x), obs=y_t, obs_mask=y_t > 0)),
        "'y_unobserved' .* masked or scaled",
    ),
    "scaled latent": (lambda y: scan(handlers.scale(step, 0.5), 0.0, y), "'x' .* masked or scaled"),
    "improper": (
        lambda y: scan(step, sample("x0", dist.ImproperUniform(dist.constraints.real, (), ())), y),
        "'x0' cannot be sampled",
    ),
    "mask around": (handlers.mask(plain, Y > 0), "`mask` handler around the scan"),
    "scale around": (handlers.scale(plain, 0.5), "`scale` handler around the scan"),
    "scope around": (handlers.scope(plain, "a"), "`scope` handler around the scan"),
    "block around": (handlers.block(plain, hide=["y"]), "`block` handler around the scan acts on site 'y'"),
    "reparam around": (
        handlers.reparam(plain, {"x": LocScaleReparam(0)}),
        "`reparam` handler around the scan",
    ),
    "too many rows": (
        handlers.condition(plain, {"y": np.zeros(21)}),
        r"shape \(21,\), but the scan needs \(20,\)",
    ),
    "short substitute": (handlers.substitute(plain, {"x": np.zeros(3)}), "'x' is substituted for only some"),
    "growing carry": (
        lambda y: scan(lambda x, y_t: (x + jnp.ones(2), None), 0.0, y),
        r"starts with shape \(\)",
    ),
    "no pair": (lambda y: scan(lambda x, y_t: x, 0.0, y), "must return a pair"),
    "same name": (observed_by(lambda x, y_t: sample("x", dist.Normal(x), obs=y_t)), "'x' is used twice"),
}


@pytest.mark.parametrize("name", MODELS)
def test_model_is_refused(name):
    model, message = MODELS[name]
    with pytest.raises(smc.ModelError, match=message):
        smc.SIR(model, num_particles=5).run(KEY, Y)
    assert not numpyro.primitives._PYRO_STACK


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"params": {"sigma": 1.0}}, "'sigma', which is not in the model. It can fix: 'phi', 'q'"),
        ({"params": {"y": Y}}, "'y', which is observed"),
        ({"params": {"travel": 0.0}}, "'travel', which is deterministic"),
        ({"params": {"q": np.ones(3)}}, r"has shape \(3,\)"),
        ({"initial_state": ["x"]}, "initial_state names 'x'"),
        ({"proposal": lambda *_: sample("z", dist.Normal())}, "samples 'z'"),
        ({"proposal": lambda *_: sample("x", dist.Normal(jnp.zeros(2)))}, r"has shape \(2,\)"),
        ({"proposal": lambda *_: sample("x", dist.Uniform(-1.0, 1.0))}, "cannot reach every value"),
        ({"proposal": lambda *_: sample("x", dist.Poisson(1.0))}, "is discrete"),
    ],
)
def test_option_is_refused(options, message):
    with pytest.raises(smc.ModelError, match=message):
        smc.SIR(ar1, num_particles=5, **options).run(KEY, Y)
