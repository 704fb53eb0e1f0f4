"""Finds the operations at which a computation may jump, so that its gradient misses part of its change.

An operation jumps if it rounds floats, compares them by size, or turns them into integers. The search goes
into calls, loops and branches, since much of `jax.numpy`, such as `jnp.round`, is a call. It does not enter a
function that has a derivative rule of its own, or one of JAX's that is known to be continuous.
"""

from collections.abc import Collection, Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend import core

from numpyro_smc.model.tracing.graph import Graph
from numpyro_smc.model.tracing.primitives import CONTINUOUS_FUNCTIONS, JUMPING, Application, jax_function_of


def has_jump(graph: Graph, among: set[int], *causes: Collection[int]) -> bool:
    """Whether an operation that computes one of the values `among` may jump.

    Each of the `causes` holds all values that depend on something, such as a parameter. A jump counts only
    if what is rounded or compared depends on every one of them.
    """
    wanted = set(range(len(causes)))
    for op in graph.operations:
        if among.isdisjoint(op.outputs):
            continue
        reads = [{i for i, cause in enumerate(causes) if node in cause} for node in op.inputs]
        arguments = [graph.type_at(node).dtype for node in op.inputs]
        results = [graph.type_at(node).dtype for node in op.outputs]
        if _jumps(op, arguments, results, reads, wanted):
            return True
    return False


def _jumps(
    op: Application, arguments: list[Any], results: list[Any], reads: list[set[int]], wanted: set[int]
) -> bool:
    """Whether an operation with these dtypes jumps. `reads` has the causes on which each argument depends."""
    if set().union(*reads) != wanted:
        return False
    nested = list(core.jaxprs_in_params(op.params))
    gives_integers = not nested and all(jnp.issubdtype(dtype, jnp.integer) for dtype in results)
    if op.primitive.name in JUMPING or gives_integers:
        return any(jnp.issubdtype(dtype, jnp.floating) for dtype in arguments)
    if op.primitive.name.startswith("custom_") or jax_function_of(op) in CONTINUOUS_FUNCTIONS:
        return False
    return any(_jumps_within(jaxpr, reads, wanted) for jaxpr in nested)


def _jumps_within(jaxpr: core.Jaxpr, reads: list[set[int]], wanted: set[int]) -> bool:
    # A branch or a loop's body takes the last of its operation's arguments.
    causes_of = dict(zip(reversed(jaxpr.invars), reversed(reads), strict=False))
    for eqn in jaxpr.eqns:
        own = [set() if isinstance(var, core.Literal) else causes_of.get(var, set()) for var in eqn.invars]
        if _jumps(eqn, _dtypes(eqn.invars), _dtypes(eqn.outvars), own, wanted):
            return True
        causes_of.update(dict.fromkeys(eqn.outvars, set().union(*own)))
    return False


def _dtypes(variables: Sequence[Any]) -> list[Any]:
    """The dtypes of a jaxpr's variables. A token has none, and counts as a boolean."""
    return [getattr(var.aval, "dtype", bool) for var in variables]
