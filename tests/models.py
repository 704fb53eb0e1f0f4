"""Models and data that several test files use."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from scipy import stats

Y = np.array(
    [0.3, -0.8, 0.4, 1.9, 1.2, 2.1, 0.2, -0.6, -1.4, 0.1, 0.9, 0.5, -0.2, 1.1, 1.7, 0.6, -0.9, -0.3, 0.8, 0.0]
)
AR1 = {"phi": 0.8, "q": 0.7}
# Each number of particles compiles anew, so a test takes this one unless its check needs another.
PARTICLES = 50


def ar1(y):
    phi = numpyro.sample("phi", dist.Uniform(-1.0, 1.0))
    q = numpyro.sample("q", dist.HalfNormal(1.0))
    x0 = numpyro.sample("x0", dist.Normal(0.0, 1.0))

    def step(x, y_t):
        x = numpyro.sample("x", dist.Normal(phi * x, q))
        numpyro.sample("y", dist.Normal(x, 1.0), obs=y_t)
        return x, x

    last, path = scan(step, x0, y)
    numpyro.deterministic("travel", last - x0)
    return path


def observed_by(observe):
    """The AR(1) state with fixed parameters, observed by `observe(x, row)`."""

    def model(rows, length=None):
        def step(x, row):
            x = numpyro.sample("x", dist.Normal(0.8 * x, 0.7))
            observe(x, row)
            return x, x

        return scan(step, numpyro.sample("x0", dist.Normal(0.0, 1.0)), rows, length=length)

    return model


plain = observed_by(lambda x, y_t: numpyro.sample("y", dist.Normal(x, 1.0), obs=y_t))


def chain(first, move, observe):
    """A model from the first state's distribution, and those of the next and of `y` given a state."""

    def model(y):
        def step(x, y_t):
            x = numpyro.sample("x", move(x))
            numpyro.sample("y", observe(x), obs=y_t)
            return x, None

        scan(step, numpyro.sample("x0", first), y)

    return model


def non_centred(y):
    q = numpyro.sample("q", dist.HalfNormal(1.0))

    def step(x, y_t):
        x = numpyro.deterministic("x", 0.8 * x + q * numpyro.sample("noise", dist.Normal()))
        numpyro.sample("y", dist.Normal(x, 1.0), obs=y_t)
        return x, x

    scan(step, numpyro.sample("x0", dist.Normal(0.0, 1.0)), y)


def unrecorded_noise(y):
    """The same model without a transition density, because no site holds the state."""
    q = numpyro.sample("q", dist.HalfNormal(1.0))

    def step(x, y_t):
        x = 0.8 * x + q * numpyro.sample("noise", dist.Normal())
        numpyro.deterministic("twice", 2 * x)
        numpyro.sample("y", dist.Normal(x, 1.0), obs=y_t)
        return x, x

    scan(step, numpyro.sample("x0", dist.Normal(0.0, 1.0)), y)


def local_level(y):
    q = numpyro.sample("q", dist.HalfNormal(100.0))
    r = numpyro.sample("r", dist.HalfNormal(200.0))

    def step(x, y_t):
        x = numpyro.sample("x", dist.Normal(x, q))
        numpyro.sample("y", dist.Normal(x, r), obs=y_t)
        return x, x

    scan(step, numpyro.sample("x0", dist.Normal(1000.0, 200.0)), y)


def nile():
    from statsmodels.datasets import nile

    return nile.load_pandas().data["volume"].to_numpy()


HMM_INITIAL = np.array([0.6, 0.4])
HMM_TRANSITION = np.array([[0.8, 0.2], [0.35, 0.65]])


def hmm(y):
    level = numpyro.sample("level", dist.Normal(1.0, 1.0))

    def step(s, y_t):
        s = numpyro.sample("s", dist.Categorical(jnp.asarray(HMM_TRANSITION)[s]))
        numpyro.sample("y", dist.Normal(level * s, 0.7), obs=y_t)
        return s, None

    scan(step, numpyro.sample("s0", dist.Categorical(HMM_INITIAL)), y)


def hmm_tables(y, level):
    return HMM_INITIAL, HMM_TRANSITION, stats.norm.pdf(y[:, None], [0.0, level], 0.7)


POPULATION = 6


def epidemic(reports):
    """A Reed-Frost chain, of which most new cases are reported."""
    contact = numpyro.sample("contact", dist.Beta(2.0, 4.0))

    def step(state, report):
        susceptible, infected = state
        cases = numpyro.sample("cases", dist.Binomial(susceptible, 1 - (1 - contact) ** infected))
        numpyro.sample("report", dist.Binomial(cases, 0.8), obs=report)
        return (susceptible - cases, cases), None

    scan(step, (POPULATION - 1, 1), reports)


def epidemic_tables(reports, contact):
    states = [(s, i) for s in range(POPULATION) for i in range(POPULATION)]
    transition = np.array(
        [[stats.binom.pmf(j, s, 1 - (1 - contact) ** i) * (u == s - j) for u, j in states] for s, i in states]
    )
    initial = np.array([state == (POPULATION - 1, 1) for state in states], float)
    return initial, transition, stats.binom.pmf(np.asarray(reports)[:, None], [i for _, i in states], 0.8)


TIED_GAPS = np.array([1.0, 1.0, 0.0, 1.0])


def timed_walk(gaps, y):
    """Between two observations at the same time, the state has no noise."""
    q = numpyro.param("q", 1.0)

    def step(x, row):
        x = numpyro.sample("x", dist.Normal(x, q * jnp.sqrt(row[0])))
        numpyro.sample("y", dist.Normal(x, 1.0), obs=row[1])
        return x, None

    scan(step, 0.0, (gaps, y))


def growth(y):
    """The nonlinear growth model, whose posterior often has two modes."""

    def step(x, row):
        t, y_t = row
        x = numpyro.sample("x", dist.Normal(x / 2 + 25 * x / (1 + x**2) + 8 * jnp.cos(1.2 * t), 10**0.5))
        numpyro.sample("y", dist.Normal(x**2 / 20, 1.0), obs=y_t)
        return x, None

    scan(step, numpyro.sample("x0", dist.Normal(0.0, 5**0.5)), (jnp.arange(1, len(y) + 1), y))


def growth_tables(y, grid):
    width, times = grid[1] - grid[0], np.arange(1, len(y) + 1)[:, None, None]
    means = (grid / 2 + 25 * grid / (1 + grid**2))[:, None] + 8 * np.cos(1.2 * times)
    return (
        stats.norm.pdf(grid, 0.0, 5**0.5) * width,
        stats.norm.pdf(grid, means, 10**0.5) * width,
        stats.norm.pdf(np.asarray(y)[:, None], grid**2 / 20),
    )


COUNTS = np.array([0, 0, 3, np.nan, 7, 0, 0, 1])


def poisson_ar1(counts):
    """With so few counts, and so much noise, Laplace's approximation is far off."""
    level = numpyro.sample("level", dist.Normal(0.0, 1.0))
    q = numpyro.sample("q", dist.HalfNormal(2.0))

    def step(x, count):
        x = numpyro.sample("x", dist.Normal(0.5 * x, q))
        numpyro.sample("count", dist.Poisson(jnp.exp(level + x)), obs=count)
        return x, None

    first = numpyro.sample("x0", dist.Normal(0.0, 1.0).expand(np.shape(counts)[1:]))
    scan(step, first, counts)


def poisson_ar1_tables(counts, level, q, grid):
    width, rates = grid[1] - grid[0], np.exp(level + grid)
    likelihoods = np.where(np.isnan(counts)[:, None], 1.0, stats.poisson.pmf(counts[:, None], rates))
    transition = stats.norm.pdf(grid, 0.5 * grid[:, None], q)
    return stats.norm.pdf(grid) * width, transition * width, likelihoods
