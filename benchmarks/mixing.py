"""ESS per second on the thirty-target study, beside plain particle Gibbs: `python -m benchmarks.mixing`."""

import time

import arviz as az
import jax
import numpy as np

import numpyro_smc as smc
from examples.thirty_targets import TRUTH, homing, scattered_starts, simulate

NUM_CHAINS = 4
WATCHED = [*TRUTH, "c_count"]
# Each gets about the same time.
KERNELS = {
    "Default": ({}, 1000),
    "Plain, 8 particles": ({"association_sweeps": 0}, 2400),
    "Plain, 64 particles": ({"association_sweeps": 0, "num_particles": 64}, 500),
}


def measure(options, num_iterations):
    """The last three quarters of the draws, and the seconds that all took, without compilation."""
    kernel = smc.ParticleGibbs(homing, **options)
    data = simulate()[:2]
    num_warmup = num_iterations // 4

    def chain(state):
        def step(state, _):
            state = kernel.sample(state, data, {})
            return state, {name: state.z[name] for name in WATCHED}

        return jax.lax.scan(step, state, length=num_iterations)[1]

    start = jax.pmap(lambda key, given: kernel.init(key, num_warmup, given, data, {}))
    states = jax.block_until_ready(
        start(jax.random.split(jax.random.key(0), NUM_CHAINS), scattered_starts(NUM_CHAINS))
    )
    compiled = jax.pmap(chain).lower(states).compile()
    began = time.perf_counter()
    draws = jax.device_get(compiled(states))
    return {
        name: value[:, num_warmup:].astype(float) for name, value in draws.items()
    }, time.perf_counter() - began


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", NUM_CHAINS)
    print(
        "\n| Particle Gibbs | Seconds | Smallest ESS | Largest R-hat | ESS per second |\n"
        + "| --- " * 5
        + "|"
    )
    for label, setting in KERNELS.items():
        draws, seconds = measure(*setting)
        ess = np.min([az.ess(value) for value in draws.values()])
        rhat = np.max([az.rhat(value) for value in draws.values()])
        print(f"| {label} | {seconds:.0f} | {ess:.0f} | {rhat:.2f} | {ess / seconds:.2f} |", flush=True)
