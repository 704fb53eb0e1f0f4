"""How a result depends on one slice of a path, on the scale of the path's link.

A positive path is drawn as x = exp(r), and a probability as x = exp(r) c with c = 1 - x. Its innovations must
be affine in r. So this extends `affine` to follow products and logs too, in which the powers of c must
cancel. An operation that has no rule in either module makes its result curved.
"""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from numpyro_smc.model.analysis.affine import AFFINE, CONSTANT, NONLINEAR, degrees_of
from numpyro_smc.model.tracing.graph import Operation, bodies_of
from numpyro_smc.model.tracing.primitives import (
    CALLS,
    CUSTOM_CALLS,
    POWERS,
    RESHAPING,
    jax_function_of,
    name_of,
)


class Dependence(NamedTuple):
    """How an element depends on r.

    An affine element is a + b r + power log(c), and an exponential one is a multiple of the exp of that.
    """

    kind: Literal["constant", "affine", "exponential", "curved"]
    power: int = 0  # the power of c
    sign: int = 0  # 1 or -1 if it is just a probability x, or -x


FIXED = Dependence("constant")
STRAIGHT = Dependence("affine")
CURVED = Dependence("curved")
_COMPLEMENT = Dependence("exponential", 1)  # c itself
# The slice x itself, for each link.
SLICES = {None: STRAIGHT, "log": Dependence("exponential"), "logit": Dependence("exponential", 1, 1)}
_BY_DEGREE = {CONSTANT: FIXED, AFFINE: STRAIGHT, NONLINEAR: CURVED}
_DEGREES = {FIXED: CONSTANT, STRAIGHT: AFFINE}


def dependence_after(
    op: Operation, inputs: Sequence[Dependence], is_one: Callable[[int], bool]
) -> Dependence:
    """How all results of an operation depend on the slice, given how its arguments do.

    :param is_one: whether the argument at a position is the constant 1.
    """
    name = name_of(op)
    first = inputs[0] if inputs else FIXED
    if name == "exp" and first.kind == "affine":
        return Dependence("exponential", first.power)
    if all(one in _DEGREES for one in inputs):
        found = degrees_of(op, [_DEGREES[one] for one in inputs], ("stop_gradient",))
        return _BY_DEGREE[int(np.max(found))]
    if name in RESHAPING or (name == "convert_element_type" and degrees_of(op, [AFFINE], ()) == AFFINE):
        return first
    if name == "custom_jvp_call" and jax_function_of(op) == "logit":
        # It is known by its name, because its formula differs between releases of JAX.
        return STRAIGHT if first.sign == 1 else CURVED
    if name in CALLS or name in CUSTOM_CALLS:
        return _after_call(op, inputs)
    if name == "sub" and inputs[1].sign == 1 and first == FIXED and is_one(0):
        return _COMPLEMENT  # 1 - x
    if name == "log1p" and first.sign == -1:
        return _COMPLEMENT._replace(kind="affine")  # log(1 - x)
    if name == "log" and first.kind == "exponential":
        return Dependence("affine", first.power)
    if name == "neg" and first.kind == "affine":
        return first._replace(power=-first.power)
    if name == "neg" and first.kind == "exponential":
        return first._replace(sign=-first.sign)
    if name == "select_n" and first == FIXED and set(inputs) == {FIXED, SLICES["log"]}:
        return SLICES["log"]
    if name in POWERS:
        return first if first == SLICES["log"] and set(inputs[1:]) <= {FIXED} else CURVED
    kinds = {one.kind for one in inputs} - {"constant"}
    is_sum = name in ("add", "sub") and kinds == {"affine"}
    is_product = name in ("mul", "div") and kinds == {"exponential"}
    if is_sum or is_product:
        sign = 1 if name in ("add", "mul") else -1
        return Dependence(kinds.pop(), first.power + sign * inputs[1].power)
    return CURVED


def _after_call(op: Operation, inputs: Sequence[Dependence]) -> Dependence:
    """Follow the operations inside a call. Results that depend on the slice in different ways are curved."""
    (body,) = bodies_of(op)
    found = dict(zip(body.inputs, inputs, strict=True))
    for inner in body.operations:
        ones = [bool(np.all(body.constants.get(node) == 1)) for node in inner.inputs]
        result = dependence_after(inner, [found.get(node, FIXED) for node in inner.inputs], ones.__getitem__)
        found |= dict.fromkeys(inner.outputs, result)
    results = {found.get(node, FIXED) for node in body.outputs}
    return results.pop() if len(results) == 1 else CURVED
