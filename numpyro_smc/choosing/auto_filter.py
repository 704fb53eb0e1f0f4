"""`AutoFilter`: the handler that hands its work to the filter that suits the model."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

from jax import Array

from numpyro_smc._private import eval_context
from numpyro_smc.choosing.candidates import DESCRIBERS, Choice, candidates, fitted_size
from numpyro_smc.choosing.collapses import remedy_for
from numpyro_smc.choosing.contest import STEADY
from numpyro_smc.choosing.rules import Needs, choose
from numpyro_smc.errors import ModelError, is_concrete, positive_count
from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.filters.handler import check_key
from numpyro_smc.filters.particle.handler import MIN_PARTICLES_FOR_PATHS
from numpyro_smc.filters.scan import ScanFilter
from numpyro_smc.filters.series import SeriesFilter
from numpyro_smc.filters.twisted.mending import MendedSIR
from numpyro_smc.model.series import one_series
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import Describer
from numpyro_smc.model.tracing.surroundings import under_stock_inference
from numpyro_smc.proposals import Laplace

LEAST_PARTICLES = 1000
_MAX_VARIANCE = 10.0  # of a log-likelihood, which is then typically 5 nats too low


class AutoFilter(ScanFilter[Any]):
    """The best unbiased filter for a model. `smc.explain` tells which that is, and why.

    It is `GaussianFilter` or `DiscreteFilter` where one of them is exact. Otherwise short pilot runs decide
    among `TwistedPF`, `RaoBlackwellizedPF` and `SIR` with or without a proposal, by the level, the variance
    and the cost of their estimates, and set the number of particles. If none will do, it raises `ModelError`.
    Independent series are filtered apart, and a `multi_target` model gets `RBMCDA`. `run` needs filtering
    distributions, so it uses `TwistedPF` only to draw a cloud afresh at a row where it collapses.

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

    def choice(self, model: StateSpace) -> Choice:
        """The filter for the likelihood of a model that this one has read. It raises if none would do."""
        outcome = choose(model, Needs(LEAST_PARTICLES, self.num_particles, is_repeated=False))
        is_noisy = _MAX_VARIANCE < outcome.variance < math.inf
        if self.num_particles is None and (is_noisy or (outcome.is_low and outcome.variance < math.inf)):
            raise ModelError(
                f"No filter can estimate this likelihood: even by {outcome.choice} its log would be far too "
                f"low. The state and its noise have {fitted_size(one_series(model, 0))} elements that depend "
                f"on each other, over {model.program.num_steps:,} steps. {outcome.reason} Check that the "
                "parameters fit the data, or give the observations heavier tails. With num_particles= you "
                "get the estimate as it is."
            )
        return outcome.choice

    def _online(self, model: StateSpace) -> ScanFilter:
        """The filter that gives filtering distributions."""
        outcome = choose(model, Needs(LEAST_PARTICLES, self.num_particles, ("TwistedPF",)))
        choice = outcome.choice
        if choice.name not in ("SIR", "RaoBlackwellizedPF") or not is_concrete(model):
            return choice.filter(self)
        can_mend = candidates(model)[0].name == "TwistedPF"
        with eval_context():
            remedy = remedy_for(choice, model, can_mend, not self.num_particles, outcome.variance > STEADY)
        if not can_mend or (remedy.least_ess is None and choice.marginalize):
            return replace(choice, num_particles=remedy.num_particles).filter(self)
        proposal = Laplace() if choice.has_proposal else None
        pf = MendedSIR(proposal=proposal, **remedy._asdict())
        pf = pf.for_model(self.fn, self.params, self.initial_state)
        return SeriesFilter(pf) if choice.by_series else pf

    def chosen(self, *args: Any, **kwargs: Any) -> Any:
        """The filter that `log_likelihood` uses on these arguments, with its model and options."""
        return self.choice(self.read(args, kwargs)).filter(self)

    def run(self, rng_key: Array, *args: Any, **kwargs: Any) -> Any:
        """Filter `model(*args, **kwargs)`. The result is that of the chosen filter."""
        check_key(rng_key, "AutoFilter")
        return self._online(self.read(args, kwargs)).run(rng_key, *args, **kwargs)

    def log_likelihood(self, rng_key: Array, *args: Any, **kwargs: Any) -> Array:
        """The log-likelihood, or the log of an unbiased estimate."""
        check_key(rng_key, "AutoFilter")
        model = self.read(args, kwargs)
        choice = self.choice(model)
        if choice.num_particles is None or model.program.tracking:
            return choice.filter(self).log_likelihood(rng_key, *args, **kwargs)
        choice.filter(self).read_checked(args, kwargs)
        # On the pilot's own reading, for which it has compiled the filter.
        return choice.engine(model).log_likelihood(model, rng_key)

    def resume(self, result: Any, rng_key: Array, *args: Any, **kwargs: Any) -> Any:
        """Continue from the last row of `result` over new data only, with the filter that gave it."""
        if not hasattr(result, "describe"):
            raise TypeError("The first argument of resume is the earlier result, and the second a key.")
        made = result.describe()
        model = self.read(args, kwargs)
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

    def engine(self, model: StateSpace) -> Algorithm:
        return self.choice(model).engine(model)

    def filter_model(self, model: StateSpace, rng_key: Array) -> Any:
        return self._online(model).filter_model(model, rng_key)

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
