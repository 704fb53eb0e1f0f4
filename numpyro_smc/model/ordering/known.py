"""What the data alone fixes in a model's graph: indices, and the places of zeros."""

import functools
from collections.abc import Container, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from numpyro_smc._private import eval_context
from numpyro_smc.errors import is_concrete
from numpyro_smc.model.ordering import rules
from numpyro_smc.model.ordering.operations import CarryLeaf, Loop, Operations
from numpyro_smc.model.tracing.graph import Operation
from numpyro_smc.model.tracing.identity import is_key
from numpyro_smc.model.tracing.primitives import KEEPING_ZEROS


class Known:
    """The values that the data alone fixes, such as indices. It notes which constants were looked at.

    :ivar is_close: whether this serves a close reading, which `elements` describes.
    """

    def __init__(self, operations: Operations, constants: Sequence[Any], is_close: bool) -> None:
        self.operations = operations
        self.is_close = is_close
        self._constants = dict(zip(operations.graph.constant_nodes, constants, strict=True))
        self._values: dict[int, Any] = {}
        self._zeros: dict[int, np.ndarray] = {}
        self.used: dict[int, np.ndarray | None] = {}  # by node; None if it was being traced

    def has(self, nodes: Sequence[int], also: Container[int] = ()) -> bool:
        """Whether the values follow from concrete constants and the values `also`."""
        items = self.operations.ordered(nodes, self._values, through_sites=False)
        made = {node for item in items for node in item.outputs}
        read = {*nodes, *(node for item in items for node in item.inputs)}
        ends = {node for node in read - made if node not in self.operations.literals and node not in also}
        unseen = ends - self._values.keys()
        if not unseen <= self._constants.keys():
            return False
        for node in unseen:
            self.used[node] = concrete(self._constants[node])
            if self.used[node] is not None:
                self._values[node] = self.used[node]
        return ends <= self._values.keys()

    def __call__(self, node: int) -> np.ndarray | None:
        """One value, if it is known."""
        if not self.has([node]):
            return None
        with eval_context():
            return concrete(self.operations.evaluate([node], self._values)[0])

    def zeros(self, node: int) -> np.ndarray:
        """Whether each element of a value is zero whatever the parameters."""
        if node not in self._zeros:
            shape = self.operations.type_at(node).shape
            self._zeros[node] = np.broadcast_to(self._find_zeros(node), shape)
        return self._zeros[node]

    def _find_zeros(self, node: int) -> np.ndarray | bool:
        value = self(node)
        if value is not None:
            return value == 0
        op = self.operations.maker(node)
        if not isinstance(op, Operation):
            return False
        name = op.primitive.name
        if name in KEEPING_ZEROS:
            return functools.reduce(np.logical_or, [self.zeros(op.inputs[i]) for i in KEEPING_ZEROS[name]])
        if name == "add":
            return np.logical_and(*map(self.zeros, op.inputs))
        positions = rules.moved_arguments(op)
        if not positions or not self.has([one for i, one in enumerate(op.inputs) if i not in positions]):
            return False
        flags: list[Any] = [
            self.zeros(one).astype(np.int32) if i in positions else self(one)
            for i, one in enumerate(op.inputs)
        ]
        results = rules.moved(op, flags, [self.operations.type_at(one).shape for one in op.outputs])
        return results[op.outputs.index(node)] == 1

    def looked_up(self, loop: Loop, lookup: Operation, numbers: np.ndarray) -> np.ndarray | None:
        """What a lookup in a loop's body finds among `numbers` in each iteration, if its indices are known.

        Only the part of the loop that computes the indices is run.
        """
        _, *indices = lookup.inputs
        counters, read = self._behind_indices(loop, indices)
        rows = {row: whole for row, whole in loop.rows.items() if row in read}
        inside = [*indices, *(leaf.new for leaf in counters)]
        outside = [*(leaf.first for leaf in counters), *rows.values()]
        if not self.has([*inside, *outside], also={*loop.time, *rows, *(leaf.old for leaf in counters)}):
            return None
        evaluate = self.operations.evaluate

        def step(carry: list[Any], inputs: tuple[Any, dict[int, Any]]) -> tuple[list[Any], jax.Array]:
            time, row = inputs
            values = self._values | dict.fromkeys(loop.time, time) | row
            values.update(zip((leaf.old for leaf in counters), carry, strict=True))
            (found,) = rules.bind_on_numbers(lookup, numbers, *evaluate(indices, values))
            return evaluate([leaf.new for leaf in counters], values), found

        times = np.arange(loop.length, dtype=np.int32)
        arrays = {row: self(whole) for row, whole in rows.items()}
        first = [self(leaf.first) for leaf in counters]
        is_reversed = bool(loop.operation and loop.operation.params["reverse"])
        with eval_context():
            _, stacked = lax.scan(step, first, (times, arrays), reverse=is_reversed)
        found = np.asarray(stacked)[::-1] if is_reversed else np.asarray(stacked)
        return None if (found == rules.ZERO).any() else found

    def _behind_indices(self, loop: Loop, indices: Sequence[int]) -> tuple[list[CarryLeaf], set[int]]:
        """The leaves of the carry on which some indices ever depend, and all nodes on the way."""
        counters: list[CarryLeaf] = []
        while True:
            wanted = [*indices, *(leaf.new for leaf in counters)]
            makers = self.operations.ordered(wanted, through_sites=False)
            read = {*wanted, *(node for item in makers for node in item.inputs)}
            added = [leaf for leaf in loop.carry if leaf.old in read and leaf not in counters]
            if not added:
                return counters, read
            counters += added


def concrete(value: Any) -> np.ndarray | None:
    """A value as a NumPy array, unless it is being traced or holds keys."""
    return np.asarray(value) if is_concrete(value) and not is_key(value) else None
