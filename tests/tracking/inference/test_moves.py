"""Each kind of move on associations must lead to the exact posterior."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import numpyro_smc as smc
from numpyro_smc.particles.streams import fast_key
from numpyro_smc.tracking import Sightings
from numpyro_smc.tracking.inference import matchings, moves, starting
from numpyro_smc.tracking.inference.matchings import Gate
from numpyro_smc.tracking.inference.particles import Association
from numpyro_smc.tracking.model.links import Links
from numpyro_smc.tracking.model.priors.association import draw_deaths
from numpyro_smc.tracking.model.reading import is_affine, tracking_model_of
from tests.checks import assert_mean, replicate
from tests.tracking.enumeration import features
from tests.tracking.models import PARAMS, PROBLEMS, walkers

slow = pytest.mark.slow


def assert_converges(problem, *stages, count=6000):
    """Many short chains, from no links, against the enumeration after each stage (move, repeats)."""
    pf = smc.RBMCDA(problem.model, num_particles=3, params=PARAMS, ess_threshold=0.9)
    model = pf.read(problem.data, {})

    def chain(key):
        tracking = tracking_model_of(model, "extended")
        path = starting.sparsest(tracking)[0]
        found = []
        for (move, repeats), own in zip(stages, jax.random.split(key, len(stages)), strict=True):
            keys = jax.random.split(own, repeats + 1)
            path = jax.lax.scan(
                lambda path, key, move=move: (move(pf, model, key, path), None), path, keys[1:]
            )[0]
            deaths = path.deaths if tracking.prior.has_latent_deaths else draw_deaths(keys[0], tracking.prior)
            found.append((path.labels, Links.of(path.labels).num_live(deaths, from_birth=True)[-1]))
        return found

    truth = problem.exact()
    expected = truth.expect(features(truth.labels))
    is_tested = (expected == 0) | (expected > 20 / count)  # too few chains show the others
    for labels, num_live in replicate(chain, count):
        assert_mean(features(labels[:, problem.is_present])[:, is_tested], expected[is_tested])
        assert_mean(num_live, truth.expect(truth.num_live))


def sweep(pf, model, key, path, is_affine=True, breadth=32):
    tracking = tracking_model_of(model, "extended")
    tracking.is_affine = is_affine
    return moves.sweep(tracking, breadth, key, path, 1)


def reconnect_alone(pf, model, key, path):
    """In a full sweep the other move would hide a small bias."""
    links = Links.of(path.labels)
    sweeper = moves._Sweep(tracking_model_of(model, "extended"), 32, links)
    links, deaths = sweeper.run(fast_key(key), moves._Sweep.reconnect, links, path.deaths)
    return Association(links.labels(), deaths)


def rematch(gate, kinds=(False, True), is_affine=True):
    def move(pf, model, key, path):
        tracking, (key, last_key) = tracking_model_of(model, "extended"), jax.random.split(fast_key(key))
        tracking.is_affine = is_affine
        sweeper, links = matchings._Sweep(tracking, gate), Links.of(path.labels)
        links = sweeper.run(key, links._replace(is_target=tracking.is_present), kinds)
        return path._replace(labels=sweeper.labels(last_key, links))

    return move


def conditional_filter(pf, model, key, path):
    sites = pf.algorithm.prepared(model).move_path(model, key, {"c": path.labels, "_deaths": path.deaths})[0]
    return Association(sites["c"], sites["_deaths"])


@pytest.mark.exact
@pytest.mark.heavy
def test_sweeps_reach_the_posterior():
    assert_converges(PROBLEMS["marked sightings"], (sweep, 15))


@pytest.mark.exact
@pytest.mark.heavy
def test_matchings_reach_the_posterior():
    assert_converges(PROBLEMS["all options"], (rematch(Gate(2, 2)), 15), count=3000)


@slow
@pytest.mark.parametrize(
    ("name", "move", "count"),
    [
        ("marked sightings", sweep, 6000),
        ("lifetimes", sweep, 6000),
        ("all options", rematch(Gate(2, 2)), 3000),
    ],
)
def test_the_conditional_filter_keeps_the_posterior(name, move, count):
    assert_converges(PROBLEMS[name], (move, 15), (conditional_filter, 15), count=count)


@pytest.mark.heavy
@pytest.mark.exact
def test_reconnecting_keeps_the_posterior():
    assert_converges(PROBLEMS["lifetimes"], (sweep, 8), (reconnect_alone, 6), count=20_000)


@pytest.mark.heavy
@pytest.mark.exact
def test_sweeps_for_nonlinear_models():
    assert_converges(PROBLEMS["lifetimes"], (lambda *arguments: sweep(*arguments, is_affine=False), 12))


@slow
def test_too_few_candidates_keep_the_posterior():
    assert_converges(
        PROBLEMS["lifetimes"], (sweep, 10), (lambda *arguments: sweep(*arguments, breadth=1), 20)
    )


@slow
@pytest.mark.parametrize(
    ("name", "move"),
    [
        ("scans", rematch(Gate(2, 2), [False])),
        ("scans", rematch(Gate(2, 2), [True])),
        ("scans", rematch(Gate(1, 1))),
        ("all options", rematch(Gate(2, 2), is_affine=False)),
    ],
    ids=["rows with their tails", "rows alone", "scans in parts", "nonlinear"],
)
def test_each_kind_of_matching_keeps_the_posterior(name, move):
    problem = PROBLEMS[name]
    truth, size = problem.exact(), len(problem.is_present)
    labels = jnp.zeros((len(truth.labels), size), jnp.int32).at[:, problem.is_present].set(truth.labels)

    def exact_draw(pf, model, key, path):
        return path._replace(labels=jax.random.choice(key, labels, p=truth.joint / truth.joint.sum()))

    assert_converges(problem, (exact_draw, 1), (move, 6))


@pytest.mark.parametrize("name", ["worked", "lifetimes", pytest.param("scans", marks=pytest.mark.exact)])
def test_joint_density(name):
    problem = PROBLEMS[name]
    tracking = tracking_model_of(
        smc.RBMCDA(problem.model, num_particles=1, params=PARAMS).read(problem.data, {}), "extended"
    )
    truth, size = problem.exact(), len(problem.times)
    chosen = np.array([1, 2, 1, 0, 2, 1])
    labels = jnp.zeros(size, jnp.int32).at[np.flatnonzero(problem.is_present)].set(chosen)
    # Where deaths are latent, target 2 dies before the last row or lives on.
    options = (5, 6) if name == "lifetimes" else (size,)
    joint = jax.jit(lambda death: tracking.log_joint(Links.of(labels), jnp.full(size, size).at[4].set(death)))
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
    assert is_affine(smc.RBMCDA(model, num_particles=1).read(PROBLEMS["worked"].data, {})) == expected
