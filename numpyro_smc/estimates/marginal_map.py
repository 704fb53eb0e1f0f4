"""Modes of the filtering and smoothing densities: pf-MAP and ps-MAP.

A weight is not a density, so the heaviest particle is not the mode. The density itself can be evaluated
at every particle, and between them. Modes are joint over one step's latent sites, in the values as the
model names them; for a model written with noise, over the states that it records.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_smc.errors import positive_count
from numpyro_smc.estimates.ascent import ascend
from numpyro_smc.estimates.density import Mixtures, checked_filter
from numpyro_smc.filters.collapse import check_collapse
from numpyro_smc.filters.own_shapes import in_own_shapes
from numpyro_smc.filters.particle.result import FilterResult
from numpyro_smc.filters.result import ClosedForm, Result, checked
from numpyro_smc.filters.series import by_series
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.unconstraining import UnconstrainingTransform
from numpyro_smc.particles.angles import wrapped
from numpyro_smc.particles.resampling import evenly_spaced
from numpyro_smc.particles.trees import rows_of
from numpyro_smc.particles.weights import normalize
from numpyro_smc.smoothing.result import SmootherResult


@in_own_shapes
@by_series
def pf_map(
    filtered: Result,
    *,
    refine: bool = False,
    num_candidates: int | None = None,
    num_components: int | None = None,
) -> dict[str, Array]:
    """At each time, the particle at which the filtering density is highest. It takes time T N^2.

    :param filtered: the result of a filter's `run`, on a model with a transition density.
    :param refine: whether to climb on from that particle to the mode itself, in time T N. The ascent stays
        inside the support, never lowers the density, and leaves discrete sites as they are.
    :param num_candidates: try only this many particles, resampled by weight.
    :param num_components: compare them under a predictive mixture resampled to this many components.
        With both options the search takes time T (N + candidates components). `refine` always climbs the
        whole mixture, so a few hundred of each are enough unless modes are nearly tied.
    :return: `{site: (T, ...)}` for the step's latent sites.

    Reference: Saha, Mandal, Bagchi, Boers and Driessen, On the Monte Carlo Marginal MAP Estimator.
    """
    checked_filter(checked(filtered, "pf_map"), "pf_map")
    if isinstance(filtered, ClosedForm):
        return filtered.mode()
    sizes = {"num_candidates": num_candidates, "num_components": num_components}
    counts = (None if size is None else positive_count(option, size) for option, size in sizes.items())
    check_collapse(filtered, "pf_map")
    return _pf_map(filtered.with_origin(None), bool(refine), *counts)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _pf_map(
    filtered: FilterResult, refine: bool, num_candidates: int | None, num_components: int | None
) -> Sites:
    mixtures = Mixtures(filtered)
    trellis = mixtures.trellis

    def mode(time: Array) -> Sites:
        cloud = {name: filtered.particles[name][time] for name in trellis.names}
        candidates = _thinned(cloud, filtered.log_weights[time], num_candidates)[0]
        log_density = mixtures.at(time, candidates, _thinned(*trellis.parents(time), num_components))
        return _mode(mixtures, time, candidates, log_density, refine)

    return trellis.voided(lax.map(mode, trellis.times))


@in_own_shapes
@by_series
def ps_map(smoothed: Any, *, refine: bool = False) -> dict[str, Array]:
    """At each time, the particle at which the smoothing density is highest.

    :param smoothed: the result of `forward_backward` or `two_filter`, which hold the densities already.
    :param refine: as for `pf_map`.
    :return: `{site: (T, ...)}` for the step's latent sites, and the initial state's mode (...).

    Reference: Saha, Mandal, Bagchi, Boers and Driessen, Particle Based Smoothed Marginal MAP
    Estimation For General State Space Models, equations 12 and 28.
    """
    if getattr(smoothed, "filtered", smoothed) is smoothed:
        raise TypeError("ps_map needs a smoother's result: write smc.ps_map(smc.forward_backward(filtered)).")
    checked_filter(smoothed, "ps_map")
    if isinstance(smoothed, ClosedForm):
        return smoothed.mode()
    check_collapse(smoothed, "ps_map")
    return _ps_map(smoothed.with_origin(None), bool(refine))


@functools.partial(jax.jit, static_argnums=1)
def _ps_map(smoothed: SmootherResult, refine: bool) -> Sites:
    mixtures = Mixtures(smoothed)
    densities = smoothed.densities()

    def mode(time: Array) -> Sites:
        cloud = {name: smoothed.particles[name][time] for name in mixtures.trellis.names}
        return _mode(mixtures, time, cloud, densities.at_particles[time], refine)

    initial = _mode(mixtures, None, smoothed.initial_particles, densities.at_initial_particles, refine)
    return initial | lax.map(mode, mixtures.trellis.times)


def _thinned(cloud: Any, log_weights: Array, size: int | None) -> tuple[Any, Array]:
    if size is None or size >= len(log_weights):
        return cloud, log_weights
    index = evenly_spaced(normalize(log_weights).offspring, size)
    return rows_of(cloud, index), jnp.full(size, -jnp.log(size))


def _mode(mixtures: Mixtures, time: Array | None, cloud: Sites, log_density: Array, refine: bool) -> Sites:
    best = highest(cloud, log_density)
    if not (refine and cloud):
        return best
    # Angles climb on the line, around the best particle, so that they can cross the cut.
    angles = [name for name in mixtures.trellis.model.program.angles if name in cloud]
    cloud = cloud | {name: best[name] + wrapped(cloud[name] - best[name]) for name in angles}

    def on_circle(point: Sites) -> Sites:
        return point | {name: wrapped(point[name]) for name in angles}

    transform = UnconstrainingTransform(mixtures.trellis.dynamics, cloud, time, unmapped=angles)
    return on_circle(ascend(lambda points: mixtures.at(time, on_circle(points)), transform, best, cloud))


def highest(cloud: Sites, log_density: Array) -> Sites:
    """The particle of highest density. Float sites are NaN if none has any."""
    best = log_density.argmax()
    exists = log_density.max() > -jnp.inf
    return {
        name: jnp.where(exists, values[best], jnp.nan)
        if jnp.issubdtype(values.dtype, jnp.floating)
        else values[best]
        for name, values in cloud.items()
    }
