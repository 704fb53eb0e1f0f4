"""What SMC^2 returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, random
from jax.typing import ArrayLike

from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.filters.origin import Origin, PickledOrigin
from numpyro_smc.filters.result import HeldModel, HoldsModel, checked_levels
from numpyro_smc.model.resuming.ending import Ending
from numpyro_smc.particles.resampling import systematic_draws
from numpyro_smc.particles.weights import weighted_mean, weighted_quantile, weighted_std
from numpyro_smc.smc2.cloud import SavedCloud, ess_of_logs
from numpyro_smc.smc2.filters import Chunk
from numpyro_smc.smc2.table import summary_table


class CloudHistory(NamedTuple):
    """The cloud after every step. Its values change only when it is moved."""

    params: dict[str, np.ndarray]  # The E clouds (E, N, ...) that there have been.
    epochs: np.ndarray  # Which of those each row had, (T,).
    log_weights: np.ndarray  # (T, N)


class Checkpoint(NamedTuple):
    """What `resume` goes on from."""

    chunks: tuple[Chunk, ...]  # All the data so far.
    ending: Ending  # How the last chunk ended, at some values of the parameters.
    cloud: SavedCloud  # The parameter particles, with their filters.
    filter_name: str  # The name of the filters' algorithm, which `resume` must use again.
    filter_particles: int | None  # The size that the filters have grown to.
    chosen: Algorithm | None  # The algorithm, if `SMC2` chose it.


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
    _checkpoint: Checkpoint
    _history: CloudHistory
    _model: HeldModel
    _origin: Origin | PickledOrigin | None = None
    _angles: tuple[str, ...] = ()

    @property
    def is_resumed(self) -> bool:
        """Whether its arrays cover only the later rows of a series."""
        return len(self._checkpoint.chunks) > 1

    @property
    def ess(self) -> np.ndarray:
        """The effective size (T,) of the cloud after each row."""
        return ess_of_logs(self._history.log_weights)

    def describe(self) -> dict[str, Any]:
        """Return the `"algorithm"` and its options as plain values, with the size that the filter grew to."""
        checkpoint = self._checkpoint
        size = {"filter_particles": checkpoint.filter_particles} if checkpoint.filter_particles else {}
        return {
            "algorithm": "SMC2",
            "num_particles": len(self.log_weights),
            "filter": checkpoint.filter_name,
            **size,
        }

    def _summary(self, statistic: Callable[..., Array], *args: Any) -> dict[str, Array]:
        return _summary(statistic, self._angles, self._history, *args)

    def mean(self) -> dict[str, Array]:
        """Return the posterior mean given the data up to each row, as `{site: (T, ...)}`."""
        return self._summary(weighted_mean)

    def std(self) -> dict[str, Array]:
        """Return the posterior standard deviation given the data up to each row, as `{site: (T, ...)}`."""
        return self._summary(weighted_std)

    def quantile(self, q: ArrayLike) -> dict[str, Array]:
        """Return the quantiles: `{site: (T, ...)}` for one level, `{site: (T, Q, ...)}` for Q levels."""
        return self._summary(weighted_quantile, checked_levels(q))

    def draw_parameters(self, key: Array, num_samples: int) -> dict[str, Any]:
        """Return equally weighted draws `{site: (S, ...)}` given all the data, in random order."""
        rng = np.random.default_rng(np.asarray(random.bits(key, (4,))))
        index = rng.permutation(systematic_draws(np.exp(self.log_weights), num_samples, rng.random()))
        return {name: values[index] for name, values in self.params.items()}

    def get_samples(self, group_by_chain: bool = False) -> dict[str, np.ndarray]:
        """Return N equally weighted draws `{site: (N, ...)}` given all the data, as `MCMC.get_samples` does.

        They are resampled from the N particles, so some are repeated. Every call gives the same ones.

        :param group_by_chain: whether to add a first axis of length 1.
        """
        draws = self.draw_parameters(random.key(0), len(self.log_weights))
        return {name: values[None] if group_by_chain else values for name, values in draws.items()}

    def print_summary(self, prob: float = 0.9, exclude_deterministic: bool = True) -> None:
        """Print each parameter's posterior in the form of `MCMC.print_summary`, and then the evidence.

        The draws form no chain, so there is no `r_hat`. `n_eff` is the effective number of
        particles, among which the copies of one count once. Angles are taken around their mean.

        :param prob: the probability that the interval of highest density holds.
        :param exclude_deterministic: has no effect, because the particles hold parameters alone.
        """
        if not 0 < prob < 1:
            raise ValueError(f"prob is a probability, between 0 and 1, not {prob}.")
        print(summary_table(self.params, self.log_weights, self.get_samples(), self._angles, prob))
        print(f"Log evidence: {self.log_evidence:.2f}")

    def __repr__(self) -> str:
        return (
            f"SMC2Result(sites={list(self.params)}, particles={len(self.log_weights)}, "
            f"steps={len(self.step_log_evidence)}, log_evidence={self.log_evidence:.6g})"
        )


def checkpoint_of(result: SMC2Result) -> Checkpoint:
    """Return what `resume` goes on from."""
    return result._checkpoint


@jax.jit(static_argnums=(0, 1))
def _summary(
    statistic: Callable[..., Array], angles: tuple[str, ...], history: CloudHistory, *args: Any
) -> dict[str, Array]:
    """Apply a weighted statistic to the cloud after each row, and return `{site: (T, ...)}`."""

    def one(row: tuple[Array, Array]) -> dict[str, Array]:
        epoch, log_weights = row
        return {
            name: statistic(values[epoch], log_weights, *args, name in angles)
            for name, values in history.params.items()
        }

    return jax.lax.map(one, (history.epochs, history.log_weights))
