"""Independent series are found where there are some, and only there."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density

from numpyro_smc.filters.series import each_series
from numpyro_smc.model.distributions.moments import mark_moments
from numpyro_smc.model.dynamics import Dynamics
from numpyro_smc.model.reader import read_model
from numpyro_smc.model.series import join_sites, num_series, one_series, split_sites

RNG = np.random.default_rng(0)
Y = RNG.normal(size=(4, 3))
MIX = jnp.array([[0.8, 0.1], [-0.2, 0.5]])


def panel(move=lambda x, s: 0.8 * x, law=lambda x, s: dist.Normal(x, s), shape=(3,), noise=dist.Normal):
    def model(y):
        s = sample("s", dist.LogNormal().expand([3]))

        def step(x, y_t):
            x = sample("x", noise(move(x, s), 0.7))
            numpyro.deterministic("total", x.sum())
            sample("y", law(numpyro.deterministic("twice", 2 * x), s), obs=y_t)
            return x, None

        scan(step, sample("x0", dist.Normal().expand(shape)), y)

    return model


def lags(y):
    s = sample("s", dist.LogNormal().expand([3]))
    sample("prior data", dist.Normal(s), obs=jnp.ones(3))

    def step(carry, y_t):
        past, count = carry
        with plate("unit", 3):
            x = sample("x", dist.Normal(jnp.array([0.5, 0.2]) @ past + 0.1 * count, s))
            with handlers.mask(mask=y_t > -1), handlers.scale(scale=np.arange(1.0, 4.0)):
                sample("y", dist.Normal(x), obs=y_t)
        numpyro.factor("penalty", (-jnp.square(x)).sum())
        return (jnp.roll(past, 1, 0).at[0].set(x), count + 1), None

    scan(step, (jnp.zeros((2, 3)), 0), y)


def regimes(y):
    s = sample("s", dist.LogNormal().expand([3]))
    moves = jax.nn.softmax(s[:, None, None] * MIX)

    def step(carry, y_t):
        state = sample("state", dist.Categorical(moves[jnp.arange(3), carry[0]]))
        other = sample("other", dist.Gamma(1 + carry[1], s))
        sample("y", dist.Normal(MIX[0][state], s), obs=y_t)
        sample("z", dist.Poisson(other), obs=jnp.arange(3))
        return (state, other), None

    scan(step, (jnp.zeros(3, int), jnp.ones(3)), y)


def shared_start(y):
    sample("s", dist.LogNormal().expand([3]))

    def step(x, y_t):
        x = sample("x", dist.Normal(x))
        sample("y", dist.Normal(x), obs=y_t)
        return x, None

    scan(step, sample("x0", dist.Normal()) * jnp.ones(3), y)


def mixture(x, s):
    return dist.MixtureSameFamily(
        dist.Categorical(logits=s[:, None] * MIX[1]), dist.Normal(x[:, None] * MIX[0], 1.0)
    )


def substeps(x, s):
    return jax.lax.fori_loop(0, 3, lambda i, x: x - 0.1 * i * s * jax.nn.softplus(x), x)


SEPARATE = {
    "plain": (panel(), 3),
    "vectors": (panel(lambda x, s: x @ MIX, lambda x, s: dist.Normal(x[:, 0], s), (3, 2)), 3),
    "series last": (panel(lambda x, s: MIX @ x * s, lambda x, s: dist.Laplace(x.sum(0), s), (2, 3)), 3),
    "correlated noise": (
        panel(
            law=lambda x, s: dist.StudentT(4.0, x[:, 1], s).to_event(1),
            shape=(3, 2),
            noise=lambda x, q: dist.MultivariateNormal(x, q * MIX @ MIX.T),
        ),
        3,
    ),
    "two axes": (panel(shape=(2, 3)), 6),
    "substeps": (panel(substeps, lambda x, s: dist.TruncatedNormal(x, s, low=-9.0 * s)), 3),
    "mixture": (panel(law=mixture), 3),
    "lags": (lags, 3),
    "regimes": (regimes, 3),
}
QUICK = ("plain", "series last", "lags", "regimes")
COUPLED = {
    "mean": panel(lambda x, s: x - x.mean()),
    "neighbour": panel(lambda x, s: jnp.roll(x, 1)),
    "reversed": panel(law=lambda x, s: dist.Normal(x[::-1])),
    "permuted": panel(law=lambda x, s: dist.Normal(x[jnp.array([1, 0, 2])])),
    "matrix": panel(lambda x, s: jnp.outer(s, s) @ x),
    "transposed": panel(lambda x, s: x.T, shape=(3, 3)),
    "cumulative": panel(law=lambda x, s: dist.Normal(x.cumsum())),
    "joint noise": panel(noise=lambda x, q: dist.MultivariateNormal(x, jnp.eye(3) + q)),
    "shared state": panel(shape=()),
    "shared start": shared_start,
    "in a loop": panel(lambda x, s: jax.lax.fori_loop(0, 2, lambda i, x: x + x[0], x)),
}
PARAMS = {"s": jnp.array([0.5, 1.0, 1.5])}


@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=pytest.mark.exact) for name in SEPARATE]
)
def test_the_series_add_up_to_the_model_in_value_and_gradient(name):
    function, count = SEPARATE[name]
    model = read_model(function, (Y,), {}, describers=[mark_moments])
    assert num_series(model.given({"s": None})) == count
    path = {
        site: RNG.integers(0, 2, kind.shape) if site == "state" else RNG.uniform(size=kind.shape)
        for site in model.given(PARAMS).random_sites
        for kind in [model.type_of(site)]
    }
    path = jax.tree.map(jnp.asarray, path)

    def by_series(params):
        fixed = model.given(params)
        return each_series(
            lambda one, own: Dynamics(one).log_joint(own), fixed, split_sites(fixed, path)
        ).sum()

    def whole(params):
        return (
            log_density(function, (Y,), {}, params | path)[0] - dist.LogNormal().log_prob(params["s"]).sum()
        )

    found, wanted = jax.jit(lambda s: [jax.value_and_grad(one)(s) for one in (by_series, whole)])(PARAMS)
    np.testing.assert_allclose(found[0], wanted[0], rtol=1e-5)
    np.testing.assert_allclose(found[1]["s"], wanted[1]["s"], rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", COUPLED)
def test_coupled_series_are_one(name):
    assert num_series(read_model(COUPLED[name], (Y,), {}, params=PARAMS)) == 1


def test_one_series_is_small_and_keeps_its_labels():
    model = read_model(panel(shape=(2, 3)), (Y,), {}, params=PARAMS, describers=[mark_moments])
    one = one_series(model, 4)
    assert one.type_of("x").shape == (4, 1, 1) and one.program.graph.type_of(("covariance", "x")).shape == (
        1,
        1,
    )
    assert "twice" in one.program.names() and "total" not in one.program.names()
    sites = {"x": RNG.normal(size=(4, 2, 3)).astype("float32")}
    stacked = split_sites(model, sites)
    np.testing.assert_array_equal(stacked["x"][4, :, 0, 0], sites["x"][:, 1, 1])
    np.testing.assert_array_equal(join_sites(model, stacked)["x"], sites["x"])
