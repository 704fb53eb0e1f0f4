"""Which functions count as jumps. Nothing here is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from numpyro_smc.model.analysis.jumps import has_jump
from numpyro_smc.model.tracing.graph import graph_of

pytestmark = pytest.mark.versions
KNOTS = np.array([-1.0, 0.0, 2.0], np.float32)


@jax.jit
def elu(x):
    """It has the name of a continuous function of JAX's."""
    return jnp.where(x > 0, 1.0, x)


JUMPS = {
    "round": jnp.round,
    "floor": jnp.floor,
    "ceil": jnp.ceil,
    "trunc": jnp.trunc,
    "sign": jnp.sign,
    "remainder": lambda x: x % 2,
    "integer cast": lambda x: x.astype(int),
    "<": lambda x: x < 1,
    "<=": lambda x: x <= 1,
    ">": lambda x: x > 1,
    ">=": lambda x: x >= 1,
    "argmax": jnp.argmax,
    "digitize": lambda x: jnp.digitize(x, KNOTS),
    "in a loop": lambda x: lax.map(jnp.round, x),
    "in a branch": lambda x: lax.cond(KNOTS[0] > 0, jnp.sin, jnp.floor, x),
    "in the user's own function": elu,
}
CONTINUOUS = {
    "exp": jnp.exp,
    "abs": jnp.abs,
    "clip": lambda x: jnp.clip(x, 0, 1),
    "softplus": jax.nn.softplus,
    "elu": jax.nn.elu,
    "interp": lambda x: jnp.interp(x, KNOTS, KNOTS**2),
    "expm": lambda x: jax.scipy.linalg.expm(jnp.diag(x)),
    "a choice by the data": lambda x: jnp.where(jnp.asarray(KNOTS) > 0, x, -x),
}


def jumps(function, num_arguments=1):
    """Whether the function has a jump that depends on all of its arguments."""
    traced = jax.make_jaxpr(function)(*[KNOTS] * num_arguments)
    graph, _ = graph_of(traced, {("out", 0): jax.tree.structure(0)})
    causes = [graph.downstream({node}, set()) for node in graph.constant_nodes[:num_arguments]]
    return has_jump(graph, graph.upstream(graph.nodes([("out", 0)]), set()), *causes)


@pytest.mark.parametrize("name", JUMPS | CONTINUOUS)
def test_a_function_jumps_whether_or_not_it_is_called_through_jit(name):
    function = (JUMPS | CONTINUOUS)[name]
    assert jumps(function) == (name in JUMPS)
    assert jumps(jax.jit(function)) == (name in JUMPS)


def test_a_jump_must_depend_on_every_cause():
    assert jumps(jax.jit(lambda x, y: jnp.round(x + y)), 2)
    assert not jumps(jax.jit(lambda x, y: jnp.round(x) + y), 2)
