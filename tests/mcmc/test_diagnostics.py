"""Chains that fail warn, and healthy ones do not. Any warning that is not expected is an error."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, Gibbs
from scipy.signal import lfilter

import numpyro_smc as smc
from numpyro_smc.mcmc import diagnostics
from tests.checks import KEY, run_chains
from tests.models import Y, observed_by, timed_walk


def warnings_of(function, *args, **kwargs):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*args, **kwargs)
        jax.effects_barrier()
    return result, "\n".join(str(one.message) for one in caught if one.category is smc.SMCWarning)


def autoregressions(draws_for_one, count):
    """Chains (count, 4000) that take so many draws for each independent one."""
    noise = np.random.default_rng(0).normal(size=(count, 6000))
    return lfilter([1], [1, (1 - draws_for_one) / (1 + draws_for_one)], noise)[:, 2000:]


def verdict(chain, count, is_last=False):
    kept = chain[None, np.minimum(diagnostics._KEPT, count) - 1]
    remedies = diagnostics.Remedies("", "")
    return warnings_of(diagnostics.judge, count, {"a": kept}, {}, (), remedies, is_last)[1]


@pytest.mark.parametrize(("count", "bad", "good"), [(120, 1, 40), (350, 5, 60), (1500, 8, 80)])
def test_the_end_of_a_run_of_any_length_is_judged(count, bad, good):
    failed, sound = (
        np.mean([bool(verdict(chain, count, True)) for chain in autoregressions(count / ess, 200)])
        for ess in (bad, good)
    )
    assert failed > 0.75 and sound < 0.02, (failed, sound)


def test_a_chain_that_never_moved_is_too_short_however_short():
    assert "too short" in verdict(np.ones(10), 10, True)
    assert not verdict(np.ones(10), 3, True)


@pytest.mark.parametrize("count", [1000, 2500, 4000])
def test_slow_chains_are_told_from_failed_ones(count):
    slow, failed = (
        np.mean([bool(verdict(np.exp(chain), count)) for chain in autoregressions(draws_for_one, 200)])
        for draws_for_one in (40, 400)
    )
    assert slow < 0.02 and failed > 0.9


@pytest.mark.parametrize("count", [1200, 5000, 20_000])
def test_independent_draws_pass_between_two_checks(count):
    chains = np.random.default_rng(0).normal(size=(100, count))
    assert np.mean([bool(verdict(chain, count)) for chain in chains]) < 0.02
    assert np.mean([bool(verdict(chain.cumsum(), count)) for chain in chains]) > 0.8


def test_a_drift_under_noise_is_seen_and_a_constant_element_is_not():
    noise = np.random.default_rng(0).normal(size=4000)
    assert "not mixed" in verdict(noise + np.linspace(0, 4, 4000), 4000)
    assert "not mixed" in verdict(np.ones(4000), 500)
    assert not verdict(np.stack([noise, np.ones(4000)], 1), 4000)


def noisy(y):
    level = numpyro.sample("level", dist.Normal())
    observed_by(lambda x, y_t: numpyro.sample("y", dist.Normal(level + x, 0.01), obs=y_t))(y)


@pytest.mark.exact
def test_pmmh_with_too_few_particles():
    kernel = smc.PMMH(noisy, num_particles=2)
    mcmc, told = warnings_of(run_chains, kernel, Y, num_warmup=500, num_samples=730, num_chains=1)
    assert "is stuck" in told and "730 draws of 'level'" in told and "recommend_num_particles" in told
    told = warnings_of(smc.to_inference_data, mcmc)[1]
    assert "Chains [0] were stuck" in told and "730 draws of 'level'" in told


def sharp_at_the_start(y):
    """The first state is seen so precisely that no particle comes near it. The others move freely."""
    scale = numpyro.sample("scale", dist.LogNormal(0.0, 0.1))

    def step(x, row):
        x = numpyro.sample("x", dist.Normal(0.5 * x, scale))
        numpyro.sample("y", dist.Normal(x, row[1]), obs=row[0])
        return x, None

    scan(step, 0.0, (y, np.array([1e-6, 1.0, 1.0, 1.0])))


FROZEN = "never renewed 'x' at step 0."


@pytest.mark.versions
@pytest.mark.parametrize(
    ("chain_method", "has_bar"),
    [
        ("vectorized", False),
        *(
            pytest.param(method, has_bar, marks=pytest.mark.slow)
            for method, has_bar in [
                ("vectorized", True),
                ("sequential", True),
                ("sequential", False),
                ("parallel", True),
                ("parallel", False),
                (jax.vmap, False),
            ]
        ),
    ],
)
def test_frozen_path_under_every_chain_method(chain_method, has_bar):
    kernel = smc.ConditionalSMC(
        numpyro.handlers.condition(sharp_at_the_start, {"scale": 1.0}), num_particles=4
    )
    mcmc = MCMC(
        kernel, num_warmup=2000, num_samples=200, num_chains=2, chain_method=chain_method, progress_bar=False
    )
    mcmc.progress_bar = has_bar
    assert FROZEN in warnings_of(mcmc.run, KEY, Y[:4])[1]


@pytest.mark.slow
@pytest.mark.parametrize("is_block", [False, True])
def test_frozen_path_beside_parameters_that_mix(is_block):
    kernel = smc.ParticleGibbs(sharp_at_the_start, num_particles=4, store_paths=False)
    if is_block:
        path = smc.ConditionalSMC(sharp_at_the_start, num_particles=4)
        kernel = Gibbs([(path, ["x"]), (NUTS(sharp_at_the_start), None)])
    mcmc, told = warnings_of(run_chains, kernel, Y[:4], num_warmup=2000, num_samples=500, num_chains=1)
    assert FROZEN in told and "not mixed" not in told
    assert is_block or FROZEN in warnings_of(smc.to_inference_data, mcmc)[1]


@pytest.mark.slow
def test_a_block_of_gibbs_sees_that_the_others_have_not_mixed():
    def model(y):
        level = numpyro.sample("level", dist.Normal())

        def step(_, y_t):
            numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal(level, 0.01))), obs=y_t)
            return None, None

        scan(step, None, y)

    kernel = Gibbs([(smc.ConditionalSMC(model, num_particles=4), ["x"]), (NUTS(model), None)])
    assert "draws of 'level'" in warnings_of(run_chains, kernel, Y, num_samples=1000, num_chains=1)[1]


def judged(model, args, path, num_changes):
    """The warnings for a chain that ends at `path` after 1,000 draws."""
    read = smc.ConditionalSMC(model)._read(args, {})
    monitor = diagnostics.Monitor({}, num_changes)
    state = smc.mcmc.gibbs.conditional_smc.ConditionalSMCState(np.int32(1000), 0, path, None, None, monitor)
    return warnings_of(diagnostics.check_mixing, read, state, smc.ConditionalSMC._remedies)[1]


def test_one_frozen_series_of_a_panel_is_named():
    def model(y):
        def step(x, y_t):
            x = numpyro.sample("x", dist.Normal(x))
            numpyro.sample("y", dist.Normal(x), obs=y_t)
            return x, None

        scan(step, jnp.zeros(4), y)

    y, num_changes = Y.reshape(5, 4), np.full((5, 4), 500)
    assert not judged(model, (y,), {"x": y}, {"x": num_changes})
    num_changes[1:4, 2] = 3
    assert "'x' at 3 steps from 1 to 3 (elements 2)" in judged(model, (y,), {"x": y}, {"x": num_changes})


def test_a_state_without_noise_may_be_constant():
    path, num_changes = {"x": np.array([0.0, 1.0, 2.0])}, {"x": np.array([0, 500, 500])}
    assert not judged(timed_walk, (np.array([0.0, 1.0, 1.0]), Y[:3]), path, num_changes)
    assert "at step 0" in judged(timed_walk, (np.ones(3), Y[:3]), path, num_changes)


def regimes(y, scale):
    def step(s, y_t):
        s = numpyro.sample("s", dist.Bernoulli(0.3 + 0.4 * s))
        numpyro.sample("y", dist.Normal(s, scale), obs=y_t)
        return s, None

    scan(step, 0, y)


def test_discrete_states_are_frozen_only_if_they_are_uncertain():
    states = (Y > 0).astype(np.int32)
    path, num_changes = {"s": states}, {"s": np.where(np.arange(20) < 12, 0, 300)}
    assert not judged(regimes, (1.0 * states, np.array(0.1)), path, num_changes)
    assert "12 steps from 0 to 11" in judged(regimes, (1.0 * states, np.array(1.0)), path, num_changes)
