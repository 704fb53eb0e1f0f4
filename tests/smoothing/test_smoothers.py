import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive

import numpyro_smc as smc
from tests import exact
from tests.checks import KEY, assert_mean, replicate
from tests.models import AR1, TIED_GAPS, Y, ar1, non_centred, timed_walk, unrecorded_noise

DATA = Y[:8]


def with_initial(sites, time_axis=0):
    return jnp.concatenate([jnp.expand_dims(sites["x0"], time_axis), sites["x"]], time_axis)


def lagged(y):
    """The observation depends on the previous state too."""

    def step(previous, y_t):
        x = numpyro.sample("x", dist.Normal(0.8 * previous, 0.7))
        numpyro.deterministic("change", x - previous)
        numpyro.sample("y", dist.Normal(x - 0.9 * previous, 1.0), obs=y_t)
        return x, None

    scan(step, numpyro.sample("x0", dist.Normal()), y)


def lagged_truth(y):
    return exact.kalman(
        y, [[0.8, 0], [1, 0]], np.diag([0.49, 0]), [[1, -0.9]], 1.0, [0, 0], np.diag([1.0, 0])
    )


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("model", "params", "truth", "steps"),
    [
        pytest.param(ar1, AR1, exact.ar1(DATA), None, marks=pytest.mark.slow, id="ar1"),
        pytest.param(lagged, {}, lagged_truth(DATA), None, id="lagged"),
        pytest.param(lagged, {}, lagged_truth(DATA), 3, marks=pytest.mark.exact, id="lagged, Metropolis"),
        pytest.param(
            non_centred, {"q": 0.7}, exact.ar1(DATA), 3, marks=pytest.mark.exact, id="noise, Metropolis"
        ),
    ],
)
def test_smoothed_moments_and_paths(model, params, truth, steps):
    def smooth(key):
        filter_key, path_key = jax.random.split(key)
        filtered = smc.SIR(model, num_particles=1000, params=params).run(filter_key, DATA)
        smoothed = smc.forward_backward(filtered)
        paths = with_initial(smc.backward_sample(path_key, filtered, num_samples=200, mcmc_steps=steps), 1)
        return with_initial(smoothed.mean()), with_initial(smoothed.std()), paths

    mean, std, paths = replicate(smooth, 40)
    true_mean, true_variance = truth.smooth_mean[:, 0], truth.smooth_cov[:, 0, 0]
    assert_mean(mean, true_mean)
    assert_mean(std, np.sqrt(true_variance))
    assert_mean(paths.mean(1), true_mean)
    assert_mean(np.square(paths - true_mean).mean(1), true_variance)
    if model is lagged:
        centred = paths - true_mean
        assert_mean((centred[..., 1:] * centred[..., :-1]).mean(1), truth.smooth_cov[1:, 0, 1])


@pytest.mark.versions
def test_deterministic_sites_follow_the_drawn_path():
    paths = smc.backward_sample(KEY, smc.SIR(lagged, num_particles=50).run(KEY, DATA), num_samples=7)
    np.testing.assert_allclose(paths["change"], np.diff(with_initial(paths, 1)), atol=1e-6)
    predicted = Predictive(lambda: lagged(jnp.asarray(DATA)), paths)(KEY)
    np.testing.assert_allclose(predicted["change"], paths["change"], atol=1e-6)


def velocity_noise_only(y):
    def step(state, y_t):
        position, velocity = state
        velocity = numpyro.sample("velocity", dist.Normal(velocity, 0.3))
        numpyro.sample("y", dist.Normal(position + velocity, 1.0), obs=y_t)
        return (position + velocity, velocity), None

    scan(step, (0.0, 0.0), y)


def lag_buffer(y):
    def step(lags, y_t):
        x = numpyro.sample("x", dist.Normal(0.5 * lags[0] + 0.2 * lags[1], 1.0))
        numpyro.sample("y", dist.Normal(x, 1.0), obs=y_t)
        return (x, lags[0]), None

    scan(step, (0.0, 0.0), y)


@pytest.mark.parametrize(
    ("model", "params", "leaf"),
    [
        (velocity_noise_only, {}, r"carry\[0\]"),
        (lag_buffer, {}, r"carry\[1\]"),
        (unrecorded_noise, {"q": 0.7}, "carry"),
    ],
)
def test_no_transition_density_is_refused(model, params, leaf):
    pf = smc.SIR(model, num_particles=10, params=params)
    for method in (smc.forward_backward, smc.pf_map, lambda f: smc.backward_sample(KEY, f, num_samples=1)):
        with pytest.raises(
            smc.ModelError, match=f"the new `{leaf}` is computed from the previous.*Sample the new"
        ):
            jax.eval_shape(lambda method=method: method(pf.run(KEY, DATA)))


@pytest.mark.versions
def test_ancestral_paths_and_fixed_lag_need_no_transition_density():
    def means(key):
        filter_key, path_key = jax.random.split(key)
        filtered = smc.SIR(unrecorded_noise, num_particles=1000, params={"q": 0.7}).run(filter_key, DATA)
        paths, lagging = (
            smc.ancestral_sample(path_key, filtered, num_samples=200),
            smc.fixed_lag(filtered, lag=2),
        )
        return [
            jnp.append(sites["x0"], sites["twice"] / 2)
            for sites in ({name: draws.mean(0) for name, draws in paths.items()}, lagging.mean())
        ]

    smoothed, lagging = replicate(means, 40)
    assert_mean(smoothed, exact.ar1(DATA).smooth_mean[:, 0])
    assert_mean(lagging, [exact.ar1(DATA[: t + 2]).smooth_mean[t, 0] for t in range(len(DATA) + 1)])


@pytest.mark.exact
def test_metropolis_steps_undo_the_loss_of_ancestors():
    filtered = smc.SIR(ar1, num_particles=100, params=AR1, ess_threshold=1).run(KEY, np.tile(Y, 10))
    assert len(np.unique(smc.ancestral_sample(KEY, filtered, num_samples=100)["x0"])) <= 3
    assert len(np.unique(smc.backward_sample(KEY, filtered, num_samples=100, mcmc_steps=2)["x0"])) > 30


def test_wrong_kind_of_result():
    filtered = smc.SIR(lagged, num_particles=50).run(KEY, DATA)
    with pytest.raises(TypeError, match="forward_backward"):
        smc.ps_map(filtered)
    with pytest.raises(TypeError, match="result of a filter's `run`"):
        smc.pf_map(smc.forward_backward(filtered))
    with pytest.raises(ValueError, match="num_samples"):
        smc.backward_sample(KEY, filtered, num_samples=0)
    with pytest.raises(ValueError, match="lag must be"):
        smc.fixed_lag(filtered, lag=-1)
    with pytest.raises(ValueError, match="fixed_lag does not compute"):
        smc.ps_map(smc.fixed_lag(filtered, lag=1))


@pytest.mark.exact
def test_step_without_noise_is_refused():
    filtered = smc.SIR(timed_walk, num_particles=20).run(KEY, TIED_GAPS, Y[:4])
    with pytest.raises(smc.ModelError, match="site 'x' has none at step 2"):
        smc.backward_sample(KEY, filtered, num_samples=1)
    assert np.isnan(jax.jit(smc.pf_map)(filtered)["x"]).all()
    paths = smc.to_inference_data(filtered, num_samples=5).posterior["x"][0]
    np.testing.assert_array_equal(paths[:, 1], paths[:, 2])


@pytest.mark.exact
@pytest.mark.parametrize("sampler", [smc.backward_sample, smc.ancestral_sample])
def test_under_jit_an_impossible_run_gives_no_paths(sampler):
    def paths(y):
        return sampler(KEY, smc.SIR(lagged, num_particles=5).run(KEY, y), num_samples=2)["x"]

    assert np.isnan(jax.jit(paths)(np.array([0.0, np.inf, 0.0]))).all()
