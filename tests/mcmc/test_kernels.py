"""The kernels as citizens of NumPyro's `MCMC`."""

import pickle

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, Gibbs, Predictive, init_to_value, log_likelihood
from numpyro.infer.util import log_density
from scipy import stats

import numpyro_smc as smc
from numpyro_smc.mcmc.gibbs.sweep import potential_given
from tests import exact
from tests.checks import KEY, assert_chain_mean, assert_chain_moments, run_chains
from tests.models import TIED_GAPS, Y, ar1, plain, timed_walk

DATA = np.array([0.3, np.nan, 0.4, 1.9, 1.2])


@pytest.mark.versions
@pytest.mark.parametrize("kernel", [pytest.param(smc.PMMH, marks=pytest.mark.exact), smc.ParticleGibbs])
@pytest.mark.parametrize(
    "chain_method",
    ["parallel", *(pytest.param(method, marks=pytest.mark.slow) for method in ("sequential", "vectorized"))],
)
def test_chain_methods_thinning_and_stock_tools(kernel, chain_method):
    sampler = kernel(ar1, num_particles=10)
    mcmc = run_chains(sampler, DATA, num_warmup=30, num_samples=40, thinning=2, chain_method=chain_method)
    samples = mcmc.get_samples()
    shapes = {name: value.shape for name, value in samples.items()}
    assert shapes == {"phi": (40,), "q": (40,), "x0": (40,), "x": (40, 5), "travel": (40,)}
    assert not np.array_equal(samples["q"][:20], samples["q"][20:])
    np.testing.assert_allclose(samples["travel"], samples["x"][:, -1] - samples["x0"], atol=1e-6)
    assert az.from_numpyro(mcmc).posterior["x"].shape == (2, 20, 5)
    if chain_method == "parallel":
        assert smc.to_inference_data(mcmc).log_likelihood["y"].shape == (2, 20, 4)  # less the gap
    if chain_method == "vectorized":
        assert Predictive(ar1, samples)(KEY, DATA)["travel"].shape == (40,)
        pointwise = log_likelihood(sampler.model, samples, DATA)["y"]
        assert np.isfinite(pointwise).all() and not pointwise[:, 1].any()


@pytest.mark.exact
@pytest.mark.versions
@pytest.mark.parametrize("kernel", [smc.PMMH, pytest.param(smc.ParticleGibbs, marks=pytest.mark.slow)])
def test_warm_state_continues_and_tuning_stops(kernel):
    mcmc = MCMC(
        kernel(ar1, num_particles=10), num_warmup=40, num_samples=30, progress_bar=False, jit_model_args=True
    )
    mcmc.warmup(KEY, DATA)
    mcmc = pickle.loads(pickle.dumps(mcmc))
    warm = mcmc.post_warmup_state
    mcmc.run(KEY, DATA)
    assert (warm.i, mcmc.last_state.i) == (40, 70)
    before, after = (
        s.adapt_state if kernel is smc.PMMH else (s.nuts.adapt_state[:2], s.interweaving.root)
        for s in (warm, mcmc.last_state)
    )
    jax.tree.map(np.testing.assert_array_equal, before, after)


@pytest.mark.versions
def test_pmmh_keeps_its_estimate_and_path_until_it_moves_and_shows_its_acceptance_rate(capsys):
    mcmc = MCMC(smc.PMMH(ar1, num_particles=10), num_warmup=200, num_samples=1)
    mcmc.progress_bar = True  # NumPyro turns it off under pytest-xdist
    mcmc.warmup(KEY, DATA, collect_warmup=True, extra_fields=["log_likelihood"])
    assert "acc. prob=0." in capsys.readouterr().err
    moved = np.diff(mcmc.get_samples()["q"]) != 0
    moved |= np.diff(mcmc.get_samples()["phi"]) != 0
    assert 0.1 < moved.mean() < 0.9
    np.testing.assert_array_equal(np.diff(mcmc.get_extra_fields()["log_likelihood"]) != 0, moved)
    np.testing.assert_array_equal(np.diff(mcmc.get_samples()["x"][:, -1]) != 0, moved)


@pytest.mark.exact
@pytest.mark.parametrize("kernel", [smc.PMMH, pytest.param(smc.ParticleGibbs, marks=pytest.mark.slow)])
def test_samples_without_paths(kernel):
    def model(y):
        q = numpyro.sample("q", dist.HalfNormal())
        x0 = numpyro.sample("x0", dist.Normal())
        numpyro.deterministic("variance", q**2)
        numpyro.deterministic("lifted", x0 + q)

        def step(x, y_t):
            x = numpyro.sample("x", dist.Normal(0.8 * x, numpyro.deterministic("scale", q)))
            numpyro.sample("y", dist.Normal(x, 1.0), obs=y_t)
            return x, x

        last, path = scan(step, x0, y)
        numpyro.deterministic("last", last)
        numpyro.deterministic("highest", path.max())
        numpyro.deterministic("precision", q**-2)

    mcmc = run_chains(kernel(model, num_particles=10, store_paths=False), DATA, num_chains=1)
    found, grid = mcmc.get_samples(group_by_chain=True), np.linspace(0.005, 4.995, 500)
    assert set(found) == {"q", "variance", "precision"}
    np.testing.assert_allclose([found["variance"], 1 / found["precision"]], [found["q"] ** 2] * 2, rtol=1e-5)
    log_posterior = np.array([exact.ar1(DATA, q=q).log_likelihood for q in grid]) - grid**2 / 2
    assert_chain_moments(found["q"], *exact.grid_moments(grid, log_posterior))
    idata = smc.to_inference_data(mcmc)
    assert set(idata.posterior.data_vars) == set(found) and not hasattr(idata, "log_likelihood")
    np.testing.assert_allclose(idata.observed_data["y"], DATA)


@pytest.mark.slow
def test_pmmh_without_paths_keeps_no_history():
    y, kernel = np.zeros(1000), smc.PMMH(ar1, num_particles=1000, store_paths=False)
    step = jax.jit(lambda state: kernel.sample(state, (y,), {})).lower(kernel.init(KEY, 0, None, (y,), {}))
    assert step.compile().memory_analysis().temp_size_in_bytes < 1000 * 1000


def test_the_kernels_model_has_a_param_of_the_step_fixed():
    def model(y):
        def step(_, y_t):
            numpyro.sample("y", dist.Normal(numpyro.param("level", 0.0)), obs=y_t)
            return 0.0, None

        scan(step, 0.0, y)

    found = log_density(smc.PMMH(model, params={"level": 5.0}).model, (Y,), {}, {})[0]
    np.testing.assert_allclose(found, stats.norm.logpdf(Y, 5.0).sum(), rtol=1e-5)


def test_particle_gibbs_has_a_gradient_where_a_covariate_is_missing_too():
    def model(u, y):
        slope = numpyro.sample("slope", dist.Normal())

        def step(x, row):
            x = numpyro.sample("x", dist.Normal(x))
            numpyro.sample("y", dist.Normal(x + slope * row[0]), obs=row[1])
            return x, None

        scan(step, 0.0, (u, y))

    kernel = smc.ParticleGibbs(model, num_particles=32)
    read = kernel._read((2 * DATA, DATA), {})
    potential = potential_given(
        kernel.filter.algorithm.conditional(read.given({"slope": None}), None), read, {"x": np.zeros(5)}
    )
    np.testing.assert_allclose(jax.jit(jax.grad(potential))(jnp.zeros(1)), -2 * np.nansum(DATA**2), rtol=1e-5)


def test_starts_given_by_the_user():
    kernel = smc.PMMH(ar1, num_particles=10, init_strategy=init_to_value(values={"phi": 0.25, "q": 2.0}))
    state = kernel.init(KEY, 0, {"q": jnp.log(3.0)}, (DATA,), {})
    np.testing.assert_allclose([state.z["phi"], state.z["q"]], [0.25, 3.0], rtol=1e-6)


@pytest.mark.exact
def test_pmmh_finds_a_rare_start_and_rejects_the_impossible():
    def model(y):
        centre = numpyro.sample("centre", dist.Uniform(0.0, 100.0))
        scan(
            lambda _, y_t: (numpyro.sample("y", dist.Uniform(centre - 1, centre + 1), obs=y_t), None), 0.0, y
        )

    centre = run_chains(smc.PMMH(model, num_particles=1), np.array([97.0, 97.2])).get_samples(True)["centre"]
    assert centre.min() > 96.2 and centre.max() < 98.0
    assert_chain_mean(centre, 97.1)


def test_filter_option_is_copied_and_initial_state_can_be_overridden():
    pf = smc.SIR(num_particles=10, resampling="stratified", params={"phi": 0.8})
    kernel = smc.PMMH(ar1, filter=pf, initial_state=[])
    assert kernel.init(KEY, 0, None, (DATA,), {}).position.shape == (2,)
    assert pf.fn is None and pf.initial_state is None


@pytest.mark.versions
@pytest.mark.exact
def test_conditional_smc_beside_nuts_for_the_initial_state():
    model = smc.skip_missing(plain)
    kernel = Gibbs([(smc.ConditionalSMC(model, num_particles=8), ["x"]), (NUTS(model), None)])
    found = run_chains(kernel, DATA, chain_method="parallel").get_samples(group_by_chain=True)
    truth = exact.ar1(DATA).smooth_mean[:, 0]
    assert_chain_mean(found["x0"], truth[0])
    assert_chain_mean(found["x"], truth[1:])


@pytest.mark.exact
def test_conditional_smc_alone():
    found = run_chains(smc.ConditionalSMC(plain, num_particles=8), DATA).get_samples(group_by_chain=True)
    truth = exact.ar1(DATA)
    assert_chain_moments(found["x"], truth.smooth_mean[1:, 0], np.sqrt(truth.smooth_cov[1:, 0, 0]))


def parameter_after_state(y):
    x0 = numpyro.sample("x0", dist.Normal())
    shift = numpyro.sample("shift", dist.Normal(x0))

    def step(x, y_t):
        numpyro.sample("y", dist.Normal(x + shift), obs=y_t)
        return numpyro.sample("x", dist.Normal(x)), None

    scan(step, x0, y)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: smc.ParticleGibbs(parameter_after_state), "'shift' depends on the initial state 'x0'"),
        (lambda: smc.PMMH(plain, store_paths=False), "no parameters"),
        (lambda: smc.PMMH(ar1, num_particles=0), "at least 1"),
        (lambda: smc.ParticleGibbs(ar1, num_particles=1), "at least 2"),
        (lambda: smc.PMMH(ar1, num_particles=5, filter=smc.SIR(num_particles=5)), "either"),
        (lambda: smc.PMMH(ar1, filter=smc.ConditionalPF(num_particles=5)), "unbiased"),
        (lambda: smc.PMMH(ar1, filter=smc.SIR(plain, num_particles=5)), "no model"),
        (lambda: smc.PMMH(smc.SIR(ar1, num_particles=5)), "plain model"),
    ],
)
def test_refusals(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make().init(KEY, 0, None, (Y,), {})


@pytest.mark.exact
def test_step_without_noise():
    with pytest.warns(smc.SMCWarning, match=r"'x' has no density.*plain conditional SMC"):
        kernel = smc.ParticleGibbs(timed_walk, num_particles=32)
        found = run_chains(kernel, TIED_GAPS, Y[:4]).get_samples(group_by_chain=True)
    prior = np.minimum.outer(TIED_GAPS.cumsum(), TIED_GAPS.cumsum())
    assert_chain_mean(found["x"], prior @ np.linalg.solve(prior + np.eye(4), Y[:4]))
    with pytest.raises(smc.ModelError, match=r"'x' has no density.*PMMH"):
        lifted = numpyro.handlers.lift(timed_walk, prior=dist.HalfNormal())
        smc.ParticleGibbs(lifted).init(KEY, 0, None, (TIED_GAPS, Y[:4]), {})


@pytest.mark.parametrize("kernel", [smc.PMMH, smc.ParticleGibbs])
def test_sampling_leaves_a_kernel_as_it_is(kernel):
    sampler = kernel(ar1, num_particles=10)
    state = jax.eval_shape(lambda key: sampler.init(key, 10, None, (DATA,), {}), KEY)
    before = dict(vars(sampler))
    jax.eval_shape(lambda state: sampler.sample(state, (DATA,), {}), state)
    assert vars(sampler).keys() == before.keys()
    assert all(vars(sampler)[name] is value for name, value in before.items())


class Labelled(smc.ConditionalSMC):
    def __init__(self, model):
        super().__init__(model)
        self._label = "mine"


def test_a_subclass_keeps_its_attributes():
    assert pickle.loads(pickle.dumps(Labelled(ar1)))._label == "mine"
