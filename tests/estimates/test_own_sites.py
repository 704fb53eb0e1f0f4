"""Modes of a model without a scan have the model's own sites, and none that its derivation adds."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import numpyro_smc as smc
from tests.checks import KEY

Y = np.array([0.9, 0.2, 1.6, 0.5])


def summed(y):
    z = numpyro.sample("z", dist.Normal().expand([len(y)]))
    numpyro.sample("y", dist.Normal(jnp.cumsum(z)), obs=y)


def posterior_mode(y):
    sums = np.tril(np.ones((len(y), len(y))))
    return np.linalg.solve(np.eye(len(y)) + sums.T @ sums, sums.T @ y)


def test_gaussian_modes():
    result = smc.GaussianFilter(summed).run(KEY, Y)
    filtered = [posterior_mode(Y[: t + 1])[-1] for t in range(len(Y))]
    for found, expected in [
        (result.mode(), filtered),
        (smc.pf_map(result), filtered),
        (smc.ps_map(smc.forward_backward(result)), posterior_mode(Y)),
    ]:
        assert set(found) == {"z"}
        np.testing.assert_allclose(found["z"], expected, atol=1e-5)


@pytest.mark.exact
def test_the_best_path_among_particles():
    result = smc.SIR(summed, num_particles=1000).run(KEY, Y)
    for found in (smc.pf_map(result), smc.endpoint_map(result), smc.ps_map(smc.forward_backward(result))):
        assert {name: value.shape for name, value in found.items()} == {"z": Y.shape}
    best = smc.viterbi(result)
    assert set(best) == {"z"}
    # Near the mode, 1,000 particles leave gaps of under 0.05.
    np.testing.assert_allclose(best["z"], posterior_mode(Y), atol=0.05)
