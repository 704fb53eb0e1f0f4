"""Each kind of move on associations must lead to the exact posterior."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import numpyro_smc as smc
from numpyro_smc.mcmc.tracking_engine import TrackingEngine
from numpyro_smc.particles.streams import fast_key
from numpyro_smc.tracking import Sightings, moves
from numpyro_smc.tracking.association import draw_deaths
from numpyro_smc.tracking.links import Links
from numpyro_smc.tracking.particles import Path
from numpyro_smc.tracking.specification import is_affine, scene_of
from tests.checks import assert_mean, replicate
from tests.tracking.enumeration import features
from tests.tracking.models import PARAMS, PROBLEMS, walkers


def assert_converges(problem, *stages, count=6000):
    """Many short chains, from all clutter, against the enumeration after each stage (move, repeats)."""
    pf = smc.RBMCDA(problem.model, num_particles=3, params=PARAMS, ess_threshold=0.9)
    model, size = pf._read(problem.data, {}), len(problem.times)

    def chain(key):
        scene, path = (
            scene_of(model, "extended"),
            Path(jnp.zeros(size, jnp.int32), jnp.full(size, size, jnp.int32)),
        )
        found = []
        for (move, repeats), own in zip(stages, jax.random.split(key, len(stages)), strict=True):
            keys = jax.random.split(own, repeats + 1)
            path = jax.lax.scan(
                lambda path, key, move=move: (move(pf, model, key, path), None), path, keys[1:]
            )[0]
            deaths = (
                path.deaths
                if scene.prior.has_latent_deaths
                else draw_deaths(keys[0], scene.prior, scene.timeline)
            )
            found.append((path.labels, Links.of(path.labels).num_live(deaths, from_birth=True)[-1]))
        return found

    truth = problem.exact()
    for labels, num_live in replicate(chain, count):
        assert_mean(features(labels[:, problem.is_present]), truth.expect(features(truth.labels)))
        assert_mean(num_live, truth.expect(truth.num_live))


def sweep(pf, model, key, path, is_affine=True, breadth=32):
    return moves.sweep(scene_of(model, "extended"), is_affine, breadth, key, path, 1)


def reconnect_alone(pf, model, key, path):
    """In a full sweep the other move would hide a small bias."""
    links = Links.of(path.labels)
    sweeper = moves._Sweep(scene_of(model, "extended"), True, 32, links)
    links, deaths = sweeper.run(fast_key(key), moves._Sweep.reconnect, links, path.deaths)
    return Path(links.labels(), deaths)


def conditional_filter(pf, model, key, path):
    sites = TrackingEngine(pf._plan(model)).move_path(model, key, {"c": path.labels, "_deaths": path.deaths})[
        0
    ]
    return Path(sites["c"], sites["_deaths"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lifetimes", pytest.param("scans", marks=pytest.mark.slow)])
def test_sweeps_reach_the_posterior_and_the_conditional_filter_keeps_it(name):
    assert_converges(PROBLEMS[name], (sweep, 10), (conditional_filter, 15))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lifetimes", "scans"])
def test_reconnecting_keeps_the_posterior(name):
    assert_converges(PROBLEMS[name], (sweep, 8), (reconnect_alone, 6), count=20_000)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lifetimes", "scans"])
def test_sweeps_for_nonlinear_models(name):
    assert_converges(PROBLEMS[name], (lambda *arguments: sweep(*arguments, is_affine=False), 12))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lifetimes", "scans"])
def test_too_few_candidates_keep_the_posterior(name):
    assert_converges(PROBLEMS[name], (sweep, 10), (lambda *arguments: sweep(*arguments, breadth=1), 20))


@pytest.mark.parametrize("name", PROBLEMS)
def test_joint_density(name):
    problem = PROBLEMS[name]
    scene = scene_of(
        smc.RBMCDA(problem.model, num_particles=1, params=PARAMS)._read(problem.data, {}), "extended"
    )
    truth, size = problem.exact(), len(problem.times)
    chosen = np.array([1, 2, 1, 0, 2, 1])
    labels = jnp.zeros(size, jnp.int32).at[np.flatnonzero(problem.is_present)].set(chosen)
    # Where deaths are latent, target 2 dies before the last row or lives on.
    options = (5, 6) if name == "lifetimes" else (size,)
    joint = jax.jit(lambda death: scene.log_joint(Links.of(labels), jnp.full(size, size).at[4].set(death)))
    found = np.logaddexp.reduce([joint(death) for death in options])
    np.testing.assert_allclose(found, np.log(truth.joint[(truth.labels == chosen).all(1)].sum()), rtol=1e-5)


@pytest.mark.parametrize(
    ("mean", "expected"),
    [
        (lambda x, dt: jnp.exp(-dt) * x + 1, True),
        (lambda x, dt: jnp.sin(x), False),
        (lambda x, dt: x - dt * (x > 0), False),
        (lambda x, dt: x % 2, False),
    ],
)
def test_only_affine_models_take_the_backward_pass(mean, expected):
    model = walkers(Sightings(0.5), transition=lambda x, dt: (mean(x, dt), dt * jnp.eye(1)))
    assert is_affine(smc.RBMCDA(model, num_particles=1)._read(PROBLEMS["worked"].data, {})) == expected
