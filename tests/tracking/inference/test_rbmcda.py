import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from scipy import stats

import numpyro_smc as smc
from numpyro_smc.tracking import Scans, Sightings
from tests import exact
from tests.checks import KEY, assert_mean, assert_unbiased, compilations, replicate
from tests.tracking.enumeration import Enumerated, features, scans_prior, sightings_prior
from tests.tracking.models import CLOSE, PARAMS, PROBLEMS, SCAN_SIZES, SCAN_TIMES, SCAN_Y, TIMES, Y, walkers

WORKED = PROBLEMS["worked"]


def rbmcda(model, size=50, **options):
    return smc.RBMCDA(model, num_particles=size, params=PARAMS, **options)


def assert_properly_weighted(problem, run):
    """Likelihood times any weighted average is unbiased, however few the particles."""
    truth = problem.exact()
    estimates, log_weights, labels, num_live = map(np.asarray, replicate(run, 10_000))
    ratios = np.exp(estimates - truth.log_likelihood)
    assert_mean(ratios, 1.0)
    averages = np.einsum("rn,rnf->rf", np.exp(log_weights), features(labels[..., problem.is_present]))
    expected = truth.expect(features(truth.labels))
    is_common = expected > 0.005  # too few runs show the others for a standard error
    assert_mean((ratios[:, None] * averages)[:, is_common], expected[is_common])
    assert_mean(ratios * num_live, truth.expect(truth.num_live))


def test_enumeration_gives_the_worked_values():
    truth = WORKED.exact()
    np.testing.assert_allclose(truth.log_likelihood, -18.12553, atol=1e-5)
    np.testing.assert_allclose(truth.expect(truth.labels.max(1) == 3), 0.4742, atol=1e-4)


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("name", "resampling"),
    [
        ("worked", "systematic"),
        pytest.param("lifetimes", "systematic", marks=pytest.mark.exact),
        pytest.param("all options", "systematic", marks=pytest.mark.slow),
        pytest.param("marked sightings", "optimal", marks=pytest.mark.exact),
        pytest.param("all options", "optimal", marks=pytest.mark.exact),
        pytest.param("scans", "systematic", marks=pytest.mark.slow),
        pytest.param("scans", "optimal", marks=pytest.mark.slow),
    ],
)
def test_likelihood_and_associations(name, resampling):
    problem = PROBLEMS[name]

    def run(key):
        result = rbmcda(problem.model, 6, resampling=resampling, ess_threshold=0.8).run(key, *problem.data)
        return result.log_likelihood, result.log_weights, result.associations, result.num_live[-1]

    assert_properly_weighted(problem, run)


@pytest.mark.exact
def test_summaries_of_the_associations():
    # Without resampling the weights stay uneven, so a summary that ignored them would be far off.
    pf, truth = rbmcda(WORKED.model, 5000, ess_threshold=0), WORKED.exact()
    results = [pf.run(key, *WORKED.data) for key in jax.random.split(KEY, 40)]
    rows = truth.labels[:, :, None]
    pairs = truth.expect((rows == truth.labels[:, None]) & (rows > 0))
    counts = truth.expect(truth.labels.max(1)[:, None] == np.arange(5))
    is_common = pairs > 0.005  # too few particles show the others for a standard error
    assert_mean([result.same_target_probability()[is_common] for result in results], pairs[is_common])
    assert_mean([result.count_probabilities()[2:5] for result in results], counts[2:])

    # Each row's origin: clutter (-2), a birth (-1), or the row that it follows.
    is_earlier = np.tril(rows == truth.labels[:, None], -1)
    origins = np.where(truth.labels == 0, -2, np.where(is_earlier, np.arange(len(Y)), -1).max(2))
    num_right = sum(truth.expect(column[:, None] == column) for column in origins.T)
    np.testing.assert_array_equal(results[0].labelling(), truth.labels[num_right.argmax()])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["marked sightings", "scans"])
def test_resume(name):
    problem = PROBLEMS[name]
    pf = rbmcda(problem.model, 6, resampling="systematic")

    def run(key):
        first_key, key = jax.random.split(key)
        first = pf.run(first_key, *problem.chunk(slice(3)))
        result = pf.resume(first, key, *problem.chunk(slice(3, None)))
        return result.log_likelihood, result.log_weights, result.associations, result.num_targets

    estimates, log_weights, labels, counts = map(np.asarray, replicate(run, 10_000))
    truth = problem.exact()
    weights = np.exp(estimates[:, None] + log_weights - truth.log_likelihood)
    assert_mean(weights.sum(1), 1.0)
    assert_mean((weights * counts).sum(1), truth.expect(truth.labels.max(1)))
    assert_mean(
        (weights[..., None] * labels[..., problem.is_present[3:]]).sum(1), truth.expect(truth.labels[:, 3:])
    )


@pytest.mark.heavy
@pytest.mark.exact
@pytest.mark.parametrize("start", [-20.0, pytest.param(0.0, marks=pytest.mark.slow)])
def test_an_empty_chunk_changes_no_lifetime(start):
    times, y = start + np.array([1.0, 5.0, 6.0]), np.array([0.0, 3.0, 0.2])
    pf = rbmcda(walkers(Sightings(0.3, 0.1, dist.Exponential(0.3))), 50, resampling="systematic")

    def estimate(key):
        keys = jax.random.split(key, 3)
        result = pf.resume(pf.run(keys[0], times[:2], y[:2, None]), keys[1], times[:0], y[:0, None])
        return pf.resume(result, keys[2], times[2:], y[2:, None]).log_likelihood

    truth = Enumerated(sightings_prior(times, 0.3, 0.1, lambda gap: np.exp(-0.3 * gap)), times, y)
    assert_mean(np.exp(replicate(estimate, 1000) - truth.log_likelihood), 1.0)


@pytest.mark.slow
def test_resumed_tracks_continue_and_old_data_is_refused():
    pf, y = rbmcda(walkers(Sightings(1e-6), clutter=None), 3), CLOSE[:, None]
    first = pf.run(KEY, TIMES[:3], y[:3])
    later, whole = pf.resume(first, KEY, TIMES[3:], y[3:]).tracks(), pf.run(KEY, TIMES, y).tracks()
    np.testing.assert_array_equal(later.row, [0, 1, 2])
    np.testing.assert_allclose(later.mean, whole.mean[3:], rtol=1e-5)
    with pytest.raises(smc.ModelError, match="must come after the old"):
        pf.resume(first, KEY, TIMES[:3], y[:3])


@pytest.mark.heavy
@pytest.mark.exact
@pytest.mark.parametrize(
    ("association", "prior", "times", "y"),
    [
        (Scans(1.0, 0.4, 0.8, 1.0), scans_prior([2, 2, 2], 1.0, 0.4, 0.8, 1.0), np.arange(6) // 2, CLOSE),
        (Scans(0.9, 0.4, 0.0, 0.5), scans_prior(SCAN_SIZES, 0.9, 0.4, 0.0, 0.5), SCAN_TIMES, SCAN_Y),
        (
            Sightings(0.3, 0.0, dist.Delta(1.5)),
            sightings_prior(TIMES, 0.3, 0.0, lambda gap: 1.0 * (gap <= 1.5)),
            TIMES,
            CLOSE,
        ),
    ],
    ids=["certain detection", "no clutter", "fixed lifetime"],
)
def test_priors_at_their_limits(association, prior, times, y):
    truth = Enumerated(prior, times[~np.isnan(y)], y[~np.isnan(y)]).log_likelihood
    assert_unbiased(
        rbmcda(walkers(association), 200 if isinstance(association, Sightings) else 8),
        truth,
        times,
        y[:, None],
    )


@pytest.mark.exact
def test_results_are_in_the_callers_order():
    problem = PROBLEMS["scans"]
    (times, y), pf = problem.data, rbmcda(problem.model)
    order = np.array([8, 3, 0, 6, 4, 2, 9, 1, 5, 7])  # ties keep their order
    ordered, shuffled = pf.run(KEY, times, y), pf.run(KEY, times[order], y[order])
    np.testing.assert_array_equal(shuffled.associations, ordered.associations[:, order])
    np.testing.assert_array_equal(shuffled.times, times[order])
    np.testing.assert_array_equal(shuffled.labelling(), ordered.labelling()[order])
    tracks = shuffled.tracks()
    np.testing.assert_array_equal(
        shuffled.labelling()[tracks.row[tracks.row >= 0]], tracks.target[tracks.row >= 0]
    )
    assert not ordered.associations[:, ~problem.is_present].any()


@pytest.mark.slow
def test_no_measurements_at_all():
    pf = rbmcda(PROBLEMS["scans"].model)
    nothing = pf.run(KEY, np.zeros(0), np.zeros((0, 1)))
    assert nothing.log_likelihood == pytest.approx(0, abs=1e-5) and nothing.associations.shape == (50, 0)
    assert list(nothing.count_probabilities()) == [pytest.approx(1)] and not len(
        nothing.tracks().to_dataframe()
    )
    empty_scans = pf.log_likelihood(KEY, np.arange(3), np.full((3, 1), np.nan))
    np.testing.assert_allclose(empty_scans, -3 * (0.4 + 0.8), rtol=1e-5)


@pytest.mark.slow
def test_large_times_keep_their_differences():
    y, days = Y[:, None], np.array([0, 1, 1, 2, 3, 5])
    pf = rbmcda(WORKED.model)
    expected = pf.log_likelihood(KEY, days * 1.0, y)
    with compilations() as seen:
        found = [
            pf.log_likelihood(KEY, times, y)
            for times in (1.7e9 + days, (1_700_000_062 + days).astype(np.uint32))
        ]
    assert not seen
    # Dates compile once more, because the model keeps their type for its results.
    found += [pf.log_likelihood(KEY, pd.Series(pd.Timestamp("2008-01-12") + pd.to_timedelta(days, "D")), y)]
    found += [
        smc.RBMCDA(WORKED.model, num_particles=50, params={**PARAMS, "walk": 0.5 * 365**0.5}).log_likelihood(
            KEY, 1950 + days / 365, y
        )
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    with pytest.raises(smc.ModelError, match="times are float32"):
        pf.log_likelihood(KEY, jnp.asarray(1950 + days / 365), y)
    with pytest.warns(smc.SMCWarning, match="times are float32"):
        assert abs(pf.log_likelihood(KEY, jnp.asarray(20_000.1 + days), y) - expected) < 0.01
    with pytest.warns(smc.SMCWarning, match="times are float32|log-likelihood is NaN"):
        assert np.isnan(jax.jit(pf.log_likelihood)(KEY, 1.7e9 + days, y))
        jax.effects_barrier()


@pytest.mark.exact
def test_slots_grow_without_changing_the_result_and_never_run_out_silently():
    model, times, y = (
        walkers(Sightings(0.9), clutter=None),
        np.arange(70.0),
        np.linspace(-10, 10, 70)[:, None],
    )
    roomy = rbmcda(model, 10, max_targets=70).run(KEY, times, y)
    assert roomy.num_targets.max() > 32
    np.testing.assert_array_equal(rbmcda(model, 10).run(KEY, times, y).associations, roomy.associations)
    with pytest.raises(smc.ModelError, match="more than max_targets=5"):
        rbmcda(model, 10, max_targets=5).run(KEY, times, y)
    assert np.isnan(jax.jit(lambda key: rbmcda(model, 10, max_targets=5).log_likelihood(key, times, y))(KEY))


@pytest.mark.exact
def test_compiled_filter_moves_on_to_its_larger_size():
    model, y = walkers(Sightings(1.0), clutter=None), np.linspace(-10, 10, 70)
    found = jax.jit(lambda key: rbmcda(model, 2).log_likelihood(key, np.arange(70.0), y))(KEY)
    np.testing.assert_allclose(found, stats.norm.logpdf(y, 0, np.hypot(5, 0.6)).sum(), rtol=1e-5)


@pytest.mark.exact
def test_dead_targets_free_their_slots():
    model = walkers(Sightings(1.0, lifetime=dist.Delta(1.5)), clutter=None)
    result = rbmcda(model, 2, max_targets=2).run(KEY, np.arange(40.0), np.zeros((40, 1)))
    assert np.all(result.num_targets == 40) and result.num_live.max() == pytest.approx(2)


@pytest.mark.slow
def test_as_a_model_and_with_other_factors():
    def model(times, y):
        numpyro.factor("extra", 2.0)
        numpyro.deterministic("first", WORKED.model(times, y)[0])

    def run(key):
        traced = handlers.seed(handlers.condition(rbmcda(model, 5), data={"c_obs": WORKED.data[1]}), key)
        trace = handlers.trace(traced).get_trace(TIMES, None)
        assert {name for name, site in trace.items() if site["type"] == "sample"} == {
            "extra",
            "walk",
            "noise",
            "smc_log_likelihood",
        }
        return trace["smc_log_likelihood"]["fn"].log_factor, trace["c_count"]["value"]

    estimates, counts = replicate(run, 4000)
    assert_mean(np.exp(estimates + 18.12553) * (counts == 3), 0.4742)
    difference = rbmcda(model).log_likelihood(KEY, *WORKED.data) - rbmcda(WORKED.model).log_likelihood(
        KEY, *WORKED.data
    )
    np.testing.assert_allclose(difference, 2.0, rtol=1e-5)


@pytest.mark.exact
@pytest.mark.versions
def test_tracks_are_the_kalman_smoother_with_singular_noise():
    F, Q = np.array([[0.6, 0.4], [0.0, 1.0]]), np.diag([-(0.8**2) * (0.6**2 - 1) / (-2 * np.log(0.6)), 0.0])
    birth = np.array([1.0, 2.0]), np.array([[2.0, 1.0], [1.0, 1.0]])
    model = walkers(
        Scans(0.9, 0.1, 0.0),
        birth=birth,
        transition=smc.tracking.ornstein_uhlenbeck(0.8, -np.log(0.6)),
        observation=smc.tracking.position_sensor(0.6, 1),
    )
    y = np.array([0.5, 1.0, np.nan, 1.4, 2.0])
    tracks = rbmcda(model).run(KEY, np.arange(5), y).tracks()
    # The oracle begins one step before its first observation, so it gets a start that leads to the birth law.
    back = np.linalg.inv(F)
    truth = exact.kalman(y, F, Q, [[1.0, 0.0]], 0.36, back @ birth[0], back @ (birth[1] - Q) @ back.T)
    np.testing.assert_array_equal(tracks.row, [0, 1, -1, 3, 4])
    found = tracks.filtered_mean, tracks.filtered_cov, tracks.mean, tracks.cov
    for ours, theirs in zip(found, (*truth[1:3], truth.smooth_mean[1:], truth.smooth_cov[1:]), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)
    table = tracks.to_dataframe(["x", "home"])
    np.testing.assert_allclose(table["home_std"], np.sqrt(truth.smooth_cov[1:, 1, 1]), rtol=1e-4)


@pytest.mark.exact
def test_a_forecast_counts_that_a_live_target_would_have_been_seen():
    problem = PROBLEMS["lifetimes"]
    result, truth = rbmcda(problem.model).run(KEY, *problem.data), problem.exact()
    draw = int(np.argmax(result.num_targets))
    own = np.flatnonzero((truth.labels == result.associations[draw]).all(1))
    forecast = result.forecast([4.0, 5.0], draw)
    alive = np.average([[j in truth.live[i] for j in forecast.target[::2]] for i in own], 0, truth.joint[own])
    # It averages 500 conditional probabilities, each with a standard deviation below 0.1.
    np.testing.assert_allclose(forecast.alive[::2], alive, atol=0.02)
    last = np.array([TIMES[result.associations[draw] == j].max() for j in forecast.target[::2]])
    lasting = stats.gamma.sf(5 - last, 2.0) / stats.gamma.sf(4 - last, 2.0)
    np.testing.assert_allclose(forecast.alive[1::2] / forecast.alive[::2], lasting, rtol=1e-4)


def range_and_bearing(x):
    return jnp.array([jnp.hypot(*x), jnp.arctan2(x[1], x[0])]), jnp.diag(jnp.array([0.04, 1e-4]))


@pytest.mark.exact
@pytest.mark.parametrize("rule", ["extended", pytest.param("cubature", marks=pytest.mark.slow)])
def test_a_radar_inside_its_birth_region_with_bearings_in_any_turn(rule):
    model = walkers(
        Sightings(0.5, 1.0),
        birth=dist.Normal(jnp.zeros(2), 60.0),
        transition=smc.tracking.random_walk(0.5),
        observation=range_and_bearing,
        angles=[1],
        clutter=dist.Uniform(np.array([0, -np.pi]), np.array([300, np.pi])),
    )
    for distance, bearing in [(70, -2), (70, 2 * np.pi - 2), (5, 0), (200, np.pi), (30, 1 - 4 * np.pi)]:
        found = rbmcda(model, 1, rule=rule).log_likelihood(KEY, np.zeros(1), np.array([[distance, bearing]]))
        # The noise is small, so a first measurement has the birth's density in polar coordinates.
        mixed = 0.5 * stats.rayleigh.pdf(distance, scale=60) + 0.5 / 300
        np.testing.assert_allclose(found, np.log(mixed / (2 * np.pi)), atol=0.01)


@pytest.mark.exact
@pytest.mark.parametrize("rule", ["extended", pytest.param("unscented", marks=pytest.mark.slow)])
def test_bearings_wrap_around(rule):
    def radar(centre):
        return walkers(
            Sightings(1e-6),
            birth=(jnp.array([centre, 0.0]), jnp.eye(2)),
            transition=smc.tracking.random_walk(0.5),
            observation=range_and_bearing,
            angles=[1],
            clutter=None,
        )

    # Far away the sensor is almost linear, and the two axes are independent random walks.
    x, y = np.array([0.3, -0.2, 0.5, 0.1]), np.array([0.4, -0.5, 0.6, -0.3])
    rows = np.column_stack([np.hypot(x - 100, y), np.arctan2(y, x - 100)])
    assert np.ptp(rows[:, 1]) > 6
    found = rbmcda(radar(-100.0), 2, rule=rule).log_likelihood(KEY, np.arange(4), rows)
    linear = sum(
        exact.kalman(a, 1.0, 0.25, 1.0, r, 0.0, 0.75).log_likelihood for a, r in [(x, 0.04), (y, 1.0)]
    )
    # The curvature is about one part in the range of 100, at each of four rows.
    np.testing.assert_allclose(found, linear + 4 * np.log(100), atol=0.04)
