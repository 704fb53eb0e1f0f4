"""Stochastic volatility with unknown parameters, as in `examples/volatility.py`, and non-centred by hand."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import lax
from numpyro.contrib.control_flow import scan


def _parameters():
    mu = numpyro.sample("mu", dist.Normal(0.0, 10**0.5))
    phi = 2 * numpyro.sample("phi_unit", dist.Beta(20.0, 1.5)) - 1
    return mu, phi, numpyro.sample("sigma2", dist.InverseGamma(2.5, 0.025)) ** 0.5


def centred(returns):
    mu, phi, sigma = _parameters()

    def step(h, y_t):
        h = numpyro.sample("h", dist.Normal(mu + phi * (h - mu), sigma))
        numpyro.sample("y", dist.Normal(0.0, jnp.exp(h / 2)), obs=y_t)
        return h, None

    scan(step, numpyro.sample("h0", dist.Normal(mu, sigma / jnp.sqrt(1 - phi**2))), returns)


def non_centred(returns):
    """All noise is one site, and only the recursion is left in a loop."""
    mu, phi, sigma = _parameters()
    shocks = sigma * numpyro.sample("noise", dist.Normal().expand([len(returns) + 1]))
    gaps = lax.scan(
        lambda gap, shock: (phi * gap + shock,) * 2, shocks[0] / jnp.sqrt(1 - phi**2), shocks[1:]
    )[1]
    numpyro.sample("y", dist.Normal(0.0, jnp.exp((mu + gaps) / 2)), obs=returns)
