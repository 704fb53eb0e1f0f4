"""Rewrites a traced graph so that it computes the same function with less rounding.

Matrix products and convolutions ask for full precision, which a GPU would otherwise cut to ten bits. And
`near_one` mends differences such as 1 - exp(x). Every value of the traced graph keeps its number and its
meaning. The calls that a formula reaches into are opened, and all others stay whole.
"""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core, linear_util

from numpyro_smc.model.distributions.densities import INFINITE_RATIO
from numpyro_smc.model.tracing.derivatives import AnyJaxpr, as_closed, bind, retraced
from numpyro_smc.model.tracing.graph import Body, Graph, Operation, body_of
from numpyro_smc.model.tracing.primitives import LOSING_DIGITS, RESHAPING, name_of
from numpyro_smc.model.tracing.rewriting.near_one import Formula, NearOne

_FULL_PRECISION = (lax.Precision.HIGHEST, lax.Precision.HIGHEST)
# The roles of labels that are only read, and may lie on a value that other code uses too.
_IN_PLACE = ("law", "parts", "scale")


def refined(graph: Graph, constants: Sequence[Any]) -> Graph:
    """The graph with less rounding. `constants` belong to its last `constant_nodes`.

    The result holds only while the constants that are 1 or -1 stay so, and other graphs do not equal it.
    """
    nodes = graph.constant_nodes[len(graph.constant_nodes) - len(constants) :]
    numbers = _numbers(dict(zip(nodes, constants, strict=True)))
    return _refined(graph, tuple((node, number) for node, number in numbers.items() if abs(number) == 1))


def _numbers(constants: Mapping[int, Any]) -> dict[int, float]:
    """The constants that hold one known number throughout, and that number."""
    found = {}
    for node, array in constants.items():
        if not (isinstance(array, np.ndarray) and array.size and array.dtype.kind in "fi"):
            continue
        # A look at the two ends spares most data a pass over all of it.
        if array.size == 1 or (array.flat[0] == array.flat[-1] and np.ptp(array) == 0):
            found[node] = float(array.flat[0])
    return found


@functools.lru_cache(maxsize=128)
def _refined(graph: Graph, ones: tuple[tuple[int, float], ...]) -> Graph:
    """Refine a graph in which the constants `ones`, given as (node, number), are 1 or -1."""
    recorded = graph.nodes((role, name) for role, name in graph if role == "value")
    labelled = graph.nodes((role, name) for role, name in graph if role not in _IN_PLACE)
    # A label that was not put in place lies on an identity operation of its own.
    written = {op.outputs[0] for op in graph.operations if op.primitive.name == "name"} & labelled
    rewriting = _Rewriting([graph.type_at(node) for node in range(graph.num_values)], graph.literals)
    operations = rewriting.run(graph.operations, dict(ones), frozenset(written), frozenset(recorded))
    if operations is None:
        return graph
    types = [(kind.shape, kind.dtype) for kind in rewriting.types]
    return graph.computed_by(operations, types, rewriting.literals_of(operations), rewriting.origins)


class _Rewriting:
    """Rewrites one list of operations, with new nodes for the calls that it opens and for formulas."""

    def __init__(self, types: Iterable[jax.ShapeDtypeStruct], literals: Mapping[int, Any]) -> None:
        self.types = list(types)
        self.literals = dict(literals)
        self.num_traced = len(self.types)
        self.origins: dict[int, int] = {}  # for each new value, the traced one that it helps to compute

    def run(
        self,
        operations: Sequence[Operation],
        numbers: Mapping[int, float],
        written: frozenset[int] = frozenset(),
        recorded: frozenset[int] = frozenset(),
    ) -> list[Operation] | None:
        """The new operations, or None if the old ones are as good. `NearOne` explains the other arguments."""
        opened = [self._opened(op) for op in operations]
        flat = [op for part in opened for op in part]
        near_one = NearOne(self.types.__getitem__, {**numbers, **_numbers(self.literals)}, written, recorded)
        formulas = {}
        for op in flat:
            formula = near_one.better(op)
            if formula:
                formulas[op.outputs] = formula
        formulas |= _guarded_ratios(flat)
        read = {node for one in formulas.values() for node in one.nodes if node >= self.num_traced}
        found: list[Operation] = []
        for whole, part in zip(operations, opened, strict=True):
            stays_open = any(op.outputs in formulas or not read.isdisjoint(op.outputs) for op in part)
            kept = part if stays_open else [whole]
            for op in kept:
                formula = formulas.get(op.outputs)
                found += self._computed(formula, op) if formula else [_with_precise_params(op)]
        return None if _are_same(found, operations) else found

    def literals_of(self, operations: Iterable[Operation]) -> dict[int, Any]:
        """The old literals, and the new ones that are still read."""
        read = {node for op in operations for node in op.inputs}
        return {node: one for node, one in self.literals.items() if node < self.num_traced or node in read}

    def _opened(self, op: Operation) -> list[Operation]:
        """The operations inside a jitted call with one result, at every depth. Any other stays as it is."""
        if name_of(op) != "jit" or len(op.outputs) != 1 or _has_tokens(op.params["jaxpr"].jaxpr):
            return [op]
        body = body_of(op.params["jaxpr"])
        made = {node for inner in body.operations for node in inner.outputs}
        if body.outputs[0] not in made:
            return [op]
        return [one for inner in self._copied(body, op.inputs, op) for one in self._opened(inner)]

    def _copied(self, body: Body, inputs: Sequence[int], op: Operation) -> list[Operation]:
        """The operations of a body that computes the result of `op`."""
        nodes = dict(zip(body.inputs, inputs, strict=True)) | {body.outputs[0]: op.outputs[0]}
        for node in range(len(body.types)):
            if node in nodes:
                continue
            nodes[node] = len(self.types)
            self.types.append(body.type_at(node))
            self.origins[nodes[node]] = self.origins.get(op.outputs[0], op.outputs[0])
        self.literals |= {nodes[node]: value for node, value in body.constants.items()}
        return [
            inner._replace(
                inputs=tuple(nodes[node] for node in inner.inputs),
                outputs=tuple(nodes[node] for node in inner.outputs),
            )
            for inner in body.operations
        ]

    def _computed(self, formula: Formula, op: Operation) -> list[Operation]:
        """The operations by which a formula computes the result of `op`."""
        kind = self.types[op.outputs[0]]

        def result(*values: Any) -> Any:
            found = jnp.broadcast_to(formula.function(*values), kind.shape).astype(kind.dtype)
            # The result needs an operation to make it, even if the formula only returns an argument.
            return lax.copy_p.bind(found) if any(found is value for value in values) else found

        traced = jax.make_jaxpr(result)(*(self.types[node] for node in formula.nodes))
        return self._copied(body_of(traced), formula.nodes, op)


def _are_same(new: Sequence[Any], old: Sequence[Any]) -> bool:
    return len(new) == len(old) and all(one is other for one, other in zip(new, old, strict=True))


def _guarded_ratios(operations: Sequence[Operation]) -> dict[tuple[int, ...], Formula]:
    """For each `INFINITE_RATIO`, the same division with a slope of 0, and not NaN, where it is by 0."""
    makers = {node: op for op in operations for node in op.outputs}
    # Another name may be a label, behind which no formula may reach.
    passed = (RESHAPING - {"name"}) | {"convert_element_type"}
    found = {}
    for named in operations:
        if named.params.get("name") != INFINITE_RATIO:
            continue
        moves: list[Operation] = []
        op = makers.get(named.inputs[0])
        while op and op.primitive.name in passed:
            moves.insert(0, op)
            op = makers.get(op.inputs[0])
        if op and op.primitive.name == "div":
            found[named.outputs] = Formula(functools.partial(_guarded_ratio, moves), op.inputs)
    return found


def _guarded_ratio(moves: Sequence[Operation], above: jax.Array, below: jax.Array) -> jax.Array:
    is_infinite = (below == 0) & (above != 0)
    ratio = jnp.where(is_infinite, jnp.inf, above / jnp.where(is_infinite, 1, below))
    for op in moves:
        (ratio,) = bind(op.primitive, op.params, ratio)
    return ratio


def _has_tokens(jaxpr: core.Jaxpr) -> bool:
    """Whether any value is no array, so that the jaxpr cannot become a `Body`."""
    return any(not hasattr(var.aval, "dtype") for eqn in jaxpr.eqns for var in eqn.outvars)


def _with_precise_params(op: Operation) -> Operation:
    """The operation at full precision, with its jaxprs refined. It is the same object if nothing changes."""
    if name_of(op).endswith("with refs"):
        return op
    params = {key: _refined_param(old) for key, old in op.params.items()}
    changed = {key: new for key, new in params.items() if new is not op.params[key]}
    precision = op.params.get("precision", _FULL_PRECISION)
    if precision is None or (isinstance(precision, tuple) and precision != _FULL_PRECISION):
        changed["precision"] = _FULL_PRECISION
    if "jvp_jaxpr_fun" in op.params and "call_jaxpr" in changed:
        # Under differentiation, the rule computes the value too.
        rule = op.params["jvp_jaxpr_fun"]
        changed["jvp_jaxpr_fun"] = linear_util.wrap_init(_refined_rule(rule), debug_info=rule.debug_info)
    return op._replace(params=op.params | changed) if changed else op


def _refined_rule(rule: linear_util.WrappedFun) -> Callable[..., Any]:
    """A `custom_jvp` rule, in JAX's internal form, whose jaxpr is refined once it is traced."""

    def traced(*zeros: bool) -> tuple[Any, ...]:
        jaxpr, constants, zeros_out = rule.call_wrapped(*zeros)
        closed = as_closed(_refined_jaxpr(core.ClosedJaxpr(jaxpr, constants)))
        return closed.jaxpr, closed.consts, zeros_out

    return traced


def _refined_param(part: Any) -> Any:
    """A parameter with any jaxpr in it refined. It is the same object if nothing changes."""
    if isinstance(part, AnyJaxpr):
        return _kept_jaxpr(part)
    if type(part) is tuple:
        items = tuple(map(_refined_param, part))
        return part if _are_same(items, part) else items
    return part


def _may_change(jaxpr: core.Jaxpr) -> bool:
    """Whether a jaxpr holds any operation that refining is concerned with."""
    return any(
        eqn.primitive.name in LOSING_DIGITS
        or "precision" in eqn.params
        or any(map(_may_change, core.jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )


def _refined_jaxpr(jaxpr: AnyJaxpr) -> AnyJaxpr:
    closed = as_closed(jaxpr)
    if not _may_change(closed.jaxpr) or _has_tokens(closed.jaxpr):
        return jaxpr
    body = body_of(closed)
    rewriting = _Rewriting(map(body.type_at, range(len(body.types))), body.constants)
    operations = rewriting.run(body.operations, {})
    if operations is None:
        return jaxpr

    def evaluate(*arguments: Any) -> list[Any]:
        values = rewriting.literals | dict(zip(body.inputs, arguments, strict=True))
        for op in operations:
            results = bind(op.primitive, op.params, *(values[node] for node in op.inputs))
            values.update(zip(op.outputs, results, strict=True))
        return [values[node] for node in body.outputs]

    return retraced(jaxpr, evaluate)


# The cache returns the same object each time, because JAX keys its compiled code on a jaxpr's identity.
_kept_jaxpr = functools.lru_cache(maxsize=1024)(_refined_jaxpr)
