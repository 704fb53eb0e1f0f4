"""Each family's draws against its density, with traced arguments and at the edges."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import numpyro_smc as smc
from numpyro_smc.model.distributions import samplers
from numpyro_smc.model.distributions.densities import log_prob
from numpyro_smc.model.distributions.supports import with_any_bounds
from numpyro_smc.model.tracing.sites import supported_log_prob
from tests.checks import KEY, assert_frequencies, assert_mean, assert_unbiased

DRAWS = 20_000
K = np.arange(60)
TRIPLES = np.array(list(itertools.product(range(5), repeat=3)))
SHARES = np.array([0.3, 0.0, 0.7])
NATION = 67_000_001


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow, id=values[0])


def quick(*values):
    return pytest.param(*values, id=values[0])


def four(one):
    return (4 * one).astype(int)


def logs(one):
    return one * np.array([0.0, 0.0, 1.0]) + np.array([0.0, -np.inf, 0.0])


def mixed(one, components):
    return dist.MixtureSameFamily(dist.Categorical(one * SHARES), components)


SPLIT = stats.multinomial(4, SHARES).pmf(TRIPLES)
IS_FOUR = TRIPLES.sum(1) == 4
POLYA = np.zeros(len(TRIPLES))
POLYA[IS_FOUR] = stats.dirichlet_multinomial([0.5, 1, 2], 4).pmf(TRIPLES[IS_FOUR])
# A distribution, as a function of a traced 1; its outcomes; and their probabilities.
DISCRETE = [
    quick("never", lambda one: dist.Bernoulli(one - 1), K[:2], [1, 0]),
    quick("always", lambda one: dist.Bernoulli(one), K[:2], [0, 1]),
    quick("infinite logit", lambda one: dist.Bernoulli(logits=one + np.inf), K[:2], [0, 1]),
    quick(
        "category", lambda one: dist.Categorical(one * np.array([0, 0.3, 0.7, 0])), K[:4], [0, 0.3, 0.7, 0]
    ),
    quick("weights", lambda one: dist.Categorical(3 * one * SHARES), K[:3], SHARES),
    quick("all trials", lambda one: dist.Binomial(four(one), one), K[:5], K[:5] == 4),
    quick("nation", lambda one: dist.Binomial(NATION, 3e-8 * one), K, stats.binom(NATION, 3e-8).pmf(K)),
    quick("no rate", lambda one: dist.Poisson(one - 1), K, K == 0),
    quick("first try", lambda one: dist.Geometric(one), K, K == 0),
    quick("capped", lambda one: dist.Multinomial(four(one), one * SHARES, total_count_max=9), TRIPLES, SPLIT),
    slow(
        "polya", lambda one: dist.DirichletMultinomial(one * np.array([0.5, 1, 2]), four(one)), TRIPLES, POLYA
    ),
    quick("closed gate", lambda one: dist.ZeroInflatedPoisson(one, 3.0), K, K == 0),
    slow(
        "mixed splits",
        lambda one: dist.MixtureGeneral(
            dist.Categorical(np.ones(1)),
            [dist.Multinomial(four(one), SHARES)],
            support=dist.constraints.multinomial(4),
        ),
        TRIPLES,
        SPLIT,
    ),
    slow("coin", lambda one: dist.Bernoulli(0.3 * one), K[:2], [0.7, 0.3]),
    slow("coin by logits", lambda one: dist.Bernoulli(logits=one), K[:2], special.expit([-1, 1])),
    slow(
        "category by logits", lambda one: dist.Categorical(logits=logs(one)), K[:3], special.softmax(logs(1))
    ),
    slow("ordered", lambda one: dist.OrderedLogistic(one, np.array([1.0])), K[:2], [0.5, 0.5]),
    slow("die", lambda one: dist.DiscreteUniform(1, four(one)), K[:6], [0, 0.25, 0.25, 0.25, 0.25, 0]),
    slow("no trials", lambda one: dist.Binomial(four(one) - 4, 0.3 * one), K[:2], [1, 0]),
    slow("no successes", lambda one: dist.Binomial(4, one - 1), K[:5], K[:5] == 0),
    slow("sure by logits", lambda one: dist.Binomial(4, logits=one + np.inf), K[:5], K[:5] == 4),
    slow(
        "nearly all",
        lambda one: dist.Binomial(NATION, logits=17 * one),
        NATION - K,
        stats.binom(NATION, special.expit(-17)).pmf(K),
    ),
    slow(
        "beta-binomial",
        lambda one: dist.BetaBinomial(one / 2, 2.0, four(one)),
        K[:5],
        stats.betabinom(4, 0.5, 2).pmf(K[:5]),
    ),
    slow("geometric", lambda one: dist.Geometric(0.4 * one), K, stats.geom(0.4).pmf(K + 1)),
    slow(
        "geometric by logits",
        lambda one: dist.Geometric(logits=one),
        K,
        stats.geom(special.expit(1)).pmf(K + 1),
    ),
    slow("overdispersed", lambda one: dist.NegativeBinomial2(2 * one, 2.0), K, stats.nbinom(2, 0.5).pmf(K)),
    slow("by probs", lambda one: dist.NegativeBinomialProbs(2, 0.4 * one), K, stats.nbinom(2, 0.6).pmf(K)),
    slow(
        "by logits",
        lambda one: dist.NegativeBinomialLogits(2, -one),
        K,
        stats.nbinom(2, special.expit(1)).pmf(K),
    ),
    slow(
        "beta-negative",
        lambda one: dist.BetaNegativeBinomial(2 * one, 12.0, 3.0),
        K,
        stats.betanbinom(3, 12, 2).pmf(K),
    ),
    slow("open gate", lambda one: dist.ZeroInflatedPoisson(one - 1, 3.0), K, stats.poisson(3).pmf(K)),
    slow(
        "gate by logits",
        lambda one: dist.ZeroInflatedDistribution(dist.Poisson(3.0), gate_logits=one - 1),
        K,
        ((K == 0) + stats.poisson(3).pmf(K)) / 2,
    ),
    slow(
        "hurdle",
        lambda one: dist.HurdlePoisson(one / 2, 3.0),
        K,
        np.where(K, stats.poisson(3).pmf(K) / -np.expm1(-3), 1) / 2,
    ),
    slow(
        "split by logits",
        lambda one: dist.Multinomial(four(one), logits=logs(one)),
        TRIPLES,
        stats.multinomial(4, special.softmax(logs(1))).pmf(TRIPLES),
    ),
    slow("split by weights", lambda one: dist.Multinomial(4.0 * one, 2 * one * SHARES), TRIPLES, SPLIT),
    slow(
        "wrapped split",
        lambda one: dist.Multinomial(four(one), SHARES).expand([1]).mask(one > 0).to_event(1),
        TRIPLES[:, None],
        SPLIT,
    ),
    slow(
        "nothing to split", lambda one: dist.Multinomial(four(one) - 4, SHARES), TRIPLES, TRIPLES.sum(1) == 0
    ),
    slow(
        "mixed counts",
        lambda one: mixed(one, dist.Poisson(one * np.array([0, 1, 3]))),
        K,
        0.3 * (K == 0) + 0.7 * stats.poisson(3).pmf(K),
    ),
]


@pytest.mark.parametrize(("name", "make", "outcomes", "truth"), DISCRETE)
def test_discrete_draws_and_densities_follow_one_law(name, make, outcomes, truth):
    def densities(one):
        return jax.vmap(lambda value: supported_log_prob(make(one), value))(outcomes)

    @jax.jit
    def evaluate(one):
        slope = jax.grad(lambda one: jnp.maximum(densities(one), -50.0).sum())(one)
        return samplers.sample(make(one), KEY, (DRAWS,)), densities(one), slope

    draws, found, slope = map(np.asarray, evaluate(1.0))
    matches = (draws[:, None] == outcomes).reshape(DRAWS, len(outcomes), -1).all(-1)
    truth = np.asarray(truth, float)
    assert matches.any(1).all()
    assert_frequencies(matches.argmax(1), truth)
    assert np.array_equal(found == -np.inf, truth == 0)
    np.testing.assert_allclose(np.exp(found), truth, atol=2e-6, rtol=1e-4)
    assert np.isfinite(slope)


ROOT = np.array([[1.0, 0.0], [0.6, 0.8]])
PAIR = np.array([0.5, 2.0])
CONTINUOUS = [
    quick("gamma", lambda one: dist.Gamma(0.3 * one, 2.0)),
    quick("normal pair", lambda one: dist.MultivariateNormal(PAIR, scale_tril=one * ROOT)),
    slow("normal", lambda one: dist.Normal(PAIR, 2 * one)),
    slow("asymmetric", lambda one: dist.AsymmetricLaplace(1.0, one, 2.0)),
    slow("beta", lambda one: dist.Beta(0.5 * one, 2.0)),
    slow("cauchy", lambda one: dist.Cauchy(1.0, one)),
    slow("chi2", lambda one: dist.Chi2(3 * one)),
    slow("copula", lambda one: dist.GaussianCopula(dist.Normal(PAIR, one), correlation_cholesky=ROOT)),
    slow("dagum", lambda one: dist.Dagum(2 * one, 3.0, 1.5)),
    slow("dirichlet", lambda one: dist.Dirichlet(one * np.array([0.7, 1, 3]))),
    slow("exponential", lambda one: dist.Exponential(2 * one)),
    slow("folded", lambda one: dist.FoldedDistribution(dist.Normal(one))),
    slow("gompertz", lambda one: dist.Gompertz(2 * one, 0.5)),
    slow("gumbel", lambda one: dist.Gumbel(1.0, 2 * one)),
    slow("half cauchy", lambda one: dist.HalfCauchy(2 * one)),
    slow("half normal", lambda one: dist.HalfNormal(2 * one)),
    slow("inverse gamma", lambda one: dist.InverseGamma(3 * one, 2.0)),
    slow("kumaraswamy", lambda one: dist.Kumaraswamy(2 * one, 3.0)),
    slow("laplace", lambda one: dist.Laplace(1.0, 2 * one)),
    slow("levy", lambda one: dist.Levy(0.0, 2 * one)),
    slow("lkj", lambda one: dist.LKJCholesky(3, 2 * one)),
    slow("logistic", lambda one: dist.Logistic(1.0, 2 * one)),
    slow("log-normal", lambda one: dist.LogNormal(1.0, one)),
    slow("log-uniform", lambda one: dist.LogUniform(one, 5.0)),
    slow("low rank", lambda one: dist.LowRankMultivariateNormal(PAIR, one * ROOT[:, :1], PAIR)),
    slow("matrix", lambda one: dist.MatrixNormal(ROOT, one * ROOT, ROOT)),
    slow("mixture", lambda one: mixed(one, dist.Normal(np.arange(3.0), 0.5))),
    slow("pareto", lambda one: dist.Pareto(one, 3.0)),
    slow("relaxed", lambda one: dist.RelaxedBernoulli(2 * one, logits=0.5)),
    slow("soft laplace", lambda one: dist.SoftLaplace(1.0, 2 * one)),
    slow("student", lambda one: dist.StudentT(3 * one, PAIR)),
    slow("student pair", lambda one: dist.MultivariateStudentT(4 * one, PAIR, ROOT)),
    slow("truncated", lambda one: dist.TruncatedNormal(0.0, one, low=-1.0, high=2.0)),
    slow("upper tail", lambda one: dist.TruncatedNormal(0.0, one, low=6.0)),
    slow("lower tail", lambda one: dist.TruncatedNormal(0.0, one, high=-6.0)),
    slow("truncated cauchy", lambda one: dist.TruncatedCauchy(0.0, one, low=1.0)),
    slow("uniform", lambda one: dist.Uniform(one, 3.0)),
    slow("von mises", lambda one: dist.VonMises(2.5, 2 * one)),
    slow("weibull", lambda one: dist.Weibull(PAIR, 1.5 * one)),
    slow("wishart", lambda one: dist.WishartCholesky(4 * one, scale_tril=ROOT)),
    slow("zero sum", lambda one: dist.ZeroSumNormal(2 * one, (3,))),
]


@pytest.mark.parametrize(("name", "make"), CONTINUOUS)
def test_continuous_draws_have_their_density(name, make):
    """By Stein's identity: E[f'(z) + f(z) score(z)] is 0 for a bounded f, under the density's law."""

    @jax.jit
    def terms(one):
        fn = make(one)
        into = dist.biject_to(with_any_bounds(fn.support))

        def log_density(z):
            return log_prob(fn, into(z)).sum() + into.log_abs_det_jacobian(z, into(z)).sum()

        z = into.inv(samplers.sample(fn, KEY, (DRAWS,)))
        score = jax.vmap(jax.grad(log_density))(z)
        bell = jnp.exp(-(z**2) / 8)
        return jnp.stack([bell * (score - z / 4), bell * (1 + z * (score - z / 4))], 1)

    assert_mean(terms(1.0), 0.0)


def test_counts_beyond_the_floats_keep_their_last_digit():
    fn = dist.Multinomial(NATION, np.array([0.5, 1e-8, 0.5]))
    draws = np.asarray(jax.jit(lambda: samplers.sample(fn, KEY, (DRAWS,)))())
    assert (draws.sum(1) == NATION).all()
    assert_frequencies(draws[:, 0] % 8, np.full(8, 1 / 8))
    assert_frequencies(draws[:, 1], stats.poisson(0.67).pmf(K))
    assert_mean(np.square(draws[:, 0] - NATION / 2), NATION / 4)


def chain(move, observe, start):
    def model(y):
        def step(x, y_t):
            x = numpyro.sample("x", move(x))
            numpyro.sample("y", observe(x, y_t), obs=y_t)
            return x, None

        scan(step, start, y)

    return model


@pytest.mark.exact
def test_a_multinomial_may_have_a_state_as_its_total():
    model = chain(
        lambda x: dist.Multinomial(x[0], np.array([0.7, 0.3])),
        lambda x, _: dist.Poisson(x[0] + 0.5),
        np.array([6, 0]),
    )
    mass, y = K[:7] == 6, np.array([5, 2, 2])
    for count in y:
        mass = mass @ stats.binom.pmf(K[:7], K[:7, None], 0.7) * stats.poisson.pmf(count, K[:7] + 0.5)
    assert_unbiased(smc.SIR(model, num_particles=20), np.log(mass.sum()), y)


def test_an_absorbing_state_is_never_left_and_has_a_gradient():
    y = np.repeat([0.0, 6.0, 0.0], [2, 2, 3])

    def model(y):
        risk = numpyro.sample("risk", dist.Uniform())
        move = lambda x: dist.Bernoulli(jnp.where(x, 1.0, risk))  # noqa: E731
        chain(move, lambda x, _: dist.Normal(6.0 * x), 0)(y)

    def exact(risk):
        onsets = np.arange(len(y) + 1)
        scores = stats.norm.logpdf(y, 6.0 * (np.arange(len(y)) >= onsets[:, None])).sum(1)
        return special.logsumexp(scores + onsets * np.log1p(-risk) + (onsets < len(y)) * np.log(risk))

    found = jax.value_and_grad(
        lambda risk: smc.DiscreteFilter(model, params={"risk": risk}).log_likelihood(KEY, y)
    )(0.1)
    np.testing.assert_allclose(found, [exact(0.1), (exact(0.1001) - exact(0.0999)) / 2e-4], rtol=1e-4)


def test_a_mean_that_a_state_switches_off_has_a_gradient():
    y = np.array([0, 2, 0])

    def found(mean):
        model = chain(lambda _: dist.Bernoulli(0.5), lambda x, _: dist.NegativeBinomial2(mean * x, 2.0), 0)
        return smc.DiscreteFilter(model).log_likelihood(KEY, y)

    def exact(mean):
        return np.log((stats.nbinom.pmf(y, 2, 2 / (2 + mean)) + (y == 0)) / 2).sum()

    truth = exact(1.5), (exact(1.501) - exact(1.499)) / 2e-3
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(found))(1.5), truth, rtol=1e-4)


def test_an_interval_may_end_at_the_edge_of_the_support_or_at_infinity():
    bounds = np.array([[0.0, 0.5], [1.0, 2.0], [3.0, np.inf], [np.nan, np.nan]])
    model = chain(
        lambda x: dist.Normal(),
        lambda _, row: dist.IntervalCensoredDistribution(dist.LogNormal(), row[0] == 0, row[1] == np.inf),
        0.0,
    )
    truth = np.log(np.diff(stats.lognorm.cdf(bounds[:3], 1))).sum()
    np.testing.assert_allclose(smc.SIR(model, num_particles=2).log_likelihood(KEY, bounds), truth, rtol=1e-5)


def test_a_censored_state_is_refused():
    model = chain(
        lambda x: dist.LeftCensoredDistribution(dist.Normal(x), True), lambda x, _: dist.Normal(x), 0.0
    )
    with pytest.raises(smc.ModelError, match="'x' is censored"):
        smc.SIR(model, num_particles=2).log_likelihood(KEY, np.zeros(2))
