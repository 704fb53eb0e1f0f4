"""Estimators on independent series, against maxima of likelihoods in NumPy."""

import pickle

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import optimize, stats

import numpyro_smc as smc
from tests.checks import KEY

LENGTH, COUNT = 15, 6


def units(y, noise=dist.Normal):
    phi = numpyro.sample("phi", dist.Uniform(-1.0, 1.0))
    levels = numpyro.sample("levels", dist.Normal(0.0, 2.0).expand([COUNT]))

    def step(x, y_t):
        x = numpyro.sample("x", noise(phi * x, 1.0))
        numpyro.sample("y", dist.Normal(levels + x, 0.7), obs=y_t)
        return x, None

    scan(step, jnp.zeros(COUNT), y)


def covariance(phi):
    root = np.linalg.inv(np.eye(LENGTH) - phi * np.eye(LENGTH, k=-1))
    return root @ root.T + 0.49 * np.eye(LENGTH)


Y = np.random.default_rng(0).multivariate_normal(np.zeros(LENGTH), covariance(0.5), COUNT).T + np.arange(
    COUNT
)
Y[10:, 0] = np.nan


def height(phi, levels):
    return sum(
        stats.multivariate_normal.logpdf(one[seen], cov=covariance(float(phi))[seen][:, seen])
        for one, seen in zip((Y - np.asarray(levels)).T, ~np.isnan(Y.T), strict=True)
    )


def nearly_normal(mean, scale):
    """A family that no exact filter takes."""
    return dist.StudentT(1000.0, mean, scale)


SIR, SLOW = smc.SIR(num_particles=1000), pytest.mark.slow


@pytest.mark.heavy
@pytest.mark.exact
@pytest.mark.parametrize(
    ("estimator", "noise", "name", "tolerance"),
    [
        (smc.EM(units), dist.Normal, "GaussianFilter", 1e-3),
        (smc.IteratedFiltering(units, num_starts=2), dist.Normal, "SIR", 0.5),
        pytest.param(smc.MaximumLikelihood(units), dist.Normal, "GaussianFilter", 1e-3, marks=SLOW),
        pytest.param(smc.MaximumLikelihood(units), nearly_normal, "SIR", 0.2, marks=SLOW),
        pytest.param(smc.EM(units, filter=SIR), dist.Normal, "SIR", 0.2, marks=SLOW),
    ],
)
def test_series_are_filtered_apart(estimator, noise, name, tolerance):
    top = -optimize.minimize(lambda at: -height(at[0], at[1:]), np.append(0.5, np.nanmean(Y, 0))).fun
    fit = pickle.loads(pickle.dumps(estimator.run(KEY, Y, noise)))
    assert fit.converged and top - height(**fit.params) < tolerance
    assert abs(fit.log_likelihood - top) < 3 * tolerance
    assert (fit.describe()["filter"], fit.describe()["num_series"]) == (name, COUNT)


@pytest.mark.slow
def test_a_fit_to_a_panel_predicts():
    fit = smc.MaximumLikelihood(units).run(KEY, Y)
    ahead = smc.predict(KEY, fit, np.vstack([Y, np.full((1, COUNT), np.nan)]))
    assert ahead["x"].shape[1:] == (LENGTH + 1, COUNT)


@pytest.mark.slow
def test_joint_map_searches_each_series():
    fit = smc.JointMAP(units, params={"phi": 0.5}, filter=smc.SIR(num_particles=400), tolerance=0.02).run(
        KEY, Y
    )
    # With normal noise, the joint mode of the levels is their generalised least-squares estimate.
    top = optimize.minimize(lambda at: -height(0.5, at), np.nanmean(Y, 0))
    assert fit.states["x"].shape == Y.shape and -top.fun - height(0.5, fit.params["levels"]) < 1
