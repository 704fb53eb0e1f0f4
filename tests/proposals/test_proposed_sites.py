"""Which sites a proposal draws, and what it refuses."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
import pytest

import numpyro_smc as smc
from numpyro_smc.proposals import Laplace, Linearized, MomentMatching, Quadrature, SplitGaussian, Unscented
from tests.checks import KEY
from tests.models import Y, hmm, observed_by
from tests.proposals import cases


def proposed_by(model, proposal):
    pf = smc.SIR(model, num_particles=4, proposal=proposal)
    return proposal.proposed_sites(pf.read((Y,), {}).program)


def with_state(fn):
    def step(x, y_t):
        value = numpyro.sample("x", fn(x))
        numpyro.sample("y", dist.Normal(value.ravel()[0], 1.0), obs=y_t)
        return value.ravel()[0]

    return cases.chain(step)


def volatile(x, y_t):
    spread = numpyro.sample("spread", dist.Normal())
    x = numpyro.sample("x", dist.Normal(x, jnp.exp(spread)))
    numpyro.sample("y", dist.Normal(x, 1.0), obs=y_t)
    return x


def recurrent(x, y_t):
    lean = numpyro.sample("lean", dist.Normal(x))
    x = numpyro.sample("x", dist.Normal(lean + numpyro.sample("regime", dist.Bernoulli(logits=lean))))
    numpyro.sample("y", dist.Normal(x, 1.0), obs=y_t)
    return x


@pytest.mark.parametrize(
    ("step", "proposal", "sites", "early"),
    [
        (cases.switching_step, Laplace(), ("x",), ("regime",)),
        (cases.nested_step, Linearized(), ("push", "x"), ()),
        (cases.nested_step, Linearized(sites="x"), ("x",), ("push",)),
        (volatile, Linearized(), ("x",), ("spread",)),
        (volatile, Laplace(), ("spread", "x"), ()),
        (recurrent, Linearized(), ("x",), ("lean", "regime")),
    ],
)
def test_proposed_sites(step, proposal, sites, early):
    proposed = proposed_by(cases.chain(step), proposal)
    assert (proposed.sites, proposed.early, proposed.guiding) == (sites, early, ("y",))


VOLATILITY = observed_by(lambda x, y_t: numpyro.sample("y", dist.Normal(0.0, jnp.exp(x)), obs=y_t))
WITH_ATOM = with_state(lambda x: dist.HurdleGamma(0.3, 2.0, jnp.exp(x)))


@pytest.mark.parametrize(
    ("model", "proposal", "message"),
    [
        (cases.SWITCHING.model, Linearized(sites=["x", "regime"]), "'regime' is discrete"),
        (cases.SWITCHING.model, Linearized(sites=["y"]), "names 'y'.*'regime', 'x', 'alarm'"),
        (cases.SIMPLEX.model, Quadrature(), r"'shares' \(Dirichlet\) lacks.*Laplace"),
        (with_state(dist.Cauchy), Unscented(), r"'x' \(Cauchy\) lacks"),
        (WITH_ATOM, Laplace(), "'x' .* no density"),
        (WITH_ATOM, Linearized(), "'x' .* lacks a density"),
        (VOLATILITY, MomentMatching(), "no observation.*'y'.*Use Laplace"),
        (cases.chain(recurrent), Laplace(sites=["lean", "x"]), "'regime' must be drawn after"),
        (cases.NESTED.model, Laplace(sites=["push"]), "'x' must be drawn after"),
        (cases.CURVED.model, SplitGaussian(form="bounded"), "single Poisson count"),
        (cases.CURVED.model, MomentMatching(500), "too many"),
    ],
)
def test_refusals(model, proposal, message):
    with pytest.raises(smc.ModelError, match=message):
        smc.SIR(model, num_particles=4, proposal=proposal).run(KEY, Y)


def test_a_discrete_model_is_refused():
    with pytest.raises(smc.ModelError, match="Laplace cannot apply: 's' is discrete"):
        smc.SIR(hmm, num_particles=4, params={"level": 1.0}, proposal=Laplace()).run(KEY, Y)


@pytest.mark.exact
def test_warns_if_every_observation_waits_for_a_discrete_site():
    def observe(x, y_t):
        numpyro.sample("y", dist.Normal(x + numpyro.sample("n", dist.Poisson(jnp.exp(x)))), obs=y_t)

    pf = smc.SIR(observed_by(observe), num_particles=4, proposal=Linearized())
    with pytest.warns(smc.SMCWarning, match="has no effect"):
        guided = pf.log_likelihood(KEY, Y)
    assert guided == smc.SIR(observed_by(observe), num_particles=4).log_likelihood(KEY, Y)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Linearized(df=0), "df must"),
        (lambda: Linearized(defensive=1), "defensive is a probability"),
        (lambda: Linearized(sites=[]), "sites is empty"),
        (lambda: MomentMatching(0), "degree must"),
        (lambda: Quadrature("simpson"), "rule must"),
        (lambda: Unscented(initial_variance=-1), "initial_variance must"),
        (lambda: Unscented("extended"), "sigma points"),
        (lambda: Laplace(max_iterations=0), "max_iterations must"),
        (lambda: SplitGaussian(form="wide"), "form must"),
        (lambda: SplitGaussian(around=Quadrature), "around must"),
        (lambda: SplitGaussian(around=Laplace(df=3)), "SplitGaussian itself"),
        (lambda: SplitGaussian(form="bounded", around=Linearized()), "must be Laplace"),
        (lambda: smc.SIR(num_particles=4, proposal=Laplace), "Call it"),
        (lambda: smc.SIR(num_particles=4, proposal="laplace"), "smc.proposals"),
    ],
)
def test_bad_options(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
