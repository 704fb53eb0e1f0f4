"""Repeating an experiment, and printing its results with their Monte Carlo errors."""

import math

import jax
import numpy as np

NUM_RESAMPLES = 200  # which gives a bootstrap standard error to about 5%


def replicate(function, count, seed=0):
    """Returns `function(key)` for `count` independent keys, compiled once and stacked."""
    keys = jax.random.split(jax.random.key(seed), count)
    return jax.device_get(jax.jit(lambda keys: jax.lax.map(function, keys))(keys))


def with_error(mean, error):
    """Formats a figure with its standard error, rounded to two digits of that error."""
    digits = max(1 - math.floor(math.log10(error)), 0) if 0 < error < math.inf else 2
    return f"{mean:.{digits}f} ± {error:.{digits}f}"


def over_runs(statistic, runs):
    """Returns `statistic(runs)` and its bootstrap standard error. The first axis holds independent runs."""
    runs = np.asarray(runs, float)
    picks = np.random.default_rng(0).integers(len(runs), size=(NUM_RESAMPLES, len(runs)))
    return statistic(runs), np.std([statistic(runs[pick]) for pick in picks], ddof=1)


def rmse(errors):
    """Returns the RMSE of errors (runs, T), over runs and then averaged in time, and its standard error."""
    return over_runs(lambda runs: np.sqrt(np.square(runs).mean(0)).mean(), errors)


def print_table(title, header, rows):
    """Prints a Markdown table under its title."""
    print(f"\n{title}\n")
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
