"""Liu and West's filter for states and static parameters."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jax import Array, random

from numpyro_smc.filters.online.rejuvenation import Rejuvenating, RejuvenatingFilter, fitted_gaussian
from numpyro_smc.filters.particle.auxiliary import DEFENSIVE, Auxiliary, AuxiliarySampler, checked_share
from numpyro_smc.model.distributions.moments import mark_moments
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import Describer
from numpyro_smc.particles.feynman_kac import copies
from numpyro_smc.particles.loop import Settings


class LiuWest(RejuvenatingFilter):
    """Auxiliary particle filter that estimates the parameters online, along with the states.

    Each parameter without a value starts from its prior. Whenever the cloud is resampled, parameters
    are shrunk towards their mean and jittered, in unconstrained space, by amounts that leave their mean
    and covariance as they were. `particles[site]`, (T, N, ...), approximates a parameter's posterior given
    the data up to each row. The approximation does not vanish with N unless `discount` goes to 1.

    :param discount: in (1/3, 1]. Parameters keep (3 discount - 1) / (2 discount) of their distance
        from the mean.
    :param defensive: as for `AuxiliaryPF`: the share of ancestors that are chosen without the look-ahead.

    The other options are those of `SIR`, except `mesh`. `ess_threshold` applies as in `AuxiliaryPF`; the
    published filter has `ess_threshold=1` and `defensive=0`.

    Reference: Djuric and Bugallo, Particle Filtering, section 5.6.1.
    """

    _bias = "moves the parameters by a kernel"
    defensive = DEFENSIVE  # for a handler that version 0.1 stored

    def __init__(
        self,
        fn: Callable[..., Any] | None = None,
        *,
        num_particles: int,
        discount: float = 0.98,
        defensive: float = DEFENSIVE,
        **options: Any,
    ) -> None:
        super().__init__(fn, num_particles=num_particles, **options)
        if not 1 / 3 < discount <= 1:
            raise ValueError(f"discount must lie in (1/3, 1], usually from 0.95 to 0.99, not {discount}.")
        self.discount = float(discount)
        self.defensive = checked_share(defensive)

    def _describers(self) -> tuple[Describer, ...]:
        return (*super()._describers(), mark_moments)

    def _settings(self, model: StateSpace) -> Settings:
        return super()._settings(model)._replace(sampler=Shrinkage(self.discount, self.defensive))


@dataclass(frozen=True)
class Shrinkage:
    """The `sampler` setting of `LiuWest`."""

    discount: float
    defensive: float = DEFENSIVE

    def __call__(self, model: StateSpace, reference: Sites | None, settings: Settings) -> "_Sampler":
        return _Sampler(model, settings, (3 * self.discount - 1) / (2 * self.discount), self.defensive)


class _Sampler(Rejuvenating, AuxiliarySampler):
    def __init__(self, model: StateSpace, settings: Settings, kept: float, defensive: float) -> None:
        super().__init__(model, settings, Auxiliary(False, defensive))
        self.kept = kept

    def _kernels(self, state: Any, log_weights: Array) -> tuple[Array, Array]:
        """Their centres (N, d), and the factor of their covariance."""
        positions = self.positions(state, len(log_weights))
        mean, factor = fitted_gaussian(positions, log_weights)
        return mean + self.kept * (positions - mean), math.sqrt(1 - self.kept**2) * factor

    def look_ahead(self, key: Array, time: Array, state: Any, log_weights: Array) -> Array:
        shrunk = self.placed(state, self._kernels(state, log_weights)[0])
        return super().look_ahead(key, time, shrunk, log_weights)

    def rejuvenate(self, key: Array, state: Any, log_weights: Array, ancestors: Array) -> Any:
        centres, factor = self._kernels(state, log_weights)
        jitter = random.normal(key, centres.shape, centres.dtype) @ factor.T
        return self.placed(copies(state, ancestors), centres[ancestors] + jitter)
