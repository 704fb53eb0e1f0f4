"""Loops are strict about types, so every compiled program is traced in float64 too."""

import jax
import numpy as np
import pytest
from numpyro import handlers

import numpyro_smc as smc
from tests.checks import KEY
from tests.models import Y, ar1
from tests.tracking.models import PROBLEMS
from tests.tracking.varied import OPTIONS, Varied

CASES = {"scan": (ar1, (Y,))} | {
    name: (PROBLEMS[name].model, PROBLEMS[name].data) for name in ("lifetimes", "scans")
}
CASES["varied"] = Varied(*OPTIONS).model, Varied().data


@pytest.mark.exact
@pytest.mark.parametrize(
    ("name", "kernel"),
    [
        pytest.param("scan", smc.PMMH, marks=pytest.mark.versions),
        pytest.param("scan", smc.ParticleGibbs, marks=pytest.mark.versions),
        pytest.param("lifetimes", smc.ParticleGibbs, marks=pytest.mark.slow),
        ("scans", smc.ParticleGibbs),
        pytest.param("varied", smc.ParticleGibbs, marks=pytest.mark.slow),
        ("lifetimes", smc.PMMH),
        pytest.param("scans", smc.PMMH, marks=pytest.mark.slow),
    ],
)
def test_kernels_keep_their_types(kernel, name):
    model, data = CASES[name]
    sampler = kernel(model, num_particles=4)

    def two_states(key):
        first = sampler.init(key, 10, None, data, {})
        return first, sampler.sample(first, data, {})

    with jax.enable_x64():
        first, second = jax.eval_shape(two_states, KEY)
    assert first.potential_energy.dtype == np.float64
    assert [leaf.dtype for leaf in jax.tree.leaves(first)] == [leaf.dtype for leaf in jax.tree.leaves(second)]


@pytest.mark.parametrize("name", ["lifetimes", "scans"])
def test_simulation(name):
    with jax.enable_x64():
        labels = jax.eval_shape(
            lambda key: handlers.seed(PROBLEMS[name].model, key)(PROBLEMS[name].times, None), KEY
        )
    assert labels.shape == PROBLEMS[name].times.shape


@pytest.mark.exact
def test_tracking_far_from_the_origin():
    def model(y):
        smc.multi_target(
            "c",
            times=np.arange(3),
            birth=(np.array([3.5e6]), np.eye(1)),
            transition=smc.tracking.random_walk(0.0),
            observation=smc.tracking.position_sensor(1.0, 1),
            association=smc.tracking.Sightings(1e-9),
            obs=y,
        )

    with jax.enable_x64():
        tracks = smc.RBMCDA(model, num_particles=2).run(KEY, 3.5e6 + np.array([0.1, 0.2, 0.5])).tracks()
    np.testing.assert_allclose(tracks.mean - 3.5e6, 0.8 / 4, atol=1e-6)
