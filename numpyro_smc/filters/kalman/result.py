"""What a Gaussian filter returns."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, random

from numpyro_smc.filters.kalman import rts
from numpyro_smc.filters.kalman.passes import Joints, draw_state
from numpyro_smc.filters.kalman.step import KalmanStep
from numpyro_smc.filters.kalman.summaries import GaussianSummaries
from numpyro_smc.filters.result import Result
from numpyro_smc.gaussian.joint import Joint
from numpyro_smc.gaussian.rules import Rule
from numpyro_smc.model.analysis.linearity import linearity_of
from numpyro_smc.model.dynamics import Sites, State
from numpyro_smc.particles.trees import voided


class GaussianEnd(NamedTuple):
    """What `resume` goes on from. It leaves out the data after the scan."""

    state: Joint
    log_likelihood: Array
    lost: Array  # what rounding took off it


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class GaussianFilterResult(GaussianSummaries, Result):
    """The Gaussians of a `GaussianFilter`. Row t is given the data up to row t of the scan's inputs.

    `mean`, `covariance`, `std` and `quantile` cover the step's latent and deterministic sites, and sites
    before the scan that the step reads directly. A deterministic site that is not linear in the state is
    left out, unless the filter approximates it on its way to a mean or the carry. `smc.backward_sample`
    draws them all.

    :ivar log_likelihood: a scalar; -inf if a step's density is zero or NaN.
    :ivar step_log_likelihood: (T,), the terms of its sum.
    :ivar rule: the filter's rule.
    :ivar is_exact: whether the model is linear and Gaussian, so that nothing was approximated.
    """

    log_likelihood: Array
    step_log_likelihood: Array
    _means: Sites
    _covariances: Sites
    _joints: Joints
    _end: GaussianEnd
    _model: Any  # a `StateSpace`, or in a pickled result its `Ending`
    rule: Rule = field(metadata={"static": True})
    is_exact: bool = field(metadata={"static": True})
    _is_resumed: bool = field(default=False, metadata={"static": True})
    _function: Any = field(default=None, metadata={"static": True})

    @property
    def is_resumed(self) -> bool:
        return self._is_resumed

    def describe(self) -> dict[str, Any]:
        return {"algorithm": "GaussianFilter", "rule": repr(self.rule), "is_exact": self.is_exact}

    def start_for(self, is_valid: Any) -> GaussianEnd:
        """What a resumed run takes over."""
        return voided(self._end, jnp.logical_not(is_valid))

    def smoothed(self) -> rts.GaussianSmootherResult:
        rts.check_vagueness(self.model, self.rule, self._joints, self._means, self._covariances)
        return rts.GaussianSmootherResult(self, *rts.smooth(self.model, self.rule, self._joints))

    def draw_paths(self, rng_key: Array, num_samples: int) -> Sites:
        rts.check_vagueness(self.model, self.rule, self._joints, self._means, self._covariances)
        return rts.sample(rng_key, self.model, self.rule, self._joints, self.is_resumed, num_samples)

    def draw_last(self, key: Array, num_samples: int) -> State:
        step = KalmanStep(self.model, linearity_of(self.model), self.rule)
        last = jax.tree.map(lambda leaf: leaf[-1], self._joints.steps)
        return jax.vmap(lambda one: draw_state(one, step, last, "next"))(random.split(key, num_samples))

    def __repr__(self) -> str:
        return (
            f"GaussianFilterResult({'exact' if self.is_exact else self.rule}, sites={list(self._means)}, "
            f"steps={self.num_steps}, log_likelihood={self.log_likelihood})"
        )
