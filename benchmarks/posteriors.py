"""One chain for the volatility posterior in each library: `python -m benchmarks.posteriors NAME < task.json`.

Each builder does its imports, and gives the function that is timed. That returns the draws after warm-up
of (mu, logit((phi + 1) / 2), log(sigma^2)). The peers' adaptive walks move in that space too, and unlike
ours they are told the posterior's mean and covariance to start from.
"""

import json
import sys
import time
from functools import partial
from importlib import metadata, util

import numpy as np

NUM_PARTICLES = 200  # the default of smc.PMMH
NAMES = ["mu", "logit", "log_variance"]


def _natural(xp, mu, logit, log_variance):
    return mu, xp.tanh(logit / 2), xp.exp(log_variance / 2)


def _log_prior(xp, mu, logit, log_variance):
    """The priors of `posterior_models.py` with their Jacobians, up to a constant."""
    beta = -20.0 * xp.logaddexp(0.0, -logit) - 1.5 * xp.logaddexp(0.0, logit)
    return -(mu**2) / 20 + beta - 2.5 * log_variance - 0.025 * xp.exp(-log_variance)


def in_numpyro(kernel, model, returns, num_warmup, num_samples, seed, **_):
    import jax
    from numpyro import infer

    import numpyro_smc as smc
    from benchmarks import posterior_models

    def run():
        sampler = getattr(infer if kernel == "NUTS" else smc, kernel)(getattr(posterior_models, model))
        mcmc = infer.MCMC(sampler, num_warmup=num_warmup, num_samples=num_samples, progress_bar=False)
        mcmc.run(jax.random.key(seed), returns)
        mu, unit, variance = (np.asarray(mcmc.get_samples()[name]) for name in ("mu", "phi_unit", "sigma2"))
        return np.column_stack([mu, np.log(unit / (1 - unit)), np.log(variance)])

    return run


def pypomp(returns, num_warmup, num_samples, seed, mean, covariance):
    import jax
    import jax.numpy as jnp
    import pandas
    import pypomp
    from jax.scipy.stats import norm
    from pypomp.proposals import MVNRWAdaptive

    # pypomp checks the names of these arguments.
    def first(theta_, key, covars, t0):
        mu, phi, sigma = _natural(jnp, **theta_)
        return {"h": mu + sigma / jnp.sqrt(1 - phi**2) * jax.random.normal(key)}

    def move(X_, theta_, key, covars, t, dt):
        mu, phi, sigma = _natural(jnp, **theta_)
        return {"h": mu + phi * (X_["h"] - mu) + sigma * jax.random.normal(key, jnp.shape(X_["h"]))}

    def run():
        model = pypomp.Pomp(
            ys=pandas.DataFrame({"y": returns}, index=1.0 + np.arange(len(returns))),
            theta=pypomp.PompParameters(dict(zip(NAMES, mean, strict=True))),
            statenames=["h"],
            t0=0.0,
            nstep=1,
            rinit=first,
            rproc=pypomp.vectorized(move),
            dmeas=lambda Y_, X_, theta_, covars, t: norm.logpdf(Y_["y"], scale=jnp.exp(X_["h"] / 2)),
            dprior=lambda theta_: _log_prior(jnp, **theta_),
        ).to_struct()
        walk = MVNRWAdaptive(rw_var=2.38**2 / 3 * np.array(covariance), param_names=NAMES)
        order = [NAMES.index(name) for name in model.param_names]
        start, keys = jnp.array([mean])[:, order], jax.random.key(seed)[None]
        draws = pypomp.functional.pmcmc(model, start, walk, NUM_PARTICLES, num_warmup + num_samples, keys)[2]
        return np.asarray(draws)[0, -num_samples:][:, np.argsort(order)]

    return run


def particles(returns, num_warmup, num_samples, seed, mean, covariance):
    from particles.mcmc import PMMH
    from particles.state_space_models import StochVol

    class Prior:
        dtype = np.dtype([(name, float) for name in NAMES])

        def logpdf(self, theta):
            return _log_prior(np, *(theta[name][0] for name in NAMES))

    def model(**theta):
        mu, phi, sigma = _natural(np, **theta)
        return StochVol(mu=mu, rho=phi, sigma=sigma)

    def run():
        np.random.seed(seed)
        chain = PMMH(
            niter=num_warmup + num_samples,
            ssm_cls=model,
            prior=Prior(),
            data=returns,
            Nx=NUM_PARTICLES,
            theta0=np.array([tuple(mean)], Prior.dtype),
            rw_cov=np.array(covariance),
        )
        chain.cov_tracker.mu = np.array(mean)
        chain.run()
        return chain.arr[num_warmup:]

    return run


PILOT, BASELINE = "NUTS, non-centred by hand", "NUTS"
# Library, builder, and iterations of warm-up and after it. The slow ones get fewer.
CONTENDERS = {
    PILOT: ("numpyro", partial(in_numpyro, "NUTS", "non_centred"), 1000, 4000),
    BASELINE: ("numpyro", partial(in_numpyro, "NUTS", "centred"), 1000, 4000),
    "smc.PMMH": ("numpyro", partial(in_numpyro, "PMMH", "centred"), 1000, 4000),
    "smc.ParticleGibbs": ("numpyro", partial(in_numpyro, "ParticleGibbs", "centred"), 1000, 4000),
    "pypomp PMMH": ("pypomp", pypomp, 600, 2400),
    "particles PMMH": ("particles", particles, 200, 800),
}

if __name__ == "__main__":
    library, build, *lengths = CONTENDERS[sys.argv[1]]
    task = json.load(sys.stdin)
    if util.find_spec(library):
        returns, fraction = np.array(task.pop("returns")), task.pop("fraction")
        run = build(returns, *(max(10, round(fraction * length)) for length in lengths), **task)
        began, began_cpu = time.perf_counter(), time.process_time()
        draws = run()
        report = {
            "seconds": time.perf_counter() - began,
            "cpu_seconds": time.process_time() - began_cpu,
            "jax": metadata.version("jax") if util.find_spec("jax") else None,
            "draws": draws.tolist(),
        }
        print(json.dumps(report))
