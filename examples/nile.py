"""The Nile's level: its noise parameters by PMMH, then filtered, smoothed and most probable paths.

The annual flow at Aswan, 1871 to 1970, is from Cobb (1978), by way of statsmodels.
"""

import argparse
from pathlib import Path

import arviz as az
import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC
from statsmodels.datasets import nile

import numpyro_smc as smc


def local_level(y):
    """The level x is a random walk with steps of scale q, and the flow y adds noise of scale r."""
    q = numpyro.sample("q", dist.HalfNormal(100.0))
    r = numpyro.sample("r", dist.HalfNormal(200.0))
    x0 = numpyro.sample("x0", dist.Normal(1000.0, 200.0))

    def step(x, y_t):
        x = numpyro.sample("x", dist.Normal(x, q))
        numpyro.sample("y", dist.Normal(x, r), obs=y_t)
        return x, x

    scan(step, x0, y)


def plot(years, flow, samples, filtered, smoothed, modes):
    layout = [["filtered", "q"], ["smoothed", "r"]]
    figure, axes = plt.subplot_mosaic(layout, figsize=(10, 6), width_ratios=[3, 1], layout="constrained")
    for name, result, mode, title in [
        ("filtered", filtered, "pf_map", "Level given the years so far"),
        ("smoothed", smoothed, "ps_map", "Level given all years"),
    ]:
        band = result.quantile([0.05, 0.95])["x"]
        axes[name].plot(years, flow, ".", color="0.5", label="flow")
        axes[name].fill_between(years, band[:, 0], band[:, 1], alpha=0.2, label="90% band")
        axes[name].plot(years, result.mean()["x"], label="mean")
        axes[name].plot(years, modes[mode]["x"], "--", color="C3", label=mode.replace("_map", "-MAP"))
        axes[name].set(title=title, xlabel="year", ylabel="$10^8$ m³")
        axes[name].legend(ncols=4, loc="upper right", frameon=False)
    for name, title in [("q", "Posterior of q (level noise)"), ("r", "Posterior of r (flow noise)")]:
        axes[name].hist(samples[name], bins=30, density=True)
        axes[name].set(title=title, xlabel="$10^8$ m³", yticks=[])
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("build/nile"), help="folder for the results")
    parser.add_argument("--quick", action="store_true", help="short runs, to see that it works")
    options = parser.parse_args()
    data = nile.load_pandas().data
    years = data["year"].to_numpy(int)
    flow = data["volume"].to_numpy()
    mcmc_key, filter_key, path_key = jax.random.split(jax.random.key(0), 3)

    warmup, draws = (100, 100) if options.quick else (1000, 6000)
    kernel = smc.PMMH(local_level, num_particles=200)
    mcmc = MCMC(kernel, num_warmup=warmup, num_samples=draws, num_chains=2, chain_method="vectorized")
    mcmc.run(mcmc_key, flow)
    samples = mcmc.get_samples()

    params = {name: np.mean(samples[name]) for name in ("q", "r")}
    num_particles = 200 if options.quick else 2000
    filtered = smc.SIR(local_level, num_particles=num_particles, params=params).run(filter_key, flow)
    smoothed = smc.forward_backward(filtered)
    modes = {"pf_map": smc.pf_map(filtered), "ps_map": smc.ps_map(smoothed)}

    posterior = smc.to_inference_data(mcmc, time=years, estimates=modes)
    print(az.summary(posterior, var_names=["q", "r", "x0"]))
    print(f"\nAt the posterior mean the log-likelihood is {filtered.log_likelihood:.1f}, and the level is:")
    columns = {
        "filtered": filtered.mean(),
        "pf-MAP": modes["pf_map"],
        "smoothed": smoothed.mean(),
        "ps-MAP": modes["ps_map"],
    }
    table = data.set_index(years)[["volume"]].assign(**{name: sites["x"] for name, sites in columns.items()})
    print(table.loc[[1871, 1897, 1898, 1899, 1900, 1970]].round().astype(int))

    options.output.mkdir(parents=True, exist_ok=True)
    smc.save(posterior, options.output / "posterior.nc")
    states = smc.to_inference_data(smoothed, rng_key=path_key, time=years, estimates=modes)
    smc.save(states, options.output / "states.nc")
    plot(years, flow, samples, filtered, smoothed, modes).savefig(options.output / "nile.png", dpi=100)
    print(f"\nWrote posterior.nc, states.nc and nile.png to {options.output}")


if __name__ == "__main__":
    main()
