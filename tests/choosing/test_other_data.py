"""What a chosen algorithm has derived from one data set is not used on another, even if that is traced."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC
from scipy import special

import numpyro_smc as smc
from tests.checks import KEY

COMPLETE = np.array([1.0, 0.0, 1.0])
WITH_GAP = np.array([1.0, np.nan, 0.0])


def reads_its_data(y):
    effect = numpyro.sample("effect", dist.Normal())

    def step(carry, y_t):
        s, last = carry
        s = numpyro.sample("s", dist.Bernoulli(jnp.where(s == 1, 0.8, 0.2)))
        seen = numpyro.sample("y", dist.Bernoulli(logits=2.0 * s - 1 + effect * last), obs=y_t)
        return (s, seen * 1.0), None

    scan(step, (0, 0.0), y)


def log_likelihood(y, effect):
    total = 0.0
    for filled, states in itertools.product((0, 1), itertools.product((0, 1), repeat=len(y))):
        s = np.array(states)
        seen = np.where(np.isnan(y), filled, y)
        logits = 2 * s - 1 + effect * np.append(0, seen[:-1])
        stays = s == np.append(0, s[:-1])
        total += np.prod(np.where(stays, 0.8, 0.2) * special.expit((2 * seen - 1) * logits))
    return np.log(total)


def test_resuming_over_a_gap():
    pf = smc.AutoFilter(reads_its_data, params={"effect": 1.0})
    earlier = pf.run(KEY, COMPLETE)
    found = jax.jit(lambda y: pf.resume(earlier, KEY, y).log_likelihood)(WITH_GAP)
    np.testing.assert_allclose(found, log_likelihood(np.append(COMPLETE, WITH_GAP), 1.0), rtol=1e-5)


@pytest.mark.exact
def test_a_chain_that_goes_on_over_a_gap():
    options = {"num_warmup": 20, "num_samples": 20, "progress_bar": False, "jit_model_args": True}
    first = MCMC(smc.PMMH(reads_its_data), **options)
    first.warmup(KEY, COMPLETE)
    second = MCMC(smc.PMMH(reads_its_data), **options)
    second.post_warmup_state = first.post_warmup_state._replace(
        potential_energy=jnp.array(20.0), log_likelihood=jnp.array(-20.0)
    )
    second.run(KEY, WITH_GAP)
    state = second.last_state
    expected = log_likelihood(WITH_GAP, float(state.z["effect"]))
    np.testing.assert_allclose(state.log_likelihood, expected, rtol=1e-5)
