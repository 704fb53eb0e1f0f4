"""The online filters against the exact posterior, on an AR(1) with an unknown coefficient and noise.

The methods are those of Djuric and Bugallo, Particle Filtering, section 5.6, and of Saha's doctoral
thesis, section 5.2. Neither gives figures for them, so a Kalman filter on a grid is the yardstick.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan

import numpyro_smc as smc
from examples.papers.report import print_table, replicate, with_error

FILTERS = {
    "`LiuWest`": (smc.LiuWest, {}),
    "`DensityAssistedPF`": (smc.DensityAssistedPF, {}),
    "`GaussianPF`": (smc.GaussianPF, {}),
    "`AugmentedPF(scale=0.03)`": (smc.AugmentedPF, {"scale": 0.03}),
    "`AugmentedPF(scale=0.1, decay=0.5)`": (smc.AugmentedPF, {"scale": 0.1, "decay": 0.5}),
    "`AugmentedPF(scale=0)`": (smc.AugmentedPF, {"scale": 0}),
    "The same, `resample_separately=True`": (smc.AugmentedPF, {"scale": 0, "resample_separately": True}),
}


def ar1(y):
    phi = numpyro.sample("phi", dist.Uniform(-1.0, 1.0))
    q = numpyro.sample("q", dist.HalfNormal(1.0))

    def step(x, y_t):
        x = numpyro.sample("x", dist.Normal(phi * x, q))
        numpyro.sample("y", dist.Normal(x, 1.0), obs=y_t)
        return x, None

    scan(step, numpyro.sample("x0", dist.Normal(0.0, 1.0)), y)


def simulate(num_steps):
    rng = np.random.default_rng(0)
    x, y = rng.normal(), []
    for _ in range(num_steps):
        x = 0.8 * x + 0.7 * rng.normal()
        y.append(x + rng.normal())
    return np.array(y)


def exact_moments(y):
    phi, q = np.meshgrid(np.linspace(-1, 1, 300), np.linspace(0.005, 2.5, 300))
    mean, variance, log_density = 0.0, 1.0, -(q**2) / 2
    for value in y:
        mean, variance = phi * mean, phi**2 * variance + q**2
        log_density -= (np.log(variance + 1) + (value - mean) ** 2 / (variance + 1)) / 2
        mean, variance = mean + variance / (variance + 1) * (value - mean), variance / (variance + 1)
    weights, moments = np.exp(log_density - log_density.max()), []
    for grid in (phi, q):
        centre = np.average(grid, weights=weights)
        moments += [centre, np.sqrt(np.average((grid - centre) ** 2, weights=weights))]
    return moments


def main(quick):
    num_runs, num_steps, size = (10, 100, 1000) if quick else (40, 300, 5000)
    y = simulate(num_steps)

    def row(kind, options):
        def moments(key):
            result = kind(ar1, num_particles=size, store_history=False, **options).run(key, y)
            return jnp.array(
                [part[name][-1] for name in ("phi", "q") for part in (result.mean(), result.std())]
            )

        return [with_error(runs.mean(), runs.std(ddof=1)) for runs in replicate(moments, num_runs).T]

    print_table(
        f"AR(1), {num_steps} steps, N = {size}: the last posterior, as mean ± spread over {num_runs} runs",
        ["Filter", "Mean of φ", "Std of φ", "Mean of q", "Std of q"],
        [
            ["Exact", *(f"{value:.3f}" for value in exact_moments(y))],
            *([name, *row(*FILTERS[name])] for name in list(FILTERS)[: 2 if quick else None]),
        ],
    )
