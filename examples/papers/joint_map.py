"""Two parameters from 50 observations: the joint mode, beside the augmented state, EM and PMMH.

Reference: Saha, doctoral thesis on particle filtering and smoothing, section 5.5.2.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan

import numpyro_smc as smc
from examples.papers.estimators import pmmh, quietly, simulator
from examples.papers.report import over_runs, print_table, with_error

TRUTH = {"theta1": 0.5, "theta2": 25.0}
START = {"theta1": 0.1, "theta2": 15.1}  # the thesis starts at 15, which is on the edge of the support


def growth(y, length=None):
    theta1 = numpyro.sample("theta1", dist.Uniform(-1.5, 2.5))
    theta2 = numpyro.sample("theta2", dist.Uniform(15.0, 35.0))

    def step(x, row):
        t, y_t = row
        mean = theta1 * x + theta2 * x / (1 + x**2) + 8 * jnp.cos(1.2 * t)
        x = numpyro.sample("x", dist.Normal(mean, 10**0.5))
        numpyro.sample("y", dist.Normal(x**2 / 20, 1.0), obs=y_t)
        return x, None

    times = jnp.arange(1, (length or len(y)) + 1)
    scan(step, numpyro.sample("x0", dist.Normal(0.0, 5**0.5)), (times, y))


def row_of(method, length, paper, estimates):
    """Returns a row of the table: each parameter's mean estimate, and the mean summed squared error."""
    values = np.array([[one[name] for name in TRUTH] for one in estimates], float)
    values = values[np.isfinite(values).all(1)]
    columns = [*values.T, np.square(values - list(TRUTH.values())).sum(1)]
    figures = [with_error(*over_runs(np.mean, column)) for column in columns]
    return [method, length, f"{len(values)} of {len(estimates)}", *figures, paper]


def main(quick):
    size = 500
    runs = 50
    few = 10  # series for the slow methods
    simulate = simulator(growth, 1000)
    keys = jax.random.split(jax.random.key(0), (runs, 2))
    long = [(key, simulate(data_key, TRUTH)) for data_key, key in keys]
    short = [(key, y[:50]) for key, y in long]

    guided = smc.SIR(num_particles=size, proposal=smc.proposals.MomentMatching())
    options = {"filter": guided, "init_params": START, "progress_bar": False}
    joint = smc.JointMAP(growth, tolerance=0.0, max_iterations=20, **options)
    chosen = short[:few] if quick else short
    modes = [quietly(joint.run, key, y).params for key, y in chosen]
    rows = [row_of("JointMAP", 50, "" if quick else 65.57, modes)]

    # The thesis's variances, 0.1 / t and 5 / t, in the middle of each interval.
    scale = {"theta1": 0.1**0.5, "theta2": 5**0.5 / 5}
    augmented = smc.AugmentedPF(growth, num_particles=4 * size, scale=scale, decay=0.5, store_history=False)
    last_means = jax.jit(lambda key, y: {name: augmented.run(key, y).mean()[name][-1] for name in TRUTH})
    rows.append(row_of("AugmentedPF", 1000, "61.16, from 64 of 100", [last_means(*run) for run in long]))
    if not quick:
        plain = smc.SIR(num_particles=size)
        em = smc.EM(growth, filter=plain, init_params=START, max_iterations=40, progress_bar=False)
        sample = pmmh(growth, plain, 600)
        rows.append(row_of("JointMAP", 50, "", modes[:few]))
        rows.append(row_of("EM", 50, "", [quietly(em.run, *run).params for run in short[:few]]))
        means = [jax.tree.map(np.mean, sample(*run)) for run in short[:few]]
        rows.append(row_of("PMMH, posterior mean", 50, "", means))
    print_table(
        f"Growth model with theta1 = 0.5 and theta2 = 25, N = {size} ({4 * size} for AugmentedPF)",
        ["Method", "T", "Series", "Mean theta1", "Mean theta2", "MSE", "Thesis: MSE"],
        rows,
    )
