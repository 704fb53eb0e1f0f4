"""Modes of the filtering and smoothing densities: pf-MAP and ps-MAP.

A weight is not a density, so the heaviest particle is not the mode. The density itself is a mixture
over the previous cloud, which the model lets us evaluate at every particle, with no bandwidth to
choose. Modes are joint over one step's latent sites, in the values as the model names them.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_smc.filters.result import FilterResult
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.smoothing.forward_backward import SmootherResult
from numpyro_smc.smoothing.trellis import Trellis, check_transition_density


def pf_map(filtered: FilterResult) -> dict[str, Array]:
    """At each time, the particle at which the filtering density is highest. It takes time T N^2.

    :param filtered: the result of a filter's `run`, on a model with a transition density.
    :return: `{site: (T, ...)}` for the step's latent sites.

    Reference: Saha, Mandal, Bagchi, Boers and Driessen, On the Monte Carlo Marginal MAP Estimator.
    """
    check_transition_density(filtered, "pf_map")
    return _pf_map(filtered)


@jax.jit
def _pf_map(filtered: FilterResult) -> Sites:
    trellis = Trellis(filtered)
    log_density = lax.map(trellis.log_forward, trellis.times).at[-1].add(trellis.log_closing())
    return jax.vmap(_best)(_candidates(filtered, filtered.particles), trellis.voided(log_density))


def ps_map(smoothed: SmootherResult) -> dict[str, Array]:
    """At each time, the particle at which the smoothing density is highest.

    :param smoothed: the result of `forward_backward`, which has already computed the densities.
    :return: `{site: (T, ...)}` for the step's latent sites, and the initial state's mode (...).

    Reference: Saha, Mandal, Bagchi, Boers and Driessen, Particle Based Smoothed Marginal MAP
    Estimation For General State Space Models, equation 12.
    """
    if not isinstance(smoothed, SmootherResult):
        raise TypeError("ps_map needs a smoother's result: write smc.ps_map(smc.forward_backward(filtered)).")
    check_transition_density(smoothed.filtered, "ps_map")
    return _ps_map(smoothed)


@jax.jit
def _ps_map(smoothed: SmootherResult) -> Sites:
    return {
        **_best(smoothed.initial_particles, smoothed._initial_log_density),
        **jax.vmap(_best)(_candidates(smoothed.filtered, smoothed.particles), smoothed._log_density),
    }


def _candidates(filtered: FilterResult, particles: Sites) -> Sites:
    model = filtered._model
    assert model is not None
    return {name: particles[name] for name in model.coordinates if name not in model.structure.unread_gaps}


def _best(particles: Sites, log_density: Array) -> Sites:
    """The particle of highest density. Float sites are NaN if none has any."""
    best, exists = log_density.argmax(), log_density.max() > -jnp.inf
    return {
        name: jnp.where(exists, cloud[best], jnp.nan)
        if jnp.issubdtype(cloud.dtype, jnp.floating)
        else cloud[best]
        for name, cloud in particles.items()
    }
