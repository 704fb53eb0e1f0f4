"""Small models composed at random, each with data and with its exact answers on a grid.

The number of a model fixes everything. Numbers that differ by `len(FORMS)` share compiled code.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from scipy import special, stats

from tests import exact

NUM_STEPS = 20
LINE = np.arange(-20, 20, 0.025)
COUNTS = np.arange(200)


class Part(NamedTuple):
    """One distribution as a function of a state and a scale, written twice."""

    numpyro: Callable
    scipy: Callable


def drift(is_curved, xp, x, slope, bend):
    return slope * x + bend * xp.sin(2 * x) if is_curved else slope * x


def contaminated(name, location, scale):
    """A normal that is five times as wide in one step out of ten."""
    return dist.Normal(location, scale * (1 + 4 * numpyro.sample(name, dist.Bernoulli(0.1))))


class Contaminated(NamedTuple):
    location: np.ndarray
    scale: float

    def logpdf(self, value):
        narrow, wide = (stats.norm.logpdf(value, self.location, one * self.scale) for one in (1, 5))
        return np.logaddexp(narrow + np.log(0.9), wide + np.log(0.1))

    def rvs(self, random_state):
        is_wide = random_state.random(np.shape(self.location)) < 0.1
        return random_state.normal(self.location, self.scale * (1 + 4 * is_wide))


NOISES = {
    "normal": Part(dist.Normal, stats.norm),
    "student": Part(lambda *at: dist.StudentT(4.0, *at), lambda *at: stats.t(4, *at)),
    "laplace": Part(dist.Laplace, stats.laplace),
}
SENSORS = {
    "normal": NOISES["normal"],
    "student": NOISES["student"],
    "saturating": Part(
        lambda x, s: dist.Normal(jnp.tanh(x), s / 3), lambda x, s: stats.norm(np.tanh(x), s / 3)
    ),
    "square": Part(lambda x, s: dist.Normal(x**2, s), lambda x, s: stats.norm(x**2, s)),
    "log counts": Part(
        lambda x, s: dist.Poisson(jnp.exp(x / 2) / s), lambda x, s: stats.poisson(np.exp(x / 2) / s)
    ),
    "softplus counts": Part(
        lambda x, s: dist.Poisson(jax.nn.softplus(5 * x / s)),
        lambda x, s: stats.poisson(np.logaddexp(0, 5 * x / s)),
    ),
    "shares": Part(
        lambda x, s: dist.Binomial(20, logits=x / s), lambda x, s: stats.binom(20, special.expit(x / s))
    ),
}
HEAD_COUNTS = {
    "noisy": Part(lambda n, s: dist.Normal(n, 4 * s), lambda n, s: stats.norm(n, 4 * s)),
    "reported": Part(lambda n, s: dist.Poisson(s + n / 2), lambda n, s: stats.poisson(s + n / 2)),
}
FORMS = [
    *itertools.product(["linear", "curved"], ["normal"], SENSORS),
    *itertools.product(["linear"], ["student"], ["normal", "student", "square", "log counts"]),
    *itertools.product(["curved"], ["student"], ["student", "saturating"]),
    *itertools.product(["linear"], ["laplace"], ["normal", "student", "softplus counts"]),
    *itertools.product(["births"], ["poisson"], HEAD_COUNTS),
]
# Further forms, whose numbers follow the others': sites that are tried or summed out, and small counts.
NUM_PLAIN = 200
NOISES["jumpy"] = Part(functools.partial(contaminated, "jump"), Contaminated)
SENSORS["outliers"] = Part(functools.partial(contaminated, "outlier"), Contaminated)
HEAD_COUNTS["precise"] = Part(lambda n, s: dist.Normal(n, s), lambda n, s: stats.norm(n, s))
DISCRETE_FORMS = [
    ("linear", "jumpy", "normal"),
    ("linear", "jumpy", "outliers"),
    ("curved", "normal", "outliers"),
    ("curved", "student", "outliers"),
    ("births", "poisson", "precise"),
]


def log_density(law, value):
    return law.logpmf(value) if hasattr(law, "pmf") and hasattr(law.dist, "pmf") else law.logpdf(value)


class RandomModel:
    """A state that drifts by noise of scale `q`, or a population to which about 5 q are born in each step."""

    def __init__(self, number):
        forms = FORMS if number < NUM_PLAIN else DISCRETE_FORMS
        self.form = forms[number % len(forms)]
        self.is_counted = self.form[0] == "births"
        self.is_curved = self.form[0] == "curved"
        self.sensor = (HEAD_COUNTS if self.is_counted else SENSORS)[self.form[2]]
        self.grid = COUNTS if self.is_counted else LINE
        generator = np.random.default_rng(number)
        self.slope = float(generator.uniform(0.3, 0.8 if self.is_counted else 1.0))
        self.bend = float(generator.uniform(-1.0, 1.0))
        self.q = float(np.exp(generator.uniform(np.log(0.15), 0.0)))
        self.scale = float(np.exp(generator.uniform(np.log(0.15), 0.0)))
        self.y = self._simulated(generator)

    def __repr__(self):
        numbers = ", ".join(f"{name}={getattr(self, name):.2f}" for name in ("slope", "bend", "q", "scale"))
        return f"{self.form}, {numbers}"

    def model(self, y):
        q = numpyro.sample("q", dist.LogNormal(np.log(self.q), 0.3))

        def step(x, y_t):
            if self.is_counted:
                x = numpyro.sample("x", dist.Poisson(self.slope * x + 5 * q))
            else:
                mean = drift(self.is_curved, jnp, x, self.slope, self.bend)
                x = numpyro.sample("x", NOISES[self.form[1]].numpyro(mean, q))
            numpyro.sample("y", self.sensor.numpyro(x, self.scale), obs=y_t)
            return x, None

        scan(step, numpyro.sample("x0", dist.Poisson(5.0) if self.is_counted else dist.Normal()), y)

    def _first(self):
        return stats.poisson(5.0) if self.is_counted else stats.norm()

    def _move(self, x, q):
        if self.is_counted:
            return stats.poisson(self.slope * x + 5 * q)
        return NOISES[self.form[1]].scipy(drift(self.is_curved, np, x, self.slope, self.bend), q)

    def _simulated(self, generator):
        path = [self._first().rvs(random_state=generator)]
        for _ in range(NUM_STEPS):
            path.append(self._move(path[-1], self.q).rvs(random_state=generator))
        seen = np.array(path[1:], float)
        # An outlier reports a state that lies 4 to 10 steps away, or for a head count 2 to 3.
        for row in generator.choice(NUM_STEPS, generator.integers(3), replace=False):
            if self.is_counted:
                seen[row] += generator.uniform(2, 3) * np.sqrt(seen[row] + 1)
            else:
                seen[row] += generator.choice([-1, 1]) * generator.uniform(4, 10) * self.q
        y = self.sensor.scipy(seen if self.is_counted else seen.clip(-12, 12), self.scale).rvs(
            random_state=generator
        )
        y = y.astype(float)
        y[generator.choice(NUM_STEPS, generator.integers(1, 4), replace=False)] = np.nan
        return y

    def answer(self, q=None):
        """The log-likelihood, and the filtering (T, K) and smoothing (T + 1, K) probabilities on the grid."""
        grid, y = self.grid, self.y[:, None]
        width = grid[1] - grid[0]
        scores = np.where(
            np.isnan(y), 0.0, log_density(self.sensor.scipy(grid, self.scale), np.nan_to_num(y))
        )
        tops = scores.max(1, keepdims=True)
        first = np.exp(log_density(self._first(), grid)) * width
        moves = np.exp(log_density(self._move(grid[:, None], q or self.q), grid)) * width
        total, filtered, smoothed = exact.hidden_markov(first, moves, np.exp(scores - tops))
        return total + tops.sum(), filtered, smoothed

    def moments(self, probabilities):
        mean = probabilities @ self.grid
        return mean, np.sqrt((probabilities * np.square(self.grid - mean[:, None])).sum(1))
