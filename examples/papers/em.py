"""Particle EM and sigma-point EM against direct maximum likelihood: Table 4.1, with PMMH beside them.

Reference: Kokkala, Particle and Sigma-Point Methods for State and Parameter Estimation, section 4.2. It does
not say how long the series are or how their parameters were drawn, so those choices are ours. The size of
the observation noise R decides the outcome, so there are two.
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
# The thesis's correlations with direct maximum likelihood, in the order of PRIORS.
PAPER = {
    "Particle EM": (0.998, 0.945, 0.994, 0.977, 0.792),
    "Sigma-point EM": (0.997, 0.909, 0.989, 0.972, 0.731),
}
NOISES = (0.01, 1.0)  # each multiplies the R that was drawn
LENGTH = 100
NUM_SERIES = 20


def growth(y, length=None):
    a, b, c, log_q, log_r = (numpyro.sample(name, dist.Normal(*law)) for name, law in PRIORS.items())

    def step(x, row):
        t, y_t = row
        mean = a * x + b * x / (1 + x**2) + c * jnp.cos(1.2 * t)
        x = numpyro.sample("x", dist.Normal(mean, jnp.exp(log_q / 2)))
        numpyro.sample("y", dist.Normal(x / 20**0.5, jnp.exp(log_r / 2)), obs=y_t)
        return x, None

    scan(step, numpyro.sample("x0", dist.Normal(0.0, 5**0.5)), (jnp.arange(length or len(y)), y))


def simulate(noise):
    """Returns the true parameters of each series, and a pair (key for fitting, data) for each."""
    draw = simulator(growth, LENGTH)
    rng = np.random.default_rng(0)
    truths = [{name: rng.normal(*law) for name, law in PRIORS.items()} for _ in range(NUM_SERIES)]
    truths = [truth | {"log_R": truth["log_R"] + float(np.log(noise))} for truth in truths]
    keys = jax.random.split(jax.random.key(0), (NUM_SERIES, 2))
    return truths, [(key, draw(data_key, truth)) for (data_key, key), truth in zip(keys, truths, strict=True)]


def learners(noise):
    """Returns the three methods of the table, each of which starts at R = `noise`."""
    sigma_points = {"filter": smc.GaussianFilter(rule=smc.rules.GaussHermite(7)), "tolerance": 0.01}
    particles = smc.SIR(num_particles=100, proposal=smc.proposals.Linearized())  # the optimal one here
    options = {"init_params": {"log_R": float(np.log(noise))}, "progress_bar": False}
    return {
        "Direct ML": smc.MaximumLikelihood(growth, **sigma_points, **options),
        "Sigma-point EM": smc.EM(growth, max_iterations=400, **sigma_points, **options),
        "Particle EM": smc.EM(growth, filter=particles, max_iterations=80, num_samples=20, **options),
    }


def as_array(estimates):
    """Stacks dictionaries of parameters into an array (series, parameters)."""
    return np.array([[one[name] for name in PRIORS] for one in estimates], float)


def correlations(one, other):
    """Formats, for each parameter, the correlation over series between two methods' estimates."""
    pairs = np.stack([one.T, other.T], -1)
    return [with_error(*over_runs(lambda runs: np.corrcoef(runs.T)[0, 1], pair)) for pair in pairs]


def median_errors(estimates, truths):
    """Formats the median error of each column of `estimates`, which may lack the last parameters."""
    errors = estimates - as_array(truths)[:, : estimates.shape[1]]
    return [with_error(*over_runs(np.median, column)) for column in errors.T]


def m_step(before, after):
    """Returns the M-step's a, b, c and log Q, by least squares on draws (T, S) of consecutive states."""
    forcing = np.broadcast_to(np.cos(1.2 * np.arange(LENGTH))[:, None], before.shape)
    design = np.stack([before, before / (1 + before**2), forcing], -1).reshape(-1, 3)
    coefficients, (squares,), _, _ = np.linalg.lstsq(design, after.ravel())
    return [*coefficients, np.log(squares / after.size)]


def gaussian_pairs(truths, series):
    """Takes one M-step from the truth: over smoothed paths, and over Gaussians with their pairs' moments."""

    @jax.jit
    def smoothed(key, y, truth):
        filter_key, path_key = jax.random.split(key)
        filtered = smc.SIR(growth, num_particles=2000, params=truth).run(filter_key, y)
        paths = smc.backward_sample(path_key, filtered, num_samples=200)
        return jnp.column_stack([paths["x0"], paths["x"]]).T

    rng = np.random.default_rng(0)
    steps = {"Smoothed paths": [], "Gaussians with their moments": []}
    for truth, run in zip(truths, series, strict=True):
        paths = np.asarray(smoothed(*run, truth), float)
        pairs = np.stack([paths[:-1], paths[1:]], 1)
        gaussians = np.array([rng.multivariate_normal(one.mean(1), np.cov(one), 200).T for one in pairs])
        for own, draws in zip(steps.values(), (pairs, gaussians), strict=True):
            own.append(m_step(draws[:, 0], draws[:, 1]))
    return {name: np.array(own) for name, own in steps.items()}


def main(quick):
    agreement = [["Thesis", method, *figures] for method, figures in PAPER.items()]
    errors = []
    steps = []
    for noise in NOISES[:1] if quick else NOISES:
        truths, series = simulate(noise)
        fits = {}
        estimates = {}
        methods = learners(noise)
        if quick:
            del methods["Particle EM"]
        for method, learner in methods.items():
            fits[method] = [quietly(learner.run, *run) for run in series]
            estimates[method] = as_array(fit.params for fit in fits[method])
            ended = sum(
                fit.converged or len(fit.history["a"]) <= learner.max_iterations for fit in fits[method]
            )
            errors.append([noise, method, *median_errors(estimates[method], truths), ended])
        direct = estimates.pop("Direct ML")
        # The history starts with the initial values, and is shorter if the fit ended early.
        estimates["Sigma-point EM, 40 iterations"] = as_array(
            {name: fit.history[name][:41][-1] for name in PRIORS} for fit in fits["Sigma-point EM"]
        )
        agreement += [[noise, method, *correlations(own, direct)] for method, own in estimates.items()]
        steps += [
            [noise, name, *median_errors(own, truths)] for name, own in gaussian_pairs(truths, series).items()
        ]
    header = ["R", "Method", *PRIORS]
    print_table(f"Correlations with direct ML, over {NUM_SERIES} series of {LENGTH} steps", header, agreement)
    print_table("Median errors", [*header, "Ended before the limit"], errors)
    print_table(
        "Median errors after one M-step from the truth", ["R", "Expectation over", *header[2:-1]], steps
    )
    if not quick:
        draws = pmmh(growth, smc.SIR(num_particles=500), 1500)(*series[0])
        rows = [["Truth", *(f"{truths[0][name]:.3g}" for name in PRIORS)]]
        rows += [[method, *(describe_fit(own[0], name) for name in PRIORS)] for method, own in fits.items()]
        rows.append(["PMMH, with the priors", *(describe_draws(draws[name]) for name in PRIORS)])
        print_table(f"The first series with R near {noise}", ["Method", *PRIORS], rows)
