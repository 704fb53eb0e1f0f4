import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import optimize, special, stats

import numpyro_smc as smc
from numpyro_smc import RaoBlackwellizedPF
from tests import exact
from tests.checks import KEY, assert_chain_moments, assert_mean, assert_unbiased, replicate, run_chains
from tests.models import HMM_TRANSITION, Y, observed_by, plain

slow = pytest.mark.slow
SLOPES, SCALES = np.array([0.9, -0.5]), np.array([0.3, 1.5])
DATA = np.array([0.3, -2.8, np.nan, 1.9, 1.2])


def switching(y, last=None):
    r = numpyro.sample("r", dist.Uniform(0.2, 2.0))

    def step(state, y_t):
        s = numpyro.sample("s", dist.Categorical(jnp.asarray(HMM_TRANSITION)[state[0]]))
        x = numpyro.sample("x", dist.Normal(jnp.asarray(SLOPES)[s] * state[1], jnp.asarray(SCALES)[s]))
        numpyro.deterministic("double", 2 * x + s)
        numpyro.deterministic("square", x**2)
        numpyro.sample("y", dist.Normal(x, r), obs=y_t)
        return (s, x), None

    (_, x), _ = scan(step, (0, numpyro.sample("x0", dist.Normal())), y)
    if last is not None:
        numpyro.sample("last", dist.Normal(x, r), obs=last)


def enumerated(y, r=0.5, last=np.nan):
    """The log-likelihood; and for every path of regimes its probability, and the means and variances of x."""
    rows = np.append(np.arange(len(y)), len(y) - 1)[~np.isnan(np.append(y, last))]
    seen, found = np.append(y, last)[~np.isnan(np.append(y, last))], []
    for path in itertools.product([0, 1], repeat=len(y)):
        loadings = [np.eye(len(y) + 1)[0]]
        for t, s in enumerate(path):
            loadings.append(SLOPES[s] * loadings[-1] + SCALES[s] * np.eye(len(y) + 1)[t + 1])
        cov = np.array(loadings[1:]) @ np.array(loadings[1:]).T
        spread = cov[np.ix_(rows, rows)] + r**2 * np.eye(len(rows))
        gain = cov[:, rows] @ np.linalg.inv(spread)
        log_prior = np.log(HMM_TRANSITION[(0, *path[:-1]), path]).sum()
        log_joint = log_prior + stats.multivariate_normal.logpdf(seen, None, spread)
        found.append((log_joint, gain @ seen, np.diag(cov - gain @ cov[rows])))
    log_joints, means, variances = map(np.array, zip(*found, strict=True))
    return special.logsumexp(log_joints), special.softmax(log_joints), means, variances


def switching_filter(num_particles, **options):
    return RaoBlackwellizedPF(
        switching, num_particles=num_particles, marginalize=["x"], params={"r": 0.5}, **options
    )


@pytest.mark.versions
def test_the_likelihood_of_a_switching_model_is_unbiased():
    assert_unbiased(switching_filter(4), enumerated(DATA)[0], DATA, count=5000)


@pytest.mark.heavy
@pytest.mark.exact
@pytest.mark.parametrize("last", [3.0, pytest.param(None, marks=pytest.mark.slow)])
def test_summaries_are_those_of_the_mixture(last):
    log_likelihood, weights, means, variances = enumerated(DATA, last=last or np.nan)
    mean, second = weights @ means, weights @ (means**2 + variances)
    upper = optimize.brentq(
        lambda x: weights @ stats.norm.cdf(x, means[:, -1], variances[:, -1] ** 0.5) - 0.9, -9, 9
    )

    def summaries(key):
        result = switching_filter(2000).run(key, DATA, last)
        rows = (
            result.mean()["x"],
            result.std()["x"],
            result.quantile([0.9])["x"][:, 0],
            result.mean()["square"],
        )
        path = smc.ancestral_sample(key, result, num_samples=1)["x"][0]
        return jnp.array([row[-1] for row in rows] + [jnp.exp(result.log_likelihood - log_likelihood)]), path

    found, paths = replicate(summaries, 200)
    assert_mean(found, [mean[-1], (second - mean**2)[-1] ** 0.5, upper, second[-1], 1.0])
    assert_mean(paths, mean)
    assert_mean(np.square(paths), second)


@slow
def test_a_linear_model_needs_one_particle():
    truth = exact.ar1(Y)
    result = RaoBlackwellizedPF(plain, num_particles=1, marginalize="x", store_history=False).run(KEY, Y)
    np.testing.assert_allclose(result.log_likelihood, truth.log_likelihood, rtol=1e-5)
    np.testing.assert_allclose(result.std()["x"], truth.filter_cov[:, 0, 0] ** 0.5, rtol=1e-5)


def mixed(y):
    """The linear state drives the nonlinear one."""

    def step(state, y_t):
        u = numpyro.sample("u", dist.Normal(jnp.sin(state[0]) + jnp.cos(state[0]) * state[1], 0.5))
        z = numpyro.sample("z", dist.Normal(0.3 * state[0] + 0.9 * state[1], 0.4))
        numpyro.sample("y", dist.Normal(0.3 * u**2 + jnp.tanh(u) * z, 0.7), obs=y_t)
        return (u, z), None

    scan(step, (0.5, numpyro.sample("z0", dist.Normal(0.5, 1.0))), y)


@pytest.mark.exact
def test_the_mixed_model_against_a_grid():
    grid, y = np.linspace(-7, 7, 100), np.array([1.5, 0.2, 2.0])
    width, (u, z) = grid[1] - grid[0], np.meshgrid(grid, grid, indexing="ij")
    old_u, old_z, mass = np.full(100, 0.5), grid, stats.norm.pdf(grid, 0.5) * width
    for value in y:
        to_u = stats.norm.pdf(grid[:, None], np.sin(old_u) + np.cos(old_u) * old_z, 0.5) * width
        to_z = stats.norm.pdf(grid[:, None], 0.3 * old_u + 0.9 * old_z, 0.4) * width
        mass = ((to_u * mass) @ to_z.T * stats.norm.pdf(value, 0.3 * u**2 + np.tanh(u) * z, 0.7)).ravel()
        old_u, old_z = u.ravel(), z.ravel()

    def estimates(key):
        result = RaoBlackwellizedPF(mixed, num_particles=8, marginalize=["z"]).run(key, y)
        mean, std = result.mean()["z"][-1], result.std()["z"][-1]
        drawn = smc.ancestral_sample(key, result, num_samples=1)["z"][0, -1]
        return jnp.exp(result.log_likelihood) * jnp.array([1.0, mean, mean**2 + std**2, drawn**2])

    truth = np.array([mass.sum(), mass @ old_z, mass @ old_z**2, mass @ old_z**2])
    assert_mean(replicate(estimates, 20_000) / truth, 1.0)


def offset(y):
    bias = numpyro.sample("bias", dist.Normal(0.5, 2.0))
    observed_by(lambda x, y_t: numpyro.sample("y", dist.Normal(x + bias, 1.0), obs=y_t))(y)


@pytest.mark.exact
def test_a_static_parameter():
    truth = exact.kalman(Y, np.diag([0.8, 1]), np.diag([0.49, 0]), [1, 1], 1, [0, 0.5], np.diag([1, 4]))

    def estimates(key):
        result = RaoBlackwellizedPF(offset, num_particles=50, marginalize=["bias"]).run(key, Y)
        mean, std = result.mean()["bias"][-1], result.std()["bias"][-1]
        return jnp.exp(result.log_likelihood - truth.log_likelihood) * jnp.array(
            [1.0, mean, mean**2 + std**2]
        )

    mean = truth.filter_mean[-1, 1]
    assert_mean(replicate(estimates, 2000), [1.0, mean, mean**2 + truth.filter_cov[-1, 1, 1]])


@slow
def test_gaps_that_later_steps_read():
    def model(y):
        def step(state, y_t):
            x = numpyro.sample("x", dist.Normal(0.8 * state[0], 0.7))
            return (x, numpyro.sample("y", dist.Normal(x + 0.5 * state[1], 1.0), obs=y_t)), None

        scan(step, (0.0, 0.0), y)

    truth = exact.kalman(
        DATA, [[0.8, 0], [0.8, 0.5]], [[0.49, 0.49], [0.49, 1.49]], [0, 1], 0, [0, 0], np.zeros((2, 2))
    )
    pf = RaoBlackwellizedPF(model, num_particles=10, marginalize=["x"])
    assert_unbiased(pf, truth.log_likelihood, DATA)
    resumed = replicate(lambda key: pf.resume(pf.run(KEY, DATA[:2]), key, DATA[2:]).log_likelihood, 2000)
    assert_mean(np.exp(resumed - truth.log_likelihood), 1.0)


@pytest.mark.slow
def test_pmmh_draws_the_marginalised_sites():
    grid = np.linspace(0.2, 2.0, 91)[1::2]
    cases = [enumerated(DATA, r) for r in grid]
    log_density = np.array([case[0] for case in cases])
    mean = special.softmax(log_density) @ [weights @ means for _, weights, means, _ in cases]
    second = special.softmax(log_density) @ [weights @ (m**2 + v) for _, weights, m, v in cases]
    mcmc = run_chains(
        smc.PMMH(switching, filter=RaoBlackwellizedPF(num_particles=10, marginalize=["x"])), DATA
    )
    samples = mcmc.get_samples(group_by_chain=True)
    assert set(samples) == {"r", "x0", "s", "x", "double", "square"}
    assert_chain_moments(samples["r"], *exact.grid_moments(grid, log_density))
    assert_chain_moments(samples["x"], mean, np.sqrt(second - mean**2))


@pytest.mark.exact
def test_resume_forecast_and_export():
    pf = switching_filter(500)

    def estimates(key):
        first, second, third = jax.random.split(key, 3)
        result = pf.resume(pf.run(first, DATA[:2]), second, DATA[2:])
        ahead = smc.forecast(third, result, np.full(1, np.nan))["x"][:, 0]
        return jnp.exp(result.log_likelihood - enumerated(DATA)[0]) * jnp.array(
            [1.0, jnp.square(ahead).mean()]
        )

    _, weights, means, variances = enumerated(np.append(DATA, np.nan))
    assert_mean(replicate(estimates, 200), [1.0, weights @ (means**2 + variances)[:, -1]])
    result = pf.run(KEY, DATA)
    exported = smc.to_inference_data(result, num_samples=10)
    assert exported.posterior["x"].shape == (1, 10, 5)
    np.testing.assert_allclose(exported.filtering["x_std"], result.std()["x"])
    with pytest.raises(smc.ModelError, match="not Markov"):
        smc.forward_backward(result)


def observing(law):
    return observed_by(lambda x, y_t: numpyro.sample("y", law(x), obs=y_t))


def regime_follows_state(x, y_t):
    numpyro.sample("y", dist.Normal(numpyro.sample("s", dist.Bernoulli(logits=x))), obs=y_t)


@pytest.mark.parametrize(
    ("model", "sites", "message"),
    [
        (observing(lambda x: dist.Normal(x * x)), "x", "'y' has a mean that is not linear in 'x'"),
        (observing(lambda x: dist.Normal(0.0, jnp.exp(x))), "x", "'y' has a variance that depends on 'x'"),
        (observing(lambda x: dist.StudentT(5.0, x)), "x", "'y' depends on 'x', but is StudentT"),
        (observed_by(regime_follows_state), "x", "'s'.*depends on 'x'.*discrete"),
        (mixed, "u", "not linear in 'u'"),
        (plain, "y", "marginalize names 'y'"),
    ],
)
def test_what_is_not_conditionally_linear_is_refused(model, sites, message):
    with pytest.raises(smc.ModelError, match=message):
        RaoBlackwellizedPF(model, num_particles=5, marginalize=sites).run(KEY, Y)


def test_particle_gibbs_refuses_it():
    with pytest.raises((TypeError, ValueError), match="RaoBlackwellizedPF"):
        smc.ParticleGibbs(plain, filter=RaoBlackwellizedPF(num_particles=5, marginalize="x")).init(
            KEY, 1, None, (Y,)
        )


@slow
def test_as_a_model_and_in_a_with_block():
    def in_block(y):
        with RaoBlackwellizedPF(num_particles=1, marginalize="x"):
            return plain(y)

    def whole(key):
        return numpyro.handlers.seed(RaoBlackwellizedPF(plain, num_particles=1, marginalize="x"), key)(Y)[1]

    assert_mean(replicate(whole, 2000), exact.ar1(Y).smooth_mean[1:, 0])
    sites = numpyro.handlers.trace(numpyro.handlers.seed(in_block, 0)).get_trace(Y)
    truth = exact.kalman(Y, 0.8, 0.49, 1, 1, sites["x0"]["value"], 0).log_likelihood
    np.testing.assert_allclose(sites["smc_log_likelihood"]["fn"].log_factor, truth, rtol=1e-5)
