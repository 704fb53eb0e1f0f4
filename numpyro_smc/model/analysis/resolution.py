"""Refuses observations that are so far from zero that floats cannot resolve their noise.

Sizes are measured in spacings, the distance from one float to the next. If the noise spans s spacings,
rounding changes the log-likelihood of T rows by about sqrt(2 T / 12) / s. The noise is estimated from the
data's differences, which needs no compilation. The model's own scale is computed only if that looks doubtful.
"""

import functools
import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_smc._private import eval_context
from numpyro_smc.errors import ModelError, is_concrete, warn
from numpyro_smc.model.dynamics import Dynamics
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Label
from numpyro_smc.model.tracing.program import Program, observed_sites

# Rounding errors add up like a random walk. Those of more rows than these shift the likelihood of all
# parameters alike, and leave each state as accurate as before.
ROWS_SEEN = 1000
MAX_ERROR = 0.25  # the error in the log-likelihood of these rows that is tolerated, in nats
_ROUNDING = math.sqrt(2 / 12)  # the standard error of the distance between two rounded numbers, in spacings
_MIN_SCALE = 10  # a scale of fewer spacings is too fine
_MAX_FINE_SHARE = 0.1  # the share of a series' rows in which it may be so all the same
_LEAST_ROWS = 4  # fewer rows tell nothing about the noise
_STEEP = 2000  # if rows differ by more spacings, a straight line is taken to be meant as one
_FAR = 1000.0  # data that stays nearer to zero is not worth a compilation
_SUSPECT = 1e-3  # beyond this spacing, a scale is computed whatever numbers it is made of
_WIDE = 0.01  # beyond this spacing, real changes may vanish altogether
_REMEDY = "Subtract a nearby origin from the data and the model, or call numpyro.enable_x64() first."


def check_resolution(model: StateSpace, *, has_particles: bool = False) -> None:
    """Raise if the noise in an observed site's data spans only a few floats.

    Where only the site's own scale does, the data still resolves each step. A Kalman filter's likelihood is
    then right, so this is a warning, unless the filter weighs particles by that scale.
    """
    program = model.program
    needed = _ROUNDING * math.sqrt(min(program.num_steps, ROWS_SEEN)) / MAX_ERROR
    model = with_concrete_params(model)
    for name, (data, scales) in _constants_by_site(program).items():
        for position in data:
            if not is_concrete(model.constants[position]):
                continue
            size, is_blurred = _size_and_blur(model, name, position, needed, is_alone=len(data) == 1)
            spacing = np.spacing(size)
            problem = (
                f"The data of site {name!r} reaches {size:.3g}, where floats of this width lie {spacing:.2g} "
                "apart."
            )
            if is_blurred and not _has_wide_scale(model, name, needed * spacing, size):
                raise ModelError(f"{problem} That blurs its noise, and with it all results. {_REMEDY}")
            if _has_fine_scale(model, name, [model.constants[i] for i in scales], spacing):
                weighs_draws = has_particles and not all(program[one].is_discrete for one in model.states)
                is_unproven = program.num_steps < _LEAST_ROWS and spacing > _WIDE
                if weighs_draws or is_unproven:
                    raise ModelError(f"{problem} That is too coarse for its scale. {_REMEDY}")
                warn(f"{problem} Its scale is finer, so the states are only as precise as that. {_REMEDY}")
                return


def _size_and_blur(
    model: StateSpace, name: str, position: int, needed: float, is_alone: bool
) -> tuple[float, bool]:
    """How large a site's data in one constant is, and whether its noise spans fewer spacings than `needed`.

    If it does, the size is that of the part which is blurred.
    """
    rows = _rows(model, name, position)
    # The rows of a model that was put in time order may lie along any axis.
    axes = range(rows.ndim if model.program.form else 1)
    blurred = functools.reduce(np.logical_or, [_blurred(rows, axis, needed, is_alone) for axis in axes])
    is_blurred = bool(np.any(blurred)) and _is_observed(model, name, position, blurred)
    counted = np.isfinite(rows) & blurred if is_blurred else np.isfinite(rows)
    return np.abs(rows).max(where=counted, initial=0), is_blurred


def with_concrete_params(model: StateSpace) -> StateSpace:
    """The model with its traced parameters left free, so that what does not need them can be checked."""
    return replace(model, params={name: one for name, one in model.params.items() if is_concrete(one)})


def constants_behind(program: Program, wanted: Iterable[Label]) -> list[int]:
    """The positions of the numeric constants behind some labels. Labels that the graph lacks are skipped."""
    graph = program.graph
    reached = program.behind(label for label in wanted if label in graph)
    return [
        position
        for position, node in enumerate(graph.constant_nodes)
        if node in reached and jnp.issubdtype(graph.type_at(node).dtype, jnp.number)
    ]


def as_floats(constant: Any) -> np.ndarray:
    """A constant in the floats that the model computes with."""
    array = np.asarray(constant)
    return array if array.dtype.kind == "f" else array.astype(jnp.result_type(float))


def typical_change(rows: np.ndarray, order: int = 1) -> np.ndarray:
    """For each column, the median difference of this order, in spacings of floats. Zeros do not count."""
    rows = rows[:ROWS_SEEN]
    if len(rows) < _LEAST_ROWS:
        return np.full(rows.shape[1:], np.inf)
    if np.isnan(rows).any():
        # Move each column's gaps to its end, so that the rows on both sides of a gap become neighbours.
        rows = np.take_along_axis(rows, np.argsort(np.isnan(rows), axis=0, stable=True), 0)
    with np.errstate(all="ignore"):
        changes = np.abs(np.diff(rows, order, axis=0)) / np.spacing(np.abs(rows[order:]))
    is_change = np.isfinite(changes) & (changes > 0)
    ordered = np.sort(np.where(is_change, changes, np.inf), axis=0)
    count = is_change.sum(0, keepdims=True)
    median = np.take_along_axis(ordered, count // 2, 0)
    return np.where(count >= _LEAST_ROWS - 1, median, np.inf)[0]


def _has_stacked_constants(program: Program) -> bool:
    """Whether the model is a Python loop, whose constants are stacked by their shape."""
    return program.form is not None and bool(program.form.packs)


def _rows(model: StateSpace, name: str, position: int) -> np.ndarray:
    """The data in one constant. A Python loop's is stacked among its other numbers, and must be taken out."""
    rows = as_floats(model.constants[position])
    is_stacked = _has_stacked_constants(model.program)
    if is_stacked and is_concrete(model) and (np.abs(rows[np.isfinite(rows)]) > _FAR).any():
        with eval_context():
            return as_floats(_data(model, name))
    return rows


def _blurred(data: np.ndarray, axis: int, needed: float, is_alone: bool) -> np.ndarray:
    """For each line along this axis: whether what cannot be foreseen of it spans fewer floats than needed."""
    rows = np.moveaxis(data, axis, 0)
    noise = typical_change(rows)
    if (noise < _STEEP).any():
        # A steady trend hides the noise from the first differences.
        noise = np.where(noise < _STEEP, np.minimum(noise, typical_change(rows, 2)), noise)
    high = np.fmax.reduce(rows)
    with np.errstate(invalid="ignore"):
        spacing = np.spacing(np.abs(high))
        is_frozen = (spacing > _WIDE) & (high - np.fmin.reduce(rows) <= spacing)
    # Beside other arrays, one that never changes is a unit, such as a population.
    is_frozen &= is_alone & (np.isfinite(rows).sum(0) >= _LEAST_ROWS)
    return np.expand_dims((noise < needed) | is_frozen, axis)


def _is_observed(model: StateSpace, name: str, position: int, elements: np.ndarray) -> bool:
    """Whether the site's data reads these elements of a constant, which may be a table with other columns."""
    if np.all(elements) or _has_stacked_constants(model.program):
        return True
    if not is_concrete(model):
        return False
    # Change those elements, and see whether the data changes.
    constants = list(model.constants)
    given = np.asarray(constants[position])
    constants[position] = np.where(elements, given // 2, given)
    with eval_context():
        before = _data(model, name)
        after = _data(replace(model, constants=tuple(constants)), name)
    return not np.array_equal(before, after, equal_nan=True)


@functools.lru_cache(maxsize=128)
def _constants_by_site(program: Program) -> dict[str, tuple[list[int], list[int]]]:
    """For each continuous observation of the step: the constants behind its data, and behind its scale."""
    graph = program.graph

    def is_series(position: int) -> bool:
        kind = graph.type_at(graph.constant_nodes[position])
        return kind.ndim > 0 and kind.size > 0

    def data_of(name: str) -> list[int]:
        series = list(filter(is_series, constants_behind(program, [("data", name)])))
        kinds = [graph.type_at(graph.constant_nodes[position]).dtype for position in series]
        # Integers beside floats are indices.
        floats = [one for one, kind in zip(series, kinds, strict=True) if jnp.issubdtype(kind, jnp.floating)]
        return floats or series

    return {
        name: (data_of(name), constants_behind(program, [("scale", name)]))
        for name in observed_sites(program, "step")
        if not program[name].is_discrete
    }


def _is_scale_known(model: StateSpace, name: str) -> bool:
    """Whether a site has a scale that can be computed without drawing anything."""
    label = ("scale", name)
    return is_concrete(model) and label in model.program.graph and not model.is_random(label)


def _has_wide_scale(model: StateSpace, name: str, least: float, size: float) -> bool:
    """Whether the model itself says that the noise in data of this size has a scale of at least `least`."""
    if not _is_scale_known(model, name):
        return False
    with eval_context():
        data, scale = jax.device_get(_data_and_scale(model, name))
    # If the model takes an origin off or changes the unit, its scale says nothing about the rounded numbers.
    return bool(np.nanmax(np.abs(data)) > size / 2 and np.median(scale) >= least)


def _has_fine_scale(model: StateSpace, name: str, constants: list[Any], spacing: float) -> bool:
    """Whether a site's scale, which is made of these constants, often spans too few spacings of its data."""
    if not is_concrete(model):
        return False
    # A look at the numbers that the scale is made of spares most models a compilation.
    numbers = [*constants, *jax.tree.leaves(model.params)]
    sizes = [np.abs(np.asarray(one)) for one in numbers if jnp.issubdtype(one.dtype, jnp.floating)]
    is_suspect = spacing > _SUSPECT or any(np.any((one > 0) & (one < _MIN_SCALE * spacing)) for one in sizes)
    if not is_suspect or not _is_scale_known(model, name):
        return False
    with eval_context():
        data, scale = jax.device_get(_data_and_scale(model, name))
    is_blurred = (scale > 0) & (scale < _MIN_SCALE * np.spacing(np.abs(as_floats(data))))
    return bool(is_blurred.mean(0).max() > _MAX_FINE_SHARE)


@functools.partial(jax.jit, static_argnames="name")
def _data(model: StateSpace, name: str) -> Array:
    return Dynamics(model).fixed_values("data", [name])[name]


@functools.partial(jax.jit, static_argnames="name")
def _data_and_scale(model: StateSpace, name: str) -> tuple[Array, Array]:
    """A site's data and its scale in every step, broadcast to one shape (T, ...)."""
    dynamics = Dynamics(model)
    data = dynamics.fixed_values("data", [name])[name]
    scale = dynamics.fixed_values("scale", [name])[name]
    if model.program[name].family.startswith("Multivariate"):
        scale = jnp.diagonal(scale, axis1=-2, axis2=-1)
    data, scale = jax.vmap(jnp.broadcast_arrays)(data, scale)
    return data, scale
