"""Exports any result to ArviZ, by deciding what goes into which group."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array
from numpyro.infer import MCMC

from numpyro_smc.errors import positive_count
from numpyro_smc.filters.result import Result, Smoothing, checked
from numpyro_smc.learning.result import LearningResult
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.output.chains import add_statistics, chains_of, check_chains, with_integrated_states
from numpyro_smc.output.circle import gathered
from numpyro_smc.output.filtering import QUANTILES, add_evidence, add_result, draws_of
from numpyro_smc.output.layout import ExportLayout
from numpyro_smc.output.learning import add_estimate
from numpyro_smc.output.pointwise import add_data
from numpyro_smc.output.prediction import replicas_for_export
from numpyro_smc.output.tracking import (
    add_particles,
    add_tracking,
    associations_of,
    timed_sites,
    times_of,
)
from numpyro_smc.smc2.result import SMC2Result
from numpyro_smc.tracking.prediction import replicated_rows
from numpyro_smc.tracking.results import TrackingResult
from numpyro_smc.version import __version__


def to_inference_data(
    obj: MCMC | Result | Smoothing | TrackingResult | LearningResult | SMC2Result,
    *,
    rng_key: Array | None = None,
    time: Any = None,
    estimates: Mapping[str, Mapping[str, Any]] | None = None,
    num_samples: int = 1000,
    log_likelihood: bool = True,
    posterior_predictive: bool = False,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Sequence[str]] | None = None,
) -> Any:
    """Export a result as an `arviz.InferenceData` on ArviZ 0.x, or as an `xarray.DataTree` on 1.x.

    `posterior` holds equally weighted joint draws, (chain, draw, time, ...). Weighted clouds go to
    `filtering` and `smoothing`. The manual's page "ArviZ and files" describes every group.

    :param obj: an `MCMC` that has run, or the result of a filter, a smoother, an estimator or `SMC2`.
    :param rng_key: the key for drawing paths and predictions, by default a fixed one.
    :param time: (T,), labels for the `time` dimension: numbers, strings or dates. For `multi_target`
        there is one for each row of the data, and by default they are its times.
    :param estimates: point estimates by name, such as `{"pf_map": smc.pf_map(filtered)}`.
    :param num_samples: how many paths to draw from a filter's or smoother's result.
    :param log_likelihood: whether to store each observation's density given each draw's states and
        parameters. That is not the marginal likelihood.
    :param posterior_predictive: whether to draw every observation afresh for each draw, as `predict` does.
    :param coords: labels for any dimension, and `dims` names for a site's axes, as in ArviZ. Plates name
        their axes by themselves. If `dims` has a name for a site's time axis, all groups use it.
    """
    key = jax.random.key(0) if rng_key is None else rng_key
    num_samples = positive_count("num_samples", num_samples)
    chains = chains_of(obj) if isinstance(obj, MCMC) else None
    if chains is None:
        model, settings = _model_and_settings(obj)
    else:
        model = chains.model
        settings = chains.settings
    tracking = obj if isinstance(obj, TrackingResult) else associations_of(obj, chains)
    coords = {**(coords or {}), "quantile": list(QUANTILES)}
    default_time = None if tracking is None else times_of(tracking)
    # A resumed run may have read its model with more rows, which are empty.
    program = model.program if tracking is None else replace(model.program, num_steps=len(tracking.times))
    layout = ExportLayout(program, time, coords, dims, default_time)

    if chains is not None:
        assert isinstance(obj, MCMC)
        draws = jax.device_get(obj.get_samples(group_by_chain=True))
        draws = with_integrated_states(obj, chains, key, draws)
        add_statistics(layout, obj.get_extra_fields(group_by_chain=True))
        check_chains(obj, chains)
    elif isinstance(obj, LearningResult):
        add_estimate(layout, obj)
        draws = {}
    elif isinstance(obj, SMC2Result):
        draws = jax.tree.map(lambda leaf: leaf[None], obj.draw_parameters(key, num_samples))
        add_evidence(layout, obj)
    elif isinstance(obj, TrackingResult):
        draws = add_particles(layout, obj, key, num_samples)
    else:
        draws, settings["paths"] = draws_of(key, obj.filtered, num_samples)
        add_result(layout, obj)
        # The rows of a resumed run cannot be scored without the state that they started from.
        if obj.filtered.is_resumed:
            log_likelihood = False

    posterior = draws | {name: gathered(draws[name]) for name in layout.program.angles if name in draws}
    if tracking is None:
        layout.add_sites("posterior", posterior, outer=("chain", "draw"))
        if model.program.scans:
            add_data(layout, model, draws, log_likelihood)
    else:
        layout.add_sites("posterior", posterior, outer=("chain", "draw"), timed=timed_sites(model))
        add_tracking(layout, tracking, draws, log_likelihood)
    if posterior_predictive:
        replicas_key = jax.random.fold_in(key, 1)
        if tracking is None:
            replicas = replicas_for_export(replicas_key, obj, draws, num_samples)
        else:
            replicas = replicated_rows(replicas_key, tracking, draws)
        layout.add_sites("posterior_predictive", replicas, outer=("chain", "draw"))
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
    """Return the model behind a result and its settings as plain values, or raise if it is no result."""
    if isinstance(obj, Result | Smoothing):
        obj = obj.filtered
        checked(obj, "to_inference_data", needs_filtering=False)
    elif not isinstance(obj, LearningResult | TrackingResult | SMC2Result):
        raise TypeError(
            f"to_inference_data takes an MCMC, or a filter's or smoother's result, not {type(obj).__name__}."
        )
    return obj.model, obj.describe()


def _add_estimates(layout: ExportLayout, estimates: Mapping[str, Mapping[str, Any]]) -> None:
    """Add the `estimates` group, in which each variable is named for its site and its estimator."""
    program = layout.program
    num_steps = len(layout.coords["time"])
    for estimator, sites in estimates.items():
        if not isinstance(sites, Mapping) or not set(sites) <= set(program.names()):
            raise ValueError(
                f"estimates[{estimator!r}] must map the model's sites to arrays, as pf_map's result does."
            )
        for name in set(sites) & layout.timed:
            if np.shape(sites[name])[:1] != (num_steps,):
                raise ValueError(
                    f"estimates[{estimator!r}][{name!r}] needs a first axis of {num_steps} steps."
                )
        layout.add_sites("estimates", sites, suffix=f"_{estimator}")
