"""The forward algorithm against sums over every path, which NumPy scores by hand."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density
from scipy import optimize, special, stats

import numpyro_smc as smc
from tests import checks, exact, models
from tests.checks import KEY
from tests.filters.discrete.enumerated import (
    CASES,
    LEVEL,
    P0,
    WHOLE,
    P,
    Y,
    lagged,
    lagged_paths,
    plain,
    several_sites,
)

slow, against_exact = pytest.mark.slow, pytest.mark.exact


def assert_close(actual, desired):
    np.testing.assert_allclose(actual, desired, rtol=2e-4, atol=2e-5)


MARKS = {"plain": against_exact, "lagged": against_exact}


def handler(model):
    return smc.DiscreteFilter(model, params={"level": LEVEL})


@pytest.mark.parametrize("case", list(CASES)[:-1])
def test_log_likelihood(case):
    model, paths, y = CASES[case]
    assert_close(handler(model).log_likelihood(KEY, y), paths(y).log_likelihood)


@pytest.mark.parametrize("case", [pytest.param(case, marks=MARKS.get(case, slow)) for case in CASES])
def test_marginals_and_paths(case):
    model, paths, y = CASES[case]
    result, paths = handler(model).run(KEY, y), paths(y)
    smoothed, best = smc.forward_backward(result), smc.viterbi(result)
    draws = smc.backward_sample(KEY, result, num_samples=4000)
    assert_close([result.log_likelihood, result.step_log_likelihood.sum()], paths.log_likelihood)
    matches = np.ones(len(paths.weights), bool)
    for name, values in paths.sites.items():
        mean = np.tensordot(paths.weights, values, 1)
        assert_close(smoothed.mean()[name], mean)
        checks.assert_mean(draws[name], mean)
        matches &= (values == best[name]).reshape(len(values), -1).all(1)
        if values.ndim == 2:
            assert_close(result.mean()[name], paths.filtered(values))
            if len(y) > 1:
                checks.assert_mean(np.diff(draws[name]) ** 2, paths.weights @ np.diff(values) ** 2)
    assert_close(paths.weights[matches], paths.weights.max())
    if model is several_sites:
        change = np.diff(np.column_stack([paths.sites["first"], paths.sites["n"]]))
        assert_close(result.mean()["change"], paths.filtered(change))
        assert_close(smoothed.mean()["change"], paths.weights @ change)
        assert_close(result.mean()["sign"], paths.filtered(paths.sites["sign"][:, None]))
        assert_close(smoothed.probabilities()["first"], np.bincount(paths.sites["first"], paths.weights)[1:])
        checks.assert_mean(draws["change"], paths.weights @ change)


@pytest.fixture(scope="module")
def result():
    return handler(models.hmm).run(KEY, Y)


def answers(y, level=LEVEL):
    initial, transition, likelihoods = models.hmm_tables(y, level)
    return exact.hidden_markov(initial, transition, np.nan_to_num(likelihoods, nan=1.0))


@against_exact
def test_summaries_modes_and_densities(result):
    (_, filtering, smoothing), smoothed, paths = answers(Y), smc.forward_backward(result), plain(Y)
    assert_close(result.probabilities()["s"], filtering)
    assert_close(result.std()["s"], np.sqrt(filtering.prod(1)))
    assert_close(result.quantile(0.3)["s"], filtering[:, 0] < 0.3)
    assert_close(smc.pf_map(result)["s"], filtering.argmax(1))
    modes = smc.ps_map(smoothed)
    assert_close(np.append(modes["s0"], modes["s"]), smoothing.argmax(1))
    assert_close(smc.endpoint_map(result)["s"], paths.sites["s"][paths.so_far.argmax(1), np.arange(len(Y))])
    assert_close(smc.marginal_log_density(result, -2, {"s": np.arange(3)}), [*np.log(filtering[-2]), -np.inf])
    assert_close(smc.marginal_log_density(smoothed, None, {"s0": np.arange(2)}), np.log(smoothing[0]))


@against_exact
def test_forecast_and_export(result):
    _, filtering, smoothing = answers(np.append(Y, [np.nan] * 2))
    checks.assert_mean(smc.forecast(KEY, result, np.full(2, np.nan))["s"], filtering[-2:, 1])
    data = smc.to_inference_data(smc.forward_backward(result), num_samples=4000)
    assert_close(data.filtering["s_probability"], filtering[:-2])
    assert_close(data.smoothing["s0_probability"], smoothing[0])
    checks.assert_mean(data.posterior["s"][0], smoothing[1:-2, 1])


@pytest.mark.parametrize(
    "case", [pytest.param("lagged", marks=against_exact), pytest.param("plain", marks=slow)]
)
def test_resume_row_by_row_from_pickles(case):
    model, paths, y = CASES[case]
    pf, paths = handler(model), paths(y)
    found = pf.run(KEY, y)
    ahead = CASES[case][1](np.append(y, [0.5, 1.0]))
    for t, row in enumerate([0.5, 1.0]):
        found = pf.resume(pickle.loads(pickle.dumps(found)), KEY, np.array([row]))
        assert_close(pickle.loads(pickle.dumps(found)).mean()["s"], ahead.filtered(ahead.sites["s"])[t - 2])
    assert_close(found.log_likelihood, ahead.log_likelihood)


@slow
def test_resume_when_gaps_first_appear():
    def second_order(y):
        def step(lags, y_t):
            s = sample("s", dist.Bernoulli(0.2 + 0.3 * lags[0] + 0.3 * lags[1]))
            return (s, lags[0], sample("y", dist.Bernoulli(logits=s + lags[2]), obs=y_t)), None

        scan(step, (0, 1, 0.0), y)

    pf, y = smc.DiscreteFilter(second_order), np.array([1, 0, 1, np.nan, 0, 1, 1, np.nan])
    whole, found = pf.run(KEY, y), pf.run(KEY, y[:3])
    found = pf.resume(pf.resume(found, KEY, y[3:5]), KEY, y[5:])
    assert_close(found.log_likelihood, whole.log_likelihood)
    smoothed = smc.forward_backward(whole).mean()["s"][5:]
    assert_close(smc.forward_backward(found).mean()["s"], smoothed)
    checks.assert_mean(smc.backward_sample(KEY, found, num_samples=2000)["s"], smoothed)


def test_fed_back_data_may_be_traced():
    function = jax.jit(handler(lagged).log_likelihood)
    assert_close(function(KEY, WHOLE), lagged_paths(WHOLE).log_likelihood)
    assert np.isnan(function(KEY, Y))


@slow
def test_predict_with_fed_back_data():
    fit = smc.MaximumLikelihood(lagged, filter=smc.DiscreteFilter()).run(KEY, WHOLE)
    smoothed = smc.forward_backward(smc.DiscreteFilter(lagged, params=fit.params).run(KEY, WHOLE))
    draws = smc.predict(KEY, fit, np.append(WHOLE, [np.nan] * 2))
    checks.assert_mean(draws["s"][:, :-2], smoothed.mean()["s"])
    assert np.isfinite(draws["y"]).all()


@slow
def test_gaps_that_are_only_recorded_are_drawn():
    def recording(y):
        def step(s, y_t):
            s = sample("s", dist.Categorical(jnp.asarray(P)[s]))
            numpyro.deterministic("twice", 2 * sample("y", dist.Normal(LEVEL * s, 0.7), obs=y_t))
            return s, None

        scan(step, sample("s0", dist.Categorical(P0)), y)

    found = smc.DiscreteFilter(recording).run(KEY, Y)
    assert_close(found.log_likelihood, answers(Y)[0])
    means = np.where(np.isnan(Y), LEVEL * answers(Y)[2][1:, 1], Y)
    checks.assert_mean(smc.backward_sample(KEY, found, num_samples=4000)["twice"], 2 * means)


@pytest.mark.versions
def test_gradient_with_zero_probabilities_and_a_state_beyond_the_range_of_floats():
    counts = np.array([0] + [60] * 4 + [1] * 8 + [2])

    def change_point(y):
        rate = sample("rate", dist.ImproperUniform(dist.constraints.positive, (), ()))
        weights = jnp.triu(jnp.ones((3, 3))) * jnp.array([rate, 1.0, 1.0])

        def step(s, y_t):
            s = sample("s", dist.Categorical((weights / weights.sum(1, keepdims=True))[s]))
            sample("y", dist.Poisson(rate * jnp.array([4.0, 70.0, 0.0])[s]), obs=y_t)
            return s, None

        scan(step, 0, y)

    def truth(rate):
        # Path k leaves the first state at step k. The third state cannot give the last count.
        s = np.triu(np.ones((len(counts) + 1, len(counts)), int))
        moves = np.array([[rate / (rate + 2), 1 / (rate + 2)], [np.nan, 0.5]])[
            np.insert(s, 0, 0, 1)[:, :-1], s
        ]
        return special.logsumexp(
            (np.log(moves) + stats.poisson.logpmf(counts, rate * np.array([4, 70])[s])).sum(1)
        )

    model = smc.DiscreteFilter(change_point)
    function = jax.value_and_grad(lambda rate: log_density(model, (counts,), {}, {"rate": rate})[0])
    assert_close(jax.jit(function)(1.1), [truth(1.1), (truth(1.1 + 1e-6) - truth(1.1 - 1e-6)) / 2e-6])


@pytest.mark.parametrize(
    "estimator", [pytest.param(smc.EM, marks=against_exact), pytest.param(smc.MaximumLikelihood, marks=slow)]
)
def test_estimators_are_exact(estimator):
    fit = estimator(models.hmm, filter=smc.DiscreteFilter()).run(KEY, Y)
    top = optimize.minimize_scalar(lambda level: -answers(Y, level)[0], (0.5, 1.5))
    curvature = (2 * -top.fun - answers(Y, top.x - 1e-3)[0] - answers(Y, top.x + 1e-3)[0]) / 1e-6
    assert fit.converged and fit.log_likelihood == pytest.approx(-top.fun, abs=1e-5)
    assert fit.standard_errors["level"] == pytest.approx(curvature**-0.5, rel=0.01)


@pytest.mark.parametrize(
    "kernel", [pytest.param(smc.ParticleGibbs, marks=against_exact), pytest.param(smc.PMMH, marks=slow)]
)
def test_kernels(kernel):
    mcmc = checks.run_chains(kernel(models.hmm, filter=smc.DiscreteFilter()), Y, num_chains=1)
    draws, grid = mcmc.get_samples(True), np.linspace(-4.0, 6.0, 201)
    log_weights = np.array([answers(Y, level)[0] for level in grid]) + stats.norm.logpdf(grid, 1.0)
    checks.assert_chain_moments(draws["level"], *exact.grid_moments(grid, log_weights))
    smoothing = [answers(Y, level)[2][1:, 1] for level in grid]
    checks.assert_chain_mean(draws["s"], np.average(smoothing, 0, np.exp(log_weights)))


def panel(y):
    level = sample("level", dist.Normal(1.0, 1.0))

    def step(s, y_t):
        with numpyro.plate("chain", y.shape[1]):
            s = sample("s", dist.Categorical(jnp.asarray(P)[s]))
            sample("y", dist.Normal(level * s, 0.7), obs=y_t)
        return s, None

    scan(step, sample("s0", dist.Categorical(P0).expand(y.shape[1:])), y)


PANEL = Y[:, None] + np.random.default_rng(0).normal(size=(len(Y), 50))


def panel_answers(level=LEVEL):
    terms, *tables = zip(*(answers(column, level) for column in PANEL.T), strict=True)
    return sum(terms), *(np.stack(one, 1) for one in tables)


@against_exact
def test_gradient_for_a_plate_of_chains():
    def truth(level):
        return panel_answers(level)[0] + stats.norm.logpdf(level, 1.0)

    function = jax.value_and_grad(
        lambda at: log_density(smc.DiscreteFilter(panel), (PANEL,), {}, {"level": at})[0]
    )
    assert_close(jax.jit(function)(LEVEL), [truth(LEVEL), (truth(LEVEL + 1e-6) - truth(LEVEL - 1e-6)) / 2e-6])


@slow
def test_plate_of_chains():
    pf, (log_likelihood, filtering, smoothing) = handler(panel), panel_answers()
    found = pf.run(KEY, PANEL)
    smoothed = smc.forward_backward(found)
    assert_close(found.probabilities()["s"], filtering)
    assert_close(smc.to_inference_data(smoothed, num_samples=10).smoothing["s0_probability"].T, smoothing[0])
    assert_close(smc.ps_map(smoothed)["s"], smoothing[1:].argmax(-1))
    paths = plain(PANEL[:, 7])
    assert_close(smc.viterbi(found)["s"][:, 7], paths.sites["s"][paths.weights.argmax()])
    assert_close([bar.get_height() for bar in smc.plot_density(found, 1, element=7).patches], filtering[1, 7])
    checks.assert_mean(
        smc.forecast(KEY, found, np.full((1, 50), np.nan))["s"][:, 0], (filtering[-1] @ P)[:, 1]
    )
    first = pickle.loads(pickle.dumps(pf.run(KEY, PANEL[:3])))
    assert_close(pf.resume(first, KEY, PANEL[3:]).log_likelihood, log_likelihood)
    fit = smc.EM(panel, filter=smc.DiscreteFilter()).run(KEY, PANEL)
    top = optimize.minimize_scalar(lambda level: -panel_answers(level)[0], (0.5, 1.5))
    assert fit.converged and fit.params["level"] == pytest.approx(top.x, abs=1e-3)


def chain_of(state, first=0):
    def model(y):
        def step(s, y_t):
            s = state(s)
            sample("y", dist.Normal(jnp.sum(s)), obs=y_t)
            return s, None

        scan(step, first, y)

    return smc.DiscreteFilter(model)


@pytest.mark.parametrize(
    ("pf", "cause"),
    [
        (smc.DiscreteFilter(models.hmm), "'level' has no value"),
        (handler(lagged), "gaps are states"),
        (chain_of(lambda s: sample("s", dist.Normal(s))), "'s' is continuous"),
        (chain_of(lambda s: sample("s", dist.Poisson(1.0 + s))), "no largest value"),
        (chain_of(lambda s: sample("s", dist.Binomial(s, 0.5)), 9), "no largest value"),
        (
            chain_of(lambda s: s.at[0].set(sample("s", dist.Bernoulli(0.5)) + s[0]), np.zeros(3, int)),
            "history",
        ),
        (chain_of(lambda s: s + sample("s", dist.Bernoulli(0.5))), "whole history"),
        (chain_of(lambda s: sample("s", dist.Bernoulli(logits=s[::-1])), np.zeros(70, int)), "too many"),
    ],
)
def test_refusals(pf, cause):
    with pytest.raises(smc.ModelError, match=cause):
        pf.run(KEY, Y)


@against_exact
def test_impossible_data_warns():
    with pytest.warns(smc.SMCWarning, match="at step 1"):
        found = handler(models.hmm).run(KEY, np.where(np.arange(len(Y)) == 1, np.inf, Y))
    assert found.log_likelihood == -np.inf and np.isnan(found.mean()["s"][1:]).all()


def test_a_with_block_gives_later_code_no_plausible_state():
    def model(y):
        def step(carry, y_t):
            s = sample("s", dist.Categorical(jnp.asarray(P)[carry[0]]))
            sample("y", dist.Normal(LEVEL * s), obs=y_t)
            return (s, carry[1] + 1), LEVEL * s

        with smc.DiscreteFilter():
            (last, count), means = scan(step, (0, 0), y)
        numpyro.deterministic("hidden", jnp.append(means, last))
        numpyro.deterministic("count", count)

    sites = log_density(model, (WHOLE,), {}, {})[1]
    assert np.isnan(sites["hidden"]["value"]).all() and sites["count"]["value"] == len(WHOLE)


@against_exact
@pytest.mark.filterwarnings("ignore:The log-likelihood is -inf")
@pytest.mark.parametrize(
    "pf", [handler(models.hmm), smc.GaussianFilter(models.plain)], ids=["discrete", "kalman"]
)
def test_impossible_data_stays_impossible_after_resuming(pf):
    def resumed(y):
        return pf.resume(pf.run(KEY, y), KEY, WHOLE).log_likelihood

    assert jax.jit(resumed)(np.append(WHOLE[1:], np.inf)) == -np.inf
