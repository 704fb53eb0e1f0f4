"""Labels arrays with dimensions and coordinates, and puts them in groups that netCDF can store."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from numpyro_smc.errors import ModelError
from numpyro_smc.model.tracing.program import Program

LAYOUT_VERSION = 2
_DRAWS = ("chain", "draw")


class ExportLayout:
    """Collects the groups of one export.

    :ivar program: the model as it was written, whose names and shapes the export has.
    :ivar timed: the sites whose first axis is that of the steps.
    :ivar time_name: what the export calls that axis. Until `build` it is "time".
    :ivar dims: the names that the user gave to each site's other axes.
    :ivar groups: the dimensions and values of each variable, by group and name.
    :ivar notes: warnings to attach, by group and variable.
    """

    def __init__(
        self,
        program: Program,
        time: Any,
        coords: Mapping[str, Any] | None,
        dims: Mapping[str, Sequence[str]] | None,
        default_time: Any = None,
    ) -> None:
        self.program = program.written
        coords = dict(coords or {})
        self.timed = _timed_sites(program)
        self.placements = program.form.layout.placements if program.form else ()
        unknown = [name for name in dims or {} if name not in self.program.names()]
        if unknown:
            raise ValueError(f"dims names {unknown}, which the model lacks.")
        self.time_name, self.dims = _split_off_time(self.program, self.timed, dims or {})
        time = coords.pop(self.time_name, default_time) if time is None else time
        self.coords = {**coords, "time": _time_coordinate(time, program.num_steps)}
        self.groups: dict[str, dict[str, tuple[list[str], np.ndarray]]] = {}
        self.notes: dict[tuple[str, str], str] = {}

    def add(self, group: str, name: str, dims: Sequence[str], value: Any) -> None:
        """Add one variable, all of whose dimensions are named."""
        variables = self.groups.setdefault(group, {})
        name = _storable(name)
        if name in variables:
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
            is_timed = name in timed or name in self.timed
            leading = [*outer, *(["time"] if is_timed else []), *inner]
            for path, value in jax.tree.leaves_with_path(tree):
                label = name + jax.tree_util.keystr(path)
                own = self._own_dims(name, label, np.shape(value)[len(leading) :], leading)
                self.add(group, label + suffix, [*leading, *own], value)

    def add_covariances(self, group: str, values: Mapping[str, Any], timed: Collection[str]) -> None:
        """Add the covariance of each site that has axes of its own, which come twice."""
        for name, tree in values.items():
            leading = ["time"] if name in timed else []
            for path, value in jax.tree.leaves_with_path(tree):
                label = name + jax.tree_util.keystr(path)
                shape = np.shape(value)[len(leading) :]
                own = self._own_dims(name, label, shape[: len(shape) // 2], leading)
                self.coords |= {f"{dim}_bis": self.coords[dim] for dim in own if dim in self.coords}
                if own:
                    self.add(
                        group, f"{label}_covariance", [*leading, *own, *(f"{dim}_bis" for dim in own)], value
                    )

    def _own_dims(self, name: str, label: str, shape: Sequence[int], leading: Sequence[str]) -> list[str]:
        """Name the first axes of a site's shape. A density lacks the event's axes, which come last."""
        dims = [f"{label}_dim_{axis}" for axis in range(len(shape))]
        if name in self.dims:
            return [*self.dims[name], *dims[len(self.dims[name]) :]][: len(shape)]
        site_type = self.program.graph.type_of(("value", name)) if name in self.program.names() else None
        if not isinstance(site_type, jax.ShapeDtypeStruct):
            return dims
        site = self.program[name]
        # The type of a site in a scan is that of one step, and a timed site's first axis is among `leading`.
        rank = site_type.ndim + int(site.stage == "step") - int(name in self.timed)
        # By axis, this holds a name, and the ending that it gets if that name is taken.
        named = {
            from_right + rank: (plate, "_plate")
            for from_right, plate, size in site.plates
            if 0 <= from_right + rank < len(shape) and shape[from_right + rank] == size
        }
        # A density has fewer axes than the value, and those that it has come first.
        for axis, dim in enumerate(site.event_dims, rank - len(site.event_dims)):
            if 0 <= axis < len(shape):
                named[axis] = dim, "_dim"
        for axis, (dim, ending) in named.items():
            is_taken = dim in (*_DRAWS, "quantile", *leading)
            is_taken |= dim == "time" and shape[axis] != len(self.coords["time"])
            dims[axis] = dim + ending if is_taken else dim
        return dims

    def _names_of_dims(self) -> dict[str, str]:
        """Return each dimension's name in the export. Its labels would replace a variable of that name."""
        names = {"time": self.time_name}
        taken = {name for variables in self.groups.values() for name in variables}
        for variables in self.groups.values():
            for dim in {dim for dims, _ in variables.values() for dim in dims}:
                names.setdefault(dim, dim)
                if names[dim] in variables and dim in _DRAWS:
                    raise ModelError(f"ArviZ needs the name {dim!r} for a dimension. Rename that site.")
                if names[dim] in variables:
                    while names[dim] in taken:
                        names[dim] += "_dim"
        return names

    def build(self, attrs: Mapping[str, Any]) -> Any:
        """Return an `InferenceData` on ArviZ 0.x, and a `DataTree` on later versions."""
        import xarray  # here, because it is slow to import and filtering does not need it

        names = self._names_of_dims()
        labels = {names[_storable(dim)]: self.coords[dim] for dim in self.coords if _storable(dim) in names}
        datasets = {}
        for group, variables in self.groups.items():
            named = {name: ([names[dim] for dim in dims], array) for name, (dims, array) in variables.items()}
            dataset = xarray.Dataset(named, attrs=attrs)
            coords = {dim: labels.get(str(dim), np.arange(size)) for dim, size in dataset.sizes.items()}
            datasets[group] = dataset.assign_coords(coords)
        for (group, name), note in self.notes.items():
            datasets[group][_storable(name)].attrs["warning"] = note
        masked = [_storable(site.name) for site in self.program.sites if site.is_weighted]
        return assembled(upgraded(datasets, names["time"], masked), attrs)


def assembled(datasets: Mapping[str, Any], attrs: Mapping[str, Any]) -> Any:
    """Return the groups in the container of the ArviZ that is installed."""
    import arviz
    import xarray

    version = {"layout_version": LAYOUT_VERSION}
    datasets = {group: dataset.assign_attrs(version) for group, dataset in datasets.items() if len(dataset)}
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(attrs={**attrs, **version}, **datasets)
    return xarray.DataTree.from_dict({"/": xarray.Dataset(attrs={**attrs, **version}), **datasets})


def upgraded(
    datasets: Mapping[str, Any], time_name: str = "time", masked: Collection[str] = ()
) -> dict[str, Any]:
    """Convert groups in which every step has an entry along `time_name`, as in version 1, to this layout.

    Tied times get labels that differ, and the gaps leave the `log_likelihood` group.
    """
    import xarray

    groups = dict(datasets)
    timed = [group for group, dataset in datasets.items() if time_name in dataset.dims]
    if timed and not groups[timed[0]].indexes[time_name].is_unique:
        given = groups[timed[0]][time_name].values
        groups["constant_data"] = xarray.Dataset(
            {"given_time": (time_name, given)}, attrs=groups[timed[0]].attrs
        )
        labels = {time_name: _untied(given)}
        groups |= {group: groups[group].assign_coords(labels) for group in [*timed, "constant_data"]}
    if "log_likelihood" in groups:
        groups["log_likelihood"] = _without_gaps(
            groups["log_likelihood"], groups.get("observed_data", {}), masked
        )
    return groups


def _untied(times: np.ndarray) -> np.ndarray:
    """Return labels that all differ, and by as little as they can, because ArviZ selects by label."""
    if times.dtype.kind in "Mm":
        step: Any = np.timedelta64(1, "us")
    elif times.dtype.kind in "fiu":
        step = np.spacing(max(float(np.abs(times).max()), 1.0))
    else:
        return np.array([f"{time} ({row})" for row, time in enumerate(times)], object)
    labels = times + 0 * step  # This is a copy, in a dtype that can hold the step.
    for earlier, later in itertools.pairwise(np.argsort(times, kind="stable")):
        if labels[later] <= labels[earlier]:
            labels[later] = labels[earlier] + step
    return labels


def _without_gaps(pointwise: Any, data: Any, masked: Collection[str]) -> Any:
    """Return the terms of what was observed. ArviZ would count the 0 of a gap as a perfect prediction.

    Rows that are wholly missing are dropped. If some rows are only partly missing, the observed elements of
    that site go along one new dimension.
    """
    import xarray

    kept = {}
    for name, terms in pointwise.items():
        is_gap = (terms == 0).all(["chain", "draw"])
        if name not in masked:
            is_nan = data[name].isnull() if name in data else xarray.DataArray(False)
            is_gap &= is_nan.all([dim for dim in is_nan.dims if dim not in terms.dims])
        if is_gap.any() and is_gap.all():
            continue
        if is_gap.any():
            rows = is_gap.dims[0]
            is_empty = is_gap.all(is_gap.dims[1:])
            if (is_gap == is_empty).all():
                terms = terms.isel({rows: ~is_empty.values})
            else:
                places = zip(is_gap.dims, np.nonzero(~is_gap.values), strict=True)
                terms = terms.isel({dim: xarray.Variable(f"{name}_observed", at) for dim, at in places})
        kept[name] = terms
    try:
        xarray.align(*kept.values(), join="exact")
        gathered = xarray.Dataset(kept, attrs=pointwise.attrs)
    except ValueError:  # Their gaps differ, so each needs dimensions of its own.
        for name, terms in kept.items():
            if terms.shape != pointwise[name].shape:
                own = {label: f"{name}_{label}" for label in terms.coords if label not in ("chain", "draw")}
                kept[name] = terms.rename(own)
        gathered = xarray.Dataset(kept, attrs=pointwise.attrs)
    return gathered.assign_coords({dim: gathered[dim].values for dim in gathered.dims})


def _timed_sites(program: Program) -> set[str]:
    """Return the model's own sites whose first axis is that of the steps."""
    if program.form is None:
        return set(program.names("step"))
    rows = {name: program.graph.type_of(("value", name)) for name in program.names("step")}
    return {
        program.traced[name].member_of or name
        for name in rows.keys() & set(program.traced.names())
        if not hasattr(rows[name], "shape")
        or program.form.type_of(name).shape == (program.num_steps, *rows[name].shape)
    }


def _split_off_time(
    program: Program, timed: Collection[str], dims: Mapping[str, Sequence[str]]
) -> tuple[str, dict[str, list[str]]]:
    """Return the name of the time axis, and those of each site's own axes.

    If a timed site has one name more than it has other axes, the first is that of time.
    """
    own = {}
    time_names = set()
    for name, given in dims.items():
        own[name] = [given] if isinstance(given, str) else list(given)
        if name in timed:
            own[name] = [dim for dim in own[name] if dim != "time"]
        rank = max((leaf.ndim for leaf in jax.tree.leaves(program.graph.type_of(("value", name)))), default=0)
        # The sites of `multi_target`, and those outside a scan, are described for all rows at once.
        is_whole = not program.names("step") or program[name].stage != "step"
        num_own_axes = rank - 1 if is_whole else rank
        if name in timed and len(own[name]) > num_own_axes:
            time_names.add(own[name].pop(0))
    if len(time_names) > 1:
        raise ValueError(
            f"dims calls the time axis {sorted(time_names)}. All sites share it, so give it one name."
        )
    time_name = next(iter(time_names), "time")
    # A deterministic site after the scan may lie along time too.
    return time_name, {name: ["time" if dim == time_name else dim for dim in own[name]] for name in own}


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
    return storable_times(time)


def storable_times(time: Any) -> np.ndarray:
    """Return labels that netCDF can hold: periods become their start, and times with a zone become UTC."""
    import pandas

    index = pandas.Index(np.asarray(time) if isinstance(time, jax.Array) else time).infer_objects()
    if isinstance(index, pandas.PeriodIndex):
        index = index.to_timestamp()
    if index.inferred_type == "date":
        index = pandas.to_datetime(index)
    if getattr(index, "tz", None) is not None:
        index = index.tz_convert(None)
    return np.asarray(index)
