"""Saha, Mandal, Bagchi, Boers and Driessen: On the Monte Carlo Marginal MAP Estimator, sections 3 to 5."""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive

import numpyro_smc as smc
from examples.papers.report import print_table, replicate, rmse, with_error

# The paper's RMSE by number of particles: pf-MAP and end-point Viterbi. Model B has three seeds.
PAPER_A = {
    100: (0.007459, 0.007430),
    200: (0.006604, 0.006653),
    400: (0.006202, 0.006224),
    1000: (0.005948, 0.006034),
}
PAPER_B = {
    100: ("5.30 to 5.43", "5.49 to 5.59"),
    250: ("4.77 to 5.40", "5.24 to 5.55"),
    500: ("4.83 to 4.90", "5.25 to 5.42"),
    1000: ("4.47 to 5.21", "5.24 to 5.64"),
}
# By number of particles, and then of components.
PAPER_THINNED_A = {500: dict.fromkeys((500, 250, 125), 0.0216), 1000: dict.fromkeys((1000, 500, 250), 0.0153)}
PAPER_THINNED_B = {1000: {1000: 5.1922, 500: 5.1608, 250: 5.2115, 100: 5.3503}}


def model_a(y, length, alpha=1.0):
    def step(x, y_t):
        x = numpyro.sample("x", dist.Normal(alpha * x, 1.0))
        numpyro.sample("y", dist.Normal(x, 0.1), obs=y_t)
        return x, None

    scan(step, numpyro.sample("x0", dist.Normal(0.0, 2**0.5)), y, length=length)


def growth_step(x, row):
    t, y_t = row
    x = numpyro.sample("x", dist.Normal(x / 2 + 25 * x / (1 + x**2) + 8 * jnp.cos(1.2 * t), 10**0.5))
    numpyro.sample("y", dist.Normal(x**2 / 20, 1.0), obs=y_t)
    return x, None


def model_b(y, length):
    scan(growth_step, numpyro.sample("x0", dist.Normal(0.0, 5**0.5)), (jnp.arange(1, length + 1), y))


def simulate(key, model, *args):
    """Returns one draw of each of the model's sites. `args` are its arguments after `y`."""
    return {name: draws[0] for name, draws in Predictive(model, num_samples=1)(key, None, *args).items()}


def compare(model, args, size, estimators, num_runs, proposal=None):
    """Formats each estimator's RMSE: against the Kalman filter for model A, and the truth for model B."""

    def errors(key):
        data_key, filter_key = jax.random.split(key)
        truth = simulate(data_key, model, *args)
        if model is model_a:
            truth["x"] = smc.GaussianFilter(model).run(key, truth["y"], *args).mean()["x"]
        filtered = smc.SIR(model, num_particles=size, proposal=proposal).run(filter_key, truth["y"], *args)
        return [estimator(filtered)["x"] - truth["x"] for estimator in estimators]

    return [with_error(*rmse(one)) for one in replicate(errors, num_runs)]


def thinned(num_components):
    """Returns a pf-MAP that keeps only this many components of the predictive mixture."""
    return lambda filtered: smc.pf_map(filtered, num_components=num_components)


def main(quick: bool) -> None:
    num_runs = 20
    length = 200
    estimators = [smc.pf_map, smc.endpoint_map, lambda filtered: smc.pf_map(filtered, refine=True)]
    header = ["N", "pf-MAP, paper", "Ours", "End-point Viterbi, paper", "Ours", "Refined pf-MAP"]
    for title, model, paper in [
        ("Model A: RMSE against the Kalman filter", model_a, PAPER_A),
        ("Model B: RMSE against the truth", model_b, PAPER_B),
    ]:
        rows = []
        for size in [min(paper)] if quick else paper:
            their_plain, their_endpoint = paper[size]
            plain, endpoint, refined = compare(model, (length,), size, estimators, num_runs)
            rows.append([size, their_plain, plain, their_endpoint, endpoint, refined])
        print_table(title, header, rows)

    rows = []
    for size in [min(PAPER_A)] if quick else PAPER_A:
        their_plain, _ = PAPER_A[size]
        ours = compare(model_a, (length,), size, [smc.pf_map], num_runs, smc.proposals.Linearized())
        rows.append([size, their_plain, *ours])
    print_table("Model A with the optimal proposal", header[:3], rows)

    tables = [
        ("Model A with alpha = 0.5, thinned mixture", model_a, (length, 0.5), PAPER_THINNED_A),
        ("Model B, thinned mixture", model_b, (length,), PAPER_THINNED_B),
    ]
    for title, model, args, paper in tables[:1] if quick else tables:
        rows = []
        for size in [min(paper)] if quick else paper:
            published = paper[size]
            ours = compare(model, args, size, [thinned(count) for count in published], num_runs)
            rows += [[size, *pair, own] for pair, own in zip(published.items(), ours, strict=True)]
        print_table(title, ["N", "Components", "RMSE, paper", "Ours"], rows)
