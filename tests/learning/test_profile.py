"""Profiles against likelihood-ratio intervals from likelihoods in NumPy."""

import pickle

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import optimize, stats

import numpyro_smc as smc
from numpyro_smc import compiling
from numpyro_smc.filters.trials import runs
from tests import checks, exact, models
from tests.checks import KEY
from tests.learning import test_panels
from tests.learning.test_iterated_filtering import Simulated
from tests.model import forms

CUTOFF = stats.chi2.ppf(0.95, 1) / 2
NILE = models.nile()
LEVEL = smc.MaximumLikelihood(models.local_level)
SIR = smc.SIR(num_particles=300)


def ratio_interval(values, heights):
    """The likelihood-ratio interval from a profile on a fine grid."""
    fine = np.linspace(values[0], values[-1], 100_001)
    return fine[np.interp(fine, values, heights) > np.max(heights) - CUTOFF][[0, -1]]


def level_heights(y, q, r=np.arange(30.0, 200.0, 0.25)):  # noqa: B008
    return exact.local_level_log_likelihood(y, np.asarray(q)[:, None], r, 1000, 200).max(1)


@pytest.fixture(scope="module")
def nile_interval():
    q = np.arange(10.0, 90.0, 0.5)
    return ratio_interval(q, level_heights(NILE, q))


@pytest.mark.exact
@pytest.mark.parametrize(
    ("estimator", "values"),
    [
        (LEVEL, np.linspace(10, 100, 10)),
        (LEVEL, np.linspace(0, 10_000, 4)),
        (smc.EM(models.local_level, use_prior=True, init_params={"q": 5.0}), [100, 10, 10, 50, 30]),
    ],
)
def test_an_exact_filter_gives_the_likelihood_ratio_interval(estimator, values, nile_interval, threads):
    profile = pickle.loads(pickle.dumps(estimator.profile(KEY, {"q": values}, NILE)))
    np.testing.assert_allclose(profile.interval(0.95), nile_interval, atol=0.05)
    np.testing.assert_array_equal(profile.values[profile.is_given], np.unique(values))
    near = (profile.values >= 10) & (profile.values <= 100)
    truth = level_heights(NILE, profile.values[near])
    np.testing.assert_allclose(profile.log_likelihood[near], truth, atol=2e-3)
    reached = exact.local_level_log_likelihood(NILE, profile.values, profile.params["r"], 1000, 200)
    np.testing.assert_allclose(reached[near], truth, atol=2e-3)


@pytest.mark.exact
def test_more_points_and_other_data_compile_nothing():
    LEVEL.profile(KEY, {"q": np.linspace(10, 100, 4)}, NILE)
    with checks.compilations() as seen:
        LEVEL.profile(KEY, {"q": np.linspace(5, 120, 9)}, NILE[::-1])
    assert not seen


@pytest.mark.exact
@pytest.mark.parametrize(
    ("first", "last", "message"),
    [(30, 100, "lower values"), (10, 60, "higher values"), (150, 300, "the maximum, which is near 37.8")],
)
def test_values_that_do_not_bracket_are_refused(first, last, message):
    profile = LEVEL.profile(KEY, {"q": np.linspace(first, last, 5)}, NILE)
    with pytest.raises(ValueError, match=message):
        profile.interval()


@pytest.mark.exact
@pytest.mark.parametrize("first", [0.0, 0.1])
def test_an_interval_may_end_on_the_edge_of_the_support(first):
    y = np.random.default_rng(3).normal(1000, 100, len(NILE))
    q = np.arange(0.0, 20.0, 0.25)
    low, high = LEVEL.profile(KEY, {"q": np.linspace(first, 100, 5)}, y).interval()
    assert low == 0 and high == pytest.approx(ratio_interval(q, level_heights(y, q))[1], abs=0.05)


@pytest.mark.exact
def test_the_only_parameter_that_is_not_fixed():
    q = np.arange(10.0, 90.0, 0.25)
    estimator = smc.MaximumLikelihood(models.local_level, params={"r": 120.0})
    profile = estimator.profile(KEY, {"q": np.linspace(5, 100, 5)}, y=NILE)
    truth = ratio_interval(q, level_heights(NILE, q, np.array([120.0])))
    np.testing.assert_allclose(profile.interval(), truth, atol=0.05)
    assert profile.params == {}


TIMES = 1.5 + np.arange(40) / 40
TREND = 5 + 2 * TIMES + np.random.default_rng(1).normal(size=40)


def trend(y, spread=10.0):
    """The two coefficients are so correlated that a climb which stops early makes the interval short."""
    a = numpyro.sample("a", dist.Normal(0.0, spread))
    b = numpyro.param("b", 0.0)

    def step(x, row):
        x = numpyro.sample("x", dist.Normal(a + b * row[0], 0.4))
        numpyro.sample("y", dist.Normal(x, 0.9), obs=row[1])
        return x, None

    scan(step, 0.0, (jnp.asarray(TIMES), y))


def trend_heights(b):
    residuals = TREND - np.asarray(b)[:, None] * TIMES
    return stats.norm.logpdf(residuals, residuals.mean(1, keepdims=True), np.hypot(0.4, 0.9)).sum(1)


@pytest.mark.exact
def test_a_prior_does_not_count_even_if_the_estimator_uses_it():
    b = np.linspace(-1, 5, 601)
    profile = smc.MaximumLikelihood(trend, use_prior=True).profile(KEY, {"b": b[::100]}, TREND, 0.1)
    np.testing.assert_allclose(profile.interval(), ratio_interval(b, trend_heights(b)), atol=0.005)


def assert_ends_lie_at_the_cutoff(profile, heights, top):
    """The true fall to each end is the cutoff, within the error of two points that are precise to 0.12."""
    checks.assert_within_error(top - heights(profile.interval()), 0.12 * np.sqrt(2), CUTOFF)


@pytest.fixture
def threads(monkeypatch):
    """Two threads, however many cores there are."""
    monkeypatch.setattr(compiling, "num_threads", lambda: 2)
    monkeypatch.setattr(runs, "num_threads", lambda: 2)


@pytest.mark.heavy
@pytest.mark.exact
@pytest.mark.parametrize(
    ("estimator", "spread"),
    [
        (smc.MaximumLikelihood(trend, filter=SIR), 10.0),
        (smc.EM(trend, filter=SIR), 10.0),
        (smc.IteratedFiltering(trend, filter=SIR, num_starts=2, scale={"b": 0.05}), 10.0),
        (smc.IteratedFiltering(trend, filter=SIR, num_starts=2), 0.001),
        pytest.param(
            smc.EM(trend, filter=smc.ConditionalPF(num_particles=10), num_samples=20),
            10.0,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_particles_reach_the_profile_whatever_the_prior(estimator, spread, threads):
    profile = estimator.profile(KEY, {"b": np.linspace(-1, 5, 8)}, TREND, spread)
    top = trend_heights([np.polyfit(TIMES, TREND, 1)[0]])[0]
    assert_ends_lie_at_the_cutoff(profile, trend_heights, top)


@pytest.mark.heavy
@pytest.mark.exact
def test_threads_and_points_change_no_result_and_compile_nothing(request):
    estimator = smc.MaximumLikelihood(trend, filter=SIR, max_iterations=6)
    alone = estimator.profile(KEY, {"b": np.linspace(0, 4, 5)}, TREND)
    request.getfixturevalue("threads")
    with checks.compilations() as seen:
        together = estimator.profile(KEY, {"b": np.linspace(0, 4, 5)}, TREND)
    np.testing.assert_array_equal(together.log_likelihood, alone.log_likelihood)
    assert not seen


@pytest.mark.heavy
@pytest.mark.exact
def test_a_swarm_that_stalls_gives_no_interval():
    estimator = smc.IteratedFiltering(
        trend, filter=SIR, init_params={"a": 5.0, "b": 2.0}, scale=1e-6, max_iterations=3
    )
    profile = estimator.profile(KEY, {"b": np.linspace(-1, 5, 8)}, TREND)
    with pytest.raises(ValueError, match="did not reach their maximum"):
        profile.interval()


def bounded_noise(y):
    width = numpyro.sample("width", dist.HalfNormal(3.0))
    centre = numpyro.param("centre", 0.0)

    def step(x, y_t):
        x = numpyro.sample("x", Simulated(centre, 0.1))
        numpyro.sample("y", dist.Uniform(x - width, x + width), obs=y_t)
        return x, None

    scan(step, 0.0, y)


@pytest.mark.heavy
@pytest.mark.exact
def test_a_simulator_that_is_impossible_at_some_values():
    rng = np.random.default_rng(0)
    y = rng.uniform(-1, 1, 30) + rng.normal(0, 0.1, 30)

    def heights(widths):
        width = np.asarray(widths)[:, None, None]
        distance = np.abs(y - np.linspace(-0.3, 0.3, 121)[:, None])
        mass = stats.norm.sf(distance - width, 0, 0.1) - stats.norm.sf(distance + width, 0, 0.1)
        return np.log(mass / (2 * width)).sum(2).max(1)

    profile = smc.IteratedFiltering(bounded_noise, filter=SIR).profile(KEY, {"width": [0.1, 0.5, 1, 2]}, y)
    assert profile.log_likelihood[0] == -np.inf
    assert_ends_lie_at_the_cutoff(profile, heights, heights(np.linspace(0.7, 1.3, 121)).max())
    with pytest.raises(smc.ModelError, match="not finite at any of the values of 'width'"):
        smc.IteratedFiltering(bounded_noise, filter=SIR).profile(KEY, {"width": [1, 2, 3, 4]}, y * np.inf)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [smc.EM, smc.IteratedFiltering])
def test_a_panel(estimator):
    def heights(phis):
        start = np.nanmean(test_panels.Y, 0)
        return np.array([-optimize.minimize(lambda at, phi=phi: -height(phi, at), start).fun for phi in phis])

    height = test_panels.height
    profile = estimator(test_panels.units).profile(KEY, {"phi": np.linspace(-0.5, 1, 7)}, test_panels.Y)
    assert profile.params["levels"].shape == (len(profile.values), test_panels.COUNT)
    assert_ends_lie_at_the_cutoff(profile, heights, heights(np.linspace(0.2, 0.4, 5)).max())


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, form in forms.STRUCTURES.items() if "phi" in form.params])
def test_every_structure_of_model(name):
    form = forms.STRUCTURES[name]
    grid = {"phi": [0.2, 0.4, 0.6, 0.8]}
    profile = smc.MaximumLikelihood(form.model).profile(KEY, grid, *form.args, **form.kwargs)
    given = profile.is_given
    truth = [form.log_likelihood(phi) for phi in grid["phi"]]
    checks.assert_within_error(profile.log_likelihood[given], profile.log_likelihood_error[given], truth, 15)


def nested(y):
    top = numpyro.sample("top", dist.HalfNormal(1.0))
    q = numpyro.sample("q", dist.Uniform(0.0, top))
    pair = numpyro.param("pair", jnp.zeros(2))

    def step(x, y_t):
        x = numpyro.sample("x", dist.Normal(x + pair[0], q))
        numpyro.sample("y", dist.Normal(x + pair[1], top), obs=y_t)
        return x, None

    scan(step, 0.0, y)


FOUR = [1.0, 2.0, 3.0, 4.0]


@pytest.mark.parametrize(
    ("estimator", "grid", "message"),
    [
        (LEVEL, {"s": FOUR}, "names 's', but the parameters are 'q', 'r'"),
        (LEVEL, {"x0": FOUR}, "counts as initial state"),
        (LEVEL, {"q": FOUR, "r": FOUR}, "one parameter, not of 'q', 'r'"),
        (LEVEL, {"q": [-1.0, *FOUR]}, "-1 lies outside the support of 'q', which runs from 0 to inf"),
        (LEVEL, {"q": [np.nan, *FOUR]}, "must be finite"),
        (LEVEL, {"q": [1, 2, 2, 3]}, "at least 4 different values of 'q', not 3"),
        (LEVEL, {"q": [FOUR]}, "along one axis"),
        (LEVEL, {"q": "many"}, "a list or an array of numbers"),
        (LEVEL, NILE, "one parameter with its values"),
        (smc.EM(models.local_level, params={"q": 1.0}), {"q": FOUR}, "params fixes 'q'"),
        (smc.IteratedFiltering(nested), {"pair": FOUR}, "'pair' holds several"),
        (smc.IteratedFiltering(nested), {"q": FOUR}, "support of 'q' moves with 'top'"),
    ],
)
def test_bad_requests_are_refused(estimator, grid, message):
    with pytest.raises((ValueError, TypeError), match=message):
        estimator.profile(KEY, grid, NILE)
