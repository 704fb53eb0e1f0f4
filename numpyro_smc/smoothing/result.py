"""What a particle smoother returns."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_smc.errors import ModelError, is_concrete
from numpyro_smc.filters.collapse import ess_of, rows_behind
from numpyro_smc.filters.marginals import STATIC
from numpyro_smc.filters.particle.run import ParticleRun, WeightedClouds
from numpyro_smc.filters.result import Shown, Smoothing
from numpyro_smc.model.dynamics import Sites


class Densities(NamedTuple):
    """The terms from which the smoothing density can be computed at any point.

    At row t it is the filter's mixture over row t-1, times the links to row t+1's particles summed
    with `log_messages[t + 1]`. That sum has mean 1 under the filter, so the filter's constants normalise it.
    """

    log_messages: Array  # (T, N), each particle's smoothing weight over its filtering density, in logs.
    at_particles: Array  # (T, N), the smoothing log-density at each particle, not normalised.
    at_initial_particles: Array  # (N,), the same at the initial particles.


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class SmoothedClouds(WeightedClouds):
    """Clouds that are weighted by later data too. `SmootherResult` describes the fields that users see.

    :ivar densities: what gives the smoothing density, if the smoother computes it.
    :ivar smoother: the name of the function that made them, for messages.
    :ivar has_new_particles: whether the smoother drew particles of its own.
    """

    particles: Sites
    log_weights: Array
    initial_particles: Sites
    initial_log_weights: Array
    filtered: ParticleRun
    densities: Densities | None
    smoother: str = field(metadata=STATIC)
    has_new_particles: bool = field(default=False, metadata=STATIC)

    @property
    def ess(self) -> Array:
        return 1 / jnp.exp(2 * self.log_weights).sum(-1)

    def clouds(self) -> dict[str, tuple[Any, Array]]:
        initial = {name: (cloud, self.initial_log_weights) for name, cloud in self.initial_particles.items()}
        return initial | {name: (cloud, self.log_weights) for name, cloud in self.particles.items()}

    def collapse(self, row: int | None = None) -> str | None:
        filtered = self.filtered
        tests = filtered.cloud_tests()
        if tests is None or np.ndim(self.log_weights) != 2:
            return None
        rows = rows_behind(row, filtered.num_steps)
        if self.has_new_particles:
            # It needs only that the filter did not lose the posterior.
            cause = tests.collapse(filtered.ess, rows, only_if_missed=True)
        else:
            cause = filtered.collapse(row)
        subject = f"{self.smoother} has"
        cause = cause or tests.thinning(ess_of(np.exp(self.log_weights)), rows, subject)
        if cause is None and 0 in rows:
            ess = float(ess_of(np.exp(self.initial_log_weights)))
            return tests.thinning_of_start(self.initial_particles, ess, subject)
        return cause

    def checked_densities(self, caller: str = "This") -> Densities:
        """Return what gives the smoothing density, or raise if this smoother has not computed it."""
        if self.densities is None:
            raise ValueError(
                f"{caller} needs densities, which {self.smoother} does not compute. Use "
                "smc.forward_backward or smc.two_filter."
            )
        messages = self.densities.log_messages
        if self.filtered.standby is not None and is_concrete(messages) and np.isnan(messages).all():
            raise ModelError(
                f"{caller} needs densities, but the filter's particles were too few for this smoother, which "
                "drew whole paths instead. Use its mean, or filter by smc.SIR with more particles."
            )
        return self.densities


class SmootherResult(Smoothing, shows=SmoothedClouds):
    """Weighted clouds for each state given later data too.

    `mean`, `std` and `quantile` include the initial-state sites, which have no time axis.

    :ivar particles: `{site: (T, N, ...)}`.
    :ivar log_weights: (T, N), normalised.
    :ivar initial_particles: `{site: (N, ...)}`.
    :ivar initial_log_weights: (N,), normalised.
    :ivar ess: (T,), the effective sample size of each row. Where it is small, use more particles.
    :ivar filtered: the filter's result that was smoothed.
    """

    particles = Shown[dict[str, Array]]()
    log_weights = Shown[Array]()
    initial_particles = Shown[dict[str, Array]]()
    initial_log_weights = Shown[Array]()
    ess = Shown[Array]()

    def __repr__(self) -> str:
        return f"SmootherResult({self._marginals.smoother} of {self.filtered!r})"
