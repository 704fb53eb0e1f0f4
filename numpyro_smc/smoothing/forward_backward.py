"""The forward-backward smoother: the filter's particles, reweighted by the data that came later."""

from typing import Any

import jax
from jax import Array, lax

from numpyro_smc.filters.particle.result import FilterResult
from numpyro_smc.filters.result import ClosedForm, checked
from numpyro_smc.filters.series import by_series
from numpyro_smc.particles.weights import normalize, zero_if_invalid
from numpyro_smc.smoothing.result import Densities, SmootherResult
from numpyro_smc.smoothing.trellis import Trellis, check_transition_density


@by_series
def forward_backward(filtered: Any) -> Any:
    """Smooth a filter's result, in time T N^2 and memory T N. The model needs a transition density.

    :param filtered: the result of a filter's `run`.
    :return: a `SmootherResult`: the same particles, (T, N, ...), with smoothing weights. For a
        `GaussianFilter`, a `GaussianSmootherResult`: the Rauch-Tung-Striebel smoother's Gaussians, which
        take time T and need no transition density. For a `DiscreteFilter`, the exact marginals.

    Reference: Saha, Mandal, Bagchi, Boers and Driessen, Particle Based Smoothed Marginal MAP
    Estimation For General State Space Models, equations 7 and 11.
    """
    if isinstance(checked(filtered, "forward_backward"), ClosedForm):
        return filtered.smoothed()
    check_transition_density(filtered, "forward_backward")
    log_weights, initial_log_weights, densities = _backward_pass(filtered.with_origin(None))
    return SmootherResult(
        particles=filtered.particles,
        log_weights=log_weights,
        initial_particles=filtered.initial_particles,
        initial_log_weights=initial_log_weights,
        filtered=filtered,
        _densities=densities,
        _algorithm="forward_backward",
    )


@jax.jit
def _backward_pass(filtered: FilterResult) -> tuple[Array, Array, Densities]:
    trellis = Trellis(filtered)

    # `log_future` is the density of what comes later, given each particle. It is kept apart from the
    # weights, because their ratio is 0/0 for a weightless particle.
    def step(later: tuple[Array, Array], time: Array) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        log_weights, log_future = later
        points, (parents, parent_weights) = trellis.points(time), trellis.parents(time)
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
