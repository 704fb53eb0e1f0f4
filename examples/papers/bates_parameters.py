"""The Bates model's eight parameters from 1,000 returns: online, by maximum likelihood, and by PMMH.

Reference: Saha, doctoral thesis on particle filtering and smoothing, section 5.2, which shows plots and no
figures.
"""

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC

import numpyro_smc as smc
from examples.papers.bates import PARAMETERS, bates, optimal, simulate
from examples.papers.estimators import describe_draws, describe_fit, quietly
from examples.papers.report import over_runs, print_table, with_error


def posterior(key, returns):
    """Returns draws of the parameters, from a kernel that chooses its own filter."""
    mcmc = MCMC(smc.PMMH(bates, store_paths=False), num_warmup=400, num_samples=1500)
    mcmc.run(key, returns)
    print(f"\nPMMH chose {mcmc.last_state.algorithm}.")
    return jax.device_get(mcmc.get_samples())


def main(quick):
    length = 1000
    size = 2000
    runs = 5
    data_key, key = jax.random.split(jax.random.key(0))
    returns, _ = jax.device_get(simulate(data_key, length))
    columns = {
        "Truth": [truth for truth, _, _ in PARAMETERS.values()],
        "Prior": [f"U({low}, {high})" for _, low, high in PARAMETERS.values()],
    }

    options = {"proposal": optimal, "ess_threshold": 2 / 3, "store_history": False}
    online = smc.AugmentedPF(bates, num_particles=size, scale=0.0, resample_separately=True, **options)
    last_means = jax.jit(
        lambda key: {name: mean[-1] for name, mean in online.run(key, returns).mean().items()}
    )
    means = [last_means(one) for one in jax.random.split(key, runs)]
    columns["The thesis's filter"] = [
        with_error(*over_runs(np.mean, [one[name] for one in means])) for name in PARAMETERS
    ]

    guided = smc.SIR(num_particles=size // 10, proposal=optimal)
    options = {"max_iterations": 2 if quick else 40, "num_samples": 20, "progress_bar": False}
    fit = quietly(smc.MaximumLikelihood(bates, filter=guided, **options).run, key, returns)
    outcome = "converged" if fit.converged else "not converged"
    columns[f"MaximumLikelihood, {outcome}"] = [describe_fit(fit, name) for name in PARAMETERS]
    if not quick:
        draws = posterior(key, returns)
        columns["PMMH"] = [describe_draws(draws[name]) for name in PARAMETERS]
        columns["Its ESS"] = [f"{effective_sample_size(draws[name][None]):.0f}" for name in PARAMETERS]
    print_table(
        f"Bates model, one series of {length} returns. The thesis's filter: {runs} runs with N = {size}.",
        ["Parameter", *columns],
        zip(PARAMETERS, *columns.values(), strict=True),
    )
