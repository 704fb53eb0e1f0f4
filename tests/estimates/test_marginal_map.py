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
from tests.models import Y, hmm, hmm_tables, plain


def modes(pf, y, count):
    def both(key):
        filtered = pf.run(key, y)
        return smc.pf_map(filtered), smc.ps_map(smc.forward_backward(filtered))

    return replicate(both, count)


@pytest.mark.heavy
@pytest.mark.versions
def test_gaussian_modes_are_kalman_means_with_data_at_both_ends():
    def model(y):
        x0 = numpyro.sample("x0", dist.Normal())
        numpyro.sample("first", dist.Normal(x0), obs=2.0)

        def step(x, y_t):
            x = numpyro.sample("x", dist.Normal(0.8 * x, 0.7))
            numpyro.sample("y", dist.Normal(x), obs=y_t)
            return x, None

        last, _ = scan(step, x0, y.at[-1].set(jnp.nan))
        numpyro.sample("last", dist.Normal(last), obs=y[-1])

    truth = exact.kalman(Y[:6], 0.8, 0.49, 1.0, 1.0, 1.0, 0.5)
    filtered, smoothed = modes(smc.SIR(model, num_particles=1000), jnp.asarray(Y[:6]), 30)
    assert_mean(filtered["x"], truth.filter_mean[:, 0])
    assert_mean(smoothed["x"], truth.smooth_mean[1:, 0])
    assert_mean(smoothed["x0"], truth.smooth_mean[0, 0])
    # The heaviest particle, or any single draw, would be off by about one posterior sd of 0.6.
    assert np.abs(smoothed["x"] - truth.smooth_mean[1:, 0]).max() < 0.3


@pytest.mark.heavy
@pytest.mark.exact
def test_skewed_modes_are_those_of_a_grid_in_constrained_space():
    def model(y):
        def step(x, y_t):
            x = numpyro.sample("x", dist.LogNormal(0.6 * jnp.log(x), 0.5))
            numpyro.sample("y", dist.Poisson(x), obs=y_t)
            return x, None

        scan(step, numpyro.sample("x0", dist.LogNormal(0.0, 0.5)), y)

    y, grid = np.array([0, 3, 1, 4]), np.linspace(0.004, 12, 3000)
    width = grid[1] - grid[0]
    transition = stats.lognorm.pdf(grid, 0.5, scale=grid[:, None] ** 0.6) * width
    _, forward, smooth = exact.hidden_markov(
        stats.lognorm.pdf(grid, 0.5) * width, transition, stats.poisson.pmf(y[:, None], grid)
    )
    filtered, smoothed = modes(smc.SIR(model, num_particles=1500), y, 20)
    assert np.all(forward @ grid - grid[forward.argmax(1)] > 0.15), "the modes must differ from the means"
    assert_mean(filtered["x"], grid[forward.argmax(1)])
    assert_mean(np.column_stack([smoothed["x0"], smoothed["x"]]), grid[smooth.argmax(1)])


@pytest.mark.heavy
@pytest.mark.exact
def test_discrete_modes():
    y = np.array([1.6, 0.45, 1.9, -0.4, 1.0, -0.6])
    _, forward, smooth = exact.hidden_markov(*hmm_tables(y, 1.5))
    assert np.any(forward.argmax(1) != smooth[1:].argmax(1))
    filtered = smc.SIR(hmm, num_particles=4000, params={"level": 1.5}).run(KEY, y)
    smoothed = smc.ps_map(smc.forward_backward(filtered))
    # With 4000 particles a probability is off by about 0.01.
    assert min(np.abs(forward - 0.5).min(), np.abs(smooth - 0.5).min()) > 0.04
    np.testing.assert_array_equal(smc.pf_map(filtered)["s"], forward.argmax(1))
    np.testing.assert_array_equal(np.append(smoothed["s0"], smoothed["s"]), smooth.argmax(1))


@pytest.mark.heavy
@pytest.mark.exact
def test_refined_smoothed_modes_are_kalman_means():
    def refined(key):
        smoothed = smc.forward_backward(smc.SIR(plain, num_particles=500).run(key, Y[:4]))
        found = smc.ps_map(smoothed, refine=True)
        return jnp.append(found["x0"], found["x"])

    assert_mean(replicate(refined, 30), exact.ar1(Y[:4]).smooth_mean[:, 0])


def random_walk(y):
    """Model A of the pf-MAP paper: the observation is much sharper than the transition."""

    def step(x, y_t):
        x = numpyro.sample("x", dist.Normal(x, 1.0))
        numpyro.sample("y", dist.Normal(x, 0.1), obs=y_t)
        return x, None

    scan(step, numpyro.sample("x0", dist.Normal(0.0, 2**0.5)), y)


@pytest.mark.heavy
@pytest.mark.exact
def test_refined_modes_are_far_closer_than_any_particle():
    rng = np.random.default_rng(0)
    y = rng.normal(size=50).cumsum() + rng.normal(0.0, 0.1, 50)
    truth = exact.kalman(y, 1.0, 1.0, 1.0, 0.01, 0.0, 2.0).filter_mean[:, 0]

    def estimates(key):
        filtered = smc.SIR(random_walk, num_particles=1000).run(key, y)
        thinned = smc.pf_map(filtered, refine=True, num_candidates=20, num_components=20)
        return smc.pf_map(filtered)["x"], thinned["x"]

    plain, refined = (np.sqrt(np.square(x - truth).mean(0)).mean() for x in replicate(estimates, 10))
    assert refined < 0.0005 and plain < 0.008


@pytest.mark.exact
def test_refinement_keeps_to_the_support_and_leaves_discrete_sites():
    def model(y):
        def step(state, y_t):
            shares, level = state
            s = numpyro.sample("s", dist.Bernoulli(0.4))
            shares = numpyro.sample("shares", dist.Dirichlet(2.0 + 5.0 * shares))
            # The mode of `level` can lie on the edge of a support that moves with the state.
            level = numpyro.sample("level", dist.Uniform(level - 1.0, level + 1.0))
            numpyro.sample("y", dist.Normal(level + s + 3 * shares[0], 0.5), obs=y_t)
            return (shares, level), None

        scan(step, (jnp.ones(3) / 3, numpyro.sample("level0", dist.Exponential())), y)

    filtered = smc.SIR(model, num_particles=300).run(KEY, Y[:5] + 2)
    for result, mode in [(filtered, smc.pf_map), (smc.forward_backward(filtered), smc.ps_map)]:
        rough, fine = mode(result), mode(result, refine=True)
        np.testing.assert_array_equal(fine["s"], rough["s"])
        np.testing.assert_allclose(fine["shares"].sum(1), 1.0, rtol=1e-5)
        before, after = (
            np.array(
                [
                    smc.marginal_log_density(result, t, {name: sites[name][t] for name in filtered.particles})
                    for t in range(5)
                ]
            )
            for sites in (rough, fine)
        )
        assert np.all(after >= before) and np.mean(after - before) > 0.01
    assert fine["level0"] >= 0


@pytest.mark.exact
def test_an_observation_that_later_code_reads_stays_at_its_data():
    def model(y):
        def step(carry, y_t):
            x = numpyro.sample("x", dist.Normal(0.5 * carry[0] + 0.3 * carry[1], 1.0))
            return (x, numpyro.sample("y", dist.Normal(x, 0.5), obs=y_t)), None

        scan(step, (0.0, 0.0), y)

    filtered = smc.SIR(model, num_particles=256).run(KEY, np.array([2.0, 3.0, np.nan, -1.0]))
    modes = smc.pf_map(filtered, refine=True)
    np.testing.assert_array_equal(modes["y"][np.array([0, 1, 3])], [2.0, 3.0, -1.0])
    np.testing.assert_allclose(modes["x"][0], 2.0 / 1.25, atol=2e-3)
    on_data, beside = smc.marginal_log_density(filtered, 0, {"x": 1.0, "y": [2.0, 1.0]})
    assert on_data > beside == -np.inf
    with pytest.raises(smc.ModelError, match="gaps of site 'y'"):
        smc.two_filter(KEY, filtered)
