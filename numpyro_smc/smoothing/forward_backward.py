"""The forward-backward smoother: the filter's particles, reweighted by the data that came later."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_smc.errors import is_concrete
from numpyro_smc.filters.collapse import ess_of
from numpyro_smc.filters.marginals import ClosedForm, Filtered, Marginals
from numpyro_smc.filters.particle.run import ParticleRun
from numpyro_smc.filters.result import Result, checked, present_smoothed
from numpyro_smc.filters.series_result import by_series
from numpyro_smc.particles.trees import rows_of
from numpyro_smc.particles.weights import normalize, zero_if_invalid
from numpyro_smc.smoothing.result import Densities, SmoothedClouds
from numpyro_smc.smoothing.sampling import new_paths
from numpyro_smc.smoothing.trellis import (
    Trellis,
    check_transition_density,
    obstacle_to_pairing,
    with_particles,
)

_MAX_PATHS = 1000  # The standby draws at most so many paths, because each takes a run of its own.


def forward_backward(filtered: Result) -> Any:
    """Smooth a filter's result, in time T N^2 and memory T N. The model needs a transition density.

    If the particles of a result of `AutoFilter` are too few, whole paths of `TwistedPF` take their place.

    :param filtered: the result of a filter's `run`.
    :return: a `SmootherResult`: the same particles, (T, N, ...), with smoothing weights. For a
        `GaussianFilter`, a `GaussianSmootherResult`: the Rauch-Tung-Striebel smoother's Gaussians, which
        take time T and need no transition density. For a `DiscreteFilter`, the exact marginals.

    Reference: Saha, Mandal, Bagchi, Boers and Driessen, Particle Based Smoothed Marginal MAP
    Estimation For General State Space Models, equations 7 and 11.
    """
    return present_smoothed(by_series(smoothed_marginals, checked(filtered, "forward_backward")), filtered)


def smoothed_marginals(filtered: Filtered) -> Marginals:
    """Return what `forward_backward` shows, for the run on one series."""
    if isinstance(filtered, ClosedForm):
        return filtered.smoothed()
    filtered = with_particles(filtered, "forward_backward")
    if not filtered.has_lineage and (filtered.has_leapt or obstacle_to_pairing(filtered)):
        return _from_standby(filtered)
    check_transition_density(filtered, "forward_backward")
    log_weights, initial_log_weights, densities = _backward_pass(filtered)
    if filtered.standby is not None and is_concrete(log_weights):
        ess = ess_of(np.exp(np.vstack([initial_log_weights, log_weights])))
        if filtered.needs_standby(ess):
            return _from_standby(filtered)
    return SmoothedClouds(
        particles=filtered.particles,
        log_weights=log_weights,
        initial_particles=filtered.initial_particles,
        initial_log_weights=initial_log_weights,
        filtered=filtered,
        densities=densities,
        smoother="forward_backward",
    )


def _from_standby(filtered: ParticleRun) -> SmoothedClouds:
    """Return equally weighted paths from the filter that stands by, repeated to fill the clouds."""
    size = filtered.log_weights.shape[-1]
    paths = new_paths(filtered, jax.random.key(0), min(size, _MAX_PATHS))
    clouds = rows_of(paths, np.arange(size) % _MAX_PATHS)
    uniform = jnp.full_like(filtered.log_weights, -np.log(size))

    def rows(name: str) -> Array:
        if name in filtered.initial_particles:  # a parameter that each particle drew
            return jnp.broadcast_to(clouds[name], filtered.particles[name].shape)
        return clouds[name].swapaxes(0, 1)

    return SmoothedClouds(
        particles={name: rows(name) for name in filtered.particles},
        log_weights=uniform,
        initial_particles={name: clouds[name] for name in filtered.initial_particles},
        initial_log_weights=uniform[0],
        filtered=filtered,
        # The densities are NaN and not None, because the results for independent series must be alike.
        densities=Densities(uniform * np.nan, uniform * np.nan, uniform[0] * np.nan),
        smoother="forward_backward",
    )


@jax.jit
def _backward_pass(filtered: ParticleRun) -> tuple[Array, Array, Densities]:
    """Reweigh each particle i of row t by sum_j V_j p(j | i) / sum_k W_k p(j | k), from the last row back.

    Here W are the filter's weights of row t, and V the smoothing weights of the particles j of row t + 1.
    """
    trellis = Trellis(filtered)

    # `log_future` is the density of what comes later, given each particle. It is kept apart from the
    # weights, because their ratio is 0/0 for a weightless particle.
    def step(later: tuple[Array, Array], time: Array) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        log_weights, log_future = later
        points = trellis.points(time)
        parents, parent_weights = trellis.parents(time)
        log_forward = trellis.log_forward(time, points)
        message = zero_if_invalid(log_weights - log_forward)
        earlier_future = trellis.log_backward(time, parents, points, message, trellis.num_particles)
        earlier_weights = normalize(parent_weights + earlier_future).log
        return (earlier_weights, earlier_future), (log_weights, message, log_forward + log_future)

    last = filtered.log_weights[-1], trellis.log_closing(trellis.points(-1))
    (initial_weights, log_future), (log_weights, messages, at_particles) = lax.scan(
        step, last, trellis.times, reverse=True
    )
    at_initial = trellis.log_opening(filtered.initial_particles) + log_future
    return trellis.voided((log_weights, initial_weights, Densities(messages, at_particles, at_initial)))
