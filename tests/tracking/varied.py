"""Walkers on a line with modes, outliers, drift and a field of view, and the sum over all that can happen."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import linalg, special

import numpyro_smc as smc
from numpyro_smc import tracking
from tests.tracking.enumeration import sightings_prior

OPTIONS = "modes", "outliers", "drift", "view"
RATES = np.array([[-0.3, 0.3], [0.6, -0.6]])
INITIAL = np.array([0.7, 0.3])
SHARES = np.array([0.75, 0.25])
BIRTH, CLUTTER, SURVIVAL, NOISE = 0.4, 0.6, 0.8, 0.6


def normal(x, variance):
    return np.exp(-0.5 * x**2 / variance) / np.sqrt(2 * np.pi * variance)


def partitions(count):
    """Every labelling of so many rows, with 0 for clutter."""
    found = [()]
    for _ in range(count):
        found = [(*labels, label) for labels in found for label in range(max(labels, default=0) + 2)]
    return np.array(found)


class Truth(NamedTuple):
    log_likelihood: np.ndarray
    labels: np.ndarray
    joint: np.ndarray
    # Given each labelling: the mean number alive at the end, and for each row that it is in mode 1 and that
    # it is an outlier.
    means: np.ndarray

    def expect(self, values, prior_weights=1.0):
        weights = (self.joint * prior_weights).reshape(len(self.labels), -1).sum(1)
        return np.average(values, axis=0, weights=weights)

    def expected_means(self, prior_weights=1.0):
        weights = (self.joint * prior_weights).reshape(len(self.labels), 1, -1)
        return (self.means.reshape(*self.means.shape[:2], -1) * weights).sum((0, 2)) / weights.sum()


class Varied:
    """Sensor 0 has the outliers and the field of view. The model's argument says which rows it gets."""

    times = np.array([0, 0, 1, 1, 2.5, 3, 4, 4, 5, 6])
    sensor = np.array([0, 0, 0, 1, 0, 0, 0, 0, 1, 0])
    y = np.array([0.0, 1.5, 0.4, 2.6, np.nan, np.nan, -1.2, 1.9, np.nan, np.nan])
    wind = np.array([0, 0, 0.5, -1, -0.8, 0.3, -0.6, 0.4, 0.2, -0.3])
    is_present = ~np.isnan(y)

    def __init__(self, *options, rates=RATES):
        self.options, self.rates = options, rates
        self.data = self.chunk(slice(None))

    def chunk(self, rows):
        return self.times[rows], self.sensor[rows], self.wind[rows], self.y[rows]

    def model(self, times, sensor, wind, y):
        walk = numpyro.sample("walk", dist.LogNormal(0.0, 1.0))

        def carried(x, dt, wind):
            return x + wind * dt, 4 * walk**2 * dt * jnp.eye(1)

        transition = carried if "drift" in self.options else tracking.random_walk(2 * walk)
        if "modes" in self.options:
            transition = tracking.switching([transition, tracking.random_walk(walk / 3)], self.rates, INITIAL)
        sensors = [tracking.position_sensor(NOISE, 1)] * 2
        if "outliers" in self.options:
            sensors[0] = tracking.mixture([sensors[0], lambda x: (x + 1, 4 * jnp.eye(1))], SHARES)
        detection, redetection = [0.7, 0.5], [0.35, 0.5]
        if "view" in self.options:
            detection[0] = lambda x: 0.95 * jax.nn.sigmoid(2 * x[0] - 1)
            redetection[0] = lambda x: jnp.where(x[0] > 0.3, 0.6, 0.0)
        scans = tracking.Scans(detection, BIRTH, CLUTTER, SURVIVAL, redetection)
        smc.multi_target(
            "c",
            times=times,
            sensor=sensor,
            covariates=wind,
            birth=dist.Normal(0.0, 2.0),
            transition=transition,
            observation=sensors,
            association=tracking.Sightings(BIRTH, CLUTTER) if "sightings" in self.options else scans,
            clutter=dist.Uniform(-4.0, 4.0),
            obs=y,
        )

    def _steps(self, mode, dt, row, walk):
        """For each next mode: its probability, and what it adds to the mean and to the variance."""
        steps = [(self.wind[row] * dt * ("drift" in self.options), 4 * walk**2 * dt), (0.0, walk**2 * dt / 9)]
        chances = linalg.expm(self.rates * dt)[mode] if "modes" in self.options else [1.0]
        return [(chance, *step) for chance, step in zip(chances, steps, strict=False)]

    def _reports(self, row):
        """For each component: its probability, bias and variance."""
        if "outliers" in self.options and not self.sensor[row]:
            return [(SHARES[0], 0.0, NOISE**2), (SHARES[1], 1.0, 4.0)]
        return [(1.0, 0.0, NOISE**2)]

    def _detection(self, row, mean, was_missed):
        if self.sensor[row]:
            return 0.5
        if "view" in self.options:
            return 0.6 * (mean > 0.3) if was_missed else 0.95 * special.expit(2 * mean - 1)
        return 0.35 if was_missed else 0.7

    def _track(self, rows, scans, walk):
        """The weight of one target with these rows, and that times each of `Truth.means`."""
        starts = np.unique(scans, return_index=True)[1]
        has_scans = "sightings" not in self.options
        total = 0.0
        for variants in itertools.product(itertools.product([0, 1], repeat=2), repeat=len(rows)):
            weight, mean, variance, last, mode = BIRTH**has_scans + 0 * walk, 0.0, 4.0, None, None
            for row, (new_mode, component) in zip([*rows, None], [*variants, (0, 0)], strict=True):
                stop = len(starts) if row is None else scans[row] + 1
                died = 0.0
                for scan in range(scans[last] + 1 if has_scans and last is not None else stop, stop):
                    start = starts[scan]
                    survival = SURVIVAL ** (self.times[start] > self.times[start - 1])
                    steps = self._steps(mode, self.times[start] - self.times[last], start, walk)
                    predicted = mean + sum(chance * shift for chance, shift, _ in steps)
                    seen = self._detection(start, predicted, scan > scans[last] + 1)
                    died = died + weight * (1 - survival)
                    weight = (
                        weight * survival * (seen if row is not None and scan == scans[row] else 1 - seen)
                    )
                if row is None:
                    marks = np.zeros((2, len(scans)))
                    marks[:, list(rows)] = np.transpose(variants)
                    whole = weight + died
                    total = total + np.array([whole, weight, *np.multiply.outer(marks.ravel(), whole)])
                    break
                firsts = [(one, 0.0, 0.0) for one in (INITIAL if "modes" in self.options else [1.0])]
                steps = (
                    firsts
                    if last is None
                    else self._steps(mode, self.times[row] - self.times[last], row, walk)
                )
                if new_mode >= len(steps) or component >= len(self._reports(row)):
                    break
                (chance, shift, spread), (share, bias, noise) = steps[new_mode], self._reports(row)[component]
                mean, variance = mean + shift, variance + spread
                residual = self.y[row] - mean - bias
                weight = weight * chance * share * normal(residual, variance + noise)
                mean, variance = (
                    mean + variance / (variance + noise) * residual,
                    1 / (1 / variance + 1 / noise),
                )
                last, mode = row, new_mode
        return total

    def exact(self, walk=0.5):
        walk = np.asarray(walk, float)
        scans = np.unique(np.stack([self.times, self.sensor], 1), axis=0, return_inverse=True)[1].ravel()
        present = np.flatnonzero(self.is_present)
        track = functools.cache(lambda rows: self._track(rows, scans, walk))
        labellings, joint, means = [], [], []
        by_sightings = {
            labels: p for (labels, _), p in sightings_prior(self.times[present], BIRTH, CLUTTER).items()
        }
        for labels in partitions(len(present)):
            tracks = [tuple(present[labels == label]) for label in range(1, labels.max() + 1)]
            weight = np.exp(-(BIRTH + CLUTTER) * (scans.max() + 1)) * (CLUTTER / 8) ** (labels == 0).sum()
            if "sightings" in self.options:
                weight = by_sightings[tuple(labels)] / 8 ** (labels == 0).sum()
            elif any(len(set(scans[list(rows)])) < len(rows) for rows in tracks):
                continue
            weight, mean = weight + 0 * walk, np.zeros((1 + 2 * len(scans), *walk.shape))
            for whole, *parts in map(track, tracks):
                weight, mean = weight * whole, mean + np.array(parts) / np.where(whole > 0, whole, 1.0)
            labellings.append(labels), joint.append(weight), means.append(mean)
        return Truth(np.log(np.sum(joint, 0)), np.array(labellings), np.array(joint), np.array(means))

    def summaries(self, num_live, parts):
        """What `Truth.means` is the mean of, from draws whose last axis is that of the rows."""
        flags = [
            np.asarray(parts.get(end, -np.ones((*num_live.shape, 10)))) == 1 for end in ("mode", "component")
        ]
        return np.concatenate([np.asarray(num_live)[..., None], *flags], -1)
