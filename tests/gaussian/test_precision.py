"""Kalman algebra in float32 against least squares in float64, with starts far vaguer than the noise."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import special

import numpyro_smc as smc
from numpyro_smc.gaussian import rules
from numpyro_smc.gaussian.kalman import Factored, predict
from tests import exact
from tests.checks import KEY, assert_mean
from tests.exact import regression

slow = pytest.mark.slow
NUM_STEPS = 12


def random_system(seed, size, ratio):
    """Two sensors, and noise of deficient rank. Every other system has both sensors look the same way."""
    rng = np.random.default_rng(seed)
    F = np.linalg.qr(rng.normal(size=(size, size)))[0] * rng.uniform(0.8, 1.05, size)
    G, H = rng.normal(size=(size, size - 1)), rng.normal(size=(2, size))
    H[1] = H[0] if seed % 2 else H[1]
    unit = 10 ** rng.uniform(-3, 1)
    y = unit * rng.normal(size=(NUM_STEPS, 2)).cumsum(0)
    return [np.float32(part) for part in (y, F, unit * G, H, unit, unit * ratio**0.5)]


def model(y, F, G, H, noise, start, bend=None, is_switching=False):
    factor = 1 + numpyro.sample("regime", dist.Bernoulli(0.5)) if is_switching else 1

    def step(x, y_t):
        x = numpyro.deterministic("x", F @ x + G @ numpyro.sample("e", dist.Normal().expand(G.shape[1:])))
        seen = H @ x if bend is None else H @ x + bend * jnp.sin(x[0])
        numpyro.sample("y", dist.Normal(seen, factor * noise), obs=y_t)
        return x, None

    scan(step, numpyro.sample("x0", dist.Normal(0.0, start).expand(F.shape[1:])), y)


def assert_moments(mean, cov, true_mean, true_root):
    """Float32 rounds a start 1e4 times wider than the noise by 1e-3 of the noise; allow 20 such roundings."""
    std = np.linalg.norm(true_root, axis=-1)
    np.testing.assert_allclose((mean - true_mean) / std, 0, atol=0.02)
    error = cov - true_root @ np.swapaxes(true_root, -1, -2)
    np.testing.assert_allclose(error / std[..., None] / std[..., None, :], 0, atol=0.02)


def systems(size):
    return [random_system(seed, size, ratio) for seed, ratio in enumerate([1, 1e4, 1e6, *[1e8] * 7])]


@pytest.mark.exact
@pytest.mark.parametrize("size", [3, pytest.param(8, marks=slow)])
def test_filter_smoother_and_draws(size):
    for y, *system in systems(size):
        log_likelihood, mean, root = regression(y, *system)
        filtered = smc.GaussianFilter(model).run(KEY, y, *system)
        np.testing.assert_allclose(filtered.log_likelihood, log_likelihood, atol=0.02)
        for t in (0, size, NUM_STEPS - 1):
            truth = [part[-1] for part in regression(y[: t + 1], *system)[1:]]
            assert_moments(filtered.mean()["x"][t], filtered.covariance()["x"][t], *truth)
        smoothed = smc.forward_backward(filtered)
        assert_moments(smoothed.mean()["x"], smoothed.covariance()["x"], mean, root)
    scores = (smc.backward_sample(KEY, filtered, num_samples=2000)["x"] - mean) / np.linalg.norm(
        root, axis=-1
    )
    assert_mean(scores, 0)
    assert_mean(scores**2, 1)


@slow
@pytest.mark.parametrize("rule", ["unscented", "cubature", "symmetric"])
def test_sigma_points(rule):
    for system in systems(5):
        log_likelihood, *truth = regression(*system)
        filtered = smc.GaussianFilter(model, rule=rule).run(KEY, *system, bend=0.0)
        smoothed = smc.forward_backward(filtered)
        assert not filtered.is_exact
        np.testing.assert_allclose(filtered.log_likelihood, log_likelihood, atol=0.05)
        assert_moments(smoothed.mean()["x"], smoothed.covariance()["x"], *truth)


@slow
def test_rao_blackwellized_filter_and_its_paths():
    pf = smc.RaoBlackwellizedPF(
        model, num_particles=16, marginalize=["e"], initial_state=["regime", "x0"], ess_threshold=0.0
    )
    for y, *system, noise, start in systems(3):
        filtered = pf.run(KEY, y, *system, noise, start, is_switching=True)
        answers = [regression(y, *system, factor * noise, start) for factor in (1, 2)]
        totals, means, roots = (
            np.array(part)[filtered.initial_particles["regime"]] for part in zip(*answers, strict=True)
        )
        np.testing.assert_allclose(filtered.log_likelihood, special.logsumexp(totals, b=1 / 16), atol=0.02)
        found = filtered.conditional_means["x"][-1], filtered.conditional_covariances["x"][-1]
        assert_moments(*found, means[:, -1], roots[:, -1])
    paths = smc.ancestral_sample(KEY, filtered, num_samples=2000)
    _, means, roots = (np.array(part) for part in zip(*answers, strict=True))
    scores = (paths["x"] - means[paths["regime"]]) / np.linalg.norm(roots, axis=-1)[paths["regime"]]
    assert_mean(scores, 0)
    assert_mean(scores**2, 1)


def one_target(y, F, G, H, noise, start):
    smc.multi_target(
        "c",
        times=np.arange(NUM_STEPS),
        birth=(jnp.zeros(len(F)), start**2 * F @ F.T + G @ G.T),
        transition=lambda x, dt: (F @ x, G @ G.T),
        observation=lambda x: (H @ x, noise**2 * jnp.eye(2)),
        association=smc.tracking.Sightings(birth_prob=1e-30),
        obs=y,
    )


@pytest.mark.exact
@pytest.mark.filterwarnings("ignore:Two steps of `transition`")
def test_tracker():
    for system in systems(3):
        log_likelihood, *truth = regression(*system)
        result = smc.RBMCDA(one_target, num_particles=2).run(KEY, *system)
        np.testing.assert_allclose(result.log_likelihood, log_likelihood, atol=0.02)
        assert_moments(result.tracks().mean, result.tracks().cov, *truth)


@pytest.mark.parametrize(
    "proposal",
    [
        smc.proposals.Linearized(),
        pytest.param(smc.proposals.Quadrature(), marks=slow),
        pytest.param(smc.proposals.MomentMatching(), marks=slow),
    ],
    ids=repr,
)
def test_proposals_are_optimal_for_sensors_far_more_precise_than_the_noise(proposal):
    y, *system = np.array([[0.3, 0.3001]]), np.eye(2), np.eye(2), np.ones((2, 2)), 1e-4, 1e-9
    found = smc.SIR(model, num_particles=50, proposal=proposal).log_likelihood(KEY, y, *system)
    np.testing.assert_allclose(found, regression(y, *system)[0], atol=0.02)


def central_difference(function, at, step=1e-4):
    return np.array(
        [(function(at + move) - function(at - move)) / (2 * step) for move in step * np.eye(len(at))]
    )


@slow
@pytest.mark.parametrize("size", [3, 8])
def test_gradients_with_a_vague_start(size):
    def changed(by, y, F, G, H, noise, start):
        return y, F + by[0] * np.eye(size)[::-1], G * (1 + by[1]), H, noise * (1 + by[2]), start

    score = jax.jit(
        jax.grad(lambda by, *system: smc.GaussianFilter(model).log_likelihood(KEY, *changed(by, *system)))
    )
    for system in systems(size):
        truth = central_difference(
            lambda by, system=system: regression(*changed(by, *system))[0], np.zeros(3)
        )
        np.testing.assert_allclose(score(np.zeros(3), *system), truth, atol=0.02 * np.abs(truth).max())


@slow
@pytest.mark.parametrize("size", [3, 8])
def test_derivatives_where_the_noise_has_rank_one_and_the_start_is_known(size):
    y, F, _, H, _, _ = (np.float64(part) for part in random_system(0, size, 1))
    y = y / y.std()

    def noise(at, xp):
        loading = at[0] * np.eye(size)[0] + (1 + at[1]) * np.eye(size)[1]
        return xp.outer(loading, loading)

    def singular(cov):
        def step(x, y_t):
            x = numpyro.sample("x", dist.MultivariateNormal(F @ x, cov, validate_args=False))
            numpyro.sample("y", dist.Normal(H @ x, 1.0), obs=y_t)
            return x, None

        scan(step, jnp.zeros(size), y)

    def found(at):
        return smc.GaussianFilter(singular).log_likelihood(KEY, noise(at, jnp))

    def truth(at):
        return exact.kalman(y, F, noise(at, np), H, np.eye(2), np.zeros(size), 0 * F).log_likelihood

    # At zero the first row has no variance, so Cholesky's factor has no derivative.
    for at in (np.zeros(2), np.array([0.3, 0.2])):
        np.testing.assert_allclose(jax.jit(jax.grad(found))(at), central_difference(truth, at), rtol=1e-3)
    curvature = central_difference(lambda point: central_difference(truth, point), at)
    np.testing.assert_allclose(
        jax.jit(jax.hessian(found))(at), curvature, atol=1e-3 * np.abs(curvature).max()
    )


def test_negative_weights_leave_no_negative_variance():
    def function(x):
        return jnp.array([x @ x, x[0] + x[1] ** 2]), jnp.zeros((2, 2))

    state = Factored(jnp.zeros((5, 1)), jnp.eye(5)[..., None])
    found = jax.jit(
        lambda: predict(state, rules.linearize(rules.Unscented(kappa=-2.0), function, state)).cov
    )()
    # The rule gives the first element the variance -10, and the second its true one.
    np.testing.assert_allclose(found[..., 0], np.diag([0, 3]), atol=1e-5)
