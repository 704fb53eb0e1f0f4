"""What the analyses know of JAX's primitives, by name.

A primitive that is in none of these sets is opaque: it may read all of its arguments, in any way. That is
always safe, but may cost a model its time order or its independent series. So a test fails on any primitive
of the installed JAX that has been neither listed here nor judged to be opaque.
"""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.interpreters import batching

from numpyro_smc.errors import ModelError

# These keep their leading axes, but may add or drop one at the end.
LEADING = frozenset(
    {"bitcast_convert_type", "from_edtype", "to_edtype", "raw_bits"}
    | {"random_bits", "random_split", "random_unwrap", "random_wrap"}
)


def _batched_as_they_are() -> set[str]:
    """The primitives that `vmap` applies unchanged to a whole batch, as it can only if they mix no axes."""
    rules = {"vectorized_batcher", "broadcast_batcher"}
    return {
        primitive.name
        for primitive, rule in batching.fancy_primitive_batchers.items()
        if isinstance(rule, functools.partial) and getattr(rule.func, "__name__", "") in rules
    }


ELEMENTWISE = frozenset(
    _batched_as_they_are() - LEADING
    | {"add_any", "clamp", "convert_element_type", "name", "select_n", "stop_gradient"}
)
RESHAPING = frozenset({"broadcast_in_dim", "copy", "name", "reshape", "squeeze", "transpose"})
# They move the elements of all their arguments about, and compute none.
MOVING = RESHAPING | {"concatenate", "pad", "rev", "slice", "split", "stack", "tile", "unstack"}
# The same for the arguments at these positions. The others are indices.
INDEXED = {"dynamic_slice": (0,), "dynamic_update_slice": (0, 1), "gather": (0,), "scatter": (0, 2)}
SCATTERING = frozenset(
    {"scatter", *(f"scatter-{how}" for how in ("add", "sub", "mul", "min", "max", "apply"))}
)
CUMULATIVE = frozenset({"cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp"})
REDUCING = frozenset(
    {"argmax", "argmin", *(f"reduce_{how}" for how in ("sum", "prod", "max", "min", "and", "or", "xor"))}
)
# They treat each matrix of a batch alone.
FACTORING = frozenset({"cholesky", "lu", "eigh", "qr"})
# `analysis/axes.py` has a rule for each.
OWN_AXES = frozenset({"conv_general_dilated", "dot_general", "sort", "top_k", "triangular_solve"})
CALLS = frozenset({"jit", "call", "closed_call", "eval_jaxpr", "remat2"})
CUSTOM_CALLS = frozenset({"custom_jvp_call", "custom_vjp_call"})
NESTING = CALLS | CUSTOM_CALLS | {"cond", "scan"}

# Their effects are outside the computation, so no value is wrong if they are dropped.
_REPORTING = frozenset(
    {"check", "dce_sink", "debug_callback", "debug_print", "inspect_sharding", "io_callback"}
)
_READING_REFS = frozenset({"new_ref", "get", "freeze", "free_ref"})


def name_of(operation: Any) -> str:
    """The name under which to look up an operation or an equation, which its parameters may change."""
    name = operation.primitive.name
    if name == "scatter" and operation.params["update_jaxpr"] is not None:
        return "scatter-apply"
    if name in NESTING and any(map(_has_refs, core.jaxprs_in_params(operation.params))):
        return f"{name} with refs"  # what is written to one does not show in the wiring
    return name


@functools.lru_cache(maxsize=4096)
def _has_refs(jaxpr: Any) -> bool:
    return any(
        _touches_ref(eqn) or any(map(_has_refs, core.jaxprs_in_params(eqn.params))) for eqn in jaxpr.eqns
    )


def _touches_ref(eqn: Any) -> bool:
    return any(isinstance(atom.aval, jax.ref.AbstractRef) for atom in (*eqn.invars, *eqn.outvars))


def expansion_of(eqn: Any) -> Any:
    """The jaxpr that one of JAX's high-level primitives stands for, such as `searchsorted`; else None.

    One that returns floats stays whole, because its derivative need not be that of its expansion.
    """
    if eqn.primitive.name != "call_hi_primitive":
        return None
    if not all(np.issubdtype(getattr(var.aval, "dtype", float), np.integer) for var in eqn.outvars):
        return None
    expand = functools.partial(eqn.primitive.to_lojax, **eqn.params)
    return jax.make_jaxpr(expand)(*(atom.aval for atom in eqn.invars))


def primitives_in(operation: Any) -> Iterator[str]:
    """The name of an operation, and those of the operations nested inside it."""
    is_truncating = np.issubdtype(operation.params.get("new_dtype", float), np.integer)
    yield "convert_to_integer" if is_truncating else name_of(operation)
    for jaxpr in core.jaxprs_in_params(operation.params):
        for eqn in jaxpr.eqns:
            yield from primitives_in(eqn)


def check_effects(eqn: Any) -> None:
    """Raise for an equation that may change a later value other than through its results."""
    if not eqn.effects:
        return
    nested = list(core.jaxprs_in_params(eqn.params))
    if _touches_ref(eqn):
        is_followed = _only_reads(eqn)
    else:
        # The refs that it makes for itself end with it, and it is evaluated whole.
        is_followed = bool(nested) or eqn.primitive.name in _REPORTING or eqn.primitive.name == "axis_index"
    if not is_followed:
        raise ModelError(
            f"The model changes something in place (`{eqn.primitive.name}`), as by writing to a jax.new_ref, "
            "and a filter follows only values. Use x.at[...].set(...), or make, write and freeze the ref "
            "within one function under jax.jit."
        )


def _only_reads(eqn: Any) -> bool:
    nested = list(core.jaxprs_in_params(eqn.params))
    if not nested:
        return eqn.primitive.name in _READING_REFS
    return all(_only_reads(inner) for jaxpr in nested for inner in jaxpr.eqns if _touches_ref(inner))
