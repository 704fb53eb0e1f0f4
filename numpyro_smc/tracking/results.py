"""Weighted associations from RBMCDA or from MCMC, and what a tracker wants to know of them."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_smc.errors import positive_count
from numpyro_smc.filters.marginals import STATIC
from numpyro_smc.filters.origin import Origin, PickledOrigin
from numpyro_smc.filters.result import HeldModel, HoldsModel
from numpyro_smc.gaussian.rules import Rule
from numpyro_smc.particles.trees import take
from numpyro_smc.tracking.estimates import TargetDraw
from numpyro_smc.tracking.forecasts import TargetForecast, forecast_of
from numpyro_smc.tracking.inference.naming import representative
from numpyro_smc.tracking.inference.particles import TargetCloud
from numpyro_smc.tracking.model.priors.association import Past
from numpyro_smc.tracking.model.reading import arrays_of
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
    :ivar modes: (S, M), each row's mode under `switching`, with -1 where the label is 0; otherwise None.
    :ivar components: the same for the components of a `mixture`.
    """

    associations: Array
    log_weights: Array
    num_targets: Array
    num_live: Array
    _model: HeldModel
    _algorithm: "DataAssociation" = field(metadata=STATIC)
    modes: Array | None = field(default=None, kw_only=True)
    components: Array | None = field(default=None, kw_only=True)
    _leader: Array | None = field(default=None, kw_only=True)  # The representative draw, if it is known.
    _origin: Origin | PickledOrigin | None = field(default=None, kw_only=True, metadata=STATIC)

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

    @property
    def measurements(self) -> np.ndarray:
        """The data (M, p)."""
        return np.asarray(self.model.scope.get("tracking", ["obs"])["obs"])[: self.associations.shape[1]]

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
        return np.asarray(self.associations)[self._representative()]

    def tracks(self, draw: int | None = None, *, min_detections: int = 1, coast: int = 0) -> Tracks:
        """Return the filtered and smoothed tracks under one draw, by default that of `labelling`.

        :param min_detections: tracks with fewer measurements, counting those before a `resume`, are left out.
        :param coast: for how many scans of the data a track goes on after its last measurement.
        """
        min_detections = positive_count("min_detections", min_detections)
        if coast:
            coast = positive_count("coast", coast)
        return tracks_of(self._draw(self._chosen(draw)), min_detections, coast)

    def forecast(self, times: Any, draw: int | None = None) -> TargetForecast:
        """Predict the targets of one draw, by default that of `labelling`, at later times.

        It lists those with a chance of 0.001 or more of being alive at the data's end, and none yet to be
        born. Under `Scans`, `survival_prob` counts once for each distinct later time.

        :param times: (F,), none of them before the data's last time.
        """
        return forecast_of(self._draw(self._chosen(draw)), times)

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

    @property
    def parts(self) -> dict[str, Array]:
        """The `modes` and `components` that the model has, by the endings of their sites' names."""
        parts = {"mode": self.modes, "component": self.components}
        return {ending: part for ending, part in parts.items() if part is not None}

    def _draw(self, number: int) -> TargetDraw:
        labels, parts = jax.tree.map(lambda draws: np.asarray(draws)[number], (self.associations, self.parts))
        return TargetDraw(self.model, self.rule, labels, self.model.program.tracking.variants_of(parts))

    def _representative(self) -> int:
        """Return the number of the draw whose rows have the largest expected count of right origins."""
        weights = self.weights
        if self._leader is not None:
            return int(self._leader)
        if not self.associations.shape[1]:
            return int(weights.argmax())
        return int(representative(self.associations[:, arrays_of(self.model)[0].order], self.log_weights))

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

    def _draw(self, number: int) -> TargetDraw:
        earlier = take(jax.device_get(self._earlier), number)
        num_earlier_rows = int(self._num_rows) - self.associations.shape[1]
        return (
            super()
            ._draw(number)
            ._replace(earlier=earlier, past=self._past, num_earlier_rows=num_earlier_rows)
        )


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

    def _draw(self, number: int) -> TargetDraw:
        model = self.model.given({name: values[number] for name, values in self.params.items()})
        return super()._draw(number)._replace(model=model)


@jax.jit
def _pair_probabilities(labels: Array, weights: Array) -> Array:
    """Return the total weight (M, M) of the labellings (S, M) in which two rows have the same target."""

    def add(total: Array, draw: tuple[Array, Array]) -> tuple[Array, None]:
        row, weight = draw
        return total + weight * ((row[:, None] == row) & (row > 0)), None

    num_rows = labels.shape[1]
    total, _ = lax.scan(add, jnp.zeros((num_rows, num_rows)), (labels, weights))
    return jnp.minimum(total, 1.0)
