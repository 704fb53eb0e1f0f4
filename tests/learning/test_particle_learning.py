"""EM and Fisher's identity on particles, against exact likelihoods."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.distributions import constraints
from scipy import stats

import numpyro_smc as smc
from numpyro_smc import EM, AuxiliaryPF, MaximumLikelihood
from tests import exact, models
from tests.checks import KEY
from tests.learning import answers
from tests.learning.answers import SERIES, assert_reaches

SIR = smc.SIR(num_particles=1000)
FAR = {"q": 150.0, "r": 40.0}


@pytest.mark.heavy
@pytest.mark.exact
@pytest.mark.parametrize("learner", [EM, MaximumLikelihood])
def test_ends_within_a_tenth_of_the_nile_maximum(learner):
    result = learner(models.local_level, filter=SIR, init_params=FAR).run(KEY, models.nile())
    assert result.converged
    assert answers.nile_log_likelihood(result.params) > answers.NILE_MAXIMUM - 0.1
    assert result.history["q"][0] == pytest.approx(FAR["q"])
    assert result.history["q"][-1] == result.params["q"]


@pytest.mark.heavy
@pytest.mark.exact
def test_noise_does_not_pass_for_convergence():
    # At the maximum itself, but with too few runs to show it.
    start = {"q": 1431**0.5, "r": 15154**0.5}
    learner = EM(models.local_level, filter=SIR, init_params=start, tolerance=1e-3, max_iterations=20)
    with pytest.warns(smc.SMCWarning, match="not converged"):
        assert not learner.run(KEY, models.nile()).converged


@pytest.mark.heavy
@pytest.mark.exact
def test_stochastic_approximation_needs_few_particles():
    pf = smc.ConditionalPF(num_particles=5)
    result = EM(models.ar1, filter=pf, tolerance=0.01, init_params={"phi": -0.5}).run(KEY, SERIES)
    assert_reaches(result, lambda **params: exact.ar1(SERIES, **params).log_likelihood, 0.01)
    assert result.log_likelihood is None


@pytest.mark.heavy
@pytest.mark.exact
@pytest.mark.parametrize(
    ("learner", "model", "pf"),
    [
        pytest.param(EM, models.non_centred, SIR, marks=pytest.mark.slow),
        pytest.param(EM, models.non_centred, smc.ConditionalPF(num_particles=5), marks=pytest.mark.slow),
        (MaximumLikelihood, models.unrecorded_noise, SIR),
        (EM, models.non_centred, AuxiliaryPF(num_particles=1000)),
    ],
)
def test_models_written_with_noise(learner, model, pf):
    result = learner(model, filter=pf, init_params={"q": 3.0}).run(KEY, SERIES)
    assert_reaches(result, lambda q: exact.ar1(SERIES, q=q).log_likelihood, 0.1)


@pytest.mark.heavy
@pytest.mark.exact
@pytest.mark.parametrize("pf", [SIR, smc.GaussianFilter()], ids=["paths", "sigma points"])
def test_the_code_before_and_after_the_scan_counts(pf):
    def model(y):
        level = numpyro.param("level", 0.0)

        def step(x, y_t):
            x = numpyro.sample("x", dist.Normal(0.8 * x, 0.7))
            numpyro.sample("y", dist.Normal(x - level, 1.0), obs=y_t)
            return x, None

        last, _ = scan(step, numpyro.sample("x0", dist.Normal(3 * level, 1.0)), y[:-1])
        numpyro.sample("last", dist.Normal(last + level, 1.0), obs=y[-1])

    # The start, the steps and the end each pull the level a different way.
    y, times = np.array([2.5, 1.0, -0.5, -1.0, -1.5, -3.0]), np.array([1, 2, 3, 4, 5, 5])
    lags = times[:, None] - np.arange(6)
    loadings = np.where(lags >= 0, 0.8**lags, 0) * np.array([1.0] + [0.7] * 5)
    slopes, cov = 3 * 0.8**times + np.array([-1] * 5 + [1]), loadings @ loadings.T + np.eye(6)

    result = EM(model, filter=pf, init_params={"level": 1.0}, tolerance=0.02).run(KEY, y)
    assert_reaches(result, lambda level: stats.multivariate_normal.logpdf(y, level * slopes, cov), 0.02)


@pytest.mark.slow
def test_singular_noise_is_held_as_noise():
    gaps = np.where(np.arange(60) % 4 == 2, 0.0, 1.0)

    def model(gaps, y):
        q = numpyro.param("q", 0.3, constraint=constraints.positive)

        def step(x, row):
            x = numpyro.deterministic("x", x + q * row[0] * numpyro.sample("noise", dist.Normal()))
            numpyro.sample("y", dist.Normal(x, 1.0), obs=row[1])
            return x, None

        scan(step, 0.0, (gaps, y))

    def log_likelihood(q):
        times = np.cumsum(gaps)
        return stats.multivariate_normal.logpdf(
            SERIES, cov=q**2 * np.minimum.outer(times, times) + np.eye(60)
        )

    assert_reaches(MaximumLikelihood(model, filter=SIR).run(KEY, gaps, SERIES), log_likelihood, 0.1)


@pytest.mark.heavy
@pytest.mark.versions
@pytest.mark.exact
def test_discrete_states():
    reports = np.array([1, 2, 1, 0])

    def log_likelihood(contact):
        return exact.hidden_markov(*models.epidemic_tables(reports, contact))[0]

    result = EM(models.epidemic, init_params={"contact": 0.1}, tolerance=0.01).run(KEY, reports)
    assert_reaches(result, log_likelihood, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("learner", [EM, MaximumLikelihood])
def test_a_density_with_a_kink(learner):
    def model(y):
        phi, b = numpyro.param("phi", 0.0), numpyro.param("b", 2.0, constraint=constraints.positive)

        def step(x, y_t):
            x = numpyro.sample("x", dist.Laplace(phi * x, b))
            numpyro.sample("y", dist.Normal(x, 1.0), obs=y_t)
            return x, None

        scan(step, numpyro.sample("x0", dist.Normal()), y)

    grid, width = np.linspace(-9, 9, 301, retstep=True)

    def log_likelihood(phi, b):
        edges = stats.laplace.cdf(np.append(grid, 9 + width) - width / 2, phi * grid[:, None], b)
        likelihoods = stats.norm.pdf(SERIES[:, None], grid)
        return exact.hidden_markov(stats.norm.pdf(grid) * width, np.diff(edges), likelihoods)[0]

    assert_reaches(learner(model).run(KEY, SERIES), log_likelihood, 0.1)


@pytest.mark.heavy
@pytest.mark.exact
def test_rao_blackwellized_paths():
    def model(y):
        level = numpyro.param("level", 0.5)

        def step(x, y_t):
            x = numpyro.sample("x", dist.Normal(0.8 * x, 0.7))
            shift = level * numpyro.sample("s", dist.Bernoulli(0.3))
            numpyro.sample("y", dist.Normal(x + shift, 1.0), obs=y_t)
            return x, None

        scan(step, numpyro.sample("x0", dist.Normal()), jnp.asarray(y))

    y = np.array([0.2, 4.5, -0.3, 0.1, 3.9, 0.4])
    switches = np.indices((2,) * 6).reshape(6, -1).T

    def log_likelihood(level):
        terms = [
            exact.ar1(y - level * s).log_likelihood + stats.bernoulli.logpmf(s, 0.3).sum() for s in switches
        ]
        return np.logaddexp.reduce(terms)

    pf = smc.RaoBlackwellizedPF(num_particles=300, marginalize=["x0", "x"])
    assert_reaches(EM(model, filter=pf).run(KEY, y), log_likelihood, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pf", "cause"),
    [
        (smc.SIR(num_particles=10), "smoother is biased"),
        (smc.ConditionalPF(num_particles=3, ancestor_sampling=False), "redraws some states in only"),
    ],
)
def test_too_few_particles_give_no_verdict(pf, cause):
    with pytest.warns(smc.SMCWarning, match=cause):
        result = EM(models.local_level, filter=pf, tolerance=100.0, max_iterations=20).run(KEY, models.nile())
    assert not result.converged
