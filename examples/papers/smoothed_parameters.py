"""A parameter as the smoothed mode at time 0: Tables IV and V, beside maximum likelihood and PMMH.

Reference: Saha, Mandal, Bagchi, Boers and Driessen, Particle Based Smoothed Marginal MAP Estimation For
General State Space Models, section III-C.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan

import numpyro_smc as smc
from examples.papers.estimators import describe_draws, describe_fit, pmmh, quietly, simulator
from examples.papers.report import over_runs, print_table, with_error


def linear(y, length=None):
    theta = numpyro.sample("theta", dist.Uniform(-5.0, 5.0))

    def step(x, y_t):
        x = numpyro.sample("x", dist.Normal(theta * x, 1.0))
        numpyro.sample("y", dist.Normal(x, 0.1**0.5), obs=y_t)
        return x, None

    scan(step, numpyro.sample("x0", dist.Normal(0.0, 5**0.5)), y, length=length)


def growth(y, length=None):
    theta = numpyro.sample("theta", dist.Uniform(-50.0, 50.0))

    def step(x, row):
        t, y_t = row
        x = numpyro.sample("x", dist.Normal(x / 2 + theta * x / (1 + x**2) + 8 * jnp.cos(1.2 * t), 10**0.5))
        numpyro.sample("y", dist.Normal(x**2 / 20, 1.0), obs=y_t)
        return x, None

    times = jnp.arange(1, (length or len(y)) + 1)
    scan(step, numpyro.sample("x0", dist.Normal(0.0, 5**0.5)), (times, y))


# The model, the truth, the prior's bound, the walk's variance, the paper's mean and sd, and PMMH's filter.
TABLES = {
    "IV": (linear, 0.5, 5.0, 0.0025, (0.422, 0.265), smc.GaussianFilter()),
    "V": (growth, 25.0, 50.0, 5.0, (27.259, 1.241), smc.SIR(num_particles=2000)),
}


def main(quick):
    # The walk of Table V forgets within 60 steps.
    length = 60 if quick else 500
    size = 1000
    num_series = 10
    repeats = 3
    rows = []
    comparison = []
    for table in ["V"] if quick else TABLES:
        model, truth, bound, variance, paper, pf = TABLES[table]
        simulate = simulator(model, length)
        series = [simulate(key, {"theta": truth}) for key in jax.random.split(jax.random.key(0), num_series)]
        # Our walk is on the logit of the interval. This scale gives it the paper's variance at the truth.
        scale = variance**0.5 * 2 * bound / (bound**2 - truth**2)
        learner = smc.SmoothedMAP(model, filter=smc.AugmentedPF(num_particles=size, scale=scale))
        keys = jax.random.split(jax.random.key(1), (num_series, repeats))
        fits = [[quietly(learner.run, key, y) for key in own] for own, y in zip(keys, series, strict=True)]
        estimates = np.array([[fit.params["theta"] for fit in own] for own in fits])
        statistics = [
            np.mean,
            lambda runs: runs.std(ddof=1),
            lambda runs: runs.var(1, ddof=1).mean() ** 0.5,  # between the runs on one series
        ]
        figures = [with_error(*over_runs(statistic, estimates)) for statistic in statistics]
        converged = sum(fit.converged for own in fits for fit in own)
        rows.append([table, truth, *paper, *figures, f"{converged} of {estimates.size}"])
        if not quick:
            fit = smc.MaximumLikelihood(model, filter=pf, progress_bar=False).run(keys[0, 0], series[0])
            draws = pmmh(model, pf, 450 if table == "V" else 3000)(keys[0, 0], series[0])["theta"]
            shown = ", ".join(f"{estimate:.3g}" for estimate in estimates[0])
            comparison.append([table, truth, shown, describe_fit(fit, "theta"), describe_draws(draws)])
    print_table(
        f"SmoothedMAP, {num_series} series of {length} steps with {repeats} runs each, N = {size}",
        ["Table", "Truth", "Paper: mean", "Paper: sd", "Mean", "sd", "sd on one series", "Converged"],
        rows,
    )
    if comparison:
        header = ["Table", "Truth", "SmoothedMAP", "MaximumLikelihood", "PMMH"]
        print_table("The first of those series", header, comparison)
