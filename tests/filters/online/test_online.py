import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from scipy import stats

import numpyro_smc as smc
from numpyro_smc import AugmentedPF, DensityAssistedPF, GaussianPF, LiuWest
from tests import exact
from tests.checks import KEY, assert_mean, compilations, replicate
from tests.filters.test_streaming import assert_agrees, in_chunks
from tests.models import Y, ar1, hmm, plain

slow = pytest.mark.slow


def offset(y):
    """Linear and Gaussian in the state and the parameter jointly, so that fitted Gaussians are exact."""
    level = numpyro.sample("level", dist.Normal(0.5, 1.0))

    def step(carry, y_t):
        x = numpyro.sample("x", dist.Normal(0.8 * carry[0], 0.7))
        numpyro.sample("y", dist.Normal(x + carry[1], 1.0), obs=y_t)
        return (x, carry[1]), None

    scan(step, (numpyro.sample("x0", dist.Normal()), level), y)


def joint_kalman(y, walk=0.0):
    return exact.kalman(y, np.diag([0.8, 1]), np.diag([0.49, walk**2]), [[1, 1]], 1.0, [0, 0.5], np.eye(2))


def last_moments(pf, chunks, names, count):
    def moments(key):
        result = in_chunks(pf, key, chunks)[-1]
        return jnp.array([[summary[name][-1] for name in names] for summary in (result.mean(), result.std())])

    return np.asarray(replicate(moments, count))


@pytest.mark.versions
@pytest.mark.exact
@pytest.mark.parametrize("kind", [GaussianPF, DensityAssistedPF])
def test_fitted_gaussians_are_exact_for_a_gaussian_posterior(kind):
    truth, pf = joint_kalman(Y[:10]), kind(offset, num_particles=10_000, ess_threshold=1)
    found = last_moments(pf, [(Y[:10],)], ["x", "level"], 30)
    assert_mean(found, [truth.filter_mean[-1], np.sqrt(np.diag(truth.filter_cov[-1]))])


@pytest.mark.parametrize(
    "defensive", [pytest.param(0.1, marks=pytest.mark.versions), pytest.param(0.0, marks=pytest.mark.slow)]
)
def test_liu_west_is_exact_for_a_gaussian_posterior_without_a_state(defensive):
    def model(y):
        mean = numpyro.sample("mean", dist.MultivariateNormal(jnp.zeros(2), jnp.eye(2)))
        scan(
            lambda _, y_t: (None, numpyro.sample("y", dist.Normal(mean @ jnp.array([1, 0.5])), obs=y_t)),
            None,
            y,
        )

    truth = exact.kalman(Y[:10], np.eye(2), np.zeros((2, 2)), [[1, 0.5]], 1.0, [0, 0], np.eye(2))
    pf = LiuWest(model, num_particles=10_000, discount=0.7, ess_threshold=1, defensive=defensive)
    found = last_moments(pf, [(Y[:10],)], ["mean"], 30)[:, :, 0]
    assert_mean(found, [truth.filter_mean[-1], np.sqrt(np.diag(truth.filter_cov[-1]))])


@pytest.mark.exact
def test_liu_west_weighs_as_published_without_a_defensive_share():
    def model(y):
        mean = numpyro.sample("mean", dist.Normal())
        scan(lambda _, y_t: (None, numpyro.sample("y", dist.Normal(mean), obs=y_t)), None, y)

    # With no jitter the look-ahead is the likelihood itself, so the published weights are all equal.
    result = LiuWest(model, num_particles=100, discount=1, ess_threshold=1, defensive=0).run(KEY, Y[:5])
    np.testing.assert_allclose(result.log_weights[1:], -np.log(100), atol=1e-4)


@pytest.mark.heavy
@pytest.mark.exact
@pytest.mark.parametrize("kind", [LiuWest, DensityAssistedPF])
def test_they_end_near_the_exact_posterior(kind):
    rng, x, y = np.random.default_rng(0), 0.0, []
    for _ in range(200):
        x = 0.8 * x + 0.7 * rng.normal()
        y.append(x + rng.normal())
    phi, q = np.meshgrid(np.linspace(-1, 1, 200), np.linspace(0.01, 2.5, 200))
    mean, variance, log_density = 0.0, 1.0, stats.halfnorm.logpdf(q)
    for value in y:
        mean, variance = phi * mean, phi**2 * variance + q**2
        log_density += stats.norm.logpdf(value, mean, np.sqrt(variance + 1))
        mean, variance = mean + variance / (variance + 1) * (value - mean), variance / (variance + 1)
    mean, std = np.transpose([exact.grid_moments(grid, log_density) for grid in (phi, q)])

    chunks = [(chunk,) for chunk in np.reshape(y, (2, -1))]
    found = last_moments(kind(ar1, num_particles=5000), chunks, ["phi", "q"], 10).mean(0)
    # They are approximate, so "near" is in units of the posterior's spread.
    assert np.all(np.abs(found[0] - mean) < std) and np.all(np.abs(np.log(found[1] / std)) < np.log(1.5))


@pytest.mark.exact
def test_a_positive_state_is_fitted_in_logs():
    def model(y):
        def step(x, y_t):
            x = numpyro.sample("x", dist.LogNormal(0.8 * jnp.log(x), 0.7))
            numpyro.sample("y", dist.Normal(jnp.log(x), 1.0), obs=y_t)
            return x, numpyro.deterministic("log_x", jnp.log(x))

        scan(step, numpyro.sample("x0", dist.LogNormal()), y)

    truth = exact.ar1(Y[:8])
    found = last_moments(GaussianPF(model, num_particles=10_000), [(Y[:4],), (Y[4:8],)], ["log_x"], 30)
    assert_mean(found[..., 0], [truth.filter_mean[-1, 0], truth.filter_cov[-1, 0, 0] ** 0.5])


@pytest.mark.versions
def test_a_walking_parameter_is_a_state():
    truth = joint_kalman(Y[:6], 0.4)
    pf = AugmentedPF(offset, num_particles=50, scale=0.4)
    assert_agrees(pf, [(Y[:6],)], truth.log_likelihood, level=truth.filter_mean[-1, 1])


@pytest.mark.exact
def test_a_shrinking_walk_goes_on_shrinking_and_respects_bounds():
    def model(y):
        rate = numpyro.sample("rate", dist.LogNormal())
        logged = numpyro.deterministic("logged", jnp.log(rate))
        scan(lambda _, y_t: (None, numpyro.sample("y", dist.Normal(logged, 1.0), obs=y_t)), None, y)

    variances = 1 + np.cumsum(0.64 / np.arange(1, 7))
    covariance = np.minimum.outer(variances, variances) + np.eye(6)
    pf = AugmentedPF(model, num_particles=50, scale={"rate": 0.8}, decay=0.5)
    assert_agrees(pf, [(Y[:3],), (Y[3:6],)], stats.multivariate_normal.logpdf(Y[:6], cov=covariance))
    second = in_chunks(pf, KEY, [(Y[:3],), (Y[3:6],)])[-1]
    with compilations() as seen:
        pf.resume(second, KEY, Y[6:9])
    assert not seen


@pytest.mark.heavy
@pytest.mark.exact
def test_a_walk_can_be_smoothed_and_conditioned():
    truth = joint_kalman(Y[:6], 0.4)
    pf = AugmentedPF(handlers.condition(offset, {"y": Y[:6]}), num_particles=1000, scale=0.4)
    means = replicate(lambda key: smc.forward_backward(pf.run(key, np.zeros(6))).mean()["level_0"], 20)
    assert_mean(means, truth.smooth_mean[0, 1])


@pytest.mark.exact
def test_without_dynamics_it_is_exact_unless_resampled_separately():
    truth = joint_kalman(Y[:6])
    pf = AugmentedPF(offset, num_particles=50, scale=0)
    assert_agrees(pf, [(Y[:3],), (Y[3:6],)], truth.log_likelihood, level=truth.filter_mean[-1, 1])

    # That is the filter which forgets the correlation at every step.
    mean, cov = np.array([0, 0.5]), np.eye(2)
    for value in Y[:6]:
        run = exact.kalman([value], np.diag([0.8, 1]), np.diag([0.49, 0]), [[1, 1]], 1.0, mean, cov)
        mean, cov = run.filter_mean[0], np.diag(np.diag(run.filter_cov[0]))
    pf = AugmentedPF(offset, num_particles=10_000, scale=0, resample_separately=True, ess_threshold=1)
    assert_mean(last_moments(pf, [(Y[:6],)], ["x", "level"], 30), [mean, np.sqrt(np.diag(cov))])


@slow
def test_only_parameters_are_exported_as_joint_draws():
    result = LiuWest(ar1, num_particles=500).run(KEY, Y)
    idata = smc.to_inference_data(result, num_samples=2000)
    assert set(idata.posterior.data_vars) == {"phi", "q"}
    assert idata.filtering["phi"].shape == (20, 500)
    assert_mean(idata.posterior["phi"].values[0], result.mean()["phi"][-1])
    assert (np.abs(result.particles["phi"]) < 1).all() and (result.particles["q"] > 0).all()
    assert_mean(smc.forecast(KEY, result, np.full(1, np.nan), num_samples=200)["q"], result.mean()["q"][-1])
    for refuser in (smc.forward_backward, smc.pf_map, lambda r: smc.ancestral_sample(KEY, r, num_samples=1)):
        with pytest.raises(smc.ModelError, match="no paths"):
            refuser(result)


@pytest.mark.exact
def test_impossible_data_warns_and_a_collapse_is_refused():
    pf = DensityAssistedPF(ar1, num_particles=100)
    with pytest.warns(smc.SMCWarning, match="at step 1, site 'y'"):
        assert pf.run(KEY, np.array([0.0, np.inf, 0.0])).log_likelihood == -np.inf
    with pytest.raises(smc.ModelError, match=r"collapsed.*SMC2"):
        pf.run(KEY, np.array([0.0, 100.0, 0.0]))


@pytest.mark.parametrize(
    "make", [LiuWest, DensityAssistedPF, lambda *a, **k: AugmentedPF(*a, scale=0.1, **k)]
)
def test_unsuitable_models_and_uses_are_refused(make):
    def switched(y):
        sign = numpyro.sample("sign", dist.Bernoulli(0.5))
        scan(lambda _, y_t: (None, numpyro.sample("y", dist.Normal(sign, 1.0), obs=y_t)), None, y)

    with pytest.raises(smc.ModelError, match="has none without a value"):
        make(plain, num_particles=5).run(KEY, Y)
    with pytest.raises(smc.ModelError, match="'sign' is discrete"):
        make(switched, num_particles=5).run(KEY, Y)
    with pytest.raises(smc.ModelError, match="cannot serve as a model"):
        handlers.seed(make(ar1, num_particles=5), 0)(Y)
    with pytest.raises(ValueError, match="unbiased"):
        smc.PMMH(ar1, filter=make(num_particles=5))
    with pytest.raises(TypeError, match="is for PMMH"):
        smc.recommend_num_particles(KEY, make(ar1, num_particles=5), Y)


def test_bad_options_are_refused():
    with pytest.raises(smc.ModelError, match="discrete"):
        GaussianPF(hmm, num_particles=5).run(jax.random.key(0), Y)

    def carried(y):
        x0 = numpyro.sample("x0", dist.Normal())

        def step(previous, y_t):
            x = numpyro.sample("x", dist.Normal(previous))
            numpyro.sample("y", dist.Normal(x), obs=y_t)
            return x + x0, None

        scan(step, x0, y)

    with pytest.raises(smc.ModelError, match="initial state 'x0', to which GaussianPF keeps no link"):
        GaussianPF(carried, num_particles=5, initial_state=["x0"]).run(KEY, Y)
    with pytest.raises(ValueError, match="discount"):
        LiuWest(ar1, num_particles=5, discount=1.5)
    with pytest.raises(ValueError, match="defensive is a share"):
        LiuWest(ar1, num_particles=5, defensive=-0.1)
    with pytest.raises(ValueError, match="standard deviations"):
        AugmentedPF(ar1, num_particles=5, scale=-1.0)
    with pytest.raises(smc.ModelError, match="free parameters are 'phi', 'q'"):
        AugmentedPF(ar1, num_particles=5, scale={"phi": 0.1}).run(KEY, Y)
