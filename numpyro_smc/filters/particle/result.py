"""What the user gets from a particle filter."""

from jax import Array

from numpyro_smc.filters.particle.run import ParticleRun
from numpyro_smc.filters.result import Result, Shown


class FilterResult(Result, shows=ParticleRun):
    """The clouds of a particle filter. Row t belongs to row t of the scan's inputs.

    From a step at which no particle is possible onwards, log-weights and log-likelihoods are -inf.

    After `resume` the arrays cover the new rows, `log_likelihood` covers all, and row 0 descends from the
    earlier result's last cloud. With `store_history=False`, `particles`, `log_weights` and `ancestors`
    hold the last row alone, while `mean` and `std` still cover every row.

    :ivar log_likelihood: the log of the likelihood estimate.
    :ivar particles: `{site: (T, N, ...)}`, for the step's latent and deterministic sites.
    :ivar log_weights: (T, N), normalised, before resampling.
    :ivar ancestors: (T, N), indices into row t-1, or into `initial_particles` for row 0.
    :ivar ess: (T,), the effective sample size of each row.
    :ivar resampled: (T,), whether the cloud was resampled before step t.
    :ivar initial_particles: `{site: (N, ...)}`, for the sites drawn before the scan.
    :ivar initial_log_weights: (N,), normalised; not uniform if there is data before the scan.
    """

    log_weights = Shown[Array]()
    ancestors = Shown[Array]()
    ess = Shown[Array]()
    resampled = Shown[Array]()
    initial_particles = Shown[dict[str, Array]]()
    initial_log_weights = Shown[Array]()
    particles = Shown[dict[str, Array]]()
