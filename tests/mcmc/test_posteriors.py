"""Every kernel against quadrature and enumeration."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import NUTS, Gibbs
from scipy import special, stats

import numpyro_smc as smc
from tests import exact
from tests.checks import assert_chain_mean, assert_chain_moments, run_chains
from tests.models import (
    Y,
    ar1,
    epidemic,
    epidemic_tables,
    hmm,
    hmm_tables,
    local_level,
    nile,
    unrecorded_noise,
)

KERNELS = pytest.mark.parametrize("kernel", [smc.PMMH, smc.ParticleGibbs])


def draws(kernel, *args, **options):
    return run_chains(kernel, *args, **options).get_samples(group_by_chain=True)


@pytest.mark.heavy
@pytest.mark.parametrize(
    "kernel",
    [
        pytest.param(smc.PMMH, marks=pytest.mark.exact),
        pytest.param(smc.ParticleGibbs, marks=pytest.mark.slow),
    ],
)
def test_nile(kernel):
    y, (q, r) = nile(), np.meshgrid(np.linspace(0.5, 200, 400), np.linspace(40, 220, 360))
    log_posterior = exact.local_level_log_likelihood(y, q, r, 1000, 200) - 0.5 * (
        (q / 100) ** 2 + (r / 200) ** 2
    )
    moments = [exact.grid_moments(grid, log_posterior) for grid in (q, r)]
    np.testing.assert_allclose(moments, [[43.4, 15.8], [122.3, 12.6]], atol=0.06)
    found = draws(kernel(local_level), y, num_samples=10_000, chain_method="parallel")
    assert_chain_moments(found["q"], *moments[0])
    assert_chain_moments(found["r"], *moments[1])


@pytest.mark.heavy
@pytest.mark.exact
@pytest.mark.parametrize(
    "kernel",
    [
        smc.PMMH(ar1, num_particles=6, params={"phi": 0.8}),
        smc.ParticleGibbs(ar1, num_particles=6, params={"phi": 0.8}, interweave=False),
    ],
    ids=lambda kernel: type(kernel).__name__,
)
def test_few_particles_are_exact(kernel):
    y, grid = np.where(np.arange(8) == 3, np.nan, Y[:8]), np.linspace(0.005, 4.995, 500)
    fits = [exact.ar1(y, q=q) for q in grid]
    log_posterior = np.array([fit.log_likelihood for fit in fits]) + stats.halfnorm.logpdf(grid)
    path = special.softmax(log_posterior) @ np.array([fit.smooth_mean[:, 0] for fit in fits])
    found = draws(kernel, y, num_samples=40_000)
    assert_chain_moments(found["q"], *exact.grid_moments(grid, log_posterior), min_ess=1000)
    assert_chain_mean(found["x0"], path[0])
    assert_chain_mean(found["x"], path[1:])


@pytest.mark.heavy
@pytest.mark.exact
@pytest.mark.parametrize(
    "kernel",
    [
        smc.ParticleGibbs(hmm, num_particles=16),
        pytest.param(smc.PMMH(hmm, num_particles=16), marks=pytest.mark.slow),
        pytest.param(
            Gibbs([(smc.ConditionalSMC(hmm), ["s0", "s"]), (NUTS(hmm), None)]), marks=pytest.mark.slow
        ),
    ],
    ids=lambda kernel: type(kernel).__name__,
)
def test_hidden_markov_model(kernel):
    y, grid = Y[:10], np.linspace(-4, 6, 501)
    fits = [exact.hidden_markov(*hmm_tables(y, level)) for level in grid]
    log_posterior = np.array([fit[0] for fit in fits]) + stats.norm.logpdf(grid, 1.0)
    marginals = special.softmax(log_posterior) @ np.array([fit[2][:, 1] for fit in fits])
    found = draws(kernel, y, num_samples=20_000, num_chains=1)
    assert_chain_moments(found["level"], *exact.grid_moments(grid, log_posterior))
    assert_chain_mean(found["s0"], marginals[0])
    assert_chain_mean(found["s"], marginals[1:])


@pytest.mark.slow
def test_particle_gibbs_with_no_parameters():
    found = draws(smc.ParticleGibbs(hmm, num_particles=16, params={"level": 1.5}), Y[:10], num_samples=10_000)
    assert set(found) == {"s0", "s"}
    assert_chain_mean(found["s"], exact.hidden_markov(*hmm_tables(Y[:10], 1.5))[2][1:, 1], min_ess=5000)


@pytest.mark.heavy
@pytest.mark.exact
def test_particle_gibbs_falls_back_without_a_transition_density():
    y, grid = Y[:6], np.linspace(0.005, 4.995, 500)
    log_posterior = np.array([exact.ar1(y, q=q).log_likelihood for q in grid]) + stats.halfnorm.logpdf(grid)
    with pytest.warns(smc.SMCWarning, match="plain conditional SMC"):
        found = draws(smc.ParticleGibbs(unrecorded_noise, num_particles=8), y, num_samples=10_000)
    assert_chain_moments(found["q"], *exact.grid_moments(grid, log_posterior))


@pytest.mark.slow
@pytest.mark.parametrize(
    "kernel",
    [
        pytest.param(smc.PMMH(epidemic, num_particles=50), marks=pytest.mark.slow),
        pytest.param(smc.ParticleGibbs(epidemic, ancestor_sampling=False), marks=pytest.mark.slow),
        # Nearly every path from the prior contradicts the reports, so the block must replace it.
        Gibbs([(smc.ConditionalSMC(epidemic, ancestor_sampling=False), ["cases"]), (NUTS(epidemic), None)]),
    ],
    ids=lambda kernel: type(kernel).__name__,
)
def test_count_states(kernel):
    reports, grid = np.array([1, 1, 2, 0, 0]), np.linspace(0.01, 0.99, 50)
    log_posterior = [exact.hidden_markov(*epidemic_tables(reports, contact))[0] for contact in grid]
    found = draws(kernel, reports, num_samples=3000, num_chains=1)
    assert np.all(found["cases"] >= reports)
    assert_chain_moments(
        found["contact"], *exact.grid_moments(grid, log_posterior + stats.beta.logpdf(grid, 2, 4))
    )


@pytest.mark.heavy
@pytest.mark.exact
@pytest.mark.parametrize("kernel", [smc.PMMH, pytest.param(smc.ParticleGibbs, marks=pytest.mark.slow)])
def test_priors_come_back_when_all_data_is_missing(kernel):
    def model(y):
        phi = numpyro.sample("phi", dist.Uniform(0.4, 0.45))
        r = numpyro.sample("r", dist.HalfNormal(3.0))
        share = numpyro.sample("share", dist.Dirichlet(jnp.array([1.0, 2.0, 3.0])))
        below = numpyro.sample("below", dist.Uniform(0.0, r))

        def step(x, y_t):
            x = numpyro.sample("x", dist.Normal(phi * x + share[0], 1.0))
            numpyro.sample("y", dist.Normal(x + below, r), obs=y_t)
            return x, None

        scan(step, 0.0, y)

    found = draws(kernel(model, num_particles=4), np.full(3, np.nan), num_warmup=1000, num_samples=10_000)
    assert_chain_moments(found["phi"], 0.425, 0.05 / 12**0.5)
    assert_chain_moments(found["r"], stats.halfnorm.mean(scale=3), stats.halfnorm.std(scale=3))
    assert_chain_mean(found["share"], np.array([1, 2, 3]) / 6)
    assert_chain_moments(found["below"] / found["r"], 0.5, 12**-0.5)


@pytest.mark.slow
def test_pmmh_tunes_itself_to_correlated_parameters_of_very_different_scales():
    rng = np.random.default_rng(0)
    base = rng.normal(size=30)
    design = np.column_stack([1000 * base, base + 0.3 * rng.normal(size=30), np.full(30, 0.001)])
    y = design @ [0.002, -1.0, 800.0] + rng.normal(size=30)

    def model(design, y):
        slopes = numpyro.sample("slopes", dist.Normal(0.0, 1000.0).expand([3]))

        def step(x, row):
            x = numpyro.sample("x", dist.Normal(0.5 * x, 0.5))
            numpyro.sample("y", dist.Normal(x + row[0] @ slopes, 1.0), obs=row[1])
            return x, None

        scan(step, 0.0, (design, y))

    factor = 0.5 * np.tril(0.5 ** (np.arange(30)[:, None] - np.arange(30.0)))
    whitened = np.linalg.solve(factor @ factor.T + np.eye(30), design)
    covariance = np.linalg.inv(design.T @ whitened + np.eye(3) / 1000**2)
    std = np.sqrt(np.diag(covariance))
    assert std.max() / std.min() > 100_000
    found = draws(
        smc.PMMH(model, num_particles=20), design, y, num_warmup=1000, num_samples=5000, num_chains=4
    )
    assert_chain_moments((found["slopes"] - covariance @ whitened.T @ y) / std, 0.0, 1.0, min_ess=400)


def independent_normals(size):
    def model(y):
        numpyro.sample("theta", dist.Normal().expand([size]))
        scan(lambda _, y_t: (numpyro.sample("y", dist.Normal(), obs=y_t), None), 0.0, y)

    return model


@pytest.mark.exact
def test_pmmh_proposes_independently_where_that_pays():
    few = run_chains(smc.PMMH(independent_normals(3), num_particles=1), Y[:1], num_warmup=1000)
    # The best random walk would give an ESS of about 750.
    assert_chain_moments(few.get_samples(group_by_chain=True)["theta"], 0.0, 1.0, min_ess=1500)
    many = run_chains(
        smc.PMMH(independent_normals(30), num_particles=1), Y[:1], num_warmup=1000, num_samples=1
    )
    assert np.all(jax.vmap(lambda fit: fit.share())(many.last_state.adapt_state.independence) < 0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A chain is stuck")  # for some hundred of its draws, in a thin tail
def test_pmmh_on_a_curved_posterior_that_no_student_t_fits():
    def model(y):
        along = numpyro.sample("along", dist.Normal())
        numpyro.sample("across", dist.Normal(along**2, 0.5))
        scan(lambda _, y_t: (numpyro.sample("y", dist.Normal(), obs=y_t), None), 0.0, y)

    found = draws(smc.PMMH(model, num_particles=1), Y[:1], num_warmup=2000, num_samples=50_000, num_chains=4)
    assert_chain_moments(found["along"], 0.0, 1.0)
    assert_chain_moments(found["across"] - found["along"] ** 2, 0.0, 0.5)
