"""What a user of version 0.2.0 could have stored. `record.py` runs this file on that release.

Stored objects name the models by their place here, so the models must neither move nor change.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, Gibbs

import numpyro_smc as smc
from tests.released.cases import PARAMS, SCENE, Y, jumps, level, level_from_noise, walkers

COUNTS = np.array([1, 0, 2, 3, 1])
PANEL = np.stack([Y, Y[::-1]], 1)
LATER_SCENE = SCENE[0] + 4, SCENE[1]
NUM_PARTICLES = 64


def _scale():
    return numpyro.sample("q", dist.LogNormal(0.0, 0.5))


def rotation(y):
    q = _scale()
    matrix = jnp.array([[0.9, 0.2], [-0.2, 0.9]])

    def step(x, y_t):
        x = numpyro.sample("x", dist.Normal(matrix @ x, q).to_event(1))
        numpyro.sample("y", dist.Normal(jnp.dot(x, jnp.array([1.0, 0.5])), 1.0), obs=y_t)
        return x, None

    scan(step, numpyro.sample("x0", dist.Normal(jnp.zeros(2), 1.0).to_event(1)), y)


def survival(y):
    q = _scale()

    def step(x, y_t):
        x = numpyro.sample("x", dist.Bernoulli(x * jnp.exp(-0.2 * q)))
        numpyro.sample("y", dist.Normal(x, 1.0), obs=y_t)
        return x, None

    scan(step, 1, y)


def regimes(y):
    q = _scale()
    moves = jnp.array([[0.8, 0.1, 0.1], [0.2, 0.6, 0.2], [0.1, 0.3, 0.6]])

    def step(x, y_t):
        x = numpyro.sample("x", dist.Categorical(moves[x]))
        numpyro.sample("y", dist.Normal(q * (x - 1), 1.0), obs=y_t)
        return x, None

    scan(step, numpyro.sample("x0", dist.Categorical(jnp.ones(3) / 3)), y)


def epidemic(y):
    q = _scale()

    def step(carry, y_t):
        susceptible, infected = carry
        rate = q * (infected + 1) / 200
        x = numpyro.sample("x", dist.Binomial(susceptible, 1 - jnp.exp(-rate)))
        recovered = numpyro.sample("recovered", dist.Binomial(infected, 1 - jnp.exp(-0.5)))
        numpyro.sample("y", dist.Poisson(0.5 * x + 0.5), obs=y_t)
        return (susceptible - x, infected + x - recovered), None

    scan(step, (200, 3), y)


def fates(y):
    q = _scale()

    def step(x, y_t):
        x = numpyro.sample("x", dist.Poisson(q + 0.5 * x))
        shares = numpyro.sample("shares", dist.Multinomial(4, jnp.array([0.2, 0.3, 0.5])))
        numpyro.sample("y", dist.Poisson(0.5 + 0.3 * (x + shares[0])), obs=y_t)
        return x, None

    scan(step, 1, y)


def counts(y):
    q = _scale()

    def step(x, y_t):
        x = numpyro.sample("x", dist.Normal(0.8 * x, q))
        numpyro.sample("y", dist.Poisson(jnp.exp(x)), obs=y_t)
        return x, None

    scan(step, numpyro.sample("x0", dist.Normal(0.0, 1.0)), y)


def jumping_level(y):
    q = _scale()

    def step(x, y_t):
        jump = numpyro.sample("jump", dist.Bernoulli(0.3))
        x = numpyro.sample("x", dist.Normal(x, q * (1 + jump)))
        numpyro.sample("y", dist.Normal(x, 0.05), obs=y_t)
        return x, None

    scan(step, 0.0, y)


def precise_sensor(y):
    q = _scale()

    def step(x, y_t):
        jump = numpyro.sample("jump", dist.Bernoulli(0.3))
        x = numpyro.sample("x", dist.Normal(x, q * (1 + jump)))
        numpyro.sample("y", dist.Normal(x + 0.1 * jnp.sin(x), 0.001), obs=y_t)
        return x, None

    scan(step, 1.0, y)


def panel(y):
    q = _scale()

    def step(x, y_t):
        with numpyro.plate("unit", 2):
            x = numpyro.sample("x", dist.Normal(x, q))
            numpyro.sample("y", dist.Normal(x, 1.0), obs=y_t)
        return x, None

    scan(step, jnp.zeros(2), y)


def robust_panel(y):
    q = _scale()

    def step(x, y_t):
        with numpyro.plate("unit", 2):
            x = numpyro.sample("x", dist.Normal(x, q))
            numpyro.sample("y", dist.StudentT(4.0, x, 1.0), obs=y_t)
        return x, None

    scan(step, jnp.zeros(2), y)


def whole_walk(y):
    x = numpyro.sample("x", dist.GaussianRandomWalk(_scale(), len(y)))
    numpyro.sample("y", dist.Normal(x, 1.0), obs=y)


def whole_sum(y):
    q = _scale()
    noise = numpyro.sample("noise", dist.Normal(0.0, 1.0).expand([len(y)]))
    x = numpyro.deterministic("x", q * jnp.cumsum(noise))
    numpyro.sample("y", dist.Normal(x, 1.0), obs=y)


def _gibbs(model):
    return Gibbs([(smc.ConditionalSMC(model, num_particles=16), ["x0", "x"]), (NUTS(model), None)])


# By name: a maker of the kernel, and the model's arguments. A name says which filter the release chose.
KERNELS = {
    "bare PMMH": (lambda: smc.PMMH(level), (Y,)),
    "bare PMMH by DiscreteFilter": (lambda: smc.PMMH(regimes), (Y,)),
    "bare PMMH by TwistedPF": (lambda: smc.PMMH(counts), (COUNTS,)),
    "bare PMMH by RaoBlackwellizedPF": (lambda: smc.PMMH(jumping_level), (Y,)),
    "bare PMMH by SIR": (lambda: smc.PMMH(epidemic), (COUNTS,)),
    "bare PMMH by a proposal": (lambda: smc.PMMH(precise_sensor), (Y,)),
    "bare PMMH by series": (lambda: smc.PMMH(panel), (PANEL,)),
    "bare PMMH of whole arrays": (lambda: smc.PMMH(whole_walk), (Y,)),
    "bare tracking PMMH": (lambda: smc.PMMH(walkers), SCENE),
    "PMMH": (lambda: smc.PMMH(level, num_particles=16, store_paths=False), (Y,)),
    "ParticleGibbs": (lambda: smc.ParticleGibbs(level), (Y,)),
    "tracking ParticleGibbs": (lambda: smc.ParticleGibbs(walkers, num_particles=16), SCENE),
    "ConditionalSMC": (lambda: _gibbs(smc.skip_missing(level)), (Y,)),
}

_SIZED = {"num_particles": NUM_PARTICLES}
_KNOWN = {"params": PARAMS}
_REFERENCE = {"x0": 0.0, "x": np.zeros(len(Y))}

# By name: a maker of the handler, and the model's arguments.
FILTERS = {
    "SIR": (lambda: smc.SIR(level, **_SIZED, **_KNOWN), (Y,)),
    "SIR without history": (lambda: smc.SIR(level, store_history=False, **_SIZED, **_KNOWN), (Y,)),
    "SIR with a proposal": (
        lambda: smc.SIR(level, proposal=smc.proposals.Laplace(), **_SIZED, **_KNOWN),
        (Y,),
    ),
    "noise SIR": (lambda: smc.SIR(level_from_noise, **_SIZED, **_KNOWN), (Y,)),
    "matrix SIR": (lambda: smc.SIR(rotation, **_SIZED, **_KNOWN), (Y,)),
    "Bernoulli SIR": (lambda: smc.SIR(survival, **_SIZED, **_KNOWN), (Y,)),
    "Binomial SIR": (lambda: smc.SIR(epidemic, **_SIZED, **_KNOWN), (COUNTS,)),
    "Multinomial SIR": (lambda: smc.SIR(fates, **_SIZED, **_KNOWN), (COUNTS,)),
    "SIR of whole arrays": (lambda: smc.SIR(whole_sum, **_SIZED, **_KNOWN), (Y,)),
    "AuxiliaryPF": (lambda: smc.AuxiliaryPF(level, **_SIZED, **_KNOWN), (Y,)),
    "ConditionalPF": (lambda: smc.ConditionalPF(level, reference=_REFERENCE, **_SIZED, **_KNOWN), (Y,)),
    "GaussianPF": (lambda: smc.GaussianPF(level, **_SIZED, **_KNOWN), (Y,)),
    "RaoBlackwellizedPF": (lambda: smc.RaoBlackwellizedPF(jumps, marginalize=["x"], **_SIZED), (Y,)),
    "TwistedPF": (lambda: smc.TwistedPF(counts, **_SIZED, **_KNOWN), (COUNTS,)),
    "LiuWest": (lambda: smc.LiuWest(level, **_SIZED), (Y,)),
    "DensityAssistedPF": (lambda: smc.DensityAssistedPF(level, **_SIZED), (Y,)),
    "AugmentedPF": (lambda: smc.AugmentedPF(level, scale=0.1, **_SIZED), (Y,)),
    "GaussianFilter": (lambda: smc.GaussianFilter(level, **_KNOWN), (Y,)),
    "matrix GaussianFilter": (lambda: smc.GaussianFilter(rotation, **_KNOWN), (Y,)),
    "unscented GaussianFilter": (lambda: smc.GaussianFilter(level, rule="unscented", **_KNOWN), (Y,)),
    "GaussianFilter of whole arrays": (lambda: smc.GaussianFilter(whole_walk, **_KNOWN), (Y,)),
    "DiscreteFilter": (lambda: smc.DiscreteFilter(regimes, **_KNOWN), (Y,)),
    "Bernoulli DiscreteFilter": (lambda: smc.DiscreteFilter(survival, **_KNOWN), (Y,)),
    "AutoFilter": (lambda: smc.AutoFilter(epidemic, **_SIZED, **_KNOWN), (COUNTS,)),
    "Gaussian series": (lambda: smc.AutoFilter(panel, **_KNOWN), (PANEL,)),
    "particle series": (lambda: smc.AutoFilter(robust_panel, **_SIZED, **_KNOWN), (PANEL,)),
    "RBMCDA": (lambda: smc.RBMCDA(walkers, num_particles=32, **_KNOWN), SCENE),
    "SMC2": (lambda: smc.SMC2(level, progress_bar=False, **_SIZED), (Y,)),
    "particle SMC2": (lambda: smc.SMC2(epidemic, progress_bar=False, **_SIZED), (COUNTS,)),
}

_START = {"init_params": PARAMS}
_QUIET = {"progress_bar": False, **_START}
ESTIMATORS = {
    "EM": (lambda: smc.EM(level, filter=smc.GaussianFilter(), use_prior=True, **_QUIET), (Y,)),
    "MaximumLikelihood": (lambda: smc.MaximumLikelihood(level, use_prior=True, **_QUIET), (Y,)),
    "JointMAP": (lambda: smc.JointMAP(level, filter=smc.SIR(**_SIZED), use_prior=True, **_QUIET), (Y,)),
    "SmoothedMAP": (lambda: smc.SmoothedMAP(level, filter=smc.SIR(**_SIZED), **_START), (Y,)),
    "IteratedFiltering": (
        lambda: smc.IteratedFiltering(counts, filter=smc.SIR(**_SIZED), max_iterations=10, **_QUIET),
        (COUNTS,),
    ),
}
HANDLERS = FILTERS | ESTIMATORS


def later_arguments(name):
    """The rows with which the result of that filter is resumed."""
    return LATER_SCENE if name == "RBMCDA" else FILTERS[name][1]


def chains():
    runs = {}
    for name, (kernel, data) in KERNELS.items():
        runs[name] = MCMC(kernel(), num_warmup=150, num_samples=10, progress_bar=False)
        runs[name].run(jax.random.key(0), *data)
        print(name, getattr(runs[name].last_state, "choice", None), flush=True)
    return runs


def results(runs):
    key, other = jax.random.split(jax.random.key(0))
    made = {name: handler().run(key, *data) for name, (handler, data) in HANDLERS.items()}
    for name in ("SIR", "GaussianFilter", "DiscreteFilter", "Gaussian series", "RBMCDA", "SMC2"):
        made[f"resumed {name}"] = FILTERS[name][0]().resume(made[name], other, *later_arguments(name))
    filtered = made["SIR"]
    smoothed = smc.forward_backward(filtered)
    return made | {
        "forward_backward": smoothed,
        "two_filter": smc.two_filter(key, filtered),
        "fixed_lag": smc.fixed_lag(filtered, lag=2),
        "Gaussian smoother": smc.forward_backward(made["GaussianFilter"]),
        "discrete smoother": smc.forward_backward(made["DiscreteFilter"]),
        "series smoother": smc.forward_backward(made["Gaussian series"]),
        "smoother of whole arrays": smc.forward_backward(made["GaussianFilter of whole arrays"]),
        "ps_map": smc.ps_map(smoothed),
        "tracks": made["RBMCDA"].tracks(),
        "tracking_posterior": smc.tracking_posterior(runs["tracking ParticleGibbs"]),
    }


def exports(made, runs):
    export = functools.partial(smc.to_inference_data, num_samples=4)
    dates = np.datetime64("2020-01-01") + np.arange(len(Y))
    kinds = ["resumed SIR", "RaoBlackwellizedPF", "TwistedPF", "LiuWest", "Gaussian smoother"]
    kinds += ["discrete smoother", "Gaussian series", "GaussianFilter of whole arrays"]
    kinds += ["EM", "IteratedFiltering", "SMC2", "RBMCDA"]
    return {
        **{name: export(made[name]) for name in kinds},
        **{name: export(runs[name]) for name in ("ParticleGibbs", "tracking ParticleGibbs")},
        "bare PMMH": export(runs["bare PMMH"], posterior_predictive=True),
        "smoother": export(made["forward_backward"], time=dates, estimates={"ps_map": made["ps_map"]}),
    }
