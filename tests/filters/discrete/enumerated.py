"""Small discrete models, each with all its paths scored by hand in NumPy."""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers, sample
from numpyro.contrib.control_flow import scan
from scipy import special, stats

from tests import models

Y, LEVEL = np.array([0.3, 1.4, np.nan, 1.1, -0.4]), 1.3
P0, P = models.HMM_INITIAL, models.HMM_TRANSITION


def normal(y, mean, scale=0.7):
    return 0.0 if np.isnan(y) else stats.norm.logpdf(y, mean, scale)


class Paths:
    """Every path. `score(path, t)` is step t's log-density for all at once, or with t = -1 the opening's."""

    def __init__(self, initial, steps, score, length):
        slots = [(name, None) for name in initial] + [(name, t) for t in range(length) for name in steps]
        table = np.array(list(itertools.product(*((initial | steps)[name] for name, _ in slots))))
        self.sites = {name: table[:, slots.index((name, None))] for name in initial}
        self.sites |= {name: table[:, [slot[0] == name for slot in slots]] for name in steps}
        with np.errstate(divide="ignore"):
            terms = [score(self.sites, t) + np.zeros(len(table)) for t in range(-1, length)]
        self.so_far, self.steps = np.cumsum(terms, 0)[1:], steps
        self.log_likelihood, self.weights = (
            special.logsumexp(self.so_far[-1]),
            special.softmax(self.so_far[-1]),
        )

    def filtered(self, values):
        return (special.softmax(self.so_far, 1).T * values).sum(0)


def plain(y):
    def score(p, t):
        if t < 0:
            return np.log(P0[p["s0"]])
        s = np.column_stack([p["s0"], p["s"]])
        return np.log(P[s[:, t], s[:, t + 1]]) + normal(y[t], LEVEL * s[:, t + 1])

    return Paths({"s0": range(2)}, {"s": range(2)}, score, len(y))


def several_sites(y):
    """A kept site, one that reads another, one that is not carried, a counter, and data outside the scan."""
    level = sample("level", dist.Normal())
    sign = 2 * sample("sign", dist.Bernoulli(0.7)) - 1
    first = sample("first", dist.DiscreteUniform(1, 3))
    sample("hint", dist.Normal(first, 1.0), obs=1.2)

    def step(carry, y_t):
        last, t = carry
        n = sample("n", dist.Binomial(2, (1 + last) / (5 + t)))
        odd = sample("odd", dist.Bernoulli(0.1 + 0.2 * n))
        numpyro.deterministic("change", n - last)
        sample("y", dist.Normal(level * sign * n + 0.2 * last, 0.7 + odd), obs=y_t)
        return (n, t + 1), None

    sample("end", dist.Normal(scan(step, (first, 0), y)[0][0], 1.0), obs=0.5)


def several_sites_paths(y):
    def score(p, t):
        if t < 0:
            return stats.bernoulli.logpmf(p["sign"], 0.7) - np.log(3) + normal(1.2, p["first"], 1.0)
        last, n, odd = np.column_stack([p["first"], p["n"]])[:, t], p["n"][:, t], p["odd"][:, t]
        return (
            stats.binom.logpmf(n, 2, (1 + last) / (5 + t))
            + stats.bernoulli.logpmf(odd, 0.1 + 0.2 * n)
            + normal(y[t], LEVEL * (2 * p["sign"] - 1) * n + 0.2 * last, 0.7 + odd)
            + (t == len(y) - 1) * normal(0.5, n, 1.0)
        )

    return Paths({"sign": range(2), "first": range(1, 4)}, {"n": range(3), "odd": range(2)}, score, len(y))


def lagged(y, as_array=False):
    """Hamilton's switching autoregression, with two lags of the regime and one of the data."""
    level = sample("level", dist.Normal())

    def step(carry, y_t):
        lags, previous = carry
        s = sample("s", dist.Bernoulli(0.2 + 0.4 * lags[0] + 0.2 * lags[1]))
        y_t = sample("y", dist.Normal(level * s + 0.5 * (previous - level * lags[0]), 0.7), obs=y_t)
        return (jnp.roll(lags, 1).at[0].set(s) if as_array else (s, lags[0]), y_t), None

    lags = sample("s0", dist.Bernoulli(0.4)), 1
    scan(step, (jnp.array(lags) if as_array else lags, 0.0), y)


def lagged_paths(y):
    def score(p, t):
        if t < 0:
            return stats.bernoulli.logpmf(p["s0"], 0.4)
        old, last, s = np.column_stack([np.ones_like(p["s0"]), p["s0"], p["s"]]).T[t : t + 3]
        mean = LEVEL * s + 0.5 * (np.append(0.0, y)[t] - LEVEL * last)
        return stats.bernoulli.logpmf(s, 0.2 + 0.4 * last + 0.2 * old) + normal(y[t], mean)

    return Paths({"s0": range(2)}, {"s": range(2)}, score, len(y))


def masked(y):
    """The states and the data of the second row are masked, and two coupled chains share an observation."""
    level = sample("level", dist.Normal())

    def step(s, row):
        with handlers.mask(mask=row[1]):
            with numpyro.plate("chain", 2):
                s = sample("s", dist.Categorical(jnp.asarray(P)[s[::-1]]))
            sample("y", dist.Normal(level * (s[0] + 0.5 * s[1]), 0.7), obs=row[0])
        return s, None

    scan(step, jnp.array([0, 1]), (y, np.arange(len(y)) != 1))


def masked_paths(y):
    def score(p, t):
        if t in (-1, 1):
            return 0.0
        a, b = (np.insert(p[name], 0, first, 1) for name, first in (("a", 0), ("b", 1)))
        moves = P[b[:, t], a[:, t + 1]] * P[a[:, t], b[:, t + 1]]
        return np.log(moves) + normal(y[t], LEVEL * (a[:, t + 1] + 0.5 * b[:, t + 1]))

    paths = Paths({}, {"a": range(2), "b": range(2)}, score, len(y))
    paths.sites = {"s": np.stack([paths.sites["a"], paths.sites["b"]], -1)}
    return paths


def counted_gaps(y):
    """An observed chain whose gaps later steps read, beside a state that nothing carries."""
    level = sample("level", dist.Normal())

    def step(last, y_t):
        s = sample("s", dist.Bernoulli(0.3))
        return sample("y", dist.Bernoulli(logits=level * s + last - 1), obs=y_t), None

    scan(step, 0.0, y)


def counted_gaps_paths(y):
    def score(p, t):
        if t < 0:
            return 0.0
        s, last, new = p["s"][:, t], np.insert(p["y"], 0, 0, 1)[:, t], p["y"][:, t]
        seen = np.log(np.isnan(y[t]) | (new == y[t]), dtype=float)
        return (
            stats.bernoulli.logpmf(s, 0.3)
            + stats.bernoulli.logpmf(new, special.expit(LEVEL * s + last - 1))
            + seen
        )

    return Paths({}, {"s": range(2), "y": range(2)}, score, len(y))


WHOLE, BITS = np.nan_to_num(Y), np.array([1, np.nan, 0, 1])
CASES = {
    "plain": (models.hmm, plain, Y),
    "several sites": (several_sites, several_sites_paths, Y[:4]),
    "lagged": (lagged, lagged_paths, WHOLE),
    "array of lags": (functools.partial(lagged, as_array=True), lagged_paths, WHOLE),
    "masked": (masked, masked_paths, Y),
    "counted gaps": (counted_gaps, counted_gaps_paths, BITS),
    "one row": (several_sites, several_sites_paths, Y[:1]),
}
