"""Particle EM and sigma-point EM against direct maximum likelihood: Table 4.1, with PMMH beside them.

Reference: Kokkala, Particle and Sigma-Point Methods for State and Parameter Estimation, section 4.2. It does
not say how long the series are or how their parameters were drawn, so those choices are ours.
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

# The mean and standard deviation with which each series draws its parameters.
PRIORS = {"a": (0.5, 0.1), "b": (25.0, 4.0), "c": (8.0, 2.0), "log_Q": (2.3, 0.5), "log_R": (0.0, 0.5)}
PAPER = {
    "Particle EM": (0.998, 0.945, 0.994, 0.977, 0.792),
    "Sigma-point EM": (0.997, 0.909, 0.989, 0.972, 0.731),
}


def growth(y, length=None):
    a, b, c, log_q, log_r = (numpyro.sample(name, dist.Normal(*law)) for name, law in PRIORS.items())

    def step(x, row):
        t, y_t = row
        mean = a * x + b * x / (1 + x**2) + c * jnp.cos(1.2 * t)
        x = numpyro.sample("x", dist.Normal(mean, jnp.exp(log_q / 2)))
        numpyro.sample("y", dist.Normal(x / 20**0.5, jnp.exp(log_r / 2)), obs=y_t)
        return x, None

    scan(step, numpyro.sample("x0", dist.Normal(0.0, 5**0.5)), (jnp.arange(length or len(y)), y))


def correlation(pairs):
    return np.corrcoef(pairs.T)[0, 1]


def main(quick):
    length, runs, size, iterations = (50, 8, 100, 5) if quick else (100, 20, 500, 40)
    sigma_points = smc.GaussianFilter(rule=smc.rules.GaussHermite(7))
    particles = smc.SIR(num_particles=size)
    learners = {
        "Direct ML": smc.MaximumLikelihood(growth, filter=sigma_points, progress_bar=False),
        "Particle EM": smc.EM(
            growth, filter=particles, max_iterations=iterations, num_samples=50, progress_bar=False
        ),
        "Sigma-point EM": smc.EM(
            growth, filter=sigma_points, tolerance=0.01, max_iterations=iterations, progress_bar=False
        ),
    }
    simulate, rng = simulator(growth, length), np.random.default_rng(0)
    truths = [{name: rng.normal(*law) for name, law in PRIORS.items()} for _ in range(runs)]
    keys = jax.random.split(jax.random.key(0), (runs, 2))
    series = [(key, simulate(data_key, truth)) for (data_key, key), truth in zip(keys, truths, strict=True)]
    fits = {method: [quietly(one.run, *run) for run in series] for method, one in learners.items()}
    estimates = {method: [fit.params for fit in own] for method, own in fits.items()} | {"Truth": truths}

    def correlations(one, other):
        pairs = ([[a[name], b[name]] for a, b in zip(one, other, strict=True)] for name in PRIORS)
        with np.errstate(all="ignore"):
            return [with_error(*over_runs(correlation, pair)) for pair in pairs]

    rows = []
    for method, figures in PAPER.items():
        rows.append([f"{method} with direct ML: paper", *figures])
        rows.append([f"{method} with direct ML", *correlations(estimates[method], estimates["Direct ML"])])
    rows += [[f"{method} with the truth", *correlations(estimates[method], truths)] for method in learners]
    counts = ", ".join(f"{method} {sum(fit.converged for fit in own)}" for method, own in fits.items())
    print_table(
        f"Correlations over {runs} series of {length} steps, N = {size}. Converged: {counts}.",
        ["Estimates", *PRIORS],
        rows,
    )
    if not quick:
        draws = pmmh(growth, particles, 1500)(*series[0])
        rows = [["Truth", *(f"{truths[0][name]:.3g}" for name in PRIORS)]]
        rows += [[method, *(describe_fit(own[0], name) for name in PRIORS)] for method, own in fits.items()]
        rows.append(["PMMH, with the priors", *(describe_draws(draws[name]) for name in PRIORS)])
        print_table("The first of those series", ["Method", *PRIORS], rows)
