"""Molecules that bind and come free: both diffusion coefficients, from positions that nobody has linked.

Give a CSV file with a frame and two coordinates in each row; without one, a simulated file is written and
used. Coefficients are in squared units of the coordinates for each frame, or each second with `--interval`.
"""

import argparse
import itertools
from pathlib import Path

import arviz as az
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import MCMC
from scipy import optimize, spatial

import numpyro_smc as smc
from numpyro_smc import tracking

if __package__:
    from examples.csv_files import add_file_options, read_columns
else:  # run as a script
    from csv_files import add_file_options, read_columns

TRUTH = np.array([0.0005, 0.02])  # the simulation's coefficients, bound and free
REACH = 0.5  # of the usual linking, as a share of the typical distance between molecules


def molecules(frames, positions, spacing):
    """Each molecule diffuses slowly while it is bound, and fast while it is free.

    `frames` (n,) and `positions` (n, 2) have a row of NaN for a frame without any. `spacing` is the typical
    distance to a neighbour, which sets the scale of the priors.
    """
    free = numpyro.sample("free", dist.LogNormal(2 * np.log(spacing / 10), 2.0))
    bound = numpyro.deterministic("bound", free * numpyro.sample("ratio", dist.Beta(1.0, 4.0)))
    noise = numpyro.sample("noise", dist.LogNormal(np.log(spacing / 50), 1.0))
    release = numpyro.sample("release_rate", dist.LogNormal(-2.5, 1.0))
    binding = numpyro.sample("binding_rate", dist.LogNormal(-2.5, 1.0))
    association = tracking.Scans(
        detection_prob=numpyro.sample("detection_prob", dist.Beta(9.0, 1.0)),
        birth_rate=numpyro.sample("birth_rate", dist.LogNormal(-1.0, 2.0)),
        clutter_rate=numpyro.sample("clutter_rate", dist.LogNormal(0.0, 2.0)),
        survival_prob=numpyro.sample("survival_prob", dist.Beta(20.0, 1.0)),
        initial_rate=float(np.sum(frames == frames.min())),
    )
    field = dist.Uniform(np.nanmin(positions, 0) - spacing, np.nanmax(positions, 0) + spacing)
    smc.multi_target(
        "molecule",
        times=frames,
        birth=tracking.from_measurement(lambda y: (y, noise**2 * jnp.eye(2)), field),
        # A coefficient D gives each coordinate the variance 2 D in a unit of time.
        transition=tracking.switching(
            [tracking.random_walk(jnp.sqrt(2 * coefficient)) for coefficient in (bound, free)],
            rates=jnp.array([[-release, release], [binding, -binding]]),
            initial=jnp.array([binding, release]) / (binding + release),
        ),
        observation=tracking.position_sensor(noise, 2),
        association=association,
        clutter=field,
        obs=positions,
    )


def write_simulated(path, num_frames):
    """Writes the positions of 80 molecules, with a few missed and a few false."""
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 25, (80, 2))
    is_free = rng.random(80) < 0.5
    tables = []
    for frame in range(num_frames):
        seen = rng.normal(places, 0.02)[rng.random(80) < 0.95]
        spots = rng.permutation(np.vstack([seen, rng.uniform(0, 25, (rng.poisson(1), 2))]))
        tables.append(pd.DataFrame(spots, columns=["x", "y"]).assign(frame=frame))
        is_free ^= rng.random(80) < 0.05
        places = rng.normal(places, np.sqrt(2 * TRUTH[is_free.astype(int), None]))
    pd.concat(tables)[["frame", "x", "y"]].round(4).to_csv(path, index=False)


def usual_estimate(scans, reach):
    """Links each frame to the next by least squares, and returns the coefficient of the mean square step."""
    squares = []
    for earlier, later in itertools.pairwise(scans):
        costs = np.minimum(spatial.distance.cdist(earlier, later, "sqeuclidean"), reach**2)
        linked = costs[optimize.linear_sum_assignment(costs)]
        squares += list(linked[linked < reach**2])
    return np.mean(squares) / 4


def parse_options():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("csv", nargs="?", type=Path)
    for name in ("frame", "x", "y"):
        parser.add_argument(f"--{name}", default=name, help=f"the name of the {name} column")
    parser.add_argument("--interval", type=float, default=1.0, help="the seconds from one frame to the next")
    add_file_options(parser)
    parser.add_argument("--output", type=Path, default=Path("build/molecules"), help="folder for the results")
    parser.add_argument("--quick", action="store_true", help="a short run, to see that it works")
    return parser.parse_args()


def main():
    options = parse_options()
    options.output.mkdir(parents=True, exist_ok=True)
    if options.csv is None:
        options.csv = options.output / "simulated.csv"
        write_simulated(options.csv, 4 if options.quick else 25)
        print(f"The simulation has the coefficients {TRUTH[0]} and {TRUTH[1]} for each frame.")
    table = read_columns(
        options.csv,
        {options.frame: "whole number", options.x: "number", options.y: "number"},
        encoding=options.encoding,
        decimal=options.decimal,
        remedy="Name yours with --frame, --x and --y",
    ).set_axis(["frame", "x", "y"], axis=1)
    every = range(table["frame"].min(), table["frame"].max() + 1)
    scans = [table.loc[table["frame"] == frame, ["x", "y"]].to_numpy() for frame in every]
    gaps = [spatial.KDTree(scan).query(scan, 2)[0][:, 1] for scan in scans if len(scan) > 1]
    if len(every) < 3 or not gaps:
        raise SystemExit(f"{options.csv} needs at least 3 frames, and two molecules in one of them.")
    spacing = np.median(np.concatenate(gaps))
    rows = pd.DataFrame({"frame": every}).merge(table, how="left")
    positions = (rows[["x", "y"]] - rows[["x", "y"]].mean()).to_numpy()

    warmup, draws = (20, 20) if options.quick else (200, 300)
    mcmc = MCMC(smc.ParticleGibbs(molecules, max_tree_depth=4), num_warmup=warmup, num_samples=draws)
    mcmc.run(jax.random.key(0), rows["frame"].to_numpy(), positions, spacing)
    posterior = smc.tracking_posterior(mcmc)
    idata = smc.to_inference_data(mcmc, log_likelihood=False)
    print(az.summary(idata, var_names=[*posterior.params, "molecule_count"], kind="stats").to_string())
    coefficients = {name: mcmc.get_samples()[name] / options.interval for name in ("bound", "free")}
    usual = usual_estimate(scans, REACH * spacing) / options.interval
    for name, values in coefficients.items():
        lower, median, upper = np.quantile(values, [0.05, 0.5, 0.95])
        print(f"When {name}, D is {median:.3g} (90% interval {lower:.3g} to {upper:.3g}).")
    print(f"The mean square step of linked tracks gives one coefficient, {usual:.3g}.")

    tracks = posterior.tracks(min_detections=2).to_dataframe(["x", "y"])
    tracks[["x", "y", "x_filtered", "y_filtered"]] += np.tile(rows[["x", "y"]].mean(), 2)
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 5), layout="constrained")
    for _, track in tracks.groupby("id"):
        left.plot(track["x"], track["y"], color="0.7", linewidth=0.8)
    for mode, (name, values) in enumerate(coefficients.items()):
        left.plot(
            *tracks.loc[tracks["mode"] == mode, ["x", "y"]].to_numpy().T, ".", markersize=2, zorder=3 - mode
        )
        right.hist(values, np.geomspace(min(values), max(values), 15), label=name)
    right.axvline(usual, color="black", linestyle="--", label="linked tracks")
    left.set(aspect="equal", xlabel="x", ylabel="y", title="Tracks, coloured by mode")
    right.set(xscale="log", xlabel="diffusion coefficient", ylabel="draws", title="Posteriors")
    right.legend(loc="upper center", bbox_to_anchor=(0.42, 1))
    figure.savefig(options.output / "molecules.png", dpi=100)
    tracks.to_csv(options.output / "tracks.csv", index=False)
    smc.save(idata, options.output / "posterior.nc")


if __name__ == "__main__":
    main()
