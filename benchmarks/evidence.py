"""SMC^2 on a local level, beside that of `particles`: `python -m benchmarks.evidence NAME N RUNS`.

NAME is `kalman`, `ours` or `particles`. The last two have a bootstrap filter of 100 particles for each of N
parameter particles. The data are simulated with the scales of the Nile series. Quadrature gives the truth.
"""

import argparse
import time

import numpy as np
from scipy import special, stats

NUM_INNER = 100
CHAIN = 10
_RNG = np.random.default_rng(0)
Y = 1100 + _RNG.normal(0, 38, 100).cumsum() + _RNG.normal(0, 123, 100)


def exact():
    q, r = np.meshgrid(np.arange(0.5, 300), np.arange(0.5, 300))
    mean = 1000.0
    variance = 200.0**2
    total = stats.halfnorm.logpdf(q, 0, 100) + stats.halfnorm.logpdf(r, 0, 200)
    for value in Y:
        variance = variance + q**2
        total += stats.norm.logpdf(value, mean, np.sqrt(variance + r**2))
        gain = variance / (variance + r**2)
        mean = mean + gain * (value - mean)
        variance = (1 - gain) * variance
    return special.logsumexp(total)


def ours(size, is_exact=False):
    import jax
    import numpyro
    import numpyro.distributions as dist
    from numpyro.contrib.control_flow import scan

    import numpyro_smc as smc

    def model(y):
        q = numpyro.sample("q", dist.HalfNormal(100.0))
        r = numpyro.sample("r", dist.HalfNormal(200.0))

        def step(x, y_t):
            x = numpyro.sample("x", dist.Normal(x, q))
            numpyro.sample("y", dist.Normal(x, r), obs=y_t)
            return x, None

        scan(step, numpyro.sample("x0", dist.Normal(1000.0, 200.0)), y)

    pf = smc.GaussianFilter() if is_exact else smc.SIR(num_particles=NUM_INNER)
    sampler = smc.SMC2(model, num_particles=size, filter=pf, progress_bar=False)
    return lambda seed: sampler.run(jax.random.key(seed), Y).log_evidence


def kalman(size):
    return ours(size, is_exact=True)


def particles(size):
    """Its default, the waste-free sampler, whose cloud is CHAIN times the N that it is given."""
    from particles import SMC, distributions, smc_samplers, state_space_models

    class LocalLevel(state_space_models.StateSpaceModel):
        def PX0(self):
            return distributions.Normal(1000.0, np.hypot(200.0, self.q))

        def PX(self, t, xp):
            return distributions.Normal(xp, self.q)

        def PY(self, t, xp, x):
            return distributions.Normal(x, self.r)

    halves = {
        name: distributions.TruncNormal(0.0, s, 0.0, 20 * s) for name, s in (("q", 100.0), ("r", 200.0))
    }

    def run(seed):
        np.random.seed(seed)
        prior = distributions.StructDist(halves)
        model = smc_samplers.SMC2(LocalLevel, prior, Y, init_Nx=NUM_INNER, len_chain=CHAIN)
        sampler = SMC(fk=model, N=size // CHAIN)
        sampler.run()
        return sampler.logLt

    return run


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=["kalman", "ours", "particles"])
    parser.add_argument("size", type=int)
    parser.add_argument("runs", type=int)
    options = parser.parse_args()
    run = globals()[options.name](options.size)
    truth = exact()
    errors = []
    seconds = []
    for seed in range(options.runs):
        began = time.process_time()
        errors.append(run(seed) - truth)
        seconds.append(time.process_time() - began)
    error = np.sqrt(np.mean(np.square(errors)))
    typical = np.median(seconds[1:])
    print(
        f"{options.name}, N = {options.size}: {seconds[0]:.1f} CPU seconds at first and then {typical:.2f}; "
        f"root mean square error {error:.3f}, at most {np.abs(errors).max():.2f}; "
        f"its square times seconds {error**2 * typical:.3g}"
    )
