"""A program's graph with its calls and loops opened, and the evaluation of the model as it was written."""

import functools
import os
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import lax
from jax.extend.core import primitives

from numpyro_smc._private import eval_context, scan_counts
from numpyro_smc.errors import is_concrete
from numpyro_smc.model.analysis.axes import bodies_of
from numpyro_smc.model.tracing import derivatives
from numpyro_smc.model.tracing.graph import Body, Label, Operation
from numpyro_smc.model.tracing.identity import is_key
from numpyro_smc.model.tracing.primitives import CALLS, name_of
from numpyro_smc.model.tracing.program import RANDOM, Program, Scan

_LIBRARIES = tuple(
    os.path.dirname(file) + os.sep
    for file in (jax.__file__, numpyro.__file__, os.path.dirname(os.path.dirname(__file__)))
)


@dataclass(eq=False)
class Loop:
    """NumPyro's scan or JAX's. Its body is made of operations like any other."""

    length: int
    carry: list[tuple[int, int, int, int]]  # for each leaf: at the start, into a step, out of it, at the end
    stacked: list[tuple[int, int]]  # each output of a step, and all of them
    time: tuple[int, ...] = ()
    rows: dict[int, int] = field(default_factory=dict)  # a step's row, and the array of them
    sites: tuple[str, ...] = ()
    operation: Operation | None = None  # of `lax.scan`
    body: list[Any] = field(default_factory=list)  # what changes from one iteration to the next
    shared: list[int] = field(default_factory=list)  # the values from outside that those read
    inputs: tuple[int, ...] = ()

    @property
    def outputs(self) -> tuple[int, ...]:
        """The values that later code sees."""
        return (*(leaf[3] for leaf in self.carry), *(whole for _, whole in self.stacked))


@dataclass(eq=False)
class Draw:
    """A site outside the scans whose value is drawn or given."""

    name: str
    inputs: tuple[int, ...]  # the arrays of its distribution, and its data if it has any
    outputs: tuple[int, ...]


class Operations:
    """What makes each value of a program: an `Operation`, a `Loop` or a `Draw`. Calls are opened."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.graph = program.graph
        self.literals = dict(self.graph.literals)
        self._types = [self.graph.type_at(node) for node in range(self.graph.num_values)]
        self._makers: dict[int, Any] = {}
        self._callers: dict[int, Operation] = {}
        self.draws = {
            site.name: self._draw(site.name)
            for site in program.sites
            if site.stage != "step" and site.kind in (*RANDOM, "fixed")
        }
        self._makers |= {node: draw for draw in self.draws.values() for node in draw.outputs}
        self.scans = [self._scan(number, scan) for number, scan in enumerate(program.scans)]

    def _draw(self, name: str) -> Draw:
        nodes = self.graph.leaves(("value", name))
        return Draw(
            name, self.behind(name) if self.program[name].kind == "fixed" else self.arguments(name), nodes
        )

    def behind(self, name: str) -> tuple[int, ...]:
        """What a site's value is unless it is given: its draw, or the value that fixes it."""
        return tuple(self.graph.maker(node).inputs[0] for node in self.graph.leaves(("value", name)))  # type: ignore[union-attr]

    def type_at(self, node: int) -> jax.ShapeDtypeStruct:
        """The shape and dtype of one value."""
        return self._types[node]

    def node(self, role: str, name: Any) -> int:
        """The one value under a label."""
        return self.graph.leaves((role, name))[0]

    def arguments(self, name: str) -> tuple[int, ...]:
        """A site's `Parts`, then its data unless it is latent. Nothing if it has no parts."""
        if ("parts", name) not in self.graph:
            return ()
        data = () if self.program[name].kind == "latent" else self.graph.leaves(("data", name))
        return (*self.graph.leaves(("parts", name)), *data)

    def caller(self, node: int) -> Operation | None:
        """The operation of the graph as it was traced, within which a value is computed."""
        return self._callers.get(node) or self.graph.written_call(node)

    def maker(self, node: int) -> Any:
        """What makes a value. None for a constant, and for what enters a loop's body."""
        if node not in self._makers and (op := self.graph.maker(node)):
            self._add(op, self.graph.written_call(op.outputs[0]) or op)
        return self._makers.get(node)

    def _add(self, op: Operation, caller: Operation) -> None:
        self._callers |= dict.fromkeys(op.outputs, caller)
        if name_of(op) in CALLS:
            for old, new in zip(self._inlined(bodies_of(op)[0], op.inputs, caller), op.outputs, strict=True):
                self._makers.setdefault(new, Operation(primitives.copy_p, {}, (old,), (new,), None))
            return
        made = self._lax_scan(op, caller) if name_of(op) == "scan" else op
        for node in op.outputs:
            self._makers.setdefault(node, made)

    def _new(self, kind: jax.ShapeDtypeStruct) -> int:
        self._types.append(kind)
        return len(self._types) - 1

    def _inlined(self, body: Body, inputs: Sequence[int], caller: Operation) -> list[int]:
        nodes = dict(zip(body.inputs, inputs, strict=True))
        nodes |= {node: self._new(body.type_at(node)) for node in range(len(body.types)) if node not in nodes}
        self.literals |= {nodes[node]: value for node, value in body.constants.items()}
        for op in body.operations:
            inputs, outputs = (tuple(nodes[node] for node in part) for part in (op.inputs, op.outputs))
            self._add(op._replace(inputs=inputs, outputs=outputs), caller)
        return [nodes[node] for node in body.outputs]

    def _lax_scan(self, op: Operation, caller: Operation) -> Loop:
        (body,) = bodies_of(op)
        constants, carried = scan_counts(op.params)
        inner = [self._new(body.type_at(node)) for node in body.inputs[constants:]]
        results = self._inlined(body, [*op.inputs[:constants], *inner], caller)
        loop = Loop(
            op.params["length"],
            list(zip(op.inputs[constants:], inner, results[:carried], op.outputs, strict=False)),
            list(zip(results, op.outputs, strict=True))[carried:],
            rows=dict(zip(inner[carried:], op.inputs[constants + carried :], strict=True)),
            operation=op,
        )
        return self._closed(loop, inner, results, op.inputs)

    def _scan(self, number: int, scan: Scan) -> Loop:
        changed = [leaf for leaf in scan.leaves if leaf in self.program.changed]
        loop = Loop(
            scan.length,
            [tuple(self.node(role, i) for role in ("init", "carry", "next", "final")) for i in changed],  # type: ignore[misc]
            [(self.node("output", i), self.node("stacked", i)) for i in scan.outputs],
            self.graph.leaves(("time", number)),
            sites=tuple(name for name in scan.sites if self.program[name].stage == "step"),
        )
        drawn = [self.node("value", name) for name in loop.sites if self.program[name].kind in RANDOM]
        entering = [*loop.time, *(leaf[1] for leaf in loop.carry), *drawn]
        self._makers |= dict.fromkeys(entering) | dict.fromkeys(loop.outputs, loop)
        wanted = [*(leaf[2] for leaf in loop.carry), *(output for output, _ in loop.stacked)]
        for name in loop.sites:
            wanted += self.arguments(name)
            roles = ("value", "log_weight", "missing")
            wanted += self.graph.nodes((role, name) for role in roles if (role, name) in self.graph)
        return self._closed(loop, entering, wanted, [leaf[0] for leaf in loop.carry])

    def _closed(self, loop: Loop, entering: Sequence[int], wanted: Sequence[int], inputs: Any) -> Loop:
        loop.body, loop.shared = self.split(entering, wanted)
        loop.inputs = (*inputs, *loop.shared)
        return loop

    def split(self, entering: Iterable[int], wanted: Sequence[int]) -> tuple[list[Any], list[int]]:
        """The makers of `wanted` that depend on the values `entering`, and the other values they read."""
        inside = set(entering)
        body = []
        for item in self.ordered(wanted, set(inside), through_sites=False):
            if not inside.isdisjoint(item.inputs):
                inside.update(item.outputs)
                body.append(item)
        read = [*wanted, *(node for item in body for node in item.inputs)]
        return body, [node for node in dict.fromkeys(read) if node not in inside]

    def ordered(
        self, wanted: Iterable[Any], known: Container[int] = (), through_sites: bool = True
    ) -> list[Any]:
        """What makes the values `wanted`, each after its inputs. A maker may stand for its values."""
        found: list[Any] = []
        seen = set()
        stack = [(one, False) for one in reversed(list(wanted))]
        while stack:
            one, is_ready = stack.pop()
            item = (None if one in known else self.maker(one)) if isinstance(one, int) else one
            has_sites = isinstance(item, Draw) or (isinstance(item, Loop) and item.operation is None)
            if is_ready:
                found.append(item)
            elif item is not None and id(item) not in seen and (through_sites or not has_sites):
                seen.add(id(item))
                stack += [(item, True), *((node, False) for node in reversed(item.inputs))]
        return found

    def sites_behind(self, nodes: Iterable[int]) -> set[str]:
        """The sites outside the scans on which some values depend."""
        return {item.name for item in self.ordered(nodes) if isinstance(item, Draw)}

    def evaluate(self, wanted: Sequence[int], values: dict[int, Any]) -> list[Any]:
        """Some values, from `values`, which is extended. It must hold the sites and scans that they read."""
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
        """The pytree under a label, by `evaluate`."""
        return self.graph.read(label, lambda node: self.evaluate([node], values)[0])

    def as_written(
        self,
        values: dict[int, Any],
        given: Mapping[Label, Any],
        wanted: Sequence[Label],
        choose: Callable[[str, dict[int, Any]], Any] | None = None,
    ) -> dict[Label, Any]:
        """Labelled values of the whole model. Those of a scan's sites have a time axis, in `given` too.

        :param values: the constants. It is extended by the values outside the scans.
        :param choose: gives the value of each random site, once all before it have theirs.
        """
        program = self.program
        found = dict[Label, Any]()
        owner: dict[Any, Loop] = {name: loop for loop in self.scans for name in loop.sites}

        def run(names: Iterable[str], values: dict[int, Any]) -> None:
            for name in names:
                if choose and program[name].kind in RANDOM:
                    values.update(self.graph.written(("value", name), choose(name, values)))
                elif name in self.draws and not all(node in values for node in self.draws[name].outputs):
                    values.update(
                        zip(self.draws[name].outputs, self.evaluate(self.behind(name), values), strict=True)
                    )

        def run_scan(loop: Loop) -> None:
            rows = {label: value for label, value in given.items() if owner.get(label[1]) is loop}
            own = [label for label in wanted if owner.get(label[1]) is loop]

            def step(carry: list[Any], inputs: Any) -> Any:
                here = values.copy()
                here[loop.time[0]] = inputs[0]
                here.update(zip((leaf[1] for leaf in loop.carry), carry, strict=True))
                for label, row in inputs[1].items():
                    here.update(self.graph.written(label, row))
                run(loop.sites, here)
                outputs = self.evaluate([output for output, _ in loop.stacked], here)
                following = self.evaluate([leaf[2] for leaf in loop.carry], here)
                return following, (outputs, [self.read(label, here) for label in own])

            first = self.evaluate(loop.inputs, values)[: len(loop.carry)]
            times = jnp.arange(loop.length, dtype=jnp.int32)
            last, (outputs, stacked) = lax.scan(step, first, (times, rows))
            values.update(zip(loop.outputs, [*last, *outputs], strict=True))
            found.update(zip(own, stacked, strict=True))

        for label in (label for label in given if label[1] not in owner):
            values.update(self.graph.written(label, given[label]))
        names = program.names()
        done = 0
        for scan, loop in zip(program.scans, self.scans, strict=True):
            end = scan.position + len(scan.sites)
            run((name for name in names[done:end] if name not in owner), values)
            run_scan(loop)
            done = end
        run(names[done:], values)
        return found | {label: self.read(label, values) for label in wanted if label not in found}


@functools.lru_cache(maxsize=32)
def operations_of(program: Program) -> Operations:
    """The opened graph of a program."""
    return Operations(program)


class Known:
    """The values that the data alone fixes, such as indices. It notes which constants were looked at."""

    def __init__(self, operations: Operations, constants: Sequence[Any]) -> None:
        self.operations = operations
        self._constants = dict(zip(operations.graph.constant_nodes, constants, strict=True))
        self._values: dict[int, Any] = {}
        self.used: dict[int, np.ndarray | None] = {}  # by node; None if it was being traced

    def has(self, nodes: Sequence[int], also: Container[int] = ()) -> bool:
        """Whether the values follow from concrete constants and the values `also`."""
        items = self.operations.ordered(nodes, self._values, through_sites=False)
        made = {node for item in items for node in item.outputs}
        read = [*nodes, *(node for item in items for node in item.inputs)]
        ends = {
            node for node in read if not (node in made or node in self.operations.literals or node in also)
        }
        if not ends - self._values.keys() <= self._constants.keys():
            return False
        for node in ends - self._values.keys():
            self.used[node] = concrete(self._constants[node])
        self._values |= {node: self.used[node] for node in ends if self.used.get(node) is not None}
        return ends <= self._values.keys()

    def __call__(self, node: int) -> np.ndarray | None:
        """One value, if it is known."""
        if not self.has([node]):
            return None
        with eval_context():
            return concrete(self.operations.evaluate([node], self._values)[0])

    def values(self) -> dict[int, Any]:
        """All that `has` has found so far."""
        return dict(self._values)


def concrete(value: Any) -> np.ndarray | None:
    """A value as a NumPy array, unless it is being traced or holds keys."""
    return np.asarray(value) if is_concrete(value) and not is_key(value) else None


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
    called = next((frame.function_name for frame in frames[:own][::-1] if "<" not in frame.function_name), "")
    name = called if op.primitive.name.startswith("reduce") and called.strip("_") in ("mean", "std") else name
    return f"`{name.strip('_')}` at line {frames[own].line_num} of {os.path.basename(frames[own].file_name)}"
