import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats

import numpyro_smc as smc
from tests import exact
from tests.checks import assert_mean, replicate
from tests.fits import particle_fit
from tests.models import Y, hmm, hmm_tables

POINTS = np.array([-0.5, 0.4, 1.3])


def with_data_at_both_ends(y):
    x0 = numpyro.sample("x0", dist.Normal())
    numpyro.sample("first", dist.Normal(x0), obs=2.0)

    def step(x, y_t):
        x = numpyro.deterministic("x", 0.8 * x + 0.35 * numpyro.sample("noise", dist.Normal(0.0, 2.0)))
        numpyro.sample("y", dist.Normal(x), obs=y_t)
        return x, None

    last, _ = scan(step, x0, jnp.asarray(y).at[-1].set(jnp.nan))
    numpyro.sample("last", dist.Normal(last), obs=y[-1])


@pytest.mark.heavy
@pytest.mark.exact
@pytest.mark.parametrize(
    "smoother",
    [lambda key, one: smc.forward_backward(one), smc.two_filter],
)
def test_densities_are_kalman_s(smoother):
    def densities(key):
        filter_key, backward_key = jax.random.split(key)
        filtered = smc.SIR(with_data_at_both_ends, num_particles=1000).run(filter_key, Y[:4])
        return [
            (
                smc.marginal_log_density(result, None, {"x0": POINTS}),
                jax.vmap(lambda t, one=result: smc.marginal_log_density(one, t, {"x": POINTS}))(
                    jnp.arange(4)
                ),
            )
            for result in (filtered, smoother(backward_key, filtered))
        ]

    truth = exact.kalman(Y[:4], 0.8, 0.49, 1.0, 1.0, 1.0, 0.5)
    (first, filtering), (initial, smoothing) = jax.tree.map(np.exp, replicate(densities, 40))
    assert_mean(first, stats.norm.pdf(POINTS, 1.0, 0.5**0.5))
    assert_mean(filtering, stats.norm.pdf(POINTS, truth.filter_mean, np.sqrt(truth.filter_cov[:, 0])))
    expected = stats.norm.pdf(POINTS, truth.smooth_mean, np.sqrt(truth.smooth_cov[:, 0]))
    assert_mean(np.concatenate([initial[:, None], smoothing], 1), expected)


@pytest.mark.exact
def test_discrete_probabilities():
    def probabilities(key):
        filtered = smc.SIR(hmm, num_particles=1000, params={"level": 1.5}).run(key, Y[:4])
        return jnp.exp(smc.marginal_log_density(filtered, -1, {"s": [0, 1, 0.5]}))

    assert_mean(replicate(probabilities, 40), [*exact.hidden_markov(*hmm_tables(Y[:4], 1.5))[1][-1], 0.0])


def test_bad_points():
    filtered = particle_fit()
    with pytest.raises(IndexError, match="20 rows"):
        smc.marginal_log_density(filtered, 20, {"x": 0.0})
    with pytest.raises(smc.ModelError, match="joint over the sites 'x'"):
        smc.marginal_log_density(filtered, 0, {"level": 0.0})
