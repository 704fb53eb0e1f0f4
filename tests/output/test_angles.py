"""Plots and exports of a heading that crosses the cut at pi."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats

import numpyro_smc as smc
from tests.checks import KEY

TURNING = np.angle(np.exp(1j * (np.pi + 0.4 * np.arange(24))))


def heading(y):
    def step(x, y_t):
        x = numpyro.sample("x", dist.VonMises(x + 0.4, 30.0))
        numpyro.sample("y", dist.VonMises(x, 20.0), obs=y_t)
        return x, None

    scan(step, np.pi - 0.4, y)


@pytest.fixture(scope="module")
def filtered():
    return smc.SIR(heading, num_particles=300).run(KEY, TURNING)


def test_lines_and_bands_do_not_streak(filtered):
    ax = smc.plot_states(filtered, truth=TURNING, levels=[0.9])
    for line in ax.lines:
        heights = line.get_ydata()
        assert np.nanmax(np.abs(np.diff(heights))) < 1 and np.nanmax(heights) - np.nanmin(heights) > 6
    for band in ax.collections:
        for path in band.get_paths():
            assert np.abs(np.diff(path.vertices[:, 1])).max() < 1.5
    plt.close("all")


@pytest.mark.versions
def test_arviz_summarises_an_angle_on_the_circle(filtered):
    idata = smc.to_inference_data(filtered, num_samples=200)
    draws, summary = idata.posterior["x"].values[0], az.summary(idata, round_to=6)
    # For a spread of 0.2, the line's mean and sd differ from the circle's in third order.
    means = summary["mean"].to_numpy(float)
    np.testing.assert_allclose(np.exp(1j * means), np.exp(1j * stats.circmean(draws, axis=0)), atol=0.01)
    np.testing.assert_allclose(summary["sd"].to_numpy(float), stats.circstd(draws, axis=0), atol=0.01)
    terms = stats.vonmises.logpdf(TURNING, 20.0, draws)
    np.testing.assert_allclose(idata.log_likelihood["y"].values[0], terms, atol=1e-3)
