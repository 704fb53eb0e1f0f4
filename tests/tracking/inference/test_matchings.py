"""The moves within one scan, where heads compete for more rows than an enumerated scene has."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from numpyro_smc.tracking.inference.matchings import _rematch
from tests.checks import assert_frequencies, replicate


@pytest.mark.exact
def test_rematching_keeps_the_law_of_a_matching():
    rows = np.array([[0, 1, -1], [1, 0, -1], [2, 1, -1], [3, 2, -1], [-1, -1, -1]])
    is_free, is_needed = np.array([True, True, True, False]), np.array([False, False, True, False])
    log_odds = np.random.default_rng(0).normal(size=rows.shape)
    choices, weights = [], []
    for choice in itertools.product(range(3), repeat=4):
        taken = [row for row in rows[range(4), choice] if row >= 0]
        if len(set(taken)) == len(taken) and 3 not in taken and 2 in taken:
            choices.append((*choice, 2))
            weights.append(np.exp(log_odds[range(4), choice].sum()))
    choices, chances = np.array(choices), np.array(weights) / sum(weights)

    def move(key):
        first_key, key = jax.random.split(key)
        first = jax.random.choice(first_key, choices, p=chances)
        given = map(jnp.asarray, (rows, log_odds, first, is_free, is_needed))
        return first, _rematch(key, *given)

    before, after = map(np.asarray, replicate(move, 50_000))
    assert (before != after).any(1).mean() > 0.5
    is_that = (after[:, None] == choices).all(2)
    assert is_that.any(1).all()
    assert_frequencies(is_that.argmax(1), chances)
