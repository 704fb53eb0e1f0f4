import jax
import jax.numpy as jnp
import numpy as np
import pytest

from numpyro_smc.particles.resampling import SCHEMES, resample, resample_around
from numpyro_smc.particles.weights import normalize
from tests.checks import KEY, assert_frequencies, assert_mean, assert_within_error, replicate

pytestmark = pytest.mark.parametrize("scheme", SCHEMES)
WEIGHTS = np.array([0.5, 0.3, 0.15, 0.05])


def test_mean_offspring_is_n_times_the_weight(scheme):
    offspring = normalize(jnp.log(WEIGHTS)).offspring
    ancestors = replicate(lambda key: resample(key, offspring, scheme), 50_000)
    assert_mean(jax.nn.one_hot(ancestors, 4).sum(1), 4 * WEIGHTS)


@pytest.mark.heavy
@pytest.mark.exact
def test_millions_of_float32_weights(scheme):
    size, alive = 7_000_000, 5_000_000
    weights = np.zeros(size)
    weights[:alive] = np.random.default_rng(0).exponential(size=alive)
    weights[:alive:7] = 0
    offspring = normalize(jnp.log(jnp.asarray(weights, jnp.float32))).offspring
    ancestors = np.asarray(jax.jit(resample, static_argnums=2)(jax.random.split(KEY)[0], offspring, scheme))

    assert ancestors.min() >= 0 and ancestors.max() < alive
    assert weights[ancestors].min() > 0
    expected = weights[:alive].reshape(50, -1).sum(1) * size / weights.sum()
    # No scheme varies more than the multinomial one.
    assert_within_error(np.bincount(ancestors // (alive // 50)), np.sqrt(expected), expected)


@pytest.mark.heavy
@pytest.mark.exact
def test_conditional_form_gives_back_the_scheme(scheme):
    """A parent drawn by weight, and the rest drawn around it, is a plain draw and a uniform slot."""
    weights = jnp.array([0.35, 0.0, 0.22, 0.43])  # two points are in doubt, so their dependence shows

    def code(ancestors, slot):
        return (ancestors @ 4 ** jnp.arange(4)) * 4 + slot

    def conditional(key):
        parent_key, key = jax.random.split(key)
        return code(*resample_around(key, 4 * weights, scheme, jax.random.choice(parent_key, 4, p=weights)))

    def unconditional(key):
        _, _, slot_key, key = jax.random.split(key, 4)
        return code(resample(key, 4 * weights, scheme), jax.random.randint(slot_key, (), 0, 4))

    counts = [np.bincount(replicate(draw, 200_000), minlength=4**5) for draw in (conditional, unconditional)]
    assert_within_error(counts[0], np.sqrt(counts[0] + counts[1]), counts[1])


def test_one_survivor_and_one_particle(scheme):
    keys = jax.random.split(KEY, 20)
    draw = jax.jit(jax.vmap(lambda key, offspring: resample(key, offspring, scheme), (0, None)))
    for offspring, survivor in [([0.0, 0.0, 3.0], 2), ([3.0, 0.0, 0.0], 0), ([1.0], 0)]:
        ancestors = draw(keys, np.array(offspring))
        assert_frequencies(ancestors.ravel(), np.arange(len(offspring)) == survivor)
