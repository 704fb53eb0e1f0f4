"""What each proposal and filter costs, and the variance that it leaves: `python -m benchmarks.proposals`."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.contrib.control_flow import scan

import numpyro_smc as smc
from examples.papers.report import over_runs, print_table, with_error
from numpyro_smc.proposals import Laplace, Linearized, MomentMatching, Quadrature, SplitGaussian, Unscented

STEPS = 200
SIZE = 1000
RUNS = 100
PROPOSALS = [Linearized(), MomentMatching(), Quadrature(), Unscented(), Laplace(), SplitGaussian()]


def scalar_model(initial, transition, observation):
    def model(y):
        def step(x, row):
            x = numpyro.sample("x", dist.Normal(*transition(x, row[0])))
            numpyro.sample("y", observation(x), obs=row[1])
            return x, None

        scan(step, numpyro.sample("x0", dist.Normal(*initial)), (jnp.arange(1, STEPS + 1), y))

    return model


# Models A and B of Saha, Mandal, Bagchi, Boers and Driessen: On the Monte Carlo Marginal MAP Estimator.
precise = scalar_model((0.0, 2**0.5), lambda x, t: (x, 1.0), lambda x: dist.Normal(x, 0.1))
growth = scalar_model(
    (0.0, 5**0.5),
    lambda x, t: (x / 2 + 25 * x / (1 + x**2) + 8 * jnp.cos(1.2 * t), 10**0.5),
    lambda x: dist.Normal(x**2 / 20, 1.0),
)
volatility = scalar_model(
    (0.0, 0.8), lambda x, t: (0.97 * x, 0.2), lambda x: dist.Normal(0.0, jnp.exp(x / 2))
)
counts = scalar_model((4.0, 1.0), lambda x, t: (0.8 + 0.8 * x, 0.6), lambda x: dist.Poisson(jnp.exp(x)))


def switching(y):
    def step(carry, y_t):
        regime, x = carry
        regime = numpyro.sample("regime", dist.Bernoulli(0.05 + 0.85 * regime))
        x = numpyro.sample("x", dist.Normal(0.9 * x, 0.3 + 1.2 * regime))
        numpyro.sample("y", dist.Normal(x, 0.3), obs=y_t)
        return (regime, x), None

    scan(step, (0, numpyro.sample("x0", dist.Normal())), y, length=STEPS)


def sir(*proposals):
    return [(f"`SIR`, `{proposal}`", smc.SIR, {"proposal": proposal}) for proposal in proposals]


def adapted(proposal):
    return (
        f"`AuxiliaryPF`, adapted to `{proposal}`",
        smc.AuxiliaryPF,
        {"proposal": proposal, "look_ahead": "adapted"},
    )


PLAIN = [("`SIR`", smc.SIR, {}), ("`AuxiliaryPF`", smc.AuxiliaryPF, {})]
GAUSSIAN = "`GaussianFilter`, unscented", smc.GaussianFilter, {"rule": "unscented"}
CONTESTS = {
    "Precise": (precise, [*PLAIN, *sir(Linearized(), Unscented()), adapted(Linearized()), GAUSSIAN]),
    "Growth": (growth, [*PLAIN, *sir(*PROPOSALS), *sir(MomentMatching(df=3, defensive=0.2)), GAUSSIAN]),
    "Volatility": (volatility, [*PLAIN, *sir(Laplace(), SplitGaussian()), adapted(Laplace())]),
    "Counts": (counts, [*PLAIN, *sir(Linearized(), Laplace(), SplitGaussian()), adapted(Laplace())]),
    "Switching": (
        switching,
        [
            *PLAIN,
            *sir(Linearized()),
            ("`RaoBlackwellizedPF`", smc.RaoBlackwellizedPF, {"marginalize": ["x"]}),
        ],
    ),
}


def simulate(model):
    return np.asarray(handlers.trace(handlers.seed(model, 0)).get_trace(None)["y"]["value"])


def measure(pf, y, runs):
    """The log-likelihood estimates, and the median seconds that one took, without compilation."""
    compiled = jax.jit(lambda key: pf.log_likelihood(key, y))
    estimates = []
    seconds = []
    for key in list(jax.random.split(jax.random.key(1), runs + 1)):
        began = time.perf_counter()
        estimates.append(float(compiled(key)))
        seconds.append(time.perf_counter() - began)
    return np.array(estimates[1:]), np.median(seconds[1:])


def costs():
    columns = []
    for model, size in ((precise, 1000), (growth, 1000), (growth, 10_000)):
        y = simulate(model)
        filters = (
            smc.SIR(model, num_particles=size, proposal=one, ess_threshold=1) for one in [None, *PROPOSALS]
        )
        seconds = [measure(pf, y, 15)[1] for pf in filters]
        columns.append([f"{1e9 * taken / size / STEPS:.0f} ({taken / seconds[0]:.1f}x)" for taken in seconds])
    print_table(
        "Nanoseconds per particle and step, resampling at every step",
        ["Proposal", "Precise, N = 1,000", "Growth, N = 1,000", "Growth, N = 10,000"],
        zip(["None", *(f"`{proposal}`" for proposal in PROPOSALS)], *columns, strict=True),
    )


def contests():
    variances = []
    timings = []
    for title, (model, entries) in CONTESTS.items():
        y = simulate(model)
        baseline = None
        for label, handler, options in entries:
            if handler is smc.GaussianFilter:
                (estimate, *_), seconds = measure(handler(model, **options), y, 15)
                variances.append([title, label, f"{estimate:.2f}", "0", "-"])
                timings.append([title, label, f"{1e3 * seconds:.2g}", "-", "-"])
                continue
            estimates, seconds = measure(handler(model, num_particles=SIZE, **options), y, RUNS)
            variance, error = over_runs(np.var, estimates)
            baseline = baseline or (variance, variance * seconds)
            mean = with_error(*over_runs(np.mean, estimates))
            variances.append([title, label, mean, with_error(variance, error), ratio(baseline[0], variance)])
            cost = variance * seconds
            timings.append([title, label, f"{1e3 * seconds:.2g}", f"{cost:.2g}", ratio(baseline[1], cost)])
    print_table(
        f"The log-likelihood estimate: {STEPS} steps, N = {SIZE:,}, {RUNS} runs",
        ["Model", "Filter", "Mean", "Variance", "Gain over `SIR`"],
        variances,
    )
    print_table(
        "The same, counting time", ["Model", "Filter", "ms", "Variance x seconds", "Gain over `SIR`"], timings
    )


def ratio(before, after):
    return f"{float(f'{before / after:.2g}'):,g}"


if __name__ == "__main__":
    costs()
    contests()
