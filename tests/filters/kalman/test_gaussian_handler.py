import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import NUTS, SVI, Predictive, Trace_ELBO, autoguide
from numpyro.infer.util import initialize_model, potential_energy
from scipy import stats

import numpyro_smc as smc
from numpyro_smc import GaussianFilter
from tests import exact
from tests.checks import KEY, assert_chain_moments, assert_mean, run_chains
from tests.fits import kalman_fit
from tests.models import AR1, Y, ar1, local_level, nile, observed_by, plain

slow = pytest.mark.slow


def exact_potential(log_q, x0=None):
    q = np.exp(log_q)
    start = (0.0, 1.0) if x0 is None else (x0, 0.0)
    log_likelihood = exact.kalman(Y, 0.8, q**2, 1, 1, *start).log_likelihood
    return -(log_likelihood + stats.halfnorm.logpdf(q) + log_q + (0 if x0 is None else stats.norm.logpdf(x0)))


@pytest.mark.versions
def test_the_potential_has_prior_jacobian_and_likelihood():
    model = GaussianFilter(ar1, params={"phi": 0.8})
    value, slope = jax.value_and_grad(lambda q: potential_energy(model, (Y,), {}, {"q": q}))(-0.3)
    np.testing.assert_allclose(value, exact_potential(-0.3), rtol=1e-5)
    np.testing.assert_allclose(slope, (exact_potential(-0.2999) - exact_potential(-0.3001)) / 2e-4, rtol=1e-3)


def in_block(y):
    with GaussianFilter(params={"phi": 0.8}):
        return ar1(y)


@slow
def test_a_with_block_takes_over_the_scan_alone():
    info = initialize_model(KEY, in_block, model_args=(Y,))
    assert set(info.param_info.z) == {"q", "x0"}
    value, slope = jax.value_and_grad(info.potential_fn)({"q": -0.3, "x0": 0.4})
    np.testing.assert_allclose(value, exact_potential(-0.3, 0.4), rtol=1e-5)
    expected = (exact_potential(-0.2999, 0.4) - exact_potential(-0.3001, 0.4)) / 2e-4
    np.testing.assert_allclose(slope["q"], expected, rtol=1e-3)
    assert np.isnan(info.postprocess_fn({"q": -0.3, "x0": 0.4})["travel"])


@pytest.mark.exact
def test_under_seed_a_smoothed_path_flows_on():
    model, truth = GaussianFilter(ar1, params=AR1), exact.ar1(Y)
    sites = handlers.trace(handlers.seed(model, 0)).get_trace(Y)
    np.testing.assert_allclose(sites["smc_log_likelihood"]["fn"].log_factor, truth.log_likelihood, rtol=1e-5)
    samples = {name: np.full(2000, value) for name, value in AR1.items()}
    draws = Predictive(GaussianFilter(ar1), samples, parallel=True)(KEY, Y)
    assert_mean(draws["x"], truth.smooth_mean[1:, 0])
    assert_mean(np.square(draws["x0"] - truth.smooth_mean[0, 0]), truth.smooth_cov[0, 0, 0])
    np.testing.assert_allclose(draws["travel"], draws["x"][:, -1] - draws["x0"], atol=1e-5)
    assert handlers.trace(handlers.seed(in_block, 0)).get_trace(Y)["x"]["value"].shape == Y.shape


def test_an_outer_scale_is_refused():
    with pytest.raises(smc.ModelError, match="around a Gaussian filter"), handlers.scale(scale=2.0):
        GaussianFilter(plain)(Y)


@pytest.mark.heavy
@pytest.mark.exact
@pytest.mark.parametrize("kernel", ["NUTS", pytest.param("PMMH", marks=pytest.mark.slow)])
def test_the_posterior_of_the_nile(kernel):
    def model(y):
        numpyro.deterministic("steps", len(y) + 0.0)
        local_level(y)

    q, r = np.meshgrid(np.linspace(0.5, 160, 300), np.linspace(50, 220, 300))
    log_density = exact.local_level_log_likelihood(nile(), q, r, 1000, 200)
    log_density += stats.halfnorm.logpdf(q, scale=100) + stats.halfnorm.logpdf(r, scale=200)
    if kernel == "NUTS":
        mcmc = run_chains(NUTS(GaussianFilter(model)), nile(), num_samples=2000, num_chains=1)
    else:
        mcmc = run_chains(smc.PMMH(model, filter=GaussianFilter()), nile())
    samples = mcmc.get_samples(group_by_chain=True)
    assert set(samples) == {"q", "r", "steps"} | (set() if kernel == "NUTS" else {"x0", "x"})
    assert_chain_moments(samples["q"], *exact.grid_moments(q, log_density))
    assert_chain_moments(samples["r"], *exact.grid_moments(r, log_density))
    assert smc.to_inference_data(mcmc).posterior["x"].shape == (*samples["q"].shape, 100)


@slow
def test_pmmh_warns_of_an_approximation():
    model = observed_by(lambda x, y_t: numpyro.sample("y", dist.Normal(jnp.sin(x), 1.0), obs=y_t))
    with pytest.warns(smc.SMCWarning, match="approximate.*'y'.*not linear in 'x'"):
        smc.PMMH(model, filter=GaussianFilter()).init(KEY, 10, None, (Y,), {})


@slow
def test_svi_finds_the_mode():
    def model(y):
        q = numpyro.param("q", 1.0, constraint=dist.constraints.positive)
        phi = numpyro.sample("phi", dist.Uniform(-1.0, 1.0))

        def step(x, y_t):
            x = numpyro.sample("x", dist.Normal(phi * x, q))
            numpyro.sample("y", dist.Normal(x, 0.5), obs=y_t)
            return x, None

        scan(step, numpyro.sample("x0", dist.Normal()), y)

    from scipy.optimize import minimize

    best = minimize(lambda p: -exact.kalman(Y, p[0], p[1] ** 2, 1, 0.25, 0, 1).log_likelihood, [0.5, 0.7]).x
    filtered = GaussianFilter(model)
    svi = SVI(filtered, autoguide.AutoDelta(filtered), numpyro.optim.Adam(0.03), Trace_ELBO())
    found = svi.run(KEY, 600, Y, progress_bar=False).params
    np.testing.assert_allclose([found["phi_auto_loc"], found["q"]], best, atol=1e-3)


def two_sensors(y):
    """The step reads its last observation, and one more observation follows the scan."""
    bias = numpyro.sample("bias", dist.Normal())

    def step(state, y_t):
        x = numpyro.sample("x", dist.Normal(0.8 * state[0] + 0.01 * state[2], 0.7))
        y_t = numpyro.sample("y", dist.Normal(x + bias + 0.3 * state[1], 1.0), obs=y_t)
        return (x, y_t, state[2] + 1), None

    (x, *_), _ = scan(step, (numpyro.sample("x0", dist.Normal()), 0.0, 0), y)
    numpyro.sample("last", dist.Normal(x, 1.0), obs=2.0)


@pytest.mark.exact
def test_resuming_equals_one_pass():
    y, gf = np.where(np.arange(20) == 9, np.nan, Y), GaussianFilter(two_sensors, initial_state=["x0", "bias"])
    whole = gf.run(KEY, y)
    last = gf.resume(gf.resume(gf.run(KEY, y[:5]), KEY, y[5:10]), KEY, y[10:])
    np.testing.assert_allclose(last.log_likelihood, whole.log_likelihood, rtol=1e-5)
    np.testing.assert_allclose(last.std()["bias"], whole.std()["bias"][10:], rtol=1e-4)
    smoothed = smc.forward_backward(whole).mean()["x"][10:]
    np.testing.assert_allclose(smc.forward_backward(last).mean()["x"], smoothed, atol=1e-4)
    assert_mean(smc.backward_sample(KEY, last, num_samples=1000)["x"], smoothed)
    assert "log_likelihood" not in smc.to_inference_data(last, num_samples=1000)


@pytest.mark.exact
def test_forecast_modes_and_densities():
    filtered, truth = kalman_fit(), exact.ar1(np.append(Y, [np.nan] * 2))
    ahead = smc.forecast(KEY, filtered, np.full(2, np.nan))["y"]
    assert_mean(np.square(ahead - truth.filter_mean[-2:, 0]), truth.filter_cov[-2:, 0, 0] + 1)
    smoothed = smc.forward_backward(filtered)
    np.testing.assert_allclose(smc.pf_map(filtered)["x"], truth.filter_mean[:-2, 0], atol=1e-5)
    np.testing.assert_allclose(smc.ps_map(smoothed)["x0"], truth.smooth_mean[0, 0], atol=1e-5)
    for result, t, name, mean, variance in [
        (filtered, -1, "x", truth.filter_mean[19], truth.filter_cov[19, 0]),
        (smoothed, 3, "x", truth.smooth_mean[4], truth.smooth_cov[4, 0]),
        (smoothed, None, "x0", truth.smooth_mean[0], truth.smooth_cov[0, 0]),
    ]:
        found = smc.marginal_log_density(result, t, {name: Y})
        np.testing.assert_allclose(found, stats.norm.logpdf(Y, mean, variance**0.5), atol=1e-4)
