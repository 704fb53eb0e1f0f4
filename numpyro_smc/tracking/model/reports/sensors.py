"""The arguments of `multi_target` that differ by sensor or by variant, as functions of a row's `Entry`."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random
from numpyro.distributions import Distribution

from numpyro_smc.errors import ModelError
from numpyro_smc.model.tracing.data import as_array
from numpyro_smc.tracking.model.priors.scans import DETECTIONS, Scans
from numpyro_smc.tracking.model.reports.densities import checked_law, log_density, no_marginals
from numpyro_smc.tracking.model.reports.rows import Entry
from numpyro_smc.tracking.model.variants import ReportMixture, SwitchingMotion


def as_list(value: Any) -> list[Any]:
    """An argument that may go by sensor as a list, with an item for each sensor or one for all."""
    return list(value) if isinstance(value, list | tuple) else [value]


def one_of(index: Any, options: Sequence[Any]) -> Any:
    """Choose `options[index]` element by element, among pytrees. A single option serves every index."""
    chosen = options[0]
    for number, option in enumerate(options[1:], 1):
        chosen = jax.tree.map(functools.partial(_where_index, index, number), option, chosen)
    return chosen


def _where_index(index: Array, number: int, own: Array, other: Array) -> Array:
    return jnp.where(index == number, own, other)


def checked(name: str, function: Callable[..., Any], *arguments: Any) -> tuple[Callable[..., Any], int]:
    """Check that a user's function returns a mean (n,) and a covariance (n, n) for these `arguments`.

    Returns the function with its results cast to floats, and n.
    """

    def as_floats(*values: Any) -> tuple[Array, Array]:
        returned = function(*values)
        if not isinstance(returned, tuple | list) or len(returned) != 2:
            raise ModelError(f"{name} must return a pair: `return mean, covariance`.")
        mean, cov = returned
        return jnp.asarray(mean, float), jnp.asarray(cov, float)

    mean, cov = jax.eval_shape(as_floats, *arguments)
    if mean.ndim != 1 or cov.shape != 2 * mean.shape:
        raise ModelError(
            f"{name} returns a mean {mean.shape} and a covariance {cov.shape}. They must be (n,) and (n, n)."
        )
    return as_floats, mean.shape[0]


def _takes(function: Any, count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    return True


def with_row(name: str, function: Any, has_covariates: bool) -> Callable[[Array, Entry], Any]:
    """Make a user's function take a row's `Entry`, and pass it the covariates if it wants them."""
    if has_covariates and _takes(function, 2):
        return lambda value, entry: function(value, entry.covariates)
    if not _takes(function, 1):
        raise ModelError(f"{name} must be a function of one argument, or of two if covariates= is given.")
    return lambda value, entry: function(value)


class Transitions:
    """The transition of each mode.

    :ivar read_rows: whether any takes the covariates of the later row.
    """

    def __init__(self, transition: Any, state: Array, entry: Entry) -> None:
        self.read_rows = False
        self.functions = []
        for function in transition.transitions if isinstance(transition, SwitchingMotion) else [transition]:
            given = self._with_row(function, entry.covariates is not None)
            moved, size = checked("transition", given, state, jnp.ones(()), entry)
            if size != len(state):
                raise ModelError(f"transition returns a mean of {size} elements, but birth has {len(state)}.")
            self.functions.append(moved)

    def _with_row(self, function: Any, has_covariates: bool) -> Callable[[Array, Array, Entry], Any]:
        # A third argument with a default usually binds a number, so it gets the row only by that name.
        is_plain = _takes(function, 2)
        may_take_row = has_covariates and _takes(function, 3)
        if may_take_row and (not is_plain or list(inspect.signature(function).parameters)[2:3] == ["row"]):
            self.read_rows = True
            return lambda state, elapsed, entry: function(state, elapsed, entry.covariates)
        if not is_plain:
            raise ModelError(
                "transition must be a function of (state, dt), or of (state, dt, row) if covariates= is "
                "given. For several modes, use smc.tracking.switching."
            )
        return lambda state, elapsed, entry: function(state, elapsed)

    def __call__(self, state: Array, elapsed: Array, entry: Entry, mode: Any) -> tuple[Array, Array]:
        """The mean (d,) and covariance of the state after a time `elapsed`, at a row in this mode."""
        return one_of(mode, [function(state, elapsed, entry) for function in self.functions])


class Detections:
    """The detection probabilities of `Scans`, where some are functions of the state."""

    def __init__(self, association: Scans, state: Array, entry: Entry) -> None:
        def function_of(name: str, one: Any) -> Callable[[Array, Entry], Any]:
            if not callable(one):
                numbers = jnp.atleast_1d(jnp.asarray(as_array(one), float))
                return lambda _, entry: numbers[jnp.minimum(entry.sensor, len(numbers) - 1)]
            function = with_row(name, one, entry.covariates is not None)
            shape = jax.eval_shape(lambda *values: jnp.asarray(function(*values)), state, entry).shape
            if shape not in ((), (1,)):
                raise ModelError(f"{name} returns shape {shape}. It must give one probability for a state.")
            return lambda state, entry: jnp.asarray(function(state, entry), float).reshape(())

        given = {name: getattr(association, name) for name in DETECTIONS}
        self.functions = [
            [function_of(name, one) for one in as_list(value)]
            for name, value in given.items()
            if value is not None
        ]

    def __call__(self, state: Array, entry: Entry, was_missed: Array) -> Array:
        """The probability that a row's scan detects a target in this state."""
        chances = [one_of(entry.sensor, [one(state, entry) for one in own]) for own in self.functions]
        return jnp.where(was_missed, chances[-1], chances[0])


class Sensors:
    """The observation functions. One with fewer than `size` elements measures the first columns of `obs`."""

    def __init__(self, observation: Any, angles: Any, state: Array, entry: Entry) -> None:
        self.functions = []  # by sensor, and then by component
        self.sizes = []
        declared = []
        for one in as_list(observation):
            components = one.observations if isinstance(one, ReportMixture) else [one]
            given = [with_row("observation", part, entry.covariates is not None) for part in components]
            functions, sizes = zip(*(checked("observation", f, state, entry) for f in given), strict=True)
            if len(set(sizes)) > 1:
                raise ModelError(f"A mixture's components must measure equally many elements, not {sizes}.")
            self.functions.append(functions)
            self.sizes.append(sizes[0])
            declared.append(sorted({axis for part in components for axis in getattr(part, "angles", ())}))
        self.size = max(self.sizes)
        if not len(angles) and any(declared):
            angles = declared
        is_nested = any(np.ndim(axes) for axes in angles)
        self.angles = tuple(tuple(map(int, axes)) for axes in (angles if is_nested else [angles]))
        if not all(0 <= axis < self.size for axes in self.angles for axis in axes):
            raise ModelError(
                f"angles must be indices into a measurement of {self.size} elements, not {angles}."
            )

    def observation(self, state: Array, entry: Entry, component: Any) -> tuple[Array, Array]:
        """The mean (p,) and covariance of a row's measurement, if it comes from this component."""
        padded = []
        for functions, size in zip(self.functions, self.sizes, strict=True):
            moments = one_of(component, [function(state, entry) for function in functions])
            if size < self.size:
                moments = tuple(jnp.pad(part, (0, self.size - size)) for part in moments)
            padded.append(moments)
        return one_of(entry.sensor, padded)

    def columns(self, sensor: Array) -> Array:
        """Which elements each row's sensor can measure: (p, M)."""
        return jnp.arange(self.size)[:, None] < one_of(sensor, self.sizes) + 0 * sensor

    def is_angle(self, sensor: Array) -> Array | None:
        """Which elements of each row are angles: (p, M), or None if there are no angles."""
        if not any(self.angles):
            return None
        masks = [np.isin(np.arange(self.size), axes)[:, None] for axes in self.angles]
        return jnp.broadcast_to(one_of(sensor, masks), (self.size, len(sensor)))

    def laws(self, name: str, given: Any) -> list[Distribution]:
        """Check a user's distributions of a measurement: one for each sensor, or one for all."""
        laws = as_list(given)
        own = self.sizes if len(laws) == len(self.sizes) else [self.size] * len(laws)
        return [checked_law(name, law, (size, self.size)) for law, size in zip(laws, own, strict=True)]

    def check_rows(self, rows: np.ndarray, sensor: np.ndarray) -> None:
        """Raise for rows (M, p) that do not suit their own sensor's function."""
        for number, size in enumerate(self.sizes):
            own = rows[sensor == number]
            if not np.isnan(own[:, size:]).all():
                raise ModelError(f"Sensor {number} measures {size} elements. Fill up its rows with NaN.")
            if len(self.angles) == 1 and (np.abs(own[:, list(self.angles[0])]) > 3 * np.pi).any():
                raise ModelError(
                    f"angles applies to all sensors, but those columns hold no radians for sensor {number}. "
                    "Give a list for each sensor, such as angles=[[1], []]."
                )

    def check_marginals(
        self, name: str, laws: list[Distribution], is_measured: np.ndarray, sensor: Any
    ) -> None:
        """Raise if a row is partly measured, and its law cannot score that."""
        for number, law in enumerate(laws):
            own = is_measured[sensor == number] if len(laws) > 1 else is_measured
            own = own[:, : law.shape()[0]]
            complaint = no_marginals(name, law)
            if complaint and (own != own[:, :1]).any():
                raise ModelError(complaint)

    def log_density(
        self, name: str, laws: list[Distribution], values: Array, is_measured: Array, sensor: Array
    ) -> Array:
        """The log-density (M,) of rows (M, p), each under its sensor's law."""
        count = max(len(laws), len(self.angles))
        found = []
        for number in range(count):
            law = laws[number % len(laws)]
            angles = self.angles[number % len(self.angles)]
            own = is_measured & ((sensor == number) | (count == 1))[:, None]
            found.append(log_density(name, law, values, own, [i for i in angles if i < law.shape()[0]]))
        return one_of(sensor, found)

    def sample(self, key: Array, laws: list[Distribution], sensor: Array) -> Array:
        """Draw rows (M, p), each from its sensor's law."""
        keys = random.split(key, len(laws)) if len(laws) > 1 else [key]
        draws = [law.sample(own, sensor.shape) for own, law in zip(keys, laws, strict=True)]
        return one_of(sensor[:, None], [jnp.pad(x, [(0, 0), (0, self.size - x.shape[1])]) for x in draws])
