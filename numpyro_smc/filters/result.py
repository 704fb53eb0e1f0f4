"""What a filter returns."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from numpyro_smc.errors import is_concrete
from numpyro_smc.filters.loop import Settings
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.weights import weighted_mean, weighted_quantile, weighted_std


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

    def _clouds(self) -> dict[str, tuple[Any, Array]]:
        return {name: (particles, self.log_weights) for name, particles in self.particles.items()}

    def __repr__(self) -> str:
        return (
            f"FilterResult({self._algorithm}, sites={list(self.particles)}, "
            f"(steps, particles)={jnp.shape(self.log_weights)}, log_likelihood={self.log_likelihood})"
        )


def model_of(filtered: FilterResult, caller: str) -> StateSpace:
    """The model behind a result, after checking that `caller` can work from it."""
    if not isinstance(filtered, FilterResult):
        raise TypeError(f"{caller} needs the result of a filter's `run`, not {type(filtered).__name__}.")
    if filtered._model is None:
        raise ValueError(f"{caller} needs the model, which a pickled result lacks. Run the filter again.")
    if filtered.log_weights.ndim != 2:
        raise ValueError(f"{caller} takes one result, not a batch. Apply it with jax.vmap.")
    if is_concrete(filtered.ess) and not (ess := np.asarray(filtered.ess)).all():
        raise ValueError(
            f"{caller} has nothing to work from: no particle was possible at step {ess.argmin()}. Check "
            "the data and the parameters, or use more particles."
        )
    return filtered._model
