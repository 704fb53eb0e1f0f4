"""Buffers of lags: finding their length, and ancestor sampling through them."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import NUTS, Gibbs
from scipy import stats

import numpyro_smc as smc
from numpyro_smc.model.reader import read_model
from numpyro_smc.proposals import Linearized
from tests import exact
from tests.checks import assert_chain_moments, assert_frequencies, assert_mean, replicate, run_chains
from tests.models import Y

THREE = jnp.zeros(3)
BUFFERS = {
    "tuple": (lambda lags, x, t: (x, *lags[:-1]), (0.0, 0.0, 0.0)),
    "concatenate": (lambda lags, x, t: jnp.concatenate([x[None], lags[:-1]]), THREE),
    "append": (lambda lags, x, t: jnp.append(lags[1:], x), THREE),
    "array": (lambda lags, x, t: jnp.array([x, lags[0], lags[1]]), THREE),
    "roll": (lambda lags, x, t: jnp.roll(lags, 1).at[0].set(x), THREE),
    "ring": (lambda lags, x, t: lags.at[t % 3].set(x), THREE),
    "functions of lags": (lambda lags, x, t: (x, jnp.sin(lags[0]), lags[0] + lags[1]), (0.0, 0.0, 0.0)),
}
OTHERS = {
    "sum": (lambda lags, x, t: (x, lags[1] + lags[0]), (0.0, 0.0)),
    "sum in an array": (lambda lags, x, t: jnp.array([x, lags[0], lags[2] + x]), THREE),
    "swap": (lambda lags, x, t: (lags[1] + x, lags[0]), (0.0, 0.0)),
}


@pytest.mark.parametrize("is_noise", [False, True])
@pytest.mark.parametrize("name", BUFFERS | OTHERS)
def test_the_number_of_lags(name, is_noise):
    push, first = (BUFFERS | OTHERS)[name]

    def model(y):
        def step(lags, row):
            if is_noise:
                x = numpyro.deterministic("x", sum(lags) / 4 + numpyro.sample("noise", dist.Normal()))
            else:
                x = numpyro.sample("x", dist.Normal(sum(lags) / 4))
            numpyro.sample("y", dist.Normal(x), obs=row[0])
            return push(lags, x, row[1]), None

        scan(step, first, (y, np.arange(len(y))))

    structure = read_model(model, (Y,), {}).structure
    assert structure.num_lags == (3 if name in BUFFERS else None)
    assert "computed from the previous" in structure.obstacle


BINARY = np.array([0.9, np.nan, 0.2, 1.1, -0.1, 0.7])


def binary(push, first):
    def model(y):
        def step(lags, y_t):
            s = numpyro.sample("s", dist.Bernoulli(0.1 + 0.1 * lags[0] + 0.7 * lags[2]))
            numpyro.sample("y", dist.Normal(s - 0.5 * lags[1]), obs=y_t)
            return push(lags, s.astype(float), None), None

        scan(step, first, y)

    return model


def binary_posterior(keeps_third):
    paths = np.array(list(itertools.product([0, 1], repeat=len(BINARY))))
    padded = np.pad(paths, ((0, 0), (3, 0)))
    third = np.zeros_like(paths) if keeps_third else padded[:, :-3]
    if keeps_third:
        third[:, 1:] = paths[:, :1]
    log_joint = stats.bernoulli.logpmf(paths, 0.1 + 0.1 * padded[:, 2:-1] + 0.7 * third).sum(1)
    log_joint += np.nansum(stats.norm.logpdf(BINARY, paths - 0.5 * padded[:, 1:-2]), 1)
    return paths, np.exp(log_joint) / np.exp(log_joint).sum()


def sweep_binary(model, keeps_third=False, **options):
    """Checks that a sweep keeps the posterior, and returns how often it changes the first state."""
    paths, posterior = binary_posterior(keeps_third)

    def move(key):
        start_key, filter_key, path_key = jax.random.split(key, 3)
        old = jax.random.choice(start_key, jnp.asarray(paths), p=posterior)
        pf = smc.ConditionalPF(model, num_particles=2, reference={"s": old}, **options)
        new = smc.ancestral_sample(path_key, pf.run(filter_key, BINARY), num_samples=1)["s"][0]
        return new @ 2 ** jnp.arange(len(BINARY))[::-1], new[0] != old[0]

    outcomes, moved = replicate(move, 200_000)
    assert_frequencies(outcomes, posterior)
    return moved.mean()


@pytest.mark.heavy
@pytest.mark.exact
@pytest.mark.parametrize("name", ["roll", pytest.param("tuple", marks=pytest.mark.slow)])
def test_the_posterior_is_invariant_and_early_states_move(name):
    model = binary(*BUFFERS[name])
    # With too few lags no ancestor would change, and the two would differ by a standard error of 0.001.
    assert sweep_binary(model) > sweep_binary(model, ancestor_sampling=False) + 0.005


@pytest.mark.slow
def test_an_array_that_only_looks_like_a_buffer_stays_exact():
    def model(y):
        def step(lags, row):
            s = numpyro.sample("s", dist.Bernoulli(0.1 + 0.1 * lags[0] + 0.7 * lags[2]))
            numpyro.sample("y", dist.Normal(s - 0.5 * lags[1]), obs=row[0])
            # The last element keeps the first state for good.
            return lags.at[1].set(lags[0]).at[0].set(s).at[jnp.where(row[1] == 0, 2, 0)].set(s), None

        scan(step, THREE, (y, np.arange(len(y))))

    assert read_model(model, (BINARY,), {}).structure.num_lags == 3
    assert sweep_binary(model, keeps_third=True) > 0


GAPPY = np.where(np.arange(8) == 3, np.nan, Y[:8])


def two_lags(is_noise):
    def model(y):
        phi = numpyro.sample("phi", dist.Uniform(-1.0, 0.0))

        def step(lags, y_t):
            mean = 0.3 * lags[0] + phi * lags[1]
            if is_noise:
                x = numpyro.deterministic("x", mean + 0.5 * numpyro.sample("noise", dist.Normal()))
            else:
                x = numpyro.sample("x", dist.Normal(mean, 0.5))
            numpyro.sample("y", dist.Normal(x, 0.7), obs=y_t)
            return jnp.append(x, lags[:-1]), None

        scan(step, numpyro.sample("x0", dist.Normal().expand([2])), y)

    return model


def two_lags_exact(phi):
    return exact.kalman(GAPPY, [[0.3, phi], [1, 0]], np.diag([0.25, 0]), [1, 0], 0.49, [0, 0], np.eye(2))


@pytest.mark.heavy
@pytest.mark.exact
@pytest.mark.parametrize("is_noise", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_gaussian_posterior_is_invariant_with_a_proposal_and_a_gap(is_noise):
    # Every state is linear in the standard normal draws: the two initial lags, and each step's noise.
    rows = list(np.eye(10)[[1, 0]])
    for noise in np.eye(10)[2:]:
        rows.append(0.3 * rows[-1] - 0.9 * rows[-2] + 0.5 * noise)
    states, is_seen = np.array(rows[2:]), ~np.isnan(GAPPY)
    covariance = np.linalg.inv(np.eye(10) + states[is_seen].T @ states[is_seen] / 0.49)
    mean = covariance @ states[is_seen].T @ GAPPY[is_seen] / 0.49

    def move(key):
        start_key, filter_key, path_key = jax.random.split(key, 3)
        old = jax.random.multivariate_normal(start_key, mean, covariance)
        reference = {"x0": old[:2], "x": states @ old} | ({"noise": old[2:]} if is_noise else {})
        options = {"params": {"phi": -0.9}, "reference": reference, "proposal": Linearized()}
        filtered = smc.ConditionalPF(two_lags(is_noise), num_particles=3, **options).run(filter_key, GAPPY)
        new = smc.ancestral_sample(path_key, filtered, num_samples=1)["x"][0]
        return new - states @ mean, jnp.abs(new[0] - reference["x"][0]) > 1e-4

    errors, moved = replicate(move, 40_000)
    assert moved.mean() > 0.15
    assert_mean(errors, 0.0)
    assert_mean(errors[:, :, None] * errors[:, None], states @ covariance @ states.T)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["states", "noise", "block"])
def test_kernels(kind):
    model, grid = smc.skip_missing(two_lags(kind == "noise")), np.linspace(-0.995, -0.005, 100)
    kernel = smc.ParticleGibbs(model, num_particles=4)
    if kind == "block":
        kernel = Gibbs([(smc.ConditionalSMC(model, num_particles=4), ["x0", "x"]), (NUTS(model), None)])
    found = run_chains(kernel, GAPPY, num_samples=20_000, num_chains=1).get_samples(group_by_chain=True)
    log_posterior = np.array([two_lags_exact(phi).log_likelihood for phi in grid])
    assert_chain_moments(found["phi"], *exact.grid_moments(grid, log_posterior))
