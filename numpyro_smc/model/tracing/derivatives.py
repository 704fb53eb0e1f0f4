"""Forward-mode derivatives of operations for which JAX has none.

Jacobians and Hessians are taken in forward mode, which a `custom_vjp` function such as `odeint` does not
allow. Its Jacobian is found by its own reverse rule instead, and multiplied with the tangent. A call out of
JAX has no derivative at all, and raises an error that names its site once a method asks for one.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend import core

from numpyro_smc.errors import ModelError
from numpyro_smc.model.tracing.primitives import CUSTOM_CALLS, FOREIGN_CALLS

AnyJaxpr = core.Jaxpr | core.ClosedJaxpr


def lacks_forward_rule(primitive: core.Primitive, params: Mapping[str, Any]) -> bool:
    """Whether forward mode would fail, at some order, on an operation or on one nested inside it."""
    if primitive.name == "custom_vjp_call" or primitive.name in FOREIGN_CALLS:
        return True
    nested = (eqn for jaxpr in core.jaxprs_in_params(params) for eqn in jaxpr.eqns)
    return any(lacks_forward_rule(eqn.primitive, eqn.params) for eqn in nested)


def bind(primitive: core.Primitive, params: Mapping[str, Any], *arguments: Any) -> list[Any]:
    """Apply a primitive, and return a list of its results even if it has only one."""
    result = primitive.bind(*arguments, **primitive.get_bind_params(params))
    return list(result) if primitive.multiple_results else [result]


def bind_with_forward_rule(
    subject: str, primitive: core.Primitive, params: Mapping[str, Any], *arguments: Any
) -> list[Any]:
    """Apply a primitive so that forward mode works on it. An error will say that `subject` depends on it."""
    if not lacks_forward_rule(primitive, params):
        return bind(primitive, params, *arguments)
    if primitive.name not in CUSTOM_CALLS | FOREIGN_CALLS:
        return bind(primitive, {key: _rewritten(subject, part) for key, part in params.items()}, *arguments)
    function = functools.partial(bind, primitive, params)
    # Reverse mode through a scan can strip our rule off, which must not lay the `custom_vjp` bare again.
    body = functools.partial(_evaluate, subject, params["call_jaxpr"]) if "call_jaxpr" in params else function
    wrapped = jax.custom_jvp(lambda *inputs: body(*inputs))

    def rule(primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[Any, Any]:
        """The change of result i is the sum over the moving arguments j of J_ij @ tangent_j."""
        results = wrapped(*primals)
        moving = tuple(i for i, tangent in enumerate(tangents) if _is_moving(tangent))
        changes = [zero_from_primal(result) for result in results]
        floats = [i for i, result in enumerate(results) if jnp.issubdtype(result.dtype, jnp.floating)]
        if not (moving and floats):
            return results, changes
        if primitive.name in FOREIGN_CALLS:
            raise _no_derivative(subject, f"a call out of JAX ({primitive.name})")
        differentiate: Any = jax.jacrev if primitive.name == "custom_vjp_call" else jax.jacfwd
        jacobian = differentiate(lambda *inputs: _picked(function(*inputs), floats), moving)
        try:
            # A rule may call its own function, so the next order needs the same treatment.
            with jax.default_matmul_precision("highest"):
                rows = with_forward_rules(subject, jacobian)(*primals)
        except ModelError:
            raise
        except Exception as error:
            raise _no_derivative(subject, "a function whose own derivative rule fails here") from error
        for i, row in zip(floats, rows, strict=True):
            pairs = zip(row, _picked(tangents, moving), strict=True)
            terms = (
                jnp.tensordot(block, tangent, tangent.ndim, precision="highest") for block, tangent in pairs
            )
            changes[i] = jnp.asarray(sum(terms), results[i].dtype)
        return results, changes

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped(*arguments)


def with_forward_rules(subject: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function of arrays, with every operation in it open to forward mode."""

    def rewritten(*arguments: Any) -> Any:
        traced, types = jax.make_jaxpr(function, return_shape=True)(*arguments)
        return jax.tree.unflatten(jax.tree.structure(types), _evaluate(subject, traced, *arguments))

    return rewritten


def as_closed(jaxpr: AnyJaxpr) -> core.ClosedJaxpr:
    """A parameter may hold a jaxpr with its constants, or one that has none. This gives the first form."""
    return jaxpr if isinstance(jaxpr, core.ClosedJaxpr) else core.ClosedJaxpr(jaxpr, ())


def retraced(jaxpr: AnyJaxpr, function: Callable[..., Any]) -> AnyJaxpr:
    """The jaxpr of `function`, in the form of `jaxpr` and for the same arguments, to take its place."""
    closed = as_closed(jaxpr)
    types = (jax.ShapeDtypeStruct(one.shape, one.dtype, weak_type=one.weak_type) for one in closed.in_avals)
    traced = jax.make_jaxpr(function)(*types)
    return traced if closed is jaxpr else traced.jaxpr


def _evaluate(subject: str, traced: core.ClosedJaxpr, *arguments: Any) -> list[Any]:
    """Evaluate a jaxpr, with a forward rule for each operation that lacks one."""
    jaxpr = traced.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *arguments], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for eqn in jaxpr.eqns:
        results = bind_with_forward_rule(subject, eqn.primitive, eqn.params, *map(read, eqn.invars))
        values.update(zip(eqn.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _rewritten(subject: str, part: Any) -> Any:
    """A parameter of `jit`, `scan`, `cond` or the like, with forward rules in any jaxpr that it holds."""
    if type(part) is tuple:
        return tuple(_rewritten(subject, item) for item in part)
    return _rewritten_jaxpr(subject, part) if isinstance(part, AnyJaxpr) else part


# The cache returns the same object each time, because JAX keys its compiled code on a jaxpr's identity.
@functools.lru_cache(maxsize=64)
def _rewritten_jaxpr(subject: str, jaxpr: AnyJaxpr) -> AnyJaxpr:
    return retraced(jaxpr, functools.partial(_evaluate, subject, as_closed(jaxpr)))


def _is_moving(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _picked(values: Sequence[Any], positions: Sequence[int]) -> list[Any]:
    return [values[position] for position in positions]


def _no_derivative(subject: str, cause: str) -> ModelError:
    return ModelError(
        f"In the model, {subject} depends on {cause}, and this method needs its derivative. Give it a rule "
        'with jax.custom_jvp, or use a method without derivatives: rule="unscented", smc.SIR or smc.PMMH.'
    )
