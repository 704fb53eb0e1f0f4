"""What a chain, a filter's result and an estimate each know of a model's parameters and paths."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from numpyro.infer import MCMC

from numpyro_smc.errors import ModelError
from numpyro_smc.filters.handler import Filter
from numpyro_smc.filters.origin import Arguments, filter_of
from numpyro_smc.filters.particle.algorithm import MIN_PARTICLES_FOR_PATHS
from numpyro_smc.filters.particle.sir import SIR
from numpyro_smc.filters.result import Result, Smoothing, held_model, marginals_of, origin_of
from numpyro_smc.learning.result import LearningResult
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.output.chains import chains_of
from numpyro_smc.smc2.result import SMC2Result
from numpyro_smc.smoothing.sampling import best_sampler
from numpyro_smc.tracking.inference.algorithm import DataAssociation

_NO_TARGETS = (
    "Predictions for multi_target need an MCMC, or a result of RBMCDA. With parameters from elsewhere, "
    "numpyro.infer.Predictive simulates new data when the model gets obs=None."
)


class Fitted(NamedTuple):
    """The outcome of inference, in the one form that predictions need."""

    filter: Filter  # It draws paths given the parameters.
    model: StateSpace | None  # The fitted model, unless it was pickled or covers the last chunk alone.
    arguments: Arguments | None  # The arguments of that model, if they are known.
    params: Sites  # The values that all draws share.
    draws: Sites  # The other parameters (S, ...), and the paths if there are any.
    num_steps: int  # The number of rows that were fitted, or 0 if that is not known.
    is_resumed: bool = False  # If so, `num_steps` counts the last chunk alone.


def fitted_of(key: Array, fitted: object, num_samples: int, draws: Sites | None = None) -> Fitted:
    """Return `num_samples` draws of whatever `fitted` holds. `draws` (S, ...) are used instead, if given."""
    if isinstance(fitted, MCMC):
        return _of_chains(fitted, num_samples, draws)
    if isinstance(fitted, Smoothing):
        fitted = fitted.filtered
    if not isinstance(fitted, Result | LearningResult | SMC2Result):
        raise TypeError(
            "Predictions need an MCMC that has run, or the result of a filter, an estimator or SMC2, not "
            f"{type(fitted).__name__}. An export holds no model, so to predict later, pickle the fit."
        )
    origin = origin_of(fitted)
    pf = _for_paths(filter_of(origin))
    assert origin is not None
    params = fitted.fixed_params
    held = held_model(fitted)
    model = held if isinstance(held, StateSpace) else None
    if isinstance(fitted, LearningResult):
        params = {**params, **fitted.params}
        if model is None:
            return Fitted(pf, None, origin.arguments, params, {}, num_steps=0)
        return Fitted(pf, model.given(params), origin.arguments, params, {}, model.program.num_steps)
    if fitted.is_resumed:
        model = None
    if isinstance(fitted, SMC2Result):
        draws = fitted.draw_parameters(key, num_samples) if draws is None else draws
        return Fitted(pf, model, origin.arguments, params, draws, len(fitted.ess), fitted.is_resumed)
    if np.ndim(fitted.log_likelihood) or not np.isfinite(fitted.log_likelihood):
        raise ValueError(
            f"Predictions need one result of a filter that did not fail, but its log_likelihood is "
            f"{fitted.log_likelihood}."
        )
    run = marginals_of(fitted)
    if draws is None and not run.has_paths:
        draws = run.draw_parameters(key, num_samples)
    elif draws is None and model and run.has_history:
        draws = best_sampler(run)(key, fitted, num_samples=num_samples)
    return Fitted(pf, model, origin.arguments, params, draws or {}, run.num_steps, run.is_resumed)


def _for_paths(pf: Filter) -> Filter:
    """Return the filter that should draw paths once the parameters are known."""
    if isinstance(pf.algorithm, DataAssociation):
        raise ModelError(_NO_TARGETS)
    return pf.replace(algorithm=pf.algorithm.for_paths())


def _of_chains(mcmc: MCMC, num_samples: int, draws: Sites | None) -> Fitted:
    """Return the fit of an `MCMC`, with samples taken at even intervals over all its chains."""
    chains = chains_of(mcmc)
    pf = chains.filter or SIR(mcmc.sampler.model, num_particles=MIN_PARTICLES_FOR_PATHS)
    if draws is None:
        draws = jax.tree.map(
            lambda leaf: np.asarray(leaf)[np.arange(num_samples) * len(leaf) // num_samples],
            mcmc.get_samples(),
        )
    return Fitted(_for_paths(pf), chains.model, chains.arguments, {}, draws, chains.model.program.num_steps)
