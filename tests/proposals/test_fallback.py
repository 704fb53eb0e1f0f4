"""A proposal that mostly falls back to the transition says so, and one that works does not."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC

import numpyro_smc as smc
from numpyro_smc.proposals import Linearized
from tests.checks import KEY

slow = pytest.mark.slow


def kinked(y, is_kinked):
    """Where it is kinked, the observation's mean has no slope at the transition's mean."""
    r = numpyro.sample("r", dist.LogNormal())

    def step(_, row):
        x = numpyro.sample("x", dist.Normal())
        numpyro.sample("y", dist.Normal(jnp.sqrt(x**2 + ~row[1]), r), obs=row[0])
        return None, None

    scan(step, None, (y, is_kinked))


@pytest.mark.parametrize("store_history", [True, pytest.param(False, marks=slow)])
def test_only_a_majority_of_failures_at_observed_steps_warns(store_history):
    pf = smc.SIR(
        kinked, num_particles=8, params={"r": 1.0}, proposal=Linearized(), store_history=store_history
    )
    y, steps = np.where(np.arange(12) < 4, 1.0, np.nan), np.arange(12)
    pf.run(KEY, y, steps > 2)
    with pytest.warns(smc.SMCWarning, match=r"Linearized\(\) failed for 75% of the particles"):
        pf.run(KEY, y, steps < 3)


@slow
def test_a_kernel_warns_at_its_start():
    kernel = smc.PMMH(kinked, filter=smc.SIR(num_particles=8, proposal=Linearized()))
    with pytest.warns(smc.SMCWarning, match="failed for 100%"):
        MCMC(kernel, num_warmup=0, num_samples=1, progress_bar=False).run(KEY, np.ones(3), np.ones(3, bool))
