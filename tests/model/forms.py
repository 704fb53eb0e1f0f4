"""Small models in the forms that NumPyro users write, each with its exact likelihood in NumPy.

All but one have the parameter `phi`. Most are x' = phi x + N(0, 0.7²), y = x + N(0, 1), from x0 = N(0, 1).
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro import handlers, sample
from numpyro.contrib.control_flow import scan
from scipy import stats

from tests import exact

nan = np.nan
PHI = 0.6
Y = np.array([0.3, 1.4, nan, 1.9, 1.2, -0.4])
WHOLE = np.nan_to_num(Y, nan=0.8)
COUNTS = np.array([1, 3, nan, 2, 0, 1])
PANEL = np.array([Y, [-0.5, -1.1, 0.2, nan, nan, nan]]).T
INPUTS = np.array([[0.5, -0.2, 0.1, 0.4, -0.6, 0.3], [0.2, 0.7, -0.3, nan, nan, nan]]).T
DATES = pd.date_range("2020", periods=6)


class Form(NamedTuple):
    model: Callable
    args: tuple
    log_likelihood: Callable  # of phi
    kwargs: dict = {}  # noqa: RUF012
    params: dict = {"phi": PHI}  # noqa: RUF012


def prior():
    return sample("phi", dist.Uniform(0.0, 1.0))


def start():
    return sample("x0", dist.Normal())


def advance(phi, x, y_t):
    x = sample("x", dist.Normal(phi * x, 0.7))
    sample("y", dist.Normal(x), obs=y_t)
    return x, x


def kalman(phi, y=Y, variance=1.0):
    return exact.kalman(y, phi, 0.49, 1.0, 1.0, 0.0, variance).log_likelihood


def forward(initial, transition, likelihoods):
    """The log-likelihood of a finite chain, in which a NaN row of likelihoods is a gap."""
    return exact.hidden_markov(initial, transition, np.nan_to_num(likelihoods, nan=1.0))[0]


def array(y, **options):
    scan(functools.partial(advance, prior()), start(), y, **options)


def tuple_of_inputs(u, y):
    phi = prior()
    scan(lambda x, row: advance(phi, x, row[1] - row[0]), start(), (u, y))


def dict_of_inputs(data):
    phi = prior()
    scan(lambda x, row: advance(phi, x, row["y"]), start(), data)


def indexed(y):
    phi = prior()
    scan(lambda x, t: advance(phi, x, y[t]), start(), jnp.arange(y.shape[0]))


def counter(y):
    phi = prior()

    def step(carry, _):
        t, x = carry
        return (t + 1, advance(phi, x, y[t])[0]), None

    scan(step, (0, start()), None, length=len(y))


def unobserved(length):
    phi = prior()
    scan(lambda x, _: advance(phi, x, None), start(), None, length=length)


def conditioned(y, future=0):
    phi = prior()

    def step(x, _):
        x = sample("x", dist.Normal(phi * x, 0.7))
        return x, sample("y", dist.Normal(x))

    x0 = start()
    with handlers.condition(data={"y": y}):
        _, ys = scan(step, x0, jnp.arange(len(y) + future))
    if future:
        numpyro.deterministic("y_forecast", ys[-future:])


def with_options(y, *, kind, lags, noise=None, verbose=False):
    phi, (lag,) = prior(), lags
    assert (kind, noise, verbose) == ("level", None, False)
    scan(functools.partial(advance, phi**lag), start(), y)


@dataclass
class HoldingData:
    y: np.ndarray

    def __call__(self):
        array(self.y)


def enumerated(y):
    phi = prior()

    def step(z, y_t):
        probs = jnp.array([[phi, 1 - phi], [0.2, 0.8]])
        z = sample("z", dist.Categorical(probs[z]), infer={"enumerate": "parallel"})
        sample("y", dist.Normal(1.5 * z), obs=y_t)
        return z, None

    scan(step, 0, y)


def enumerated_exact(phi):
    return forward(
        np.array([1, 0]), np.array([[phi, 1 - phi], [0.2, 0.8]]), stats.norm.pdf(Y[:, None], [0, 1.5])
    )


def improper(y):
    phi = sample("phi", dist.ImproperUniform(dist.constraints.unit_interval, (), ()))
    scan(functools.partial(advance, phi), start(), y)


def first_observation(y):
    phi, x0 = prior(), start()
    sample("y0", dist.Normal(x0), obs=y[0])
    scan(functools.partial(advance, phi), x0, y[1:])


def first_observation_exact(phi, y=Y):
    rest = exact.kalman(y[1:], phi, 0.49, 1.0, 1.0, y[0] / 2, 0.5).log_likelihood
    return stats.norm.logpdf(y[0], 0, np.sqrt(2)) + rest


def fixed_start(y):
    scan(functools.partial(advance, prior()), 0, y)


def lag_buffer(y):
    phi = prior()

    def step(lags, y_t):
        x, _ = advance(1.0, phi * lags[0] - 0.3 * lags[1], y_t)
        return jnp.concatenate([x[None], lags[:-1]]), x

    scan(step, sample("x0", dist.Normal().expand([2]).to_event(1)), y)


def lag_buffer_exact(phi):
    F = [[phi, -0.3], [1, 0]]
    return exact.kalman(Y, F, np.diag([0.49, 0]), [1, 0], 1.0, [0, 0], np.eye(2)).log_likelihood


def seasonal(y):
    phi = prior()
    with numpyro.plate("season", 3):
        first = start()

    def step(carry, y_t):
        t, seasons = carry
        x, _ = advance(phi, seasons[t % 3], y_t)
        return (t + 1, seasons.at[t % 3].set(x)), None

    scan(step, (0, first), y)


def several_sites(y):
    phi = prior()

    def step(carry, y_t):
        slope = sample("slope", dist.Normal(0.5 * carry["slope"], 0.4))
        return {"slope": slope, "x": advance(1.0, phi * carry["x"] + slope, y_t)[0]}, None

    scan(step, {"slope": 0.0, "x": start()}, y)


def several_sites_exact(phi):
    Q = [[0.65, 0.16], [0.16, 0.16]]
    return exact.kalman(Y, [[phi, 0.5], [0, 0.5]], Q, [1, 0], 1.0, [0, 0], np.diag([1, 0])).log_likelihood


def padded_panel(u, y):
    phi, series = prior(), numpyro.plate("series", y.shape[1])
    with series:
        x0 = start()

    def step(x, row):
        with series:
            x = sample("x", dist.Normal(phi * x, 0.7))
            sample("y", dist.Normal(x + phi * row[0]), obs=row[1])
        return x, x

    scan(step, x0, (u, y))


def masked(y, is_seen):
    phi = prior()

    def step(x, row):
        x = sample("x", dist.Normal(phi * x, 0.7))
        with handlers.mask(mask=row[1]):
            sample("y", dist.Normal(x), obs=row[0])
        return x, x

    scan(step, start(), (y, is_seen))


def named_sub_steps(y):
    phi = prior()

    def step(x, y_t):
        return advance(phi, sample("half", dist.Normal(phi * x, 0.7)), y_t)

    scan(step, start(), y)


def looped_sub_steps(y):
    phi = prior()

    def step(x, y_t):
        noise = sample("noise", dist.Normal().expand([2]).to_event(1))
        x = numpyro.deterministic("x", jax.lax.fori_loop(0, 2, lambda i, x: phi * x + 0.7 * noise[i], x))
        sample("y", dist.Normal(x), obs=y_t)
        return x, x

    scan(step, start(), y)


def sub_steps_exact(phi):
    return kalman(phi, np.stack([np.full(6, nan), Y], 1).ravel())


def shares(y, simplex):
    phi = prior()

    def step(share, y_t):
        if simplex:
            share = sample("share", dist.Dirichlet(2 + 8 * phi * share))
        else:
            share = sample("share", dist.Beta(2 + 8 * phi * share, 2 + 8 * phi * (1 - share)))
        sample("y", dist.Binomial(3, share[0] if simplex else share), obs=y_t)
        return share, None

    scan(step, jnp.array([0.5, 0.5]) if simplex else 0.5, y)


def shares_exact(phi):
    grid = (np.arange(201) + 0.5) / 201
    transition = stats.beta.pdf(grid, 2 + 8 * phi * grid[:, None], 2 + 8 * phi * (1 - grid[:, None])) / 201
    return forward(np.eye(201)[100], transition, stats.binom.pmf(COUNTS[:, None], 3, grid))


def count_state(y):
    phi = prior()

    def step(n, y_t):
        n = sample("n", dist.Poisson(1 + phi * n))
        sample("y", dist.Binomial(n, 0.6), obs=y_t)
        return n, n

    scan(step, sample("n0", dist.Poisson(2.0)), y)


def count_state_exact(phi):
    n = np.arange(60)
    transition = stats.poisson.pmf(n, 1 + phi * n[:, None])
    return forward(stats.poisson.pmf(n, 2), transition, stats.binom.pmf(COUNTS[:, None], n, 0.6))


def no_latent_site(y):
    phi = prior()
    scan(lambda last, y_t: (sample("y", dist.Normal(phi * last), obs=y_t), None), 0.0, y)


def no_carry(y):
    phi = prior()
    scan(lambda _, y_t: (None, sample("y", dist.Normal(phi), obs=y_t)), None, y)


def no_parameters(y):
    scan(functools.partial(advance, PHI), start(), y)


# Spellings of one model, which differ only in how the function is called and gets its data.
SPELLINGS = {
    "tuple": Form(tuple_of_inputs, (np.ones(6), Y + 1), kalman),
    "dict": Form(dict_of_inputs, ({"y": Y, "unused": np.arange(6)},), kalman),
    "indexed": Form(indexed, (jnp.asarray(Y),), kalman),
    "indexed NumPy": Form(indexed, (Y,), kalman),
    "indexed pandas": Form(indexed, (pd.Series(Y, DATES, "Float64"),), kalman),
    "condition around the scan": Form(conditioned, (Y,), kalman),
    "condition around the model": Form(handlers.condition(unobserved, {"y": Y}), (6,), kalman),
    "short condition": Form(handlers.condition(unobserved, {"y": Y}), (8,), kalman),
    "keywords": Form(with_options, (), kalman, {"y": Y, "kind": "level", "lags": [1], "noise": None}),
    "partial": Form(functools.partial(with_options, kind="level", lags=[1]), (Y,), kalman),
    "callable object": Form(HoldingData(Y), (), kalman),
    "history=2": Form(array, (Y,), kalman, {"history": 2}),
    "improper parameter": Form(improper, (Y,), kalman),
}
STRUCTURES = {
    "array": Form(array, (Y,), kalman),
    "counter": Form(counter, (jnp.asarray(Y),), kalman),
    "forecast by condition": Form(conditioned, (Y,), kalman, {"future": 2}),
    "first observation": Form(first_observation, (Y,), first_observation_exact),
    "fixed start": Form(fixed_start, (Y,), functools.partial(kalman, variance=0.0)),
    "lag buffer": Form(lag_buffer, (Y,), lag_buffer_exact),
    "seasonal": Form(seasonal, (Y,), lambda phi: sum(kalman(phi, Y[i::3]) for i in range(3))),
    "several sites": Form(several_sites, (Y,), several_sites_exact),
    "padded panel": Form(
        padded_panel, (INPUTS, PANEL), lambda phi: sum(kalman(phi, y) for y in (PANEL - phi * INPUTS).T)
    ),
    "mask": Form(masked, (WHOLE, ~np.isnan(Y)), kalman),
    "named sub-steps": Form(named_sub_steps, (Y,), sub_steps_exact),
    "looped sub-steps": Form(looped_sub_steps, (Y,), sub_steps_exact),
    "bounded": Form(shares, (COUNTS, False), shares_exact),
    "simplex": Form(shares, (COUNTS, True), shares_exact),
    "counts": Form(count_state, (COUNTS,), count_state_exact),
    "enumerated": Form(enumerated, (Y,), enumerated_exact),
    "no latent site": Form(
        no_latent_site, (WHOLE,), lambda phi: stats.norm.logpdf(WHOLE, phi * np.append(0, WHOLE[:-1])).sum()
    ),
    "no carry": Form(no_carry, (Y,), lambda phi: np.nansum(stats.norm.logpdf(Y, phi))),
    "no parameters": Form(no_parameters, (Y,), kalman, params={}),
}
FORMS = SPELLINGS | STRUCTURES


def many_gaussian_forms(table, *, future):
    """A first observation, a counter, a lag buffer, seasons in a plate, sub-steps and a short condition."""
    phi, x0 = prior(), start()
    sample("y0", dist.Normal(x0), obs=table[0, 0])
    with numpyro.plate("season", 3):
        first = sample("s0", dist.Normal())

    def step(carry, _):
        t, lags, seasons = carry
        x = sample("x", dist.Normal(phi * lags[0] - 0.3 * lags[1], 0.7))
        s = sample("s", dist.Normal(phi * sample("half", dist.Normal(phi * seasons[t % 3], 0.7)), 0.7))
        with handlers.mask(mask=t < len(table)):
            sample("z", dist.Normal(s), obs=table[t, 1])
        return (t + 1, jnp.stack([x, lags[0]]), seasons.at[t % 3].set(s)), sample("y", dist.Normal(x))

    with handlers.condition(data={"y": table[1:, 0]}):
        scan(step, (0, jnp.stack([x0, 0]), first), None, length=len(table) + future)


def many_gaussian_forms_exact(phi):
    F, y = [[phi, -0.3], [1, 0]], PANEL[:, 0]
    lags = exact.kalman(y[1:], F, np.diag([0.49, 0]), [1, 0], 1.0, [y[0] / 2, 0], np.diag([0.5, 0]))
    seasons = (np.stack([np.full(2, nan), PANEL[i::3, 1]], 1).ravel() for i in range(3))
    return lags.log_likelihood + sum(kalman(phi, z) for z in seasons) + stats.norm.logpdf(y[0], 0, np.sqrt(2))


def many_kinds_of_state(data):
    """Bounded, simplex and count states and a padded panel, with a transition density."""
    phi = prior()

    def step(carry, row):
        x, share, simplex, n = carry
        with numpyro.plate("series", 2):
            x = sample("x", dist.Normal(phi * x, 0.7))
            sample("y", dist.Normal(x + phi * row["u"]), obs=row["y"])
        share = sample("share", dist.Beta(2 + 8 * phi * share, 2 + 8 * phi * (1 - share)))
        simplex = sample("simplex", dist.Dirichlet(2 + 8 * phi * simplex))
        n = sample("n", dist.Poisson(1 + phi * n))
        sample("a", dist.Binomial(3, jnp.stack([share, simplex[0]])), obs=row["counts"])
        sample("b", dist.Binomial(n, 0.6), obs=row["counts"])
        return (x, share, simplex, n), None

    x0, n0 = sample("x0", dist.Normal().expand([2])), sample("n0", dist.Poisson(2.0))
    scan(step, (x0, 0.5, jnp.full(2, 0.5), n0), data)


COMBINED = {
    "Gaussian": Form(
        many_gaussian_forms,
        (pd.DataFrame(PANEL, DATES, dtype="Float64"),),
        many_gaussian_forms_exact,
        {"future": 1},
    ),
    "kinds of state": Form(
        many_kinds_of_state,
        (
            {
                "u": np.ma.masked_invalid(INPUTS),
                "y": PANEL.tolist(),
                "counts": pd.Series(COUNTS, DATES, "Int64"),
            },
        ),
        lambda phi: (
            FORMS["padded panel"].log_likelihood(phi) + 2 * shares_exact(phi) + count_state_exact(phi)
        ),
    ),
    "no latent site": FORMS["no latent site"],
}
