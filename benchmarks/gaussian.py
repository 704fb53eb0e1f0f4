"""Speed and float32 precision of the Gaussian filter: `python -m benchmarks.gaussian`."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan

import numpyro_smc as smc
from tests.exact import regression

KEY = jax.random.key(0)
NUM_STEPS = 200


def linear(y, F, Q, H, R, m0, P0):
    def step(x, y_t):
        x = numpyro.sample("x", dist.MultivariateNormal(jnp.dot(F, x), Q, validate_args=False))
        numpyro.sample("y", dist.MultivariateNormal(jnp.dot(H, x), R), obs=y_t)
        return x, None

    scan(step, numpyro.sample("x0", dist.MultivariateNormal(m0, P0)), y)


def timed(function):
    """Seconds for the first call, and microseconds for each step of later ones."""
    seconds = []
    for _ in range(12):
        began = time.perf_counter()
        jax.block_until_ready(function(1.0))
        seconds.append(time.perf_counter() - began)
    return f"{seconds[0]:.1f} | {1e6 * np.median(seconds[1:]) / NUM_STEPS:.1f}"


def speed(size):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(NUM_STEPS, 1))
    H = rng.normal(size=(1, size))
    F = 0.9 * np.linalg.qr(rng.normal(size=(size, size)))[0]

    def log_likelihood(variance):
        system = F, variance * jnp.eye(size), H, np.eye(1), np.zeros(size), np.eye(size)
        return smc.GaussianFilter(linear).log_likelihood(KEY, y, *system)

    return f"| {size} | {timed(jax.jit(log_likelihood))} | {timed(jax.jit(jax.grad(log_likelihood)))} |"


def precision(variance):
    rng = np.random.default_rng(0)
    y = (0.1 * rng.normal(size=NUM_STEPS)).cumsum().cumsum() + rng.normal(size=NUM_STEPS)
    trend = np.array([[1.0, 1.0], [0.0, 1.0]]), np.diag([0.0, 0.01]), np.eye(1, 2), np.eye(1)
    system = y[:, None], *trend, np.zeros(2), variance * np.eye(2)
    smoothed = smc.forward_backward(smc.GaussianFilter(linear).run(KEY, *system))
    # A Kalman smoother on covariances is no reference: at 1e8 it loses every digit, even in float64.
    truth, _, root = regression(y[:, None], trend[0], [[0.0], [0.1]], trend[2], 1.0, variance**0.5)
    ratios = np.diagonal(smoothed.covariance()["x"], axis1=1, axis2=2) / (root**2).sum(-1)
    error = abs(float(smoothed.log_likelihood) - truth)
    return f"| {variance:.0e} | {error:.1g} | {np.abs(ratios - 1).max():.1g} |"


if __name__ == "__main__":
    print(
        "| State's size | Likelihood: first call, s | µs per step | Gradient: first call, s | µs per step |"
    )
    for size in (1, 4, 10, 30):
        print(speed(size), flush=True)
    print(
        "\n| Initial variance | Error of the log-likelihood | Largest relative error of a smoothed variance |"
    )
    for variance in (1e4, 1e6, 1e8):
        print(precision(variance))
