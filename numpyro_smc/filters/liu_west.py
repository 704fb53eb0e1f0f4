"""Liu and West's filter for states and static parameters."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jax import Array, random

from numpyro_smc.filters.auxiliary import DEFENSIVE, Auxiliary, AuxiliarySampler
from numpyro_smc.filters.loop import Settings, copies
from numpyro_smc.filters.renewal import Renewing, RenewingFilter, fitted_gaussian
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.moments import mark_moments
from numpyro_smc.model.program import Describer
from numpyro_smc.model.state_space import StateSpace


class LiuWest(RenewingFilter):
    """Auxiliary particle filter that estimates the parameters online, along with the states.

    Each parameter without a value starts from its prior. Whenever the cloud is resampled, parameters
    are shrunk towards their mean and jittered, in unconstrained space, by amounts that leave their mean
    and covariance as they were. `particles[site]`, (T, N, ...), approximates a parameter's posterior given
    the data up to each row. The approximation does not vanish with N unless `discount` goes to 1.

    :param discount: in (1/3, 1]. Parameters keep (3 discount - 1) / (2 discount) of their distance
        from the mean.

    The other options are those of `SIR`. `ess_threshold` applies as in `AuxiliaryPF`; the reference
    resamples at every step, which is `ess_threshold=1`.

    Reference: Djuric and Bugallo, Particle Filtering, section 5.6.1.
    """

    _bias = "moves the parameters by a kernel"

    def __init__(
        self,
        fn: Callable[..., Any] | None = None,
        *,
        num_particles: int,
        discount: float = 0.98,
        **options: Any,
    ) -> None:
        super().__init__(fn, num_particles=num_particles, **options)
        if not 1 / 3 < discount <= 1:
            raise ValueError(f"discount must lie in (1/3, 1], usually from 0.95 to 0.99, not {discount}.")
        self.discount = float(discount)

    def _describers(self) -> tuple[Describer, ...]:
        return tuple(dict.fromkeys((*super()._describers(), mark_moments)))

    def _settings(self, model: StateSpace) -> Settings:
        return super()._settings(model)._replace(sampler=Shrinkage(self.discount))


@dataclass(frozen=True)
class Shrinkage:
    """The `sampler` setting of `LiuWest`."""

    discount: float

    def __call__(self, model: StateSpace, reference: Sites | None, settings: Settings) -> "_Sampler":
        return _Sampler(model, settings, (3 * self.discount - 1) / (2 * self.discount))


class _Sampler(Renewing, AuxiliarySampler):
    def __init__(self, model: StateSpace, settings: Settings, kept: float) -> None:
        super().__init__(model, settings, Auxiliary(False, DEFENSIVE))
        self.kept = kept

    def _kernels(self, state: Any, log_weights: Array) -> tuple[Array, Array]:
        """Their centres (N, d), and the factor of their covariance."""
        positions = self.positions(state, len(log_weights))
        mean, factor = fitted_gaussian(positions, log_weights)
        return mean + self.kept * (positions - mean), math.sqrt(1 - self.kept**2) * factor

    def look_ahead(self, key: Array, time: Array, state: Any, log_weights: Array) -> Array:
        shrunk = self.placed(state, self._kernels(state, log_weights)[0])
        return super().look_ahead(key, time, shrunk, log_weights)

    def renew(self, key: Array, state: Any, log_weights: Array, ancestors: Array) -> Any:
        centres, factor = self._kernels(state, log_weights)
        jitter = random.normal(key, centres.shape, centres.dtype) @ factor.T
        return self.placed(copies(state, ancestors), centres[ancestors] + jitter)
