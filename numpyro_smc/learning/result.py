"""What an estimator of parameters returns."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array

from numpyro_smc.filters.origin import Origin, PickledOrigin
from numpyro_smc.filters.result import HeldModel, HoldsModel


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class LearningResult(HoldsModel):
    """A point estimate of a model's parameters, and how it was reached.

    :ivar params: `{site: (...)}`, the estimates, as a filter's `params=` takes them.
    :ivar history: `{site: (K, ...)}`, from the start to `params`, which is the last row. It also holds
        `"log_likelihood"` (K,) if the filter gives one, `"log_prior"` if that counts, and for `JointMAP`
        `"log_joint"`.
    :ivar converged: whether the estimate passed the method's test. If not, the run has warned.
    :ivar message: why the run ended.
    :ivar log_likelihood: the filter's value at `params`, without the prior. It is None for a conditional
        filter and for `SmoothedMAP`.
    :ivar standard_errors: `{site: (...)}` from the observed information, by the delta method. Only a run of
        `EM` or `MaximumLikelihood` that converged has them. On the edge of a support they are NaN.
    :ivar states: `{site: (T, ...)}` with the initial state (...), for `JointMAP` and `SmoothedMAP`.
    :ivar starts: for `IteratedFiltering`, `{site: (R, ...)}`: where each start ended, with the
        `"log_likelihood"` (R,) there and its Monte Carlo standard error, `"log_likelihood_error"`.
    """

    params: dict[str, Any]
    history: dict[str, Any]
    log_likelihood: float | None
    standard_errors: dict[str, Any] | None
    states: dict[str, Array] | None
    _model: HeldModel
    converged: bool = field(metadata={"static": True})
    message: str = field(metadata={"static": True})
    _settings: tuple[tuple[str, Any], ...] = field(metadata={"static": True})
    _origin: Origin | PickledOrigin | None = field(default=None, metadata={"static": True})
    starts: dict[str, Any] | None = None

    def describe(self) -> dict[str, Any]:
        """Return the algorithm, its options and its outcome, as plain values."""
        return {**dict(self._settings), "converged": self.converged, "message": self.message}

    def __repr__(self) -> str:
        params = jax.tree.map(lambda leaf: np.array2string(np.asarray(leaf), precision=4), self.params)
        shown = ", ".join(f"{name}={value}" for name, value in params.items())
        return (
            f"LearningResult({dict(self._settings)['algorithm']}, {shown}, converged={self.converged}, "
            f"log_likelihood={self.log_likelihood})"
        )
