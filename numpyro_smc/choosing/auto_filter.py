"""`AutoFilter`: the handler that hands its work to the filter that suits the model."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from jax import Array

from numpyro_smc._private import eval_context
from numpyro_smc.choosing.candidates import DESCRIBERS, candidates, fitted_size, handler_for
from numpyro_smc.choosing.collapses import without_collapses
from numpyro_smc.choosing.rules import Needs, choose, is_online
from numpyro_smc.errors import ModelError, is_concrete, positive_count
from numpyro_smc.filters.algorithm import Algorithm, Capabilities
from numpyro_smc.filters.handler import Filter, check_key
from numpyro_smc.filters.marginals import Filtered
from numpyro_smc.filters.particle.algorithm import MIN_PARTICLES_FOR_PATHS, ParticleAlgorithm
from numpyro_smc.filters.particle.rao_blackwellized import Switching
from numpyro_smc.filters.result import Result, marginals_of
from numpyro_smc.filters.series import apart, of_one_series
from numpyro_smc.filters.twisted.handler import Twisted
from numpyro_smc.filters.twisted.noise import tilted_sites
from numpyro_smc.model.series import one_series
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import Describer
from numpyro_smc.model.tracing.surroundings import under_stock_inference
from numpyro_smc.particles.sizing import STEADY
from numpyro_smc.tracking.results import TrackingResult, tracker_of

LEAST_PARTICLES = 1000  # of a filter that is not twisted, over all series
_MAX_VARIANCE = 10.0  # of a log-likelihood, which is then typically 5 nats too low


@dataclass(frozen=True, kw_only=True)
class Auto(Algorithm):
    """The algorithm of `AutoFilter`, which `prepared` replaces by the one that suits the model.

    Kernels and estimators recognise it, and call `choose` with needs of their own.

    :ivar num_particles: for each series, if the user has fixed it.
    """

    name = "AutoFilter"
    capabilities = Capabilities(has_particles=True, has_surrogate=False)
    num_particles: int | None = None

    def describers(self) -> tuple[Describer, ...]:
        return DESCRIBERS

    def check(self, model: StateSpace) -> None:
        candidates(model)

    def prepared(self, model: StateSpace) -> Algorithm:
        return self.for_likelihood(model).prepared(model)

    def filter(self, model: StateSpace, rng_key: Array) -> Filtered:
        return self.for_filtering(model).prepared(model).filter(model, rng_key)

    def for_paths(self) -> "Auto":
        return Auto(num_particles=max(self.num_particles or 0, MIN_PARTICLES_FOR_PATHS))

    def for_likelihood(self, model: StateSpace) -> Algorithm:
        """Choose the algorithm for one estimate of the likelihood, or raise if none would do."""
        decision = choose(model, Needs(LEAST_PARTICLES, self.num_particles, is_repeated=False))
        is_far_too_low = decision.is_low or decision.variance > _MAX_VARIANCE
        if self.num_particles is None and is_far_too_low and decision.variance < math.inf:
            raise ModelError(
                f"No filter can estimate this likelihood: even by {decision.algorithm} its log would be far "
                f"too low. The state and its noise have {fitted_size(one_series(model, 0))} elements that "
                f"depend on each other, over {model.program.num_steps:,} steps. {decision.reason} Check that "
                "the parameters fit the data, or give the observations heavier tails. With num_particles= "
                "you get the estimate as it is."
            )
        return decision.algorithm

    def for_filtering(self, model: StateSpace, least_particles: int = LEAST_PARTICLES) -> Algorithm:
        """Choose the algorithm that gives filtering distributions."""
        decision = choose(model, Needs(least_particles, self.num_particles, is_online))
        algorithm = of_one_series(decision.algorithm)
        if (
            not isinstance(algorithm, ParticleAlgorithm)
            or isinstance(algorithm, Switching)
            or not is_concrete(model)
        ):
            return decision.algorithm
        can_mend = isinstance(candidates(model)[0], Twisted) and not tilted_sites(one_series(model, 0))
        can_grow = self.num_particles is None
        with eval_context():
            return apart(
                without_collapses(algorithm, model, can_mend, can_grow, decision.variance > STEADY), model
            )


class _AutoAsFactor(Auto):
    """`Auto` under a stock kernel, whose handlers only a filter without particles may look through."""

    name = "AutoFilter"
    capabilities = Capabilities()


class AutoFilter(Filter):
    """The best unbiased filter for a model. `smc.explain` tells which that is, and why.

    It is `GaussianFilter` or `DiscreteFilter` where one of them is exact. Otherwise short pilot runs decide
    among `BoundedPF`, `TwistedPF`, `RaoBlackwellizedPF` and `SIR` with or without a proposal, by the level,
    the variance and the cost of their estimates, and set the number of particles. If none will do, it raises
    `ModelError`. Independent series are filtered apart, and a `multi_target` model gets `RBMCDA`. `run` needs
    filtering distributions, so it leaves out `BoundedPF`, and uses `TwistedPF` only to draw a cloud afresh at
    a row where it collapses. Where the result's own particles would leave too few paths, its smoother, path
    samplers, predictions and export take them from `TwistedPF`.

    The same model and data give the same choice. Where `jit` or `vmap` hides the numbers, the graph alone
    decides. Each call runs the pilot again, so in a loop call the filter that `chosen` returns.

    :param fn: the model.
    :param params: values for sites, by name. They add nothing to the likelihood.
    :param num_particles: for each series, if the filter has particles.
    :param initial_state: as for `SIR`.

    Reference: Doucet, Pitt, Deligiannidis and Kohn, Efficient Implementation of Markov Chain Monte Carlo When
    Using an Unbiased Likelihood Estimator.
    """

    algorithm: Auto

    def __init__(
        self,
        fn: Callable[..., Any] | None = None,
        *,
        params: Mapping[str, Any] | None = None,
        num_particles: int | None = None,
        initial_state: Iterable[str] | None = None,
    ) -> None:
        size = None if num_particles is None else positive_count("num_particles", num_particles)
        super().__init__(fn, algorithm=Auto(num_particles=size), params=params, initial_state=initial_state)

    def chosen(self, *args: Any, **kwargs: Any) -> Filter:
        """Return the filter that `log_likelihood` uses on these arguments, with its model and options."""
        return handler_for(self.algorithm.for_likelihood(self.read(args, kwargs)), self)

    def run(self, rng_key: Array, *args: Any, **kwargs: Any) -> Any:
        """Filter `model(*args, **kwargs)`. The result is that of the chosen filter."""
        check_key(rng_key, "AutoFilter")
        algorithm = self.algorithm.for_filtering(self.read(args, kwargs))
        return handler_for(algorithm, self).run(rng_key, *args, **kwargs)

    def log_likelihood(self, rng_key: Array, *args: Any, **kwargs: Any) -> Array:
        """Return the log-likelihood, or the log of an unbiased estimate."""
        check_key(rng_key, "AutoFilter")
        model = self.read(args, kwargs)
        algorithm = self.algorithm.for_likelihood(model)
        pf = handler_for(algorithm, self)
        if not isinstance(of_one_series(algorithm), ParticleAlgorithm):
            return pf.log_likelihood(rng_key, *args, **kwargs)
        algorithm.check_run(pf.read(args, kwargs))
        # On the pilot's own reading, for which it has compiled the filter.
        return algorithm.prepared(model).log_likelihood(model, rng_key)

    def resume(self, result: Any, rng_key: Array, *args: Any, **kwargs: Any) -> Any:
        """Continue from the last row of `result` over new data only, with the filter that gave it."""
        if not isinstance(result, Result | TrackingResult):
            raise TypeError("The first argument of resume is the earlier result, and the second a key.")
        algorithm = marginals_of(result).algorithm if isinstance(result, Result) else tracker_of(result)
        known = self.read(args, kwargs).given(dict.fromkeys(result.fixed_params))
        if type(of_one_series(algorithm)) not in map(type, candidates(known)):
            raise ModelError(
                f"This result is from {algorithm.name}, which AutoFilter would not use on these arguments. "
                "Resume it with that filter, or call `run` on all the data."
            )
        return handler_for(algorithm, self).resume(result, rng_key, *args, **kwargs)

    def _run_as_model(self, args: Any, kwargs: Any) -> Any:
        if not under_stock_inference():
            return super()._run_as_model(args, kwargs)
        model = self.replace(algorithm=_AutoAsFactor()).read(args, kwargs)
        return handler_for(candidates(model.outline)[0], self)(*args, **kwargs)
