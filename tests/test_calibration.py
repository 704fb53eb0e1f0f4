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
from tests.checks import FALSE_ALARM, KEY
from tests.tracking.models import walkers

NUM_DATA_SETS, NUM_DRAWS, THINNING, NUM_WARMUP = 500, 9, 100, 400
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


def of_tracks(sites, y):
    labels = sites["c"]
    together = (labels[..., :, None] == labels[..., None, :]) & (labels[..., None] > 0)
    misfit = (together * jnp.square(y - y.T)).sum((-1, -2))
    return {"walk": sites["walk"], "noise": sites["noise"], "count": labels.max(-1), "misfit": misfit}


@pytest.mark.calibration
@pytest.mark.parametrize("kernel", [smc.PMMH, smc.ParticleGibbs])
@pytest.mark.parametrize(
    ("model", "site", "quantities", "size"),
    [(nonlinear, "y", of_path, 64), (tracking, "c_obs", of_tracks, 8)],
)
def test_ranks_are_uniform(kernel, model, site, quantities, size):
    data_key, chains_key = jax.random.split(KEY)
    truths = Predictive(model, num_samples=NUM_DATA_SETS)(data_key, None)

    def fit(key, truth):
        options = {"num_warmup": NUM_WARMUP, "num_samples": NUM_DRAWS * THINNING, "thinning": THINNING}
        mcmc = MCMC(kernel(model, num_particles=size), progress_bar=False, **options)
        mcmc.run(key, truth[site])
        return quantities(truth, truth[site]), quantities(mcmc.get_samples(), truth[site])

    keys = jax.random.split(chains_key, NUM_DATA_SETS)
    true, drawn = jax.device_get(jax.lax.map(lambda pair: fit(*pair), (keys, truths)))
    rng, chances = np.random.default_rng(0), {}
    for name, value in true.items():
        is_tied = np.isclose(drawn[name], value[:, None], rtol=1e-6)
        ranks = ((drawn[name] < value[:, None]) & ~is_tied).sum(1) + rng.integers(is_tied.sum(1) + 1)
        counts = np.bincount(ranks, minlength=NUM_DRAWS + 1)
        # A shifted posterior tilts the histogram, which the mean rank shows far sooner than chi-squared.
        tilt = (ranks.mean() - NUM_DRAWS / 2) / stats.randint.std(0, NUM_DRAWS + 1) * NUM_DATA_SETS**0.5
        chances[name, "shape"], chances[name, "tilt"] = (
            stats.chisquare(counts).pvalue,
            2 * stats.norm.sf(abs(tilt)),
        )
        print(f"{name}: ranks {counts}, p = {chances[name, 'shape']:.2f}, z = {tilt:.1f}")
    assert min(chances.values()) > FALSE_ALARM / len(chances)
