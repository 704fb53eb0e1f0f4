"""Repeating an experiment, and printing its results with their Monte Carlo errors."""

import math

import jax
import numpy as np


def replicate(function, count, seed=0):
    """`function(key)` for `count` independent keys, compiled once and stacked."""
    keys = jax.random.split(jax.random.key(seed), count)
    return jax.device_get(jax.jit(lambda keys: jax.lax.map(function, keys))(keys))


def with_error(mean, error):
    """A figure with its standard error, rounded to two digits of that error."""
    digits = max(1 - math.floor(math.log10(error)), 0) if 0 < error < math.inf else 2
    return f"{mean:.{digits}f} ± {error:.{digits}f}"


def over_runs(statistic, runs):
    """`statistic(runs)` and its bootstrap standard error, for independent runs along the first axis."""
    runs = np.asarray(runs, float)
    picks = np.random.default_rng(0).integers(len(runs), size=(200, len(runs)))
    return statistic(runs), np.std([statistic(runs[pick]) for pick in picks], ddof=1)


def rmse(errors):
    """The RMSE of errors (runs, T), taken over runs and then averaged over time, and its standard error."""
    return over_runs(lambda runs: np.sqrt(np.square(runs).mean(0)).mean(), errors)


def print_table(title, header, rows):
    """A Markdown table."""
    print(f"\n{title}\n")
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
