"""The benchmark's model, as a NumPyro user writes it."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan

from benchmarks.filters import MEAN, PERSISTENCE, SHOCK, SPREAD


def volatility(returns):
    def step(h, y_t):
        h = numpyro.sample("h", dist.Normal(MEAN + PERSISTENCE * (h - MEAN), SHOCK))
        numpyro.sample("y", dist.Normal(0.0, jnp.exp(h / 2)), obs=y_t)
        return h, None

    scan(step, numpyro.sample("h0", dist.Normal(MEAN, SPREAD)), returns)
