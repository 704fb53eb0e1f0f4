"""Exact maxima, and a check that an estimate is near one."""

import numpy as np
from scipy import optimize

from tests import exact, models

NILE_MAXIMUM = -638.9639
# A series on which the coefficient and the scale of `models.ar1` both have their maximum inside.
_NOISE = np.random.default_rng(0).normal(size=(2, 60))
SERIES = np.array([sum(0.8 ** (t - s) * _NOISE[0, s] for s in range(t + 1)) for t in range(60)]) + _NOISE[1]


def nile_log_likelihood(params):
    return exact.local_level_log_likelihood(models.nile(), float(params["q"]), float(params["r"]), 1000, 200)


def maximum(log_likelihood, start):
    """Where a function of named scalars is highest, and its value there."""
    found = optimize.minimize(
        lambda point: -log_likelihood(**dict(zip(start, point, strict=True))),
        [float(value) for value in start.values()],
        method="Nelder-Mead",
        options={"xatol": 1e-5, "fatol": 1e-9},
    )
    return dict(zip(start, found.x, strict=True)), -found.fun


def assert_reaches(result, log_likelihood, tolerance):
    """The run converged, and no higher value lies near its estimate."""
    params = {name: float(value) for name, value in result.params.items()}
    assert result.converged
    assert maximum(log_likelihood, params)[1] - log_likelihood(**params) <= tolerance


def standard_errors(log_likelihood, point):
    """From a Hessian by central differences."""
    centre = np.array(list(point.values()))
    steps = np.diag(1e-3 * np.abs(centre))

    def at(offset):
        return log_likelihood(**dict(zip(point, centre + offset, strict=True)))

    hessian = [
        [(at(a + b) - at(a - b) - at(b - a) + at(-a - b)) / (4 * a.sum() * b.sum()) for a in steps]
        for b in steps
    ]
    return dict(zip(point, np.sqrt(np.diag(np.linalg.inv(-np.array(hessian)))), strict=True))
