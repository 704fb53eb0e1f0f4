"""Formulas for 1 - exp(x), log(1 + x), 1 - (1 - p) ** n and the like, which survive a tiny x or p.

A float near 1 has lost what sets it apart from 1: in float32, exp(-1e-8) is 1. But the graph still shows how
it was computed. So each value that may be near 1 gets a formula for its excess over 1, and an operation
that subtracts the 1 again, takes the log or raises to a high power is computed from that excess.

Reference: Goldberg, What Every Computer Scientist Should Know About Floating-Point Arithmetic, section 1.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_smc.model.tracing.derivatives import bind
from numpyro_smc.model.tracing.graph import Operation
from numpyro_smc.model.tracing.primitives import MOVING, RESHAPING

_NEAR = 0.06  # an excess beyond this loses at most four bits as it is written
_LOW_POWER = 16  # up to this, a power magnifies the rounding of its base no more than that


class Formula(NamedTuple):
    """A function of some values of the graph."""

    function: Callable[..., Any]
    nodes: tuple[int, ...]


def _at(node: int) -> Formula:
    return Formula(lambda value: value, (node,))


def _of(function: Callable[..., Any], *parts: Formula) -> Formula:
    """`function` of the results of other formulas."""
    nodes = tuple(dict.fromkeys(node for part in parts for node in part.nodes))

    def composed(*values: Array) -> Any:
        by_node = dict(zip(nodes, values, strict=True))
        return function(*(part.function(*map(by_node.get, part.nodes)) for part in parts))

    return Formula(composed, nodes)


class NearOne:
    """Follows operations in their order, and finds a better formula for some of them."""

    def __init__(
        self,
        type_at: Callable[[int], jax.ShapeDtypeStruct],
        numbers: Mapping[int, float],
        written: frozenset[int],
        recorded: frozenset[int],
    ) -> None:
        """`numbers` are constants with one value throughout.

        Algorithms write to the values `written`, and to those `recorded` that are affine in some noise. No
        formula may reach behind these.
        """
        self.type_at = type_at
        self.numbers = dict(numbers)
        self.written = written
        self.recorded = recorded
        self.excess: dict[int, Formula] = {}
        self.shifts: set[int] = set()  # the values 1 + x, whose excess is as affine as they are
        self.negated: dict[int, int] = {}
        self.improved: set[int] = set()

    def better(self, op: Operation) -> Formula | None:
        """A formula for the result of the next operation, if it should replace that."""
        if len(op.outputs) != 1 or not op.inputs:
            return None
        name = op.primitive.name
        (node,) = op.outputs
        is_float = jnp.issubdtype(self.type_at(node).dtype, jnp.floating)
        is_passed_on = name in RESHAPING or (name == "convert_element_type" and is_float)
        if is_passed_on and op.inputs[0] in self.numbers and node not in self.written:
            self.numbers[node] = self.numbers[op.inputs[0]]
        if not is_float:
            return None
        found = self._replacement(op)
        if found is not None:
            self.improved.add(node)
        if node not in self.written:
            self._note(op)
        if node in self.shifts and node in self.recorded:
            self.shifts.remove(node)
            del self.excess[node]
        return found

    def _replacement(self, op: Operation) -> Formula | None:
        name = op.primitive.name
        first = op.inputs[0]
        if name in ("add", "sub"):
            for constant, sign, other in self._offsets(op):
                if other in self.negated:
                    sign = -sign
                    other = self.negated[other]
                if other in self.excess and constant == -sign:
                    return self.excess[other] if sign > 0 else _of(jnp.negative, self.excess[other])
        if name == "log" and first in self.shifts and first in self.improved:
            # Such a value, as 1 - exp(x), is precise even near 0, where its excess is not.
            return _of(_log, _at(first), self.excess[first])
        if name == "log" and first in self.shifts:
            return _of(jnp.log1p, self.excess[first])
        if name == "log1p" and (negated := self.negated.get(first)) in self.excess:
            return _of(_log, _of(jnp.negative, self.excess[negated]), _at(first))
        if name in ("pow", "integer_pow") and first in self.excess and not self._is_low_power(op):
            as_written = _of(functools.partial(_applied, op), *map(_at, op.inputs))
            return _of(_power, as_written, self.excess[first], self._exponent(op))
        return None

    def _offsets(self, op: Operation) -> list[tuple[float, int, int]]:
        """Each way to read a sum or difference as constant + sign * value."""
        left, right = op.inputs
        sign = 1 if op.primitive.name == "add" else -1
        found = [(self.numbers[left], sign, right)] if left in self.numbers else []
        return found + ([(sign * self.numbers[right], 1, left)] if right in self.numbers else [])

    def _is_low_power(self, op: Operation) -> bool:
        exponent = op.params["y"] if len(op.inputs) == 1 else self.numbers.get(op.inputs[1], math.inf)
        return abs(exponent) <= _LOW_POWER

    @staticmethod
    def _exponent(op: Operation) -> Formula:
        return _at(op.inputs[1]) if len(op.inputs) > 1 else Formula(lambda: float(op.params["y"]), ())

    def _note(self, op: Operation) -> None:
        name = op.primitive.name
        (node,) = op.outputs
        if name == "neg":
            self.negated[node] = op.inputs[0]
        if (excess := self._excess_of(op)) is None:
            return
        shape = self.type_at(node).shape
        self.excess[node] = _of(lambda value: jnp.broadcast_to(value, shape), excess)
        is_moved = name in MOVING or name == "convert_element_type"
        if name in ("add", "sub") or (is_moved and self.shifts.issuperset(op.inputs)):
            self.shifts.add(node)
        if is_moved and not self.improved.isdisjoint(op.inputs):
            self.improved.add(node)

    def _excess_of(self, op: Operation) -> Formula | None:
        name = op.primitive.name
        first = op.inputs[0]
        own = _at(op.outputs[0])
        if name in _EXCESSES:
            return _of(_EXCESSES[name], _at(first))
        if name in ("add", "sub"):
            ones = [(sign, other) for constant, sign, other in self._offsets(op) if constant == 1]
            return next((_at(x) if sign > 0 else _of(jnp.negative, _at(x)) for sign, x in ones), None)
        if name == "pow" and first not in self.excess and not self._is_low_power(op):
            plain = _of(lambda base: base - 1, _at(first))
            return _of(_excess_of_power, own, _at(first), plain, self._exponent(op))
        if name in ("pow", "integer_pow") and first in self.excess:
            return _of(_excess_of_power, own, _at(first), self.excess[first], self._exponent(op))
        if name == "div" and self.numbers.get(first) == 1 and op.inputs[1] in self.excess:
            return _of(_excess_of_reciprocal, own, self.excess[op.inputs[1]])
        if not self.excess.keys() >= {*op.inputs}:
            return None
        excesses = [self.excess[node] for node in op.inputs]
        if name == "mul":
            return self._excess_of_product(op, excesses)
        if name == "reduce_prod":
            return _of(functools.partial(_excess_of_many, axes=tuple(op.params["axes"])), own, *excesses)
        is_kept = self.type_at(first).dtype == self.type_at(op.outputs[0]).dtype
        if name in MOVING or (name == "convert_element_type" and is_kept):
            return _of(functools.partial(_applied, op), *excesses)
        return None

    def _excess_of_product(self, op: Operation, excesses: Sequence[Formula]) -> Formula:
        for i in (i for i in (0, 1) if op.inputs[i] in self.shifts):
            # With no choice in it, this is affine wherever the product is.
            parts = excesses[i], _at(op.inputs[1 - i]), excesses[1 - i]
            return _of(lambda shift, other, excess: shift * other + excess, *parts)
        return _of(_excess_of_two, _at(op.outputs[0]), *excesses)


_EXCESSES: dict[str, Callable[[Array], Array]] = {
    "exp": jnp.expm1,
    "exp2": lambda x: jnp.expm1(math.log(2) * x),
    "logistic": lambda x: -jax.lax.logistic(-x),
}


def _applied(op: Operation, *arguments: Array) -> Array:
    return bind(op.primitive, op.params, *arguments)[0]


def _near(excess: Array) -> tuple[Array, Array]:
    """Where an excess is small, and the excess there with 0 elsewhere, which keeps NaN out of gradients."""
    # Both sides compute the same function. By `<`, the analyses would take the choice for a jump.
    is_near = jnp.clip(excess, -_NEAR, _NEAR) == excess
    return is_near, jnp.where(is_near, excess, 0.0)


def _log(value: Array, excess: Array) -> Array:
    is_near, small = _near(excess)
    return jnp.where(is_near, jnp.log1p(small), jnp.log(value))


def _power(as_written: Array, excess: Array, exponent: Array) -> Array:
    is_near, small = _near(excess)
    return jnp.where(is_near, jnp.exp(exponent * jnp.log1p(small)), as_written)


def _excess_of_power(power: Array, base: Array, excess: Array, exponent: Array) -> Array:
    is_near, small = _near(excess)
    has_log = jnp.isfinite(jnp.log(base))
    log_base = jnp.where(is_near, jnp.log1p(small), jnp.log(jnp.where(has_log, base, 1.0)))
    is_small, log_power = _near(exponent * log_base)
    return jnp.where(has_log & is_small, jnp.expm1(log_power), power - 1)


def _excess_of_reciprocal(reciprocal: Array, excess: Array) -> Array:
    is_near, small = _near(excess)
    return jnp.where(is_near, -small / (1 + small), reciprocal - 1)


def _excess_of_two(product: Array, first: Array, second: Array) -> Array:
    is_first, first = _near(first)
    is_second, second = _near(second)
    return jnp.where(is_first & is_second, first + second + first * second, product - 1)


def _excess_of_many(product: Array, excesses: Array, axes: tuple[int, ...]) -> Array:
    is_near, small = _near(excesses)
    return jnp.where(is_near.all(axes), jnp.expm1(jnp.log1p(small).sum(axes)), product - 1)
