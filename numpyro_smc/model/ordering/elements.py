"""The model as a graph of single elements: what each is computed from.

Every element of a value has a number. An operation that only moves elements makes no new ones, so a slice,
a shift or a gather is just another array of the same numbers. All other work is done by a `Unit`, which
falls into blocks that can be computed one at a time.

A close reading also sees that a factor of zero, or a choice by the data, cuts an element off. Its outcome
rests on more of the data, and so serves for fewer data sets.
"""

import functools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from numpyro_smc.errors import ModelError
from numpyro_smc.model.analysis.axes import BatchAxis, apply_at, batching_of
from numpyro_smc.model.ordering import rules
from numpyro_smc.model.ordering.known import Known
from numpyro_smc.model.ordering.operations import Draw, Loop, Maker, described
from numpyro_smc.model.ordering.rules import ZERO
from numpyro_smc.model.ordering.terms import Evaluator, Sum, terms_of
from numpyro_smc.model.ordering.units import LATE, Unit, UnitKind
from numpyro_smc.model.tracing.derivatives import bind_with_forward_rule
from numpyro_smc.model.tracing.graph import Operation
from numpyro_smc.model.tracing.identity import identity_of
from numpyro_smc.model.tracing.primitives import CUMULATIVE, ELEMENTWISE, LOOKUPS, RESHAPING
from numpyro_smc.model.tracing.program import SCORED

MAX_READS = 3 * 10**7  # the most numbers in one table of reads, which then takes 120 MB
_MANY_READERS = 8  # with so many readers for each element, a value is worth a copy of its own
_LARGE_MATRIX = 8  # a matrix with so many rows or columns is worth a search for its zeros


class Elements:
    """The units of all that depends on the sites `paths`, in an order in which they can be computed.

    :ivar count: how many elements have numbers.
    :ivar random: the nodes of the values that depend on a path or on one of NumPyro's scans.
    :ivar constants: the numbers of the other values that units read. A key is a node, or a function that
        computes the value from an `Evaluator`.
    :ivar sums: for each site whose log-density is taken apart into terms, its `Sum`.
    """

    def __init__(
        self,
        known: Known,
        paths: Collection[str],
        given: Collection[str],
        by_terms: Collection[str] = (),
        unrolled: Collection[int] = (),
    ) -> None:
        """Go through the model's sites in their order, and add the units that each needs.

        :param given: the sites that have values.
        :param by_terms: the paths that count as flat, with their densities as factors.
        :param unrolled: the values of the graph that belong to a Python loop. Each gets a unit of one block.
        """
        operations = known.operations
        self.operations = operations
        self.known = known
        self.program = operations.program
        self.paths = paths
        self.given = given
        self.by_terms = by_terms
        self.unrolled = unrolled
        self.units: list[Unit] = []
        self.constants: dict[Any, np.ndarray] = {}
        self.random: set[int] = set()
        self.count = 0
        self.sums: dict[str, Sum] = {}
        self._numbers: dict[int, np.ndarray] = {}  # those of each value that is made or moved, by node
        self._views: set[int] = set()  # the values that are slices, shifts or the like of others
        self._done: set[int] = set()  # the nodes that have been visited
        self._seen: set[int] = set()  # the ids of their makers
        for site in self.program.sites:
            if site.stage == "step":
                self._visit([loop for loop in operations.scans if site.name in loop.sites])
            else:
                self._site(site.name)

    def of_kind(self, *kinds: UnitKind) -> list[Unit]:
        """The units of some kinds, in their order."""
        return [unit for unit in self.units if unit.kind in kinds]

    def observers(self) -> list[Unit]:
        """The units that score data or a factor."""
        scoring = self.of_kind("loop", "observed", "term")
        return [unit for unit in scoring if any(self.program[name].kind in SCORED for name in unit.sites)]

    def spread(self, seeds: Mapping[Unit, np.ndarray]) -> tuple[dict[Unit, np.ndarray], np.ndarray]:
        """Tag the blocks of some units, and pass the highest tag on to all that depends on them.

        :param seeds: for those units, a tag (B,) for each block, such as its slice of a path.
        :return: the highest tag that reaches each block (B,) of each unit, and that of each element. It is
            -1 where none does. The elements have one more entry at the end, which `ZERO` indexes.
        """
        tags = np.full(self.count + 1, -1, np.int32)
        found = {}
        for unit in self.units:
            found[unit] = unit.accumulate(np.maximum(unit.highest_read(tags), seeds.get(unit, -1)))
            unit.tag_outputs(tags, found[unit])
        return found, tags

    def spread_to_blocks(self, seeds: Mapping[Unit, np.ndarray]) -> dict[Unit, np.ndarray]:
        """The first result of `spread`."""
        blocks, _ = self.spread(seeds)
        return blocks

    def spread_back(self, seeds: Mapping[Unit, np.ndarray], wanted: Any = ()) -> np.ndarray:
        """Tag the blocks of some units, and pass the lowest tag on to all that they depend on.

        :param wanted: the numbers of elements that get the tag 0.
        :return: the lowest tag that reaches each element, or `LATE` where none does.
        """
        tags = np.full(self.count + 1, LATE, np.int32)
        tags[np.asarray(wanted, int)] = 0
        for unit in reversed(self.units):
            own = unit.accumulate(seeds.get(unit, np.full(unit.size, LATE)), np.minimum, backwards=True)
            unit.tag_reads(tags, np.minimum(unit.lowest_use(tags), own))
        return tags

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

    def _visit(self, wanted: Sequence[int | Maker]) -> None:
        """Add the units for some values, and for all behind them that have none yet."""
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
            if is_random:
                self.random.update(item.outputs)

    def _is_unrolled(self, op: Operation) -> bool:
        caller = self.operations.caller(op.outputs[0])
        return caller is not None and caller.outputs[0] in self.unrolled

    def _add(self, unit: Unit, nodes: Sequence[int], cut: Callable[[int, np.ndarray], np.ndarray]) -> None:
        """Add a unit that makes these values. `cut(i, numbers)` arranges those of value i as (B, ...)."""
        for i, node in enumerate(nodes):
            self._numbers[node] = self.new(self.shape(node))
            unit.outputs.append(cut(i, self._numbers[node]))
        unit.nodes = nodes
        self.units.append(unit)

    def _site(self, name: str) -> None:
        """Add the units for a site outside the scans."""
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
                reads = [self.numbers(leaves[0]).ravel()]
                self.units.append(Unit("record", self.shape(leaves[0]), reads, name=name))
        elif name in self.by_terms:
            self._terms(name, operations.node("log_prob", name))
        elif site.kind in SCORED and (site.is_factor or not operations.arguments(name)):
            self._terms(name, operations.node("log_weight", name))
        elif site.kind == "observed":
            self._visit(operations.arguments(name))
            if not self.random.isdisjoint(operations.arguments(name)):
                self.units.append(self._batch("observed", name))

    def _check_is_apart(self, name: str) -> None:
        """Raise if a site whose distribution cannot be taken apart depends on a path."""
        value = self.operations.node("value", name)
        density = self.operations.node("log_prob", name)
        read = {node for item in self.operations.ordered([density], self._done) for node in item.inputs}
        if name not in self.by_terms and (read - {value}) & self.random:
            raise ModelError(
                f"Site {name!r} depends on a path, but its distribution holds arrays that are not in "
                "`arg_constraints`, so it cannot be drawn a step at a time. List them."
            )

    def _batch(self, kind: UnitKind, name: str) -> Unit:
        """The unit of a site, with a block for each batch element of its distribution."""
        parts = self.operations.graph.type_of(("parts", name))
        nodes = self.operations.arguments(name)
        event_dims = (*parts.event_dims, len(parts.event_shape))
        reads = [
            rules.by_batch_element(
                self.numbers(node), parts.batch_shape, min(event_dim, len(self.shape(node)))
            )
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
        """Add a unit for each term of a site's log-density, which has the node `total`."""
        self._visit([total])
        if total not in self.random and name not in self.by_terms:
            return
        self.sums[name], terms = terms_of(self.operations, self.known, self.random, total)
        uses = self.spread_back({}, self.numbers(total)) if self.known.is_close else None
        for term in terms:
            shape = self.shape(term.node)
            values = self.numbers(term.node).ravel()
            if uses is not None:
                values = np.where(uses[values] < LATE, values, ZERO)
            reads = [values, self.constant(term.weights, shape).ravel()]
            self.units.append(Unit("term", shape, reads, name=name, detail=term))

    def _operation(self, op: Operation) -> None:
        """Number the results of an operation, by the finest rule that applies to it."""
        name = op.primitive.name
        result = self.shape(op.outputs[0])
        if not any(math.prod(self.shape(node)) for node in op.outputs):
            self._numbers |= {node: self.new(self.shape(node)) for node in op.outputs}
            return
        if self._move(op):
            return
        if self._is_unrolled(op):
            self._whole(op)
        elif name in ELEMENTWISE:
            reads = [rules.by_batch_element(self._numbers_for(node, result), result) for node in op.inputs]
            unit = Unit("map", result, reads, detail=_applying(op))
            if name == "mul" and self.known.is_close:
                self._cut_at_zeros(op, unit)
            self._add(unit, op.outputs, _flat)
        elif name in CUMULATIVE:
            reads = [self.numbers(op.inputs[0]).ravel()]
            self._add(Unit("chain", result, reads, detail=op), op.outputs, _flat)
        elif rules.num_products(op, [self.shape(node) for node in op.inputs], result) <= MAX_READS:
            left, right = op.inputs
            reads = rules.products(op, self._without_zeros(left), self._without_zeros(right), result)
            summing = functools.partial(_sum_of_products, self.operations.type_at(op.outputs[0]).dtype)
            self._add(Unit("map", result, reads, detail=summing), op.outputs, _flat)
        elif name == "scatter-add" and self._is_float(op.outputs[0]) and self.known.has(op.inputs[1:2]):
            operand, indices, updates = op.inputs
            reads = [rules.summands(op, self.numbers(operand), self.known(indices), self.numbers(updates))]
            self._add(Unit("map", result, reads, detail=lambda terms: [terms.sum(-1)]), op.outputs, _flat)
        else:
            self._blocks(op)

    def _cut_at_zeros(self, product: Operation, unit: Unit) -> None:
        """Let the blocks of a product read nothing of a path where its other factor is zero."""
        for position, factor in enumerate(product.inputs):
            if factor not in self.random and self.shape(factor):
                is_zero = np.broadcast_to(self.known.zeros(factor), unit.grid).ravel()
                unit.reads[1 - position] = np.where(is_zero, ZERO, unit.reads[1 - position])
                unit.detail = lambda left, right: [left * right]  # A row of `ZERO` alone has no dtype.

    def _whole(self, op: Operation) -> None:
        """Add an operation of a Python loop as one block, with a key by which to merge it with its like."""
        types = tuple(map(self.operations.type_at, op.inputs))
        key = (op.primitive, identity_of(op.params), op.rules, types)
        reads = [self.numbers(node)[None] for node in op.inputs]
        unit = Unit("map", (), reads, detail=_applying(op), key=key, is_eager=True)
        self._add(unit, op.outputs, lambda _, made: made[None])

    def _is_float(self, node: int) -> bool:
        return jnp.issubdtype(self.operations.type_at(node).dtype, jnp.floating)

    def _numbers_for(self, node: int, result: tuple[int, ...]) -> np.ndarray:
        """A value's numbers, for a result of this shape.

        A view that many elements read, such as x[0], is copied first. Later steps then keep only that copy,
        and not all rows of x since its start.
        """
        shape = self.shape(node)
        has_many_readers = _MANY_READERS * math.prod(shape) <= math.prod(result)
        if node in self._views and node in self.random and has_many_readers:
            self._views.remove(node)
            copy = Unit("map", shape, [self.numbers(node).ravel()], detail=lambda row: [row], is_eager=True)
            self._add(copy, [node], _flat)
        return self.numbers(node)

    def _move(self, op: Operation) -> bool:
        """If an operation only moves elements to known places, apply it to their numbers and return True."""
        name = op.primitive.name
        dtypes = {self.operations.type_at(node).dtype for node in (*op.inputs, *op.outputs)}
        if name == "convert_element_type" and len(dtypes) == 1:
            op = op._replace(primitive=lax.copy_p)
        positions = rules.moved_arguments(op)
        # At first a choice counts only where it may hide what a shift has wrapped around.
        is_ignored = name == "select_n" and not self.known.is_close and self._views.isdisjoint(op.inputs[1:])
        if not positions or is_ignored:
            return False
        indices = [node for i, node in enumerate(op.inputs) if i not in positions]
        if not self.random.isdisjoint(indices) or not self.known.has(indices):
            return False
        shapes = [self.shape(node) for node in op.outputs]
        readers = shapes[0] if name == "broadcast_in_dim" else ()
        arguments: list[Any] = [
            self._numbers_for(node, readers) if i in positions else self.known(node)
            for i, node in enumerate(op.inputs)
        ]
        results = rules.moved(op, arguments, shapes)
        if name == "gather" and (results[0] == ZERO).any():
            return False  # what it fills in beyond the end need not be zero
        self._numbers.update(zip(op.outputs, results, strict=True))
        if op.primitive.name not in RESHAPING or op.inputs[0] in self._views:
            self._views.update(op.outputs)
        return True

    def _without_zeros(self, node: int) -> np.ndarray:
        """A value's numbers, with `ZERO` where a large constant is zero whatever the parameters."""
        if node in self.random or len(self.shape(node)) < 2 or max(self.shape(node)) < _LARGE_MATRIX:
            return self.numbers(node)
        return np.where(self.known.zeros(node), ZERO, self.numbers(node))

    def _batch_axes(self, op: Operation) -> tuple[BatchAxis, ...]:
        """The axes along which an operation falls into independent blocks."""
        varies = [node in self.random for node in op.inputs]
        if op.primitive.name in ("gather", "triangular_solve") and varies[1]:
            varies[0] = False  # each block may as well read all of it
        found = batching_of(op, self.shape, varies)
        return found.axes if all(found.varies) else ()

    def _blocks(self, op: Operation) -> None:
        """Add a unit with a block for each index of an operation's batch axes, or one if it has none."""
        batch_axes = self._batch_axes(op)
        result = self.operations.type_at(op.outputs[0])
        grid = tuple(result.shape[axis.outputs[0]] for axis in batch_axes)
        reads: list[Any] = []
        for i, node in enumerate(op.inputs):
            places = [axis.inputs[i] for axis in batch_axes]
            is_whole = node not in self.random and all(place is None for place in places)
            reads.append(node if is_whole else rules.blocks(self.numbers(node), places, grid))
        # After its arguments, each block reads its own index along each axis.
        for axis, length in enumerate(grid):
            index = self.constant(functools.partial(_counting, length), (length,))
            reads.append(rules.by_batch_element(index.reshape(-1, *(1,) * (len(grid) - axis - 1)), grid))
        in_axes = [None if isinstance(read, int) else 0 for read in reads]
        count = len(op.inputs)

        def apply_to_block(*given: Any) -> list[Any]:
            return apply_at(op, batch_axes, given[:count], given[count:]) if grid else _applying(op)(*given)

        def apply_to_row(*arguments: Any) -> list[Any]:
            first = in_axes.index(0)
            row_rank = arguments[first].ndim - (reads[first].ndim - 1)
            function: Callable[..., list[Any]] = apply_to_block
            for _ in range(row_rank):
                function = jax.vmap(function, in_axes)
            return function(*arguments)

        def cut(i: int, made: np.ndarray) -> np.ndarray:
            return rules.blocks(made, [axis.outputs[i] for axis in batch_axes], grid)

        self._add(Unit("map", grid, reads, detail=apply_to_row), op.outputs, cut)

    def _loop(self, loop: Loop) -> None:
        """Add a unit with a block for each iteration of a scan, unless the scan runs across time."""
        op = loop.operation
        lookups = self._lookups(loop)
        if op and not lookups and self.random.isdisjoint(loop.rows.values()) and self._batch_axes(op):
            self._blocks(op)
            return
        order = slice(None, None, -1 if op and op.params["reverse"] else 1)
        reads = {("row", row): self.numbers(whole)[order] for row, whole in loop.rows.items()}
        reads |= {("row", node): numbers for node, numbers in lookups.items()}
        for leaf in loop.carry:
            if leaf.first in self.random:
                reads["start", leaf.old] = self.numbers(leaf.first)[None]
        # A path that the body only looks up is not needed whole.
        skipped = [item for item in loop.body if item.outputs[0] in lookups]
        still_read = {node for item in loop.body if item not in skipped for node in item.inputs}
        still_read |= set(loop.shared) - {item.inputs[0] for item in skipped}
        for node in loop.shared:
            if node in self.random and node in still_read:
                reads["shared", node] = self.numbers(node)[None]
        unit = Unit("loop", (loop.length,), list(reads.values()), detail=loop, targets=list(reads))
        self._add(unit, loop.outputs, lambda i, made: made[None] if i < len(loop.carry) else made[order])

    def _lookups(self, loop: Loop) -> dict[int, np.ndarray]:
        """The numbers (B, ...) of each value that the body looks up in a path, at an index that is known."""
        found = {}
        for op in loop.body:
            if isinstance(op, Operation) and op.primitive.name in LOOKUPS and op.inputs[0] in self.random:
                numbers = self.known.looked_up(loop, op, self.numbers(op.inputs[0]))
                if numbers is not None:
                    found[op.outputs[0]] = numbers
        return found

    def description(self, unit: Unit) -> str:
        """A unit's operation and its line, for a message."""
        return described(self.operations, unit.nodes[0])


def _flat(_: int, made: np.ndarray) -> np.ndarray:
    return made.ravel()


def _counting(size: int, _: Evaluator) -> jax.Array:
    return jnp.arange(size, dtype=jnp.int32)


def _applying(op: Operation) -> Callable[..., Any]:
    return functools.partial(bind_with_forward_rule, "a site", op.primitive, op.params)


def _sum_of_products(dtype: Any, left: jax.Array, right: jax.Array) -> list[jax.Array]:
    return [(left.astype(dtype) * right.astype(dtype)).sum(-1, dtype=dtype)]
