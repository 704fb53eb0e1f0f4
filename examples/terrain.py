"""Why MAP matters: an aircraft finds its position from the height of the ground below it.

Two ridges look alike, so for a while the posterior has a mode over each. Its mean then lies between them,
where the aircraft cannot be. The mode is at least one of the two, and smoothing tells which.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive

import numpyro_smc as smc

NUM_STEPS = 60
SPEED = 0.25  # km per step
START = 5.0  # km
HEIGHT_NOISE = 15.0  # m
HILLS = np.array([[8.0, 1.2, 300.0], [28.0, 1.2, 300.0], [17.0, 0.9, 200.0]])  # centre, width, height in m


def ground(position):
    """Returns the height of the ground in metres, which is a sum of Gaussian hills."""
    centre, width, height = HILLS.T
    return (height * jnp.exp(-0.5 * ((position[..., None] - centre) / width) ** 2)).sum(-1)


def flight(heights):
    """The aircraft flies at a known speed from an unknown start, and measures the ground's height."""

    def step(position, height):
        position = numpyro.sample("position", dist.Normal(position + SPEED, 0.05))
        numpyro.sample("height", dist.Normal(ground(position), HEIGHT_NOISE), obs=height)
        return position, None

    scan(step, numpyro.sample("start", dist.Normal(14.0, 8.0)), heights, length=NUM_STEPS)


def plot(filtered, smoothed, pf_map, ps_map, truth, row):
    figure, axes = plt.subplots(2, 2, figsize=(11, 7), layout="constrained")
    grid = np.linspace(0, 40, 400)
    axes[0, 0].fill_between(grid, ground(grid), color="0.75")
    axes[0, 0].plot(truth, np.full(NUM_STEPS, 350), "k", label="true flight")
    axes[0, 0].set(title="The ground", xlabel="position, km", ylabel="height, m", ylim=(0, 450))
    axes[0, 0].legend()
    shown = {"truth": truth, "limits": (0, 40)}
    smc.plot_density(filtered, row, map_estimate=pf_map, ax=axes[0, 1], **shown)
    smc.plot_density_over_time(filtered, map_estimate=pf_map, ax=axes[1, 0], **shown)
    axes[1, 0].plot(filtered.mean()["position"], color="C2", label="mean")
    axes[1, 0].legend(loc="upper left", ncols=3)
    smc.plot_density_over_time(smoothed, map_estimate=ps_map, ax=axes[1, 1], **shown)
    for ax, title in zip(
        axes.flat[1:], [f"Filtering density at step {row}", "Filter", "Smoother"], strict=True
    ):
        ax.set_title(title)
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("build/terrain"), help="folder for the picture")
    parser.add_argument("--quick", action="store_true", help="few particles, to see that it works")
    options = parser.parse_args()
    data_key, filter_key = jax.random.split(jax.random.key(0))
    flown = Predictive(numpyro.handlers.substitute(flight, {"start": START}), num_samples=1)(data_key, None)
    truth = flown["position"][0]
    heights = flown["height"][0]

    filtered = smc.SIR(flight, num_particles=1000 if options.quick else 5000).run(filter_key, heights)
    smoothed = smc.forward_backward(filtered)
    pf_map = smc.pf_map(filtered, refine=True)
    ps_map = smc.ps_map(smoothed, refine=True)

    print("Estimate        RMSE, km   Steps at which the measured height rules it out")
    estimates = {"filter's mean": filtered.mean(), "pf-MAP": pf_map, "ps-MAP": ps_map}
    for name, sites in estimates.items():
        error = np.sqrt(np.mean((sites["position"] - truth) ** 2))
        ruled_out = np.abs(ground(sites["position"]) - heights) > 4 * HEIGHT_NOISE
        print(f"{name:15} {error:8.2f}   {np.sum(ruled_out)}")

    options.output.mkdir(parents=True, exist_ok=True)
    plot(filtered, smoothed, pf_map, ps_map, truth, row=14).savefig(options.output / "terrain.png", dpi=90)
    print(f"\nWrote terrain.png to {options.output}")


if __name__ == "__main__":
    main()
