"""The variance of a stock's returns under the Bates model, filtered with its optimal proposal.

Reference: Saha, doctoral thesis on particle filtering and smoothing, appendix B and section 5.2. Two of
its formulas are changed so that they describe one model. Given the new variance, a return's diffusion has
the variance (1 - rho^2) v dt. And the proposal weighs a jump by its probability given the return.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.contrib.control_flow import scan

import numpyro_smc as smc
from examples.papers.report import over_runs, print_table, rmse, with_error

DT = 0.001  # years
# name: (true value, bounds of the uniform prior)
PARAMETERS = {
    "kappa": (3.0, 1.0, 10.0),
    "theta": (0.1, 0.05, 0.5),
    "xi": (0.4, 0.01, 0.91),
    "mu": (0.1, 0.05, 0.3),
    "rho": (-0.2, -0.8, 0.0),
    "jump_rate": (5.0, 0.0, 7.0),
    "jump_mean": (-0.1, -0.2, 0.0),
    "jump_scale": (0.2, 0.0, 0.4),
}
TRUTH = {name: value for name, (value, _, _) in PARAMETERS.items()}


def euler_step(v, p):
    """Returns what one Euler step from the variance `v` gives, under the parameters `p`.

    These are the next variance's mean v + kappa (theta - v) DT, the diffusion's variance v DT, and three
    arrays of shape (2,), for no jump and one jump: its chance, the return's mean, and the variance it adds.
    """
    v_plus = jnp.maximum(v, 1e-6)  # an Euler step can overshoot zero
    compensation = p["jump_rate"] * jnp.expm1(p["jump_mean"] + p["jump_scale"] ** 2 / 2)
    drift = (p["mu"] - compensation - v_plus / 2) * DT
    chance = p["jump_rate"] * DT * jnp.exp(-p["jump_rate"] * DT)
    jumps = jnp.array([0.0, 1.0])
    chances = jnp.stack([1 - chance, chance])
    means = drift + jumps * p["jump_mean"]
    jump_variances = jumps * p["jump_scale"] ** 2
    expected = v + p["kappa"] * (p["theta"] - v_plus) * DT
    return expected, v_plus * DT, (chances, means, jump_variances)


def bates(returns, length=None):
    """Models log-returns over steps of `DT`, with a hidden variance `v` and at most one jump in a step."""
    p = {name: numpyro.sample(name, dist.Uniform(low, high)) for name, (_, low, high) in PARAMETERS.items()}

    def step(v, observed):
        expected, diffusion, (chances, means, jump_variances) = euler_step(v, p)
        v = numpyro.sample("v", dist.Normal(expected, p["xi"] * jnp.sqrt(diffusion)))
        leverage = p["rho"] / p["xi"] * (v - expected)
        given_jump = dist.Normal(means + leverage, jnp.sqrt((1 - p["rho"] ** 2) * diffusion + jump_variances))
        numpyro.sample("return", dist.MixtureSameFamily(dist.Categorical(chances), given_jump), obs=observed)
        return v, None

    scan(step, numpyro.sample("v0", dist.Normal(0.25, 0.02)), returns, length=length)


def optimal(v, observed, p):
    """Proposes the new variance given the return, by a Kalman update for each number of jumps."""
    expected, diffusion, (chances, means, jump_variances) = euler_step(v, p)
    spread = diffusion + jump_variances
    cross = p["rho"] * p["xi"] * diffusion
    logits = jnp.log(chances) + dist.Normal(means, jnp.sqrt(spread)).log_prob(observed)
    given_jump = dist.Normal(
        expected + cross / spread * (observed - means), jnp.sqrt(p["xi"] ** 2 * diffusion - cross**2 / spread)
    )
    numpyro.sample("v", dist.MixtureSameFamily(dist.Categorical(logits=logits), given_jump))


def simulate(key, length=1000, params=TRUTH):
    """Returns simulated returns and their variances, each (length,)."""
    trace = handlers.trace(handlers.substitute(handlers.seed(bates, key), params)).get_trace(None, length)
    return trace["return"]["value"], trace["v"]["value"]


def main(quick):
    size = 2000
    runs = 30
    draw = jax.jit(lambda key, rho: simulate(key, params=TRUTH | {"rho": rho}))
    rows = []
    proposals = {"Bootstrap": None, "Optimal": optimal, "Laplace()": smc.proposals.Laplace()}
    for name, proposal in proposals.items():

        @jax.jit
        def run(key, returns, rho, proposal=proposal):
            options = {"params": TRUTH | {"rho": rho}, "proposal": proposal, "ess_threshold": 2 / 3}
            result = smc.SIR(bates, num_particles=size, **options).run(key, returns)
            return result.mean()["v"], result.std()["v"], result.resampled.sum()

        for rho in [-0.8] if quick else [-0.2, -0.8]:
            errors = []
            spreads = []
            counts = []
            for data_key, key in jax.random.split(jax.random.key(0), (runs, 2)):
                returns, truth = draw(data_key, rho)
                mean, spread, count = run(key, returns, rho)
                errors.append(mean - truth)
                spreads.append(spread)
                counts.append(count)
            figures = rmse(errors), rmse(spreads), over_runs(np.mean, counts)
            rows.append([rho, name, *(with_error(*figure) for figure in figures)])
    print_table(
        f"Bates model, {runs} series of 1,000 returns, N = {size}. The thesis shows a plot and no figures.",
        ["rho", "Proposal", "RMSE of v", "Filter's own standard deviation", "Resamplings"],
        sorted(rows, key=lambda row: -row[0]),
    )
