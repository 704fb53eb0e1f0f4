"""The same bootstrap filter in each library: stochastic volatility, resampled at every step.

Each builder takes the returns and N, and gives a function from a seed to the log-likelihood.
Imports are local, because no one environment holds all of the libraries.
"""

import numpy as np

MEAN, PERSISTENCE, SHOCK = -0.87, 0.978, 0.16
SPREAD = SHOCK / (1 - PERSISTENCE**2) ** 0.5


def _compiled(from_key):
    import jax

    return jax.jit(lambda seed: from_key(jax.random.key(seed)))


def _pieces():
    """The model as the JAX peers take it: draw a first state, draw the next, score an observation."""
    import jax.numpy as jnp
    from jax.random import normal
    from jax.scipy.stats import norm

    return (
        lambda key, shape=(): MEAN + SPREAD * normal(key, shape),
        lambda key, h: MEAN + PERSISTENCE * (h - MEAN) + SHOCK * normal(key, jnp.shape(h)),
        lambda y, h: norm.logpdf(y, scale=jnp.exp(h / 2)).sum(),
    )


def numpyro_smc(returns, size):
    """Called as a user would call it, with no `jit` around it."""
    import jax

    import numpyro_smc as smc
    from benchmarks.model import volatility

    pf = smc.SIR(volatility, num_particles=size, ess_threshold=1)
    keys = [jax.random.key(seed) for seed in range(100)]
    return lambda seed: pf.log_likelihood(keys[seed], returns)


def smcx(returns, size):
    import jax.numpy as jnp
    from smcx import bootstrap_filter

    first, move, score = _pieces()
    options = {"resampling_threshold": 1.1, "store_history": False}
    column = jnp.asarray(returns)[:, None]
    return _compiled(
        lambda key: (
            bootstrap_filter(
                key, lambda k, n: first(k, (n, 1)), move, score, column, size, **options
            ).marginal_loglik
        )
    )


def cuthbert(returns, size):
    import cuthbert
    import jax
    from cuthbert.smc.particle_filter import build_filter
    from cuthbertlib.resampling import systematic

    first, move, score = _pieces()
    pf = build_filter(
        first, lambda key, h, _: move(key, h), lambda _, h, y: score(y, h), size, systematic.resampling
    )

    def from_key(key):
        first_key, key = jax.random.split(key)
        states = cuthbert.filter(pf, jax.numpy.asarray(returns), pf.init_prepare(key=first_key), key=key)
        return states.log_normalizing_constant[-1]

    return _compiled(from_key)


def pypomp(returns, size):
    import jax.numpy as jnp
    import pandas
    import pypomp

    first, move, score = _pieces()
    # pypomp checks the names of these arguments.
    model = pypomp.Pomp(
        ys=pandas.DataFrame({"y": returns}, index=1.0 + np.arange(len(returns))),
        theta=pypomp.PompParameters({"none": 0.0}),
        statenames=["h"],
        t0=0.0,
        nstep=1,
        rinit=lambda theta_, key, covars, t0: {"h": first(key)},
        rproc=pypomp.vectorized(lambda X_, theta_, key, covars, t, dt: {"h": move(key, X_["h"])}),
        dmeas=lambda Y_, X_, theta_, covars, t: score(Y_["y"], X_["h"]),
    ).to_struct()
    return _compiled(
        lambda key: pypomp.functional.pfilter(model, jnp.zeros((1, 1)), size, key.reshape(1, 1))[
            "logLik"
        ].sum()
    )


def particles(returns, size):
    import particles
    from particles.state_space_models import Bootstrap, StochVol

    model = Bootstrap(ssm=StochVol(mu=MEAN, rho=PERSISTENCE, sigma=SHOCK), data=returns)

    def from_seed(seed):
        np.random.seed(seed)
        pf = particles.SMC(fk=model, N=size, ESSrmin=1.01, collect="off")
        pf.run()
        return pf.logLt

    return from_seed


BUILDERS = {build.__name__: build for build in (numpyro_smc, smcx, cuthbert, pypomp, particles)}
