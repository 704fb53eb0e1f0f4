"""The online filters against exact posteriors: on an AR(1), and on the stochastic volatility of example 5.8.

The methods are those of Djuric and Bugallo, Particle Filtering, section 5.6, and of Saha's doctoral
thesis, section 5.2. Neither gives figures for them, so filters on a grid are the yardstick.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from scipy import stats

import numpyro_smc as smc
from examples.papers.filter_comparison import MODAL_VOLATILITY, PERSISTENCE, VARIANCE
from examples.papers.report import print_table, replicate, with_error

FILTERS = {
    "Liu-West, as published": (smc.LiuWest, {"defensive": 0, "ess_threshold": 1}),
    "`LiuWest`": (smc.LiuWest, {}),
    "`DensityAssistedPF`": (smc.DensityAssistedPF, {}),
    "`GaussianPF`": (smc.GaussianPF, {}),
    "`AugmentedPF(scale=0.03)`": (smc.AugmentedPF, {"scale": 0.03}),
    "`AugmentedPF(scale=0.1, decay=0.5)`": (smc.AugmentedPF, {"scale": 0.1, "decay": 0.5}),
    "`AugmentedPF(scale=0)`": (smc.AugmentedPF, {"scale": 0}),
    "The same, `resample_separately=True`": (smc.AugmentedPF, {"scale": 0, "resample_separately": True}),
}
BOUNDS = {"alpha": (0.8, 1.0), "beta": (0.1, 2.0), "variance": (0.05, 0.5)}  # of example 5.8's uniform priors


def ar1(y):
    phi = numpyro.sample("phi", dist.Uniform(-1.0, 1.0))
    q = numpyro.sample("q", dist.HalfNormal(1.0))

    def step(x, y_t):
        x = numpyro.sample("x", dist.Normal(phi * x, q))
        numpyro.sample("y", dist.Normal(x, 1.0), obs=y_t)
        return x, None

    scan(step, numpyro.sample("x0", dist.Normal(0.0, 1.0)), y)


def simulate_ar1(num_steps):
    rng = np.random.default_rng(0)
    x = rng.normal()
    y = []
    for _ in range(num_steps):
        x = 0.8 * x + 0.7 * rng.normal()
        y.append(x + rng.normal())
    return np.array(y)


def exact_ar1(y):
    """Returns the posterior moments of phi and q, from a Kalman filter at each point of a grid."""
    phi, q = np.meshgrid(np.linspace(-1, 1, 300), np.linspace(0.005, 2.5, 300))
    mean = 0.0
    variance = 1.0
    log_density = -(q**2) / 2
    for value in y:
        mean = phi * mean
        variance = phi**2 * variance + q**2
        log_density -= (np.log(variance + 1) + (value - mean) ** 2 / (variance + 1)) / 2
        mean = mean + variance / (variance + 1) * (value - mean)
        variance = variance / (variance + 1)
    return grid_moments(log_density, phi, q)


def volatility(y):
    alpha, beta, variance = (numpyro.sample(name, dist.Uniform(*ends)) for name, ends in BOUNDS.items())

    def step(x, y_t):
        x = numpyro.sample("x", dist.Normal(alpha * x, jnp.sqrt(variance)))
        numpyro.sample("y", dist.Normal(0.0, beta * jnp.exp(x / 2)), obs=y_t)
        return x, None

    scan(step, numpyro.sample("x0", dist.Normal(0.0, 1.0)), y)


def simulate_volatility(num_steps):
    rng = np.random.default_rng(0)
    x = rng.normal()
    y = []
    for _ in range(num_steps):
        x = PERSISTENCE * x + VARIANCE**0.5 * rng.normal()
        y.append(MODAL_VOLATILITY * np.exp(x / 2) * rng.normal())
    return np.array(y)


def exact_volatility(y, num_cells=20, num_states=100):
    """Returns the posterior moments, from a filter on a grid of states in each cell of the parameters."""
    middles = (np.arange(num_cells) + 0.5) / num_cells
    x = np.linspace(-10, 10, num_states)
    alpha, beta, variance = (low + (high - low) * middles for low, high in BOUNDS.values())
    # The axes are alpha, the variance, beta and the state.
    floor = 1e-100  # keeps clear of subnormal numbers, which are slow
    moves = stats.norm.pdf(x, alpha[:, None, None, None] * x[:, None], variance[:, None, None] ** 0.5) + floor
    density = stats.norm.pdf(x[None])
    log_density = 0.0
    for value in y:
        density = density @ moves * stats.norm.pdf(value, 0.0, beta[:, None] * np.exp(x / 2))
        total = density.sum(-1, keepdims=True)
        density = density / total + floor
        log_density = log_density + np.log(total[..., 0])
    return grid_moments(log_density.swapaxes(1, 2), *np.meshgrid(alpha, beta, variance, indexing="ij"))


def grid_moments(log_density, *grids):
    """Returns the mean and standard deviation of each grid in turn, under an unnormalised density."""
    weights = np.exp(log_density - log_density.max())
    moments = []
    for grid in grids:
        centre = np.average(grid, weights=weights)
        moments += [centre, np.sqrt(np.average((grid - centre) ** 2, weights=weights))]
    return moments


def compare(model, y, sites, exact, names, size=5000, num_runs=40):
    """Prints the last posterior moments of `sites` from each filter in `names`, below the `exact` ones."""

    def row(kind, options):
        def moments(key):
            result = kind(model, num_particles=size, store_history=False, **options).run(key, y)
            return jnp.array([part[site][-1] for site in sites for part in (result.mean(), result.std())])

        return [with_error(runs.mean(), runs.std(ddof=1)) for runs in replicate(moments, num_runs).T]

    rows = [["Exact", *(f"{value:.3f}" for value in exact)]]
    rows += [[name, *row(*FILTERS[name])] for name in names]
    print_table(
        f"{model.__name__}, {len(y)} steps, N = {size}: the last posterior, as mean ± sd of {num_runs} runs",
        ["Filter", *(f"{moment} of {site}" for site in sites for moment in ("Mean", "Std"))],
        rows,
    )


def main(quick):
    names = list(FILTERS)
    y = simulate_ar1(300)
    compare(ar1, y, ["phi", "q"], exact_ar1(y), names[:3] if quick else names)
    y = simulate_volatility(500)
    compare(volatility, y, list(BOUNDS), exact_volatility(y), names[:1] if quick else names[:3])
