"""Which filter a model gets, and that AutoFilter then gives the exact answer."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats

import numpyro_smc as smc
from numpyro_smc.choosing.candidates import candidates
from numpyro_smc.choosing.pilot import Estimates
from numpyro_smc.model.analysis.peaks import has_one_peak
from tests import exact
from tests.checks import KEY, assert_unbiased, assert_within_error, run_chains
from tests.models import (
    AR1,
    COUNTS,
    Y,
    ar1,
    chain,
    growth,
    hmm,
    hmm_tables,
    observed_by,
    poisson_ar1,
    poisson_ar1_tables,
)

PANEL = np.stack([COUNTS, COUNTS[::-1], np.roll(COUNTS, 2)], 1)
GRID = np.linspace(-9, 9, 721)


def switching(y):
    def step(carry, y_t):
        regime = numpyro.sample("regime", dist.Bernoulli(0.2 + 0.6 * carry[0]))
        x = numpyro.sample("x", dist.Normal(0.9 * carry[1], 0.3 + regime))
        numpyro.sample("y", dist.Normal(x, 0.3), obs=y_t)
        return (regime, x), None

    scan(step, (0, 0.0), y)


def births(y):
    def step(count, y_t):
        count = numpyro.sample("count", dist.Poisson(1 + 0.5 * count))
        numpyro.sample("y", dist.Normal(count, 1.0), obs=y_t)
        return count, None

    scan(step, 0, y)


@pytest.mark.parametrize(
    ("model", "y", "names"),
    [
        (ar1, Y, ["GaussianFilter"]),
        (hmm, Y, ["DiscreteFilter"]),
        (poisson_ar1, COUNTS, ["TwistedPF", "SIR", "SIR"]),
        (switching, Y, ["RaoBlackwellizedPF", "RaoBlackwellizedPF", "SIR", "SIR"]),
        (births, Y, ["BoundedPF", "TwistedPF", "SIR"]),
    ],
)
def test_the_graph_says_which_filters_are_valid(model, y, names):
    read = smc.AutoFilter(model).read((y,), {})
    assert [one.name for one in candidates(read.given(dict.fromkeys(read.free_parameters)))] == names


@pytest.mark.parametrize(
    ("observation", "expected"),
    [
        (lambda x: dist.Normal(0.0, jnp.exp(x / 2)), True),
        (lambda x: dist.Bernoulli(jax.nn.sigmoid(2 * x)), True),
        (lambda x: dist.NegativeBinomial2(3 * jnp.exp(x), 5.0), True),
        (lambda x: dist.Normal(jnp.exp(x), 1.0), False),
        (lambda x: dist.Normal(x, jnp.exp(x)), False),
        (lambda x: dist.Normal(jax.jit(lambda x: x * x)(x), 1.0), False),
        (lambda x: dist.Poisson(jnp.exp(x) + 1), False),
        (lambda x: dist.Poisson(jnp.exp(jnp.exp(x))), False),
        (lambda x: dist.Normal(x**2, 1.0), False),
        (lambda x: dist.Normal(x * x, 1.0), False),
        (lambda x: dist.Poisson(jnp.exp(x) + jnp.exp(-x)), False),
        (lambda x: dist.Cauchy(x, 1.0), False),
    ],
)
def test_one_peak_is_claimed_for_generalised_linear_models_alone(observation, expected):
    model = observed_by(lambda x, y_t: numpyro.sample("y", observation(x), obs=y_t))
    assert has_one_peak(smc.AutoFilter(model).read((np.ones(3),), {})) == expected


def test_exact_filters_run_and_resume():
    pf = smc.AutoFilter(hmm, params={"level": 1.5})
    resumed = pf.resume(pickle.loads(pickle.dumps(pf.run(KEY, Y[:10]))), KEY, Y[10:])
    np.testing.assert_allclose(resumed.log_likelihood, exact.hidden_markov(*hmm_tables(Y, 1.5))[0], rtol=1e-5)
    found = smc.AutoFilter(ar1, params=AR1).log_likelihood(KEY, Y)
    np.testing.assert_allclose(found, exact.ar1(Y).log_likelihood, rtol=1e-5)


@pytest.mark.exact
def test_an_exact_choice_is_a_model_for_stock_inference():
    start = numpyro.infer.util.initialize_model(KEY, smc.AutoFilter(ar1), model_args=(Y,))
    found = -start.potential_fn({"phi": 0.0, "q": 0.0})
    prior = np.log(0.25) + stats.halfnorm.logpdf(1.0)
    np.testing.assert_allclose(found, prior + exact.ar1(Y, 0.0, 1.0).log_likelihood, rtol=1e-5)


@pytest.mark.heavy
@pytest.mark.exact
def test_independent_series_get_the_twisted_filter_each():
    params = {"level": -0.3, "q": 1.0}
    pf = smc.AutoFilter(poisson_ar1, params=params)
    answers = [exact.hidden_markov(*poisson_ar1_tables(y, **params, grid=GRID)) for y in PANEL.T]
    assert isinstance(pf.chosen(PANEL), smc.TwistedPF)
    assert_unbiased(pf, sum(answer[0] for answer in answers), PANEL)
    # `run` must give filtering distributions. One series has 333 particles, and a deviation below 1.2.
    result = pf.resume(pf.run(KEY, PANEL[:4]), KEY, PANEL[4:])
    means = np.stack([answer[1] @ GRID for answer in answers], 1)[4:]
    assert np.all(
        np.abs(result.mean()["x"] - means)
        < 4.5 * result.std()["x"] / np.sqrt(result._marginals.stacked.ess.T / 2)
    )


@pytest.mark.heavy
@pytest.mark.exact
def test_a_path_with_several_modes_gets_no_single_fit():
    y = numpyro.infer.Predictive(lambda: growth_without_data(30), num_samples=1)(KEY)["y"][0]
    found = smc.explain(growth, np.asarray(y))
    assert (found.filter.startswith("SIR") or "num_fits" in found.filter) and "several modes" in found.reason


def test_a_steady_filter_that_is_too_low_is_not_believed():
    rng = np.random.default_rng(0)
    steady, right = Estimates(rng.normal(-1.0, 0.05, 64)), Estimates(rng.normal(-0.5, 1.0, 64))
    assert steady.variance < right.variance
    assert steady.falls_short_of(right.lower_bound)
    assert not right.falls_short_of(max(right.lower_bound, steady.lower_bound))


@pytest.mark.heavy
@pytest.mark.exact
def test_a_cloud_that_collapses_is_drawn_afresh():
    y = np.array([21, 25, 19, 24, np.nan, 27, 22, 400, 26, 23, 25, 20.0])
    grid = np.arange(0, 7, 0.005)
    total, filtered, smoothed = exact.hidden_markov(
        stats.norm.pdf(grid, 3, 0.5) * 0.005,
        stats.norm.pdf(grid, grid[:, None], 0.1) * 0.005,
        np.nan_to_num(stats.poisson.pmf(y[:, None], np.exp(grid)), nan=1.0),
    )
    model = chain(dist.Normal(3.0, 0.5), lambda x: dist.Normal(x, 0.1), lambda x: dist.Poisson(jnp.exp(x)))
    pf = smc.AutoFilter(model)
    result = pf.run(KEY, y[:10])

    def assert_near(found, probabilities, ess=100):  # no row of a run keeps a lower ESS
        mean = probabilities @ grid
        std = np.sqrt(probabilities @ grid**2 - mean**2)
        assert_within_error(found, std / np.sqrt(ess), mean)

    assert_near(result.mean()["x"], filtered[:10])
    resumed = pf.resume(pickle.loads(pickle.dumps(result)), KEY, y[10:])
    # Resumed rows are not drawn afresh, so their error is set by the old particles that they descend from.
    parents = resumed.ancestors[0][resumed.ancestors[1]]
    ess = 1 / np.square(np.bincount(parents, np.exp(resumed.log_weights[1]))).sum()
    assert ess > 10
    assert_near(resumed.mean()["x"], filtered[10:], ess)
    whole = pf.run(KEY, y)
    assert_within_error(whole.log_likelihood, 1 / np.sqrt(100), total)
    assert_near(smc.forward_backward(whole).mean()["x"], smoothed[1:])
    assert_near(smc.predict(KEY, whole, y)["x"].mean(0), smoothed[1:])
    with pytest.raises(smc.ModelError, match="drawn afresh"):
        smc.viterbi(whole)


@pytest.mark.heavy
@pytest.mark.exact
def test_a_state_that_is_too_wide_for_any_filter_is_refused_with_its_size():
    def model(y):
        def step(count, y_t):
            count = numpyro.sample("count", dist.Poisson(5 + 0.5 * jnp.roll(count, 1)).to_event(1))
            numpyro.sample("y", dist.Normal(count, 0.5).to_event(1), obs=y_t)
            return count, None

        scan(step, jnp.full(40, 10), y)

    with pytest.raises(smc.ModelError, match="80 elements"):
        smc.AutoFilter(model).run(KEY, np.full((5, 40), 10.0))


@pytest.mark.slow
def test_a_chain_keeps_the_twisted_filter_where_a_plain_one_would_do():
    def model(y):
        q = numpyro.sample("q", dist.LogNormal(-1.0, 0.3))
        chain(dist.Normal(), lambda x: dist.Normal(jnp.tanh(x), q), lambda x: dist.Logistic(x, 2.0))(y)

    assert smc.explain(model, Y).filter.startswith("TwistedPF")


def growth_without_data(length):
    with numpyro.handlers.uncondition():
        growth(jnp.zeros(length))


def test_explain_prints_how_the_model_is_read():
    found = smc.explain(ar1, Y)
    assert (found.parameters, found.initial_state, found.paths) == (
        {"phi": (), "q": ()},
        {"x0": ()},
        {"x": (20,)},
    )
    assert "Filter              GaussianFilter()" in str(found) and "Transition density  yes" in str(found)
    refused = smc.explain(lambda y: numpyro.sample("x", dist.Normal()), Y)
    assert refused.filter is None and str(refused).startswith("Refused")


def test_a_missing_covariate_is_named_as_the_cause():
    model = observed_by(lambda x, row: numpyro.sample("y", dist.Poisson(x**2 + row[0]), obs=row[1]))
    data = np.array([1.0, np.nan, 1.0]), np.array([3.0, 1.0, 4.0])
    with pytest.raises(smc.ModelError, match=r"no start.*An input .* has NaN"):
        run_chains(smc.PMMH(model, num_particles=4), data, num_chains=1)
