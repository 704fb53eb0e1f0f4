"""Two posteriors that NUTS cannot sample: a path with many modes, and an unknown number of targets.

Both data sets are simulated, so each answer stands beside the truth.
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
from numpyro.infer import MCMC

import numpyro_smc as smc
from numpyro_smc import tracking

TRUTH = {"state_noise": 3.0, "sensor_noise": 1.0}
DETECTION_PROB = 0.85
CLUTTER_RATE = 1.5
TARGETS = [(0, 30, -22.0), (0, 18, 5.0), (8, 30, 24.0), (16, 30, -8.0)]  # arrival, departure, first position


def drift(x, t):
    """Returns the mean of the growth model's next state."""
    return x / 2 + 25 * x / (1 + x**2) + 8 * jnp.cos(1.2 * t)


def growth(y):
    """The sensor sees only the square of the state, so each step may have a mode for either sign."""
    state_noise = numpyro.sample("state_noise", dist.LogNormal(1.0, 1.0))
    sensor_noise = numpyro.sample("sensor_noise", dist.LogNormal(0.0, 0.5))

    def step(x, row):
        t, y_t = row
        x = numpyro.sample("x", dist.Normal(drift(x, t), state_noise))
        numpyro.sample("y", dist.Normal(x**2 / 20, sensor_noise), obs=y_t)
        return x, None

    scan(step, 0.0, (jnp.arange(len(y)), y))


def walkers(times, positions):
    """Targets come and go. The sensor misses some, reports false ones, and does not say which is which."""
    smc.multi_target(
        "target",
        times=times,
        birth=dist.Normal(0.0, 20.0),
        transition=tracking.random_walk(1.0),
        observation=tracking.position_sensor(0.5, 1),
        association=tracking.Scans(
            DETECTION_PROB, birth_rate=0.1, clutter_rate=CLUTTER_RATE, survival_prob=0.97
        ),
        clutter=dist.Uniform(-40.0, 40.0),
        obs=positions,
    )


def simulate_growth(rng, num_steps=50):
    """Returns a path of the growth model and its observations, each (num_steps,)."""
    path = [0.0]
    for t in range(num_steps):
        path.append(rng.normal(drift(path[-1], t), TRUTH["state_noise"]))
    path = np.array(path[1:])
    return path, rng.normal(path**2 / 20, TRUTH["sensor_noise"])


def simulate_walkers(rng, num_scans=30):
    """Returns the times (n,) and positions (n, 1) of the targets' reports and the false ones."""
    rows = [(t, np.nan) for t in range(num_scans)]  # so that an empty scan counts too
    for first, last, start in TARGETS:
        path = start + rng.normal(size=last - first).cumsum()
        seen = np.flatnonzero(rng.random(len(path)) < DETECTION_PROB)
        rows += zip(first + seen, rng.normal(path[seen], 0.5), strict=True)
    for t in range(num_scans):
        rows += [(t, false) for false in rng.uniform(-40, 40, rng.poisson(CLUTTER_RATE))]
    times, positions = np.array(rows).T
    return times, positions[:, None]


def many_modes(key, num_samples, axes, output):
    """Learns the growth model's noises, and compares its mean path with its most probable ones."""
    print("1. A state whose sign the sensor cannot see, by PMMH\n", flush=True)
    path, y = simulate_growth(np.random.default_rng(0))
    mcmc_key, filter_key = jax.random.split(key)
    mcmc = MCMC(smc.PMMH(growth), num_warmup=num_samples // 2, num_samples=num_samples, progress_bar=False)
    mcmc.run(mcmc_key, y)
    params = {}
    print("Parameter      Truth   Median   90% interval")
    for name, value in TRUTH.items():
        low, median, high = np.quantile(mcmc.get_samples()[name], [0.05, 0.5, 0.95])
        params[name] = median
        print(f"{name:12} {value:7.2f} {median:8.2f}   {low:.2f} to {high:.2f}", flush=True)

    # The path has one long jump, which hardly any particle would follow without a proposal.
    pf = smc.SIR(growth, num_particles=2000, params=params, proposal=smc.proposals.Laplace())
    filtered = pf.run(filter_key, y)
    mean = filtered.mean()
    pf_map = smc.pf_map(filtered)
    ps_map = smc.ps_map(smc.forward_backward(filtered))
    print("\nEstimate of the state                Median error   Steps that the sensor rules out")
    for name, sites in [
        ("Mean, given the data so far", mean),
        ("pf-MAP: mode, given the data so far", pf_map),
        ("ps-MAP: mode, given all the data", ps_map),
    ]:
        x = np.asarray(sites["x"])
        ruled_out = np.abs(x**2 / 20 - y) > 3 * params["sensor_noise"]
        print(f"{name:36} {np.median(np.abs(x - path)):12.2f}   {ruled_out.sum()} of {len(y)}")

    worst = int(np.argmax(np.abs(np.asarray(mean["x"]) - path)))
    smc.plot_density_over_time(filtered, truth=path, limits=(-26, 36), ax=axes[0])
    colour_bar = axes[0].figure.axes[-1]
    colour_bar.set_ylabel("relative density")
    axes[0].plot(pf_map["x"], ".", color="C1", label="pf-MAP")
    axes[0].plot(ps_map["x"], "o", color="C3", fillstyle="none", label="ps-MAP")
    axes[0].legend(ncols=3, loc="upper center")
    axes[0].set(title="A state whose sign the sensor cannot see")
    smc.plot_density(filtered, worst, map_estimate=pf_map, limits=(-26, 26), ax=axes[1])
    axes[1].set(title="The mean misleads")
    idata = smc.to_inference_data(mcmc, estimates={"pf_map": pf_map, "ps_map": ps_map}, log_likelihood=False)
    smc.save(idata, output / "posterior.nc")


def many_targets(key, axes):
    """Counts and tracks the walkers."""
    print("\n2. An unknown number of targets among false reports, by RBMCDA\n", flush=True)
    times, positions = simulate_walkers(np.random.default_rng(0))
    posterior = smc.RBMCDA(walkers, num_particles=1000).run(key, times, positions)
    print("Targets   Probability")
    for count, probability in enumerate(posterior.count_probabilities()):
        if probability > 0.005:
            remark = "   (the truth)" if count == len(TARGETS) else ""
            print(f"{count:7} {probability:13.2f}{remark}")
    smc.plot_tracks(posterior, ax=axes[0]).set(title="Tracks among false reports", ylabel="position")
    smc.plot_count(posterior, ax=axes[1]).set(title="How many targets?")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("build/demo"), help="folder for the results")
    parser.add_argument("--quick", action="store_true", help="short runs, to see that it works")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    figure, axes = plt.subplots(2, 2, figsize=(11, 4.8), width_ratios=[5, 2], layout="constrained")
    modes_key, targets_key = jax.random.split(jax.random.key(0))
    many_modes(modes_key, 100 if options.quick else 1000, axes[0], options.output)
    many_targets(targets_key, axes[1])
    figure.savefig(options.output / "demo.png", dpi=100)
    print(f"\nWrote demo.png and posterior.nc to {options.output}")


if __name__ == "__main__":
    main()
