"""Two filters and a proposal, all written outside the package, get all that it offers."""

import pickle
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from numpyro.infer.util import log_density
from scipy import stats

import numpyro_smc as smc
from numpyro_smc.extend import (
    Algorithm,
    ClosedForm,
    Dynamics,
    Filter,
    Filtered,
    Fit,
    ImportanceSampler,
    ParticleAlgorithm,
    Proposal,
)
from tests import checks, exact, models
from tests.checks import KEY


class Tables(ClosedForm):
    """Summaries of `table`, (T + 1, K): the probabilities of the initial state, and of each step's."""

    def mean(self):
        return self._of_steps(self.table @ jnp.arange(self.table.shape[1]))

    def std(self):
        values = jnp.arange(self.table.shape[1])
        deviations = values - (self.table @ values)[:, None]
        return self._of_steps(jnp.sqrt((self.table * deviations**2).sum(1)))

    def quantile(self, q):
        return self._of_steps(jax.vmap(jnp.searchsorted, (0, None))(self.table.cumsum(1)[:, :-1], q))

    def mode(self):
        return self._of_steps(self.table.argmax(1))

    def log_density(self, t, points):
        (values,) = points.values()
        return jnp.log(self.table[0, values] if t is None else self.table[1:][t, values])

    def smoothed(self):
        last = self.filtered.table[-1]
        _, rows = lax.scan(lambda row, back: (back @ row,) * 2, last, self.filtered.back, reverse=True)
        return Smoothed(self.filtered, jnp.vstack([rows, last]))

    def _of_steps(self, rows):
        return {self.filtered.model.states[0]: rows[1:]}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Smoothed(Tables):
    filtered: Any
    table: Any

    def mode(self):
        return super().mode() | {self.filtered.model.drawn[0]: self.table[0].argmax()}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class ForwardRun(Tables, Filtered):
    table: Any
    back: Any  # (T, K, K): the previous value, given the new one and the data so far

    def draw_paths(self, rng_key, num_samples):
        def step(later, inputs):
            return random.categorical(inputs[0], jnp.log(inputs[1].T[later])), later

        keys = random.split(rng_key, len(self.table))
        last = random.categorical(keys[0], jnp.log(self.table[-1]), shape=(num_samples,))
        first, rest = lax.scan(step, last, (keys[1:], self.back), reverse=True)
        return {self.model.drawn[0]: first, self.model.states[0]: rest.T}

    def draw_last(self, key, num_samples):
        dynamics, last = Dynamics(self.model), self.draw_paths(key, num_samples)[self.model.states[0]][:, -1]
        return jax.vmap(lambda s: dynamics.state_from(dynamics.times[-1], {self.model.states[0]: s}))(last)


@jax.jit
def forward(model, algorithm):
    dynamics, values, (start,), (site,) = (
        Dynamics(model),
        jnp.arange(algorithm.num_values),
        model.drawn,
        model.states,
    )

    def link(t, old, new):
        first, later = dynamics.first_state({start: old}), dynamics.state_from(t - 1, {site: old})
        state = jax.tree.map(lambda a, b: jnp.where(t == 0, a, b), first, later)
        return jnp.exp(dynamics.log_transition(t, state, {site: new}))

    def step(row, t):
        joint = row[:, None] * jnp.vectorize(link)(t, values[:, None], values)
        row = joint.sum(0) / joint.sum()
        return row, (jnp.log(joint.sum()), row, joint / joint.sum(0))

    prior = jnp.exp(jax.vmap(lambda s: dynamics.log_density("before", dynamics.before({start: s})))(values))
    _, (terms, rows, back) = lax.scan(step, prior, dynamics.times)
    table = jnp.vstack([prior / prior.sum(), rows])
    return ForwardRun(
        log_likelihood=terms.sum(),
        step_log_likelihood=terms,
        model=model,
        algorithm=algorithm,
        table=table,
        back=back,
    )


@dataclass(frozen=True, kw_only=True)
class Forward(Algorithm):
    """The forward algorithm, for one state in 0, ..., K - 1 that fixes the carry, and no later data."""

    num_values: int

    def filter(self, model, rng_key):
        return forward(model, self)

    def check(self, model):
        super().check(model)
        if len(model.drawn) != 1 or len(model.states) != 1:
            raise smc.ModelError(
                "Forward needs one initial state, one state in the step, and all parameters."
            )


Y, LEVEL = models.Y[:6], 1.3
LOG_LIKELIHOOD, FILTERING, SMOOTHING = exact.hidden_markov(*models.hmm_tables(Y, LEVEL))
FORWARD = Filter(models.hmm, algorithm=Forward(num_values=2), params={"level": LEVEL})


def assert_close(actual, desired):
    np.testing.assert_allclose(actual, desired, rtol=1e-4, atol=1e-5)


def log_posterior(level):
    return exact.hidden_markov(*models.hmm_tables(Y, level))[0] + stats.norm.logpdf(level, 1.0)


@pytest.fixture(scope="module")
def result():
    return FORWARD.run(KEY, Y)


def test_run_and_log_likelihood(result):
    assert_close([result.log_likelihood, FORWARD.log_likelihood(KEY, Y)], LOG_LIKELIHOOD)
    assert_close(result.mean()["s"], FILTERING[:, 1])
    assert_close(result.std()["s"], np.sqrt(FILTERING.prod(1)))
    assert_close(result.quantile(0.3)["s"], FILTERING[:, 0] < 0.3)


def test_check_is_called():
    with pytest.raises(smc.ModelError, match="all parameters"):
        Filter(models.hmm, algorithm=Forward(num_values=2)).run(KEY, Y)


def test_forward_backward(result):
    assert_close(smc.forward_backward(result).mean()["s"], SMOOTHING[1:, 1])


def test_backward_sample(result):
    paths = smc.backward_sample(KEY, result, num_samples=4000)
    _, probabilities = exact.enumerate_paths(*models.hmm_tables(Y, LEVEL))
    numbers = np.column_stack([paths["s0"], paths["s"]]) @ 2 ** np.arange(len(Y), -1, -1)
    checks.assert_frequencies(numbers, probabilities)


def test_modes(result):
    assert_close(smc.pf_map(result)["s"], FILTERING.argmax(1))
    modes = smc.ps_map(smc.forward_backward(result))
    assert_close(np.append(modes["s0"], modes["s"]), SMOOTHING.argmax(1))


def test_marginal_log_density(result):
    smoothed, values = smc.forward_backward(result), np.arange(2)
    assert_close(smc.marginal_log_density(result, -2, {"s": values}), np.log(FILTERING[-2]))
    assert_close(smc.marginal_log_density(smoothed, 2, {"s": values}), np.log(SMOOTHING[3]))
    assert_close(smc.marginal_log_density(smoothed, None, {"s0": values}), np.log(SMOOTHING[0]))


def test_forecast(result):
    draws = smc.forecast(KEY, result, np.full(2, np.nan), num_samples=4000)
    ahead = np.array([FILTERING[-1] @ np.linalg.matrix_power(models.HMM_TRANSITION, h) for h in (1, 2)])
    checks.assert_mean(draws["s"], ahead[:, 1])
    checks.assert_mean(draws["y"], LEVEL * ahead[:, 1])


def test_export(result):
    data = smc.to_inference_data(smc.forward_backward(result))
    assert_close(data.filtering["s_mean"], FILTERING[:, 1])
    assert_close(data.smoothing["s_mean"], SMOOTHING[1:, 1])
    checks.assert_mean(smc.to_inference_data(result).posterior["s"][0], SMOOTHING[1:, 1])


@pytest.mark.exact
def test_pmmh():
    kernel = smc.PMMH(models.hmm, filter=Filter(algorithm=Forward(num_values=2)))
    draws = checks.run_chains(kernel, Y, num_warmup=200, num_samples=1000, num_chains=1).get_samples(True)
    grid = np.linspace(-4.0, 6.0, 201)
    log_weights = np.array([log_posterior(level) for level in grid])
    checks.assert_chain_moments(draws["level"], *exact.grid_moments(grid, log_weights))
    smoothing = [exact.hidden_markov(*models.hmm_tables(Y, level))[2][1:, 1] for level in grid]
    checks.assert_chain_mean(draws["s"], np.average(smoothing, 0, np.exp(log_weights)))


@pytest.mark.exact
def test_maximum_likelihood():
    fit = smc.MaximumLikelihood(models.hmm, filter=Filter(algorithm=Forward(num_values=2))).run(KEY, Y)
    level = float(fit.params["level"])
    heights = [exact.hidden_markov(*models.hmm_tables(Y, level + step))[0] for step in (-0.01, 0, 0.01)]
    assert fit.converged and np.argmax(heights) == 1


def test_gradient_as_a_model():
    model = Filter(models.hmm, algorithm=Forward(num_values=2))
    function = jax.value_and_grad(lambda level: log_density(model, (Y,), {}, {"level": level})[0])
    slope = (log_posterior(LEVEL + 1e-5) - log_posterior(LEVEL - 1e-5)) / 2e-5
    assert_close(jax.jit(function)(LEVEL), [log_posterior(LEVEL), slope])


@dataclass(frozen=True, kw_only=True, repr=False)
class Nudged(Proposal):
    """The transition, moved up the slope of the observations' log-density."""

    rate: float = 0.3

    def fit(self, target, memory):
        size, count = target.size, target.num_particles
        slope = target.each(jax.grad(target.log_density), jnp.zeros((size, count)))
        unit = jnp.broadcast_to(jnp.eye(size)[..., None], (size, size, count))
        return Fit(self.rate * slope, unit, unit, jnp.zeros(count), jnp.zeros(count))


def test_proposal_is_unbiased_and_helps():
    plain = smc.SIR(models.ar1, num_particles=8, params=models.AR1)
    nudged = smc.SIR(models.ar1, num_particles=8, params=models.AR1, proposal=Nudged(rate=0.6))
    checks.assert_unbiased(nudged, exact.ar1(Y).log_likelihood, Y)

    def spread(pf):
        return checks.replicate(lambda key: pf.log_likelihood(key, Y), 2000).std()

    # A fit that always failed would fall back on the transition, and be unbiased too.
    assert spread(nudged) < 0.9 * spread(plain)


class TemperedSampler(ImportanceSampler):
    def look_ahead(self, key, time, state, log_weights):
        return (self.algorithm.power - 1) * jnp.maximum(log_weights, -30.0)


@dataclass(frozen=True, kw_only=True)
class Tempered(ParticleAlgorithm):
    power: float

    def sampler(self, model, reference):
        return TemperedSampler(model, self, reference)


def test_particle_filter_is_unbiased_and_can_be_stored():
    algorithm = Tempered(num_particles=8, power=0.5, ess_threshold=1)
    pf = Filter(models.ar1, algorithm=algorithm, params=models.AR1)
    checks.assert_unbiased(pf, exact.ar1(Y).log_likelihood, Y)
    assert pickle.loads(pickle.dumps(pf.replace(params={}))).algorithm == algorithm
    assert (pf.power, str(algorithm)) == (0.5, "Tempered(num_particles=8, ess_threshold=1.0, power=0.5)")


def test_a_declared_bias_is_refused():
    class Clipped(Tempered):
        capabilities = replace(Tempered.capabilities, bias="clips its weights")

    with pytest.raises(ValueError, match="Clipped clips its weights"):
        smc.PMMH(models.ar1, filter=Filter(algorithm=Clipped(num_particles=8, power=0.5)))
