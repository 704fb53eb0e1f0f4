"""The run of a Gaussian filter, and what can be drawn from it."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
from jax import Array, random

from numpyro_smc.filters.kalman import rts
from numpyro_smc.filters.kalman.passes import Joints, draw_state
from numpyro_smc.filters.kalman.step import KalmanStep
from numpyro_smc.filters.kalman.summaries import Gaussians
from numpyro_smc.filters.marginals import STATIC, Filtered
from numpyro_smc.gaussian.joint import Joint
from numpyro_smc.model.analysis.linearity import linearity_of
from numpyro_smc.model.dynamics import Sites, State

if TYPE_CHECKING:
    from numpyro_smc.filters.kalman.gaussian_filter import Kalman


class GaussianEnd(NamedTuple):
    """What `resume` goes on from. It leaves out the data after the scan."""

    state: Joint
    log_likelihood: Array
    lost: Array  # What rounding took off the log-likelihood.


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True, repr=False)
class KalmanRun(Gaussians, Filtered):
    """The Gaussians of a filter. It `is_exact` if the model is linear and Gaussian."""

    algorithm: "Kalman" = field(metadata=STATIC)
    means: Sites
    covariances: Sites
    joints: Joints
    end: GaussianEnd
    is_exact: bool = field(metadata=STATIC)
    has_earlier_rows: bool = field(metadata=STATIC)

    @property
    def is_resumed(self) -> bool:
        return self.has_earlier_rows

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"is_exact": self.is_exact}

    def smoothed(self) -> rts.SmoothedGaussians:
        rts.check_vagueness(self.model, self.algorithm.rule, self.joints, self.means, self.covariances)
        return rts.SmoothedGaussians(self, *rts.smooth(self.model, self.algorithm.rule, self.joints))

    def draw_paths(self, rng_key: Array, num_samples: int) -> Sites:
        rts.check_vagueness(self.model, self.algorithm.rule, self.joints, self.means, self.covariances)
        return rts.sample(rng_key, self.model, self.algorithm.rule, self.joints, self.is_resumed, num_samples)

    def draw_last(self, key: Array, num_samples: int) -> State:
        step = KalmanStep(self.model, linearity_of(self.model), self.algorithm.rule)
        last = jax.tree.map(lambda leaf: leaf[-1], self.joints.steps)
        return jax.vmap(lambda one: draw_state(one, step, last, "next"))(random.split(key, num_samples))
