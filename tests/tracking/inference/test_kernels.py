import arviz as az
import jax
import matplotlib
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import log_likelihood
from scipy import stats

import numpyro_smc as smc
from numpyro_smc.tracking import Scans, Sightings
from tests import exact
from tests.checks import KEY, assert_chain_mean, assert_chain_moments, run_chains
from tests.output.test_inference_data import assert_survives_netcdf
from tests.tracking.enumeration import features, scans_prior, sightings_prior
from tests.tracking.models import PARAMS, PROBLEMS, SCAN_SIZES, TIMES, Scene, walkers

slow = pytest.mark.slow


@pytest.mark.heavy
@pytest.mark.exact
@pytest.mark.parametrize(
    ("kernel", "name"),
    [
        (smc.PMMH, "lifetimes"),
        pytest.param(smc.ParticleGibbs, "scans", marks=slow),
        pytest.param(smc.ParticleGibbs, "all options", marks=slow),
        pytest.param(smc.PMMH, "all options", marks=slow),
        pytest.param(smc.ParticleGibbs, "lifetimes", marks=slow),
    ],
)
def test_joint_posterior_and_export(kernel, name, tmp_path):
    problem, grid = PROBLEMS[name], np.linspace(-5, 5, 101)
    truth, prior = problem.exact(np.exp(grid)), stats.norm.pdf(grid)
    mcmc = run_chains(kernel(problem.model, num_particles=4, params={"noise": 0.6}), *problem.data)
    found = mcmc.get_samples(group_by_chain=True)
    assert set(found) == {"walk", "c", "c_count", "c_live"}
    assert_chain_moments(
        np.log(found["walk"]), *exact.grid_moments(grid, truth.log_likelihood + np.log(prior))
    )
    expected = truth.expect(features(truth.labels), prior)
    is_open = (expected > 0.005) & (np.ptp(features(truth.labels), axis=0) > 0)
    assert_chain_mean(features(found["c"][..., problem.is_present])[..., is_open], expected[is_open])
    assert_chain_mean(found["c_live"][..., -1], truth.expect(truth.num_live, prior))
    cross = (truth.joint * prior * grid * truth.labels.max(1)[:, None]).sum() / (truth.joint * prior).sum()
    assert_chain_mean(np.log(found["walk"]) * found["c_count"], cross)

    posterior, idata = smc.tracking_posterior(mcmc), smc.to_inference_data(mcmc)
    labels = np.asarray(mcmc.get_samples()["c"])
    together = (labels[:, 0] == labels[:, 2]) & (labels[:, 0] > 0)
    np.testing.assert_allclose(posterior.same_target_probability()[0, 2], together.mean(), rtol=1e-3)
    np.testing.assert_allclose(
        idata.tracking["count_probability"][2], np.mean(found["c_count"] == 2), rtol=1e-5
    )
    np.testing.assert_allclose(idata.posterior["time"], problem.times, rtol=0, atol=1e-12)
    assert idata.posterior["c"].dims == idata.posterior["c_live"].dims == ("chain", "draw", "time")
    assert_survives_netcdf(idata, tmp_path)
    stock = az.from_numpyro(mcmc, log_likelihood=True)
    measured = stock.log_likelihood["c_obs"].values[..., problem.is_present]
    np.testing.assert_allclose(measured, idata.log_likelihood["c_obs"], atol=1e-3)


@slow
@pytest.mark.parametrize("kernel", [smc.PMMH, smc.ParticleGibbs])
@pytest.mark.parametrize("name", ["lifetimes", "scans"])
def test_association_parameters(kernel, name):
    def association():
        chance = numpyro.sample("chance", dist.Beta(3.0, 3.0))
        return (
            Scans(chance, 0.4, 0.8, chance)
            if name == "scans"
            else Sightings(chance, 0.3, dist.Exponential(chance))
        )

    def prior(chance):
        if name == "scans":
            return scans_prior(SCAN_SIZES, chance, 0.4, 0.8, chance)
        return sightings_prior(TIMES, chance, 0.3, lambda gap: np.exp(-chance * gap))

    problem, grid = PROBLEMS[name], np.linspace(0.025, 0.975, 20)
    log_posterior = np.array(
        [problem.exact(prior=prior(x)).log_likelihood for x in grid]
    ) + stats.beta.logpdf(grid, 3, 3)
    sampler = kernel(walkers(association), num_particles=4, params=PARAMS)
    found = run_chains(sampler, *problem.data, num_samples=10_000, chain_method="parallel").get_samples(True)
    assert_chain_moments(found["chance"], *exact.grid_moments(grid, log_posterior))


@pytest.mark.heavy
@pytest.mark.exact
def test_particle_gibbs_without_association_sweeps():
    problem = PROBLEMS["lifetimes"]
    kernel = smc.ParticleGibbs(problem.model, num_particles=16, params=PARAMS, association_sweeps=0)
    found, truth = run_chains(kernel, *problem.data, num_chains=1).get_samples(True), problem.exact()
    assert_chain_mean(found["c_count"], truth.expect(truth.labels.max(1)))
    assert_chain_mean(found["c_live"][..., -1], truth.expect(truth.num_live))


@pytest.mark.exact
def test_stock_numpyro_scores_a_partly_measured_row():
    scene, labels = Scene("partial"), np.array([0, 0, 0, 1, 1, 0, 0, 1, 0, 0])
    model = smc.ParticleGibbs(scene.model, params=PARAMS).model
    found = log_likelihood(model, {"c": labels[None]}, *scene.data)["c_obs"][0]
    times, y = scene.times[labels > 0], scene.y[labels > 0]
    cov = 25 + 0.25 * (np.minimum.outer(times, times) - 1) + 0.36 * np.eye(3)
    expected = sum(
        stats.multivariate_normal.logpdf(values[kept], cov=cov[kept][:, kept])
        for values, kept in zip(y.T, ~np.isnan(y.T), strict=True)
    )
    np.testing.assert_allclose(found[labels > 0].sum(), expected, rtol=1e-5)
    assert not found[~scene.is_present].any()


@pytest.mark.exact
def test_running_out_of_slots_warns():
    pf = smc.RBMCDA(num_particles=4, max_targets=3, params=PARAMS)
    with pytest.warns(smc.SMCWarning, match="more than 3 live targets"):
        run_chains(
            smc.PMMH(PROBLEMS["worked"].model, filter=pf),
            *PROBLEMS["worked"].data,
            num_warmup=0,
            num_samples=50,
            num_chains=1,
        )
        jax.effects_barrier()


@pytest.mark.exact
def test_export_and_plots_of_a_filter(tmp_path):
    problem = PROBLEMS["worked"]
    result = smc.RBMCDA(problem.model, num_particles=50, params=PARAMS).run(KEY, *problem.data)
    idata = smc.to_inference_data(result, num_samples=30)
    assert idata.posterior["c"].shape == (1, 30, 6) and idata.filtering["c"].dims == ("time", "particle")
    np.testing.assert_array_equal(idata.tracks["cov"], result.tracks().cov)
    assert_survives_netcdf(idata, tmp_path)

    matplotlib.use("agg")
    assert len(smc.plot_tracks(result).collections) == result.labelling().max()
    assert sum(bar.get_height() for bar in smc.plot_count(result).patches) == pytest.approx(1, abs=1e-3)
    np.testing.assert_allclose(smc.plot_count(result, over_time=True).lines[0].get_ydata(), result.num_live)
