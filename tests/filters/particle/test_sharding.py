"""One filter over several devices, and over several processes on this machine."""

import json
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import numpyro_smc as smc
from tests import exact
from tests.checks import KEY, assert_chain_moments, assert_mean, run_chains
from tests.models import AR1, Y, ar1, plain

ROOT = Path(__file__).parents[3]


def sharded(num_particles, model=plain, **options):
    return smc.SIR(model, num_particles=num_particles, mesh=jax.make_mesh((2,), ("n",)), **options)


@pytest.mark.heavy
@pytest.mark.exact
@pytest.mark.versions
@pytest.mark.parametrize(("size", "threshold"), [(6, 1.0), pytest.param(8, 0.7, marks=pytest.mark.slow)])
def test_likelihood_and_weighted_paths_are_unbiased(size, threshold):
    def run(key):
        result = sharded(size, ess_threshold=threshold).run(key, Y[:5])
        return result.log_likelihood, smc.fixed_lag(result, lag=5).mean()["x"]

    truth = exact.ar1(Y[:5])
    estimates, means = jax.lax.map(run, jax.random.split(KEY, 2000))
    ratios = np.exp(np.asarray(estimates) - truth.log_likelihood)
    assert_mean(ratios, 1.0)
    assert_mean(ratios[:, None] * np.asarray(means), truth.smooth_mean[1:, 0])


@pytest.mark.versions
def test_no_device_holds_the_whole_cloud():
    compiled = jax.jit(lambda key: sharded(1234).run(key, Y)).lower(KEY).compile()
    shapes = set(re.findall(r"\w\[([\d,]+)\]", compiled.as_text()))
    assert "20,617" in shapes and not any("1234" in shape for shape in shapes)
    assert "all-to-all" in compiled.as_text()


@pytest.mark.slow
def test_a_sharded_result_exports():
    idata = smc.to_inference_data(smc.forward_backward(sharded(8).run(KEY, Y)), num_samples=3)
    assert idata.smoothing["x"].shape == (20, 8) and np.isfinite(idata.posterior["x"]).all()


def test_bad_mesh():
    with pytest.raises(ValueError, match="multiple of 2"):
        sharded(101)
    with pytest.raises(TypeError, match=r"jax\.make_mesh"):
        smc.SIR(plain, num_particles=4, mesh=jax.devices())
    with pytest.raises(ValueError, match="Leave mesh out"):
        smc.ParticleGibbs(ar1, filter=sharded(8, None)).init(KEY, 0, None, (Y,), {})


@pytest.mark.slow
def test_in_pmmh():
    grid = np.linspace(0.005, 4.995, 500)
    log_posterior = np.array([exact.ar1(Y[:6], q=q).log_likelihood for q in grid]) - grid**2 / 2
    kernel = smc.PMMH(ar1, filter=sharded(16, None, params={"phi": AR1["phi"]}))
    draws = run_chains(kernel, Y[:6], num_chains=1).get_samples(group_by_chain=True)
    assert_chain_moments(draws["q"], *exact.grid_moments(grid, log_posterior))


WORKER = """
import json, sys, jax
jax.config.update("jax_num_cpu_devices", 2)
address = f"127.0.0.1:{sys.argv[1]}"
jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)
import numpyro_smc as smc
from tests.models import Y, plain

pf = smc.SIR(plain, num_particles=400, mesh=jax.make_mesh((jax.device_count(),), ("n",)))
result = pf.run(jax.random.key(0), Y)
print(json.dumps({
    "estimates": [float(pf.log_likelihood(jax.random.key(seed), Y)) for seed in range(40)],
    "mean": result.mean()["x"].tolist(),
    "held": [shard.data.shape for shard in result.particles["x"].addressable_shards],
}))
"""


@pytest.mark.slow
def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    commands = [[sys.executable, "-c", WORKER, str(port), str(rank)] for rank in range(2)]
    workers = [subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True) for command in commands]
    try:
        first, second = (
            json.loads(worker.communicate(timeout=240)[0].splitlines()[-1]) for worker in workers
        )
    finally:
        for worker in workers:
            worker.kill()
    assert first == second and first["held"] == [[20, 100], [20, 100]]
    assert_mean(np.exp(np.array(first["estimates"]) - exact.ar1(Y).log_likelihood), 1.0)


@pytest.mark.slow
def test_a_recommended_size_suits_the_mesh():
    pf = smc.SIR(plain, num_particles=10, mesh=jax.make_mesh((2,), ("n",)))
    with pytest.warns(smc.SMCWarning, match="variance is still"):
        assert smc.recommend_num_particles(KEY, pf, Y, target_variance=0.01, max_particles=15) == 14
