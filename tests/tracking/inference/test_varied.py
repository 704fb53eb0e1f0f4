"""Modes, outliers, drift and fields of view, alone and combined, against the sum over all that can happen."""

from dataclasses import replace

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers
from scipy import stats

import numpyro_smc as smc
from numpyro_smc.tracking.inference.matchings import Gate
from numpyro_smc.tracking.model.links import Links
from numpyro_smc.tracking.model.reading import labels_in, tracking_model_of
from tests import exact
from tests.checks import KEY, assert_chain_mean, assert_chain_moments, assert_mean, replicate, run_chains
from tests.output.test_inference_data import assert_survives_netcdf
from tests.tracking.enumeration import features
from tests.tracking.varied import OPTIONS, RATES, Varied

PARAMS = {"walk": 0.5}
slow = pytest.mark.slow
ALONE = [pytest.param(Varied(option), id=option, marks=slow) for option in OPTIONS]
ALL = Varied(*OPTIONS)


def assert_posterior(problem, labels, summaries):
    truth = problem.exact()
    expected = np.append(truth.expect(features(truth.labels)), truth.expected_means())
    found = np.concatenate([features(np.asarray(labels)[..., problem.is_present]), summaries], -1)
    is_tested = (expected == 0) | (expected > 20 / len(found))  # too few draws show the others
    assert_mean(found[:, is_tested], expected[is_tested])


@pytest.mark.exact
@pytest.mark.heavy
@pytest.mark.parametrize("resampling", ["optimal", pytest.param("systematic", marks=slow)])
@pytest.mark.parametrize("problem", [pytest.param(ALL, id="all"), *ALONE])
def test_the_filter_is_unbiased_across_a_resume(problem, resampling):
    pf = smc.RBMCDA(problem.model, num_particles=6, params=PARAMS, resampling=resampling, max_targets=6)

    def run(key):
        first = pf.run(key, *problem.chunk(slice(2)))
        later = pf.resume(first, key, *problem.chunk(slice(2, None)))
        return later.log_likelihood, later.log_weights, later.associations, later.parts, later.num_live[-1]

    log_likelihood, log_weights, labels, parts, num_live = replicate(run, 6000)
    truth = problem.exact()
    ratios = np.exp(log_likelihood - truth.log_likelihood)
    assert_mean(ratios, 1.0)
    means = truth.expected_means()
    assert_mean(ratios * num_live, means[0])
    weights = (ratios[:, None] * np.exp(log_weights))[..., None]
    is_clutter = truth.expect(truth.labels == 0)[2:]
    assert_mean((weights * (labels == 0)).sum(1)[:, problem.is_present[2:]], is_clutter)
    for ending, part in parts.items():
        expected = means[1:].reshape(2, -1)[int(ending == "component"), 2:]
        assert_mean((weights * (part == 1)).sum(1), expected)


@pytest.mark.exact
@pytest.mark.heavy
@pytest.mark.parametrize(
    ("problem", "move"),
    [
        pytest.param(problem, move, id=f"{name}-{move}", marks=() if move in in_ci else slow)
        for name, problem, in_ci in [
            ("all", ALL, ["sweeps", "filter"]),
            ("affine", Varied("modes", "outliers", "drift"), []),
            ("classes", Varied("modes", "outliers", rates=0 * RATES), ["sweeps"]),
            ("sightings", Varied("modes", "outliers", "drift", "sightings"), ["sweeps"]),
            *((option, Varied(option), []) for option in OPTIONS),
        ]
        for move in ("sweeps", "filter")
    ],
)
def test_the_moves_reach_the_posterior(problem, move):
    """The sweeps work alone, as in a crowd, and start from no links."""
    pf = smc.RBMCDA(problem.model, num_particles=6, params=PARAMS, ess_threshold=0.9, max_targets=6)
    model = pf.read(problem.data, {})
    gate = None if "sightings" in problem.options else Gate(2, 2)
    crowd = replace(pf.algorithm.prepared(model), gate=gate, num_sweeps=2, is_crowd=True)
    algorithm = crowd if move == "sweeps" else pf.algorithm.prepared(model)

    def chain(key):
        start_key, key = jax.random.split(key)
        _, sites = crowd.draw_path(model, start_key)
        keys = jax.random.split(key, 25)
        return jax.lax.scan(lambda sites, key: algorithm.move_path(model, key, sites), sites, keys)[0]

    sites = replicate(chain, 2000)
    parts = {name[2:]: value for name, value in sites.items()}
    assert_posterior(problem, sites["c"], problem.summaries(sites["c_live"][:, -1], parts))


@pytest.mark.exact
@pytest.mark.heavy
@pytest.mark.parametrize("kernel", [smc.ParticleGibbs, pytest.param(smc.PMMH, marks=slow)])
def test_the_kernels_and_their_export(kernel, tmp_path):
    grid = np.linspace(-5, 5, 101)
    truth, prior = ALL.exact(np.exp(grid)), stats.norm.pdf(grid)
    sampler = kernel(ALL.model, filter=smc.RBMCDA(num_particles=6, max_targets=6))
    mcmc = run_chains(sampler, *ALL.data, num_chains=1, num_samples=3000)
    found = mcmc.get_samples(group_by_chain=True)
    assert set(found) == {"walk", "c", "c_count", "c_live", "c_mode", "c_component"}
    assert_chain_moments(
        np.log(found["walk"]), *exact.grid_moments(grid, truth.log_likelihood + np.log(prior))
    )
    expected = truth.expected_means(prior)
    summaries = ALL.summaries(found["c_live"][..., -1], {name[2:]: value for name, value in found.items()})
    assert_chain_mean(summaries[..., expected > 0.01], expected[expected > 0.01])
    np.testing.assert_array_equal(found["c_mode"] < 0, found["c"] == 0)

    posterior = smc.tracking_posterior(mcmc)
    draw = int(np.argmax((np.asarray(posterior.modes) == 1).sum(1)))
    tracks = posterior.tracks(draw)
    np.testing.assert_array_equal(
        tracks.mode[tracks.row >= 0], posterior.modes[draw][tracks.row[tracks.row >= 0]]
    )
    idata = smc.to_inference_data(mcmc)
    assert idata.posterior["c_mode"].dims == ("chain", "draw", "time") and "mode" in idata.tracks
    assert_survives_netcdf(idata, tmp_path)
    stock = az.from_numpyro(mcmc, log_likelihood=True).log_likelihood["c_obs"].values[..., ALL.is_present]
    np.testing.assert_allclose(stock, idata.log_likelihood["c_obs"], atol=1e-3)


@pytest.mark.exact
@pytest.mark.heavy
def test_a_simulation_has_the_law_that_inference_assumes():
    """Under a wrong view the score of the detection's parameter would not have the mean zero."""
    times = np.arange(5.0).repeat(8)

    def model(edge, rate, y):
        def drifting(x, dt):
            return x + dt, 0.5 * dt * jnp.eye(1)

        motions = [smc.tracking.random_walk(0.5), drifting]
        sensors = [smc.tracking.position_sensor(noise, 1) for noise in (0.5, 2.0)]
        smc.multi_target(
            "c",
            times=times,
            birth=(jnp.zeros(1), jnp.eye(1)),
            transition=smc.tracking.switching(motions, rate * jnp.asarray(RATES)),
            observation=smc.tracking.mixture(sensors, jnp.array([rate, 3 - rate]) / 3),
            association=smc.tracking.Scans(lambda x: jax.nn.sigmoid(2 * (edge - x[0])), 0.3, 0.0, 0.9),
            obs=y,
        )

    def score(key):
        trace = handlers.trace(handlers.seed(model, key)).get_trace(1.0, 1.0, None)
        sites = {name: site["value"] for name, site in trace.items()}

        def log_joint(numbers):
            read = smc.RBMCDA(model, num_particles=1).read((*numbers, sites["c_obs"]), {})
            tracking = tracking_model_of(read, "extended")
            labels, variants = labels_in(read, tracking.timeline, sites)
            return tracking.given(variants).log_joint(Links.of(labels), labels)

        return jax.jacfwd(log_joint)(jnp.ones(2))

    scores = replicate(score, 4000)
    assert (scores.std(0) > 0.5).all()
    assert_mean(scores, np.zeros(2))


@pytest.mark.exact
def test_survival_under_a_view_across_a_resume():
    problem = Varied("modes", "view")
    pf = smc.RBMCDA(problem.model, num_particles=2000, params=PARAMS)
    result = pf.resume(pf.run(KEY, *problem.chunk(slice(8))), KEY, *problem.chunk(slice(8, None)))
    draws = np.flatnonzero(result.weights > 2e-5)
    alive = [result.forecast([6.0], draw).alive.sum() for draw in draws]
    # There is room for every association, and a forecast leaves out at most 0.001 for each target.
    expected = problem.exact().expected_means()[0]
    np.testing.assert_allclose(np.average(alive, weights=result.weights[draws]), expected, atol=0.006)
