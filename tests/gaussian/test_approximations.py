"""What could make a Gaussian method silently wrong: angles, crowded sigma points and derivative rules."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import special

import numpyro_smc as smc
from tests import exact
from tests.checks import KEY, assert_mean
from tests.models import Y, chain

slow = pytest.mark.slow
TURNING = np.pi + 0.2 * Y  # on both sides of the cut


def on_circle(angle):
    return np.angle(np.exp(1j * np.asarray(angle)))


def variance(concentration):
    return -2 * np.log(special.i1e(concentration) / special.i0e(concentration))


def bearing(x):
    return dist.VonMises(jnp.arctan2(jnp.sin(x), jnp.cos(x)), 30.0)


BEARINGS = chain(dist.Normal(np.pi, 0.2), lambda x: dist.Normal(x, 0.15), bearing)
UNWRAPPED = exact.kalman(TURNING, 1, 0.15**2, 1, variance(30.0), np.pi, 0.04)


@pytest.mark.parametrize(
    "rule", ["cubature", *(pytest.param(r, marks=slow) for r in ("extended", "gauss_hermite"))]
)
def test_residuals_wrap(rule):
    filtered = smc.GaussianFilter(BEARINGS, rule=rule, match_moments=True).run(KEY, on_circle(TURNING))
    np.testing.assert_allclose(filtered.log_likelihood, UNWRAPPED.log_likelihood, atol=1e-3)
    np.testing.assert_allclose(filtered.mean()["x"], UNWRAPPED.filter_mean[:, 0], atol=1e-4)


@pytest.mark.exact
@pytest.mark.parametrize(
    "name",
    ["Linearized", "Quadrature", *(pytest.param(n, marks=slow) for n in ("MomentMatching", "Unscented"))],
)
def test_a_proposal_does_as_well_at_the_cut_as_away_from_it(name):
    def run(turn):
        model = chain(dist.Normal(np.pi - turn, 0.2), lambda x: dist.Normal(x, 0.15), bearing)
        pf = smc.SIR(model, num_particles=200, proposal=getattr(smc.proposals, name)())
        return pf.run(KEY, on_circle(TURNING[:3] - turn))

    np.testing.assert_allclose(run(0.0).ess, run(np.pi).ess, rtol=1e-3)


@pytest.mark.exact
def test_a_state_that_is_an_angle():
    model = chain(
        dist.VonMises(3.0, 25.0), lambda x: dist.VonMises(x, 400.0), lambda x: dist.VonMises(x, 30.0)
    )
    truth = exact.kalman(TURNING, 1, variance(400.0), 1, variance(30.0), 3.0, variance(25.0))
    filtered = smc.GaussianFilter(model, match_moments=True).run(KEY, on_circle(TURNING))
    smoothed, mean = smc.forward_backward(filtered), truth.smooth_mean[1:, 0]
    np.testing.assert_allclose(filtered.mean()["x"], on_circle(truth.filter_mean[:, 0]), atol=1e-4)
    np.testing.assert_allclose(smoothed.mean()["x"], on_circle(mean), atol=1e-4)
    draws = smc.backward_sample(KEY, filtered, num_samples=1000)["x"]
    assert np.abs(draws).max() <= np.float32(np.pi)
    assert_mean(on_circle(draws - mean) ** 2, truth.smooth_cov[1:, 0, 0])


@slow
def test_a_gap_in_angles_that_the_next_step_reads():
    def model(y):
        scan(lambda last, y_t: (numpyro.sample("y", dist.VonMises(last, 20.0), obs=y_t), None), 3.0, y)

    y = np.where(np.arange(len(Y)) % 4 == 1, np.nan, TURNING)
    truth = exact.kalman(y, 1, variance(20.0), 1, 0, 3.0, 0)
    filtered = smc.GaussianFilter(model, match_moments=True).run(KEY, on_circle(y))
    np.testing.assert_allclose(filtered.log_likelihood, truth.log_likelihood, atol=1e-3)
    np.testing.assert_allclose(
        smc.forward_backward(filtered).mean()["y"], on_circle(truth.smooth_mean[1:, 0]), atol=1e-4
    )


def bent(level):
    return chain(
        dist.Normal(level, 1.0),
        lambda x: dist.Normal(x, 1.0),
        lambda x: dist.Normal(x + 0.1 * jnp.sin(x), 0.5),
    )


def test_crowded_sigma_points_warn_only_where_rounding_matters():
    rule = smc.rules.Unscented(alpha=0.02, beta=2.0, kappa=0.0)
    smc.GaussianFilter(bent(0.0), rule=rule).log_likelihood(KEY, Y).block_until_ready()
    with pytest.warns(smc.SMCWarning, match="alpha.*enable_x64"):
        smc.GaussianFilter(bent(3000.0), rule=rule).log_likelihood(KEY, 3000 + Y).block_until_ready()


@slow
def test_crowded_sigma_points_in_a_proposal_in_the_tracker_and_in_float64():
    rule = smc.rules.Unscented(alpha=1e-3, beta=2.0, kappa=0.0)

    def targets(y):
        smc.multi_target(
            "c",
            times=np.arange(len(y)),
            birth=dist.Normal(20.0, 1.0),
            transition=smc.tracking.random_walk(1.0),
            observation=lambda x: (x + 0.1 * jnp.sin(x), jnp.eye(1)),
            association=smc.tracking.Sightings(birth_prob=0.1),
            obs=y,
        )

    for pf in (
        smc.SIR(bent(20.0), num_particles=10, proposal=smc.proposals.Quadrature(rule)),
        smc.RBMCDA(targets, num_particles=10, rule=rule),
    ):
        with pytest.warns(smc.SMCWarning, match="alpha.*enable_x64"):
            pf.log_likelihood(KEY, 20 + Y).block_until_ready()
    with jax.enable_x64():
        assert np.isfinite(smc.GaussianFilter(bent(20.0), rule=rule).log_likelihood(KEY, 20 + Y))


@jax.custom_jvp
def steeper(x):
    return x


@jax.custom_vjp
def reversed_slope(x):
    return x


steeper.defjvp(lambda primals, tangents: (primals[0], 3 * tangents[0]))
reversed_slope.defvjp(lambda x: (x, None), lambda _, cotangent: (-cotangent,))


@pytest.mark.exact
@pytest.mark.parametrize(
    "same", [steeper, *(pytest.param(f, marks=slow) for f in (reversed_slope, jax.lax.stop_gradient))]
)
def test_an_affine_function_has_the_slope_of_its_values(same):
    def model(q):
        return chain(dist.Normal(), lambda x: dist.Normal(same(0.8 * x + 7) - 7, q), lambda x: dist.Normal(x))

    filtered = smc.GaussianFilter(model(0.7)).run(KEY, Y)
    assert filtered.is_exact
    np.testing.assert_allclose(filtered.log_likelihood, exact.ar1(Y).log_likelihood, rtol=1e-5)
    score = jax.grad(lambda q: smc.GaussianFilter(model(q)).log_likelihood(KEY, Y))(0.7)
    up, down = (exact.ar1(Y, q=q).log_likelihood for q in (0.7001, 0.6999))
    np.testing.assert_allclose(score, (up - down) / 0.0002, rtol=1e-3)


@slow
def test_so_it_has_in_the_rao_blackwellized_filter_and_the_tracker():
    model = chain(dist.Normal(), lambda x: dist.Normal(0.8 * x, 0.7), lambda x: dist.Normal(steeper(x)))
    found = smc.RaoBlackwellizedPF(model, num_particles=2, marginalize=["x"]).log_likelihood(KEY, Y)
    np.testing.assert_allclose(found, exact.ar1(Y).log_likelihood, rtol=1e-5)

    def target(y):
        smc.multi_target(
            "c",
            times=np.arange(len(y)),
            birth=dist.Normal(0.0, 2**0.5),
            transition=smc.tracking.random_walk(1.0),
            observation=lambda x: (steeper(x), jnp.eye(1)),
            association=smc.tracking.Sightings(birth_prob=1e-20),
            obs=y,
        )

    tracks = smc.RBMCDA(target, num_particles=2).run(KEY, Y).tracks()
    np.testing.assert_allclose(tracks.mean, exact.kalman(Y, 1, 1, 1, 1, 0, 1).smooth_mean[1:], atol=1e-5)
