"""Labels arrays with dimensions and coordinates, and puts them in groups that netCDF can store."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from numpyro_smc.model.program import Program

LAYOUT_VERSION = 1


class Layout:
    """Collects the groups of one export."""

    def __init__(
        self,
        program: Program,
        time: Any,
        coords: Mapping[str, Any] | None,
        dims: Mapping[str, Sequence[str]] | None,
    ) -> None:
        self.program, self.dims = program, dict(dims or {})
        self.coords = {**(coords or {}), "time": _time_coordinate(time, program.num_steps)}
        self.groups: dict[str, dict[str, tuple[list[str], np.ndarray]]] = {}
        if unknown := [name for name in self.dims if name not in program.names()]:
            raise ValueError(f"dims names {unknown}, which the model lacks.")

    def add(self, group: str, name: str, dims: Sequence[str], value: Any) -> None:
        """Add one variable, all of whose dimensions are named."""
        variables, name = self.groups.setdefault(group, {}), _storable(name)
        if name in variables or name in dims:
            raise ValueError(f"Two things in group {group!r} would be called {name!r}. Rename that site.")
        variables[name] = ([_storable(dim) for dim in dims], np.asarray(value))

    def add_sites(
        self,
        group: str,
        values: Mapping[str, Any],
        *,
        outer: Sequence[str] = (),
        inner: Sequence[str] = (),
        suffix: str = "",
        timed: Collection[str] = (),
    ) -> None:
        """Add values of sites, with axes `outer`, time (in the step, or `timed`), `inner`, and their own."""
        for name, tree in values.items():
            is_timed = name in timed or name in self.program.names("step")
            leading = [*outer, *(["time"] if is_timed else []), *inner]
            for path, value in jax.tree.leaves_with_path(tree):
                label = name + jax.tree_util.keystr(path)
                own = self._own_dims(name, label, np.shape(value)[len(leading) :])
                self.add(group, label + suffix, [*leading, *own], value)

    def add_covariances(self, group: str, values: Mapping[str, Any], timed: Collection[str]) -> None:
        """Add the covariance of each site that has axes of its own, which come twice."""
        for name, tree in values.items():
            leading = ["time"] if name in timed else []
            for path, value in jax.tree.leaves_with_path(tree):
                label, shape = name + jax.tree_util.keystr(path), np.shape(value)[len(leading) :]
                own = self._own_dims(name, label, shape[: len(shape) // 2])
                self.coords |= {f"{dim}_bis": self.coords[dim] for dim in own if dim in self.coords}
                if own:
                    self.add(
                        group, f"{label}_covariance", [*leading, *own, *(f"{dim}_bis" for dim in own)], value
                    )

    def _own_dims(self, name: str, label: str, shape: Sequence[int]) -> list[str]:
        """Names for the first axes of a site's shape. A density lacks the event's axes, which come last."""
        if name in self.dims:
            return [dim for dim in self.dims[name] if dim != "time"][: len(shape)]
        dims = [f"{label}_dim_{axis}" for axis in range(len(shape))]
        site_type = self.program.graph.type_of(("value", name)) if name in self.program.names() else None
        if isinstance(site_type, jax.ShapeDtypeStruct):
            for from_right, plate, size in self.program[name].plates:
                axis = from_right + site_type.ndim
                if 0 <= axis < len(shape) and shape[axis] == size:
                    dims[axis] = plate
        return dims

    def build(self, attrs: Mapping[str, Any]) -> Any:
        """An `InferenceData` on ArviZ 0.x, and a `DataTree` on later versions."""
        # Imported here because they are slow to import, and filtering does not need them.
        import arviz
        import xarray

        attrs = {**attrs, "layout_version": LAYOUT_VERSION}
        datasets = {}
        for group, variables in self.groups.items():
            dataset = xarray.Dataset(variables, attrs=attrs)
            coords = {dim: self.coords.get(str(dim), np.arange(size)) for dim, size in dataset.sizes.items()}
            datasets[group] = dataset.assign_coords(coords)
        if arviz.__version__.startswith("0."):
            return arviz.InferenceData(attrs=attrs, **datasets)
        return xarray.DataTree.from_dict({"/": xarray.Dataset(attrs=attrs), **datasets})


def _storable(name: str) -> str:
    # `scope` puts slashes in names, and netCDF reads a slash as the start of a group.
    return name.replace("/", ".")


def _time_coordinate(time: Any, num_steps: int) -> np.ndarray:
    if time is None:
        return np.arange(num_steps)
    if np.shape(time) != (num_steps,):
        raise ValueError(
            f"time has shape {np.shape(time)}, but the scan has {num_steps} steps. Give one label each."
        )
    import pandas

    index = pandas.Index(np.asarray(time) if isinstance(time, jax.Array) else time).infer_objects()
    if isinstance(index, pandas.PeriodIndex):
        index = index.to_timestamp()
    if index.inferred_type == "date":
        index = pandas.to_datetime(index)
    if getattr(index, "tz", None) is not None:
        index = index.tz_convert(None)  # netCDF has no time zones, so this is UTC
    return np.asarray(index)
