"""Whether two readings of a model compute the same, apart from the rows that the scan hands its step.

The readings may differ in their number of steps, in the dtype of the data and in how gaps are treated,
so their graphs are walked side by side from the labels of interest.
"""

import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from numpyro_smc.errors import is_concrete
from numpyro_smc.model.resuming.ending import Ending
from numpyro_smc.model.resuming.outline import Outline, outline_of
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Label, Mark
from numpyro_smc.model.tracing.primitives import COPYING

Condition = bool | np.bool_ | Array  # it is traced where the answer depends on values that are being traced


def mark_law(mark: Mark, name: str, fn: Distribution) -> None:
    """A `Describer` for `("law", name)`: the arrays that define the site's distribution."""
    mark(("law", name), list(_numbers_in(fn)), in_place=True)


def _numbers_in(part: Any) -> Iterator[ArrayLike]:
    for leaf in jax.tree.leaves(part, is_leaf=lambda node: isinstance(node, Distribution)):
        if isinstance(leaf, Distribution):
            # A dict is flattened in order of its keys, while NumPyro's own order differs between processes.
            yield from _numbers_in({key: vars(leaf).get(key) for key in leaf.gather_pytree_data_fields()})
        elif isinstance(leaf, jax.Array | np.ndarray | np.number | int | float):
            yield leaf


class Expressions:
    """An outline's values as expressions in its constants, its rows and the labels `ends`."""

    def __init__(self, outline: Outline, ends: Iterable[Label]) -> None:
        self.types = outline.types
        self.labels = dict(outline.labels)
        self.literals = dict(outline.literals)
        self.makers = {node: step for step in outline.steps for node in step.outputs}
        self.ends: dict[int, Any] = dict.fromkeys(outline.rows, "row")
        self.ends |= {node: label for label in ends for node in self.labels.get(label, ())}
        self.constants = {node: number for number, node in enumerate(outline.constants)}

    def shape_of(self, node: int) -> tuple[int, ...]:
        """The shape of one value."""
        shape, _ = self.types[node]
        return shape

    def origin(self, node: int) -> int:
        """The value of which `node` is a copy or a cast."""
        while node not in self.ends and node in self.makers and self.makers[node].name in COPYING:
            node = self.makers[node].inputs[0]
        return node


def _paired_constants(old: Expressions, new: Expressions, label: Label) -> list[tuple[int, int]] | None:
    """The constants that must be equal for the label to be, or None if its expressions differ."""
    if len(old.labels[label]) != len(new.labels[label]):
        return None
    pending = list(zip(old.labels[label], new.labels[label], strict=True))
    seen = set()
    pairs = []
    while pending:
        one, other = pending.pop()
        one = old.origin(one)
        other = new.origin(other)
        if (one, other) in seen:
            continue
        seen.add((one, other))
        if one in old.ends or other in new.ends:
            is_same = old.ends.get(one) == new.ends.get(other)
        elif one in old.constants and other in new.constants:
            is_same = old.shape_of(one) == new.shape_of(other)
            pairs.append((old.constants[one], new.constants[other]))
        elif one in old.makers and other in new.makers:
            is_same = _is_same_operation(old, one, new, other)
            pending += zip(old.makers[one].inputs, new.makers[other].inputs, strict=False)
        else:
            is_same = one in old.literals and old.literals[one] == new.literals.get(other)
        if not is_same:
            return None
    return pairs


def _is_same_operation(old: Expressions, one: int, new: Expressions, other: int) -> bool:
    """Whether two values are the same result of the same operation, on operands of the same shapes."""
    old_step = old.makers[one]
    new_step = new.makers[other]
    if old_step.name != new_step.name or old_step.outputs.index(one) != new_step.outputs.index(other):
        return False
    if list(map(old.shape_of, old_step.inputs)) != list(map(new.shape_of, new_step.inputs)):
        return False
    # Counts turn into floats when a chunk has gaps, and that changes the options.
    old_types = [old.types[node] for node in old_step.inputs]
    new_types = [new.types[node] for node in new_step.inputs]
    return old_types != new_types or old_step.options == new_step.options


@functools.lru_cache(maxsize=128)
def _pairings(
    old: Outline, new: Outline, wanted: tuple[Label, ...], ends: tuple[Label, ...]
) -> list[list[tuple[int, int]] | None]:
    """The `_paired_constants` of each label."""
    before = Expressions(old, ends)
    now = Expressions(new, ends)
    return [_paired_constants(before, now, label) for label in wanted]


def agreement(
    old: Ending, new: StateSpace, wanted: Sequence[Label], ends: Sequence[Label]
) -> dict[Label, Condition]:
    """For each label, whether both readings compute it by the same function of `ends` and the rows."""
    pairings = _pairings(old.outline, outline_of(new.program.graph), tuple(wanted), tuple(ends))
    equal = functools.cache(lambda one, other: are_equal(old.constants[one], new.constants[other]))
    return {
        label: pairs is not None and all_of(equal(*pair) for pair in pairs)
        for label, pairs in zip(wanted, pairings, strict=True)
    }


def are_equal(one: Any, other: Any) -> Condition:
    """Whether two arrays hold the same numbers and gaps. None stands for any random key."""
    if one is other or one is None:
        return True
    if is_concrete((one, other)):
        return np.array_equal(one, other, equal_nan=True)
    return jnp.array_equal(one, other, equal_nan=True)


def all_of(conditions: Iterable[Condition]) -> Condition:
    """Whether all conditions hold: a Python bool if that is known now, and otherwise a traced one."""
    conditions = list(conditions)
    traced = [condition for condition in conditions if not is_concrete(condition)]
    if not all(condition for condition in conditions if is_concrete(condition)):
        return False
    return jnp.stack(traced).all() if traced else True
