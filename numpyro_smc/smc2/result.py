"""What SMC^2 returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, random
from jax.typing import ArrayLike

from numpyro_smc.choosing.candidates import Choice
from numpyro_smc.filters.result import HoldsModel, checked_levels
from numpyro_smc.model.resuming.ending import Ending
from numpyro_smc.particles.weights import weighted_mean, weighted_quantile, weighted_std
from numpyro_smc.smc2.cloud import Saved, ess_of
from numpyro_smc.smc2.filters import Chunk


class Course(NamedTuple):
    """The cloud after every step. Its values change only when it is moved."""

    params: dict[str, np.ndarray]  # (E, N, ...)
    epochs: np.ndarray  # (T,), into E
    log_weights: np.ndarray  # (T, N)


class Stream(NamedTuple):
    """What `resume` goes on from."""

    chunks: tuple[Chunk, ...]
    ending: Ending  # of the last chunk, at some values of the parameters
    cloud: Saved
    filter: dict[str, Any]  # its kind and size
    choice: Choice | None  # if it was chosen


@dataclass(frozen=True, repr=False)
class SMC2Result(HoldsModel):
    """The evidence, and the parameters' posterior after every row. After `resume`, T counts the new rows.

    :ivar log_evidence: the log of the marginal likelihood of all data so far.
    :ivar step_log_evidence: (T,), each row's log-density given the earlier ones.
    :ivar params: `{site: (N, ...)}`, the weighted particles given all the data.
    :ivar log_weights: (N,), normalised.
    :ivar accept_prob: (T,), the acceptance rate of a step's last move, or NaN if it made none.
    """

    log_evidence: float
    step_log_evidence: np.ndarray
    params: dict[str, np.ndarray]
    log_weights: np.ndarray
    accept_prob: np.ndarray
    stream: Stream
    _course: Course
    _model: Any  # a `StateSpace`, or in a pickled result its `Ending`
    _function: Any = None
    _angles: tuple[str, ...] = ()

    @property
    def is_resumed(self) -> bool:
        """Whether its arrays cover only the later rows of a series."""
        return len(self.stream.chunks) > 1

    @property
    def ess(self) -> np.ndarray:
        """(T,): the effective size of the cloud after each row."""
        return ess_of(self._course.log_weights)

    def describe(self) -> dict[str, Any]:
        """The algorithm and its settings, as plain values. They include the size that the filter grew to."""
        return {"algorithm": "SMC2", "num_particles": len(self.log_weights), **self.stream.filter}

    def _summary(self, statistic: Callable[..., Array], *args: Any) -> dict[str, Array]:
        return _summary(statistic, self._angles, self._course, *args)

    def mean(self) -> dict[str, Array]:
        """`{site: (T, ...)}`: the posterior mean given the data up to each row."""
        return self._summary(weighted_mean)

    def std(self) -> dict[str, Array]:
        """`{site: (T, ...)}`: the posterior standard deviation, likewise."""
        return self._summary(weighted_std)

    def quantile(self, q: ArrayLike) -> dict[str, Array]:
        """Quantiles: `{site: (T, ...)}` for one level, `{site: (T, Q, ...)}` for Q levels."""
        return self._summary(weighted_quantile, checked_levels(q))

    def draw_parameters(self, key: Array, num_samples: int) -> dict[str, Any]:
        """`{site: (S, ...)}`: equally weighted draws given all the data, in random order."""
        rng = np.random.default_rng(np.asarray(random.bits(key, (4,))))
        total = np.exp(self.log_weights).cumsum()
        points = (rng.random() + rng.permutation(num_samples)) / num_samples
        index = np.searchsorted(total / total[-1], points, "right")
        return {name: values[index] for name, values in self.params.items()}

    def __repr__(self) -> str:
        return (
            f"SMC2Result(sites={list(self.params)}, particles={len(self.log_weights)}, "
            f"steps={len(self.step_log_evidence)}, log_evidence={self.log_evidence:.6g})"
        )


@jax.jit(static_argnums=(0, 1))
def _summary(
    statistic: Callable[..., Array], angles: tuple[str, ...], course: Course, *args: Any
) -> dict[str, Array]:
    def one(row: tuple[Array, Array]) -> dict[str, Array]:
        return {
            name: statistic(values[row[0]], row[1], *args, name in angles)
            for name, values in course.params.items()
        }

    return jax.lax.map(one, (course.epochs, course.log_weights))
