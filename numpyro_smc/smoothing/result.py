"""What a particle smoother returns."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_smc.errors import ModelError, is_concrete
from numpyro_smc.filters.collapse import ess_of, rows_behind
from numpyro_smc.filters.particle.result import CloudSummaries, FilterResult


class Densities(NamedTuple):
    """What gives the smoothing density at any point.

    At row t it is the filter's mixture over row t-1, times the links to row t+1's particles summed
    with `log_messages[t + 1]`. That sum has mean 1 under the filter, so the filter's constants normalise it.
    """

    log_messages: Array  # (T, N)
    at_particles: Array  # (T, N), the log-density there, not normalised
    at_initial_particles: Array  # (N,)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class SmootherResult(CloudSummaries):
    """Weighted clouds for each state given later data too.

    `mean`, `std` and `quantile` include the initial-state sites, which have no time axis.

    :ivar particles: `{site: (T, N, ...)}`.
    :ivar log_weights: (T, N), normalised.
    :ivar initial_particles: `{site: (N, ...)}`.
    :ivar initial_log_weights: (N,), normalised.
    :ivar filtered: the filter's result that was smoothed.
    """

    particles: dict[str, Array]
    log_weights: Array
    initial_particles: dict[str, Array]
    initial_log_weights: Array
    filtered: FilterResult
    _densities: Densities | None
    _algorithm: str = field(metadata={"static": True})

    @property
    def log_likelihood(self) -> Array:
        """The filter's log-likelihood."""
        return self.filtered.log_likelihood

    @property
    def ess(self) -> Array:
        """(T,): the effective sample size of each row. Where it is small, use more particles."""
        return 1 / jnp.exp(2 * self.log_weights).sum(-1)

    def collapse(self, row: int | None = None) -> str | None:
        filtered = self.filtered
        if np.ndim(self.log_weights) != 2 or (clouds := filtered.judged_clouds()) is None:
            return None
        rows = rows_behind(row, filtered.num_steps)
        if self._algorithm == "two_filter":
            # It draws new particles, so it needs only that the filter did not lose the posterior.
            cause = clouds.collapse(filtered.ess, rows, only_if_missed=True)
        else:
            cause = filtered.collapse(row)
        subject = f"{self._algorithm} has"
        cause = cause or clouds.thinning(ess_of(np.exp(self.log_weights)), rows, subject)
        if cause is None and 0 in rows:
            ess = ess_of(np.exp(self.initial_log_weights))
            return clouds.thinning_of_start(self.initial_particles, ess, subject)
        return cause

    def densities(self, caller: str = "This") -> Densities:
        """What gives the smoothing density, if this smoother computes it."""
        messages = self._densities and self._densities.log_messages
        if (
            self.filtered.has_standby
            and messages is not None
            and is_concrete(messages)
            and np.isnan(messages).all()
        ):
            raise ModelError(
                f"{caller} needs densities, but the filter's particles were too few for this smoother, which "
                "drew whole paths instead. Use its mean, or filter by smc.SIR with more particles."
            )
        if self._densities is None:
            raise ValueError(
                f"{caller} needs densities, which {self._algorithm} does not compute. Use "
                "smc.forward_backward or smc.two_filter."
            )
        return self._densities

    def with_origin(self, origin: Any) -> Self:
        """As for a filter's result."""
        return replace(self, filtered=self.filtered.with_origin(origin))

    def _clouds(self) -> dict[str, tuple[Any, Array]]:
        initial = {name: (cloud, self.initial_log_weights) for name, cloud in self.initial_particles.items()}
        return initial | {name: (cloud, self.log_weights) for name, cloud in self.particles.items()}

    def __repr__(self) -> str:
        return (
            f"SmootherResult({self._algorithm}, sites={list(self._clouds())}, "
            f"(steps, particles)={jnp.shape(self.log_weights)})"
        )
