import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats

import numpyro_smc as smc
from tests.checks import KEY

DATA = np.array([0.9, 0.2, 1.6, 0.5])


def model(y, with_noise):
    x0 = numpyro.sample("x0", dist.Normal())
    numpyro.sample("first", dist.Normal(x0), obs=0.5)

    def step(previous, y_t):
        mean, scale = jnp.sin(2 * previous), 0.2 + previous**2
        if with_noise:
            x = numpyro.deterministic("x", mean + scale * numpyro.sample("noise", dist.Normal()))
        else:
            x = numpyro.sample("x", dist.Normal(mean, scale))
        numpyro.sample("y", dist.Normal(x**2 - 0.3 * previous, 0.8), obs=y_t)
        return x, None

    numpyro.sample("last", dist.Normal(scan(step, x0, y)[0], 0.5), obs=-1.0)


def best_sequence(clouds):
    paths = np.array(list(itertools.product(*clouds)), float)
    before, after = paths[:, :-1], paths[:, 1:]
    log_joint = stats.norm.logpdf(paths[:, 0]) + stats.norm.logpdf(0.5, paths[:, 0])
    log_joint += stats.norm.logpdf(after, np.sin(2 * before), 0.2 + before**2).sum(1)
    log_joint += stats.norm.logpdf(DATA[: after.shape[1]], after**2 - 0.3 * before, 0.8).sum(1)
    log_joint += stats.norm.logpdf(-1.0, paths[:, -1], 0.5) if after.shape[1] == len(DATA) else 0
    return paths[log_joint.argmax()]


@pytest.mark.parametrize(
    "with_noise",
    [pytest.param(False, marks=pytest.mark.exact), pytest.param(True, marks=pytest.mark.versions)],
)
def test_against_brute_force(with_noise):
    for key in jax.random.split(KEY, 10):
        filtered = smc.SIR(model, num_particles=6).run(key, DATA, with_noise)
        clouds = np.vstack([filtered.initial_particles["x0"], filtered.particles["x"]])
        found = smc.viterbi(filtered)
        assert set(found) == {"x0", "x"}
        np.testing.assert_array_equal(np.append(found["x0"], found["x"]), best_sequence(clouds))
        ends = [best_sequence(clouds[: t + 2])[-1] for t in range(len(DATA))]
        np.testing.assert_array_equal(smc.endpoint_map(filtered)["x"], ends)
