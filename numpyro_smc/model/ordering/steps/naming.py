"""The names of the derived model's sites and carry, and where the model's own sites lie among them."""

import math
from collections.abc import Mapping

import jax
import numpy as np

from numpyro_smc.model.ordering.form import Placement, SiteLayout, stacked_layout
from numpyro_smc.model.ordering.innovations import Innovations
from numpyro_smc.model.ordering.paths import pattern_of
from numpyro_smc.model.ordering.steps.rows import Rows
from numpyro_smc.model.ordering.units import Unit


class Naming:
    """A site keeps its name if its rows are its value as it is. Any other gets a name such as `"z[t]"`.

    :ivar names: the name in the derived step, for each unit of a site, and for each site of a scan.
    :ivar observed: where the observed sites lie, which keep their names whatever their rows.
    :ivar hidden: the deterministic sites that the derived model adds, which `stepping` enters as keys.
    """

    def __init__(self, rows: Rows) -> None:
        self.elements = rows.elements
        self.rows = rows
        self.program = rows.elements.program
        self.placements: list[Placement] = []
        self.observed: list[Placement] = []
        self.hidden: dict[str, None] = {}
        self.names: dict[Unit | str, str] = {}
        for unit in rows.units:
            if unit.kind == "loop":
                self._name_sites_of(unit)
            elif unit.name:
                self.names[unit] = self._name(unit)

    @property
    def layout(self) -> SiteLayout:
        """Where the model's sites lie, once the derived model has been traced."""
        return stacked_layout(self.program)._replace(
            placements=tuple(self.placements), hidden=tuple(self.hidden)
        )

    @property
    def carry_names(self) -> tuple[str, ...]:
        """For messages: the site or operation behind each buffer, and then behind each scan's carry."""
        rows = self.rows
        units = [unit for (unit, _), depth in zip(rows.sources, rows.depths, strict=True) if depth]
        units += [unit for unit in rows.units if unit.kind == "loop" for _ in unit.detail.carry]
        return tuple(unit.name or self._operation_name(unit) for unit in units)

    def _operation_name(self, unit: Unit) -> str:
        name, _, _ = self.elements.description(unit).partition(" at ")
        return name.strip("`")

    def _name(self, unit: Unit) -> str:
        members = self.rows.members[unit]
        slots = self.rows.slots[unit]
        # Two members are a path and its start. More are the numbered sites of a Python loop.
        name = pattern_of(unit.name) if len(members) > 2 and self.elements.unrolled else unit.name
        if unit.kind == "term":
            return self._unused(f"{name} (term)")
        event = unit.outputs[0].shape[1:] if unit.outputs else ()
        if unit.kind == "observed":
            event = unit.detail.event_shape
        is_joint = isinstance(unit.detail, Innovations) and not unit.detail.is_diagonal
        shape = (len(slots), slots[0].size) if is_joint else (*slots.shape, *event)
        # Sorting the slots puts the padding first, and then the slot of each block in turn.
        num_padded = (slots < 0).sum()
        slot_of_block = np.argsort(slots.ravel(), kind="stable")[num_padded:]
        places = slot_of_block[:, None] * math.prod(event) + np.arange(math.prod(event))
        parts = np.split(places, np.cumsum([one.size for one in members])[:-1])
        own = {one.name: part.reshape((*one.grid, *event)) for one, part in zip(members, parts, strict=True)}
        if unit.kind == "observed":
            self.observed += _placements(self._unused(name), own, shape)
            return self._unused(name)
        return self._placed(name, own, shape)

    def _name_sites_of(self, loop: Unit) -> None:
        for name in loop.sites:
            self.names[name] = name
            kind = self.program.graph.type_of(("value", name))
            if self.program[name].kind != "observed" and isinstance(kind, jax.ShapeDtypeStruct):
                self.names[name] = self._placed(name, *self._in_loop(loop, name, kind.shape))
            elif ("parts", name) in self.program.graph and not self.program[name].is_factor:
                parts = self.program.graph.type_of(("parts", name))
                shape = (*parts.batch_shape, *parts.event_shape)
                self.observed += _placements(name, *self._in_loop(loop, name, shape))

    def _in_loop(
        self, loop: Unit, name: str, single: tuple[int, ...]
    ) -> tuple[dict[str, np.ndarray], tuple[int, ...]]:
        """The places of a scan's site, whose shape in one step is `single`, and the shape of its rows."""
        shape = (self.rows.num_steps, *single)
        return {name: np.arange(math.prod(shape)).reshape(shape)[loop.times]}, shape

    def _placed(self, name: str, places: Mapping[str, np.ndarray], shape: tuple[int, ...]) -> str:
        """The name for rows of this shape, in which the elements of some sites lie at these `places`."""
        in_order = np.arange(math.prod(shape)).reshape(shape)
        if name in places and np.array_equal(places[name], in_order):
            return name
        name = self._unused(f"{name}[t]")
        self.placements += _placements(name, places, shape)
        return name

    def _unused(self, name: str) -> str:
        while name in self.names.values():
            name += "'"
        return name


def _placements(row_name: str, places: Mapping[str, np.ndarray], shape: tuple[int, ...]) -> list[Placement]:
    return [
        Placement(own, index.shape, row_name, shape, index.astype(np.int32).tobytes())
        for own, index in places.items()
    ]
