"""The arguments of `multi_target` that may differ by sensor, as functions of a row's `Entry`."""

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
from numpyro_smc.tracking.model.densities import checked_law, log_density, no_marginals
from numpyro_smc.tracking.model.rows import Entry


def as_list(value: Any) -> list[Any]:
    """An argument that may go by sensor as a list, with an item for each sensor or one for all."""
    return list(value) if isinstance(value, list | tuple) else [value]


def of_sensor(sensor: Any, options: Sequence[Any]) -> Any:
    """Choose `options[sensor]` element by element, among pytrees. A single option serves all sensors."""
    chosen = options[0]
    for number, option in enumerate(options[1:], 1):
        chosen = jax.tree.map(functools.partial(_where_sensor, sensor, number), option, chosen)
    return chosen


def _where_sensor(sensor: Array, number: int, own: Array, other: Array) -> Array:
    return jnp.where(sensor == number, own, other)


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


def with_row(name: str, function: Any, has_covariates: bool) -> Callable[[Array, Entry], Any]:
    """Make a user's function take a row's `Entry`, and pass it the covariates if it wants them."""

    def takes(count: int) -> bool:
        try:
            inspect.signature(function).bind(*range(count))
        except TypeError:
            return False
        return True

    if has_covariates and takes(2):
        return lambda value, entry: function(value, entry.covariates)
    if not takes(1):
        raise ModelError(f"{name} must be a function of one argument, or of two if covariates= is given.")
    return lambda value, entry: function(value)


class Sensors:
    """The observation functions. One with fewer than `size` elements measures the first columns of `obs`."""

    def __init__(self, observation: Any, angles: Any, state: Array, entry: Entry) -> None:
        given = [with_row("observation", one, entry.covariates is not None) for one in as_list(observation)]
        found = [checked("observation", function, state, entry) for function in given]
        self.functions = [function for function, _ in found]
        self.sizes = [size for _, size in found]
        self.size = max(self.sizes)
        is_nested = any(np.ndim(axes) for axes in angles)
        self.angles = tuple(tuple(map(int, axes)) for axes in (angles if is_nested else [angles]))
        if not all(0 <= axis < self.size for axes in self.angles for axis in axes):
            raise ModelError(
                f"angles must be indices into a measurement of {self.size} elements, not {angles}."
            )

    def observation(self, state: Array, entry: Entry) -> tuple[Array, Array]:
        """The mean (p,) and covariance of a row's measurement."""
        padded = []
        for function, size in zip(self.functions, self.sizes, strict=True):
            moments = function(state, entry)
            if size < self.size:
                moments = tuple(jnp.pad(part, (0, self.size - size)) for part in moments)
            padded.append(moments)
        return of_sensor(entry.sensor, padded)

    def columns(self, sensor: Array) -> Array:
        """Which elements each row's sensor can measure: (p, M)."""
        return jnp.arange(self.size)[:, None] < of_sensor(sensor, self.sizes) + 0 * sensor

    def is_angle(self, sensor: Array) -> Array | None:
        """Which elements of each row are angles: (p, M), or None if there are no angles."""
        if not any(self.angles):
            return None
        masks = [np.isin(np.arange(self.size), axes)[:, None] for axes in self.angles]
        return jnp.broadcast_to(of_sensor(sensor, masks), (self.size, len(sensor)))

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
        return of_sensor(sensor, found)

    def sample(self, key: Array, laws: list[Distribution], sensor: Array) -> Array:
        """Draw rows (M, p), each from its sensor's law."""
        keys = random.split(key, len(laws)) if len(laws) > 1 else [key]
        draws = [law.sample(own, sensor.shape) for own, law in zip(keys, laws, strict=True)]
        return of_sensor(sensor[:, None], [jnp.pad(x, [(0, 0), (0, self.size - x.shape[1])]) for x in draws])
