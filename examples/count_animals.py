"""How many animals? A posterior for their number, from dated positions that do not say who was seen.

Each animal wanders around a home of its own, and is caught at most once in each period of trapping. Give a
CSV file with a date and two map coordinates in each row; without one, a simulated file is written and used.
"""

import argparse
from pathlib import Path

import arviz as az
import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import MCMC

import numpyro_smc as smc
from numpyro_smc import tracking

if __package__:
    from examples.csv_files import add_file_options, read_columns
else:  # run as a script
    from csv_files import add_file_options, read_columns

LONGEST_PERIOD = 5  # days; a longer run is taken for a daily series
MOST_REPEATS = 0.05  # a larger share of exactly repeated positions points to a grid of traps


def home_ranges(days, positions, extent, marks=None):
    """Each animal follows an Ornstein-Uhlenbeck process around its home, and may be caught in each period.

    `days` (n,) dates the period of each sighting. `positions` (n, 2) are centred, and `extent` (2,) is their
    standard deviation on each axis. `marks` (n,) numbers the tags from 1, with 0 where there is none.
    """
    size = extent.mean()
    home_range = numpyro.sample("home_range", dist.LogNormal(np.log(size / 10), 1.0))  # sd around the home
    memory = numpyro.sample("memory", dist.LogNormal(np.log(np.ptp(days) / 10 + 1), 1.5))  # days
    noise = numpyro.sample("noise", dist.LogNormal(np.log(size / 30), 1.0))
    scale = home_range * (2 / memory) ** 0.5
    log_catch = np.log(len(days) / len(np.unique(days)))  # of the mean number of sightings in a period
    association = tracking.Scans(
        detection_prob=numpyro.sample("detection_prob", dist.Beta(2.0, 2.0)),
        birth_rate=numpyro.sample("birth_rate", dist.LogNormal(log_catch - 2, 1.5)),
        initial_rate=numpyro.sample("initial_rate", dist.LogNormal(log_catch, 1.0)),
        clutter_rate=0.0,
        survival_prob=numpyro.sample("survival_prob", dist.Beta(4.0, 1.0)),
    )
    smc.multi_target(
        "animal",
        times=days,
        birth=tracking.ornstein_uhlenbeck_birth([0.0, 0.0], extent, scale, 1 / memory),
        transition=tracking.ornstein_uhlenbeck(scale, 1 / memory),
        observation=tracking.position_sensor(noise, 2),
        association=association,
        identities=marks,
        obs=positions,
    )


def write_simulated(path, num_periods):
    """Writes the sightings of twelve animals, from two days of trapping in every fortnight."""
    rng = np.random.default_rng(0)
    homes = rng.uniform(0, 1000, (12, 2)) + np.array([680_000, 3_535_000])
    period, seen = np.nonzero(rng.random((num_periods, 12)) < 0.7)
    east, north = rng.normal(homes[seen], 25.0).T.round(1)
    dates = pd.Timestamp("2024-03-01") + pd.to_timedelta(14 * period + seen % 2, "D")
    pd.DataFrame({"date": dates, "east": east, "north": north, "id": seen}).to_csv(path, index=False)


def read_sightings(path, options):
    """Reads the columns that the command line names."""
    kinds = {options.date: "date", options.east: "number", options.north: "number"}
    optional = [(options.id, "text"), (options.period, "text"), (options.marks, "text or gap")]
    table = read_columns(
        path,
        kinds | {name: kind for name, kind in optional if name},
        encoding=options.encoding,
        decimal=options.decimal,
        date_format=options.date_format,
        remedy="Name yours with --date, --east, --north, --period, --marks and --id",
    )
    if len(table) < 3:
        raise SystemExit(f"{path} has {len(table)} sightings. At least 3 are needed.")
    return table


def period_starts(dates, periods):
    """Returns the first date of each row's period.

    Without `periods`, a period is a run of consecutive days, or a single day if any run is too long.
    """
    if periods is None:
        days = dates.dt.floor("D")
        starts_a_run = days.sort_values().diff() > pd.Timedelta(days=1)
        runs = starts_a_run.cumsum().sort_index()
        periods = runs if days.groupby(runs).nunique().max() <= LONGEST_PERIOD else days
    return dates.groupby(periods).transform("min")


def spread_over_cells(positions, cell):
    """Moves each position at random within its cell of the grid of traps.

    On a grid positions repeat exactly, which a Gaussian model would take for zero noise.
    """
    if not cell and pd.DataFrame(positions).duplicated().mean() > MOST_REPEATS:
        raise SystemExit(
            "Many positions repeat exactly, as on a grid of traps. Give its spacing with --cell."
        )
    return positions + np.random.default_rng(0).uniform(-cell / 2, cell / 2, positions.shape)


def report_pairs(labels, identities):
    """Prints how well the labels tell which pairs of sightings are of one animal."""
    first, second = np.triu_indices(len(labels), 1)
    found = labels[first] == labels[second]
    true = identities[first] == identities[second]
    hits = (found & true).sum()
    print(f"The id column, which only scores the result, has {len(set(identities))} animals.")
    print(
        f"Pairwise precision is {hits / max(found.sum(), 1):.2f}, and recall {hits / max(true.sum(), 1):.2f}."
    )


def parse_options():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("csv", nargs="?", type=Path)
    for name in ("date", "east", "north"):
        parser.add_argument(f"--{name}", default=name, help=f"the name of the {name} column")
    parser.add_argument("--period", help="a column that names each row's period of trapping")
    parser.add_argument("--marks", help="a column of tags, empty where there is none, which the model uses")
    parser.add_argument("--id", help="a column of true identities, used only to score the result")
    parser.add_argument("--date-format", help="such as %%d/%%m/%%Y, for dates that can be read in two ways")
    add_file_options(parser)
    parser.add_argument("--cell", type=float, default=0.0, help="the grid spacing, if positions are rounded")
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument(
        "--output", type=Path, default=Path("build/count_animals"), help="folder for the results"
    )
    parser.add_argument("--quick", action="store_true", help="a short run, to see that it works")
    return parser.parse_args()


def main():
    options = parse_options()
    options.output.mkdir(parents=True, exist_ok=True)
    if options.csv is None:
        options.csv = options.output / "simulated.csv"
        options.id = "id"
        write_simulated(options.csv, 4 if options.quick else 12)
    table = read_sightings(options.csv, options)
    starts = period_starts(table[options.date], table[options.period] if options.period else None)
    print(f"The {len(table)} sightings fall into {starts.nunique()} periods.")
    if starts.nunique() < 2:
        raise SystemExit("At least 2 periods are needed. Name a column that has them with --period.")
    days = ((starts - starts.min()) / pd.Timedelta(days=1)).to_numpy()
    marks = None
    if options.marks:
        codes, _ = pd.factorize(table[options.marks])
        marks = codes + 1  # pandas codes a gap as -1, and the model takes 0 for no tag
        is_repeat = pd.DataFrame({"day": days, "mark": marks}).duplicated() & (marks > 0)
        if is_repeat.any():
            print(f"{is_repeat.sum()} of them repeat a tag within a period, and are left out.")
        table = table[~is_repeat]
        days = days[~is_repeat]
        marks = marks[~is_repeat]
    positions = spread_over_cells(table[[options.east, options.north]].to_numpy(float), options.cell)
    # Map coordinates are too large for float32 until they are centred.
    positions -= positions.mean(0)

    warmup, draws = (20, 20) if options.quick else (100, options.draws)
    mcmc = MCMC(
        smc.ParticleGibbs(home_ranges, max_tree_depth=4), num_warmup=warmup, num_samples=draws, num_chains=2
    )
    mcmc.run(jax.random.key(0), days, positions, positions.std(0), marks)
    posterior = smc.tracking_posterior(mcmc)
    idata = smc.to_inference_data(mcmc, time=table[options.date])
    print(az.summary(idata, var_names=["animal_count", *posterior.params], round_to=2).to_string())
    lower, median, upper = np.quantile(posterior.num_targets, [0.05, 0.5, 0.95], method="inverted_cdf")
    print(f"\n{len(table)} sightings are of about {median} animals (90% interval {lower} to {upper}).")
    if options.id:
        report_pairs(posterior.labelling(), table[options.id].to_numpy())

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 5), width_ratios=[2, 1], layout="constrained")
    smc.plot_tracks(posterior, ax=left).set(
        aspect="equal", xlabel="east of the centre", ylabel="north of the centre"
    )
    smc.plot_count(posterior, ax=right).set(xlabel="animals seen")
    figure.savefig(options.output / "count_animals.png", dpi=100)
    table.assign(animal=posterior.labelling()).to_csv(options.output / "labelled.csv", index=False)
    smc.save(idata, options.output / "posterior.nc")


if __name__ == "__main__":
    numpyro.set_host_device_count(2)
    main()
