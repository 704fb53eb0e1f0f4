"""Pedestrians from a detector's boxes, with every parameter learnt from those boxes alone.

By default the boxes are the sample tracker output for TUD-Campus (Andriluka, Roth and Schiele; by way
of MOTChallenge) that comes with motmetrics, stripped of its identities. `--detections` takes a file
with the columns frame, left, top, width, height. Ground truth, with an id column, only scores the result.
"""

import argparse
from importlib import resources
from pathlib import Path

import arviz as az
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import motmetrics
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import MCMC

import numpyro_smc as smc
from numpyro_smc import tracking

BOX = ["left", "top", "width", "height"]
STATE = ["x", "y", "width", "height", "x_speed", "y_speed"]


def walkers(frames, boxes):
    """A box is its centre and size in pixels. The centre has a velocity, and the size drifts."""
    noise = numpyro.sample("noise", dist.LogNormal(np.log(8.0), 1.0).expand([4]).to_event(1))
    agility = numpyro.sample("agility", dist.LogNormal(np.log(0.3), 1.0))
    growth = numpyro.sample("growth", dist.LogNormal(0.0, 1.0))
    speed = numpyro.sample("speed", dist.LogNormal(np.log(3.0), 1.0).expand([2]).to_event(1))
    association = tracking.Scans(
        detection_prob=numpyro.sample("detection_prob", dist.Beta(2.0, 1.0)),
        birth_rate=numpyro.sample("birth_rate", dist.LogNormal(np.log(0.1), 1.0)),
        clutter_rate=numpyro.sample("clutter_rate", dist.LogNormal(np.log(0.3), 1.0)),
        survival_prob=numpyro.sample("survival_prob", dist.Beta(20.0, 1.0)),
    )
    moving = np.array([0, 1, 4, 5])

    def transition(state, dt):
        mean, cov = tracking.constant_velocity(agility)(state[moving], dt)
        drift = growth**2 * dt * jnp.diag(jnp.array([0.0, 0, 1, 1, 0, 0]))
        return state.at[moving].set(mean), drift.at[np.ix_(moving, moving)].set(cov)

    anywhere = dist.Normal(np.nanmean(boxes, 0), np.nanstd(boxes, 0))
    smc.multi_target(
        "person",
        times=frames,
        birth=dist.Normal(jnp.append(anywhere.loc, jnp.zeros(2)), jnp.append(anywhere.scale, speed)),
        transition=transition,
        observation=tracking.position_sensor(noise, 4),
        association=association,
        clutter=anywhere,
        obs=boxes,
    )


def read_boxes(path, sample, columns):
    if path is None:
        packaged = resources.files("motmetrics") / "data" / "TUD-Campus" / sample
        return pd.read_csv(packaged, header=None, usecols=range(6), names=["frame", "id", *BOX])[columns]
    try:
        # Given a header, pandas would take a row's surplus cell for an index, and shift the others.
        cells = pd.read_csv(path, header=None, dtype=str, skipinitialspace=True).dropna(how="all")
        table = pd.DataFrame(cells[1:].to_numpy(), columns=cells.iloc[0].str.strip())[columns].astype(float)
        if table.empty or not np.isfinite(table).all(axis=None) or (table["frame"] % 1).any():
            raise ValueError("it needs rows, a number in every cell, and whole numbers as frames")
        return table.astype({"frame": int})
    except (KeyError, OSError, ValueError) as error:
        raise SystemExit(
            f"Cannot read {path}: {error}. It must be a plain CSV file with the columns {columns}."
        ) from None


def as_scans(detections):
    """Frames, and boxes by their centres. A frame with no detection gets a row of NaN."""
    frames = pd.DataFrame({"frame": range(detections["frame"].min(), detections["frame"].max() + 1)})
    rows = frames.merge(detections, how="left")
    corners, sizes = rows[BOX[:2]].to_numpy(), rows[BOX[2:]].to_numpy()
    return rows["frame"].to_numpy(), np.hstack([corners + sizes / 2, sizes])


def confirmed(tracks):
    """The tracks with more than three detections, which is when SORT begins to report one."""
    return tracks.groupby("target").filter(lambda track: (track["row"] >= 0).sum() > 3)


def score(tracks, truth, suffix=""):
    """The CLEAR MOT figures, where boxes match if their overlap is at least half of their union."""
    found = tracks[[f"{name}{suffix}" for name in STATE[:4]]].to_numpy()
    found = np.hstack([found[:, :2] - found[:, 2:] / 2, found[:, 2:]])
    tally = motmetrics.MOTAccumulator(auto_id=True)
    for frame in np.union1d(truth["frame"], tracks["time"]):
        real, is_now = truth[truth["frame"] == frame], (tracks["time"] == frame).to_numpy()
        distance = 1 - motmetrics.distances.boxiou(real[BOX].to_numpy(float)[:, None], found[is_now][None])
        tally.update(
            real["id"].astype(int), tracks["target"][is_now], np.where(distance > 0.5, np.nan, distance)
        )
    wanted = ["mota", "idf1", "num_false_positives", "num_misses", "num_switches"]
    return motmetrics.metrics.create().compute(tally, metrics=wanted).round(3).to_string(index=False)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--detections", type=Path)
    parser.add_argument("--truth", type=Path)
    parser.add_argument(
        "--output", type=Path, default=Path("build/pedestrians"), help="folder for the results"
    )
    parser.add_argument(
        "--quick", action="store_true", help="a short run on ten frames, to see that it works"
    )
    options = parser.parse_args()
    detections = read_boxes(options.detections, "test.txt", ["frame", *BOX])
    frames, boxes = as_scans(detections[detections["frame"] <= (10 if options.quick else np.inf)])

    warmup, draws = (20, 20) if options.quick else (150, 250)
    # With one fixed number of slots there is less to compile.
    kernel = smc.ParticleGibbs(
        walkers, filter=smc.RBMCDA(num_particles=4, max_targets=64), association_sweeps=1
    )
    mcmc = MCMC(kernel, num_warmup=warmup, num_samples=draws, num_chains=2)
    mcmc.run(jax.random.key(0), frames, boxes)
    posterior, idata = smc.tracking_posterior(mcmc), smc.to_inference_data(mcmc)
    print(az.summary(idata, var_names=[*posterior.params, "person_count"], round_to=3).to_string())
    tracks = posterior.tracks().to_dataframe(STATE)
    if options.truth or not options.detections:
        truth = read_boxes(options.truth, "gt.txt", ["frame", "id", *BOX])
        truth = truth[truth["frame"] <= frames.max()] if options.quick else truth
        for title, shown, suffix in [
            ("All tracks, smoothed", tracks, ""),
            ("Confirmed tracks, smoothed", confirmed(tracks), ""),
            ("Confirmed tracks, filtered", confirmed(tracks), "_filtered"),
        ]:
            print(f"\n{title}:\n{score(shown, truth, suffix)}")

    figure, (top, bottom) = plt.subplots(
        2, figsize=(10, 7), height_ratios=[3, 1], sharex=True, layout="constrained"
    )
    top.plot(frames, boxes[:, 0], ".", color="0.6", markersize=3)
    smc.plot_tracks(posterior, elements=[0], ax=top).set(xlabel="", ylabel="horizontal position, pixels")
    smc.plot_count(posterior, over_time=True, ax=bottom).set(xlabel="frame")
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "pedestrians.png", dpi=100)
    tracks.to_csv(options.output / "tracks.csv", index=False)
    smc.save(idata, options.output / "posterior.nc")


if __name__ == "__main__":
    numpyro.set_host_device_count(2)
    main()
