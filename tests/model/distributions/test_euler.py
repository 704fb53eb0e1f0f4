import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import numpyro_smc as smc
from tests.checks import KEY, assert_frequencies

RATES = np.array([0.9, 0.0, 0.3])
VALUES = np.array(list(itertools.product(range(5), repeat=3)))


def probabilities(size, dt):
    stays = np.exp(-RATES.sum() * dt)
    whole = np.column_stack([VALUES, size - VALUES.sum(1)])
    return stats.multinomial.pmf(whole, size, np.append((1 - stays) * RATES / RATES.sum(), stays))


@pytest.mark.parametrize("dt", [1e-6, 0.01, 0.7])
def test_density_and_moments(dt):
    law = smc.EulerMultinomial(4, RATES, dt)
    expected = probabilities(4, dt)
    np.testing.assert_allclose(np.exp(law.log_prob(VALUES)), expected, rtol=1e-4, atol=1e-30)
    np.testing.assert_allclose(law.mean, expected @ VALUES, rtol=1e-5)
    np.testing.assert_allclose(law.variance, expected @ VALUES**2 - (expected @ VALUES) ** 2, rtol=1e-4)


def test_draws_with_a_traced_size():
    draws = jax.jit(lambda size: smc.EulerMultinomial(size, RATES, 0.7).sample(KEY, (20_000,)))(4)
    assert_frequencies(np.ravel_multi_index(np.asarray(draws).T, (5, 5, 5)), probabilities(4, 0.7))


def test_nobody_leaves_at_a_rate_of_zero():
    law = smc.EulerMultinomial(jnp.array([0, 5]), jnp.zeros(2), 1.0)
    assert (law.batch_shape, law.event_shape) == ((2,), (2,))
    np.testing.assert_allclose(law.log_prob(jnp.zeros(2, int)), 0.0, atol=1e-6)
    slopes = jax.grad(lambda rates: smc.EulerMultinomial(5, rates, 1.0).mean.sum())(jnp.zeros(2))
    np.testing.assert_allclose(slopes, 5.0)


def test_rates_need_an_axis():
    with pytest.raises(ValueError, match=r"write \[rate\]"):
        smc.EulerMultinomial(5, 0.3, 1.0)
