"""Dynamics that amplify rounding, that can only be simulated, or that floats cannot resolve."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats

import numpyro_smc as smc
from tests.checks import KEY, assert_chain_moments, assert_unbiased, run_chains

RNG = np.random.default_rng(5)
Y = RNG.normal(size=60)


def explosive(y, record=True, bend=lambda noise: noise, slope=1.6, push=0.0):
    """Rounding grows by 1.6 ** 60, while the data keep the path near zero."""

    def step(x, y_t):
        x = slope * x + (push * offset if push else 0.0) + bend(numpyro.sample("noise", dist.Normal()))
        x = numpyro.deterministic("x", x) if record else x
        numpyro.sample("y", dist.Normal(x + offset, 1.0), obs=y_t)
        return x, None

    offset = numpyro.sample("offset", dist.Normal())
    scan(step, 0.0, y)


def exact_posterior(push):
    """Means and standard deviations of the offset and the states, from their joint precision."""
    size = len(Y)
    noise = np.hstack([np.full((size, 1), -push), np.eye(size) - 1.6 * np.eye(size, k=-1)])
    seen = np.hstack([np.ones((size, 1)), np.eye(size)])
    covariance = np.linalg.inv(np.diag(np.arange(size + 1) == 0) + noise.T @ noise + seen.T @ seen)
    return covariance @ seen.T @ Y, np.sqrt(np.diag(covariance))


@pytest.mark.heavy
@pytest.mark.exact
@pytest.mark.parametrize(
    ("kernel", "push"),
    [
        pytest.param(lambda model: smc.PMMH(model, num_particles=300), 1.0, marks=pytest.mark.slow),
        (lambda model: smc.PMMH(model, filter=smc.GaussianFilter()), 1.0),
        (lambda model: smc.ParticleGibbs(model, num_particles=16), 1.0),
        pytest.param(lambda model: smc.ParticleGibbs(model, num_particles=16), 0.0, marks=pytest.mark.slow),
    ],
    ids=["PMMH", "Gaussian", "ParticleGibbs", "ParticleGibbs, fixed dynamics"],
)
def test_kernels_are_exact_under_explosive_dynamics(kernel, push):
    mcmc = run_chains(kernel(lambda y: explosive(y, push=push)), Y, num_warmup=300, num_samples=3000)
    samples, (mean, std) = mcmc.get_samples(group_by_chain=True), exact_posterior(push)
    assert_chain_moments(samples["offset"], mean[0], std[0])
    assert_chain_moments(samples["x"][..., [0, 30, 59]], mean[[1, 31, 60]], std[[1, 31, 60]])
    scored = smc.to_inference_data(mcmc).log_likelihood["y"].values
    expected = stats.norm.logpdf(Y, samples["x"] + samples["offset"][..., None])
    np.testing.assert_allclose(scored, expected, atol=1e-3)


@pytest.mark.exact
def test_paths_without_a_transition_density_are_the_drawn_ones():
    filtered = smc.SIR(explosive, num_particles=200, params={"offset": 0.0}).run(KEY, Y, bend=jnp.sinh)
    paths = smc.ancestral_sample(KEY, filtered, num_samples=3)["x"]
    assert (paths[:, :, None] == filtered.particles["x"]).any(-1).all()


@pytest.mark.exact
def test_predictions_and_scores_follow_the_drawn_path():
    filtered = smc.SIR(explosive, num_particles=200, params={"offset": 0.0}).run(KEY, Y, bend=jnp.sinh)
    assert np.abs(smc.predict(KEY, filtered, Y, bend=jnp.sinh, num_samples=5)["x"]).max() < 10
    data = smc.to_inference_data(filtered, num_samples=5)
    np.testing.assert_allclose(data.log_likelihood["y"], stats.norm.logpdf(Y, data.posterior["x"]), atol=1e-3)


@pytest.mark.exact
def test_em_refuses_to_hold_noise_that_does_not_fix_the_path():
    with pytest.raises(smc.ModelError, match="amplify rounding"):
        smc.EM(explosive, filter=smc.SIR(num_particles=200)).run(KEY, Y, record=False)


@pytest.mark.exact
def test_a_kernel_warns_if_an_unstable_state_is_not_recorded():
    def run(slope):
        kernel = smc.PMMH(lambda y: explosive(y, record=False, slope=slope), num_particles=200)
        run_chains(kernel, Y, num_warmup=2, num_samples=2, num_chains=1).get_samples()
        jax.effects_barrier()

    with pytest.warns(smc.SMCWarning, match="amplify rounding"):
        run(1.6)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", smc.SMCWarning)
        run(1.0)
    assert not seen


class Jump(dist.Distribution):
    support = dist.constraints.real
    pytree_data_fields = ("start",)

    def __init__(self, start):
        self.start = start
        super().__init__()

    def sample(self, key, sample_shape=()):
        return self.start + jax.random.normal(key, (4, *sample_shape)).sum(0) / 2


def simulated(y):
    def step(x, y_t):
        x = numpyro.sample("x", Jump(x))
        numpyro.sample("y", dist.Normal(x + offset, 1.0), obs=y_t)
        return x, None

    offset = numpyro.sample("offset", dist.Normal())
    scan(step, 0.0, y)


@pytest.mark.exact
def test_a_simulator_serves_the_filter_and_pmmh():
    walk = np.minimum.outer(*2 * [np.arange(1, 9)]) + np.eye(8)
    pf = smc.SIR(simulated, num_particles=50, params={"offset": 0.0})
    assert_unbiased(pf, stats.multivariate_normal(cov=walk).logpdf(Y[:8]), Y[:8])
    precision = 1 + np.linalg.inv(walk).sum()
    offsets = run_chains(smc.PMMH(simulated, num_particles=50), Y[:8]).get_samples(True)["offset"]
    assert_chain_moments(offsets, np.linalg.solve(walk, Y[:8]).sum() / precision, precision**-0.5)


@pytest.mark.exact
def test_what_needs_a_simulators_density_names_the_site():
    options = {"num_particles": 10, "params": {"offset": 0.0}}
    pf = smc.SIR(simulated, **options)
    filtered = pf.run(KEY, Y[:4])
    assert smc.ancestral_sample(KEY, pf.resume(filtered, KEY, Y[4:8]), num_samples=2)["x"].shape == (2, 4)

    def proposal(x, y_t, values):
        numpyro.sample("x", dist.Normal(y_t))

    for call in [
        lambda: smc.forward_backward(filtered),
        lambda: smc.pf_map(filtered),
        lambda: smc.SIR(simulated, proposal=proposal, **options).run(KEY, Y[:4]),
        lambda: smc.SIR(simulated, proposal=smc.proposals.Laplace(), **options).run(KEY, Y[:4]),
        lambda: smc.GaussianFilter(simulated, params={"offset": 0.0}).run(KEY, Y[:4]),
        lambda: smc.EM(simulated, filter=smc.SIR(num_particles=10)).run(KEY, Y[:4]),
        lambda: smc.ParticleGibbs(simulated, ancestor_sampling=False).init(KEY, 5, None, (Y[:4],)),
    ]:
        with pytest.raises(smc.ModelError, match="'x'"):
            call()
