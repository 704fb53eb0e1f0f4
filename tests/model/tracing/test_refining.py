"""Differences from 1 against float64, and the precision of products."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax import lax
from jax.extend import core
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import numpyro_smc as smc
from numpyro_smc.model.tracing.graph import graph_of
from numpyro_smc.model.tracing.rewriting.refining import refined
from tests.checks import KEY, assert_mean

X = np.array([1e-12, 1e-8, 1e-4, 0.05, 0.07, 0.5], np.float32)


def escapes(x):
    return -np.expm1(-x)


def caught(x, n):
    return -np.expm1(n * np.log1p(-x))


# As a model would write it, and in a form that is precise in float64.
FORMS = {
    "1 - exp": (lambda x: 1 - jnp.exp(-x), escapes),
    "exp - 1": (lambda x: jnp.exp(x) - 1.0, np.expm1),
    "-exp + 1": (lambda x: -jnp.exp(-x) + 1, escapes),
    "-1 + exp": (lambda x: -1 + jnp.exp(x), np.expm1),
    "ones": (lambda x: jnp.ones(6) - jnp.exp(-x), escapes),
    "NumPy's ones": (lambda x: np.ones(6) - jnp.exp(-x), escapes),
    "moved": (lambda x: (1 - jnp.stack([jnp.exp(-x), jnp.exp(x)]).T[:, :1])[:, 0], escapes),
    "inside jit": (jax.jit(lambda x: 1 - jnp.exp(-x)), escapes),
    "out of jit": (lambda x: 1 - jax.jit(lambda x: jnp.exp(-x))(x), escapes),
    "into jit": (lambda x: jax.jit(lambda a, b: a - b)(1.0, jnp.exp(-x)), escapes),
    "in a loop": (lambda x: lax.map(lambda one: 1 - jnp.exp(-one), x), escapes),
    "in a branch": (lambda x: lax.cond(x[0] > 0, lambda: 1 - jnp.exp(-x), lambda: x), escapes),
    "reciprocal": (lambda x: 1 - 1 / jnp.exp(x), escapes),
    "half-life": (lambda x: 1 - 0.5**x, lambda x: escapes(np.log(2) * x)),
    "exp2": (lambda x: 1 - jnp.exp2(-x), lambda x: escapes(np.log(2) * x)),
    "two risks": (lambda x: 1 - jnp.exp(-x) * jnp.exp(-2 * x), lambda x: escapes(3 * x)),
    "sigmoid": (lambda x: 1 - jax.nn.sigmoid(-jnp.log(x)), lambda x: special.expit(np.log(x))),
    "log(1 + x)": (lambda x: jnp.log(1 + x), np.log1p),
    "log(1 - x)": (lambda x: jnp.log(1 - x), lambda x: np.log1p(-x)),
    "log(1 - exp)": (lambda x: jnp.log(1 - jnp.exp(-x)), lambda x: np.log(escapes(x))),
    "log1p(-exp)": (lambda x: jnp.log1p(-jnp.exp(-x)), lambda x: np.log(escapes(x))),
    "few contacts": (lambda x: 1 - (1 - x) ** 3, lambda x: caught(x, 3)),
    "counted contacts": (lambda x: 1 - (1 - x) ** jnp.arange(1, 7), lambda x: caught(x, np.arange(1, 7))),
    "high power": (lambda x: (1 - x) ** (1 / x), lambda x: np.exp(np.log1p(-x) / x)),
    "two chances": (lambda x: 1 - (1 - x) * (1 - x), lambda x: caught(x, 2)),
    "many chances": (lambda x: 1 - jnp.prod(1 - jnp.stack([x] * 3), 0), lambda x: caught(x, 3)),
    "no one": (lambda x: 2 - jnp.exp(-x), lambda x: 2 - np.exp(-x)),
}


def as_refined(function, example):
    """The function as a filter would evaluate it."""
    traced, constants = graph_of(jax.make_jaxpr(function)(example), {("out", 0): jax.tree.structure(0)})
    graph = refined(traced, constants)
    (node,) = graph.leaves(("out", 0))
    return lambda x: graph.evaluate({node}, dict(zip(graph.constant_nodes, [x, *constants], strict=True)))[
        node
    ]


@pytest.mark.parametrize("form", FORMS)
def test_a_difference_from_one_keeps_its_digits(form):
    written, exact = FORMS[form]
    np.testing.assert_allclose(jax.jit(as_refined(written, X))(X), exact(X.astype(float)), rtol=2e-5)


def test_a_power_is_as_written_far_from_one_and_so_is_its_slope():
    def written(p):
        return 1 - (1 - p) ** jnp.array([0, 2, 3, 0, 5, 2])

    def with_slope(function):
        return jax.jit(lambda p: (function(p), jax.grad(lambda p: function(p).sum())(p)))

    p = np.array([1.0, 1.0, 3.0, 0.0, 0.0, 0.03], np.float32)
    np.testing.assert_allclose(with_slope(as_refined(written, p))(p), with_slope(written)(p), rtol=1e-5)


@pytest.mark.exact
def test_rare_cases_in_a_nation_are_drawn_and_weighed_rightly():
    def model(y):
        def step(ill, y_t):
            escape = numpyro.deterministic("escape", jnp.exp(-ill / 6.7e7))
            new = numpyro.sample("new", dist.Binomial(67_000_000, 1 - escape))
            numpyro.sample("spared", dist.Binomial(67_000_000, escape), obs=y_t)
            return ill + new, None

        scan(step, 1, y)

    result = smc.SIR(model, num_particles=4000).run(KEY, np.array([66_999_998]))
    assert_mean(result.particles["new"][0], 1.0)
    np.testing.assert_allclose(result.log_likelihood, stats.poisson.logpmf(2, 1.0), atol=1e-4)


def test_products_have_full_precision_wherever_they_are():
    matrix = np.eye(6, dtype=np.float32)
    forward = jax.custom_jvp(lambda x: matrix @ x)
    forward.defjvp(lambda x, tangent: (matrix @ x[0], matrix @ tangent[0]))
    backward = jax.custom_vjp(lambda x: matrix @ x)
    backward.defvjp(lambda x: (matrix @ x, None), lambda _, cotangent: (cotangent @ matrix,))

    def written(x):
        x = jnp.convolve(jnp.einsum("ij,j->i", matrix, x), jnp.ones(3), "same")
        x = lax.fori_loop(0, 2, lambda _, x: lax.cond(x[0] > 0, lambda: matrix @ x, lambda: x), x)
        return x @ backward(forward(jax.checkpoint(lambda x: matrix @ x)(x)))

    def precisions(jaxpr):
        for eqn in jaxpr.eqns:
            yield from [eqn.params["precision"]] if "precision" in eqn.params else []
            for inner in core.jaxprs_in_params(eqn.params):
                yield from precisions(inner)

    function = as_refined(written, X)
    for traced in map(jax.make_jaxpr, (function, jax.grad(function))):
        assert set(precisions(traced(X).jaxpr)) == {(lax.Precision.HIGHEST,) * 2}
    np.testing.assert_allclose(jax.jit(jax.grad(function))(X), jax.jit(jax.grad(written))(X), rtol=1e-5)
