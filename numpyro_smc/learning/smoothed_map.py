"""Estimates parameters by the smoothed mode of an augmented state at time 0."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, random
from numpyro.primitives import Messenger

from numpyro_smc.errors import ModelError, quoted
from numpyro_smc.estimates.marginal_map import smoothed_modes
from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.filters.handler import Filter
from numpyro_smc.filters.online.artificial_dynamics import start_of
from numpyro_smc.filters.online.augmented import Augmented, AugmentedPF
from numpyro_smc.filters.own_shapes import own_modes
from numpyro_smc.filters.particle.algorithm import ImportanceSampling
from numpyro_smc.filters.particle.sir import SIR
from numpyro_smc.filters.result import marginals_of
from numpyro_smc.learning.estep.smoothers import Failure, checked_run
from numpyro_smc.learning.learner import DEFAULT_NUM_PARTICLES, Estimation, Learner, Termination
from numpyro_smc.learning.problem import Problem, values_at
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.parameters import ParameterSpace
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.sites import Message
from numpyro_smc.smoothing.forward_backward import smoothed_marginals
from numpyro_smc.smoothing.result import SmoothedClouds
from numpyro_smc.smoothing.trellis import check_transition_density

_SHARE_OF_PRIOR = 0.02  # By default a step of the walk is this share of the prior's spread.
_MIN_ESS = 5  # The mode of a smoothed cloud with a smaller effective size is left to chance.


class SmoothedMAP(Learner):
    """Lets the parameters take a random walk, and estimates them by the ps-MAP of their values at time 0.

    It takes one filter and one smoother, in time T N^2. The walk forgets, so the estimate rests on the first
    part of the data, and does not approach the truth as T grows. The priors always count. `run(rng_key,
    *args, **kwargs)` gives a history of one row, and the states' ps-MAP as `states`. It reports `converged`
    if the smoothed cloud at time 0 has an effective size of at least 5.

    :param filter: an `AugmentedPF` with no model, which sets the walk. With `SIR`, by default of 1,000
        particles, each step is 2% of the prior's spread in unconstrained space.
    :param init_params: a `numpyro.param` has no prior, so it gets a normal one of scale 1 in unconstrained
        space, around this value or its own initial one. A `sample` site needs no start.
    :param refine: as for `ps_map`.

    The other options are those of `EM`.

    Reference: Saha, Mandal, Bagchi, Boers and Driessen, Particle Based Smoothed Marginal MAP
    Estimation For General State Space Models, section III-C.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        filter: Filter | None = None,
        init_params: Mapping[str, Any] | None = None,
        params: Mapping[str, Any] | None = None,
        initial_state: Iterable[str] | None = None,
        refine: bool = False,
    ) -> None:
        filter = SIR(num_particles=DEFAULT_NUM_PARTICLES) if filter is None else filter
        super().__init__(
            model,
            filter,
            init_params,
            params,
            initial_state,
            use_prior=True,
            max_iterations=1,
            progress_bar=False,
        )
        self.refine = refine

    def _check_filter(self, algorithm: Algorithm) -> None:
        if not isinstance(algorithm, Augmented | ImportanceSampling) or algorithm.capabilities.is_conditional:
            raise ValueError(f"SmoothedMAP takes smc.AugmentedPF or smc.SIR, not {algorithm.name}.")

    def _filter_for(self, fit: Estimation) -> Filter:
        # The parameters are states here, which ties all series together.
        return fit.pf

    def _read(self, pf: Filter, args: tuple[Any, ...], kwargs: dict[str, Any]) -> StateSpace:
        """Read the model as it was written, without the walk that `AugmentedPF.read` would add."""
        return Filter.read(pf, args, kwargs)

    def _augmented(self, fit: Estimation, start: np.ndarray) -> AugmentedPF:
        """Return the filter with the walk, on the model in which every parameter has a prior."""
        pf = fit.pf
        model = self.model
        priors = _priors_for_params(fit.problem, start)
        if priors:
            model = functools.partial(_with_priors, model, priors)
        if isinstance(pf, AugmentedPF):
            return pf.replace(fn=model)
        return AugmentedPF(
            model,
            num_particles=pf.num_particles,
            scale=jax.device_get(_default_scales(self._read(pf.replace(fn=model), *fit.call))),
            params=pf.params,
            proposal=pf.proposal,
            resampling=pf.resampling,
            ess_threshold=pf.ess_threshold,
            initial_state=pf.initial_state,
        )

    def _learn(self, fit: Estimation) -> Termination:
        problem = fit.problem
        pf = self._augmented(fit, fit.usual_start)
        args, kwargs = fit.call
        try:
            filtered = checked_run(
                lambda: marginals_of(pf.run(fit.key, *args, **kwargs)), repeats_warnings=True
            )
        except Failure as failure:
            raise ModelError(f"SmoothedMAP has nothing to smooth. {failure}") from None
        still = [name for name in problem.names if start_of(name) not in filtered.initial_particles]
        if still:
            raise ModelError(f"SmoothedMAP needs a walk for {quoted(still)}. Give it a positive scale.")
        check_transition_density(filtered, "SmoothedMAP")
        smoothed = smoothed_marginals(filtered)
        assert isinstance(smoothed, SmoothedClouds)
        # A thin cloud is not refused here, but reported below as a fit that has not converged.
        modes = own_modes(filtered.model, smoothed_modes(smoothed, bool(self.refine)))
        values = {name: modes[start_of(name)] for name in problem.names}
        fit.record(np.asarray(_position(problem, values), float))
        walks = {*problem.names, *map(start_of, problem.names)}
        fit.states = {name: mode for name, mode in modes.items() if name not in walks}
        ess = 1 / np.exp(2 * np.asarray(smoothed.initial_log_weights, float)).sum()
        state = f"The smoothed cloud at time 0 has an effective size of {ess:.1f}."
        if ess >= _MIN_ESS:
            return Termination(True, state)
        return Termination(False, f"{state} Use more particles, narrower priors or a larger scale.")


def _priors_for_params(problem: Problem, start: np.ndarray) -> dict[str, dist.Distribution]:
    """Return a prior for each `numpyro.param`: a unit normal around its start, in unconstrained space."""
    model = problem.model.given(values_at(problem, start))
    priors = {}
    for name in problem.names:
        if name in problem.model.free_parameters:
            continue
        if not isinstance(model.params[name], jax.Array):
            raise ModelError(f"Parameter {name!r} is not one array, so it cannot walk. Use smc.EM.")
        transform = dist.biject_to(model.scope.get("support", [name])[name])
        centre = transform.inv(model.params[name])
        priors[name] = dist.TransformedDistribution(dist.Normal(centre).to_event(centre.ndim), transform)
    return priors


class _AnswerParams(Messenger):
    """Answers `numpyro.param` calls. `substitute` would also fix the step's sites of the same names."""

    def __init__(self, values: Sites) -> None:
        super().__init__()
        self.values = values

    def process_message(self, msg: Message) -> None:
        if msg["type"] == "param" and msg["name"] in self.values:
            msg["value"] = self.values[msg["name"]]
            msg["stop"] = True


def _with_priors(model: Callable[..., Any], priors: Mapping[str, Any], /, *args: Any, **kwargs: Any) -> Any:
    """Run the model with each `numpyro.param` in `priors` replaced by a draw from its prior."""
    with _AnswerParams({name: numpyro.sample(name, prior) for name, prior in priors.items()}):
        return model(*args, **kwargs)


@jax.jit
def _default_scales(model: StateSpace) -> Sites:
    space = ParameterSpace(model)
    return space.by_name(_SHARE_OF_PRIOR * space.prior_spread(random.key(0)))


@jax.jit
def _position(problem: Problem, values: Sites) -> Array:
    return problem.space.position(problem.space.unconstrain(values))
