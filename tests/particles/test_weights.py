import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from numpyro_smc.particles.pairwise import pairwise
from numpyro_smc.particles.streams import draw_with, fast_key, particle_seeds
from numpyro_smc.particles.weights import choose, normalize, weighted_mean, weighted_quantile, weighted_std
from tests.checks import FALSE_ALARM, KEY, assert_mean


def test_normalize_far_from_zero_and_with_nothing_left():
    weights = normalize(jnp.array([-10_000.0, -10_001.0, -jnp.inf]))
    np.testing.assert_allclose(np.exp(weights.log), special.softmax([0, -1, -np.inf]), rtol=1e-6)
    np.testing.assert_allclose(weights.ess, 1 / np.sum(special.softmax([0, -1]) ** 2), rtol=1e-6)
    nothing = normalize(jnp.full(3, -jnp.inf))
    assert nothing.log_total == -np.inf and nothing.ess == 0 and np.all(nothing.log == -np.inf)


@pytest.mark.parametrize("odds", [[1], [1, 3], [0, 0, 0, 0, 5, 1, 0, 2, 1, 4, 3]])
def test_choose_follows_the_weights(odds):
    log_weights, chances = jnp.log(jnp.array(odds, float)) - 1000, np.divide(odds, sum(odds))
    drawn = jax.vmap(choose, (0, None))(jax.random.split(KEY, 50_000), log_weights)
    counts = np.bincount(drawn, minlength=len(odds))
    for count, chance in zip(counts, chances, strict=True):
        assert stats.binomtest(count, len(drawn), chance).pvalue > FALSE_ALARM / len(odds)


def test_summaries_ignore_weightless_particles():
    values, log_weights = jnp.array([[3.0, jnp.nan, 1.0, 2.0]]), jnp.log(jnp.array([[0.5, 0.0, 0.2, 0.3]]))
    np.testing.assert_allclose(weighted_mean(values, log_weights), [2.3], rtol=1e-6)
    np.testing.assert_allclose(weighted_std(values, log_weights), [np.sqrt(0.61)], rtol=1e-6)
    levels = jnp.array([0.0, 0.19, 0.21, 0.51, 1.0])
    np.testing.assert_array_equal(weighted_quantile(values, log_weights, levels), [[1, 1, 2, 3, 3]])


def test_pairwise_sum_over_several_uneven_blocks():
    rng = np.random.default_rng(0)
    rows, columns, log_weights = rng.normal(size=1001), rng.normal(size=1500), rng.normal(size=1500)
    expected = special.logsumexp(log_weights[1:] - 500 * (rows[:, None] - columns[1:]) ** 2, axis=1)
    columns[0] = np.nan
    found = pairwise(lambda a, b: -500 * (a - b) ** 2, *map(jnp.asarray, (rows, columns, log_weights)), 1001)
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


def test_neighbouring_streams_are_independent():
    def normals(stream):
        seeds = particle_seeds(fast_key(KEY), 200_000, stream)
        return np.asarray(jax.vmap(lambda seed: draw_with(seed, jax.random.normal))(seeds))

    first, second = normals(0), normals(1)
    assert stats.kstest(first, "norm").pvalue > FALSE_ALARM
    assert_mean(np.stack([first[1:] * first[:-1], first[1:] * second[1:], first[1:] * second[:-1]], 1), 0.0)
