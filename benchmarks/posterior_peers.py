"""Other libraries' PMMH, on the cases `volatility` and `influenza` of `posterior_models.py`.

Their adaptive walks move in unconstrained space, and unlike ours they are told the posterior's mean and
covariance to start from.
"""

import numpy as np
from scipy import special, stats

from benchmarks.workloads import IN_BED, SCHOOL, STEPS, advanced

NUM_PARTICLES = {"volatility": 200, "influenza": 2000}
NAMES = ["first", "second", "third"]
# Each parameter's maps to the real line and back.
_SAME = (np.array, np.array)
_LOG = (np.log, np.exp)
_LOGIT = (special.logit, special.expit)
LINKS = {
    "volatility": {"mu": _SAME, "phi_unit": _LOGIT, "sigma2": _LOG},
    "influenza": {"contact": _LOG, "onset": _LOG, "reported": _LOGIT},
}


def start_from(case, draws):
    """The unconstrained mean and covariance of another sampler's draws."""
    if case not in LINKS:
        return None
    columns = np.array([link[0](draws[name]) for name, link in LINKS[case].items()])
    return {"mean": columns.mean(1).tolist(), "covariance": (np.cov(columns) + 1e-6 * np.eye(3)).tolist()}


def _constrained(case, rows):
    return {name: link[1](rows[:, i]) for i, (name, link) in enumerate(LINKS[case].items())}


def _natural(xp, first, second, third):
    """The volatility's mu, phi and sigma."""
    return first, xp.tanh(second / 2), xp.exp(third / 2)


def _log_prior(xp, case, first, second, third):
    """The priors with their Jacobians, up to a constant."""

    def log_beta(logit, a, b):
        return -a * xp.logaddexp(0.0, -logit) - b * xp.logaddexp(0.0, logit)

    if case == "influenza":
        return -2 * (first - 1.0) ** 2 - 2 * (second - 0.5) ** 2 + log_beta(third, 9.0, 1.0)
    return -(first**2) / 20 + log_beta(second, 20.0, 1.5) - 2.5 * third - 0.025 * xp.exp(-third)


def pypomp(case, data, num_warmup, num_samples, seed, mean, covariance):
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
            ys=pandas.DataFrame({"y": data[0]}, index=1.0 + np.arange(len(data[0]))),
            theta=pypomp.PompParameters(dict(zip(NAMES, mean, strict=True))),
            statenames=["h"],
            t0=0.0,
            nstep=1,
            rinit=first,
            rproc=pypomp.vectorized(move),
            dmeas=lambda Y_, X_, theta_, covars, t: norm.logpdf(Y_["y"], scale=jnp.exp(X_["h"] / 2)),
            dprior=lambda theta_: _log_prior(jnp, case, **theta_),
        ).to_struct()
        walk = MVNRWAdaptive(rw_var=2.38**2 / 3 * np.array(covariance), param_names=NAMES)
        order = [NAMES.index(name) for name in model.param_names]
        start = jnp.array([mean])[:, order]
        keys = jax.random.key(seed)[None]
        draws = pypomp.functional.pmcmc(
            model, start, walk, NUM_PARTICLES[case], num_warmup + num_samples, keys
        )[2]
        return _constrained(case, np.asarray(draws)[0, -num_samples:][:, np.argsort(order)])

    return run


def particles(case, data, num_warmup, num_samples, seed, mean, covariance):
    from particles import FeynmanKac
    from particles.mcmc import PMMH
    from particles.state_space_models import Bootstrap, StochVol

    class Prior:
        dtype = np.dtype([(name, float) for name in NAMES])

        def logpdf(self, theta):
            return _log_prior(np, case, *(theta[name][0] for name in NAMES))

    def volatility(ssm, data):
        mu, phi, sigma = _natural(np, **ssm)
        return Bootstrap(StochVol(mu=mu, rho=phi, sigma=sigma), data)

    class Epidemic(FeynmanKac):
        """It takes a day at a time, which spares the peer the weights of the steps between."""

        def __init__(self, ssm, data):
            super().__init__(len(IN_BED))
            self.rates = np.exp([ssm["first"], ssm["second"]])
            self.reported = special.expit(ssm["third"])

        def M0(self, N):
            return self.M(0, np.tile(SCHOOL, (N, 1)))

        def M(self, t, xp):
            state = xp.T
            for _ in range(STEPS):
                state = advanced(np, lambda _, n, p: rng.binomial(n, p), state, *self.rates)
            return np.stack(state, 1)

        def logG(self, t, xp, x):
            return stats.poisson.logpmf(IN_BED[t], self.reported * x[:, 2] + 1e-6)

    rng = np.random.default_rng(seed)

    def run():
        np.random.seed(seed)
        chain = PMMH(
            niter=num_warmup + num_samples,
            ssm_cls=dict,
            fk_cls=volatility if case == "volatility" else Epidemic,
            prior=Prior(),
            data=data[0],
            Nx=NUM_PARTICLES[case],
            theta0=np.array([tuple(mean)], Prior.dtype),
            rw_cov=np.array(covariance),
        )
        chain.cov_tracker.mu = np.array(mean)
        chain.run()
        return _constrained(case, chain.arr[num_warmup:])

    return run


PEERS = {"pypomp": pypomp, "particles": particles}
PEER_CASES = {"pypomp": ["volatility"], "particles": ["volatility", "influenza"]}
