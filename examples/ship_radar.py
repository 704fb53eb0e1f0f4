"""Boats seen by a ship's radar and by a shore station, with the sensors' quality learnt from the data.

The radar reports range and bearing from wherever the ship is, and the station reports positions. Both miss
boats, and both see waves. The log is simulated; it goes in as a data frame, and the tracks come out as one.
"""

import argparse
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

import numpyro_smc as smc
from numpyro_smc import tracking

# Lengths are in kilometres, and speeds in kilometres a minute. Pairs are for the radar and the station.
TRUTH = {"detection_prob": [0.85, 0.6], "clutter_rate": [2.0, 0.5], "agility": 0.03}
RADAR_NOISE = np.array([0.05, 0.015])  # in range, and in bearing, which is in radians
STATION_NOISE = 0.1
REACH = 25.0  # of the radar
SPEED = 0.25  # the standard deviation of a new boat's speed on each axis
STATE = ["east", "north", "east_speed", "north_speed"]


def radar(state, ship):
    """Returns the mean and covariance of a boat's range and bearing, as seen from the ship."""
    east, north = state[:2] - ship
    return jnp.array([jnp.hypot(east, north), jnp.arctan2(east, north)]), jnp.diag(RADAR_NOISE**2)


def seen_by_radar(y, ship):
    """Returns the mean and covariance of the state of a boat first seen at the range and bearing `y`."""
    along = jnp.array([jnp.sin(y[1]), jnp.cos(y[1])])
    across = jnp.array([jnp.cos(y[1]), -jnp.sin(y[1])])
    # The noise in range lies along the line of sight, and that in bearing across it, growing with the range.
    root = jnp.column_stack([along, y[0] * across]) * RADAR_NOISE
    mean = jnp.append(ship + y[0] * along, jnp.zeros(2))
    cov = (SPEED**2 * jnp.eye(4)).at[:2, :2].set(root @ root.T)
    return mean, cov


def seen_by_station(y):
    """Returns the mean and covariance of the state of a boat first seen at the position `y`."""
    return jnp.append(y, jnp.zeros(2)), jnp.diag(jnp.array([STATION_NOISE, STATION_NOISE, SPEED, SPEED]) ** 2)


def boats(times, sensor, ship, y):
    """Boats keep a nearly constant velocity. `sensor` is 0 for the radar and 1 for the station."""
    detection_prob = numpyro.sample("detection_prob", dist.Beta(2.0, 1.0).expand([2]).to_event(1))
    clutter_rate = numpyro.sample("clutter_rate", dist.LogNormal(0.0, 1.0).expand([2]).to_event(1))
    sailing = tracking.constant_velocity(numpyro.sample("agility", dist.LogNormal(np.log(0.05), 1.0)))
    in_view = [dist.Uniform(0.0, np.array([REACH, 2 * np.pi])), dist.Uniform(-15.0, 15.0).expand([2])]
    smc.multi_target(
        "boat",
        times=times,
        sensor=sensor,
        covariates=ship,
        birth=tracking.from_measurement([seen_by_radar, seen_by_station], in_view),
        transition=lambda state, days: sailing(state, days * 24 * 60),
        observation=[radar, tracking.position_sensor(STATION_NOISE, 2)],
        angles=[[1], []],  # only the radar's second value is an angle
        association=tracking.Scans(
            detection_prob, birth_rate=0.03, clutter_rate=clutter_rate, survival_prob=0.99, initial_rate=3.0
        ),
        clutter=in_view,
        obs=y,
    )


def simulate(num_minutes):
    """Returns the log, and the boats' true positions (minutes, boats, 2).

    A row of the log without values says that a sensor looked and saw nothing.
    """
    rng = np.random.default_rng(0)
    rows = []
    truth = []
    states = np.array([[-6, 4, 0.3, -0.1], [5, 5, -0.25, -0.2], [-3, -5, 0.1, 0.3], [6, -3, -0.3, 0.05]])
    # These are the constant-velocity model's matrices for one minute.
    move = np.kron([[1, 1], [0, 1]], np.eye(2))
    noise = np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))
    for minute, time in enumerate(pd.date_range("2024-06-01 09:00", periods=num_minutes, freq="min")):
        states = states @ move.T + rng.multivariate_normal(np.zeros(4), TRUTH["agility"] ** 2 * noise, 4)
        truth.append(states[:, :2])
        ship = np.array([-5 + 0.3 * minute, -7.0])
        east, north = (truth[-1] - ship).T
        polar = rng.normal(np.column_stack([np.hypot(east, north), np.arctan2(east, north)]), RADAR_NOISE)
        polar[:, 1] %= 2 * np.pi
        views = [(polar, 0, [REACH, 2 * np.pi]), (rng.normal(truth[-1], STATION_NOISE), -15, 15)]
        for sensor, (seen, low, high) in enumerate(views):
            waves = rng.uniform(low, high, (rng.poisson(TRUTH["clutter_rate"][sensor]), 2))
            is_detected = rng.random(4) < TRUTH["detection_prob"][sensor]
            scan = rng.permutation(np.vstack([seen[is_detected], waves]))
            if len(scan) == 0:
                scan = [[np.nan, np.nan]]
            rows += [(time, sensor, *ship, *values) for values in scan]
    columns = ["time", "sensor", "ship_east", "ship_north", "first", "second"]
    return pd.DataFrame(rows, columns=columns), np.array(truth)


def plot(log, truth, tracks, posterior):
    layout = [["map", name] for name in TRUTH]
    figure, axes = plt.subplot_mosaic(layout, figsize=(11, 6), width_ratios=[3, 2], layout="constrained")
    distance, bearing, east, north = log[["first", "second", "ship_east", "ship_north"]].to_numpy().T
    by_radar = np.array([east + distance * np.sin(bearing), north + distance * np.cos(bearing)])
    chart = axes["map"]
    chart.plot(*by_radar[:, log["sensor"] == 0], ".", color="0.6", markersize=4, label="radar")
    chart.plot(
        "first", "second", "x", data=log[log["sensor"] == 1], color="0.6", markersize=4, label="station"
    )
    chart.plot(east, north, "k", linewidth=3, label="ship")
    chart.plot(truth[..., 0], truth[..., 1], "k:", linewidth=1, label=["truth"] + [None] * 3)
    for _, track in tracks.groupby("target"):
        chart.plot(track["east"], track["north"])
    chart.set(aspect="equal", xlabel="east, km", ylabel="north, km", xlim=(-11, 11), ylim=(-11, 11))
    chart.legend(loc="upper left")
    for name, values in TRUTH.items():
        for sensor, value in enumerate(np.atleast_1d(values)):
            draws = posterior.params[name].reshape(len(posterior.weights), -1)[:, sensor]
            colour = f"C{sensor}" if np.ndim(values) else "0.4"
            axes[name].hist(draws, bins=20, alpha=0.6, color=colour, label=["radar", "station"][sensor])
            axes[name].axvline(value, color="k", linestyle=":")
        axes[name].set(xlabel=name, yticks=[])
        axes[name].locator_params("x", nbins=6)
    axes["clutter_rate"].legend(frameon=False)
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--output", type=Path, default=Path("build/ship_radar"), help="folder for the results"
    )
    parser.add_argument("--quick", action="store_true", help="a short run, to see that it works")
    options = parser.parse_args()
    log, truth = simulate(6 if options.quick else 30)

    warmup, draws = (20, 20) if options.quick else (75, 200)
    # With one fixed number of slots there is less to compile.
    kernel = smc.ParticleGibbs(
        boats, filter=smc.RBMCDA(num_particles=4, max_targets=32), association_sweeps=1
    )
    mcmc = MCMC(kernel, num_warmup=warmup, num_samples=draws)
    ship = log[["ship_east", "ship_north"]]
    y = log[["first", "second"]]
    mcmc.run(jax.random.key(0), log["time"], log["sensor"], ship, y)
    posterior = smc.tracking_posterior(mcmc)
    idata = smc.to_inference_data(mcmc)
    print(az.summary(idata, var_names=[*TRUTH, "boat_count"], kind="stats", round_to=3).to_string())
    print(f"True values: {TRUTH}, and 4 boats.\n")
    tracks = posterior.tracks(min_detections=3).to_dataframe(STATE)
    later = posterior.forecast([log["time"].max() + pd.Timedelta(minutes=1)]).to_dataframe(STATE)
    print(later[["target", "time", "alive", "east", "east_std", "north", "north_std"]].to_string(index=False))

    options.output.mkdir(parents=True, exist_ok=True)
    plot(log, truth, tracks, posterior).savefig(options.output / "ship_radar.png", dpi=100)
    tracks.to_csv(options.output / "tracks.csv", index=False)
    smc.save(idata, options.output / "posterior.nc")


if __name__ == "__main__":
    main()
