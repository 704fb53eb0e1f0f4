"""Converts between the steps of a derived model and the sites as the user wrote them."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_smc.errors import is_concrete
from numpyro_smc.model.ordering.operations import Chooser, operations_of
from numpyro_smc.model.tracing.graph import Label
from numpyro_smc.model.tracing.program import Program, Stack, labels


class Placement(NamedTuple):
    """Where the elements of one of the model's sites lie among the rows of a site of the step."""

    name: str  # the model's own site
    shape: tuple[int, ...]  # its shape
    row_name: str  # the site of the derived step that holds its elements
    rows_shape: tuple[int, ...]  # the shape (S, ...) of that site's rows in all steps
    places: bytes  # the `positions` as bytes of int32, so that they can be hashed

    @property
    def positions(self) -> np.ndarray:
        """For each element of the site, its place in the flattened rows."""
        return np.frombuffer(self.places, np.int32).reshape(self.shape)


class SiteLayout(NamedTuple):
    """The sites whose rows are not their value as it is. Such rows have names of their own.

    This is plain data, which a pickled result keeps. Both conversions leave alone what is converted already.
    """

    placements: tuple[Placement, ...] = ()  # one for each such site
    hidden: tuple[str, ...] = ()  # the states that the derived model records, but the model itself does not
    stacks: tuple[tuple[Stack, tuple[int, ...]], ...] = ()  # the sites of sub-steps, with a member's shape

    def own(self, sites: Mapping[str, Any]) -> dict[str, Any]:
        """Sites under the model's names and in its shapes. Leading axes, such as those of draws, stay."""
        found = {name: value for name, value in sites.items() if name not in self.hidden}
        flattened = {}
        for one in self.placements:
            if one.row_name not in sites:
                continue
            if one.row_name not in flattened:
                rows = found.pop(one.row_name)
                if is_concrete(rows):
                    rows = np.asarray(rows)  # JAX would compile the indexing for each site
                leading = rows.shape[: rows.ndim - len(one.rows_shape)]
                flattened[one.row_name] = rows.reshape(*leading, -1)
            found[one.name] = jnp.asarray(flattened[one.row_name][..., one.positions])
        for stack, shape in self.stacks:
            if all(name in found for name in stack.members):
                found[stack.name] = _joined(stack, [found.pop(name) for name in stack.members], len(shape))
        return found

    def stepwise(self, sites: Mapping[str, Any]) -> dict[str, Any]:
        """The reverse of `own`. Sites stay as they are if another that shares their rows is absent."""
        found = dict(sites)
        for stack, shape in self.stacks:
            if stack.name in found:
                found |= _members(stack, found.pop(stack.name), len(shape))
        groups: dict[str, list[Placement]] = {}
        for one in self.placements:
            groups.setdefault(one.row_name, []).append(one)
        for row_name, members in groups.items():
            if all(one.name in found for one in members):
                found[row_name] = _as_rows(members, [found.pop(one.name) for one in members])
        return found


def _joined(stack: Stack, members: Sequence[Any], rank: int) -> jax.Array:
    """Stack the values of all members, with the axes of the sub-steps before their last `rank`."""
    xp: Any = np if is_concrete(members) else jnp
    shape = np.shape(members[0])
    axis = len(shape) - rank
    return jnp.asarray(xp.stack(members, axis).reshape(*shape[:axis], *stack.shape, *shape[axis:]))


def _members(stack: Stack, whole: Any, rank: int) -> dict[str, Any]:
    """The reverse of `_joined`."""
    own_axes = (slice(None),) * rank
    indices = np.ndindex(stack.shape)
    return {name: whole[(..., *index, *own_axes)] for name, index in zip(stack.members, indices, strict=True)}


def _as_rows(members: Sequence[Placement], values: Sequence[Any]) -> jax.Array:
    """The rows (..., S, ...) that hold the values of some sites. Their padding repeats real elements."""
    xp: Any = np if is_concrete(values) else jnp
    leading = np.shape(values[0])[: np.ndim(values[0]) - len(members[0].shape)]
    joined = xp.concatenate([xp.reshape(xp.asarray(value), (*leading, -1)) for value in values], -1)
    shape = members[0].rows_shape
    positions = np.concatenate([one.positions.ravel() for one in members])
    index = np.full(math.prod(shape), -1).reshape(shape[0], -1)
    index.flat[positions] = np.arange(joined.shape[-1])
    # Padding copies the fullest row, so that it holds whole events, such as a simplex.
    fullest = np.maximum(index[(index >= 0).sum(1).argmax()], 0)
    index = np.where(index >= 0, index, fullest)
    return jnp.asarray(joined[..., index.reshape(shape)])


def stacked_layout(program: Program) -> SiteLayout:
    """The layout that only joins the sub-steps of a program's sites."""
    shapes = (program.graph.type_of(("value", stack.members[0])).shape for stack in program.stacks)
    return SiteLayout(stacks=tuple(zip(program.stacks, shapes, strict=True)))


class Constants(dict[int, Any]):
    """Values of a graph by their node, with constants taken out of their packs when they are first read."""

    packs: Mapping[int, tuple[Any, int]]  # for each such node, its pack and its place there

    def __missing__(self, node: int) -> Any:
        pack, place = self.packs[node]
        return pack[place]

    def copy(self) -> "Constants":
        """A copy that can be extended on its own."""
        copied = Constants(self)
        copied.packs = self.packs
        return copied


@dataclass(frozen=True)
class Form:
    """The model as it was written. Its constants are the first of the derived model's."""

    traced: Program  # the program before it was put in time order
    layout: SiteLayout = SiteLayout()  # noqa: RUF009
    # A Python loop has constants for each round, too many to pass one by one. So those of one shape and
    # dtype are packed, and this has their positions for each pack. It is empty for other models.
    packs: tuple[tuple[int, ...], ...] = ()
    description: str = ""  # how the model was put in time order, in words
    observed: tuple[Placement, ...] = ()  # as in `layout`, for observed sites, whose rows no result holds

    @property
    def written(self) -> Program:
        """The program with the model's own sites."""
        return self.traced.written

    def type_of(self, name: str) -> jax.ShapeDtypeStruct:
        """The shape and dtype of one of the model's own sites."""
        single = self.written.graph.type_of(("value", name))
        return jax.ShapeDtypeStruct((*self.steps_of(name), *single.shape), single.dtype)

    def steps_of(self, name: str) -> tuple[int, ...]:
        """The shape (T,) of the time axis of a site in a scan, or () for any other site."""
        member = next((stack.members[0] for stack in self.traced.stacks if stack.name == name), name)
        return tuple(loop.length for loop in operations_of(self.traced).scans if member in loop.sites)

    def packed(self, constants: Sequence[Any]) -> list[Any]:
        """The constants of `written`, as the derived model takes them."""
        if not self.packs:
            return list(constants)
        groups = [[constants[i] for i in pack] for pack in self.packs]
        return [
            np.stack(group) if is_concrete(group) and len(group) > 1 else jnp.stack(group) for group in groups
        ]

    def values(self, constants: Sequence[Any]) -> Constants:
        """The constants of `written` by their nodes, from those of the derived model."""
        nodes = self.written.graph.constant_nodes
        found = Constants(() if self.packs else zip(nodes, constants, strict=False))
        pairs = zip(self.packs, constants, strict=False)
        found.packs = {nodes[i]: (array, place) for pack, array in pairs for place, i in enumerate(pack)}
        return found

    def evaluate(
        self,
        constants: Sequence[Any],
        given: Mapping[Label, Any],
        wanted: Sequence[Label],
        choose: Chooser | None = None,
    ) -> dict[Any, Any]:
        """Labelled values of the model as written, as in `Operations.as_written`."""
        stacks: dict[Hashable, Stack] = {stack.name: stack for stack in self.traced.stacks}

        def rank(role: str, stack: Stack) -> int:
            return self.traced.graph.type_of((role, stack.members[0])).ndim

        by_member: dict[Label, Any] = {}
        for (role, name), value in given.items():
            parts = (
                _members(stacks[name], value, rank(role, stacks[name])) if name in stacks else {name: value}
            )
            by_member |= {(role, member): part for member, part in parts.items()}
        members = {
            (role, name): labels(role, stacks[name].members) for role, name in wanted if name in stacks
        }
        needed = [member for label in wanted for member in members.get(label, [label])]
        found = operations_of(self.traced).as_written(self.values(constants), by_member, needed, choose)
        for (role, name), own in members.items():
            found[role, name] = _joined(stacks[name], [found[one] for one in own], rank(role, stacks[name]))
        return {label: found[label] for label in wanted}
