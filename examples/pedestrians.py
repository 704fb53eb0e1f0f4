"""Pedestrians from a detector's boxes, with every parameter learnt from those boxes alone.

By default the boxes are the sample tracker output for TUD-Campus (Andriluka, Roth and Schiele; by way
of MOTChallenge) that comes with motmetrics, stripped of its identities. `--detections` takes a file in
MOTChallenge's format, or with the columns frame, left, top, width, height and perhaps score. Ground truth,
with an id column, only scores the result.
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
from numpyro.infer import MCMC, init_to_median
from scipy import special

import numpyro_smc as smc
from numpyro_smc import tracking

if __package__:
    from examples.csv_files import add_file_options, read_columns
else:  # run as a script
    from csv_files import add_file_options, read_columns

BOX = ["left", "top", "width", "height"]
MOT_COLUMNS = ["frame", "id", *BOX, "score"]
STATE = ["x", "y", "log_width", "log_height", "x_speed", "y_speed"]


def walkers(frames, boxes, ranks):
    """A box is its centre in pixels and the logs of its size. The centre has a velocity, and the size drifts.

    `ranks` place the detector's scores between 0 and 1, or are None.
    """
    noise = numpyro.sample("noise", dist.LogNormal(np.log(0.05), 1.0).expand([4]).to_event(1))
    agility = numpyro.sample("agility", dist.LogNormal(np.log(0.3), 1.0))
    growth = numpyro.sample("growth", dist.LogNormal(np.log(0.01), 1.0))
    speed = numpyro.sample("speed", dist.LogNormal(np.log(3.0), 1.0).expand([2]).to_event(1))
    association = tracking.Scans(
        detection_prob=numpyro.sample("detection_prob", dist.Beta(2.0, 1.0)),
        # Someone who is hidden in one frame is likely to be hidden in the next.
        redetection_prob=numpyro.sample("redetection_prob", dist.Beta(1.0, 2.0)),
        birth_rate=numpyro.sample("birth_rate", dist.LogNormal(np.log(0.1), 1.0)),
        initial_rate=max(np.isfinite(boxes[frames == frames.min(), 0]).sum(), 1.0),
        clutter_rate=numpyro.sample("clutter_rate", dist.LogNormal(np.log(0.3), 1.0)),
        survival_prob=numpyro.sample("survival_prob", dist.Beta(20.0, 1.0)),
    )
    # A tall box has a vague centre. A low score makes all of a box vaguer, and more likely to be clutter.
    heights = np.exp(boxes[:, 3:])
    scales = heights ** np.array([1, 1, 0, 0])  # the height for x and y, and 1 for the logs of the size
    attributes = None
    if ranks is not None:
        scales = scales * numpyro.sample("blur", dist.LogNormal(1.0, 1.0)) ** (0.5 - ranks[:, None])
        tilts = numpyro.sample("score_tilt", dist.LogNormal(0.5, 1.0).expand([2]).to_event(1))
        attributes = score_densities(tilts, ranks)
    # A box around part of a person, or around two, is far off.
    stray = numpyro.sample("stray", dist.LogNormal(np.log(0.2), 0.5).expand([4]).to_event(1))
    share = numpyro.sample("stray_share", dist.Beta(2.0, 10.0))

    def detector(errors):
        return lambda state, scale: (state[:4], jnp.diag(jnp.square(errors * scale)))

    moving = np.array([0, 1, 4, 5])  # the places in STATE of the centre and its velocity

    def transition(state, dt):
        mean, cov = tracking.constant_velocity(agility)(state[moving], dt)
        drift = growth**2 * dt * jnp.diag(jnp.array([0.0, 0, 1, 1, 0, 0]))
        return state.at[moving].set(mean), drift.at[np.ix_(moving, moving)].set(cov)

    # Boxes of one camera are alike: the lower in the picture, the larger.
    seen = boxes[np.isfinite(boxes[:, 0])]
    mean = seen.mean(0)
    cov = np.cov(seen.T, bias=True) + np.diag([1.0, 1.0, 1e-3, 1e-3])  # not singular, however few boxes
    birth_cov = jnp.diag(jnp.append(np.zeros(4), speed**2)).at[:4, :4].set(cov)
    smc.multi_target(
        "person",
        times=frames,
        birth=(np.append(mean, [0, 0]), birth_cov),
        transition=transition,
        covariates=scales,
        observation=tracking.mixture([detector(noise), detector(noise + stray)], [1 - share, share]),
        attributes=attributes,
        association=association,
        clutter=dist.MultivariateNormal(mean, cov),
        obs=boxes,
    )


def read_boxes(path, sample, columns, encoding=None, decimal=None):
    """Reads the `columns`, and the score if the file has one. Ground truth loses its ignored rows.

    Without a `path` it reads the file named `sample` that comes with motmetrics.
    """
    path = path or resources.files("motmetrics") / "data" / "TUD-Campus" / sample
    table = read_columns(
        path,
        dict.fromkeys([*columns, "score"], "number") | {"frame": "whole number"},
        optional=["score"],
        default_header=MOT_COLUMNS,
        encoding=encoding,
        decimal=decimal,
        remedy=f"Its header needs {columns}",
    )
    if not (table[["width", "height"]] > 0).all(axis=None):
        raise SystemExit(f"Cannot read {path}: every box needs a positive width and height.")
    # In ground truth MOTChallenge uses the score's column as a flag: 0 for a box that does not count.
    return table[table["score"] != 0] if "id" in columns and "score" in table else table


def as_scans(detections):
    """Returns frames (n,), boxes (n, 4), and the scores' ranks (n,), or None if the scores tell nothing.

    A frame with no detection gets a box of NaN, which tells the model that the detector looked.
    """
    frames = pd.DataFrame({"frame": range(detections["frame"].min(), detections["frame"].max() + 1)})
    rows = frames.merge(detections, how="left")
    corners = rows[["left", "top"]].to_numpy()
    sizes = rows[["width", "height"]].to_numpy()
    ranks = None
    if "score" in rows and rows["score"].nunique() > 1:
        ranks = ((rows["score"].rank() - 0.5) / len(detections)).fillna(0.5).to_numpy()
    return rows["frame"].to_numpy(), np.hstack([corners + sizes / 2, np.log(sizes)]), ranks


def score_densities(tilts, ranks):
    """Returns the log-densities of the scores' ranks for a person's box, and for a false one."""
    return dist.Beta(tilts[..., :1], 1.0).log_prob(ranks), dist.Beta(1.0, tilts[..., 1:]).log_prob(ranks)


def likely_people(posterior, ranks):
    """Returns those of the representative tracks that are more likely people than not.

    A detector repeats its mistakes, so false boxes form tracks too. In each draw, a track is a person or such
    a mistake by the odds of all its scores, under the two laws that were learnt.
    """
    labels = np.asarray(posterior.associations)
    chances = 1.0 * (labels > 0)  # (draws, boxes), that a box shows a person
    if ranks is not None:
        log_odds = np.subtract(*score_densities(posterior.params["score_tilt"], ranks))
        of_tracks = [np.bincount(own, odds)[own] for own, odds in zip(labels, log_odds, strict=True)]
        chances *= special.expit(of_tracks)
    tracks = posterior.tracks().to_dataframe(STATE)
    of_rows = pd.Series(chances.mean(0)[tracks["row"]]).where(tracks["row"] >= 0)
    return tracks[of_rows.groupby(tracks["target"]).transform("mean") > 0.5]


def as_boxes(tracks, suffix=""):
    """Returns the tracks in MOTChallenge's columns. The suffix "_filtered" picks the filtered states."""
    x, y, *logs = tracks[[f"{name}{suffix}" for name in STATE[:4]]].to_numpy().T
    width, height = np.exp(logs)
    boxes = {
        "frame": tracks["time"].astype(int),
        "id": tracks["target"],
        "left": x - width / 2,
        "top": y - height / 2,
        "width": width,
        "height": height,
        "score": 1,
    }
    return pd.DataFrame(boxes).sort_values(["frame", "id"])


def score(found, truth):
    """Returns the CLEAR MOT figures. Boxes match if their overlap is at least half of their union."""
    tally = motmetrics.MOTAccumulator(auto_id=True)
    for frame in np.union1d(truth["frame"], found["frame"]):
        real = truth[truth["frame"] == frame]
        own = found[found["frame"] == frame]
        overlap = motmetrics.distances.boxiou(
            real[BOX].to_numpy(float)[:, None], own[BOX].to_numpy(float)[None]
        )
        tally.update(real["id"].astype(int), own["id"], np.where(overlap < 0.5, np.nan, 1 - overlap))
    wanted = ["mota", "idf1", "num_false_positives", "num_misses", "num_switches"]
    return motmetrics.metrics.create().compute(tally, metrics=wanted).round(3).to_string(index=False)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--detections", type=Path)
    parser.add_argument("--truth", type=Path)
    add_file_options(parser)
    parser.add_argument(
        "--output", type=Path, default=Path("build/pedestrians"), help="folder for the results"
    )
    parser.add_argument(
        "--quick", action="store_true", help="a short run on ten frames, to see that it works"
    )
    options = parser.parse_args()
    detections = read_boxes(
        options.detections, "test.txt", ["frame", *BOX], options.encoding, options.decimal
    )
    truth = read_boxes(options.truth, "gt.txt", ["frame", "id", *BOX], options.encoding, options.decimal)
    last = detections["frame"].min() + 9 if options.quick else np.inf
    frames, boxes, ranks = as_scans(detections[detections["frame"] <= last])

    warmup, draws = (20, 20) if options.quick else (100, 100)
    # With one fixed number of slots there is less to compile.
    _, boxes_per_frame = np.unique(frames, return_counts=True)
    tracker = smc.RBMCDA(num_particles=4, max_targets=32 + 2 * boxes_per_frame.max())
    kernel = smc.ParticleGibbs(walkers, filter=tracker, max_tree_depth=3, init_strategy=init_to_median)
    mcmc = MCMC(kernel, num_warmup=warmup, num_samples=draws)
    mcmc.run(jax.random.key(0), frames, boxes, ranks)
    posterior = smc.tracking_posterior(mcmc)
    idata = smc.to_inference_data(mcmc)
    print(
        az.summary(idata, var_names=[*posterior.params, "person_count"], kind="stats", round_to=3).to_string()
    )
    tracks = likely_people(posterior, ranks)
    print(f"\n{tracks['target'].nunique()} tracks are more likely people than not.")
    if options.truth or not options.detections:
        for title, suffix in [("Smoothed", ""), ("Filtered", "_filtered")]:
            print(f"\n{title}:\n{score(as_boxes(tracks, suffix), truth[truth['frame'] <= last])}")

    figure, (top, bottom) = plt.subplots(
        2, figsize=(10, 6), height_ratios=[3, 1], sharex=True, layout="constrained"
    )
    top.plot(frames, boxes[:, 0], ".", color="0.5", markersize=4, label="detections")
    for _, track in tracks.groupby("target"):
        margin = 1.645 * track["x_std"]  # holds 90% of a Gaussian
        top.plot(track["time"], track["x"])
        top.fill_between(track["time"], track["x"] - margin, track["x"] + margin, alpha=0.25)
    top.set(title="Smoothed tracks, with 90% bands", ylabel="horizontal position, pixels")
    top.legend()
    smc.plot_count(posterior, over_time=True, ax=bottom).set(xlabel="frame")
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "pedestrians.png", dpi=100)
    tracks.to_csv(options.output / "tracks.csv", index=False)
    with_unused = as_boxes(tracks).assign(x=-1, y=-1, z=-1)
    with_unused.to_csv(options.output / "tracks.txt", header=False, index=False, float_format="%.2f")
    smc.save(idata, options.output / "posterior.nc")


if __name__ == "__main__":
    main()
