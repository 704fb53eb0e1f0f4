"""Weighted associations from RBMCDA or from MCMC, and what a tracker wants to know of them."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_smc.errors import positive_count
from numpyro_smc.filters.marginals import STATIC
from numpyro_smc.filters.result import HeldModel, HoldsModel
from numpyro_smc.gaussian.rules import Rule
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.particles.trees import take
from numpyro_smc.tracking.forecasts import TargetForecast, forecast_of
from numpyro_smc.tracking.inference.particles import TargetCloud
from numpyro_smc.tracking.model.association import Past
from numpyro_smc.tracking.model.links import Links
from numpyro_smc.tracking.model.specification import arrays_of
from numpyro_smc.tracking.tracks import Tracks, tracks_of

if TYPE_CHECKING:
    from numpyro_smc.tracking.inference.algorithm import DataAssociation


@dataclass(frozen=True, repr=False)
class Associations(HoldsModel):
    """S weighted labellings of M rows, in the caller's order.

    :ivar associations: (S, M). 0 is clutter or no measurement; targets count up in order of appearance.
    :ivar log_weights: (S,), normalised.
    :ivar num_targets: (S,), the distinct targets seen.
    :ivar num_live: (M,), the mean number of live targets at each row.
    """

    associations: Array
    log_weights: Array
    num_targets: Array
    num_live: Array
    _model: HeldModel
    _algorithm: "DataAssociation" = field(metadata=STATIC)

    @property
    def weights(self) -> np.ndarray:
        """The weights (S,) of the labellings, normalised in float64."""
        weights = np.exp(np.asarray(self.log_weights, np.float64))
        if not weights.sum() > 0:
            raise ValueError(
                "No association has any weight. Check the data and parameters, or use more particles."
            )
        return weights / weights.sum()

    @property
    def times(self) -> np.ndarray:
        """Each row's time (M,) in float64. Dates are days since 1970."""
        timeline = arrays_of(self.model)[0]
        return timeline.time.in_float64()[np.argsort(timeline.order)][: self.associations.shape[1]]

    def count_probabilities(self) -> np.ndarray:
        """Return the probability that there are 0, 1, 2, ... distinct targets."""
        return np.bincount(np.asarray(self.num_targets), self.weights)

    def same_target_probability(self) -> np.ndarray:
        """Return the probability (M, M) that two rows belong to one target.

        The diagonal holds the probability that a row is not clutter.
        """
        return np.asarray(_pair_probabilities(self.associations, self.weights))

    def labelling(self) -> np.ndarray:
        """Return one representative labelling (M,): the draw that has, on average, the most rows right.

        A row is right if it is clutter, a birth, or the successor of a given row, as it truly is.
        """
        return np.asarray(self.associations[self._representative()])

    def tracks(self, draw: int | None = None, *, min_detections: int = 1, coast: int = 0) -> Tracks:
        """Return the filtered and smoothed tracks under one draw, by default that of `labelling`.

        :param min_detections: tracks with fewer measurements, counting those before a `resume`, are left out.
        :param coast: for how many scans of the data a track goes on after its last measurement.
        """
        min_detections = positive_count("min_detections", min_detections)
        if coast:
            coast = positive_count("coast", coast)
        draw = self._chosen(draw)
        model, earlier, _ = self._setting_of(draw)
        labels = np.asarray(self.associations[draw])
        return tracks_of(model, self.rule, labels, earlier, min_detections, coast)

    def forecast(self, times: Any, draw: int | None = None) -> TargetForecast:
        """Predict the targets of one draw, by default that of `labelling`, at later times.

        It lists those with a chance of 0.001 or more of being alive at the data's end, and none yet to be
        born. Under `Scans`, `survival_prob` counts once for each distinct later time.

        :param times: (F,), none of them before the data's last time.
        """
        draw = self._chosen(draw)
        model, earlier, past = self._setting_of(draw)
        return forecast_of(model, self.rule, np.asarray(self.associations[draw]), earlier, past, times)

    def _chosen(self, draw: int | None) -> int:
        """Return the number of a draw, which counts from the end if negative, or else of the labelling."""
        return self._representative() if draw is None else range(len(self.associations))[draw]

    @property
    def rule(self) -> str | Rule:
        """The filter's rule for nonlinear functions."""
        return self._algorithm.rule

    @property
    def is_resumed(self) -> bool:
        """Whether it covers only the later rows of the data."""
        return False

    def _setting_of(self, draw: int) -> tuple[StateSpace, TargetCloud | None, Past | None]:
        """Return the model at a draw's parameters, and the particle and data that it continues, if any."""
        return self.model, None, None

    def _representative(self) -> int:
        """Return the number of the draw whose rows have the largest expected count of right origins."""
        weights = self.weights
        if not self.associations.shape[1]:
            return int(weights.argmax())
        origins = np.asarray(_origins(self.associations[:, arrays_of(self.model)[0].order]))
        score = sum(np.bincount(column, weights)[column] for column in origins.T)
        return int(np.argmax(np.where(weights > 0, score, -1)))

    def __repr__(self) -> str:
        return f"{type(self).__name__}((draws, rows)={jnp.shape(self.associations)})"


class Carried(NamedTuple):
    """The end of a run of `RBMCDA`, from which another may resume."""

    cloud: TargetCloud  # The last particles.
    log_weights: Array  # (N,)
    end: Past  # What the next rows need to know of the data so far.
    num_rows: Array | int  # The rows of this run and of all that it continues.


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class TrackingResult(Associations):
    """The last cloud of `RBMCDA`, whose N particles are the draws. `num_live` is given the data so far.

    :ivar log_likelihood: the log of the likelihood estimate, from the first run if this one resumed.
    :ivar step_log_likelihood: (M,), its terms for these rows.
    :ivar ess: (M,), the effective sample size after each row.
    """

    log_likelihood: Array
    step_log_likelihood: Array
    ess: Array
    _cloud: TargetCloud
    _earlier: TargetCloud | None  # Each particle's ancestor in the result that was resumed.
    _end: Past
    _num_rows: Array | int = 0  # The rows of this run and of all that it continues.
    _past: Past | None = None  # The `_end` of the result that was resumed.

    @property
    def is_resumed(self) -> bool:
        return self._earlier is not None

    def describe(self) -> dict[str, Any]:
        """Return the `"algorithm"` and its options, as plain values."""
        options = self._algorithm.describe()
        del options["association_sweeps"]  # Only particle Gibbs makes those.
        return {"algorithm": self._algorithm.name, **options}

    def _setting_of(self, draw: int) -> tuple[StateSpace, TargetCloud | None, Past | None]:
        return self.model, take(self._earlier, draw), self._past


def tracker_of(result: Associations) -> "DataAssociation":
    """Return the algorithm that gave this result."""
    return result._algorithm


def carried_by(result: TrackingResult) -> Carried:
    """Return what a resumed run takes over from this result."""
    return Carried(result._cloud, result.log_weights, result._end, result._num_rows)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class TrackingPosterior(Associations):
    """The draws of an `MCMC`, of all chains and equally weighted. `num_live` is given all the data.

    :ivar params: `{site: (S, ...)}`, the parameters of each draw, at which `tracks` works.
    """

    params: dict[str, Array]

    def _setting_of(self, draw: int) -> tuple[StateSpace, TargetCloud | None, Past | None]:
        return self.model.given({name: values[draw] for name, values in self.params.items()}), None, None


@jax.jit
def _origins(labels: Array) -> Array:
    """Return each row's origin (S, M): 0 for clutter, 1 for a birth, or 2 plus the row that it follows."""
    links = jax.vmap(Links.of)(labels)
    return jnp.where(links.is_target, links.previous + 2, 0)


@jax.jit
def _pair_probabilities(labels: Array, weights: Array) -> Array:
    """Return the total weight (M, M) of the labellings (S, M) in which two rows have the same target."""

    def add(total: Array, draw: tuple[Array, Array]) -> tuple[Array, None]:
        row, weight = draw
        return total + weight * ((row[:, None] == row) & (row > 0)), None

    num_rows = labels.shape[1]
    total, _ = lax.scan(add, jnp.zeros((num_rows, num_rows)), (labels, weights))
    return jnp.minimum(total, 1.0)
