"""Results that are stored and go on elsewhere, and streams that reuse a key."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan

import numpyro_smc as smc
from tests.checks import KEY, assert_mean

Y = np.random.default_rng(0).normal(size=12).cumsum()


def drifting(y, noise=0.5, bend=jax.nn.softplus):
    def step(carry, y_t):
        x, count = carry
        regime = numpyro.sample("regime", dist.Normal(bend(count), 0.1))
        x = numpyro.sample("x", dist.Normal(x + 0.1 * regime, q))
        numpyro.sample("y", dist.Normal(x, noise), obs=y_t)
        return (x, count + 1.0), None

    q = numpyro.sample("q", dist.HalfNormal())
    scan(step, (numpyro.sample("x0", dist.Normal()), 0.0), y)


def targets(times, y, speed=1.0):
    smc.multi_target(
        "c",
        times=times,
        obs=y,
        birth=dist.Normal(0.0, 2.0),
        transition=smc.tracking.random_walk(speed),
        observation=smc.tracking.position_sensor(1.0, 1),
        association=smc.tracking.Sightings(birth_prob=0.3),
    )


FIXED = {"params": {"q": 1.0}}
FILTERS = {
    "SIR": smc.SIR(drifting, num_particles=50, **FIXED),
    "Gaussian": smc.GaussianFilter(drifting, **FIXED),
    "RaoBlackwellized": smc.RaoBlackwellizedPF(drifting, num_particles=20, marginalize="x", **FIXED),
    "LiuWest": smc.LiuWest(drifting, num_particles=50),
    "RBMCDA": smc.RBMCDA(targets, num_particles=20),
}


def chunk(name, rows):
    return (np.arange(12.0)[rows], Y[rows, None]) if name == "RBMCDA" else (Y[rows],)


def second_half(name, result):
    return float(FILTERS[name].resume(result, KEY, *chunk(name, slice(6, 12))).log_likelihood)


@pytest.mark.exact
@pytest.mark.parametrize(
    "names",
    [
        pytest.param(["SIR"], marks=pytest.mark.versions),
        ["Gaussian", "RaoBlackwellized", "LiuWest", "RBMCDA"],
    ],
    ids=["SIR", "the others"],
)
def test_a_pickled_result_resumes_in_a_new_process(names, tmp_path):
    results = {name: FILTERS[name].run(KEY, *chunk(name, slice(6))) for name in names}
    (tmp_path / "results").write_bytes(pickle.dumps(results))
    code = (
        f"import pickle, sys; from {__name__} import second_half\n"
        "print(*(second_half(*item) for item in pickle.load(open(sys.argv[1], 'rb')).items()))"
    )
    root = Path(__file__).parents[__name__.count(".")]
    here = [second_half(*item) for item in results.items()]
    for hash_seed in "16":  # they order NumPyro's sets differently
        done = subprocess.run(
            [sys.executable, "-c", code, tmp_path / "results"],
            capture_output=True,
            cwd=root,
            env=os.environ | {"PYTHONHASHSEED": hash_seed},
        )
        assert done.returncode == 0, done.stderr.decode()
        np.testing.assert_allclose(np.array(done.stdout.split(), float), here, rtol=1e-5)


@pytest.mark.parametrize("name", ["SIR", "Gaussian"])
def test_a_pickled_result_refuses_another_model(name):
    pf = FILTERS[name]
    stored = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(pf.run(KEY, Y[:6])))))
    for change, site in [({"noise": 0.6}, "'y'"), ({"bend": jnp.sin}, "'regime'")]:
        with pytest.raises(smc.ModelError, match=f"{site} is not computed as"):
            pf.resume(stored, KEY, Y[6:], **change)


@pytest.mark.exact
def test_a_tracker_notices_another_model():
    pf, later = FILTERS["RBMCDA"], chunk("RBMCDA", slice(6, 12))
    result = pf.run(KEY, *chunk("RBMCDA", slice(6)))
    with pytest.warns(smc.SMCWarning, match="transition of multi_target differs"):
        pf.resume(result, KEY, *later, speed=2.0)
    with pytest.raises(smc.ModelError, match="transition of multi_target differs"):
        pf.resume(pickle.loads(pickle.dumps(result)), KEY, *later, speed=2.0)


@pytest.mark.exact
def test_a_batch_of_results_can_be_pickled_but_not_resumed():
    pf = FILTERS["SIR"]
    batch = pickle.loads(pickle.dumps(jax.vmap(lambda key: pf.run(key, Y[:6]))(jax.random.split(KEY, 2))))
    with pytest.raises(ValueError, match="part of a batch"):
        pf.resume(jax.tree.map(lambda leaf: leaf[0], batch), KEY, Y[6:])


def test_one_key_gives_fresh_noise_at_every_step():
    def walk(y):
        def step(x, y_t):
            x = numpyro.sample("x", dist.Normal(x, 1.0))
            numpyro.sample("y", dist.Normal(x, 1.0), obs=y_t)
            return x, None

        scan(step, 0.0, y)

    pf, gap = smc.SIR(walk, num_particles=4000), np.full(1, np.nan)
    result = pf.run(KEY, gap)
    for _ in range(8):
        result = pf.resume(result, KEY, gap)
    assert_mean(np.square(result.particles["x"][0]), 9.0)


@pytest.mark.exact
def test_one_key_gives_fresh_associations_at_every_step():
    # Measurements that say nothing leave each row a birth with its prior probability, whatever came before.
    def blind(times):
        smc.multi_target(
            "c",
            times=times,
            obs=np.zeros((len(times), 1)),
            birth=dist.Normal(0.0, 1.0),
            transition=smc.tracking.random_walk(1.0),
            observation=lambda x: (0 * x, jnp.eye(1)),
            association=smc.tracking.Sightings(birth_prob=0.5),
        )

    pf = smc.RBMCDA(blind, num_particles=2000, ess_threshold=0)
    result = pf.run(KEY, np.zeros(1))
    for time in range(1, 5):
        result = pf.resume(result, KEY, np.full(1, float(time)))
    assert_mean(np.square(result.num_targets - 3.0), 1.0)
