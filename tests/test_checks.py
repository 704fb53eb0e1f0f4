"""The assertions on which the other tests rest can fail."""

import numpy as np
import pytest

from tests.checks import assert_mean

SIGNS = np.tile([-1.0, 1.0], 200)


def test_more_noise_cannot_hide_a_bias():
    assert_mean(1 + SIGNS, 1.0)
    with pytest.raises(AssertionError):
        assert_mean(1.5 + SIGNS, 1.0)
    with pytest.raises(AssertionError, match="too noisy"):
        assert_mean(1.5 + 10 * SIGNS, 1.0)


def test_the_bound_follows_the_truth_or_is_given():
    assert_mean(100 + 10 * SIGNS, 100.0)
    with pytest.raises(AssertionError, match="too noisy"):
        assert_mean(100 + 10 * SIGNS, 100.0, max_error=0.4)
