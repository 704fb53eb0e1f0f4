"""The second parameter update of particle Gibbs, alone and in the kernel."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.flatten_util import ravel_pytree
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive
from scipy import stats

import numpyro_smc as smc
from numpyro_smc.mcmc.gibbs import forms, interweaving
from numpyro_smc.model.dynamics import Dynamics
from numpyro_smc.model.parameters import ParameterSpace
from tests import exact
from tests.checks import KEY, assert_chain_moments, assert_mean, replicate, run_chains
from tests.models import Y, ar1, hmm, non_centred, unrecorded_noise

MISSING = np.full(4, np.nan)


def medley(y):
    """Sites that place one another, a vector, a plate, and two that have no other form."""
    theta = numpyro.sample("theta", dist.Normal(0.0, 0.5).expand([2]))
    q = jnp.exp(theta[0])

    def step(x, y_t):
        regime = numpyro.sample("regime", dist.Bernoulli(logits=x + theta[1]))
        x = numpyro.sample("x", dist.Normal(theta[1] * jnp.sin(x) + regime, q * (1.5 + jnp.tanh(x))))
        size = numpyro.sample("size", dist.LogNormal(0.1 * x, 0.3))
        root = jnp.array([[q, 0.0], [theta[1], size]])
        pair = numpyro.sample("pair", dist.MultivariateNormal(jnp.array([x, 0.0]), scale_tril=root))
        with numpyro.plate("units", 2):
            numpyro.sample("unit", dist.Laplace(pair[1], q))
        numpyro.sample("y", dist.Normal(x, 1.0), obs=y_t)
        return x, None

    scan(step, numpyro.sample("x0", dist.Normal(theta[1], q)), y)


def chaotic(y, observed=True):
    rate = numpyro.sample("rate", dist.Uniform(5.0, 6.0))

    def step(x, y_t):
        x = numpyro.sample("x", dist.Normal(rate * jnp.sin(3 * x), 3.0))
        numpyro.sample("y", dist.Normal(x, 1.0), obs=y_t if observed else None)
        return x, None

    scan(step, 0.5, y)


def read(function, y):
    return smc.ParticleGibbs(function)._read((y,), {})


def prior_draw(function, model, key, y):
    sites = Predictive(smc.skip_missing(function), num_samples=1)(key, y)
    space = ParameterSpace(model)
    sites = {name: sites[name][0] for name in (*model.drawn, *model.states)}
    path = {name: value for name, value in sites.items() if name not in space.names}
    return space.position(space.unconstrain({name: sites[name] for name in space.names})), path


def test_only_models_with_another_form_are_interwoven():
    found = [forms.has_other_form(read(model, Y)) for model in (ar1, non_centred, hmm, unrecorded_noise)]
    assert found == [True, True, False, False]


@pytest.mark.exact
@pytest.mark.parametrize("function", [medley, non_centred])
def test_the_forms_are_inverses_and_the_jacobian_is_right(function):
    model = read(function, MISSING)

    @jax.jit
    def compare(key):
        position, path = prior_draw(function, model, key, MISSING)
        dynamics = Dynamics(model.given(ParameterSpace(model).constrain(position)[0]))
        held = forms.hold(dynamics, path)
        flat, unravel = ravel_pytree({name: held[name] for name in held if name != "regime"})

        def released(flat):
            new = forms.release(dynamics, held | unravel(flat))[0]
            return ravel_pytree({name: new[name] for name in path if name != "regime"})[0]

        new, log_jacobian = forms.release(dynamics, held)
        found = {name: new[name] for name in path}, log_jacobian
        return (path, jnp.linalg.slogdet(jax.jacfwd(released)(flat))[1]), found

    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-4), *compare(KEY))


def moved_prior_draws(function, y, count):
    model = read(function, y)

    def move(key):
        draw_key, key = jax.random.split(key)
        position, path = prior_draw(function, model, draw_key, y)
        steps = interweaving.Interweaving(0.3 * jnp.eye(len(position)), 0.0)
        return (position, path), interweaving.interweave(model, key, steps, position, path, 0, False)[1:]

    return jax.device_get(replicate(move, count))


@pytest.mark.exact
@pytest.mark.parametrize("function", [medley, non_centred])
def test_the_move_alone_keeps_the_prior_when_all_data_is_missing(function):
    before, after = moved_prior_draws(function, MISSING, 20_000)
    assert (before[0] != after[0]).mean() > 0.9
    old, new = (
        np.tanh(np.column_stack([leaf.reshape(20_000, -1) for leaf in jax.tree.leaves(draws)]))
        for draws in (before, after)
    )
    assert_mean(new - old, 0.0)
    assert_mean(new**2 - old**2, 0.0)


@pytest.mark.exact
def test_a_path_that_chaos_does_not_let_us_recover_stays():
    sites = Predictive(chaotic, num_samples=1)(KEY, np.zeros(200), observed=False)
    model, path, position = read(chaotic, np.asarray(sites["y"][0])), {"x": sites["x"][0]}, jnp.zeros(1)
    move = jax.jit(interweaving.interweave)
    steps, moved, moved_path = move(model, KEY, interweaving.start(position), position, path, 0, False)
    assert steps.accept_prob == 0 and moved == position
    np.testing.assert_array_equal(moved_path["x"], path["x"])


@pytest.mark.heavy
@pytest.mark.exact
@pytest.mark.parametrize(
    ("function", "params"), [(ar1, {"phi": 0.8}), pytest.param(non_centred, {}, marks=pytest.mark.slow)]
)
def test_posterior_of_a_noise_scale(function, params):
    grid = np.linspace(0.005, 4.995, 500)
    log_posterior = np.array([exact.ar1(Y, q=q).log_likelihood for q in grid]) + stats.halfnorm.logpdf(grid)
    mcmc = run_chains(
        smc.ParticleGibbs(function, num_particles=8, params=params),
        Y,
        num_samples=10_000,
        num_chains=1,
        extra_fields=["interweaving.accept_prob"],
    )
    assert 0.2 < mcmc.get_extra_fields()["interweaving.accept_prob"].mean() < 0.7
    found = mcmc.get_samples(group_by_chain=True)["q"]
    assert_chain_moments(found, *exact.grid_moments(grid, log_posterior), min_ess=1000)
