"""`to_inference_data`: what goes into which group."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from numpyro.infer import MCMC

from numpyro_smc._private import model_arguments
from numpyro_smc.errors import positive_count, warn
from numpyro_smc.filters.result import FilterResult, model_of
from numpyro_smc.mcmc.kernel import ParticleKernel
from numpyro_smc.mcmc.parameter_kernel import STUCK_AFTER
from numpyro_smc.model.dynamics import Dynamics, Sites, observations
from numpyro_smc.model.program import SCORED
from numpyro_smc.model.reader import read_model
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.output.layout import Layout
from numpyro_smc.smoothing.forward_backward import SmootherResult
from numpyro_smc.smoothing.sampling import ancestral_sample, backward_sample
from numpyro_smc.smoothing.trellis import obstacle_to_pairing
from numpyro_smc.version import __version__

_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_STATISTICS = {
    "accept_prob": "acceptance_rate",
    "adapt_state.step_size": "step_size",
    # ArviZ would take a statistic called "log_likelihood" for pointwise values.
    "log_likelihood": "log_likelihood_estimate",
    "num_steps": "n_steps",
}


def to_inference_data(
    obj: MCMC | FilterResult | SmootherResult,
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

    :param obj: an `MCMC` that has run, or a filter's or smoother's result.
    :param rng_key: for drawing paths from a filter's or smoother's result; a fixed key by default.
    :param time: (T,), labels for the `time` dimension: numbers, strings or dates.
    :param estimates: point estimates by name, such as `{"pf_map": smc.pf_map(filtered)}`.
    :param num_samples: how many paths to draw from a filter's or smoother's result.
    :param log_likelihood: whether to store each observation's density given each draw's states and
        parameters. That is not the marginal likelihood.
    :param coords: labels for other dimensions, and `dims` names for a site's own axes, as in ArviZ.
        Plates name their axes by themselves.
    """
    if isinstance(obj, MCMC):
        model, settings = _model_of_chains(obj)
        layout = Layout(model.program, time, coords, dims)
        draws = obj.get_samples(group_by_chain=True)
        _add_statistics(layout, obj.get_extra_fields(group_by_chain=True), obj.thinning)
    elif isinstance(obj, FilterResult | SmootherResult):
        filtered = obj.filtered if isinstance(obj, SmootherResult) else obj
        model = model_of(filtered, "to_inference_data")
        layout = Layout(model.program, time, {**(coords or {}), "quantile": list(_QUANTILES)}, dims)
        sampler = ancestral_sample if obstacle_to_pairing(filtered, "to_inference_data") else backward_sample
        key = jax.random.key(0) if rng_key is None else rng_key
        paths = sampler(key, filtered, num_samples=positive_count("num_samples", num_samples))
        draws = jax.tree.map(lambda leaf: leaf[None], paths)
        settings = {
            "algorithm": filtered._algorithm,
            **filtered._settings._asdict(),
            "paths": sampler.__name__,
        }
        _add_filtering(layout, filtered)
        if isinstance(obj, SmootherResult):
            _add_clouds(layout, "smoothing", obj)
    else:
        raise TypeError(
            f"to_inference_data takes an MCMC, or a filter's or smoother's result, not {type(obj).__name__}."
        )

    layout.add_sites("posterior", draws, outer=("chain", "draw"))
    latent = (*model.drawn, *model.states)
    if log_likelihood and latent and all(name in draws for name in latent):
        pointwise = _pointwise_log_likelihood(model, {name: draws[name] for name in latent})
        layout.add_sites("log_likelihood", pointwise, outer=("chain", "draw"))
    data, gaps = jax.device_get(observations(model))
    layout.add_sites(
        "observed_data",
        {name: np.where(gaps[name], np.nan, data[name]) if gaps[name].any() else data[name] for name in data},
    )
    _add_estimates(layout, estimates or {})
    settings["params"] = jax.tree.map(lambda value: np.asarray(value).tolist(), model.params)
    return layout.build(
        {
            "inference_library": "numpyro_smc",
            "inference_library_version": __version__,
            "settings": json.dumps(settings),
        }
    )


def _model_of_chains(mcmc: MCMC) -> tuple[StateSpace, dict[str, Any]]:
    if mcmc.last_state is None:
        raise ValueError("This MCMC has no samples yet. Call its `run` first.")
    kernel = mcmc.sampler
    settings = {"algorithm": type(kernel).__name__, "num_warmup": mcmc.num_warmup, "thinning": mcmc.thinning}
    if isinstance(kernel, ParticleKernel):
        return kernel._read(*model_arguments(mcmc)), settings | kernel._settings._asdict()
    if getattr(kernel, "model", None) is None:
        raise TypeError("to_inference_data needs a kernel that was built from a model. Use az.from_numpyro.")
    return read_model(kernel.model, *model_arguments(mcmc)), settings


def _add_statistics(layout: Layout, fields: Mapping[str, Any], thinning: int) -> None:
    for name, value in fields.items():
        if name == "potential_energy":
            layout.add("sample_stats", "lp", ("chain", "draw"), -value)
        elif getattr(value, "ndim", None) == 2:
            layout.add("sample_stats", _STATISTICS.get(name, name), ("chain", "draw"), value)
    if "num_stalled" in fields:
        longest = np.asarray(fields["num_stalled"]).max(1)
        limit = min(STUCK_AFTER, max(50, fields["num_stalled"].shape[1] * thinning // 4))
        if stuck := np.flatnonzero(longest >= limit).tolist():
            warn(
                f"Chains {stuck} were stuck, for up to {longest.max()} iterations, so their samples may not "
                "show the posterior. For PMMH, see smc.recommend_num_particles."
            )


def _add_clouds(layout: Layout, group: str, result: FilterResult | SmootherResult) -> None:
    # A parameter that each particle drew is carried through time, though it is no site of the step.
    timed = set(result.particles)
    initial = {name: cloud for name, cloud in result.initial_particles.items() if name not in timed}
    layout.add_sites(group, {**result.particles, **initial}, inner=["particle"], timed=timed)
    layout.add_sites(group, result.mean(), suffix="_mean", timed=timed)
    layout.add_sites(group, result.std(), suffix="_std", timed=timed)
    layout.add_sites(
        group, result.quantile(np.array(_QUANTILES)), inner=["quantile"], suffix="_quantile", timed=timed
    )
    layout.add(group, "log_weights", ("time", "particle"), result.log_weights)
    layout.add(group, "initial_log_weights", ("particle",), result.initial_log_weights)
    layout.add(group, "ess", ("time",), result.ess)


def _add_filtering(layout: Layout, filtered: FilterResult) -> None:
    _add_clouds(layout, "filtering", filtered)
    layout.add("filtering", "ancestors", ("time", "particle"), filtered.ancestors)
    layout.add("filtering", "resampled", ("time",), filtered.resampled)
    layout.add("filtering", "step_log_likelihood", ("time",), filtered.step_log_likelihood)
    layout.add("filtering", "log_likelihood", (), filtered.log_likelihood)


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
