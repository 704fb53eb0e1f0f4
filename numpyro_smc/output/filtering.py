"""The `filtering` and `smoothing` groups, and the joint draws that go with a filter's result."""

from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np
from jax import Array, random

from numpyro_smc.filters.gaussian_result import GaussianFilterResult
from numpyro_smc.filters.rao_blackwellized import RaoBlackwellizedResult
from numpyro_smc.filters.result import FilterResult, model_of
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.output.layout import Layout
from numpyro_smc.smoothing.result import SmootherResult
from numpyro_smc.smoothing.rts import GaussianSmootherResult
from numpyro_smc.smoothing.sampling import ancestral_sample, backward_sample
from numpyro_smc.smoothing.trellis import obstacle_to_pairing

Filtered = FilterResult | GaussianFilterResult
Smoothed = SmootherResult | GaussianSmootherResult
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


def filter_behind(result: Any) -> Any:
    return result.filtered if isinstance(result, Smoothed) else result


def is_resumed(filtered: Filtered) -> bool:
    return (
        filtered._is_resumed if isinstance(filtered, GaussianFilterResult) else filtered._entering is not None
    )


def draws_of(key: Array, filtered: Filtered, num_samples: int) -> tuple[Sites, str | None]:
    """One chain of joint draws, and the name of the function that drew its paths, if there are any."""
    sampler: Callable[..., Sites]
    if isinstance(filtered, GaussianFilterResult):
        sampler = backward_sample
    elif isinstance(filtered, RaoBlackwellizedResult) and not is_resumed(filtered):
        sampler = ancestral_sample
    elif filtered._obstacle is None:
        sampler = ancestral_sample if obstacle_to_pairing(filtered, "to_inference_data") else backward_sample
    else:
        # No path is valid, but the last cloud still holds the parameters' posterior.
        last = np.exp(np.asarray(filtered.log_weights[-1]))
        picked = random.choice(key, len(last), (1, num_samples), p=last)
        names = [name for name in filtered.particles if name in model_of(filtered, "to_inference_data").drawn]
        return {name: filtered.particles[name][-1][picked] for name in names}, None
    return jax.tree.map(
        lambda leaf: leaf[None], sampler(key, filtered, num_samples=num_samples)
    ), sampler.__name__


def add_result(layout: Layout, result: Filtered | Smoothed) -> None:
    """Add `filtering`, and `smoothing` for a smoother's result."""
    filtered = filter_behind(result)
    if isinstance(filtered, GaussianFilterResult):
        _add_gaussians(layout, "filtering", filtered, set(filtered.mean()))
    else:
        _add_clouds(layout, "filtering", filtered)
        layout.add("filtering", "ancestors", ("time", "particle"), filtered.ancestors)
        layout.add("filtering", "resampled", ("time",), filtered.resampled)
    layout.add("filtering", "step_log_likelihood", ("time",), filtered.step_log_likelihood)
    layout.add("filtering", "log_likelihood", (), filtered.log_likelihood)
    if isinstance(result, SmootherResult):
        _add_clouds(layout, "smoothing", result)
    elif isinstance(result, GaussianSmootherResult):
        _add_gaussians(layout, "smoothing", result, layout.program.names("step"))


def _add_summaries(layout: Layout, group: str, result: Filtered | Smoothed, timed: Collection[str]) -> None:
    layout.add_sites(group, result.mean(), suffix="_mean", timed=timed)
    layout.add_sites(group, result.std(), suffix="_std", timed=timed)
    layout.add_sites(
        group, result.quantile(np.array(QUANTILES)), inner=["quantile"], suffix="_quantile", timed=timed
    )


def _add_gaussians(
    layout: Layout, group: str, result: GaussianFilterResult | GaussianSmootherResult, timed: Collection[str]
) -> None:
    _add_summaries(layout, group, result, timed)
    layout.add_covariances(group, result.covariance(), timed)


def _add_clouds(layout: Layout, group: str, result: FilterResult | SmootherResult) -> None:
    # A parameter that each particle drew is carried through time, though it is no site of the step.
    timed = set(result.particles)
    initial = {name: cloud for name, cloud in result.initial_particles.items() if name not in timed}
    layout.add_sites(group, {**result.particles, **initial}, inner=["particle"], timed=timed)
    _add_summaries(layout, group, result, timed)
    layout.add(group, "log_weights", ("time", "particle"), result.log_weights)
    layout.add(group, "initial_log_weights", ("particle",), result.initial_log_weights)
    layout.add(group, "ess", ("time",), result.ess)
