"""A path that has only a density is drawn from its innovations only if they are proved to be linear."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.special import logit
from numpyro.distributions import constraints

import numpyro_smc as smc

REAL, POSITIVE, UNIT = constraints.real, constraints.positive, constraints.unit_interval


def read(support, innovation):
    def model(y):
        x = numpyro.sample("x", dist.ImproperUniform(support, (), (len(y),)))
        previous = jnp.concatenate([jnp.array([0.5]), x[:-1]])
        numpyro.factor("steps", dist.Normal().log_prob(innovation(x, previous)).sum())
        numpyro.sample("y", dist.Normal(x), obs=y)

    return smc.SIR(model, num_particles=2).read((np.ones(8),), {})


CURVED = {
    "far kink": (REAL, lambda new, old: jnp.where(new > 1e4, 2 * new, new) - old),
    "far bend": (REAL, lambda new, old: new + jax.nn.softplus(new - 1e4) - old),
    "clipped": (REAL, lambda new, old: jnp.clip(new - old, -1e4, 1e4)),
    "hidden by a call": (REAL, jax.jit(lambda new, old: jnp.maximum(new, -1e4) - old)),
    "floor under the log": (POSITIVE, lambda new, old: jnp.log(new + 1e-6) - old),
    "no log": (POSITIVE, lambda new, old: new - old),
    "log of a probability": (UNIT, lambda new, old: jnp.log(new / old)),
    "other odds": (UNIT, lambda new, old: jnp.log(new / (1.00001 - new)) - old),
}
LINEAR = {
    "any function of the past": (REAL, lambda new, old: (new - jnp.abs(old)) / jnp.cosh(old)),
    "log of a ratio": (POSITIVE, lambda new, old: jnp.log(jnp.sqrt(new) / old)),
    "logit": (UNIT, lambda new, old: logit(new) - logit(old)),
    "odds": (UNIT, lambda new, old: jnp.log(new / (1 - new)) - old),
    "two logs": (UNIT, lambda new, old: jnp.log(new) - jnp.log(1 - new) - old),
}


@pytest.mark.parametrize("form", CURVED)
def test_a_curved_innovation_is_refused_wherever_it_bends(form):
    with pytest.raises(smc.ModelError, match="must be linear in each step's innovation"):
        read(*CURVED[form])


@pytest.mark.parametrize(
    "form", [pytest.param(form, marks=[pytest.mark.slow] * (form in ("odds", "two logs"))) for form in LINEAR]
)
def test_a_linear_innovation_is_accepted(form):
    assert read(*LINEAR[form]).program.num_steps == 8


def test_a_probability_that_rounds_to_one_does_not_fail_the_check_of_the_density():
    def model(y):
        path = jnp.cumsum(numpyro.sample("z", dist.Normal().expand([len(y)])))
        numpyro.sample("y", dist.Bernoulli(jax.nn.sigmoid(16 + path)), obs=y)

    assert smc.SIR(model, num_particles=2).read((np.arange(8) % 2,), {}).program.num_steps == 8
