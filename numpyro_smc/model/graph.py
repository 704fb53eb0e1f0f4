"""A traced computation with labelled values, any part of which can be evaluated on its own.

A label marks a value as a place to read from or to write to. Writing to it cuts it off from
whatever computed it, so one trace serves for simulating (give the keys) and for scoring (give the
values). Every number in the trace is kept apart from the graph, as a constant. Two traces that
differ only in their numbers therefore have equal graphs, and share compiled code.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.extend import core, linear_util

Label = tuple[str, Hashable]
Mark = Callable[..., Any]


class Operation(NamedTuple):
    primitive: Any
    params: dict[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


class Graph:
    """Operations on numbered values. Equal graphs compute the same function of their constants."""

    def __init__(self, traced: Any, labels: Mapping[Label, Any]) -> None:
        """Flatten a closed jaxpr whose outputs are the leaves of the trees in `labels`."""
        self.operations: list[Operation] = []
        self._types: list[Any] = []
        self._literals: dict[int, Any] = {}
        self._constants: dict[int, Any] = {}
        outputs = iter(self._inline(traced, []))
        self._labels = {
            label: (tree, tuple(next(outputs) for _ in range(tree.num_leaves)))
            for label, tree in labels.items()
        }
        self.constant_nodes = tuple(self._constants)
        self._signature = (
            tuple((op.primitive, identity_of(op.params), op.inputs, op.outputs) for op in self.operations),
            tuple(self._types),
            identity_of(self._literals),
            tuple(self._labels.items()),
        )
        self._hash = hash(self._signature[:3])

    def _inline(self, closed: Any, inputs: Sequence[int]) -> list[int]:
        jaxpr = closed.jaxpr
        nodes = dict(zip(jaxpr.invars, inputs, strict=True))

        def new_node(aval: Any) -> int:
            self._types.append((aval.shape, aval.dtype))
            return len(self._types) - 1

        def read(atom: Any, table: dict[int, Any] = self._constants) -> int:
            if not isinstance(atom, core.Literal):
                return nodes[atom]
            node = new_node(atom.aval)
            table[node] = np.array(atom.val, self._types[node][1])
            return node

        for var, value in zip(jaxpr.constvars, closed.consts, strict=True):
            nodes[var] = new_node(var.aval)
            # A copy, because the user may change a NumPy array afterwards.
            is_immutable = isinstance(value, jax.Array)
            self._constants[nodes[var]] = value if is_immutable else np.array(value, var.aval.dtype)
        for eqn in jaxpr.eqns:
            # XLA turns x ** 2.0 into a product only if it sees the exponent.
            table = self._literals if eqn.primitive is core.primitives.pow_p else self._constants
            arguments = [read(atom, table) for atom in eqn.invars]
            if eqn.primitive is core.primitives.jit_p and len(eqn.outvars) > 1:
                # Left whole, each of its results would seem to depend on every argument.
                results = self._inline(eqn.params["jaxpr"], arguments)
            else:
                results = [new_node(var.aval) for var in eqn.outvars]
                self.operations.append(Operation(eqn.primitive, eqn.params, tuple(arguments), tuple(results)))
            nodes.update(zip(eqn.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Graph) and self._signature == other._signature)

    def __contains__(self, label: Label) -> bool:
        return label in self._labels

    def nodes(self, labels: Iterable[Label]) -> set[int]:
        """The numbers of the values that the labels mark."""
        return {node for label in labels for node in self._labels[label][1]}

    def type_of(self, label: Label) -> Any:
        """The labelled pytree, with a `ShapeDtypeStruct` for each leaf."""
        tree, nodes = self._labels[label]
        return tree.unflatten([jax.ShapeDtypeStruct(*self._types[node]) for node in nodes])

    def upstream(self, wanted: set[int], known: set[int]) -> set[int]:
        """All values that `wanted` is computed from, itself included, looking no further than `known`."""
        needed = set(wanted)
        for op in reversed(self.operations):
            if any(node in needed and node not in known for node in op.outputs):
                needed.update(op.inputs)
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

    def evaluate(self, wanted: set[int], known: Mapping[int, Any]) -> dict[int, Any]:
        """`known`, extended by `wanted` and whatever else had to be computed for it."""
        values = {**self._literals, **known}
        pending = self.upstream(wanted, set(values)) - set(values)
        for op in self.operations:
            if not pending.isdisjoint(op.outputs):
                arguments = (values[node] for node in op.inputs)
                result = op.primitive.bind(*arguments, **op.primitive.get_bind_params(op.params))
                results = result if op.primitive.multiple_results else [result]
                for node, value in zip(op.outputs, results, strict=True):
                    values.setdefault(node, value)
        return values


class Scope(NamedTuple):
    """A graph with some of its values known."""

    graph: Graph
    known: Mapping[int, Any]

    @classmethod
    def of(cls, graph: Graph, constants: Sequence[Any]) -> "Scope":
        """The scope in which only the constants are known."""
        return cls(graph, dict(zip(graph.constant_nodes, constants, strict=True)))

    def given(self, role: str, values: Mapping[Any, Any]) -> "Scope":
        """This scope with `values[name]` written to each label `(role, name)`."""
        known = dict(self.known)
        for name, value in values.items():
            tree, nodes = self.graph._labels[role, name]
            for node, leaf in zip(nodes, tree.flatten_up_to(value), strict=True):
                shape, dtype = self.graph._types[node]
                known[node] = jnp.broadcast_to(jnp.asarray(leaf, dtype), shape)
        return Scope(self.graph, known)

    def computing(self, labels: Iterable[Label], unless_reading: Iterable[Label] = ()) -> "Scope":
        """This scope with `labels` computed, as far as that can be done without `unless_reading`."""
        known, unknown = set(self.known), self.graph.nodes(unless_reading)
        wanted = self.graph.upstream(self.graph.nodes(labels), known | unknown)
        wanted -= self.graph.downstream(unknown, known)
        return Scope(self.graph, self.graph.evaluate(wanted, self.known))

    def get(self, role: str, names: Iterable[Any]) -> dict[Any, Any]:
        """The values of the labels `(role, name)`, by name."""
        marked = {name: self.graph._labels[role, name] for name in names}
        values = self.graph.evaluate({node for _, nodes in marked.values() for node in nodes}, self.known)
        return {name: tree.unflatten([values[n] for n in nodes]) for name, (tree, nodes) in marked.items()}


def record(function: Callable[[Mark], None]) -> tuple[Graph, list[Any]]:
    """Trace `function(mark)`, in which `mark(label, pytree)` labels a value and returns it.

    Returns the graph and its constants. Marking a label again replaces it. With `in_place=True` the
    label goes on the value that was passed in, so that writing to it reaches all who read that value.
    """
    trees: dict[Label, Any] = {}

    def run() -> list[Any]:
        marked: dict[Label, list[Any]] = {}

        def mark(label: Label, value: Any, in_place: bool = False) -> Any:
            leaves, trees[label] = jax.tree.flatten(value)
            leaves = [jnp.asarray(leaf) for leaf in leaves]
            # An identity operation, which gives the label a value that nothing else shares.
            marked[label] = leaves if in_place else [checkpoint_name(leaf, "numpyro_smc") for leaf in leaves]
            return trees[label].unflatten(marked[label])

        function(mark)
        return [leaf for leaves in marked.values() for leaf in leaves]

    graph = Graph(jax.make_jaxpr(run)(), trees)
    return graph, [graph._constants.pop(node) for node in graph.constant_nodes]


def primitives_in(operation: Any) -> Iterator[str]:
    """The name of an operation, and those of the operations nested inside it."""
    is_truncating = np.issubdtype(operation.params.get("new_dtype", float), np.integer)
    yield "convert_to_integer" if is_truncating else operation.primitive.name
    for jaxpr in core.jaxprs_in_params(operation.params):
        for eqn in jaxpr.eqns:
            yield from primitives_in(eqn)


class SameObject:
    """Compares by identity, and keeps the object alive so that its identity is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SameObject) and self.value is other.value


def identity_of(value: Any) -> Hashable:
    """A key that is equal for two operations' parameters only if they compute the same."""
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return _jaxpr_identity(getattr(value, "jaxpr", value)), identity_of(getattr(value, "consts", ()))
    if isinstance(value, dict):
        return tuple((key, identity_of(item)) for key, item in value.items())
    if isinstance(value, tuple | list):
        return tuple(map(identity_of, value))
    if isinstance(value, linear_util.WrappedFun):
        # A custom derivative rule. It is wrapped anew in every trace, and changes no value.
        return value.debug_info.func_src_info
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype, value.shape, value.tobytes()
    try:
        hash(value)
    except TypeError:
        return SameObject(value)
    return value


def _jaxpr_identity(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return identity_of(np.asarray(atom.val))
        return numbers.setdefault(atom, len(numbers)), atom.aval

    return (
        tuple(map(name, [*jaxpr.constvars, *jaxpr.invars])),
        tuple(
            (eqn.primitive, identity_of(eqn.params), tuple(map(name, [*eqn.invars, *eqn.outvars])))
            for eqn in jaxpr.eqns
        ),
        tuple(map(name, jaxpr.outvars)),
    )
