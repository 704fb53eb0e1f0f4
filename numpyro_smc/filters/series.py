"""Independent series, each filtered with weights of its own.

    SeriesEngine(inner, count)   a `GibbsEngine` for the whole model, from one for `one_series(model, 0)`
    SeriesFilter(inner)          a `ScanFilter` with the model and options of the filter `inner`
    SeriesResult                 its result, in the model's own shapes; `.series(i)` is that of one series
    each_series(f, model, ...)   `jax.vmap` over the models of the series

The likelihood is a product over series, so the particles needed grow linearly with their number, where one
joint cloud would need exponentially many. `model/series.py` finds the series.
"""

import functools
import inspect
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random
from jax.typing import ArrayLike

from numpyro_smc.errors import ModelError, is_concrete, warn
from numpyro_smc.filters.algorithm import Algorithm, GibbsEngine
from numpyro_smc.filters.handler import check_key
from numpyro_smc.filters.result import Contents, Marginals, Result, checked_levels
from numpyro_smc.filters.scan import ScanFilter
from numpyro_smc.model.dynamics import Dynamics, Sites, State
from numpyro_smc.model.series import (
    Places,
    join_sites,
    join_states,
    num_series,
    one_series,
    places_of,
    split_sites,
)
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import Describer

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")
_STATIC = {"static": True}


def each_series(function: Callable[..., Any], model: StateSpace, *stacked: Any) -> Any:
    """`function(model of one series, *its rows of stacked)` for every series, stacked."""
    indices = jnp.arange(num_series(model), dtype=jnp.int32)

    def one(index: Array, guess: Any, *rows: Any) -> Any:
        return function(replace(one_series(model, index), guess=guess), *rows)

    return jax.vmap(one)(indices, model.guess, *stacked)


def _keys(model: StateSpace, rng_key: Array) -> Array:
    return random.split(rng_key, num_series(model))


@dataclass(frozen=True)
class SeriesEngine(GibbsEngine):
    """Runs `inner` on every series. Paths have the model's own names and shapes.

    `move_path`, `log_joint` and `for_start` need an inner `GibbsEngine`. `count` is only for `describe`.
    """

    inner: Any
    count: int

    def log_likelihood(self, model: StateSpace, rng_key: Array) -> Array:
        return _log_likelihood(self.inner, model, rng_key)

    def draw_path(self, model: StateSpace, rng_key: Array) -> tuple[Array, Sites]:
        return _draw_path(self.inner, model, rng_key)

    @property
    def can_pause(self) -> bool:
        return self.inner.can_pause

    def begin(self, model: StateSpace, rng_key: Array, earlier: Any) -> tuple[Any, Array]:
        states, log_weights = each_series(self.inner.begin, model, _keys(model, rng_key), earlier)
        return states, log_weights.sum()

    def advance(self, model: StateSpace, rng_key: Array, state: Any, span: Array) -> tuple[Any, Array]:
        advance = functools.partial(self.inner.advance, span=span)
        states, increments = each_series(advance, model, _keys(model, rng_key), state)
        return states, increments.sum(0)

    def move_path(self, model: StateSpace, rng_key: Array, sites: Sites) -> tuple[Sites, Array]:
        paths, moved = each_series(
            self.inner.move_path, model, _keys(model, rng_key), split_sites(model, sites)
        )
        return join_sites(model, paths), jax.tree.map(lambda leaf: leaf.mean(0, dtype=float), moved)

    def log_joint(self, model: StateSpace, sites: Sites) -> Array:
        return each_series(self.inner.log_joint, model, split_sites(model, sites)).sum()

    def log_likelihood_given(self, model: StateSpace, rng_key: Array, sites: Sites) -> Array:
        rows = _keys(model, rng_key), split_sites(model, sites)
        return each_series(self.inner.log_likelihood_given, model, *rows).sum()

    def surrogate(self, model: StateSpace) -> tuple[Array, Any]:
        values, guesses = each_series(self.inner.surrogate, model)
        return values.sum(), guesses

    def first_guess(self, model: StateSpace) -> Any:
        return each_series(self.inner.first_guess, model)

    def value_and_grad(self, function: Callable[[Array], Array], position: Array) -> tuple[Array, Array]:
        return self.inner.value_and_grad(function, position)

    def for_start(self) -> "SeriesEngine":
        return SeriesEngine(self.inner.for_start(), self.count)

    def approximation(self, model: StateSpace) -> str | None:
        return self.inner.approximation(one_series(model, 0))

    def check_start(self, model: StateSpace, sites: Sites, moves_path: bool, needs_density: bool) -> None:
        first = jax.tree.map(lambda leaf: leaf[0], split_sites(model, sites))
        self.inner.check_start(one_series(model, 0), first, moves_path, needs_density)

    def describe(self) -> dict[str, Any]:
        return self.inner.describe() | {"num_series": self.count}


@jax.jit(static_argnums=0)
def _log_likelihood(inner: Algorithm, model: StateSpace, rng_key: Array) -> Array:
    return each_series(inner.log_likelihood, model, _keys(model, rng_key)).sum()


@jax.jit(static_argnums=0)
def _draw_path(inner: Algorithm, model: StateSpace, rng_key: Array) -> tuple[Array, Sites]:
    estimates, paths = each_series(inner.draw_path, model, _keys(model, rng_key))
    path = join_sites(model, paths)
    lacking = [name for name in model.path_sites if name not in path]
    return estimates.sum(), path | (Dynamics(model).replay(path, "value", lacking).sites if lacking else {})


class SeriesFilter(ScanFilter["SeriesResult"]):
    """Runs the filter `inner`, whose model and options it takes, on each independent series."""

    def __init__(self, inner: ScanFilter) -> None:
        super().__init__(inner.fn, params=inner.params, initial_state=inner.initial_state)
        self.inner = inner
        self.has_surrogate = inner.has_surrogate

    @property
    def num_particles(self) -> int:
        """For each series, if the inner filter has particles."""
        return self.inner.num_particles

    def check(self, model: StateSpace) -> None:
        self.inner.check(one_series(model, 0))

    def check_unbiased(self, user: str, error: type[Exception] = ValueError) -> None:
        self.inner.check_unbiased(user, error)

    def engine(self, model: StateSpace) -> SeriesEngine:
        return SeriesEngine(self.inner.engine(one_series(model, 0)), num_series(model))

    def conditional_engine(self, model: StateSpace, *args: Any, **options: Any) -> SeriesEngine:
        inner = self.inner.conditional_engine(one_series(model, 0), *args, **options)
        return SeriesEngine(inner, num_series(model))

    def for_paths(self) -> "SeriesFilter":
        return self.with_options(inner=self.inner.for_paths())

    def _describers(self) -> tuple[Describer, ...]:
        return self.inner.describers

    def filter_model(self, model: StateSpace, rng_key: Array) -> "SeriesResult":
        return self._result(self.inner.filter_model, model, _keys(model, rng_key))

    def _resume_model(self, result: Any, model: StateSpace, rng_key: Array, is_valid: Any) -> "SeriesResult":
        if not isinstance(result, SeriesResult) or len(result.series_log_likelihood) != num_series(model):
            raise ModelError(
                f"resume needs a result for the same {num_series(model)} independent series. Pass a column "
                "for each series in every call, with NaN where it has no data."
            )

        def resume(one: StateSpace, key: Array, earlier: Result) -> Result:
            return self.inner.resume_model(earlier, one, key, is_valid)

        return self._result(resume, model, _keys(model, rng_key), result.stacked)

    def _result(self, run: Callable[..., Result], model: StateSpace, *stacked: Any) -> "SeriesResult":
        # Without their models, each of which would keep a copy of all the data.
        found = each_series(lambda *given: run(*given).with_model(None), model, *stacked)
        if is_concrete(found.log_likelihood) and len(
            failed := np.flatnonzero(~np.isfinite(found.log_likelihood))
        ):
            warn(
                f"The log-likelihood is not finite for {len(failed)} of the series, first for number "
                f"{failed[0]}. Check its data and the parameters, or use more particles."
            )
        totals = found.log_likelihood.sum(), found.step_log_likelihood.sum(0)
        return SeriesResult(*totals, found, model, places_of(model))


def inner_of(pf: ScanFilter) -> ScanFilter:
    """The filter that does the work: that of one series, if `pf` treats them apart."""
    return pf.inner if isinstance(pf, SeriesFilter) else pf


class SeriesSummaries(Marginals):
    """Summaries of all series, in the model's own shapes. `stacked` has a leading axis of series."""

    stacked: Any

    @property
    def series_log_likelihood(self) -> Array:
        """The log-likelihood of each series."""
        return self.filtered.stacked.log_likelihood

    def _joined(self, summary: Callable[[Any], Sites]) -> Sites:
        def one(own: Any, filtered: Result) -> Sites:
            return summary(own if self is self.filtered else replace(own, filtered=filtered))

        return self.filtered.places.join(jax.vmap(one)(self.stacked, self.filtered.stacked))

    def mean(self) -> dict[str, Array]:
        """The mean: `{site: (T, ...)}`."""
        return self._joined(lambda one: one.mean())

    def std(self) -> dict[str, Array]:
        """The standard deviation: `{site: (T, ...)}`."""
        return self._joined(lambda one: one.std())

    def quantile(self, q: ArrayLike) -> dict[str, Array]:
        """Quantiles: `{site: (T, ...)}` for one level, `{site: (T, Q, ...)}` for Q levels."""
        levels = checked_levels(q)
        return self._joined(lambda one: one.quantile(levels))

    def probabilities(self) -> dict[str, Array]:
        """For a filter that has them, `{site: (T, ..., K)}`: the probability of each value."""
        found = self._joined(lambda one: jax.tree.map(lambda p: jnp.moveaxis(p, -1, 0), one.probabilities()))
        return {name: jnp.moveaxis(table, 0, -1) for name, table in found.items()}

    def contents(self) -> Contents:
        arrays: dict[str, Any] = {"series_log_likelihood": (("series",), self.series_log_likelihood)}
        if hasattr(self.stacked, "ess"):
            arrays["ess"] = ("time", "series"), self.stacked.ess.T
        probabilities = self.probabilities() if hasattr(self.stacked, "probabilities") else {}
        return super().contents()._replace(arrays=arrays, probabilities=probabilities)

    def series(self, index: int) -> Any:
        """The result for one series, whose sites have a length of 1 on the axes of the series."""
        if not 0 <= index < len(self.series_log_likelihood):
            raise IndexError(
                f"There are {len(self.series_log_likelihood)} series, so none is number {index}."
            )
        own = jax.tree.map(lambda leaf: leaf[index], self.stacked)
        filtered = self.filtered
        if not isinstance(self, SeriesResult):
            return replace(own, filtered=filtered.series(index))
        return own.with_model(one_series(filtered.model, index) if filtered.has_model else None)

    def each(self) -> Iterator[Any]:
        """`series` for every index."""
        return map(self.series, range(len(self.series_log_likelihood)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class SeriesResult(SeriesSummaries, Result):
    """The result of filtering independent series apart. Each has its own weights, so there is no one cloud.

    Summaries leave out deterministic sites that mix series or are not random. Paths have them all.

    :ivar log_likelihood: the sum over series.
    :ivar step_log_likelihood: (T,), the terms of its sum over time.
    """

    log_likelihood: Array
    step_log_likelihood: Array
    stacked: Any
    _model: Any  # a `StateSpace`, or in a pickled result its `Ending`
    places: Places = field(metadata=_STATIC)
    _function: Any = field(default=None, metadata=_STATIC)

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

    def draw_paths(self, rng_key: Array, num_samples: int) -> Sites:
        def draw(one: StateSpace, key: Array, own: Result) -> Sites:
            return own.with_model(one).draw_paths(key, num_samples)

        return self.joined_paths(each_series(draw, self.model, _keys(self.model, rng_key), self.stacked))

    def joined_paths(self, stacked: Sites) -> Sites:
        """Paths (S, T, ...) of the whole model, from those of each series."""
        paths = self.places.join(stacked)
        return paths if self.is_resumed else _with_deterministic(self.model, paths)

    def draw_last(self, key: Array, num_samples: int) -> State:
        def draw(one: StateSpace, key: Array, own: Result) -> State:
            return own.with_model(one).draw_last(key, num_samples)

        return join_states(self.model, each_series(draw, self.model, _keys(self.model, key), self.stacked))

    def __repr__(self) -> str:
        return (
            f"SeriesResult({self.stacked.describe()['algorithm']}, "
            f"series={self.series_log_likelihood.shape[-1]}, "
            f"steps={self.num_steps}, log_likelihood={self.log_likelihood})"
        )


@jax.jit
def _with_deterministic(model: StateSpace, paths: Sites) -> Sites:
    return jax.vmap(Dynamics(model).with_deterministic)(paths)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class SeriesSmootherResult(SeriesSummaries):
    """The states of independent series, each given its later data too.

    :ivar filtered: the filter's result that was smoothed.
    """

    stacked: Any
    filtered: SeriesResult

    @property
    def log_likelihood(self) -> Array:
        """The filter's log-likelihood."""
        return self.filtered.log_likelihood


def by_series(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Lets a smoother, a sampler of paths or a mode take a result for independent series, one at a time."""

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        if not any(isinstance(value, SeriesSummaries) for value in (*args, *kwargs.values())):
            return function(*args, **kwargs)
        given = inspect.signature(function).bind(*args, **kwargs).arguments
        name, whole = next(item for item in given.items() if isinstance(item[1], SeriesSummaries))
        whole.filtered.check(function.__name__)
        varying: dict[str, Iterable[Any]] = {name: whole.each()}
        if "rng_key" in given:
            check_key(given["rng_key"], function.__name__)
            varying["rng_key"] = _keys(whole.filtered.model, given["rng_key"])
        call: Any = function
        found = [
            call(**given | dict(zip(varying, one, strict=True)))
            for one in zip(*varying.values(), strict=True)
        ]
        if isinstance(found[0], Marginals):
            return SeriesSmootherResult(
                _stacked([replace(one, filtered=None) for one in found]), whole.filtered
            )
        join = whole.filtered.joined_paths if "num_samples" in given else whole.filtered.places.join
        return join(_stacked(found))

    return wrapped


def _stacked(trees: list[Any]) -> Any:
    stack = np.stack if is_concrete(trees) else jnp.stack  # JAX would compile for each number of arguments
    return jax.tree.map(lambda *leaves: jnp.asarray(stack(leaves)), *trees)
