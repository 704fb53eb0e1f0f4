"""The same bootstrap filter in each library.

Each builder takes a `Work`, the data and N, and gives a function from a seed to the log-likelihood, or None
if the library cannot do that work. Imports are local, because no one environment holds all of the libraries.
"""

import ctypes
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.workloads import MEAN, MODELS, PERSISTENCE, SHOCK


def _compiled(from_key, work):
    import jax

    if work.batch == 1:
        return jax.jit(lambda seed: from_key(jax.random.key(seed)))
    return jax.jit(lambda seed: jax.vmap(from_key)(jax.random.split(jax.random.key(seed), work.batch)).mean())


def _pieces(work):
    """The model as the JAX peers take it: draw a first state, draw the next, score an observation."""
    import jax.numpy as jnp
    from jax.random import normal

    model = MODELS[work.model]
    return (
        lambda key, shape=model.shape: model.first(lambda: normal(key, shape)),
        lambda key, x: model.move(lambda: normal(key, jnp.shape(x)), x),
        lambda y, x: model.score(jnp, y, x).sum(),
    )


def numpyro_smc(work, data, size):
    import numpyro_smc as smc
    from benchmarks import model

    pf = smc.SIR(getattr(model, work.model), num_particles=size, ess_threshold=work.ess_threshold)
    return _compiled(lambda key: pf.log_likelihood(key, data), work)


def smcx(work, data, size):
    import jax.numpy as jnp
    from smcx import bootstrap_filter

    first, move, score = _pieces(work)
    options = {
        "resampling_threshold": 1.1 if work.ess_threshold == 1 else work.ess_threshold,
        "store_history": False,
    }
    column = jnp.asarray(data)[:, None]
    shape = MODELS[work.model].shape or (1,)

    def from_key(key):
        run = bootstrap_filter(key, lambda k, n: first(k, (n, *shape)), move, score, column, size, **options)
        return run.marginal_loglik

    return _compiled(from_key, work)


def cuthbert(work, data, size):
    import cuthbert
    import jax
    from cuthbert.smc.particle_filter import build_filter
    from cuthbertlib.resampling import adaptive, systematic

    first, move, score = _pieces(work)
    resampling = systematic.resampling
    if work.ess_threshold < 1:
        resampling = adaptive.ess_decorator(resampling, work.ess_threshold)
    pf = build_filter(first, lambda key, x, _: move(key, x), lambda _, x, y: score(y, x), size, resampling)

    def from_key(key):
        first_key, key = jax.random.split(key)
        states = cuthbert.filter(pf, jax.numpy.asarray(data), pf.init_prepare(key=first_key), key=key)
        return states.log_normalizing_constant[-1]

    return _compiled(from_key, work)


def pomp_likelihood(data, names, rinit, rproc, dmeas, size, nstep=1, thresh=0.0):
    """A function from a key to pypomp's estimate. It checks the names of the three functions' arguments."""
    import jax.numpy as jnp
    import pandas
    import pypomp

    model = pypomp.Pomp(
        ys=pandas.DataFrame({"y": data}, index=1.0 + np.arange(len(data))),
        theta=pypomp.PompParameters({"none": 0.0}),
        statenames=names,
        t0=0.0,
        nstep=nstep,
        rinit=lambda theta_, key, covars, t0: rinit(key),
        rproc=pypomp.vectorized(lambda X_, theta_, key, covars, t, dt: rproc(key, X_)),
        dmeas=lambda Y_, X_, theta_, covars, t: dmeas(Y_["y"], X_),
    ).to_struct()
    theta = jnp.zeros((1, 1))
    return lambda key: pypomp.functional.pfilter(model, theta, size, key.reshape(1, 1), thresh)[
        "logLik"
    ].sum()


def pypomp(work, data, size):
    import jax.numpy as jnp

    first, move, score = _pieces(work)
    is_scalar = not MODELS[work.model].shape
    names = [f"x{i}" for i in range(np.prod(MODELS[work.model].shape, dtype=int))]

    def joined(parts):
        return parts["x0"] if is_scalar else jnp.stack([parts[name] for name in names], -1)

    def parted(x):
        return {"x0": x} if is_scalar else {name: x[..., i] for i, name in enumerate(names)}

    # It has no rule by ESS, and resamples when the largest weight is so many times the smallest.
    from_key = pomp_likelihood(
        data,
        names,
        lambda key: parted(first(key)),
        lambda key, x: parted(move(key, joined(x))),
        lambda y, x: score(y, joined(x)),
        size,
        thresh=0.0 if work.ess_threshold == 1 else 1e6,
    )
    return _compiled(from_key, work)


def particles(work, data, size):
    import particles

    model = MODELS[work.model]
    rng = np.random.default_rng(0)

    def normal():
        return rng.standard_normal((size, *model.shape))

    class Bootstrap(particles.FeynmanKac):
        def M0(self, N):
            return model.move(normal, model.first(normal))

        def M(self, t, xp):
            return model.move(normal, xp)

        def logG(self, t, xp, x):
            return model.score(np, data[t], x)

    def from_seed(seed):
        threshold = 1.01 if work.ess_threshold == 1 else work.ess_threshold
        pf = particles.SMC(fk=Bootstrap(len(data)), N=size, ESSrmin=threshold, collect="off")
        pf.run()
        return pf.logLt

    return from_seed if work.batch == 1 else None


def c_loop(work, data, size):
    """The yardstick, which is no peer: one model, written by hand, on one core."""
    if work != ("volatility", 1.0, 1):
        return None
    with tempfile.TemporaryDirectory() as folder:
        flags = ["-O3", "-march=native", "-ffast-math", "-fPIC"]
        source = Path(__file__).with_name("volatility.c")
        built = Path(folder, "volatility")
        # Linked without -ffast-math, which would change the whole process's floating-point mode.
        subprocess.run(["cc", *flags, "-c", source, "-o", f"{built}.o"], check=True)
        subprocess.run(["cc", "-shared", f"{built}.o", "-o", f"{built}.so", "-lm"], check=True)
        function = ctypes.CDLL(f"{built}.so").log_likelihood
    function.restype = ctypes.c_double
    function.argtypes = [np.ctypeslib.ndpointer(np.float32), *[ctypes.c_int] * 3, *[ctypes.c_float] * 3]
    returns = data.astype(np.float32)
    return lambda seed: function(returns, len(returns), size, seed, MEAN, PERSISTENCE, SHOCK)


BUILDERS = {build.__name__: build for build in (numpyro_smc, smcx, cuthbert, pypomp, particles, c_loop)}
