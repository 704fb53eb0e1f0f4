"""The `filtering` and `smoothing` groups, and the joint draws that go with a filter's result."""

from collections.abc import Collection

import jax
import numpy as np
from jax import Array

from numpyro_smc.filters.discrete.run import ForwardRun
from numpyro_smc.filters.marginals import Filtered
from numpyro_smc.filters.own_shapes import in_own_shapes
from numpyro_smc.filters.result import Result, Smoothing, Summaries, marginals_of
from numpyro_smc.filters.series_result import SeriesRun
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.output.layout import ExportLayout
from numpyro_smc.smc2.result import SMC2Result
from numpyro_smc.smoothing.sampling import best_sampler

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


def draws_of(key: Array, filtered: Result, num_samples: int) -> tuple[Sites, str | None]:
    """Return one chain of joint draws, and the name of the function that drew its paths, if there are any."""
    run = marginals_of(filtered)
    if run.has_paths:
        sampler = best_sampler(run)
        draws = sampler(key, filtered, num_samples=num_samples)
        name = sampler.__name__
    else:
        draws = run.draw_parameters(key, num_samples)
        name = None
    return jax.tree.map(lambda leaf: leaf[None], draws), name


def add_result(layout: ExportLayout, result: Result | Smoothing) -> None:
    """Add `filtering`, and `smoothing` for a smoother's result."""
    filtered = result.filtered
    if marginals_of(filtered).algorithm.capabilities.is_online:
        _add_marginals(layout, "filtering", filtered)
        layout.add("filtering", "step_log_likelihood", ("time",), filtered.step_log_likelihood)
    layout.add("filtering", "log_likelihood", (), filtered.log_likelihood)
    if result is not filtered:
        _add_marginals(layout, "smoothing", result)


def add_evidence(layout: ExportLayout, result: SMC2Result) -> None:
    """Add `filtering`, with the evidence and the parameters' posterior after each row."""
    _add_summaries(layout, "filtering", result, result.params)
    for name in ("step_log_evidence", "ess", "accept_prob"):
        layout.add("filtering", name, ("time",), getattr(result, name))
    layout.add("filtering", "log_evidence", (), result.log_evidence)


def _add_summaries(
    layout: ExportLayout, group: str, result: Summaries | SMC2Result, timed: Collection[str]
) -> None:
    """Add each site's mean, standard deviation and quantiles to a group."""
    layout.add_sites(group, result.mean(), suffix="_mean", timed=timed)
    layout.add_sites(group, result.std(), suffix="_std", timed=timed)
    quantiles = result.quantile(np.array(QUANTILES))
    # A path whose first axis is not that of the steps has its levels first, as a parameter has.
    for placement in layout.placements:
        if placement.shape and placement.name in quantiles:
            quantiles[placement.name] = quantiles[placement.name].swapaxes(0, 1)
    layout.add_sites(group, quantiles, inner=["quantile"], suffix="_quantile", timed=timed)


def _add_marginals(layout: ExportLayout, group: str, result: Summaries) -> None:
    """Add the summaries to a group, with whatever the result has of clouds, covariances and probabilities."""
    marginals = marginals_of(result)
    timed, clouds, covariances, arrays = marginals.contents()
    probabilities = in_own_shapes(marginals.filtered.model, marginals.probabilities(), further_axis=-1)
    own = set(layout.program.names())
    reshaped = {placement.name for placement in layout.placements}
    timed = [name for name in timed if name not in reshaped]
    clouds = {name: cloud for name, cloud in clouds.items() if name in own}
    covariances = {name: covariance for name, covariance in covariances.items() if name in own}
    layout.add_sites(group, clouds, inner=["particle"], timed=timed)
    _add_summaries(layout, group, result, timed)
    layout.add_covariances(group, covariances, timed)
    for name, table in probabilities.items():
        # The axis of the values goes after that of time, and before the site's own.
        moved = {name: np.moveaxis(np.asarray(table), -1, 1 if name in timed else 0)}
        labels = _lowest_value(layout, marginals.filtered, name) + np.arange(table.shape[-1])
        layout.coords.setdefault(f"{name}_value", labels)
        layout.add_sites(group, moved, inner=[f"{name}_value"], suffix="_probability", timed=timed)
    for name, (dims, values) in arrays.items():
        layout.add(group, name, dims, values)


def _lowest_value(layout: ExportLayout, filtered: Filtered, name: str) -> int:
    """Return the value of a site to which the first of its `probabilities` belongs."""
    row_name = next((one.row_name for one in layout.placements if one.name == name), name)
    of_one_series = filtered.stacked if isinstance(filtered, SeriesRun) else filtered
    return of_one_series.counted[row_name].low if isinstance(of_one_series, ForwardRun) else 0
