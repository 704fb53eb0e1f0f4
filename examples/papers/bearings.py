"""Djuric and Bugallo: Particle Filtering, examples 5.9 to 5.11. Bearings from two biased sensors."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.contrib.control_flow import scan

import numpyro_smc as smc
from examples.papers.report import over_runs, print_table, replicate, with_error

# The chapter gives the model but no numbers, so these are ours.
SENSORS = np.array([[0.0, 0.0], [100.0, 0.0]])
START = np.array([20.0, 60.0, 1.0, 0.0])
START_SCALE = np.array([1.0, 1.0, 0.1, 0.1])
NUM_STEPS = 50
ONLINE = {
    "Liu-West, as published (5.9)": (smc.LiuWest, {"defensive": 0, "ess_threshold": 1}),
    # At a discount of 1/3 each kernel is the biases' marginal Gaussian. `defensive=1` drops the look-ahead.
    "Marginal Gaussian (5.10)": (smc.LiuWest, {"discount": 0.3334, "defensive": 1, "ess_threshold": 1}),
    "`DensityAssistedPF`": (smc.DensityAssistedPF, {}),
}


def bearings(y):
    """A target is pushed at random, and each sensor measures its bearing with a constant, unknown bias."""
    bias = numpyro.sample("bias", dist.Normal(0.0, 0.1).expand([2]).to_event(1))
    start = numpyro.sample("start", dist.Normal(START, START_SCALE).to_event(1))

    def step(state, y_t):
        position, velocity = state
        push = numpyro.sample("push", dist.Normal(0.0, 0.05).expand([2]).to_event(1))
        position = numpyro.deterministic("position", position + velocity + push / 2)
        east, north = (position - SENSORS).T
        numpyro.sample("y", dist.Normal(jnp.arctan2(north, east) + bias, 0.02).to_event(1), obs=y_t)
        return (position, velocity + push), None

    scan(step, (start[:2], start[2:]), y, length=NUM_STEPS)


def simulate(key):
    sites = handlers.trace(handlers.seed(bearings, key)).get_trace(None)
    return {name: sites[name]["value"] for name in ("bias", "position", "y")}


def measure(pf, num_runs, with_likelihood=True):
    """Returns the table's figures for one filter, each a root mean square over simulated tracks.

    They are the errors of the position and of the last bias, the bias's reported standard deviation and,
    if asked for, the log-likelihood's standard deviation, which comes from two runs on each track.
    """

    def run(key):
        data_key, key, other_key = jax.random.split(key, 3)
        truth = simulate(data_key)
        result = pf.run(key, truth["y"])
        mean = result.mean()
        std = result.std()
        squares = [
            jnp.square(mean["position"] - truth["position"]).sum(1).mean(),
            jnp.square(mean["bias"][-1] - truth["bias"]).mean(),
            jnp.square(std["bias"][-1]).mean(),
        ]
        if with_likelihood:
            difference = result.log_likelihood - pf.log_likelihood(other_key, truth["y"])
            squares.append(jnp.square(difference) / 2)
        return squares

    with warnings.catch_warnings():
        # SIR warns that sampled biases will degenerate, which is what the table shows.
        warnings.filterwarnings("ignore", "Parameter 'bias' has no value")
        squares = replicate(run, num_runs)
    return [with_error(*over_runs(lambda runs: np.sqrt(runs.mean()), column)) for column in squares]


def main(quick: bool) -> None:
    num_runs = 400
    sizes = [100] if quick else [100, 1000]
    rows = []
    for size in sizes:
        sampled = smc.SIR(bearings, num_particles=size)
        marginalised = smc.RaoBlackwellizedPF(bearings, num_particles=size, marginalize=["bias"])
        rows.append(["`SIR`, biases sampled", size, *measure(sampled, num_runs)])
        for name, (kind, options) in ONLINE.items():
            online = kind(bearings, num_particles=size, **options)
            rows.append([name, size, *measure(online, num_runs, with_likelihood=False), ""])
        rows.append(["`RaoBlackwellizedPF` (5.11)", size, *measure(marginalised, num_runs)])
    gaussian = smc.GaussianFilter(bearings, rule="cubature", initial_state=["start", "bias"])
    rows.append(["`GaussianFilter`, cubature", "", *measure(gaussian, num_runs, with_likelihood=False), ""])
    print_table(
        f"Bearings from two biased sensors, {num_runs} simulated tracks",
        ["Filter", "N", "Position RMSE", "Bias RMSE", "Bias sd, as reported", "Sd of log-likelihood"],
        rows,
    )
