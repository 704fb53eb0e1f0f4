"""Each row of the table of what a model's parts mean."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam
from numpyro.infer.util import log_density
from scipy import special, stats

import numpyro_smc as smc
from numpyro_smc.model.dynamics import Dynamics
from numpyro_smc.model.reader import read_model
from numpyro_smc.model.tracing.sites import supported_log_prob
from tests import exact
from tests.checks import KEY, assert_unbiased
from tests.models import AR1, Y, ar1, observed_by, plain

DATA = Y[:6]
TRUTH = exact.ar1(DATA).log_likelihood


def ar1_step(x, y_t):
    x = numpyro.sample("x", dist.Normal(0.8 * x, 0.7))
    numpyro.sample("y", dist.Normal(x, 1.0), obs=y_t)
    return x, x


def counter_and_constants_in_the_carry(y):
    q = numpyro.sample("q", dist.HalfNormal(1.0))
    phi = numpyro.param("phi", 0.8)

    @jax.jit
    def advance(x, t):
        return phi * x, t + 1

    def step(carry, _):
        mean, following = advance(carry["x"], carry["t"])
        x = numpyro.sample("x", dist.Normal(mean, carry["q"]))
        numpyro.sample("y", dist.Normal(x, 1.0), obs=jnp.asarray(y)[carry["t"]])
        return {"x": x, "t": following, "q": carry["q"]}, None

    scan(step, {"x": numpyro.sample("x0", dist.Normal()), "t": 0, "q": q}, None, length=len(y))


def test_counters_and_constants_in_the_carry():
    pf = smc.SIR(counter_and_constants_in_the_carry, num_particles=50, params={"q": 0.7})
    assert_unbiased(pf, TRUTH, DATA)
    assert set(jax.eval_shape(lambda: smc.ps_map(smc.forward_backward(pf.run(KEY, DATA))))) == {"x0", "x"}


@pytest.mark.exact
def test_plates_and_dict_inputs():
    def model(rows):
        def step(x, row):
            with numpyro.plate("series", 2):
                return ar1_step(x, row["y"] - row["offset"])

        scan(step, numpyro.sample("x0", dist.Normal().expand([2])), rows)

    y = np.stack([DATA, DATA[::-1]], 1)
    truth = TRUTH + exact.ar1(DATA[::-1]).log_likelihood
    assert_unbiased(smc.SIR(model, num_particles=100), truth, {"y": y + 3, "offset": np.full(6, 3.0)})


def test_observations_and_factors_before_inside_and_after():
    def model(y):
        x0 = numpyro.sample("x0", dist.Normal(0.0, 1.0))
        numpyro.sample("first", dist.Normal(x0, 1.0), obs=y[0])
        numpyro.factor("before", 1.0)

        def step(x, y_t):
            numpyro.factor("inside", -0.5)
            return ar1_step(x, y_t)

        last, _ = scan(step, x0, y[1:-1])
        numpyro.factor("after", dist.Normal(0.8 * last + x0, 1.0).log_prob(y[-1]))

    # The joint Gaussian of x0, ..., x4, and the six linear observations of it.
    lags = np.arange(5)[:, None] - np.arange(5)
    factor = np.tril(0.8**lags) * [1.0, 0.7, 0.7, 0.7, 0.7]
    observe = np.vstack([np.eye(5), [1, 0, 0, 0, 0.8]]) @ factor
    truth = stats.multivariate_normal.logpdf(DATA, cov=observe @ observe.T + np.eye(6)) + 1.0 - 4 * 0.5
    pf = smc.SIR(model, num_particles=50)
    assert_unbiased(pf, truth, DATA, count=10_000)
    with pytest.raises(smc.ModelError, match=r"'x0' is drawn for each particle .* read again"):
        jax.eval_shape(lambda: smc.forward_backward(pf.run(KEY, DATA)))


def test_outer_terms_count_in_the_first_and_last_step():
    def model(y):
        numpyro.factor("before", 1.0)
        scan(lambda _, y_t: (numpyro.factor("inside", y_t), None), None, y)
        numpyro.factor("after", 10.0)

    result = smc.SIR(model, num_particles=3).run(KEY, np.array([0.1, 0.2, 0.3]))
    np.testing.assert_allclose(result.step_log_likelihood, [1.1, 0.2, 10.3], atol=1e-5)


def test_parameter_without_a_value_is_drawn_per_particle():
    grid = np.linspace(-1, 1, 201)[:-1] + 0.005
    truth = special.logsumexp([exact.ar1(DATA, phi=phi).log_likelihood for phi in grid], b=1 / 200)
    pf = smc.SIR(ar1, num_particles=100, params={"q": 0.7})
    with pytest.warns(smc.SMCWarning, match=r"'phi' has no value.*params=.*PMMH"):
        assert_unbiased(pf, truth, DATA)
        assert jax.eval_shape(lambda: pf.run(KEY, DATA).particles)["phi"].shape == (6, 100)
    assert_unbiased(
        smc.SIR(ar1, num_particles=100, params={"q": 0.7}, initial_state=["x0", "phi"]), truth, DATA
    )


def test_substituted_values_add_nothing_and_conditioned_ones_count():
    def estimate(model, **params):
        return smc.SIR(model, num_particles=50, params=params).log_likelihood(KEY, DATA)

    base, prior = estimate(ar1, **AR1), np.log(0.5) + stats.halfnorm.logpdf(0.7)
    np.testing.assert_allclose(estimate(handlers.substitute(ar1, data=AR1)), base, rtol=1e-6)
    np.testing.assert_allclose(estimate(handlers.condition(ar1, data=AR1)), base + prior, rtol=1e-6)
    both = handlers.substitute(handlers.condition(ar1, data={"phi": 0.1, "q": 0.1}), data=AR1)
    np.testing.assert_allclose(estimate(both), base + prior, rtol=1e-6)
    np.testing.assert_allclose(estimate(plain, x=-DATA), stats.norm.logpdf(DATA, -DATA).sum(), rtol=1e-6)


def test_scale_mask_and_scope_in_the_step_mean_what_they_do_in_numpyro():
    def observe(x, y_t):
        with handlers.scope(prefix="a"), handlers.scale(scale=0.3), handlers.mask(mask=y_t > 0):
            numpyro.sample("y", dist.Laplace(x, 2.0), obs=y_t)

    model = handlers.condition(observed_by(observe), data={"x0": 0.1, "x": jnp.asarray(-DATA)})
    found = smc.SIR(model, num_particles=1).log_likelihood(KEY, DATA)
    np.testing.assert_allclose(found, log_density(model, (DATA,), {}, {})[0], rtol=1e-6)


def test_reparam_in_the_step_and_before_the_scan():
    def model(y):
        step = handlers.reparam(ar1_step, config={"x": LocScaleReparam(0)})
        scan(step, numpyro.sample("x0", dist.Normal()), y)

    pf = smc.SIR(handlers.reparam(model, config={"x0": LocScaleReparam(0)}), num_particles=50)
    assert_unbiased(pf, TRUTH, DATA)
    assert set(jax.eval_shape(lambda: pf.run(KEY, DATA).particles)) == {"x", "x_decentered"}


@pytest.mark.exact
def test_poisson_states():
    def model(y):
        def step(_, y_t):
            count = numpyro.sample("count", dist.Poisson(4.0))
            numpyro.sample("y", dist.Binomial(count, 0.5), obs=y_t)
            return None, None

        scan(step, None, y)

    y = np.array([2, 0, 3])
    assert_unbiased(smc.SIR(model, num_particles=20), stats.poisson.logpmf(y, 2.0).sum(), y)


@pytest.mark.parametrize(
    ("fn", "valid", "invalid"),
    [
        (dist.Poisson, 0.0, np.inf),
        (lambda logits: dist.Bernoulli(logits=logits), -np.inf, np.nan),
        (lambda mean: dist.NegativeBinomial2(mean, 2.0), 0.0, np.inf),
    ],
)
def test_integer_draws_from_a_broken_distribution_are_invalid(fn, valid, invalid):
    def model(values):
        def step(_, value):
            numpyro.sample("y", dist.Normal(numpyro.sample("n", fn(value))), obs=0.0)
            return None, None

        scan(step, None, values)

    def flags(read):
        return Dynamics(read).replay({"n": jnp.zeros(2, int)}, "valid", ["n"]).sites["n"]

    assert jax.jit(flags)(read_model(model, (np.array([valid, invalid]),), {})).tolist() == [True, False]


def test_a_mask_hides_a_value_outside_the_support():
    fn = dist.Exponential(jnp.ones(2), validate_args=False).mask(np.array([True, False])).to_event(1)
    found = jax.jit(jax.vmap(lambda value: supported_log_prob(fn, value)))(np.array([[2.0, -1], [-1, 2]]))
    assert found.tolist() == [-2.0, -np.inf]


def test_a_vector_delta_is_deterministic():
    model = observed_by(
        lambda x, y_t: numpyro.sample(
            "y", dist.Normal(numpyro.sample("d", dist.Delta(x * jnp.ones(2)))), obs=y_t
        )
    )
    assert read_model(model, (DATA,), {}).program["d"].kind == "deterministic"
