"""What the user gets from a Gaussian filter and its smoother."""

from jax import Array

from numpyro_smc.filters.kalman.rts import SmoothedGaussians
from numpyro_smc.filters.kalman.run import KalmanRun
from numpyro_smc.filters.own_shapes import without_hidden
from numpyro_smc.filters.result import ClosedFormSummaries, Result, Shown, Smoothing, marginals_of
from numpyro_smc.gaussian.rules import Rule


class GaussianSummaries(ClosedFormSummaries):
    """What the results of the Gaussian filter and of its smoother have in common."""

    def covariance(self) -> dict[str, Array]:
        """Return the covariance between each site's own elements, as `{site: (T, *shape, *shape)}`."""
        gaussians = marginals_of(self)
        return dict(without_hidden(gaussians.filtered.model, gaussians.covariances))


class GaussianFilterResult(Result, GaussianSummaries, shows=KalmanRun):
    """The Gaussians of a `GaussianFilter`. Row t is given the data up to row t of the scan's inputs.

    `mean`, `covariance`, `std` and `quantile` cover the step's latent and deterministic sites, and sites
    before the scan that the step reads directly. A deterministic site that is not linear in the state is
    left out, unless the filter approximates it on its way to a mean or the carry. `smc.backward_sample`
    draws them all.

    :ivar log_likelihood: a scalar; -inf if a step's density is zero or NaN.
    :ivar is_exact: whether the model is linear and Gaussian, so that nothing was approximated.
    """

    is_exact = Shown[bool]()

    @property
    def rule(self) -> Rule:
        """The filter's rule for the nonlinear parts of the model."""
        return self._marginals.algorithm.rule


class GaussianSmootherResult(Smoothing, GaussianSummaries, shows=SmoothedGaussians):
    """The Gaussian of each state given all the data.

    `mean`, `covariance`, `std` and `quantile` include the initial-state sites, which have no time axis.

    :ivar filtered: the filter's result that was smoothed.
    """
