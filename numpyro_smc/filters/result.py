"""What a filter returns."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random
from jax.typing import ArrayLike

from numpyro_smc.errors import is_concrete
from numpyro_smc.filters.loop import End, Settings, copies
from numpyro_smc.model.continuation import ModelFunction
from numpyro_smc.model.dynamics import State
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.resampling import resample
from numpyro_smc.particles.weights import normalize, weighted_mean, weighted_quantile, weighted_std


class CloudSummaries:
    """Summaries of weighted clouds, each a dict by site with a leading time axis."""

    def _clouds(self) -> dict[str, tuple[Any, Array]]:
        """By site: its particles and their log-weights."""
        raise TypeError(f"{type(self).__name__} has no clouds.")

    def _summarise(self, statistic: Any, *options: Any) -> dict[str, Array]:
        return {
            name: jax.tree.map(lambda leaf, weights=weights: statistic(leaf, weights, *options), particles)
            for name, (particles, weights) in self._clouds().items()
        }

    def mean(self) -> dict[str, Array]:
        """The weighted mean: `{site: (T, ...)}`."""
        return self._summarise(weighted_mean)

    def std(self) -> dict[str, Array]:
        """The weighted standard deviation: `{site: (T, ...)}`."""
        return self._summarise(weighted_std)

    def quantile(self, q: ArrayLike) -> dict[str, Array]:
        """Weighted quantiles: `{site: (T, ...)}` for one level, `{site: (T, Q, ...)}` for Q levels."""
        if is_concrete(q) and not np.all((np.asarray(q) >= 0) & (np.asarray(q) <= 1)):
            raise ValueError(f"Quantile levels must lie in [0, 1], not {q}.")
        return self._summarise(weighted_quantile, jnp.asarray(q))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class FilterResult(CloudSummaries):
    """The clouds of a particle filter. Row t belongs to row t of the scan's inputs.

    From a step at which no particle is possible onwards, log-weights and log-likelihoods are -inf.

    After `resume` the arrays cover the new rows, `log_likelihood` covers all, and row 0 descends from the
    earlier result's last cloud. With `store_history=False`, `particles`, `log_weights` and `ancestors`
    hold the last row alone, while `mean` and `std` still cover every row.

    :ivar log_likelihood: the log of the likelihood estimate.
    :ivar step_log_likelihood: (T,), the terms of its sum.
    :ivar particles: `{site: (T, N, ...)}`, for the step's latent and deterministic sites.
    :ivar log_weights: (T, N), normalised, before resampling.
    :ivar ancestors: (T, N), indices into row t-1, or into `initial_particles` for row 0.
    :ivar ess: (T,), the effective sample size of each row.
    :ivar resampled: (T,), whether the cloud was resampled before step t.
    :ivar initial_particles: `{site: (N, ...)}`, for the sites drawn before the scan.
    :ivar initial_log_weights: (N,), normalised; not uniform if there is data before the scan.
    """

    log_likelihood: Array
    step_log_likelihood: Array
    particles: dict[str, Array]
    log_weights: Array
    ancestors: Array
    ess: Array
    resampled: Array
    initial_particles: dict[str, Array]
    initial_log_weights: Array
    _is_noiseless: dict[str, Array]  # by latent site of the step, (T,)
    _model: StateSpace | None
    _algorithm: str = field(metadata={"static": True})
    _settings: Settings = field(metadata={"static": True})
    _end: End | None = None
    _so_far: tuple[Array, Array] | None = None  # the log-likelihood that `resume` adds to
    _entering: Any = None  # after `resume`, the states (N, ...) before row 0
    _moments: tuple[dict[str, Array], dict[str, Array]] | None = None  # without a history: mean and std
    _function: ModelFunction | None = field(default=None, metadata={"static": True})
    # Why particles can neither be paired nor traced back through their ancestors, if they cannot.
    _obstacle: str | None = field(default=None, metadata={"static": True})

    def mean(self) -> dict[str, Array]:
        """The weighted mean: `{site: (T, ...)}`."""
        return super().mean() if self._moments is None else dict(self._moments[0])

    def std(self) -> dict[str, Array]:
        """The weighted standard deviation: `{site: (T, ...)}`."""
        return super().std() if self._moments is None else dict(self._moments[1])

    def _lean(self) -> Self:
        """This result without its model function, whose identity would be part of a compilation's key."""
        return replace(self, _function=None)

    def _draw_last(self, key: Array, num_samples: int) -> State:
        """Equally weighted draws (S, ...) of the state after the last row."""
        assert self._end is not None
        resample_key, pick_key, state_key = random.split(key, 3)
        survivors = resample(resample_key, normalize(self.log_weights[-1]).offspring, "systematic")
        picked = survivors[random.randint(pick_key, (num_samples,), 0, len(survivors))]
        state, make_sampler = self._end.state, self._settings.sampler
        sampler: Any = make_sampler and make_sampler(self._model, None, self._settings)
        if hasattr(sampler, "draw_states"):
            return sampler.draw_states(state_key, copies(state, picked, sampler.particle_axis))
        return copies(State(state.carry, state.static), picked)

    def _clouds(self) -> dict[str, tuple[Any, Array]]:
        _check_has_history(self, "This summary")
        return {name: (particles, self.log_weights) for name, particles in self.particles.items()}

    def __repr__(self) -> str:
        return (
            f"FilterResult({self._algorithm}, sites={list(self.particles)}, "
            f"(steps, particles)={(*jnp.shape(self.ess), self._settings.num_particles)}, "
            f"log_likelihood={self.log_likelihood})"
        )


def _check_has_history(filtered: FilterResult, caller: str) -> None:
    if filtered._moments is not None:
        raise ValueError(
            f"{caller} needs every cloud, but the filter had store_history=False, which keeps only each "
            "step's mean and std, and the last cloud. Run it again with store_history=True."
        )


def model_of(filtered: FilterResult, caller: str, *, needs_history: bool = True) -> StateSpace:
    """The model behind a result, after checking that `caller` can work from it."""
    if not isinstance(filtered, FilterResult):
        raise TypeError(f"{caller} needs the result of a filter's `run`, not {type(filtered).__name__}.")
    if filtered._model is None:
        raise ValueError(f"{caller} needs the model, which a pickled result lacks. Run the filter again.")
    if needs_history:
        _check_has_history(filtered, caller)
    if filtered.log_weights.ndim != 2:
        raise ValueError(f"{caller} takes one result, not a batch. Apply it with jax.vmap.")
    if is_concrete(filtered.ess) and not (ess := np.asarray(filtered.ess)).all():
        raise ValueError(
            f"{caller} has nothing to work from: no particle was possible at step {ess.argmin()}. Check "
            "the data and the parameters, or use more particles."
        )
    return filtered._model
