"""The run of the forward algorithm and its smoother: every joint value of each row, with its probability."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, random
from jax.nn import logsumexp

from numpyro_smc.filters.discrete import marginals, paths
from numpyro_smc.filters.discrete.layout import Digits, SiteGroup, ValueLayout, size_of
from numpyro_smc.filters.discrete.marginals import ValueTable
from numpyro_smc.filters.discrete.tables import FirstValues
from numpyro_smc.filters.marginals import ClosedForm, Contents, Filtered
from numpyro_smc.model.dynamics import Sites, State
from numpyro_smc.particles.trees import rows_of
from numpyro_smc.particles.weights import weighted_mean, weighted_quantile, weighted_std


class ListedValues(ClosedForm):
    """Marginals that list every joint value of the `initial` state and of the `steps`."""

    initial: ValueTable
    steps: ValueTable

    @property
    def _clouds(self) -> list[ValueTable]:
        return [self.steps] if self.filtered is self else [self.initial, self.steps]

    def _summary(self, statistic: Callable[..., Array], *args: Any) -> Sites:
        return {
            name: found for cloud in self._clouds for name, found in _summary(statistic, cloud, *args).items()
        }

    def mean(self) -> Sites:
        return self._summary(weighted_mean)

    def std(self) -> Sites:
        return self._summary(weighted_std)

    def quantile(self, q: Array) -> Sites:
        return self._summary(weighted_quantile, q)

    def probabilities(self) -> Sites:
        return {
            name: marginals.probabilities(cloud.values[name] - site.low, cloud.log_weights, site.base)
            for cloud in self._clouds
            for name, site in self.filtered.counted.items()
            if name in cloud.values
        }

    def contents(self) -> Contents:
        return Contents(self.steps.values.keys())

    def density_sites(self, initial: bool) -> list[str]:
        layout = self.filtered.layout
        if initial:
            return [site.name for site in (*layout.kept, *layout.initial) if site.name in self.initial.values]
        return [site.name for site in (*layout.carried, *layout.passing)]

    def mode(self) -> Sites:
        """Return the most probable joint value of each step's latent sites."""
        layout = self.filtered.layout
        found = _modes(self.steps, (*layout.carried, *layout.passing), logsumexp)
        if self.filtered is self:
            return found
        points = {name: self.initial.values[name] for name in self.density_sites(initial=True)}
        return (rows_of(points, self.log_density(None, points).argmax()) if points else {}) | found

    def log_density(self, t: int | Array | None, points: Sites) -> Array:
        return _log_density(self.initial if t is None else rows_of(self.steps, t), points)


@jax.jit(static_argnums=0)
def _summary(statistic: Callable[..., Array], cloud: ValueTable, *args: Any) -> Sites:
    return jax.tree.map(lambda values: statistic(values, cloud.log_weights, *args), cloud.values)


@jax.jit(static_argnums=(1, 2))
def _modes(steps: ValueTable, group: SiteGroup, reduce: Callable[..., Array]) -> Sites:
    best = reduce(steps.log_weights.reshape(len(steps.log_weights), -1, size_of(group)), 1).argmax(1)
    return {site.name: steps.values[site.name][0, best] for site in group}


@jax.jit
def _log_density(cloud: ValueTable, points: Sites) -> Array:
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

    start: FirstValues
    log_likelihood: Array
    lost: Array  # what rounding took off it
    layout: ValueLayout = field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True, repr=False)
class ForwardRun(ListedValues, Filtered):
    """The tables of the forward algorithm.

    :ivar start: the states from which a resumed run started, or None.
    :ivar closing: the log-density of the data after the scan, for each last state.
    """

    initial: ValueTable
    steps: ValueTable
    start: FirstValues | None
    closing: Array
    end: DiscreteEnd

    @property
    def layout(self) -> ValueLayout:
        """Which values were counted."""
        return self.end.layout

    @property
    def counted(self) -> dict[str, Digits]:
        """By latent site of the steps or before them, the range of its values."""
        layout = self.layout
        return {site.name: site for site in (*layout.kept, *layout.initial, *layout.carried, *layout.passing)}

    @property
    def is_resumed(self) -> bool:
        return self.start is not None

    def smoothed(self) -> "SmoothedValues":
        return SmoothedValues(self, *marginals.smooth(self.model, self.layout, self.start))

    def draw_paths(self, rng_key: Array, num_samples: int) -> Sites:
        return paths.draw_paths(self.model, self.layout, self.start, rng_key, num_samples)

    def draw_last(self, key: Array, num_samples: int) -> State:
        log_weights = self.end.start.log_weights + self.closing
        index = random.categorical(key, (log_weights - log_weights.max()).ravel(), shape=(num_samples,))
        return rows_of(self.end.start.states, jnp.unravel_index(index, log_weights.shape))

    def best_path(self) -> Sites:
        path = paths.viterbi(self.model, self.layout)
        return {name: path[name] for name in path if name not in self.layout.pinned}

    def best_endings(self) -> Sites:
        endings = marginals.best_endings(self.model, self.layout)
        return _modes(endings, (*self.layout.carried, *self.layout.passing), jnp.max)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class SmoothedValues(ListedValues):
    """The tables given all the data, whose summaries include the initial state."""

    filtered: Any
    initial: ValueTable
    steps: ValueTable
