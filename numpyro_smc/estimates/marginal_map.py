"""Modes of the filtering and smoothing densities: pf-MAP and ps-MAP.

A weight is not a density, so the heaviest particle is not the mode. The density itself can be evaluated
at every particle, and between them. Modes are joint over one step's latent sites, in the values as the
model names them; for a model written with noise, over the states that it records. If it records none,
as with a bare `cumsum`, pf-MAP is the mode of the noise, and ps-MAP is the noise that takes the model along
the modes of its states.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_smc.errors import positive_count
from numpyro_smc.estimates.ascent import ascend
from numpyro_smc.estimates.density import Mixtures, check_has_densities, checked_marginals
from numpyro_smc.filters.collapse import check_collapse
from numpyro_smc.filters.marginals import ClosedForm, Filtered, Marginals
from numpyro_smc.filters.own_shapes import mode_sites, own_modes, shows_only_noise
from numpyro_smc.filters.particle.run import ParticleRun
from numpyro_smc.filters.result import Result, Smoothing, checked
from numpyro_smc.filters.series_result import by_series
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.unconstraining import UnconstrainingTransform
from numpyro_smc.particles.angles import wrapped
from numpyro_smc.particles.resampling import evenly_spaced
from numpyro_smc.particles.trees import rows_of
from numpyro_smc.particles.weights import normalize
from numpyro_smc.smoothing.result import SmoothedClouds
from numpyro_smc.smoothing.trellis import Trellis


def pf_map(
    filtered: Result,
    *,
    refine: bool = False,
    num_candidates: int | None = None,
    num_components: int | None = None,
) -> dict[str, Array]:
    """Find at each time the particle at which the filtering density is highest. It takes time T N^2.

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
    run = checked(filtered, "pf_map")
    if num_candidates is not None:
        num_candidates = positive_count("num_candidates", num_candidates)
    if num_components is not None:
        num_components = positive_count("num_components", num_components)

    def modes(one: Filtered) -> Sites:
        if isinstance(one, ClosedForm):
            return one.mode()
        check_has_densities(one, "pf_map")
        check_collapse(one, "pf_map")
        return _pf_map(one, bool(refine), num_candidates, num_components)

    return own_modes(run.model, by_series(modes, run))


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _pf_map(
    filtered: ParticleRun, refine: bool, num_candidates: int | None, num_components: int | None
) -> Sites:
    mixtures = Mixtures(filtered)
    trellis = mixtures.trellis
    density = mixtures.at_noise if shows_only_noise(filtered.model) else mixtures.at

    def mode(time: Array) -> Sites:
        cloud = {name: filtered.particles[name][time] for name in mode_sites(filtered.model)}
        candidates, _ = _thinned(cloud, filtered.log_weights[time], num_candidates)
        components = _thinned(*trellis.parents(time), num_components)
        log_density = density(time, candidates, components)
        return _mode(trellis, density, time, candidates, log_density, refine)

    return trellis.voided(lax.map(mode, trellis.times))


def ps_map(smoothed: Smoothing, *, refine: bool = False) -> dict[str, Array]:
    """Find at each time the particle at which the smoothing density is highest.

    :param smoothed: the result of `forward_backward` or `two_filter`, which hold the densities already.
    :param refine: as for `pf_map`.
    :return: `{site: (T, ...)}` for the step's latent sites, and the initial state's mode (...).

    Reference: Saha, Mandal, Bagchi, Boers and Driessen, Particle Based Smoothed Marginal MAP
    Estimation For General State Space Models, equations 12 and 28.
    """
    if not isinstance(smoothed, Smoothing):
        raise TypeError("ps_map needs a smoother's result: write smc.ps_map(smc.forward_backward(filtered)).")
    marginals = checked_marginals(smoothed, "ps_map")

    def modes(one: Marginals) -> Sites:
        check_has_densities(one, "ps_map")
        check_collapse(one, "ps_map")
        return smoothed_modes(one, bool(refine))

    return own_modes(marginals.filtered.model, by_series(modes, marginals))


def smoothed_modes(smoothed: Marginals, refine: bool) -> Sites:
    """Return the ps-MAP of one series in the sites of its steps, however thin its clouds are."""
    return smoothed.mode() if isinstance(smoothed, ClosedForm) else _ps_map(smoothed, refine)


@functools.partial(jax.jit, static_argnums=1)
def _ps_map(smoothed: SmoothedClouds, refine: bool) -> Sites:
    mixtures = Mixtures(smoothed)
    densities = smoothed.checked_densities()

    def mode(time: Array) -> Sites:
        cloud = {name: smoothed.particles[name][time] for name in mixtures.trellis.names}
        return _mode(mixtures.trellis, mixtures.at, time, cloud, densities.at_particles[time], refine)

    initial = _mode(
        mixtures.trellis,
        mixtures.at,
        None,
        smoothed.initial_particles,
        densities.at_initial_particles,
        refine,
    )
    return initial | lax.map(mode, mixtures.trellis.times)


def _thinned(cloud: Any, log_weights: Array, size: int | None) -> tuple[Any, Array]:
    """Resample a cloud to `size` equally weighted particles, unless that is None or no fewer than it has."""
    if size is None or size >= len(log_weights):
        return cloud, log_weights
    index = evenly_spaced(normalize(log_weights).offspring, size)
    return rows_of(cloud, index), jnp.full(size, -jnp.log(size))


def _mode(
    trellis: Trellis,
    density: Callable[..., Array],
    time: Array | None,
    cloud: Sites,
    log_density: Array,
    refine: bool,
) -> Sites:
    """Return the particle with the highest `log_density`, or with `refine` the peak of `density` above it."""
    best = highest(cloud, log_density)
    if not (refine and cloud):
        return best
    # Angles climb on the line, around the best particle, so that they can cross the cut.
    angles = [name for name in trellis.model.program.angles if name in cloud]
    cloud = cloud | {name: best[name] + wrapped(cloud[name] - best[name]) for name in angles}

    def on_circle(point: Sites) -> Sites:
        return point | {name: wrapped(point[name]) for name in angles}

    transform = UnconstrainingTransform(trellis.dynamics, cloud, time, unmapped=angles)
    return on_circle(ascend(lambda points: density(time, on_circle(points)), transform, best, cloud))


def highest(cloud: Sites, log_density: Array) -> Sites:
    """Return the particle of highest density. Float sites are NaN if none has any."""
    best = log_density.argmax()
    exists = log_density.max() > -jnp.inf

    def pick(values: Array) -> Array:
        if jnp.issubdtype(values.dtype, jnp.floating):
            return jnp.where(exists, values[best], jnp.nan)
        return values[best]

    return {name: pick(values) for name, values in cloud.items()}
