"""Which models the gradient moves leave to the random walk."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
import pytest

import numpyro_smc as smc
from numpyro_smc.filters.trials.points import Point
from numpyro_smc.mcmc.hamiltonian import is_steerable
from tests.models import Y, observed_by


@pytest.mark.parametrize(
    ("effect", "expected"),
    [(jnp.tanh, True), (jnp.abs, True), (lambda a: 1.0 * (a > 0), False), (jnp.round, False)],
    ids=["smooth", "kink", "comparison", "rounding in a call"],
)
def test_a_gradient_is_not_followed_across_a_jump(effect, expected):
    def model(y):
        a = numpyro.sample("a", dist.Gamma(2.0, 1.0))
        observed_by(lambda x, y_t: numpyro.sample("y", dist.Normal(x + effect(a - 1), 1.0), obs=y_t))(y)

    pf = smc.GaussianFilter(model)
    read = pf.read((Y,), {})
    point = Point(jnp.zeros(1), {"a": jnp.ones(())}, jnp.zeros(()), jnp.zeros(()))
    assert is_steerable(read, pf.algorithm.prepared(read.outline), point) == expected
