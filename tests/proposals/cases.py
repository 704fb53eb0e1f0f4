"""Models for the tests of proposals, each with its exact likelihood from a grid or a Kalman filter."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from scipy import special, stats
from scipy.stats import norm

from tests import exact


class Case(NamedTuple):
    model: Any
    data: np.ndarray
    log_likelihood: Any  # a function, so that collecting the tests computes no grid


def chain(step, start=None):
    """The model whose step is `x = step(x, y_t)`."""

    def model(y, length=None):
        x0 = numpyro.sample("x0", dist.Normal(0.0, 1.0) if start is None else start)
        scan(lambda x, y_t: (step(x, y_t), None), x0, y, length=length)

    return model


def on_grid(step, data, kernel, low=-9.0, high=9.0):
    """`kernel(old, new, y)` is the step's density of the new state and the observation."""

    def log_likelihood():
        edges = np.linspace(low, high, 1201)
        width, old, new = edges[1] - edges[0], np.linspace(-7, 7, 701), (edges[1:] + edges[:-1]) / 2
        mass = norm.pdf(old) * (old[1] - old[0])
        for y in data:
            mass, old = mass @ kernel(old[:, None], new, y) * width, new
        return np.log(mass.sum())

    return Case(chain(step), np.array(data), log_likelihood)


def seen(y, density):
    return 1.0 if np.isnan(y) else density


def curved_step(x, y_t):
    x = numpyro.sample("x", dist.Normal(0.8 * x, 0.7))
    numpyro.sample("y", dist.Normal(x + 0.15 * x**2, 1.0), obs=y_t)
    return x


CURVED = on_grid(
    curved_step,
    [0.6, 2.4, np.nan, -0.7, 1.0],
    lambda old, new, y: norm.pdf(new, 0.8 * old, 0.7) * seen(y, norm.pdf(y, new + 0.15 * new**2)),
)


def count_step(x, y_t):
    x = numpyro.sample("x", dist.Normal(0.8 * x, 0.7))
    numpyro.sample("y", dist.Poisson(jnp.exp(x)), obs=y_t)
    return x


COUNTS = on_grid(
    count_step,
    [1.0, 6.0, np.nan, 0.0, 2.0],
    lambda old, new, y: norm.pdf(new, 0.8 * old, 0.7) * seen(y, stats.poisson.pmf(y, np.exp(new))),
)


def positive_step(x, y_t):
    x = numpyro.sample("x", dist.Gamma(2.0, 2.0 / (0.5 + 0.5 * jnp.abs(x))))
    numpyro.sample("y", dist.Normal(jnp.sqrt(x), 0.5), obs=y_t)
    return x


# The low observations put much of a Gaussian fit, and some of its means, below zero.
POSITIVE = on_grid(
    positive_step,
    [0.3, 1.4, np.nan, -0.2, 0.6],
    lambda old, new, y: (
        stats.gamma.pdf(new, 2, scale=(1 + np.abs(old)) / 4) * seen(y, norm.pdf(y, np.sqrt(new), 0.5))
    ),
    0.0,
    12.0,
)


def skewed_step(x, y_t):
    x = numpyro.deterministic("x", 0.5 * x - 1 + numpyro.sample("noise", dist.Gamma(3.0, 2.0)))
    numpyro.sample("y", dist.Normal(x + 0.1 * x**2, 0.7), obs=y_t)
    return x


SKEWED_NOISE = on_grid(
    skewed_step,
    [0.2, 2.9, np.nan, 0.1],
    lambda old, new, y: (
        stats.gamma.pdf(new - 0.5 * old + 1, 3, scale=0.5) * seen(y, norm.pdf(y, new + 0.1 * new**2, 0.7))
    ),
)


def switching_step(x, y_t):
    regime = numpyro.sample("regime", dist.Bernoulli(logits=x))
    x = numpyro.sample("x", dist.Normal(0.5 * x + regime, 0.5 + 0.5 * regime))
    alarm = numpyro.sample("alarm", dist.Bernoulli(logits=x))
    numpyro.sample("y", dist.Normal(x, 0.6), obs=y_t)
    numpyro.factor("cost", -0.7 * alarm)
    return x


def switching_kernel(old, new, y):
    move = sum(special.expit((2 * s - 1) * old) * norm.pdf(new, 0.5 * old + s, 0.5 + 0.5 * s) for s in (0, 1))
    return move * seen(y, norm.pdf(y, new, 0.6)) * (1 - special.expit(new) * (1 - np.exp(-0.7)))


SWITCHING = on_grid(switching_step, [0.2, 2.1, np.nan, -0.4], switching_kernel)


def nested_step(x, y_t):
    push = numpyro.sample("push", dist.Normal(0.5 * x, 0.6))
    x = numpyro.sample("x", dist.Normal(push + 0.5 * jnp.sin(push), 0.5 * jnp.exp(0.2 * push)))
    numpyro.sample("y", dist.Normal(x, 0.8), obs=y_t)
    return x


def nested_kernel(old, new, y):
    push = np.linspace(-8, 8, 801)
    onward = norm.pdf(new, (push + 0.5 * np.sin(push))[:, None], 0.5 * np.exp(0.2 * push)[:, None])
    return 0.02 * norm.pdf(push, 0.5 * old, 0.6) @ onward * seen(y, norm.pdf(y, new, 0.8))


NESTED = on_grid(nested_step, [0.2, 2.1, np.nan, -0.4], nested_kernel)


def root_step(x, y_t):
    x = numpyro.sample("x", dist.Normal(0.8 * x, 0.7))
    # The slope is NaN below zero, where about half of the particles start.
    numpyro.sample("y", dist.Normal(jnp.sqrt(x * (x > 0)), 0.7), obs=y_t)
    return x


PARTLY_FAILING = on_grid(
    root_step,
    [0.2, 1.1, 0.0, 0.9],
    lambda old, new, y: norm.pdf(new, 0.8 * old, 0.7) * norm.pdf(y, np.sqrt(np.maximum(new, 0)), 0.7),
)


def share_step(x, y_t):
    shares = numpyro.sample("shares", dist.Dirichlet(jnp.stack([2 + jnp.abs(x), 1.0, 2.0])))
    numpyro.sample("y", dist.Normal(shares[0], 0.2), obs=y_t)
    return shares[0]


SIMPLEX = on_grid(
    share_step,
    [0.2, 0.9, 0.5],
    lambda old, new, y: stats.beta.pdf(new, 2 + np.abs(old), 3) * norm.pdf(y, new, 0.2),
    0.0,
    1.0,
)

F = np.array([[0.9, 0.3, 0.0], [0.0, 0.7, 0.1], [0.0, 0.0, 0.8]])
Q = np.array([[0.5, 0.2], [0.2, 0.4]])
H = np.array([[1.0, 0.0, 0.5], [0.3, -1.0, 0.0], [0.0, 1.0, 1.0]])
R = np.array([[0.3, 0.1, 0.0], [0.1, 0.4, 0.0], [0.0, 0.0, 0.25]])
# The third element also takes half of the first one's new value.
COUPLING = np.array([[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.5, 0.0, 1.0]])
LINEAR_F = COUPLING @ F
LINEAR_Q = COUPLING @ np.block([[Q, np.zeros((2, 1))], [np.zeros((1, 2)), 0.36]]) @ COUPLING.T
ROWS = np.array([[0.3, -0.5, 1.0], [np.nan, 0.8, 0.1], [np.nan] * 3, [1.5, 0.2, np.nan]])


def linear_step(x, y_t):
    pair = numpyro.sample("pair", dist.MultivariateNormal((F @ x)[:2], Q))
    x = jnp.append(pair, numpyro.sample("last", dist.Normal(0.8 * x[2] + 0.5 * pair[0], 0.6)))
    numpyro.sample("y", dist.MultivariateNormal((H @ x)[:2], R[:2, :2]), obs=None if y_t is None else y_t[:2])
    numpyro.sample("z", dist.Normal((H @ x)[2], 0.5), obs=None if y_t is None else y_t[2])
    return x


LINEAR = Case(
    chain(linear_step, dist.Normal(jnp.zeros(3), 1.0).to_event(1)),
    ROWS,
    lambda: exact.kalman(ROWS, LINEAR_F, LINEAR_Q, H, R, np.zeros(3), np.eye(3)).log_likelihood,
)

COVARIATES = np.array([-0.6, 0.8])


def regression_step(x, y_t):
    x = numpyro.sample("x", dist.Normal(0.8 * x, 0.7).to_event(1))
    numpyro.sample("y", dist.Poisson(jnp.exp(COVARIATES @ x)), obs=y_t)
    return x


# The covariates have length 1, so the log-rate moves as the state of COUNTS does.
REGRESSION = COUNTS._replace(model=chain(regression_step, dist.Normal(jnp.zeros(2), 1.0).to_event(1)))
