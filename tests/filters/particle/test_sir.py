import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import integrate, stats

import numpyro_smc as smc
from tests import exact
from tests.checks import KEY, assert_mean, assert_unbiased, replicate
from tests.fits import particle_fit
from tests.models import (
    AR1,
    PARTICLES,
    Y,
    ar1,
    epidemic,
    epidemic_tables,
    local_level,
    nile,
    observed_by,
    plain,
)

TRUTH = exact.ar1(Y)


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("scheme", "threshold"),
    [
        ("systematic", 0.5),
        pytest.param("multinomial", 1.0, marks=pytest.mark.exact),
        pytest.param("stratified", 1.0, marks=pytest.mark.exact),
        pytest.param("residual", 0.5, marks=pytest.mark.exact),
        pytest.param("systematic", 1.0, marks=pytest.mark.slow),
        pytest.param("multinomial", 0.5, marks=pytest.mark.slow),
        pytest.param("stratified", 0.5, marks=pytest.mark.slow),
        pytest.param("residual", 1.0, marks=pytest.mark.slow),
    ],
)
def test_likelihood_is_unbiased(scheme, threshold):
    pf = smc.SIR(ar1, num_particles=16, params=AR1, resampling=scheme, ess_threshold=threshold)
    assert_unbiased(pf, TRUTH.log_likelihood, Y, count=20_000)


def test_likelihood_is_unbiased_without_resampling():
    pf = smc.SIR(plain, num_particles=PARTICLES, ess_threshold=0)
    results = replicate(lambda key: pf.run(key, Y[:6]), 2000)
    assert_mean(np.exp(results.log_likelihood - exact.ar1(Y[:6]).log_likelihood), 1.0, max_error=0.03)
    assert not results.resampled.any()


@pytest.mark.slow
def test_nile_likelihood():
    pf = smc.SIR(local_level, num_particles=500, params={"q": 1469.1**0.5, "r": 15099**0.5})
    assert_unbiased(pf, -638.9643, nile(), count=500)


@pytest.mark.heavy
@pytest.mark.versions
def test_filtered_moments_and_quantiles():
    def summaries(key):
        filtered = smc.SIR(ar1, num_particles=4000, params=AR1).run(key, Y)
        return filtered.mean()["x"], filtered.std()["x"], filtered.quantile(0.9)["x"]

    mean, std, upper = replicate(summaries, 40)
    true_mean, true_std = TRUTH.filter_mean[:, 0], np.sqrt(TRUTH.filter_cov[:, 0, 0])
    assert_mean(mean, true_mean)
    assert_mean(std, true_std)
    assert_mean(upper, stats.norm.ppf(0.9, true_mean, true_std))


def test_rows_of_the_result_fit_together():
    def model(y):
        def step(previous, y_t):
            x = numpyro.sample("x", dist.Normal(previous, 1.0))
            numpyro.deterministic("previous", previous)
            numpyro.sample("y", dist.Normal(x, 1.0), obs=y_t)
            return x, None

        scan(step, numpyro.sample("x0", dist.Normal()), y)

    pf = smc.SIR(model, num_particles=50)
    result = pf.run(KEY, Y)
    earlier = np.concatenate([result.initial_particles["x0"][None], result.particles["x"][:-1]])
    np.testing.assert_array_equal(
        result.particles["previous"], np.take_along_axis(earlier, result.ancestors, 1)
    )
    np.testing.assert_allclose(np.exp(result.log_weights).sum(1), 1, rtol=1e-5)
    np.testing.assert_allclose(result.ess, 1 / np.exp(2 * result.log_weights).sum(1), rtol=1e-4)
    np.testing.assert_array_equal(result.resampled, [False, *(result.ess[:-1] < 25)])
    assert 0 < result.resampled.sum() < len(Y) - 1
    np.testing.assert_allclose(result.step_log_likelihood.sum(), result.log_likelihood, rtol=1e-6)
    np.testing.assert_allclose(pf.log_likelihood(KEY, Y), result.log_likelihood, rtol=1e-6)
    assert result.quantile([0.1, 0.5, 0.9])["x"].shape == (len(Y), 3)
    with pytest.raises(AttributeError):
        result.ess = None


def test_proposal_is_unbiased_and_lowers_the_variance():
    def optimal(x, y_t, values):
        variance = 1 / (1 / values["q"] ** 2 + 1)
        numpyro.sample(
            "x", dist.Normal(variance * (values["phi"] * x / values["q"] ** 2 + y_t), variance**0.5)
        )

    params = {"phi": 0.8, "q": 2.0}
    guided, blind = (smc.SIR(ar1, num_particles=32, params=params, proposal=p) for p in (optimal, None))
    estimates = np.asarray(replicate(lambda key: guided.log_likelihood(key, Y), 2000))
    assert_mean(np.exp(estimates - exact.ar1(Y, q=2.0).log_likelihood), 1.0, max_error=0.03)
    assert estimates.var() < replicate(lambda key: blind.log_likelihood(key, Y), 200).var() / 5


@pytest.mark.exact
def test_proposal_for_the_second_of_two_sites():
    def model(y):
        def step(x, y_t):
            shock = numpyro.sample("shock", dist.Normal(0.0, 0.42))
            x = numpyro.sample("x", dist.Normal(0.8 * x + shock, 0.56))
            numpyro.sample("y", dist.Normal(x, 1.0), obs=y_t)
            return x, None

        scan(step, numpyro.sample("x0", dist.Normal()), y)

    def proposal(x, y_t, values):
        numpyro.sample("x", dist.Laplace(0.5 * x + 0.3 * y_t, 0.7))

    assert_unbiased(smc.SIR(model, num_particles=100, proposal=proposal), TRUTH.log_likelihood, Y)


@pytest.mark.exact
@pytest.mark.versions
def test_float64_and_every_kind_of_key():
    with jax.enable_x64():
        for scheme in ("systematic", "residual"):
            pf = smc.SIR(ar1, num_particles=64, params=AR1, resampling=scheme)
            assert_unbiased(pf, TRUTH.log_likelihood, Y)
        filtered = pf.run(KEY, Y)
        assert filtered.log_likelihood.dtype == smc.pf_map(filtered)["x"].dtype == jnp.float64
    pf = smc.SIR(plain, num_particles=PARTICLES)
    assert pf.log_likelihood(jax.random.PRNGKey(0), Y) == pf.log_likelihood(KEY, Y)
    assert np.isfinite(pf.log_likelihood(jax.random.key(0, impl="rbg"), Y))


@pytest.mark.exact
def test_vmap_over_parameters_and_data():
    def estimate(q, y):
        return smc.SIR(ar1, num_particles=100, params={"phi": 0.8, "q": q}).log_likelihood(KEY, y)

    together = jax.vmap(estimate)(jnp.array([0.5, 1.0]), jnp.stack([Y, -Y]))
    np.testing.assert_allclose(together, [estimate(0.5, Y), estimate(1.0, -Y)], rtol=1e-4)


def test_nan_from_a_state_gives_weight_zero_and_one_warning():
    model = observed_by(lambda x, y_t: numpyro.sample("y", dist.Normal(jnp.sqrt(x), 1.0), obs=y_t))
    pf = smc.SIR(model, num_particles=500, ess_threshold=1)
    with pytest.warns(smc.SMCWarning, match="'y' gave NaN") as caught:
        result = pf.run(KEY, Y)
    assert len(caught) == 1
    np.testing.assert_array_equal(result.log_weights == -np.inf, result.particles["x"] < 0)
    assert min(len(np.unique(row)) for row in np.asarray(result.ancestors)) > 100

    spread = np.hypot(0.8, 0.7)
    truth = integrate.quad(lambda x: stats.norm.pdf(x, 0, spread) * stats.norm.pdf(Y[0], np.sqrt(x)), 0, 20)[
        0
    ]
    assert_unbiased(pf, np.log(truth), Y[:1])


def test_negative_scale_is_impossible_not_mirrored():
    with pytest.warns(smc.SMCWarning, match="step 0, site 'x'"):
        assert (
            smc.SIR(ar1, num_particles=PARTICLES, params={"phi": 0.8, "q": -0.7}).run(KEY, Y).log_likelihood
            == -np.inf
        )


def test_impossible_data_is_minus_infinity_and_named():
    pf, y = smc.SIR(plain, num_particles=PARTICLES), np.where(np.arange(len(Y)) == 2, np.inf, Y)
    with pytest.warns(smc.SMCWarning, match="step 2, site 'y'"):
        result = pf.run(KEY, y)
    assert result.log_likelihood == pf.log_likelihood(KEY, y) == -np.inf
    assert not any(np.isnan(a).any() for a in (result.step_log_likelihood, result.log_weights, result.ess))
    with pytest.raises(ValueError, match="step 2"):
        smc.ancestral_sample(KEY, result, num_samples=1)


@pytest.mark.exact
def test_epidemic_that_dies_out():
    reports = np.array([2, 1, 0, 0, 0, 0])
    truth = exact.hidden_markov(*epidemic_tables(reports, 0.3))[0]
    assert_unbiased(smc.SIR(epidemic, num_particles=100, params={"contact": 0.3}), truth, reports, count=500)


@pytest.mark.versions
def test_results_can_be_copied_and_pickled():
    result = particle_fit()
    assert smc.ancestral_sample(KEY, copy.deepcopy(result), num_samples=2)["x"].shape == (2, len(Y))
    restored = pickle.loads(pickle.dumps(result))
    np.testing.assert_array_equal(restored.mean()["x"], result.mean()["x"])
    with pytest.raises(ValueError, match="pickled"):
        smc.forward_backward(restored)


@pytest.mark.heavy
@pytest.mark.exact
def test_recommended_size_has_the_target_variance():
    y, params = nile(), {"q": 38.3, "r": 122.9}
    size = smc.recommend_num_particles(KEY, smc.SIR(local_level, num_particles=10, params=params), y)
    pf = smc.SIR(local_level, num_particles=size, params=params)
    # 100 runs measure a variance to 14%, and the search stops within a factor of 1.5.
    assert 0.5 < replicate(lambda key: pf.log_likelihood(key, y), 2000).var() < 2
    with pytest.warns(smc.SMCWarning, match="variance is still"):
        assert (
            smc.recommend_num_particles(
                KEY, smc.SIR(local_level, num_particles=10, params=params), y, max_particles=10
            )
            == 10
        )


def test_a_recommendation_needs_a_first_guess():
    with pytest.raises(TypeError, match="first guess"):
        smc.recommend_num_particles(KEY, smc.AutoFilter(plain), Y)
