"""Sequential importance resampling."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from jax.sharding import Mesh

from numpyro_smc.filters.handler import Filter
from numpyro_smc.filters.particle.algorithm import ImportanceSampling
from numpyro_smc.proposals import Proposal


class SIR(Filter):
    """Particle filter by sequential importance resampling, as an effect handler.

    `run` and `log_likelihood` filter the model. `SIR(model, ...)` is also a model itself: its
    parameters stay ordinary sites, the scan becomes the factor `"smc_log_likelihood"`, and one drawn
    path flows on to the code after it. In a `with` block it takes over the scan alone.

    The likelihood estimate (not its log) is unbiased for every scheme, threshold and proposal.

    :param fn: the model: a NumPyro time-series function.
    :param num_particles: N, at least 1.
    :param params: values for sites, by name. They add nothing to the likelihood.
    :param proposal: a NumPyro function `proposal(carry, x, values)` that samples some or all of the
        step's latent sites by name. `x` is the step's input and `values` holds the sites before the
        scan. It must be able to reach whatever the model can. Or one of `smc.proposals`, which need
        nothing but the model. By default the model itself proposes.
    :param sum_out: whether to sum out the discrete sites that only their own step's observations read, with
        any Normal site that only shifts those. Their particles are then drawn given the observations.
    :param resampling: `"systematic"`, `"stratified"`, `"residual"` or `"multinomial"`.
    :param ess_threshold: resample when the ESS is below this fraction of N: 0 never, 1 always.
    :param initial_state: the sites before the scan that each particle draws. By default, those that
        reach the step only through parts of the carry that it changes.
    :param store_history: if False, a result keeps only each step's mean, std, ESS and likelihood, and the
        last cloud. That is enough for `resume` and `forecast`, but not for smoothing.
    :param mesh: a `jax.sharding.Mesh` whose D devices share the particles. N must be a multiple of D, and
        at least D^2.

    Reference: Djuric and Bugallo, Particle Filtering, section 5.5.
    """

    def __init__(
        self,
        fn: Callable[..., Any] | None = None,
        *,
        num_particles: int,
        params: Mapping[str, Any] | None = None,
        proposal: Callable[..., Any] | Proposal | None = None,
        sum_out: bool = False,
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        initial_state: Iterable[str] | None = None,
        store_history: bool = True,
        mesh: Mesh | None = None,
    ) -> None:
        algorithm = ImportanceSampling(
            num_particles=num_particles,
            mesh=mesh,
            proposal=proposal,
            sum_out=bool(sum_out),
            resampling=resampling,
            ess_threshold=ess_threshold,
            store_history=store_history,
        )
        super().__init__(fn, algorithm=algorithm, params=params, initial_state=initial_state)
