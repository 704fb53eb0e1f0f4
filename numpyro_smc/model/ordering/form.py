"""Between the steps of a derived model and the sites as the user wrote them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_smc.errors import is_concrete
from numpyro_smc.model.ordering.operations import operations_of
from numpyro_smc.model.tracing.graph import Label
from numpyro_smc.model.tracing.program import Program


class Placement(NamedTuple):
    """Where the elements of one of the model's sites lie among the rows of a site of the step."""

    name: str
    shape: tuple[int, ...]
    row_name: str
    rows_shape: tuple[int, ...]  # (S, ...)
    places: bytes  # of int32, so that it can be hashed

    @property
    def positions(self) -> np.ndarray:
        """For each element of the site, its place in the flattened rows."""
        return np.frombuffer(self.places, np.int32).reshape(self.shape)


class Layout(NamedTuple):
    """The sites whose rows are not their value as it is. Such rows have names of their own.

    This is plain data, which a pickled result keeps. Both conversions leave alone what is converted already.
    """

    placements: tuple[Placement, ...] = ()
    hidden: tuple[str, ...] = ()  # states that the model does not record

    def own(self, sites: Mapping[str, Any]) -> dict[str, Any]:
        """Sites under the model's names and in its shapes. Leading axes, such as those of draws, stay."""
        found = {name: value for name, value in sites.items() if name not in self.hidden}
        flattened = {}
        for one in (one for one in self.placements if one.row_name in sites):
            if one.row_name not in flattened:
                rows = found.pop(one.row_name)
                rows = np.asarray(rows) if is_concrete(rows) else rows  # JAX would compile for each site
                flattened[one.row_name] = rows.reshape(*rows.shape[: rows.ndim - len(one.rows_shape)], -1)
            found[one.name] = jnp.asarray(flattened[one.row_name][..., one.positions])
        return found

    def stepwise(self, sites: Mapping[str, Any]) -> dict[str, Any]:
        """The reverse. Padding repeats real elements. Rows that lack any of their sites are left out."""
        found = dict(sites)
        groups = dict[str, list[Placement]]()
        for one in self.placements:
            groups.setdefault(one.row_name, []).append(one)
        for row_name, members in groups.items():
            if not all(one.name in found for one in members):
                continue
            values = [found.pop(one.name) for one in members]
            xp: Any = np if is_concrete(values) else jnp
            leading = np.shape(values[0])[: np.ndim(values[0]) - len(members[0].shape)]
            joined = xp.concatenate([xp.reshape(xp.asarray(value), (*leading, -1)) for value in values], -1)
            shape = members[0].rows_shape
            index = np.full(math.prod(shape), -1).reshape(shape[0], -1)
            index.flat[np.concatenate([one.positions.ravel() for one in members])] = np.arange(
                joined.shape[-1]
            )
            fullest = np.maximum(index[(index >= 0).sum(1).argmax()], 0)  # a whole event, such as a simplex
            found[row_name] = jnp.asarray(joined[..., np.where(index >= 0, index, fullest).reshape(shape)])
        return found


class Constants(dict[int, Any]):
    """Values of a graph by their node, with constants taken out of their stacks when they are first read."""

    stacks: Mapping[int, tuple[Any, int]]  # by node: its stack and its place there

    def __missing__(self, node: int) -> Any:
        stack, place = self.stacks[node]
        return stack[place]

    def copy(self) -> "Constants":
        """Another that can be extended on its own."""
        copied = Constants(self)
        copied.stacks = self.stacks
        return copied


@dataclass(frozen=True)
class Form:
    """The model as it was written. Its constants are the first of the derived model's."""

    written: Program
    layout: Layout = Layout()  # noqa: RUF009
    # A Python loop has constants for each round, too many to pass one by one. Their positions, by stack.
    stacks: tuple[tuple[int, ...], ...] = ()
    description: str = ""

    def type_of(self, name: str) -> jax.ShapeDtypeStruct:
        """The shape and dtype of one of the model's own sites."""
        single = self.written.graph.type_of(("value", name))
        return jax.ShapeDtypeStruct((*self.steps_of(name), *single.shape), single.dtype)

    def steps_of(self, name: str) -> tuple[int, ...]:
        """The length of a site's scan, if it is in one."""
        return tuple(loop.length for loop in operations_of(self.written).scans if name in loop.sites)

    def packed(self, constants: Sequence[Any]) -> list[Any]:
        """The constants of `written`, as the derived model takes them."""
        groups = [[constants[i] for i in stack] for stack in self.stacks]
        stacked = [
            np.stack(group) if is_concrete(group) and len(group) > 1 else jnp.stack(group) for group in groups
        ]
        return stacked if self.stacks else list(constants)

    def values(self, constants: Sequence[Any]) -> Constants:
        """The constants of `written` by their nodes, from those of the derived model."""
        nodes = self.written.graph.constant_nodes
        found = Constants(() if self.stacks else zip(nodes, constants, strict=False))
        pairs = zip(self.stacks, constants, strict=False)
        found.stacks = {nodes[i]: (array, place) for stack, array in pairs for place, i in enumerate(stack)}
        return found

    def evaluate(
        self,
        constants: Sequence[Any],
        given: Mapping[Label, Any],
        wanted: Sequence[Label],
        choose: Callable[..., Any] | None = None,
    ) -> dict[Any, Any]:
        """Labelled values of the model as written, as in `Operations.as_written`."""
        return operations_of(self.written).as_written(self.values(constants), given, wanted, choose)
