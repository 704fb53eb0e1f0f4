"""Saha et al.: Particle Based Smoothed Marginal MAP Estimation, Tables I to III, and Figure 6."""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from scipy import stats

import numpyro_smc as smc
from examples.papers.marginal_map import growth_step, simulate
from examples.papers.report import over_runs, print_table, replicate, rmse, with_error

# The paper's RMSE of position and of velocity, by number of particles.
PAPER_I = {
    50: (25.66, 18.21),
    250: (9.64, 17.19),
    500: (7.06, 16.12),
    1000: (6.64, 16.41),
    2000: (6.05, 15.58),
}
GRID = np.arange(-39.95, 40, 0.1)
INTERVAL = 4.0
MOTION = np.array([[1.0, INTERVAL], [0.0, 1.0]])
# The paper's noise has rank one, and so no transition density. This is the full-rank form.
NOISE = 100 * np.array([[INTERVAL**3 / 3, INTERVAL**2 / 2], [INTERVAL**2 / 2, INTERVAL]])


def constant_velocity(y, length):
    def step(x, y_t):
        x = numpyro.sample("x", dist.MultivariateNormal(MOTION @ x, jnp.asarray(NOISE)))
        numpyro.sample("y", dist.Normal(x[0], 20.0), obs=y_t)
        return x, None

    scan(step, numpyro.sample("x0", dist.Normal(0.0, jnp.array([10.0, 1.0])).to_event(1)), y, length=length)


def linear(y, length):
    x0 = numpyro.sample("x0", dist.Uniform(0.0, 20.0))
    numpyro.sample("y0", dist.Normal(x0, 0.1**0.5))

    def step(x, y_t):
        x = numpyro.sample("x", dist.Normal(0.8 * x, 1.0))
        numpyro.sample("y", dist.Normal(x, 0.1**0.5), obs=y_t)
        return x, None

    scan(step, x0, y, length=length)


def nonlinear(y, length, bounds=(0.0, 20.0)):
    x0 = numpyro.sample("x0", dist.Uniform(*bounds))
    numpyro.sample("y0", dist.Normal(x0**2 / 20, 1.0))
    scan(growth_step, x0, (jnp.arange(1, length + 1), y))


def tracking_errors(size, num_runs, length=30):
    """Returns the errors (runs, T, 2) of each of four estimators, against the Kalman smoother."""

    def errors(key):
        data_key, filter_key, backward_key = jax.random.split(key, 3)
        y = simulate(data_key, constant_velocity, length)["y"]
        exact = smc.forward_backward(smc.GaussianFilter(constant_velocity).run(key, y, length)).mean()["x"]
        filtered = smc.SIR(constant_velocity, num_particles=size, ess_threshold=1).run(filter_key, y, length)
        smoothed = smc.forward_backward(filtered)
        estimates = {
            "ps-MAP": smc.ps_map(smoothed)["x"],
            "Refined": smc.ps_map(smoothed, refine=True)["x"],
            "Two-filter ps-MAP": smc.ps_map(smc.two_filter(backward_key, filtered))["x"],
            "Heaviest particle": smoothed.particles["x"][jnp.arange(length), smoothed.log_weights.argmax(1)],
        }
        return [estimate - exact for estimate in estimates.values()]

    return replicate(errors, num_runs)


def smooth_from_ten(key, model, proposal, length):
    """Returns a simulated series that starts at 10, and its smoother."""
    data_key, filter_key = jax.random.split(key)
    data = simulate(data_key, handlers.substitute(model, {"x0": 10.0}), length)
    pf = smc.SIR(handlers.condition(model, {"y0": data["y0"]}), num_particles=500, proposal=proposal)
    return data, smc.forward_backward(pf.run(filter_key, data["y"], length))


def initial_modes(model, proposal, num_runs, length):
    """Returns the ps-MAP of the initial state in each of `num_runs` series that start at 10."""

    def mode(key):
        _, smoothed = smooth_from_ten(key, model, proposal, length)
        return smc.ps_map(smoothed)["x0"]

    return replicate(mode, num_runs)


def exact_initial_densities(y0, y):
    """Returns two densities of x0 on `GRID`, each (runs, points): given y0, and given y (runs, T) too."""
    future = np.ones((len(y), len(GRID)))  # the likelihood of the later data, up to a factor
    for t in range(y.shape[1], 0, -1):
        means = GRID / 2 + 25 * GRID / (1 + GRID**2) + 8 * np.cos(1.2 * t)
        future *= stats.norm.pdf(y[:, t - 1, None], GRID**2 / 20)
        future = future @ stats.norm.pdf(GRID[:, None], means, 10**0.5)
        future /= future.max(1, keepdims=True)
    first = stats.norm.pdf(y0[:, None], GRID**2 / 20)
    return [one / np.trapezoid(one, GRID)[:, None] for one in (first, first * future)]


def two_humps(num_runs, length):
    """Estimates x0 under the prior U[-40, 40], which leaves its sign in doubt.

    It returns the table's rows, and for each series our two densities, the exact two, and the estimates.
    """
    model = functools.partial(nonlinear, bounds=(-40.0, 40.0))

    def run(key):
        data, smoothed = smooth_from_ten(key, model, smc.proposals.MomentMatching(), length)
        densities = [
            jnp.exp(smc.marginal_log_density(result, None, {"x0": GRID}))
            for result in (smoothed.filtered, smoothed)
        ]
        return data["y0"], data["y"], densities, smc.ps_map(smoothed)["x0"], smoothed.mean()["x0"]

    y0, y, densities, modes, means = replicate(run, num_runs)
    exact = exact_initial_densities(y0, y)
    _, exact_smoothed = exact
    estimates = {
        "ps-MAP": modes,
        "Exact mode": GRID[exact_smoothed.argmax(1)],
        "Smoothed mean": means,
        "Exact mean": np.trapezoid(exact_smoothed * GRID, GRID),
    }
    statistics = (
        np.mean,
        lambda runs: np.abs(runs - 10).mean(),
        lambda runs: np.sqrt(np.square(runs - 10).mean()),
        lambda runs: (np.abs(runs - 10) < 2).mean(),
    )
    rows = [
        [name, *(with_error(*over_runs(one, runs)) for one in statistics)] for name, runs in estimates.items()
    ]
    return rows, densities, exact, estimates


def draw_humps(densities, exact, estimates, path):
    """Draws the densities of x0 for the series that is most like the paper's Figure 6."""
    import matplotlib.pyplot as plt

    # The paper's series has its mode near 10 and its mean near 8, so a tenth of its mass in the wrong hump.
    _, exact_smoothed = exact
    wrong_mass = np.trapezoid(exact_smoothed * (GRID < 0), GRID)
    series = np.abs(wrong_mass - 0.1).argmin()
    figure, axes = plt.subplots(1, 2, figsize=(8, 2.8), sharey=True, layout="constrained")
    for ax, title, ours, truth in zip(
        axes, ["Given $y_0$", "Given all the data"], densities, exact, strict=True
    ):
        ax.fill_between(GRID, truth[series], color="0.85", label="Exact")
        ax.plot(GRID, ours[series] / np.trapezoid(ours[series], GRID), label="500 particles")
        ax.set(title=title, xlabel="$x_0$", xlim=(-16, 16))
    axes[0].set(ylabel="Density", ylim=(0, None))
    axes[1].axvline(estimates["ps-MAP"][series], color="C3", label="ps-MAP")
    axes[1].axvline(estimates["Smoothed mean"][series], color="k", linestyle="--", label="Smoothed mean")
    axes[1].legend(loc="upper left", frameon=False)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"\nThe densities of one series are drawn in {path}.")


def main(quick: bool) -> None:
    rows = []
    for size in [min(PAPER_I)] if quick else PAPER_I:
        errors = tracking_errors(size, 30)
        for element, name in enumerate(["Position", "Velocity"]):
            ours = [with_error(*rmse(one[..., element])) for one in errors]
            rows.append([size, name, PAPER_I[size][element], *ours])
    header = [
        "N",
        "Element",
        "Paper (rank-one noise)",
        "ps-MAP",
        "Refined",
        "Two-filter ps-MAP",
        "Heaviest particle",
    ]
    print_table("Table I: RMSE against the Kalman smoother", header, rows)

    rows = []
    for name, model, proposal, (their_mean, their_variance) in [
        ("II, linear", linear, smc.proposals.Linearized(), (9.9726, 0.0915)),
        ("III, nonlinear", nonlinear, smc.proposals.MomentMatching(), (9.7165, 0.9236)),
    ]:
        # Later steps say next to nothing about the start.
        modes = initial_modes(model, proposal, 100, 10 if quick else 500)
        mean = over_runs(np.mean, modes)
        variance = over_runs(lambda runs: runs.var(ddof=1), modes)
        rows.append([name, their_mean, with_error(*mean), their_variance, with_error(*variance)])
    header = ["Table", "Mean, paper", "Ours", "Variance, paper", "Ours"]
    print_table("Tables II and III: the ps-MAP of an initial state of 10", header, rows)

    rows, densities, exact, estimates = two_humps(400, 20)
    header = ["Estimate", "Mean", "Mean absolute error", "RMSE", "Share within 2 of the truth"]
    print_table("The nonlinear model under the prior U[-40, 40]: 400 series that start at 10", header, rows)
    if not quick:
        draw_humps(densities, exact, estimates, Path("build/two_humps.png"))
