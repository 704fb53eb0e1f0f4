"""Whether two readings of a model compute the same, apart from the rows that the scan hands its step.

The readings may differ in their number of steps, in the dtype of the data and in how gaps are treated,
so their graphs are walked side by side from the labels of interest.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_smc.errors import is_concrete
from numpyro_smc.model.graph import Graph, Label, Mark, identity_of, primitives_in
from numpyro_smc.model.state_space import StateSpace

_TRANSPARENT = ("name", "convert_element_type", "copy")


def mark_law(mark: Mark, name: str, fn: Any) -> None:
    """A `Describer` for `("law", name)`: the arrays that define the site's distribution."""
    numeric = (jax.Array, np.ndarray, np.number, int, float)
    mark(("law", name), [leaf for leaf in jax.tree.leaves(fn) if isinstance(leaf, numeric)], in_place=True)


@functools.lru_cache(maxsize=128)
def rows_of(graph: Graph) -> dict[int, int]:
    """Each value that is one step's row of an array, and that array. The scan's inputs come first."""
    clock, rows = graph.nodes([("time", 0)]), {}
    for op in (op for op in graph.operations if not clock.isdisjoint(op.inputs)):
        if "dynamic_slice" in primitives_in(op) and op.inputs[0] not in clock:
            rows[op.outputs[0]] = op.inputs[0]
        elif all(node in clock or node in graph.constant_nodes for node in op.inputs):
            clock.update(op.outputs)
    return rows


class Expressions:
    """A graph's values as expressions in its constants, its rows and the labels `ends`."""

    def __init__(self, graph: Graph, ends: Iterable[Label]) -> None:
        self.graph = graph
        self.makers = {node: op for op in graph.operations for node in op.outputs}
        self.ends: dict[int, Any] = dict.fromkeys(rows_of(graph), "row")
        self.ends |= {node: label for label in ends if label in graph for node in graph.nodes([label])}
        self.constants = {node: number for number, node in enumerate(graph.constant_nodes)}

    def origin(self, node: int) -> int:
        """The value of which `node` is a copy or a cast."""
        while node not in self.ends and (op := self.makers.get(node)) and op.primitive.name in _TRANSPARENT:
            node = op.inputs[0]
        return node


def _paired_constants(old: Expressions, new: Expressions, label: Label) -> list[tuple[int, int]] | None:
    """The constants that must be equal for the label to be, or None if its expressions differ."""
    starts = old.graph._labels[label][1], new.graph._labels[label][1]
    if len(starts[0]) != len(starts[1]):
        return None
    pending, seen, pairs = list(zip(*starts, strict=True)), set(), []
    while pending:
        one, other = pending.pop()
        one, other = old.origin(one), new.origin(other)
        if (one, other) in seen:
            continue
        seen.add((one, other))
        if one in old.ends or other in new.ends:
            is_same = old.ends.get(one) == new.ends.get(other)
        elif one in old.constants and other in new.constants:
            is_same = old.graph._types[one][0] == new.graph._types[other][0]
            pairs.append((old.constants[one], new.constants[other]))
        elif one in old.makers and other in new.makers:
            is_same = _is_same_operation(old, one, new, other)
            pending += zip(old.makers[one].inputs, new.makers[other].inputs, strict=False)
        else:
            is_same = np.array_equal(
                old.graph._literals.get(one, np.nan), new.graph._literals.get(other, np.nan)
            )
        if not is_same:
            return None
    return pairs


def _is_same_operation(old: Expressions, one: int, new: Expressions, other: int) -> bool:
    def describe(side: Expressions, node: int) -> tuple[Any, Any, Any]:
        op = side.makers[node]
        types = [side.graph._types[operand] for operand in op.inputs]
        options = identity_of({name: value for name, value in op.params.items() if not callable(value)})
        return (op.primitive, op.outputs.index(node), [shape for shape, _ in types]), types, options

    (form, types, options), (new_form, new_types, new_options) = describe(old, one), describe(new, other)
    # Counts turn into floats when a chunk has gaps, and that changes the options.
    return form == new_form and (types != new_types or options == new_options)


@functools.lru_cache(maxsize=128)
def _pairings(old: Graph, new: Graph, wanted: tuple[Label, ...], ends: tuple[Label, ...]) -> list[Any]:
    sides = Expressions(old, ends), Expressions(new, ends)
    return [_paired_constants(*sides, label) for label in wanted]


def agreement(
    old: StateSpace, new: StateSpace, wanted: Sequence[Label], ends: Sequence[Label]
) -> dict[Label, Any]:
    """For each label, whether it is the same function of `ends` and the rows. Traced if constants are."""
    pairings = _pairings(old.program.graph, new.program.graph, tuple(wanted), tuple(ends))
    equal = functools.cache(lambda one, other: are_equal(old.constants[one], new.constants[other]))
    return {
        label: pairs is not None and all_of(equal(*pair) for pair in pairs)
        for label, pairs in zip(wanted, pairings, strict=True)
    }


def are_equal(one: Any, other: Any) -> Any:
    """Whether two arrays hold the same numbers and gaps."""
    if one is other or jax.dtypes.issubdtype(one.dtype, jax.dtypes.extended):
        return True
    if is_concrete((one, other)):
        return np.array_equal(one, other, equal_nan=True)
    return jnp.array_equal(one, other, equal_nan=True)


def all_of(conditions: Iterable[Any]) -> Any:
    """A bool where the answer is known now, and otherwise a traced one."""
    conditions = list(conditions)
    traced = [condition for condition in conditions if not is_concrete(condition)]
    if not all(condition for condition in conditions if is_concrete(condition)):
        return False
    return jnp.stack(traced).all() if traced else True
