"""What a chain, a filter's result and an estimate each know of a model's parameters and paths."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpyro.infer import MCMC

from numpyro_smc.errors import ModelError
from numpyro_smc.filters.particle.handler import MIN_PARTICLES_FOR_PATHS
from numpyro_smc.filters.particle.sir import SIR
from numpyro_smc.filters.result import Result
from numpyro_smc.filters.scan import ScanFilter
from numpyro_smc.learning.result import LearningResult
from numpyro_smc.mcmc.kernel import ParticleKernel
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.output.chains import arguments_of_chains, model_of_chains
from numpyro_smc.output.filtering import draws_of
from numpyro_smc.smc2.result import SMC2Result
from numpyro_smc.tracking.results import Associations

_NO_TARGETS = (
    "Predictions need a model with a scan. For multi_target, the result's tracks() has the targets' states, "
    "and numpyro.infer.Predictive simulates new data from the parameters when the model gets obs=None."
)


class Fitted(NamedTuple):
    """The outcome of inference, in the one form that predictions need."""

    filter: ScanFilter  # draws paths given the parameters
    model: StateSpace | None  # as it was fitted, unless it was pickled or covers the last chunk alone
    arguments: Any  # (args, kwargs) of that model, if they are known
    params: Sites  # the values that all draws share
    draws: Sites  # (S, ...): the other parameters, and paths if there are any
    num_steps: int
    is_resumed: bool = False


def fitted_of(key: Array, fitted: Any, num_samples: int, draws: Sites | None = None) -> Fitted:
    """`num_samples` draws of whatever `fitted` holds. `draws` (S, ...) are used instead, if given."""
    if isinstance(fitted, Associations):
        raise ModelError(_NO_TARGETS)
    if isinstance(fitted, MCMC):
        return _of_chains(fitted, num_samples, draws)
    fitted = getattr(fitted, "filtered", fitted)
    if not isinstance(fitted, Result | LearningResult | SMC2Result):
        raise TypeError(
            "Predictions need an MCMC that has run, or the result of a filter, an estimator or SMC2, not "
            f"{type(fitted).__name__}. An export holds no model, so to predict later, pickle the fit."
        )
    origin = fitted.origin
    params = fitted.fixed_params
    pf = origin and origin.filter
    if pf is None:
        raise ValueError(
            "Predictions need the model, and this pickled result cannot find it. Define the model at the top "
            "level of a module, under the name that it had, or run the filter again."
        )
    model = fitted.model if fitted.has_model else None
    if isinstance(fitted, LearningResult):
        num_steps = model.program.num_steps if model else 0  # unknown
        params = {**params, **fitted.params}
        return Fitted(pf.for_paths(), model and model.given(params), origin.arguments, params, {}, num_steps)
    if isinstance(fitted, SMC2Result):
        if not isinstance(pf, ScanFilter):
            raise ModelError(_NO_TARGETS)
        model = None if fitted.is_resumed else model
        is_resumed = fitted.is_resumed
        draws = fitted.draw_parameters(key, num_samples) if draws is None else draws
        return Fitted(pf.for_paths(), model, origin.arguments, params, draws, len(fitted.ess), is_resumed)
    if np.ndim(fitted.log_likelihood) or not np.isfinite(fitted.log_likelihood):
        raise ValueError(
            f"Predictions need one result of a filter that did not fail, but its log_likelihood is "
            f"{fitted.log_likelihood}."
        )
    model = None if fitted.is_resumed else model
    if draws is None and not fitted.has_paths:
        draws = fitted.draw_parameters(key, num_samples)
    elif draws is None and model and fitted.has_history:
        draws = jax.tree.map(lambda leaf: leaf[0], draws_of(key, fitted, num_samples)[0])
    num_steps = fitted.num_steps
    return Fitted(pf.for_paths(), model, origin.arguments, params, draws or {}, num_steps, fitted.is_resumed)


def _of_chains(mcmc: MCMC, num_samples: int, draws: Sites | None) -> Fitted:
    model = model_of_chains(mcmc)[0]
    kernel = mcmc.sampler
    if model.program.tracking is not None:
        raise ModelError(_NO_TARGETS)
    pf = kernel.take_up(model, mcmc.last_state) if isinstance(kernel, ParticleKernel) else kernel.model
    pf = pf if isinstance(pf, ScanFilter) else SIR(pf, num_particles=MIN_PARTICLES_FOR_PATHS)
    if draws is None:
        draws = jax.tree.map(
            lambda leaf: np.asarray(leaf)[np.arange(num_samples) * len(leaf) // num_samples],
            mcmc.get_samples(),
        )
    return Fitted(pf.for_paths(), model, arguments_of_chains(mcmc), {}, draws, model.program.num_steps)
