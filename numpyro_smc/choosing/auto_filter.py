"""`AutoFilter`: the handler that hands its work to the filter that suits the model."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

from jax import Array

from numpyro_smc.choosing.candidates import DESCRIBERS, Choice, candidates
from numpyro_smc.choosing.rules import Needs, choose
from numpyro_smc.errors import ModelError, positive_count
from numpyro_smc.filters.engine import Engine
from numpyro_smc.filters.handler import check_key
from numpyro_smc.filters.particle.handler import MIN_PARTICLES_FOR_PATHS
from numpyro_smc.filters.scan import ScanFilter
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import Describer
from numpyro_smc.model.tracing.surroundings import under_stock_inference

LEAST_PARTICLES = 1000


class AutoFilter(ScanFilter[Any]):
    """The best unbiased filter for a model. `smc.explain` tells which that is, and why.

    It is `GaussianFilter` or `DiscreteFilter` where one of them is exact. Otherwise short pilot runs decide
    among `TwistedPF`, `RaoBlackwellizedPF` and `SIR` with or without a proposal, by variance times cost, and
    set the number of particles for a log-likelihood variance of at most about 1. Independent series are
    filtered apart, and a `multi_target` model gets `RBMCDA`. `run` leaves out `TwistedPF`, which gives no
    filtering distributions.

    The same model and data give the same choice. Where `jit` or `vmap` hides the numbers, the graph alone
    decides. Each call runs the pilot again, so in a loop call the filter that `chosen` returns.

    :param fn: the model.
    :param params: values for sites, by name. They add nothing to the likelihood.
    :param num_particles: for each series, if the filter has particles.
    :param initial_state: as for `SIR`.

    Reference: Doucet, Pitt, Deligiannidis and Kohn, Efficient Implementation of Markov Chain Monte Carlo When
    Using an Unbiased Likelihood Estimator.
    """

    def __init__(
        self,
        fn: Callable[..., Any] | None = None,
        *,
        params: Mapping[str, Any] | None = None,
        num_particles: int | None = None,
        initial_state: Iterable[str] | None = None,
    ) -> None:
        super().__init__(fn, params=params, initial_state=initial_state)
        self.num_particles = None if num_particles is None else positive_count("num_particles", num_particles)

    def choice(self, model: StateSpace, *, online: bool = False) -> Choice:
        """For a model that this filter has read. If `online`, one that gives filtering distributions."""
        return choose(model, Needs(LEAST_PARTICLES, self.num_particles, ("TwistedPF",) * online))[0]

    def chosen(self, *args: Any, **kwargs: Any) -> Any:
        """The filter that `log_likelihood` uses on these arguments, with its model and options."""
        return self.choice(self.read(args, kwargs)).filter(self)

    def run(self, rng_key: Array, *args: Any, **kwargs: Any) -> Any:
        """Filter `model(*args, **kwargs)`. The result is that of the chosen filter."""
        check_key(rng_key, "AutoFilter")
        return self.choice(self.read(args, kwargs), online=True).filter(self).run(rng_key, *args, **kwargs)

    def log_likelihood(self, rng_key: Array, *args: Any, **kwargs: Any) -> Array:
        """The log-likelihood, or the log of an unbiased estimate."""
        check_key(rng_key, "AutoFilter")
        return self.chosen(*args, **kwargs).log_likelihood(rng_key, *args, **kwargs)

    def resume(self, result: Any, rng_key: Array, *args: Any, **kwargs: Any) -> Any:
        """Continue from the last row of `result` over new data only, with the filter that gave it."""
        if not hasattr(result, "describe"):
            raise TypeError("The first argument of resume is the earlier result, and the second a key.")
        made, model = result.describe(), self.read(args, kwargs)
        known = model.given(dict.fromkeys(result.fixed_params))
        for choice in candidates(known):
            if choice.name == made["algorithm"] and choice.has_proposal == ("proposal" in made):
                choice = replace(
                    choice, num_particles=made.get("num_particles"), by_series="num_series" in made
                )
                return choice.filter(self).resume(result, rng_key, *args, **kwargs)
        raise ModelError(
            f"This result is from {made['algorithm']}, which AutoFilter would not use on these arguments. "
            "Resume it with that filter, or call `run` on all the data."
        )

    def check(self, model: StateSpace) -> None:
        candidates(model)

    def engine(self, model: StateSpace) -> Engine:
        return self.choice(model).engine(model)

    def filter_model(self, model: StateSpace, rng_key: Array) -> Any:
        return self.choice(model, online=True).filter(self).filter_model(model, rng_key)

    def for_paths(self) -> "AutoFilter":
        return self.with_options(num_particles=max(self.num_particles or 0, MIN_PARTICLES_FOR_PATHS))

    def _describers(self) -> tuple[Describer, ...]:
        return DESCRIBERS

    def _run_as_model(self, args: Any, kwargs: Any) -> Any:
        if under_stock_inference():
            model = self.with_options(is_random=False).read(args, kwargs)
            choice = candidates(model.outline)[0]
            return replace(choice, by_series=False).filter(self)(*args, **kwargs)
        return super()._run_as_model(args, kwargs)
