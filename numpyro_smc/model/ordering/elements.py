"""The model as a graph of single elements: what each is computed from.

Every element of a value has a number. An operation that only moves elements makes no new ones, so a slice,
a shift or a gather is just another array of the same numbers. All other work is done by a `Unit`, which
falls into blocks that can be computed one at a time.
"""

import functools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from numpyro_smc._private import eval_context
from numpyro_smc.errors import ModelError
from numpyro_smc.model.analysis.axes import apply_at, passing
from numpyro_smc.model.ordering import rules
from numpyro_smc.model.ordering.operations import Draw, Known, Loop, Operations, described
from numpyro_smc.model.ordering.rules import ZERO
from numpyro_smc.model.ordering.terms import Sum, terms_of
from numpyro_smc.model.ordering.units import Unit
from numpyro_smc.model.tracing.derivatives import bind, bind_with_forward_rule
from numpyro_smc.model.tracing.graph import Operation
from numpyro_smc.model.tracing.identity import identity_of
from numpyro_smc.model.tracing.primitives import CUMULATIVE, ELEMENTWISE, RESHAPING
from numpyro_smc.model.tracing.program import SCORED

MAX_READS = 3 * 10**7
_MANY = 8  # readers of each element make a value worth a copy of its own


class Elements:
    """The units of all that depends on the sites `paths`, in an order in which they can be computed."""

    def __init__(
        self,
        operations: Operations,
        known: Known,
        paths: Collection[str],
        given: Collection[str],
        by_terms: Collection[str] = (),
        unrolled: Collection[int] = (),
    ) -> None:
        """The sites `given` have values. Those `by_terms` count as flat, and their densities as factors.

        The values `unrolled` of the graph belong to a Python loop, so each has a unit of its own.
        """
        self.operations = operations
        self.known = known
        self.program = operations.program
        self.paths = paths
        self.given = given
        self.by_terms = by_terms
        self.unrolled = unrolled
        self.units: list[Unit] = []
        self.constants: dict[Any, np.ndarray] = {}  # by node, or by function: the numbers of its elements
        self.random: set[int] = set()
        self.count = 0
        self.sums: dict[str, Sum] = {}  # by site whose density is taken apart
        self._numbers: dict[int, np.ndarray] = {}
        self._views: set[int] = set()
        self._done: set[int] = set()
        self._seen: set[int] = set()  # the makers, by their ids
        for site in self.program.sites:
            if site.stage == "step":
                self._visit([loop for loop in operations.scans if site.name in loop.sites])
            else:
                self._site(site.name)

    def spread(self, seeds: Mapping[Unit, np.ndarray]) -> tuple[dict[Unit, np.ndarray], np.ndarray]:
        """The highest of the seeds' values (B,) that reaches each block, and each element; else -1."""
        labels = np.full(self.count + 1, -1, np.int32)
        found = {}
        for unit in self.units:
            found[unit] = unit.running(np.maximum(unit.latest(labels), seeds.get(unit, -1)))
            unit.label(labels, found[unit])
        return found, labels

    def shape(self, node: int) -> tuple[int, ...]:
        """The shape of one value."""
        return self.operations.type_at(node).shape

    def new(self, shape: tuple[int, ...]) -> np.ndarray:
        """Numbers for new elements."""
        self.count += math.prod(shape)
        return np.arange(self.count - math.prod(shape), self.count, dtype=np.int32).reshape(shape)

    def constant(self, source: Any, shape: tuple[int, ...]) -> np.ndarray:
        """The numbers of a constant: a node, or a function of an evaluator of nodes."""
        if source not in self.constants:
            self.constants[source] = self.new(shape)
        return self.constants[source]

    def numbers(self, node: int) -> np.ndarray:
        """The numbers of a value's elements."""
        if node in self._numbers:
            return self._numbers[node]
        op = self.operations.maker(node)
        if isinstance(op, Operation) and op.primitive.name in RESHAPING:
            return rules.moved(op, [self.numbers(op.inputs[0])], [self.shape(node)])[0]
        return self.constant(node, self.shape(node))

    def _visit(self, wanted: Sequence[Any]) -> None:
        for item in self.operations.ordered(wanted, self._done):
            if id(item) in self._seen:
                continue
            self._seen.add(id(item))
            self._done.update(item.outputs)
            is_random = not self.random.isdisjoint(item.inputs)
            if isinstance(item, Draw):
                is_random = item.name not in self.given and (is_random or item.name in self.paths)
                if is_random:
                    self._latent(item)
            elif isinstance(item, Loop):
                is_random |= item.operation is None
                if is_random:
                    self._loop(item)
            elif is_random or (item.inputs and self._is_unrolled(item)):
                self._operation(item)
            self.random.update(item.outputs if is_random else ())

    def _is_unrolled(self, op: Operation) -> bool:
        caller = self.operations.caller(op.outputs[0])
        return caller is not None and caller.outputs[0] in self.unrolled

    def _add(self, unit: Unit, nodes: Sequence[int], cut: Callable[[int, np.ndarray], np.ndarray]) -> Unit:
        """Add a unit that makes these values, each of which `cut` turns into rows."""
        for i, node in enumerate(nodes):
            self._numbers[node] = self.new(self.shape(node))
            unit.outputs.append(cut(i, self._numbers[node]))
        unit.nodes = nodes
        self.units.append(unit)
        return unit

    def _site(self, name: str) -> None:
        site = self.program[name]
        operations = self.operations
        if name in operations.draws:
            self._visit([operations.draws[name]])
        if site.kind == "latent" and name not in self.given and ("parts", name) not in operations.graph:
            self._check_is_apart(name)
        if site.kind == "deterministic":
            leaves = operations.graph.leaves(("value", name))
            self._visit(leaves)
            is_array = isinstance(operations.graph.type_of(("value", name)), jax.ShapeDtypeStruct)
            if is_array and leaves[0] in self.random:
                self.units.append(
                    Unit("record", self.shape(leaves[0]), [self.numbers(leaves[0]).ravel()], name=name)
                )
        elif name in self.by_terms:
            self._terms(name, operations.node("log_prob", name))
        elif site.kind in SCORED and (site.is_factor or not operations.arguments(name)):
            self._terms(name, operations.node("log_weight", name))
        elif site.kind == "observed":
            self._visit(operations.arguments(name))
            if not self.random.isdisjoint(operations.arguments(name)):
                self.units.append(self._batch("observed", name))

    def _check_is_apart(self, name: str) -> None:
        value, density = (self.operations.node(role, name) for role in ("value", "log_prob"))
        read = {node for item in self.operations.ordered([density], self._done) for node in item.inputs}
        if name not in self.by_terms and (read - {value}) & self.random:
            raise ModelError(
                f"Site {name!r} depends on a path, but its distribution holds arrays that are not in "
                "`arg_constraints`, so it cannot be drawn a step at a time. List them."
            )

    def _batch(self, kind: Any, name: str) -> Unit:
        parts = self.operations.graph.type_of(("parts", name))
        nodes = self.operations.arguments(name)
        event_dims = (*parts.event_dims, len(parts.event_shape))
        reads = [
            rules.elements(self.numbers(node), parts.batch_shape, min(event_dim, len(self.shape(node))))
            for node, event_dim in zip(nodes, event_dims, strict=False)
        ]
        return Unit(kind, parts.batch_shape, reads, name=name, detail=parts)

    def _latent(self, draw: Draw) -> None:
        if self.program[draw.name].kind == "fixed":
            raise ModelError(f"Site {draw.name!r} is substituted with a value that depends on a path.")
        if draw.name in self.by_terms:
            unit = Unit("latent", self.shape(draw.outputs[0]), [], name=draw.name)
        else:
            unit = self._batch("latent", draw.name)
        self._add(unit, draw.outputs, lambda _, made: made.reshape(unit.size, *made.shape[len(unit.grid) :]))

    def _terms(self, name: str, total: int) -> None:
        self._visit([total])
        if total not in self.random and name not in self.by_terms:
            return
        self.sums[name], terms = terms_of(self.operations, self.known, self.random, total)
        for term in terms:
            shape = self.shape(term.node)
            reads = [self.numbers(term.node).ravel(), self.constant(term.weights, shape).ravel()]
            self.units.append(Unit("term", shape, reads, name=name, detail=term))

    def _operation(self, op: Operation) -> None:
        name = op.primitive.name
        shapes = [*map(self.shape, op.inputs)]
        result = self.shape(op.outputs[0])
        if not any(math.prod(self.shape(node)) for node in op.outputs):
            self._numbers |= {node: self.new(self.shape(node)) for node in op.outputs}
            return
        if self._move(op):
            return
        if self._is_unrolled(op):
            types = tuple(map(self.operations.type_at, op.inputs))
            unit = Unit("map", (), [self.numbers(node)[None] for node in op.inputs], detail=_applying(op))
            unit.key = (op.primitive, identity_of(op.params), op.rules, types)
            unit.is_eager = True
            self._add(unit, op.outputs, lambda _, made: made[None])
        elif name in ELEMENTWISE:
            reads = [rules.elements(self._for(node, result), result) for node in op.inputs]
            self._add(Unit("map", result, reads, detail=_applying(op)), op.outputs, _flat)
        elif name in CUMULATIVE:
            self._add(
                Unit("chain", result, [self.numbers(op.inputs[0]).ravel()], detail=op), op.outputs, _flat
            )
        elif rules.num_products(op, shapes, result) <= MAX_READS:
            reads = rules.products(
                op, self._without_zeros(op.inputs[0]), self._without_zeros(op.inputs[1]), result
            )
            summing = functools.partial(_sum_of_products, self.operations.type_at(op.outputs[0]).dtype)
            self._add(Unit("map", result, reads, detail=summing), op.outputs, _flat)
        elif name == "scatter-add" and self._is_float(op.outputs[0]) and self.known.has(op.inputs[1:2]):
            operand, indices, updates = op.inputs
            reads = [rules.summands(op, self.numbers(operand), self.known(indices), self.numbers(updates))]
            self._add(Unit("map", result, reads, detail=lambda terms: [terms.sum(-1)]), op.outputs, _flat)
        else:
            self._blocks(op)

    def _is_float(self, node: int) -> bool:
        return jnp.issubdtype(self.operations.type_at(node).dtype, jnp.floating)

    def _for(self, node: int, result: tuple[int, ...]) -> np.ndarray:
        """A value's numbers, for a result of this shape. One that many read, as x[0], is kept on its own."""
        shape = self.shape(node)
        if node in self._views and node in self.random and _MANY * math.prod(shape) <= math.prod(result):
            self._views.remove(node)
            copy = Unit("map", shape, [self.numbers(node).ravel()], detail=lambda row: [row], is_eager=True)
            self._add(copy, [node], _flat)
        return self.numbers(node)

    def _move(self, op: Operation) -> bool:
        name = op.primitive.name
        positions = rules.moved_arguments(op)
        if (
            name == "convert_element_type"
            and len({self.operations.type_at(n).dtype for n in (*op.inputs, *op.outputs)}) == 1
        ):
            op = op._replace(primitive=lax.copy_p)
            positions = [0]
        # A choice counts only where it may hide what a shift has wrapped around.
        if not positions or (name == "select_n" and self._views.isdisjoint(op.inputs[1:])):
            return False
        indices = [node for i, node in enumerate(op.inputs) if i not in positions]
        if not self.random.isdisjoint(indices) or not self.known.has(indices):
            return False
        shapes = [*map(self.shape, op.outputs)]
        arguments = [
            self._for(node, shapes[0] if name == "broadcast_in_dim" else ())
            if i in positions
            else self.known(node)
            for i, node in enumerate(op.inputs)
        ]
        results = rules.moved(op, arguments, shapes)  # type: ignore[arg-type]
        if name == "gather" and (results[0] == ZERO).any():
            return False
        self._numbers.update(zip(op.outputs, results, strict=True))
        if op.primitive.name not in RESHAPING or op.inputs[0] in self._views:
            self._views.update(op.outputs)
        return True

    def _without_zeros(self, node: int) -> np.ndarray:
        """A value's numbers, with `ZERO` where a large constant is zero whatever the parameters."""
        if node in self.random or len(self.shape(node)) < 2 or max(self.shape(node)) < _MANY:
            return self.numbers(node)
        return np.where(self._zeros(node), ZERO, self.numbers(node))

    def _zeros(self, node: int) -> np.ndarray:
        op = self.operations.maker(node)
        shape = self.shape(node)
        if (value := self.known(node)) is not None:
            return value == 0
        name, positions = (
            (op.primitive.name, rules.moved_arguments(op)) if isinstance(op, Operation) else ("", ())
        )
        if name in ("mul", "div", "neg", "convert_element_type"):
            factors = op.inputs[: 1 if name == "div" else None]
            return np.broadcast_to(functools.reduce(np.logical_or, map(self._zeros, factors)), shape)
        if positions and self.known.has([one for i, one in enumerate(op.inputs) if i not in positions]):
            flags = [
                self._zeros(one).astype(np.int32) if i in positions else self.known(one)
                for i, one in enumerate(op.inputs)
            ]
            return rules.moved(op, flags, [*map(self.shape, op.outputs)])[op.outputs.index(node)] == 1  # type: ignore[arg-type]
        return np.zeros(shape, bool)

    def _passing(self, op: Operation) -> Any:
        varies = [node in self.random for node in op.inputs]
        if op.primitive.name in ("gather", "triangular_solve") and varies[1]:
            varies[0] = False  # each block may as well read all of it
        found = passing(op, [*map(self.shape, op.inputs)], [*map(self.shape, op.outputs)], varies)
        return found.passages if all(found.varies) else ()

    def _blocks(self, op: Operation) -> None:
        passages = self._passing(op)
        grid = tuple(self.shape(op.outputs[0])[one.outputs[0]] for one in passages)
        reads: list[Any] = []
        for i, node in enumerate(op.inputs):
            axes = [one.inputs[i] for one in passages]
            is_whole = node not in self.random and all(axis is None for axis in axes)
            reads.append(node if is_whole else rules.blocks(self.numbers(node), axes, grid))
        for axis in range(len(grid)):
            index = self.constant(functools.partial(_counting, grid[axis]), grid[axis : axis + 1])
            reads.append(rules.elements(index.reshape(-1, *(1,) * (len(grid) - axis - 1)), grid))
        whole = [isinstance(read, int) for read in reads]

        def apply(*arguments: Any) -> Any:
            def one(*given: Any) -> Any:
                count = len(op.inputs)
                return apply_at(op, passages, given[:count], given[count:]) if grid else _applying(op)(*given)

            first = whole.index(False)
            for _ in range(arguments[first].ndim - reads[first].ndim + 1):
                one = jax.vmap(one, [None if flag else 0 for flag in whole])
            return one(*arguments)

        unit = Unit("map", grid, reads, detail=apply)
        self._add(
            unit, op.outputs, lambda i, made: rules.blocks(made, [one.outputs[i] for one in passages], grid)
        )

    def _loop(self, loop: Loop) -> None:
        op = loop.operation
        lookups = self._lookups(loop)
        if op and not lookups and self.random.isdisjoint(loop.rows.values()) and self._passing(op):
            return self._blocks(op)
        order = slice(None, None, -1 if op and op.params["reverse"] else 1)
        reads = {("row", row): self.numbers(whole)[order] for row, whole in loop.rows.items()}
        reads |= {("row", node): numbers for node, numbers in lookups.items()}
        reads |= {
            ("start", old): self.numbers(start)[None] for start, old, *_ in loop.carry if start in self.random
        }
        skipped = [item for item in loop.body if item.outputs[0] in lookups]
        still_read = {node for item in loop.body if item not in skipped for node in item.inputs}
        still_read |= set(loop.shared) - {item.inputs[0] for item in skipped}
        for node in (node for node in loop.shared if node in self.random and node in still_read):
            reads["shared", node] = self.numbers(node)[None]
        unit = Unit("loop", (loop.length,), list(reads.values()), detail=loop, targets=list(reads))
        self._add(unit, loop.outputs, lambda i, made: made[None] if i < len(loop.carry) else made[order])

    def _lookups(self, loop: Loop) -> dict[int, np.ndarray]:
        """The numbers (n, ...) of each value that the body looks up in a path, at an index that is known."""
        found = dict[int, np.ndarray]()
        operations = self.operations
        for op in (item for item in loop.body if isinstance(item, Operation)):
            if op.primitive.name not in ("dynamic_slice", "gather") or op.inputs[0] not in self.random:
                continue
            carry = list[Any]()
            wanted = list(op.inputs[1:])
            while True:
                read = {*wanted, *(n for item in operations.ordered(wanted, (), False) for n in item.inputs)}
                if not (new := [leaf for leaf in loop.carry if leaf[1] in read and leaf not in carry]):
                    break
                carry = carry + new
                wanted = wanted + [leaf[2] for leaf in new]
            rows = {row: whole for row, whole in loop.rows.items() if row in read}
            outside = [*(leaf[0] for leaf in carry), *rows.values()]
            if self.known.has([*wanted, *outside], {*loop.time, *rows, *(leaf[1] for leaf in carry)}):
                numbers = self._looked_up(loop, op, carry, rows)
                found |= {} if (numbers == ZERO).any() else {op.outputs[0]: numbers}
        return found

    def _looked_up(self, loop: Loop, op: Operation, carry: list[Any], rows: dict[int, int]) -> np.ndarray:
        evaluate = self.operations.evaluate
        numbers = self.numbers(op.inputs[0])
        params = op.params | {"fill_value": ZERO} if op.primitive.name == "gather" else op.params

        def step(old: list[Any], inputs: Any) -> Any:
            values = self.known.values() | dict.fromkeys(loop.time, inputs[0]) | inputs[1]
            values.update(zip((leaf[1] for leaf in carry), old, strict=True))
            found = bind(op.primitive, params, numbers, *evaluate(op.inputs[1:], values))[0]
            return evaluate([leaf[2] for leaf in carry], values), found

        inputs = (
            np.arange(loop.length, dtype=np.int32),
            {row: self.known(whole) for row, whole in rows.items()},
        )
        is_reversed = bool(loop.operation and loop.operation.params["reverse"])
        with eval_context():
            found = lax.scan(step, [self.known(leaf[0]) for leaf in carry], inputs, reverse=is_reversed)[1]
        return np.asarray(found)[:: -1 if is_reversed else 1]

    def description(self, unit: Unit) -> str:
        """A unit's operation and its line, for a message."""
        return described(self.operations, unit.nodes[0])


def _flat(_: int, made: np.ndarray) -> np.ndarray:
    return made.ravel()


def _counting(size: int, _: Any) -> Any:
    return jnp.arange(size, dtype=jnp.int32)


def _applying(op: Operation) -> Callable[..., Any]:
    return functools.partial(bind_with_forward_rule, "a site", op.primitive, op.params)


def _sum_of_products(dtype: Any, left: Any, right: Any) -> list[Any]:
    return [(left.astype(dtype) * right.astype(dtype)).sum(-1, dtype=dtype)]
