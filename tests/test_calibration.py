"""Simulation-based calibration: among draws of the posterior, the true value's rank is uniform."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, Predictive
from scipy import stats

import numpyro_smc as smc
from numpyro_smc.tracking.inference import algorithm
from tests.checks import FALSE_ALARM, KEY
from tests.tracking.models import walkers

# Among hundreds of data sets a few are hard, and their chains say so. The ranks show whether that matters.
pytestmark = [pytest.mark.calibration, pytest.mark.filterwarnings("ignore:A chain")]

NUM_DRAWS = 9
# A log-likelihood that is multiplied by 0.7 tilts the ranks by about 0.2 standard deviations in each.
NUM_SCENES = 900
TIMES = np.array([0.0, 0.5, 1.0, 2.0, 2.5, 3.0, 4.0, 5.0])


def nonlinear(y):
    gain = numpyro.sample("gain", dist.Normal(1.0, 0.7))
    q = numpyro.sample("q", dist.LogNormal(-0.5, 0.4))

    def step(x, y_t):
        x = numpyro.sample("x", dist.Normal(x / 2 + 2 * gain * x / (1 + x**2), q))
        numpyro.sample("y", dist.Normal(x**2 / 2 + x / 4, 0.7), obs=y_t)
        return x, None

    scan(step, numpyro.sample("x0", dist.Normal()), y, length=10)


def of_path(sites, y):
    # The misfit involves the data, without which a sampler of the prior would pass.
    x = sites["x"]
    misfit = jnp.square(y - x**2 / 2 - x / 4).sum(-1)
    return {name: sites[name] for name in ("gain", "q", "x0")} | {"last x": x[..., -1], "misfit": misfit}


def tracking(y):
    walkers(smc.tracking.Sightings(birth_prob=0.3, clutter_prob=0.1))(TIMES, y)


def two_sensors(y):
    """Under `Scans`, with enough rows for each scan."""
    times, sensor = np.repeat([0.0, 0.0, 1.0, 2.0, 3.0, 4.0], 10), np.repeat([0, 1] * 3, 10)
    detection = numpyro.sample("seen", dist.Beta(2.0, 1.0)) * np.array([0.95, 0.7])
    clutter = numpyro.sample("false", dist.Uniform(0.0, 1.0)) * np.array([1.0, 0.7])
    walkers(
        smc.tracking.Scans(detection, 0.1, clutter, 0.9, redetection_prob=0.4, initial_rate=1.5),
        birth=smc.tracking.from_measurement(lambda y, sd: (y, sd**2 * jnp.eye(1)), dist.Normal(0.0, 3.0)),
        sensor=sensor,
        covariates=1.0 + sensor,
    )(times, y)


def of_tracks(sites, y):
    labels, y = sites["c"], jnp.nan_to_num(y)
    together = (labels[..., :, None] == labels[..., None, :]) & (labels[..., None] > 0)
    misfit = (together * jnp.square(y - y.T)).sum((-1, -2))
    return {"walk": sites["walk"], "noise": sites["noise"], "count": labels.max(-1), "misfit": misfit}


def of_scans(sites, y):
    """Adds the likelihood, which is too low under a posterior that is too wide."""

    def log_likelihood(*values):
        pf = smc.RBMCDA(
            two_sensors, num_particles=64, max_targets=16, params=dict(zip(names, values, strict=True))
        )
        return pf.log_likelihood(KEY, y)

    names = "walk", "noise", "seen", "false"
    return of_tracks(sites, y) | {
        "likelihood": jnp.vectorize(log_likelihood)(*(sites[name] for name in names))
    }


def log_linear(shape):
    def model(y):
        level = numpyro.sample("level", dist.Normal(1.0, 0.5))
        scale = numpyro.sample("scale", dist.LogNormal(-0.7, 0.3))

        def step(x, y_t):
            x = numpyro.sample("x", dist.Normal(level + 0.6 * (x - level), scale))
            numpyro.sample("y", dist.Poisson(jnp.exp(x)), obs=y_t)
            return x, None

        scan(step, numpyro.sample("x0", dist.Normal(level, 0.5).expand(shape[1:])), y, length=shape[0])

    return model


def of_counts(sites, y):
    x = sites["x"].reshape(*sites["level"].shape, -1)
    misfit = jnp.square(jnp.log(y.ravel() + 0.5) - x).sum(-1)
    return {name: sites[name] for name in ("level", "scale")} | {"first x": x[..., 0], "misfit": misfit}


def regimes(y):
    stay, gap = numpyro.sample("stay", dist.Beta(4.0, 2.0)), numpyro.sample("gap", dist.Normal(1.5, 0.5))

    def step(s, y_t):
        s = numpyro.sample("s", dist.Bernoulli(jnp.where(s == 1, stay, 1 - stay)))
        numpyro.sample("y", dist.Normal(gap * s), obs=y_t)
        return s, None

    scan(step, 0, y, length=12)


def of_regimes(sites, y):
    misfit = jnp.square(y - sites["gap"][..., None] * sites["s"]).sum(-1)
    return {name: sites[name] for name in ("stay", "gap")} | {"time on": sites["s"].sum(-1), "misfit": misfit}


def population(size):
    def model(y):
        survival = numpyro.sample("survival", dist.Beta(6.0, 3.0))
        births = numpyro.sample("births", dist.LogNormal(np.log(size / 3), 0.3))

        def step(x, y_t):
            x = numpyro.sample("stayed", dist.Binomial(x, survival)) + numpyro.sample(
                "born", dist.Poisson(births)
            )
            numpyro.sample("y", dist.Poisson(numpyro.deterministic("x", x) + 0.5), obs=y_t)
            return x, None

        scan(step, size, y, length=6)

    return model


def of_population(sites, y):
    x = sites["x"]
    return {name: sites[name] for name in ("survival", "births")} | {
        "x": x[..., 0],
        "misfit": jnp.square(y - x).sum(-1),
    }


def with_outliers(bend):
    def model(y):
        level = numpyro.sample("level", dist.Normal())
        scale = numpyro.sample("scale", dist.LogNormal(-0.7, 0.3))

        def step(x, y_t):
            x = numpyro.sample("x", dist.Normal(level + 0.6 * bend(x - level), scale))
            is_wide = numpyro.sample("is_wide", dist.Bernoulli(0.2))
            numpyro.sample("y", dist.Normal(x, 0.5 + 2 * is_wide), obs=y_t)
            return x, None

        scan(step, level, y, length=8)

    return model


def of_outliers(sites, y):
    found = {"outliers": sites["is_wide"].sum(-1), "misfit": jnp.square(y - sites["x"]).sum(-1)}
    return {name: sites[name] for name in ("level", "scale")} | found


KERNELS = pytest.mark.parametrize("kernel", [smc.PMMH, smc.ParticleGibbs])


@KERNELS
@pytest.mark.parametrize(
    ("model", "site", "quantities", "size"),
    [(nonlinear, "y", of_path, 64), (tracking, "c_obs", of_tracks, 8)],
)
def test_ranks_are_uniform(kernel, model, site, quantities, size):
    assert_uniform_ranks(kernel(model, num_particles=size), model, site, quantities, 500, 400, thinning=100)


@pytest.mark.parametrize(
    ("kernel", "options", "is_crowd", "thinning"),
    [
        (smc.PMMH, {}, False, 20),
        (smc.ParticleGibbs, {"max_tree_depth": 2}, False, 5),
        # Closer draws of a crowd are correlated, which lifts both ends of a histogram.
        (smc.ParticleGibbs, {"max_tree_depth": 2}, True, 20),
    ],
    ids=["PMMH", "ParticleGibbs", "crowd"],
)
def test_ranks_are_uniform_under_scans(kernel, options, is_crowd, thinning, monkeypatch):
    if is_crowd:
        monkeypatch.setattr(algorithm, "_MOST_ROWS", 0)
    sampler = kernel(two_sensors, filter=smc.RBMCDA(num_particles=8, max_targets=16), **options)
    assert_uniform_ranks(sampler, two_sensors, "c_obs", of_scans, NUM_SCENES, 100, thinning)
    assert sampler._prepared.is_crowd == is_crowd


def test_a_flattened_likelihood_fails_under_scans(monkeypatch):
    draw_path = algorithm.DataAssociation.draw_path

    def flattened(*arguments):
        estimate, sites = draw_path(*arguments)
        return 0.7 * estimate, sites

    monkeypatch.setattr(algorithm.DataAssociation, "draw_path", flattened)
    # No other test has so many slots, so none has left compiled code for this one.
    sampler = smc.PMMH(two_sensors, filter=smc.RBMCDA(num_particles=8, max_targets=17))
    with pytest.raises(AssertionError, match="not uniform"):
        assert_uniform_ranks(sampler, two_sensors, "c_obs", of_scans, NUM_SCENES, 100, 20)


@KERNELS
@pytest.mark.parametrize(
    ("model", "quantities", "chosen"),
    [
        (log_linear((8,)), of_counts, ("TwistedPF", False)),
        (regimes, of_regimes, ("DiscreteFilter", False)),
        (log_linear((3, 3)), of_counts, ("TwistedPF", True)),
        (population(60), of_population, ("TwistedPF", False)),
        (with_outliers(jnp.positive), of_outliers, ("RaoBlackwellizedPF", False)),
        (with_outliers(jnp.tanh), of_outliers, ("TwistedPF", False)),
    ],
    ids=["twisted", "discrete", "series", "counts", "switching", "summed"],
)
def test_ranks_are_uniform_with_no_options(kernel, model, quantities, chosen):
    # The data sets are traced, so the graph alone chooses the filter, and no pilot runs.
    algorithm = assert_uniform_ranks(kernel(model), model, "y", quantities, 200, 150, thinning=10)
    assert (algorithm.name, str(algorithm).endswith("for each series")) == chosen


@KERNELS
def test_ranks_are_uniform_where_counts_often_pass_the_bound(kernel):
    model = population(4)
    sampler = kernel(model, filter=smc.BoundedPF(num_particles=32, bound=7))
    assert_uniform_ranks(sampler, model, "y", of_population, 200, 150, thinning=10)


def assert_uniform_ranks(kernel, model, site, quantities, num_data_sets, num_warmup, thinning):
    data_key, chains_key = jax.random.split(KEY)
    truths = Predictive(model, num_samples=num_data_sets)(data_key, None)

    algorithms = []

    def fit(key, truth):
        options = {"num_warmup": num_warmup, "num_samples": NUM_DRAWS * thinning, "thinning": thinning}
        mcmc = MCMC(kernel, progress_bar=False, **options)
        mcmc.run(key, truth[site])
        algorithms.append(mcmc.last_state.algorithm)
        return quantities(truth, truth[site]), quantities(mcmc.get_samples(), truth[site])

    keys = jax.random.split(chains_key, num_data_sets)
    true, drawn = jax.device_get(jax.lax.map(lambda pair: fit(*pair), (keys, truths)))
    rng, chances = np.random.default_rng(0), {}
    for name, value in true.items():
        is_tied = np.isclose(drawn[name], value[:, None], rtol=1e-6)
        ranks = ((drawn[name] < value[:, None]) & ~is_tied).sum(1) + rng.integers(is_tied.sum(1) + 1)
        counts = np.bincount(ranks, minlength=NUM_DRAWS + 1)
        # A shifted posterior tilts the histogram, which the mean rank shows far sooner than chi-squared.
        tilt = (ranks.mean() - NUM_DRAWS / 2) / stats.randint.std(0, NUM_DRAWS + 1) * num_data_sets**0.5
        chances[name, "shape"], chances[name, "tilt"] = (
            stats.chisquare(counts).pvalue,
            2 * stats.norm.sf(abs(tilt)),
        )
        print(f"{name}: ranks {counts}, p = {chances[name, 'shape']:.2f}, z = {tilt:.1f}")
    assert min(chances.values()) > FALSE_ALARM / len(chances), "The ranks are not uniform."
    return algorithms[0]
