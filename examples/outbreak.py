"""A stochastic epidemic, which NUTS cannot fit because its states are counts.

It gives a point estimate by iterated filtering, a posterior and a forecast from the first week, and the
evidence for two models of when the boys were infectious. The counts are of boys in bed with influenza at a
boarding school of 763 (British Medical Journal, 4 March 1978).
"""

import argparse
import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan

import numpyro_smc as smc

IN_BED = np.array([1, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4])
BOYS = 763
STEPS = 4  # in a day
KNOWN_DAYS = 7  # when the forecast is made


def epidemic(counts, infect_in_bed):
    """Boys fall ill, take to bed and recover. They infect others before they take to bed, or only then."""
    contact = numpyro.sample("contact", dist.LogNormal(1.0, 0.7))
    onset = numpyro.sample("onset", dist.LogNormal(0.5, 0.7))
    recovery = numpyro.sample("recovery", dist.LogNormal(-1.0, 0.7))

    def flow(name, count, daily_rate):
        """Draws how many of `count` boys move on in one step, each with chance 1 - exp(-rate / STEPS)."""
        return numpyro.sample(name, dist.Binomial(count, -jnp.expm1(-daily_rate / STEPS)))

    def step(state, count):
        well, ill, in_bed = state
        infectious = in_bed if infect_in_bed else ill
        infected = flow("infected", well, contact * infectious / BOYS)
        bedded = flow("bedded", ill, onset)
        recovered = flow("recovered", in_bed, recovery)
        in_bed += bedded - recovered
        numpyro.sample("count", dist.NegativeBinomial2(in_bed + 0.1, 20.0), obs=count)
        return (well - infected, ill + infected - bedded, in_bed), None

    scan(step, (BOYS - 2, 2, 0), counts)


MODELS = {
    "infectious before bed": functools.partial(epidemic, infect_in_bed=False),
    "infectious in bed": functools.partial(epidemic, infect_in_bed=True),
}


def as_rows(daily):
    """Returns a row for each step, with each day's count in its last step and NaN in the others."""
    return np.column_stack([np.full((len(daily), STEPS - 1), np.nan), daily]).ravel()


def draw(path, first_week, whole, forecast):
    """Draws the forecast from the first week, and each rate's posterior as the days go by."""
    figure, axes = plt.subplots(2, 2, figsize=(10, 6), layout="constrained")
    days = 1 + np.arange(len(IN_BED))
    ax = axes[0, 0]
    daily_counts = forecast["count"][:, STEPS - 1 :: STEPS]
    low, median, high = np.quantile(daily_counts, [0.05, 0.5, 0.95], 0)
    ax.plot(days, median, label="median")
    ax.fill_between(days, low, high, alpha=0.2, label="90%")
    ax.plot(days[:KNOWN_DAYS], IN_BED[:KNOWN_DAYS], "ko", label="known")
    ax.plot(days[KNOWN_DAYS:], IN_BED[KNOWN_DAYS:], "ko", fillstyle="none", label="to come")
    ax.set(xlabel="day", ylabel="boys in bed", title="Forecast from the first week")
    ax.legend(loc="upper left")
    times = (1 + np.arange(STEPS * len(IN_BED))) / STEPS
    early, late = np.split(times, [STEPS * KNOWN_DAYS])
    smc.plot_parameters(first_week, time=early, axes=axes.flat[1:])
    smc.plot_parameters(whole, time=late, axes=axes.flat[1:])
    for ax in axes.flat[1:]:
        ax.set(xlabel="day", ylabel=f"{ax.get_ylabel()} rate, a day", title="Posterior given the days so far")
        ax.axvline(KNOWN_DAYS + 0.5 / STEPS, color="0.5", linestyle=":")  # where the run was resumed
    axes[0, 1].set_ylim(top=1.15 * axes[0, 1].get_ylim()[1])
    handles, labels = axes[0, 1].get_legend_handles_labels()
    axes[0, 1].legend(handles[:3], labels[:3], ncols=3)  # the second run repeats these entries
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("build/outbreak"), help="folder for the results")
    parser.add_argument("--quick", action="store_true", help="fewer particles, to see that it works")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    keys = iter(jax.random.split(jax.random.key(0), 8))
    first_weeks = {}
    wholes = {}
    early = as_rows(IN_BED[:KNOWN_DAYS])
    late = as_rows(IN_BED[KNOWN_DAYS:])

    for name, model in MODELS.items():
        sampler = smc.SMC2(
            model, num_particles=100 if options.quick else 500, filter=smc.SIR(num_particles=128)
        )
        first_weeks[name] = sampler.run(next(keys), early)
        wholes[name] = sampler.resume(first_weeks[name], next(keys), late)
        print(f"{name}: log-evidence {wholes[name].log_evidence:.1f}")

    best = max(wholes, key=lambda name: wholes[name].log_evidence)
    first_week = first_weeks[best]
    whole = wholes[best]
    size = {"num_starts": 2, "max_iterations": 30} if options.quick else {}
    fit = smc.IteratedFiltering(MODELS[best], **size).run(next(keys), as_rows(IN_BED))
    print(f"The data favour: {best}. {fit.message}")
    last_intervals = jax.tree.map(lambda rows: rows[-1], whole.quantile([0.05, 0.95]))
    for name, (low, high) in last_intervals.items():
        print(
            f"{name}: most likely {fit.params[name]:.2f} a day; 90% posterior interval {low:.2f}-{high:.2f}"
        )

    unknown = np.full_like(late, np.nan)
    forecast = smc.predict(next(keys), first_week, np.append(early, unknown), num_samples=300)
    draw(options.output / "outbreak.png", first_week, whole, forecast)
    smc.save(smc.to_inference_data(whole), options.output / "posterior.nc")
    print(f"Wrote outbreak.png and posterior.nc to {options.output}")


if __name__ == "__main__":
    main()
