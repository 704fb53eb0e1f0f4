"""Split-Gaussian proposals against Laplace's, on a Poisson regression whose coefficients drift.

Laplace's proposal is too narrow where the rate is low, so its weights are unbounded, and a typical run
underestimates a quantity that depends on that tail.

Reference: Kokkala, Particle and Sigma-Point Methods for State and Parameter Estimation, section 4.3 and
Figure E.1 of the errata. It gives the model's form and the quantity. The numbers here are our own.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from scipy import stats

import numpyro_smc as smc
from examples.papers.report import over_runs, print_table, replicate, with_error

PERSISTENCE = 0.8
NOISE = 0.8
STEPS = 50
COVARIATES = np.column_stack([np.ones(STEPS), np.sin(np.arange(STEPS))])
PROPOSALS = {
    "Bootstrap": None,
    "Laplace": smc.proposals.Laplace(defensive=0),
    "Laplace, 5% from the transition": smc.proposals.Laplace(),
    "Split, Geweke's": smc.proposals.SplitGaussian(form="geweke", defensive=0),
    "Split, continuous": smc.proposals.SplitGaussian(defensive=0),
    "Split, bounded": smc.proposals.SplitGaussian(form="bounded", defensive=0),
}


def regression(counts):
    def step(x, row):
        covariates, count = row
        x = numpyro.sample("x", dist.Normal(PERSISTENCE * x, NOISE).to_event(1))
        numpyro.sample("count", dist.Poisson(jnp.exp(covariates @ x)), obs=count)
        return x, None

    scan(step, jnp.zeros(2), (COVARIATES, counts))


def simulate():
    """Returns counts from the model, except that the first two are set to 3 and 5."""
    rng = np.random.default_rng(0)
    x = np.zeros(2)
    counts = []
    for covariates in COVARIATES:
        x = PERSISTENCE * x + NOISE * rng.normal(size=2)
        counts.append(rng.poisson(np.exp(covariates @ x)))
    return np.array([3, 5, *counts[2:]])


def tail_quantity(log_rates, weights):
    """Returns the fourth central moment of 1 / rate."""
    values = jnp.exp(-log_rates)
    return (weights * (values - (weights * values).sum()) ** 4).sum()


def exact_tail_quantity(counts):
    """Returns that moment at the second step, from a grid over the first two log-rates."""
    over_time = NOISE**2 * np.array([[1, PERSISTENCE], [PERSISTENCE, 1 + PERSISTENCE**2]])
    log_rates = np.linspace(-8, 5, 600)
    grid = np.stack(np.meshgrid(log_rates, log_rates), -1)
    weights = stats.multivariate_normal.pdf(grid, cov=over_time * (COVARIATES[:2] @ COVARIATES[:2].T))
    weights *= stats.poisson.pmf(counts[:2], np.exp(grid)).prod(-1)
    return tail_quantity(grid[..., 1], weights / weights.sum())


def main(quick):
    counts = simulate()
    rows = []
    size = 1000
    runs = 200
    exact = float(exact_tail_quantity(counts))
    for name in ["Laplace", "Split, bounded"] if quick else PROPOSALS:
        pf = smc.SIR(regression, num_particles=size, proposal=PROPOSALS[name])

        def run(key, pf=pf):
            result = pf.run(key, counts)
            log_rates = result.particles["x"][1] @ COVARIATES[1]  # at the second step
            tail = tail_quantity(log_rates, jnp.exp(result.log_weights[1]))
            return result.resampled.sum(), result.log_likelihood, tail / exact

        resamplings, estimates, tails = replicate(run, runs)
        figures = over_runs(np.mean, resamplings), over_runs(np.var, estimates), over_runs(np.median, tails)
        rows.append([name, *(with_error(*figure) for figure in figures)])
    print_table(
        f"Poisson regression, {STEPS} steps, N = {size}, {runs} runs",
        ["Proposal", "Resamplings", "Variance of the log-likelihood", "Tail quantity: median over exact"],
        rows,
    )
