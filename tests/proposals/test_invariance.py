"""Proposals leave the posterior invariant in the conditional filter and in the kernels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers

import numpyro_smc as smc
from numpyro_smc.proposals import Laplace, Linearized, MomentMatching, Quadrature, SplitGaussian, Unscented
from tests import exact
from tests.checks import assert_chain_moments, assert_mean, replicate, run_chains
from tests.models import Y, ar1
from tests.proposals import cases

slow = pytest.mark.slow
STEPS = 3


def assert_invariant(model, proposal, **options):
    """A simulated path is a posterior draw given its own data, so a move must not change any expectation."""

    def features(path, y):
        x = jnp.append(path["x0"], path["x"])
        parts = [x, x**2, jnp.diff(x) ** 2, (x[1:] - y) ** 2]
        return jnp.log1p(jnp.abs(jnp.concatenate(parts)))

    def move(key):
        model_key, filter_key, path_key = jax.random.split(key, 3)
        trace = handlers.trace(handlers.seed(model, model_key)).get_trace(None, STEPS)
        old = {name: site["value"] for name, site in trace.items() if name not in ("y", "cost")}
        y = trace["y"]["value"].astype(float)
        pf = smc.ConditionalPF(model, num_particles=2, reference=old, proposal=proposal, **options)
        new = smc.ancestral_sample(path_key, pf.run(filter_key, y), num_samples=1)
        return features(jax.tree.map(lambda leaf: leaf[0], new), y) - features(old, y)

    changes = replicate(move, 100_000)
    assert np.all((changes != 0).mean(0) > 0.02)
    assert_mean(changes, 0.0)


@pytest.mark.heavy
@pytest.mark.exact
def test_a_covariance_per_particle_survives_ancestor_sampling():
    assert_invariant(cases.CURVED.model, Unscented(initial_variance=4), ancestor_sampling=True)


def regimes(x, y_t):
    with handlers.block(hide=["cost"]):
        return cases.switching_step(x, y_t)


@pytest.mark.heavy
@pytest.mark.exact
@pytest.mark.parametrize(
    ("model", "proposal", "options"),
    [
        (cases.chain(regimes), Linearized(), {}),
        pytest.param(cases.POSITIVE.model, MomentMatching(), {"ess_threshold": 0.8}, marks=slow),
        (cases.NESTED.model, Quadrature(df=4, defensive=0.2), {"ancestor_sampling": False}),
        pytest.param(cases.SKEWED_NOISE.model, Unscented(), {"ancestor_sampling": True}, marks=slow),
        pytest.param(cases.POSITIVE.model, Laplace(), {}, marks=slow),
        (cases.COUNTS.model, SplitGaussian(), {}),
        pytest.param(cases.COUNTS.model, SplitGaussian(form="bounded", defensive=0), {}, marks=slow),
    ],
)
def test_conditional_filter_is_invariant(model, proposal, options):
    assert_invariant(model, proposal, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "pf"),
    [
        (smc.PMMH, smc.SIR(num_particles=30, proposal=Laplace())),
        (smc.ParticleGibbs, smc.ConditionalPF(num_particles=8, proposal=Unscented())),
    ],
)
def test_kernels_find_the_exact_posterior(kernel, pf):
    grid = np.linspace(-1, 1, 202)[1:-1]
    truth = exact.grid_moments(grid, np.array([exact.ar1(Y, phi).log_likelihood for phi in grid]))
    mcmc = run_chains(kernel(ar1, filter=pf, params={"q": 0.7}), Y, num_samples=3000)
    assert_chain_moments(mcmc.get_samples(group_by_chain=True)["phi"], *truth)
