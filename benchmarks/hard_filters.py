"""The filters for counts, regimes and jumps, beside pypomp and at ten times the size.

Usage: python -m benchmarks.hard_filters [influenza] [London] [Consett] [growth]
"""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

import numpyro_smc as smc
from benchmarks import epidemic, growth, measles
from benchmarks.clock import median_seconds
from benchmarks.filter_speed import print_row

NUM_RUNS = 24
# The last year from 1950, and the weeks until its end. The published likelihoods are for all 14 years.
PERIODS = {"London": (1963, 730), "Consett": (1951, 104)}


def print_filter(case, name, estimate):
    """Variance falls about as 1 / time, so their product is the time that a variance of 1 would take."""
    estimate = jax.jit(estimate)
    logs = np.array([estimate(key) for key in jax.random.split(growth.KEY, NUM_RUNS)], float)
    seconds = median_seconds(functools.partial(estimate, growth.KEY), 3)
    variance = logs.var(ddof=1)
    figures = f"{logsumexp(logs) - np.log(NUM_RUNS):.1f}", f"{variance:.2g}", f"{seconds:.3g}"
    print_row(case, name, *figures, f"{variance * seconds:.2g}")


def influenza():
    counts = epidemic.daily_counts()
    pf = smc.TwistedPF(epidemic.school, num_particles=64, num_fits=1)
    print_filter("Influenza", str(pf.algorithm), lambda key: pf.log_likelihood(key, counts))
    print_filter("Influenza", "pypomp, 20,000", epidemic.in_pypomp(20_000).func)


def town(name):
    import pypomp
    from pypomp.models import UKMeasles

    last_year, num_weeks = PERIODS[name]
    at = measles.estimates(name)
    days = measles.days_of(name, num_weeks)
    model = functools.partial(measles.published, at, days)
    if name == "London":
        pf = smc.TwistedPF(model, num_particles=128, num_fits=1)
    else:
        pf = smc.AutoFilter(model).chosen()
    print_filter(name, str(pf.algorithm), pf.log_likelihood)
    peer = UKMeasles.pomp(name, pypomp.PompParameters(at), model="001", last_year=last_year)
    peer.ys["cases"] = days.report[~np.isnan(days.report)]
    peer = peer.to_struct()
    theta = jnp.array([[at[parameter] for parameter in peer.param_names]])

    def estimate(key):
        return pypomp.functional.pfilter(peer, theta, 2000, key.reshape(1, 1))["logLik"].sum()

    print_filter(name, "pypomp, 2,000", estimate)


if __name__ == "__main__":
    parts = sys.argv[1:] or ["influenza", "London", "Consett", "growth"]
    print_row("Case", "Filter", "Log of the mean", "Variance", "Seconds", "Variance times seconds")
    print_row(*["---"] * 6)
    for part in parts:
        if part == "influenza":
            influenza()
        elif part == "growth":
            growth.print_table(growth.DISCRETE_JOBS)
        else:
            town(part)
