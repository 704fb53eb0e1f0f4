"""`BySeries`: an algorithm that runs another on each independent series, with weights of its own.

The likelihood is a product over series, so the particles needed grow linearly with their number, where one
joint cloud would need exponentially many. `model/series.py` finds the series.
"""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from numpyro_smc.errors import ModelError, is_concrete, warn
from numpyro_smc.filters.algorithm import Algorithm, Capabilities, Expectation, Flag, Located, derived
from numpyro_smc.filters.marginals import Filtered
from numpyro_smc.filters.series_result import SeriesRun, each_series, keys_by_series
from numpyro_smc.model.dynamics import Dynamics, Sites
from numpyro_smc.model.series import join_sites, num_series, one_series, places_of, split_sites
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import Describer
from numpyro_smc.particles.trees import where


@dataclass(frozen=True, kw_only=True)
class BySeries(Algorithm):
    """Runs `inner` on every series. It has the name, the capabilities and the options of that algorithm."""

    inner: Algorithm
    count: int = derived(0)

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.inner.name

    @property
    def capabilities(self) -> Capabilities:  # type: ignore[override]
        return self.inner.capabilities

    def describers(self) -> tuple[Describer, ...]:
        return self.inner.describers()

    def read(
        self,
        fn: Callable[..., Any],
        args: Any,
        kwargs: Any,
        describers: Iterable[Describer] = (),
        **options: Any,
    ) -> StateSpace:
        return self.inner.read(fn, args, kwargs, describers, **options)

    def check(self, model: StateSpace) -> None:
        self.inner.check(one_series(model, 0))

    def prepared(self, model: StateSpace) -> "BySeries":
        return self._around(self.inner.prepared(one_series(model, 0)), model)

    def unprepared(self) -> Self:
        return replace(super().unprepared(), inner=self.inner.unprepared())

    def conditional(
        self, model: StateSpace, ancestor_sampling: bool | None, association_sweeps: int = 0
    ) -> "BySeries":
        return self._around(self.inner.conditional(one_series(model, 0), ancestor_sampling), model)

    def _around(self, inner: Algorithm, model: StateSpace) -> "BySeries":
        count = num_series(model)
        return BySeries(inner=inner.among(count), count=count, is_forward=inner.is_forward)

    def filter(self, model: StateSpace, rng_key: Array) -> SeriesRun:
        return self._stacked(self.inner.filter, model, keys_by_series(model, rng_key))

    def resume(self, earlier: Filtered, model: StateSpace, rng_key: Array, is_valid: Flag) -> SeriesRun:
        if not isinstance(earlier, SeriesRun) or len(earlier.series_log_likelihood) != self.count:
            raise other_series(self.count)

        def resume(one: StateSpace, key: Array, own: Filtered) -> Filtered:
            return self.inner.resume(own, one, key, is_valid)

        return self._stacked(resume, model, keys_by_series(model, rng_key), earlier.stacked)

    def _stacked(self, run: Callable[..., Filtered], model: StateSpace, *rows: Any) -> SeriesRun:
        def without_model(*given: Any) -> Filtered:
            # Each model would keep a copy of all the data.
            return replace(run(*given), model=None)  # type: ignore[arg-type]

        stacked = each_series(without_model, model, *rows)
        if is_concrete(stacked.log_likelihood):
            _warn_about_failures(stacked.log_likelihood)
        return SeriesRun(
            log_likelihood=stacked.log_likelihood.sum(),
            step_log_likelihood=stacked.step_log_likelihood.sum(0),
            model=model,
            algorithm=replace(self, inner=stacked.algorithm),
            stacked=stacked,
            places=places_of(model),
        )

    @jax.jit
    def log_likelihood(self, model: StateSpace, rng_key: Array) -> Array:
        return self.by_series(model, rng_key, with_path=False)[0].sum()

    @jax.jit
    def draw_path(self, model: StateSpace, rng_key: Array) -> tuple[Array, Sites]:
        estimates, path = self.by_series(model, rng_key, with_path=True)
        return estimates.sum(), path

    def by_series(self, model: StateSpace, rng_key: Array, with_path: bool) -> tuple[Array, Sites]:
        """Return each series' log-likelihood (series,), and a path from the same run if one is wanted."""
        keys = keys_by_series(model, rng_key)
        if not with_path:
            return each_series(self.inner.log_likelihood, model, keys), {}
        estimates, paths = each_series(self.inner.draw_path, model, keys)
        return estimates, _whole_path(model, paths)

    def approximation(self, model: StateSpace) -> str | None:
        return self.inner.approximation(one_series(model, 0))

    def surrogate(self, model: StateSpace) -> tuple[Array, Any]:
        values, guesses = each_series(self.inner.surrogate, model)
        return values.sum(), guesses

    def first_guess(self, model: StateSpace, number: Array | int = 0) -> Any:
        return each_series(functools.partial(self.inner.first_guess, number=number), model)

    @property
    def searches(self) -> bool:
        return self.inner.searches

    def locate(self, model: StateSpace) -> Located:
        """Search in every series. The `log_mass` has an element for each."""
        return each_series(self.inner.locate, model)

    def move_path(self, model: StateSpace, rng_key: Array, sites: Sites) -> tuple[Sites, Array]:
        rows = keys_by_series(model, rng_key), split_sites(model, sites)
        paths, update_rates = each_series(self.inner.move_path, model, *rows)
        return join_sites(model, paths), update_rates.mean(dtype=float)

    def log_joint(self, model: StateSpace, sites: Sites) -> Array:
        return each_series(self.inner.log_joint, model, split_sites(model, sites)).sum()

    def log_likelihood_given(self, model: StateSpace, rng_key: Array, sites: Sites) -> Array:
        rows = keys_by_series(model, rng_key), split_sites(model, sites)
        return each_series(self.inner.log_likelihood_given, model, *rows).sum()

    def for_start(self) -> "BySeries":
        inner = self.inner.for_start()
        return replace(self, inner=inner, is_forward=inner.is_forward)

    def check_start(self, model: StateSpace, sites: Sites, moves_path: bool, needs_density: bool) -> None:
        first = jax.tree.map(lambda leaf: leaf[0], split_sites(model, sites))
        self.inner.check_start(one_series(model, 0), first, moves_path, needs_density)

    def begin(self, model: StateSpace, rng_key: Array, earlier: Any) -> tuple[Any, Array]:
        states, log_weights = each_series(self.inner.begin, model, keys_by_series(model, rng_key), earlier)
        return states, log_weights.sum()

    def advance(self, model: StateSpace, rng_key: Array, state: Any, span: Array) -> tuple[Any, Array]:
        advance = functools.partial(self.inner.advance, span=span)
        states, increments = each_series(advance, model, keys_by_series(model, rng_key), state)
        return states, increments.sum(0)

    @jax.jit
    def expectation(self, model: StateSpace) -> "SumOverSeries":
        return SumOverSeries(each_series(self.inner.expectation, model))

    def for_paths(self) -> "BySeries":
        return replace(self, inner=self.inner.for_paths())

    def with_options(self, **changes: Any) -> Self:
        return replace(self, inner=self.inner.with_options(**changes))

    def options(self) -> dict[str, Any]:
        return self.inner.options()

    def describe(self) -> dict[str, Any]:
        return self.inner.describe() | {"num_series": self.count}

    def __str__(self) -> str:
        return f"{self.inner} for each series"


class SumOverSeries(NamedTuple):
    """The `Expectation` of a whole model, from those of its series along a first axis."""

    stacked: Expectation

    def expect(self, dynamics: Dynamics, is_centred: bool) -> Array:
        def one(model: StateSpace, hidden: Expectation) -> Array:
            return hidden.expect(Dynamics(model), is_centred)

        return each_series(one, dynamics.model, self.stacked).sum()


def _whole_path(model: StateSpace, paths: Sites) -> Sites:
    """Join the paths of the series, and add the recorded sites that mix them."""
    path = join_sites(model, paths)
    lacking = [name for name in model.path_sites if name not in path]
    return path | Dynamics(model).replay(path, "value", lacking).sites if lacking else path


def merged_paths(model: StateSpace, is_new: Array, new: Sites, old: Sites) -> Sites:
    """Return the path that has the series `is_new` (series,) from `new`, and the others from `old`."""
    stacked = split_sites(model, new), split_sites(model, old)
    if not stacked[0]:
        return {}
    path = _whole_path(model, jax.vmap(where)(is_new, *stacked))
    return {name: value for name, value in path.items() if name in old}


def apart(algorithm: Algorithm, model: StateSpace) -> Algorithm:
    """Return the algorithm for each series if the model has several, and otherwise as it is."""
    return BySeries(inner=algorithm) if num_series(model) > 1 else algorithm


def of_one_series(algorithm: Algorithm) -> Algorithm:
    """Return the algorithm that does the work, which undoes `apart`."""
    return algorithm.inner if isinstance(algorithm, BySeries) else algorithm


def other_series(count: int) -> ModelError:
    """Return the error for `resume` on a result of another number of series."""
    return ModelError(
        f"resume needs a result for the same {count} independent series. Pass a column for each series in "
        "every call, with NaN where it has no data."
    )


def _warn_about_failures(log_likelihoods: Array) -> None:
    failed = np.flatnonzero(~np.isfinite(log_likelihoods))
    if len(failed):
        warn(
            f"The log-likelihood is not finite for {len(failed)} of the series, first for number "
            f"{failed[0]}. Check its data and the parameters, or use more particles."
        )
