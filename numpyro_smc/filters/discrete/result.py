"""What the forward algorithm and its smoother return."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, random
from jax.nn import logsumexp
from jax.typing import ArrayLike

from numpyro_smc.filters.discrete import marginals, paths
from numpyro_smc.filters.discrete.layout import Digits, Group, Layout, size_of
from numpyro_smc.filters.discrete.marginals import Cloud
from numpyro_smc.filters.discrete.tables import Start
from numpyro_smc.filters.result import ClosedForm, Contents, Result, Smoothed, checked_levels
from numpyro_smc.model.dynamics import Sites, State
from numpyro_smc.particles.trees import rows_of
from numpyro_smc.particles.weights import weighted_mean, weighted_quantile, weighted_std


class DiscreteSummaries(ClosedForm):
    """Summaries of exact distributions, each a dict by site with a leading time axis."""

    _initial: Cloud
    _steps: Cloud

    @property
    def _clouds(self) -> list[Cloud]:
        return [self._steps] if self.filtered is self else [self._initial, self._steps]

    @property
    def particles(self) -> Sites:
        """`{site: (T, N, ...)}`: every joint value, as a cloud."""
        return self._steps.values

    @property
    def log_weights(self) -> Array:
        """(T, N): the exact log-probabilities of the `particles`."""
        return self._steps.log_weights

    def _summary(self, statistic: Callable[..., Array], *args: Any) -> dict[str, Array]:
        return {
            name: found for cloud in self._clouds for name, found in _summary(statistic, cloud, *args).items()
        }

    def mean(self) -> dict[str, Array]:
        """The mean: `{site: (T, ...)}`."""
        return self._summary(weighted_mean)

    def std(self) -> dict[str, Array]:
        """The standard deviation: `{site: (T, ...)}`."""
        return self._summary(weighted_std)

    def quantile(self, q: ArrayLike) -> dict[str, Array]:
        """Quantiles: `{site: (T, ...)}` for one level, `{site: (T, Q, ...)}` for Q levels."""
        return self._summary(weighted_quantile, checked_levels(q))

    def probabilities(self) -> dict[str, Array]:
        """`{site: (T, ..., K)}`: the probability of each value of each element, from the lowest value up."""
        return {
            name: marginals.probabilities(cloud.values[name] - site.low, cloud.log_weights, site.base)
            for cloud in self._clouds
            for name, site in self.filtered.counted.items()
            if name in cloud.values
        }

    def contents(self) -> Contents:
        return Contents(self._steps.values.keys(), probabilities=self.probabilities())

    def density_sites(self, initial: bool) -> list[str]:
        layout = self.filtered.layout
        if initial:
            return [
                site.name for site in (*layout.kept, *layout.initial) if site.name in self._initial.values
            ]
        return [site.name for site in (*layout.carried, *layout.passing)]

    def mode(self) -> Sites:
        """The most probable joint value of each step's latent sites."""
        layout = self.filtered.layout
        found = _modes(self._steps, (*layout.carried, *layout.passing), logsumexp)
        if self.filtered is self:
            return found
        points = {name: self._initial.values[name] for name in self.density_sites(initial=True)}
        return (rows_of(points, self.log_density(None, points).argmax()) if points else {}) | found

    def log_density(self, t: int | Array | None, points: Sites) -> Array:
        return _log_density(self._initial if t is None else rows_of(self._steps, t), points)


@jax.jit(static_argnums=0)
def _summary(statistic: Callable[..., Array], cloud: Cloud, *args: Any) -> Sites:
    return jax.tree.map(lambda values: statistic(values, cloud.log_weights, *args), cloud.values)


@jax.jit(static_argnums=(1, 2))
def _modes(steps: Cloud, group: Group, reduce: Callable[..., Array]) -> Sites:
    best = reduce(steps.log_weights.reshape(len(steps.log_weights), -1, size_of(group)), 1).argmax(1)
    return {site.name: steps.values[site.name][0, best] for site in group}


@jax.jit
def _log_density(cloud: Cloud, points: Sites) -> Array:
    def one(point: Sites) -> Array:
        are_equal = [
            (cloud.values[name] == point[name]).reshape(len(cloud.log_weights), -1) for name in point
        ]
        return logsumexp(jnp.where(jnp.hstack(are_equal).all(1), cloud.log_weights, -jnp.inf))

    return jax.vmap(one)(points)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DiscreteEnd:
    """What `resume` goes on from. It leaves out the data after the scan."""

    start: Start
    log_likelihood: Array
    lost: Array  # what rounding took off it
    layout: Layout = field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class DiscreteFilterResult(DiscreteSummaries, Result):
    """The distributions of a `DiscreteFilter`. Row t is given the data up to row t of the scan's inputs.

    `mean`, `std` and `quantile` cover the step's latent and deterministic sites, and sites before the scan
    that the step reads directly. `probabilities` covers the latent ones. Gaps in the data on which nothing
    depends are left out, and `smc.backward_sample` draws them.

    :ivar log_likelihood: a scalar; -inf if no path is possible.
    :ivar step_log_likelihood: (T,), the terms of its sum.
    """

    log_likelihood: Array
    step_log_likelihood: Array
    _initial: Cloud
    _steps: Cloud
    _start: Start | None  # of a resumed run
    _closing: Array
    end: DiscreteEnd
    _model: Any  # a `StateSpace`, or in a pickled result its `Ending`
    _function: Any = field(default=None, metadata={"static": True})

    @property
    def layout(self) -> Layout:
        """Which values were counted."""
        return self.end.layout

    @property
    def counted(self) -> dict[str, Digits]:
        """By latent site of the steps or before them, the range of its values."""
        layout = self.layout
        return {site.name: site for site in (*layout.kept, *layout.initial, *layout.carried, *layout.passing)}

    @property
    def is_resumed(self) -> bool:
        return self._start is not None

    def describe(self) -> dict[str, Any]:
        return {"algorithm": "DiscreteFilter"}

    def smoothed(self) -> "DiscreteSmootherResult":
        return DiscreteSmootherResult(self, *marginals.smooth(self.model, self.layout, self._start))

    def draw_paths(self, rng_key: Array, num_samples: int) -> Sites:
        return paths.draw_paths(self.model, self.layout, self._start, rng_key, num_samples)

    def draw_last(self, key: Array, num_samples: int) -> State:
        log_weights = self.end.start.log_weights + self._closing
        index = random.categorical(key, (log_weights - log_weights.max()).ravel(), shape=(num_samples,))
        return rows_of(self.end.start.states, jnp.unravel_index(index, log_weights.shape))

    def best_path(self, caller: str) -> Sites:
        if self.is_resumed:
            raise ValueError(
                f"{caller} needs the series from its first step on, which a resumed result lacks. Filter "
                "the whole series with `run`, or use smc.pf_map."
            )
        if caller == "viterbi":
            path = paths.viterbi(self.model, self.layout)
            return {name: path[name] for name in path if name not in self.layout.pinned}
        return _modes(
            marginals.best_endings(self.model, self.layout),
            (*self.layout.carried, *self.layout.passing),
            jnp.max,
        )

    def __repr__(self) -> str:
        return (
            f"DiscreteFilterResult(sites={list(self._steps.values)}, "
            f"steps={self.num_steps}, log_likelihood={self.log_likelihood})"
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class DiscreteSmootherResult(Smoothed, DiscreteSummaries):
    """The distribution of each state given all the data.

    `mean`, `std`, `quantile` and `probabilities` include the initial-state sites, which have no time axis.

    :ivar filtered: the filter's result that was smoothed.
    """

    filtered: Any
    _initial: Cloud
    _steps: Cloud

    def __repr__(self) -> str:
        steps = self.filtered.num_steps
        return f"DiscreteSmootherResult(sites={[*self._initial.values, *self._steps.values]}, steps={steps})"
