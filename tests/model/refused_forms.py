"""Forms of model that cannot be filtered, each with the rewrite that its error must show."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers, sample
from numpyro.contrib.control_flow import cond, scan

from tests.model.forms import advance, prior, start


def stepping(step, **options):
    """The model whose step is `step(phi, x, y_t)`."""
    return lambda y: scan(functools.partial(step, prior()), start(), y, **options)


def nested(phi, x, y_t):
    x, _ = scan(lambda x, _: (sample("half", dist.Normal(x)), None), x, None, length=1000)
    return advance(phi, x, y_t)


def branching(phi, x, y_t, cond=cond):
    return cond(x > 0, lambda x: advance(phi, x, y_t), lambda x: advance(-phi, x, y_t), x)


def with_obs_mask(phi, x, y_t):
    x = sample("x", dist.Normal(phi * x, 0.7))
    sample("y", dist.Normal(x), obs=y_t, obs_mask=~jnp.isnan(y_t))
    return x, x


def subsampled(phi, x, y_t):
    with numpyro.plate("units", 10, subsample_size=1):
        return advance(phi, x, y_t)


def improper_start(y):
    phi = prior()
    scan(
        functools.partial(advance, phi), sample("x0", dist.ImproperUniform(dist.constraints.real, (), ())), y
    )


def centred(y):
    path = jnp.cumsum(prior() * sample("noise", dist.Normal().expand([len(y)])))
    sample("y", dist.Normal(path - path.mean()), obs=y)


# Each is a model of `forms.Y`.
REFUSED = {
    "centred": (centred, "read only the steps so far"),
    "many sub-steps": (stepping(nested), "one scan run over all sub-steps"),
    "reverse": (stepping(advance, reverse=True), "Reverse its inputs"),
    "cond": (stepping(branching), "jnp.where"),
    "lax.cond": (stepping(functools.partial(branching, cond=jax.lax.cond)), "jnp.where"),
    "obs_mask": (stepping(with_obs_mask), "NaN"),
    "subsampled": (stepping(subsampled), "Remove its `subsample_size`"),
    "improper start": (improper_start, "proper distribution"),
    "masked state": (stepping(handlers.mask(advance, mask=np.array(True))), "Keep masks and scales off"),
    "scaled state": (stepping(handlers.scale(advance, 0.5)), "Keep masks and scales off"),
}
