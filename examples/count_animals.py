"""How many animals? A posterior for their number, from dated positions that do not say who was seen.

Each animal wanders around a home of its own. Give a CSV file with a date and two map coordinates in
each row; without one, a simulated file is written and used.
"""

import argparse
import io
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


def home_ranges(days, positions, extent):
    """Positions are centred, and `extent` is their standard deviation on each axis."""
    size = extent.mean()
    home_range = numpyro.sample("home_range", dist.LogNormal(np.log(size / 10), 1.0))  # sd around the home
    memory = numpyro.sample("memory", dist.LogNormal(np.log(np.ptp(days) / 10 + 1), 1.5))  # days
    noise = numpyro.sample("noise", dist.LogNormal(np.log(size / 30), 1.0))
    scale = home_range * (2 / memory) ** 0.5
    smc.multi_target(
        "animal",
        times=days,
        birth=tracking.ornstein_uhlenbeck_birth([0.0, 0.0], extent, scale, 1 / memory),
        transition=tracking.ornstein_uhlenbeck(scale, 1 / memory),
        observation=tracking.position_sensor(noise, 2),
        association=tracking.Sightings(birth_prob=numpyro.sample("birth_prob", dist.Beta(1.0, 1.0))),
        obs=positions,
    )


def write_simulated(path, size):
    rng = np.random.default_rng(0)
    homes, seen = rng.uniform(0, 1000, (12, 2)) + np.array([680_000, 3_535_000]), rng.integers(12, size=size)
    east, north = rng.normal(homes[seen], 25.0).T.round(1)
    dates = pd.Timestamp("2024-03-01") + pd.to_timedelta(np.sort(rng.integers(180, size=size)), "D")
    pd.DataFrame({"date": dates, "east": east, "north": north, "id": seen}).to_csv(path, index=False)


def read_sightings(path, options):
    """The file's rows, with its dates and coordinates parsed."""
    wanted = [options.date, options.east, options.north, *filter(None, [options.id])]
    try:
        raw = path.read_bytes()
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else options.encoding)
        separator = max(",;\t", key=text.partition("\n")[0].count)
        table = pd.read_csv(
            io.StringIO(text),
            sep=separator,
            dtype=str,
            skipinitialspace=True,
            skip_blank_lines=False,
            keep_default_na=False,
        )
    except (OSError, ValueError) as error:
        raise SystemExit(
            f"Cannot read {path}: {error}. Check the path, the header row and --encoding."
        ) from None
    table = (
        table.rename(columns=str.strip)
        .apply(lambda column: column.str.strip())
        .replace("", None)
        .dropna(how="all")
    )
    if absent := [name for name in wanted if name not in table]:
        raise SystemExit(
            f"{path} has no column {absent}, only {list(table)}. Name yours with --date, --east, --north."
        )
    parsed = table[wanted].assign(
        **{
            options.date: pd.to_datetime(
                table[options.date], format=options.date_format, errors="coerce", utc=True
            )
        },
        **{name: pd.to_numeric(table[name], errors="coerce") for name in wanted[1:3]},
    )
    for name in wanted:
        if len(bad := table[name][parsed[name].isna()]):
            remedy = (
                "Set --date-format, such as %d/%m/%Y"
                if name == options.date
                else "Use plain numbers like 1234.5"
            )
            raise SystemExit(
                f"{path}, line {bad.index[0] + 2}: cannot read {name} {bad.iloc[0]!r}. {remedy}."
            )
    if len(parsed) < 3:
        raise SystemExit(f"{path} has {len(parsed)} sightings. At least 3 are needed.")
    return parsed.reset_index(drop=True)


def spread_over_cells(positions, cell):
    """On a grid of traps positions repeat exactly, which a Gaussian model would take for zero noise."""
    if not cell and pd.DataFrame(positions).duplicated().mean() > 0.05:
        raise SystemExit(
            "Many positions repeat exactly, as on a grid of traps. Give its spacing with --cell."
        )
    return positions + np.random.default_rng(0).uniform(-cell / 2, cell / 2, positions.shape)


def report_pairs(labels, identities):
    first, second = np.triu_indices(len(labels), 1)
    found, true = labels[first] == labels[second], identities[first] == identities[second]
    hits = (found & true).sum()
    print(f"The id column, which the model did not see, has {len(set(identities))} animals.")
    print(
        f"Pairwise precision is {hits / max(found.sum(), 1):.2f}, and recall {hits / max(true.sum(), 1):.2f}."
    )


def parse_options():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("csv", nargs="?", type=Path)
    for name in ("date", "east", "north"):
        parser.add_argument(f"--{name}", default=name, help=f"the name of the {name} column")
    parser.add_argument("--id", help="a column of true identities, used only to score the result")
    parser.add_argument("--date-format", default="ISO8601", help="for dates that are not like 2024-03-01")
    parser.add_argument("--encoding", default="utf-8-sig")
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
        options.csv, options.id = options.output / "simulated.csv", "id"
        write_simulated(options.csv, 30 if options.quick else 100)
    table = read_sightings(options.csv, options)
    dates = table[options.date]
    days = ((dates - dates.min()) / pd.Timedelta(days=1)).to_numpy()
    positions = spread_over_cells(table[[options.east, options.north]].to_numpy(float), options.cell)
    # Map coordinates are too large for float32 until they are centred.
    positions -= positions.mean(0)

    warmup, draws = (20, 20) if options.quick else (200, options.draws)
    mcmc = MCMC(smc.ParticleGibbs(home_ranges), num_warmup=warmup, num_samples=draws, num_chains=2)
    mcmc.run(jax.random.key(0), days, positions, positions.std(0))
    posterior, idata = smc.tracking_posterior(mcmc), smc.to_inference_data(mcmc, time=dates)
    print(
        az.summary(idata, var_names=["animal_count", "home_range", "memory", "noise"], round_to=2).to_string()
    )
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
