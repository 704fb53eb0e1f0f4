"""What algorithms compute: a distribution for each row, in the sites and shapes of the model's steps.

All layers of the package work on these. They convert no shapes, and refuse no summary for a thin cloud.
`result.py` does both, once, when it shows one to the user.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_smc.errors import ModelError, is_concrete
from numpyro_smc.model.dynamics import Sites, State
from numpyro_smc.model.resuming.ending import whole_model
from numpyro_smc.model.state_space import StateSpace

if TYPE_CHECKING:
    from numpyro_smc.filters.algorithm import Algorithm

STATIC = {"static": True}  # the metadata of a field that is no leaf of its pytree


class Contents(NamedTuple):
    """What an export stores of some marginals, beside their summaries."""

    timed: Collection[str]  # The sites that have a time axis.
    clouds: Mapping[str, Array] = {}  # The particles (T, N, ...) of each site.
    covariances: Mapping[str, Array] = {}  # The covariances (T, *shape, *shape) of each site.
    arrays: Mapping[str, tuple[tuple[str, ...], Array]] = {}  # Other arrays, with their dimensions' names.


class Marginals(ABC):
    """One distribution for each of T rows, from a filter or a smoother.

    A subclass is a frozen dataclass that is registered as a pytree. That of a smoother has the field
    `filtered`, and its summaries also hold the initial state, which has no time axis.
    """

    filtered: Any  # the `Filtered` run that these come from

    @abstractmethod
    def mean(self) -> Sites:
        """Return the means, as `{site: (T, ...)}`."""

    @abstractmethod
    def std(self) -> Sites:
        """Return the standard deviations, as `{site: (T, ...)}`."""

    @abstractmethod
    def quantile(self, q: Array) -> Sites:
        """Return `{site: (T, ...)}` for one level, and `{site: (T, Q, ...)}` for Q levels."""

    def probabilities(self) -> Sites:
        """Return `{site: (T, ..., K)}` for the sites whose K values are all listed."""
        return {}

    def contents(self) -> Contents:
        """Return what else an export should store."""
        return Contents(self.filtered.mean().keys())

    def collapse(self, row: int | None = None) -> str | None:
        """Say why the distribution of this row, or of any, rests on about one particle, or return None."""
        return None

    def _lacks(self, method: str) -> NotImplementedError:
        return NotImplementedError(f"This needs the method `{method}`, which {type(self).__name__} lacks.")


@dataclass(frozen=True, kw_only=True, repr=False)
class Filtered(Marginals):
    """One run of a filter: p(state at t | data up to t) for each row t, and the likelihood.

    :ivar log_likelihood: log p(data), or the log of its estimate. After `resume` it covers all rows so far.
    :ivar step_log_likelihood: (T,), with log p(row t | earlier rows).
    :ivar model: the model that was filtered. A pickle keeps only its `Ending`, so summaries must not read it.
    :ivar algorithm: the algorithm that filtered it.
    """

    log_likelihood: Array
    step_log_likelihood: Array
    model: StateSpace
    algorithm: "Algorithm" = field(metadata=STATIC)

    @abstractmethod
    def draw_paths(self, rng_key: Array, num_samples: int) -> Sites:
        """Draw S paths from p(path | data): (S, ...) for the sites `model.drawn`, and (S, T, ...) others."""

    def draw_last(self, key: Array, num_samples: int) -> State:
        """Draw S states that leave the last row, with leaves (S, ...). Forecasts call this under `jit`."""
        raise self._lacks("draw_last")

    def draw_parameters(self, key: Array, num_samples: int) -> Sites:
        """Draw S values (S, ...) of the parameters that the filter learnt, given all the data."""
        return {}

    @property
    def filtered(self) -> Self:
        """This run itself, so that it can stand wherever a smoother's marginals can."""
        return self

    @property
    def num_steps(self) -> int:
        """T, the number of rows."""
        return jnp.shape(self.step_log_likelihood)[-1]

    @property
    def is_resumed(self) -> bool:
        """Whether it covers only the later rows of a series."""
        return False

    @property
    def has_history(self) -> bool:
        """Whether all that smoothing needs was kept."""
        return True

    @property
    def has_paths(self) -> bool:
        """Whether `draw_paths` works."""
        return True

    def circular_sites(self) -> tuple[str, ...]:
        """Return the sites that are angles."""
        return self.model.program.angles if isinstance(self.model, StateSpace) else ()

    def describe(self) -> dict[str, Any]:
        """Return the algorithm's name and options as plain values."""
        return {"algorithm": self.algorithm.name, **self.algorithm.describe()}

    def coalescence(self) -> str | None:
        """Say why the paths of `draw_paths` would share one particle at some row, or return None."""
        return None

    def failure(self) -> str | None:
        """Say where the likelihood became zero, or return None."""
        if np.isfinite(self.log_likelihood):
            return None
        step = np.isfinite(self.step_log_likelihood).argmin()
        return f"the filter failed at step {step}. Check the data and the parameters"

    def check(
        self,
        caller: str,
        *,
        needs_model: bool = True,
        needs_history: bool = True,
        needs_filtering: bool = True,
    ) -> None:
        """Raise unless `caller`, with these needs, can work from this run."""
        if needs_filtering:
            self.check_is_online(caller)
        if needs_model:
            whole_model(self.model, caller)
        if needs_history:
            self.check_has_history(caller)
        if self.step_log_likelihood.ndim != 1:
            raise ValueError(f"{caller} takes one result, not a batch. Apply it with jax.vmap.")
        cause = self.failure() if is_concrete(self.step_log_likelihood) else None
        if cause:
            raise ValueError(f"{caller} has nothing to work from: {cause}.")

    def check_is_online(self, caller: str) -> None:
        """Raise unless the rows are filtering distributions."""
        if not self.algorithm.capabilities.is_online:
            raise ModelError(
                f"{caller} needs filtering distributions, but the clouds of {self.algorithm.name} have seen "
                "later data. Draw paths from it with smc.ancestral_sample, or filter with smc.AutoFilter or "
                "smc.SIR."
            )

    def check_has_history(self, caller: str) -> None:
        """Raise unless every row's distribution was kept."""
        if not self.has_history:
            raise ValueError(
                f"{caller} needs every cloud, but the filter had store_history=False, which keeps only each "
                "step's mean and std, and the last cloud. Run it again with store_history=True."
            )


class ClosedForm(Marginals):
    """Marginals that need no particles, and so answer for themselves what smoothers and modes ask."""

    def smoothed(self) -> "ClosedForm":
        """Return p(state at t | all data) for each row, which `forward_backward` gives to the user."""
        raise self._lacks("smoothed")

    def mode(self) -> Sites:
        """Return `pf_map`, or for smoothed marginals `ps_map`, which includes the initial state."""
        raise self._lacks("mode")

    def log_density(self, t: int | Array | None, points: Sites) -> Array:
        """Return the log-densities (P,) of row `t` at points (P, ...). None stands for the initial state."""
        raise self._lacks("log_density")

    def density_sites(self, initial: bool) -> list[str]:
        """Return the sites over which the density of a row, or of the initial state, is joint."""
        model = whole_model(self.filtered.model, "A density")
        return list(model.drawn if initial else model.scored_coordinates)

    def best_path(self) -> Sites:
        """Return what `viterbi` gives."""
        raise needs_particles(self.filtered, "viterbi")

    def best_endings(self) -> Sites:
        """Return what `endpoint_map` gives."""
        raise needs_particles(self.filtered, "endpoint_map")


def needs_particles(filtered: Filtered, caller: str) -> TypeError:
    """Return the error for a caller that got a run without particles."""
    name = filtered.algorithm.name
    return TypeError(f"{caller} needs particles. For a {name}, use smc.forward_backward and ps_map.")
