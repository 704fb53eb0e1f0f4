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

    function: Callable[..., Array | float]
    nodes: tuple[int, ...]  # the values that it takes, in their order


def _value(node: int) -> Formula:
    """The formula that returns one value as it is."""
    return Formula(lambda value: value, (node,))


def _composed(function: Callable[..., Any], *parts: Formula) -> Formula:
    """The formula that applies `function` to the results of other formulas."""
    nodes = tuple(dict.fromkeys(node for part in parts for node in part.nodes))

    def composed(*values: Array) -> Any:
        by_node = dict(zip(nodes, values, strict=True))
        return function(*(part.function(*map(by_node.get, part.nodes)) for part in parts))

    return Formula(composed, nodes)


def _signed(sign: int, formula: Formula) -> Formula:
    return formula if sign > 0 else _composed(jnp.negative, formula)


def _exponent(op: Operation) -> Formula:
    """The exponent of a power, which is a parameter of `integer_pow` and an argument of `pow`."""
    if op.primitive.name == "integer_pow":
        return Formula(lambda: float(op.params["y"]), ())
    return _value(op.inputs[1])


class NearOne:
    """Follows operations in their order, and finds a better formula for some of them."""

    def __init__(
        self,
        type_at: Callable[[int], jax.ShapeDtypeStruct],
        numbers: Mapping[int, float],
        written: frozenset[int],
        recorded: frozenset[int],
    ) -> None:
        """No formula may reach behind a value that algorithms write to.

        :param numbers: the constants that hold one number throughout, by node.
        :param written: the values that algorithms write to.
        :param recorded: the values of sites. Algorithms write to those that are affine in some noise.
        """
        self.type_at = type_at
        self.numbers = dict(numbers)
        self.written = written
        self.recorded = recorded
        self.excess: dict[int, Formula] = {}  # for each value v that may be near 1, a formula for v - 1
        self.shifts: set[int] = set()  # the values 1 + x, whose excess is as affine as they are
        self.negated: dict[int, int] = {}  # for each value -x, the node of x
        self.improved: set[int] = set()  # the values that got a better formula, and copies of them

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
        """A formula for v - 1, 1 - v, log(v) or v ** n from the excess of v, if the operation is one."""
        name = op.primitive.name
        first = op.inputs[0]
        if name in ("add", "sub"):
            for constant, sign, other in self._offsets(op):
                if other in self.negated:
                    sign = -sign
                    other = self.negated[other]
                if other in self.excess and constant == -sign:
                    return _signed(sign, self.excess[other])
        if name == "log" and first in self.shifts and first in self.improved:
            # Such a value, as 1 - exp(x), is precise even near 0, where its excess is not.
            return _composed(_log, _value(first), self.excess[first])
        if name == "log" and first in self.shifts:
            return _composed(jnp.log1p, self.excess[first])
        if name == "log1p" and self.negated.get(first) in self.excess:
            # This is log(1 - v), whose argument is minus the excess of v, and exceeds 1 by -v.
            complement = _signed(-1, self.excess[self.negated[first]])
            return _composed(_log, complement, _value(first))
        if name in ("pow", "integer_pow") and first in self.excess and not self._is_low_power(op):
            as_written = _composed(functools.partial(_applied, op), *map(_value, op.inputs))
            return _composed(_power, as_written, self.excess[first], _exponent(op))
        return None

    def _offsets(self, op: Operation) -> list[tuple[float, int, int]]:
        """Each way to read a sum or difference as constant + sign * value."""
        left, right = op.inputs
        sign = 1 if op.primitive.name == "add" else -1
        found = []
        if left in self.numbers:
            found.append((self.numbers[left], sign, right))
        if right in self.numbers:
            found.append((sign * self.numbers[right], 1, left))
        return found

    def _is_low_power(self, op: Operation) -> bool:
        exponent = op.params["y"] if len(op.inputs) == 1 else self.numbers.get(op.inputs[1], math.inf)
        return abs(exponent) <= _LOW_POWER

    def _note(self, op: Operation) -> None:
        """Remember what later operations need to know of this one's result."""
        name = op.primitive.name
        (node,) = op.outputs
        if name == "neg":
            self.negated[node] = op.inputs[0]
        excess = self._excess_of(op)
        if excess is None:
            return
        shape = self.type_at(node).shape
        self.excess[node] = _composed(lambda value: jnp.broadcast_to(value, shape), excess)
        is_moved = name in MOVING or name == "convert_element_type"
        if name in ("add", "sub") or (is_moved and self.shifts.issuperset(op.inputs)):
            self.shifts.add(node)
        if is_moved and not self.improved.isdisjoint(op.inputs):
            self.improved.add(node)

    def _excess_of(self, op: Operation) -> Formula | None:
        """A formula for an operation's result minus 1, if that result may be near 1."""
        name = op.primitive.name
        first = op.inputs[0]
        own = _value(op.outputs[0])
        if name in _EXCESSES:
            return _composed(_EXCESSES[name], _value(first))
        if name in ("add", "sub"):
            for constant, sign, other in self._offsets(op):
                if constant == 1:
                    return _signed(sign, _value(other))
            return None
        if name == "pow" and first not in self.excess and not self._is_low_power(op):
            plain = _composed(lambda base: base - 1, _value(first))
            return _composed(_excess_of_power, own, _value(first), plain, _exponent(op))
        if name in ("pow", "integer_pow") and first in self.excess:
            return _composed(_excess_of_power, own, _value(first), self.excess[first], _exponent(op))
        if name == "div" and self.numbers.get(first) == 1 and op.inputs[1] in self.excess:
            return _composed(_excess_of_reciprocal, own, self.excess[op.inputs[1]])
        if any(node not in self.excess for node in op.inputs):
            return None
        excesses = [self.excess[node] for node in op.inputs]
        if name == "mul":
            return self._excess_of_product(op, excesses)
        if name == "reduce_prod":
            return _composed(
                functools.partial(_excess_of_many, axes=tuple(op.params["axes"])), own, *excesses
            )
        is_kept = self.type_at(first).dtype == self.type_at(op.outputs[0]).dtype
        if name in MOVING or (name == "convert_element_type" and is_kept):
            return _composed(functools.partial(_applied, op), *excesses)
        return None

    def _excess_of_product(self, op: Operation, excesses: Sequence[Formula]) -> Formula:
        for shift, other in ((0, 1), (1, 0)):
            if op.inputs[shift] in self.shifts:
                # (1 + x) v - 1 = x v + (v - 1). With no choice in it, this is affine wherever the product is.
                parts = excesses[shift], _value(op.inputs[other]), excesses[other]
                return _composed(lambda x, v, excess: x * v + excess, *parts)
        return _composed(_excess_of_two, _value(op.outputs[0]), *excesses)


# For each such function f, a precise formula for f(x) - 1.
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
    """log(v), which is log1p(v - 1) near 1."""
    is_near, small = _near(excess)
    return jnp.where(is_near, jnp.log1p(small), jnp.log(value))


def _power(as_written: Array, excess: Array, exponent: Array) -> Array:
    """v ** n, which is exp(n log1p(v - 1)) near 1."""
    is_near, small = _near(excess)
    return jnp.where(is_near, jnp.exp(exponent * jnp.log1p(small)), as_written)


def _excess_of_power(power: Array, base: Array, excess: Array, exponent: Array) -> Array:
    """v ** n - 1, which is expm1(n log v) where that is small."""
    is_near, small = _near(excess)
    has_log = jnp.isfinite(jnp.log(base))
    log_base = jnp.where(is_near, jnp.log1p(small), jnp.log(jnp.where(has_log, base, 1.0)))
    is_small, log_power = _near(exponent * log_base)
    return jnp.where(has_log & is_small, jnp.expm1(log_power), power - 1)


def _excess_of_reciprocal(reciprocal: Array, excess: Array) -> Array:
    """1 / v - 1, which is -e / (1 + e) for a small excess e of v."""
    is_near, small = _near(excess)
    return jnp.where(is_near, -small / (1 + small), reciprocal - 1)


def _excess_of_two(product: Array, first: Array, second: Array) -> Array:
    """(1 + a) (1 + b) - 1, which is a + b + a b for small excesses a and b."""
    is_first, first = _near(first)
    is_second, second = _near(second)
    return jnp.where(is_first & is_second, first + second + first * second, product - 1)


def _excess_of_many(product: Array, excesses: Array, axes: tuple[int, ...]) -> Array:
    """prod(1 + e) - 1, which is expm1(sum(log1p(e))) if all excesses e are small."""
    is_near, small = _near(excesses)
    return jnp.where(is_near.all(axes), jnp.expm1(jnp.log1p(small).sum(axes)), product - 1)
