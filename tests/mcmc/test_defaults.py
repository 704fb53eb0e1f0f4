"""Kernels that choose their filter, and follow its gradient, against quadrature."""

import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC
from numpyro.infer.reparam import LocScaleReparam
from scipy import special, stats

import numpyro_smc as smc
from tests import exact
from tests.checks import KEY, assert_chain_mean, assert_chain_moments, run_chains
from tests.models import COUNTS, Y, ar1, hmm, hmm_tables, poisson_ar1, poisson_ar1_tables


class ByGradient(smc.PMMH):
    """Moves as a chain of many parameters does."""

    def _suits_survey(self, model, algorithm):
        return False


@pytest.mark.heavy
@pytest.mark.exact
@pytest.mark.parametrize(
    "kernel",
    [
        smc.PMMH(poisson_ar1),
        ByGradient(poisson_ar1),
        smc.ParticleGibbs(poisson_ar1, filter=smc.TwistedPF(num_particles=2), interweave=False),
        pytest.param(smc.ParticleGibbs(poisson_ar1), marks=pytest.mark.slow),
    ],
    ids=lambda kernel: type(kernel).__name__,
)
def test_the_error_of_the_surrogate_does_not_reach_the_posterior(kernel):
    (level, q), grid = (
        np.meshgrid(np.linspace(-4, 3.5, 26), np.arange(0.1, 8, 0.2)),
        np.linspace(-30, 12, 281),
    )
    fits = [
        exact.hidden_markov(*poisson_ar1_tables(COUNTS, *at, grid))
        for at in zip(level.flat, q.flat, strict=True)
    ]
    log_posterior = np.array([fit[0] for fit in fits]) - level.ravel() ** 2 / 2 - q.ravel() ** 2 / 8
    mcmc = run_chains(kernel, COUNTS, num_samples=12_000, num_chains=1)
    found = mcmc.get_samples(group_by_chain=True)
    assert mcmc.last_state.hamiltonian is not None or mcmc.last_state.renewal is not None
    assert_chain_moments(found["level"], *exact.grid_moments(level.ravel(), log_posterior), min_ess=1000)
    assert_chain_moments(found["q"], *exact.grid_moments(q.ravel(), log_posterior), min_ess=1000)
    assert_chain_mean(
        found["x"], special.softmax(log_posterior) @ np.array([fit[2][1:] @ grid for fit in fits])
    )


@pytest.mark.exact
@pytest.mark.parametrize(
    "kernel", [smc.PMMH, ByGradient, pytest.param(smc.ParticleGibbs, marks=pytest.mark.slow)]
)
def test_a_discrete_model_gets_the_forward_algorithm(kernel):
    y, grid = Y[:10], np.linspace(-4, 6, 501)
    fits = [exact.hidden_markov(*hmm_tables(y, level)) for level in grid]
    log_posterior = np.array([fit[0] for fit in fits]) + stats.norm.logpdf(grid, 1.0)
    mcmc = run_chains(kernel(hmm), y, num_samples=10_000)
    found = mcmc.get_samples(group_by_chain=True)
    assert_chain_moments(found["level"], *exact.grid_moments(grid, log_posterior), min_ess=1000)
    assert_chain_mean(found["s"], special.softmax(log_posterior) @ np.array([fit[2][1:, 1] for fit in fits]))
    settings = json.loads(smc.to_inference_data(mcmc, log_likelihood=False).attrs["settings"])
    assert settings["filter"] == "DiscreteFilter"


@pytest.mark.exact
@pytest.mark.parametrize("is_surveyed", [False, True])
def test_a_stored_state_keeps_the_choice_and_stops_tuning(monkeypatch, is_surveyed):
    if not is_surveyed:
        monkeypatch.setattr(smc.PMMH, "_suits_survey", lambda *_: False)

    def tuning(state):
        return state.renewal.density if is_surveyed else (state.hamiltonian.root, state.hamiltonian.step_size)

    def chain(kernel):
        return MCMC(kernel, num_warmup=200, num_samples=50, progress_bar=False)

    first, second = chain(smc.PMMH(ar1)), chain(smc.PMMH(ar1))
    first.run(KEY, Y)
    state = second.post_warmup_state = pickle.loads(pickle.dumps(first.last_state))
    second.run(KEY, Y)
    assert str(second.last_state.algorithm) == "GaussianFilter()" and np.std(second.get_samples()["q"]) > 0
    jax.tree.map(np.testing.assert_array_equal, tuning(second.last_state), tuning(state))
    # Version 0.1 could go on with any number of particles.
    third = chain(smc.PMMH(ar1, num_particles=100))
    third.post_warmup_state = state
    third.run(KEY, Y)
    assert np.std(third.get_samples()["q"]) > 0


@pytest.mark.slow
def test_a_threshold_is_left_to_the_random_walk():
    def model(y):
        change = numpyro.sample("change", dist.Uniform(0.0, 20.0))

        def step(x, row):
            x = numpyro.sample("x", dist.Normal(0.8 * x, 0.7))
            numpyro.sample("y", dist.Normal(x + 2.0 * (row[0] > change), 1.0), obs=row[1])
            return x, None

        scan(step, numpyro.sample("x0", dist.Normal()), (jnp.arange(20.0), y))

    y, grid = Y + 2 * (np.arange(20) > 11), np.arange(0.05, 20, 0.1)
    log_posterior = np.array([exact.ar1(y - 2 * (np.arange(20) > at)).log_likelihood for at in grid])
    mcmc = run_chains(smc.PMMH(model), y)
    assert mcmc.last_state.hamiltonian is None
    assert_chain_moments(
        mcmc.get_samples(group_by_chain=True)["change"], *exact.grid_moments(grid, log_posterior)
    )


@pytest.mark.exact
def test_one_kernel_exports_each_run_with_its_own_gaps():
    def model(y):
        slope = numpyro.sample("slope", dist.Normal())

        def step(last, y_t):
            x = numpyro.sample("x", dist.Normal())
            return numpyro.sample("y", dist.Normal(slope * last + x, 1.0), obs=y_t), None

        scan(step, 0.0, y)

    kernel, options = smc.PMMH(model, num_particles=20), {"num_warmup": 5, "num_samples": 5, "num_chains": 1}
    with_gap = run_chains(kernel, np.where(np.arange(6) == 2, np.nan, Y[:6]), **options)
    kernel.init(KEY, 5, None, (Y[:6],), {})
    with pytest.warns(smc.SMCWarning, match="other densities read it"):
        assert np.isfinite(smc.to_inference_data(with_gap)["log_likelihood"]["y"].values[..., 3]).all()


def test_a_gibbs_block_chooses_no_filter():
    with pytest.raises(ValueError, match="chooses no filter"):
        smc.ConditionalSMC(lambda y: None, filter=smc.AutoFilter())


@pytest.mark.slow
def test_a_forecasting_model_with_a_sampled_centring_and_a_tiny_prior_scale():
    def model(features, y, centring=None):
        weights = numpyro.sample("weights", dist.Normal(0.0, 0.1).expand(features.shape[1:]))
        scale = numpyro.sample("scale", dist.LogNormal(-20.0, 5.0))
        noise = numpyro.sample("noise", dist.LogNormal(-5.0, 5.0))
        centring = numpyro.sample("centring", dist.Uniform()) if centring is None else centring
        with (
            numpyro.plate("time", len(y)),
            numpyro.handlers.reparam(config={"drift": LocScaleReparam(centring)}),
        ):
            level = numpyro.sample("drift", dist.Normal(0.0, scale)).cumsum()
        mean = numpyro.sample("bias", dist.Normal(0.0, 10.0)) + level + features @ weights
        numpyro.sample("y", dist.StudentT(4.0, mean, noise), obs=y)

    rng = np.random.default_rng(0)
    angles = np.outer(np.arange(200), np.arange(1, 11)) * 2 * np.pi / 52.18
    features = np.hstack([np.sin(angles), np.cos(angles)])
    y = 14.5 + np.cumsum(rng.normal(0, 0.005, 200)) + features @ rng.normal(0, 0.03, 20)
    y += 0.02 * rng.standard_t(4, 200)
    found = run_chains(smc.PMMH(model), features, y, num_samples=1500, num_chains=1).get_samples(True)
    # The centring changes no other site's posterior, and so keeps its prior.
    assert_chain_moments(found["centring"], 0.5, 12**-0.5)
    start = numpyro.infer.init_to_value(values={"scale": 0.005, "noise": 0.02, "bias": 14.5})
    nuts = run_chains(numpyro.infer.NUTS(model, init_strategy=start), features, y, 0.0, num_chains=1)
    for name in ("scale", "noise", "weights"):
        draws = np.asarray(nuts.get_samples(True)[name], float)
        error = draws.std((0, 1)) / np.sqrt(numpyro.diagnostics.effective_sample_size(draws))
        assert_chain_mean(found[name], draws.mean((0, 1)), truth_error=error)
