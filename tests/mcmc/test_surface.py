"""The proposal that follows a surface, on a posterior from which NumPy can draw."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from numpyro_smc.filters.points import Point
from numpyro_smc.mcmc.surface import first_surface
from tests.checks import KEY, assert_mean

pytestmark = pytest.mark.heavy


def log_posterior(position):
    """That of the log of a half-normal scale, and of a normal whose mean is that scale."""
    scale = jnp.exp(position[0])
    return position[0] - scale**2 / 2 - 2 * (position[1] - scale) ** 2


def exact_draws(count, seed):
    normals = np.random.default_rng(seed).normal(size=(2, count))
    return np.column_stack([np.log(np.abs(normals[0])), np.abs(normals[0]) + normals[1] / 2])


def moved(runs, heights, positions):
    """The probability of accepting one move from each position, and where it goes, with a fit to the runs."""

    def add(surface, run):
        point = Point(run[0], {}, run[1], run[1])
        return surface.with_iteration(point, point), None

    surface, _ = jax.lax.scan(add, first_surface(jnp.zeros(2), jnp.eye(2)), (runs, heights))
    surface = surface.refitted()

    def move(inputs):
        key, old = inputs
        new, log_hastings = surface.draw(key, old)
        return jnp.exp(jnp.minimum(log_posterior(new) - log_posterior(old) + log_hastings, 0.0)), new

    return jax.lax.map(move, (jax.random.split(KEY, len(positions)), positions))


# With many candidates their total weight hardly varies, so only a few can show a fault in that term.
@pytest.mark.parametrize(
    ("error", "num_candidates", "accepted"),
    [(0.0, 48, (0.85, 1.0)), (1.5, 48, (0.1, 0.6)), (1.5, 2, (0.1, 1.0))],
)
def test_a_move_keeps_the_posterior_however_wrong_the_surface_is(
    monkeypatch, error, num_candidates, accepted
):
    monkeypatch.setattr("numpyro_smc.mcmc.surface._NUM_CANDIDATES", num_candidates)
    runs = exact_draws(300, 0)
    old = exact_draws(8000, 1)
    heights = jax.vmap(log_posterior)(runs) + error * runs[:, 1]
    # If no candidate is valid the move is NaN, which a kernel rejects.
    chances, new = map(np.nan_to_num, jax.jit(lambda: moved(runs, heights, old))())
    assert accepted[0] < chances.mean() < accepted[1]
    changes = np.hstack([new - old, new**2 - old**2])
    assert_mean(chances[:, None] * changes, 0.0)
