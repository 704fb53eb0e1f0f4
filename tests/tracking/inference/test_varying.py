"""The moves on modes and components, for one target whose later rows say much about the earlier ones."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import linalg, stats

import numpyro_smc as smc
from numpyro_smc import tracking
from numpyro_smc.tracking.inference import varying
from numpyro_smc.tracking.model.links import Links
from numpyro_smc.tracking.model.reading import tracking_model_of
from tests.checks import assert_mean, replicate

TIMES, Y = np.array([0, 1, 2.5, 3, 4]), np.array([0.1, 1.4, 0.3, 2.0, 2.3])
RATES, INITIAL = np.array([[-0.3, 0.3], [0.6, -0.6]]), np.array([0.7, 0.3])
WALKS, NOISES, SHARES = np.array([0.1, 1.5]), np.array([0.2, 2.0]), np.array([0.8, 0.2])
VARIANTS = np.array(list(itertools.product(range(4), repeat=5)), np.int32)


def model():
    smc.multi_target(
        "c",
        times=TIMES,
        birth=dist.Normal(0.0, 3.0),
        transition=tracking.switching([tracking.random_walk(walk) for walk in WALKS], RATES, INITIAL),
        observation=tracking.mixture([tracking.position_sensor(noise, 1) for noise in NOISES], SHARES),
        association=tracking.Sightings(0.3),
        obs=Y,
    )


def joint(variants):
    modes, components = np.divmod(variants, 2)
    moves = linalg.expm(RATES * np.diff(TIMES)[:, None, None])[np.arange(4), modes[:-1], modes[1:]]
    spread = 9 + np.append(0, np.cumsum(WALKS[modes[1:]] ** 2 * np.diff(TIMES)))
    cov = np.minimum.outer(spread, spread) + np.diag(NOISES[components] ** 2)
    return (
        INITIAL[modes[0]]
        * moves.prod()
        * SHARES[components].prod()
        * stats.multivariate_normal.pdf(Y, cov=cov)
    )


@pytest.mark.exact
@pytest.mark.parametrize("move", ["redraw", "shift"])
def test_each_move_keeps_the_posterior(move):
    weights = np.array([joint(variants) for variants in VARIANTS])
    weights /= weights.sum()
    read = smc.RBMCDA(model, num_particles=1).read((), {})
    labels = jnp.ones(5, jnp.int32)

    def moved(key):
        start_key, key = jax.random.split(key)
        start = jax.random.choice(start_key, VARIANTS, p=weights)
        association = Links.of(labels) if move == "redraw" else labels
        return start, getattr(varying, move)(tracking_model_of(read, "extended"), key, association, start, 1)

    start, found = replicate(moved, 20_000)
    assert (start != found).any(1).mean() > 0.02
    assert_mean(np.hstack(np.divmod(np.asarray(found), 2)), weights @ np.hstack(np.divmod(VARIANTS, 2)))
    # Under the posterior a move gains no density on average, and this difference has far less noise.
    places = 4 ** np.arange(5)[::-1]
    assert_mean(np.log(weights[np.asarray(found) @ places] / weights[np.asarray(start) @ places]), 0.0)
