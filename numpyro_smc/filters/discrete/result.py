"""What the user gets from the forward algorithm and its smoother."""

from jax import Array

from numpyro_smc.filters.discrete.layout import Digits
from numpyro_smc.filters.discrete.run import ForwardRun, SmoothedValues
from numpyro_smc.filters.result import ClosedFormSummaries, Result, Shown, Smoothing


class DiscreteSummaries(ClosedFormSummaries):
    """What the results of the forward algorithm and of its smoother have in common."""

    @property
    def particles(self) -> dict[str, Array]:
        """Every joint value of each row as a cloud, `{site: (T, N, ...)}`."""
        return self._marginals.steps.values

    @property
    def log_weights(self) -> Array:
        """The exact log-probabilities (T, N) of the `particles`."""
        return self._marginals.steps.log_weights

    def probabilities(self) -> dict[str, Array]:
        """Return `{site: (T, ..., K)}`: the probability of each value of each element, from the lowest up."""
        return self._own(self._judged("probabilities").probabilities(), further_axis=-1)


class DiscreteFilterResult(Result, DiscreteSummaries, shows=ForwardRun):
    """The distributions of a `DiscreteFilter`. Row t is given the data up to row t of the scan's inputs.

    `mean`, `std` and `quantile` cover the step's latent and deterministic sites, and sites before the scan
    that the step reads directly. `probabilities` covers the latent ones. Gaps in the data on which nothing
    depends are left out, and `smc.backward_sample` draws them.

    :ivar log_likelihood: a scalar; -inf if no path is possible.
    :ivar counted: for each latent site, its lowest value `low` and its number of values `base`.
    """

    counted = Shown[dict[str, Digits]]()


class DiscreteSmootherResult(Smoothing, DiscreteSummaries, shows=SmoothedValues):
    """The distribution of each state given all the data.

    `mean`, `std`, `quantile` and `probabilities` include the initial-state sites, which have no time axis.

    :ivar filtered: the filter's result that was smoothed.
    """
