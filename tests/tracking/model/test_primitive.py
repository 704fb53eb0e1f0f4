"""Simulation, ready-made models, metrics, and bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive
from scipy import linalg

import numpyro_smc as smc
from numpyro_smc.tracking import Scans, Sightings, gospa, ospa
from tests.checks import KEY, assert_mean
from tests.models import plain
from tests.tracking.enumeration import agreeing, features
from tests.tracking.models import PARAMS, PROBLEMS, SKEW, TIMES, Y, walkers


def simulate(model, times, count):
    draws = Predictive(handlers.substitute(model, data=PARAMS), num_samples=count, parallel=True)
    return jax.tree.map(np.asarray, jax.jit(lambda key: draws(key, times, None))(KEY))


def test_simulated_sightings_follow_the_prior():
    problem, order = PROBLEMS["lifetimes"], np.array([3, 0, 5, 1, 4, 2])
    draws = simulate(problem.model, TIMES[order], 20_000)
    labels, y, states = (draws[name][:, np.argsort(order)] for name in ("c", "c_obs", "c_states"))
    expected = np.average(
        features([row for row, _ in problem.prior]), axis=0, weights=list(problem.prior.values())
    )
    assert_mean(features(labels), expected)
    assert_mean(np.square(y - states)[labels > 0], 0.6**2)
    assert_mean(np.square(states[labels[:, 0] > 0, 0]), 25.0)
    together = (labels[:, 0] > 0) & (labels[:, 0] == labels[:, 3])
    assert_mean(np.square(states[together, 3] - states[together, 0]), 0.5**2 * 2.5)
    assert_mean(np.square(y[labels == 0]), 40**2 / 12)
    np.testing.assert_array_equal(draws["c_count"], labels.max(1))


@pytest.mark.heavy
@pytest.mark.exact
def test_simulated_scans_have_the_right_rates_and_laws():
    def model(times, y):
        given = {"sensor": np.tile(np.repeat([0, 1], 14), 2), "covariates": np.full(56, 2.0)}
        PROBLEMS["all options"].model(times, y, given)

    draws = simulate(model, np.repeat(np.arange(2), 28), 2000)
    assert not draws["c_overflow"].any()
    labels, y, states = (draws[name].reshape(2000, 4, 14, -1) for name in ("c", "c_obs", "c_states"))
    labels, is_present = labels[..., 0], ~np.isnan(y[..., 0])
    assert_mean(((labels == 0) & is_present).sum(2), [0.8, 0.3, 0.8, 0.3])
    seen, missed, expected = 0.0, 0.0, []
    for survival, detection, again, born in [
        (1, 0, 0, 2),
        (1, 0.5, 0.2, 1),
        (0.8, 0.7, 0.3, 0.4),
        (1, 0.5, 0.2, 0.2),
    ]:
        found = survival * (detection * seen + again * missed)
        seen, missed = found + born, survival * (seen + missed) - found
        expected.append(seen)
    assert_mean((labels > 0).sum(2), expected)
    assert all(len(set(scan[scan > 0])) == (scan > 0).sum() for scan in labels.reshape(-1, 14))
    is_born, is_old = labels[:, 0] > 0, (labels[:, 1] > 0) & (labels[:, 1] <= labels[:, 0].max(1)[:, None])
    assert_mean(np.square(y[:, 0][is_born]), 4.0)
    assert_mean(np.square(states[:, 0] - 0.9 * y[:, 0])[is_born], 2.0)
    assert_mean(np.square(y - states)[:, 1][is_old], (1.5 * 0.6 * 2.0) ** 2)
    assert_mean(y[:, 1][(labels[:, 1] == 0) & is_present[:, 1]].prod(1), SKEW[0, 1])


@pytest.mark.exact
def test_simulated_labels_follow_the_prior_given_the_marks():
    marks = np.array([0, 5, 0, 5, 2, 0])
    prior = agreeing(PROBLEMS["worked"].prior, marks)
    expected = np.average(features([row for row, _ in prior]), axis=0, weights=list(prior.values()))
    assert_mean(
        features(simulate(walkers(Sightings(0.3, 0.1), identities=marks), TIMES, 2000)["c"]), expected
    )


@pytest.mark.exact
def test_labels_that_cannot_be_simulated_from_are_refused():
    model = handlers.substitute(walkers(Scans(0.9, 0.3, 0.5)), data=PARAMS)
    labels = np.array([[1, 2, 1], [1, 0, 1]])
    with pytest.raises(smc.ModelError, match="cannot tell clutter"):
        Predictive(model, {"c": labels[1:]})(KEY, np.array([0, 0, 1]), None)
    # Here only a draw in compiled code is at fault.
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match="cannot tell clutter"):
        jax.block_until_ready(Predictive(model, {"c": labels})(KEY, np.array([0, 0, 1]), None))


@pytest.mark.exact
@pytest.mark.parametrize("fault", ["sensor", pytest.param("row", marks=pytest.mark.slow)])
def test_faults_in_traced_data_give_no_plausible_likelihood(fault):
    def model(sensor, y):
        smc.multi_target(
            "c",
            times=np.arange(2),
            sensor=sensor,
            birth=dist.Normal(jnp.zeros(2), 5.0),
            transition=smc.tracking.random_walk(0.5),
            observation=smc.tracking.position_sensor(0.6, 2),
            association=Scans([0.9, 0.6], 0.3, 0.5),
            clutter=dist.MultivariateStudentT(4.0, jnp.zeros(2), jnp.eye(2)),
            obs=y,
        )

    estimate = jax.jit(smc.RBMCDA(model, num_particles=2).log_likelihood)
    sensor = np.array([0, 2 if fault == "sensor" else 1])
    y = np.array([[0.0, 1.0], [0.5, np.nan if fault == "row" else 1.0]])
    assert np.isfinite(estimate(KEY, np.array([0, 1]), np.ones((2, 2))))
    with pytest.warns(smc.SMCWarning, match="log-likelihood is NaN"):
        assert np.isnan(estimate(KEY, sensor, y))
        jax.effects_barrier()


@pytest.mark.slow
def test_overflow_is_reported():
    with pytest.warns(smc.SMCWarning, match="overflowed its rows"):
        draws = simulate(walkers(Scans(0.9, 0.0, 3.0)), np.zeros(2), 200)
    assert_mean(draws["c_overflow"] + (~np.isnan(draws["c_obs"])).sum((1, 2)), 3.0)


@pytest.mark.parametrize(
    ("transition", "drift", "noisy"),
    [
        (smc.tracking.random_walk(np.array([0.7, 2.0, 0.7, 2.0])), np.zeros((2, 2)), [1, 1]),
        (smc.tracking.constant_velocity(np.array([0.7, 2.0])), [[0, 1], [0, 0]], [0, 1]),
        (smc.tracking.ornstein_uhlenbeck(np.array([0.7, 2.0]), 0.4), [[-0.4, 0.4], [0, 0]], [1, 0]),
    ],
)
def test_motion_models_are_exact(transition, drift, noisy):
    drift, diffusion = np.kron(drift, np.eye(2)), np.diag(np.kron(noisy, [0.49, 4.0]))
    blocks = linalg.expm(
        1.7 * np.block([[-drift, diffusion], [np.zeros((4, 4)), drift.T]])
    )  # Van Loan's method
    state = np.array([1.0, -2.0, 0.5, 3.0])
    mean, cov = transition(jnp.asarray(state), 1.7)
    np.testing.assert_allclose(mean, blocks[4:, 4:].T @ state, rtol=1e-5)
    np.testing.assert_allclose(cov, blocks[4:, 4:].T @ blocks[:4, 4:], rtol=1e-5, atol=1e-6)


def test_ornstein_uhlenbeck_birth_is_stationary():
    mean, cov = smc.tracking.ornstein_uhlenbeck_birth([5.0, 6.0], 3.0, 0.7, 0.4)
    transition = smc.tracking.ornstein_uhlenbeck(0.7, 0.4)
    slope = jax.jacfwd(transition)(mean, 2.0)[0]
    np.testing.assert_allclose(slope @ cov @ slope.T + transition(mean, 2.0)[1], cov, rtol=1e-5)


def test_metrics():
    truth, estimate = (
        [[0, 0], [3, 0], [50, 50]],
        [[2, 0], [5, 0]],
    )  # the nearest pair is not in the best match
    assert ospa(truth, estimate, cutoff=10) == pytest.approx((2 + 2 + 10) / 3)
    assert gospa(estimate, truth, cutoff=10, order=2) == pytest.approx((4 + 4 + 50) ** 0.5)
    assert (ospa([], [], cutoff=1), ospa([], truth, cutoff=4), gospa(truth, [], cutoff=4)) == (0, 4, 6)


def followed_by(after):
    return lambda times, y: after(PROBLEMS["worked"].model(times, y))


SIGHTINGS, ROWS = Sightings(0.3, 0.1), Y[:, None]
BAD = {
    "rows": (walkers(SIGHTINGS), ROWS[:-1], r"obs has shape \(5, 1\), but there are 6 times"),
    "columns": (walkers(SIGHTINGS), np.hstack([ROWS, ROWS]), r"Give it shape \(6, 1\)"),
    "state": (
        walkers(SIGHTINGS, transition=lambda x, dt: (jnp.zeros(2), jnp.eye(2))),
        ROWS,
        "but birth has 1",
    ),
    "variance": (walkers(SIGHTINGS, observation=lambda x: (x, 0.3)), ROWS, r"must be \(n,\) and \(n, n\)"),
    "negative": (
        walkers(SIGHTINGS, transition=lambda x, dt: (x, -dt * jnp.eye(1))),
        ROWS,
        "`transition` is not symmetric and positive",
    ),
    "birth": (walkers(SIGHTINGS, birth=dist.Uniform()), ROWS, "birth must be a Normal"),
    "no clutter": (walkers(SIGHTINGS, clutter=None), ROWS, "Clutter needs a density"),
    "point clutter": (walkers(SIGHTINGS, clutter=dist.Delta(0.0)), ROWS, "Clutter needs a density"),
    "far away": (walkers(SIGHTINGS), 3.5e6 + ROWS, "Subtract a nearby origin"),
    "infinite": (walkers(SIGHTINGS), ROWS * np.inf, "Row 0 of obs"),
    "covariates": (walkers(SIGHTINGS, covariates={"sd": np.ones(5)}), ROWS, "one entry for each of 6 rows"),
    "no covariates": (
        walkers(SIGHTINGS, observation=lambda x, row: (x, row)),
        ROWS,
        "if covariates= is given",
    ),
    "no sensor": (walkers(Scans([0.9, 0.5], 1.0, 1.0)), ROWS, "say which made each row"),
    "sensor": (walkers(Scans([0.9, 0.5], 1.0, 1.0), sensor=np.arange(6) % 2 + 1), ROWS, "must be below 2"),
    "sensors": (walkers(Scans([0.9, 0.5], [1, 1, 1], 1.0), sensor=np.zeros(6)), ROWS, "equally long"),
    "identities": (walkers(SIGHTINGS, identities=[1, 2, np.nan, 1, 0, 0]), ROWS, "pandas.factorize"),
    "attributes": (walkers(SIGHTINGS, attributes=np.zeros(6)), ROWS, "must be a pair"),
    "no data": (walkers(SIGHTINGS), None, "'c_obs' has no observations"),
    "lifetime": (walkers(Sightings(0.3, 0.1, dist.Poisson(2.0))), ROWS, "continuous cdf"),
    "masked": (handlers.mask(walkers(SIGHTINGS), mask=False), ROWS, "masked, scaled"),
    "fixed labels": (handlers.condition(walkers(SIGHTINGS), {"c": np.ones(6, int)}), ROWS, "cannot be fixed"),
    "factor": (
        followed_by(lambda labels: numpyro.factor("few", -labels.max())),
        ROWS,
        "depends on the associations",
    ),
    "scan": (followed_by(lambda _: scan(lambda x, y_t: (x, None), 0.0, Y)), ROWS, "beside multi_target"),
}


@pytest.mark.parametrize("name", BAD)
def test_bad_model(name):
    model, y, message = BAD[name]
    with pytest.raises(smc.ModelError, match=message):
        smc.RBMCDA(model, num_particles=2, params=PARAMS).run(KEY, TIMES, y)


def test_wrong_filter_and_bad_priors():
    with pytest.raises(smc.ModelError, match=r"use smc\.RBMCDA"):
        smc.SIR(walkers(SIGHTINGS), num_particles=2, params=PARAMS).run(KEY, TIMES, ROWS)
    with pytest.raises(smc.ModelError, match=r"use smc\.SIR"):
        smc.RBMCDA(plain, num_particles=2).run(KEY, Y)
    with pytest.raises(smc.ModelError, match="'walk', 'noise' has no value"):
        smc.RBMCDA(walkers(SIGHTINGS), num_particles=2).run(KEY, TIMES, ROWS)
    for make in (lambda: Sightings(0.0), lambda: Scans(1.2, 1.0, 1.0), lambda: Scans(0.5, -1.0, 1.0)):
        with pytest.raises(ValueError, match="must be one number in"):
            make()


def test_a_birth_too_wide_for_float32_is_refused():
    model = walkers(
        SIGHTINGS,
        birth=dist.Normal(jnp.zeros(2), 1e6),
        transition=lambda x, dt: (jnp.array([x[0] + dt * x[1], x[1]]), jnp.zeros((2, 2))),
        observation=lambda x: (x[:1], jnp.eye(1)),
    )
    with pytest.raises(smc.ModelError, match="so much wider"):
        smc.RBMCDA(model, num_particles=2, params=PARAMS).run(KEY, TIMES, ROWS)


def test_transition_that_ignores_time_warns():
    model = walkers(SIGHTINGS, transition=lambda x, dt: (x, jnp.eye(1)))
    with pytest.raises(smc.SMCWarning, match="should hold for any dt"):
        smc.RBMCDA(model, num_particles=2, params=PARAMS).log_likelihood(KEY, TIMES, ROWS)
