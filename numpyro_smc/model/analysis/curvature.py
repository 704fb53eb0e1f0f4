"""How a result depends on one slice of a path, on the scale of the path's link.

This extends `affine` to the links. An operation that has no rule in either makes its result curved.

A positive path is drawn as x = exp(r), and a probability as x = exp(r) c with 1 - x = c. Its innovations must
be affine in r. So products and logs are followed too, and the powers of c in them must cancel.
"""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import jax
import numpy as np

from numpyro_smc.model.analysis.affine import AFFINE, CONSTANT, NONLINEAR, degrees_of
from numpyro_smc.model.analysis.axes import bodies_of
from numpyro_smc.model.tracing.graph import Operation
from numpyro_smc.model.tracing.primitives import CALLS, CUSTOM_CALLS, RESHAPING, name_of


class Dependence(NamedTuple):
    """An affine element is a + b r + power log(c), and an exponential one is a multiple of its exp."""

    kind: Literal["constant", "affine", "exponential", "curved"]
    power: int = 0
    sign: int = 0  # 1 or -1 if it is just a probability x, or -x


FIXED = Dependence("constant")
STRAIGHT = Dependence("affine")
CURVED = Dependence("curved")
_COMPLEMENT = Dependence("exponential", 1)
SLICES = {None: STRAIGHT, "log": Dependence("exponential"), "logit": Dependence("exponential", 1, 1)}
_BY_DEGREE = {CONSTANT: FIXED, AFFINE: STRAIGHT, NONLINEAR: CURVED}
_DEGREES = {FIXED: CONSTANT, STRAIGHT: AFFINE}


def dependence_after(
    op: Operation, inputs: Sequence[Dependence], is_one: Callable[[int], bool]
) -> Dependence:
    """How all results of an operation depend on the slice. `is_one` tells of an argument, by its position."""
    name = name_of(op)
    first = inputs[0] if inputs else FIXED
    if name == "exp" and first.kind == "affine":
        return Dependence("exponential", first.power)
    if all(one in _DEGREES for one in inputs):
        found = degrees_of(op, [_DEGREES[one] for one in inputs], ("stop_gradient",))
        return _BY_DEGREE[int(np.max(found))]
    if name in RESHAPING or (name == "convert_element_type" and degrees_of(op, [AFFINE], ()) == AFFINE):
        return first
    if name == "custom_jvp_call" and _is_logit(op):
        return STRAIGHT if first.sign == 1 else CURVED
    if name in CALLS or name in CUSTOM_CALLS:
        return _after_call(op, inputs)
    if name == "sub" and inputs[1].sign == 1 and first == FIXED and is_one(0):
        return _COMPLEMENT
    if name == "log1p" and first.sign == -1:
        return _COMPLEMENT._replace(kind="affine")
    if name == "log" and first.kind == "exponential":
        return Dependence("affine", first.power)
    if name == "neg" and first.kind in ("affine", "exponential"):
        return (
            first._replace(power=-first.power) if first.kind == "affine" else first._replace(sign=-first.sign)
        )
    if name == "select_n" and first == FIXED and set(inputs) == {FIXED, SLICES["log"]}:
        return SLICES["log"]
    if name in ("pow", "integer_pow", "square", "sqrt", "rsqrt"):
        return first if first == SLICES["log"] and set(inputs[1:]) <= {FIXED} else CURVED
    kinds = {one.kind for one in inputs} - {"constant"}
    if (name in ("add", "sub") and kinds == {"affine"}) or (
        name in ("mul", "div") and kinds == {"exponential"}
    ):
        return Dependence(kinds.pop(), first.power + inputs[1].power * (1 if name in ("add", "mul") else -1))
    return CURVED


def _after_call(op: Operation, inputs: Sequence[Dependence]) -> Dependence:
    (body,) = bodies_of(op)
    found = dict(zip(body.inputs, inputs, strict=True))
    for inner in body.operations:
        ones = [bool(np.all(body.constants.get(node) == 1)) for node in inner.inputs]
        result = dependence_after(inner, [found.get(node, FIXED) for node in inner.inputs], ones.__getitem__)
        found |= dict.fromkeys(inner.outputs, result)
    results = {found.get(node, FIXED) for node in body.outputs}
    return results.pop() if len(results) == 1 else CURVED


def _is_logit(op: Operation) -> bool:
    """Whether it is JAX's own, whose formula differs between releases."""
    function, _, place = op.params["call_jaxpr"].jaxpr.debug_info.func_src_info.partition(" at ")
    return function.strip("_") == "logit" and place.startswith(jax.__path__[0])
