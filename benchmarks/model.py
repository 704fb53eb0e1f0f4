"""The benchmarks' models, as a NumPyro user writes them."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan

from benchmarks.workloads import (
    BEARING_NOISE,
    JOLT,
    MEAN,
    MOTION,
    PERSISTENCE,
    SHOCK,
    SPREAD,
    START,
    START_SPREAD,
)


def volatility(returns, mean=MEAN):
    def step(h, y_t):
        h = numpyro.sample("h", dist.Normal(mean + PERSISTENCE * (h - mean), SHOCK))
        numpyro.sample("y", dist.Normal(0.0, jnp.exp(h / 2)), obs=y_t)
        return h, None

    scan(step, numpyro.sample("h0", dist.Normal(mean, SPREAD)), returns)


def bearings(angles):
    def step(x, y_t):
        x = numpyro.sample("x", dist.Normal(MOTION @ x, JOLT).to_event(1))
        numpyro.sample("y", dist.Normal(jnp.arctan2(x[1], x[0]), BEARING_NOISE), obs=y_t)
        return x, None

    scan(step, numpyro.sample("x0", dist.Normal(START, START_SPREAD).to_event(1)), angles)
