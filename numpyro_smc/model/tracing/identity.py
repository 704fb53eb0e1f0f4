"""Keys that are equal for two operations only if they compute the same, in value and in derivative."""

import functools
from collections.abc import Hashable
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core, linear_util

from numpyro_smc._private import eval_context, forget_traced_rule
from numpyro_smc.errors import is_concrete
from numpyro_smc.model.tracing.derivatives import bind
from numpyro_smc.model.tracing.primitives import CUSTOM_CALLS

# A jitted function, as most of `jnp` is, brings the same jaxpr to every trace. So the keys of a jaxpr, for
# its values and for its derivative rules, are kept for as long as it lives.
_VALUES: WeakKeyDictionary[core.Jaxpr, Hashable] = WeakKeyDictionary()
_RULES: WeakKeyDictionary[core.Jaxpr, Hashable] = WeakKeyDictionary()


class SameObject:
    """Compares by identity, and keeps the object alive so that its identity is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SameObject) and self.value is other.value


def identity_of(value: Any) -> Hashable:
    """A key for the values that an operation with these parameters computes."""
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, tuple | list):
        return tuple(map(identity_of, value))
    if isinstance(value, dict):
        # `out_trees` is a `custom_vjp`'s bookkeeping, which is new in every trace.
        return tuple((key, identity_of(item)) for key, item in value.items() if key != "out_trees")
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        jaxpr: Any = getattr(value, "jaxpr", value)
        if jaxpr not in _VALUES:
            _VALUES[jaxpr] = _jaxpr_identity(jaxpr)
        return _VALUES[jaxpr], identity_of(getattr(value, "consts", ()))
    if isinstance(value, linear_util.WrappedFun):
        # A derivative rule, which is wrapped anew in every trace. `rules_of` says what it computes.
        return value.debug_info.func_src_info
    if isinstance(value, np.ndarray | np.generic | jax.Array) and is_concrete(value):
        array: Any = value
        with eval_context():
            array = np.asarray(jax.random.key_data(array) if is_key(array) else array)
        return array.dtype, array.shape, array.tobytes()
    try:
        hash(value)
    except TypeError:
        return SameObject(value)
    return value


def is_key(array: Any) -> bool:
    """Whether an array holds random keys, which NumPy cannot."""
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.extended)


def _jaxpr_identity(jaxpr: core.Jaxpr) -> Hashable:
    """A key for a jaxpr, in which variables are numbered in the order of their first appearance."""
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return identity_of(np.asarray(atom.val))
        return numbers.setdefault(atom, len(numbers)), atom.aval

    return (
        tuple(map(name, [*jaxpr.constvars, *jaxpr.invars])),
        tuple(
            (eqn.primitive, identity_of(eqn.params), tuple(map(name, [*eqn.invars, *eqn.outvars])))
            for eqn in jaxpr.eqns
        ),
        tuple(map(name, jaxpr.outvars)),
    )


def rules_of(eqn: core.JaxprEqn, within: frozenset[Hashable] = frozenset()) -> Hashable:
    """A key for the `custom_jvp` and `custom_vjp` rules of an equation, and of those nested in it.

    A rule is traced, so the key holds every number that it closes over. So are the rules of the functions
    that it calls, apart from those `within` which it is being traced, as it may call its own function.
    """
    found = []
    for jaxpr in core.jaxprs_in_params(eqn.params):
        known = {} if within else _RULES  # inside a rule the key is partial, and must not be kept
        if jaxpr not in known:
            known[jaxpr] = tuple(filter(None, (rules_of(inner, within) for inner in jaxpr.eqns)))
        found.append(known[jaxpr])
    if eqn.primitive.name in CUSTOM_CALLS:
        rule = eqn.params.get("jvp_jaxpr_fun") or eqn.params["bwd"]
        source = identity_of(rule), eqn.params["call_jaxpr"].jaxpr.debug_info.func_src_info
        if source not in within:
            found.append(_traced_rule(eqn, within | {source}))
    return tuple(found) if any(found) else None


def _traced_rule(eqn: core.JaxprEqn, within: frozenset[Hashable]) -> Hashable:
    """A key for what the derivative rule of one equation computes, found by tracing that derivative."""

    def floats(atoms: list[Any]) -> list[int]:
        return [i for i, atom in enumerate(atoms) if jnp.issubdtype(atom.aval.dtype, jnp.inexact)]

    def function(inputs: tuple[Any, ...], moving: dict[int, Any]) -> list[Any]:
        results = bind(eqn.primitive, eqn.params, *(moving.get(i, one) for i, one in enumerate(inputs)))
        return [results[i] for i in floats(eqn.outvars)]

    def derivative(*inputs: Any) -> Any:
        moving = {i: inputs[i] for i in floats(eqn.invars) if i >= eqn.params["num_consts"]}
        if eqn.primitive.name == "custom_jvp_call":
            return jax.jvp(functools.partial(function, inputs), (moving,), (moving,))
        results, pull_back = jax.vjp(functools.partial(function, inputs), moving)
        return results, pull_back(results)

    try:
        traced = jax.make_jaxpr(derivative)(*(atom.aval for atom in eqn.invars))
    except Exception:  # the user's code may raise anything
        # Such a rule gives no derivative at all, unless it is told which of the inputs move.
        return object() if eqn.params["symbolic_zeros"] else "fails"
    finally:
        # While a trace lives, JAX reuses its float32 copy of a NumPy array that the user may change.
        forget_traced_rule(eqn.params)
    return identity_of(traced), tuple(rules_of(inner, within) for inner in traced.jaxpr.eqns)
