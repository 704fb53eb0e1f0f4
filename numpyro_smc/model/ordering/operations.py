"""A program's graph with its calls and loops opened, and the evaluation of the model as it was written."""

import functools
import os
from collections.abc import Callable, Container, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
from jax import lax
from jax.extend.core import primitives

from numpyro_smc._private import scan_counts
from numpyro_smc.model.ordering.unrolling import holds_series, unrolled
from numpyro_smc.model.tracing import derivatives
from numpyro_smc.model.tracing.graph import Body, Label, Operation, bodies_of
from numpyro_smc.model.tracing.primitives import CALLS, name_of
from numpyro_smc.model.tracing.program import RANDOM, Program, Scan

# A line of code outside these folders is the user's.
_LIBRARIES = tuple(
    os.path.dirname(file) + os.sep
    for file in (jax.__file__, numpyro.__file__, os.path.dirname(os.path.dirname(__file__)))
)


class CarryLeaf(NamedTuple):
    """The four nodes of one leaf of a loop's carry."""

    first: int  # its value before the loop
    old: int  # its value as an iteration begins
    new: int  # its value as an iteration ends
    last: int  # its value after the loop


@dataclass(eq=False)
class Loop:
    """A scan of NumPyro's or of JAX's. Its body is made of operations like any other."""

    length: int  # the number of iterations
    carry: list[CarryLeaf]
    stacked: list[tuple[int, int]]  # for each output, its node in an iteration and that of all of them
    time: tuple[int, ...] = ()  # the node of the iteration's index, which only NumPyro's scan has
    rows: dict[int, int] = field(default_factory=dict)  # for each row that JAX's scan reads, its array
    sites: tuple[str, ...] = ()  # the sites in NumPyro's scan
    operation: Operation | None = None  # JAX's scan itself; None for NumPyro's
    body: list[Any] = field(default_factory=list)  # the makers of what changes between iterations
    shared: list[int] = field(default_factory=list)  # the values from outside that those read
    inputs: tuple[int, ...] = ()  # all that it reads from outside; for NumPyro's, the first carry comes first

    @property
    def outputs(self) -> tuple[int, ...]:
        """The values that later code sees: the last carry, and then the stacked outputs."""
        return (*(leaf.last for leaf in self.carry), *(whole for _, whole in self.stacked))


@dataclass(eq=False)
class Draw:
    """A site outside the scans whose value is drawn or given."""

    name: str
    inputs: tuple[int, ...]  # the arrays of its distribution, and its data if it has any
    outputs: tuple[int, ...]  # the leaves of its value


Maker = Operation | Loop | Draw
Chooser = Callable[[str, dict[int, Any]], Any]  # gives a site's value, from its name and the values so far


class Operations:
    """Says what makes each value of a program: an `Operation`, a `Loop` or a `Draw`.

    Calls and JAX's scans are opened when they are first asked for, and the values inside them get new nodes.
    With `unrolls`, a scan of JAX's that handles a whole series at once is written out like a Python loop.

    :ivar draws: the `Draw` of each site outside the scans that is random or fixed.
    :ivar scans: the `Loop` of each of NumPyro's scans.
    :ivar literals: the numbers that belong to the graph, or to a call that has been opened, by node.
    """

    def __init__(self, program: Program, unrolls: bool = False) -> None:
        self.program = program
        self.unrolls = unrolls
        self.graph = program.graph
        self.literals = dict(self.graph.literals)
        self._types = [self.graph.type_at(node) for node in range(self.graph.num_values)]
        self._makers: dict[int, Maker | None] = {}
        self._callers: dict[int, Operation] = {}
        self.draws = {
            site.name: self._draw(site.name)
            for site in program.sites
            if site.stage != "step" and site.kind in (*RANDOM, "fixed")
        }
        self._makers |= {node: draw for draw in self.draws.values() for node in draw.outputs}
        self.scans = [self._scan(number, scan) for number, scan in enumerate(program.scans)]

    def _draw(self, name: str) -> Draw:
        inputs = self.behind(name) if self.program[name].kind == "fixed" else self.arguments(name)
        return Draw(name, inputs, self.graph.leaves(("value", name)))

    def behind(self, name: str) -> tuple[int, ...]:
        """What a site's value is unless it is given: its draw, or the value that fixes it."""
        identities = map(self.graph.maker, self.graph.leaves(("value", name)))
        return tuple(op.inputs[0] for op in identities if op)

    def type_at(self, node: int) -> jax.ShapeDtypeStruct:
        """The shape and dtype of one value."""
        return self._types[node]

    def node(self, role: str, name: Any) -> int:
        """The one value under a label."""
        return self.graph.leaves((role, name))[0]

    def arguments(self, name: str) -> tuple[int, ...]:
        """The nodes of a site's `Parts`, if it has any, and then of its data unless it is latent."""
        if ("parts", name) not in self.graph:
            return ()
        data = () if self.program[name].kind == "latent" else self.graph.leaves(("data", name))
        return (*self.graph.leaves(("parts", name)), *data)

    def caller(self, node: int) -> Operation | None:
        """The operation of the graph as it was traced, within which a value is computed."""
        return self._callers.get(node) or self.graph.written_call(node)

    def maker(self, node: int) -> Any:
        """The `Maker` of a value. It is None for a constant, and for what enters a loop's body."""
        if node not in self._makers:
            op = self.graph.maker(node)
            if op:
                self._add(op, self.graph.written_call(op.outputs[0]) or op)
        return self._makers.get(node)

    def _add(self, op: Operation, caller: Operation) -> None:
        """Note an operation as the maker of its results, after opening it if it is a call or a scan."""
        self._callers |= dict.fromkeys(op.outputs, caller)
        if name_of(op) in CALLS:
            (body,) = bodies_of(op)
            self._compute_by(op, body, caller)
        elif name_of(op) == "scan" and self.unrolls and holds_series(op):
            self._compute_by(op, unrolled(op, [self.type_at(node) for node in op.inputs]), None)
        else:
            made = self._lax_scan(op, caller) if name_of(op) == "scan" else op
            for node in op.outputs:
                self._makers.setdefault(node, made)

    def _compute_by(self, op: Operation, body: Body, caller: Operation | None) -> None:
        for inner, outer in zip(self._inlined(body, op.inputs, caller), op.outputs, strict=True):
            self._makers.setdefault(outer, Operation(primitives.copy_p, {}, (inner,), (outer,), None))

    def _new(self, kind: jax.ShapeDtypeStruct) -> int:
        self._types.append(kind)
        return len(self._types) - 1

    def _inlined(self, body: Body, inputs: Sequence[int], caller: Operation | None) -> list[int]:
        """Add the operations of a body that is applied to `inputs`, and return the nodes of its results.

        Without a `caller`, each counts as an operation of the model itself.
        """
        nodes = dict(zip(body.inputs, inputs, strict=True))
        nodes |= {node: self._new(body.type_at(node)) for node in range(len(body.types)) if node not in nodes}
        self.literals |= {nodes[node]: value for node, value in body.constants.items()}
        for op in body.operations:
            arguments = tuple(nodes[node] for node in op.inputs)
            results = tuple(nodes[node] for node in op.outputs)
            placed = op._replace(inputs=arguments, outputs=results)
            self._add(placed, caller or placed)
        return [nodes[node] for node in body.outputs]

    def _lax_scan(self, op: Operation, caller: Operation) -> Loop:
        (body,) = bodies_of(op)
        num_constants, num_carried = scan_counts(op.params)
        outer = op.inputs[num_constants:]  # the first carry, and then the arrays of rows
        inner = [self._new(body.type_at(node)) for node in body.inputs[num_constants:]]
        results = self._inlined(body, [*op.inputs[:num_constants], *inner], caller)
        loop = Loop(
            op.params["length"],
            carry=[CarryLeaf(outer[i], inner[i], results[i], op.outputs[i]) for i in range(num_carried)],
            stacked=list(zip(results, op.outputs, strict=True))[num_carried:],
            rows=dict(zip(inner[num_carried:], outer[num_carried:], strict=True)),
            operation=op,
        )
        return self._with_body(loop, inner, results, op.inputs)

    def _scan(self, number: int, scan: Scan) -> Loop:
        changed = [leaf for leaf in scan.leaves if leaf in self.program.changed]
        roles = ("init", "carry", "next", "final")
        loop = Loop(
            scan.length,
            carry=[CarryLeaf(*(self.node(role, i) for role in roles)) for i in changed],
            stacked=[(self.node("output", i), self.node("stacked", i)) for i in scan.outputs],
            time=self.graph.leaves(("time", number)),
            sites=tuple(name for name in scan.sites if self.program[name].stage == "step"),
        )
        drawn = [self.node("value", name) for name in loop.sites if self.program[name].kind in RANDOM]
        entering = [*loop.time, *(leaf.old for leaf in loop.carry), *drawn]
        self._makers |= dict.fromkeys(entering) | dict.fromkeys(loop.outputs, loop)
        wanted = [*(leaf.new for leaf in loop.carry), *(output for output, _ in loop.stacked)]
        for name in loop.sites:
            own = [("value", name), ("log_weight", name), ("missing", name)]
            wanted += self.arguments(name)
            wanted += self.graph.nodes(label for label in own if label in self.graph)
        return self._with_body(loop, entering, wanted, [leaf.first for leaf in loop.carry])

    def _with_body(
        self, loop: Loop, entering: Sequence[int], wanted: Sequence[int], inputs: Sequence[int]
    ) -> Loop:
        """Complete a loop. Its body is the makers of `wanted` that depend on the values `entering` it."""
        inside = set(entering)
        for item in self.ordered(wanted, set(entering), through_sites=False):
            if not inside.isdisjoint(item.inputs):
                inside.update(item.outputs)
                loop.body.append(item)
        read = [*wanted, *(node for item in loop.body for node in item.inputs)]
        loop.shared = [node for node in dict.fromkeys(read) if node not in inside]
        loop.inputs = (*inputs, *loop.shared)
        return loop

    def ordered(
        self, wanted: Iterable[int | Maker], known: Container[int] = (), through_sites: bool = True
    ) -> list[Any]:
        """The makers of the values `wanted`, each after those of its inputs. A maker stands for its values.

        The search stops at the values `known`. Unless it goes `through_sites`, it also leaves out every
        `Draw` and every scan of NumPyro's, and what lies behind them.
        """
        found = []
        seen = set()
        # A maker is on the stack twice: to have its inputs visited, and then to be put on the list.
        stack = [(one, False) for one in reversed(list(wanted))]
        while stack:
            item, is_ready = stack.pop()
            if is_ready:
                found.append(item)
                continue
            if isinstance(item, int) and item in known:
                continue
            maker = self.maker(item) if isinstance(item, int) else item
            has_sites = isinstance(maker, Draw) or (isinstance(maker, Loop) and maker.operation is None)
            if maker is not None and id(maker) not in seen and (through_sites or not has_sites):
                seen.add(id(maker))
                stack.append((maker, True))
                stack += [(node, False) for node in reversed(maker.inputs)]
        return found

    def sites_behind(self, nodes: Iterable[int]) -> set[str]:
        """The sites outside the scans on which some values depend."""
        return {item.name for item in self.ordered(nodes) if isinstance(item, Draw)}

    def evaluate(self, wanted: Sequence[int], values: dict[int, Any]) -> list[Any]:
        """Compute some values, and add them to `values`, which must hold the sites and scans they read."""
        for item in self.ordered(wanted, values, through_sites=False):
            op: Any = item.operation if isinstance(item, Loop) else item
            arguments = [self._value(node, values) for node in op.inputs]
            if op.primitive is primitives.copy_p:
                results = arguments
            else:
                results = derivatives.bind_with_forward_rule("a site", op.primitive, op.params, *arguments)
            for node, result in zip(op.outputs, results, strict=True):
                values.setdefault(node, result)
        return [self._value(node, values) for node in wanted]

    def _value(self, node: int, values: Mapping[int, Any]) -> Any:
        return self.literals[node] if node in self.literals else values[node]

    def read(self, label: Label, values: dict[int, Any]) -> Any:
        """Compute the pytree under a label, as `evaluate` does."""
        return self.graph.read(label, lambda node: self.evaluate([node], values)[0])

    def as_written(
        self,
        values: dict[int, Any],
        given: Mapping[Label, Any],
        wanted: Sequence[Label],
        choose: Chooser | None = None,
    ) -> dict[Label, Any]:
        """Labelled values of the whole model. Those of a scan's sites have a time axis, in `given` too.

        :param values: the constants. It is extended by the values outside the scans.
        :param choose: gives the value of each random site, once all before it have theirs.
        """
        in_scans = {name for loop in self.scans for name in loop.sites}
        for (role, name), value in given.items():
            if name not in in_scans:
                values.update(self.graph.written((role, name), value))
        names = self.program.names()
        found: dict[Label, Any] = {}
        done = 0
        for scan, loop in zip(self.program.scans, self.scans, strict=True):
            end = scan.position + len(scan.sites)
            self._set_sites([name for name in names[done:end] if name not in in_scans], values, choose)
            found |= self._run_scan(loop, values, given, wanted, choose)
            done = end
        self._set_sites(names[done:], values, choose)
        return found | {label: self.read(label, values) for label in wanted if label not in found}

    def _set_sites(self, names: Iterable[str], values: dict[int, Any], choose: Chooser | None) -> None:
        """Add the values of some sites, in their order: from `choose`, or else as the model computes them."""
        for name in names:
            draw = self.draws.get(name)
            if choose and self.program[name].kind in RANDOM:
                values.update(self.graph.written(("value", name), choose(name, values)))
            elif draw and not all(node in values for node in draw.outputs):
                values.update(zip(draw.outputs, self.evaluate(self.behind(name), values), strict=True))

    def _run_scan(
        self,
        loop: Loop,
        values: dict[int, Any],
        given: Mapping[Label, Any],
        wanted: Sequence[Label],
        choose: Chooser | None,
    ) -> dict[Label, Any]:
        """Add the results of one of NumPyro's scans to `values`, and return what is wanted of its sites."""
        sites: set[Hashable] = set(loop.sites)
        rows = {(role, name): value for (role, name), value in given.items() if name in sites}
        own = [(role, name) for role, name in wanted if name in sites]

        def step(carry: list[Any], inputs: tuple[jax.Array, dict[Label, Any]]) -> Any:
            time, row = inputs
            here = values.copy()
            here[loop.time[0]] = time
            here.update(zip((leaf.old for leaf in loop.carry), carry, strict=True))
            for label, value in row.items():
                here.update(self.graph.written(label, value))
            self._set_sites(loop.sites, here, choose)
            outputs = self.evaluate([output for output, _ in loop.stacked], here)
            following = self.evaluate([leaf.new for leaf in loop.carry], here)
            return following, (outputs, [self.read(label, here) for label in own])

        first = self.evaluate(loop.inputs, values)[: len(loop.carry)]
        times = jnp.arange(loop.length, dtype=jnp.int32)
        last, (outputs, stacked) = lax.scan(step, first, (times, rows))
        values.update(zip(loop.outputs, [*last, *outputs], strict=True))
        return dict(zip(own, stacked, strict=True))


@functools.lru_cache(maxsize=32)
def operations_of(program: Program, unrolls: bool = False) -> Operations:
    """The opened graph of a program."""
    return Operations(program, unrolls)


def described(operations: Operations, node: int) -> str:
    """The operation that makes a value, and the user's line that calls it, for a message."""
    op = operations.caller(node)
    if op is None:
        return "`scan`"
    frames = op.source.frames if op.source else []
    own = next((i for i, frame in enumerate(frames) if not frame.file_name.startswith(_LIBRARIES)), None)
    name = op.params["name"] if op.primitive.name == "jit" else op.primitive.name
    if own is None:
        return f"`{name}`"
    # A mean is a sum in the graph, but the user should read the name of the function that they called.
    functions = (frame.function_name for frame in reversed(frames[:own]))
    called = next((function for function in functions if "<" not in function), "")
    if op.primitive.name.startswith("reduce") and called.strip("_") in ("mean", "std"):
        name = called
    return f"`{name.strip('_')}` at line {frames[own].line_num} of {os.path.basename(frames[own].file_name)}"
