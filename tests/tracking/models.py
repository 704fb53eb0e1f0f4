"""Small tracking problems, with their enumerations."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

import numpyro_smc as smc
from numpyro_smc.tracking import Scans, Sightings
from tests.tracking.enumeration import Enumerated, scans_prior, sightings_prior

PARAMS = {"walk": 0.5, "noise": 0.6}


def walkers(association, **changes):
    def model(times, y):
        walk = numpyro.sample("walk", dist.LogNormal(0.0, 1.0))
        noise = numpyro.sample("noise", dist.LogNormal(0.0, 1.0))
        arguments = {
            "birth": dist.MultivariateNormal(jnp.zeros(1), 25.0 * jnp.eye(1)),
            "transition": lambda x, dt: (x, walk**2 * dt * jnp.eye(1)),
            "observation": lambda x: (x, noise**2 * jnp.eye(1)),
            "association": association() if callable(association) else association,
            "clutter": dist.Uniform(-20.0, 20.0).expand([1]).to_event(1),
        }
        return smc.multi_target("c", times=times, obs=y, **arguments | changes)

    return model


class Problem(NamedTuple):
    model: object
    times: np.ndarray
    y: np.ndarray
    prior: dict

    @property
    def data(self):
        return self.times, self.y[:, None]

    @property
    def is_present(self):
        return ~np.isnan(self.y)

    def exact(self, walk=0.5, prior=None):
        return Enumerated(prior or self.prior, self.times[self.is_present], self.y[self.is_present], walk)


TIMES, Y = np.array([0, 1, 1, 2.5, 3, 4]), np.array([-2, 3, -1.5, 2.6, 9, -2.4])
# Close together, so that the associations are in doubt.
CLOSE = np.array([0.0, 1.5, 0.4, 1.0, -0.9, 0.8])
SCAN_TIMES = np.array([0, 0, 1, 2, 2, 3, 4, 5, 6, 7.0])
SCAN_Y = np.array([0.0, 1.5, 0.6, 1.2, -0.5, np.nan, np.nan, np.nan, 0.3, np.nan])
SCAN_SIZES = [2, 1, 2, 0, 0, 0, 1, 0]


def lifetime_survival(gap):
    return stats.gamma.sf(gap, 2.0, scale=1.0)


PROBLEMS = {
    "worked": Problem(walkers(Sightings(0.3, 0.1)), TIMES, Y, sightings_prior(TIMES, 0.3, 0.1)),
    "lifetimes": Problem(
        walkers(Sightings(0.4, 0.5, dist.Gamma(2.0, 1.0))),
        TIMES,
        CLOSE,
        sightings_prior(TIMES, 0.4, 0.5, lifetime_survival),
    ),
    "scans": Problem(
        walkers(Scans(0.7, 0.4, 0.8, 0.8)), SCAN_TIMES, SCAN_Y, scans_prior(SCAN_SIZES, 0.7, 0.4, 0.8, 0.8)
    ),
}
