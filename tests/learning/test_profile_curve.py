"""Intervals from given points, whose true curve is known in closed form."""

import pickle

import matplotlib.figure
import numpy as np
import pytest
from scipy import optimize, stats

import numpyro_smc as smc
from tests import checks

Z = stats.norm.ppf(0.975)
VALUES = np.linspace(-4.0, 4.0, 17)
PEAK = -(VALUES**2) / 2


def result(heights, error=0.0, values=VALUES, edges=(-np.inf, np.inf), failed=()):
    return smc.ProfileResult(
        name="a",
        values=np.array(values),
        is_given=np.ones(len(values), bool),
        log_likelihood=np.array(heights),
        log_likelihood_error=np.full(len(values), error),
        params={},
        converged=~np.isin(values, failed),
        _edges=edges,
        _is_exact=error == 0,
    )


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_an_exact_quadratic_gives_the_normal_interval(level):
    np.testing.assert_allclose(result(PEAK).interval(level), stats.norm.interval(level), atol=0.02)


def test_precise_points_are_not_smoothed_out_of_their_skew():
    def height(scale):
        return -6 * (np.log(scale) + 0.5 / scale**2 - 0.5)

    values = np.array([0.45, 0.55, 0.7, 0.85, 1.0, 1.3, 1.6, 2.0, 2.5, 3.2])
    truth = [optimize.brentq(lambda at: height(at) + Z**2 / 2, *ends) for ends in [(0.4, 1), (1, 3)]]
    np.testing.assert_allclose(result(height(values), 0.02, values).interval(), truth, rtol=0.02)


def test_the_cutoff_is_that_of_the_monte_carlo_adjusted_profile():
    # With few points a quadratic fits them all, and the error of its top is that of least squares.
    error = 0.45
    values = np.linspace(-3.0, 3.0, 7)
    monte_carlo_variance = error**2 / np.square(values).sum()
    low, high = result(-(values**2) / 2, error, values).interval()
    unadjusted = result(-(values**2) / 2, 0.0, values).interval()[1]
    assert low == pytest.approx(-high, abs=0.01)
    # The smoother is less sure than least squares, and no less sure than two single points are.
    assert Z**2 * monte_carlo_variance < high**2 - unadjusted**2 < 2 * error**2


@pytest.mark.exact
def test_noisy_intervals_cover():
    # The estimate is standard normal around the true value 0. The fits fall short by unknown amounts.
    rng = np.random.default_rng(0)
    values = np.linspace(-8.0, 8.0, 21)
    covered = []
    for estimate in rng.normal(size=600):
        noise = rng.normal(0.0, 0.4, len(values)) - rng.exponential(0.3, len(values))
        low, high = result(noise - (values - estimate) ** 2 / 2, 0.4, values).interval(0.8)
        covered.append(low < 0 < high)
    checks.assert_frequencies(np.array(covered, int), [0.2, 0.8])


def test_an_interval_spans_all_peaks_that_are_high_enough():
    low, high = result(-2 * (np.abs(VALUES) - 2) ** 2).interval()
    np.testing.assert_allclose([low, high], [-2 - Z / 2, 2 + Z / 2], atol=0.02)


def test_only_an_edge_of_the_support_may_end_an_interval():
    assert result(PEAK[7:], values=VALUES[7:], edges=(-0.5, np.inf)).interval()[0] == -0.5
    with pytest.raises(ValueError, match=r"do not bracket the 95% interval.*lower values"):
        result(PEAK[7:], values=VALUES[7:], edges=(-1.0, np.inf)).interval()


def test_failures_matter_only_where_they_decide_the_interval():
    heights = PEAK.copy()
    heights[[0, 1, 10]] = -np.inf, np.nan, np.nan
    np.testing.assert_allclose(result(heights, failed=[3.5]).interval(), [-Z, Z], atol=0.02)


@pytest.mark.parametrize(
    ("profile", "message"),
    [
        (result(PEAK, failed=[2.0]), "a = 2, but the other parameters did not reach"),
        (result(PEAK, failed=[0.0]), "a = 0, but the other parameters did not reach"),
        (result(np.where(VALUES < 2, PEAK, np.nan)), "a = 2, but the log-likelihood is NaN"),
        (result(np.where(VALUES < 2, PEAK, -np.inf)), "between 1.5 and 2, where the profile is too steep"),
        (result(PEAK, 0.8), "too noisy"),
    ],
)
def test_a_doubtful_interval_is_refused_but_can_be_plotted(profile, message):
    with pytest.raises(ValueError, match=message):
        profile.interval()
    ax = profile.plot(ax=matplotlib.figure.Figure().subplots())
    assert ax.lines and not ax.patches


def test_the_picture_shades_the_interval():
    ax = result(PEAK, 0.1).plot(0.9, ax=matplotlib.figure.Figure().subplots())
    (band,) = ax.patches
    shaded = ax.transData.inverted().transform(band.get_extents())[:, 0]
    np.testing.assert_allclose(shaded, stats.norm.interval(0.9), atol=0.03)
    assert ax.get_xlabel() == "a"


def test_the_result_is_immutable_also_after_a_pickle():
    stored = pickle.dumps(result(PEAK, 0.1))
    profile = pickle.loads(stored)
    assert b"restore" in stored and profile.interval() == result(PEAK, 0.1).interval()
    with pytest.raises(ValueError, match="read-only"):
        profile.values[0] = 0
    with pytest.raises(AttributeError):
        profile.name = "b"
    with pytest.raises(ValueError, match="level is a probability"):
        profile.interval(95)
