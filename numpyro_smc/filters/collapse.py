"""Refuses a summary that would rest on about one particle, and so be a wrong value with no spread.

Marginals with clouds say where they have collapsed, by `collapse` and `coalescence`, which use the tests
here. Whatever hands a summary to the user calls `check_collapse` first. An estimator does not, because it
averages over many runs and judges its own outcome. All of this is NumPy, so nothing is compiled, and under
`jit` and `vmap` nothing is checked.
"""

from collections.abc import Iterable, Mapping

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from numpyro_smc.errors import ModelError, is_concrete
from numpyro_smc.filters.marginals import Marginals

LEAST_PARTICLES = 50  # a smaller cloud is rough on purpose, and any row of it may rest on one particle
_ONE = 1.5  # an ESS at which one particle has four fifths of the weight
_ONE_AT_START = 3.0  # the same at the start of a path, where thinning is no chance dip but has built up
_FEW = 20.0  # an ESS that may come from only the nearest to a posterior that is beyond their reach
_UNUSUAL = 3.0  # nats by which a row's log-likelihood is below the usual one
_FEW_VALUES = 8  # that a state may take for a cloud to be sure to hold the right one
_CERTAIN = 0.9  # the weight of one value of a discrete state
_MEMORY = 5  # rows for which a cloud that missed its posterior is taken to stay misplaced
_GAP = 1e-4  # A row whose log-likelihood is nearer to 0 than this has no data.
_WAYS_OUT = (
    "Use smc.AutoFilter, a proposal such as smc.proposals.Laplace(), or more particles. For whole paths, use "
    "smc.ancestral_sample on smc.TwistedPF; for parameters, smc.PMMH. The result's particles, ess and "
    "log_likelihood can still be read."
)


def check_collapse(marginals: Marginals, caller: str, row: int | None = None) -> None:
    """Raise if `caller` would be misled by the cloud of this row, or by default of any."""
    if is_concrete(marginals):
        refuse(caller, marginals.collapse(row))


def refuse(caller: str, cause: str | None) -> None:
    """Raise if there is a cause."""
    if cause:
        raise ModelError(f"{caller} would rest on about one particle: {cause}. {_WAYS_OUT}")


def ess_of(weights: ArrayLike) -> np.ndarray:
    """Return (sum w)^2 / sum w^2 for weights w (..., N), which need not be normalised."""
    weights = np.asarray(weights, float)
    with np.errstate(invalid="ignore"):
        return np.square(weights.sum(-1)) / np.square(weights).sum(-1)


def rows_behind(row: int | None, num_steps: int) -> range:
    """Return the rows whose collapse misleads about `row`, which counts from the end if negative."""
    if row is None:
        return range(num_steps)
    end = row % num_steps + 1
    return range(max(end - _MEMORY, 0), end)


class CloudTests:
    """A filter's clouds, for judging its own weights or those that a smoother gives its rows."""

    def __init__(
        self, particles: Mapping[str, Array], log_weights: Array, step_log_likelihood: Array
    ) -> None:
        """If only the last cloud was kept, it stands for all rows."""
        self.particles = particles
        self.log_weights = log_weights
        self.size = log_weights.shape[-1]
        self.least_at_start = np.clip(self.size / 100, _ONE, _ONE_AT_START)
        terms = np.asarray(step_log_likelihood, float)
        scored = terms[np.abs(terms) > _GAP]
        self.surprise = (np.median(scored) if scored.size else 0.0) - terms

    def weights_by_value(self, row: int, names: Iterable[str] | None = None) -> np.ndarray:
        """Return the weight of each distinct value that these sites, by default all, have in a row."""
        row = min(row, len(self.log_weights) - 1)
        leaves = jax.tree.leaves([self.particles[name] for name in names or self.particles])
        columns = [np.asarray(leaf)[row].reshape(self.size, -1) for leaf in leaves]
        values = np.nan_to_num(np.hstack([np.zeros((self.size, 1)), *columns]))
        index = np.unique(values, axis=0, return_inverse=True)[1].ravel()
        return np.bincount(index, np.exp(np.asarray(self.log_weights)[row]))

    def _is_enumerated(self, row: int) -> bool:
        """Tell whether the state is discrete, and the cloud has tried the values that matter."""
        count = len(self.weights_by_value(row))
        return count <= _FEW_VALUES or (count <= self.size / 2 and self.surprise[row] < _UNUSUAL)

    def _is_certain(self, row: int) -> bool:
        weights = self.weights_by_value(row)
        return len(weights) <= self.size / 2 and weights.max() > _CERTAIN

    def collapse(self, ess: ArrayLike, rows: range, only_if_missed: bool = False) -> str | None:
        """Name the first of these rows at which the filter's own weights have collapsed."""
        ess = np.asarray(ess)
        # N particles reach about log N nats into the tail. Each nat beyond that costs one of the ESS.
        has_missed = ess < np.minimum(self.surprise - np.log(self.size), min(self.size / 10, _FEW))
        has_collapsed = has_missed if only_if_missed else has_missed | (ess < _ONE)
        for row in np.flatnonzero(has_collapsed).tolist():
            if row in rows and not self._is_enumerated(row):
                return f"at step {row} the filter has an ESS of {ess[row]:.1f} of {self.size}"
        return None

    def thinning(self, ess: ArrayLike, rows: range, subject: str) -> str | None:
        """Name the first of these rows at which later data leaves `subject` one particle."""
        ess = np.asarray(ess)
        for row in np.flatnonzero(ess < np.where(np.arange(len(ess)), _ONE, self.least_at_start)).tolist():
            if row in rows and not self._is_certain(row):
                return f"at step {row} {subject} an ESS of {ess[row]:.1f} of {self.size}"
        return None

    def thinning_of_start(self, particles: Mapping[str, Array], ess: float, subject: str) -> str | None:
        """Make the test of `thinning` for the sites before the scan."""
        if (names := continuous(particles)) and ess < self.least_at_start:
            return f"for {names[0]!r} {subject} an ESS of {ess:.1f} of {self.size}"
        return None

    def loss_of_values(self, names: list[str]) -> str | None:
        """Say so if resampling has left about one value of sites that are drawn only once."""
        if names and ess_of(self.weights_by_value(-1, names)) < _ONE_AT_START:
            return f"resampling has left about one value of {names[0]!r}, which is drawn only at the start"
        return None


def continuous(particles: Mapping[str, Array]) -> list[str]:
    """Return the sites that hold floats."""
    kinds = {name: getattr(cloud, "dtype", int) for name, cloud in particles.items()}
    return [name for name, kind in kinds.items() if np.issubdtype(kind, np.floating)]


def ess_of_ancestors(log_weights: ArrayLike, ancestors: ArrayLike) -> np.ndarray:
    """Return the ESS (T + 1,) of the last cloud's ancestors among the initial particles and in each row."""
    weights = np.exp(np.asarray(log_weights, float))
    found = [ess_of(weights)]
    for parents in np.asarray(ancestors)[::-1]:
        weights = np.bincount(parents, weights, len(weights))
        found.append(ess_of(weights))
    return np.array(found[::-1])
