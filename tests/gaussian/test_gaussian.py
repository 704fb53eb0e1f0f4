import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from numpyro_smc.gaussian import evidence
from numpyro_smc.gaussian.kalman import Factored, Gaussian, Linear, predict
from numpyro_smc.gaussian.rules import linearize


def batch(kind, *arrays):
    return kind(*(jnp.asarray(array)[..., None] for array in arrays))


def test_evidence_of_two_observations_through_singular_noise():
    rng = np.random.default_rng(0)
    F, H, G, L = (
        rng.normal(size=(3, 3)),
        rng.normal(size=(1, 3)),
        rng.normal(size=(3, 1)),
        rng.normal(size=(3, 2)),
    )
    shift, mean, y = rng.normal(size=3), rng.normal(size=3), np.array([0.4, -1.0])
    sensor = batch(Linear, [0.2], H, [[0.3]])

    @jax.jit
    def log_evidence(sensor, move, state):
        first, second = (evidence.of_observation(sensor, jnp.array([[value]])) for value in y)
        return evidence.log_expectation(evidence.combined(first, evidence.pulled_back(second, move)), state)

    found = log_evidence(sensor, batch(Linear, shift, F, G @ G.T), batch(Factored, mean, L))

    slope = np.vstack([H, H @ F])
    cov = slope @ L @ L.T @ slope.T + np.diag([0.3, 0.3 + (H @ G).item() ** 2])
    expected = stats.multivariate_normal.logpdf(y, slope @ mean + [0.2, 0.2 + (H @ shift).item()], cov)
    np.testing.assert_allclose(found, [expected], rtol=1e-5)


@pytest.mark.parametrize("rule", ["unscented", "cubature"])
def test_sigma_points_are_exact_for_a_quadratic_mean_and_a_linear_variance(rule):
    mean, cov = np.array([1.0, -2.0, 3.0]), np.array([[2.0, 0.5, 0.0], [0.5, 1.0, 0.0], [0.0, 0.0, 0.0]])

    def move(x):
        return jnp.array([x[0] * x[1], x[0] - x[1] + x[2]]), 0.1 * jnp.eye(2)

    @jax.jit
    def predicted(gaussian):
        state = gaussian.factored()
        return predict(state, linearize(rule, move, state))

    found = predicted(batch(Gaussian, mean, cov))
    np.testing.assert_allclose(found.mean[:, 0], [-2 + 0.5, 6.0], rtol=1e-5)
    np.testing.assert_allclose(found.cov[1, :, 0], [-2 * 1.5 + 1 * -0.5, 2.0 + 0.1], rtol=1e-5)
