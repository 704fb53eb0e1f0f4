"""Properties that hold for any weights. The size is fixed, so that each function compiles once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import special

from numpyro_smc.particles.resampling import SCHEMES, evenly_spaced, resample, resample_around
from numpyro_smc.particles.weights import normalize, weighted_quantile

SIZE = 13
log_weights = arrays(np.float32, SIZE, elements=st.floats(-200, 200, width=32) | st.just(-np.inf)).filter(
    lambda values: values.max() > -np.inf
)
keys = st.integers(0, 2**31 - 1).map(lambda seed: jax.random.split(jax.random.key(seed))[0])


@jax.jit
def normalised(values):
    weights = normalize(values)
    return weights.log, weights.log_total, weights.ess, weights.offspring


@given(log_weights)
def test_weights_are_scipy_s(values):
    log, log_total, ess, _ = normalised(values)
    expected = special.softmax(values.astype(float))
    np.testing.assert_allclose(np.exp(log), expected, rtol=1e-4, atol=1e-30)
    np.testing.assert_allclose(log_total, special.logsumexp(values.astype(float)), rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(ess, 1 / np.square(expected).sum(), rtol=1e-4)


@given(log_weights, st.floats(0, 1, width=32))
def test_a_quantile_is_the_first_particle_to_reach_its_level(values, level):
    found = int(jax.jit(weighted_quantile)(jnp.arange(SIZE), normalised(values)[0], level))
    weights = special.softmax(values.astype(float))
    assert weights[found] > 0 and weights[:found].sum() - 1e-5 <= level <= weights[: found + 1].sum() + 1e-5


@pytest.mark.parametrize("scheme", SCHEMES)
@given(log_weights, keys)
def test_offspring_stay_near_their_expected_number(scheme, values, key):
    offspring = np.asarray(normalised(values)[3])
    counts = np.bincount(jax.jit(resample, static_argnums=2)(key, offspring, scheme), minlength=SIZE)
    assert len(counts) == counts.sum() == SIZE and not counts[offspring == 0].any()
    below, above = {"systematic": (1, 1), "stratified": (2, 2), "residual": (1, SIZE)}.get(
        scheme, (SIZE, SIZE)
    )
    assert np.all((offspring - counts < below + 1e-4) & (counts - offspring < above + 1e-4))


@given(log_weights, keys)
def test_the_reference_keeps_its_parent(values, key):
    offspring, parent = np.asarray(normalised(values)[3]), values.argmax()
    ancestors, slot = jax.jit(resample_around, static_argnums=2)(key, offspring, "systematic", parent)
    assert ancestors[slot] == parent and np.all(offspring[np.asarray(ancestors)] > 0)


@given(log_weights)
def test_thinning_keeps_each_share_to_within_one_point(values):
    offspring = np.asarray(normalised(values)[3])
    counts = np.bincount(jax.jit(evenly_spaced, static_argnums=1)(offspring, 5), minlength=SIZE)
    assert np.abs(counts - offspring * 5 / SIZE).max() < 1 + 1e-4
