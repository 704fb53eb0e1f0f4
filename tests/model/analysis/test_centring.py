"""Models written with noise, which get a transition density by a change of variables."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam

import numpyro_smc as smc
from numpyro_smc.model.reader import read_model
from tests import exact
from tests.checks import KEY, assert_mean, replicate
from tests.models import Y

DATA = Y[:5]


def noise(name="noise", shape=()):
    return numpyro.sample(name, dist.Normal().expand(shape))


def stepping(move, start=0.0):
    def model(y):
        def step(x, y_t):
            x = move(x)
            numpyro.sample("y", dist.Normal(jax.tree.leaves(x)[0].ravel()[0]), obs=y_t)
            return x, None

        scan(step, start, y)

    return model


def recorded_aside(x):
    x = jnp.sin(x) + 0.5 * noise()
    numpyro.deterministic("x", x)
    return x


def through_its_mean(x):
    mean = numpyro.deterministic("mean", x + numpyro.sample("drift", dist.Normal()))
    return numpyro.deterministic("x", mean + noise())


def reparameterised(x):
    with numpyro.handlers.reparam(config={"x": LocScaleReparam(0)}):
        return numpyro.sample("x", dist.Normal(0.8 * x, 0.7))


def random_scale(x):
    return numpyro.deterministic("x", x + numpyro.sample("scale", dist.LogNormal()) * noise())


@pytest.mark.parametrize(
    ("move", "coordinates"),
    [
        (recorded_aside, ("x",)),
        (reparameterised, ("x",)),
        (through_its_mean, ("mean", "x")),
        (random_scale, ("scale", "x")),
        (lambda x: numpyro.deterministic("x", 2 * numpyro.deterministic("half", x + noise())), ("half",)),
        (lambda x: numpyro.deterministic("x", x + noise() ** 3), None),
        (lambda x: numpyro.deterministic("x", jnp.abs(x + noise())), None),
        (lambda x: numpyro.deterministic("x", x + numpyro.sample("n", dist.Poisson(2.0))), None),
        (lambda x: numpyro.deterministic("x", x + noise(shape=(2,)).sum()), None),
    ],
)
def test_which_sites_stand_in_for_the_noise(move, coordinates):
    model = read_model(stepping(move), (DATA,), {})
    assert (None if model.structure.obstacle else model.coordinates) == coordinates


def test_a_lag_that_only_the_recorded_state_reads_is_refused():
    def model(y):
        def step(lags, y_t):
            numpyro.sample("y", dist.Normal(lags[0]), obs=y_t)
            return (numpyro.deterministic("x", lags[0] - 0.5 * lags[1] + noise()), lags[0]), None

        scan(step, (0.0, 0.0), y)

    assert "computed from the previous" in read_model(model, (DATA,), {}).structure.obstacle


F, L = np.array([[1.0, 1.0], [0.0, 0.9]]), np.array([[0.3, 0.0], [0.4, 0.5]])


def with_matrix(factor):
    return stepping(lambda x: numpyro.deterministic("x", F @ x + factor @ noise(shape=(2,))), jnp.zeros(2))


@pytest.mark.heavy
@pytest.mark.exact
def test_vector_state():
    def estimates(key):
        filtered = smc.SIR(with_matrix(jnp.asarray(L)), num_particles=1000).run(key, DATA)
        smoothed = smc.forward_backward(filtered)
        return smoothed.mean()["x"], smc.ps_map(smoothed, refine=True)["x"], smc.pf_map(filtered)["x"]

    truth = exact.kalman(DATA, F, L @ L.T, [[1, 0]], 1.0, [0, 0], np.zeros((2, 2)))
    mean, smoothed_mode, filtered_mode = replicate(estimates, 30)
    assert_mean(mean, truth.smooth_mean[1:])
    assert_mean(smoothed_mode, truth.smooth_mean[1:])
    assert_mean(filtered_mode, truth.filter_mean)


def test_noise_of_lower_rank_is_refused():
    filtered = smc.SIR(with_matrix(jnp.array([[0.1, 0.7], [0.3, 2.1]])), num_particles=5).run(KEY, DATA)
    with pytest.raises(smc.ModelError, match="'noise' does not move 'x' in every direction"):
        smc.pf_map(filtered)


def scale_of_the_state(gaps, y):
    def step(previous, row):
        x = numpyro.deterministic("x", 0.8 * previous + row[0] * (0.3 + jnp.abs(previous)) * noise())
        numpyro.sample("y", dist.Normal(x - 0.5 * previous), obs=row[1])
        return x, None

    scan(step, numpyro.sample("x0", dist.Normal()), (gaps, y))


@pytest.mark.exact
@pytest.mark.heavy
@pytest.mark.parametrize("gaps", [[1.0, 1.0, 1.0], [1.0, 0.0, 1.0]])
def test_ancestor_sampling_leaves_the_posterior_invariant(gaps):
    # Rejection sampling gives exact draws of the posterior.
    rng, y, gaps = np.random.default_rng(0), np.array([1.2, -0.5, 0.8]), np.array(gaps)
    x, shocks = [rng.normal(size=1_000_000)], rng.normal(size=(3, 1_000_000))
    for t in range(3):
        x.append(0.8 * x[t] + gaps[t] * (0.3 + np.abs(x[t])) * shocks[t])
    x = np.array(x).T
    kept = rng.uniform(size=len(x)) < np.exp(-0.5 * np.square(y - x[:, 1:] + 0.5 * x[:, :-1]).sum(1))

    def move(key, x0, shocks):
        filter_key, path_key = jax.random.split(key)
        pf = smc.ConditionalPF(
            scale_of_the_state, num_particles=3, ancestor_sampling=True, reference={"x0": x0, "noise": shocks}
        )
        path = smc.ancestral_sample(path_key, pf.run(filter_key, gaps, y), num_samples=1)
        return jnp.append(path["x0"], path["x"])

    old = x[kept]
    new = jax.jit(jax.vmap(move))(jax.random.split(KEY, len(old)), old[:, 0], shocks.T[kept])
    assert np.mean(np.abs(new[:, 0] - old[:, 0]) > 1e-4) > 0.3
    assert_mean(np.hstack([new - old, np.abs(new) - np.abs(old), np.diff(new) ** 2 - np.diff(old) ** 2]), 0.0)
