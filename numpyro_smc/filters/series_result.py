"""The marginals of independent series, stacked along a first axis, and the results that show them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random

from numpyro_smc.errors import is_concrete
from numpyro_smc.filters.marginals import STATIC, Contents, Filtered, Marginals
from numpyro_smc.filters.result import Result, Smoothing, Summaries, marginals_of, present, present_smoothed
from numpyro_smc.model.dynamics import Dynamics, Sites, State
from numpyro_smc.model.series import Places, join_states, num_series, one_series
from numpyro_smc.model.state_space import StateSpace


def each_series(function: Callable[..., Any], model: StateSpace, *stacked: Any) -> Any:
    """Map `function(model of one series, *its rows of stacked)` over the series with `jax.vmap`."""
    indices = jnp.arange(num_series(model), dtype=jnp.int32)

    def one(index: Array, guess: Any, *rows: Any) -> Any:
        return function(replace(one_series(model, index), guess=guess), *rows)

    return jax.vmap(one)(indices, model.guess, *stacked)


def keys_by_series(model: StateSpace, rng_key: Array) -> Array:
    """Return one key for each series."""
    return random.split(rng_key, num_series(model))


class StackedMarginals(Marginals):
    """Marginals of all series. `stacked` has those of each, without their models, along a first axis."""

    stacked: Any

    @property
    def series_log_likelihood(self) -> Array:
        """The log-likelihood of each series."""
        return self.filtered.stacked.log_likelihood

    def _whole(self, own: Any, filtered: Filtered) -> Any:
        """Return the marginals of one series, from its rows of this `stacked` and of the filter's."""
        return filtered if self is self.filtered else replace(own, filtered=filtered)

    def _joined(self, summary: Callable[[Marginals], Sites]) -> Sites:
        summaries = jax.vmap(lambda *rows: summary(self._whole(*rows)))(self.stacked, self.filtered.stacked)
        return self.filtered.places.join(summaries)

    def mean(self) -> Sites:
        return self._joined(lambda one: one.mean())

    def std(self) -> Sites:
        return self._joined(lambda one: one.std())

    def quantile(self, q: Array) -> Sites:
        return self._joined(lambda one: one.quantile(q))

    def probabilities(self) -> Sites:
        def values_first(one: Marginals) -> Sites:
            return {name: jnp.moveaxis(table, -1, 0) for name, table in one.probabilities().items()}

        return {name: jnp.moveaxis(table, 0, -1) for name, table in self._joined(values_first).items()}

    def contents(self) -> Contents:
        arrays: dict[str, Any] = {"series_log_likelihood": (("series",), self.series_log_likelihood)}
        if self.filtered.algorithm.capabilities.has_particles:
            arrays["ess"] = ("time", "series"), self.stacked.ess.T
        return super().contents()._replace(arrays=arrays)

    def collapse(self, row: int | None = None) -> str | None:
        return self.first_cause(lambda one: one.collapse(row))

    def first_cause(self, cause_of: Callable[[Any], str | None]) -> str | None:
        """Return `cause_of` the first series with particles that has one, or None."""
        if not self.filtered.algorithm.capabilities.has_particles or np.ndim(self.filtered.log_likelihood):
            return None
        # On the host and without the models, which would take far longer than the test.
        stacked = jax.device_get((self.stacked, self.filtered.stacked))
        for index in range(len(self.series_log_likelihood)):
            rows = jax.tree.map(lambda leaf, index=index: leaf[index], stacked)
            if cause := cause_of(self._whole(*rows)):
                return f"in series {index}, {cause}"
        return None

    def series(self, index: int) -> Any:
        """Return the marginals of one series, with its model if there is one."""
        count = len(self.series_log_likelihood)
        if not 0 <= index < count:
            raise IndexError(f"There are {count} series, so none is number {index}.")
        own, filtered = jax.tree.map(lambda leaf: leaf[index], (self.stacked, self.filtered.stacked))
        model = self.filtered.model
        if isinstance(model, StateSpace):
            filtered = replace(filtered, model=one_series(model, index))
        return self._whole(own, filtered)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True, repr=False)
class SeriesRun(StackedMarginals, Filtered):
    """The runs on all series. `places` says where each series lies in the model's sites."""

    stacked: Any
    places: Places = field(metadata=STATIC)

    @property
    def is_resumed(self) -> bool:
        return self.stacked.is_resumed

    @property
    def has_history(self) -> bool:
        return self.stacked.has_history

    @property
    def has_paths(self) -> bool:
        return self.stacked.has_paths

    def describe(self) -> dict[str, Any]:
        return self.stacked.describe() | {"num_series": len(self.series_log_likelihood)}

    def coalescence(self) -> str | None:
        return self.first_cause(lambda one: one.coalescence())

    def draw_paths(self, rng_key: Array, num_samples: int) -> Sites:
        def draw(one: StateSpace, key: Array, own: Filtered) -> Sites:
            return replace(own, model=one).draw_paths(key, num_samples)

        keys = keys_by_series(self.model, rng_key)
        return self.joined_paths(each_series(draw, self.model, keys, self.stacked))

    def joined_paths(self, stacked: Sites) -> Sites:
        """Return paths (S, T, ...) of the whole model, from those of each series."""
        paths = self.places.join(stacked)
        return paths if self.is_resumed else _with_deterministic(self.model, paths)

    def draw_last(self, key: Array, num_samples: int) -> State:
        def draw(one: StateSpace, key: Array, own: Filtered) -> State:
            return replace(own, model=one).draw_last(key, num_samples)

        keys = keys_by_series(self.model, key)
        return join_states(self.model, each_series(draw, self.model, keys, self.stacked))


@jax.jit
def _with_deterministic(model: StateSpace, paths: Sites) -> Sites:
    return jax.vmap(Dynamics(model).with_deterministic)(paths)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class SmoothedSeries(StackedMarginals):
    """The smoothed marginals of all series."""

    stacked: Any
    filtered: SeriesRun


def first_series(filtered: Filtered) -> Filtered:
    """Return the run on the first series, or this run if it is on one. All series have the same structure."""
    return filtered.series(0) if isinstance(filtered, SeriesRun) else filtered


def series_of(marginals: Marginals) -> Iterator[Any]:
    """Yield the marginals of each series, or these marginals alone if they are of one."""
    if isinstance(marginals, StackedMarginals):
        yield from map(marginals.series, range(len(marginals.series_log_likelihood)))
    else:
        yield marginals


def by_series(function: Callable[..., Any], marginals: Marginals, rng_key: Array | None = None) -> Any:
    """Apply a smoother, a mode or a sampler of paths to each series in turn, and join what it gives.

    :param function: it takes the marginals of one series, and then a key if `rng_key` is given. It returns
        marginals or sites. Sites that took a key are paths.
    """
    if not isinstance(marginals, StackedMarginals):
        return function(marginals) if rng_key is None else function(marginals, rng_key)
    filtered = marginals.filtered
    keys = [] if rng_key is None else [keys_by_series(filtered.model, rng_key)]
    found = list(map(function, series_of(marginals), *keys))
    if isinstance(found[0], Marginals):
        return SmoothedSeries(_stacked([replace(one, filtered=None) for one in found]), filtered)
    return (
        filtered.places.join(_stacked(found)) if rng_key is None else filtered.joined_paths(_stacked(found))
    )


def _stacked(trees: list[Any]) -> Any:
    stack = np.stack if is_concrete(trees) else jnp.stack  # JAX would compile for each number of arguments.
    return jax.tree.map(lambda *leaves: jnp.asarray(stack(leaves)), *trees)


class SeriesSummaries(Summaries):
    """What the results of filtering and of smoothing independent series have in common."""

    @property
    def series_log_likelihood(self) -> Array:
        """The log-likelihood of each series."""
        return marginals_of(self).series_log_likelihood

    def probabilities(self) -> dict[str, Array]:
        """Return the probability of each value, `{site: (T, ..., K)}`, if `DiscreteFilter` did the work."""
        found = self._judged("probabilities").probabilities()
        if not found:
            raise TypeError("Only DiscreteFilter lists the probabilities of values. Use mean or quantile.")
        return self._own(found, further_axis=-1)

    def series(self, index: int) -> Any:
        """Return the result for one series, whose sites have a length of 1 on the axes of the series."""
        one = marginals_of(self).series(index)
        filtered = present(one.filtered)
        return filtered if one is one.filtered else present_smoothed(one, filtered)


class SeriesResult(Result, SeriesSummaries, shows=SeriesRun):
    """The result of filtering independent series apart. Each has its own weights, so there is no one cloud.

    `log_likelihood` is the sum over series. Summaries have the model's own shapes, and leave out
    deterministic sites that mix series or are not random. Paths have them all.
    """


class SeriesSmootherResult(Smoothing, SeriesSummaries, shows=SmoothedSeries):
    """The states of independent series, each given its later data too."""
