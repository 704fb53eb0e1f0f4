"""A filter as a model, in a `with` block, and under other handlers."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, SA, SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.util import log_density
from scipy import stats

import numpyro_smc as smc
from tests import exact
from tests.checks import KEY, assert_mean, replicate
from tests.fits import particle_fit
from tests.models import AR1, PARTICLES, Y, ar1, plain

DATA = Y[:6]


@pytest.mark.versions
def test_as_a_model_the_scan_becomes_one_factor():
    with handlers.trace() as trace, handlers.seed(rng_seed=0):
        path = smc.SIR(ar1, num_particles=20)(DATA)
    samples = {name: site["is_observed"] for name, site in trace.items() if site["type"] == "sample"}
    assert samples == {"phi": False, "q": False, "smc_log_likelihood": True}
    np.testing.assert_array_equal(path, trace["x"]["value"])
    np.testing.assert_allclose(trace["travel"]["value"], path[-1] - trace["x0"]["value"])


@pytest.mark.parametrize(
    "fix", [handlers.substitute, pytest.param(handlers.condition, marks=pytest.mark.exact)]
)
def test_as_a_model_the_density_and_path_are_properly_weighted(fix):
    def weighted(key):
        model = handlers.seed(fix(smc.SIR(ar1, num_particles=8), data=AR1), key)
        log_joint, trace = log_density(model, (DATA,), {}, {})
        return log_joint, trace["x"]["value"]

    log_joint, paths = replicate(weighted, 20_000)
    truth = exact.ar1(DATA)
    weights = np.exp(log_joint - truth.log_likelihood - np.log(0.5) - stats.halfnorm.logpdf(0.7))
    assert_mean(weights, 1.0)
    assert_mean(weights[:, None] * paths, truth.smooth_mean[1:, 0])


def test_with_block_takes_over_the_scan_alone():
    def estimate(key):
        with handlers.trace() as trace, handlers.seed(rng_seed=key), handlers.condition(data={"y": DATA}):
            with handlers.substitute(data={"x0": 2.0}), smc.SIR(num_particles=30):
                plain(None, length=len(DATA))
            numpyro.deterministic("done", 1.0)
        assert trace["x0"]["type"] == "sample" and "y" not in trace
        return trace["smc_log_likelihood"]["fn"].log_factor

    truth = exact.kalman(DATA, 0.8, 0.49, 1.0, 1.0, 2.0, 0.0).log_likelihood
    assert_mean(np.exp(replicate(estimate, 4000) - truth), 1.0)


def test_outer_condition_and_substitute_apply_to_run():
    pf = smc.SIR(plain, num_particles=PARTICLES)
    with handlers.trace() as trace, handlers.condition(data={"y": Y}):
        conditioned = pf.log_likelihood(KEY, None, length=len(Y))
    assert not trace
    np.testing.assert_allclose(conditioned, pf.log_likelihood(KEY, Y), rtol=1e-6)
    with handlers.substitute(data=AR1):
        np.testing.assert_allclose(
            smc.SIR(ar1, num_particles=PARTICLES).log_likelihood(KEY, Y), conditioned, rtol=1e-6
        )


def test_unbound_handler_decorates():
    pf = smc.SIR(num_particles=PARTICLES)(plain)
    assert pf.run(KEY, Y).particles["x"].shape == (len(Y), PARTICLES)


@pytest.mark.parametrize("outer", [handlers.mask(mask=False), handlers.scale(scale=2.0)])
def test_outer_mask_and_scale_are_refused(outer):
    pf = smc.SIR(plain, num_particles=5)
    for call in (lambda: pf.run(KEY, Y), lambda: pf(Y), smc.SIR(num_particles=5).__enter__):
        with (
            pytest.raises(smc.ModelError, match="around a particle filter"),
            handlers.seed(rng_seed=0),
            outer,
        ):
            call()


def with_block(y):
    with smc.SIR(num_particles=5):
        ar1(y)


def by_hand(y):
    q = numpyro.sample("q", dist.HalfNormal(1.0))
    numpyro.factor("fit", smc.SIR(ar1, num_particles=5, params={"phi": 0.8, "q": q}).log_likelihood(KEY, y))


@pytest.mark.versions
@pytest.mark.parametrize("model", [smc.SIR(ar1, num_particles=5), with_block, by_hand])
def test_stock_inference_is_refused(model):
    for kernel in (NUTS, SA):
        with pytest.raises(smc.ModelError, match="PMMH"):
            MCMC(kernel(model), num_warmup=1, num_samples=1, progress_bar=False).run(KEY, Y)
    for guide in (AutoNormal(model), lambda y: None):
        with pytest.raises(smc.ModelError, match="PMMH"):
            SVI(model, guide, numpyro.optim.Adam(0.1), Trace_ELBO()).init(KEY, Y)


@pytest.mark.versions
def test_gradient_is_refused():
    with pytest.raises(smc.ModelError, match="cannot be differentiated"):
        jax.grad(lambda q: smc.SIR(ar1, num_particles=5, params={"phi": 0.8, "q": q}).log_likelihood(KEY, Y))(
            0.7
        )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: smc.SIR(plain, num_particles=0), "num_particles must be an integer of at least 1"),
        (lambda: smc.SIR(plain, num_particles=1e3), "num_particles must be an integer"),
        (lambda: smc.SIR(plain, num_particles=5, resampling="best"), "resampling must be one of"),
        (lambda: smc.SIR(plain, num_particles=5, ess_threshold=50), "fraction"),
        (lambda: smc.SIR(num_particles=5).run(KEY, Y), "has no model"),
        (lambda: smc.SIR(plain, num_particles=5).run(Y), "must be one key"),
        (lambda: smc.SIR(plain, num_particles=5)(Y), "needs a key"),
        (lambda: particle_fit().quantile(95), "must lie in"),
    ],
)
def test_bad_options(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
