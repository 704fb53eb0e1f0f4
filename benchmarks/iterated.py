"""Iterated filtering of the influenza outbreak, beside pypomp's `mif`: `python -m benchmarks.iterated NAME`.

NAME is `ours` or `pypomp`. Both begin at the same scattered starts, with the same particles, iterations,
steps and cooling. One large filter of ours then scores where they ended, and the published estimate.
"""

import argparse
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special

import numpyro_smc as smc
from benchmarks import epidemic
from benchmarks.workloads import CONTACT, IN_BED, ONSET, REPORTED, SCHOOL, STEPS, advanced

PUBLISHED = {"contact": CONTACT, "onset": ONSET, "reported": REPORTED}
STARTS = [
    dict(zip(PUBLISHED, row, strict=True))
    for row in ((1.5, 0.6, 0.6), (5, 0.8, 0.9), (2, 2.8, 0.7), (4.5, 2.5, 0.55))
]
NUM_PARTICLES = 2000
NUM_ITERATIONS = 100
SCALE = 0.1
COOLING = 0.1
COUNTS = epidemic.daily_counts()


def school(counts):
    contact = numpyro.sample("contact", dist.LogNormal(1.0, 1.0))
    onset = numpyro.sample("onset", dist.LogNormal(0.0, 1.0))
    reported = numpyro.sample("reported", dist.Uniform())
    epidemic.school(counts, contact, onset, reported)


def ours():
    estimator = smc.IteratedFiltering(
        school,
        filter=smc.SIR(num_particles=NUM_PARTICLES),
        init_params=STARTS,
        scale=SCALE,
        cooling=COOLING,
        max_iterations=NUM_ITERATIONS,
        progress_bar=False,
    )
    with warnings.catch_warnings(action="ignore", category=smc.SMCWarning):
        fit = estimator.run(jax.random.key(0), COUNTS)
    print(fit.message)
    return [{name: fit.starts[name][number] for name in PUBLISHED} for number in range(len(STARTS))]


def pypomp():
    """With pypomp's own `fast_binomial`, which is an approximation."""
    import pandas
    import pypomp
    from pypomp.random import fast_binomial

    names = ["S", "I", "R"]

    def rproc(X_, theta_, key, covars, t, dt):
        def binomial(i, n, p):
            return fast_binomial(jax.random.fold_in(key, i), n, jnp.broadcast_to(p, n.shape))

        state = advanced(jnp, binomial, [X_[name] for name in names], theta_["contact"], theta_["onset"])
        return dict(zip(names, state, strict=True))

    def dmeas(Y_, X_, theta_, covars, t):
        return jax.scipy.stats.poisson.logpmf(Y_["y"], theta_["reported"] * X_["R"] + 1e-6)

    def mapping(positive, share):
        return lambda theta: {
            name: (share if name == "reported" else positive)(theta[name]) for name in theta
        }

    model = pypomp.Pomp(
        ys=pandas.DataFrame({"y": IN_BED.astype(float)}, index=1.0 + np.arange(len(IN_BED))),
        theta=pypomp.PompParameters([{name: float(start[name]) for name in start} for start in STARTS]),
        statenames=names,
        t0=0.0,
        nstep=STEPS,
        rinit=lambda theta_, key, covars, t0: dict(zip(names, map(float, SCHOOL), strict=True)),
        rproc=pypomp.vectorized(rproc),
        dmeas=dmeas,
        par_trans=pypomp.ParTrans(
            mapping(jnp.log, jax.scipy.special.logit), mapping(jnp.exp, jax.nn.sigmoid)
        ),
    )
    # Its cooling is given for 50 iterations.
    walk = pypomp.RWSigma(dict.fromkeys(PUBLISHED, SCALE)).geometric_cooling(COOLING ** (50 / NUM_ITERATIONS))
    model.mif(J=NUM_PARTICLES, M=NUM_ITERATIONS, rw_sd=walk, key=jax.random.key(0))
    return [{name: float(end[name]) for name in PUBLISHED} for end in model.theta]


@jax.jit
def log_likelihood(key, params):
    return smc.SIR(school, num_particles=20_000, params=params).log_likelihood(key, COUNTS)


def score(params, count=10):
    """The log of the mean likelihood, and its standard error by the delta method."""
    params = jax.tree.map(np.float32, params)
    estimates = np.array([log_likelihood(jax.random.key(seed), params) for seed in range(count)], float)
    error = special.softmax(estimates).std(ddof=1) * np.sqrt(count)
    return f"{special.logsumexp(estimates) - np.log(count):.1f} ± {error:.1f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=["ours", "pypomp"])
    name = parser.parse_args().name
    began = time.perf_counter()
    ends = globals()[name]()
    print(
        f"{name} on JAX {jax.__version__}: {time.perf_counter() - began:.1f} s with compilation", flush=True
    )
    for params in (*ends, PUBLISHED):
        print(", ".join(f"{site} {value:.2f}" for site, value in params.items()), score(params), flush=True)
