"""`to_inference_data`: what goes into which group."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from numpyro.infer import MCMC

from numpyro_smc.errors import positive_count
from numpyro_smc.filters.gaussian_result import GaussianFilterResult
from numpyro_smc.filters.result import FilterResult, model_of
from numpyro_smc.learning.result import LearningResult
from numpyro_smc.model.dynamics import Dynamics, Sites, observations
from numpyro_smc.model.program import SCORED
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.output.chains import add_statistics, model_of_chains, with_integrated_states
from numpyro_smc.output.filtering import (
    QUANTILES,
    Filtered,
    Smoothed,
    add_result,
    draws_of,
    filter_behind,
    is_resumed,
)
from numpyro_smc.output.layout import Layout
from numpyro_smc.output.learning import add_estimate, model_of_estimate
from numpyro_smc.output.tracking import add_particles, add_tracking, tracking_posterior
from numpyro_smc.tracking.results import TrackingResult
from numpyro_smc.tracking.specification import labels_site
from numpyro_smc.version import __version__


def to_inference_data(
    obj: MCMC | Filtered | Smoothed | TrackingResult | LearningResult,
    *,
    rng_key: Array | None = None,
    time: Any = None,
    estimates: Mapping[str, Mapping[str, Any]] | None = None,
    num_samples: int = 1000,
    log_likelihood: bool = True,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Sequence[str]] | None = None,
) -> Any:
    """Export a result: an `arviz.InferenceData` on ArviZ 0.x, and an `xarray.DataTree` on 1.x.

    `posterior` holds equally weighted joint draws, (chain, draw, time, ...). Weighted clouds go to
    `filtering` and `smoothing`. docs/arviz.md describes every group.

    :param obj: an `MCMC` that has run, or the result of a filter, a smoother or an estimator such as `EM`.
    :param rng_key: for drawing paths from a filter's or smoother's result, or for the samples of
        `NUTS(GaussianFilter(model))`; a fixed key by default.
    :param time: (T,), labels for the `time` dimension: numbers, strings or dates. For `multi_target`
        there is one for each row of the data, and by default they are its times.
    :param estimates: point estimates by name, such as `{"pf_map": smc.pf_map(filtered)}`.
    :param num_samples: how many paths to draw from a filter's or smoother's result.
    :param log_likelihood: whether to store each observation's density given each draw's states and
        parameters. That is not the marginal likelihood.
    :param coords: labels for other dimensions, and `dims` names for a site's own axes, as in ArviZ.
        Plates name their axes by themselves.
    """
    key = jax.random.key(0) if rng_key is None else rng_key
    num_samples = positive_count("num_samples", num_samples)
    model, settings = _model_and_settings(obj)
    tracking: Any = None
    if model.program.scene is not None:
        tracking = tracking_posterior(obj) if isinstance(obj, MCMC) else obj
        time = tracking.times if time is None else time
    layout = Layout(model.program, time, {**(coords or {}), "quantile": list(QUANTILES)}, dims)

    if isinstance(obj, MCMC):
        draws = jax.device_get(obj.get_samples(group_by_chain=True))
        draws = with_integrated_states(obj, model, key, draws)
        add_statistics(layout, obj.get_extra_fields(group_by_chain=True), obj.thinning)
    elif isinstance(obj, LearningResult):
        add_estimate(layout, obj)
        draws = {}
    elif isinstance(obj, TrackingResult):
        draws = add_particles(layout, obj, key, num_samples)
    else:
        draws, settings["paths"] = draws_of(key, filter_behind(obj), num_samples)
        add_result(layout, obj)
        # The rows of a resumed run cannot be scored without the state that they started from.
        log_likelihood &= not is_resumed(filter_behind(obj))

    if tracking is None:
        layout.add_sites("posterior", draws, outer=("chain", "draw"))
        _add_data(layout, model, draws, log_likelihood)
    else:
        layout.add_sites("posterior", draws, outer=("chain", "draw"), timed=[f"{labels_site(model)}_live"])
        add_tracking(layout, tracking, draws, log_likelihood)
    _add_estimates(layout, estimates or {})
    settings["params"] = jax.tree.map(lambda value: np.asarray(value).tolist(), model.params)
    return layout.build(
        {
            "inference_library": "numpyro_smc",
            "inference_library_version": __version__,
            "settings": json.dumps(settings),
        }
    )


def _model_and_settings(obj: Any) -> tuple[StateSpace, dict[str, Any]]:
    if isinstance(obj, MCMC):
        return model_of_chains(obj)
    if isinstance(obj, LearningResult):
        return model_of_estimate(obj)
    if isinstance(obj, TrackingResult):
        return obj._checked_model(), {"algorithm": "RBMCDA", **obj._plan.describe()}
    filtered = filter_behind(obj)
    if isinstance(filtered, GaussianFilterResult):
        settings = {"algorithm": "GaussianFilter", "rule": repr(filtered.rule), "is_exact": filtered.is_exact}
        return filtered._checked_model("to_inference_data"), settings
    if not isinstance(filtered, FilterResult):
        raise TypeError(
            f"to_inference_data takes an MCMC, or a filter's or smoother's result, not {type(obj).__name__}."
        )
    settings = {"algorithm": filtered._algorithm, **filtered._settings.describe()}
    return model_of(filtered, "to_inference_data"), settings


def _add_data(layout: Layout, model: StateSpace, draws: Sites, log_likelihood: bool) -> None:
    latent = (*model.drawn, *model.states)
    if log_likelihood and latent and all(name in draws for name in latent):
        pointwise = _pointwise_log_likelihood(model, {name: draws[name] for name in latent})
        layout.add_sites("log_likelihood", pointwise, outer=("chain", "draw"))
    data, gaps = jax.device_get(observations(model))
    layout.add_sites(
        "observed_data",
        {name: np.where(gaps[name], np.nan, data[name]) if gaps[name].any() else data[name] for name in data},
    )


def _add_estimates(layout: Layout, estimates: Mapping[str, Mapping[str, Any]]) -> None:
    program = layout.program
    for estimator, sites in estimates.items():
        if not isinstance(sites, Mapping) or not set(sites) <= set(program.names()):
            raise ValueError(
                f"estimates[{estimator!r}] must map the model's sites to arrays, as pf_map's result does."
            )
        for name in set(sites) & set(program.names("step")):
            if np.shape(sites[name])[:1] != (program.num_steps,):
                raise ValueError(
                    f"estimates[{estimator!r}][{name!r}] needs a first axis of {program.num_steps} steps."
                )
        layout.add_sites("estimates", sites, suffix=f"_{estimator}")


@jax.jit
def _pointwise_log_likelihood(model: StateSpace, draws: Sites) -> Sites:
    observed = model.program.names(None, *SCORED)

    def score(sites: Sites) -> Sites:
        fixed = model.given_parameters(sites)
        return Dynamics(fixed).replay(sites, "log_weight", observed).sites

    return lax.map(lambda chain: lax.map(score, chain), draws)
