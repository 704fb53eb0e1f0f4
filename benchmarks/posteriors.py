"""One timed chain, for `posterior_speed`: `python -m benchmarks.posteriors < task.json`.

Each builder does its imports, and gives the function that is timed. That returns each parameter's draws.
"""

import functools
import json
import sys
import time
import warnings

import numpy as np

from benchmarks.posterior_peers import PEERS


def in_numpyro(sampler, case, data, num_warmup, num_samples, seed):
    import jax
    from numpyro.infer import MCMC, NUTS, init_to_median

    import numpyro_smc as smc
    from benchmarks.posterior_models import CASES

    nuts = functools.partial(NUTS, init_strategy=init_to_median)
    bootstrap = functools.partial(smc.PMMH, num_particles=CASES[case].bootstrap)
    kernel = {
        "tuned": nuts,
        "nuts": nuts,
        "bootstrap": bootstrap,
        "pmmh": smc.PMMH,
        "gibbs": smc.ParticleGibbs,
    }[sampler]
    model = CASES[case].tuned if sampler == "tuned" else CASES[case].plain

    def run():
        mcmc = MCMC(kernel(model), num_warmup=num_warmup, num_samples=num_samples, progress_bar=False)
        mcmc.run(jax.random.key(seed), *data)
        return {name: np.asarray(mcmc.get_samples()[name]) for name in CASES[case].parameters}

    return run


def main():
    task = json.load(sys.stdin)
    sampler = task.pop("sampler")
    task["data"] = [np.array(part) for part in task["data"]]
    run = PEERS[sampler](**task) if sampler in PEERS else in_numpyro(sampler, **task)
    with warnings.catch_warnings(record=True) as caught:
        began = time.perf_counter()
        began_cpu = time.process_time()
        draws = run()
        report = {"seconds": time.perf_counter() - began, "cpu_seconds": time.process_time() - began_cpu}
    report["warnings"] = [str(one.message) for one in caught if one.category.__name__ == "SMCWarning"]
    print(json.dumps(report | {"draws": {name: values.tolist() for name, values in draws.items()}}))


if __name__ == "__main__":
    main()
