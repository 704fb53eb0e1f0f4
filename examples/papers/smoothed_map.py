"""Saha et al.: Particle Based Smoothed Marginal MAP Estimation, Tables I to III."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.contrib.control_flow import scan

import numpyro_smc as smc
from examples.papers.marginal_map import growth_step, simulate
from examples.papers.report import over_runs, print_table, replicate, rmse, with_error

PAPER_I = {
    50: (25.66, 18.21),
    250: (9.64, 17.19),
    500: (7.06, 16.12),
    1000: (6.64, 16.41),
    2000: (6.05, 15.58),
}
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


def nonlinear(y, length):
    x0 = numpyro.sample("x0", dist.Uniform(0.0, 20.0))
    numpyro.sample("y0", dist.Normal(x0**2 / 20, 1.0))
    scan(growth_step, x0, (jnp.arange(1, length + 1), y))


def tracking_errors(size, num_runs, length=30):
    """Errors against the Kalman smoother, (runs, T, 2), of four estimators."""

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


def initial_modes(model, proposal, num_runs, length):
    def mode(key):
        data_key, filter_key = jax.random.split(key)
        data = simulate(data_key, handlers.substitute(model, {"x0": 10.0}), length)
        pf = smc.SIR(handlers.condition(model, {"y0": data["y0"]}), num_particles=500, proposal=proposal)
        return smc.ps_map(smc.forward_backward(pf.run(filter_key, data["y"], length)))["x0"]

    return replicate(mode, num_runs)


def main(quick: bool) -> None:
    rows = []
    for size in list(PAPER_I)[: 1 if quick else None]:
        errors = tracking_errors(size, 4 if quick else 30)
        for element, name in enumerate(["Position", "Velocity"]):
            ours = [with_error(*rmse(one[..., element])) for one in errors]
            rows.append([size, name, PAPER_I[size][element], *ours])
    header = [
        "N",
        "",
        "Paper (rank-one noise)",
        "ps-MAP",
        "Refined",
        "Two-filter ps-MAP",
        "Heaviest particle",
    ]
    print_table("Table I: RMSE against the Kalman smoother", header, rows)

    rows = []
    for name, model, proposal, paper in [
        ("II, linear", linear, smc.proposals.Linearized(), (9.9726, 0.0915)),
        ("III, nonlinear", nonlinear, smc.proposals.MomentMatching(), (9.7165, 0.9236)),
    ]:
        modes = initial_modes(model, proposal, *((4, 10) if quick else (100, 500)))
        mean, variance = over_runs(np.mean, modes), over_runs(lambda runs: runs.var(ddof=1), modes)
        rows.append([name, paper[0], with_error(*mean), paper[1], with_error(*variance)])
    header = ["Table", "Mean, paper", "Ours", "Variance, paper", "Ours"]
    print_table("Tables II and III: the ps-MAP of an initial state of 10", header, rows)
