"""Liu and West's filter for states and static parameters."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from jax import Array, random

from numpyro_smc.filters.handler import Filter
from numpyro_smc.filters.online.rejuvenation import (
    Rejuvenating,
    RejuvenatingAlgorithm,
    fitted_gaussian,
    learning_capabilities,
)
from numpyro_smc.filters.particle.auxiliary import DEFENSIVE, AuxiliarySampler, checked_share
from numpyro_smc.model.distributions.moments import mark_moments
from numpyro_smc.model.dynamics import Sites, State
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import Describer
from numpyro_smc.particles.feynman_kac import FeynmanKac, copies
from numpyro_smc.proposals import Proposal


@dataclass(frozen=True, kw_only=True)
class KernelShrinkage(RejuvenatingAlgorithm):
    """The algorithm of `LiuWest`."""

    name = "LiuWest"
    capabilities = learning_capabilities("moves the parameters by a kernel")
    discount: float
    defensive: float = DEFENSIVE

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 1 / 3 < self.discount <= 1:
            raise ValueError(
                f"discount must lie in (1/3, 1], usually from 0.95 to 0.99, not {self.discount}."
            )
        object.__setattr__(self, "discount", float(self.discount))
        object.__setattr__(self, "defensive", checked_share(self.defensive))

    def describers(self) -> tuple[Describer, ...]:
        return (*super().describers(), mark_moments)

    def sampler(self, model: StateSpace, reference: Sites | None) -> FeynmanKac:
        return _ShrinkingSampler(model, self, is_adapted=False)


class LiuWest(Filter):
    """Auxiliary particle filter that estimates the parameters online, along with the states.

    Each parameter without a value starts from its prior. Whenever the cloud is resampled, parameters
    are shrunk towards their mean and jittered, in unconstrained space, by amounts that leave their mean
    and covariance as they were. `particles[site]`, (T, N, ...), approximates a parameter's posterior given
    the data up to each row. The approximation does not vanish with N unless `discount` goes to 1.

    :param discount: the discount factor, in (1/3, 1]. Parameters keep (3 discount - 1) / (2 discount) of
        their distance from the mean.
    :param defensive: as for `AuxiliaryPF`: the share of ancestors that are chosen without the look-ahead.

    The other options are those of `SIR`, except `mesh`. `ess_threshold` applies as in `AuxiliaryPF`; the
    published filter has `ess_threshold=1` and `defensive=0`.

    Reference: Djuric and Bugallo, Particle Filtering, section 5.6.1.
    """

    def __init__(
        self,
        fn: Callable[..., Any] | None = None,
        *,
        num_particles: int,
        discount: float = 0.98,
        defensive: float = DEFENSIVE,
        params: Mapping[str, Any] | None = None,
        proposal: Callable[..., Any] | Proposal | None = None,
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        initial_state: Iterable[str] | None = None,
        store_history: bool = True,
    ) -> None:
        algorithm = KernelShrinkage(
            num_particles=num_particles,
            discount=discount,
            defensive=defensive,
            proposal=proposal,
            resampling=resampling,
            ess_threshold=ess_threshold,
            store_history=store_history,
        )
        super().__init__(fn, algorithm=algorithm, params=params, initial_state=initial_state)


class _ShrinkingSampler(Rejuvenating, AuxiliarySampler):
    """Draws a parameter from N(m + a (old - m), (1 - a^2) V), where m and V are the cloud's moments."""

    def _kernels(self, state: State, log_weights: Array) -> tuple[Array, Array]:
        """Return the kernels' centres (N, d), and the factor (d, d) of their covariance."""
        kept = (3 * self.algorithm.discount - 1) / (2 * self.algorithm.discount)
        positions = self.positions(state, len(log_weights))
        mean, factor = fitted_gaussian(positions, log_weights)
        return mean + kept * (positions - mean), math.sqrt(1 - kept**2) * factor

    def look_ahead(self, key: Array, time: Array, state: State, log_weights: Array) -> Array:
        centres, _ = self._kernels(state, log_weights)
        shrunk = self.placed(state, centres)
        return super().look_ahead(key, time, shrunk, log_weights)

    def rejuvenate(self, key: Array, state: State, log_weights: Array, ancestors: Array) -> State:
        centres, factor = self._kernels(state, log_weights)
        jitter = random.normal(key, centres.shape, centres.dtype) @ factor.T
        return self.placed(copies(state, ancestors), centres[ancestors] + jitter)
