"""How many targets, and how do they move? Thirty targets around unknown homes, seen 150 times.

It follows the simulation in Kokkala, Particle and Sigma-Point Methods for State and Parameter
Estimation, section 4.2. That text does not give its priors, so these are our own.
"""

import argparse
import time
from pathlib import Path

import arviz as az
import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC

import numpyro_smc as smc
from numpyro_smc import tracking

TRUTH = {"rate": 0.5, "scale": 10.0, "noise": 0.5}
WRONG = {"rate": 0.5, "scale": 3.0, "noise": 0.5}
NUM_TARGETS = 30


def homing(times, y):
    """Each target follows an Ornstein-Uhlenbeck process around its home, and each row sees one target."""
    rate = numpyro.sample("rate", dist.LogNormal(0.0, 1.0))
    scale = numpyro.sample("scale", dist.LogNormal(np.log(5.0), 1.0))
    noise = numpyro.sample("noise", dist.LogNormal(0.0, 1.0))
    home_spread = 100 / 12**0.5  # the standard deviation of a uniform position in a field of side 100
    smc.multi_target(
        "c",
        times=times,
        birth=tracking.ornstein_uhlenbeck_birth([50.0, 50.0], home_spread, scale, rate),
        transition=tracking.ornstein_uhlenbeck(scale, rate),
        observation=tracking.position_sensor(noise, 2),
        association=tracking.Sightings(birth_prob=numpyro.sample("birth_prob", dist.Beta(1.0, 1.0))),
        obs=y,
    )


def simulate(num_sightings=150, seed=0):
    """Returns the times (n,), the sightings (n, 2), and the final positions of the targets that were seen."""
    rng = np.random.default_rng(seed)
    rate, scale, noise = TRUTH.values()
    homes = rng.uniform(0, 100, (NUM_TARGETS, 2))
    offsets = rng.normal(0, scale / np.sqrt(2 * rate), homes.shape)
    times = np.sort(rng.uniform(0, 1, num_sightings))
    seen = rng.integers(NUM_TARGETS, size=num_sightings)
    sightings = []
    for gap, target in zip(np.diff(times, prepend=0.0), seen, strict=True):
        kept = np.exp(-rate * gap)
        offsets = rng.normal(kept * offsets, scale * np.sqrt((1 - kept**2) / (2 * rate)))
        sightings.append(rng.normal(homes[target] + offsets[target], noise))
    return times, np.array(sightings), (homes + offsets)[np.unique(seen)]


def scattered_starts(num_chains):
    """Returns unconstrained starts for the chains, so far apart that each spans a factor of 20."""
    steps = np.linspace(-1.5, 1.5, num_chains)
    return {
        "rate": steps,
        "scale": np.log(5.0) - steps,
        "noise": np.roll(steps, 1),
        "birth_prob": np.roll(steps, 2),
    }


def final_ospa(result, truth):
    """Returns the OSPA distance from the true final positions to each track's last position."""
    last = result.tracks().to_dataframe().groupby("target").last()
    return tracking.ospa(truth, last[["x0", "x1"]], cutoff=10.0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--output", type=Path, default=Path("build/thirty_targets"), help="folder for the results"
    )
    parser.add_argument("--quick", action="store_true", help="a short run, to see that it works")
    options = parser.parse_args()
    times, y, ends = simulate(30 if options.quick else 150)
    warmup, draws = (20, 20) if options.quick else (300, 1200)

    began = time.perf_counter()
    mcmc = MCMC(smc.ParticleGibbs(homing), num_warmup=warmup, num_samples=draws, num_chains=4)
    mcmc.run(jax.random.key(0), times, y, init_params=scattered_starts(4))
    idata = smc.to_inference_data(mcmc)
    posterior = smc.tracking_posterior(mcmc)
    print(az.summary(idata, var_names=[*TRUTH, "c_count"], round_to=3).to_string())
    print(f"True values: {TRUTH}, and {len(ends)} targets seen. It took {time.perf_counter() - began:.0f} s.")

    print(f"\nOSPA at the end (cutoff 10), with learnt parameters: {final_ospa(posterior, ends):.2f}")
    for name, params in [("the true", TRUTH), ("wrong", WRONG)]:
        pf = smc.RBMCDA(homing, num_particles=1000, params={**params, "birth_prob": 0.2})
        result = pf.run(jax.random.key(1), times, y)
        count = result.weights @ result.num_targets
        print(f"with {name} parameters {params}: {final_ospa(result, ends):.2f}, and {count:.1f} targets")

    layout = [["tracks", "rate", "scale"], ["tracks", "noise", "count"]]
    figure, axes = plt.subplot_mosaic(layout, figsize=(11, 5), width_ratios=[2, 1, 1], layout="constrained")
    smc.plot_tracks(posterior, ax=axes["tracks"]).set(aspect="equal", title="A representative labelling")
    smc.plot_count(posterior, ax=axes["count"]).axvline(len(ends), color="C3")
    for name, value in TRUTH.items():
        axes[name].hist(posterior.params[name], bins=40, density=True)
        axes[name].axvline(value, color="C3", label="truth")
        axes[name].set(xlabel=name, yticks=[])
    axes["scale"].legend(frameon=False)
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "thirty_targets.png", dpi=100)
    smc.save(idata, options.output / "posterior.nc")


if __name__ == "__main__":
    numpyro.set_host_device_count(4)
    main()
