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
from numpyro_smc import GaussianFilter
from numpyro_smc.filters.result import marginals_of
from numpyro_smc.gaussian import rules
from tests import exact
from tests.checks import KEY, assert_mean
from tests.fits import kalman_fit
from tests.models import AR1, Y, ar1, non_centred, observed_by

slow = pytest.mark.slow


def close(found, expected, tolerance=2e-5):
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


def linear(y, F, Q, H, R, m0, P0):
    def step(x, y_t):
        x = numpyro.sample("x", dist.MultivariateNormal(jnp.dot(F, x), Q, validate_args=False))
        numpyro.sample("y", dist.MultivariateNormal(jnp.dot(H, x), R), obs=y_t)
        return x, None

    scan(step, numpyro.sample("x0", dist.MultivariateNormal(m0, P0)), y)


def random_system(size, num_steps=12):
    """With process noise of deficient rank, and gaps in the first row, a whole row and single elements."""
    rng = np.random.default_rng(size)
    F, G, H = (rng.normal(size=shape) for shape in [(size, size), (size, size // 2), (2, size)])
    y = rng.normal(size=(num_steps, 2))
    y[0, 0] = y[4] = y[6, 1] = y[7, 0] = np.nan
    F *= 0.95 / np.abs(np.linalg.eigvals(F)).max()
    return y, F, G @ G.T, H, np.array([[1.0, 0.4], [0.4, 0.5]]), rng.normal(size=size), np.eye(size)


@pytest.mark.versions
def test_filter_and_smoother_equal_statsmodels():
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    y, F, Q, H, R, m0, P0 = system = random_system(3)
    other = KalmanSmoother(
        2, 3, design=H, obs_cov=R, transition=F, selection=np.eye(3), state_cov=Q, tolerance=0
    )
    other.bind(y.copy())
    other.initialize_known(F @ m0, F @ P0 @ F.T + Q)
    truth = other.smooth()
    with jax.enable_x64():
        filtered = GaussianFilter(linear).run(KEY, *system)
        smoothed = smc.forward_backward(filtered)
    assert filtered.is_exact
    close(filtered.step_log_likelihood, truth.llf_obs, 1e-9)
    close(filtered.mean()["x"], truth.filtered_state.T, 1e-9)
    close(filtered.covariance()["x"], truth.filtered_state_cov.T, 1e-9)
    close(smoothed.mean()["x"], truth.smoothed_state.T, 1e-9)
    close(smoothed.covariance()["x"], truth.smoothed_state_cov.T, 1e-9)


@slow
@pytest.mark.parametrize("size", [4, 30])
def test_singular_noise_in_float32(size):
    system = random_system(size)
    truth = exact.kalman(*system)
    filtered = GaussianFilter(linear).run(KEY, *system)
    smoothed = smc.forward_backward(filtered)
    close(filtered.log_likelihood, truth.log_likelihood)
    close(smoothed.mean()["x"], truth.smooth_mean[1:], 1e-3)
    close(smoothed.covariance()["x0"], truth.smooth_cov[0], 1e-3)
    draws = smc.backward_sample(KEY, filtered, num_samples=2000)
    # The states are far wider than 1, so the precision that is needed is set by their own spread.
    assert_mean(draws["x"][:, 5], truth.smooth_mean[6], max_error=0.03 * np.diag(truth.smooth_cov[6]) ** 0.5)
    assert_mean(np.square(draws["x"][:, 5] - truth.smooth_mean[6]), np.diag(truth.smooth_cov[6]))

    def score(scale):
        return GaussianFilter(linear).log_likelihood(
            KEY, system[0], system[1], scale * system[2], *system[3:]
        )

    up, down = (exact.kalman(*system[:2], s * system[2], *system[3:]).log_likelihood for s in (1.001, 0.999))
    close(jax.grad(score)(1.0), (up - down) / 0.002, 1e-3)


def test_summaries_of_a_model_written_with_noise():
    filtered = GaussianFilter(non_centred, params={"q": 0.7}).run(KEY, Y)
    truth = exact.ar1(Y)
    mean, std = truth.filter_mean[:, 0], np.sqrt(truth.filter_cov[:, 0, 0])
    close(filtered.log_likelihood, truth.log_likelihood)
    close(filtered.std()["x"], std)
    close(filtered.quantile([0.1, 0.5])["x"], stats.norm.ppf([0.1, 0.5], mean[:, None], std[:, None]))
    smoothed = smc.forward_backward(filtered)
    close(smoothed.mean()["x"], truth.smooth_mean[1:, 0])
    close(
        smoothed.quantile(0.9)["x0"],
        stats.norm.ppf(0.9, truth.smooth_mean[0, 0], truth.smooth_cov[0, 0, 0] ** 0.5),
    )
    # The noise's moments need the covariance of neighbouring states.
    draws = smc.backward_sample(KEY, filtered, num_samples=4000)
    assert_mean(draws["noise"], (truth.smooth_mean[1:, 0] - 0.8 * truth.smooth_mean[:-1, 0]) / 0.7)
    assert_mean(np.square(draws["x"] - truth.smooth_mean[1:, 0]), truth.smooth_cov[1:, 0, 0])


def drifting(y):
    def step(state, y_t):
        position = numpyro.deterministic("position", state["position"] + state["velocity"])
        velocity = numpyro.sample("velocity", dist.Normal(state["velocity"], 0.3))
        numpyro.sample("y", dist.Normal(position, 1.0), obs=y_t)
        return {"position": position, "velocity": velocity, "count": state["count"] + 1}, None

    scan(step, {"position": 0, "velocity": numpyro.sample("v0", dist.Normal()), "count": 0}, y)


def lagged(y):
    def step(lags, y_t):
        x = numpyro.sample("x", dist.Normal(lags @ jnp.array([0.5, 0.3]), 0.7))
        numpyro.sample("y", dist.Normal(x - 0.4 * lags[0], 1.0), obs=y_t)
        return jnp.concatenate([x[None], lags[:-1]]), None

    scan(step, numpyro.sample("lags", dist.Normal().expand([2])), y)


def biased(y):
    bias = numpyro.sample("bias", dist.Normal(0.5, 2.0))
    observed_by(lambda x, y_t: numpyro.sample("y", dist.Normal(x + bias, 1.0), obs=y_t))(y)


def chained(y):
    def step(x, y_t):
        x = numpyro.sample("x", dist.Normal(0.8 * x, 0.7))
        z = numpyro.sample("z", dist.Normal(2 * x, 0.6))
        numpyro.sample("y", dist.Normal(0.0, 0.8), obs=y_t - z)
        return x, None

    scan(step, numpyro.sample("x0", dist.Normal()), y)


# By model: a site, and the system in which it is the first element of the state.
STYLES = {
    drifting: ("position", [[1, 1], [0, 1]], np.diag([0, 0.09]), [1, 0], 1, [0, 0], np.diag([0, 1])),
    lagged: ("x", [[0.5, 0.3], [1, 0]], np.diag([0.49, 0]), [1, -0.4], 1, [0, 0], np.eye(2)),
    biased: ("x", np.diag([0.8, 1]), np.diag([0.49, 0]), [1, 1], 1, [0, 0.5], np.diag([1, 4])),
    chained: ("x", 0.8, 0.49, 2, 1, 0, 1),
}


@slow
@pytest.mark.parametrize("model", STYLES)
def test_models_as_people_write_them(model):
    site, *system = STYLES[model]
    truth = exact.kalman(Y, *system)
    filtered = GaussianFilter(model, rule="cubature").run(KEY, Y)
    smoothed = smc.forward_backward(filtered)
    assert filtered.is_exact
    close(filtered.log_likelihood, truth.log_likelihood)
    close(filtered.mean()[site], truth.filter_mean[:, 0])
    close(smoothed.mean()[site], truth.smooth_mean[1:, 0])
    close(smoothed.covariance()[site], truth.smooth_cov[1:, 0, 0])
    draws = smc.backward_sample(KEY, filtered, num_samples=2000)[site]
    assert_mean(np.square(draws - truth.smooth_mean[1:, 0]), truth.smooth_cov[1:, 0, 0])


@pytest.mark.exact
def test_observations_and_factors_outside_the_scan():
    def model(y):
        x0 = numpyro.sample("x0", dist.Normal(0.0, 1.0))
        numpyro.sample("first", dist.Normal(x0, 1.0), obs=y[0])
        numpyro.factor("before", -1.0)

        def step(x, y_t):
            x = numpyro.sample("x", dist.Normal(0.8 * x, 0.7))
            numpyro.sample("y", dist.Normal(x, 1.0), obs=y_t)
            numpyro.factor("inside", -0.5)
            return x, None

        numpyro.sample("last", dist.Normal(scan(step, x0, y[1:])[0], 1.0), obs=2.0)
        numpyro.factor("after", -2.0)

    rows = np.column_stack([Y[1:], np.append([np.nan] * 18, 2.0)])
    truth = exact.kalman(rows, 0.8, 0.49, [[1], [1]], np.eye(2), Y[0] / 2, 0.5)
    filtered = GaussianFilter(model).run(KEY, Y)
    close(filtered.log_likelihood, truth.log_likelihood + stats.norm.logpdf(Y[0], 0, 2**0.5) - 3 - 19 * 0.5)
    close(filtered.mean()["x"], truth.filter_mean[:, 0])
    close(smc.forward_backward(filtered).mean()["x0"], truth.smooth_mean[0, 0])


@pytest.mark.exact
def test_masks_and_repeated_measurements():
    def observe(x, row):
        with handlers.mask(mask=row[1]):
            numpyro.sample("y", dist.Normal(x, 1.0), obs=row[0])

    y = Y.reshape(10, 2)
    truth = exact.kalman(np.where(y > 0, y, np.nan), 0.8, 0.49, [[1], [1]], np.eye(2), 0, 1)
    close(GaussianFilter(observed_by(observe)).log_likelihood(KEY, (y, y > 0)), truth.log_likelihood)


@pytest.mark.exact
def test_a_gap_that_the_next_step_reads_is_integrated_out():
    def autoregression(y):
        scan(lambda last, y_t: (numpyro.sample("y", dist.Normal(0.8 * last, 0.7), obs=y_t), None), 0.0, y)

    y = np.where(np.isin(np.arange(20), [0, 5, 6, 19]), np.nan, Y)
    truth = exact.kalman(y, 0.8, 0.49, 1, 0, 0, 0)
    filtered = GaussianFilter(autoregression).run(KEY, y)
    close(filtered.log_likelihood, truth.log_likelihood)
    close(smc.forward_backward(filtered).mean()["y"], truth.smooth_mean[1:, 0])
    close(smc.backward_sample(KEY, filtered, num_samples=2)["y"][:, 1:5], [Y[1:5]] * 2, 1e-7)


@slow
def test_a_model_that_carries_nothing():
    def model(y):
        def step(_, y_t):
            numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal()), 1.0), obs=y_t)
            return None, None

        scan(step, None, y)

    filtered = GaussianFilter(model).run(KEY, Y)
    close(filtered.step_log_likelihood, stats.norm.logpdf(Y, 0, 2**0.5))
    close(smc.forward_backward(filtered).mean()["x"], Y / 2)
    assert_mean(smc.backward_sample(KEY, filtered, num_samples=1000)["x"], Y / 2)


@slow
def test_a_vague_start_and_a_precise_sensor_in_float32():
    def model(y):
        def step(x, y_t):
            x = numpyro.deterministic("x", x + 0.01 * numpyro.sample("noise", dist.Normal()))
            numpyro.sample("y", dist.Normal(x, 0.01), obs=y_t)
            return x, None

        scan(step, numpyro.sample("x0", dist.Normal(0.0, 100.0)), y)

    y = 1 + 0.01 * np.random.default_rng(0).normal(size=2000).cumsum()
    truth = exact.kalman(y, 1, 1e-4, 1, 1e-4, 0, 1e4)
    smoothed = smc.forward_backward(GaussianFilter(model).run(KEY, y))
    close(smoothed.log_likelihood, truth.log_likelihood)
    close(smoothed.covariance()["x"] / truth.smooth_cov[1:, 0, 0], 1, 1e-3)
    close(smoothed.covariance()["x0"] / truth.smooth_cov[0, 0, 0], 1, 1e-3)


def move(x, xp=jnp):
    return xp.stack([x[0] + 0.3 * x[1], x[1] - 0.3 * xp.sin(x[0])])


def pendulum(y, with_noise=False):
    def step(x, y_t):
        if with_noise:
            x = numpyro.deterministic("x", move(x) + 0.3 * numpyro.sample("noise", dist.Normal().expand([2])))
        else:
            x = numpyro.sample("x", dist.Normal(move(x), 0.3))
        numpyro.sample("y", dist.Normal(jnp.sin(x[0]) + 0.1 * x[1] ** 2, 0.5), obs=y_t)
        return x, None

    scan(step, numpyro.sample("x0", dist.Normal(jnp.array([1.0, 0.0]), 0.5)), y)


def textbook(y, rule):
    """The log-likelihood and smoothed means of `pendulum`, by the usual additive-noise recursions."""

    def transform(function, mean, cov):
        if rule == rules.Extended():
            slope = np.stack([function(mean + h) - function(mean - h) for h in 1e-6 * np.eye(2)], 1) / 2e-6
            return function(mean), slope @ cov @ slope.T, cov @ slope.T
        units, weights = rule.points(2)
        offsets = np.linalg.cholesky(cov) @ units
        values = function(mean[:, None] + offsets)
        centred = values - (values @ weights)[:, None]
        return values @ weights, centred * weights @ centred.T, offsets * weights @ centred.T

    mean, cov, log_likelihood, links = np.array([1.0, 0.0]), 0.25 * np.eye(2), 0.0, []
    for value in y:
        ahead, cov, cross = transform(lambda x: move(x, np), mean, cov)
        cov = cov + 0.09 * np.eye(2)
        links.append((mean, ahead, cross @ np.linalg.inv(cov)))
        expected, spread, cross = transform(lambda x: np.sin(x[:1]) + 0.1 * x[1:] ** 2, ahead, cov)
        spread = spread.item() + 0.25
        log_likelihood += stats.norm.logpdf(value, expected.item(), spread**0.5)
        mean, cov = ahead + cross @ (value - expected) / spread, cov - cross @ cross.T / spread
    means = [mean]
    for earlier, ahead, gain in links[:0:-1]:
        means.insert(0, earlier + gain @ (means[0] - ahead))
    return log_likelihood, np.array(means)


@pytest.mark.parametrize(
    ("rule", "with_noise"),
    [
        ("unscented", False),
        *(pytest.param(rule, False, marks=pytest.mark.exact) for rule in rules.RULES if rule != "unscented"),
        pytest.param("extended", True, marks=pytest.mark.exact),
    ],
)
def test_rules_give_the_textbook_filters_and_smoothers(rule, with_noise):
    log_likelihood, means = textbook(Y[:10] / 2, rules.RULES[rule])
    filtered = GaussianFilter(pendulum, rule=rule).run(KEY, Y[:10] / 2, with_noise)
    assert not filtered.is_exact
    close(filtered.log_likelihood, log_likelihood)
    close(smc.forward_backward(filtered).mean()["x"], means, 1e-4)


@pytest.mark.exact
def test_sigma_points_of_neighbouring_states():
    first, steps, last = marginals_of(smc.forward_backward(kalman_fit())).sigma_points()
    # With the previous state as a second element, the smoother gives their covariance.
    truth = exact.kalman(Y, [[0.8, 0], [1, 0]], np.diag([0.49, 0]), [1, 0], 1, [0, 0], np.diag([1, 0]))
    products = truth.smooth_cov[1:, 0, 1] + truth.smooth_mean[1:].prod(1)
    close((steps.state.carry[0] * steps.values["x"]) @ steps.weights, products)
    close(first.values["x0"] @ first.weights, truth.smooth_mean[0, 0])
    close(last.state.carry[0] @ last.weights, truth.smooth_mean[-1, 0])


def scaled(x, y_t):
    with handlers.scale(scale=2.0), handlers.mask(mask=y_t > 0):
        numpyro.sample("y", dist.Normal(x, 1.0), obs=y_t)


def laplace(x, y_t):
    numpyro.sample("y", dist.Laplace(x, 0.5**0.5), obs=y_t)


@pytest.mark.parametrize(
    ("observe", "message"),
    [
        (laplace, "'y'.*Laplace.*match_moments"),
        (lambda x, y_t: numpyro.sample("y", dist.VonMises(x, 2.0), obs=y_t), "'y'.*VonMises.*match_moments"),
        (scaled, "'y'.*scaled"),
        (lambda x, y_t: numpyro.factor("f", -(x**2)), "'f'.*depends on 'x'.*factor"),
        (lambda x, y_t: numpyro.sample("y", dist.Normal(x).mask(x > 0), obs=y_t), "'y'.*mask"),
        (
            lambda x, y_t: numpyro.sample(
                "y", dist.Normal(numpyro.sample("s", dist.Bernoulli(0.5))), obs=y_t
            ),
            "'s'.*discrete",
        ),
    ],
)
def test_what_is_not_gaussian_is_refused(observe, message):
    with pytest.raises(smc.ModelError, match=message):
        GaussianFilter(observed_by(observe)).run(KEY, Y)


def test_a_parameter_without_a_value_is_refused():
    with pytest.raises(smc.ModelError, match=r"'phi', 'q' has no value"):
        GaussianFilter(ar1).run(KEY, Y)


@pytest.mark.exact
def test_moments_are_matched_on_request():
    filtered = GaussianFilter(observed_by(laplace), match_moments=True).run(KEY, Y)
    assert not filtered.is_exact
    close(filtered.log_likelihood, exact.ar1(Y).log_likelihood)


@slow
def test_an_invalid_scale_gives_zero_likelihood_and_a_warning():
    with pytest.warns(smc.SMCWarning, match="step 0, site 'y'"):
        filtered = GaussianFilter(ar1, params={**AR1, "q": -0.7}).run(KEY, Y)
    assert filtered.log_likelihood == -np.inf
    with pytest.raises(ValueError, match="failed at step 0"):
        smc.forward_backward(filtered)


@pytest.mark.exact
@pytest.mark.parametrize("rule", ["extended", "cubature"])
def test_gradients_with_gaps_and_singular_covariances(rule):
    def model(y, q):
        def step(state, y_t):
            velocity = numpyro.sample("velocity", dist.Normal(jnp.tanh(state[1]), q))
            numpyro.sample("y", dist.Normal(jnp.sin(state[0] + velocity), 0.5), obs=y_t)
            return (state[0] + velocity, velocity), None

        scan(step, (0.0, 0.0), y)

    y = np.where(np.arange(20) % 5 == 0, np.nan, Y)
    with jax.enable_x64():
        score = jax.jit(
            jax.value_and_grad(lambda q: GaussianFilter(model, rule=rule).log_likelihood(KEY, y, q))
        )
        close(score(0.5)[1], (score(0.5 + 1e-7)[0] - score(0.5 - 1e-7)[0]) / 2e-7, 1e-4)


@slow
def test_an_indefinite_covariance_gives_zero_likelihood():
    y, F, _, *rest = random_system(2)
    score = jax.vmap(
        lambda c: GaussianFilter(linear).log_likelihood(KEY, y, F, jnp.array([[1, c], [c, 1]]), *rest)
    )
    np.testing.assert_array_equal(np.isfinite(score(jnp.array([0.5, 1.0, 1.01]))), [True, True, False])


def test_an_observation_through_the_variance_alone_is_refused():
    volatility = observed_by(lambda x, y_t: numpyro.sample("y", dist.Normal(0.0, jnp.exp(x)), obs=y_t))
    with pytest.raises(smc.ModelError, match=r"'y'.*variance alone"):
        jax.eval_shape(lambda: GaussianFilter(volatility).log_likelihood(KEY, Y))


@slow
def test_a_nonlinear_record_is_drawn_but_not_summarised():
    def observe(x, y_t):
        numpyro.deterministic("size", jnp.exp(x))
        numpyro.deterministic("is_up", x > 0)
        numpyro.deterministic("double", 2 * x)
        numpyro.sample("y", dist.Normal(x, 1.0), obs=y_t)

    filtered, truth = GaussianFilter(observed_by(observe)).run(KEY, Y), exact.ar1(Y)
    assert filtered.is_exact and set(filtered.mean()) == {"x", "double"}
    sizes = smc.backward_sample(KEY, filtered, num_samples=4000)["size"]
    assert_mean(sizes, np.exp(truth.smooth_mean[1:, 0] + truth.smooth_cov[1:, 0, 0] / 2))
