"""The table of primitives against the installed JAX, and models whose operations are easy to misread."""

import gc
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.extend import core
from numpyro.contrib.control_flow import scan
from scipy import stats

import numpyro_smc as smc
from numpyro_smc.model.dynamics import Dynamics
from numpyro_smc.model.series import num_series
from numpyro_smc.model.tracing import primitives
from tests.checks import KEY
from tests.fits import for_each_series

# Judged, and left without a rule: they mix their elements, or a model has no use for them.
OPAQUE = """
    approx_top_k cholesky_update custom_linear_solve eig fft geqp3 geqrf hessenberg householder_product
    lu_pivots_to_permutation ormqr schur svd symmetric_product tridiagonal tridiagonal_solve
    reduce reduce_window reduce_window_max reduce_window_min reduce_window_sum select_and_gather_add
    select_and_scatter select_and_scatter_add while
    broadcast_to dim_as_value dimension_size empty empty2 iota iota_2x32_shape platform_index shape_assertion
    unreachable zeros_like
    random_gamma random_poisson rng_bit_generator rng_uniform
    cudnn_fusion dot_general_ext ragged_dot_general scaled_dot scaled_matmul scaled_matmul_wrapper
    call_exported call_hi_primitive call_hi_primitive_linearized composite create_linear custom_jvp_call_jaxpr
    custom_lin custom_partitioning custom_vmap_call ffi_call linear_call pure_callback remat_opt
    xla_metadata_call
    after_all check create_token dce_sink debug_callback debug_print inspect_sharding io_callback
    accum_grad_in_ref addupdate box_get box_set empty_ref free_ref freeze get log_extend log_read new_box
    new_log new_ref pin run_state swap unpin
    axis_index core_map device_put layout_constraint optimization_barrier precv preduced psend pvary pxor
    relayout reshard shard_map sharding_constraint with_memory_space_constraint
""".split()  # noqa: SIM905
# The same for whole families: attention, communication between devices, and sparse matrices.
OPAQUE_FAMILIES = (
    *("dot_product_attention", "dynamic_update_slice_async", "all_gather", "all_to_all", "ragged_all_to_all"),
    *("pbroadcast", "pmax", "pmin", "ppermute", "psum", "reduce_scatter", "reduced_", "unreduced_", "vary_"),
    *("bcoo_", "bcsr_", "coo_", "csr_", "cusparse_", "spsolve", "todense"),
)
LISTING = """
import gc, jax.extend.core, numpyro_smc
print(*(one.name for one in gc.get_objects() if issubclass(type(one), jax.extend.core.Primitive)))
"""


def test_every_primitive_of_this_jax_is_classified():
    # In a new process, so that what other tests import does not count.
    installed = set(subprocess.check_output([sys.executable, "-c", LISTING], text=True).split())
    unknown = installed - set(OPAQUE) - primitives.ROUTED
    assert {"exp", "scan", "cholesky"} <= installed
    assert not {name for name in unknown if not name.startswith(OPAQUE_FAMILIES)}


def test_what_is_derived_to_be_elementwise_keeps_its_shape():
    found = set()
    for primitive in (one for one in gc.get_objects() if issubclass(type(one), core.Primitive)):
        for count in (1, 2, 3) if primitive.name in primitives.ELEMENTWISE else ():
            try:
                result = jax.eval_shape(primitive.bind, *[np.ones((2, 3), np.float32)] * count)
            except Exception:  # it takes parameters, or other arguments
                continue
            found.add(primitive.name)
            assert all(leaf.shape == (2, 3) for leaf in jax.tree.leaves(result)), primitive
    assert {"add", "erf", "lgamma"} <= found


@jax.custom_vjp
def doubled_slope(x):
    return jnp.tanh(x)


doubled_slope.defvjp(lambda x: (jnp.tanh(x), x), lambda x, cotangent: (2 * cotangent / jnp.cosh(x) ** 2,))
KNOTS = np.array([-1.0, 0.0, 2.0], np.float32)
LINKS = {
    "probit": lambda x: dist.Normal().cdf(x),
    "log2": lambda x: jnp.log2(2 + jnp.sin(x)),
    "interp": lambda x: jnp.interp(x, KNOTS, KNOTS**2),
    "digitize": lambda x: 1.0 * jnp.digitize(x, KNOTS),
    "own rule": doubled_slope,
    "einsum": lambda x: jnp.einsum("i,j->i", x, KNOTS),
    "gelu": jax.nn.gelu,
    "log_ndtr": jax.scipy.special.log_ndtr,
    "logit": lambda x: jax.scipy.special.logit(jax.nn.sigmoid(x)),
    "arcsinh": jnp.arcsinh,
    "sinc": jnp.sinc,
}


def stepping(observe, start):
    def model(y):
        def step(x, y_t):
            x = numpyro.sample("x", dist.Normal(0.5 * x))
            numpyro.sample("y", observe(x), obs=y_t)
            return x, None

        scan(step, start, y)

    return model


@pytest.mark.parametrize("link", LINKS)
def test_a_link_leaves_the_series_of_a_panel_apart(link):
    pf = smc.SIR(stepping(lambda x: dist.Normal(LINKS[link](x)), np.zeros(3)), num_particles=2)
    assert num_series(pf.read((np.zeros((2, 3)),), {})) == 3


def test_links_in_whole_arrays_have_the_slopes_of_their_own_rules():
    def link(x):
        return sum(LINKS[name](x) for name in ("probit", "log2", "interp", "own rule"))

    def whole(y):
        path = jnp.cumsum(numpyro.sample("z", dist.Normal().expand([8])))
        numpyro.sample("y", dist.Normal(link(path)), obs=y)

    def stepwise(z):
        return Dynamics(model).log_joint(model.program.form.layout.stepwise({"z": z}))

    def exact(z):
        return jax.scipy.stats.norm.logpdf(jnp.append(z, 1 - link(jnp.cumsum(z)))).sum()

    model, z = smc.SIR(whole, num_particles=1).read((np.ones(8),), {}), jnp.linspace(-0.4, 0.8, 8)
    found, truth = (jax.jit(jax.value_and_grad(function))(z) for function in (stepwise, exact))
    np.testing.assert_allclose(np.hstack(found), np.hstack(truth), rtol=1e-4)


@pytest.mark.parametrize("means", [np.arange(6.0).reshape(3, 2), np.arange(2.0), 1.0], ids=np.ndim)
def test_the_series_of_a_copula_keep_their_marginals(means):
    root, y = np.array([[1.0, 0.0], [0.6, 0.8]]), np.linspace(0, 2, 6).reshape(1, 3, 2)

    def observe(x):
        return dist.GaussianCopula(dist.Normal(means, 2.0), correlation_cholesky=root + 0 * x[:, None, None])

    pf = for_each_series(smc.SIR(stepping(observe, np.zeros(3)), num_particles=1))
    truth = stats.multivariate_normal(cov=4 * root @ root.T).logpdf(y - means).sum()
    assert num_series(pf.read((y,), {})) == 3
    np.testing.assert_allclose(pf.log_likelihood(KEY, y), truth, rtol=1e-4)


def squared_in_place(x):
    total = jax.new_ref(jnp.zeros(2))
    total[...] += x[::-1] ** 2
    return jax.freeze(total)


def test_a_write_to_a_ref_is_refused():
    with pytest.raises(smc.ModelError, match="in place"):
        smc.SIR(stepping(lambda x: dist.Normal(squared_in_place(x)), np.zeros(2)), num_particles=2).read(
            (np.ones((2, 2)),), {}
        )


def test_refs_within_a_call_are_followed_and_prove_nothing():
    pair = jax.jit(lambda x: (squared_in_place(x), x))
    y, start = np.ones((2, 2)), np.zeros(2)
    model = stepping(lambda x: dist.Normal(pair(x)[0]), start)
    plain = stepping(lambda x: dist.Normal(x[::-1] ** 2), start)
    found = [smc.SIR(one, num_particles=5).log_likelihood(KEY, y) for one in (model, plain)]
    np.testing.assert_allclose(*found, rtol=1e-5)
    assert num_series(smc.SIR(model, num_particles=5).read((y,), {})) == 1
    assert_not_linear(model, y)


def test_a_function_applied_at_an_index_is_not_linear():
    assert_not_linear(stepping(lambda x: dist.Normal(x.at[0].apply(jnp.exp)), np.zeros(2)), np.ones((2, 2)))


def assert_not_linear(model, y):
    with pytest.raises(smc.ModelError, match="not linear"):
        smc.RaoBlackwellizedPF(model, num_particles=2, marginalize=["x"]).log_likelihood(KEY, y)
