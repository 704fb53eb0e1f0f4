"""The one table of what the package knows about JAX's primitives, by name.

The first part says how each primitive routes elements from its arguments to its results. One that is not
listed there is opaque: it may read all of its arguments, in any way. That is always safe, but may cost a
model its time order or its independent series. So a test fails on any primitive of the installed JAX that
has been neither listed in `ROUTED` nor judged to be opaque.

The second part says what kind of function a primitive computes, and the third which effects are harmless.
A formula for one particular primitive, such as its rule in `analysis/axes.py`, stays with its analysis.
"""

import functools
import os
from collections.abc import Iterator
from typing import Any, Protocol

import jax
import numpy as np
from jax.extend import core
from jax.interpreters import batching

from numpyro_smc.errors import ModelError


class Application(Protocol):
    """A primitive with its parameters: an equation of a jaxpr, or an `Operation` of a graph."""

    @property
    def primitive(self) -> core.Primitive: ...

    @property
    def params(self) -> dict[str, Any]: ...


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


def _batched_as_they_are() -> frozenset[str]:
    """The primitives that `vmap` applies unchanged to a whole batch, as it can only if they mix no axes."""
    rules = {"vectorized_batcher", "broadcast_batcher"}
    return frozenset(
        primitive.name
        for primitive, rule in batching.fancy_primitive_batchers.items()
        if isinstance(rule, functools.partial) and getattr(rule.func, "__name__", "") in rules
    )


# 1. How elements are routed.

# These keep their leading axes, but may add or drop one at the end.
LEADING = _names(
    "bitcast_convert_type from_edtype to_edtype raw_bits random_bits random_split random_unwrap random_wrap"
)
# Each element of the result reads only the element at the same place in each argument.
ELEMENTWISE = (_batched_as_they_are() - LEADING) | _names(
    "add_any clamp convert_element_type name select_n stop_gradient"
)
# These return their argument, at most in another dtype.
COPYING = _names("convert_element_type copy name")
# These return all elements of their one argument, in another arrangement.
RESHAPING = _names("broadcast_in_dim copy name reshape squeeze transpose")
# These return some or all elements of their one argument in their order, at most in another dtype.
SELECTING = COPYING | _names("broadcast_in_dim reshape slice squeeze")
# These move the elements of all their arguments about, and compute none.
MOVING = RESHAPING | _names("concatenate pad rev slice split stack tile unstack")
# These move the elements of the arguments at the given positions. Their other arguments are indices.
INDEXED = {"dynamic_slice": (0,), "dynamic_update_slice": (0, 1), "gather": (0,), "scatter": (0, 2)}
# These read their first argument at an index.
LOOKUPS = _names("dynamic_slice gather")
# These update their first argument at an index. "scatter-apply" is our name for x.at[i].apply(f).
SCATTERING = _names("scatter scatter-add scatter-sub scatter-mul scatter-min scatter-max scatter-apply")
CUMULATIVE = _names("cumsum cumprod cummax cummin cumlogsumexp")
REDUCING = _names(
    "argmax argmin reduce_sum reduce_prod reduce_max reduce_min reduce_and reduce_or reduce_xor"
)
# These factor each matrix of a batch alone.
FACTORING = _names("cholesky lu eigh qr")
# Each element of the result is a sum of products of two elements.
CONTRACTING = _names("conv_general_dilated dot_general")
# Each of these has a rule of its own in `analysis/axes.py`.
OWN_AXES = CONTRACTING | _names("sort top_k triangular_solve")
# These call a jaxpr. The custom ones bring a derivative rule.
CALLS = _names("jit call closed_call eval_jaxpr remat2")
CUSTOM_CALLS = _names("custom_jvp_call custom_vjp_call")
NESTING = CALLS | CUSTOM_CALLS | _names("cond scan")
ROUTED = LEADING.union(
    ELEMENTWISE, MOVING, INDEXED, SCATTERING, CUMULATIVE, REDUCING, FACTORING, OWN_AXES, NESTING
)

# 2. What is computed.

# These add and subtract elements, so that the sum of a result is a weighted sum of the arguments.
SUMMING = _names("add add_any neg reduce_sum sub")
# These are linear in all their float arguments together, for fixed indices and conditions.
LINEAR = SUMMING.union(
    MOVING, INDEXED, _names("cumsum reduce_window_sum scatter-add scatter-sub select_n stop_gradient")
)
# These are linear in either of their two arguments while the other is fixed.
BILINEAR = CONTRACTING | {"mul"}
# These are linear while the argument at the given position is fixed.
DIVIDING = {"div": 1, "triangular_solve": 0}
# These compute a * b + c.
MULTIPLY_ADD = _names("fma fmuladd")
# These raise their first argument to a power.
POWERS = _names("integer_pow pow rsqrt sqrt square")
# A result is zero wherever one of the arguments at the given positions is.
KEEPING_ZEROS = {"convert_element_type": (0,), "div": (0,), "mul": (0, 1), "neg": (0,)}
PERIODIC = _names("cos rem sin tan")
INEQUALITIES = _names("ge gt le lt")
# These compute on fractions what they compute on integers.
ARITHMETIC = SUMMING.union(
    BILINEAR,
    COPYING,
    INEQUALITIES,
    _names(
        "abs clamp cumprod cumsum eq integer_pow max min ne reduce_max reduce_min reduce_prod sign square"
    ),
)
# The results of these jump as a float argument moves. `analysis/jumps.py` adds casts to integers.
JUMPING = INEQUALITIES | _names("argmax argmin ceil floor le_to lt_to rem round sign")
# The derivative of these is constant almost everywhere, though they are not affine. "convert_to_integer" is
# the name that `primitives_in` gives to such a cast.
PIECEWISE = JUMPING | _names("convert_to_integer eq is_finite ne sort top_k")
# These functions of JAX choose a formula by a comparison, but are continuous wherever they are finite.
CONTINUOUS_FUNCTIONS = _names(
    "elu expm expm_frechet fmax fmin gammasgn geomspace hard_tanh interp leaky_relu logmeanexp lstsq "
    "nanmedian polar selu sparse_plus"
)
# JAX takes the derivative of these from a rule, which need not be that of their values.
OWN_SLOPES = CUSTOM_CALLS | {"stop_gradient"}
# These call code outside JAX, and have no derivative.
FOREIGN_CALLS = _names("ffi_call pure_callback")
# Without one of these, a computation holds no formula that `near_one.py` could make more precise.
LOSING_DIGITS = _names("exp exp2 integer_pow log log1p logistic pow reduce_prod sub")

# 3. Effects.

# The effects of these lie outside the computation, so no value is wrong if they are dropped.
_HARMLESS_EFFECTS = _names(
    "axis_index check dce_sink debug_callback debug_print inspect_sharding io_callback"
)
# These use a ref without changing it.
_READING_REFS = _names("new_ref get freeze free_ref")


def name_of(operation: Application) -> str:
    """The name under which to look up an operation or an equation, which its parameters may change."""
    name = operation.primitive.name
    if name == "scatter" and operation.params["update_jaxpr"] is not None:
        return "scatter-apply"
    if name in NESTING and any(map(_has_refs, core.jaxprs_in_params(operation.params))):
        # What is written to a ref does not show in the wiring, so this name is in no table.
        return f"{name} with refs"
    return name


def jax_function_of(operation: Application) -> str | None:
    """The name of the function that an operation calls, such as "logit", if that is one of JAX's own."""
    called = operation.params.get("jaxpr") or operation.params.get("call_jaxpr")
    if called is None:
        return None
    function, _, place = getattr(called, "jaxpr", called).debug_info.func_src_info.partition(" at ")
    return function.strip("_") if place.startswith(jax.__path__[0] + os.sep) else None


@functools.lru_cache(maxsize=4096)
def _has_refs(jaxpr: core.Jaxpr) -> bool:
    return any(
        _touches_ref(eqn) or any(map(_has_refs, core.jaxprs_in_params(eqn.params))) for eqn in jaxpr.eqns
    )


def _touches_ref(eqn: core.JaxprEqn) -> bool:
    return any(isinstance(atom.aval, jax.ref.AbstractRef) for atom in (*eqn.invars, *eqn.outvars))


def expansion_of(eqn: core.JaxprEqn) -> core.ClosedJaxpr | None:
    """The jaxpr that one of JAX's high-level primitives stands for, such as `searchsorted`; else None.

    One that returns floats stays whole, because its derivative need not be that of its expansion.
    """
    if eqn.primitive.name != "call_hi_primitive":
        return None
    if not all(np.issubdtype(getattr(var.aval, "dtype", float), np.integer) for var in eqn.outvars):
        return None
    expand = functools.partial(eqn.primitive.to_lojax, **eqn.params)
    return jax.make_jaxpr(expand)(*(atom.aval for atom in eqn.invars))


def primitives_in(operation: Application) -> Iterator[str]:
    """The name of an operation, and those of the operations nested inside it."""
    is_truncating = np.issubdtype(operation.params.get("new_dtype", float), np.integer)
    yield "convert_to_integer" if is_truncating else name_of(operation)
    for jaxpr in core.jaxprs_in_params(operation.params):
        for eqn in jaxpr.eqns:
            yield from primitives_in(eqn)


def check_effects(eqn: core.JaxprEqn) -> None:
    """Raise for an equation that may change a later value other than through its results."""
    if not eqn.effects:
        return
    nested = list(core.jaxprs_in_params(eqn.params))
    if _touches_ref(eqn):
        is_followed = _only_reads(eqn)
    else:
        # The refs that it makes for itself end with it, and it is evaluated whole.
        is_followed = bool(nested) or eqn.primitive.name in _HARMLESS_EFFECTS
    if not is_followed:
        raise ModelError(
            f"The model changes something in place (`{eqn.primitive.name}`), as by writing to a jax.new_ref, "
            "and a filter follows only values. Use x.at[...].set(...), or make, write and freeze the ref "
            "within one function under jax.jit."
        )


def _only_reads(eqn: core.JaxprEqn) -> bool:
    nested = list(core.jaxprs_in_params(eqn.params))
    if not nested:
        return eqn.primitive.name in _READING_REFS
    return all(_only_reads(inner) for jaxpr in nested for inner in jaxpr.eqns if _touches_ref(inner))
