import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats

import numpyro_smc as smc
from tests import exact
from tests.checks import KEY, assert_mean, replicate
from tests.models import (
    HMM_TRANSITION,
    Y,
    growth,
    growth_tables,
    hmm,
    hmm_tables,
    non_centred,
    observed_by,
    plain,
)
from tests.smoothing.test_smoothers import lagged, lagged_truth, with_initial

DATA = Y[:6]


def smoothed_by_two(pf, y, read, count=40, **options):
    def smooth(key):
        filter_key, backward_key = jax.random.split(key)
        return read(smc.two_filter(backward_key, pf.run(filter_key, y), **options))

    return replicate(smooth, count)


def wide_prior(t):
    numpyro.sample("x", dist.Normal(1.0, 2.0 + 0.1 * t))


def walk_back(t, following):
    numpyro.sample("x", dist.StudentT(5.0, 0.5 * following["x"], 1.0))


@pytest.mark.exact
@pytest.mark.heavy
@pytest.mark.parametrize(
    ("model", "truth", "options"),
    [
        pytest.param(lagged, lagged_truth(DATA), {}, marks=pytest.mark.versions),
        (lagged, lagged_truth(DATA), {"artificial_prior": wide_prior, "proposal": walk_back}),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (plain, exact.ar1(DATA), {"artificial_prior": wide_prior}),
                (plain, exact.ar1(DATA), {"proposal": walk_back}),
                (numpyro.handlers.substitute(non_centred, {"q": 0.7}), exact.ar1(DATA), {}),
            ]
        ),
    ],
)
def test_moments_and_modes_are_kalman_s(model, truth, options):
    def read(smoothed):
        return [with_initial(sites) for sites in (smoothed.mean(), smoothed.std(), smc.ps_map(smoothed))]

    mean, std, mode = smoothed_by_two(smc.SIR(model, num_particles=1000), DATA, read, **options)
    assert_mean(mean, truth.smooth_mean[:, 0])
    assert_mean(std, np.sqrt(truth.smooth_cov[:, 0, 0]))
    assert_mean(mode, truth.smooth_mean[:, 0])


@pytest.mark.heavy
@pytest.mark.exact
def test_observations_too_precise_for_the_filter():
    model = observed_by(lambda x, y_t: numpyro.sample("y", dist.Normal(x, 0.002), obs=y_t))
    y, truth = DATA / 2, exact.ar1(DATA / 2, r=0.002)
    mean, std, ess, filter_ess = smoothed_by_two(
        smc.SIR(model, num_particles=300), y, lambda one: (one.mean(), one.std(), one.ess, one.filtered.ess)
    )
    assert np.median(filter_ess) < 3 and np.median(ess) > 150
    assert_mean((mean["x"] - truth.smooth_mean[1:, 0]) / 0.002, 0.0)
    assert_mean(std["x"] / np.sqrt(truth.smooth_cov[1:, 0, 0]), 1.0)


@pytest.mark.heavy
@pytest.mark.exact
def test_positive_state_with_data_after_the_scan():
    def model(y):
        def step(x, y_t):
            x = numpyro.sample("x", dist.LogNormal(0.6 * jnp.log(x), 0.5))
            numpyro.deterministic("log_x", jnp.log(x))
            numpyro.sample("y", dist.Poisson(x), obs=y_t)
            return x, None

        last, _ = scan(step, numpyro.sample("x0", dist.LogNormal(0.0, 0.5)), y)
        numpyro.sample("last", dist.Poisson(last), obs=5)

    y, grid = np.array([0, 3, 1, 4]), np.linspace(0.004, 16, 2000)
    likelihoods = stats.poisson.pmf(y[:, None], grid)
    likelihoods[-1] *= stats.poisson.pmf(5, grid)
    transition = stats.lognorm.pdf(grid, 0.5, scale=grid[:, None] ** 0.6)
    smooth = exact.hidden_markov(stats.lognorm.pdf(grid, 0.5), transition, likelihoods)[2]
    means = smoothed_by_two(smc.SIR(model, num_particles=1000), y, lambda smoothed: smoothed.mean())
    assert_mean(with_initial(means, 1), smooth @ grid)
    assert_mean(means["log_x"], smooth[1:] @ np.log(grid))


@pytest.mark.heavy
@pytest.mark.exact
def test_discrete_states_with_both_functions():
    options = {
        "artificial_prior": lambda t: numpyro.sample("s", dist.Bernoulli(0.3)),
        "proposal": lambda t, later: numpyro.sample(
            "s", dist.Categorical(jnp.asarray(HMM_TRANSITION)[later["s"]])
        ),
    }
    pf = smc.SIR(hmm, num_particles=1000, params={"level": 1.5})
    means = smoothed_by_two(pf, DATA, lambda smoothed: smoothed.mean()["s"], **options)
    assert_mean(means, exact.hidden_markov(*hmm_tables(DATA, 1.5))[2][1:, 1])


@pytest.mark.exact
def test_single_step():
    means = smoothed_by_two(smc.SIR(plain, num_particles=500), Y[:1], lambda one: with_initial(one.mean()))
    assert_mean(means, exact.ar1(Y[:1]).smooth_mean[:, 0])


@pytest.mark.slow
@pytest.mark.parametrize("smoother", [lambda key, filtered: smc.forward_backward(filtered), smc.two_filter])
def test_densities_and_modes_converge_on_a_grid_s(smoother):
    y, grid = np.array([3.1, 0.4, 1.8, 9.5, 0.2, 5.0, 12.0, 2.2]), np.linspace(-30, 30, 2401)
    smooth = exact.hidden_markov(*growth_tables(y, grid))[2][1:]
    width = grid[1] - grid[0]
    # A parabola through the top three points, because the estimates are finer than the grid.
    left, top, right = (np.log(smooth[np.arange(len(y)), smooth.argmax(1) + step]) for step in (-1, 0, 1))
    true_modes = grid[smooth.argmax(1)] + width * (right - left) / (2 * (2 * top - left - right))
    assert np.abs(smooth @ grid - grid[smooth.argmax(1)]).max() > 1, "some rows must have two modes"

    def estimates(size):
        def measure(key):
            filter_key, backward_key = jax.random.split(key)
            smoothed = smoother(backward_key, smc.SIR(growth, num_particles=size).run(filter_key, y))
            logs = jax.lax.map(
                lambda t: smc.marginal_log_density(smoothed, t, {"x": grid}), jnp.arange(len(y))
            )
            modes = smc.ps_map(smoothed, refine=True)["x"]
            return jnp.exp(logs) * width, modes

        return replicate(measure, 20)

    def errors(masses, modes):
        return np.abs(masses - smooth).sum(2).mean(), np.median(np.abs(modes - true_modes))

    # Sixteen times the particles should give a quarter of the error.
    rough, fine = estimates(125), estimates(2000)
    assert np.all(np.array(errors(*fine)) < np.array(errors(*rough)) / 2)
    beside_mode = np.abs(grid - grid[smooth.argmax(1), None]) < 0.5
    assert_mean((fine[0] * beside_mode).sum(2), (smooth * beside_mode).sum(1))


def test_refusals():
    discrete = smc.SIR(hmm, num_particles=10, params={"level": 1.5}).run(KEY, DATA)
    with pytest.raises(smc.ModelError, match=r"discrete site 's'.*forward_backward"):
        smc.two_filter(KEY, discrete)
    with pytest.raises(smc.ModelError, match=r"must sample the sites and shapes \{'s': \(\)\}, not \{'x'"):
        smc.two_filter(KEY, discrete, artificial_prior=wide_prior, proposal=walk_back)
    with pytest.raises(TypeError, match="NumPyro functions"):
        smc.two_filter(KEY, discrete, artificial_prior={"s": dist.Bernoulli(0.5)})
