"""A traced computation with labelled values, any part of which can be evaluated on its own.

A label marks a value as a place to read from or to write to. Writing to it cuts it off from
whatever computed it, so one trace serves for simulating (give the keys) and for scoring (give the
values). Every number in the trace is kept apart from the graph, as a constant. Two traces that
differ only in their numbers therefore have equal graphs, and share compiled code.
"""

import functools
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.extend import core
from jax.tree_util import PyTreeDef

from numpyro_smc.model.tracing import derivatives
from numpyro_smc.model.tracing.identity import identity_of, rules_of
from numpyro_smc.model.tracing.primitives import check_effects, expansion_of, name_of, primitives_in

Label = tuple[str, Hashable]  # a role, and the name of a site or the number of a leaf
Shape = tuple[int, ...]
ValueType = tuple[Shape, Any]  # a shape and a dtype


class Mark(Protocol):
    """Labels a pytree while a model is traced, and returns it. `Marks` says how."""

    def __call__(self, label: Label, value: Any, in_place: bool = False) -> Any: ...


class Operation(NamedTuple):
    """A JAX primitive, applied to numbered values."""

    primitive: core.Primitive
    params: dict[str, Any]
    inputs: tuple[int, ...]  # the nodes of its arguments
    outputs: tuple[int, ...]  # the nodes of its results
    rules: Hashable  # a key for its own derivative rules, if it has any
    source: Any = None  # the traceback of its call, for messages


class Graph:
    """Operations on numbered values. Equal graphs compute the same function of their constants.

    The number of a value is called its node.

    :ivar operations: all operations, each after those that compute its arguments.
    :ivar literals: by node, the few numbers that belong to the graph itself, such as exponents.
    :ivar constant_nodes: the nodes that get their numbers from outside, in a `Scope`.
    """

    def __init__(
        self,
        operations: Sequence[Operation],
        types: Sequence[ValueType],
        labels: Mapping[Label, tuple[PyTreeDef, tuple[int, ...]]],
        literals: dict[int, Any],
        constant_nodes: tuple[int, ...],
    ) -> None:
        """`types` has the shape and dtype of each node, and `labels` the tree and the nodes of each label."""
        self.operations = operations
        self.literals = literals
        self.constant_nodes = constant_nodes
        self.num_values = len(types)
        self._types = types
        self._labels = labels
        self._makers = {node: op for op in operations for node in op.outputs}
        wiring = tuple((op.primitive, op.inputs, op.outputs) for op in operations), tuple(types)
        options = [(identity_of(op.params), op.rules) for op in operations]
        self._signature: tuple[Any, ...] = (wiring, options, identity_of(literals), tuple(labels.items()))
        self._hash = hash(wiring)
        self._traced: Graph | None = None
        self._origins: Mapping[int, int] = {}

    def computed_by(
        self,
        operations: Sequence[Operation],
        types: Sequence[ValueType],
        literals: dict[int, Any],
        origins: Mapping[int, int],
    ) -> "Graph":
        """A graph with the same labels, whose values are computed by other operations.

        :param origins: for each new node, the old node that it helps to compute.
        """
        graph = Graph(operations, types, self._labels, literals, self.constant_nodes)
        graph._signature = graph._signature, self._signature
        graph._traced = self
        graph._origins = origins
        return graph

    @property
    def as_traced(self) -> "Graph":
        """The graph as the model wrote it, before `refining`. Its values have the same numbers here."""
        return self._traced or self

    def written_call(self, node: int) -> Operation | None:
        """The operation of `as_traced` on whose behalf a value is computed."""
        return self.as_traced.maker(self._origins.get(node, node))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Graph) and self._signature == other._signature)

    def __contains__(self, label: Label) -> bool:
        return label in self._labels

    def __iter__(self) -> Iterator[Label]:
        return iter(self._labels)

    def leaves(self, label: Label) -> tuple[int, ...]:
        """The nodes that one label marks, in the order of its pytree."""
        _, nodes = self._labels[label]
        return nodes

    def nodes(self, labels: Iterable[Label]) -> set[int]:
        """The nodes that any of the labels marks."""
        return {node for label in labels for node in self.leaves(label)}

    def read(self, label: Label, value_at: Callable[[int], Any]) -> Any:
        """The labelled pytree, with `value_at(node)` for each leaf."""
        tree, nodes = self._labels[label]
        return tree.unflatten([value_at(node) for node in nodes])

    def written(self, label: Label, value: Any) -> dict[int, Any]:
        """The leaves of a pytree by their nodes under a label, in the shapes and dtypes needed there."""
        tree, nodes = self._labels[label]
        values = {}
        for node, leaf in zip(nodes, tree.flatten_up_to(value), strict=True):
            shape, dtype = self._types[node]
            values[node] = jnp.broadcast_to(jnp.asarray(leaf, dtype), shape)
        return values

    def type_of(self, label: Label) -> Any:
        """The labelled pytree, with a `ShapeDtypeStruct` for each leaf."""
        return self.read(label, self.type_at)

    def type_at(self, node: int) -> jax.ShapeDtypeStruct:
        """The shape and dtype of one value."""
        return jax.ShapeDtypeStruct(*self._types[node])

    def shape_of(self, node: int) -> Shape:
        """The shape of one value."""
        shape, _ = self._types[node]
        return shape

    def maker(self, node: int) -> Operation | None:
        """The operation that computes a value, unless that is a constant."""
        return self._makers.get(node)

    def upstream(self, wanted: set[int], known: set[int]) -> set[int]:
        """All values that `wanted` is computed from, itself included, looking no further than `known`."""
        needed = set()
        new = set(wanted)
        while new:
            needed |= new
            makers = (self._makers[node] for node in new - known if node in self._makers)
            new = {node for op in makers for node in op.inputs} - needed
        return needed

    def downstream(self, changed: set[int], known: set[int]) -> set[int]:
        """All values that change with `changed`, itself included, when those in `known` are held."""
        reached = set(changed)
        for op in self.operations:
            if not reached.isdisjoint(op.inputs):
                reached.update(set(op.outputs) - known)
        return reached

    def primitives(self, nodes: set[int]) -> set[str]:
        """The names of the operations that read any of `nodes`, and of those nested inside them."""
        return {
            name for op in self.operations if not nodes.isdisjoint(op.inputs) for name in primitives_in(op)
        }

    @functools.cached_property
    def _without_forward_rule(self) -> dict[tuple[int, ...], str]:
        """For the results of each operation that lacks a forward rule: the site that an error should name."""
        site_labels = [(role, name) for role, name in self._labels if isinstance(name, str)]

        def first_reader(nodes: tuple[int, ...]) -> str:
            reached = self.downstream(set(nodes), set())
            for role, name in site_labels:
                if not reached.isdisjoint(self.leaves((role, name))):
                    return repr(name)
            return "the carry"

        lacking = (op for op in self.operations if derivatives.lacks_forward_rule(op.primitive, op.params))
        return {op.outputs: first_reader(op.outputs) for op in lacking}

    def evaluate(self, wanted: set[int], known: Mapping[int, Any]) -> dict[int, Any]:
        """The values `known`, extended by `wanted` and whatever else had to be computed for it."""
        values = {**self.literals, **known}
        pending = self.upstream(wanted, set(values)) - set(values)
        for op in self.operations:
            if pending.isdisjoint(op.outputs):
                continue
            results = self.applied(op, [values[node] for node in op.inputs])
            # A value that was written stays, even if its operation runs for another result.
            for node, value in zip(op.outputs, results, strict=True):
                values.setdefault(node, value)
        return values

    def applied(self, op: Operation, arguments: list[Any]) -> list[Any]:
        """The results of one of this graph's operations."""
        subject = self._without_forward_rule.get(op.outputs)
        if subject:
            return derivatives.bind_with_forward_rule(subject, op.primitive, op.params, *arguments)
        return derivatives.bind(op.primitive, op.params, *arguments)


class Scope(NamedTuple):
    """A graph with some of its values known."""

    graph: Graph
    known: Mapping[int, Any]  # values by their nodes

    @classmethod
    def of(cls, graph: Graph, constants: Sequence[Any]) -> "Scope":
        """The scope in which only the constants are known."""
        return cls(graph, dict(zip(graph.constant_nodes, constants, strict=True)))

    def given(self, role: str, values: Mapping[Any, Any]) -> "Scope":
        """This scope with `values[name]` written to each label `(role, name)`."""
        known = dict(self.known)
        for name, value in values.items():
            known |= self.graph.written((role, name), value)
        return Scope(self.graph, known)

    def computing(self, labels: Iterable[Label], unless_reading: Iterable[Label] = ()) -> "Scope":
        """This scope with `labels` computed, as far as that can be done without `unless_reading`."""
        known = set(self.known)
        unknown = self.graph.nodes(unless_reading)
        wanted = self.graph.upstream(self.graph.nodes(labels), known | unknown)
        wanted -= self.graph.downstream(unknown, known)
        return Scope(self.graph, self.graph.evaluate(wanted, self.known))

    def get(self, role: str, names: Iterable[Any]) -> dict[Any, Any]:
        """The values of the labels `(role, name)`, by name."""
        wanted = {name: (role, name) for name in names}
        values = self.graph.evaluate(self.graph.nodes(wanted.values()), self.known)
        return {name: self.graph.read(label, values.__getitem__) for name, label in wanted.items()}


class Marks:
    """The labels of a trace in progress. Calling it, as `mark(label, pytree)`, labels a value and returns it.

    Marking a label again replaces it. With `in_place=True` the label goes on the value that was passed in,
    so that writing to it reaches all who read that value.
    """

    def __init__(self) -> None:
        self.leaves: dict[Label, list[Any]] = {}
        self.trees: dict[Label, PyTreeDef] = {}

    def __call__(self, label: Label, value: Any, in_place: bool = False) -> Any:
        leaves, self.trees[label] = jax.tree.flatten(value)
        leaves = [jnp.asarray(leaf) for leaf in leaves]
        if not in_place:
            # An identity operation gives the label a value that nothing else shares.
            leaves = [checkpoint_name(leaf, "numpyro_smc") for leaf in leaves]
        self.leaves[label] = leaves
        return self.trees[label].unflatten(leaves)


def graph_of(traced: core.ClosedJaxpr, trees: Mapping[Label, PyTreeDef]) -> tuple[Graph, list[Any]]:
    """The graph and the constants of a closed jaxpr, whose outputs are the leaves of the labelled `trees`.

    The jaxpr's arguments are the graph's first constants. They are left out of those returned.
    """
    for eqn in traced.jaxpr.eqns:
        check_effects(eqn)
    flat = _Flattening()
    arguments = [flat.new_node(aval) for aval in traced.in_avals]
    outputs = iter(flat.inline(traced, arguments))
    labels = {
        label: (tree, tuple(next(outputs) for _ in range(tree.num_leaves))) for label, tree in trees.items()
    }
    graph = Graph(flat.operations, flat.types, labels, flat.literals, (*arguments, *flat.constants))
    return graph, list(flat.constants.values())


@dataclass(frozen=True, eq=False)
class Body:
    """The computation inside an operation, such as a call or a scan."""

    operations: list[Operation]
    inputs: tuple[int, ...]  # the nodes of its arguments, in a numbering of its own
    outputs: tuple[int, ...]  # the nodes of its results
    constants: dict[int, Any]  # all the numbers that it holds, by node
    types: list[ValueType]  # the shape and dtype of each node

    def shape_of(self, node: int) -> Shape:
        """The shape of one value."""
        shape, _ = self.types[node]
        return shape

    def type_at(self, node: int) -> jax.ShapeDtypeStruct:
        """The shape and dtype of one value."""
        return jax.ShapeDtypeStruct(*self.types[node])


@functools.lru_cache(maxsize=1024)
def body_of(jaxpr: core.Jaxpr | core.ClosedJaxpr) -> Body:
    """A jaxpr as operations on numbered values."""
    closed = derivatives.as_closed(jaxpr)
    flat = _Flattening(expands=True)
    inputs = tuple(flat.new_node(aval) for aval in closed.in_avals)
    outputs = tuple(flat.inline(closed, inputs))
    return Body(flat.operations, inputs, outputs, flat.constants | flat.literals, flat.types)


def bodies_of(op: Operation) -> list[Body]:
    """The computations that are nested in a call, a scan or a `cond`."""
    jaxprs = op.params.get("branches") or [op.params.get("jaxpr") or op.params["call_jaxpr"]]
    return [body_of(jaxpr) for jaxpr in jaxprs]


class _Flattening:
    """Turns jaxprs into one list of operations. If it `expands`, it also opens high-level primitives."""

    def __init__(self, expands: bool = False) -> None:
        self.expands = expands
        self.operations: list[Operation] = []
        self.types: list[ValueType] = []
        self.literals: dict[int, Any] = {}
        self.constants: dict[int, Any] = {}

    def new_node(self, aval: Any) -> int:
        self.types.append((aval.shape, aval.dtype))
        return len(self.types) - 1

    def inline(self, closed: core.ClosedJaxpr, inputs: Sequence[int]) -> list[int]:
        """Add the operations of a jaxpr that is applied to `inputs`, and return the nodes of its results."""
        jaxpr = closed.jaxpr
        nodes = dict(zip(jaxpr.invars, inputs, strict=True))

        def read(atom: Any, table: dict[int, Any] = self.constants) -> int:
            if not isinstance(atom, core.Literal):
                return nodes[atom]
            node = self.new_node(atom.aval)
            _, dtype = self.types[node]
            table[node] = np.array(atom.val, dtype)
            return node

        for var, value in zip(jaxpr.constvars, closed.consts, strict=True):
            nodes[var] = self.new_node(var.aval)
            # A copy, because the user may change a NumPy array afterwards.
            is_immutable = isinstance(value, jax.Array)
            self.constants[nodes[var]] = value if is_immutable else np.array(value, var.aval.dtype)
        for eqn in jaxpr.eqns:
            # XLA turns x ** 2.0 into a product only if it sees the exponent.
            table = self.literals if eqn.primitive is core.primitives.pow_p else self.constants
            arguments = tuple(read(atom, table) for atom in eqn.invars)
            expansion = expansion_of(eqn) if self.expands else None
            if len(eqn.outvars) > 1 and name_of(eqn) == "jit":
                # Left whole, each of its results would seem to depend on every argument.
                results = self.inline(eqn.params["jaxpr"], arguments)
            elif expansion is not None:
                results = self.inline(expansion, arguments)
            else:
                results = [self.new_node(var.aval) for var in eqn.outvars]
                source = eqn.source_info.traceback
                op = Operation(eqn.primitive, eqn.params, arguments, tuple(results), rules_of(eqn), source)
                self.operations.append(op)
            nodes.update(zip(eqn.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]
