"""The names of the derived model's sites and carry, and where the model's own sites lie among them."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from numpyro_smc.model.ordering.elements import Elements
from numpyro_smc.model.ordering.form import Layout, Placement
from numpyro_smc.model.ordering.innovations import Innovations
from numpyro_smc.model.ordering.paths import pattern_of
from numpyro_smc.model.ordering.rows import Rows
from numpyro_smc.model.ordering.units import Unit


class Naming:
    """A site keeps its name if its rows are its value as it is. Any other gets a name such as `"z[t]"`."""

    def __init__(self, elements: Elements, members: Mapping[Unit, list[Unit]], rows: Rows) -> None:
        self.elements = elements
        self.members = members
        self.rows = rows
        self.program = elements.program
        self.placements: list[Placement] = []
        self.hidden: dict[str, None] = {}
        self.names: dict[Any, str] = {}  # in the step, by unit, or by site of a scan
        for unit in rows.units:
            if unit.kind == "loop":
                self._name_sites_of(unit)
            elif unit.name:
                self._name(unit)

    @property
    def layout(self) -> Layout:
        """Where the model's sites lie, once the derived model has been traced."""
        return Layout(tuple(self.placements), tuple(self.hidden))

    @property
    def carry_names(self) -> tuple[str, ...]:
        """For messages: the site or operation behind each buffer, and then behind each scan's carry."""
        rows = self.rows
        units = [rows.sources[source][0] for source in np.flatnonzero(rows.depths)]
        units += [unit for unit in rows.units if unit.kind == "loop" for _ in unit.detail.carry]
        described = self.elements.description
        return tuple(unit.name or described(unit).partition(" at ")[0].strip("`") for unit in units)

    def _name(self, unit: Unit) -> None:
        members = self.members[unit]
        slots = self.rows.slots[unit]
        name = pattern_of(unit.name) if len(members) > 2 and self.elements.unrolled else unit.name
        if unit.kind in ("observed", "term"):
            self.names[unit] = self._unused(name if unit.kind == "observed" else f"{name} (term)")
            return
        event = unit.outputs[0].shape[1:] if unit.outputs else ()
        is_joint = isinstance(unit.detail, Innovations) and not unit.detail.is_diagonal
        shape = (len(slots), slots[0].size) if is_joint else (*slots.shape, *event)
        places = np.argsort(slots.ravel(), kind="stable")[(slots < 0).sum() :, None] * math.prod(event)
        parts = np.split(places + np.arange(math.prod(event)), np.cumsum([one.size for one in members])[:-1])
        own = {one.name: part.reshape((*one.grid, *event)) for one, part in zip(members, parts, strict=True)}
        self.names[unit] = self._placed(name, own, shape)

    def _name_sites_of(self, unit: Unit) -> None:
        for name in unit.detail.sites:
            self.names[name] = name
            kind = self.program.graph.type_of(("value", name))
            if self.program[name].kind != "observed" and isinstance(kind, jax.ShapeDtypeStruct):
                shape = (self.rows.num_steps, *kind.shape)
                places = np.arange(math.prod(shape)).reshape(shape)[unit.times]
                self.names[name] = self._placed(name, {name: places}, shape)

    def _placed(self, name: str, places: Mapping[str, np.ndarray], shape: tuple[int, ...]) -> str:
        if np.array_equal(places.get(name), np.arange(math.prod(shape)).reshape(shape)):  # type: ignore[arg-type]
            return name
        name = self._unused(f"{name}[t]")
        for own, index in places.items():
            self.placements.append(Placement(own, index.shape, name, shape, index.astype(np.int32).tobytes()))
        return name

    def _unused(self, name: str) -> str:
        return self._unused(name + "'") if name in self.names.values() else name
